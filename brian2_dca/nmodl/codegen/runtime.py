"""The functions that generated kernels call. The common ones are free of branches and of library
calls, so that a loop over sites vectorises and gives the same bits in every lane."""

import math
from typing import Any

import numpy as np
from numpy import uint64

from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import bits_float
from brian2_dca.nmodl.analysis.evaluate import EQUALITY_TOLERANCE, LARGEST_EXPONENT
from brian2_dca.rng.located import DRAW_STREAMS, box_muller, located_words, positive_uniform
from brian2_dca.rng.polynomials import LN2, expm1, fma, minimum, positive_log, reduced_exp, select
from brian2_dca.rng.polynomials import exp as unlimited_exp

INFINITY, NAN = math.inf, math.nan
#: What all sites share is t and dt, then from here on where each table starts and the last one
#: stops, and then each table's arguments and values.
TABLES = 2


@inline
def equal(a: float, b: float) -> bool:
    return (a == b) | (abs(a - b) <= EQUALITY_TOLERANCE * minimum(abs(a), abs(b)))


@inline
def exp(x: float) -> float:
    """As in NEURON, it is constant beyond the largest exponent, and 0 below its negative."""
    p, n = reduced_exp(minimum(x, LARGEST_EXPONENT))
    whole = bits_float((n + uint64(1023)) << uint64(52))
    return select(x < -LARGEST_EXPONENT, 0.0, fma(whole, p, whole))


@inline
def exprelr(x: float) -> float:
    return select(abs(x) < 1e-300, 1.0, x / expm1(x))


@inline
def log(x: float) -> float:
    tiny = x < 1e-300
    y = positive_log(select(tiny, x * 2.0**128, x)) - select(tiny, 128.0 * LN2, 0.0)
    return select(x > 0.0, select(x < INFINITY, y, x), select(x == 0.0, -INFINITY, NAN))


@inline
def power(x: float, y: float) -> float:
    whole = np.floor(y) == y
    size = unlimited_exp(y * log(abs(x)))
    # A whole power of a whole number may serve as an index or be compared.
    size = select(whole & (y > 0.0) & (np.floor(x) == x), np.rint(size), size)
    negative = select(whole, select(np.floor(0.5 * y) == 0.5 * y, size, -size), NAN)
    return select((y == 0.0) | (x == 1.0), 1.0, select(x < 0.0, negative, size))


@inline
def draw_words(location: Any, stream: float, count: float) -> Any:
    seed, mechanism, cell, site = location
    return located_words(seed, mechanism, uint64(DRAW_STREAMS + stream), uint64(count), cell, site)


@inline
def draw_normal(location: Any, stream: float, count: float) -> float:
    words = draw_words(location, stream, count)
    return box_muller(words[0], words[1])[0]


@inline
def draw_uniform(location: Any, stream: float, count: float) -> float:
    """Return a deviate in (0, 1): files take its logarithm, and scale it to an index."""
    return minimum(positive_uniform(draw_words(location, stream, count)[0]), 1.0 - 2.0**-53)


@outline
def _segment(shared: np.ndarray, k: float, x: float) -> tuple[float, float]:
    """Return the value and the slope of table `k`, which is constant beyond its ends."""
    start, stop = int(shared[TABLES + int(k)]), int(shared[TABLES + int(k) + 1])
    size = (stop - start) // 2
    xs, ys = shared[start : start + size], shared[start + size : stop]
    low, high = 0, size - 1
    if x <= xs[low] or x >= xs[high]:
        return ys[low if x <= xs[low] else high], 0.0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if xs[middle] <= x else (low, middle)
    slope = (ys[high] - ys[low]) / (xs[high] - xs[low])
    return ys[low] + slope * (x - xs[low]), slope


@inline
def table(shared: np.ndarray, k: float, x: float) -> float:
    return _segment(shared, k, x)[0]


@inline
def table_slope(shared: np.ndarray, k: float, x: float) -> float:
    return _segment(shared, k, x)[1]


@outline
def share_with_twins(values: np.ndarray, steps: np.ndarray, i: int) -> None:
    """Give site i's value to the other sites of its ring."""
    other = i + int(steps[i])
    while other != i:
        values[other] = values[i]
        other += int(steps[other])


@outline
def clear(work: np.ndarray, start: int, stop: int) -> None:
    for k in range(start, stop):
        work[k] = 0.0


@outline
def solve_dense(work: np.ndarray, n: int) -> None:
    """Gaussian elimination on n rows of n entries and a right side, which becomes the solution.

    Rows are scaled first, since a conservation law and a rate equation differ widely in size. A
    singular system gives values that are not finite.
    """
    width = n + 1
    for row in range(0, n * width, width):
        largest = 0.0
        for column in range(n):
            largest = max(largest, abs(work[row + column]))
        for column in range(width):
            work[row + column] /= largest
    for k in range(n):
        top = best = k * width
        for row in range(top, n * width, width):
            if abs(work[row + k]) > abs(work[best + k]):
                best = row
        for column in range(k, width):
            work[top + column], work[best + column] = work[best + column], work[top + column]
        for row in range(top + width, n * width, width):
            factor = work[row + k] / work[top + k]
            if factor != 0.0:
                for column in range(k + 1, width):
                    work[row + column] -= factor * work[top + column]
    for k in range(n - 1, -1, -1):
        value = work[k * width + n]
        for column in range(k + 1, n):
            value -= work[k * width + column] * work[column * width + n]
        work[k * width + n] = value / work[k * width + k]
