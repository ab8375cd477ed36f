"""Runs a program that is continuous in time, and bounds its course over a span.

Plain ranges are too wide where the time occurs twice, as in t/(1 + t). So each step also bounds its
slope, and keeps only what that slope can reach from the start (the mean value form). A bound on
rounding says how near to a level a value must be to equal it on paper.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.intervals import Interval, hull, product, quotient, scaled
from brian2_dca.jit import inline, outline
from brian2_dca.reactions.propensities import PREVIOUS, Operation, apply
from brian2_dca.reactions.ranges import apply_to_ranges

EPSILON = 2.0**-52
ZERO, ONE, UNKNOWN = (0.0, 0.0), (1.0, 1.0), (-math.inf, math.inf)


class Course(NamedTuple):
    """`low` is NaN if there is no value in all the span. `error` is NaN for a constant."""

    start: float
    error: float  # of the start
    low: float
    high: float
    least_slope: float
    most_slope: float


def new_courses(slots: int) -> np.ndarray:
    return np.full((slots, len(Course._fields)), np.nan)


@inline
def _sum(a: Interval, b: Interval) -> Interval:
    return hull(a[0] + b[0], a[1] + b[1])


@inline
def _minus(a: Interval) -> Interval:
    return -a[1], -a[0]


@outline
def _of(operation: int, a: Interval) -> Interval:
    return apply_to_ranges(operation, a, ZERO)


@outline
def _slope_of_function(operation: int, a: Interval, result: Interval) -> Interval:
    square = apply_to_ranges(Operation.POWER, result, (2.0, 2.0))
    if operation == Operation.EXP or operation == Operation.EXPM1:
        return _of(Operation.EXP, a)
    if operation == Operation.SIN:
        return _of(Operation.COS, a)
    if operation == Operation.COS:
        return _minus(_of(Operation.SIN, a))
    if operation == Operation.SINH or operation == Operation.COSH:
        return _of(Operation.SINH if operation == Operation.COSH else Operation.COSH, a)
    if operation == Operation.TAN:
        return _sum(ONE, square)
    if operation == Operation.TANH:
        return _sum(ONE, _minus(square))
    if operation == Operation.ABS:
        return 1.0 if a[0] >= 0.0 else -1.0, -1.0 if a[1] <= 0.0 else 1.0
    if operation == Operation.SQRT:
        return quotient((0.5, 0.5), result)
    if operation == Operation.LOG or operation == Operation.LOG1P:
        return quotient(ONE, a if operation == Operation.LOG else _sum(ONE, a))
    if operation == Operation.LOG10:
        return quotient((math.log10(math.e), math.log10(math.e)), a)
    if operation == Operation.ATAN:
        return apply_to_ranges(Operation.POWER, _of(Operation.COS, result), (2.0, 2.0))
    if operation == Operation.ASIN:
        return quotient(ONE, _of(Operation.COS, result))
    if operation == Operation.ACOS:
        return quotient(_minus(ONE), _of(Operation.SIN, result))
    return UNKNOWN


@outline
def _partials(
    operation: int, a: Interval, b: Interval, result: Interval
) -> tuple[Interval, Interval]:
    """Return the ranges of the derivatives by the two operands."""
    if operation == Operation.ADD or operation == Operation.SUBTRACT:
        return ONE, ONE if operation == Operation.ADD else _minus(ONE)
    if operation == Operation.MULTIPLY:
        return b, a
    if operation == Operation.DIVIDE:
        return quotient(ONE, b), quotient(_minus(result), b)
    if operation == Operation.POWER:
        lower = apply_to_ranges(Operation.POWER, a, _sum(b, _minus(ONE)))
        return product(b, lower), product(result, _of(Operation.LOG, a))
    if operation == Operation.MIN or operation == Operation.MAX:
        if a[1] <= b[0] or b[1] <= a[0]:
            return (ONE, ZERO) if (a[1] <= b[0]) == (operation == Operation.MIN) else (ZERO, ONE)
        return (0.0, 1.0), (0.0, 1.0)
    return _slope_of_function(operation, a, result), ZERO


@inline
def _domain(operation: int, b: Interval) -> Interval:
    """Return where the left operand must be."""
    is_root = operation == Operation.POWER and b[0] == b[1] and b[0] % 1.0 != 0.0
    if (
        is_root
        or Operation.SQRT <= operation <= Operation.LOG10
        or operation == Operation.FACTORIAL
    ):
        return 0.0, math.inf
    if operation == Operation.ASIN or operation == Operation.ACOS:
        return -1.0, 1.0
    return (-1.0, math.inf) if operation == Operation.LOG1P else UNKNOWN


@inline
def _constant(value: float) -> Course:
    return Course(value, math.nan, value, value, 0.0, 0.0)


@inline
def _blurred(x: Course) -> Interval:
    error = EPSILON * abs(x.start) if math.isnan(x.error) else x.error
    return (x.start - error, x.start + error) if error < math.inf else (x.start, x.start)


@outline
def _step(operation: int, x: Course, y: Course, width: float) -> Course:
    if operation == Operation.GATE:
        return y if x.start != 0.0 else _constant(0.0)
    start, a, b = apply(operation, x.start, y.start), (x.low, x.high), (y.low, y.high)
    if math.isnan(x.error) and math.isnan(y.error):
        return _constant(start)
    # A whole exponent is exact, and a negative base has no other.
    exact = operation == Operation.POWER and math.isnan(y.error)
    low, high = apply_to_ranges(operation, _blurred(x), b if exact else _blurred(y))
    error = max(high - start, start - low) + EPSILON * abs(start)
    error = error if error < math.inf else 0.0
    least, most = _domain(operation, b)
    is_void = math.isnan(a[0]) or math.isnan(b[0]) or a[1] < least or a[0] > most
    if is_void or math.isnan(start) and a[0] == a[1] and b[0] == b[1]:
        return Course(math.nan, 0.0, math.nan, math.nan, 0.0, 0.0)
    if math.isnan(start) or a[0] < least or a[1] > most:
        return Course(start, error, -math.inf, math.inf, -math.inf, math.inf)
    low, high = apply_to_ranges(operation, a, b)
    by_a, by_b = _partials(operation, a, b, (low, high))
    down, up = _sum(
        product(by_a, (x.least_slope, x.most_slope)), product(by_b, (y.least_slope, y.most_slope))
    )
    if not (-math.inf < low and high < math.inf):  # across a pole, a slope says nothing
        return Course(start, error, low, high, -math.inf, math.inf)
    low = max(low, start + scaled(width, min(down, 0.0)))
    high = min(high, start + scaled(width, max(up, 0.0)))
    return Course(start, error, min(low, start), max(high, start), down, up)


@inline
def _operand(values: np.ndarray, courses: np.ndarray, slot: int) -> Course:
    row = courses[slot]
    return (
        _constant(values[slot])
        if math.isnan(row[1])
        else Course(row[0], row[1], row[2], row[3], row[4], row[5])
    )


@inline
def _keep(courses: np.ndarray, slot: int, course: Course) -> None:
    for k, x in enumerate(course):
        courses[slot, k] = x


@outline
def course_of(
    formula: Any,
    code: np.ndarray,
    values: np.ndarray,
    courses: np.ndarray,
    time: int,
    span: Interval,
) -> Course:
    """`time` is the slot of the time. `courses` is scratch space, with a row for each slot."""
    result = Course(span[0], EPSILON * span[0], span[0], span[1], 1.0, 1.0)
    _keep(courses, time, result)
    for k in range(formula.code_start, formula.code_stop):
        step = code[k]
        left = result if step.left == PREVIOUS else _operand(values, courses, step.left)
        right = result if step.right == PREVIOUS else _operand(values, courses, step.right)
        result = _step(step.operation, left, right, span[1] - span[0])
        values[step.target] = result.start
        _keep(courses, step.target, result)
    return result
