"""Trials that use Brian2's global state."""

import brian2
import numpy as np
import pytest
from brian2 import (
    Network,
    NeuronGroup,
    SpikeMonitor,
    StateMonitor,
    defaultclock,
    magic_network,
    ms,
    mV,
    prefs,
    run,
)
from brian2.core.names import Nameable
from brian2.core.tracking import InstanceFollower, InstanceTrackerSet

from brian2_dca import ensemble


def noisy(seed):
    """Two groups share the global stream, so the result shows the order in which they run."""
    first = NeuronGroup(2, "dv/dt = xi/ms**0.5 : 1", method="euler")
    second = NeuronGroup(2, "dv/dt = xi/ms**0.5 : 1", method="euler")
    monitor = StateMonitor(second, "v", record=0)
    run(0.5 * ms)
    return [*first.v[:], *monitor.v[0], *monitor.t_[:]]


def test_the_callers_objects_do_not_affect_trials():
    alone = ensemble(noisy, 2, seed=1)
    # With these alive, the trial's groups would be numbers 9 and 10, and 10 sorts first.
    crowd = Network([NeuronGroup(1, "v : 1") for _ in range(9)])
    assert ensemble(noisy, 2, seed=1) == alone != alone[::-1]
    assert len(crowd.objects) == 9


def test_a_trial_can_be_repeated_by_hand(monkeypatch):
    results = ensemble(noisy, 1, seed=1)
    # As in a new script, no object of an earlier test may hold an automatic name.
    monkeypatch.setitem(InstanceFollower.instance_sets, Nameable, InstanceTrackerSet())
    brian2.seed(results.seeds[0])
    assert [noisy(results.seeds[0])] == results


def test_the_callers_simulation_goes_on_undisturbed():
    def meddling(seed):
        defaultclock.dt = 0.25 * ms
        prefs.core.default_integer_dtype = np.int64
        magic_network.schedule = magic_network.schedule[::-1]
        return noisy(seed)

    def simulate(interlude):
        brian2.seed(4)
        group = NeuronGroup(2, "dv/dt = xi/ms**0.5 : 1", method="euler")
        run(0.3 * ms)
        interlude()
        now = float(defaultclock.t_[:])
        run(0.3 * ms)
        return [*group.v[:], now, magic_network.t_, magic_network.schedule, dict(prefs)]

    assert simulate(lambda: ensemble(meddling, 2, seed=1)) == simulate(lambda: None)


def test_numbers_drawn_ahead_for_cython_are_set_aside():
    device = brian2.get_device()

    def trial(seed):
        position = int(device.rand_buffer_index[0])
        device.rand_buffer_index[:] = 9
        return position

    device.rand_buffer_index[:] = 5
    try:
        assert ensemble(trial, 2, seed=1) == [0, 0]
        assert device.rand_buffer_index[0] == 5
    finally:
        device.rand_buffer_index[:] = 0


def test_variables_are_returned_as_arrays_with_units(tmp_path):
    def trial(seed, level):
        group = NeuronGroup(3, "v : volt", threshold="i == 1", reset="v = level")
        monitor = SpikeMonitor(group)
        run(0.2 * ms)
        return {"t": monitor.t, "v": group[1:].v, "count": monitor.count}

    for _ in range(2):
        [[result]] = ensemble(trial, 1, seed=1, sweep={"level": [2] * mV}, folder=tmp_path)
        assert type(result["t"]) is brian2.Quantity and list(result["t"]) == [0 * ms, 0.1 * ms]
        assert list(result["v"]) == [2 * mV, 0 * mV] and result["count"].tolist() == [0, 2, 0]


def test_a_network_built_once_serves_in_this_process(tmp_path):
    group = NeuronGroup(1, "dv/dt = xi/ms**0.5 : 1", method="euler")
    network = Network(group)
    network.store()

    def trial(seed):
        network.restore()
        network.run(0.2 * ms)
        return float(group.v[0])

    ensemble(trial, 1, seed=1, folder=tmp_path)
    results = ensemble(trial, 2, seed=1, folder=tmp_path)
    assert results == [brian2.seed(seed) or trial(seed) for seed in results.seeds]
    with pytest.raises(TypeError, match="create Brian2 objects.*inside the trial"):
        ensemble(trial, 2, seed=1, n_jobs=2)


def test_a_folder_from_another_time_step_is_refused(tmp_path):
    ensemble(noisy, 1, seed=1, folder=tmp_path)
    defaultclock.dt = 0.05 * ms
    with pytest.raises(ValueError, match="what differs: defaultclock.dt"):
        ensemble(noisy, 1, seed=1, folder=tmp_path)


def test_standalone_mode_belongs_inside_the_trial():
    def trial(seed):
        brian2.set_device("cpp_standalone", build_on_run=False)
        before = len(brian2.get_device().main_queue)
        brian2.seed(seed)
        return before

    runtime = brian2.get_device()
    first, second = ensemble(trial, 2, seed=1)
    assert first == second and brian2.get_device() is runtime
    brian2.set_device("cpp_standalone", build_on_run=False)
    try:
        with pytest.raises(NotImplementedError, match="inside the trial"):
            ensemble(trial, 2, seed=1)
    finally:
        brian2.set_device("runtime")


def test_ctrl_c_never_passes_half_a_run_for_a_result(run_script):
    """Brian2 turns Ctrl-C into `stop()`. The first trial here also is the first to import it."""
    output = run_script("""
        import os, signal
        from brian2_dca import ensemble

        def trial(seed):
            import brian2 as b

            print(b.defaultclock.dt_, end=" ")
            b.defaultclock.dt = 1 * b.ms
            press = b.NetworkOperation(lambda: signal.raise_signal(signal.SIGINT))
            b.Network(press).run(5 * b.ms)

        for _ in range(2):
            try:
                ensemble(trial, 1, folder="results")
            except KeyboardInterrupt:
                print(sum(name.startswith("trial") for name in os.listdir("results")))
        print(type(signal.getsignal(signal.SIGINT)).__module__)
    """)
    assert output == "0.0001 0\n0.0001 0\nbrian2\n"
