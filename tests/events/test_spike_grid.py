"""Exact spikes on a grid of one spike a neuron and step."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from brian2_dca.events.spike_grid import new_grid, new_log, publish
from brian2_dca.jit.calls import Call, play_once


def published(grid, neurons, on_time=True):
    space = np.zeros(len(grid.late) + 1, dtype=np.int32)
    log = new_log()
    log.neurons.assign(neurons)
    play_once([Call(publish, (grid, space, log.neurons, log.used, on_time))])
    return space[: space[-1]].tolist()


@given(st.lists(st.tuples(st.lists(st.integers(0, 3), max_size=9), st.booleans()), max_size=8))
def test_the_grid_delivers_each_spike_once_and_as_early_as_it_can(steps):
    grid, owed = new_grid(4), np.zeros(4, dtype=int)
    for neurons, on_time in steps + [([], True)] * 3:
        owed += np.bincount(neurons, minlength=4)
        due = (owed > 0) & on_time
        assert published(grid, neurons, on_time) == np.flatnonzero(due).tolist()
        owed -= due


@given(st.sampled_from([1, 63, 64, 65, 4096, 4097, 2**18, 2**24 + 1]), st.data())
def test_the_grid_sorts_a_group_of_any_size(size, data):
    neurons = data.draw(st.lists(st.integers(0, size - 1), unique=True))
    assert published(new_grid(size), neurons) == sorted(neurons)
