"""Epitaxial growth: section III of Plesser and Wendt's paper on the discrete class algorithm."""

import functools
from decimal import ROUND_HALF_EVEN, Context, Decimal, localcontext
from typing import Any

import numpy as np

from brian2_dca.checks import check_real
from brian2_dca.lattice.base import Lattice, Settings, check_total_rate, parameter
from brian2_dca.lattice.epitaxy_kernel import OCCUPIED, Film, advance, populate, read_rates
from brian2_dca.lattice.sites import check_flags, check_side, random_subset, read_only, sampler_of
from brian2_dca.rng.seeds import resolve_seed
from brian2_dca.sampling.algorithm import Sampler

# Both are exact in the SI, and here in eV/K and eV s.
BOLTZMANN = 1.380649e-23 / 1.602176634e-19
PLANCK = 6.62607015e-34 / 1.602176634e-19


@functools.lru_cache(maxsize=64)
def arrhenius_rates(temperature: float, e_s: float, e_n: float) -> tuple[float, ...]:
    # The last bit of a float exponential depends on the machine, and a saved lattice would not
    # match its rates on another. Decimal arithmetic is the same everywhere.
    exact = Decimal.from_float
    with localcontext(Context(prec=25, rounding=ROUND_HALF_EVEN, traps=[])):
        thermal = exact(BOLTZMANN) * exact(temperature)
        barriers = [exact(e_s) + n * exact(e_n) for n in range(4)]
        rates = [2 * thermal / exact(PLANCK) * (-barrier / thermal).exp() for barrier in barriers]
    return (*map(float, rates), 0.0)


def cluster_sizes(occupied: np.ndarray) -> np.ndarray:
    # SciPy takes longer to import than a small lattice takes to run.
    from scipy import ndimage, sparse

    labels, count = ndimage.label(occupied)
    # Pieces that meet across the periodic boundary are one cluster.
    near, far = np.append(labels[0], labels[:, 0]), np.append(labels[-1], labels[:, -1])
    meet = (near > 0) & (far > 0)
    seams = sparse.coo_array((np.ones(meet.sum()), (near[meet], far[meet])), (count + 1,) * 2)
    _, cluster = sparse.csgraph.connected_components(seams, directed=False)
    sizes = np.bincount(cluster[labels[occupied]])
    return -np.sort(-sizes[sizes > 0])


class Epitaxy(Lattice):
    """Adatoms that hop on a periodic square lattice and stick to each other.

    An atom with n occupied neighbours hops to each empty neighbour at the rate
    ``w_n = 2 k_B T / h * exp(-(e_s + n * e_n) / (k_B T))``. Time is in seconds.

    Parameters
    ----------
    side : int
        The lattice has ``side * side`` sites.
    coverage : float
        The fraction of sites that the deposition phase fills, at random, before time starts.
    temperature : float
        In kelvin.
    e_s, e_n : float
        The energy that binds an atom to the substrate, and to each neighbour, in eV.
    flux : float
        The rate at which each empty site goes on receiving an atom, in monolayers per second.
    method : str
        The sampler: one of `brian2_dca.sampling.METHODS`.
    seed : int, optional
        By default, one is drawn from NumPy's global stream.

    Examples
    --------
    >>> film = dca.lattice.Epitaxy(32, coverage=0.25, temperature=600, seed=1)
    >>> film.run(events=1000)
    >>> print(film.events, film.occupied.sum())
    1000 256
    """

    _kind = "epitaxy"
    _observable = "island_density"
    _advance = staticmethod(advance)

    temperature = parameter("temperature", "The temperature in kelvin.")
    e_s = parameter("e_s", "The energy that binds an atom to the substrate, in eV.")
    e_n = parameter("e_n", "The energy that binds an atom to each neighbour, in eV.")
    flux = parameter("flux", "The rate at which each empty site receives an atom.")

    def __init__(
        self,
        side: int,
        coverage: float = 0.1,
        temperature: float = 600.0,
        e_s: float = 1.3,
        e_n: float = 1.0,
        *,
        flux: float = 0.0,
        method: str = "dca",
        seed: int | None = None,
    ) -> None:
        side, seed = check_side(side), resolve_seed(seed)
        occupied = random_subset((side, side), check_real("coverage", coverage, 0, 1), seed)
        settings = dict(side=side, temperature=temperature, e_s=e_s, e_n=e_n, flux=flux)
        self._start({**settings, "method": method}, {"occupied": occupied}, seed)

    def _build(self, settings: Any, sites: Any) -> tuple[Settings, Film, Sampler]:
        side = check_side(settings["side"])
        energies = {
            "temperature": check_real("temperature", settings["temperature"], positive=True),
            "e_s": check_real("e_s", settings["e_s"]),
            "e_n": check_real("e_n", settings["e_n"]),
        }
        flux = check_real("flux", settings["flux"], 0)
        rates = arrhenius_rates(**energies)
        check_total_rate((4 * max(rates) + flux) * side**2, f"{energies} and flux {flux}")
        occupied = check_flags("occupied", sites["occupied"], (side, side))
        leaving = np.zeros(2 * OCCUPIED)
        for mask in range(OCCUPIED):
            leaving[OCCUPIED | mask] = (4 - mask.bit_count()) * rates[mask.bit_count()]
        cells = np.zeros(side**2, dtype=np.uint8)
        film = Film(side, cells, leaving, flux, np.array([side**2]), np.zeros(8, dtype=np.int64))
        populate(film, occupied.ravel())
        sampler = sampler_of(settings["method"], side**2 + 1, read_rates, film)
        return {"side": side, "flux": flux, **energies}, film, sampler

    def _sites(self) -> dict[str, np.ndarray]:
        return {"occupied": self.occupied}

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and columns."""
        return (self._state.model.side,) * 2

    @property
    def occupied(self) -> np.ndarray:
        """Which sites hold an atom: a read-only copy. Assign a whole array to change it."""
        return read_only(self._state.model.cells.reshape(self.shape) >= OCCUPIED)

    @occupied.setter
    def occupied(self, value: Any) -> None:
        self._change({}, {"occupied": value})

    @property
    def rates(self) -> np.ndarray:
        """The rates w0 to w4 of one hop of an atom with 0 to 4 neighbours, per second."""
        return read_only(np.array(arrhenius_rates(self.temperature, self.e_s, self.e_n)))

    @property
    def coverage(self) -> float:
        """The number of atoms per site."""
        film = self._state.model
        return int(len(film.cells) - film.vacancies[0]) / len(film.cells)

    @property
    def island_sizes(self) -> np.ndarray:
        """The number of atoms in each connected cluster, largest first. A lone atom counts too."""
        return cluster_sizes(self.occupied)

    @property
    def island_density(self) -> float:
        """The number of clusters of two or more atoms, per site."""
        return int(np.count_nonzero(self.island_sizes > 1)) / len(self._state.model.cells)

    @property
    def monomer_density(self) -> float:
        """The number of atoms without a neighbour, per site."""
        cells = self._state.model.cells
        return int(np.count_nonzero(cells == OCCUPIED)) / len(cells)
