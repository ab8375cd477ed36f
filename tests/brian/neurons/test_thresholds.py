"""Transitions without a rate, refractoriness and delays."""

import copy
import pickle

import brian2 as b2
import numpy as np
import pytest
from brian2 import DimensionMismatchError, Hz, ms, second
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

import brian2_dca as dca
from brian2_dca import Transition
from brian2_dca.markov.continuous.delays import as_delays
from brian2_dca.markov.graph import as_graph
from examples import stein_neuron
from tests.brian.neurons.support import (
    error_of_run,
    monitored,
    run_until_a_spike_is_under_way,
    train,
)
from tests.statistics import assert_mean

LEAKY = """dv/dt = (drive + I - v)/tau : 1 (unless refractory)
           dI/dt = -I/tau_s : 1
           drive : 1
           tau_s : second (constant)
           nu : Hz (constant)
           pause : second"""
TAU = 0.01
WIRING = np.array([[0, 0, 0.9, 1.4], [0, 0, -1.1, -0.3], [0] * 4, [0] * 4])
DELAYS = np.array([[0, 0, 1.3, 0.7], [0, 0, 1, 2.1], [0] * 4, [0] * 4]) * ms


def leaky(dt=1 * ms, **values):
    """Neurons 0 and 1 can be Poisson sources for 2 and 3."""
    transitions = {
        "source": Transition("nu", targets="I += w", spike=True, delay=DELAYS),
        "fire": Transition(condition="v > 1", effect="v = 0", spike=True),
    }
    options = {"refractory": "pause", "namespace": {"tau": TAU * second}, "seed": 1, "dt": dt}
    group = dca.MarkovGroup(4, LEAKY, transitions, WIRING, name="leaky", **options)
    group.set_states({"tau_s": 2 * ms} | values)
    return monitored(group)


@pytest.mark.parametrize("dt", [0.1, 50] * ms)
def test_the_period_of_a_driven_neuron(dt):
    drive, pause = np.array([1.001, 1.5, 4, 30]), np.array([0, 2, 0, 0.35]) * 1e-3
    _, exact, network = leaky(dt, drive=drive, pause=pause * second)
    network.run(300 * ms, namespace={})
    rise = TAU * np.log(drive / (drive - 1))
    for neuron, times in exact.spike_trains().items():
        assert float(times[0]) == pytest.approx(rise[neuron], rel=1e-12, abs=0)
        period = rise[neuron] + pause[neuron]
        assert np.diff(times / second) == pytest.approx(period, rel=1e-12, abs=0)
        assert len(times) == (0.3 + pause[neuron]) // period


def test_a_neuron_that_only_approaches_its_threshold_never_fires():
    group, exact, network = leaky(10 * second, drive=1, v=[0, 0.3, 1, -7])
    network.run(1000 * second, namespace={})
    assert len(exact) == 0 and (group.v[:] == 1).all()


@pytest.mark.parametrize("margin", [1e-4, 1e-10])
def test_a_threshold_that_is_barely_exceeded_or_barely_missed_between_two_events(margin):
    def response(t, tau_s):
        if tau_s == TAU:
            return t / TAU * np.exp(-t / TAU)
        return tau_s / (TAU - tau_s) * (np.exp(-t / TAU) - np.exp(-t / tau_s))

    taus, tops = np.repeat([0.002, TAU], 2), np.repeat([np.log(5) / 400, TAU], 2)
    currents = (1 + margin * np.array([1, -1, 1, -1])) / list(map(response, tops, taus))
    _, exact, network = leaky(100 * ms, I=currents, tau_s=taus * second)
    network.run(100 * ms, namespace={})
    assert exact.i.tolist() == [0, 2]
    for k, time in train(exact):
        first = optimize.brentq(
            lambda t, k=k: currents[k] * response(t, taus[k]) - 1, 0, tops[k], xtol=1e-18
        )
        assert time == pytest.approx(first, rel=1e-14 / margin**0.5)


