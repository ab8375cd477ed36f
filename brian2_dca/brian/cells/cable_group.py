"""Many cells with morphologies: a group of cells, and the group of all their compartments."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from brian2 import Equations, Morphology, NeuronGroup, Quantity, Subgroup, amp, meter, volt
from brian2.core.namespace import get_local_namespace
from brian2.groups.neurongroup import to_start_stop

from brian2_dca.brian.cells.cable import Cable, CableEquations, check_second_order
from brian2_dca.brian.cells.groups import CELSIUS, CM, RI, THRESHOLD, V_INIT
from brian2_dca.brian.cells.membrane import cell_equations, crossing, positive, starting_values
from brian2_dca.brian.cells.mirrors import Mirror, Settling
from brian2_dca.brian.cells.regions import compartments
from brian2_dca.brian.cells.shapes import shape_of
from brian2_dca.brian.mechanisms.group import MechanismGroup
from brian2_dca.brian.mechanisms.host import site_values, whole_numbers
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import Reviewed, record_creation_line
from brian2_dca.brian.step.variables import Indices, parent_of, spike_space
from brian2_dca.cable.shape import Shape, joined
from brian2_dca.checks import check_integer, check_threads
from brian2_dca.nmodl import Mechanism

__all__ = ["CableGroup"]

#: Before the mechanisms and the monitors of a slot.
FIRST = -(2**19)
#: A site's id is its compartment's place in the cell, plus this for each earlier site there.
PER_RANK = np.uint64(2**32)


class Compartments(Reviewed, Cable, NeuronGroup):
    """All compartments of a `CableGroup`, cell after cell."""

    def __init__(
        self, shape: Shape, equations: Any, cell_ids: np.ndarray, owner: str, **options: Any
    ) -> None:
        self._cable, self._cell_ids, self._owner = CableEquations(equations, True), cell_ids, owner
        model = cell_equations(
            f"{self._cable.own}\ncell : integer (constant)", self._cable.given, None
        )
        NeuronGroup.__init__(self, len(shape), model, method="euler", **options)
        self.variables["cell"].set_value(shape.cell.astype(np.int32))
        self.variables["cell"].read_only = True

    def _default_sites(self) -> Any:
        return self._shape.centres

    def _sites(self, what: str, where: Any) -> np.ndarray:
        """Names give rising indices, and indices keep their order."""
        if isinstance(where, list | tuple) and any(isinstance(x, str | Subgroup) for x in where):
            return np.sort(np.concatenate([self._sites(what, part) for part in where]))
        starts = self._shape.starts
        if isinstance(where, NeuronGroup | Subgroup) and parent_of(where).name == self._owner:
            return np.arange(starts[where.start], starts[where.stop])
        if hasattr(where, "indices") and not isinstance(where, slice | Subgroup):
            if np.ptp(np.diff(starts)):
                raise ValueError(f"{what} can be a section only if all cells have one shape")
            inside = whole_numbers(what, where.indices[:], None, starts[1]).astype(np.int64)
            return np.add.outer(starts[:-1], inside).ravel()
        return compartments(what, where, self, self._regions)

    def _identify(self, keywords: dict[str, Any], sites: np.ndarray, ranks: np.ndarray) -> None:
        cells, ids = self._shape.cell[sites], keywords.get("cell_ids", self._cell_ids)
        is_by_cell = "cell_ids" not in keywords or len(sites) != np.size(ids) == len(self._cell_ids)
        keywords["cell_ids"] = np.asarray(ids)[cells] if is_by_cell else ids
        places = (sites - self._shape.starts[cells]).astype(np.uint64)
        keywords.setdefault("site_ids", places + PER_RANK * ranks)


class _Cells:
    """What a `CableGroup` and its subgroups have in common."""

    start: int
    stop: int
    compartments: Any

    def region(self, where: Any, cells: Any = None) -> np.ndarray:
        """Return indices into the whole group's `compartments`, in rising order.

        Parameters
        ----------
        where : str, indices, mask or section
            As for `insert`.
        cells : indices, mask, slice or subgroup, optional
            Only these cells.
        """
        whole = parent_of(self.compartments)
        chosen = np.zeros(len(whole._cell_ids), dtype=bool)
        if isinstance(cells, Subgroup) and cells.source.name == whole._owner:
            chosen[cells.start : cells.stop] = True
        else:
            everyone = slice(None) if cells is None else cells
            chosen[self.start + compartments("cells", everyone, self, {})] = True
        sites = np.unique(whole._sites("the region", where))
        return sites[chosen[whole._shape.cell[sites]]].view(Indices)

    def __getitem__(self, item: Any) -> Subgroup:
        start, stop = to_start_stop(item, self.stop - self.start)
        return CableSubgroup(parent_of(self), self.start + start, self.start + stop)


class CableSubgroup(_Cells, Subgroup):
    """Some cells of a `CableGroup`."""

    @property
    def compartments(self) -> Subgroup:  # type: ignore[override]
        """Those of these cells."""
        whole = self.source.compartments
        return whole[whole._shape.starts[self.start] : whole._shape.starts[self.stop]]


class CableGroup(_Cells, NeuronGroup):
    """Cells with morphologies, into which NMODL mechanisms are inserted.

    Its elements are the cells. Their ``v`` and ``I`` are those of the compartment that spikes.
    `compartments` is the group of all compartments, with the variables of a `CableCell` and
    ``cell``.

    Parameters
    ----------
    N : int
    morphology : Morphology, or a list of N
    Ri, Cm, celsius, v_init : optional
        One value, one for each cell, or one for each compartment.
    threshold : Quantity or None
        A cell spikes when ``v`` rises through it. It is the variable ``v_threshold``.
    threshold_location : int or sequence of int, optional
        The compartment that spikes, counted within its cell. By default the middle of the soma.
    positions : Quantity, optional
        For each cell, the x, y and z by which its morphology is moved.
    cell_ids : sequence of int, optional
        Each cell's place in the fingerprint of its noise. By default its index.
    secondorder : {0, 1, 2}
        As in NEURON: 0 is the implicit step, and the others are Crank-Nicolson's.
    equations : str or Equations, optional
        Further variables of the compartments. They may define ``I`` and ``v_ext``.
    threads : int
        The number of threads, or -1 for one on each core. It never changes a result.
    dt, clock, namespace, name : optional
        As for `NeuronGroup`.

    Examples
    --------
    >>> shape = Cylinder(diameter=2*um, x=[0, 300]*um, n=9)
    >>> cells = dca.CableGroup(3, shape, dt=0.025*ms)
    >>> channels = cells.insert("hh")
    >>> cells.I[2] = 0.3*nA
    >>> Network(cells, spikes := SpikeMonitor(cells)).run(5*ms)
    >>> print(len(cells.compartments), spikes.i[:])
    27 [2]
    """

    def __init__(
        self,
        N: int,
        morphology: Morphology | Sequence[Morphology],
        *,
        Ri: Quantity = RI,
        Cm: Quantity = CM,
        celsius: Any = CELSIUS,
        v_init: Quantity = V_INIT,
        threshold: Quantity | None = THRESHOLD,
        threshold_location: Any = None,
        positions: Quantity | None = None,
        cell_ids: Any = None,
        secondorder: int = 0,
        equations: Any = None,
        threads: int = 1,
        dt: Quantity | None = None,
        clock: Any = None,
        namespace: dict[str, Any] | None = None,
        name: str = "cablegroup*",
    ) -> None:
        back_end("CableGroup")
        n = check_integer("N", N, 1, 2**31 - 1)
        shape = _shape_of_all(morphology, n, positions)
        given = {"Ri": Ri, "Cm": Cm, "celsius": celsius, "v_init": v_init}
        given = {key: _by_compartment(value, shape) for key, value in given.items()}
        values = starting_values(len(shape), given["celsius"], given["v_init"], None)
        values |= {
            x: positive(x, given[x], unit, len(shape)) for x, unit in [("Ri", RI), ("Cm", CM)]
        }
        ids = whole_numbers("cell_ids", np.arange(n) if cell_ids is None else cell_ids, n)
        options = check_second_order(secondorder), check_threads(threads)
        spikers = _spikers(shape, threshold_location)
        if threshold is not None:
            threshold = site_values("threshold", threshold, volt.dim, n) * volt
        timing = {"dt": dt, "clock": clock, "namespace": namespace, "name": name}
        model = "" if threshold is None else "v_threshold : volt"
        NeuronGroup.__init__(self, n, model, **crossing(threshold), **timing)
        timing = {"clock": self.clock, "namespace": namespace, "name": f"{self.name}_compartments"}
        parts = Compartments(shape, equations, ids, self.name, **timing)
        parts._spikes_of_cells = spike_space(self)
        parts._furnish_cable(shape, parts._cable, values, *options)
        for own, unit in [("v", volt), ("I", amp)]:
            source = parts.variables.get(f"_given_{own}", parts.variables.get(own))
            parts._interior.mirrors.append(Mirror(self, own, source, unit.dim, spikers))
        summed = Equations("v : volt\nI : amp")  # which Synapses look for here
        self.equations: Any = self.equations + summed
        self._parts, self._spikers = parts, spikers
        first, late = (
            Settling(parts, "start", FIRST, True),
            Settling(parts, "thresholds", -1, False),
        )
        self.contained_objects.extend([parts, first, late])
        if threshold is not None:  # a cell that starts above the threshold has not crossed it
            self.v_threshold, self.not_refractory = threshold, False
        record_creation_line(self, *self.contained_objects)

    @property
    def compartments(self) -> Compartments:  # type: ignore[override]
        """The group of all compartments, cell after cell."""
        return self._parts

    def check_variable_write(self, variable: Any) -> None:
        """Brian2 calls this before Python sets a variable."""
        for mirror in self._parts._interior.mirrors:
            if mirror.own is variable:
                mirror.settle()

    def _is_of_compartments(self, name: str) -> bool:
        parts = vars(self).get("_parts")
        return parts is not None and name in parts.variables and name not in self.variables

    def __getattr__(self, name: str) -> Any:
        if self._is_of_compartments(name):
            raise AttributeError(f"{name} belongs to the compartments; use compartments.{name}")
        return super().__getattr__(name)

    def __setattr__(self, key: str, value: Any, level: int = 0) -> None:
        if self._is_of_compartments(key):
            value = _by_compartment(value, self._parts._shape)
            return self._parts.__setattr__(key, value, level=level + 1)  # type: ignore[call-arg]
        return NeuronGroup.__setattr__(self, key, value, level=level + 1)

    def insert(
        self, mechanism: Mechanism | str | os.PathLike[str], where: Any = "all", **keywords: Any
    ) -> MechanismGroup:
        """Insert a density mechanism, as into a `CableCell`.

        `where` may also be a subgroup of cells, or what `region` returns.
        """
        return self._parts._insert(mechanism, where, keywords, get_local_namespace(level=1))

    def place(
        self, mechanism: Mechanism | str | os.PathLike[str], sites: Any = None, **keywords: Any
    ) -> MechanismGroup:
        """Place a point process on some compartments, by default in the middle of each soma.

        For a subgroup of cells, it is the middle of theirs.
        """
        if isinstance(sites, Subgroup) and sites.source.name == self.name:
            sites = self._parts._shape.centres[sites.start : sites.stop]
        return self._parts._place(mechanism, sites, keywords, get_local_namespace(level=1))

    def initialize(self) -> None:
        """Set ``v`` to ``v_init``, and start the ions and all mechanisms anew, like finitialize."""
        if "not_refractory" in self.variables:
            self.not_refractory = False
        self._parts._initialize(get_local_namespace(level=1))


def _shape_of_all(morphology: Any, n: int, positions: Any) -> Shape:
    if isinstance(morphology, Shape):
        return morphology
    shapes = list(morphology) if isinstance(morphology, list | tuple) else [morphology] * n
    if len(shapes) != n:
        raise ValueError(f"there are {n} cells, but {len(shapes)} morphologies")
    flat = {key: shape_of(x) for key, x in {id(x): x for x in shapes}.items()}
    shape = joined([flat[id(x)] for x in shapes])
    if len(shape) >= 2**31:
        raise ValueError(f"{len(shape):,} compartments are more than a group can have")
    if positions is not None:
        shifts = site_values("positions", positions, meter.dim, n, 3).T
        if not np.isfinite(shifts).all():
            raise ValueError("positions must be finite")
        shape.ends[:] += shifts[shape.cell, None]
    return shape


def _by_compartment(value: Any, shape: Shape) -> Any:
    """Repeat a value that is given for each cell."""
    if isinstance(value, str) or np.shape(value) != shape.centres.shape:
        return value
    return Quantity(value)[shape.cell] if isinstance(value, list | tuple) else value[shape.cell]


def _spikers(shape: Shape, location: Any) -> np.ndarray:
    if location is None:
        return shape.centres
    location = np.squeeze(location.indices[:]) if hasattr(location, "indices") else location
    inside = whole_numbers("threshold_location", location, len(shape.centres), 2**31).astype(int)
    for cell in np.flatnonzero(inside >= np.diff(shape.starts))[:1]:
        raise ValueError(f"threshold_location is {inside[cell]}, but cell {cell} is smaller")
    return shape.starts[:-1] + inside
