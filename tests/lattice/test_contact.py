import copy

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from brian2_dca.lattice import ContactProcess
from brian2_dca.lattice.topology import build_topology
from brian2_dca.sampling import METHODS, TooManyRatesError, total_rate
from tests.lattice.laws import changed, flat, periodic_neighbours
from tests.statistics import MasterEquation, assert_counts, assert_mean


def assert_master_equation(process, sources, runs, strength=1.05):
    """`sources[site]` lists who can infect a site, once for each edge."""

    def moves(state):
        for site, ill in enumerate(state):
            pressure = process.infection * sum(state[other] for other in sources[site])
            yield process.recovery if ill else pressure, changed(state, (site, 1 - 2 * ill))

    start, seen = process.infected, []
    while len(seen) < runs:
        if not np.array_equal(process.infected, start):
            process.infected = start
        process.run(until=process.t + 0.25)
        seen.append(flat(process.infected))
    chain = MasterEquation(flat(start), moves)
    assert_counts(chain.histogram(seen), chain.law(0.25), chain.law(0.25 * strength))


@pytest.mark.parametrize("method", METHODS)
def test_a_small_ring_follows_its_master_equation(method):
    """Many rings that do not touch are many independent runs."""
    rings, start = 4000, (1, 0, 1, 1, 0)
    sites = np.arange(5 * rings).reshape(rings, 5)
    graph = nx.empty_graph(sites.size)
    graph.add_edges_from(zip(sites.flat, np.roll(sites, 1, axis=1).flat, strict=True))
    process, seen = ContactProcess(graph, 1.65, method=method, seed=1), []
    for _ in range(12):
        process.infected = np.tile(start, rings)
        process.run(until=process.t + 0.3)
        seen += map(tuple, process.infected.reshape(rings, 5).astype(int).tolist())

    def moves(state):
        for site, ill in enumerate(state):
            pressure = 1.65 * (state[site - 1] + state[(site + 1) % 5])
            yield 1.0 if ill else pressure, changed(state, (site, 1 - 2 * ill))

    chain = MasterEquation(start, moves)
    assert_counts(chain.histogram(seen), chain.law(0.3), chain.law(0.3 * 1.05))


@pytest.mark.parametrize("method", ["dca", "rejection"])
@pytest.mark.parametrize("shape", [(5,), (2, 2)])
def test_a_periodic_lattice_follows_its_master_equation(method, shape):
    start = np.arange(np.prod(shape)).reshape(shape) % 3 == 0
    process = ContactProcess(shape, 1.2, recovery=0.8, infected=start, method=method, seed=2)
    assert_master_equation(process, periodic_neighbours(shape), 4000, 1.25)


@pytest.mark.parametrize("method", ["dca", "rejection"])
def test_directed_repeated_and_self_edges(method):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from("dcbae")
    graph.add_edges_from(["dc", "dc", "dd", "cc", "cb", "bd", "db", "ac", "ca"])
    process = ContactProcess(graph, 1.5, infected=[1, 0, 0, 1, 1], method=method, seed=3)
    assert_master_equation(process, [[2], [0, 0, 3], [0, 1], [1], []], 4000, 1.25)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4))
def test_a_lattice_of_any_dimension_has_the_right_neighbours(shape):
    _, (kinds, starts, offsets, degrees, *_) = build_topology({"shape": shape})
    for site, around in enumerate(periodic_neighbours(shape)):
        found = site + offsets[starts[kinds[site]] : starts[kinds[site] + 1]]
        assert sorted(found) == sorted(other for other in around if other != site)
        assert len(found) == degrees[0]


@pytest.mark.parametrize("method", ["dca", "rejection"])
def test_a_lattice_large_enough_for_prefetching_stays_consistent(method):
    process = ContactProcess((200, 201), 0.6, infected=0.1, method=method, seed=7)
    process.run(events=200_000)
    around = sum(np.roll(process.infected, step, axis) for step in (1, -1) for axis in (0, 1))
    assert process.density == process.infected.mean()
    assert np.array_equal(process._state.model.cells >> 1, around.ravel())


def test_random_sequential_update_proposes_at_a_fixed_rate():
    process = ContactProcess(1000, 3.0, method="rejection", simplified_time=True, seed=4)
    process.run(until=10.00001)
    assert process.attempts == 10 * 1000 * 6 > 3 * process.events
    free = ContactProcess(1000, 3.0, seed=4)
    free.run(until=10)
    assert free.attempts == free.events


def test_the_simplified_counter_steps_by_the_mean_wait():
    process = ContactProcess(50, 0.0, recovery=2.0, simplified_time=True, seed=5)
    process.run(events=100)
    assert process.events == 50
    assert process.t == pytest.approx(sum(1 / (2 * k) for k in range(1, 51)), rel=1e-14)


@pytest.mark.parametrize("method", ["dca", "rejection"])
def test_the_simplified_counter_is_right_on_a_large_lattice(method):
    densities = [
        ContactProcess(5000, 0.0, method=method, simplified_time=True, seed=seed).sample([1.0])[0]
        for seed in range(20)
    ]
    assert np.mean(densities) == pytest.approx(np.exp(-1), abs=4.5 * 0.5 / np.sqrt(20 * 5000))


