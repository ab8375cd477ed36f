"""Takes the numbers out of a model, so that models which differ only in them share their kernels.

A number becomes a shared value that is named by its place. A whole one stays whole only where no
real number meets it, so `2*Hz` and `2.5*Hz` give the same code.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from brian2_dca.markov.expressions import (
    Apply,
    Element,
    Expression,
    LookUp,
    Number,
    Shared,
    State,
    Time,
    rebuilt,
)
from brian2_dca.markov.model import Statement

_TESTS = "< <= > >= == != and or not".split()
#: Their result is real only if an argument is.
_KEEP_TYPE = "+ - * // % abs clip sign".split()
_WHOLE = ["int", "timestep", "poisson"]


def _as_float(value: float) -> float:
    return float(value) if abs(value) < 1e308 else math.inf


class Numbers:
    """`is_real` tells that of a variable or a shared value. `values` collects the numbers."""

    def __init__(self, is_real: Callable[[str], bool], prefix: str = "") -> None:
        self._is_real, self._prefix = is_real, prefix
        self.values: dict[str, int | float] = {}

    def is_real(self, node: Expression) -> bool:
        match node:
            case Number(value):
                return isinstance(value, float)
            case State(name) | Shared(name):
                return self._is_real(name)
            case Element():
                return "float" in node.dtype
            case Apply(operation, parts) if operation in _KEEP_TYPE:
                return any(map(self.is_real, parts))
            case Apply(operation):
                return operation not in _TESTS + _WHOLE
        return isinstance(node, Time | LookUp)

    def out_of(self, node: Expression, as_real: bool = False) -> Expression:
        match node:
            case Number(bool()):
                return node
            case Number(value):
                name = f"{self._prefix}_{len(self.values)}"
                is_whole = isinstance(value, int) and abs(value) < 2**63 and not as_real
                self.values[name] = value if is_whole else _as_float(value)
                return Shared(name)
            case Apply("**", (base, Number(2 | 2.0))):  # an operation of its own
                return Apply("**", (self.out_of(base, as_real), node.arguments[1]))
            case Apply("*", (a, b)) if a == b and not isinstance(a, Number):
                return Apply("*", (factor := self.out_of(a, as_real), factor))
            case Apply(operation, parts) if operation in _KEEP_TYPE + _TESTS:
                as_real = as_real and operation in _KEEP_TYPE or any(map(self.is_real, parts))
            case _:
                as_real = isinstance(node, Apply) and node.operation != "int"
        return rebuilt(node, lambda part: self.out_of(part, as_real))

    def out_of_statement(self, line: Statement) -> Statement:
        as_real = self.is_real(line.target)
        return replace(line, expression=self.out_of(line.expression, as_real))
