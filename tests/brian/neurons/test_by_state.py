"""Neurons with few states, which run from tables: their law, and when they leave the tables."""

import math
import pickle

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, second
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import brian2_dca as dca
from brian2_dca.markov.discrete import stepper
from tests.brian.neurons.support import copies, count_states, monitored, retina, train
from tests.brian.step.support import poisson_count, poisson_group
from tests.statistics import MasterEquation, assert_counts


def goes_by_state(group):
    return group._engine.method.by_state


#: Several transitions are open at once, two kinds of input move targets both into the fast class
#: and out of it, and the slow states have different rates, so that a bulk rejects some proposals.
LADDER = {
    "up": dca.Transition("up", condition="n < 2", effect="n += 1"),
    "down": dca.Transition(
        "down", condition="n == 1", effect="n -= 1", targets="n = clip(n - w, 0, 2)"
    ),
    "fire": dca.Transition(
        "fire", condition="n == 2", effect="n = 0", targets="n = clip(n + w, 0, 2)", spike=True
    ),
}
RATES = {"up": 2.0, "down": 0.5, "fire": 12.0}
WIRING = sparse.coo_array(([1] * 5, ([0, 0, 0, 1, 2], [0, 1, 1, 2, 0])), shape=(3, 3))


def ladder(count, **options):
    namespace = {name: rate * Hz for name, rate in RATES.items()}
    wiring = copies(WIRING, count)
    return dca.MarkovGroup(3 * count, "n : integer", LADDER, wiring, namespace=namespace, **options)


def ladder_chain(up, down, fire):
    def moves(state):
        for k, (n,) in enumerate(state):
            rates = up * (n < 2), down * (n == 1), fire * (n == 2)
            for rate, own, sent in zip(rates, (n + 1, 0, 0), (0, -1, 1), strict=True):
                after = np.ravel(state)
                after[k] = own
                yield rate, tuple((x,) for x in np.clip(after + sent * WIRING.toarray()[k], 0, 2))

    return MasterEquation(((0,),) * 3, moves)


@pytest.mark.parametrize("method", ["dca", "bulk"])
def test_the_master_equation(method):
    group = ladder(4000, method=method, seed=1, dt=6 * second)
    samples = b2.StateMonitor(group, "n", record=True)
    b2.Network(group, samples).run(202 * 6 * second, namespace={})
    assert goes_by_state(group) and group.method == method
    assert group._engine.automaton.status.ceiling == (2.5 if method == "bulk" else 0)
    chain = ladder_chain(**RATES)
    counts = count_states(chain, [samples.n[:, 2:]])
    for name, rate in RATES.items():
        wrong = ladder_chain(**RATES | {name: 1.05 * rate}).stationary()
        assert_counts(counts, chain.stationary(), wrong=wrong)
    at_top = chain.stationary() @ (np.array(chain.states) == 2).sum(axis=(1, 2))
    assert group.event_counts["fire"] / (4000 * 1212) == pytest.approx(12 * at_top, rel=0.002)


def test_a_bulk_follows_the_population_and_costs_nothing_once_that_is_silent():
    steps = {
        "first": dca.Transition("1*kHz", condition="n == 0", effect="n = 1", spike=True),
        "second": dca.Transition("1*Hz", condition="n == 1", effect="n = 2"),
    }
    group = dca.MarkovGroup(50_000, "n : integer", steps, seed=1, dt=1 * second)
    _, exact, network = monitored(group)
    network.run(1 * second, namespace={})
    assert np.count_nonzero(exact.t_ > 0.001) == poisson_count(50_000 / np.e)
    assert np.count_nonzero(group.n[:] == 1) == poisson_count(50_000 / np.e / 0.999)
    network.run(99 * second, namespace={})
    assert (group.n[:] == 2).all() and group._engine.loop.progress.next_high == np.inf


@pytest.mark.parametrize(
    ("transition", "weights"),
    [
        (dca.Transition("1*kHz", effect="n += 1"), np.eye(5)),
        (dca.Transition("(1 + n)*kHz", effect="n = (n + 1) % 17"), np.eye(5)),
        (dca.Transition("1*kHz", effect="n = int(rand() < 0.5)"), None),
        (dca.Transition("1*kHz", effect="n = i"), None),
        (dca.Transition("1*kHz", effect="n = int(t > 1*ms)"), None),
        (dca.Transition("1*kHz", targets="n = 1 - n_pre"), np.eye(5, k=1)),
        (dca.Transition("1*kHz", targets="n = w"), np.arange(25).reshape(5, 5)),
    ],
    ids=["states", "rates", "random", "index", "time", "source", "weights"],
)
def test_a_model_that_does_not_fit_takes_the_general_loop(transition, weights):
    group = dca.MarkovGroup(5, "n : integer", {"step": transition}, weights, seed=1, dt=10 * ms)
    b2.Network(group).run(10 * ms, namespace={})
    assert not goes_by_state(group) and group.method == "dca" and group.num_events > 25


