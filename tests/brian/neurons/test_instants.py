"""Times that are equal on paper are one instant, and a timed array drives an equation exactly."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, second
from scipy import linalg, sparse

import brian2_dca as dca
from tests.brian.neurons.support import error_of_run, monitored

LEAKY = "dv/dt = -v/(10*ms) : 1 (unless refractory)"


def relays(weights, delay, condition="v > 1", **options):
    send = {"effect": "v = 0", "targets": "v += w", "spike": True, "delay": delay}
    fire = {"fire": dca.Transition(condition=condition, **send)}
    return monitored(dca.MarkovGroup(weights.shape[0], LEAKY, fire, weights, **options))


def test_a_spike_that_arrives_as_refractoriness_ends_counts_and_stays_on_the_grid():
    group, exact, network = relays(2 - 2 * np.eye(2), 1.5 * ms, refractory=3 * ms, dt=1.5 * ms)
    group.v = [2, 0]
    network.run(150 * second, namespace={})
    network.add(grid := b2.SpikeMonitor(group))
    network.run(1.5 * second, namespace={})
    assert exact.t_ == pytest.approx(np.arange(101_000) * 0.0015, rel=1e-15)
    assert grid.t_[:] == pytest.approx(exact.t_[100_000:], rel=1e-15)


@pytest.mark.parametrize("start", [0, 1e3 / 7, 12345.678])
def test_input_along_paths_of_equal_length_is_summed(start):
    """Excitation takes 1 + 2 ms and inhibition 3 ms, or the reverse, so 2 and 4 never fire."""
    edges = [
        (0, 1, 2, 1),
        (1, 2, 2, 2),
        (0, 2, -2, 3),
        (0, 3, 2, 0.7),
        (3, 4, -2, 2.3),
        (0, 4, 2, 3),
    ]
    i, j, weights, delays = np.transpose(edges)
    matrices = (
        sparse.coo_array((x, (i.astype(int), j.astype(int))), (5, 5))
        for x in (weights, delays / 1e3)
    )
    group, exact, network = relays(
        *matrices,
        "v > 1 or i == 0 and t >= next",
        refractory=7.1 * ms,
        namespace={"next": start * ms},
    )
    network.run(start * ms + 2 * second, namespace={})
    assert exact.count[0] == 282 and exact.count[[2, 4]].tolist() == [0, 0]


@pytest.mark.parametrize(("condition", "count"), [("v >= 1", 1), ("v > 1", 0)])
def test_jumps_from_rest_add_up_to_the_very_threshold(condition, count):
    for delay in np.linspace(1, 400, 30):
        weights = sparse.coo_array(([0.5, 0.25, 0.25], ([0, 1, 1], [2, 2, 2])), (3, 3))
        group, exact, network = relays(weights, delay * ms, condition, refractory=1 * ms, dt=second)
        group.v = [2, 2, 0]
        network.run(1 * second, namespace={})
        assert exact.count[2] == count


def test_intervals_under_input_in_each_step_do_not_depend_on_the_time():
    group, exact, network = relays(np.zeros((1, 1)), 1 * ms, refractory=3 * ms)
    drive = b2.NeuronGroup(1, "", threshold="True", reset="")
    network.add(drive, synapses := b2.Synapses(drive, group, on_pre="v += 2"))
    synapses.connect()
    network.run(300 * ms, namespace={})
    assert len(exact) == 100 and np.diff(exact.t_) == pytest.approx(0.003)


DRIVE = np.array([[0, 1], [2, 1], [2, 1], [-1, 0.5], [3, 4.0]])


def driven(equation, dt=1, condition="v > 100"):
    names = {"table": b2.TimedArray(DRIVE, dt=7 * ms)}
    fire = {"fire": dca.Transition(condition=condition, effect="v = 0", spike=True)}
    model = f"dv/dt = {equation} : 1\nlag : second\nboth = table(t - lag, i) + table(t, 1) : 1"
    group = dca.MarkovGroup(2, model, fire, namespace=names, dt=dt * ms)
    group.lag = [0, 2.5] * ms
    return monitored(group)


@pytest.mark.parametrize("dt", [0.1, 25])
def test_a_timed_array_drives_an_equation_and_may_be_replaced(dt):
    group, _, network = driven("(both - v)/(10*ms)", dt)
    v, values = np.zeros(2), DRIVE
    for start in (0, 25):
        network.run(25 * ms, namespace={})
        for t in np.arange(start, start + 25, 0.5):
            rows = np.clip((t - np.array([0, 2.5])) // 7, 0, 4).astype(int)
            goal = values[rows, [0, 1]] + values[rows[0], 1]
            v = goal + (v - goal) * np.exp(-0.05)
        assert group.v[:] == pytest.approx(v, rel=1e-12)
        group.namespace["table"] = b2.TimedArray(values := -2 * DRIVE, dt=7 * ms)


def test_a_driven_neuron_fires_at_the_times_of_the_closed_form():
    _, exact, network = driven("(table(t, 0) - v)/(10*ms)", condition="v > 1 and i == 0")
    network.run(20 * ms, namespace={})
    assert exact.t / ms == pytest.approx([7 + 10 * np.log(2)], rel=1e-12)


@pytest.mark.parametrize("call", ["table(2*t, 0)", "table(t, v)", "table(t + v*ms, 0)"])
def test_other_uses_of_a_timed_array_in_an_equation_are_refused(call):
    with pytest.raises(ValueError, match="'table' only at t"):
        raise error_of_run(driven(f"{call}/ms")[2])


@pytest.mark.parametrize("taus", [(10, 10, 10), (20, 5, 10), (20, 1e-3, 5), (10, 10 + 1e-7, 3e3)])
def test_amplitudes_lose_no_precision_for_equal_or_stiff_constants_late_in_a_run(taus):
    model = "dv/dt = (g + 0.5 - v)/a : 1\ndg/dt = (h - g)/b : 1\ndh/dt = -h/c : 1"
    kick = {"kick": dca.Transition("300*Hz", effect="h += 1; g -= 0.3", spike=True)}
    names = dict(zip("abc", taus * ms, strict=True))
    group, exact, network = monitored(dca.MarkovGroup(1, model, kick, namespace=names, seed=1))
    network.t_ = 1000.0
    network.run(1 * second, namespace={})
    a, b, c = 1e3 / np.array(taus)
    matrix = np.array([[-a, a, 0, a / 2], [0, -b, b, 0], [0, 0, -c, 0], [0, 0, 0, 0]])
    x = np.array([0, 0, 0, 1.0])
    for wait in np.diff([1000, *exact.t_, 1001]):
        x = linalg.expm(matrix * wait) @ x + [0, -0.3, 1, 0]
    assert [group.v[0], group.g[0], group.h[0]] == pytest.approx(x[:3] - [0, -0.3, 1], rel=1e-11)


def test_a_variable_stays_at_an_unstable_rest():
    model = "dv/dt = (v - 3 + g)/(10*ms) : 1\ndg/dt = g/(5*ms) : 1"
    fire = {"fire": dca.Transition(condition="v > 50", effect="v = 3", spike=True)}
    group, exact, network = monitored(dca.MarkovGroup(1, model, fire, dt=1 * second))
    group.v = 3
    network.run(10 * second, namespace={})
    assert group.v[0] == 3 and group.g[0] == 0 and len(exact) == 0


def test_dense_delays_of_unconnected_pairs_are_ignored():
    weights = np.array([[1.0, 2, 0], [0, 0, 2], [1, 0, 0]])
    delays = np.abs(np.subtract.outer(np.arange(3), np.arange(3))) * ms
    group, exact, network = relays(weights, delays, refractory=9 * ms)
    group.v[0] = 2
    network.run(8 * ms, namespace={})
    assert exact.t / ms == pytest.approx([0, 1, 2])
