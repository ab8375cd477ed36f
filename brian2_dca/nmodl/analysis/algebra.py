"""Building expressions, and finding out how flattened code depends on some of its variables."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable

from brian2_dca.nmodl.analysis.evaluate import FUNCTIONS, value_of
from brian2_dca.nmodl.syntax import tree as s

Operand = s.Expression | float
ZERO, ONE = s.Number(0.0), s.Number(1.0)
NONLINEAR = 2


def _node(operand: Operand) -> s.Expression:
    return operand if isinstance(operand, s.Expression) else s.Number(float(operand))


def binary(operator: str, left: Operand, right: Operand) -> s.Expression:
    """``left operator right``, computed now if both are numbers."""
    node = s.Binary(operator, _node(left), _node(right))
    if isinstance(node.left, s.Number) and isinstance(node.right, s.Number):
        return s.Number(value_of(node, {}))
    return node


def unary(operator: str, operand: s.Expression) -> s.Expression:
    node = s.Unary(operator, operand)
    return s.Number(value_of(node, {})) if isinstance(operand, s.Number) else node


def call(name: str, *operands: Operand) -> s.Expression:
    node = s.Call(name, tuple(map(_node, operands)))
    if name in FUNCTIONS and all(isinstance(argument, s.Number) for argument in node.arguments):
        return s.Number(value_of(node, {}))
    return node


# These drop zeros and ones. They are for the solvers' own terms: a file's `0*x` stays as written.
def add(a: Operand, b: Operand) -> s.Expression:
    a, b = _node(a), _node(b)
    return b if a == ZERO else a if b == ZERO else binary("+", a, b)


def subtract(a: Operand, b: Operand) -> s.Expression:
    a, b = _node(a), _node(b)
    return a if b == ZERO else unary("-", b) if a == ZERO else binary("-", a, b)


def multiply(a: Operand, b: Operand) -> s.Expression:
    a, b = _node(a), _node(b)
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else binary("*", a, b)


def divide(a: Operand, b: Operand) -> s.Expression:
    a, b = _node(a), _node(b)
    return a if a == ZERO or b == ONE else binary("/", a, b)


def total(terms: Iterable[Operand]) -> s.Expression:
    return functools.reduce(add, terms, _node(0.0))


def product(factors: Iterable[Operand]) -> s.Expression:
    return functools.reduce(multiply, factors, _node(1.0))


def split_linear(
    node: s.Expression, names: Collection[str]
) -> tuple[dict[str, s.Expression], s.Expression] | None:
    """Write `node` as a sum of coefficient*name and a rest, or return None if it is not linear.

    Every other variable counts as a constant, whatever it was computed from.
    """
    if isinstance(node, s.Name) and node.name in names:
        return {node.name: ONE}, ZERO
    if isinstance(node, s.Unary) and node.operator == "-":
        parts = split_linear(s.Binary("-", ZERO, node.operand), names)
        return parts if parts is None or parts[0] else ({}, node)
    if not (isinstance(node, s.Binary) and node.operator in ("+", "-", "*", "/")):
        return ({}, node) if s.names_in(node).isdisjoint(names) else None
    left, right = split_linear(node.left, names), split_linear(node.right, names)
    if left is None or right is None:
        return None
    (a, a0), (b, b0) = left, right
    if not a and not b:
        return {}, node
    if node.operator in "+-":
        combine = add if node.operator == "+" else subtract
        return {x: combine(a.get(x, ZERO), b.get(x, ZERO)) for x in a | b}, combine(a0, b0)
    if not b:
        scale = multiply if node.operator == "*" else divide
        return {x: scale(c, b0) for x, c in a.items()}, scale(a0, b0)
    if not a and node.operator == "*":
        return {x: multiply(a0, c) for x, c in b.items()}, multiply(a0, b0)
    return None


def _array(name: str) -> str:
    return name.partition("[")[0] + "[]"


def _degree(node: s.Node, degrees: dict[str, int]) -> int:
    if isinstance(node, s.Name):
        return max(degrees.get(node.name, 0), degrees.get(_array(node.name), 0))
    below = [_degree(child, degrees) for child in s.children(node)]
    if isinstance(node, s.Element):
        below += [d for name, d in degrees.items() if name.startswith(f"{node.name}[")]
    operator = getattr(node, "operator", None)
    if operator in ("+", "-") or (operator == "/" and not below[1]):
        return max(below)
    return min(sum(below), NONLINEAR) if operator == "*" else NONLINEAR * any(below)


def first_nonlinear(body: s.Body, names: Collection[str]) -> s.Statement | None:
    """The first derivative of `body` that is not linear in `names`, through any assignments.

    A value that a condition on one of them chooses is not linear.
    """
    found: list[s.Statement] = []

    def visit(statements: s.Body, degrees: dict[str, int], floor: int) -> None:
        for node in statements:
            if isinstance(node, s.Assign):
                degree = max(floor, _degree(node.value, degrees))
                if isinstance(node.target, s.Name):
                    degrees[node.target.name] = degree
                elif degree or _degree(node.target.index, degrees):
                    degrees[_array(node.target.name)] = NONLINEAR
            elif isinstance(node, s.Derivative):
                if max(floor, _degree(node.value, degrees)) == NONLINEAR:
                    found.append(node)
            elif isinstance(node, s.SolveDense):
                degree = NONLINEAR * any(_degree(e, degrees) for e in node.entries + node.right)
                degrees.update({x.name: max(floor, degree) for x in node.unknowns})
            elif isinstance(node, s.If | s.While):
                branches = (
                    (node.then, node.otherwise) if isinstance(node, s.If) else (node.body, ())
                )
                before = None
                while before != degrees:
                    before, other = dict(degrees), dict(degrees)
                    inner = max(floor, NONLINEAR * bool(_degree(node.condition, degrees)))
                    visit(branches[0], degrees, inner)
                    visit(branches[1], other, inner)
                    degrees.update({x: d for x, d in other.items() if d > degrees.get(x, 0)})
                    if isinstance(node, s.If):
                        break

    visit(body, dict.fromkeys(names, 1), 0)
    return found[0] if found else None
