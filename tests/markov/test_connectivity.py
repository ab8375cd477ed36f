import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import brian2_dca as dca
from brian2_dca.markov import connectivity
from brian2_dca.markov.graph import as_graph, by_source, weight_index
from tests.statistics import assert_mean


def within(graph, hops):
    distances = nx.floyd_warshall_numpy(graph, weight=None)
    return (distances > 0) & (distances <= hops)


@pytest.mark.parametrize(
    "graph",
    [
        nx.grid_2d_graph(9, 7, periodic=True),
        nx.grid_2d_graph(2, 2, periodic=True),
        nx.hexagonal_lattice_graph(4, 4),
        nx.random_geometric_graph(60, 0.2, seed=1),
        nx.gnp_random_graph(40, 0.05, seed=1, directed=True),
        nx.MultiGraph([("b", "a"), ("a", "b"), ("c", "c"), ("c", "a", {"weight": 0})]),
        nx.empty_graph(3),
    ],
)
@pytest.mark.parametrize("hops", [1, 3, 10**9])
def test_neighbourhoods_are_those_of_shortest_paths(graph, hops):
    expected = within(graph, hops)
    assert (dca.localized_connectivity(graph, hops).toarray() == expected).all()
    matrix = nx.to_scipy_sparse_array(graph, weight=None)
    assert (dca.localized_connectivity(matrix, hops).toarray() == expected).all()


def test_connections_are_independent_with_chance_p(monkeypatch):
    sheet = nx.grid_2d_graph(40, 40, periodic=True)
    rows, columns = dca.localized_connectivity(sheet, 4).nonzero()
    assert len(rows) == 1600 * 40
    wiring = dca.localized_connectivity(sheet, 4, p=0.64, seed=1)
    kept = wiring[rows, columns]
    assert wiring.format == "csr" and kept.sum() == wiring.nnz
    assert_mean(kept, 0.64)
    assert_mean((kept * wiring[columns, rows])[rows < columns], 0.64**2)
    monkeypatch.setattr(connectivity, "EDGES_AT_ONCE", 37)
    assert (dca.localized_connectivity(sheet, 4, p=0.64, seed=wiring.seed) != wiring).nnz == 0
    assert (dca.localized_connectivity(sheet, 4, p=0.64, seed=2) != wiring).nnz > 0


@pytest.mark.parametrize("options", [{"hops": 0}, {"hops": 1.5}, {"p": 1.1}, {"p": np.nan}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        dca.localized_connectivity(nx.path_graph(3), **{"hops": 1} | options)


def edges_of(graph):
    sources = np.repeat(np.arange(len(graph.first) - 1), np.diff(graph.first))
    weights = np.broadcast_to(graph.weight, sources.shape) if len(sources) else []
    return sorted(zip(sources, graph.target, weights, strict=True))


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), st.sampled_from([0, 1, 2, 0.5]))))
def test_every_form_gives_the_same_connections(edges):
    rows, columns, weights = np.array(edges).reshape(-1, 3).T
    entries = sparse.coo_array((weights, (rows.astype(int), columns.astype(int))), shape=(5, 5))
    multigraph = nx.empty_graph(5, nx.MultiDiGraph)
    multigraph.add_weighted_edges_from(edges)
    separate = sorted(edge for edge in edges if edge[2])
    assert edges_of(as_graph(entries, 5)) == edges_of(as_graph(multigraph, 5)) == separate
    dense = entries.toarray()
    summed = [(i, j, dense[i, j]) for i, j in zip(*dense.nonzero(), strict=True)]
    for form in ("csr", "csc", "lil", "dok", "bsr", "dia"):
        assert edges_of(as_graph(sparse.coo_matrix(dense).asformat(form), 5)) == summed
    assert edges_of(as_graph(dense.tolist(), 5)) == summed


def test_an_undirected_edge_goes_both_ways_and_node_order_is_the_index():
    graph = nx.Graph([("z", "a", {"weight": 3}), ("a", "a")])
    assert edges_of(as_graph(graph, 2)) == [(0, 1, 3), (1, 0, 3), (1, 1, 1)]


@pytest.mark.parametrize(
    ("form", "part", "value", "message"),
    [
        ("csr", "indices", 3, "index 3"),
        ("csc", "indices", -1, "index -1"),
        ("bsr", "indices", 7, "index 7"),
        ("coo", "col", 10**6, "index 1000000"),
        ("csr", "indptr", 99, "indptr"),
        ("csr", "data", np.nan, "finite"),
    ],
)
def test_a_damaged_matrix_is_refused(form, part, value, message):
    matrix = sparse.coo_array(np.eye(3)).asformat(form)
    getattr(matrix, part)[1] = value
    with pytest.raises(ValueError, match=message):
        as_graph(matrix, 3)


def test_what_is_no_matrix_is_refused():
    for value in [np.ones(3), np.ones((3, 2)), sparse.eye_array(3, 4)]:
        with pytest.raises(ValueError, match="square"):
            as_graph(value, 3)
    for value in ["all", np.eye(3) * 1j, nx.Graph([(0, 1, {"weight": "heavy"})])]:
        with pytest.raises(TypeError, match="number"):
            as_graph(value, 3)


def test_weights_with_units_warn():
    from brian2 import mV

    for value in [np.eye(2) * mV, [[0, 2 * mV], [0, 0]], nx.DiGraph([(0, 1, {"weight": 2 * mV})])]:
        with pytest.warns(UserWarning, match="edge weights take no units"):
            as_graph(value, 2)


@pytest.mark.parametrize("odd_one", [False, True])
def test_weights_are_kept_by_source_only_if_each_has_one(odd_one):
    dense = np.outer([0, 2, 0, -3, 0], [1, 1, 1, 1, 1.0])
    dense[3, 4] += odd_one
    graph = by_source(as_graph(dense, 5))
    sources = np.repeat(np.arange(5), np.diff(graph.first))
    assert weight_index(graph) == ("synapse" if odd_one else "own")
    assert (graph.weight[slice(None) if odd_one else sources] == dense[sources, graph.target]).all()
