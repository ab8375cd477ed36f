"""Runs a group window by window, or in strict order of time if it has no window.

Where a window starts and ends changes no trajectory: a neuron sees only its own stream, and its
input in the order of the instants and of sending.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.events.calendar import ROOT, earliest, first_due, rebuild, reschedule
from brian2_dca.events.heap import TIME
from brian2_dca.events.instants import ahead_of, end_of, start_of, within_reach
from brian2_dca.events.sorting import sort_by_instant
from brian2_dca.jit import inline, kernel, splice
from brian2_dca.jit.calls import STATUS
from brian2_dca.jit.intrinsics import signed
from brian2_dca.jit.team import fork_and_join
from brian2_dca.markov.continuous import agenda as due
from brian2_dca.markov.continuous.agenda import Agenda
from brian2_dca.markov.continuous.lanes import (
    EVENT,
    PARKED,
    Lanes,
    deliver_all,
    outbox_place,
    prefetch_connections,
    reason_to_stop,
)
from brian2_dca.markov.continuous.neuron import BOUND, DUE, SINCE, wake
from brian2_dca.markov.continuous.room import NEURON
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.state import BATCH, BUSY, DONE, LOG_FULL, LoopState
from brian2_dca.rng.stream import POSITION

#: A window is no longer than this, nor much more work than a batch, so that the loop can pause.
LONGEST_WINDOW = 2.0**-7


@inline
def start_anew(rows: np.ndarray, counts: np.ndarray, loop: LoopState, agenda: Agenda) -> None:
    """Follow a group that has stood still or been set back, or that has been given a new seed."""
    progress, state = loop.progress, agenda.state
    now = max(progress.reached, progress.last_event)
    has_jumped = not start_of(state.present) <= now <= end_of(state.present)
    is_seeded = loop.stream[POSITION] != 0
    if has_jumped:
        due.shift_queue(agenda, now - state.present)
        for neuron in range(len(rows)):
            rows[neuron, SINCE] = now + (rows[neuron, SINCE] - state.present)
        state.present = progress.last_spike = now
    if is_seeded:
        counts[:] = loop.stream[POSITION] = 0
    if has_jumped or is_seeded:
        for neuron in range(len(rows)):
            wake(rows, neuron, state.present)
        state.is_scheduled = 0


@kernel
def schedule(
    rows: np.ndarray, counts: np.ndarray, loop: LoopState, agenda: Agenda, lanes: Lanes
) -> int:
    """Put the neurons in `loop.changed` into the calendars, or all neurons if need be."""
    start_anew(rows, counts, loop, agenda)
    if not agenda.state.has_limits:
        lanes.limits[:], agenda.state.has_limits = math.nan, 1
    changed, loop.progress.changed = loop.progress.changed, 0
    if agenda.state.is_scheduled and 16 * changed < len(rows):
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
    agenda.state.is_scheduled = 1
    return 0


@inline
def lacking(loop: LoopState, agenda: Agenda, events: int) -> int:
    if loop.log.used[0] + events > len(loop.log.neurons):
        return LOG_FULL
    return due.QUEUE_FULL if agenda.queued[0] + due.SPIKE * events > len(agenda.queue) else DONE


@inline
def stand_at(loop: LoopState, agenda: Agenda, time: float) -> None:
    loop.progress.reached = agenda.state.present = max(agenda.state.present, time)
    agenda.state.is_shown = 0


@inline
def count_in(loop: LoopState, lanes: Lanes) -> None:
    for lane in range(len(lanes.states)):
        for k in range(len(loop.events)):
            loop.events[k] += lanes.events[lane, k]
            lanes.events[lane, k] = 0


@inline
def take_fault(rows: np.ndarray, loop: LoopState, agenda: Agenda, lanes: Lanes) -> int:
    """Return the earliest fault, if there was any. The parked neurons go on from the present."""
    fault, first = DONE, (math.inf, 0)
    for lane in lanes.states:
        if lane.fault and (lane.fault_time, lane.culprit) < first:
            fault, first = lane.fault, (lane.fault_time, lane.culprit)
        lane.fault = 0
    if fault:
        agenda.state.fault_time, loop.progress.culprit = first
        agenda.state.is_scheduled = 0
        for neuron in range(len(rows)):
            if rows[neuron, BOUND] == PARKED:
                rows[neuron, BOUND] = 0.0
                wake(rows, neuron, agenda.state.present)
    return fault


@inline
def close_window(graph: Graph, loop: LoopState, agenda: Agenda, lanes: Lanes) -> int:
    """Pass the lanes' events on, in the order of their instants and then of their neurons."""
    state, count, work = agenda.state, 0, 0
    for lane in lanes.states:
        count, work = count + lane.sent, max(work, lane.work)
    if 2 * EVENT * count > len(agenda.arrivals):  # which are done with, and lend their room
        return due.ARRIVALS_FULL
    status = lacking(loop, agenda, count)
    if status != DONE:
        return status
    events, filled = agenda.arrivals[: EVENT * count], 0
    for k in range(len(lanes.states)):
        lane = lanes.states[k]
        for n in range(lane.sent):
            for column in range(EVENT):
                events[filled] = lanes.outbox[outbox_place(k, len(lanes.states), n) + column]
                filled += 1
        lane.sent = lane.delivered = lane.work = 0
    sort_by_instant(events, EVENT, agenda.arrivals[EVENT * count :])
    for at in range(0, len(events), EVENT):
        source, k = signed(events[at + due.SOURCE]), signed(events[at + due.TRANSITION])
        due.pass_on(agenda, graph, loop, source, k, events[at + TIME])
    count_in(loop, lanes)
    stand_at(loop, agenda, state.end)
    state.is_open = state.is_gathered = state.instant_from = agenda.arrived[0] = 0
    state.length = 0.5 * state.length if work > BATCH else min(2.0 * state.length, LONGEST_WINDOW)
    return DONE


