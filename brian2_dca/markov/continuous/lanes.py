"""One thread's share of the neurons: their turns, and the input that reaches them in a window.

No spike arrives sooner than the shortest delay, so within a window that long the neurons are
independent. Each is brought up to date only when input reaches it, or when the window ends.

This is compiled once for all models. The record `m` has the lane's arrays, and the job by which it
asks its `model` for the rest.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.calendar import list_due, refresh
from brian2_dca.events.heap import TIME
from brian2_dca.events.instants import start_of
from brian2_dca.events.journal import SOURCE, TRANSITION
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.calls import CODE, FRAME, enter
from brian2_dca.jit.frames import Struct
from brian2_dca.jit.intrinsics import opaque, prefetch, signed, unsigned
from brian2_dca.jit.records import record_at
from brian2_dca.markov.continuous.agenda import ARRIVAL, FIRST, OUTBOX_FULL, STOP, Agenda
from brian2_dca.markov.continuous.neuron import DUE
from brian2_dca.markov.continuous.room import CHUNK, NEURON
from brian2_dca.markov.state import BATCH, BUSY, DONE

#: In the outbox the lanes' events alternate in runs of this many, so that it can grow at its end.
RUN = 16
#: A lane's task: a whole window. In strict order: some arrivals, a turn, or a deferred effect.
WINDOW, DELIVER, TURN, CONCLUDE = range(4)
#: The bound of a neuron that has had a fault, and waits for the end of the window.
PARKED = -1.0
#: Up to this many numbers in all rows, input finds its row in the cache.
ROWS_IN_CACHE = 2**17


class Lane(Struct):
    task: int = WINDOW
    neuron: int = 0  # whose turn it is
    delivered: int = 0  # how much of the window's arrivals
    sent: int = 0  # its events in the outbox
    work: int = 0  # turns and inputs in this window
    pause_at: int = 0
    fault: int = 0  # the earliest, with its neuron and time
    culprit: int = 0
    fault_time: float = 0.0


class Request(Struct):
    """What a lane asks of its model. The task is any but a whole window."""

    task: int = TURN
    count: int = 0  # the neurons in the room, as for `catch_up`
    limit: float = 0.0
    reach: float = 0.0
    source: int = 0  # the event to deliver or conclude
    time: float = 0.0
    transition: int = 0
    first: int = 0  # its connections
    stop: int = 0
    next_route: int = 0  # those of the next arrival, if their targets are to be loaded meanwhile
    next_first: int = 0
    next_stop: int = 0


class Lanes(NamedTuple):
    """Lane k has the neurons from k * width on, and row k of each array."""

    states: np.ndarray
    width: int
    first_leaf: int
    calendars: np.ndarray
    events: np.ndarray  # per transition: how often it has happened in this window
    limits: np.ndarray
    event_width: int
    outbox: Any  # a vector in compiled code, a `Buffer` in Python


@inline
def outbox_place(lane: int, lanes: int, k: int) -> int:
    return ((k >> 4) * lanes + lane) * RUN + (k & (RUN - 1))


@inline
def ask(m: Any, task: int) -> int:
    m.requests[m.lane].task = task
    return enter(m.model[0, CODE], m.model[0, FRAME])


@inline
def ask_for_turns(m: Any, count: int, limit: float, reach: float) -> int:
    asked = m.requests[m.lane]
    asked.count, asked.limit, asked.reach = count, limit, reach
    return ask(m, TURN)


@inline
def ask_about(m: Any, task: int, event: np.ndarray) -> None:
    asked = m.requests[m.lane]
    asked.source, asked.time = signed(event[SOURCE]), event[TIME]
    asked.transition = signed(event[TRANSITION])
    ask(m, task)


@inline
def reason_to_stop(m: Any, turns: int) -> int:
    lane = m.states[m.lane]
    needed = outbox_place(len(m.states), len(m.states), lane.sent + turns + RUN)
    if m.event_width * needed > len(m.outbox):
        return OUTBOX_FULL
    return BUSY if lane.work > lane.pause_at else DONE


@inline
def catch_up(m: Any, listed: np.ndarray, limit: float, reach: float) -> int:
    """Give the listed neurons all their turns before `limit`, or return a reason to stop.

    Those that glide go on to `reach`, so that they seldom hold up the next window's deliveries.
    """
    for start in range(0, len(listed), CHUNK):
        count = 0
        for k in range(start, min(start + CHUNK, len(listed))):
            m.room[unsigned(NEURON + count)] = neuron = listed[unsigned(k)]
            prefetch(m.counts, signed(neuron))
            count += m.real[neuron, DUE] < reach
        while count > 0:
            status = reason_to_stop(m, count)
            if status != DONE:
                return status
            count = ask_for_turns(m, count, limit, reach)
    return DONE


@inline
def first_from(targets: np.ndarray, first: int, stop: int, neuron: int) -> int:
    """Return the first of a source's connections whose target is not below `neuron`."""
    while first < stop:
        middle = (first + stop) >> 1
        below = targets[unsigned(middle)] < neuron
        first, stop = (middle + 1, stop) if below else (first, middle)
    return first


