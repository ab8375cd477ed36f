"""Times that are not on a group's grid."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, second

import brian2_dca as dca
from tests.brian.step.support import poisson_count, poisson_group, train, warnings_of_brian


@pytest.mark.parametrize("coupled", [False, True])
def test_a_run_that_ends_within_a_step_reports_the_spikes_up_to_its_end(run, coupled):
    def build():
        group = poisson_group(10_000, 100 * Hz, dt=10 * ms)
        exact, grid = dca.ExactSpikeMonitor(group), b2.SpikeMonitor(group)
        grid.active = coupled
        return exact, grid, b2.Network(group, exact, grid)

    whole, whole_grid, network = build()
    run(30, network)
    exact, grid, network = build()
    for duration in [12, 3, 0, 6, 9]:
        run(duration, network)
        if duration == 3:
            network.store()
            run(10, network)
            network.restore(restore_random_state=True)
        assert exact.num_spikes == poisson_count(1e6 * network.t_)
        assert train(exact) == [spike for spike in train(whole) if spike[1] < network.t_]
    assert train(grid) == train(whole_grid)


def test_a_group_on_its_own_does_not_depend_on_dt_wherever_runs_start_and_end(run):
    def history(dt):
        group = poisson_group(100, 100 * Hz, dt=dt)
        exact, network, counts = dca.ExactSpikeMonitor(group), run(3, b2.Network()), []
        network.t_ = 0.003
        network.add(group, exact)
        for duration, rate, active in [
            (9, 100, 1),
            (2, 900, 1),
            (7, 50, 0),
            (1, 50, 1),
            (20, 0, 1),
        ]:
            group.rate, group.active = rate * Hz, active
            run(duration, network)
            counts.append((group.num_events, len(exact)))
        return counts, exact.i.tolist(), pytest.approx(exact.t_.tolist(), rel=1e-12)

    counts, neurons, times = history(1 * ms)
    assert counts[0][0] > 50 and counts[1] == counts[2] < counts[3] == counts[4]
    assert history(10 * ms)[:2] == (counts, neurons) and history(1 * second)[2].expected == times


def test_spikes_of_a_step_that_was_cut_reach_a_monitor_that_comes_later(run):
    group = poisson_group(10_000, 1 * Hz, dt=10 * ms)
    network = run(12, group)
    before, grid = group.num_events, b2.SpikeMonitor(group)
    network.add(grid)
    run(8, network)
    group.rate = 0 * Hz
    run(30, network)
    assert grid.num_spikes == group.num_events - before > 50


def test_a_run_that_is_stopped_can_go_on(run):
    def spikes(stop_at):
        group = poisson_group(100, 100 * Hz)
        exact, leak = dca.ExactSpikeMonitor(group), dca.MechanismGroup("pas", 1, clock=group.clock)

        def stop(t):
            if abs(t - stop_at * ms) < 0.1 * ms:
                b2.stop()

        network = run(20, group, exact, leak, b2.NetworkOperation(stop, clock=group.clock))
        run(30 - float(network.t / ms), network)
        return train(exact)

    assert spikes(7) == spikes(99) != []


def test_a_clock_that_is_set_back_by_one_step(run):
    group = poisson_group(10_000, 100 * Hz, dt=10 * ms)
    network = run(10, group)
    network.t_ = 0.0
    run(10, network)
    assert group.num_events == poisson_count(20_000)


def test_a_shorter_step_does_not_run_the_same_time_twice(run):
    group = poisson_group(10_000, 100 * Hz, dt=12 * ms)
    exact = dca.ExactSpikeMonitor(group)
    network = run(12.4, group, exact, b2.SpikeMonitor(group))
    group.clock.dt = 1 * ms
    run(17.6, network)
    assert exact.num_spikes == poisson_count(30_000) and (np.diff(exact.t_) >= 0).all()


@pytest.mark.parametrize(("dt", "warned"), [(1, 1), (15, 1), (10, 0), (20, 0)])
def test_a_monitor_that_samples_between_steps_gets_a_warning(run, dt, warned):
    group = poisson_group(1, 0 * Hz, dt=10 * ms)
    with warnings_of_brian() as said:
        run(20, group, b2.StateMonitor(group, "rate", 0, dt=dt * ms))
    assert sum("between its time steps" in text for text in said) == warned


@pytest.mark.parametrize("split", [0, 2.1, 2.3])
def test_an_event_from_a_faster_clock_sees_the_time_of_the_states(load, run, split):
    stamp = load("NEURON { POINT_PROCESS stamp } ASSIGNED { last } NET_RECEIVE(w) { last = t }")
    source = b2.SpikeGeneratorGroup(3, [0, 1, 2], [2, 2.4, 3] * ms)
    group = dca.MechanismGroup(stamp, 3, dt=1 * ms)
    synapses = dca.MechanismSynapses(source, group)
    synapses.connect(j="i")
    run(5 - split, run(split, source, group, synapses))
    assert group.last[:] == pytest.approx([3, 3, 4])


@pytest.mark.parametrize(("dtype", "start"), [(np.float32, 0), (np.float64, 100_000)])
def test_a_shifted_timed_array_is_read_in_the_same_bins_as_by_a_neuron_group(run, dtype, start):
    clock = b2.Clock(max(start, 1) * second)
    names = {"stim": b2.TimedArray(np.arange(40) % 2 * 100 * Hz, dt=1 * ms)}
    common = {"clock": clock, "namespace": names, "dtype": dtype}
    fire = dca.Transition("stim(t - onset)", spike=True)
    group = dca.MarkovGroup(500, "onset : second", {"fire": fire}, seed=1, **common)
    plain = b2.NeuronGroup(1, "onset : second", threshold="stim(t - onset) > 0*Hz", **common)
    group.onset = plain.onset = start * second + 3 * ms
    exact, on = dca.ExactSpikeMonitor(group), b2.SpikeMonitor(plain)
    network = run(start * 1000, group, plain, exact, on)  # in one step
    clock.dt = 1 * ms
    run(30, network)
    steps = np.unique(np.floor((exact.t_ - start) * 1e3)).tolist()
    assert steps == np.rint((on.t_[:] - start) * 1e3).tolist() != []


def test_a_statement_reads_the_bin_that_its_event_is_in(run):
    read = dca.Transition("1*kHz", condition="not done", effect="done = True; x = stim(t); at = t")
    names = {"stim": b2.TimedArray(np.arange(99.0), dt=0.1 * ms)}
    model = "done : boolean\nx : 1\nat : second"
    group = dca.MarkovGroup(2000, model, {"read": read}, namespace=names, seed=1)
    run(5, group)
    assert (group.x[:] == np.floor(group.at / (0.1 * ms))).all() and group.x[:].max() > 40


def test_a_timer_that_targets_set_survives_cuts_and_restores(run):
    def build():
        fire = dca.Transition("(t - last)/(3*ms)**2", targets="last = t", spike=True)
        group = dca.MarkovGroup(
            50, "last : second", {"fire": fire}, np.eye(50)[::-1], seed=1, dt=1 * ms
        )
        exact = dca.ExactSpikeMonitor(group)
        return exact, b2.Network(group, exact)

    whole, network = build()
    run(30, network)
    exact, network = build()
    run(12.7, network).store()
    run(5, network).restore(restore_random_state=True)
    run(17.3, network)
    assert train(exact) == train(whole) and len(whole) > 100
