"""Rates that vary between events, against closed forms."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, second
from scipy import sparse, special

import brian2_dca as dca
from brian2_dca import Transition
from examples import hawkes_network
from tests.brian.neurons.support import (
    copies,
    error_of_run,
    monitored,
    run_until_a_spike_is_under_way,
    train,
)
from tests.statistics import assert_counts, assert_mean


def assert_exponential(samples):
    """Compare with the law of mean 1, and tell it from that of a rate 5% higher."""
    edges = np.append(-np.log(np.linspace(1, 0.05, 20)), np.inf)
    right, wrong = (-np.diff(np.exp(-rate * edges)) for rate in (1, 1.05))
    assert_counts(np.histogram(samples, edges)[0], right, wrong)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_interval_law_of_a_renewal_hazard(dtype):
    """In single precision too, the age is never negative."""
    fire = Transition("(t - last)/(10*ms)**2", effect="last = t", spike=True)
    group = dca.MarkovGroup(4000, "last : second", {"fire": fire}, seed=1, dtype=dtype, dt=50 * ms)
    _, exact, network = monitored(group)
    network.run(300 * ms, namespace={})
    intervals = [np.diff(times[:10] / ms, prepend=0) for times in exact.spike_trains().values()]
    assert_exponential(np.ravel(intervals) ** 2 / 200)
    assert_mean(np.ravel(intervals), 10 * np.sqrt(np.pi / 2), detects=0.024)


def test_the_rates_and_count_covariances_of_a_hawkes_network():
    W, mu = np.array([[0.1, 0.4, 0], [0, 0, 0.5], [0.3, 0.1, 0]]), np.array([9.0, 2, 4])
    count, wiring = 40_000, copies(W, 40_000)
    delay = sparse.coo_array((wiring.data * 2e-3, wiring.coords), wiring.shape)
    group = hawkes_network.hawkes_network(wiring, np.tile(mu, count), 0.5 * ms, delay)
    _, exact, network = monitored(group)
    network.run(1.1 * second, namespace={})
    counts = np.bincount(exact.i[exact.t_ > 0.1], minlength=3 * count).reshape(count, 3)
    rates, covariances = hawkes_network.theory(W, mu)
    assert_mean(counts, rates, detects=0.01)
    centred = counts - rates
    assert_mean(centred[:, :, None] * centred[:, None, :], covariances)


TAU, DELAY, DEAD_TIME, R0 = 0.02, 0.0015, 0.002, 40.0
ESCAPE = np.random.default_rng(1).choice([0, 0, 0.3, -0.6], (12, 12))


def escape_network(**options):
    fire = Transition("r0*exp(v)", targets="v_post += w", spike=True, delay=DELAY * second)
    options = {"namespace": {"tau": TAU * second, "r0": R0 * Hz}, "seed": 1, "name": "g"} | options
    model = "dv/dt = -v/tau : 1", {"fire": fire}, ESCAPE
    return monitored(dca.MarkovGroup(12, *model, refractory=DEAD_TIME * second, **options))


def rescaled_intervals(exact, neuron):
    """Integrate a neuron's rate between its spikes, from the spikes of those that reach it."""
    own, weights = exact.t_[exact.i == neuron], ESCAPE[exact.i, neuron]
    times = np.concatenate([exact.t_[weights != 0] + DELAY, own, own + DEAD_TIME])
    kinds = np.repeat([0, 1, -1], [np.count_nonzero(weights), len(own), len(own)])
    jumps = np.append(weights[weights != 0], np.zeros(2 * len(own)))
    order = np.argsort(times)
    kinds, decays = kinds[order], np.exp(-np.diff(times[order], prepend=0) / TAU)
    v = [1e-30]
    for decay, jump in zip(decays.tolist(), jumps[order].tolist(), strict=True):
        v.append(v[-1] * decay + jump)
    v = np.array(v[:-1])
    is_open = np.cumsum(kinds) - kinds == 0
    integral = np.cumsum(is_open * R0 * TAU * (special.expi(v) - special.expi(v * decays)))
    assert np.diff(own).min() >= DEAD_TIME
    return np.diff(integral[kinds == 1], prepend=0)


def test_the_time_rescaled_intervals_of_an_escape_noise_network():
    _, exact, network = escape_network(dt=10 * second)
    network.run(200 * second, namespace={})
    intervals = np.concatenate([rescaled_intervals(exact, neuron) for neuron in range(12)])
    assert_exponential(intervals)
    assert_mean(intervals[:-1:2] * intervals[1::2], 1.0)


