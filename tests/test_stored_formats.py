"""What was stored in each released format still opens, whole, and goes on as it did then."""

import pickle
import shutil
import tempfile
from pathlib import Path

import brian2 as b2
import networkx as nx
import numpy as np
import pytest
from brian2 import ms, second

import brian2_dca as dca
from examples import wilson_cowan
from tests.brian.cells.files import CELLS
from tests.brian.mechanisms import files
from tests.brian.mechanisms.test_meaning import POOL
from tests.brian.neurons.support import monitored
from tests.brian.neurons.test_thresholds import DELAYS, WIRING, driven_by_sources
from tests.statistics import assert_mean

STORED = Path(__file__).parent / "stored"
WEIGHTS = np.fromfunction(lambda i, j: (3 * i + j) % 4 == 1, (12, 12))


def three_rate():
    group = dca.ThreeRateGroup(12, 2, 9 * ms, 1 * ms, 3 * ms, WEIGHTS, dt=10 * ms, name="group")
    _, exact, network = monitored(group)
    return network, [group, exact], lambda: [group.v[:], exact.i, exact.t_, group.spikes]


def bulk():
    """In format 3 the general loop had the bulk. In format 4 an automaton has it."""
    wiring = np.fromfunction(lambda i, j: (i - j) % 300 == 1, (300, 300))
    times = 9 * ms, 1 * ms, 9 * ms
    group = dca.ThreeRateGroup(300, 4, *times, wiring, method="bulk", dt=10 * ms, name="group")
    _, exact, network = monitored(group)
    return network, [group, exact], lambda: [group.v[:], exact.i, exact.t_, group.spikes]


def markov():
    model = wilson_cowan.MODEL, wilson_cowan.TRANSITIONS, WEIGHTS * np.linspace(-0.1, 0.3, 12)
    group = dca.MarkovGroup(12, *model, namespace=wilson_cowan.PARAMETERS, name="group")
    group.s = 0.1
    return b2.Network(group), [group], lambda: [group.s[:], [group.num_events]]


def mechanisms():
    noise = dca.MechanismGroup("ou_input", 3, name="noise")
    channels = dca.MechanismGroup("hh", 3, channels={"ina": 600, "ik": 180}, name="channels")
    groups = [noise, channels]
    return b2.Network(groups), groups, lambda: [noise.I_ou_[:], channels.count_n2[:]]


def timers():
    """Stored after a run that ended within a step."""
    fire = dca.Transition("(t - last)/(9*ms)**2", effect="last = t", spike=True)
    group = dca.MarkovGroup(12, "last : second", {"fire": fire}, dt=5 * ms, name="group")
    _, exact, network = monitored(group)
    return network, [group, exact], lambda: [group.last_[:], exact.i, exact.t_]


def continuous():
    """Stored with spikes under way and neurons in their refractory period."""
    group, exact, network = driven_by_sources(5 * ms)
    return network, [group, exact], lambda: [group.v[:], group.I[:], exact.i, exact.t_]


def joined():
    """Stored with spikes under way between groups, one of which has left the discrete engine."""
    times = np.arange(40) * 1.7 * ms
    source = dca.ExactSpikeGeneratorGroup(4, np.arange(40) % 4, times, name="source")
    group = dca.ThreeRateGroup(3, 2, 9 * ms, 1 * ms, 3 * ms, name="group")
    model = "da/dt = -a/(9*ms) : 1 (event-driven)"
    synapses = dca.ExactSynapses(source, group, model, "v += 1; a += 1", name="synapses")
    synapses.connect()
    synapses.delay = "(2 + i + j)*ms"
    noise = dca.ExactSpikeMonitor(group, "v", event="noise", name="noise")
    counts = dca.ExactSpikeMonitor(group, record=False, name="counts")
    objects = [source, group, synapses, synapses.pre, noise, counts]
    network = b2.Network(source, group, synapses, noise, counts)
    return network, objects, lambda: [synapses.a[:], noise.t_, noise.v, counts.count]


