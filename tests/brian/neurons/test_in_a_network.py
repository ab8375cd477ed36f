"""The groups as members of a Brian2 network."""

import gc
import weakref

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, second
from brian2.utils.logger import catch_logs

import brian2_dca as dca
from tests.brian.neurons.support import TIMES, error_of_run, monitored, retina, train

NEVER = np.inf * second
AT_ONCE = 1e-9 * second


def dormant(size, threshold=3, tau_f=AT_ONCE, tau_r=NEVER, **options):
    options = {"seed": 1, "dt": 1 * ms} | options
    return monitored(dca.ThreeRateGroup(size, threshold, NEVER, tau_f, tau_r, **options))


def drive(network, target, indices, times, on_pre="v_post += 1", dt=1 * ms, **options):
    """Give each listed neuron one input at the listed time, in ms."""
    count = len(indices)
    source = b2.SpikeGeneratorGroup(count, np.arange(count), np.array(times) * ms, dt=dt)
    synapses = b2.Synapses(source, target, on_pre=on_pre, **options)
    synapses.connect(i=np.arange(count), j=indices)
    network.add(source, synapses)


def test_monitors_agree_with_the_exact_spikes():
    group, exact, network = retina()
    grid, part = b2.SpikeMonitor(group), b2.SpikeMonitor(group[40:90])
    rate, exact_part = b2.PopulationRateMonitor(group), dca.ExactSpikeMonitor(group[40:90])
    network.add(grid, part, rate, exact_part)
    network.run(1 * second)
    steps = np.floor(exact.t_ / 1e-3).astype(int)
    on_grid = zip(np.rint(grid.t / ms).astype(int), grid.i[:], strict=True)
    assert list(on_grid) == sorted(zip(steps, exact.i, strict=True))
    assert np.allclose(rate.rate / Hz * 256e-3, np.bincount(steps, minlength=1000))
    assert (part.count[:] == exact.count[40:90]).all() and part.num_spikes > 0
    assert train(exact_part) == [(i - 40, t) for i, t in train(exact) if 40 <= i < 90]
    assert all((t == exact.t[exact.i == i]).all() for i, t in exact.spike_trains().items())
    assert len(exact) == exact.num_spikes == group.event_counts["fire"]
    assert b2.have_same_dimensions(exact.t, second)


def test_a_sample_shows_the_state_in_force():
    group, exact, network = monitored(dca.ThreeRateGroup(50, 1, NEVER, 5 * ms, NEVER, seed=1))
    group.v = 1
    samples = b2.StateMonitor(group, "v", record=True)
    network.add(samples)
    network.run(80 * ms)
    fired_at = exact.t_[np.argsort(exact.i)]
    assert (samples.v == (samples.t_[:] <= fired_at[:, None])).all()


def test_the_magic_network_with_report_and_profile(capsys):
    group = dca.ThreeRateGroup(100, 1, 5 * ms, 5 * ms, 5 * ms, name="sheet")
    exact = dca.ExactSpikeMonitor(group)
    b2.store()
    b2.run(50 * ms, report="text", profile=True)
    first = train(exact)
    assert "100%" in capsys.readouterr().out and len(first) > 100
    assert "sheet_events" in str(b2.profiling_summary())
    b2.restore(restore_random_state=True)
    b2.run(50 * ms)
    assert train(exact) == first


def test_assignments_reach_every_neuron():
    group, exact, network = dormant(6)
    top = 3  # noqa: F841 - read by the string below
    group.v = "top * int(i < 2)"
    tail = group[4:]
    tail.v["i == 1"] = 7
    network.run(1 * ms)
    assert sorted(exact.i) == [0, 1, 5]
    group.v = "i % 3"
    assert group.v[:].tolist() == [0, 1, 2, 0, 1, 2]  # the refractory ones too
    with pytest.raises(TypeError, match="read-only"):
        group.receptive = True


def test_a_dead_network_reaches_its_end_and_wakes_up():
    group, exact, network = dormant(10)
    network.run(100 * ms)
    assert group.num_events == 0 and network.t == 100 * ms
    group.v[3] = 3
    network.run(1 * ms)
    assert exact.i.tolist() == [3] and 0.1 < exact.t_[0] < 0.1001


