"""A + B -> 0 with diffusion: the example in section II of Plesser and Wendt's paper.

The sampler has one item for each cell, with the rate of all nine of its transitions together.
"""

from typing import Any, NamedTuple

import numpy as np

from brian2_dca.checks import check_integer, check_real
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.intrinsics import prefetch, signed, unsigned
from brian2_dca.lattice.base import Lattice, Settings, check_total_rate, parameter, too_many_rates
from brian2_dca.lattice.loop import FIRED, OUT_OF_CLASSES, Run, event_loop
from brian2_dca.lattice.sites import (
    check_counts,
    check_side,
    neighbours,
    read_only,
    sampler_of,
    starting_stream,
    towards,
)
from brian2_dca.rng.seeds import resolve_seed
from brian2_dca.rng.stream import integer, uniform
from brian2_dca.sampling.algorithm import Sampler
from brian2_dca.sampling.interface import draw, foresee, prefetch_item, set_rate, total_rate

A, B = range(2)
#: Even if all the particles of a species meet in one cell, its count does not overflow.
MAX_PARTICLES = 2**31 - 1
#: An event takes five random words: class, member, kind of event, which hop, and waiting time.
LOOK_AHEAD = 2 * 5
#: From this many sites on, the state outgrows the nearest caches and prefetching pays.
PREFETCH_FROM = 2**15


class Mixture(NamedTuple):
    side: int
    counts: np.ndarray  # per cell: A, then B
    diffusion: float
    reaction: float
    totals: np.ndarray  # per species


@inline
def counts_in(mixture: Mixture, cell: int) -> tuple[int, int]:
    return signed(mixture.counts[unsigned(cell), A]), signed(mixture.counts[unsigned(cell), B])


@inline
def rates_in(mixture: Mixture, cell: int) -> tuple[float, float]:
    """Return the rate of all hops out of a cell, and that of its reaction."""
    a, b = counts_in(mixture, cell)
    return mixture.diffusion * (4 * (a + b)), mixture.reaction * (a * b)


@inline
def cell_rate(mixture: Mixture, cell: int) -> float:
    hopping, reacting = rates_in(mixture, cell)
    return hopping + reacting


@inline
def step(mixture: Mixture, sampler: Sampler, total: float, stream: np.ndarray) -> int:
    if len(mixture.counts) >= PREFETCH_FROM:
        coming = foresee(sampler, total, stream, LOOK_AHEAD)
        if coming >= 0:
            for row in range(-1, 2):
                prefetch(mixture.counts, 2 * (coming + row * mixture.side))
                prefetch_item(sampler, coming + row * mixture.side)
    cell = draw(sampler, total, stream)
    a, b = counts_in(mixture, cell)
    hopping, reacting = rates_in(mixture, cell)
    hops = uniform(stream) * (hopping + reacting) < hopping or reacting == 0.0
    move = integer(stream, 4 * (a + b))  # a particle and a direction
    if hops:
        species = unsigned(move >> 2 >= a)
        target = towards(neighbours(cell, mixture.side), move & 3)
        mixture.counts[unsigned(cell), species] -= 1
        mixture.counts[unsigned(target), species] += 1
        if not set_rate(sampler, target, cell_rate(mixture, target)):
            return OUT_OF_CLASSES
    else:
        for reactant in range(2):
            mixture.counts[unsigned(cell), reactant] -= 1
            mixture.totals[reactant] -= 1
    return FIRED if set_rate(sampler, cell, cell_rate(mixture, cell)) else OUT_OF_CLASSES


@inline
def mixture_rate(mixture: Mixture, sampler: Sampler) -> float:
    return total_rate(sampler)


@kernel
def advance(
    mixture: Mixture, sampler: Sampler, run: Run, last: int, until: float, budget: int
) -> int:
    return event_loop(mixture_rate, step, mixture, sampler, run, last, until, budget)


@kernel
def read_rates(mixture: Mixture, first: int, rates: np.ndarray) -> None:
    for i in range(len(rates)):
        rates[i] = cell_rate(mixture, first + i)


@kernel
def scatter(counts: np.ndarray, particles: int, stream: np.ndarray) -> None:
    for _ in range(particles):
        counts[integer(stream, len(counts))] += 1