def driven_by_sources(dt):
    values = {"nu": [600, 300, 0, 0] * Hz, "drive": [0, 0, 0.7, 0], "pause": [0, 0, 2, 2] * ms}
    return leaky(dt, tau_s=[2, 2, 2, 1] * ms, **values)


def test_the_spike_times_of_nest():
    nest = pytest.importorskip("nest")
    group, exact, network = driven_by_sources(1 * ms)
    network.run(2 * second, namespace={})
    trains = exact.spike_trains()
    nest.ResetKernel()
    nest.verbosity = nest.VerbosityLevel.ERROR
    timed = [{"spike_times": trains[k] / ms, "precise_times": True} for k in (0, 1)]
    sources = nest.Create("spike_generator", 2, timed)
    recorders = nest.Create("spike_recorder", 2)
    for k in (2, 3):
        tau_s = float(group.tau_s[k] / ms)
        values = {"tau_m": 10.0, "C_m": 10.0, "tau_syn_ex": tau_s, "tau_syn_in": tau_s}
        values |= {"E_L": 0.0, "V_m": 0.0, "V_reset": 0.0, "V_th": 1.0, "t_ref": 2.0}
        neuron = nest.Create("iaf_psc_exp_ps", params=values | {"I_e": float(group.drive[k])})
        for source in (0, 1):
            synapse = {"weight": WIRING[source, k], "delay": float(DELAYS[source, k] / ms)}
            nest.Connect(sources[source], neuron, syn_spec=synapse)
        nest.Connect(neuron, recorders[k - 2])
    nest.Simulate(2000.0)
    for k in (2, 3):
        theirs = np.array(recorders[k - 2].events["times"]) / 1e3
        assert len(theirs) > 20 and trains[k] / second == pytest.approx(theirs, abs=1e-9, rel=0)


def test_spikes_under_way_survive_splits_checkpoints_and_copies(copyable):
    _, expected, network = driven_by_sources(50 * ms)
    network.run(300 * ms, namespace={})
    group, exact, network = driven_by_sources(0.1 * ms)
    for duration in (7.77, 0.03, 92.2):
        network.run(duration * ms, namespace={})
    run_until_a_spike_is_under_way(group, network)
    network.store()
    network.run(11 * ms, namespace={})
    network.restore(restore_random_state=True)
    pair = exact, network
    for exact, network in [copy.deepcopy(pair), pickle.loads(pickle.dumps(pair)), pair]:
        network.run(300 * ms - network.t, namespace={})
        assert train(exact) == train(expected) and exact.count.min() > 3


def test_a_damaged_checkpoint_is_refused_and_changes_nothing():
    group, _, network = driven_by_sources(1 * ms)
    run_until_a_spike_is_under_way(group, network)
    state = group._capture()
    timeline = state["timeline"]
    for name, column, value in [
        ("queue", 2, 9),
        ("queue", 2, 3),
        ("queue", 3, 1),
        ("queue", 4, 77),
        ("queue", 0, np.nan),
        ("queue", 0, 0),
        ("steps", 0, -1),
        ("rows", 3, np.nan),
        ("rows", 1, -1),
        ("rows", 0, 5),
    ]:
        damaged = timeline[name].copy()
        damaged.flat[column] = value
        with pytest.raises(ValueError, match="damaged"):
            group._adopt(state | {"timeline": timeline | {name: damaged}})
    np.testing.assert_equal(group._capture()["timeline"], timeline)


def test_refractoriness_follows_lastspike_and_holds_off_input_as_in_brian():
    group, exact, network = leaky(drive=[0, 0, 1e6, 0], pause=5 * ms)
    assert (group.lastspike[:] == -1e4 * second).all() and group.not_refractory[:].all()
    source = b2.SpikeGeneratorGroup(1, [0, 0], [1, 3] * ms, dt=1 * ms)
    inputs = b2.Synapses(source, group, on_pre="v += 0.25", dt=1 * ms)
    inputs.connect(i=0, j=[0, 1])
    group.lastspike[1] = -2.5 * ms
    states = b2.StateMonitor(group, ["v", "not_refractory"], True)
    network.add(source, inputs, states)
    network.run(6 * ms, namespace={})
    assert states.v[0, 4] == pytest.approx(0.25 * (1 + np.exp(-0.2))) and states.v[1, 4] == 0.25
    assert states.not_refractory[1, 1:].tolist() == [False, False, True, True, True]
    assert not states.v[2].any() and group.lastspike[2] == exact.t[-1] and len(exact) == 2
    group.pause[3] = -1 * ms
    assert "neuron 3 has a refractory period that is negative" in str(error_of_run(network))


