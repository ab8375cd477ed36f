"""What the models do with sites: finding neighbours, scattering particles, checking states."""

from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.checks import check_integer
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.intrinsics import signed, unsigned
from brian2_dca.rng.stream import integer, new_stream
from brian2_dca.sampling.algorithm import Sampler
from brian2_dca.sampling.methods import empty_sampler, write_rates

#: The largest side of a square lattice whose sites a sampler can number.
MAX_SIDE = 46340
#: A direction's opposite is `direction ^ 1`.
LEFT, RIGHT, UP, DOWN = range(4)


def check_side(side: Any) -> int:
    return check_integer("the side of the lattice", side, 1, MAX_SIDE)


@inline
def neighbours(site: int, side: int) -> tuple[int, int, int, int]:
    """Return the site in each direction on a periodic square lattice, numbered along its rows."""
    column, sites = signed(unsigned(site) % unsigned(side)), side * side
    return (
        site - 1 + side * (column == 0),
        site + 1 - side * (column == side - 1),
        site - side + sites * (site < side),
        site + side - sites * (site + side >= sites),
    )


@inline
def towards(around: tuple[int, int, int, int], direction: int) -> int:
    """Return `around[direction]`, without the jump that indexing a tuple compiles to."""
    odd, vertical = direction & 1, direction >> 1
    along = around[LEFT] + odd * (around[RIGHT] - around[LEFT])
    across = around[UP] + odd * (around[DOWN] - around[UP])
    return along + vertical * (across - along)


def starting_stream(seed: int) -> np.ndarray:
    """Return the stream for the initial state, which is apart from that of the events."""
    return new_stream(seed, 1)


@kernel
def _select(chosen: np.ndarray, wanted: int, stream: np.ndarray) -> None:
    for site in range(len(chosen)):
        chosen[site] = integer(stream, len(chosen) - site) < wanted
        wanted -= chosen[site]


def random_subset(shape: tuple[int, ...], fraction: float, seed: int) -> np.ndarray:
    """Mark the nearest whole number to this fraction of the sites. All subsets are equal."""
    chosen = np.empty(shape, dtype=bool)
    _select(chosen.ravel(), round(fraction * chosen.size), starting_stream(seed))
    return chosen


def sampler_of(method: str, items: int, read_rates: Callable[..., None], model: Any) -> Sampler:
    """Return a sampler of a model's rates, or None if it has too few classes.

    `read_rates(model, first, rates)` gives them a piece at a time, which keeps memory small.
    """
    sampler = empty_sampler(method, items)
    for first in range(0, items, 2**16):
        rates = np.empty(min(2**16, items - first))
        read_rates(model, first, rates)
        if not write_rates(sampler, first, rates):
            return None
    return sampler


def check_counts(name: str, value: Any, shape: tuple[int, ...], maximum: int) -> np.ndarray:
    """Return `value` as an array of this shape that holds whole numbers from 0 to `maximum`."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold numbers or booleans, got {array.dtype}")
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    if array.dtype.kind != "b":
        valid = (array >= 0) & (array <= np.float64(maximum)) & (array == np.floor(array))
        if not valid.all():
            allowed = "booleans" if maximum == 1 else f"whole numbers from 0 to {maximum}"
            raise ValueError(f"{name} must hold {allowed}, got {array[~valid][0]}")
    return array


def check_flags(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return `value` as a Boolean array of this shape."""
    return np.require(check_counts(name, value, shape, 1), bool, ["C", "W", "E"])


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock a copy of some state, so that writing to it fails instead of having no effect."""
    array.flags.writeable = False
    return array
