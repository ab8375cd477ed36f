"""Switches: the comparisons, floors and ceilings of a trigger whose argument moves with the time.

A switch holds its position, which is a level or a half between two, and the rest of its trigger
reads only that. It reaches a level when its argument is within rounding of it, and leaves when that
is clearly away. So rounding cannot make several crossings of one, and no equality is stepped over.
"""

import math
from typing import Any

import numpy as np

from brian2_dca.events.heap import TIME, sift
from brian2_dca.events.instants import end_of
from brian2_dca.events.intervals import Interval
from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import signed
from brian2_dca.reactions.courses import Course, course_of
from brian2_dca.reactions.propensities import Operation, apply, propensity
from brian2_dca.reactions.schedule import SWITCH, SWITCH_WIDTH, Timed

#: Distances from a level, in bounds on rounding. A switch is off the level for sure beyond `OFF`,
#: reaches it within `REACHES`, leaves it beyond `LEAVES`, and stays on it for sure within `ON`.
#: The gaps let every search end.
OFF, REACHES, LEAVES, ON = 1.0, 2.0, 6.0, 8.0
#: A search gives up after so many looks.
MOST_LOOKS = 3 * 10**6


@inline
def _has_many_levels(switch: Any) -> bool:
    return switch.operation == Operation.FLOOR or switch.operation == Operation.CEIL


@inline
def _limits(switch: Any, position: float) -> Interval:
    """Return the levels on both sides of a position that is between two."""
    if _has_many_levels(switch):
        return position - 0.5, position + 0.5
    return (0.0, math.inf) if position > 0.0 else (-math.inf, 0.0)


@outline
def _position(switch: Any, old: float, course: Course, is_span: bool) -> float:
    """Return the position at a course's start, or any level that it touches if `is_span`."""
    value, low, high = course.start, course.start, course.start
    if is_span and course.high - course.low < math.inf:
        low, high = course.low, course.high
    level = np.rint(value) if _has_many_levels(switch) else 0.0
    margin = (LEAVES if old == level else REACHES) * course.error
    if low - margin <= level <= high + margin:
        return level
    return level + 0.5 * np.sign(value - level)


@inline
def _is_same(a: float, b: float) -> bool:
    return a == b or math.isnan(a) and math.isnan(b)


@outline
def _course(timed: Timed, code: np.ndarray, values: np.ndarray, k: int, span: Interval) -> Course:
    schedule = timed.schedule
    formula = schedule.formulas[schedule.switches[k].formula]
    return course_of(formula, code, values, timed.courses, schedule.time, span)


@outline
def put_off(timed: Timed, k: int, time: float) -> None:
    """Say until when switch `k` surely keeps its position."""
    place = timed.places[k] - 1
    timed.searches[SWITCH_WIDTH * place + TIME] = time
    sift(timed.searches, SWITCH_WIDTH, SWITCH, timed.places, len(timed.places), place)


@inline
def next_change(timed: Timed) -> float:
    """Return the time before which no switch changes."""
    return timed.searches[TIME] if len(timed.places) else math.inf


@outline
def unsure_switch(timed: Timed, until: float) -> int:
    """Return a switch that may change by `until`, though it is not known when, or else -1.

    Those are at the top of the heap, which is walked depth first.
    """
    count, place = len(timed.places), 0
    while True:
        if place < count and timed.searches[SWITCH_WIDTH * place + TIME] <= until:
            k = signed(timed.searches[SWITCH_WIDTH * place + SWITCH])
            if not timed.progress[k].is_found:
                return k
            place = 2 * place + 1
            continue
        while place and place % 2 == 0:
            place = (place - 1) // 2
        if not place:
            return -1
        place += 1


@outline
def set_switch(timed: Timed, code: np.ndarray, values: np.ndarray, state: Any, k: int) -> None:
    """Give a switch its position at the present instant, or just after it."""
    switch, search = timed.schedule.switches[k], timed.progress[k]
    span = state.past if state.is_after else state.since, state.past
    course = _course(timed, code, values, k, span)
    search.position = _position(switch, search.position, course, not state.is_after)
    values[switch.slot] = apply(switch.operation, search.position, 0.0)
    search.looks, search.is_found, search.is_due = 0, not state.is_after, False
    put_off(timed, k, state.past if state.is_after else state.high)


@outline
def _crossing(timed: Timed, code: np.ndarray, values: np.ndarray, k: int, time: float) -> float:
    """Return the first float of the instant from `time` at which a level is reached, or `time`.

    A formula that asks the same question as the trigger then gets the same answer.
    """
    switch, slot = timed.schedule.switches[k], timed.schedule.time
    formula, now = timed.schedule.formulas[switch.formula], values[slot]
    values[slot] = time
    value = propensity(formula, code, values)
    level = np.rint(value) if _has_many_levels(switch) else 0.0
    side, low, high = np.sign(value - level), time, end_of(time)
    values[slot] = high
    if side == 0.0 or not side * (propensity(formula, code, values) - level) <= 0.0:
        high = low
    while np.nextafter(low, math.inf) < high:
        values[slot] = middle = low + 0.5 * (high - low)
        is_short = side * (propensity(formula, code, values) - level) > 0.0
        low, high = (middle, high) if is_short else (low, middle)
    values[slot] = now
    return high


@inline
def _safe_time(switch: Any, position: float, course: Course, width: float) -> float:
    """Return for how long, up to `width`, a switch surely keeps its position."""
    if math.isnan(position) or math.isinf(course.low) and course.low == course.high:
        return width * (math.isnan(course.low) or course.low == course.high)
    if position % 1.0 == 0.0:
        low, high = position - ON * course.error, position + ON * course.error
    else:
        low, high = _limits(switch, position)
        low = np.nextafter(low + OFF * course.error, high) if low > -math.inf else low
        high = np.nextafter(high - OFF * course.error, low) if high < math.inf else high
    if low <= course.low and course.high <= high:
        return width
    falling = (course.start - low) / -course.least_slope if course.least_slope < 0.0 else width
    rising = (high - course.start) / course.most_slope if course.most_slope > 0.0 else width
    return min(falling, rising, width) if falling >= 0.0 and rising >= 0.0 else 0.0


@outline
def look_further(timed: Timed, code: np.ndarray, values: np.ndarray, k: int) -> bool:
    """Find that switch `k` changes, or for how much longer it does not. Tell if the search goes on.

    No sample time enters, so none can move an event.
    """
    switch, search = timed.schedule.switches[k], timed.progress[k]
    start = timed.searches[SWITCH_WIDTH * (timed.places[k] - 1) + TIME]
    following = np.nextafter(start, math.inf)
    end = max(start + search.step, following)
    course = _course(timed, code, values, k, (start, end))
    if not _is_same(_position(switch, search.position, course, False), search.position):
        search.is_found = True
        put_off(timed, k, _crossing(timed, code, values, k, start))
        return True
    safe = _safe_time(switch, search.position, course, end - start)
    search.step = min(2.0 * safe, 1e300) if safe == end - start else 0.5 * (end - start)
    put_off(timed, k, end if safe == end - start or end == following else start + safe)
    search.looks += 1
    return search.looks < MOST_LOOKS
