"""The arrivals of one window at a group, in the order of their instants."""

import math
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.heap import RANK, TIME
from brian2_dca.events.instants import end_of, start_of
from brian2_dca.events.journal import SOURCE, TRANSITION
from brian2_dca.events.sorting import sort_by_instant
from brian2_dca.jit import inline, outline
from brian2_dca.jit.frames import Struct
from brian2_dca.jit.intrinsics import signed
from brian2_dca.jit.records import Records, record_at
from brian2_dca.markov.continuous.routes import SERIALS, is_ready, next_time, take_first_spike
from brian2_dca.markov.state import DONE, RETIRED

#: An arrival is an event with a range of connections. Unless it comes by the group's own route,
#: which is the first, it has minus its route's number for a transition.
FIRST, STOP = 4, 5
ARRIVAL = 6
#: Which buffer is too short.
QUEUE_FULL, ARRIVALS_FULL, OUTBOX_FULL = range(RETIRED + 1, RETIRED + 4)
#: A window ends early rather than take more numbers than this for its arrivals.
MOST_ARRIVALS = 2**18 * ARRIVAL
ANY_ROUND = 2**20


class Window(Struct):
    present: float = 0.0  # the time that readers see
    end: float = 0.0
    span: float = 0.0
    is_gathered: int = 0
    instant: float = -1.0  # that of the last arrival
    instant_from: int = 0  # the place of its first arrival
    fault_time: float = 0.0
    is_scheduled: int = 0  # whether the calendars fit the rows
    has_limits: int = 0  # whether the lanes' limits fit the shared values
    is_shown: int = 0  # whether all neurons have been shown since the loop last ran
    shared_changed: int = 0  # whether a value that all share is no longer the known one
    is_strict: int = 0  # whether it runs in strict order of time
    defers: int = 0  # whether the effects of events wait for the end of their round
    deferred: int = 0  # how many have, in this round
    concluded: int = 0  # how many of those have been made up


class Agenda(NamedTuple):
    state: Window
    arrivals: Any  # a vector in compiled code, a `Buffer` in Python
    arrived: np.ndarray  # one number: how much of it is in use


@inline
def next_arrival(routes: Records, round: int) -> tuple[float, int]:
    """Return the time of the first spike that was sent before a round, and its route."""
    first, chosen = math.inf, 0
    for k in range(len(routes.table)):
        route = record_at(routes, k)
        if is_ready(route, round) and next_time(route) < first:
            first, chosen = next_time(route), k
    return first, chosen


@inline
def add_arrival(
    agenda: Agenda, time: float, rank: float, source: int, k: int, first: int, stop: int
) -> None:
    entry = agenda.arrivals[agenda.arrived[0] :]
    entry[TIME], entry[RANK], entry[SOURCE], entry[TRANSITION] = time, rank, source, k
    entry[FIRST], entry[STOP] = first, stop
    agenda.arrived[0] += ARRIVAL


@inline
def finish_instant(agenda: Agenda) -> None:
    """Order the last instant's arrivals by route, and then as they were sent."""
    entries = agenda.arrivals[agenda.state.instant_from : agenda.arrived[0]]
    is_mixed = False
    for at in range(ARRIVAL, len(entries), ARRIVAL):
        is_mixed |= entries[at + RANK] < entries[at - ARRIVAL + RANK]
    if is_mixed:
        sort_by_instant(entries, ARRIVAL, agenda.arrivals[agenda.arrived[0] :])
    agenda.state.instant_from = agenda.arrived[0]


@outline
def gather(g: Any, round: int, just_one: bool) -> int:
    """List a group's arrivals before the window's end, or those of `just_one` instant.

    All of an instant get one float. If there are very many, the window is made shorter.
    """
    agenda = g.agenda
    state = agenda.state
    while not state.is_gathered:
        time, number = next_arrival(g.incoming, round)
        route = record_at(g.incoming, number)
        due = state.present if time < start_of(state.present) else time  # if the group is ahead
        if not (agenda.arrived[0] and due <= end_of(state.instant)):
            finish_instant(agenda)
            if agenda.arrived[0] >= MOST_ARRIVALS:
                state.end = min(state.end, time)
            if agenda.arrived[0] if just_one else not time < start_of(state.end):
                state.is_gathered, state.instant_from = 1, 0
                break
            state.instant = due
        if 2 * (agenda.arrived[0] + ARRIVAL) > len(agenda.arrivals):  # half is for sorting
            return ARRIVALS_FULL
        spike = route.queue[route.state.head :]
        rank = spike[RANK] % SERIALS if spike[RANK] >= SERIALS else spike[RANK]
        source, k = signed(spike[SOURCE]), -number if number else signed(spike[TRANSITION])
        first, stop = take_first_spike(route)
        add_arrival(agenda, state.instant, rank + number * SERIALS, source, k, first, stop)
    return DONE
