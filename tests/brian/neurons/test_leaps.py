"""Steps that nothing watches are skipped, and nobody can tell but by the time that it takes."""

import signal

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, second, us
from hypothesis import given
from hypothesis import strategies as st

import brian2_dca as dca
from brian2_dca.brian.neurons import leaps
from brian2_dca.events.spike_grid import step_at
from tests.brian.neurons.support import error_of_run, monitored, retina
from tests.brian.neurons.test_thresholds import driven_by_sources
from tests.brian.step.support import poisson_count, poisson_group, train, warnings_of_brian


def steps_of_run(network, duration, each=lambda: None):
    """Return the times at which Brian2's loop made a step. It reports before each."""
    times = []

    def report(*_):
        times.append(np.asarray(network.t_).item())
        each()

    network.run(duration, namespace={}, report=report, report_period=-1 * second)
    return times[1:-1]


def watcher(group, wanted):
    if not wanted:
        return []
    other = b2.NeuronGroup(1, "x : 1", clock=group.clock)
    other.run_regularly("x += 1")
    return [other]


def test_a_run_costs_its_events_whatever_dt_is():
    group, exact, network = monitored(poisson_group(100, 1 * Hz, dt=1 * us))
    network.add(group[:5], b2.NeuronGroup(1, "x : 1"), dca.ExactSpikeMonitor(group[5:]))
    assert len(steps_of_run(network, 1000 * second)) < 50
    assert exact.num_spikes == poisson_count(100_000) and network.t == 1000 * second
    assert group.clock.timestep[:] == 10**9 and b2.defaultclock.timestep[:] == 10**7


def sheet(dt):
    return retina(dt=dt, name="sheet")


@pytest.mark.parametrize("build", [sheet, driven_by_sources])
@pytest.mark.parametrize("dt", [0.1, 250])
def test_all_is_as_if_each_step_had_been_made(build, dt):
    """At the long step, neurons fire several times in a step."""

    def outcome(watched):
        group, exact, network = build(dt * ms)
        variable = "v" if build is sheet else "I"
        samples = b2.StateMonitor(group, variable, True, dt=7 * dt * ms, when="end")
        seen = []
        look = b2.NetworkOperation(lambda: seen.append(group.spikes.tolist()), dt=5.5 * dt * ms)
        network.add(samples, look, watcher(group, watched))
        with warnings_of_brian() as said:
            steps = len(steps_of_run(network, 60 * dt * ms))
            network.add(grid := b2.SpikeMonitor(group))
            network.run(3 * dt * ms, namespace={})
        said = [text.replace(group.name, "") for text in said]
        return steps, train(exact), getattr(samples, variable).tolist(), seen, train(grid), said

    (few, *leaping), (many, *stepping) = outcome(False), outcome(True)
    assert leaping == stepping and few < 0.7 * many


def test_groups_on_different_clocks_leap_together_and_stop_at_one_time():
    def build():
        groups = [poisson_group(1000, 100 * Hz, seed=k, dt=k * 0.1 * ms) for k in (2, 3, 3)]
        monitors = [dca.ExactSpikeMonitor(group) for group in groups]
        return groups, monitors, b2.Network(groups, monitors)

    groups, monitors, network = build()
    steps = steps_of_run(network, 10 * second, lambda: network.t > 1 * second and network.stop())
    assert len(steps) < 30 and 1 * second < network.t < 1.5 * second
    _, expected, again = build()
    again.run(network.t, namespace={})
    assert [x.num_events for x in groups] == [x.num_spikes for x in expected]
    assert list(map(train, monitors)) == list(map(train, expected))


def test_clocks_without_a_common_tick_make_every_step():
    groups = [poisson_group(1, 1 * Hz, dt=dt * ms) for dt in (1, np.pi)]
    assert len(steps_of_run(b2.Network(groups), 100 * ms)) == 100 + 31


