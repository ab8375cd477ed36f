"""Where a step's exact spikes go: onto a grid of one spike a neuron and step, and into logs."""

from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.instants import ahead_of, start_of
from brian2_dca.events.sorting import sort_neurons, sorting_space
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.calls import FULL
from brian2_dca.jit.frames import Buffer, Struct
from brian2_dca.jit.intrinsics import unsigned

LOG_CAPACITY = 1024


class SpikeLog(NamedTuple):
    """Spikes in order of time. The first two are vectors in compiled code, `Buffer`s in Python."""

    neurons: Any
    times: Any
    used: np.ndarray


def new_log(capacity: int = LOG_CAPACITY) -> SpikeLog:
    neurons, times = Buffer(np.zeros(capacity, dtype=np.int32)), Buffer(np.zeros(capacity))
    times.used = neurons.used
    return SpikeLog(neurons, times, neurons.used)


class GridCounts(Struct):
    late: int = 0  # the length of `Grid.late`
    latest: int = 0  # how many neurons spiked in the latest step
    repeater: int = 0  # 1 + the first neuron that had two spikes in a step


class Grid(NamedTuple):
    state: GridCounts
    late: np.ndarray  # the neurons that still owe spikes to later steps
    owed: np.ndarray  # per neuron: how many
    sorting: np.ndarray


def new_grid(size: int) -> Grid:
    late, owed = np.zeros(size, dtype=np.uint32), np.zeros(size, dtype=np.int64)
    return Grid(GridCounts(), late, owed, sorting_space(size))


@inline
def owe(grid: Grid, count: int, neuron: int) -> int:
    """Add a spike to those that the `count` late neurons owe. Return how many are late then."""
    if grid.owed[unsigned(neuron)] == 0:
        grid.late[unsigned(count)] = neuron
        count += 1
    grid.owed[unsigned(neuron)] += 1
    return count


@inline
def pay(grid: Grid, count: int) -> int:
    """Let each late neuron give one spike. Return how many are still late."""
    left = 0
    for k in range(count):
        grid.late[unsigned(left)] = neuron = grid.late[k]
        grid.owed[neuron] -= 1
        left += grid.owed[neuron] > 0
    if left and not grid.state.repeater:
        first = grid.late[0]
        for k in range(left):
            first = min(first, grid.late[k])
        grid.state.repeater = 1 + first
    return left


@kernel
def publish(grid: Grid, space: np.ndarray, log: np.ndarray, used: np.ndarray, now: bool) -> int:
    """Empty the log. If `now`, fill `space`: the neurons in order, then their number."""
    spikes, used[0] = used[0], 0
    late, count = grid.late, grid.state.late
    # Most steps have no repeats, and need not touch `owed`, which is rarely in the cache.
    plain = now and count == 0 and spikes <= len(late)
    if plain:
        for k in range(spikes):
            late[k] = log[k]
        sort_neurons(late, spikes, grid.sorting)
        for k in range(spikes):
            space[k] = late[k]
            plain &= k == 0 or late[k] != late[k - 1]
    if plain:
        space[-1] = grid.state.latest = spikes
        return 0

    for k in range(spikes):
        count = owe(grid, count, log[k])
    if now:
        sort_neurons(late, count, grid.sorting)
        for k in range(count):
            space[k] = late[k]
        space[-1] = grid.state.latest = count
        count = pay(grid, count)
    grid.state.late = count
    return 0


@inline
def step_at(time: float, dt: float) -> int:
    """Return the step that holds a time, by the very numbers at which the loops stop."""
    step = int(time / dt)
    return step + (start_of((step + 1) * dt) <= time) - (start_of(step * dt) > time)


@inline
def owe_nothing(grid: Grid) -> None:
    for k in range(grid.state.late):
        grid.owed[grid.late[k]] = 0
    grid.state.late = 0


@kernel
def keep_latest(grid: Grid, space: np.ndarray, log: SpikeLog, reached: float, dt: float) -> int:
    """As `publish`, where nothing reads the grid: only the last step counts, and none is owed."""
    owe_nothing(grid)  # a restore may have brought some back
    since, k, count = start_of(step_at(ahead_of(reached), dt) * dt), log.used[0], 0
    while k > 0 and log.times[k - 1] >= since:
        k -= 1
        count = owe(grid, count, log.neurons[k])
    sort_neurons(grid.late, count, grid.sorting)
    for k in range(count):
        space[k], grid.owed[grid.late[k]] = grid.late[k], 0
    space[-1] = grid.state.latest = count
    log.used[0] = 0
    return 0


@kernel
def drop_backlog(grid: Grid) -> int:
    owe_nothing(grid)
    return 0


@kernel
def record(log: SpikeLog, first: int, stop: int, kept: SpikeLog) -> int:
    """Append the spikes of the neurons from `first` to `stop`."""
    count = kept.used[0]
    if count + log.used[0] > len(kept.neurons):
        return FULL
    for k in range(log.used[0]):
        neuron = log.neurons[k]
        kept.neurons[unsigned(count)], kept.times[unsigned(count)] = neuron - first, log.times[k]
        count += (first <= neuron) & (neuron < stop)
    kept.used[0] = count
    return 0


@kernel
def count_only(kept: SpikeLog, counts: np.ndarray, begun: float) -> int:
    """Count and drop the spikes before the present step, which no run's end can hide any more."""
    done, total = 0, kept.used[0]
    while done < total and kept.times[done] < start_of(begun):
        counts[kept.neurons[done]] += 1
        done += 1
    for k in range(total - done):
        kept.neurons[k], kept.times[k] = kept.neurons[done + k], kept.times[done + k]
    kept.used[0] = total - done
    return 0
