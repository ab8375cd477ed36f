"""Runs a block of groups in strict order of time: one delivery, or one turn, after another.

Where synapses have no delay, an instant goes by rounds, which stand for the steps that Brian2
would take. In each, all neurons whose condition holds have their event. Then the input that these
send arrives, and only then do the events have their effects.
"""

import math
from typing import Any

import numpy as np

from brian2_dca.events.calendar import ROOT, earliest, first_due, reschedule
from brian2_dca.events.heap import TIME
from brian2_dca.events.instants import end_of, start_of
from brian2_dca.events.journal import SOURCE, TRANSITION
from brian2_dca.jit import inline, outline
from brian2_dca.jit.calls import CODE, FRAME, enter
from brian2_dca.jit.intrinsics import prefetch, signed
from brian2_dca.jit.records import record_at
from brian2_dca.markov.continuous.agenda import ANY_ROUND, add_arrival, gather, next_arrival
from brian2_dca.markov.continuous.lanes import CONCLUDE, DELIVER, TURN, outbox_place
from brian2_dca.markov.continuous.neuron import DUE
from brian2_dca.markov.continuous.population import AT_ONCE, lacking, next_turn, pass_on, status_of
from brian2_dca.markov.state import BATCH, BUSY, DONE


@inline
def set_task(c: Any, g: Any, lane: int, task: int) -> int:
    state = g.lanes.states[lane]
    state.task = task
    status = enter(g.jobs[lane, CODE], g.jobs[lane, FRAME])
    c.pace.work, state.work = c.pace.work + state.work, 0
    return status


@inline
def move_on(g: Any, time: float) -> None:
    state = g.agenda.state
    g.loop.progress.last_event = state.present = max(state.present, time)
    state.is_shown = 0


@inline
def deliver(c: Any, g: Any) -> int:
    status, lanes = gather(g, c.pace.round, True), g.lanes
    for lane in range(len(lanes.states)):
        status = status or set_task(c, g, lane, DELIVER)
    if status == DONE:
        for lane in range(len(lanes.states)):
            lanes.states[lane].delivered = 0
        g.agenda.state.is_gathered = g.agenda.arrived[0] = 0
        c.pace.receiver = -1
    return status


@inline
def reach_own_targets(c: Any, number: int, event: np.ndarray) -> None:
    """A transition's `targets` without a delay follow its effect at once."""
    g, own, k = record_at(c.groups, number), signed(event[SOURCE]), signed(event[TRANSITION])
    if g.kinds[k] & AT_ONCE:
        first = record_at(g.incoming, 0).first
        add_arrival(g.agenda, event[TIME], 0.0, own, k, signed(first[own]), signed(first[own + 1]))
        c.pace.receiver, g.agenda.state.is_gathered = number, 1


@inline
def give_turn(c: Any, number: int, turn: float) -> int:
    """Within an instant the neuron with the lowest index comes first."""
    g, lane, until = record_at(c.groups, number), 0, 0.5 * (turn + end_of(turn))
    lanes, status = g.lanes, lacking(g, 1)
    if status != DONE:
        return status
    while not earliest(lanes.calendars[lane], ROOT) <= until:
        lane += 1
    calendar, state = lanes.calendars[lane], lanes.states[lane]
    leaf = first_due(calendar, lanes.first_leaf, until)
    state.neuron = own = leaf - lanes.first_leaf + lane * lanes.width
    prefetch(g.counts, own)
    prefetch(record_at(g.incoming, 0).first, own)
    if not g.rows[own, DUE] > calendar[leaf]:  # or else it has been put off
        move_on(g, g.rows[own, DUE])
        set_task(c, g, lane, TURN)
    reschedule(calendar, leaf, g.rows[own, DUE])
    defers = g.agenda.state.defers != 0
    c.pace.is_fixed |= g.agenda.state.deferred != 0
    c.pace.has_fault |= state.fault != 0
    if state.sent:
        event = lanes.outbox[lanes.event_width * outbox_place(lane, len(lanes.states), 0) :]
        state.sent = 0
        pass_on(g, event, c.pace.round if defers else 0)
        if not defers:
            reach_own_targets(c, number, event)
    return DONE


@inline
def conclude_one(c: Any, members: np.ndarray) -> None:
    for k in range(len(members)):
        g = record_at(c.groups, members[k])
        state = g.agenda.state
        if state.concluded < state.deferred:
            event = g.deferred[state.concluded]
            set_task(c, g, signed(event[SOURCE]) // g.lanes.width, CONCLUDE)
            reach_own_targets(c, members[k], event)
            state.concluded += 1
            return
        state.concluded = state.deferred = 0
    c.pace.concludes = 0


@outline
def run_strictly(c: Any, members: np.ndarray) -> int:
    """Run to the end of the window. After a fault, only complete the events that have begun."""
    pace, pause_at = c.pace, c.pace.work + BATCH
    by_rounds = record_at(c.groups, members[0]).agenda.state.defers != 0
    while True:
        if pace.receiver >= 0:
            number = pace.receiver
            status = deliver(c, record_at(c.groups, number))
            if status != DONE:
                return status_of(status, number)
        if pace.work > pause_at:
            return BUSY
        turn = arrival = ready = math.inf
        mover = receiver = deferred = 0
        if not (by_rounds and pace.is_fixed):
            pace.round, pace.is_fixed = 1 if by_rounds else ANY_ROUND, 0
        for k in range(len(members)):
            g = record_at(c.groups, members[k])
            due = math.inf if pace.has_fault else next_turn(g)
            turn, mover = (due, members[k]) if due < turn else (turn, mover)
            due = next_arrival(g.incoming, pace.round)[0]
            ready, receiver = (due, members[k]) if due < ready else (ready, receiver)
            arrival = min(arrival, next_arrival(g.incoming, ANY_ROUND)[0] if by_rounds else due)
            deferred += g.agenda.state.deferred
        if not pace.is_fixed:
            pace.instant = min(turn, arrival)
            if pace.has_fault or not pace.instant < start_of(pace.end):
                return DONE
        last = end_of(pace.instant)
        if ready <= last:
            move_on(record_at(c.groups, receiver), ready)
            pace.receiver, pace.is_fixed = receiver, 1
        elif pace.concludes:
            conclude_one(c, members)
        elif turn <= last:
            status = give_turn(c, mover, turn)
            if status != DONE:
                return status_of(status, mover)
        else:
            pace.is_fixed = pace.concludes = deferred != 0 or arrival <= last
            pace.round += 1
