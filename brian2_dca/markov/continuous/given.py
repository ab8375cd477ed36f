"""Spikes at given times."""

import math
from typing import NamedTuple

import numpy as np

from brian2_dca.events.instants import end_of, later, start_of
from brian2_dca.jit import inline
from brian2_dca.jit.intrinsics import signed


class Train(NamedTuple):
    """Neuron i has the rising times from `first[i]` up to `first[i + 1]`, in seconds."""

    first: np.ndarray
    times: np.ndarray
    period: float  # or 0


def as_train(size: int, neurons: np.ndarray, times: np.ndarray, period: float) -> Train:
    if neurons.ndim != 1 or neurons.shape != times.shape:
        raise ValueError(
            f"indices and times must be vectors of one length, got the shapes {neurons.shape} and "
            f"{times.shape}"
        )
    if (bad := neurons[(neurons < 0) | (neurons >= size) | (neurons % 1 != 0)]).size:
        raise ValueError(f"an index must be a whole number from 0 to {size - 1}, got {bad[0]}")
    if (bad := times[~((times >= 0) & (times < math.inf))]).size:
        raise ValueError(f"a spike's time must be finite and not negative, got {bad[0]} s")
    if not 0 <= period < math.inf or period and not times.max(initial=0.0) < start_of(period):
        raise ValueError(f"the period must be 0 or longer than all times, got {period} s")
    order = np.lexsort((times, neurons))
    neurons, times = neurons[order].astype(np.int64), times[order]
    if (twice := np.flatnonzero((np.diff(neurons) == 0) & (times[1:] <= end_of(times[:-1])))).size:
        raise ValueError(f"neuron {neurons[twice[0]]} has two spikes at {times[twice[0]]} s")
    first = np.searchsorted(neurons, np.arange(size + 1))
    first.flags.writeable = times.flags.writeable = False
    return Train(first, times, period)


@inline
def next_given(train: Train, neuron: int, t: float, last: float) -> float:
    """Return a neuron's first time from the instant `t` on, unless that was its `last`."""
    first, stop = train.first[neuron], train.first[signed(neuron) + 1]
    earliest = start_of(t)
    if start_of(t) <= last <= end_of(t):
        earliest = max(end_of(last), 5e-324)
    cycle = max(np.floor(t / train.period) - 1.0, 0.0) if train.period else 0.0
    for _ in range((4 if train.period else 1) if first < stop else 0):
        low, high, start = first, stop, cycle * train.period
        while low < high:
            middle = (low + high) >> 1
            is_past = later(train.times[middle], start) < earliest
            low, high = (middle + 1, high) if is_past else (low, middle)
        if low < stop:
            return later(train.times[low], start)
        cycle += 1.0
    return math.inf
