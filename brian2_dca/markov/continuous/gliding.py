"""Neurons without rates, whose conditions are linear: their motion and horizons, in vectors.

A horizon is where a parabola above a condition's gap reaches 0. Each input gives a new one, and
most turns would only move it on, which is a glide. Neither needs a branch, so many neurons are
computed side by side.
"""

import math
from collections.abc import Callable
from typing import Any

from brian2_dca.events.calendar import move_leaf
from brian2_dca.events.instants import end_of
from brian2_dca.jit import splice
from brian2_dca.jit.intrinsics import bits_float, float_bits, opaque, seldom, signed, unsigned
from brian2_dca.markov.continuous.horizon import FIRST_STEP, just_after
from brian2_dca.markov.continuous.neuron import DUE, HORIZON, remind, wake
from brian2_dca.markov.continuous.room import (
    GLIDING,
    MAY_GLIDE,
    NEURON,
    NOW,
    SURE,
    whole_vectors,
)
from brian2_dca.rng.polynomials import maximum, minimum, select

#: After a longer step a neuron may be coming to rest, which only a full turn finds out.
LONGEST_GLIDE = 64 * FIRST_STEP


@splice
def renew_all(
    foresee: Callable[..., None],
    is_free: Callable[..., bool],
    stays_free: Callable[..., bool],
    m: Any,
    count: int,
    t: float,
) -> None:
    """Give new horizons to the neurons in the room, with their values after input at `t`.

    A free neuron's old horizon must not count, since that tells how far it has glided ahead.
    """
    room, is_strict = m.room, m.window.is_strict != 0
    for k in range(whole_vectors(count)):
        foresee(m, room, unsigned(k), t)
    for k in range(count):
        own = room[NEURON + k]
        end = select(is_free(m, own), math.inf, m.real[own, HORIZON])
        if seldom(m.real[own, HORIZON] <= end_of(t)):
            end = math.inf if stays_free(m, own, t) else t
        horizon = maximum(minimum(bits_float(room[SURE + k]), end), t)
        wake(m.real, own, horizon)
        if is_strict:
            remind(m, own)
        else:
            move_leaf(m.calendar, m.leaf + signed(own), horizon)


@splice
def glide_or_turn(
    pick_up: Callable[..., None],
    stays_free: Callable[..., bool],
    move: Callable[..., None],
    foresee: Callable[..., None],
    turns: Callable[..., int],
    m: Any,
    count: int,
    limit: float,
    reach: float,
) -> int:
    """As `take_turns`, but a neuron that can glide does that instead, and up to `reach`."""
    room, stuck, gliding, hopeful = m.room, 0, 0, False
    for k in range(count):
        own = room[NEURON + k]
        now = m.real[own, DUE]
        may_glide = stays_free(m, own, now)
        room[NOW + k], room[MAY_GLIDE + k] = float_bits(now), may_glide
        hopeful |= may_glide
        pick_up(m, own, unsigned(k), now)
    for k in range(whole_vectors(count) if hopeful else 0):
        move(m, room, unsigned(k))
        foresee(m, room, unsigned(k), bits_float(room[NOW + k]))
    for k in range(count):
        own, now, sure = room[NEURON + k], bits_float(room[NOW + k]), bits_float(room[SURE + k])
        glides = (just_after(now) < sure) & (sure < now + LONGEST_GLIDE)
        glides &= room[MAY_GLIDE + k] != 0
        wake(m.real, own, select(glides, sure, now))
        room[unsigned(NEURON + stuck)] = room[unsigned(GLIDING + gliding)] = own
        stuck, gliding = stuck + ((not glides) & (now < limit)), gliding + (glides & (sure < reach))
    m.states[m.lane].work += count - stuck
    kept = turns(m, stuck, limit) if stuck else 0
    for k in range(gliding):
        room[unsigned(NEURON + kept) + opaque(unsigned(k))] = room[GLIDING + k]
    return kept + gliding
