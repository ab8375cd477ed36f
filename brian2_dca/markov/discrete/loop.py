"""The event loop: Gillespie's direct method with one sampler item for each neuron."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.events.clock import next_event_time
from brian2_dca.events.instants import start_of
from brian2_dca.events.journal import has_room
from brian2_dca.jit import inline, splice
from brian2_dca.jit.intrinsics import prefetch, signed, unsigned
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.state import (
    BAD_RATE,
    BATCH,
    BUSY,
    DONE,
    FITS_IN_CACHE,
    LOG_FULL,
    NO_CLASS_LEFT,
    RETIRED,
    TOO_MANY_RATES,
    LoopState,
)
from brian2_dca.rng.stream import exponential
from brian2_dca.sampling.interface import (
    Sampler,
    draw,
    foresee,
    foresee_accepted,
    prefetch_draw,
    prefetch_item,
    rate_of,
    set_rate,
    total_rate,
)


@inline
def words_before(event: int) -> int:
    """Count the words between this draw and that of a later event, where 1 is the next.

    An event takes one for its time and two for its neuron. A model that takes more for itself
    only makes the guesses miss.
    """
    return 3 * event - 2


@inline
def prefetch_connections(graph: Graph, neuron: int) -> None:
    """Start loading the first three cache lines of a neuron's targets and weights."""
    first = signed(graph.first[neuron])
    prefetch(graph.target, first)
    prefetch(graph.target, first + 16)
    prefetch(graph.target, first + 32)
    if len(graph.weight) > 1:
        for offset in (0, 8, 16):
            prefetch(graph.weight, first + offset)


@splice
def run_events(
    neuron_rate: Callable[..., float],
    fire: Callable[..., tuple[int, bool]],
    prefetch_neuron: Callable[..., None],
    may_send: Callable[..., bool],
    inputs_change_rates: bool,
    model: Any,
    graph: Graph,
    loop: LoopState,
    sampler: Sampler,
    retired: bool,
) -> int:
    """Update the rates of the neurons in `loop.changed`, then run events until the goal.

    The time of the next event is drawn once and kept, and is drawn again only if a rate changes
    (or if it is NaN). So where the loop is stopped makes no difference to the trajectory.
    """
    if retired:
        return RETIRED
    progress = loop.progress
    emptied, progress.emptied = progress.emptied, 0
    stream, until = loop.stream, progress.until
    changed, progress.changed = progress.changed, 0
    latest = progress.last_event
    high, low = max(progress.reached, latest), 0.0  # an error may stop it midway
    pending = not math.isnan(progress.next_high)
    spikes, budget, upcoming = loop.log.used[0], BATCH, unsigned(0)
    synapse = last = 0
    total = total_rate(sampler)
    while True:
        status, moved = DONE, False
        for k in range(changed):
            if inputs_change_rates and synapse < last:
                prefetch_neuron(model, signed(graph.target[synapse]))
                prefetch_item(sampler, signed(graph.target[synapse]))
                synapse += 1
            neuron = loop.changed[k]
            rate = neuron_rate(model, neuron)
            if not rate < math.inf:
                progress.culprit, status = neuron, BAD_RATE
                break
            if rate != rate_of(sampler, signed(neuron)):
                moved = True
                if not set_rate(sampler, signed(neuron), rate):
                    status = TOO_MANY_RATES if emptied and budget == BATCH else NO_CLASS_LEFT
                    break
        if moved:
            total = total_rate(sampler)
        if status != DONE or not total < math.inf:
            status, high = status or BAD_RATE, math.nan
            break
        if pending and not moved:
            high, low = progress.next_high, progress.next_low
        else:
            high, low = next_event_time(high, low, exponential(stream), total)

        if not high < start_of(until):
            progress.reached = max(progress.reached, until)
            break
        budget -= 1 + changed
        if spikes == len(loop.log.neurons) or budget < 0 or not has_room(loop.journal, 1):
            status = BUSY if budget < 0 else LOG_FULL
            break

        neuron = np.uint32(draw(sampler, total, stream))
        if len(graph.first) > FITS_IN_CACHE:
            # Prefetch for later events in stages, each reading what the one before has fetched.
            prefetch_draw(sampler, total, stream, words_before(5))
            prefetch_connections(graph, upcoming * unsigned(may_send(model, upcoming)))
            if inputs_change_rates:
                # The next event's targets are fetched one at a time, while this one's are updated.
                following = max(foresee_accepted(sampler, total, stream, words_before(1)), 0)
                synapse, last = signed(graph.first[following]), signed(graph.first[following + 1])
                likely = foresee_accepted(sampler, total, stream, words_before(3))
            else:
                likely = foresee(sampler, total, stream, words_before(3))
            prefetch_neuron(model, likely)
            prefetch_item(sampler, likely)
            prefetch(graph.first, likely)
            upcoming = unsigned(max(likely, 0))
        changed, spiked = fire(model, graph, loop, neuron, high)
        latest, pending = high, False
        if spiked:
            loop.log.neurons[unsigned(spikes)] = neuron
            loop.log.times[unsigned(spikes)] = high
            spikes += 1
    progress.last_event, progress.next_high, progress.next_low = latest, high, low
    loop.log.used[0] = spikes
    return status
