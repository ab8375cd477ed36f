"""The labels of a graph's nodes: choosing nodes by them, and their form in a saved file."""

import json
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from brian2_dca.sampling.algorithm import require


def _are_flags(values: Any, size: int) -> bool:
    """One truth for each node comes first. It is ambiguous only if the labels are 0 and 1."""
    if isinstance(values, Set) or len(values) != size:
        return False
    return all(isinstance(x, int | float | np.number | np.bool_) and x in (0, 1) for x in values)


def chosen_nodes(given: Any, nodes: tuple[Any, ...]) -> Any:
    """Return a flag for each node, from flags, a collection of labels, or flags by label."""
    if isinstance(given, np.ndarray) and given.dtype == bool or not isinstance(given, Iterable):
        return given
    if isinstance(given, str):
        raise TypeError(f"infected must be a collection of nodes, such as {{{given!r}}}")
    flags = given if isinstance(given, Mapping) else None
    labels = given if isinstance(given, Set) else list(given)
    if flags is None and _are_flags(labels, len(nodes)):
        return labels
    index, chosen = {node: k for k, node in enumerate(nodes)}, [0] * len(nodes)
    for label in labels:
        if isinstance(label, bool | np.bool_ | list | np.ndarray) or label not in index:
            cause = f"infected has {label!r}, which is not a node"
            raise ValueError(f"{cause}; give nodes, or Booleans of shape ({len(nodes)},)")
        if flags is None and chosen[index[label]]:
            cause = f"infected has the node {label!r} twice"
            raise ValueError(f"{cause}; give nodes, or Booleans of shape ({len(nodes)},)")
        chosen[index[label]] = 1 if flags is None else flags[label]
    return chosen


def _plain(value: Any) -> Any:
    if not isinstance(value, np.number | np.bool_):
        raise TypeError(f"{value!r} is not a number, a string or a tuple of them")
    return value.item()


def encoded(nodes: tuple[Any, ...]) -> np.ndarray:
    return np.frombuffer(json.dumps(nodes, default=_plain).encode(), np.uint8)


def _as_tuples(value: Any) -> Any:
    require(not isinstance(value, dict), "a label is invalid")
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def decoded(data: np.ndarray, size: int) -> tuple[Any, ...]:
    nodes = _as_tuples(json.loads(data.tobytes()))
    require(
        isinstance(nodes, tuple) and len(set(nodes)) == len(nodes) == size, "labels are missing"
    )
    return nodes
