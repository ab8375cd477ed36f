"""The events of the contact process, rejection-free and by random sequential update.

Both keep, for each site, whether it is infected and how many infected neighbours it has. The
rejection-free loop also keeps every site's rate in a sampler. Random sequential update keeps no
rates: it proposes sites at fixed rates that no flip exceeds, and thins the proposals.
"""

from typing import Any, NamedTuple

import numpy as np

from brian2_dca.jit import inline, kernel
from brian2_dca.jit.intrinsics import multiply_high, prefetch, signed, unsigned
from brian2_dca.lattice.loop import FIRED, REJECTED, Run, event_loop
from brian2_dca.rng.stream import integer, peek, uniform
from brian2_dca.sampling.algorithm import Sampler
from brian2_dca.sampling.interface import (
    draw,
    foresee,
    prefetch_item,
    rate_of,
    set_rate,
    total_rate,
)

#: A step takes three random words, or two if time is simplified. This is whole steps of either.
LOOK_AHEAD = 12
#: From this many sites on, the state outgrows the nearest caches and prefetching pays.
PREFETCH_FROM = 2**15


class Population(NamedTuple):
    cells: np.ndarray  # per site: twice its infected neighbours' shares, plus one if it is infected
    kinds: np.ndarray  # these three are the topology's
    starts: np.ndarray
    offsets: np.ndarray
    infection: float
    recovery: float
    infected: np.ndarray  # one number
    shares: np.ndarray | None  # these two are the topology's, and None without weights
    units: np.ndarray | None


@inline
def _weighted(value: int, factors: np.ndarray | None, index: int) -> Any:
    if factors is None:
        return value
    return value * factors[unsigned(index)]


@inline
def flip_rate(population: Population, site: int) -> float:
    cell = signed(population.cells[unsigned(site)])
    pressure = _weighted((~cell & 1) * (cell >> 1), population.units, site)
    return (cell & 1) * population.recovery + pressure * population.infection


@inline
def flip(population: Population, sampler: Sampler | None, site: int) -> None:
    """Infect or cure a site. If there is a sampler, bring its rates up to date."""
    cells = population.cells
    cells[unsigned(site)] ^= 1
    change = 2 * signed(cells[unsigned(site)] & 1) - 1
    population.infected[0] += change
    if sampler is not None:
        set_rate(sampler, site, flip_rate(population, site))
    kind = signed(population.kinds[unsigned(site)])
    for edge in range(population.starts[unsigned(kind)], population.starts[unsigned(kind + 1)]):
        neighbour = site + population.offsets[unsigned(edge)]
        cells[unsigned(neighbour)] += _weighted(2 * change, population.shares, edge)
        if sampler is not None:
            if not cells[unsigned(neighbour)] & 1:
                set_rate(sampler, neighbour, flip_rate(population, neighbour))


@inline
def prefetch_around(population: Population, sampler: Sampler, site: int) -> None:
    prefetch(population.cells, site)
    prefetch(population.kinds, site)
    prefetch_item(sampler, site)
    if len(population.starts) <= len(population.cells):
        # On a lattice most sites are of the last kind. Its last two neighbours lie beside the site.
        for edge in range(signed(population.starts[-2]), len(population.offsets) - 2):
            prefetch(population.cells, site + population.offsets[unsigned(edge)])
            prefetch_item(sampler, site + population.offsets[unsigned(edge)])


@inline
def flipping_rate(population: Population, sampler: Sampler) -> float:
    return total_rate(sampler)


@inline
def step(population: Population, sampler: Sampler, total: float, stream: np.ndarray) -> int:
    if len(population.cells) >= PREFETCH_FROM:
        coming = foresee(sampler, total, stream, LOOK_AHEAD)
        if coming >= 0:
            prefetch_around(population, sampler, coming)
    flip(population, sampler, draw(sampler, total, stream))
    return FIRED


@kernel
def advance(
    population: Population, sampler: Sampler, run: Run, last: int, until: float, budget: int
) -> int:
    return event_loop(flipping_rate, step, population, sampler, run, last, until, budget)


@inline
def proposal_rate(population: Population, proposals: Sampler) -> float:
    """`proposals` is an alias table of each site's rate, or of one rate if all have the same."""
    if population.infected[0] == 0:
        return 0.0
    return total_rate(proposals) * (len(population.cells) if proposals.items == 1 else 1)


@inline
def attempt(population: Population, proposals: Sampler, total: float, stream: np.ndarray) -> int:
    if proposals.items == 1:
        coming = multiply_high(peek(stream, LOOK_AHEAD), unsigned(len(population.cells)))
        prefetch(population.cells, coming)
        prefetch(population.kinds, coming)
        site, ceiling = integer(stream, len(population.cells)), total_rate(proposals)
    else:
        site = draw(proposals, total, stream)
        ceiling = rate_of(proposals, site)
    if uniform(stream) * ceiling >= flip_rate(population, site):
        return REJECTED
    flip(population, None, site)
    return FIRED


@kernel
def advance_sequentially(
    population: Population, proposals: Sampler, run: Run, last: int, until: float, budget: int
) -> int:
    return event_loop(proposal_rate, attempt, population, proposals, run, last, until, budget)


@kernel
def populate(population: Population, infected: np.ndarray) -> None:
    """Infect these sites of a healthy population."""
    for site in range(len(infected)):
        if infected[site]:
            flip(population, None, site)


@kernel
def read_rates(population: Population, first: int, rates: np.ndarray) -> None:
    for i in range(len(rates)):
        rates[i] = flip_rate(population, first + i)
