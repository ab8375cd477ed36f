"""Events: noticing that a trigger turns true, and acting.

An instant has two parts. `t >= 2` turns true at 2, and `t > 2` just after, when all that is due at
2 has happened. A delay keeps the part. Only the events that read something new are looked at.
"""

import math
from typing import Any

import numpy as np

from brian2_dca.events.heap import RANK, TIME, sift, swap
from brian2_dca.events.instants import ahead_of, end_of, later
from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import signed
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.propensities import propensity
from brian2_dca.reactions.schedule import ROUNDING, SWITCH, TURN, VALUES, WHICH, Timed
from brian2_dca.reactions.state import BAD_DELAY, BAD_VALUE, CASCADE, CROWDED, RUNNING
from brian2_dca.reactions.switches import next_change, put_off, set_switch

#: How many events may follow each other at one instant.
LONGEST_CASCADE = 10**5
#: A waiting event's rank has its part of the instant, then its number, and then its turn.
AFTER, PER_EVENT = 2.0**52, 2**28


@outline
def _value(timed: Timed, code: np.ndarray, values: np.ndarray, formula: int) -> float:
    return propensity(timed.schedule.formulas[formula], code, values)


@inline
def unsettle(timed: Timed, state: Any, k: int) -> None:
    """Note that the trigger of event `k` may have changed."""
    if not timed.is_unsettled[k]:
        timed.is_unsettled[k], timed.unsettled[state.unsettled] = True, k
        state.unsettled += 1


@inline
def unsettle_readers(timed: Timed, state: Any, slot: int) -> None:
    schedule = timed.schedule
    for place in range(schedule.first_readers[slot], schedule.first_readers[slot + 1]):
        unsettle(timed, state, schedule.readers[place])


@outline
def _wake_switches(timed: Timed, state: Any, until: float) -> float:
    """Mark the switches that are due by `until`, and return the last of their times, or 0."""
    last = 0.0
    while next_change(timed) <= until:
        k, last = signed(timed.searches[SWITCH]), next_change(timed)
        timed.progress[k].is_due = True
        unsettle(timed, state, timed.schedule.switches[k].event)
        put_off(timed, k, math.inf)
    return last


@outline
def _take_first(timed: Timed, state: Any) -> None:
    """Move the first waiting event to the place behind the heap."""
    state.waiting -= 1
    swap(timed.heap, timed.schedule.width, 0, timed.turns, 0, state.waiting)
    sift(timed.heap, timed.schedule.width, 0, timed.turns, state.waiting, 0)


@outline
def _add_next(timed: Timed, state: Any, time: float) -> None:
    """Add the event in the place behind the heap."""
    timed.heap[state.waiting * timed.schedule.width + TIME] = time
    state.waiting += 1
    sift(timed.heap, timed.schedule.width, 0, timed.turns, state.waiting, state.waiting - 1)


@outline
def open_instant(timed: Timed, values: np.ndarray, state: Any, time: float) -> None:
    """Make all that is due by the end of the instant from `time` due together.

    Its float is that of the last crossing, at which all of its comparisons have turned.
    """
    now, waiting = max(time, _wake_switches(timed, state, end_of(time))), state.waiting
    while state.waiting and timed.heap[TIME] <= end_of(time):
        _take_first(timed, state)
    while state.waiting < waiting:
        _add_next(timed, state, now)
    state.high, state.low, state.is_after, values[timed.schedule.time] = now, 0.0, False, now
    state.since = max(ahead_of(now), state.past)
    state.past = max(end_of(now), np.nextafter(now, math.inf), state.past)


@outline
def pass_instant(timed: Timed, values: np.ndarray, state: Any) -> None:
    state.is_after, values[timed.schedule.time] = True, np.nextafter(state.high, math.inf)
    _wake_switches(timed, state, state.high)


@inline
def is_due(timed: Timed, state: Any) -> bool:
    is_now = state.waiting > 0 and timed.heap[TIME] <= state.high
    return is_now and (state.is_after or timed.heap[RANK] < AFTER)


@outline
def check_triggers(timed: Timed, code: np.ndarray, values: np.ndarray, state: Any) -> int:
    """Put each event whose trigger has turned true into the heap. Ties go by the events' order."""
    schedule = timed.schedule
    while state.unsettled:
        state.unsettled -= 1
        k = timed.unsettled[state.unsettled]
        event, timed.is_unsettled[k] = schedule.events[k], False
        for j in range(event.switches_start, event.switches_stop):
            if timed.progress[j].is_due or schedule.switches[j].reads_more:
                set_switch(timed, code, values, state, j)
        holds = _value(timed, code, values, event.trigger) != 0.0
        if holds == timed.turns[k] & 1:
            continue
        timed.turns[k] += 1
        delay = _value(timed, code, values, event.trigger + 1) if holds else math.inf
        if delay == math.inf:
            continue
        state.culprit, state.value = k, delay
        if not delay >= 0.0:
            return BAD_DELAY
        if state.waiting * schedule.width == len(timed.heap):
            return CROWDED
        entry = timed.heap[state.waiting * schedule.width :]
        entry[RANK] = AFTER * state.is_after + (k * PER_EVENT + timed.turns[k] % PER_EVENT)
        entry[WHICH], entry[TURN] = k, timed.turns[k]
        for j in range(event.assignments):
            entry[VALUES + j] = _value(timed, code, values, event.trigger + 2 + 2 * j)
        _add_next(timed, state, later(state.high, delay))
    return RUNNING


@outline
def act(timed: Timed, code: np.ndarray, values: np.ndarray, state: Any) -> int:
    """Take the first event from the heap, and make its assignments."""
    schedule = timed.schedule
    _take_first(timed, state)
    entry = timed.heap[state.waiting * schedule.width :]
    state.culprit, state.cascade = signed(entry[WHICH]), state.cascade + 1
    event = schedule.events[state.culprit]
    if state.cascade > LONGEST_CASCADE + len(schedule.events):
        return CASCADE
    if not event.persistent and entry[TURN] != timed.turns[state.culprit]:
        return RUNNING
    for j in range(event.assignments):
        values[schedule.kept] = entry[VALUES + j]
        entry[VALUES + j] = _value(timed, code, values, event.trigger + 3 + 2 * j)
    for j in range(event.assignments):
        assignment, value = schedule.assignments[event.first_assignment + j], entry[VALUES + j]
        target = assignment.target
        state.target, state.value = target, value
        if math.isnan(value) or math.isinf(value) and not assignment.may_be_infinite:
            return BAD_VALUE
        if target < schedule.species:
            count = np.rint(value) + 0.0
            if not 0.0 <= count <= MAX_COUNT or abs(value - count) > ROUNDING * count:
                return BAD_VALUE
            if len(timed.jumps):
                jump = timed.jumps[state.jumps]
                jump.run, jump.after, jump.species = state.run, state.events, target
                jump.change, state.jumps = count - values[target], state.jumps + 1
            value = count
        values[target] = value
        unsettle_readers(timed, state, target)
    return RUNNING
