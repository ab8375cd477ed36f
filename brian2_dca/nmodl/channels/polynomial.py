"""Following flattened code to learn each value as a polynomial in some of the states.

The coefficients are computed by statements that are added to the code, so they may depend on the
voltage, on conditions and on anything else but those states.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from brian2_dca.nmodl.analysis.algebra import ONE, ZERO, add, divide, multiply, subtract, total
from brian2_dca.nmodl.analysis.builtins import DRAWS
from brian2_dca.nmodl.analysis.emitter import Emitter
from brian2_dca.nmodl.analysis.evaluate import value_of
from brian2_dca.nmodl.syntax import tree as s

MAX_DEGREE = 32
MAX_TERMS = 128

Monomial = tuple[str, ...]  # sorted, with repeats
Polynomial = dict[Monomial, s.Expression]


@dataclass(frozen=True)
class Opaque:
    """A value that is no polynomial. `reason` completes "it ..."."""

    reason: str
    line: int


Value = Polynomial | Opaque


def states_of(value: Value) -> set[str]:
    return set() if isinstance(value, Opaque) else {x for monomial in value for x in monomial}


def is_constant(value: Value) -> bool:
    return not isinstance(value, Opaque) and not any(value)


def _listed(value: Value) -> str:
    return ", ".join(sorted(states_of(value)))


def _stem(name: str) -> str:
    return name.partition("[")[0]


class Expansion:
    """Copies code to `out`, while `values` holds what is known of each variable at that point.

    The derivative of x is the variable ``x'``. An exponent may be one of `parameters`; those that
    are used so are collected in `exponents`.
    """

    def __init__(
        self,
        out: Emitter,
        states: Iterable[str],
        parameters: Mapping[str, float],
        opaque: Mapping[str, Opaque] | None = None,
    ) -> None:
        self.out = out
        self.parameters = parameters
        self.values: dict[str, Value] = {**(opaque or {}), **{x: {(x,): ONE} for x in states}}
        self.exponents: dict[str, float] = {}
        #: If set, what takes the place of each product of states in assignments.
        self.product: Callable[[Monomial], s.Expression] | None = None
        #: Whether a random draw makes a value opaque.
        self.refuses_draws = False
        #: The states whose equations are left out of the copy.
        self.dropped: Collection[str] = ()

    def opaque(self, reason: str) -> Opaque:
        return Opaque(reason, self.out.line)

    def expand(self, node: s.Expression) -> Value:
        if isinstance(node, s.Name):
            return self.values.get(node.name) or self.values.get(
                f"{_stem(node.name)}[]", {(): node}
            )
        if isinstance(node, s.Call) and node.name in DRAWS and self.refuses_draws:
            return self.opaque("draws random numbers, so the file has noise of its own")
        operands = [self.expand(child) for child in s.children(node)]  # type: ignore[arg-type]
        if isinstance(node, s.Element):
            operands += [x for name, x in self.values.items() if _stem(name) == node.name]
        if all(map(is_constant, operands)):
            return {(): node}
        polynomials = [x for x in operands if not isinstance(x, Opaque)]
        if len(polynomials) < len(operands):
            return next(x for x in operands if isinstance(x, Opaque))
        if isinstance(node, s.Unary) and node.operator == "-":
            return {m: subtract(ZERO, c) for m, c in polynomials[0].items()}
        if isinstance(node, s.Binary) and node.operator in ("+", "-", "*", "/", "^"):
            return self.combine(node, *polynomials)
        states = _listed(next(x for x in operands if not is_constant(x)))
        if isinstance(node, s.Call):
            return self.opaque(f"applies {node.name} to {states}")
        if isinstance(node, s.Element):
            return self.opaque(f"reaches {states} through a computed index")
        return self.opaque(f"tests the value of {states}")

    def combine(self, node: s.Binary, a: Polynomial, b: Polynomial) -> Value:
        if node.operator in "+-":
            operation = add if node.operator == "+" else subtract
            return {m: operation(a.get(m, ZERO), b.get(m, ZERO)) for m in a | b}
        if node.operator == "*":
            return self.times(a, b)
        if not is_constant(b):
            verb = "divides by" if node.operator == "/" else "has an exponent that depends on"
            return self.opaque(f"{verb} {_listed(b)}")
        if node.operator == "/":
            divisor = self.out.atom(node.right)
            return {m: divide(c, divisor) for m, c in a.items()}
        return self.power(a, node.right)

    def times(self, a: Polynomial, b: Polynomial) -> Value:
        if len(a) * len(b) > MAX_TERMS or len(max(a, key=len) + max(b, key=len)) > MAX_DEGREE:
            return self.opaque(f"has more than {MAX_TERMS} terms or {MAX_DEGREE} factors")
        a, b = self.kept(a), self.kept(b)
        result: Polynomial = {}
        for m, c in a.items():
            for n, d in b.items():
                monomial = tuple(sorted(m + n))
                result[monomial] = add(result.get(monomial, ZERO), multiply(c, d))
        return result

    def power(self, base: Polynomial, exponent: s.Expression) -> Value:
        names = s.names_in(exponent)
        if not names <= self.parameters.keys():
            return self.opaque(f"raises {_listed(base)} to a power that varies")
        self.exponents |= {name: self.parameters[name] for name in names}
        power = value_of(exponent, self.parameters)
        if not (math.isfinite(power) and power >= 0 and power.is_integer()):
            kind = "negative" if power < 0 else "fractional"
            return self.opaque(f"raises {_listed(base)} to the {kind} power {power:g}")
        result: Value = {(): ONE}
        for _ in range(min(int(power), MAX_DEGREE + 1)):
            if not isinstance(result, Opaque):
                result = self.times(result, base)
        return result

    def kept(self, polynomial: Polynomial) -> Polynomial:
        """The same, with coefficients that later assignments cannot change."""
        return {
            m: c if isinstance(c, s.Number) else self.out.variable("term", c)
            for m, c in polynomial.items()
        }

    def run(self, body: s.Body) -> None:
        for node in s.walk(body):
            if isinstance(node, s.Derivative):
                self.values[f"{node.target.name}'"] = {(): ZERO}
        self.body(body)

    def body(self, body: s.Body) -> None:
        for node in body:
            self.out.line = node.line or self.out.line
            if isinstance(node, s.Assign):
                self.assign(node)
            elif isinstance(node, s.Derivative):
                value = self.expand(node.value)
                kept = value if isinstance(value, Opaque) else self.kept(value)
                self.values[f"{node.target.name}'"] = kept
                if node.target.name not in self.dropped:
                    self.out.emit(node)
            elif isinstance(node, s.If) and is_constant(self.expand(node.condition)):
                self.branches(node)
            elif isinstance(node, s.Reaction | s.Flux):
                flux = self.opaque("follows the flux of a reaction, as in a pump")
                self.values |= {"f_flux": flux, "b_flux": flux}
                self.out.emit(node)
            else:
                self.obscure(node)

    def assign(self, node: s.Assign) -> None:
        name, value = node.target.name, self.expand(node.value)
        if isinstance(node.target, s.Element):
            self.obscure(node)
            return
        if is_constant(value):
            self.values.pop(name, None)
        elif isinstance(value, Opaque):
            self.values[name] = value
        else:
            self.values[name] = value = self.kept(value)
            if self.product:
                terms = (multiply(c, self.product(m)) for m, c in value.items())
                node = replace(node, value=total(terms))
        self.out.emit(node)

    def branches(self, node: s.If) -> None:
        before, ends, bodies = self.values, [], []
        for body in (node.then, node.otherwise):
            self.values = dict(before)
            with self.out.capture() as statements:
                self.body(body)
            ends.append(self.values)
            bodies.append(statements)
        self.values = {}
        for name in ends[0] | ends[1]:
            first, second = (end.get(name, {(): s.Name(name)}) for end in ends)
            if first is second or isinstance(first, Opaque):
                self.values[name] = first
            elif isinstance(second, Opaque):
                self.values[name] = second
            else:
                self.values[name] = joined = {m: self.out.fresh("term") for m in first | second}  # type: ignore[assignment]
                for statements, value in zip(bodies, (first, second), strict=True):
                    statements += [s.Assign(x, value.get(m, ZERO)) for m, x in joined.items()]
        self.out.emit(replace(node, then=tuple(bodies[0]), otherwise=tuple(bodies[1])))

    def obscure(self, node: s.Statement) -> None:
        """Copy a statement that cannot be followed. If it reads a state, all it sets is opaque."""
        line = self.out.line
        leaves = (x for x in s.walk(node) if isinstance(x, s.Name | s.Element | s.Call))
        found = next((x for x in map(self.expand, leaves) if not is_constant(x)), None)
        if found is not None:
            how = "under a condition on" if isinstance(node, s.If) else "in a loop or array from"
            if not isinstance(found, Opaque):
                found = Opaque(f"is computed {how} {_listed(found)}", line)
            for inner in s.walk(node):
                if isinstance(inner, s.Derivative):
                    self.values[f"{inner.target.name}'"] = found
                elif isinstance(inner, s.Assign) and isinstance(inner.target, s.Element):
                    self.values[f"{inner.target.name}[]"] = found
            self.values |= dict.fromkeys(s.assigned_in(node), found)
        self.out.emit(node)