def test_python_code_can_change_the_state_during_a_run():
    group, exact, network = dormant(10)
    kept_view = group.v

    def poke(t):
        step = round(float(t / ms))
        if step == 2:
            group.v[1] = 3
        elif step == 4:
            group.v[:][2] = 3
        elif step == 6:
            kept_view["i == 3"] = "3"
        elif step == 8:
            group.tau_p[4] = AT_ONCE

    network.add(b2.NetworkOperation(poke, dt=1 * ms))
    network.run(10 * ms)
    assert exact.i.tolist() == [1, 2, 3, 4]
    assert np.allclose(exact.t / ms, [2, 4, 6, 8], atol=1e-3)


@pytest.mark.parametrize(("dt", "delay"), [(1, 0), (1, 3), (0.1, 0), (0.1, 2.5)])
def test_synapses_drive_the_group(dt, delay):
    group, exact, network = dormant(10)
    drive(network, group[4:], [1, 1, 1, 2, 2], [2, 5, 5, 1, 3], dt=dt * ms, delay=delay * ms)
    network.run(4 * ms)
    network.run(16 * ms)
    # Input takes effect when the group next starts a step.
    assert exact.i.tolist() == [5]
    assert exact.t_[0] == pytest.approx(1e-3 * (np.floor(5 + delay) + 1), abs=1e-7)
    assert group.v[:].tolist() == [0, 0, 0, 0, 0, 0, 2, 0, 0, 0]


def test_input_is_ignored_at_threshold_and_while_refractory():
    group, _, network = dormant(3, tau_f=NEVER)
    group.not_refractory[0] = False
    drive(network, group, [0, 1, 1, 1, 1, 1, 2], [1] * 7)
    drive(network, group, [1, 2], [3, 3], on_pre="v_post -= 1")
    samples = b2.StateMonitor(group, "v", record=True)
    network.add(samples)
    network.run(5 * ms)
    assert samples.v[:, 2].tolist() == [0, 3, 1] and group.v[:].tolist() == [0, 3, 0]


def test_other_kinds_of_writers_are_noticed():
    group, exact, network = dormant(8, threshold=1)
    echo = b2.Synapses(group, group, on_pre="v_post += 1", on_post="v_pre += 1")
    echo.connect(i=[0, 2], j=[1, 1])
    group[0:1].run_regularly("v += int(t > 1.5*ms)")
    network.add(echo, b2.PoissonInput(group[5:6], "v", 1, 1000 * Hz, 1))
    network.run(10 * ms)
    assert exact.i.tolist() == [5, 0, 1, 2]


def test_split_runs_do_not_change_a_driven_group():
    def spikes(durations):
        b2.seed(1)
        group, exact, network = retina()
        source = b2.PoissonGroup(256, 5 * Hz)
        synapses = b2.Synapses(source, group, on_pre="v_post += 1")
        synapses.connect(j="i")
        network.add(source, synapses)
        for duration in durations:
            network.run(duration * ms)
        return train(exact)

    assert spikes([200]) == spikes([0, 77, 23.4, 99.6]) != []


def test_the_group_drives_synapses():
    group, exact, network = retina()
    sink = b2.NeuronGroup(100, "n : integer", dt=1 * ms)
    synapses = b2.Synapses(group[100:200], sink, on_pre="n_post += 1")
    synapses.connect(j="i")
    network.add(sink, synapses)
    network.run(1 * second)
    assert (sink.n[:] == exact.count[100:200]).all() and sink.n[:].any()


def test_only_the_neurons_that_received_input_are_updated():
    group, exact, network = dormant(5000)
    drive(network, group, [7, 7, 7, 9], [10, 20, 30, 30])
    inbox, noted = group._engine.inbox, []

    def look():
        noted.append(5000 if inbox.state.everyone else inbox.state.listed)
        assert group.v[0] == 0  # reading changes nothing

    network.add(b2.StateMonitor(group, "v", record=[7]), b2.SpikeMonitor(group))
    network.add(b2.NetworkOperation(look, dt=1 * ms, when="before_thresholds"))
    network.run(100 * ms)
    assert [count for count in noted if count] == [5000, 1, 1, 2] and exact.i.tolist() == [7]


