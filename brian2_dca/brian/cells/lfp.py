"""Records the extracellular potential of cells."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from brian2 import Clock, Quantity, StateMonitor, meter, siemens, volt

from brian2_dca.brian.cells.cable import Cable
from brian2_dca.brian.cells.cable_group import CableGroup
from brian2_dca.brian.cells.membrane import positive
from brian2_dca.brian.mechanisms.host import site_values
from brian2_dca.brian.step.objects import KernelGroup, Stage, Stateless, record_creation_line
from brian2_dca.brian.step.variables import OwnVariable, array_of, parent_of
from brian2_dca.cable.field import find_weights, measure
from brian2_dca.jit.calls import Call

__all__ = ["LFPMonitor"]

SIGMA = 0.3 * siemens / meter


class _Reading(Stateless, Stage):
    def before_run(self, run_namespace: Any) -> None:
        """The electrodes plan it."""


class _Electrodes(Stateless, KernelGroup):
    """Their `v` is the potential of the currents that flowed in the last step."""

    add_to_magic_network = False

    def __init__(
        self, source: Any, places: np.ndarray, sigma: float, clock: Any, name: str
    ) -> None:
        super().__init__(len(places), clock=clock, when="before_start", name=name)
        self._source, self._places, self._sigma = source, places, sigma
        self._potentials = np.zeros((1, len(places)))
        OwnVariable(self, "v", self._potentials, dimensions=volt.dim)
        shape, part = parent_of(source)._shape, slice(source.start, source.stop)
        self._reaches = np.diff(shape.ends[part], axis=1)[:, 0] / 2
        self._radii, self._weights = shape.diameter[part] / 2, np.zeros((len(places), len(source)))
        self._reading = _Reading(self.clock, "start", -1, f"{self.name}_reading")
        self.contained_objects.append(self._reading)
        self._open()

    def before_run(self, run_namespace: Any = None) -> None:
        cable, first = parent_of(self._source), self._source.start
        self._back_end.will_write(self)
        centres = (array_of(cable.variables[axis]) for axis in "xyz")
        arguments = self._weights, self._places, *centres, self._reaches, self._radii, first
        self._back_end.perform([Call(find_weights, (*arguments, self._sigma), self._refuse)])
        self._reading.reads = {currents := cable.variables[cable._total_name]}
        arguments = self._potentials[0], self._weights, array_of(currents), first
        self._reading.plan([Call(measure, arguments)])

    def _refuse(self, status: int) -> None:
        raise ValueError(
            f"compartment {status - 1} of {self._source.name} has no finite x, y and z"
        )


class LFPMonitor(StateMonitor):
    """Records the local field potential, by the line-source approximation.

    ``v`` has a row for each electrode, and ``t`` the times. A sample comes from the whole membrane
    current, capacitive part included, of the step that ends at its time.

    Parameters
    ----------
    source : CableGroup or CableCell, or a subgroup of cells or compartments
    electrodes : Quantity
        A row of x, y and z for each.
    sigma : Quantity
        The conductivity of the medium, which is uniform and unbounded.
    dt, clock, name : optional
        As for `StateMonitor`.

    Examples
    --------
    >>> shape = Cylinder(diameter=2*um, x=[0, 300]*um, n=9)
    >>> cell = dca.CableCell(shape)
    >>> cell.I[0] = 0.1*nA
    >>> lfp = dca.LFPMonitor(cell, [[0, 50, 0], [300, 50, 0]]*um)
    >>> Network(cell, lfp).run(1*ms)
    >>> lfp.v.shape
    (2, 10)
    """

    def __init__(
        self,
        source: Any,
        electrodes: Quantity,
        sigma: Quantity = SIGMA,
        *,
        dt: Quantity | None = None,
        clock: Any = None,
        name: str = "lfpmonitor*",
    ) -> None:
        cells, is_group = source, isinstance(parent_of(source), CableGroup)
        source = source.compartments if is_group else source
        if not isinstance(cable := parent_of(source), Cable):
            raise TypeError(f"the source must be a CableGroup or a CableCell, got {source!r}")
        if (
            "z" not in cable.variables
            or np.isnan(cable._shape.ends[source.start : source.stop]).any()
        ):
            raise ValueError(
                f"a section of {cells.name} has no coordinates; give them to the morphology, or "
                "call its generate_coordinates()"
            )
        places, conductivity = _places(electrodes), positive("sigma", sigma, SIGMA, 1).item()
        if dt is not None and clock is not None:
            raise ValueError("give dt or clock, not both")
        clock = clock or (source.clock if dt is None else Clock(dt))
        tips = _Electrodes(
            source, places, float(conductivity), clock, re.sub(r"(?=\*$)|(?<!\*)$", "_tips", name)
        )
        super().__init__(tips, "v", record=True, clock=clock, name=name)
        self.contained_objects.append(tips)
        self.add_dependency(cells)
        self._places = places
        record_creation_line(self)

    @property
    def electrodes(self) -> Quantity:
        return self._places.copy() * meter


def _places(electrodes: Any) -> np.ndarray:
    if isinstance(electrodes, list | tuple):
        electrodes = Quantity([Quantity(row) for row in electrodes])
    count = len(electrodes) if np.ndim(electrodes) == 2 else 1
    if np.shape(electrodes) not in ((3,), (count, 3)) or not count:
        raise ValueError(f"electrodes takes rows of x, y and z, got shape {np.shape(electrodes)}")
    places = np.array(site_values("electrodes", electrodes, meter.dim, count, 3).T, order="C")
    if not np.isfinite(places).all():
        raise ValueError("electrodes must be finite")
    return places
