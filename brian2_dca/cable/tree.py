"""The implicit step of the cable equation on trees, by Hines's elimination (1984).

The nodes are NEURON's: one in the middle of each compartment, and one without area at each end
where sections meet. An end that only two halves share is left out, and their resistances add.

A subtree is folded into its parent as an admittance and a current. Unlike the usual form, that
takes no differences, so it stays accurate where a resistance is tiny or 0. Nodes go by their depth,
in blocks of whole cells: neighbours in that order are independent, so the processor overlaps them.
"""

import math
from typing import NamedTuple

import numpy as np

from brian2_dca.cable.shape import NO_PARENT, Shape
from brian2_dca.cable.tracing import END, MIDDLE
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.arrays import aligned_zeros
from brian2_dca.jit.intrinsics import unsigned

#: A block starts with the first cell after so many compartments. It should fit the nearest cache.
BLOCK = 256
NO_HALF = -1


class Tree(NamedTuple):
    """An edge joins a node to its parent. A block numbers its compartments, then its forks."""

    # Where each block starts in the compartments, the edges and the roots, and where the last ends.
    first_compartments: np.ndarray
    first_edges: np.ndarray
    first_roots: np.ndarray
    roots: np.ndarray
    nodes: np.ndarray  # per edge, the deepest first
    parents: np.ndarray
    halves: np.ndarray  # per edge: two of 2*compartment + (0 near, 1 far), or `NO_HALF`
    resistances: np.ndarray


class Membrane(NamedTuple):
    """A value for each compartment. Currents are per area and outward, but for `injected`."""

    v: np.ndarray
    v_start: np.ndarray  # at which the mechanisms have computed `current` and `slope`
    v_ext: np.ndarray
    area: np.ndarray
    capacitance: np.ndarray
    current: np.ndarray
    slope: np.ndarray
    injected: np.ndarray
    # Results: the capacitive current, and the whole current through the membrane, in amperes.
    charging: np.ndarray
    crossing: np.ndarray


class Given(NamedTuple):
    """Inward currents from equations, with their slopes against -v. Empty if there are none."""

    injected_slope: np.ndarray
    synaptic: np.ndarray
    synaptic_slope: np.ndarray


def _depths(parents: np.ndarray) -> np.ndarray:
    """A root is its own parent. Each pass doubles how far a node has looked."""
    depths = (parents != np.arange(len(parents))).astype(np.int64)
    while (further := depths[parents]).any():
        depths, parents = depths + further, parents[parents]
    return depths