def events():
    """Stored with self-events pending, some of them from connections."""
    cells = dca.MechanismGroup(_mechanism(files.INTEGRATOR), 3, name="cells")
    cells.drive = [1.4, 2, 5]
    pulses = dca.MechanismGroup(_mechanism(files.PULSE), 1, name="pulses")
    synapses = dca.MechanismSynapses(cells, pulses, name="synapses")
    synapses.connect()
    synapses.weight = 0.01
    groups = [cells, pulses, synapses]
    return b2.Network(groups), groups, lambda: [cells.last_[:], pulses.open[:]]


def pool():
    """Stored before its first run, with the second concentration set by hand."""
    group = dca.MechanismGroup(_mechanism(POOL), 2, name="pool")
    group.ko[1] = 7 * b2.mM
    return b2.Network(group), [group], lambda: [group.ko_[:]]


def cable():
    """Stored under Brian2's own solver, with trees on the start and the middle of the soma."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "cell.swc")).write_text(CELLS["long cylinders.swc"])
        cell = dca.CableCell(dca.load_morphology(path), dt=0.05 * ms, name="cable")
    group = cell.insert("hh")
    cell.area[cell.region("apical")] *= 1.5
    cell.I[2] = 1.5 * b2.nA
    return b2.Network(cell), [cell, group], lambda: [cell.v_[:], group.m[:], cell.lastspike_[:]]


def _mechanism(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file.mod")).write_text(text)
        return dca.load_mechanism(path)


def labelled_ring():
    return nx.Graph([((k, "x"), ((k + 1) % 40, "x"), {"weight": 20 + k / 3}) for k in range(40)])


def restored(build, version):
    """The file holds only our objects' part of a checkpoint, since the rest is Brian2's format."""
    stored = pickle.loads((STORED / f"{build.__name__}_{version}.pkl").read_bytes())
    network, _, observe = build()
    network.t_ = stored["t"]
    network.store()
    for name, state in stored["objects"].items():
        if isinstance(network[name], b2.Synapses):  # newer versions of Brian2 store more
            state = {key: x for key, x in state.items() if key in network[name].variables}
        network._stored_state["default"][name] = state
    network.restore(restore_random_state=True)
    return stored, network, observe


@pytest.mark.parametrize(
    ("build", "version"),
    [(three_rate, 1), (markov, 1), (mechanisms, 1), (continuous, 5), (events, 2), (pool, 1)]
    + [(bulk, 3), (bulk, 4), (joined, 6)],
)
def test_checkpoints(build, version):
    stored, network, observe = restored(build, version)
    network.run(50 * ms, namespace={})
    for now, then in zip(observe(), stored["50 ms later"], strict=True):
        np.testing.assert_allclose(now, then, rtol=1e-9)


def test_a_cable_goes_on_under_our_solver():
    """Brian2's solver has a resistance of 1e-6 of a compartment's where ours has none."""
    stored, network, observe = restored(cable, 1)
    network.run(50 * ms, namespace={})
    for now, then in zip(observe(), stored["50 ms later"], strict=True):
        np.testing.assert_allclose(now, then, rtol=1e-4)


def test_a_checkpoint_from_one_stream_keeps_its_state_and_its_spikes_under_way():
    stored, network, observe = restored(continuous, 3)
    group, saved = network["leaky"], stored["objects"]["leaky"]
    for name in ("v", "I", "lastspike", "not_refractory"):
        assert (group.state(name, False)[:] == saved["variables"][name][0]).all()
    # With the sources silent, each current is the stored one plus the spikes under way.
    expected = group.I[:] * np.exp(-0.003 / group.tau_s_[:])
    for _, _, source, _, cursor, sent in saved["timeline"]["queue"].reshape(-1, 6):
        delays = np.asarray(DELAYS[int(source)])
        for target in (2 + np.argsort(delays[2:]))[int(cursor) - 2 * int(source) :]:
            age = stored["t"] + 0.003 - sent - delays[target]
            expected[target] += WIRING[int(source), target] * np.exp(-age / group.tau_s_[target])
    rates, group.nu = group.nu[:].copy(), 0 * b2.Hz
    group.clock.dt = 1 * ms
    network.run(3 * ms, namespace={})
    assert len(saved["timeline"]["queue"]) and group.I[:] == pytest.approx(expected, rel=1e-12)
    group.nu = rates
    network.run(40 * second, namespace={})
    _, _, i, t = observe()
    assert_mean(np.histogram(t[i == 0], np.arange(1, 41))[0], 600)


def test_a_checkpoint_whose_rates_were_held_over_each_step_goes_on_with_exact_ones():
    stored, network, observe = restored(timers, 2)
    group, exact = stored["objects"]["group"], stored["objects"]["group_exact"]
    last = group["variables"]["last"][0]
    np.testing.assert_equal(observe(), [last, exact["i"], exact["t"]])
    network.run(20 * second, namespace={})
    _, i, t = observe()
    assert network["group"].method == "composition_rejection" and t[30] > stored["t"]
    intervals = np.concatenate([np.diff(t[i == k])[:1500] for k in range(12)])
    assert_mean(intervals, 0.009 * np.sqrt(np.pi / 2), detects=0.024)


def test_a_transition_has_the_hash_that_results_folders_hold():
    assert dca.Transition("1*Hz").__reduce_ex__(4)[2] == dict(
        rate="1*Hz", condition=None, effect=None, targets=None, spike=False
    )


def test_reaction_results_of_format_1():
    result = pickle.loads((STORED / "reaction_result_1.pkl").read_bytes())
    options = {"runs": 3, "method": "linear", "log_events": True, "seed": result.seed}
    again = result.network.simulate({"X": 20}, result.times, **options)
    assert result.network.parameters["mu"] == 0.11 and result.counts.shape == (3, 4, 1)
    assert (again.counts == result.counts).all() and result.events.min() > 0
    np.testing.assert_allclose(again.event_log(2).t, result.event_log(2).t, rtol=1e-9)


def test_a_word_for_nothing_stays_a_species_in_format_1():
    result = pickle.loads((STORED / "reaction_null_1.pkl").read_bytes())
    again = result.network.simulate({"X": 20}, result.times, seed=result.seed)
    assert again.species == ("X", "null") and (again.counts == result.counts).all()


def test_reaction_results_of_format_2():
    result = pickle.loads((STORED / "reaction_result_2.pkl").read_bytes())
    again = result.network.simulate({}, result.times, 3, log_events=True, seed=result.seed)
    assert list(result) == ["X", "k", "twice"] and result["k"][0].tolist() == [5, 1, 1]
    for name in result:
        assert (again[name] == result[name]).all()
    assert (again.event_log(2)["X"] == result.event_log(2)["X"]).all()


def test_a_weighted_and_labelled_graph_of_format_2():
    loaded = dca.lattice.load(STORED / "contact_2.npz")
    fresh = dca.lattice.ContactProcess(labelled_ring(), 0.1, seed=1)
    fresh.run(events=300)
    loaded.run(events=100)
    assert loaded.t == pytest.approx(fresh.t) and loaded.infected_nodes == fresh.infected_nodes


def test_ensemble_results_that_name_former_modules(tmp_path):
    folder = shutil.copytree(STORED / "ensemble_1", tmp_path / "results")
    (result,) = dca.ensemble(lambda seed: None, 1, folder=folder, check_trial=False)
    assert result["moments"].mean[:, 0] == pytest.approx(np.exp([0, 0.1]))
    assert result["transition"] == dca.Transition("1*Hz") and result["error"].line == 3
    assert result["results"] == [7, 7] and result["results"].seed == 1
    assert all(kind is getattr(dca, kind.__name__) for kind in result["classes"])
    assert callable(dca.ensemble)
    group = dca.MechanismGroup(result["mechanism"], 1)
    b2.Network(group).run(2 * ms, namespace={})
    assert group.n[0] == pytest.approx(1 - np.exp(-1))