@pytest.mark.parametrize("method", ["dca", "bulk"])
def test_counters_without_a_bound_lose_nothing_at_the_edge_of_the_tables(method):
    """The tables are filled afresh many times, until the counts are spread too widely."""

    def counted(seconds):
        send = dca.Transition("1*kHz", targets="n += w", spike=True)
        group = dca.MarkovGroup(100, "n : integer", {"send": send}, wiring, method=method, seed=1)
        _, exact, network = monitored(group)
        for duration in seconds:
            network.run(duration * second, namespace={})
            assert (group.n[:] == exact.count @ wiring).all()
            yield goes_by_state(group), group.n[:].min(), train(exact)

    wiring = np.roll(np.eye(100), 1, axis=1) + 2 * np.roll(np.eye(100), 7, axis=1)
    *_, (by_state, least, _), (at_last, _, spikes) = counted([0.1, 0.1, 1.8])
    assert by_state and least > 400 and not at_last and len(spikes) == poisson_count(200_000)
    assert next(counted([2]))[2] == spikes


def test_real_sums_are_as_exact_as_in_the_general_loop():
    transitions = {
        "on": dca.Transition("1*kHz", condition="not on", effect="on = True", targets="s += w"),
        "off": dca.Transition("1*kHz", condition="on", effect="on = False", targets="s -= w"),
    }
    wiring = np.zeros((4, 4))
    wiring[:3, 3] = 0.1, 0.2, 0.3
    group = dca.MarkovGroup(4, "on : boolean\ns : 1", transitions, wiring, seed=1, dt=1 * ms)
    samples = b2.StateMonitor(group, ["on", "s"], record=True)
    b2.Network(group, samples).run(20 * ms, namespace={})
    exact = [math.fsum(on * wiring[:, 3]) for on in samples.on.T]
    assert goes_by_state(group) and samples.s[3].tolist() == exact and len(set(exact)) > 4


def test_a_faulty_rate_in_a_state_that_never_occurs_is_no_fault():
    step = dca.Transition("(1 - 2*n)*kHz", targets="n = 1")
    group = dca.MarkovGroup(1000, "n : integer", {"step": step}, seed=1, dt=10 * ms)
    b2.Network(group).run(20 * ms, namespace={})
    assert goes_by_state(group) and group.num_events == poisson_count(20_000)


def test_new_values_refill_the_tables_until_that_does_not_pay():
    group = poisson_group(200, 0 * Hz, dt=0.1 * second)
    network = b2.Network(group)
    for rates, by_state in [
        *((1000 + k + np.arange(200) % 5 * 100, True) for k in range(8)),
        (np.arange(200.0) * 10, False),
    ]:
        group.rate, before = rates * Hz, group.num_events
        network.run(0.1 * second, namespace={})
        assert group.num_events - before == poisson_count(0.1 * rates.sum())
        assert goes_by_state(group) == by_state


def test_shared_values_that_change_during_a_run_act_on_rates_and_on_statements():
    flip = dca.Transition("rate", effect="n = level")
    model = "n : integer\nrate : Hz (shared)\nlevel : integer (shared)"
    group = dca.MarkovGroup(20_000, model, {"flip": flip}, seed=1, dt=1 * second)
    group.run_regularly("level += 1")
    group.run_regularly("rate += 1*Hz", dt=2 * second)
    samples = b2.StateMonitor(group, "n", record=True, when="end")
    b2.Network(group, samples).run(4 * second, namespace={})
    assert goes_by_state(group)
    for step, rate in enumerate([1, 1, 2, 2]):
        reached = np.count_nonzero(samples.n[:, step] == step + 1)
        assert reached == poisson_count(20_000 * -np.expm1(-rate))


def test_a_model_can_stop_fitting_from_one_run_to_the_next(monkeypatch):
    group = poisson_group(1000, 1000 * Hz, dt=10 * ms)
    network = b2.Network(group)
    network.run(10 * ms, namespace={})
    monkeypatch.setattr(stepper, "may_tabulate", lambda *_: False)
    network.run(10 * ms, namespace={})
    assert not goes_by_state(group) and group.num_events == poisson_count(20_000)