def test_the_mean_interval_of_steins_neuron():
    nu, theta = np.array([60.0, 250]) * Hz, np.array([1.3, 1.9])
    group = stein_neuron.stein_neurons(np.tile(nu / Hz, 100) * Hz, np.tile(theta, 100))
    group.clock.dt = 10 * second
    _, exact, network = monitored(group)
    network.run(60 * second, namespace={})
    means = [np.diff(times[:500] / second).mean() for times in exact.spike_trains().values()]
    assert_mean(np.reshape(means, (-1, 2)), stein_neuron.mean_interval(nu, theta) / second, 0.02)


def relay(edges, **values):
    """`at` makes a neuron send, with a delay. With x above 0 it fires, and pays `cost`."""
    transitions = {
        "send": Transition(
            condition="t >= at",
            effect="at = inf*ms",
            targets="x += w; seen = 10*seen + i",
            delay=ms,
        ),
        "fire": Transition(condition="x > 0", effect="x -= cost", targets="x += w", spike=True),
        "second": Transition(condition="x > 0", effect="seen = -1; x = 0"),
    }
    i, j, w = np.transpose([*edges, (7, 6, 7), (6, 7, 9)])
    wiring = sparse.coo_array((w, (i, j)), (200, 200))
    model = "x : integer\nseen : integer\ncost : integer\nat : second"
    group = dca.MarkovGroup(200, model, transitions, wiring, dt=4 * ms, name="relay")
    group.at, group.cost = np.inf * second, 1
    for name, by_neuron in values.items():
        for neuron, value in by_neuron.items():
            group.state(name)[neuron] = value
    return monitored(group)


def test_the_order_of_simultaneous_events():
    """All arrivals come first, so neuron 4 never sees its excitation alone."""
    edges = [(2, 4, -1), (1, 4, 1), (2, 5, 1), (1, 3, 2), (3, 0, 1)]
    group, exact, network = relay(edges, at={2: 2.5 * ms, 1: 2.5 * ms})
    network.run(8 * ms, namespace={})
    assert train(exact) == [(k, 0.0025 + 0.001) for k in (3, 0, 3, 0, 5)]
    assert group.seen[4] == 12 and group.event_counts == {"send": 2, "fire": 5, "second": 0}


def test_many_spikes_under_way_arrive_in_order_also_after_a_pause():
    senders = range(10, 200)
    times = {k: (7 * k % 190) * 0.001 * ms for k in senders}
    group, exact, network = relay([(k, 0, 1) for k in senders], at=times)
    network.run(0.5 * ms, namespace={})
    group.active = False
    network.run(20 * ms, namespace={})
    group.active = True
    network.run(5 * ms, namespace={})
    assert exact.t / ms == pytest.approx(21 + 0.001 * np.arange(190), rel=1e-12)


@pytest.mark.parametrize(("edges", "cost"), [([], 0), ([(3, 4, 1), (4, 3, 1)], 1)])
def test_an_endless_cascade_names_a_neuron_and_a_long_one_is_allowed(edges, cost):
    group, exact, network = relay(edges, x={3: 1, 9: 4000}, cost={3: cost})
    error = error_of_run(network)
    assert isinstance(error, ValueError) and "endless cascade" in str(error)
    assert "transition 'fire' of neuron 3" in str(error)
    group.x[:5] = 0
    network.run(4 * ms, namespace={})
    assert exact.count[9] == 4000 and len(exact) == group.num_events


def test_a_condition_that_reads_nan_is_an_error():
    message = str(error_of_run(leaky(v=[0, np.nan, 0, 0])[2]))
    assert "transition 'fire' of neuron 1" in message and "NaN" in message


