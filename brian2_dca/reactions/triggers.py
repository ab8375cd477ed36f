"""Events: noticing that a trigger turns true, finding when time will turn one, and acting."""

import math
from typing import Any

import numpy as np

from brian2_dca.events.heap import RANK, TIME, sift, swap
from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import bits_float, float_bits, signed, unsigned
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.propensities import propensity
from brian2_dca.reactions.ranges import range_of
from brian2_dca.reactions.schedule import ROUNDING, TURN, VALUES, WHICH, Timed
from brian2_dca.reactions.state import BAD_DELAY, BAD_VALUE, CASCADE, CROWDED, RUNNING

#: How many events may follow each other at one instant.
LONGEST_CASCADE = 10**5
#: A search pauses after this many ranges. It is stuck if it has not passed so many floats by then.
RANGES_AT_ONCE, LEAST_PROGRESS = 1000, 2**20


@outline
def _value(timed: Timed, code: np.ndarray, values: np.ndarray, formula: int) -> float:
    return propensity(timed.schedule.formulas[formula], code, values)


@inline
def _compute(timed: Timed, code: np.ndarray, values: np.ndarray, event: Any, entry: Any) -> None:
    for k in range(event.trigger + 2, event.stop):
        entry[VALUES + k - event.trigger - 2] = _value(timed, code, values, k)


@outline
def check_triggers(timed: Timed, code: np.ndarray, values: np.ndarray, state: Any) -> int:
    """Put each event whose trigger has turned true into the heap. Ties go by the events' order."""
    width = timed.schedule.width
    for k, event in enumerate(timed.schedule.events):
        holds = _value(timed, code, values, event.trigger) != 0.0
        if holds == timed.turns[k] & 1:
            continue
        timed.turns[k] += 1
        if holds:
            state.culprit, state.value = k, _value(timed, code, values, event.trigger + 1)
            if not 0.0 <= state.value < math.inf:
                return BAD_DELAY
            if state.waiting * width == len(timed.heap):
                return CROWDED
            entry = timed.heap[state.waiting * width :]
            entry[TIME], entry[RANK] = state.high + state.value, k * 2**32 + timed.turns[k] % 2**32
            entry[WHICH], entry[TURN] = k, timed.turns[k]
            if event.values_from_trigger:
                _compute(timed, code, values, event, entry)
            state.waiting += 1
            sift(timed.heap, width, 0, timed.turns, state.waiting, state.waiting - 1)
    return RUNNING


@outline
def act(timed: Timed, code: np.ndarray, values: np.ndarray, state: Any) -> int:
    """Take the first event from the heap, and make its assignments."""
    schedule, heap = timed.schedule, timed.heap
    state.waiting -= 1
    swap(heap, schedule.width, 0, timed.turns, 0, state.waiting)
    sift(heap, schedule.width, 0, timed.turns, state.waiting, 0)
    entry = heap[state.waiting * schedule.width :]
    state.culprit, state.cascade = signed(entry[WHICH]), state.cascade + 1
    event = schedule.events[state.culprit]
    if state.cascade > LONGEST_CASCADE:
        return CASCADE
    if not event.persistent and entry[TURN] != timed.turns[state.culprit]:
        return RUNNING
    if not event.values_from_trigger:
        _compute(timed, code, values, event, entry)
    for k in range(event.trigger + 2, event.stop):
        target, value = schedule.targets[k], entry[VALUES + k - event.trigger - 2]
        state.target, state.value = target, value
        if not math.isfinite(value):
            return BAD_VALUE
        if target < schedule.species:
            count = np.rint(value) + 0.0
            if not 0.0 <= count <= MAX_COUNT or abs(value - count) > ROUNDING * max(count, 1.0):
                return BAD_VALUE
            if len(timed.jumps):
                jump = timed.jumps[state.jumps]
                jump.run, jump.after, jump.species = state.run, state.events, target
                jump.change, state.jumps = count - values[target], state.jumps + 1
            value = count
        values[target] = value
    return RUNNING


@outline
def next_turn(
    timed: Timed, code: np.ndarray, values: np.ndarray, k: int, start: float, end: float
) -> float:
    """Return the first time after `start` at which trigger `k` may have changed, or infinity.

    The search goes through the floats in order, by their bits, in steps that grow while a range
    rules out a change. It is negative if it makes no progress.
    """
    schedule, truth = timed.schedule, timed.turns[k] & 1
    formula = schedule.formulas[schedule.events[k].trigger]
    first, last = signed(float_bits(start)), signed(float_bits(end))
    passed, step = first, last - first
    for _ in range(RANGES_AT_ONCE):
        if passed >= last:
            return math.inf
        step = min(step, last - passed)
        span = bits_float(unsigned(passed + 1)), bits_float(unsigned(passed + step))
        low, high = range_of(formula, code, values, timed.highs, schedule.time, span)
        if low == high == truth:
            passed, step = passed + step, 2 * min(step, 2**61)
        elif step == 1:
            return span[0]
        else:
            step //= 2
    return bits_float(unsigned(passed)) if passed - first > LEAST_PROGRESS else -1.0
