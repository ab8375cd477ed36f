"""Looks ahead for one neuron: a bound on its rate, and the time up to which nothing else is due.

Up to that time, the horizon, the rate is proved to stay under the bound and no condition of a
transition without a rate can hold. Input that leaves the proof standing changes nothing more.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.jit import inline, splice
from brian2_dca.jit.intrinsics import bits_float, float_bits, unsigned
from brian2_dca.markov.state import BAD_RATE, DONE, RETIRED
from brian2_dca.rng.stream import uniform

#: The first columns of a neuron's row: the time at which its variables have the row's values, its
#: bound, its horizon, and the length of the last search step. That is not positive while the bound
#: and the horizon are out of date.
SINCE, BOUND, DUE, STEP = range(4)
HEAD = 4

#: Why the loop returned, besides the reasons that it shares with the discrete one.
QUEUE_FULL, ABOVE_BOUND, UNBOUNDED, UNDECIDED, CASCADE, BAD_REFRACTORY = range(
    RETIRED + 1, RETIRED + 7
)
#: What a proposal can give in place of a transition.
REJECTED, EXCEEDED = -1, -2

FIRST_STEP = 1e-3
#: Near the time 0, floats are far denser than a search needs.
SHORTEST_STEP = 2.0**-70
#: A bound is good if it is within this factor of the present rate, or if it is expected to give no
#: more than this many proposals before the horizon.
TIGHT, FEW_PROPOSALS = 4.0, 2.0
#: How many steps a search may take before the loop goes on, and how many of the shortest in a row.
MOST_STEPS, MOST_BLIND_STEPS = 256, 4096


@inline
def mark_stale(rows: np.ndarray, neuron: int) -> None:
    rows[neuron, STEP] = -abs(rows[neuron, STEP])


@inline
def just_after(t: float) -> float:
    return max(bits_float(float_bits(t + 0.0) + unsigned(1)), t + SHORTEST_STEP)


@inline
def thin(rates: np.ndarray, total: float, bound: float, stream: np.ndarray) -> int:
    """Accept a proposal as one of the transitions, each with the chance rate / bound."""
    if not total <= bound:
        return EXCEEDED if total < math.inf else REJECTED  # a bad rate is reported by the plan
    remaining = uniform(stream) * bound
    for k in range(len(rates)):
        remaining -= rates[k]
        if remaining < 0.0:
            return k
    return REJECTED


@splice
def bound_rate(
    state_at: Callable[..., Any],
    rate_at: Callable[..., float],
    rate_range: Callable[..., tuple[float, bool]],
    m: Any,
    own: int,
    x: Any,
    now: float,
    limit: float,
    rate: float,
    step: float,
) -> tuple[float, float]:
    """Return the top of the rate's range, and a horizon up to `limit` for which that is good."""
    end = limit
    while True:
        high, never_negative = rate_range(m, own, x, now, end)
        if end <= just_after(now):
            return high, end
        if high <= TIGHT * rate or high * (end - now) <= FEW_PROPOSALS:
            # A rate that turns negative is followed to where it does, and then reported.
            if (
                never_negative
                or end < math.inf
                and rate_at(m, own, state_at(m, own, end), end) >= 0
            ):
                return high, end
        end = max(now + min(4.0 * step, 0.5 * (end - now)), just_after(now))


@splice
def search_trigger(
    state_at: Callable[..., Any],
    trigger_at: Callable[..., int],
    may_trigger: Callable[..., bool],
    m: Any,
    own: int,
    x: Any,
    now: float,
    limit: float,
    step: float,
) -> tuple[float, float]:
    """Return a time before which no condition holds, or NaN, and the length of the first step.

    Steps are halved until their range excludes every condition, so they close in on the first float
    at which one holds. The search looks about as far ahead as the neuron has been left alone.
    """
    start, end, first, steps, blind = now, limit, 0.0, 0, 0
    while True:
        if may_trigger(m, own, x, start, end):
            if end > just_after(start):
                end = max(start + min(2.0 * step, 0.5 * (end - start)), just_after(start))
                continue
            blind += 1
            if blind > MOST_BLIND_STEPS:
                return math.nan, step
        else:
            blind, steps = 0, steps + 1
        if end == limit:
            return end, first or step
        step = end - start
        first = first or step
        if not blind and (steps >= MOST_STEPS or end - now > now - m.real[own, SINCE]):
            return end, first
        x = state_at(m, own, end)
        if trigger_at(m, own, x, end) >= 0:
            return end, first
        start, end = end, min(end + 2.0 * step, limit)


@splice
def look_ahead(
    free_from: Callable[..., float],
    state_at: Callable[..., Any],
    rate_at: Callable[..., float],
    trigger_at: Callable[..., int],
    find_bound: Callable[..., tuple[float, float]],
    find_trigger: Callable[..., tuple[float, float]],
    m: Any,
    own: int,
    now: float,
) -> tuple[int, bool]:
    """Set a neuron's bound and horizon. Return a status, and whether a condition holds now."""
    limit = free_from(m, own, now)
    if not limit > now:
        return BAD_REFRACTORY, False
    x, step = state_at(m, own, now), min(abs(m.real[own, STEP]) or FIRST_STEP, max(now, 1.0))
    if trigger_at(m, own, x, now) >= 0:
        m.real[own, DUE], m.real[own, STEP] = now, step
        return DONE, True
    rate = rate_at(m, own, x, now)
    if not rate < math.inf:
        return BAD_RATE, False
    bound, end = find_bound(m, own, x, now, limit, rate, step)
    if not bound < math.inf:
        return UNBOUNDED, False
    due, step = find_trigger(m, own, x, now, end, end - now if end < limit else step)
    if math.isnan(due):
        return UNDECIDED, False
    m.real[own, BOUND], m.real[own, DUE], m.real[own, STEP] = bound, due, step
    return DONE, False
