"""Runs a circuit window by window.

Where a window starts and ends changes no trajectory: a neuron sees only its own stream, and its
input in the order of the instants, the routes and the sending.
"""

import math
from typing import Any

from brian2_dca.events.instants import ahead_of, start_of, within_reach
from brian2_dca.events.journal import EVENT, SOURCE
from brian2_dca.events.sorting import sort_by_instant
from brian2_dca.jit import inline, kernel, outline
from brian2_dca.jit.calls import STATUS
from brian2_dca.jit.intrinsics import prefetch, signed
from brian2_dca.jit.records import record_at
from brian2_dca.jit.team import fork_and_join
from brian2_dca.markov.continuous.agenda import ANY_ROUND, ARRIVALS_FULL, gather, next_arrival
from brian2_dca.markov.continuous.circuit import LONGEST_WINDOW, find_order
from brian2_dca.markov.continuous.lanes import WINDOW, outbox_place
from brian2_dca.markov.continuous.population import (
    fault_status,
    lacking,
    next_turn,
    pass_on,
    stand_at,
    status_of,
    take_fault,
    take_stock,
)
from brian2_dca.markov.continuous.strict import run_strictly
from brian2_dca.markov.state import BATCH, BUSY, DONE


@inline
def next_due(g: Any) -> float:
    return min(next_turn(g), next_arrival(g.incoming, ANY_ROUND)[0])


@inline
def close_window(c: Any, g: Any) -> int:
    """Pass the lanes' events on, in the order of their instants and then of their neurons."""
    agenda, lanes, width, count, work = g.agenda, g.lanes, g.lanes.event_width, 0, 0
    for k in range(len(lanes.states)):
        count, work = count + lanes.states[k].sent, max(work, lanes.states[k].work)
    if 2 * width * count > len(agenda.arrivals):  # which are done with, and lend their room
        return ARRIVALS_FULL
    status = lacking(g, count)
    if status != DONE:
        return status
    events, filled = agenda.arrivals[: width * count], 0
    for k in range(len(lanes.states)):
        lane = lanes.states[k]
        for n in range(lane.sent):
            for column in range(width):
                events[filled] = lanes.outbox[
                    width * outbox_place(k, len(lanes.states), n) + column
                ]
                filled += 1
        c.pace.has_fault |= lane.fault != 0
        lane.sent = lane.delivered = lane.work = 0
    if width == EVENT:  # which is much quicker to sort, as a constant
        sort_by_instant(events, EVENT, agenda.arrivals[width * count :])
    else:
        sort_by_instant(events, width, agenda.arrivals[width * count :])
    for at in range(0, len(events), width):
        coming = signed(events[min(at + 8 * width, len(events) - width) + SOURCE])
        for k in range(len(g.outgoing.table)):
            prefetch(record_at(g.outgoing, k).first, coming)
        pass_on(g, events[at:], 0)
    stand_at(g, agenda.state.end)
    agenda.state.is_gathered = agenda.arrived[0] = 0
    c.pace.work += work
    return DONE


@outline
def run_side_by_side(c: Any, g: Any) -> int:
    """Bring a group to the end of the window, in several parts if it has very many arrivals."""
    state = g.agenda.state
    while state.is_gathered or g.agenda.arrived[0] or next_due(g) < start_of(c.pace.end):
        if not g.agenda.arrived[0]:
            state.end, state.span = c.pace.end, c.pace.span
        status = gather(g, ANY_ROUND, False)
        if status != DONE:
            return status
        g.loop.progress.last_event = max(g.loop.progress.last_event, ahead_of(state.end))
        for k in range(len(g.jobs)):
            g.lanes.states[k].task = WINDOW
        fork_and_join(c.team, g.jobs)
        for k in range(len(g.jobs)):
            status = max(status, g.jobs[k, STATUS])
        status = status or close_window(c, g)
        if status != DONE or state.end == c.pace.end:
            return status
    return DONE


@inline
def finish_window(c: Any) -> int:
    """After a fault in strict order, the groups stay where they are."""
    pace = c.pace
    while pace.place < len(c.order):
        number, stop = c.order[pace.place], pace.place + 1
        while stop < len(c.order) and c.block[c.order[stop]] == c.block[number]:
            stop += 1
        members, g = c.order[pace.place : stop], record_at(c.groups, number)
        if g.agenda.state.is_strict:
            status = run_strictly(c, members)
        else:
            status = run_side_by_side(c, g)
            status = status and status_of(status, number)
        if status != DONE:
            return status
        if pace.has_fault and g.agenda.state.is_strict:
            break
        for k in range(len(members)):
            g = record_at(c.groups, members[k])
            g.loop.progress.last_event = max(g.loop.progress.last_event, ahead_of(pace.end))
            stand_at(g, pace.end)
        pace.place = stop
    pace.is_open = pace.place = 0
    pace.length = 0.5 * pace.length if pace.work > BATCH else min(2 * pace.length, LONGEST_WINDOW)
    return DONE


@inline
def earliest_fault(c: Any) -> int:
    status, first, c.pace.has_fault = DONE, math.inf, 0
    for number in range(len(c.order)):
        g = record_at(c.groups, number)
        fault = take_fault(g)
        if fault and g.agenda.state.fault_time < first:
            status, first = status_of(fault_status(fault), number), g.agenda.state.fault_time
    return status


@inline
def advance(c: Any, only_close: bool) -> int:
    pace, until, budget = c.pace, record_at(c.groups, 0).loop.progress.until, BATCH
    while pace.is_open or not only_close:
        if not pace.is_open:
            first = math.inf
            for number in range(len(c.order)):
                first = min(first, next_due(record_at(c.groups, number)))
            if not first < start_of(until):
                for number in range(len(c.order)):
                    stand_at(record_at(c.groups, number), until)
                break
            if budget < 0:
                return BUSY
            end = max(first + min(pace.longest, pace.length), within_reach(within_reach(first)))
            pace.end, pace.is_open, pace.work = min(end, until), 1, 0
            pace.span = pace.end - first
        status = finish_window(c)
        status = earliest_fault(c) if status == DONE and pace.has_fault else status
        if status != DONE:
            return status
        budget -= 8 + pace.work
    return DONE


@kernel
def run_windows(c: Any, only_close: bool) -> int:
    """Run to the first group's goal, or `only_close` a window that an interrupt has left open.

    A window starts when the next thing is due, so dormant groups cost nothing.
    """
    if not c.pace.longest:
        find_order(c)
    status = advance(c, only_close)
    for number in range(len(c.order)):
        take_stock(record_at(c.groups, number))
    return status