def test_the_critical_density_decays_with_the_exponent_of_directed_percolation():
    runs = [ContactProcess(20_000, 1.6489, seed=seed).sample([20, 400]) for seed in range(8)]
    slopes = [np.log(early / late) / np.log(20) for early, late in runs]
    assert_mean(slopes, 0.159, detects=0.15)


def test_only_a_graph_that_could_have_too_many_rates_is_refused():
    graph = nx.complete_graph(70)
    with pytest.raises(TooManyRatesError, match="allow 70.*composition_rejection"):
        ContactProcess(graph, 0.1, method="dca")
    for process, method in [
        (
            ContactProcess(nx.barabasi_albert_graph(2000, 5, seed=1), 0.3, seed=6),
            "composition_rejection",
        ),
        (ContactProcess(nx.star_graph(1000), 1.0, seed=6), "dca"),
    ]:
        process.run(events=5000)
        assert process.events == 5000 and process.method == method


@pytest.mark.parametrize("method", ["auto", "rejection"])
def test_a_weighted_graph_follows_its_master_equation(method):
    copies, weights = 3000, np.array([[0, 0.3, 2.1], [np.pi, 0, 0], [0.7, 1e-9, 5]])
    graph = nx.disjoint_union_all([nx.DiGraph(weights)] * copies)
    process, seen = ContactProcess(graph, 0.8, method=method, seed=8), []
    for _ in range(12):
        process.infected = range(0, 3 * copies, 3)
        process.run(until=process.t + 0.5)
        seen += map(tuple, process.infected.reshape(copies, 3).astype(int).tolist())

    def moves(state):
        for site, ill in enumerate(state):
            yield ill or 0.8 * weights[:, site] @ state, changed(state, (site, 1 - 2 * ill))

    chain = MasterEquation((1, 0, 0), moves)
    assert_counts(chain.histogram(seen), chain.law(0.5), chain.law(0.5 * 1.05))


def test_sums_of_weights_do_not_drift():
    graph = nx.complete_graph(6)
    for k, edge in enumerate(graph.edges):
        graph.edges[edge]["weight"] = [1e3, 0.1, 1e-6][k % 3]
    process = ContactProcess(graph, 1.0, recovery=200.0, seed=9)
    process.run(events=10**8)
    assert process.frozen and total_rate(process._state.sampler) == 0
    assert not process._state.model.cells.any()


def test_weights_can_have_another_name_or_be_ignored():
    graph = nx.Graph([(0, 1, {"weight": "heavy", "contacts": 0})])
    with pytest.raises(TypeError, match=r"weight of the edge \(0, 1\).*weight=None"):
        ContactProcess(graph, 1.0)
    for weight, events in [("contacts", 1), (None, 50)]:
        process = ContactProcess(graph, 1e6, infected={0}, weight=weight, seed=1)
        process.run(events=50)
        assert process.events == events


def test_nodes_go_by_their_labels(tmp_path):
    graph = nx.Graph([("b", (0, 1), {"weight": 0.3}), ((0, 1), np.int64(7)), (7, "a")])
    process = ContactProcess(graph, 5.0, infected=["a", (0, 1)], seed=2)
    assert process.infected.tolist() == [False, True, False, True]
    for nodes in [{7}, [7], {7: True, "a": False}, [0, 0, 1, 0], iter([7])]:
        process.infected = nodes
        assert process.infected_nodes == {7}
    for nodes, cause in [({"c"}, "'c', which is not a node"), ([7, 7], "twice")]:
        with pytest.raises(ValueError, match=cause):
            process.infected = nodes
    process.run(events=5)
    process.save(tmp_path / "saved.npz")
    twins = [ContactProcess.load(tmp_path / "saved.npz"), copy.deepcopy(process), process]
    for twin in twins:
        twin.run(events=20)
    assert len({(twin.nodes, twin.t, frozenset(twin.infected_nodes)) for twin in twins}) == 1
    with pytest.warns(UserWarning, match="saved by index"):
        ContactProcess(nx.Graph([(int, str)]), 1.0).save(tmp_path / "saved.npz")


@pytest.mark.parametrize(
    "error, arguments, message",
    [
        (ValueError, {"infection": -1}, "infection must be at least 0"),
        (ValueError, {"infection": np.nan}, "infection must be finite"),
        (ValueError, {"infection": 1e308}, "total rate"),
        (ValueError, {"recovery": 0}, "recovery must be positive"),
        (ValueError, {"infected": 2}, "infected fraction"),
        (ValueError, {"infected": [0, 1]}, r"shape \(3,\)"),
        (ValueError, {"infected": [0, 1, 2]}, "booleans, got 2"),
        (ValueError, {"sites": (4, 0)}, "each side"),
        (ValueError, {"sites": (2**16, 2**16)}, "number of sites"),
        (ValueError, {"sites": nx.Graph()}, "number of nodes"),
        (ValueError, {"sites": nx.Graph([(0, 1, {"weight": -1})])}, r"edge \(0, 1\) must be in"),
        (TypeError, {"sites": np.eye(3)}, "shape .* or a networkx graph"),
        (TypeError, {"sites": ()}, "shape"),
        (TypeError, {"simplified_time": "no"}, "True or False"),
    ],
)
def test_bad_arguments_are_named(error, arguments, message):
    with pytest.raises(error, match=message):
        ContactProcess(**{"sites": (3,), "infection": 1.0, **arguments})