def tree_of(shape: Shape, edges: list[int]) -> Tree:
    """No block crosses one of the `edges`, which are starts of cells."""
    n, starts = len(shape), shape.starts
    children = np.flatnonzero(shape.parent != NO_PARENT)
    parents, at = shape.parent[children], shape.at[children]
    halves = np.where(at == MIDDLE, NO_HALF, 2 * parents + (at == END))
    counts = np.bincount(halves[halves != NO_HALF], minlength=2 * n)
    forks = np.flatnonzero(counts > 1)
    is_forked = (halves != NO_HALF) & (counts[halves] > 1)
    parents = np.where(is_forked, n + np.searchsorted(forks, halves), parents)
    nodes = np.append(children, n + np.arange(len(forks)))
    parents = np.append(parents, forks // 2)
    own, other = np.append(2 * children, forks), np.where(is_forked, NO_HALF, halves)
    halves = np.column_stack([own, np.append(other, np.full(len(forks), NO_HALF))])

    firsts = np.union1d(starts[np.searchsorted(starts, np.arange(0, n, BLOCK))], edges)
    block = np.searchsorted(firsts, np.append(np.arange(n), forks // 2), "right") - 1
    local = np.arange(n + len(forks)) - firsts[block]
    local[n:] = np.diff(firsts)[block[n:]] + np.arange(len(forks))
    local[n:] -= np.searchsorted(block[n:], block[n:])
    links = np.arange(len(block))
    links[nodes] = parents
    order = np.lexsort((-_depths(links)[nodes], block[nodes]))
    return Tree(
        firsts,
        np.searchsorted(block[nodes][order], np.arange(len(firsts))),
        np.searchsorted(starts, firsts),
        local[starts[:-1]].astype(np.uint32),
        local[nodes][order].astype(np.uint32),
        local[parents][order].astype(np.uint32),
        halves[order],
        np.zeros(len(order)),
    )


def new_scratch(tree: Tree) -> np.ndarray:
    """Return one thread's work space: for each node of a block, an admittance and a current."""
    nodes = int((np.diff(tree.first_edges) + np.diff(tree.first_roots)).max())
    return aligned_zeros((2, nodes + 16))


@kernel
def find_resistances(
    tree: Tree,
    membrane: Membrane,
    ri: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    stale: np.ndarray,
) -> int:
    """`near` and `far` are Brian2's `r_length`. Return 1 + a compartment with a bad value."""
    if not stale[0]:
        return 0
    for k in range(len(ri)):
        is_sound = 0.0 < ri[k] < math.inf and near[k] > 0.0 and far[k] > 0.0
        if not (is_sound and 0.0 < membrane.area[k] < math.inf and membrane.capacitance[k] >= 0.0):
            return 1 + k
    for edge in range(len(tree.resistances)):
        tree.resistances[edge] = 0.0
        for half in tree.halves[edge]:
            if half != NO_HALF:
                lengths = far if half & 1 else near
                tree.resistances[edge] += np.float64(ri[half >> 1]) / lengths[half >> 1]
    stale[0] = 0
    return 0


@inline
def _load(
    m: Membrane, given: Given, y: np.ndarray, j: np.ndarray, first: int, count: int, rate: float
) -> None:
    """Put each compartment as y*u = j, where u is its new potential against the ground."""
    for k in range(unsigned(count)):
        c = unsigned(first) + k
        charge, slope = rate * m.capacitance[c], np.float64(m.slope[c])
        y[k] = m.area[c] * (charge + slope)
        inward = m.area[c] * (charge * m.v[c] + slope * m.v_start[c] - m.current[c])
        j[k] = inward + m.injected[c] + y[k] * m.v_ext[c]
    for k in range(unsigned(count if len(given.synaptic) else 0)):
        c = unsigned(first) + k
        slope = given.injected_slope[c] + given.synaptic_slope[c]
        y[k] += slope
        j[k] += given.synaptic[c] + slope * (np.float64(m.v[c]) + m.v_ext[c])


@inline
def _eliminate(tree: Tree, y: np.ndarray, j: np.ndarray, block: int) -> None:
    """Leave each node's potential in `j`."""
    first, last = unsigned(tree.first_edges[block]), unsigned(tree.first_edges[block + 1])
    for edge in range(first, last):
        node, parent, resistance = tree.nodes[edge], tree.parents[edge], tree.resistances[edge]
        share = 1.0 / (1.0 + resistance * y[node])
        passed = share * j[node]
        y[parent] += share * y[node]
        j[parent] += passed
        y[node], j[node] = share, resistance * passed
    for k in range(tree.first_roots[block], tree.first_roots[block + 1]):
        j[tree.roots[k]] /= y[tree.roots[k]]
    for k in range(last - first):
        edge = last - k - unsigned(1)
        j[tree.nodes[edge]] += y[tree.nodes[edge]] * j[tree.parents[edge]]


@inline
def _store(
    m: Membrane, given: Given, u: np.ndarray, first: int, count: int, rate: float, stretch: float
) -> None:
    for k in range(unsigned(count)):
        c = unsigned(first) + k
        new = u[k] - m.v_ext[c]
        charging = rate * m.capacitance[c] * (new - m.v[c])
        ionic = m.current[c] + m.slope[c] * (new - m.v_start[c])
        m.charging[c], m.crossing[c], u[k] = charging, m.area[c] * (charging + ionic), new - m.v[c]
    for k in range(unsigned(count if len(given.synaptic) else 0)):
        c = unsigned(first) + k
        m.crossing[c] += given.synaptic_slope[c] * u[k] - given.synaptic[c]
    for k in range(unsigned(count)):
        m.v[unsigned(first) + k] += stretch * u[k]


@kernel
def solve(
    tree: Tree,
    membrane: Membrane,
    given: Given,
    scratch: np.ndarray,
    start: int,
    stop: int,
    dt: float,
    stretch: float,
) -> int:
    """Step the blocks from `start` to `stop`.

    With a `stretch` of 2 this is Crank-Nicolson: an implicit half step, and as far again.
    """
    y, j = scratch[0], scratch[1]
    for block in range(start, stop):
        first = tree.first_compartments[block]
        count = tree.first_compartments[block + 1] - first
        nodes = tree.first_edges[block + 1] - tree.first_edges[block]
        _load(membrane, given, y, j, first, count, stretch / dt)
        for k in range(count, nodes + tree.first_roots[block + 1] - tree.first_roots[block]):
            y[k] = j[k] = 0.0
        _eliminate(tree, y, j, block)
        _store(membrane, given, j, first, count, stretch / dt, stretch)
    return 0


@kernel
def follow_voltage(
    target: np.ndarray,
    membrane: Membrane,
    index: np.ndarray,
    row: np.ndarray,
    factor: float,
    is_slope: bool,
    area_power: int,
) -> int:
    """Add to a compartment's current what its sites' `row` says, or what that slope has added.

    Values are multiplied by the area to a power, which is -1, 0 or 1.
    """
    for i in range(len(index)):
        c, value = index[i], factor * row[i]
        if is_slope:
            value *= np.float64(membrane.v[c]) - membrane.v_start[c]
        if area_power:
            value = value * membrane.area[c] if area_power > 0 else value / membrane.area[c]
        target[c] += value
    return 0
