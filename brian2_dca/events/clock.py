"""A clock that keeps small steps after a huge one.

A time is the unevaluated sum of two floats. The first is the time to float precision and the
second is what rounding took from it.
"""

import math

from brian2_dca.jit import inline


@inline
def compensated_add(high: float, low: float, step: float) -> tuple[float, float]:
    """Add a finite `step` to `high + low`, by Knuth's error-free sum."""
    total = high + step
    seen = total - high
    low += (high - (total - seen)) + (step - seen)
    high = total + low
    return high, low - (high - total)


@inline
def next_event_time(high: float, low: float, deviate: float, total: float) -> tuple[float, float]:
    """Return the time one wait of `deviate / total` later, or infinity if nothing can happen."""
    wait = deviate / total
    if not (total > 0.0 and high + wait < math.inf):
        return math.inf, 0.0
    return compensated_add(high, low, wait)
