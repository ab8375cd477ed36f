"""The event loop in continuous time: thinning (Lewis and Shedler, 1979) beside an agenda.

The sampler holds a bound of each neuron's rate. Of the things that are due at one instant, alarms
that only end a horizon or a refractory period come first, then arrivals in the order in which they
were sent, then transitions without a rate by the index of the neuron.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.events.clock import next_event_time
from brian2_dca.jit import inline, splice
from brian2_dca.jit.intrinsics import prefetch, signed, unsigned
from brian2_dca.markov.continuous import agenda as due
from brian2_dca.markov.continuous.agenda import Agenda
from brian2_dca.markov.continuous.horizon import (
    ABOVE_BOUND,
    BOUND,
    CASCADE,
    DUE,
    EXCEEDED,
    QUEUE_FULL,
    SINCE,
    STEP,
    mark_stale,
)
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.inbox import Inbox, empty_inbox, note
from brian2_dca.markov.state import (
    BAD_RATE,
    BATCH,
    BUSY,
    DONE,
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
    prefetch_draw,
    prefetch_item,
    rate_of,
    set_rate,
    total_rate,
)

#: Times this close, as a share of the time or of a second, are one instant of a cascade.
INSTANT = 1e-12
#: A delivery fetches the row of the target that comes this many later.
AHEAD = 16
#: Up to this many numbers in all rows, a proposal finds its row in the cache.
ROWS_IN_CACHE = 2**15


@inline
def longest_cascade(size: int) -> int:
    """How many transitions without a rate one neuron may have at one instant."""
    return max(1000, 10**6 // size)


@inline
def is_endless(agenda: Agenda, neuron: int, now: float) -> bool:
    seen = agenda.repeats[neuron]
    seen[1] = seen[1] + 1.0 if abs(now - seen[0]) <= INSTANT * max(now, 1.0) else 1.0
    seen[0] = now
    if seen[1] <= longest_cascade(len(agenda.places)):
        return False
    seen[1] = 0.0
    return True


@inline
def prefetch_row(rows: np.ndarray, neuron: int) -> None:
    prefetch(rows, signed(neuron) * rows.shape[1])


@inline
def prefetch_from(graph: Graph, source: int, cursor: int) -> None:
    """Start loading a neuron's next connections, as many as the processor would not foresee."""
    for k in range(cursor, min(cursor + 128, signed(graph.first[source + unsigned(1)])), 16):
        prefetch(graph.target, k)
        if len(graph.weight) > 1:
            prefetch(graph.weight, k)
            prefetch(graph.weight, k + 8)


