"""From the forms in which users give connections to the checked arrays of the event loop."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Graph(NamedTuple):
    """Connections by source. Neuron i has those from `first[i]` up to `first[i + 1]`."""

    first: np.ndarray
    target: np.ndarray
    weight: np.ndarray  # see `weight_index`


def weight_index(graph: Graph) -> str:
    """Return a weight's index in a kernel: there is one for all, for a source or a connection."""
    count = len(graph.weight)
    return "0" if count == 1 else "synapse" if count == len(graph.target) else "own"


def by_source(graph: Graph) -> Graph:
    """Keep one weight for each source, if each has only one. Delivery then reads less memory."""
    if not len(graph.weight) == len(graph.target) >= len(graph.first):
        return graph
    starts = graph.first[:-1][np.diff(graph.first) > 0]
    low, high = (x.reduceat(graph.weight, starts) for x in (np.minimum, np.maximum))
    if (low != high).any():
        return graph
    weight = graph.weight[np.minimum(graph.first[:-1], len(graph.target) - 1)]
    weight.flags.writeable = False
    return graph._replace(weight=weight)


def _warn_of_units(weights: Any) -> None:
    """Look through a quantity, or lists of them, which NumPy would silently take as numbers."""
    waiting = [weights]
    while waiting:
        item = waiting.pop()
        if isinstance(item, list | tuple):
            waiting += [x for x in item if type(x) not in (int, float)]
        elif not getattr(item, "is_dimensionless", True):
            warnings.warn(
                f"edge weights take no units: those in {item.dim} count as plain numbers, in SI "
                'base units. Divide by a unit, and name it in targets, as in "v_post += w*mV"',
                stacklevel=5,
            )
            return


def _from_networkx(graph: Any, weighted: bool) -> sparse.coo_array:
    index = {node: k for k, node in enumerate(graph)}
    edges = [(index[a], index[b], w) for a, b, w in graph.edges(data="weight", default=1)]
    if not graph.is_directed():
        edges += [(b, a, w) for a, b, w in edges if a != b]
    rows, columns = (np.array([edge[k] for edge in edges], dtype=np.int32) for k in (0, 1))
    _warn_of_units([edge[2] for edge in edges if weighted])
    try:
        weights = np.array([edge[2] if weighted else 1 for edge in edges], dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"each edge's weight must be a number: {error}") from None
    return sparse.coo_array((weights, (rows, columns)), shape=(len(index), len(index)))


def _check_indices(name: str, indices: np.ndarray, size: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        bad = indices[(indices < 0) | (indices >= size)][0]
        raise ValueError(f"{name} has the index {bad}, outside 0 to {size - 1}")


def _check_structure(name: str, matrix: Any) -> None:
    """SciPy's conversions trust a matrix's index arrays, which anyone can overwrite."""
    size = matrix.shape[0]
    if matrix.format == "coo":
        for indices in matrix.coords:
            _check_indices(name, indices, size)
    elif matrix.format in ("csr", "csc", "bsr"):
        rows, columns = getattr(matrix, "blocksize", (1, 1))
        pointers = matrix.indptr
        if (
            len(pointers) != size // rows + 1
            or pointers[0] != 0
            or (np.diff(pointers) < 0).any()
            or pointers[-1] > min(len(matrix.indices), len(matrix.data))
        ):
            raise ValueError(f"{name} has an index pointer (indptr) that does not fit its entries")
        _check_indices(name, matrix.indices[: pointers[-1]], size // columns)


def _copy_of_rows(matrix: Any) -> sparse.csr_array:
    """Narrow the indices while copying, since the matrix may fill much of the memory."""
    kind, entries = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64, matrix.nnz
    indices, first = matrix.indices[:entries].astype(kind), matrix.indptr.astype(kind)
    return sparse.csr_array((matrix.data[:entries].copy(), indices, first), shape=matrix.shape)


def as_matrix(
    name: str, connections: Any, weighted: bool = True, keep_zeros: bool = False
) -> sparse.csr_array:
    """Return a square CSR copy with sorted rows and no zeros. Repeated edges stay separate."""
    networkx = sys.modules.get("networkx")
    if networkx and isinstance(connections, networkx.Graph):
        connections = _from_networkx(connections, weighted)
    elif not sparse.issparse(connections):
        _warn_of_units(connections if weighted else ())
        connections = np.asarray(connections)
    if connections.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a sparse matrix, an array of real numbers or a networkx graph, "
            f"got values of type {connections.dtype}"
        )
    shape = connections.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {shape}")
    if not sparse.issparse(connections):
        connections = sparse.coo_array(connections.astype(np.float64))
    _check_structure(name, connections)
    if connections.format == "csr":
        matrix = _copy_of_rows(connections)
    elif connections.format == "csc":
        matrix = sparse.csr_array(connections.tocsr())
    else:
        entries = connections.tocoo()
        _check_structure(name, entries)
        order = np.argsort(entries.row, kind="stable")
        first = np.append(0, np.cumsum(np.bincount(entries.row, minlength=shape[0])))
        matrix = sparse.csr_array((entries.data[order], entries.col[order], first), shape=shape)
    if not np.isfinite(matrix.data).all():
        bad = matrix.data[~np.isfinite(matrix.data)][0]
        raise ValueError(f"{name} must have finite entries, got {bad}")
    if not keep_zeros:
        matrix.eliminate_zeros()
    matrix.has_sorted_indices = False  # do not trust the flag that was copied
    matrix.sort_indices()
    return matrix


def _are_whole(weights: np.ndarray) -> bool:
    return bool(((weights == np.rint(weights)) & (np.abs(weights) < 2**31)).all())


def as_graph(connectivity: Any, size: int) -> Graph:
    """Check the connections among `size` neurons. Weights are integers if all are whole."""
    if connectivity is None:
        connectivity = sparse.csr_array((size, size))
    matrix = as_matrix("connectivity", connectivity)
    if matrix.shape != (size, size):
        raise ValueError(
            f"connectivity must have shape {(size, size)} for {size} neurons, got {matrix.shape}"
        )
    if matrix.nnz >= 2**32:
        raise ValueError(f"connectivity can have at most {2**32 - 1} entries, got {matrix.nnz}")
    weight = matrix.data if matrix.nnz else np.ones(1)
    weight = weight[:1].copy() if weight.min() == weight.max() else weight
    weight = weight.astype(np.float64, copy=False)
    if all(map(_are_whole, np.array_split(weight, 1 + len(weight) // 2**20))):
        weight = weight.astype(np.int32)
    target = matrix.indices
    target = target.view(np.uint32) if target.dtype == np.int32 else target.astype(np.uint32)
    graph = Graph(matrix.indptr.astype(np.uint32), target, weight)
    for array in (*graph, *(array.base for array in graph)):
        if isinstance(array, np.ndarray):  # a standalone program saves no array that is fixed
            array.flags.writeable = False
    return graph
