"""Where a step's exact spikes go: onto a grid of one spike a neuron and step, and into logs."""

from typing import NamedTuple

import numpy as np

from brian2_dca.events.sorting import sort_neurons, sorting_space
from brian2_dca.jit import kernel
from brian2_dca.jit.calls import FULL

#: The entries of `Grid.state`: how many neurons are late, how many spiked in the latest step, and
#: 1 + the first neuron that had two spikes in a step.
LATE, LATEST, REPEATER = range(3)


class Grid(NamedTuple):
    state: np.ndarray
    late: np.ndarray  # the neurons that still owe spikes to later steps
    owed: np.ndarray  # per neuron: how many
    sorting: np.ndarray


def new_grid(size: int) -> Grid:
    late, owed = np.zeros(size, dtype=np.uint32), np.zeros(size, dtype=np.int64)
    return Grid(np.zeros(3, dtype=np.int64), late, owed, sorting_space(size))


@kernel
def publish(grid: Grid, space: np.ndarray, log: np.ndarray, status: np.ndarray, now: bool) -> int:
    """Empty the log. If `now`, fill `space`: the neurons in order, then their number."""
    spikes, status[0] = status[0], 0
    late, count = grid.late, grid.state[LATE]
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
        space[-1] = grid.state[LATEST] = spikes
        return 0

    for k in range(spikes):
        if grid.owed[log[k]] == 0:
            late[count] = log[k]
            count += 1
        grid.owed[log[k]] += 1
    grid.state[LATE] = count
    if not now:
        return 0
    sort_neurons(late, count, grid.sorting)
    space[-1] = grid.state[LATEST] = count
    left = 0
    for k in range(count):
        space[k] = late[left] = neuron = late[k]
        grid.owed[neuron] -= 1
        left += grid.owed[neuron] > 0
    grid.state[LATE] = left
    if left and not grid.state[REPEATER]:
        grid.state[REPEATER] = 1 + late[0]
    return 0


@kernel
def record(
    log_i: np.ndarray,
    log_t: np.ndarray,
    spikes: int,
    first: int,
    stop: int,
    kept_i: np.ndarray,
    kept_t: np.ndarray,
    used: np.ndarray,
) -> int:
    """Append the spikes of the neurons from `first` to `stop`."""
    count = used[0]
    if count + spikes > len(kept_i):
        return FULL
    for k in range(spikes):
        kept_i[count], kept_t[count] = log_i[k] - first, log_t[k]
        count += (first <= log_i[k]) & (log_i[k] < stop)
    used[0] = count
    return 0
