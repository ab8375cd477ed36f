"""The direct method for a network with events, or with propensities that vary in time.

The sampler holds a bound for each such propensity, which lasts until a common horizon, and a draw
is accepted with the ratio of the propensity to its bound (thinning). Sample times decide
neither a horizon nor a draw, so they cannot change a trajectory.
"""

import math
from typing import Any

import numpy as np

from brian2_dca.events.clock import next_event_time
from brian2_dca.events.heap import TIME
from brian2_dca.events.instants import end_of, start_of
from brian2_dca.events.intervals import thinning_bound
from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import unsigned
from brian2_dca.reactions.direct import fire, update, update_all, update_dependents
from brian2_dca.reactions.propensities import is_valid, propensity
from brian2_dca.reactions.ranges import range_of
from brian2_dca.reactions.schedule import Timed
from brian2_dca.reactions.state import (
    BAD_COUNT,
    BAD_PROPENSITY,
    FINISHED,
    RUNNING,
    UNBOUNDED,
    UNDECIDED,
    Job,
    Streams,
    log_event,
    record_samples,
)
from brian2_dca.reactions.switches import look_further, next_change, put_off, unsure_switch
from brian2_dca.reactions.tables import Tables
from brian2_dca.reactions.triggers import (
    act,
    check_triggers,
    is_due,
    open_instant,
    pass_instant,
    unsettle,
    unsettle_readers,
)
from brian2_dca.rng.stream import exponential, uniform
from brian2_dca.sampling.interface import Sampler, draw, rate_of, total_rate

#: A horizon is halved until the bounds' slack costs no more draws than there are varying
#: propensities, or than this share of the events.
SLACK = 0.25
#: Counts may move away from those that a horizon was chosen for. It ends after so many rejections.
PATIENCE = 16


@outline
def begin_timed(tables: Tables, timed: Timed, values: np.ndarray, state: Any) -> int:
    schedule = timed.schedule
    for k, start in enumerate(schedule.starts):
        values[schedule.species + k] = start
    values[schedule.time], state.span = 0.0, 1.0
    state.horizon = 0.0 if len(schedule.varying) else math.inf
    state.waiting = state.cascade = state.is_drawn = state.is_changed = 0
    for k, search in enumerate(timed.progress):
        search.position, search.step = math.nan, 1.0
        put_off(timed, k, 0.0)
    for k, event in enumerate(schedule.events):
        timed.turns[k] = not event.at_start
        unsettle(timed, state, k)
    state.past = 0.0
    open_instant(timed, values, state, 0.0)
    return check_triggers(timed, tables.code, values, state)


@outline
def renew_bounds(
    tables: Tables, timed: Timed, sampler: Sampler, values: np.ndarray, state: Any
) -> int:
    schedule, now = timed.schedule, state.high
    span = min(max(2.0 * state.span, 1e-12 * now), 1e300)
    while True:
        least, slack, is_bounded = 0.0, 0.0, True
        for index in schedule.varying:
            reaction, ahead = tables.reactions[index], (now, now + span)
            low, high = range_of(reaction, tables.code, values, timed.highs, schedule.time, ahead)
            least, slack = least + max(low, 0.0), slack + (high - low)
            if not is_valid(thinning_bound(high)):
                state.culprit, is_bounded = index, False
        if is_bounded and slack * span <= len(schedule.varying) + SLACK * least * span:
            break
        if now + 0.5 * span == now:
            break
        span *= 0.5
    state.span, state.horizon, state.rejections = span, now + span, 0
    for index in schedule.varying:
        status = update(tables, sampler, values, state, index, timed)
        if status != RUNNING:
            return status
    return RUNNING if is_bounded else UNBOUNDED


@outline
def _record(
    job: Job, timed: Timed, values: np.ndarray, state: Any, high: float, low: float
) -> bool:
    first = state.sample
    is_over = record_samples(job, state, values, high, low)
    for sample in range(first, state.sample):
        for k in range(timed.samples.shape[2]):
            timed.samples[state.run, sample, k] = values[timed.schedule.species + k]
    return is_over


@inline
def _react(
    tables: Tables,
    timed: Timed,
    sampler: Sampler,
    streams: Streams,
    values: np.ndarray,
    state: Any,
    log: np.ndarray,
) -> int:
    index = draw(sampler, total_rate(sampler), streams.choices)
    reaction, state.culprit = tables.reactions[unsigned(index)], index
    if timed.schedule.is_varying[index]:
        rate, bound = propensity(reaction, tables.code, values), rate_of(sampler, index)
        if not (is_valid(rate) and rate <= bound):
            return UNBOUNDED if is_valid(rate) else BAD_PROPENSITY
        if uniform(streams.choices) * bound >= rate:
            state.rejections += 1
            if state.rejections > PATIENCE + len(timed.schedule.varying):
                state.horizon = state.high
            return RUNNING
    log_event(log, state, state.high, index)
    state.events += 1
    state.steps += 1
    if not fire(tables, reaction, values, 1.0):
        return BAD_COUNT
    if len(timed.turns):
        for k in range(reaction.changes_start, reaction.changes_stop):
            unsettle_readers(timed, state, tables.changes[k].species)
    return update_dependents(tables, sampler, values, state, reaction, timed)


@outline
def timed_steps(
    job: Job,
    tables: Tables,
    timed: Timed,
    sampler: Sampler,
    streams: Streams,
    values: np.ndarray,
    state: Any,
    log: np.ndarray,
    limit: int,
) -> int:
    """Take up to `limit` turns: an event, a renewal, a look ahead, or a move of the clock."""
    schedule, code, status = timed.schedule, tables.code, RUNNING
    end = end_of(end_of(job.times[-1]))
    for turn in range(limit):
        state.turns = turn + 1
        if is_due(timed, state):
            status, state.is_drawn, state.is_changed = act(timed, code, values, state), 0, True
        elif not state.is_after:
            pass_instant(timed, values, state)
        elif state.is_changed:  # between the events of an instant, a propensity need not make sense
            status, state.is_changed = update_all(tables, sampler, values, state, timed), False
        elif state.horizon <= state.high:
            status, state.is_drawn = renew_bounds(tables, timed, sampler, values, state), 0
        else:
            if not state.is_drawn:
                state.next_high, state.next_low = next_event_time(
                    state.high, state.low, exponential(streams.waits), total_rate(sampler)
                )
                state.is_drawn = 1
            due = timed.heap[TIME] if state.waiting else math.inf
            due = min(due, next_change(timed))
            stop = min(due, state.horizon, state.next_high)
            k = unsure_switch(timed, end_of(min(stop, end)))
            if k >= 0:
                if not look_further(timed, code, values, k):
                    state.culprit = schedule.switches[k].event
                    return UNDECIDED
                continue
            reacts = state.next_high < min(due, state.horizon)
            # A sample of the same instant as an event is to show its effect.
            high, low = (stop, state.next_low) if reacts else (start_of(stop), 0.0)
            if _record(job, timed, values, state, high, low):
                return FINISHED
            state.cascade *= stop <= end_of(state.past)
            if stop == due:
                open_instant(timed, values, state, stop)
            else:
                state.high, state.low, values[schedule.time] = stop, low, stop
                state.past = max(state.past, stop)
            if reacts:
                state.is_drawn = 0
                status = _react(tables, timed, sampler, streams, values, state, log)
        if status == RUNNING and state.unsettled:
            status = check_triggers(timed, code, values, state)
        if status != RUNNING:
            break
    return status
