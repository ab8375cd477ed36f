"""Solutions of linear equations over a time `h`, and how far they can go within it.

One equation is dx/dt = scale * (own * x + rest). Its common factor is kept apart, so that the
value which x approaches, -rest / own, is free of that factor's rounding.
"""

import math

import numpy as np

from brian2_dca.events.intervals import Interval, scaled
from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import bits_float, float_bits, rarely_called, unsigned
from brian2_dca.markov.functions import Table, exact_row, look_up
from brian2_dca.rng.polynomials import exp, maximum, minimum, select

#: Below this, a difference of two exponentials would cancel, and its series is used.
SMALL = 1 / 16
#: A timed array has no known range over more rows than this.
MOST_ROWS = 512


@inline
def _exprel_series(z: float) -> float:
    tail = 1 / 120 + z * (1 / 720 + z * (1 / 5040 + z * (1 / 40320 + z * (1 / 362880))))
    return 1.0 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * tail)))


@inline
def relax(x: float, scale: float, own: float, rest: float, h: float) -> float:
    z = scale * own * h
    if abs(z) < SMALL:
        return x + scaled(scale, scaled(own, x) + rest) * h * _exprel_series(z)
    goal = -rest / own
    return goal + scaled(x - goal, exp(z))


@inline
def chain_of_two(a: float, b: float, exp_a: float, exp_b: float, h: float) -> float:
    """Return what a variable gains from a unit of another that drives it with the coefficient 1.

    They grow at the rates `a` and `b`, which may be equal. This is the divided difference of
    exp(rate * h), and `exp_a` and `exp_b` are its two values.
    """
    z = (a - b) * h
    return h * exp_b * _exprel_series(z) if abs(z) < SMALL else (exp_a - exp_b) / (a - b)


@outline
def chain_of_three(a: float, b: float, c: float, h: float) -> float:
    """Return the second divided difference, for a drive that passes through a third variable."""
    low, middle, high = min(a, b, c), max(min(a, b), min(max(a, b), c)), max(a, b, c)
    p, q, at_low = (middle - low) * h, (high - low) * h, exp(low * h)
    if abs(q) > 0.5:
        at_middle = exp(middle * h)
        upper = chain_of_two(high, middle, exp(high * h), at_middle, h)
        return (upper - chain_of_two(middle, low, at_middle, at_low, h)) / (high - low)
    total = weight = 0.5
    products = of_p = 1.0  # the sum of all products of k factors p or q, and p**k
    for k in range(1, 16):
        of_p *= p
        products = q * products + of_p
        weight /= k + 2
        total += weight * products
    return h * h * at_low * total


@inline
def _multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, factor: float) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            total = 0.0
            for k in range(len(a)):
                total += a[i, k] * b[k, j]
            out[i, j] = factor * total


@inline
def _speed(space: np.ndarray) -> float:
    """Bound the norm of the matrix in the best units for each variable, by its cycles."""
    size, largest = space.shape[1], 0.0
    for i in range(size):
        for j in range(size):
            space[1, i, j] = space[2, i, j] = abs(space[0, i, j])
    for length in range(1, size):
        walks, diagonal = space[2 + (length - 1) % 2], 0.0
        for i in range(size):
            diagonal = max(diagonal, walks[i, i])
        largest = max(largest, diagonal ** (1.0 / length))
        _multiply(walks, space[1], space[2 + length % 2], 1.0)
    return (size - 1) * largest


