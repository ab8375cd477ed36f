"""Finds the waves among the spikes of neurons that have positions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from brian2_dca.analysis.spikes import in_order_of_time
from brian2_dca.checks import check_real
from brian2_dca.jit import inline, kernel
from brian2_dca.quantities import number_and_unit, seconds, with_unit
from brian2_dca.space import ROUNDING, Space

#: A kernel takes this many spikes at a time, so that Ctrl-C is seen.
BATCH = 2**16


@dataclass(frozen=True, eq=False)
class Waves:
    """What `find_waves` returns. All but `label` have an entry for each wave, by onset."""

    onset: Any
    duration: Any
    size: np.ndarray
    origin: Any
    speed: Any
    label: np.ndarray

    def __len__(self) -> int:
        return len(self.size)


class Neighbours(NamedTuple):
    """Neuron n has those from `first[n]` up to `first[n + 1]`, itself among them."""

    first: np.ndarray
    neuron: np.ndarray


class Arrivals(NamedTuple):
    """A neuron's first spike in each of its waves, by wave. `first` is by wave."""

    first: np.ndarray
    neuron: np.ndarray
    wave: np.ndarray
    time: np.ndarray
    #: Scratch: by neuron, its arrival in the wave at hand, or in an earlier one.
    at: np.ndarray


@inline
def _earliest(earlier: np.ndarray, spike: int) -> int:
    while earlier[spike] != spike:
        earlier[spike] = earlier[earlier[spike]]
        spike = earlier[spike]
    return spike


@kernel
def _join(
    near: Neighbours,
    i: np.ndarray,
    t: np.ndarray,
    gap: float,
    latest: np.ndarray,
    earlier: np.ndarray,
    start: int,
    count: int,
) -> None:
    """Union-find, since the pairs of spikes would not fit into memory as a graph.

    A neighbour's latest spike is enough: any other within the gap is already joined to that.
    """
    for spike in range(start, min(start + count, len(i))):
        own = spike
        for k in range(near.first[i[spike]], near.first[i[spike] + 1]):
            other = latest[near.neuron[k]]
            if other >= 0 and t[spike] - t[other] <= gap:
                other = _earliest(earlier, other)
                earlier[max(own, other)] = min(own, other)
                own = min(own, other)
        latest[i[spike]] = spike


@inline
def _first_of_wave(arrivals: Arrivals, own: int) -> int:
    """Call it for all arrivals in turn, which keeps `at` up to date."""
    first, end = arrivals.first[arrivals.wave[own]], arrivals.first[arrivals.wave[own] + 1]
    for other in range(first, end if own == first else first):
        arrivals.at[arrivals.neuron[other]] = other
    return first


@kernel
def _sum_moments(
    near: Neighbours,
    arrivals: Arrivals,
    points: np.ndarray,
    box: np.ndarray,
    row: np.ndarray,
    sums: np.ndarray,
    start: int,
) -> None:
    """Sum the products of (1, step to the neighbour, its delay) around each arrival."""
    for own in range(start, start + len(sums)):
        neuron, first = arrivals.neuron[own], _first_of_wave(arrivals, own)
        for k in range(near.first[neuron], near.first[neuron + 1]):
            other = arrivals.at[near.neuron[k]]
            if other >= first:
                row[0], row[len(row) - 1] = 1.0, arrivals.time[other] - arrivals.time[own]
                for axis in range(len(box)):
                    step = points[near.neuron[k], axis] - points[neuron, axis]
                    laps = np.rint(step / box[axis]) if box[axis] else 0.0
                    row[1 + axis] = step - laps * box[axis]
                for a in range(len(row) - 1):
                    for b in range(len(row)):
                        sums[own - start, a, b] += row[a] * row[b]


@kernel
def _sum_slopes(
    near: Neighbours,
    arrivals: Arrivals,
    slopes: np.ndarray,
    sums: np.ndarray,
    start: int,
    count: int,
) -> None:
    for own in range(start, min(start + count, len(sums))):
        neuron, first = arrivals.neuron[own], _first_of_wave(arrivals, own)
        for k in range(near.first[neuron], near.first[neuron + 1]):
            other = arrivals.at[near.neuron[k]]
            if other >= first and other != own:
                for axis in range(slopes.shape[1]):
                    sums[own, axis] += slopes[other, axis]


