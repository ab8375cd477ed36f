"""Random connections among near neighbours on a graph."""

from typing import Any

import numpy as np
from scipy import sparse

from brian2_dca.checks import check_integer, check_real
from brian2_dca.jit import kernel
from brian2_dca.markov.graph import as_matrix
from brian2_dca.progress import progress_bar
from brian2_dca.rng.seeds import resolve_seed
from brian2_dca.rng.stream import new_stream, uniform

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
def _thin(
    first: np.ndarray,
    target: np.ndarray,
    keep: np.ndarray,
    offset: int,
    p: float,
    stream: np.ndarray,
) -> None:
    for row in range(len(first) - 1):
        for k in range(first[row], first[row + 1]):
            keep[k] = (uniform(stream) < p) & (target[k] != offset + row)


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
            _thin(reach.indptr, reach.indices, reach.data, offset, p, stream)
            reach.eliminate_zeros()
            blocks.append(reach)
            bar.update(rows)
            offset += rows
    matrix = sparse.vstack(blocks, format="csr").astype(np.float64)
    matrix.seed = seed
    return matrix
