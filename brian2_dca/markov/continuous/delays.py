"""From the delays that users give to the arrays of the loop."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from brian2_dca.markov.graph import Graph, as_matrix


class Delays(NamedTuple):
    """Each neuron's connections by rising delay: the k-th is `order[k]`, and takes `seconds[k]`."""

    seconds: np.ndarray
    order: np.ndarray


def _check_values(seconds: np.ndarray) -> None:
    if (bad := seconds[~((seconds >= 0) & (seconds < np.inf))]).size:
        raise ValueError(f"a delay must be finite and not negative, got {bad[0]} s")


def _from_dense(matrix: np.ndarray, sources: np.ndarray, graph: Graph) -> np.ndarray:
    seconds = matrix[sources, graph.target]
    connected = np.zeros(matrix.shape, dtype=bool)
    connected[sources, graph.target] = True
    if len(seconds) and not seconds.any() and matrix[~connected].any():
        raise ValueError(
            "the delays do not have the pattern of connectivity: no connection has one, but "
            "some pairs without a connection do"
        )
    return seconds


def _from_sparse(matrix: Any, sources: np.ndarray, graph: Graph) -> np.ndarray:
    matrix = as_matrix("delay", matrix, keep_zeros=True)
    if np.array_equal(matrix.indptr, graph.first) and np.array_equal(matrix.indices, graph.target):
        return matrix.data
    size = matrix.shape[0]
    given = np.repeat(np.arange(size) * size, np.diff(matrix.indptr)) + matrix.indices
    if not np.diff(given).all():
        raise ValueError("the delays have repeated entries, and not those of connectivity")
    wanted = sources.astype(np.int64) * size + graph.target
    places = np.searchsorted(given, wanted)
    if (missing := wanted[np.append(given, -1)[places] != wanted]).size:
        raise ValueError(
            "the delays do not have the pattern of connectivity: there is no entry for the "
            "connection from {} to {}".format(*divmod(missing[0], size))
        )
    return matrix.data[places]


def as_delays(delay: Any, graph: Graph) -> float | Delays:
    """Check one delay, or a dense or sparse matrix of them, in seconds."""
    if not sparse.issparse(delay):
        delay = np.asarray(delay, dtype=np.float64)
    if not delay.shape:
        _check_values(delay.reshape(1))
        return float(delay)
    size = len(graph.first) - 1
    if delay.shape != (size, size):
        raise ValueError(
            f"delay must be one time or a matrix of shape {(size, size)}, got shape {delay.shape}"
        )
    sources = np.repeat(np.arange(size, dtype=np.int32), np.diff(graph.first))
    seconds = (_from_sparse if sparse.issparse(delay) else _from_dense)(delay, sources, graph)
    _check_values(seconds)
    if len(seconds) == 0 or seconds.min() == seconds.max():
        return float(seconds.max(initial=0.0))
    order = np.lexsort((seconds, sources)).astype(np.uint32)
    delays = Delays(seconds[order].astype(np.float64, copy=False), order)
    for array in delays:
        array.flags.writeable = False
    return delays