def _slowness(near: Neighbours, arrivals: Arrivals, points: np.ndarray, box: np.ndarray) -> Any:
    """Return the slope of the arrival times at each arrival. Lengths are in radii.

    Jitter would add to the length of the fitted slope, so its direction is the neighbours'.
    """
    axes, count = len(box), len(arrivals.time)
    slopes, around = np.zeros((2, count, axes))
    ridge = np.diag([0.0] + [1e-10] * axes)  # the neighbours may lie on a line
    for start in range(0, count, BATCH):
        sums = np.zeros((min(BATCH, count - start), axes + 1, axes + 2))
        _sum_moments(near, arrivals, points, box, np.zeros(axes + 2), sums, start)
        fits = np.linalg.solve(sums[..., :-1] + ridge, sums[..., -1:])
        slopes[start : start + BATCH] = fits[:, 1:, 0]
    arrivals.at[:] = -1
    for start in range(0, count, BATCH):
        _sum_slopes(near, arrivals, slopes, around, start, BATCH)
    lengths = np.linalg.norm(around, axis=1)
    own = np.linalg.norm(slopes, axis=1)
    return np.divide((slopes * around).sum(axis=1), lengths, out=own, where=lengths > 0)


def _speeds(slowness: np.ndarray, wave: np.ndarray, size: np.ndarray) -> np.ndarray:
    ranked, first = slowness[np.lexsort((slowness, wave))], np.cumsum(size) - size
    median = (ranked[first + (size - 1) // 2] + ranked[first + size // 2]) / 2
    return np.divide(1, median, out=np.full(len(size), np.nan), where=median > 0)


def _neighbours(space: Space, points: np.ndarray, radius: float) -> Neighbours:
    blocks = [
        sparse.csr_array((np.ones(x.nnz, dtype=bool), x.indices, x.indptr), shape=x.shape)
        for _, x in (space.distances(points, points, radius) if len(points) else ())
    ]
    whole = sparse.vstack(blocks or [sparse.csr_array((0, 0))], format="csr")
    return Neighbours(whole.indptr.astype(np.int64), whole.indices.astype(np.int32, copy=False))


def _labels(near: Neighbours, i: np.ndarray, t: np.ndarray, gap: float) -> tuple[Any, Any]:
    """Return each wave's first spike, and each spike's wave."""
    latest, earlier = np.full(len(near.first) - 1, -1), np.arange(len(i))
    for start in range(0, len(i), BATCH):
        _join(near, i, t, gap, latest, earlier, start, BATCH)
    while not np.array_equal(further := earlier[earlier], earlier):
        earlier = further
    return np.unique(earlier, return_inverse=True)


def find_waves(i: Any, t: Any, positions: Any, radius: Any, gap: Any, box: Any = None) -> Waves:
    """Sort spikes into waves, and measure those.

    Two spikes are of one wave if a chain of spikes joins them, each within `radius` and `gap` of
    the next. So waves that collide count as one, and a lone spike is a wave of size 1.

    Parameters
    ----------
    i, t : array_like
        The neuron and the time of each spike, in any order.
    positions : array_like or Quantity
        A row of one to three coordinates for each neuron.
    radius, gap : float or Quantity
    box : float, Quantity or sequence, optional
        As for `spatial_connectivity`.

    Returns
    -------
    Waves
        `onset`, `duration`, `size` in neurons, `origin` (the first spike's position) and `speed`
        for each wave, by onset, and the `label` of each spike's wave. Units are those of the
        arguments. The speed is the front's median one, and NaN for a wave that does not travel.

    Examples
    --------
    >>> x = np.arange(100) * 10*um
    >>> waves = dca.find_waves(np.arange(100), x/(2*mm/second), x, radius=25*um, gap=20*ms)
    >>> print(waves.size, np.round(waves.speed/(mm/second), 3))
    [100] [2.]
    """
    space, clock = Space(positions, box), number_and_unit("t", t)[1]
    reach, pause = space.length("radius", radius), check_real("gap", seconds("gap", gap), 0)
    size = len(space.points)
    neurons, times, order = in_order_of_time(i, t, size, f"the {size} positions")
    if len(times) and (clock is None) != (number_and_unit("gap", gap)[1] is None):
        raise TypeError("t and gap must both have units, or neither")
    local = space.local_order()  # which spares the processor's cache
    active, neurons = np.unique(np.argsort(local)[neurons], return_inverse=True)
    points = space.points[local[active]]
    near = _neighbours(space, points, reach)
    firsts, wave = _labels(near, neurons, times, pause * ROUNDING)
    spikes = np.unique(wave * len(active) + neurons, return_index=True)[1]
    starts, at = np.searchsorted(wave[spikes], np.arange(len(firsts) + 1)), np.full(len(active), -1)
    arrivals = Arrivals(starts, neurons[spikes], wave[spikes], times[spikes], at)
    sizes, ends, label = np.diff(starts), times[firsts], np.empty_like(wave)
    np.maximum.at(ends, wave, times)
    label[order] = wave
    slowness = _slowness(near, arrivals, points / reach, space.box / reach)
    speed = space.with_unit(reach * _speeds(slowness, arrivals.wave, sizes))
    return Waves(
        onset=with_unit(times[firsts], clock),
        duration=with_unit(ends - times[firsts], clock),
        size=sizes,
        origin=space.with_unit(points[neurons[firsts]]),
        speed=speed if clock is None else speed / clock,
        label=label,
    )
