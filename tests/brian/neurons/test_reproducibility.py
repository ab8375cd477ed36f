"""One seed gives one trajectory, however the run is cut, watched, stored or interrupted."""

import pickle

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, second

import brian2_dca as dca
from brian2_dca.jit.frames import Buffer
from brian2_dca.rng.stream import NEXT_BLOCK
from tests.brian.neurons.support import monitored, retina, train


@pytest.fixture(scope="module")
def reference():
    _, exact, network = retina()
    network.run(2 * second)
    assert exact.num_spikes > 500
    return train(exact)


@pytest.mark.parametrize("dt", [0.1, 50, 2000])
def test_dt_does_not_change_the_spikes(reference, dt):
    _, exact, network = retina(dt=dt * ms)
    network.run(2 * second)
    assert train(exact) == reference


def test_split_runs_and_a_changed_dt_do_not_change_the_spikes(reference):
    group, exact, network = retina()
    for duration in [0, 0.3, 699.7, 0, 300]:
        network.run(duration * ms)
    group.clock.dt = 20 * ms
    network.run(1 * second)
    assert train(exact) == reference


def test_monitors_and_readers_do_not_change_the_spikes(reference):
    group, exact, network = retina()
    sink = b2.NeuronGroup(1, "n : integer", dt=1 * ms)
    synapses = b2.Synapses(group, sink, on_pre="n_post += 1")
    synapses.connect()
    totals = []
    network.add(
        sink,
        synapses,
        b2.SpikeMonitor(group),
        b2.StateMonitor(group, "v", record=True, dt=7 * ms),
        b2.PopulationRateMonitor(group),
        dca.ExactSpikeMonitor(group[5:50]),
        b2.NetworkOperation(lambda: totals.append(group.v[:].sum()), dt=3 * ms),
    )
    network.run(2 * second)
    assert train(exact) == reference and max(totals) > 0


def test_seeds(reference):
    def spikes(seed):
        group, exact, network = retina(seed=seed)
        network.run(2 * second)
        return group.seed, train(exact)

    assert spikes(2)[1] != reference
    b2.seed(7)
    drawn, first = spikes(None)
    assert spikes(None)[1] != first
    b2.seed(7)
    assert spikes(None) == (drawn, first) == spikes(drawn)
    group, exact, network = retina(seed=5)
    group.seed = 1
    network.run(2 * second)
    assert train(exact) == reference


@pytest.mark.parametrize("at", [0, 700])
@pytest.mark.parametrize("dt", [1, 100])
def test_restore_replays_exactly(reference, at, dt):
    group, exact, network = retina(dt=dt * ms)
    grid = b2.SpikeMonitor(group)
    network.add(grid)
    if at:
        network.run(at * ms)
    network.store()
    results = []
    for _ in range(3):
        network.run((2000 - at) * ms)
        assert train(exact) == reference
        results.append((group.event_counts, grid.i[:].tolist(), group.v[:].tolist()))
        group.tau_r = 5 * ms
        network.restore(restore_random_state=True)
    assert results[0] == results[1] == results[2]


def test_a_file_restores_into_a_new_network(reference, tmp_path):
    clock = b2.Clock(1 * ms, name="step")
    _, _, network = retina(name="sheet", dt=None, clock=clock)
    network.run(700 * ms)
    network.store(filename=tmp_path / "state")
    group, exact, network = retina(name="sheet", dt=None, clock=clock, seed=9, threshold=5)
    network.restore(filename=tmp_path / "state", restore_random_state=True)
    network.run(1300 * ms)
    assert train(exact) == reference and group.seed == 1


@pytest.mark.parametrize("seed", [1, None])
def test_a_plain_restore_starts_a_fresh_but_repeatable_trial(seed):
    def trials():
        b2.seed(3)
        _, exact, network = retina(seed=seed)
        network.run(500 * ms)
        shared = train(exact)
        network.store()
        for _ in range(3):
            network.run(500 * ms)
            assert train(exact)[: len(shared)] == shared
            yield tuple(train(exact))
            network.restore()

    first = list(trials())
    assert len(set(first)) == 3 and list(trials()) == first


def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing(reference):
    group, exact, network = retina()
    network.run(1 * second)
    good = pickle.dumps(group._full_state())
    damaged = pickle.loads(good)
    damaged["sampler"]["members"][0] = 10**6
    for state, message in [
        ({**pickle.loads(good), "format": 99}, "format 99"),
        (retina(side=8)[0]._full_state(), "variable sizes"),
        (damaged, "out of range"),
    ]:
        with pytest.raises(ValueError, match=message):
            group._restore_from_full_state(state)
    network.run(1 * second)
    assert train(exact) == reference


def test_an_interrupt_inside_a_step_loses_nothing(reference, monkeypatch):
    group, exact, network = retina(dt=4 * second)

    def interrupt(buffer, size):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(Buffer, "reserve", interrupt)
    with pytest.raises(KeyboardInterrupt):
        network.run(4 * second)
    network.run(4 * second)
    assert [spike for spike in train(exact) if spike[1] < 2] == reference


@pytest.mark.parametrize("limit", [2**31, 2**32])
def test_counters_do_not_wrap(limit):
    group, _, network = retina()
    loop = group._engine.loop
    loop.events[:] = limit - 5
    loop.stream[NEXT_BLOCK] = limit - 64
    network.run(1 * second)
    assert min(group.event_counts.values()) > limit and loop.stream[NEXT_BLOCK] > limit


def test_a_run_can_pass_step_two_to_the_thirty_second():
    group = dca.ThreeRateGroup(100, 1, 1 * ms, 1 * ms, 1 * ms, seed=1, dt=0.1 * ms)
    _, exact, network = monitored(group)
    start = network.t_ = (2**32 - 100) * 1e-4
    network.run(20 * ms)
    assert start <= exact.t_[0] < start + 0.002 and start + 0.019 < exact.t_[-1] < start + 0.02
    assert (np.diff(exact.t_) >= 0).all()