@given(
    st.sampled_from(["dca", "bulk"]),
    st.lists(st.tuples(st.integers(0, 59), st.integers(-3, 2), st.booleans()), max_size=5),
)
@settings(max_examples=15)
def test_only_real_writes_change_the_trajectory(method, writes):
    """One side is read in every way, has all its neurons noted, and is stored and restored."""

    def outcome(disturbed):
        group, exact, network = monitored(ladder(20, method=method, seed=1, dt=0.25 * second))
        if disturbed:
            group.run_regularly("n = n")
            network.add(b2.StateMonitor(group, "n", [3]))
            network.add(b2.NetworkOperation(lambda: group.n[:].sum(), dt=0.5 * second))
        for neuron, value, is_stored in writes:
            network.run(0.5 * second, namespace={})
            group.n[neuron] = value
            if disturbed and is_stored:
                network.store()
                network.run(1 * second, namespace={})
                network.restore(restore_random_state=True)
        network.run(2 * second, namespace={})
        return train(exact), group.n[:].tolist(), group.event_counts

    assert outcome(True) == outcome(False)


def test_synapses_read_and_write_the_present_states():
    group, exact, network = retina()
    sink = b2.NeuronGroup(256, "awake : integer", clock=group.clock)
    synapses = b2.Synapses(group, sink, on_pre="awake += int(not_refractory_pre)")
    synapses.connect(j="i")
    grid = b2.SpikeMonitor(group, variables="not_refractory")
    samples = b2.StateMonitor(group, "not_refractory", record=True, when="end")
    network.add(sink, synapses, grid, samples)
    network.run(3 * second, namespace={})
    seen = samples.not_refractory[grid.i[:], np.rint(grid.t_[:] * 1000).astype(int)]
    assert goes_by_state(group) and len(seen) > 1000 and seen.mean() < 0.01
    assert (grid.not_refractory[:] == seen).all() and sink.awake[:].sum() == seen.sum()


@pytest.mark.parametrize("stored_by_state", [True, False])
def test_a_restore_within_a_run_goes_to_the_loop_of_the_checkpoint(stored_by_state):
    few, many = np.arange(300) % 2 * 50 * Hz, (np.arange(300) + 1.0) * Hz
    group, exact, network = monitored(poisson_group(300, few))
    restores = []
    network.add(b2.NetworkOperation(lambda: restores and restores.pop()(), clock=group.clock))
    network.store("fresh")
    group.rate = few if stored_by_state else many
    network.run(100 * ms, namespace={})
    network.store()
    network.run(100 * ms, namespace={})
    expected = train(exact)

    network.restore("fresh")
    group.rate = many if stored_by_state else few
    network.run(150 * ms, namespace={})
    assert goes_by_state(group) != stored_by_state
    restores.append(lambda: network.restore(restore_random_state=True))
    network.run(50 * ms, namespace={})
    assert goes_by_state(group) == stored_by_state and train(exact) == expected


@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        ("labels", np.full(256, 200, np.uint8), "has no state"),
        ("rows", np.zeros((1, 4), np.int64), "wrong form"),
        ("ceiling", np.array(np.nan), "ceiling"),
        ("totals", None, "class has no state"),
    ],
)
def test_damaged_tables_are_refused(part, value, message):
    group, _, network = retina()
    network.run(1 * second, namespace={})
    state = pickle.loads(pickle.dumps(group._full_state()))
    state["automaton"][part] = state["automaton"][part] + 1 if value is None else value
    with pytest.raises(ValueError, match=message):
        group._restore_from_full_state(state)


def test_further_variables_leave_a_three_rate_group_as_it_is():
    def spikes_with(**options):
        ring = np.roll(np.eye(50), 1, axis=1)
        group = dca.ThreeRateGroup(50, 2, 20 * ms, 1 * ms, 9 * ms, ring, seed=1, **options)
        if options:
            group.x = "i*um"
            assert group.far[:].sum() == 20
        b2.Network(group, spikes := dca.ExactSpikeMonitor(group)).run(100 * ms, namespace={})
        assert goes_by_state(group) and spikes.num_spikes
        return spikes.it_

    further = "x : meter\nfar = x > 29.5*um : boolean"
    np.testing.assert_equal(spikes_with(equations=further), spikes_with())
    with pytest.raises(ValueError, match="x has a differential equation"):
        spikes_with(equations="dx/dt = -x/ms : 1")