@kernel
def run_windows(
    team: np.ndarray,
    jobs: np.ndarray,
    rows: np.ndarray,
    graph: Graph,
    loop: LoopState,
    agenda: Agenda,
    lanes: Lanes,
    shortest_delay: float,
    only_close: bool,
) -> int:
    """Run windows until the goal, or `only_close` one that an interrupt has left open.

    A window starts when the next thing is due, so a dormant group costs nothing.
    """
    state, until, budget = agenda.state, loop.progress.until, BATCH
    while state.is_open or not only_close:
        if not state.is_open:
            first = due.next_arrival(agenda)
            for calendar in lanes.calendars:
                first = min(first, earliest(calendar, ROOT))
            if not first < start_of(until):
                stand_at(loop, agenda, until)
                break
            if budget < 0:
                return BUSY
            end = max(first + min(shortest_delay, state.length), within_reach(within_reach(first)))
            state.end, state.is_open = min(end, until), 1
            state.span = state.end - first
        if not state.is_gathered:
            status = due.gather(agenda, graph, False)
            if status != DONE:
                return status
            state.is_gathered, loop.progress.last_event = 1, ahead_of(state.end)
        fork_and_join(team, jobs)
        status = DONE
        for k in range(len(jobs)):
            status, budget = max(status, jobs[k, STATUS]), budget - 8 - lanes.states[k].work
        status = status or close_window(graph, loop, agenda, lanes)
        status = status or take_fault(rows, loop, agenda, lanes)
        if status != DONE:
            return status
    return DONE


@splice
def run_strictly(
    turns: Callable[..., int],
    deliver: Callable[..., None],
    m: Any,
    graph: Graph,
    loop: LoopState,
    agenda: Agenda,
    lanes: Lanes,
    only_close: bool,
) -> int:
    """Take one instant's arrivals, or else one turn of the first neuron that is due, at a time."""
    state, lane, calendar = agenda.state, m.states[0], m.calendar
    limit, status = start_of(loop.progress.until), DONE
    lane.work, lane.pause_at = 0, BATCH
    while status == DONE:
        if state.is_open:
            status = DONE if state.is_gathered else due.gather(agenda, graph, True)
            state.is_gathered = status == DONE
            status = status or deliver_all(turns, deliver, m, graph, agenda, False)
            if status != DONE:
                break
            state.is_open = state.is_gathered = state.instant_from = 0
            lane.delivered = agenda.arrived[0] = 0
        if only_close:
            break
        turn, arrival = earliest(calendar, ROOT), due.next_arrival(agenda)
        if not min(turn, arrival) < limit:
            stand_at(loop, agenda, loop.progress.until)
            break
        status = reason_to_stop(m, 1) or lacking(loop, agenda, 1)
        if status != DONE:
            break
        if not turn < start_of(arrival):
            loop.progress.last_event = state.present = max(state.present, arrival)
            state.is_open = 1
            continue
        leaf = first_due(calendar, m.leaf, 0.5 * (turn + end_of(turn)))
        m.room[NEURON] = own = leaf - m.leaf
        now = m.real[own, DUE]
        if now > calendar[leaf]:  # it has been put off
            reschedule(calendar, leaf, now)
            continue
        loop.progress.last_event = state.present = max(state.present, now)
        prefetch_connections(graph, signed(graph.first[own]), signed(graph.first[own + 1]))
        turns(m, 1, math.inf, math.inf)
        reschedule(calendar, leaf, m.real[own, DUE])
        if lane.sent:
            now, k, lane.sent = m.outbox[TIME], signed(m.outbox[due.TRANSITION]), 0
            due.pass_on(agenda, graph, loop, own, k, now)
            if agenda.routes.at_once[k]:
                first, stop = signed(graph.first[own]), signed(graph.first[own + 1])
                due.add_arrival(agenda, now, 0.0, own, k, first, stop)
                state.is_open = state.is_gathered = 1
        elif lane.fault:
            status = take_fault(m.real, loop, agenda, lanes)
    count_in(loop, lanes)
    state.is_shown = 0
    return status
