"""Small networks for the tests of event-driven groups."""

import brian2 as b2
import networkx as nx
import numpy as np
import pytest
from brian2 import ms, second
from scipy import sparse

import brian2_dca as dca

TIMES = {"tau_p": 1 * second, "tau_f": 10 * ms, "tau_r": 1 * second}


def retina(side=16, **options):
    """A sheet that fires about 500 spikes a second, with its exact monitor and network."""
    wiring = dca.localized_connectivity(nx.grid_2d_graph(side, side, periodic=True), 2, 0.7, seed=3)
    defaults = {"threshold": 3, "tau_p": 0.5 * second, "tau_f": 10 * ms, "tau_r": 0.3 * second}
    defaults |= {"connectivity": wiring, "seed": 1, "dt": 1 * ms}
    return monitored(dca.ThreeRateGroup(side * side, **defaults | options))


def monitored(group):
    exact = dca.ExactSpikeMonitor(group, name=f"{group.name}_exact")
    return group, exact, b2.Network(group, exact)


def train(exact):
    return list(zip(exact.i.tolist(), exact.t_.tolist(), strict=True))


def copies(weights, count):
    """`count` unconnected copies of a small network; repeated edges stay repeated."""
    return sparse.block_diag([sparse.coo_array(weights)] * count, format="coo")


def count_states(chain, columns):
    """Count joint states, from each variable's record of shape (neurons of all copies, samples)."""
    size = len(chain.states[0])
    values = np.stack([np.asarray(column).T.reshape(-1, size) for column in columns], axis=-1)
    states, seen = np.unique(values.astype(float), axis=0, return_counts=True)
    counts = np.zeros(len(chain.states))
    counts[[chain.index[tuple(map(tuple, state))] for state in states.tolist()]] = seen
    return counts


def error_of_run(network, duration=1 * ms):
    """Return the error that a run raises, without the wrapper that Brian2 puts around it."""
    with pytest.raises(Exception) as caught:  # noqa: B017 - the caller checks its type
        network.run(duration, namespace={})
    error = caught.value
    return error.__cause__ if isinstance(error, b2.BrianObjectException) else error


def run_until_a_spike_is_under_way(group, network):
    while not len(group._engine.timeline.route.spikes()):
        network.run(1 * ms, namespace={})