@splice
def run_continuously(
    plan: Callable[..., tuple[int, bool]],
    anchor: Callable[..., None],
    propose: Callable[..., int],
    first_trigger: Callable[..., int],
    happen: Callable[..., tuple[int, bool]],
    arrive: Callable[..., tuple[int, int, float]],
    words: int,
    m: Any,
    graph: Graph,
    loop: LoopState,
    agenda: Agenda,
    sampler: Sampler,
    retired: bool,
) -> int:
    """Give the neurons in `loop.changed` to the sampler, then run events until the goal.

    Only an event or a write changes a row, and the next proposal is drawn again only if a bound
    changes. So where the loop is stopped makes no difference. A proposal takes `words` words.
    """
    if retired:
        return RETIRED
    progress = loop.progress
    emptied, progress.emptied = progress.emptied, 0
    stream, until, rows = loop.stream, progress.until, m.real
    changed, progress.changed = progress.changed, 0
    now, now_low = max(progress.reached, progress.last_event), 0.0
    if now != agenda.present[0]:  # the group has stood still, or the clock has been set back
        changed = len(rows)
        due.shift_queue(agenda, now - agenda.present[0])
        for k in range(changed):
            own = loop.changed[k] = np.uint32(k)
            if rows[own, SINCE] < agenda.present[0]:
                anchor(m, own, agenda.present[0])
            rows[own, SINCE] = now
            mark_stale(rows, own)
    high, low, latest = progress.next_high, progress.next_low, progress.last_event
    spikes, budget, total = loop.log.used[0], BATCH, total_rate(sampler)
    while True:
        status, moved = DONE, False
        for k in range(changed):
            own = loop.changed[k]
            if not rows[own, STEP] > 0.0:
                before = rows[own, DUE]
                status, ready = plan(m, own, now)
                if status != DONE:
                    progress.culprit = signed(own)
                    break
                due.set_alarm(agenda, own, before, rows[own, DUE], ready)
            if rows[own, BOUND] != rate_of(sampler, signed(own)):
                moved = True
                if not set_rate(sampler, signed(own), rows[own, BOUND]):
                    status = TOO_MANY_RATES if emptied and budget == BATCH else NO_CLASS_LEFT
                    break
        if moved:
            total = total_rate(sampler)
        if status != DONE or not total < math.inf:
            status, high = status or BAD_RATE, math.nan
            break
        if moved or math.isnan(high):
            high, low = next_event_time(now, now_low, exponential(stream), total)

        alarm, arrival = due.next_alarm(agenda), due.next_arrival(agenda)
        if not min(high, alarm, arrival) < until:
            now = progress.reached = max(now, until)
            break
        budget -= 1 + changed
        if budget < 0 or spikes == len(loop.log.neurons):
            status = BUSY if budget < 0 else LOG_FULL
            break
        if agenda.queued[0] + due.SPIKE > len(agenda.queue):
            status = QUEUE_FULL
            break

        if high < alarm and high < arrival:
            now, now_low, high = high, low, math.nan
            own = np.uint32(draw(sampler, total, stream))
            if rows.size > ROWS_IN_CACHE:
                prefetch_draw(sampler, total, stream, 5 * words - 2)
                likely = foresee(sampler, total, stream, 3 * words - 2)
                prefetch_row(rows, likely)
                if words > 3:  # a proposal then often moves a bound or an alarm
                    prefetch_item(sampler, likely)
                    prefetch(graph.first, likely)
                    prefetch(agenda.places, likely)
            chosen = propose(m, loop, own, now)
            if chosen == EXCEEDED:
                progress.culprit, status, latest = signed(own), ABOVE_BOUND, now
                mark_stale(rows, own)
                break
        elif alarm < arrival or alarm == arrival and agenda.alarms[due.RANK] < due.READY:
            now, now_low, rank = alarm, 0.0, signed(agenda.alarms[due.RANK])
            own = np.uint32(rank % due.READY)
            chosen = first_trigger(m, own, now) if rank >= due.READY else -1
            if chosen >= 0 and is_endless(agenda, own, now):
                progress.culprit, status, latest = signed(own), CASCADE, now
                break
        else:
            latest = now = max(now, arrival)
            now_low, spike = 0.0, agenda.queue
            own, cursor = np.uint32(spike[due.SOURCE]), signed(spike[due.CURSOR])
            chosen, sent = signed(spike[due.TRANSITION]), spike[due.SENT]
            changed, reached, later = arrive(m, graph, loop, own, now, chosen, cursor, sent)
            due.pass_on(agenda, reached, later)
            budget -= reached - cursor
            if later == math.inf and agenda.queued[0]:
                prefetch_from(graph, unsigned(spike[due.SOURCE]), signed(spike[due.CURSOR]))
            continue

        latest = now
        if chosen < 0:
            mark_stale(rows, own)
            loop.changed[0], changed = own, 1
            continue
        changed, spiked = happen(m, graph, loop, agenda, own, now, chosen)
        if spiked:
            loop.log.neurons[unsigned(spikes)] = own
            loop.log.times[unsigned(spikes)] = now
            spikes += 1
    progress.last_event, progress.next_high, progress.next_low = latest, high, low
    loop.log.used[0], agenda.present[0], agenda.counts[due.SHOWN] = spikes, now, 0
    return status


@splice
def synchronise(
    exchange: Callable[..., bool],
    m: Any,
    agenda: Agenda,
    listed: Inbox,
    inbox: Inbox,
    before_step: bool,
) -> int:
    """Take in what others wrote to the listed neurons, and show them the present values.

    Before a step `listed` is the inbox itself. Links and shared values count only then.
    """
    everyone = listed.state.everyone != 0
    anew = before_step and agenda.counts[due.SHARED_CHANGED] != 0
    if before_step or not agenda.counts[due.SHOWN]:
        for k in range(len(agenda.places) if everyone else listed.state.listed):
            own = np.uint32(k if everyone else listed.neurons[k])
            if exchange(m, own, agenda.present[0], before_step, anew):
                note(inbox, own)
        agenda.counts[due.SHOWN] |= everyone
    if before_step:
        agenda.counts[due.SHARED_CHANGED] = 0
    else:
        empty_inbox(listed)
    return 0