@given(st.lists(st.tuples(*[st.integers(0, 4)] * 3), min_size=1, unique_by=lambda x: x[:2]))
def test_each_connection_gets_its_own_delay_in_any_form(edges):
    i, j, delay = np.transpose(edges)
    graph = as_graph(sparse.coo_array((np.ones(len(i)), (i, j)), (5, 5)), 5)
    given = sparse.coo_array((delay * 1.0, (i, j)), (5, 5))
    everywhere = sparse.coo_array((given.toarray().ravel(), np.indices((5, 5)).reshape(2, -1)))
    sources = np.repeat(np.arange(5), np.diff(graph.first))
    for form in (given, given.tocsc(), given.toarray(), everywhere):
        found = as_delays(form, graph)
        seconds, order = (found, np.arange(len(i))) if np.isscalar(found) else found
        assert (given.toarray()[sources, graph.target[order]] == seconds).all()
        assert (np.diff(10 * sources + seconds) >= 0).all()


SEND = {"rate": "1*Hz", "targets": "v += w"}


@pytest.mark.parametrize(
    ("model", "parts", "options", "kind", "message"),
    [
        (
            "dv/dt = -v**2/tau : 1",
            {},
            {},
            ValueError,
            r"'dv/dt = -v\*\*2/tau'.*not linear.*NeuronG",
        ),
        ("dv/dt = -g*v/ms : 1\ndg/dt = -g/ms : 1", {}, {}, ValueError, "dv/dt.*not linear"),
        ("dv/dt = f/ms : 1\nf = exp(v) : 1", {}, {}, ValueError, "not linear"),
        ("dv/dt = xi/sqrt(ms) : 1", {}, {}, ValueError, "'dv/dt = xi.*white noise.*transition"),
        ("dv/dt = t/ms**2 : 1", {}, {}, ValueError, "reads the time.*run_regularly"),
        ("dv/dt = rand()/ms : 1", {}, {}, ValueError, "rand.. can be used in statements"),
        ("dv/dt = -v : 1", {}, {}, DimensionMismatchError, "units"),
        ("dv/dt = 1/ms : 1", {"rate": None, "condition": "v == 1"}, {}, ValueError, "== can miss"),
        ("v : 1", {"rate": None}, {}, ValueError, "needs a rate"),
        ("v : 1", {"targets": None, "delay": ms}, {}, ValueError, "has none"),
        ("v : 1", {"delay": 1}, {}, DimensionMismatchError, "'odd'.*must be a time"),
        ("v : 1", {"delay": -1 * ms}, {}, ValueError, "'odd'.*not negative"),
        ("v : 1", {"delay": "1*ms"}, {}, TypeError, "got the string"),
        ("v : 1", {"delay": [1, 2] * ms}, {}, ValueError, "shape"),
        ("v : 1", {"delay": np.eye(2)[::-1] * ms}, {}, ValueError, "pattern"),
        ("v : 1", {"delay": sparse.eye_array(2, k=1)}, {}, ValueError, "from 0 to 0"),
        ("v : 1", {}, {"refractory": 2}, DimensionMismatchError, "must be a time"),
        ("v : 1", {}, {"refractory": -2 * ms}, ValueError, "non-negative"),
        ("v : 1", {}, {"refractory": "v > 1"}, DimensionMismatchError, "refractory"),
        ("v : 1", {}, {"refractory": "t"}, ValueError, "constant between events"),
        ("v : 1", {"effect": "not_refractory = True"}, {"refractory": ms}, ValueError, "lastspike"),
        ("v : 1\nnot_refractory : boolean", {}, {"refractory": ms}, SyntaxError, "not_refractory"),
    ],
)
def test_what_cannot_be_exact_is_refused_before_the_run(model, parts, options, kind, message):
    with pytest.raises(kind, match=f"(?s){message}"):
        transitions = {"odd": Transition(**SEND | parts)}
        group = dca.MarkovGroup(2, model, transitions, np.eye(2), **options)
        raise error_of_run(b2.Network(group))
