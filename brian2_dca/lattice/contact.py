"""The contact process: infection between neighbours, and recovery."""

import itertools
import math
import warnings
from typing import Any

import numpy as np

from brian2_dca.checks import check_real
from brian2_dca.lattice import loop
from brian2_dca.lattice.base import Lattice, Settings, check_total_rate, parameter, too_many_rates
from brian2_dca.lattice.contact_kernel import (
    Population,
    advance,
    advance_sequentially,
    populate,
    read_rates,
)
from brian2_dca.lattice.labels import chosen_nodes, decoded, encoded
from brian2_dca.lattice.sites import check_flags, random_subset, read_only, sampler_of
from brian2_dca.lattice.topology import build_topology, describe
from brian2_dca.rng.seeds import resolve_seed
from brian2_dca.sampling.algorithm import Arrays, Sampler
from brian2_dca.sampling.dca import MAX_CLASSES
from brian2_dca.sampling.methods import DISCRETE_METHODS, METHODS, make_alias_table


def most_distinct_rates(in_degrees: np.ndarray) -> int:
    """Bound the number of distinct positive rates at any one time.

    The sites of degree up to d share d rates of infection, and each other site has at most one.
    """
    if len(in_degrees) == 1:
        return 1 + int(in_degrees[0])
    above = len(in_degrees) - np.bincount(in_degrees).cumsum()
    return 1 + int((np.arange(len(above)) + above).min())


