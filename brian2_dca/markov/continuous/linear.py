"""Reads the coefficients of linear equations from their trees."""

import contextlib
from collections.abc import Collection, Mapping

from brian2_dca.markov.expressions import (
    Apply,
    Expression,
    LookUp,
    Number,
    State,
    Time,
    rebuilt,
    varies,
    walk,
)
from brian2_dca.markov.model import Equation

ONE, ZERO = Number(1.0), Number(0.0)
#: For each variable its coefficient. `None` has the constant term.
Terms = dict[Expression | None, Expression]


class NotLinear(ValueError):
    pass


def times(a: Expression, b: Expression) -> Expression:
    return b if a == ONE else a if b == ONE else Apply("*", (a, b))


def added(*parts: Mapping[Expression | None, Expression]) -> Terms:
    total: Terms = {}
    for terms in parts:
        for key, term in terms.items():
            total[key] = Apply("+", (total[key], term)) if key in total else term
    return total


def sum_of(terms: Terms) -> Expression:
    parts = [term if key is None else times(term, key) for key, term in terms.items()]
    total = parts[0] if parts else ZERO
    for part in parts[1:]:
        total = Apply("+", (total, part))
    return total


def terms_of(node: Expression, moving: Collection[str]) -> Terms:
    """Write an expression as a sum over the time and the `moving` variables."""
    if not varies(node, moving):
        return {None: node}
    match node:
        case State() | Time():
            return {node: ONE}
        case Apply("+", parts):
            return added(*(terms_of(part, moving) for part in parts))
        case Apply("-", (part,)):
            return {key: Apply("-", (x,)) for key, x in terms_of(part, moving).items()}
        case Apply("-", (first, second)):
            return added(terms_of(first, moving), terms_of(Apply("-", (second,)), moving))
        case Apply("*", (factor, part)) if not varies(factor, moving):
            return {key: times(factor, x) for key, x in terms_of(part, moving).items()}
        case Apply("*" | "/" as operation, (part, factor)) if not varies(factor, moving):
            return {key: Apply(operation, (x, factor)) for key, x in terms_of(part, moving).items()}
    raise NotLinear(
        "it is not linear, and only linear equations can be solved between events; "
        "use a NeuronGroup for it, and link to its variable or connect it with Synapses"
    )


def _common_factor(node: Expression, moving: Collection[str]) -> tuple[Expression, Expression]:
    match node:
        case Apply("*", (factor, part)) if varies(part, moving) and not varies(factor, moving):
            scale, inner = _common_factor(part, moving)
            return times(factor, scale), inner
        case Apply("*" | "/" as operation, (part, factor)) if not varies(factor, moving):
            scale, inner = _common_factor(part, moving)
            return Apply(operation, (scale, factor)), inner
    return ONE, node


def drive_name(k: int) -> str:
    return f"_drive{k}"


def with_drives(node: Expression, moving: Collection[str], drives: list[LookUp]) -> Expression:
    """Put a hidden variable in the place of each timed array of the time, and list those."""
    if isinstance(node, LookUp) and Time() in walk(node):
        time, *column = node.arguments
        is_fixed = not any(varies(x, moving) for x in column)
        with contextlib.suppress(NotLinear):
            terms = terms_of(time, moving)
            if is_fixed and set(terms) <= {Time(), None} and terms.get(Time()) == ONE:
                drives += [node] * (node not in drives)
                return State(drive_name(drives.index(node)))
        raise NotLinear(
            f"it can read the timed array {node.table!r} only at t, or at t plus or minus a time "
            "that is constant between events, and in such a column"
        )
    return rebuilt(node, lambda part: with_drives(part, moving, drives))


def linear_equation(name: str, derivative: Expression, moving: Collection[str]) -> Equation:
    if Time() in walk(derivative):
        raise NotLinear(
            "it reads the time, but its coefficients must be constant between events; use a "
            "TimedArray, a parameter that run_regularly or a transition sets, or a NeuronGroup"
        )
    scale, inner = _common_factor(derivative, moving)
    terms = terms_of(inner, moving)
    own, constant = terms.pop(State(name), None), terms.pop(None, None)
    inputs = tuple((key.name, term) for key, term in terms.items() if isinstance(key, State))
    return Equation(name, scale, own, constant, inputs)


def right_side(equation: Equation) -> Terms:
    """Return the terms of the derivative, without the common factor."""
    terms: dict[Expression | None, Expression | None] = {
        State(equation.name): equation.own,
        None: equation.constant,
        **{State(name): term for name, term in equation.inputs},
    }
    return {key: term for key, term in terms.items() if term is not None}


def slope_of(node: Expression, equations: Mapping[str, Equation]) -> Expression:
    """Return the time derivative of a linear expression, in which each variable stands once."""
    parts: list[Terms] = []
    for key, term in terms_of(node, equations).items():
        if isinstance(key, State):
            factor = times(term, equations[key.name].scale)
            parts.append({k: times(factor, x) for k, x in right_side(equations[key.name]).items()})
        elif key is not None:
            parts.append({None: term})
    return sum_of(added(*parts))
