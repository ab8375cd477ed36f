"""The spikes that are under way, and the arrivals of one window in the order of their instants."""

import math
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.heap import RANK, TIME, sift, swap
from brian2_dca.events.instants import end_of, later, start_of
from brian2_dca.events.sorting import sort_by_instant
from brian2_dca.jit import inline, outline
from brian2_dca.jit.frames import Struct
from brian2_dca.jit.intrinsics import prefetch, signed
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.state import DONE, RETIRED, LoopState

#: Both kinds of entry have a serial number as their rank. A spike has the place of its next
#: connection and the time of the event that sent it. An arrival has a range of connections.
SOURCE, TRANSITION, CURSOR, SENT = range(2, 6)
FIRST, STOP = CURSOR, SENT
SPIKE = ARRIVAL = 6
#: Which buffer is too short.
QUEUE_FULL, ARRIVALS_FULL, OUTBOX_FULL = range(RETIRED + 1, RETIRED + 4)
#: A window ends early rather than take more numbers than this for its arrivals.
MOST_ARRIVALS = 2**18 * ARRIVAL


class Window(Struct):
    present: float = 0.0  # the time that readers see
    end: float = 0.0
    span: float = 0.0
    is_open: int = 0  # whether neurons may be anywhere between `present` and `end`
    is_gathered: int = 0
    length: float = 2.0**-10  # if no delay is shorter
    instant: float = -1.0  # that of the last arrival
    instant_from: int = 0  # the place of its first arrival
    serial: int = 0
    fault_time: float = 0.0
    is_scheduled: int = 0  # whether the calendars fit the rows
    has_limits: int = 0  # whether the lanes' limits fit the shared values
    is_shown: int = 0  # whether all neurons have been shown since the loop last ran
    shared_changed: int = 0  # whether a value that all share is no longer the known one


class Routes(NamedTuple):
    """Per transition: what follows from its events."""

    spikes: np.ndarray
    at_once: np.ndarray  # whether it has `targets` without a delay
    lag: np.ndarray  # its delay; NaN if it sends nothing later
    row: np.ndarray  # in the next two, if each connection has its own delay; otherwise -1
    seconds: np.ndarray  # as in `Delays`
    order: np.ndarray


class Agenda(NamedTuple):
    state: Window
    routes: Routes
    queue: Any  # a heap of spikes: a vector in compiled code, a `Buffer` in Python
    queued: np.ndarray  # one number: how much of `queue` is in use
    arrivals: Any
    arrived: np.ndarray


@inline
def next_arrival(agenda: Agenda) -> float:
    return agenda.queue[TIME] if agenda.queued[0] else math.inf


@outline
def sift_queue(queue: np.ndarray, queued: np.ndarray, k: int) -> None:
    sift(queue, SPIKE, 0, queued, queued[0] // SPIKE, k)


@inline
def pass_on(
    agenda: Agenda, graph: Graph, loop: LoopState, source: int, transition: int, t: float
) -> None:
    """Log an event if it is a spike, and queue what it sends. There must be room for both."""
    routes, log = agenda.routes, loop.log
    if routes.spikes[transition]:
        place = log.used[0]
        log.neurons[place] = source
        log.times[place] = loop.progress.last_spike = max(t, loop.progress.last_spike)
        log.used[0] += 1
    first, row = signed(graph.first[source]), routes.row[transition]
    if not math.isnan(routes.lag[transition]) and first < graph.first[source + 1]:
        entry = agenda.queue[agenda.queued[0] :]
        entry[TIME] = later(t, routes.seconds[row, first] if row >= 0 else routes.lag[transition])
        entry[RANK], entry[SOURCE], entry[TRANSITION] = agenda.state.serial, source, transition
        entry[CURSOR], entry[SENT] = first, t
        agenda.state.serial += 1
        agenda.queued[0] += SPIKE
        sift_queue(agenda.queue, agenda.queued, agenda.queued[0] // SPIKE - 1)


@inline
def add_arrival(
    agenda: Agenda, time: float, rank: float, source: int, k: int, first: int, stop: int
) -> None:
    entry = agenda.arrivals[agenda.arrived[0] :]
    entry[TIME], entry[RANK], entry[SOURCE], entry[TRANSITION] = time, rank, source, k
    entry[FIRST], entry[STOP] = first, stop
    agenda.arrived[0] += ARRIVAL


@inline
def take_first_spike(agenda: Agenda, graph: Graph) -> None:
    """Let it arrive at its next connections, as many as have one delay and follow each other."""
    spike, routes = agenda.queue, agenda.routes
    source, k, cursor = signed(spike[SOURCE]), signed(spike[TRANSITION]), signed(spike[CURSOR])
    row, last = routes.row[k], signed(graph.first[source + 1])
    first, count = cursor, last - cursor
    if row >= 0:
        first, count, seconds = signed(routes.order[row, cursor]), 1, routes.seconds[row]
        while cursor + count < last and seconds[cursor + count] == seconds[cursor]:
            if routes.order[row, cursor + count] != first + count:
                break
            count += 1
    add_arrival(agenda, agenda.state.instant, spike[RANK], source, k, first, first + count)
    if cursor + count < last:
        spike[CURSOR] = cursor + count
        spike[TIME] = later(spike[SENT], routes.seconds[row, cursor + count])
    else:
        agenda.queued[0] -= SPIKE
        swap(spike, SPIKE, 0, agenda.queued, 0, agenda.queued[0] // SPIKE)
    sift_queue(spike, agenda.queued, 0)
    if agenda.queued[0]:
        prefetch(graph.first, signed(spike[SOURCE]))


@inline
def finish_instant(agenda: Agenda) -> None:
    """Put the last instant's arrivals into the order in which they were sent."""
    entries = agenda.arrivals[agenda.state.instant_from : agenda.arrived[0]]
    is_mixed = False
    for at in range(ARRIVAL, len(entries), ARRIVAL):
        is_mixed |= entries[at + RANK] < entries[at - ARRIVAL + RANK]
    if is_mixed:
        sort_by_instant(entries, ARRIVAL, agenda.arrivals[agenda.arrived[0] :])
    agenda.state.instant_from = agenda.arrived[0]


@inline
def gather(agenda: Agenda, graph: Graph, just_one: bool) -> int:
    """List the arrivals before the window's end, or those of `just_one` instant.

    All of an instant get one float. If there are very many, the window is made shorter.
    """
    state = agenda.state
    while True:
        time = next_arrival(agenda)
        if not (agenda.arrived[0] and time <= end_of(state.instant)):
            finish_instant(agenda)
            if agenda.arrived[0] >= MOST_ARRIVALS:
                state.end = min(state.end, time)
            if agenda.arrived[0] if just_one else not time < start_of(state.end):
                return DONE
            state.instant = time
        if 2 * (agenda.arrived[0] + ARRIVAL) > len(agenda.arrivals):  # half is for sorting
            return ARRIVALS_FULL
        take_first_spike(agenda, graph)


@inline
def shift_queue(agenda: Agenda, by: float) -> None:
    queue = agenda.queue
    for k in range(agenda.queued[0] // SPIKE):
        queue[SPIKE * k + TIME] = later(queue[SPIKE * k + TIME], by)
        queue[SPIKE * k + SENT] = later(queue[SPIKE * k + SENT], by)
        sift(queue, SPIKE, 0, agenda.queued, k + 1, k)  # rounding can make ties
