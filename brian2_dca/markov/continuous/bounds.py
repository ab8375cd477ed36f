"""Prints the range of an expression over a stretch of time, by interval arithmetic.

Most operations are monotone, so one end of their range needs only one end of each argument's.
Which end may depend on the sign of a factor, and so is a boolean of the printed code. The upper
bound of `r0*exp(v)` then costs one exponential. Booleans are ordered as False < True.

The code reads `low_x` and `high_x` for a moving variable x, and the times `t` and `end`.
"""

import contextlib
from collections.abc import Callable, Mapping

from brian2_dca.markov.continuous.linear import NotLinear, slope_of
from brian2_dca.markov.expressions import (
    Apply,
    Expression,
    LookUp,
    Number,
    State,
    Time,
    varies,
    walk,
)
from brian2_dca.markov.model import Equation
from brian2_dca.markov.printer import as_real

UPPER, LOWER = "True", "False"

#: Functions that never fall, of an end that may be infinite or outside their domain.
_RISING = {
    **{name: f"math.{name}({{}})" for name in ("exp", "expm1", "sinh", "tanh")},
    **{name: f"math.{name}(max({{}}, 0.0))" for name in ("log", "log10", "sqrt")},
    **{name: f"np.{name}({{}})" for name in ("ceil", "floor", "sign", "arctan")},
    "log1p": "math.log1p(max({}, -1.0))",
    "arcsin": "np.arcsin(clip({}, -1.0, 1.0))",
    "exprel": "exprel({})",
    "int": "np.trunc({})",
    "clip": "clip({}, {}, {})",
}
_OF_INTERVALS = {
    "*": "product",
    "/": "quotient",
    "**": "power",
    "%": "remainder",
    "==": "equality",
    "abs": "magnitude",
    "sin": "sine",
    "cos": "cosine",
    "tan": "tangent",
}
_NEVER_NEGATIVE = ("exp", "exprel", "cosh", "abs")


def _other(end: str) -> str:
    return {UPPER: LOWER, LOWER: UPPER}.get(end, f"(not {end})")


def _pick(low: str, high: str, end: str) -> str:
    return {UPPER: high, LOWER: low}.get(end, f"({high} if {end} else {low})")


def _in_other_terms(node: Apply) -> Expression | None:
    match node.operation, node.arguments:
        case "<", (a, b):
            return Apply(">", (b, a))
        case "<=", (a, b):
            return Apply(">=", (b, a))
        case "!=", parts:
            return Apply("not", (Apply("==", parts),))
        case "//", parts:
            return Apply("floor", (Apply("/", parts),))
        case "*", (a, b) if a == b:
            return Apply("**", (a, Number(2)))
        case "timestep", (t, dt):
            shifted = Apply("+", (t, Apply("*", (Number(1e-3), dt))))
            return Apply("int", (Apply("/", (shifted, dt)),))
    return None


