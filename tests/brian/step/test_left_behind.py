"""Objects that are inactive, removed, restored or copied leave nothing wrong behind."""

import copy
import gc
import pickle
import weakref

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, amp, meter, ms, mV, second, uS

import brian2_dca as dca
from tests.brian.step.support import cell, leak_on, poisson_count, poisson_group, train


@pytest.mark.parametrize("when", ["between runs", "in a run", "and restored"])
def test_an_inactive_group_emits_no_spikes(run, when):
    group, target = poisson_group(1000, 10 * Hz), b2.NeuronGroup(1, "n : 1", dt=1 * ms)
    synapses = b2.Synapses(group, target, on_pre="n += 1", dt=1 * ms)
    synapses.connect()
    network = b2.Network()

    def at_the_end(t):
        if t == 0 * ms and when == "in a run":
            group.active = False
        if t == 0 * ms and when == "and restored":
            network.store()

    last = b2.NetworkOperation(at_the_end, dt=1 * ms, when="end")
    network.add(group, target, synapses, last)
    run(1, network)
    assert len(group.spikes) == target.n[0] > 0
    group.active = last.active = False
    if when == "and restored":
        network.restore()
    network.add(spikes := b2.SpikeMonitor(group))
    run(10, network)
    assert spikes.num_spikes == 0 and target.n[0] == group.num_events


def test_deactivating_during_a_run_loses_no_spikes(run):
    group = poisson_group(100, 100 * Hz)
    spikes = dca.ExactSpikeMonitor(group)

    def switch_off(t):
        if t >= 50 * ms:
            group.active = spikes.active = False

    network = run(100, group, spikes, b2.NetworkOperation(switch_off, dt=1 * ms))
    assert spikes.num_spikes == group.num_events > 400
    group.active = True
    assert run(10, network) and spikes.num_spikes < group.num_events


@pytest.mark.parametrize("how", ["inactive", "removed", "dropped", "removed and restored"])
def test_a_mechanism_that_does_not_run_leaves_no_current(run, how):
    host = cell()
    leak = leak_on(host)
    network = run(0.2, host, leak)
    host.v = 0 * mV
    network.store()
    if how == "inactive":
        leak.active = False
    network.restore()
    if how != "inactive":
        network.remove(leak)
    if how == "dropped":
        del leak
    if how == "removed and restored":
        network.store()
        run(1, network)
        network.restore()
    run(2, network)
    assert host.v[0] / mV == 0


def test_only_the_removed_mechanisms_share_is_cleared(run):
    host = cell(3)
    leaks = [leak_on(host[k : k + 1]) for k in range(3)]
    network = run(0.1, host, *leaks)
    network.remove(leaks[:2])
    host.I[1] = 5 * amp / meter**2
    run(0.1, network)
    assert host.I_[:] == pytest.approx([0, 5, 0.7 * (1 - 0.1)])


def test_an_inactive_mechanism_still_receives(run):
    source, group = b2.SpikeGeneratorGroup(1, [0], [1] * ms), dca.MechanismGroup("expsyn", 1)
    synapses = dca.MechanismSynapses(source, group)
    synapses.connect()
    synapses.weight, group.active = 3, False
    network = run(5, source, group, synapses)
    group.active = True
    run(2, network)
    assert group.g[0] / uS == pytest.approx(3 * np.exp(-1))


def test_mechanisms_go_on_under_an_inactive_host(run):
    host = cell()
    gates = dca.MechanismGroup("hh", host)
    gates.n, host.active = 0, False
    run(1, host, gates)
    assert gates.n[0] > 0.3 and host.v[0] == 0 * mV


def noise():
    group = dca.MechanismGroup("ou_input", 2, seed=1, threads=2)
    return [group], lambda objects: objects[0].I_ou_[:].tolist()


def channels():
    host = cell()
    host.v = -50 * mV
    group = dca.MechanismGroup("hh", host, current="I", channels=100, seed=1)
    b2.defaultclock.dt = 0.01 * ms
    return [group, host], lambda objects: [objects[0].count_n2[0], objects[1].v_[0]]


