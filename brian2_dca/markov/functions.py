"""What a model's expressions and statements call at run time."""

import math
from typing import NamedTuple

import numpy as np

from brian2_dca.events.clock import compensated_add
from brian2_dca.jit import inline
from brian2_dca.jit.intrinsics import signed
from brian2_dca.rng.stream import uniform

#: The relative round-off allowed for in a sum that was computed outside the event loop, by type.
OUTSIDE_ROUND_OFF = {"float64": 2.0**-42, "float32": 2.0**-19}

#: Brian2's random functions, and what stands for each in `rng`.
RANDOM_FUNCTIONS = {"rand": "uniform", "randn": "normal", "poisson": "poisson"}


class Table(NamedTuple):
    """A timed array. Brian2 rounds a time to one of `parts` points in a row before it looks."""

    values: np.ndarray
    step: float
    parts: int


@inline
def exprel(x: float) -> float:
    return 1.0 if x == 0.0 else (x if x == math.inf else math.expm1(x) / x)


@inline
def clip(x: float, low: float, high: float) -> float:
    return low if x < low else (high if x > high else x)


@inline
def timestep(t: float, dt: float) -> int:
    return signed((t + 1e-3 * dt) / dt)


@inline
def row_at(table: Table, position: float) -> int:
    return int(min(position, len(table.values) - 1.0)) if position > 0.0 else 0


@inline
def rounded_row(table: Table, t: float) -> int:
    """Return the row that a `NeuronGroup` on the same clock would read, for a fixed time."""
    return row_at(table, (t / (table.step / table.parts) + 0.5) / table.parts)


@inline
def exact_row(table: Table, t: float) -> int:
    """Return the row in force at an event, which may be just before the next row."""
    return row_at(table, t / table.step * (1.0 + 1e-14) + 1e-9)


@inline
def look_up(table: Table, row: int, column: float = 0) -> float:
    if not 0 <= column < table.values.shape[1]:
        return math.nan
    return table.values[row, signed(column)]


@inline
def accumulate(
    values: np.ndarray, carry: np.ndarray, item: int, amount: float, round_off: float
) -> float:
    """Add to a variable so that later taking the same amount away restores it exactly.

    A row of `carry` holds the value last stored here, the part of the true sum that this value
    lacks, and how uncertain the sum is. It is uncertain only if someone else set it, such as a
    script that summed the initial input in plain floats; a remainder below that is zero.
    """
    before: float = np.float64(values[item])
    if before != carry[item, 0]:
        carry[item, 1] = 0.0
        carry[item, 2] = abs(before) * round_off
    high, low = compensated_add(before, carry[item, 1], amount)
    if abs(high) < carry[item, 2]:
        high, low, carry[item, 2] = 0.0, 0.0, 0.0
    values[item] = high
    if not abs(values[item]) < math.inf:  # an infinite sum has no remainder
        values[item] = before + amount
        carry[item, 0] = math.nan
        return values[item]
    stored = values[item]
    carry[item, 0] = stored
    carry[item, 1] = low + (high - stored)
    return stored


@inline
def add_rates(total: float, rates: tuple[float, ...]) -> float:
    """Add rates in order. The sum is NaN if any is negative."""
    valid = True
    for k in range(len(rates)):
        total += rates[k]
        valid &= rates[k] >= 0.0
    return total if valid else math.nan


@inline
def choose(rates: np.ndarray, stream: np.ndarray) -> int:
    """Pick one of a neuron's transitions by its rate, or -1 if none is possible."""
    total = 0.0
    for k in range(len(rates)):
        total += rates[k]
    remaining = uniform(stream) * total
    chosen = -1
    for k in range(len(rates)):
        if rates[k] > 0.0:
            chosen = k
            remaining -= rates[k]
            if remaining < 0.0:
                break
    return chosen


@inline
def any_of(tests: tuple[bool, ...]) -> bool:
    found = False
    for k in range(len(tests)):
        found |= tests[k]
    return found