class Ranges:
    """Collects the `lines` that the returned texts need. `show` prints a present value."""

    def __init__(self, show: Callable[[Expression], str], equations: Mapping[str, Equation]):
        self.show, self.equations = show, equations
        self.lines: list[str] = []
        self._names: dict[str, str] = {}

    def take_lines(self) -> list[str]:
        """Return the lines so far. Later texts do not rely on them."""
        lines, self.lines = self.lines, []
        self._names = dict.fromkeys(self._names.values(), "")  # the names stay taken
        return lines

    def varies(self, node: Expression) -> bool:
        return varies(node, self.equations)

    def name(self, text: str) -> str:
        if text not in self._names:
            self._names[text] = f"r{len(self._names)}"
            self.lines.append(f"{self._names[text]} = {text}")
        return self._names[text]

    def by_sign(self, factor: Expression, end: str) -> str:
        """Return the end of a term that gives this end of the term times a factor."""
        return self.name(f"{end} != ({self.show(factor)} < 0)")

    def real(self, node: Expression, end: str) -> str:
        return as_real(self.end(node, end))

    def interval(self, node: Expression) -> str:
        return f"({self.real(node, LOWER)}, {self.real(node, UPPER)})"

    def end(self, node: Expression, end: str) -> str:
        """Return the text of one end of an expression's range."""
        if not self.varies(node):
            return self.show(node)
        match node:
            case State(name):
                return _pick(f"low_{name}", f"high_{name}", end)
            case LookUp(table, arguments):
                times, columns = map(self.interval, (*arguments, Number(0))[:2])
                return self.of_pair(f"table_range(m.table_{table}, {times}, {columns})", end)
            case Apply():
                other = _in_other_terms(node)
                return self.end(other, end) if other else self.name(self.apply(node, end))
        return _pick("t", "end", end)

    def of_pair(self, text: str, end: str) -> str:
        pair = self.name(text)
        return _pick(f"{pair}[0]", f"{pair}[1]", end)

    def apply(self, node: Apply, end: str) -> str:
        match node.operation, node.arguments:
            case "+" | "and" | "or" as operation, parts:
                sign = {"+": " + ", "and": " & ", "or": " | "}[operation]
                return sign.join(self.end(part, end) for part in parts)
            case "-" | "not" as operation, (part,):
                return f"{operation} {self.end(part, _other(end))}"
            case "-", (a, b):
                return f"{self.end(a, end)} - {self.end(b, _other(end))}"
            case "*", (a, b) if not (self.varies(a) and self.varies(b)):
                factor, part = (a, b) if self.varies(b) else (b, a)
                part_end = self.real(part, self.by_sign(factor, end))
                return f"scaled({self.real(factor, end)}, {part_end})"
            case "/", (part, factor) if not self.varies(factor):
                return f"{self.end(part, self.by_sign(factor, end))} / {self.show(factor)}"
            case ">" | ">=" as operation, (a, b):
                test = "greater" if operation == ">" else "at_least"
                return f"{test}({self.sides(a, b, end)}, {end})"
            case "rough_exp", (part,):
                return f"rough_exp({self.real(part, end)}, {end})"
            case "cosh", parts:
                return f"math.cosh({self.end(Apply('abs', parts), end)})"
            case "arccos", (part,):
                return f"np.arccos(clip({self.real(part, _other(end))}, -1.0, 1.0))"
            case operation, parts if operation in _RISING:
                return _RISING[operation].format(*(self.real(part, end) for part in parts))
        intervals = ", ".join(map(self.interval, node.arguments))
        return self.of_pair(f"{_OF_INTERVALS[node.operation]}({intervals})", end)

    def sides(self, a: Expression, b: Expression, end: str) -> str:
        """Return what to compare. Terms that move together would each count with their range."""
        gap = Apply("-", (a, b))
        if sum(isinstance(x, State | Time) and self.varies(x) for x in walk(gap)) > 1:
            try:
                slope = self.real(slope_of(gap, self.equations), end)
                now = as_real(self.show(gap))
                return f"narrowed({self.real(gap, end)}, {now}, {slope}, end - t, {end}), 0.0"
            except NotLinear:
                pass
        return f"{self.real(a, end)}, {self.real(b, _other(end))}"

    def clear(self, node: Expression) -> str:
        """Return until when, up to `end`, a condition is sure not to hold, or minus infinity."""
        match (isinstance(node, Apply) and _in_other_terms(node)) or node:
            case Apply("and" | "or" as operation, parts) if self.varies(node):
                ends = ", ".join(map(self.clear, parts))
                return f"{'max' if operation == 'and' else 'min'}({ends})"
            case Apply(">" | ">=", (a, b)) if self.varies(node):
                with contextlib.suppress(NotLinear):
                    slope = self.real(slope_of(gap := Apply("-", (a, b)), self.equations), UPPER)
                    now = as_real(self.show(gap))
                    return f"clear_of({self.end(node, UPPER)}, {now}, {slope}, t, end)"
        return f"(-math.inf if {self.end(node, UPPER)} else end)"

    def top_of_rate(self, node: Expression) -> str:
        """Exponentials that are only scaled and added up need not be exact, for a bound."""

        def rough(node: Expression) -> Expression:
            match node:
                case Apply("exp", parts) if self.varies(node):
                    return Apply("rough_exp", parts)
                case Apply("+" | "*" as operation, parts):
                    return Apply(operation, tuple(map(rough, parts)))
                case Apply("/", (part, divisor)):
                    return Apply("/", (rough(part), divisor))
            return node

        return self.real(node if self.signs(node) is None else rough(node), UPPER)

    def signs(self, node: Expression) -> list[Expression] | None:
        """Return fixed values such that `node` is not negative if none of them is, or None."""
        match node:
            case _ if not self.varies(node):
                return [node]
            case Apply(operation) if operation in _NEVER_NEGATIVE:
                return []
            case Apply("+" | "*" | "/", parts):
                found = [self.signs(part) for part in parts]
                if None not in found:
                    return [value for values in found for value in values or ()]
        return None

    def is_never_negative(self, node: Expression) -> str:
        """Return a test that may fail in doubt. It does without the lower end where it can."""
        if (values := self.signs(node)) is None:
            return f"({self.end(node, LOWER)} >= 0)"
        return " & ".join(f"({self.show(value)} >= 0)" for value in values) or "True"