def counters():
    count = dca.Transition("k*Hz", effect="n += 1")
    group = dca.MarkovGroup(2, "n : 1\nk : 1", {"count": count}, seed=1)
    group.k = 3000
    return [group], lambda objects: objects[0].n[:].tolist()


def three_rate():
    group = dca.ThreeRateGroup(9, 2, 1 * ms, 1 * ms, 1 * ms, np.ones((9, 9)), seed=1)
    objects = [group, dca.ExactSpikeMonitor(group)]
    return objects, lambda objects: [train(objects[1]), objects[0].receptive[:].tolist()]


@pytest.mark.parametrize("build", [noise, channels, counters, three_rate])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_runs_like_its_original_and_apart_from_it(copyable, run, build, clone):
    objects, observe = build()
    start, copies = observe(objects), clone(objects)
    run(5, *copies)
    assert observe(objects) == start != observe(copies)
    run(5, *objects)
    assert observe(objects) == observe(copies)


@pytest.mark.parametrize("build", [noise, counters, three_rate])
def test_a_network_can_be_copied_after_a_run(copyable, run, build):
    objects, observe = build()
    network = run(2, *objects)
    other, copies = copy.deepcopy((network, objects))
    run(3, other), run(3, network)
    assert observe(objects) == observe(copies)


def test_restore_during_a_run_after_the_sampler_has_switched(run):
    group, methods = poisson_group(2000, 10 * Hz), []
    exact = dca.ExactSpikeMonitor(group)

    def interfere():
        methods.append(group.method)
        if len(methods) == 5:
            group.rate = np.arange(1, 2001) * Hz  # too many distinct rates for "dca"
        if len(methods) == 10:
            network.restore()

    network = b2.Network(group, exact, b2.NetworkOperation(interfere, dt=1 * ms))
    network.store()
    run(500, network)
    assert methods[9:11] == ["composition_rejection", "dca"]
    assert exact.num_spikes == group.num_events == poisson_count(2000 * 10 * 0.5)


@pytest.mark.parametrize("build", [noise, channels, counters, three_rate])
@pytest.mark.parametrize("stored_at", [0, 7])
def test_a_replay_from_within_a_run(run, build, stored_at):
    objects, observe = build()
    calls = []

    def interfere():
        calls.append(None)
        if len(calls) == stored_at:
            network.store()
        if len(calls) == 8:
            network.restore(restore_random_state=True)

    network = b2.Network(objects, b2.NetworkOperation(interfere, when="before_start"))
    network.store()
    run(3, network)
    again, _ = build()
    run(3, *again)
    assert observe(objects) == observe(again)


def test_connections_start_again_after_a_restore_in_a_run(load, run):
    once = load("""NEURON { POINT_PROCESS once } ASSIGNED { sum } INITIAL { sum = 10 }
        NET_RECEIVE(w, left) { INITIAL { left = 1 }  sum = sum + left  left = 0 }""")
    source, group = b2.SpikeGeneratorGroup(1, [0], [1] * ms), dca.MechanismGroup(once, 1)
    synapses, calls = dca.MechanismSynapses(source, group), []
    synapses.connect()

    def interfere():
        calls.append(None)
        if len(calls) == 20:
            network.restore()

    network = b2.Network(source, group, synapses, b2.NetworkOperation(interfere))
    network.store()
    run(3, network)
    assert group.sum[0] == 11 and len(calls) > 40


def test_a_host_does_not_keep_its_mechanisms_alive(run):
    host = cell()
    leak = leak_on(host)
    network, memory = run(0.1, host, leak), weakref.ref(leak._sites)
    network.remove(leak)
    del leak
    gc.collect()
    assert memory() is None


def test_an_inactive_three_rate_group_ignores_input_at_threshold(run):
    group = dca.ThreeRateGroup(1, 2, np.inf * second, 1 * ms, 1 * ms)
    source = b2.SpikeGeneratorGroup(1, [0], [0] * ms, period=1 * ms)
    synapses = b2.Synapses(source, group, on_pre="v_post += 1")
    synapses.connect()
    group.active = False
    run(5, group, source, synapses)
    assert (group.v[0], group.receptive[0], group.num_events) == (2, False, 0)
