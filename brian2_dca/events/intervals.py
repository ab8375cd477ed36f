"""Interval arithmetic, from which thinning gets its bounds.

An interval is a pair (low, high) that holds every value of an expression over some time. Ends may
be infinite, and NaN means that nothing is known. Rounding is not directed: `thinning_bound` leaves
room for it. A function is taken only over the part of an interval where it is defined.
"""

import math

import numpy as np

from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import bits_float, float_bits, signed, unsigned

Interval = tuple[float, float]

#: A bound exceeds the top of its interval by this factor at least.
MARGIN = 1.0 + 1e-9
#: Positive bounds are no smaller, so that rates that fade do not each take a class.
LEAST_BOUND = 2.0**-30


@inline
def thinning_bound(high: float) -> float:
    """Round up to a power of two, so that bounds fall into a few discrete classes."""
    if high <= 0.0:
        return 0.0
    return bits_float(float_bits(max(2.0 * MARGIN * high, LEAST_BOUND)) & unsigned(0x7FF << 52))


@inline
def scaled(factor: float, end: float) -> float:
    """An infinite end stands for finite values, so zero times it is zero."""
    return 0.0 if factor == 0.0 else factor * end


@inline
def rough_exp(x: float, upper: bool) -> float:
    """Bound exp(x) to within 7%. The bits of a float follow the chords between powers of two."""
    if not abs(x) < 700.0:
        return math.exp(x)
    chord = bits_float(unsigned(signed(x * (2.0**52 / math.log(2.0))) + (1023 << 52)))
    return chord if upper else 0.94 * chord


@inline
def greater(a: float, b: float, upper: bool) -> bool:
    """Compare two ends, for the upper or the lower end of the answer."""
    return (not a <= b) if upper else a > b


@inline
def at_least(a: float, b: float, upper: bool) -> bool:
    return (not a < b) if upper else a >= b


@inline
def hull(a: float, b: float) -> Interval:
    if a <= b:
        return a, b
    return (b, a) if b < a else (-math.inf, math.inf)


@inline
def union(a: Interval, b: Interval) -> Interval:
    return min(a[0], b[0]), max(a[1], b[1])


@inline
def _times(a: float, b: float) -> float:
    return 0.0 if (a == 0.0) | (b == 0.0) else a * b


@outline
def product(a: Interval, b: Interval) -> Interval:
    with_low = hull(_times(a[0], b[0]), _times(a[0], b[1]))
    return union(with_low, hull(_times(a[1], b[0]), _times(a[1], b[1])))


@inline
def reciprocal(a: Interval) -> Interval:
    if a[0] >= 0.0:
        return 1.0 / abs(a[1]), 1.0 / abs(a[0])
    return (-1.0 / abs(a[1]), -1.0 / abs(a[0])) if a[1] <= 0.0 else (-math.inf, math.inf)


@inline
def quotient(a: Interval, b: Interval) -> Interval:
    return product(a, reciprocal(b))


@inline
def magnitude(a: Interval) -> Interval:
    low, high = hull(abs(a[0]), abs(a[1]))
    return 0.0 if a[0] < 0.0 < a[1] else low, high


@outline
def power(base: Interval, exponent: Interval) -> Interval:
    p = exponent[0]
    if base[0] == base[1] and p == exponent[1]:  # for infinities, which have no parity
        return hull(base[0] ** p, base[0] ** p)
    if p == exponent[1] and p % 2.0 == 1.0:
        ends = hull(base[0] ** abs(p), base[1] ** abs(p))
        return ends if p > 0.0 else reciprocal(ends)
    if p == exponent[1] and p % 2.0 == 0.0:
        base = magnitude(base)
    elif p != exponent[1] and base[0] < 0.0:
        return -math.inf, math.inf
    low, high = max(base[0], 0.0) + 0.0, max(base[1], 0.0) + 0.0
    return union(hull(low**p, high**p), hull(low ** exponent[1], high ** exponent[1]))


@outline
def remainder(a: Interval, b: Interval) -> Interval:
    if a[0] == a[1] and b[0] == b[1]:
        return hull(a[0] % b[0], a[0] % b[0])
    if b[0] == b[1] and a[1] - a[0] < 0.5 * abs(b[0]) and a[0] % b[0] <= a[1] % b[0]:
        return a[0] % b[0], a[1] % b[0]
    low, high = quotient(a, b)
    if b[0] != b[1] and np.floor(low) == np.floor(high):
        whole = np.floor(low)
        least, most = hull(whole * b[0], whole * b[1])
        return a[0] - most, a[1] - least
    return union((0.0, 0.0), b)


@inline
def equality(a: Interval, b: Interval) -> tuple[bool, bool]:
    return (a[0] == b[1]) & (a[1] == b[0]), not (a[1] < b[0]) | (b[1] < a[0])


@inline
def _holds(a: Interval, point: float, period: float) -> bool:
    """Whether `point`, or another that is whole periods away, lies in the interval."""
    return not (point - a[0]) % period > a[1] - a[0]


@inline
def _wave(a: Interval, peak: float, at_low: float, at_high: float) -> Interval:
    low = -1.0 if _holds(a, peak + math.pi, 2.0 * math.pi) else min(at_low, at_high)
    return low, 1.0 if _holds(a, peak, 2.0 * math.pi) else max(at_low, at_high)


@outline
def sine(a: Interval) -> Interval:
    return _wave(a, 0.5 * math.pi, math.sin(a[0]), math.sin(a[1]))


@outline
def cosine(a: Interval) -> Interval:
    return _wave(a, 0.0, math.cos(a[0]), math.cos(a[1]))


@outline
def tangent(a: Interval) -> Interval:
    low, high = math.tan(a[0]), math.tan(a[1])
    return (low, high) if a[1] - a[0] < 3.0 and low <= high else (-math.inf, math.inf)
