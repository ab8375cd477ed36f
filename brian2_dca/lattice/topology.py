"""Who can infect whom, on a periodic lattice or a graph, in one form.

Each site has a kind, and each kind a list of the differences between a neighbour's number and
the site's own. All the inner sites of a lattice are of one kind, so a lattice needs no table of
its edges. In a graph each site is a kind of its own.

A weight is held as a whole number of its target's unit, so that sums of weights never drift.
"""

import itertools
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.checks import check_integer, check_real
from brian2_dca.sampling.algorithm import MAX_ITEMS, require, stored

#: The weights into a site add up to less than 2 to this power of its unit.
WEIGHT_BITS = 61


class Topology(NamedTuple):
    kinds: np.ndarray  # per site
    starts: np.ndarray  # per kind, and once more: where its offsets begin
    offsets: np.ndarray
    in_degrees: np.ndarray  # per site, or one number if all have the same; weights are summed
    shares: np.ndarray | None = None  # per offset: its weight, in the unit of its target
    units: np.ndarray | None = None  # per site


def _weights(graph: Any, attribute: Any) -> np.ndarray:
    weights = np.empty(graph.number_of_edges())
    for k, (a, b, weight) in enumerate(graph.edges(data=attribute, default=1)):
        if not (type(weight) in (int, float) and 0 <= weight < 1e300):
            try:
                weight = check_real(f"the {attribute} of the edge {(a, b)}", weight, 0, 1e300)
            except (TypeError, ValueError) as error:
                raise type(error)(f"{error}; weight=None ignores weights") from None
        weights[k] = weight
    return weights


def describe(sites: Any, weight: Any = None) -> dict[str, Any]:
    """Return the settings that stand for a shape or a networkx graph."""
    if hasattr(sites, "is_directed"):
        index = {node: k for k, node in enumerate(sites)}
        ends = (index[node] for edge in sites.edges() for node in edge)
        edges = np.fromiter(ends, dtype=np.int64).reshape(-1, 2)
        weights = np.ones(0) if weight is None else _weights(sites, weight)
        if not sites.is_directed():
            edges, weights = np.concatenate([edges, edges[:, ::-1]]), np.tile(weights, 2)
        shape = check_shape([check_integer("the number of nodes", len(index), 1)])
        settings = {"shape": shape, "sources": edges[:, 0].copy(), "targets": edges[:, 1].copy()}
        return settings | ({"weights": weights} if (weights != 1).any() else {})
    return {"shape": check_shape([sites] if isinstance(sites, Real) else sites)}


def check_shape(shape: Any) -> tuple[int, ...]:
    if not isinstance(shape, tuple | list | np.ndarray) or np.ndim(shape) != 1 or not len(shape):
        raise TypeError(f"expected a shape such as (100, 100) or a networkx graph, got {shape!r}")
    sides = tuple(check_integer("each side of the lattice", side, 1) for side in shape)
    check_integer("the number of sites", math.prod(sides), 1, MAX_ITEMS)
    return sides


def build_topology(settings: Any) -> tuple[dict[str, Any], Topology]:
    """Check the settings that `describe` gave, and return them with their topology."""
    shape = check_shape(settings["shape"])
    if "sources" not in settings and "targets" not in settings:
        return {"shape": shape}, _periodic(shape)
    sources = stored(settings, "sources", np.int64, None)
    targets = stored(settings, "targets", np.int64, sources.shape)
    nodes = math.prod(shape)
    for ends in (sources, targets):
        require(((ends >= 0) & (ends < nodes)).all(), "an edge ends outside the graph")
    checked = {"shape": shape, "sources": sources, "targets": targets}
    if "weights" in settings:
        weights = checked["weights"] = stored(settings, "weights", np.float64, sources.shape)
        require(((weights >= 0) & (weights <= 1e300)).all(), "a weight is invalid")
    return checked, _graph(nodes, sources, targets, checked.get("weights"))


def _graph(nodes: int, sources: np.ndarray, targets: np.ndarray, weights: Any) -> Topology:
    proper = np.flatnonzero(sources != targets)  # an infected site has nothing to catch from itself
    order = proper[np.argsort(sources[proper], kind="stable")]
    sources, targets = sources[order], targets[order]
    check_integer("the number of edges", len(sources), 0, MAX_ITEMS)
    topology = Topology(
        kinds=np.arange(nodes, dtype=np.uint32),
        starts=np.append(0, np.bincount(sources, minlength=nodes).cumsum()).astype(np.uint32),
        offsets=(targets - sources).astype(np.int32),
        in_degrees=np.bincount(targets, minlength=nodes),
    )
    if weights is None:
        return topology
    sums = np.bincount(targets, weights[order], minlength=nodes).astype(np.float64)
    check_real("the sum of the weights at a node", sums.max())
    units = np.ldexp(1.0, np.maximum(np.frexp(sums)[1] - WEIGHT_BITS, -1022))
    shares, totals = np.rint(weights[order] / units[targets]).astype(np.int64), np.zeros(nodes, int)
    np.add.at(totals, targets, shares)
    return topology._replace(in_degrees=totals * units, shares=shares, units=units)


def _periodic(shape: tuple[int, ...]) -> Topology:
    sides = [side for side in shape if side > 1]
    kinds = np.zeros(1, dtype=np.uint32)
    steps = []  # per axis and place on it (first, last, between): the offsets along that axis
    for axis, side in enumerate(sides):
        stride = math.prod(sides[axis + 1 :])
        wrap = (side - 1) * stride
        steps.append([(wrap, stride), (-stride, -wrap), (-stride, stride)][:side])
        places = np.full(side, 2, dtype=np.uint32)
        places[0], places[-1] = 0, 1
        kinds = np.add.outer(kinds * len(steps[-1]), places).ravel()
    count, degree = math.prod(map(len, steps)), 2 * len(sides)
    check_integer("the number of edges", count * degree, 0, MAX_ITEMS)
    offsets = (step for kind in itertools.product(*steps) for pair in kind for step in pair)
    return Topology(
        kinds=kinds,
        starts=np.arange(count + 1, dtype=np.uint32) * degree,
        offsets=np.fromiter(offsets, dtype=np.int32),
        in_degrees=np.array([degree]),
    )
