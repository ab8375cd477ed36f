"""Gillespie's direct method, on any sampler, with a dependency graph."""

from typing import Any

import numpy as np

from brian2_dca.events.clock import next_event_time
from brian2_dca.events.intervals import thinning_bound
from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import prefetch, signed, unsigned
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.propensities import is_valid, propensity
from brian2_dca.reactions.ranges import range_of
from brian2_dca.reactions.schedule import Timed
from brian2_dca.reactions.state import (
    BAD_COUNT,
    BAD_PROPENSITY,
    COMING,
    FINISHED,
    RUNNING,
    TOO_MANY_RATES,
    Job,
    Streams,
    log_event,
    record_samples,
)
from brian2_dca.reactions.tables import Tables
from brian2_dca.rng.stream import exponential
from brian2_dca.sampling.interface import (
    Sampler,
    draw,
    foresee_accepted,
    prefetch_item,
    set_rate,
    total_rate,
)

#: From this many reactions on, the tables outgrow the processor's nearer caches.
PREFETCH_FROM = 20_000
#: The words that a draw takes from the stream, in the samplers that can foresee one.
DRAW_WORDS = 2
#: How many events ahead to foresee.
LOOK_AHEAD = 6


@inline
def fire(tables: Tables, reaction: Any, values: np.ndarray, times: float) -> bool:
    """Change the counts by so many firings. Tell if they are all still in range."""
    in_range = True
    for k in range(reaction.changes_start, reaction.changes_stop):
        change = tables.changes[k]
        count = values[change.species] + times * change.amount
        values[change.species] = count
        in_range &= 0.0 <= count <= MAX_COUNT
    return in_range


@outline
def _bound(tables: Tables, timed: Timed, values: np.ndarray, state: Any, index: int) -> float:
    """Without one that lasts to the horizon, that ends now."""
    span = state.high, max(state.high, state.horizon)
    reaction, time = tables.reactions[index], timed.schedule.time
    bound = thinning_bound(range_of(reaction, tables.code, values, timed.highs, time, span)[1])
    if not is_valid(bound):
        bound, state.horizon = 0.0, state.high
    return bound


@inline
def update(
    tables: Tables,
    sampler: Sampler,
    values: np.ndarray,
    state: Any,
    index: int,
    timed: Timed | None,
) -> int:
    """Give the sampler a reaction's present propensity, or its bound if it varies in time."""
    rate = propensity(tables.reactions[unsigned(index)], tables.code, values)
    if timed is not None:
        if timed.schedule.is_varying[index] and is_valid(rate):
            rate = _bound(tables, timed, values, state, index)
    if is_valid(rate) and set_rate(sampler, index, rate):
        return RUNNING
    state.culprit = index
    return TOO_MANY_RATES if is_valid(rate) else BAD_PROPENSITY


@outline
def update_all(
    tables: Tables, sampler: Sampler, values: np.ndarray, state: Any, timed: Timed | None
) -> int:
    for index in range(len(tables.reactions)):
        status = update(tables, sampler, values, state, index, timed)
        if status != RUNNING:
            return status
    return RUNNING


@inline
def update_dependents(
    tables: Tables,
    sampler: Sampler,
    values: np.ndarray,
    state: Any,
    reaction: Any,
    timed: Timed | None,
) -> int:
    start, stop = reaction.dependents_start, reaction.dependents_stop
    hub = signed(reaction.hubs_start)
    while True:
        for k in range(start, stop):
            status = update(tables, sampler, values, state, signed(tables.dependents[k]), timed)
            if status != RUNNING:
                return status
        if hub == reaction.hubs_stop:
            return RUNNING
        start, stop = tables.hubs[hub].start, tables.hubs[hub].stop
        hub += 1


@inline
def prefetch_events(
    tables: Tables, sampler: Sampler, values: np.ndarray, coming: np.ndarray, step: int
) -> None:
    """Start loading what the coming events will need.

    Each address comes from the load before it, so an event passes three stages, two steps apart.
    A guess of -1 stands for the last reaction, which is harmless.
    """
    prefetch(tables.reactions, coming[(step + LOOK_AHEAD) % COMING])
    reaction = tables.reactions[coming[(step + LOOK_AHEAD - 2) % COMING]]
    prefetch(tables.changes, signed(reaction.changes_start))
    prefetch(tables.changes, reaction.changes_stop - 1)
    prefetch(tables.dependents, signed(reaction.dependents_start))
    reaction = tables.reactions[coming[(step + LOOK_AHEAD - 4) % COMING]]
    for k in range(reaction.changes_start, reaction.changes_stop):
        prefetch(values, signed(tables.changes[k].species))
    for k in range(reaction.dependents_start, reaction.dependents_stop):
        prefetch(tables.reactions, signed(tables.dependents[k]))
        prefetch_item(sampler, signed(tables.dependents[k]))


@outline
def direct_steps(
    job: Job,
    tables: Tables,
    sampler: Sampler,
    streams: Streams,
    values: np.ndarray,
    state: Any,
    log: np.ndarray,
    limit: int,
) -> int:
    """Take up to `limit` steps and return the status."""
    high, low, due = state.high, state.low, job.times[state.sample]
    status, steps = RUNNING, 0
    while steps < limit and status == RUNNING:
        total = total_rate(sampler)
        high, low = next_event_time(high, low, exponential(streams.waits), total)
        if high >= due:
            if record_samples(job, state, values, high, low):
                status = FINISHED
                break
            due = job.times[state.sample]
        if len(tables.reactions) >= PREFETCH_FROM:
            guess = foresee_accepted(sampler, total, streams.choices, LOOK_AHEAD * DRAW_WORDS)
            state.coming[(steps + LOOK_AHEAD) % COMING] = guess
            prefetch_events(tables, sampler, values, state.coming, steps)
        index = draw(sampler, total, streams.choices)
        reaction = tables.reactions[unsigned(index)]
        if fire(tables, reaction, values, 1.0):
            status = update_dependents(tables, sampler, values, state, reaction, None)
        else:
            state.culprit, status = index, BAD_COUNT
        log_event(log, state, high, index)
        steps += 1
    state.high, state.low = high, low
    state.events += steps
    state.steps += steps
    return status
