"""Random connections among near neighbours on a graph, or in space."""

from typing import Any

import numpy as np
from scipy import sparse

from brian2_dca.checks import check_integer, check_real
from brian2_dca.jit import kernel
from brian2_dca.markov.graph import as_matrix
from brian2_dca.progress import progress_bar
from brian2_dca.quantities import number_and_unit
from brian2_dca.rng.seeds import resolve_seed
from brian2_dca.rng.stream import new_stream, uniform
from brian2_dca.space import Space

#: Neighbourhoods are found until this many edges are followed, which bounds the scratch memory.
EDGES_AT_ONCE = 2**22

#: Keeps the wiring independent of a simulation that is given the same seed.
WIRING_SUBSTREAM = 2**64 - 1


@kernel
def _search(
    edges: tuple[np.ndarray, np.ndarray],
    hops: int,
    offset: int,
    budget: int,
    seen_from: np.ndarray,
    first: np.ndarray,
    reached: np.ndarray,
) -> int:
    """Search breadth first from the nodes from `offset` on, and return from how many.

    `reached` is the queue as well, and needs room for `budget` entries and all the nodes.
    """
    starts, targets = edges
    rows = tail = 0
    while budget > 0 and offset + rows < len(seen_from):
        source, head = offset + rows, tail
        reached[tail] = seen_from[source] = source
        tail, budget, hop = tail + 1, budget - 1, 0
        while hop < hops and head < tail:
            front, head, hop = reached[head:tail], tail, hop + 1
            for node in front:
                budget -= starts[node + 1] - starts[node]
                for target in targets[starts[node] : starts[node + 1]]:
                    reached[tail] = target
                    tail += seen_from[target] != source
                    seen_from[target] = source
        rows += 1
        first[rows] = tail
    return rows


@kernel
def _fill(stream: np.ndarray, draws: np.ndarray) -> None:
    for k in range(len(draws)):
        draws[k] = uniform(stream)


def _is_other(reach: sparse.csr_array, offset: int) -> np.ndarray:
    """Tell for each entry of the rows from `offset` on whether it is off the diagonal."""
    own = np.arange(offset, offset + reach.shape[0], dtype=reach.indices.dtype)
    return reach.indices != np.repeat(own, np.diff(reach.indptr))


def _thinned(reach: sparse.csr_array, chances: Any, stream: np.ndarray) -> sparse.csr_array:
    _fill(stream, draws := np.empty(reach.nnz))
    reach.data = draws < chances
    reach.eliminate_zeros()
    return reach


def _stacked(blocks: list[sparse.csr_array], seed: int) -> sparse.csr_array:
    matrix = sparse.vstack(blocks, format="csr").astype(np.float64)
    matrix.seed = seed
    return matrix


def localized_connectivity(
    graph: Any, hops: int, p: float = 1.0, seed: int | None = None
) -> sparse.csr_array:
    """Connect each node to each other node within `hops` edges, independently with chance `p`.

    Parameters
    ----------
    graph : networkx graph, sparse matrix or array
        Who is next to whom. Node order gives the index. Directed edges are followed in their
        direction, and weights are ignored.
    hops : int
        The longest path between connected nodes.
    p : float, optional
        The probability of each connection; i to j and j to i are drawn separately.
    seed : int, optional
        By default drawn from NumPy's global stream. The result's `seed` tells the one in use.

    Returns
    -------
    scipy.sparse.csr_array
        1.0 for each connection. Rows are presynaptic, and no node connects to itself.

    Examples
    --------
    >>> import networkx as nx
    >>> dca.localized_connectivity(nx.cycle_graph(100), hops=2).nnz
    400
    """
    hops = check_integer("hops", hops, 1)
    p = check_real("p", p, 0, 1)
    adjacency = as_matrix("graph", graph, weighted=False)
    size = adjacency.shape[0]
    if size == 0:
        raise ValueError("graph has no nodes")
    seed = resolve_seed(seed)
    stream = new_stream(seed, WIRING_SUBSTREAM)
    edges = adjacency.indptr.astype(np.int64), adjacency.indices.astype(np.int32, copy=False)
    seen_from, first = np.full(size, -1, np.int32), np.zeros(size + 1, np.int32)
    reached, blocks, offset = np.empty(EDGES_AT_ONCE + size + 1, np.int32), [], 0
    with progress_bar(size, "neuron") as bar:
        while offset < size:
            rows = _search(edges, hops, offset, EDGES_AT_ONCE, seen_from, first, reached)
            entries = np.ones(first[rows], bool), reached[: first[rows]], first[: rows + 1]
            reach = sparse.csr_array(entries, shape=(rows, size), copy=True)
            reach.sort_indices()
            blocks.append(_thinned(reach, p * _is_other(reach, offset), stream))
            bar.update(rows)
            offset += rows
    return _stacked(blocks, seed)


def _chances(p: Any, distances: Any) -> np.ndarray:
    result = p(distances)
    chances, unit = number_and_unit("p(distance)", 1.0 * result)
    if unit is not None or chances.shape not in ((), distances.shape):
        raise TypeError(f"p must return a plain number for each distance, got {result!r}")
    for k in np.flatnonzero(~((chances >= 0) & (chances <= 1)))[:1]:
        raise ValueError(f"p must be in [0, 1], but is {chances.flat[k]} at {distances[k]}")
    return chances


def spatial_connectivity(
    positions: Any,
    radius: Any,
    p: Any = 1.0,
    seed: int | None = None,
    *,
    targets: Any = None,
    box: Any = None,
) -> sparse.csr_array:
    """Connect each neuron to each other one within `radius`, independently with chance `p`.

    Parameters
    ----------
    positions : array_like or Quantity
        A row of one to three coordinates for each neuron.
    radius : float or Quantity
    p : float or callable, optional
        The chance, or a function that gives it for an array of distances.
    seed : int, optional
        As for `localized_connectivity`.
    targets : array_like or Quantity, optional
        The positions of a second layer, to which the connections go.
    box : float, Quantity or sequence, optional
        The period of all axes, or of each, for a space without edges. Infinity means none.

    Returns
    -------
    scipy.sparse.csr_array
        1.0 for each connection. Rows are presynaptic.

    Examples
    --------
    >>> xy = [[0, 0], [30, 40], [200, 0]]*um
    >>> print(dca.spatial_connectivity(xy, radius=50*um).toarray())
    [[0. 1. 0.]
     [1. 0. 0.]
     [0. 0. 0.]]
    """
    space = Space(positions, box)
    ends = space.points if targets is None else space.other_points("targets", targets)
    radius, p = space.length("radius", radius), p if callable(p) else check_real("p", p, 0, 1)
    seed = resolve_seed(seed)
    stream, blocks = new_stream(seed, WIRING_SUBSTREAM), []
    with progress_bar(len(space.points), "neuron") as bar:
        for offset, reach in space.distances(space.points, ends, radius):
            if targets is None:  # p need not be defined at 0
                is_other = _is_other(reach, offset)
                first = reach.indptr - np.arange(len(reach.indptr), dtype=reach.indptr.dtype)
                entries = reach.data[is_other], reach.indices[is_other], first
                reach = sparse.csr_array(entries, shape=reach.shape)
            chances = _chances(p, space.with_unit(reach.data)) if callable(p) else p
            blocks.append(_thinned(reach, chances, stream))
            bar.update(reach.shape[0])
    return _stacked(blocks, seed)
