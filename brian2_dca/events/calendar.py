"""Finds the items that are due, at a cost that follows their number: a tree of minima.

A leaf need only be no later than its item. So an item that is put off need not be told, and one
that is brought forward changes few nodes. Node k has the children 8k + 8 to 8k + 15.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from brian2_dca.jit import inline
from brian2_dca.jit.intrinsics import prefetch, signed, unsigned
from brian2_dca.rng.polynomials import minimum

FAN, ROOT = 8, -1


def calendar_shape(items: int) -> tuple[int, int]:
    """Return the place of the first leaf, and the number of nodes."""
    first, level = 0, FAN
    while level < items:
        first, level = first + level, FAN * level
    return first, first + -(-items // FAN) * FAN


@inline
def earliest(nodes: np.ndarray, parent: int) -> float:
    at = FAN * (parent + 1)
    left = minimum(nodes[unsigned(at)], nodes[unsigned(at + 1)])
    left = minimum(left, minimum(nodes[unsigned(at + 2)], nodes[unsigned(at + 3)]))
    right = minimum(nodes[unsigned(at + 4)], nodes[unsigned(at + 5)])
    return minimum(left, minimum(right, minimum(nodes[unsigned(at + 6)], nodes[unsigned(at + 7)])))


@inline
def bring_forward(nodes: np.ndarray, node: int, time: float) -> None:
    while node != ROOT and time < nodes[unsigned(node)]:
        nodes[unsigned(node)] = time
        node = (node >> 3) - 1


@inline
def move_leaf(nodes: np.ndarray, leaf: int, time: float) -> None:
    """Set a leaf, mostly without a branch. `first_due` cannot cope with parents left early."""
    nodes[unsigned(leaf)] = time
    node = (leaf >> 3) - 1
    if node >= FAN:
        nodes[unsigned(node)] = minimum(nodes[unsigned(node)], time)
        node = (node >> 3) - 1
    bring_forward(nodes, node, time)


@inline
def reschedule(nodes: np.ndarray, leaf: int, time: float) -> None:
    nodes[unsigned(leaf)] = time
    node = (leaf >> 3) - 1
    while node != ROOT:
        nodes[unsigned(node)] = earliest(nodes, node)
        node = (node >> 3) - 1


@inline
def rebuild(nodes: np.ndarray, first_leaf: int) -> None:
    for node in range(first_leaf - 1, -1, -1):
        nodes[node] = earliest(nodes, node) if FAN * (node + 1) < len(nodes) else np.inf


@inline
def first_due(nodes: np.ndarray, first_leaf: int, time: float) -> int:
    """Return the first of the leaves that are due by `time`. There must be one."""
    node = ROOT
    while node < first_leaf:
        at, due = FAN * (node + 1), 1 << (FAN - 1)
        for k in range(FAN if at < first_leaf else 0):  # one of these is needed next
            prefetch(nodes, FAN * (at + k + 1))
        for k in range(FAN - 1):
            due |= signed(nodes[unsigned(at + k)] <= time) << k
        node = at + trailing_zeros(due)
    return node


@inline
def list_due(nodes: np.ndarray, first_leaf: int, time: float, out: np.ndarray) -> tuple[int, int]:
    """List the nodes that are due before `time`. Return where the leaves start, and end."""
    parent, visited, count = ROOT, 0, 0
    while True:
        for k in range(FAN):
            out[unsigned(count)] = child = FAN * (parent + 1) + k
            count += nodes[unsigned(child)] < time
        if visited == count or out[unsigned(visited)] >= first_leaf:
            return visited, count
        parent = signed(out[unsigned(visited)])
        visited += 1


@inline
def refresh(nodes: np.ndarray, listed: np.ndarray, parents: int) -> None:
    """Set the nodes from `list_due` again, after their leaves have changed."""
    for k in range(parents - 1, -1, -1):
        nodes[listed[k]] = earliest(nodes, signed(listed[k]))
