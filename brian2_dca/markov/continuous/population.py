"""One group as the loop over several sees it: the record `g`, which is alike for all models.

It has the group's `rows`, `loop`, `agenda` and `lanes`, the `jobs` that run its lanes, its
`incoming` and `outgoing` routes, and the `kinds` of its transitions.
"""

import math
from typing import Any

import numpy as np

from brian2_dca.events.calendar import ROOT, earliest, rebuild, reschedule
from brian2_dca.events.heap import TIME
from brian2_dca.events.instants import end_of, start_of
from brian2_dca.events.journal import EVENT, SOURCE, TRANSITION, enter_event, has_room
from brian2_dca.jit import inline, kernel, outline
from brian2_dca.jit.intrinsics import signed
from brian2_dca.jit.records import record_at
from brian2_dca.markov.continuous.agenda import QUEUE_FULL
from brian2_dca.markov.continuous.lanes import PARKED
from brian2_dca.markov.continuous.neuron import BOUND, DUE, SINCE, wake
from brian2_dca.markov.continuous.routes import follow_targets, make_room, send
from brian2_dca.markov.state import DONE, LOG_FULL
from brian2_dca.rng.stream import POSITION

#: The bits of a transition's kind. It is a spike; it goes into the journal; it has `targets`
#: without a delay; a route takes it; it happens when a condition comes to hold.
SPIKES, KEPT, AT_ONCE, ROUTED, TRIGGERED = 1, 2, 4, 8, 16
#: A status says in its higher digits which group it is about, and which outgoing route.
STATUSES, GROUPS = 16, 2**20


@inline
def status_of(status: int, group: int, route: int = 0) -> int:
    return status + STATUSES * (group + GROUPS * route)


@inline
def fault_status(fault: int) -> int:
    return STATUSES + 1 + fault  # faults count down from -2


@inline
def start_anew(g: Any) -> None:
    """Follow a group that has stood still or been set back, or that has been given a new seed."""
    progress, state, rows = g.loop.progress, g.agenda.state, g.rows
    now = max(progress.reached, progress.last_event)
    has_jumped = not start_of(state.present) <= now <= end_of(state.present)
    is_seeded = g.loop.stream[POSITION] != 0
    for k in range(len(g.incoming.table)):
        follow_targets(record_at(g.incoming, k), now)
    if has_jumped:
        for neuron in range(len(rows)):
            rows[neuron, SINCE] = now + (rows[neuron, SINCE] - state.present)
        state.present = progress.last_spike = now
    if is_seeded:
        g.counts[:] = g.loop.stream[POSITION] = 0
    if has_jumped or is_seeded:
        for neuron in range(len(rows)):
            wake(rows, neuron, state.present)
        state.is_scheduled = 0


@kernel
def schedule(g: Any) -> int:
    """Put the neurons in `loop.changed` into the calendars, or all neurons if need be."""
    start_anew(g)
    rows, loop, state, lanes = g.rows, g.loop, g.agenda.state, g.lanes
    if not state.has_limits:
        lanes.limits[:], state.has_limits = math.nan, 1
    changed, loop.progress.changed = loop.progress.changed, 0
    if state.is_scheduled and 16 * changed < len(rows):
        for neuron in loop.changed[:changed]:
            lane, place = divmod(signed(neuron), lanes.width)
            reschedule(lanes.calendars[lane], lanes.first_leaf + place, rows[neuron, DUE])
        return 0
    for lane in range(len(lanes.calendars)):
        calendar = lanes.calendars[lane]
        for place in range(len(calendar) - lanes.first_leaf):
            own = lane * lanes.width + place
            is_there = place < lanes.width and own < len(rows)
            calendar[lanes.first_leaf + place] = rows[own, DUE] if is_there else math.inf
        rebuild(calendar, lanes.first_leaf)
    state.is_scheduled = 1
    return 0


@inline
def next_turn(g: Any) -> float:
    first = math.inf
    for lane in range(len(g.lanes.calendars)):
        first = min(first, earliest(g.lanes.calendars[lane], ROOT))
    return first


@outline
def lacking(g: Any, events: int) -> int:
    """Return which buffer has no room for so many events, as for the first group."""
    log = g.loop.log
    if log.used[0] + events > len(log.neurons) or not has_room(g.loop.journal, events):
        return LOG_FULL
    for k in range(len(g.outgoing.table)):
        if not make_room(record_at(g.outgoing, k), events):
            return status_of(QUEUE_FULL, 0, k)
    return DONE


@outline
def pass_on(g: Any, event: np.ndarray, round: int) -> None:
    """Log an event, and queue what it sends. There must be room.

    `round` is 0 for a group that keeps no count. Its conditions hold in the first round, since
    they follow all input that has a delay.
    """
    t, source, k = event[TIME], signed(event[SOURCE]), signed(event[TRANSITION])
    kind, log, progress = g.kinds[k], g.loop.log, g.loop.progress
    logged = max(t, progress.last_spike)  # the floats of one instant may differ
    if kind & SPIKES:
        log.neurons[log.used[0]], log.times[log.used[0]] = source, logged
        progress.last_spike = logged
        log.used[0] += 1
    if kind & KEPT:
        place = enter_event(g.loop.journal, logged, source, k)
        for column in range(EVENT, g.lanes.event_width):
            g.loop.journal.entries[place + column] = event[column]
    for n in range(len(g.outgoing.table) if kind & ROUTED else 0):
        is_late = n > 0 and kind & TRIGGERED != 0
        send(record_at(g.outgoing, n), source, k, t, max(round, signed(is_late)))


@inline
def stand_at(g: Any, time: float) -> None:
    state = g.agenda.state
    g.loop.progress.reached = state.present = max(state.present, time)
    state.is_shown = 0


@outline
def take_stock(g: Any) -> None:
    """Bring up to date what others may read when the loop returns."""
    lanes, events = g.lanes, g.loop.events
    for lane in range(len(lanes.states)):
        for k in range(len(events)):
            events[k] += lanes.events[lane, k]
            lanes.events[lane, k] = 0
    for k in range(len(g.incoming.table)):
        state = record_at(g.incoming, k).state
        state.present, state.settled = g.agenda.state.present, state.serial


@outline
def take_fault(g: Any) -> int:
    """Return the earliest fault, if there was any. The parked neurons go on from the present."""
    fault, first, state, rows = DONE, (math.inf, 0), g.agenda.state, g.rows
    for k in range(len(g.lanes.states)):
        lane = g.lanes.states[k]
        if lane.fault and (lane.fault_time, lane.culprit) < first:
            fault, first = lane.fault, (lane.fault_time, lane.culprit)
        lane.fault = 0
    if fault:
        state.fault_time, g.loop.progress.culprit = first
        state.is_scheduled = 0
        for neuron in range(len(rows)):
            if rows[neuron, BOUND] == PARKED:
                rows[neuron, BOUND] = 0.0
                wake(rows, neuron, state.present)
    return fault
