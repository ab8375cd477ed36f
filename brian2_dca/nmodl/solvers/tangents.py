"""Forward-mode differentiation of flattened code: exact Jacobians, and dI/dv."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from brian2_dca.nmodl.analysis.algebra import (
    ONE,
    ZERO,
    add,
    binary,
    call,
    divide,
    multiply,
    subtract,
    total,
    unary,
)
from brian2_dca.nmodl.analysis.emitter import Emitter
from brian2_dca.nmodl.analysis.evaluate import LARGEST_EXPONENT
from brian2_dca.nmodl.errors import UnsupportedError
from brian2_dca.nmodl.syntax import tree as s

Tangents = dict[str, s.Expression]  # the derivative with respect to each seed, where it is not zero


def _square(x: s.Expression) -> s.Expression:
    return multiply(x, x)


def _gaussian(x: s.Expression) -> s.Expression:
    return multiply(2 / math.sqrt(math.pi), call("exp", unary("-", _square(x))))


def _exprelr_slope(y: s.Expression, x: s.Expression) -> list[s.Expression]:
    near_zero = binary("<", call("fabs", x), 1e-4)
    slope = multiply(y, subtract(divide(subtract(1, y), x), 1))
    return [call("select", near_zero, subtract(divide(x, 6), 0.5), slope)]


# The partial derivatives of each operation, from its result y and its operands.
_PARTIALS: dict[str, Any] = {
    "+": lambda y, a, b: [ONE, ONE],
    "-": lambda y, *x: [ONE, unary("-", ONE)][-len(x) :],
    "*": lambda y, a, b: [b, a],
    "/": lambda y, a, b: [divide(1, b), unary("-", divide(y, b))],
    "^": lambda y, a, b: [multiply(b, binary("^", a, subtract(b, 1))), multiply(y, call("log", a))],
    "exp": lambda y, x: [call("select", binary(">", x, LARGEST_EXPONENT), 0, y)],
    "table": lambda y, k, x: [ZERO, call("table_slope", k, x)],
    "expm1": lambda y, x: [add(y, 1)],
    "exprelr": _exprelr_slope,
    "log": lambda y, x: [divide(1, x)],
    "sqrt": lambda y, x: [divide(0.5, y)],
    "sin": lambda y, x: [call("cos", x)],
    "cos": lambda y, x: [unary("-", call("sin", x))],
    "tan": lambda y, x: [add(1, _square(y))],
    "asin": lambda y, x: [divide(1, call("cos", y))],
    "acos": lambda y, x: [divide(-1, call("sin", y))],
    "atan": lambda y, x: [divide(1, add(1, _square(x)))],
    "atan2": lambda y, a, b: [divide(c, add(_square(a), _square(b))) for c in (b, unary("-", a))],
    "sinh": lambda y, x: [call("cosh", x)],
    "cosh": lambda y, x: [call("sinh", x)],
    "tanh": lambda y, x: [subtract(1, _square(y))],
    "erf": lambda y, x: [_gaussian(x)],
    "erfc": lambda y, x: [unary("-", _gaussian(x))],
    "fabs": lambda y, x: [call("select", binary("<", x, 0), -1, 1)],
    "fmod": lambda y, a, b: [ONE, unary("-", call("trunc", divide(a, b)))],
    "min": lambda y, a, b: [binary(">=", b, a), binary("<", b, a)],
    "max": lambda y, a, b: [binary("<=", b, a), binary(">", b, a)],
    "select": lambda y, c, a, b: [ZERO, binary("!=", c, 0), binary("==", c, 0)],
}
# The slope of these is infinite at 0, where an operand that does not move must still give 0.
_STEEP = ("sqrt", "^")


def _dependencies(body: s.Body, seeds: Sequence[str]) -> dict[str, set[str]]:
    """The seeds that can reach each variable."""
    readers: dict[str, set[str]] = {}
    for node in s.walk(body):
        if isinstance(node, s.Assign | s.SolveDense):
            for name in s.names_in(node.value if isinstance(node, s.Assign) else node):
                readers.setdefault(name, set()).update(s.assigned_in(node))
    reached: dict[str, set[str]] = {}
    for seed in seeds:
        waiting = [seed]
        while waiting:
            name = waiting.pop()
            if seed not in reached.setdefault(name, set()):
                reached[name].add(seed)
                waiting.extend(readers.get(name, ()))
    return reached


class _Differentiator:
    def __init__(self, out: Emitter, body: s.Body, seeds: Sequence[str]) -> None:
        self.out = out
        assigned, reached = s.assigned_in(body), _dependencies(body, seeds)
        self.arrays = {name.partition("[")[0] for name in reached}
        self.tangents: dict[str, Tangents] = {x: {x: ONE} for x in seeds}
        for name in sorted(assigned & reached.keys()):
            self.tangents[name] = {
                seed: out.variable("slope", ONE if seed == name else ZERO)
                for seed in seeds
                if seed in reached[name]
            }

    def expression(self, node: s.Expression) -> tuple[s.Expression, Tangents]:
        if isinstance(node, s.Name):
            return node, self.tangents.get(node.name, {})
        self.check_not_indexed(node)
        operation = getattr(node, "operator", None) or getattr(node, "name", "")
        if operation not in _PARTIALS or isinstance(node, s.Element):
            return node, {}  # piecewise constant
        parts = [self.expression(child) for child in s.children(node)]  # type: ignore[arg-type]
        if not any(tangents for _, tangents in parts):
            return node, {}
        operands = [self.out.atom(value) for value, _ in parts]
        if isinstance(node, s.Call):
            result = self.out.atom(s.Call(operation, tuple(operands)))
        elif isinstance(node, s.Unary):
            result = self.out.atom(s.Unary(operation, operands[0]))
        else:
            result = self.out.atom(s.Binary(operation, operands[0], operands[1]))
        terms: dict[str, list[s.Expression]] = {}
        partials = _PARTIALS[operation](result, *operands)
        for partial, (_, tangents) in zip(partials, parts, strict=True):
            partial = self.out.atom(partial) if len(tangents) > 1 else partial
            for seed, tangent in tangents.items():
                term = multiply(partial, tangent)
                if operation in _STEEP:
                    term = call("select", tangent, term, 0)
                terms.setdefault(seed, []).append(term)
        return result, {seed: self.out.atom(total(t), "slope") for seed, t in terms.items()}

    def check_not_indexed(self, node: s.Node) -> None:
        if isinstance(node, s.Element) and node.name in self.arrays:
            cause = f"cannot differentiate through {node.name}, whose index is not a constant"
            raise UnsupportedError(cause, self.out.line)

    def solve_dense(self, node: s.SolveDense) -> None:
        """A x = b gives A x' = b' - A' x."""
        entries = [self.expression(entry) for entry in node.entries]
        right = [self.expression(entry) for entry in node.right]
        self.out.emit(node)
        for seed in self.tangents.get(node.unknowns[0].name, {}):
            slopes = [tangents.get(seed, ZERO) for _, tangents in right]
            for (row, column), (_, tangents) in zip(node.positions, entries, strict=True):
                change = multiply(tangents.get(seed, ZERO), node.unknowns[column])
                slopes[row] = subtract(slopes[row], change)
            unknowns = tuple(self.tangents[x.name][seed] for x in node.unknowns)
            self.out.emit(s.SolveDense(unknowns, node.positions, node.entries, tuple(slopes)))  # type: ignore[arg-type]

    def statements(self, body: s.Body) -> s.Body:
        with self.out.capture() as result:
            for node in body:
                self.out.line = node.line or self.out.line
                if isinstance(node, s.Assign) and node.target.name in self.tangents:
                    self.check_not_indexed(node.target)
                    value, tangents = self.expression(node.value)
                    for seed, slope in self.tangents[node.target.name].items():
                        self.out.assign(slope, tangents.get(seed, ZERO))  # type: ignore[arg-type]
                    self.out.assign(node.target, value)
                elif isinstance(node, s.If):
                    branches = self.statements(node.then), self.statements(node.otherwise)
                    self.out.emit(s.If(node.condition, *branches, line=node.line))
                elif isinstance(node, s.While):
                    self.out.emit(replace(node, body=self.statements(node.body)))
                elif isinstance(node, s.SolveDense):
                    self.solve_dense(node)
                else:
                    if isinstance(node, s.Assign):
                        for part in s.walk(node.value):
                            self.check_not_indexed(part)
                    self.out.emit(node)
        return tuple(result)


def differentiate(out: Emitter, body: s.Body, seeds: Sequence[str]) -> dict[str, Tangents]:
    """Emit `body`, and with it each variable's derivatives by the seeds' starting values."""
    differentiator = _Differentiator(out, body, seeds)
    out.emit(*differentiator.statements(body))
    return differentiator.tangents