def test_a_second_spike_in_one_step_comes_in_the_next():
    group = dca.ThreeRateGroup(20, 1, 3 * ms, 3 * ms, 3 * ms, seed=1, dt=10 * ms)
    _, exact, network = monitored(group)
    grid = b2.SpikeMonitor(group)
    network.add(grid)
    with catch_logs() as logs:
        network.run(500 * ms)
        group.tau_p = NEVER
        network.run(500 * ms)
    assert len(logs) == 1 and "smaller dt" in logs[0][2]
    for neuron, times in exact.spike_trains().items():
        steps = []
        for step in np.floor(times / (10 * ms)):
            steps.append(max(step, steps[-1] + 1) if steps else step)
        assert np.rint(grid.t[grid.i == neuron] / (10 * ms)).tolist() == steps


def test_an_exact_monitor_is_current_during_a_run_and_can_be_paused():
    group, exact, network = retina()
    seen, fired = [], []

    def look():
        seen.append(len(exact.t))
        fired.append(group.event_counts["fire"])

    network.add(b2.NetworkOperation(look, dt=7 * ms))
    network.run(1 * second)
    assert seen == fired and seen[-1] > 0
    exact.active = False
    network.run(1 * second)
    exact.active = True
    network.run(1 * second)
    assert np.histogram(exact.t_, [0, 1, 2, 3])[0].astype(bool).tolist() == [True, False, True]


def test_an_inactive_group_stands_still():
    group, exact, network = retina()
    network.run(500 * ms)
    group.active = False
    network.run(500 * ms)
    group.active = True
    network.run(500 * ms)
    assert np.histogram(exact.t_, [0, 0.5, 1, 1.5])[0].astype(bool).tolist() == [True, False, True]
    assert len(exact) == group.event_counts["fire"]


def test_a_group_is_freed_with_its_network():
    group, exact, network = dormant(3)
    drive(network, group, [0], [1])
    network.run(2 * ms, namespace={})
    engine = weakref.ref(group._engine)
    del group, exact, network
    gc.collect()
    assert engine() is None


@pytest.mark.parametrize("name", TIMES)
def test_bad_time_constants(name):
    for value, error in [
        (5, b2.DimensionMismatchError),
        (5 * b2.mV, b2.DimensionMismatchError),
        (0 * ms, ValueError),
        (-0.0 * ms, ValueError),
        (-1 * ms, ValueError),
        (np.nan * ms, ValueError),
        ([1, 2] * ms, ValueError),
        ("1*ms", TypeError),
    ]:
        with pytest.raises(error, match=name):
            dca.ThreeRateGroup(3, 2, **TIMES | {name: value})
    group, _, network = retina()
    setattr(group, name, -1 * ms)
    assert f"{name} must be positive" in str(error_of_run(network))
    setattr(group, name, 1 * ms)
    network.run(500 * ms)
    assert group.num_events > 0


@pytest.mark.parametrize("threshold", [0, -1, 2.5, np.nan, "7", True, 7 * b2.mV, 2**40])
def test_bad_thresholds(threshold):
    with pytest.raises((TypeError, ValueError), match="threshold must be an integer"):
        dca.ThreeRateGroup(3, threshold, **TIMES)


def test_other_bad_arguments():
    for options, message in [
        ({"N": 0}, "N must be"),
        ({"seed": -1}, "seed must be"),
        ({"method": "fast"}, "unknown method 'fast'"),
        ({"connectivity": np.ones((4, 4))}, r"shape \(3, 3\)"),
        ({"connectivity": np.full((3, 3), 0.5)}, "counts synapses"),
        ({"connectivity": -np.eye(3)}, "counts synapses"),
    ]:
        with pytest.raises(ValueError, match=message):
            dca.ThreeRateGroup(**{"N": 3, "threshold": 2} | TIMES | options)
    with pytest.raises(TypeError, match="use SpikeMonitor"):
        dca.ExactSpikeMonitor(b2.PoissonGroup(3, 1 * Hz))
