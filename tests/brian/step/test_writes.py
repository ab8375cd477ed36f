"""Rates follow every writer, and no write is dropped without a word."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, amp, cm, kHz, meter, mM, ms, msiemens, mV, second

import brian2_dca as dca
from tests.brian.step.support import cell, leak_on, poisson_count, poisson_group, warnings_of_brian


def test_a_pathway_that_writes_both_ends_reaches_both_groups(run):
    pre, post = poisson_group(1000, 0.2 * kHz, seed=1), poisson_group(1000, 0 * Hz, seed=2)
    synapses = b2.Synapses(pre, post, on_pre="rate_pre = 10*Hz; rate_post = 10*Hz", dt=1 * ms)
    synapses.connect(j="i")
    run(1000, pre, post, synapses)
    assert (pre.num_events, post.num_events) == (poisson_count(11_050), poisson_count(9_950))


def test_a_synapse_that_writes_a_constant_changes_the_rate(run):
    group = dca.ThreeRateGroup(1000, 1, np.inf * second, 1 * ms, 1 * ms, seed=1, dt=0.5 * ms)
    source, spikes = (
        b2.SpikeGeneratorGroup(1, [0], [0] * ms, dt=0.5 * ms),
        dca.ExactSpikeMonitor(group),
    )
    synapses = b2.Synapses(source, group, on_pre="tau_p_post = 8*ms", dt=0.5 * ms)
    synapses.connect("j >= 900")
    run(1000, group, source, synapses, spikes)
    assert spikes.count[900:].sum() == spikes.num_spikes == poisson_count(100 * 100)


def test_a_constant_that_only_statements_read_can_be_set_in_a_run(run):
    group = dca.MarkovGroup(
        2, "n : 1\nk : 1 (constant)", {"a": dca.Transition("9*kHz", effect="n = k")}
    )

    def change():
        group.k[1] = 5

    run(5, group, b2.NetworkOperation(change, when="end"))
    assert group.n[:].tolist() == [0, 5]


def test_a_bad_constant_that_is_set_in_a_run_is_named(run):
    group = dca.ThreeRateGroup(2, 1, 1 * ms, 1 * ms, 1 * ms)
    with pytest.raises(ValueError, match="tau_r must be positive"):
        run(1, group, b2.NetworkOperation(lambda: setattr(group, "tau_r", 0 * ms), when="end"))


def test_rates_see_a_mechanisms_current(run):
    fire = dca.Transition("I/(0.7*amp/meter**2)*100*Hz")
    group = dca.MarkovGroup(1000, "v : volt\nI : amp/meter**2", {"fire": fire}, seed=1, dt=1 * ms)
    leak = leak_on(group, g=0 * msiemens / cm**2)
    leak.run_regularly("g = int(t > 9.5*ms)*msiemens/cm**2", when="before_start")
    run(110, group, leak)
    assert group.num_events == poisson_count(1000 * 100 * 0.1)


def test_rates_see_a_concentration(load, run):
    pool = load("""NEURON { SUFFIX step  USEION ca WRITE cai } STATE { cai (mM) }
        INITIAL { cai = 0 } BREAKPOINT { SOLVE rise } PROCEDURE rise() { cai = t > 9.5 }""")
    fire = dca.Transition("c/mM*100*Hz")
    group = dca.MarkovGroup(1000, "c : mmolar", {"fire": fire}, seed=1, dt=1 * ms)
    run(109, group, dca.MechanismGroup(pool, group, ions={"cai": "c"}))
    assert group.c[0] == 1 * mM and group.num_events == poisson_count(1000 * 100 * 0.1)


@pytest.mark.parametrize(
    "take",
    [lambda G: G.rate_[:], lambda G: G.rate_[:][::2], lambda G: G.variables["rate"].get_value()],
    ids=["array", "view of it", "from the variable"],
)
def test_rates_follow_an_array_that_python_has_kept(run, take):
    group = poisson_group(2000, 0 * Hz)
    kept = take(group)

    def write(t):
        kept[:] = 100 * (t > 9.5 * ms)

    run(110, group, b2.NetworkOperation(write, dt=1 * ms))
    assert group.num_events == poisson_count(len(kept) * 100 * 0.1)


def test_rates_follow_a_write_through_another_groups_link(run):
    group = poisson_group(1000, 0 * Hz)
    other = b2.NeuronGroup(
        1000, "r : Hz (linked)", threshold="t > 8.5*ms", reset="r = 100*Hz", dt=1 * ms
    )
    other.r = b2.linked_var(group, "rate")
    run(110, group, other)
    assert group.num_events == poisson_count(1000 * 100 * 0.1)


def test_rates_follow_a_writer_in_a_slot_after_the_end(run):
    group = poisson_group(1000, 0 * Hz)
    group.run_regularly("rate = 100*Hz*int(t > 8.5*ms)", when="last")
    network = b2.Network(group)
    network.schedule = [*network.schedule, "last"]
    run(110, network)
    assert group.num_events == poisson_count(1000 * 100 * 0.1)


def test_rates_follow_a_shared_variable_and_a_shared_link(run):
    source = b2.NeuronGroup(1, "x : 1 (shared)", dt=1 * ms)
    source.run_regularly("x = int(t > 19.5*ms)")
    model = "y : Hz (shared)\nx : 1 (linked)"
    group = dca.MarkovGroup(1000, model, {"fire": dca.Transition("y*(1 + x)")}, seed=1, dt=1 * ms)
    group.x = b2.linked_var(source, "x")
    group.run_regularly("y = 500*Hz*int(t > 9.5*ms)")
    run(30, source, group)
    assert group.num_events == poisson_count(1000 * 500 * (0.01 + 0.02))


def test_links_follow_an_index_that_changes(run):
    source = b2.NeuronGroup(2, "v : volt", dt=1 * ms)
    source.v = [0, 100] * mV
    model = "v : volt (linked)\nk : integer\nI : amp/meter**2"
    group = dca.MarkovGroup(1000, model, {"a": dca.Transition("v/mV*Hz")}, seed=1, dt=1 * ms)
    group.v = b2.linked_var(source, "v", index="k")
    group.run_regularly("k = int(t > 9.5*ms) + int(t > 109.5*ms)", when="before_start")
    network = run(110, source, group, leak_on(group))
    assert group.num_events == poisson_count(1000 * 100 * 0.1) and group.I_[0] == pytest.approx(1.7)
    with pytest.raises(IndexError, match="index out of range"):
        run(1, network)


def test_receptive_follows_the_script(run):
    group = dca.ThreeRateGroup(3, 2, np.inf * second, 1 * ms, 1 * ms, seed=1)
    run(1, group)
    group.v[0] = 5
    group.not_refractory[1] = False
    assert group.receptive[:].tolist() == [False, False, True]
    group.threshold = 6
    assert group.receptive[:].tolist() == [True, False, True] and group.v[0] == 5


def test_input_counts_at_once_after_python_has_lowered_v(run):
    group = dca.ThreeRateGroup(1, 2, np.inf * second, np.inf * second, 1 * ms)
    source = b2.SpikeGeneratorGroup(1, [0], [0] * ms)
    synapses = b2.Synapses(source, group, on_pre="v_post += 1")
    synapses.connect()
    group.v = 2
    lower = b2.NetworkOperation(lambda: setattr(group, "v", 0), when="before_synapses")
    run(0.1, group, source, synapses, lower)
    assert group.v[0] == 1


def test_a_current_into_a_summed_variable_is_refused_where_they_meet(run):
    def charges(part):
        host = b2.NeuronGroup(2, "dq/dt = I : coulomb/meter**2\nI : amp/meter**2\nv : volt")
        summed = b2.Synapses(host, host[:1], "I_post = 0.1*amp/meter**2 : amp/meter**2 (summed)")
        summed.connect(i=0, j=0)
        run(1, host, summed, leak_on(host[part]))
        return host.q / ms / (amp / meter**2)

    assert charges(slice(1, 2)) == pytest.approx([0.09, 0.7])  # a sum arrives after the first step
    with pytest.raises(ValueError, match=r"\(summed\)"):
        charges(slice(0, 2))


@pytest.mark.parametrize(("when", "lost"), [("before_start", 1), ("start", 0), ("synapses", 1)])
def test_a_write_that_the_current_replaces_gets_a_warning(run, when, lost):
    host = cell()
    host.run_regularly("I += 0.3*amp/meter**2", when=when)
    with warnings_of_brian() as said:
        run(0.1, host, leak_on(host))
    assert sum("is lost" in text for text in said) == lost
    assert host.v[0] / mV == pytest.approx(-7 if lost else -10)


def test_an_event_leaves_the_voltages_of_other_cells_alone(load, run):
    kick = load("NEURON { POINT_PROCESS kick } ASSIGNED { v (mV) } NET_RECEIVE(w) { v = 1 }")
    host, source = b2.NeuronGroup(2, "v : volt"), b2.SpikeGeneratorGroup(1, [0], [0] * ms)
    host.run_regularly("v = 7*mV", when="thresholds")
    group = dca.MechanismGroup(kick, host)
    synapses = dca.MechanismSynapses(source, group)
    synapses.connect(i=0, j=0)
    run(0.1, host, source, group, synapses)
    assert host.v / mV == pytest.approx([1, 7])


def test_channels_follow_a_state_that_is_set_in_a_run(run):
    group = dca.MechanismGroup("hh", 1, channels=1000, seed=1, dt=1e-6 * ms)
    run(3e-6, group, b2.NetworkOperation(lambda: setattr(group, "n", 1), clock=group.clock))
    assert group.count_n4[0] == 1000
    group = dca.MechanismGroup("hh", 1, channels=1000)
    group.run_regularly("n = 1")
    with warnings_of_brian() as said:
        run(1, group)
    assert sum("is lost, since with channels=" in text for text in said) == 1