@inline
def own_range(m: Any, targets: np.ndarray, arrival: np.ndarray) -> tuple[int, int]:
    first, stop = signed(arrival[FIRST]), signed(arrival[STOP])
    if m.lane > 0:
        first = first_from(targets, first, stop, m.start)
    if m.lane + 1 < len(m.states):
        stop = first_from(targets, first, stop, m.stop)
    return first, stop


@inline
def route_number(arrival: np.ndarray) -> int:
    return max(-signed(arrival[TRANSITION]), 0)


@inline
def route_of(m: Any, arrival: np.ndarray) -> Any:
    return record_at(m.routes, route_number(arrival))


@inline
def prefetch_connections(targets: np.ndarray, weights: np.ndarray, first: int, stop: int) -> None:
    """Start loading as many as the processor would not foresee."""
    for k in range(first, min(first + 128, stop + 15), 16):
        prefetch(targets, k)
        if len(weights) == len(targets):
            prefetch(weights, k)
            prefetch(weights, k + 8)


@inline
def catch_up_on(m: Any, targets: np.ndarray, t: float) -> int:
    """A pass without a branch lists the targets that are behind."""
    for start in range(0, len(targets), len(m.listed) - 1):
        behind, k, stop = 0, unsigned(start), min(start + len(m.listed) - 1, len(targets))
        while k < unsigned(stop):
            m.listed[unsigned(behind)] = target = targets[k]
            behind += m.real[target, DUE] < start_of(t)
            k = opaque(k + unsigned(1))
        status = catch_up(m, m.listed[:behind], start_of(t), start_of(t))
        if status != DONE:
            return status
    return DONE


@inline
def deliver_all(m: Any, agenda: Agenda, may_lag: bool) -> int:
    """Go spike by spike."""
    lane, arrivals, arrived = m.states[m.lane], agenda.arrivals, agenda.arrived[0]
    while lane.delivered < arrived:
        arrival = arrivals[lane.delivered :]
        if lane.delivered + 2 * ARRIVAL < arrived:
            later = arrival[2 * ARRIVAL :]
            ends = signed(later[FIRST]), signed(later[STOP])
            prefetch_connections(route_of(m, later).target, m.graph.weight, *ends)
            prefetch(m.graph.weight, signed(later[SOURCE]))
        t, targets = arrival[TIME], route_of(m, arrival).target
        first, stop = own_range(m, targets, arrival)
        for k in range(first, first if may_lag else stop):
            prefetch(m.real, signed(targets[opaque(unsigned(k))]) * m.real.shape[1])
        status = catch_up_on(m, targets[first:stop], t) if may_lag else DONE
        status = status or reason_to_stop(m, 0)
        if status != DONE:
            return status
        asked = m.requests[m.lane]
        asked.first, asked.stop, asked.next_first, asked.next_stop = first, stop, 0, 0
        if lane.delivered + ARRIVAL < arrived and m.real.size > ROWS_IN_CACHE:
            coming = arrival[ARRIVAL:]
            asked.next_route = route_number(coming)
            asked.next_first, asked.next_stop = own_range(m, route_of(m, coming).target, coming)
        ask_about(m, DELIVER, arrival)
        lane.delivered += ARRIVAL
        lane.work += 1 + ((stop - first) >> 2)
    return DONE


@kernel
def run_lane(m: Any, agenda: Agenda) -> int:
    """Do the lane's task. After a pause it goes on where it was."""
    lane, limit = m.states[m.lane], start_of(agenda.state.end)
    lane.pause_at = lane.work + BATCH
    if lane.task == TURN:
        own, graph = lane.neuron, m.graph
        ends = signed(graph.first[own]), signed(graph.first[own + 1])
        prefetch_connections(graph.target, graph.weight, *ends)
        prefetch(graph.weight, own)
        m.room[NEURON] = own
        ask_for_turns(m, 1, math.inf, math.inf)
        return DONE
    if lane.task == CONCLUDE:
        ask_about(m, CONCLUDE, m.deferred[agenda.state.concluded])
        return DONE
    status = deliver_all(m, agenda, lane.task == WINDOW)
    if status != DONE or lane.task == DELIVER:
        return status
    reach = limit + agenda.state.span if m.glides else limit
    parents, count = list_due(m.calendar, m.leaf + m.start, reach, m.listed)
    for k in range(parents, count):
        m.listed[k] -= m.leaf
        prefetch(m.real, signed(m.listed[k]) * m.real.shape[1])
    status = catch_up(m, m.listed[parents:count], limit, reach)
    for k in range(parents, count):
        m.calendar[unsigned(m.leaf + signed(m.listed[k]))] = m.real[m.listed[k], DUE]
    refresh(m.calendar, m.listed, parents)
    return status
