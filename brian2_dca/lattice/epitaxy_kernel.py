"""The events of epitaxial growth.

A site is one byte: a bit for each occupied neighbour, and one for itself. That byte alone gives
an atom's class and the directions open to it. The sampler has an item for each site, with the
rate of all its atom's hops together, and one more for deposition.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from brian2_dca.jit import inline, kernel
from brian2_dca.jit.intrinsics import prefetch, signed, unsigned
from brian2_dca.lattice.loop import FIRED, Run, event_loop
from brian2_dca.lattice.sites import neighbours
from brian2_dca.rng.stream import integer
from brian2_dca.sampling.algorithm import Sampler
from brian2_dca.sampling.interface import (
    draw,
    foresee,
    prefetch_item,
    set_rate,
    set_rate_by_state,
    total_rate,
)

OCCUPIED = 16
NEIGHBOURS = OCCUPIED - 1
#: Per set of occupied neighbours: the open directions, repeated to fill twelve places evenly.
OPEN_DIRECTIONS = np.array(
    [np.resize([d for d in range(4) if not mask >> d & 1], 12) for mask in range(16)],
    dtype=np.uint8,
)
#: A hop takes four random words: class, member, direction and waiting time.
LOOK_AHEAD = 2 * 4
#: From this many sites on, the state outgrows the nearest caches and prefetching pays.
PREFETCH_FROM = 2**17


class Film(NamedTuple):
    side: int
    cells: np.ndarray
    leaving: np.ndarray  # per value of a cell: the rate at which an atom leaves it
    flux: float
    vacancies: np.ndarray  # one number
    touched: np.ndarray  # scratch: the neighbours of the two sites of a hop


@inline
def toggle(film: Film, site: int, around: tuple[int, int, int, int]) -> None:
    """Add or remove an atom, and tell its neighbours."""
    film.cells[unsigned(site)] ^= OCCUPIED
    film.cells[unsigned(around[0])] ^= 2
    film.cells[unsigned(around[1])] ^= 1
    film.cells[unsigned(around[2])] ^= 8
    film.cells[unsigned(around[3])] ^= 4


@inline
def leaving_rate(film: Film, site: int) -> float:
    return film.leaving[film.cells[unsigned(site)]]


@inline
def update(film: Film, sampler: Sampler, site: int) -> None:
    set_rate_by_state(sampler, site, leaving_rate(film, site), film.cells[unsigned(site)])


@inline
def item_rate(film: Film, item: int) -> float:
    return leaving_rate(film, item) if item < len(film.cells) else film.flux * film.vacancies[0]


@inline
def hop(film: Film, source: int, stream: np.ndarray) -> tuple[int, int]:
    """Move an atom. Return its new site, and a bit for each touched site that may hold an atom."""
    left_behind = film.cells[unsigned(source)] & NEIGHBOURS
    direction = signed(OPEN_DIRECTIONS[unsigned(left_behind), unsigned(integer(stream, 12))])
    around_source = neighbours(source, film.side)
    for d in range(4):
        film.touched[d] = around_source[d]
    target = film.touched[unsigned(direction)]
    # All that follows waits for this, so it is read before the stores to its cell.
    met = film.cells[unsigned(target)] & NEIGHBOURS & ~(1 << (direction ^ 1))
    around_target = neighbours(target, film.side)
    toggle(film, source, around_source)
    toggle(film, target, around_target)
    for d in range(4):
        film.touched[4 + d] = around_target[d]
    return target, signed(left_behind) | signed(met) << 4


@inline
def deposit(film: Film, stream: np.ndarray) -> tuple[int, int]:
    """Put an atom on an empty site. Return what `hop` does."""
    site = integer(stream, len(film.cells))
    while film.cells[unsigned(site)] & OCCUPIED:
        site = integer(stream, len(film.cells))
    around = neighbours(site, film.side)
    toggle(film, site, around)
    film.vacancies[0] -= 1
    for d in range(4):
        film.touched[d] = around[d]
    return site, signed(film.cells[unsigned(site)] & NEIGHBOURS)


@inline
def prefetch_around(film: Film, sampler: Sampler, site: int) -> None:
    for row in range(-2, 3):
        prefetch(film.cells, site + row * film.side)
    for row in range(-1, 2):
        prefetch_item(sampler, site + row * film.side)


@inline
def step(film: Film, sampler: Sampler, total: float, stream: np.ndarray) -> int:
    if len(film.cells) >= PREFETCH_FROM:
        coming = foresee(sampler, total, stream, LOOK_AHEAD)
        if coming >= 0:
            prefetch_around(film, sampler, coming)
    item = draw(sampler, total, stream)
    if item < len(film.cells):
        site, waiting = hop(film, item, stream)
        rate = 0.0
    else:
        site, waiting = deposit(film, stream)
        rate = item_rate(film, item)
    set_rate(sampler, item, rate)
    update(film, sampler, site)
    # One loop over the atoms that lost or gained a neighbour has one branch to mispredict.
    while waiting:
        update(film, sampler, film.touched[unsigned(trailing_zeros(waiting))])
        waiting &= waiting - 1
    return FIRED


@inline
def film_rate(film: Film, sampler: Sampler) -> float:
    return total_rate(sampler)


@kernel
def advance(film: Film, sampler: Sampler, run: Run, last: int, until: float, budget: int) -> int:
    return event_loop(film_rate, step, film, sampler, run, last, until, budget)


@kernel
def populate(film: Film, occupied: np.ndarray) -> None:
    """Put atoms on an empty film."""
    for site in range(len(occupied)):
        if occupied[site]:
            toggle(film, site, neighbours(site, film.side))
            film.vacancies[0] -= 1


@kernel
def read_rates(film: Film, first: int, rates: np.ndarray) -> None:
    for i in range(len(rates)):
        rates[i] = item_rate(film, first + i)