class ContactProcess(Lattice):
    """Sites that recover at a fixed rate and are infected by each infected neighbour.

    Parameters
    ----------
    sites : tuple of int, or networkx graph
        The shape of a periodic lattice of any dimension, or a graph whose node order gives the
        index. A directed edge infects one way, and repeated edges add up.
    infection : float
        The rate at which each infected neighbour infects a healthy site, times the edge's weight.
    recovery : float
        The rate at which an infected site recovers.
    infected : float, array_like, set or dict
        The fraction of sites that start infected, chosen at random, or a Boolean for each site.
        On a graph it may also be a collection of nodes, or Booleans by node.
    method : str
        "rejection" is random sequential update. The other `brian2_dca.sampling.METHODS` are
        rejection-free. "auto" is "dca" where that is sure to fit, and else "composition_rejection".
    simplified_time : bool
        Advance time by 1/R, the mean of the exponential wait. This is not exact: over a fixed
        time the error shrinks as one over the square root of the number of sites.
    seed : int, optional
        By default, one is drawn from NumPy's global stream.
    weight : str or None
        The edges' attribute that holds their weights. Where it is missing, the weight is 1.

    Examples
    --------
    >>> ring = dca.lattice.ContactProcess((100,), infection=0.5, seed=1)
    >>> ring.run(until=100)  # below the transition, the infection dies out
    >>> ring.density
    0.0
    """

    _kind = "contact_process"
    _observable = "density"
    _methods = ("auto", *METHODS)
    #: Those of a graph's nodes, unless they are the indices.
    _labels: tuple[Any, ...] | None = None

    infection = parameter("infection", "The rate of infection by each infected neighbour.")
    recovery = parameter("recovery", "The rate at which an infected site recovers.")
    simplified_time = parameter("simplified_time", "Whether each wait is replaced by its mean.")

    def __init__(
        self,
        sites: Any,
        infection: float,
        *,
        recovery: float = 1.0,
        infected: Any = 1.0,
        method: str = "auto",
        simplified_time: bool = False,
        seed: int | None = None,
        weight: str | None = "weight",
    ) -> None:
        settings, seed = describe(sites, weight), resolve_seed(seed)
        if "sources" in settings and (nodes := tuple(sites)) != tuple(range(len(sites))):
            self._labels = nodes
        if not np.iterable(infected):
            fraction = check_real("the infected fraction", infected, 0, 1)
            infected = random_subset(settings["shape"], fraction, seed)
        elif "sources" in settings:
            infected = chosen_nodes(infected, tuple(sites))
        settings.update(
            infection=infection, recovery=recovery, method=method, simplified_time=simplified_time
        )
        self._start(settings, {"infected": infected}, seed)

    def _build(self, settings: Any, sites: Any) -> tuple[Settings, Population, Sampler]:
        infection = check_real("infection", settings["infection"], 0)
        recovery = check_real("recovery", settings["recovery"], positive=True)
        method, simplified = settings["method"], settings["simplified_time"]
        if not isinstance(simplified, bool | np.bool_):
            raise TypeError(f"simplified_time must be True or False, got {simplified!r}")
        checked, (kinds, starts, offsets, degrees, shares, units) = build_topology(settings)
        infected = check_flags("infected", sites["infected"], checked["shape"]).ravel()
        fastest = max(recovery, infection * float(degrees.max()))
        check_total_rate(fastest * len(kinds), f"infection {infection} and recovery {recovery}")
        needed = most_distinct_rates(degrees) if shares is None else 1 + len(kinds)
        if method == "auto":
            method = "dca" if needed <= MAX_CLASSES else "composition_rejection"
        if method in DISCRETE_METHODS and needed > MAX_CLASSES:
            cause = "degrees" if shares is None else "weights"
            raise too_many_rates(f"the {cause} of this graph allow {needed}")
        cells = np.zeros(len(kinds), dtype=np.uint32 if shares is None else np.int64)
        rest = infection, recovery, np.zeros(1, dtype=np.int64), shares, units
        population = Population(cells, kinds, starts, offsets, *rest)
        populate(population, infected)
        if method == "rejection":
            ceilings = np.maximum(recovery, infection * degrees)
            sampler = make_alias_table([fastest] if ceilings.min() == fastest else ceilings)
        else:
            sampler = sampler_of(method, len(kinds), read_rates, population)
        checked.update(infection=infection, recovery=recovery, simplified_time=bool(simplified))
        return checked | {"method": method}, population, sampler

    def _sites(self) -> dict[str, np.ndarray]:
        return {"infected": self.infected}

    def _sampler_changes(self) -> bool:
        return self.method != "rejection"

    def _advance(self, *arguments: Any) -> int:
        return (advance if self._sampler_changes() else advance_sequentially)(*arguments)

    def _flatten(self) -> Arrays:
        arrays = dict(super()._flatten())
        return arrays | ({"lattice_format": np.array(2)} if "settings.weights" in arrays else {})

    def _saved(self) -> Arrays:
        """A pickle holds the labels as they are, and a file only as text."""
        arrays = dict(self._flatten())
        try:
            if self._labels is not None:
                arrays |= {"lattice_format": np.array(2), "labels": encoded(self._labels)}
        except TypeError as error:
            warnings.warn(f"the nodes are saved by index, since {error}", stacklevel=3)
        return arrays

    def _adopt(self, saved: Arrays) -> None:
        super()._adopt(saved)
        if "labels" in saved:
            self._labels = decoded(saved["labels"], math.prod(self.shape))

    @property
    def nodes(self) -> tuple[Any, ...]:
        """A graph's labels, or a lattice's coordinates, in the order of ``infected.flat``."""
        sides = self.shape
        return self._labels or tuple(np.ndindex(sides) if sides[1:] else range(sides[0]))

    @property
    def infected_nodes(self) -> set[Any]:
        """Those of `nodes` that are infected."""
        return set(itertools.compress(self.nodes, self.infected.flat))

    @property
    def shape(self) -> tuple[int, ...]:
        """The sides of the lattice, or the number of nodes alone."""
        return self._state.settings["shape"]

    @property
    def infected(self) -> np.ndarray:
        """Which sites are infected: a read-only copy. Assign arrays or nodes to change it."""
        return read_only((self._state.model.cells & 1).astype(bool).reshape(self.shape))

    @infected.setter
    def infected(self, value: Any) -> None:
        is_graph = "sources" in self._state.settings
        self._change({}, {"infected": chosen_nodes(value, self.nodes) if is_graph else value})

    @property
    def density(self) -> float:
        """The fraction of sites that are infected."""
        return int(self._state.model.infected[0]) / len(self._state.model.cells)

    @property
    def frozen(self) -> bool:
        """Whether the infection has died out."""
        return self.density == 0.0

    @property
    def attempts(self) -> int:
        """The number of flips proposed so far. Only "rejection" proposes more than `events`."""
        return int(self._state.run.counters[loop.ATTEMPTS])
