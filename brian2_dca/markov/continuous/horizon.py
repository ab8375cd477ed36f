"""Looks ahead for one neuron: a bound on its rate, and the time up to which nothing else is due.

Up to that time, the horizon, the rate is proved to stay under the bound and no condition of a
transition without a rate can hold. Input that leaves the proof standing changes nothing more.
"""

import math
from collections.abc import Callable
from typing import Any

from brian2_dca.jit import inline, splice
from brian2_dca.jit.intrinsics import bits_float, float_bits, unsigned

FIRST_STEP = 1e-3
#: Near the time 0, floats are far denser than a search needs.
SHORTEST_STEP = 2.0**-70
#: A bound is good if it is within this factor of the present rate, or if it is expected to give no
#: more than this many proposals before the horizon.
TIGHT, FEW_PROPOSALS = 4.0, 2.0
#: How many of the shortest steps a search may take in a row.
MOST_BLIND_STEPS = 4096


@inline
def just_after(t: float) -> float:
    return max(bits_float(float_bits(t + 0.0) + unsigned(1)), t + SHORTEST_STEP)


@inline
def clear_of(may_hold: bool, gap: float, slope: float, t: float, end: float) -> float:
    """Return until when a gap stays below 0, given the top of its slope's range up to `end`."""
    if not may_hold:
        return end
    return min(t - (1.0 - 1e-9) * gap / slope, end) if gap < 0.0 < slope else -math.inf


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
) -> tuple[float, float]:
    """Return the top of the rate's range, and a horizon up to `limit` for which that is good."""
    end = limit
    while True:
        high, never_negative = rate_range(m, own, x, now, end)
        if end <= just_after(now) or high <= TIGHT * rate or high * (end - now) <= FEW_PROPOSALS:
            # A rate that turns negative is followed to where it does, and then reported.
            if (
                never_negative
                or end <= just_after(now)
                or end < math.inf
                and rate_at(m, own, state_at(m, own, end), end) >= 0
            ):
                if end < limit:
                    m.steps[own] = end - now
                return high, end
        step = min(m.steps[own] or FIRST_STEP, max(now, 1.0))
        end = max(now + min(4.0 * step, 0.5 * (end - now)), just_after(now))


@splice
def search_trigger(
    state_at: Callable[..., Any],
    trigger_at: Callable[..., int],
    sure_until: Callable[..., float],
    clear_until: Callable[..., float],
    m: Any,
    own: int,
    x: Any,
    now: float,
    limit: float,
) -> float:
    """Return a time before which no condition holds, or NaN.

    For a linear condition that is a step with the highest possible curvature, or else slope, so
    horizons close in on a crossing from below. Otherwise a step is halved until its range excludes
    every condition. Where no range decides, the floats are tried one by one.
    """
    sure = min(sure_until(m, own, x, now), limit)
    if now <= sure <= just_after(now) and not 0.0 < m.steps[own] <= just_after(now) - now:
        m.steps[own] = SHORTEST_STEP  # the next float is likely to do, or else the search below
        return min(just_after(now), limit)
    if sure > just_after(now):
        # While the steps grow, the neuron may be coming to rest, and then needs no more.
        if sure - now > m.steps[own] and clear_until(m, own, x, now, limit) == limit:
            return limit
        m.steps[own] = sure - now
        return sure
    start, end, step, blind = now, limit, math.nan, 0
    while True:
        clear = clear_until(m, own, x, start, end)
        if clear == limit:
            return limit
        if math.isnan(step):  # as it is seldom needed, it is kept apart from the row
            step = min(m.steps[own] or FIRST_STEP, max(now, 1.0))
        if clear == end or clear > just_after(start) and end <= start + 4.0 * step:
            m.steps[own] = clear - start
            return clear
        if end > just_after(start):
            step = max(step, 0.5 * (clear - start))
            end = max(start + min(4.0 * step, 0.5 * (end - start)), just_after(start))
            continue
        x, blind = state_at(m, own, end), blind + 1
        if end == limit or trigger_at(m, own, x, end) >= 0:
            return end
        if blind > MOST_BLIND_STEPS:
            return math.nan
        step = end - start
        start, end = end, min(end + 2.0 * step, limit)