def test_an_operation_on_another_clock_runs_at_its_times_and_can_stop_the_run():
    group, exact, network = monitored(poisson_group(100, 0 * Hz, dt=0.1 * ms))
    times = []

    def act(t):
        times.append((float(t[:]), float(group.t[:])))
        group.rate = 1000 * Hz * (len(times) == 3)
        if len(times) == 5:
            b2.stop()

    network.add(b2.NetworkOperation(act, dt=100 * ms))
    assert len(steps_of_run(network, 1 * second)) < 30
    np.testing.assert_allclose(times, np.arange(5)[:, None] * [0.1, 0.1])
    assert network.t_ == pytest.approx(0.4001)
    assert exact.num_spikes == poisson_count(10_000) and 0.2 <= exact.t_[0] <= exact.t_[-1] < 0.3


def test_a_link_to_a_group_or_a_time_is_followed_in_each_step():
    flip = {"flip": dca.Transition("1*Hz", effect="x = y")}
    for unit, name in [("Hz", "rate"), ("second", "t")]:
        source = poisson_group(1, 1 * Hz)
        group = dca.MarkovGroup(1, f"x : {unit}\ny : {unit} (linked)", flip, clock=source.clock)
        group.y = b2.linked_var(source, name)
        assert len(steps_of_run(b2.Network(source, group), 50 * ms)) == 50


def ignition():
    """Silent for about a second, during which leaps grow long, and then very busy."""
    transitions = {
        "ignite": dca.Transition("1*Hz", condition="not on", effect="on = True"),
        "burn": dca.Transition("1e9*Hz", condition="on"),
    }
    return dca.MarkovGroup(1, "on : boolean", transitions, seed=1, dt=10 * us)


def test_a_leap_is_cut_short_when_the_group_becomes_busy():
    network, counts = b2.Network(group := ignition()), []

    def count():
        counts.append(group.num_events)
        if counts[-1] > 5e6:
            network.stop()

    steps_of_run(network, 1000 * second, count)
    assert 2**20 < np.diff(counts).max() < 2**20 + 11_000
    assert np.sort(np.diff(counts))[-2] < 1.1 * leaps.EVENTS_PER_LEAP
    again = b2.Network(twin := ignition())
    again.run(network.t, namespace={})
    assert twin.num_events == group.num_events


def test_ctrl_c_ends_a_leaping_run():
    network, pressed = b2.Network(group := ignition()), []

    def press_once():
        if group.on[0] and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    steps_of_run(network, 1000 * second, press_once)
    assert pressed and group.num_events < 2**21


def test_a_target_that_ignites_cuts_the_leap_of_its_quiet_source():
    source, group, pressed = poisson_group(1, 0.01 * Hz), ignition(), []
    synapses = dca.ExactSynapses(source, group, "n : 1", "n += 1")
    synapses.connect(i=0, j=0)

    def press_once():
        if group.on[0] and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    steps_of_run(b2.Network(source, group, synapses), 1000 * second, press_once)
    assert pressed and group.num_events < 2**22


def test_an_error_leaves_the_network_at_the_step_in_which_it_came():
    def outcome(watched):
        step = dca.Transition("(40.5 - n)*Hz", effect="n += 1", spike=True)
        group, exact, network = monitored(dca.MarkovGroup(3, "n : integer", {"x": step}, seed=1))
        network.add(watcher(group, watched))
        error = str(error_of_run(network, 100 * second)).replace(group.name, "")
        stopped = error, float(network.t), float(group.t[:]), train(exact), group.n[:].tolist()
        group.n = 0
        network.add(grid := b2.SpikeMonitor(group))
        network.run(100 * ms, namespace={})
        return *stopped, train(exact), [x for x in train(grid) if x[1] > stopped[1] + 5e-5]

    assert outcome(False) == outcome(True)


def test_the_profile_names_the_same_objects():
    group, _, network = retina()
    network.run(1 * second, namespace={}, profile=True)
    assert network.profiling_info[0][0] == f"{group.name}_events"


@given(st.integers(0, 2**36), st.floats(1e-7, 10))
def test_a_time_on_the_grid_belongs_to_the_step_that_it_starts(step, dt):
    assert step_at(step * dt, dt) == step == step_at(np.nextafter(step * dt, 0), dt)
    assert step_at((step + 0.9) * dt, dt) == step