@pytest.mark.parametrize("method", ["auto", "composition_rejection"])
def test_one_seed_gives_the_same_spikes_however_the_group_is_run_and_watched(method, tmp_path):
    def plain():
        group, exact, network = escape_network(dt=50 * ms, method=method)
        network.run(600 * ms, namespace={})
        return train(exact), group.v[:].tolist()

    expected, v = plain()
    group, exact, network = escape_network(dt=0.1 * ms, method=method)
    kept = group.v[:]
    watchers = [
        b2.StateMonitor(group, "v", [3], name="one"),
        b2.StateMonitor(group[4:], ["v", "not_refractory"], True, dt=7 * ms, name="some"),
        b2.SpikeMonitor(group, variables="v", name="grid"),
        b2.NetworkOperation(lambda: group.v[5] + kept[0], dt=3 * ms, name="reading"),
    ]
    network.add(watchers)
    for duration in (0, 130.05, 0.02, 69.93):
        network.run(duration * ms, namespace={})
    run_until_a_spike_is_under_way(group, network)
    network.store(filename=tmp_path / "state")
    network.run(40 * ms, namespace={})
    network.restore(filename=tmp_path / "state", restore_random_state=True)
    network.run(600 * ms - network.t, namespace={})
    assert train(exact) == expected and len(expected) > 150
    assert group.v[:] == pytest.approx(v, rel=1e-12)


def test_a_rate_of_the_time_and_of_a_timed_array_is_exact_for_any_dt():
    """Neither the array's bins nor the condition's edge are on the grid."""
    rate = "100*Hz*(1 + sin(t/(4*ms))) + table(t - 3*ms)"
    transitions = {"fire": Transition(rate, condition="t > 5.5*ms", spike=True)}
    values = np.array([0, 500, 0, 40, 200.0])

    def spikes(dt):
        names = {"table": b2.TimedArray(values * Hz, dt=7 * ms)}
        group = dca.MarkovGroup(10_000, "", transitions, namespace=names, seed=1, dt=dt)
        _, exact, network = monitored(group)
        network.run(50 * ms, namespace={})
        return exact

    exact, edges = spikes(50 * ms), np.arange(0, 50.1, 0.5)
    rows = np.clip((edges[:-1] - 3) // 7, 0, 4).astype(int)
    means = 0.1 * np.diff(edges - 4 * np.cos(edges / 4)) + values[rows] * 0.5e-3
    means[edges[:-1] < 5.5] = 0
    assert_counts(np.histogram(exact.t / ms, edges)[0], means)
    assert_mean(exact.count, means.sum(), detects=0.02)
    assert train(spikes(0.1 * ms)) == train(exact)


def faulty(**values):
    rate = "table(t)*(1 - fall*t)/(1 - pole*t)"
    transitions = {"good": Transition("1*Hz"), "odd": Transition(rate, spike=True)}
    names = {"table": b2.TimedArray([50.0] * Hz, dt=1 * second)}
    group = dca.MarkovGroup(3, "fall : Hz\npole : Hz", transitions, namespace=names, seed=1)
    group[2:].set_states(values)
    return monitored(group)


def test_a_rate_that_drifts_below_zero_is_reported_when_it_does_and_the_run_can_go_on():
    group, exact, network = faulty(fall=8 * Hz)
    message = str(error_of_run(network, 1 * second))
    assert "transition 'odd' of neuron 2 has the rate -" in message and "t = 0.125 s" in message
    group.fall = 0 * Hz
    network.run(500 * ms, namespace={})
    assert len(exact) == group.event_counts["odd"] > 50 and (np.diff(exact.t_) > 0).all()


def test_a_rate_that_cannot_be_bounded_is_refused():
    error = error_of_run(faulty(pole=8 * Hz)[2], 1 * second)
    assert "transition 'odd' of neuron 2 cannot be bounded at t = 0.125 s" in str(error)
    assert isinstance(error, ValueError) and "clip()" in str(error)


def test_a_rate_above_its_bound_is_an_error():
    group, _, network = faulty()

    @b2.network_operation(dt=100 * ms)
    def tamper(t):
        group.namespace["table"].values[:] = 500 if t > 0 else 50

    network.add(tamper)
    assert "501.0 Hz" in str(error := error_of_run(network, 1 * second))
    assert isinstance(error, RuntimeError) and "above its bound of 64.0 Hz" in str(error)


def test_another_timed_array_in_the_next_run_gets_new_bounds():
    group, exact, network = faulty()
    group.clock.dt = 1 * second
    network.run(1 * second, namespace={})
    group.namespace["table"] = b2.TimedArray([4000.0] * Hz, dt=1 * second)
    network.run(1 * second, namespace={})
    assert_mean(np.histogram(exact.t_, np.linspace(1, 2, 101))[0], 120)
