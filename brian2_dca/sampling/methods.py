"""Making samplers: by name, from rates, and from their stored form."""

import math
from typing import Any

import numpy as np

from brian2_dca.checks import check_choice, check_integer
from brian2_dca.jit import kernel
from brian2_dca.jit.intrinsics import signed
from brian2_dca.sampling import alias, dca
from brian2_dca.sampling.algorithm import MAX_ITEMS, Arrays, Sampler, require, stored
from brian2_dca.sampling.interface import ALGORITHMS, TooManyRatesError, rate_of, set_rate

METHODS = tuple(ALGORITHMS)
#: The methods that have a class for each distinct rate, and so can run out of classes.
DISCRETE_METHODS = ("dca", "bulk")
CLASS_LIMIT = f'like "bulk", method "dca" holds at most {dca.MAX_CLASSES} distinct rates'

#: The version of the form that `flatten_sampler` returns.
SAMPLER_FORMAT = 1


def empty_sampler(method: str, items: int) -> Sampler:
    """Return a sampler of `items` items, all at rate 0."""
    empty = ALGORITHMS[check_choice("method", method, METHODS)].empty
    assert empty is not None
    return empty(check_integer("the number of items", items, 1, MAX_ITEMS))


@kernel
def _write(sampler: Sampler, items: np.ndarray, rates: np.ndarray) -> bool:
    for i in range(len(items)):
        if not set_rate(sampler, signed(items[i]), rates[i]):
            return False
    return True


@kernel
def _read(sampler: Sampler, items: np.ndarray, rates: np.ndarray) -> None:
    for i in range(len(items)):
        rates[i] = rate_of(sampler, signed(items[i]))


def write_rates(sampler: Sampler, first: int, rates: np.ndarray) -> bool:
    """Give checked rates to the idle items from `first` on. Return whether all found a class."""
    (places,) = rates.nonzero()
    return _write(sampler, (first + places).astype(np.uint32), rates[places])


def rates_of(sampler: Sampler, items: np.ndarray) -> np.ndarray:
    """Return the rates of `items`, which must be in range."""
    rates = np.empty(len(items))
    _read(sampler, items.astype(np.uint32, copy=False), rates)
    return rates


def same_rates(one: Sampler, other: Sampler) -> bool:
    """Return whether two samplers of equal size hold the same rates."""
    for start in range(0, one.items, 2**20):
        items = np.arange(start, min(start + 2**20, one.items), dtype=np.uint32)
        if not np.array_equal(rates_of(one, items), rates_of(other, items)):
            return False
    return True


def _check_rates(name: str, values: Any) -> tuple[np.ndarray, float]:
    rates = np.array(values, dtype=np.float64) + 0.0
    if rates.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {rates.shape}")
    check_integer("the number of items", len(rates), 1, MAX_ITEMS)
    bad = np.flatnonzero(~((rates >= 0) & (rates < np.inf)))
    if bad.size:
        raise ValueError(
            f"{name} must be finite and not negative; item {bad[0]} has {rates[bad[0]]}"
        )
    with np.errstate(over="ignore"):
        total = float(rates.sum())
    if total == math.inf:
        raise ValueError(f"the sum of the {name} is too large for a float")
    return rates, total


def make_sampler(method: str, rates: Any) -> Sampler:
    """Return a sampler that draws each item in proportion to its rate.

    Parameters
    ----------
    method : str
        One of `METHODS`.
    rates : array_like
        The first rate of each item: finite and not negative. `set_rate` changes them later.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> sampler = sampling.make_sampler("dca", [1.0, 0.0, 3.0])
    >>> sampler.items
    3
    """
    rates, _ = _check_rates("rates", rates)
    sampler = empty_sampler(method, len(rates))
    if not write_rates(sampler, 0, rates):
        raise TooManyRatesError(
            f'{CLASS_LIMIT}, got {len(np.unique(rates[rates > 0]))}; use "composition_rejection"'
        )
    return sampler


def make_alias_table(weights: Any) -> Sampler:
    """Return Walker's alias table: a sampler without `set_rate`, for weights that never change.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> table = sampling.make_alias_table([0, 5])
    >>> sampling.draw(table, sampling.total_rate(table), sampling.new_stream(1))
    1
    """
    weights, total = _check_rates("weights", weights)
    if total == 0.0:
        raise ValueError("at least one weight must be positive")
    return alias.build(weights, total)


def flatten_sampler(sampler: Sampler) -> dict[str, np.ndarray]:
    """Return new plain arrays from which `rebuild_sampler` continues bit for bit."""
    methods = [name for name, algorithm in ALGORITHMS.items() if algorithm.state is type(sampler)]
    if not methods:
        raise TypeError(f"expected a sampler from make_sampler, got {type(sampler).__name__}")
    algorithm = ALGORITHMS[methods[0]]
    if algorithm.members:
        members = algorithm.members(sampler)
    else:
        everything = np.arange(sampler.items, dtype=np.uint32)
        members = everything[rates_of(sampler, everything) > 0]
    return {
        "format": np.array(SAMPLER_FORMAT, dtype=np.int64),
        "method": np.array(methods[0]),
        "items": np.array(sampler.items, dtype=np.int64),
        "members": members,
        "rates": rates_of(sampler, members),
        **{name: array.copy() for name, array in algorithm.history(sampler).items()},
    }


def rebuild_sampler(saved: Arrays, method: str | None = None, items: int | None = None) -> Sampler:
    """Return the sampler that `flatten_sampler` described, or raise ValueError.

    If given, `method` and `items` are what the stored sampler must have.
    """
    version = int(stored(saved, "format", np.int64))
    if version != SAMPLER_FORMAT:
        raise ValueError(
            f"the sampler is stored in format {version}, but this version of brian2_dca "
            f"reads format {SAMPLER_FORMAT}"
        )
    name, size = str(saved.get("method")), int(stored(saved, "items", np.int64))
    require(name in METHODS and method in (None, name), f"the sampler has method {name!r}")
    require(0 < size <= MAX_ITEMS and items in (None, size), f"the sampler has {size} items")
    members = stored(saved, "members", np.uint32, None)
    rates = stored(saved, "rates", np.float64, members.shape)
    require((members < size).all(), "an item is out of range")
    require(np.diff(np.sort(members)).all(), "an item is listed twice")
    require(((rates > 0) & (rates < np.inf)).all(), "a rate is not positive and finite")
    sampler = empty_sampler(name, size)

    def fill() -> None:
        require(_write(sampler, members, rates), "there are too many distinct rates")

    ALGORITHMS[name].restore(sampler, saved, fill)
    return sampler
