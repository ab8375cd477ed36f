"""Times that are equal on paper are one instant, although their floats may differ.

Floats of time count as one instant within a share `TOLERANCE` of their size. So that rounding does
not add up along a chain of delays, a sum that is a whole number of nanoseconds is made just that.
"""

import numpy as np

from brian2_dca.jit import inline

TOLERANCE = 2.0**-42


@inline
def start_of(time: float) -> float:
    """All times below this are earlier instants. Times are not negative."""
    return time * (1.0 - TOLERANCE)


@inline
def end_of(time: float) -> float:
    return time * (1.0 + TOLERANCE)


@inline
def ahead_of(time: float) -> float:
    """Return when to schedule something that must come before all else at an instant."""
    return time * (1.0 - 3.0 * TOLERANCE)


@inline
def within_reach(time: float) -> float:
    """Anything up to the result has its turn at `time`, if it was scheduled by `ahead_of`."""
    return time * (1.0 + 4.0 * TOLERANCE)


@inline
def later(time: float, delay: float) -> float:
    total = time + delay
    on_paper = np.rint(total * 1e9) / 1e9
    return on_paper if delay and abs(on_paper - total) <= 2.0**-51 * abs(total) else total
