"""For neurons with one equation and nothing else of their own: the values that need no proof.

An interval around the value at which the neurons rest is never left by their motion. If a bound
holds and no condition can within it, input that stays there costs two comparisons. There is one for
each bound, which is a power of two, with and without refractoriness. It is found when first needed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.jit import inline
from brian2_dca.jit.intrinsics import float_bits, unsigned

#: Entries are pairs of a low and a high end, and NaN until they have been found.
LIMITS = 2 * 2 * 2**11


@inline
def limits_place(bound: float, is_free: bool) -> np.uint64:
    exponent = float_bits(bound) >> unsigned(52) & unsigned(0x7FF)
    return unsigned(4) * exponent + unsigned(2) * unsigned(is_free)


@inline
def _widest(is_safe: Callable[..., bool], m: Any, own: int, rest: float, sign: float) -> float:
    """Find an end by its exponent, and then to 40 bits."""
    width = 0.0
    for step in (512, 256, 128, 64, 32, 16, 8, 4, 2, 1):
        trial = (width or 2.0**-512) * 2.0**step
        if is_safe(m, own, min(rest, rest + sign * trial), max(rest, rest + sign * trial)):
            width = trial
    more = width
    for _ in range(40):
        more *= 0.5
        end = rest + sign * (width + more)
        width += more if is_safe(m, own, min(rest, end), max(rest, end)) else 0.0
    return rest + sign * width


@inline
def find_limits(is_safe: Callable[..., bool], m: Any, own: int, rest: float, place: int) -> None:
    low, high = _widest(is_safe, m, own, rest, -1.0), _widest(is_safe, m, own, rest, 1.0)
    found = low <= high and is_safe(m, own, low, high)
    m.limits[place] = low if found else math.inf
    m.limits[place + unsigned(1)] = high if found else -math.inf