@outline
def solve_system(space: np.ndarray, x: np.ndarray, h: float) -> None:
    """Advance `x[0]` by the matrix `space[0]`, whose last column holds the constant terms.

    `space` has room for four matrices, and `x` for three vectors. Over a short time the series of
    the exponential is applied to the vector. Otherwise that of a shorter time is squared.
    """
    rarely_called()
    size, matrix, span = space.shape[1], space[0], _speed(space) * h
    if span <= 1.0:
        for i in range(size):
            x[1, i] = x[0, i]
        for order in range(1, size + 20):
            term, following, settled = x[2 - order % 2], x[1 + order % 2], order > size
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += matrix[i, j] * term[j]
                following[i] = total * (h / order)
                settled &= abs(following[i]) <= 1e-18 * abs(x[0, i])
                x[0, i] += following[i]
            if settled:
                break
        return
    squarings = 0
    while span > 0.5 and squarings < 2000:
        span, h, squarings = 0.5 * span, 0.5 * h, squarings + 1
    space[1] = 0.0
    turn = 0
    for order in range(size + 14, -1, -1):  # Horner's scheme, starting from a zero matrix
        _multiply(matrix, space[1 + turn], space[2 - turn], h / (order + 1))
        turn = 1 - turn
        for i in range(size):
            space[1 + turn, i, i] += 1.0
    for _ in range(squarings):
        _multiply(space[1 + turn], space[1 + turn], space[2 - turn], 1.0)
        turn = 1 - turn
    for i in range(size):
        x[1, i] = 0.0
        for j in range(size):
            x[1, i] += space[1 + turn, i, j] * x[0, j]
    for i in range(size):
        x[0, i] = x[1, i]


@inline
def reach(x: float, scale: float, own: float, rest: float, h: float, upper: bool) -> float:
    """Return one end of the range of x, given the end of `rest` that pushes it that way."""
    z, slope = -scale * own * h, scaled(scale, scaled(own, x) + rest)
    # This is a little more than (1 - exp(-z))/z, and much quicker. There is no branch, since that
    # would follow each target's refractoriness and horizon.
    stretched = select(z > -2.0, h / (1.0 + 0.5 * z), math.inf)
    far = select(z >= 2.0, -rest / own, x + scaled(slope, stretched))
    return select((far <= x if upper else far >= x) | math.isnan(x), x, far)


@inline
def narrowed(end: float, now: float, slope: float, h: float, upper: bool) -> float:
    """Tighten an end of a range, given the same end of the derivative's."""
    if slope <= 0.0 if upper else slope >= 0.0:
        return now
    far = now + scaled(h, slope)
    return far if (far < end if upper else far > end) else end


@inline
def epoch_of(t: float, fastest: float, spread: float, driven: float, is_coupled: bool) -> float:
    """Return the time as of which amplitudes are kept at `t`. It depends on nothing but `t`.

    It is so near that no term cancels more than about eight bits of another. After an epoch that
    is a matter of `spread`, the largest difference of two rates of growth. Before it, a variable
    loses its own part against what drives it, at no more than the rate `driven`. `fastest` is the
    largest size of a rate.
    """
    after = minimum(0.5, (8.0 if is_coupled else 32.0) / fastest)
    after = minimum(after, 5.0 / spread) if is_coupled else after
    before = minimum(0.5, minimum(32.0 / fastest, 5.0 / driven)) if is_coupled else 0.0
    span = bits_float(float_bits(before + after) & unsigned(0x7FF << 52))
    start = np.floor(t * (1.0 / span)) * span
    return select(t - start <= span, start + maximum(span - after, 0.0), t)


@outline
def stretch(table: Table, t: float, column: float) -> tuple[float, float, float]:
    """Return a timed array's value at `t`, a time from which it has had it, and one until which."""
    row = exact_row(table, t)
    value, following = look_up(table, row, column), row + 1
    last = min(len(table.values), row + MOST_ROWS)
    while following < last and look_up(table, following, column) == value:
        following += 1
    until = following * table.step if following < len(table.values) else math.inf
    return value, row * table.step if row else -math.inf, until


@outline
def table_range(table: Table, times: Interval, columns: Interval) -> Interval:
    first, last = exact_row(table, times[0]), exact_row(table, times[1])
    known = times[0] <= times[1] and 0 <= columns[0] <= columns[1] < table.values.shape[1]
    if not known or last - first > MOST_ROWS:
        return -math.inf, math.inf
    low, high = math.inf, -math.inf
    for row in range(first, last + 1):
        for column in range(int(columns[0]), int(columns[1]) + 1):
            value = table.values[row, column]
            if math.isnan(value):
                return -math.inf, math.inf
            low, high = min(low, value), max(high, value)
    return low, high
