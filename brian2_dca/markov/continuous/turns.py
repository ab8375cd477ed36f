"""What a lane asks of its model: turns for many neurons, or the delivery of one spike.

This is compiled with the model. The record `m` has the model's arrays and those of the lane.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.events.heap import RANK, TIME
from brian2_dca.events.journal import EVENT, SOURCE, TRANSITION
from brian2_dca.jit import inline, outline, splice
from brian2_dca.jit.intrinsics import bits_float, float_bits, prefetch, signed, unsigned
from brian2_dca.jit.records import record_at
from brian2_dca.markov.continuous.lanes import DELIVER, PARKED, TURN, outbox_place
from brian2_dca.markov.continuous.neuron import BOUND, DUE, NOTHING, wake
from brian2_dca.markov.continuous.room import BLOCK, NEURON, NOW, PICK, WAIT, whole_vectors
from brian2_dca.rng.own import inside_unit, own_block
from brian2_dca.rng.polynomials import positive_log


@inline
def draw_for_turn(m: Any, room: np.ndarray, k: np.uint64) -> None:
    own, block = room[unsigned(NEURON) + k], room[unsigned(BLOCK) + k]
    first, second, _, _ = own_block(m.seed, m.substream, own, block)
    room[unsigned(WAIT) + k] = float_bits(-positive_log(inside_unit(first)))
    room[unsigned(PICK) + k] = float_bits(inside_unit(second))


@outline
def prepare_turns(prepare: Callable[..., None], m: Any, count: int) -> None:
    """Compute for the neurons in `m.room` what needs nothing but their counts and times."""
    room = m.room
    for k in range(count):
        own = room[NEURON + k]
        room[BLOCK + k], room[NOW + k] = m.counts[own], float_bits(m.real[own, DUE])
    for k in range(whole_vectors(count)):
        prepare(m, room, unsigned(k))


@splice
def take_turns(
    turn: Callable[..., int],
    explain: Callable[..., None],
    prepare: Callable[..., None],
    has_rates: bool,
    m: Any,
    count: int,
    limit: float,
) -> int:
    """Give each neuron in `m.room` a turn. Leave those that are due again before `limit`."""
    lane, room, kept = m.states[m.lane], m.room, 0
    prepare_turns(prepare, m, count)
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
def prefetch_target(m: Any, coming: np.ndarray, k: np.uint64) -> None:
    """While one spike is delivered, start loading the rows of the next."""
    if k < unsigned(len(coming)):
        prefetch(m.real, signed(coming[k]) * m.real.shape[1])


@splice
def serve_lane(
    turns: Callable[..., int], deliver: Callable[..., None], conclude: Callable[..., None], m: Any
) -> int:
    """After turns, return how many neurons are left in the room."""
    asked = m.requests[m.lane]
    if asked.task == TURN:
        return turns(m, asked.count, asked.limit, asked.reach)
    own, t, transition = np.uint32(asked.source), asked.time, asked.transition
    if asked.task == DELIVER:
        coming = record_at(m.routes, asked.next_route).target[asked.next_first : asked.next_stop]
        deliver(m, own, t, transition, asked.first, asked.stop, coming)
    else:
        conclude(m, own, t, transition)
    return 0
