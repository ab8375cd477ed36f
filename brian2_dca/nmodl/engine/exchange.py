"""The kernels that carry values between the rows of sites and the arrays of their host."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call
from brian2_dca.jit.intrinsics import unsigned


@dataclass(frozen=True)
class Link:
    """Site i's variable `name` stands for `factor` times `array[index[i]]`."""

    name: str
    array: np.ndarray
    index: np.ndarray
    written: bool
    factor: float = 1.0
    #: Whether `index` stays as it is during a run.
    is_fixed: bool = False


@dataclass(frozen=True)
class Share:
    """What some sites add to `array[index[i]]`: rows of values, each with a sign.

    `covered` lists the elements that hold the sum, which is 0 where there is no site. If `area` is
    given, site i's values are divided by `area[0][area[1][i]]`.
    """

    array: np.ndarray
    covered: np.ndarray
    index: np.ndarray
    rows: list[tuple[np.ndarray, float]]
    ids: np.ndarray
    area: tuple[np.ndarray, np.ndarray] | None = None


@kernel
def gather(
    row: np.ndarray, array: np.ndarray, index: np.ndarray, factor: float, start: int, stop: int
) -> int:
    for i in range(unsigned(start), unsigned(stop)):
        row[i] = array[index[i]] * factor
    return 0


def _is_run(index: np.ndarray) -> bool:
    """Whether the indices count up by one, so that a loop over them can be vectorised."""
    return bool((np.diff(index.astype(np.int64)) == 1).all())


@kernel
def gather_run(
    row: np.ndarray, array: np.ndarray, first: int, factor: float, start: int, stop: int
) -> int:
    for i in range(unsigned(start), unsigned(stop)):
        row[i] = array[unsigned(first) + i] * factor
    return 0


def gathering(row: np.ndarray, link: Link, start: int, stop: int) -> Call:
    if link.is_fixed and _is_run(link.index):
        return Call(gather_run, (row, link.array, int(link.index[0]), link.factor, start, stop))
    return Call(gather, (row, link.array, link.index, link.factor, start, stop))


@kernel
def scatter(
    row: np.ndarray, array: np.ndarray, index: np.ndarray, factor: float, start: int, stop: int
) -> int:
    for i in range(unsigned(start), unsigned(stop)):
        array[index[i]] = row[i] / factor
    return 0


@kernel
def gather_events(
    row: np.ndarray,
    array: np.ndarray,
    index: np.ndarray,
    factor: float,
    sites: np.ndarray,
    events: np.ndarray,
    count: int,
) -> int:
    for k in range(count):
        row[sites[events[k]]] = array[index[sites[events[k]]]] * factor
    return 0


@kernel
def scatter_events(
    row: np.ndarray,
    array: np.ndarray,
    index: np.ndarray,
    factor: float,
    sites: np.ndarray,
    events: np.ndarray,
    count: int,
) -> int:
    for k in range(count):
        array[index[sites[events[k]]]] = row[sites[events[k]]] / factor
    return 0


@kernel
def start_pool(
    row: np.ndarray, starts: np.ndarray, array: np.ndarray, index: np.ndarray, first: bool
) -> int:
    """Give a written concentration its starting value, which is the last that someone else set.

    Before the first start, 0 counts as not set. The array may have single precision.
    """
    for i in range(len(starts)):
        value = array[index[i]]
        if value != 0.0 if first else abs(value - row[i]) > 1e-6 * abs(value):
            starts[i] = value
        array[index[i]] = row[i] = starts[i]
    return 0


@kernel
def zero(array: np.ndarray, index: np.ndarray) -> int:
    for k in range(len(index)):
        array[index[k]] = 0.0
    return 0


@kernel
def zero_run(array: np.ndarray, first: int, count: int) -> int:
    for i in range(unsigned(first), unsigned(first + count)):
        array[i] = 0.0
    return 0


@kernel
def accumulate(
    array: np.ndarray, index: np.ndarray, row: np.ndarray, order: np.ndarray, sign: float
) -> int:
    for k in range(len(order)):
        array[index[k]] += sign * row[order[k]]
    return 0


@kernel
def accumulate_run(array: np.ndarray, first: int, rows: Any, signs: Any, fresh: bool) -> int:
    for i in range(unsigned(len(rows[0]))):
        total = 0.0 if fresh else array[unsigned(first) + i]
        for k in range(len(rows)):
            total += signs[k] * rows[k][i]
        array[unsigned(first) + i] = total
    return 0


@kernel
def accumulate_per_area(
    array: np.ndarray,
    index: np.ndarray,
    row: np.ndarray,
    order: np.ndarray,
    sign: float,
    areas: np.ndarray,
    places: np.ndarray,
) -> int:
    for k in range(len(order)):
        array[index[k]] += sign * row[order[k]] / areas[places[order[k]]]
    return 0


def line_up(shares: list[Share]) -> bool:
    """Whether site k of each share, and no other, adds to element k of those that are covered."""
    index = shares[0].index
    return _is_run(index) and all(
        not x.area and np.array_equal(x.index, index) and np.array_equal(x.covered, index)
        for x in shares
    )


def summation(shares: list[Share], low: int = 0, high: int = 2**32) -> list[Call]:
    """Return the calls that set an array to the sum of all shares, from `low` up to `high`.

    Shares are added in the order given. Sites are added in the order of their ids, so the rounding
    does not depend on how they are listed.
    """
    array, calls = shares[0].array, list[Call]()
    is_covered = np.zeros(len(array), dtype=bool)
    for share in shares:
        is_covered[share.covered] = True
    covered = (low + np.flatnonzero(is_covered[low:high])).astype(np.uint32)
    for share in shares if len(covered) else ():
        sites = np.flatnonzero((share.index >= low) & (share.index <= covered[-1]))
        index = share.index[sites]
        is_run = len(sites) and _is_run(sites) and _is_run(index) and not share.area
        if not (calls or is_run and len(sites) == len(covered)):
            run = array, int(covered[0]), len(covered)
            calls.append(Call(zero_run, run) if _is_run(covered) else Call(zero, (array, covered)))
        if is_run:
            rows = tuple(row[sites[0] : sites[-1] + 1] for row, _ in share.rows)
            signs = tuple(sign for _, sign in share.rows)
            calls.append(Call(accumulate_run, (array, int(index[0]), rows, signs, not calls)))
        elif len(sites):
            order = sites[np.lexsort((*share.ids[::-1, sites], index))].astype(np.uint32)
            add, more = (accumulate_per_area, share.area) if share.area else (accumulate, ())
            index = share.index[order]
            calls += [Call(add, (array, index, x, order, sign, *more)) for x, sign in share.rows]
    return calls


@kernel
def clear_left(array: np.ndarray, left: np.ndarray, covered: np.ndarray, clear: bool) -> int:
    """Note what sums have `left` in an array, where that is not known yet (NaN).

    With `clear`, zero it where no sum is made any more, unless it has been set since.
    """
    for k in range(len(left)):
        unknown = left[k] != left[k]
        if unknown:
            left[k] = array[k]
        if clear and covered[k]:
            left[k] = np.nan
        elif clear and (unknown or array[k] == left[k]):
            array[k] = 0.0
    return 0
