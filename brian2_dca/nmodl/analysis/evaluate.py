"""An interpreter for flattened code, for constants and for work that is not worth compiling."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

import numpy as np

from brian2_dca.nmodl.errors import NmodlError
from brian2_dca.nmodl.syntax import tree as s

# Sites store SI values, so a value may be off by a rounding error in the file's unit. Guards such
# as `if (v == -40)` must still catch it.
EQUALITY_TOLERANCE = 2.0**-50

#: NEURON's exp grows no further.
LARGEST_EXPONENT = 700.0


def _equal(a: float, b: float) -> bool:
    return a == b or abs(a - b) <= EQUALITY_TOLERANCE * min(abs(a), abs(b))


def _exprelr(x: float) -> float:
    return 1.0 if x == 0 else x / np.expm1(x)


OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "^": np.power,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": _equal,
    "!=": lambda a, b: not _equal(a, b),
    "&&": lambda a, b: a != 0 and b != 0,
    "||": lambda a, b: a != 0 or b != 0,
}

#: The functions that flattened code calls; the other built-in ones are written in terms of these.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": lambda x: np.exp(min(x, LARGEST_EXPONENT)),
    "expm1": np.expm1,
    "exprelr": _exprelr,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": math.erf,
    "erfc": math.erfc,
    "fabs": abs,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "fmod": np.fmod,
    "min": lambda a, b: b if b < a else a,
    "max": lambda a, b: b if b > a else a,
    "select": lambda condition, a, b: a if condition != 0 else b,
}


def _key(target: s.Name | s.Element, values: Mapping[str, float]) -> str:
    if isinstance(target, s.Name):
        return target.name
    return f"{target.name}[{int(_value(target.index, values))}]"


def _value(node: s.Expression, values: Mapping[str, float]) -> float:
    match node:
        case s.Number():
            return node.value
        case s.Name() | s.Element():
            return values.get(_key(node, values), 0.0)
        case s.Unary():
            operand = _value(node.operand, values)
            return -operand if node.operator == "-" else float(operand == 0)
        case s.Binary():
            left, right = _value(node.left, values), _value(node.right, values)
            return float(OPERATORS[node.operator](left, right))
        case s.Call() if node.name in FUNCTIONS:
            return float(FUNCTIONS[node.name](*[_value(a, values) for a in node.arguments]))
    raise NmodlError("a random draw or a table has no value outside a simulation", node.line)


def value_of(expression: s.Expression, values: Mapping[str, float]) -> float:
    """Evaluate with IEEE arithmetic. A name that `values` lacks is 0."""
    with np.errstate(all="ignore"):
        return _value(expression, values)


def _solve_dense(node: s.SolveDense, values: MutableMapping[str, float]) -> None:
    matrix = np.zeros((len(node.unknowns),) * 2)
    for position, entry in zip(node.positions, node.entries, strict=True):
        matrix[position] = _value(entry, values)
    try:
        solution = np.linalg.solve(matrix, [_value(entry, values) for entry in node.right])
    except np.linalg.LinAlgError:
        solution = np.full(len(matrix), np.nan)
    values.update(zip((x.name for x in node.unknowns), solution.tolist(), strict=True))


def _run(body: s.Body, values: MutableMapping[str, float]) -> None:
    for node in body:
        match node:
            case s.Assign():
                values[_key(node.target, values)] = _value(node.value, values)
            case s.Derivative():
                values[_key(node.target, values) + "'"] = _value(node.value, values)
            case s.If():
                _run(node.then if _value(node.condition, values) else node.otherwise, values)
            case s.While():
                while _value(node.condition, values):
                    _run(node.body, values)
            case s.SolveDense():
                _solve_dense(node, values)
            case s.Fail():
                raise NmodlError(node.message, node.line)
            case s.Local():
                pass
            case _:
                raise TypeError(f"cannot interpret {type(node).__name__}")


def run(body: s.Body, values: MutableMapping[str, float]) -> None:
    """Execute flattened statements on `values`. The derivative of x is stored under ``"x'"``."""
    with np.errstate(all="ignore"):
        _run(body, values)