def starting_counts(name: str, value: Any, side: int, stream: np.ndarray) -> Any:
    if np.ndim(value) > 0:
        return value
    particles = round(check_real(name, value, 0, MAX_PARTICLES) * side**2)
    check_integer(f"the total number of {name.upper()}", particles, 0, MAX_PARTICLES)
    counts = np.zeros((side, side), dtype=np.int32)
    for done in range(0, particles, 2**22):
        scatter(counts.ravel(), min(2**22, particles - done), stream)
    return counts


class ReactionDiffusion(Lattice):
    """Two species that diffuse between the cells of a periodic square grid and annihilate in pairs.

    Parameters
    ----------
    side : int
        The grid has ``side * side`` cells.
    a, b : float or array_like
        The mean number of particles in a cell, each placed independently at random, or the count
        in each cell.
    diffusion : float
        The rate at which a particle hops to each of the four neighbouring cells.
    reaction : float
        The rate at which each pair of an A and a B in one cell annihilates.
    method : str
        The sampler: one of `brian2_dca.sampling.METHODS`. Crowded cells have more distinct
        rates than "dca" can hold.
    seed : int, optional
        By default, one is drawn from NumPy's global stream.

    Examples
    --------
    >>> grid = dca.lattice.ReactionDiffusion(8, a=2, b=1, seed=1)
    >>> grid.run(until=1000)
    >>> print(grid.a.sum(), grid.b.sum())
    64 0
    """

    _kind = "reaction_diffusion"
    _observable = "density"
    _advance = staticmethod(advance)

    diffusion = parameter("diffusion", "The rate of a particle's hop to each neighbouring cell.")
    reaction = parameter("reaction", "The rate at which each pair in a cell annihilates.")

    def __init__(
        self,
        side: int,
        a: Any = 5,
        b: Any = 5,
        diffusion: float = 1.0,
        reaction: float = 0.1,
        *,
        method: str = "composition_rejection",
        seed: int | None = None,
    ) -> None:
        side, seed = check_side(side), resolve_seed(seed)
        stream = starting_stream(seed)
        sites = {
            "a": starting_counts("a", a, side, stream),
            "b": starting_counts("b", b, side, stream),
        }
        self._start(
            dict(side=side, diffusion=diffusion, reaction=reaction, method=method), sites, seed
        )

    def _build(self, settings: Any, sites: Any) -> tuple[Settings, Mixture, Sampler]:
        side = check_side(settings["side"])
        diffusion = check_real("diffusion", settings["diffusion"], 0)
        reaction = check_real("reaction", settings["reaction"], 0)
        counts = np.empty((side**2, 2), dtype=np.int32)
        for species, name in enumerate("ab"):
            counts[:, species] = check_counts(
                name, sites[name], (side, side), MAX_PARTICLES
            ).ravel()
        a, b = (
            check_integer(f"the total number of {name}", total, 0, MAX_PARTICLES)
            for name, total in zip("AB", counts.sum(axis=0, dtype=np.int64), strict=True)
        )
        check_total_rate(
            diffusion * (4 * (a + b)) + reaction * (a * b),
            f"diffusion {diffusion} and reaction {reaction}",
        )
        mixture = Mixture(side, counts, diffusion, reaction, np.array([a, b]))
        sampler = sampler_of(settings["method"], side**2, read_rates, mixture)
        if sampler is None:
            raise too_many_rates("these cells have more")
        return dict(side=side, diffusion=diffusion, reaction=reaction), mixture, sampler

    def _sites(self) -> dict[str, np.ndarray]:
        return {"a": self.a, "b": self.b}

    def _counts(self, species: int) -> np.ndarray:
        return read_only(self._state.model.counts[:, species].astype(np.int64).reshape(self.shape))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and columns."""
        return (self._state.model.side,) * 2

    @property
    def a(self) -> np.ndarray:
        """The count of A in each cell: a read-only copy. Assign a whole array to change it."""
        return self._counts(A)

    @a.setter
    def a(self, value: Any) -> None:
        self._change({}, {"a": value})

    @property
    def b(self) -> np.ndarray:
        """The count of B in each cell: a read-only copy. Assign a whole array to change it."""
        return self._counts(B)

    @b.setter
    def b(self, value: Any) -> None:
        self._change({}, {"b": value})

    @property
    def density(self) -> float:
        """The number of particles per cell, averaged over the two species."""
        return int(self._state.model.totals.sum()) / self._state.model.counts.size
