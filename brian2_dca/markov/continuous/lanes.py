"""One thread's share of the neurons: their turns, and the input that reaches them in a window.

No spike arrives sooner than the shortest delay, so within a window that long the neurons are
independent. Each is brought up to date only when input reaches it, or when the window ends. The
record `m` has the model's arrays and the lane's own.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.calendar import list_due, refresh
from brian2_dca.events.heap import RANK, TIME
from brian2_dca.events.instants import start_of
from brian2_dca.events.journal import EVENT, SOURCE, TRANSITION
from brian2_dca.jit import inline, outline, splice
from brian2_dca.jit.frames import Struct
from brian2_dca.jit.intrinsics import bits_float, float_bits, opaque, prefetch, signed, unsigned
from brian2_dca.jit.records import record_at
from brian2_dca.markov.continuous.agenda import ARRIVAL, FIRST, OUTBOX_FULL, STOP, Agenda
from brian2_dca.markov.continuous.neuron import BOUND, DUE, NOTHING, wake
from brian2_dca.markov.continuous.room import BLOCK, CHUNK, NEURON, NOW, PICK, WAIT, whole_vectors
from brian2_dca.markov.state import BATCH, BUSY, DONE
from brian2_dca.rng.own import inside_unit, own_block
from brian2_dca.rng.polynomials import positive_log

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


@splice
def prepare_turn(
    moment: Callable[..., Any], has_rates: bool, m: Any, room: np.ndarray, k: np.uint64
) -> None:
    if has_rates:
        own, block = room[unsigned(NEURON) + k], room[unsigned(BLOCK) + k]
        first, second, _, _ = own_block(m.seed, m.substream, own, block)
        room[unsigned(WAIT) + k] = float_bits(-positive_log(inside_unit(first)))
        room[unsigned(PICK) + k] = float_bits(inside_unit(second))
    moment(m, room, k)


@outline
def prepare_turns(moment: Callable[..., Any], has_rates: bool, m: Any, count: int) -> None:
    """Compute for the neurons in `m.room` what needs nothing but their counts and times."""
    room = m.room
    for k in range(count):
        own = room[NEURON + k]
        room[BLOCK + k], room[NOW + k] = m.counts[own], float_bits(m.real[own, DUE])
    for k in range(whole_vectors(count)):
        prepare_turn(moment, has_rates, m, room, unsigned(k))


@splice
def take_turns(
    turn: Callable[..., int],
    explain: Callable[..., None],
    moment: Callable[..., Any],
    has_rates: bool,
    m: Any,
    count: int,
    limit: float,
) -> int:
    """Give each neuron in `m.room` a turn. Leave those that are due again before `limit`."""
    lane, room, kept = m.states[m.lane], m.room, 0
    prepare_turns(moment, has_rates, m, count)
    for k in range(count):
        own, block = np.uint32(room[NEURON + k]), room[BLOCK + k]
        if m.counts[own] != block:  # it is listed twice
            continue
        m.counts[own] = block + unsigned(1)
        now = bits_float(room[NOW + k])
        wait, pick = bits_float(room[WAIT + k]), bits_float(room[PICK + k])
        chosen = turn(m, own, now, wait if has_rates else 1.0, pick, unsigned(k))
        if chosen >= 0:
            m.events[unsigned(chosen)] += 1
            if m.is_heard[unsigned(chosen)]:
                event = m.outbox[m.event_width * outbox_place(m.lane, len(m.states), lane.sent) :]
                event[TIME], event[SOURCE], event[TRANSITION] = now, own, chosen
                event[RANK] = signed(own) * 2.0**22 + (signed(block) & (2**22 - 1))
                for column in range(EVENT, m.event_width):
                    event[column] = m.entry[column]
                lane.sent += 1
        elif chosen != NOTHING:
            if not lane.fault or (now, signed(own)) < (lane.fault_time, lane.culprit):
                lane.fault, lane.culprit, lane.fault_time = chosen, own, now
                explain(m, own, now)
            wake(m.real, own, math.inf)
            m.real[own, BOUND] = PARKED
        room[unsigned(NEURON + kept)] = own
        kept += m.real[own, DUE] < limit
    lane.work += count
    return kept


@inline
def reason_to_stop(m: Any, turns: int) -> int:
    lane = m.states[m.lane]
    needed = outbox_place(len(m.states), len(m.states), lane.sent + turns + RUN)
    if m.event_width * needed > len(m.outbox):
        return OUTBOX_FULL
    return BUSY if lane.work > lane.pause_at else DONE


@inline
def catch_up(
    turns: Callable[..., int], m: Any, listed: np.ndarray, limit: float, reach: float
) -> int:
    """Give the listed neurons all their turns before `limit`, or return a reason to stop.

    Those that glide go on to `reach`, so that they seldom hold up the next window's deliveries.
    """
    for start in range(0, len(listed), CHUNK):
        count = 0
        for k in range(start, min(start + CHUNK, len(listed))):
            m.room[unsigned(NEURON + count)] = neuron = listed[unsigned(k)]
            prefetch(m.counts, signed(neuron))
            count += m.real[neuron, DUE] < reach
        while count:
            status = reason_to_stop(m, count)
            if status != DONE:
                return status
            count = turns(m, count, limit, reach)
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
def route_of(m: Any, arrival: np.ndarray) -> Any:
    return record_at(m.routes, max(-signed(arrival[TRANSITION]), 0))


@inline
def prefetch_connections(targets: np.ndarray, weights: np.ndarray, first: int, stop: int) -> None:
    """Start loading as many as the processor would not foresee."""
    for k in range(first, min(first + 128, stop + 15), 16):
        prefetch(targets, k)
        if len(weights) == len(targets):
            prefetch(weights, k)
            prefetch(weights, k + 8)


@inline
def prefetch_target(m: Any, coming: np.ndarray, k: np.uint64) -> None:
    """While one spike is delivered, start loading the rows of the next."""
    if k < unsigned(len(coming)):
        prefetch(m.real, signed(coming[k]) * m.real.shape[1])


@inline
def catch_up_on(turns: Callable[..., int], m: Any, targets: np.ndarray, t: float) -> int:
    """A pass without a branch lists the targets that are behind."""
    for start in range(0, len(targets), len(m.listed) - 1):
        behind, k, stop = 0, unsigned(start), min(start + len(m.listed) - 1, len(targets))
        while k < unsigned(stop):
            m.listed[unsigned(behind)] = target = targets[k]
            behind += m.real[target, DUE] < start_of(t)
            k = opaque(k + unsigned(1))
        status = catch_up(turns, m, m.listed[:behind], start_of(t), start_of(t))
        if status != DONE:
            return status
    return DONE


@inline
def deliver_all(
    turns: Callable[..., int], deliver: Callable[..., None], m: Any, agenda: Agenda, may_lag: bool
) -> int:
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
        status = catch_up_on(turns, m, targets[first:stop], t) if may_lag else DONE
        status = status or reason_to_stop(m, 0)
        if status != DONE:
            return status
        coming = targets[:0]
        if lane.delivered + ARRIVAL < arrived and m.real.size > ROWS_IN_CACHE:
            coming = route_of(m, arrival[ARRIVAL:]).target
            ends = own_range(m, coming, arrival[ARRIVAL:])
            coming = coming[ends[0] : ends[1]]
        deliver(m, np.uint32(arrival[SOURCE]), t, signed(arrival[TRANSITION]), first, stop, coming)
        lane.delivered += ARRIVAL
        lane.work += 1 + ((stop - first) >> 2)
    return DONE


@splice
def run_lane(
    turns: Callable[..., int],
    deliver: Callable[..., None],
    conclude: Callable[..., None],
    glides: bool,
    m: Any,
    agenda: Agenda,
) -> int:
    """Do the lane's task. After a pause it goes on where it was."""
    lane, limit = m.states[m.lane], start_of(agenda.state.end)
    lane.pause_at = lane.work + BATCH
    if lane.task == TURN:
        own, graph = lane.neuron, m.graph
        ends = signed(graph.first[own]), signed(graph.first[own + 1])
        prefetch_connections(graph.target, graph.weight, *ends)
        prefetch(graph.weight, own)
        m.room[NEURON] = own
        turns(m, 1, math.inf, math.inf)
        return DONE
    if lane.task == CONCLUDE:
        event = m.deferred[agenda.state.concluded]
        conclude(m, np.uint32(event[SOURCE]), event[TIME], signed(event[TRANSITION]))
        return DONE
    status = deliver_all(turns, deliver, m, agenda, lane.task == WINDOW)
    if status != DONE or lane.task == DELIVER:
        return status
    reach = limit + agenda.state.span if glides else limit
    parents, count = list_due(m.calendar, m.leaf + m.start, reach, m.listed)
    for k in range(parents, count):
        m.listed[k] -= m.leaf
        prefetch(m.real, signed(m.listed[k]) * m.real.shape[1])
    status = catch_up(turns, m, m.listed[parents:count], limit, reach)
    for k in range(parents, count):
        m.calendar[unsigned(m.leaf + signed(m.listed[k]))] = m.real[m.listed[k], DUE]
    refresh(m.calendar, m.listed, parents)
    return status
