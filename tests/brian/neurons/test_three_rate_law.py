"""The three-rate neuron against closed forms and its master equation."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, second
from scipy import linalg, sparse

import brian2_dca as dca
from tests.brian.neurons.support import copies, count_states, monitored
from tests.statistics import MasterEquation, assert_counts, assert_mean


def interval_law(means, edges):
    """The probability of each bin for a sum of exponentials."""
    rates = 1 / np.array(means)
    stages = np.diag(-rates) + np.diag(rates[:-1], 1)
    survival = [linalg.expm(stages * t)[0].sum() for t in edges]
    return -np.diff([*survival, 0.0])


@pytest.mark.parametrize("method", ["dca", "bulk"])
def test_lone_neurons_have_the_rate_and_the_whole_interval_law(method, either_loop):
    times = [0.2, 0.3, 0.5] * second
    group = dca.ThreeRateGroup(8000, 3, *times, method=method, seed=1, dt=second)
    _, exact, network = monitored(group)
    network.run(150 * second)
    # A fixed number from each neuron, since the intervals that fit in a window are biased.
    intervals = np.concatenate([np.diff(t[:71] / second) for t in exact.spike_trains().values()])
    assert len(intervals) == 8000 * 70
    means = [0.2, 0.2, 0.2, 0.3, 0.5]
    assert_mean(intervals, sum(means), detects=0.005)
    assert_mean((intervals - sum(means)) ** 2, np.square(means).sum(), detects=0.03)
    assert_mean(np.bincount(exact.i[exact.t_ > 50]) / 100, 1 / sum(means), detects=0.005)
    edges = np.linspace(0, 4, 30)
    counts = np.histogram(intervals, [*edges, np.inf])[0]
    for stage in (0, 3, 4):
        wrong = np.multiply(means, 1 + 0.05 * (np.arange(5) == stage))
        assert_counts(counts, interval_law(means, edges), wrong=interval_law(wrong, edges))


def test_each_neuron_follows_its_own_noise_and_infinity_is_silent(either_loop):
    tau_p = np.repeat([0.1, 0.4, np.inf], 500)
    group = dca.ThreeRateGroup(1500, 2, tau_p * second, 10 * ms, 0.1 * second, seed=2, dt=second)
    _, exact, network = monitored(group)
    network.run(60 * second)
    rates = np.bincount(exact.i[exact.t_ > 10], minlength=1500).reshape(3, 500) / 50
    assert group.method == "dca"
    assert_mean(rates[0], 1 / 0.31)
    assert_mean(rates[1], 1 / 0.91)
    assert not rates[2].any()


def test_many_time_constants_move_to_logarithmic_classes():
    tau_p = np.linspace(0.1, 0.4, 1000)
    group = dca.ThreeRateGroup(1000, 2, tau_p * second, 10 * ms, 0.1 * second, seed=3, dt=second)
    _, exact, network = monitored(group)
    network.run(60 * second)
    assert group.method == "composition_rejection"
    assert_mean(np.bincount(exact.i[exact.t_ > 10]) / 50 * (2 * tau_p + 0.11), 1.0)


def three_rate_chain(synapses, noise, fire, recover, threshold=2):
    def moves(state):
        for k, (v, awake) in enumerate(state):
            after = list(state)
            if not awake:
                after[k], rate = (0, 1), recover
            elif v < threshold:
                after[k], rate = (v + 1, 1), noise
            else:
                after[k], rate = (0, 0), fire
                for j, count in enumerate(synapses[k]):
                    if after[j][1]:
                        after[j] = (min(after[j][0] + count, threshold), 1)
            yield rate, tuple(after)

    return MasterEquation(((0, 1),) * len(synapses), moves)


@pytest.mark.parametrize(
    "wiring",
    [
        np.array([[0, 1, 1], [0, 0, 1], [1, 0, 0]]),
        np.array([[1, 2, 0], [0, 0, 1], [3, 0, 1]]),
        sparse.coo_array(([1, 1, 1, 1, 1], ([0, 0, 0, 1, 2], [0, 1, 1, 2, 0])), shape=(3, 3)),
    ],
    ids=["plain", "counts", "self-connection and repeated edge"],
)
def test_coupled_neurons_match_the_master_equation(wiring, either_loop):
    synapses = sparse.coo_array(wiring).toarray().tolist()
    chain = three_rate_chain(synapses, 1.0, 4.0, 2.0)
    group = dca.ThreeRateGroup(
        3000, 2, second, second / 4, second / 2, copies(wiring, 1000), seed=4, dt=8 * second
    )
    _, exact, network = monitored(group)
    samples = b2.StateMonitor(group, ["v", "not_refractory"], record=True)
    network.add(samples)
    network.run(152 * 8 * second)
    counts = count_states(chain, [samples.v[:, 2:], samples.not_refractory[:, 2:]])
    law = chain.stationary()
    for rates in [(1.05, 4.0, 2.0), (1.0, 4.2, 2.0), (1.0, 4.0, 2.1)]:
        assert_counts(counts, law, wrong=three_rate_chain(synapses, *rates).stationary())
    at_threshold = np.array([[v == 2 for v, _ in state] for state in chain.states])
    measured = np.bincount(exact.i[exact.t_ >= 16]).reshape(1000, 3) / 1200
    assert_mean(measured, 4.0 * law @ at_threshold, detects=0.01)


def test_time_constants_can_change_between_runs(either_loop):
    group = dca.ThreeRateGroup(500, 1, 0.1 * second, 0.1 * second, 0.1 * second, seed=5, dt=second)
    _, exact, network = monitored(group)
    for change in [{}, {"tau_p": 0.3 * second}, {"tau_f": 10 * ms}, {"tau_r": 0.5 * second}]:
        group.set_states(change)
        network.run(25 * second)
        late = exact.t > network.t - 20 * second
        period = group.tau_p_[0] + group.tau_f_[:] + group.tau_r_[:]
        assert_mean(np.bincount(exact.i[late]) / 20, 1 / period)
