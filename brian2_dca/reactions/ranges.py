"""Runs a program over a span of time, in the interval arithmetic that neurons use for thinning."""

import math
from typing import Any

import numpy as np

from brian2_dca.events import intervals
from brian2_dca.events.intervals import Interval, at_least, greater, hull, union
from brian2_dca.jit import inline, outline
from brian2_dca.reactions.propensities import PREVIOUS, Operation, apply

#: Where the factorial is least, and its value there.
LEAST_FACTORIAL = 0.46163214496836234, 0.8856031944108886


@inline
def _may_be(a: Interval) -> tuple[bool, bool]:
    """Whether a condition surely holds, and whether it possibly does."""
    return (a[0] > 0.0) | (a[1] < 0.0), not ((a[0] == 0.0) & (a[1] == 0.0))


@inline
def _truth(operation: int, a: Interval, b: Interval) -> tuple[bool, bool]:
    if operation == Operation.LESS or operation == Operation.LESS_EQUAL:
        a, b = b, a
    if operation == Operation.LESS or operation == Operation.GREATER:
        return greater(a[0], b[1], False), greater(a[1], b[0], True)
    if operation == Operation.LESS_EQUAL or operation == Operation.GREATER_EQUAL:
        return at_least(a[0], b[1], False), at_least(a[1], b[0], True)
    surely, possibly = intervals.equality(a, b)
    if operation == Operation.EQUAL:
        return surely, possibly
    if operation == Operation.UNEQUAL:
        return not possibly, not surely
    p, q = _may_be(a), _may_be(b)
    return (p[0] & q[0], p[1] & q[1]) if operation == Operation.AND else (p[0] | q[0], p[1] | q[1])


@outline
def _ends(operation: int, a: Interval, b: Interval) -> Interval:
    """For an operation that rises, or falls, with both of its operands."""
    return hull(apply(operation, a[0], b[0]), apply(operation, a[1], b[1]))


@outline
def apply_to_ranges(operation: int, a: Interval, b: Interval) -> Interval:
    if a[0] == a[1] and b[0] == b[1] and operation != Operation.GATE:
        return _ends(operation, a, b)
    if operation == Operation.SUBTRACT:
        return _ends(operation, a, (b[1], b[0]))
    if operation == Operation.MULTIPLY:
        return intervals.product(a, b)
    if operation == Operation.DIVIDE:
        # A reciprocal would round differently from the division, and could miss a trigger.
        return _ends(operation, a, b) if b[0] == b[1] else intervals.quotient(a, b)
    if operation == Operation.POWER:
        return intervals.power(a, b)
    if Operation.LESS <= operation <= Operation.OR:
        surely, possibly = _truth(operation, a, b)
        return 1.0 * surely, 1.0 * possibly
    if operation == Operation.GATE:
        surely, possibly = _may_be(a)
        return b if surely else union(b if possibly else (0.0, 0.0), (0.0, 0.0))
    if operation == Operation.SIN:
        return intervals.sine(a)
    if operation == Operation.COS:
        return intervals.cosine(a)
    if operation == Operation.TAN:
        return intervals.tangent(a)
    if operation == Operation.FACTORIAL:
        low, high = _ends(operation, a, b)
        return LEAST_FACTORIAL[1] if 0.0 <= a[0] < LEAST_FACTORIAL[0] < a[1] else low, high
    if operation == Operation.ABS or operation == Operation.COSH:
        a = intervals.magnitude(a)
    elif Operation.SQRT <= operation <= Operation.LOG1P:
        least = -1.0 if operation == Operation.LOG1P else 0.0
        a = max(a[0], least), max(a[1], least)
    elif operation == Operation.ASIN or operation == Operation.ACOS:
        a = max(a[0], -1.0), min(a[1], 1.0)
    return _ends(operation, a, b)


@outline
def range_of(
    formula: Any, code: np.ndarray, values: np.ndarray, highs: np.ndarray, time: int, span: Interval
) -> Interval:
    """Return what a program can give over a span of time.

    An operand's range is from `values` to `highs`, which is NaN where it is a single number.
    """
    now, result = values[time], (0.0, 0.0)
    values[time], highs[time] = span
    for k in range(formula.code_start, formula.code_stop):
        step = code[k]
        left = result if step.left == PREVIOUS else _operand(values, highs, step.left)
        right = result if step.right == PREVIOUS else _operand(values, highs, step.right)
        result = apply_to_ranges(step.operation, left, right)
        values[step.target], highs[step.target] = result
    values[time] = now
    return result


@inline
def _operand(values: np.ndarray, highs: np.ndarray, slot: int) -> Interval:
    return values[slot], values[slot] if math.isnan(highs[slot]) else highs[slot]
