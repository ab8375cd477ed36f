"""Cells of one compartment, and cells with a morphology."""

from __future__ import annotations

from typing import Any

import numpy as np
from brian2 import Morphology, NeuronGroup, Quantity, SpatialNeuron, cm, meter, mV, ohm, uF

from brian2_dca.brian.cells.membrane import (
    Membrane,
    cell_equations,
    crossing,
    positive,
    starting_values,
)
from brian2_dca.brian.cells.regions import regions_of
from brian2_dca.brian.step.devices import back_end
from brian2_dca.checks import check_integer

__all__ = ["CableCell", "CellGroup"]

# NEURON's defaults, but for the threshold.
CM, RI, CELSIUS, V_INIT, THRESHOLD = 1 * uF / cm**2, 35.4 * ohm * cm, 6.3, -65 * mV, 0 * mV

# With Euler's method, this is the backward Euler step for a current that is linear in v.
_POINT = """dv/dt = (I/area - i_membrane)/(Cm + g_membrane*dt) : volt
            area : meter**2 (constant)
            diameter : meter (constant)
            Cm : farad/meter**2 (constant)"""
_CABLE = """Im = I/area - i_membrane - g_membrane*(v - v_start) : amp/meter**2
            v_start : volt"""


class CellGroup(Membrane, NeuronGroup):
    """A `NeuronGroup` of one-compartment cells, into which NMODL mechanisms are inserted.

    ``I`` is the injected current, inward positive. Ions have NEURON's names: ``ek``, ``cai``,
    ``cao`` and ``ica``, and ``cai0`` and ``cao0`` for where a written concentration starts. The
    cells contain their mechanisms, so a network needs only the cells.

    Parameters
    ----------
    N : int
    area, Cm : Quantity
        The membrane's area and specific capacitance. These and the next four may differ by cell.
    diameter : Quantity, optional
        What mechanisms read as ``diam``. By default that of a sphere with this area.
    celsius : float
    v_init : Quantity
    threshold : Quantity or None
        A cell spikes when ``v`` rises through it. It is the variable ``v_threshold``.
    equations : str or Equations, optional
        Further variables, integrated by Euler's method. They may define ``I``.
    dt, clock, namespace, name : optional
        As for `NeuronGroup`.
    """

    def __init__(
        self,
        N: int,
        area: Quantity,
        *,
        Cm: Quantity = CM,
        diameter: Quantity | None = None,
        celsius: Any = CELSIUS,
        v_init: Quantity = V_INIT,
        threshold: Quantity | None = THRESHOLD,
        equations: Any = None,
        dt: Quantity | None = None,
        clock: Any = None,
        namespace: dict[str, Any] | None = None,
        name: str = "cellgroup*",
    ) -> None:
        back_end("CellGroup")
        n = check_integer("N", N, 1, 2**31 - 1)
        values = starting_values(n, celsius, v_init, threshold)
        values |= {"area": positive("area", area, meter**2, n), "Cm": positive("Cm", Cm, CM, n)}
        diameter = np.sqrt(values["area"] / np.pi) if diameter is None else diameter
        values["diameter"] = positive("diameter", diameter, meter, n)
        model = cell_equations(_POINT, equations, threshold)
        options = {"dt": dt, "clock": clock, "namespace": namespace, "name": name}
        NeuronGroup.__init__(self, n, model, method="euler", **crossing(threshold), **options)
        self._furnish(values, {"soma": np.arange(n)})


class CableCell(Membrane, SpatialNeuron):
    """A `SpatialNeuron` into which NMODL mechanisms are inserted.

    It has the variables of a `CellGroup`, with one value for each compartment.

    Parameters
    ----------
    morphology : Morphology
        From `load_morphology`, or any of Brian2's.
    Ri : Quantity
        The axial resistivity of the whole cell.
    threshold_location : int, optional
        The compartment that spikes. By default the middle of the soma, or else the first.
    Cm, celsius, v_init, threshold, equations, dt, clock, namespace, name : optional
        As for `CellGroup`.
    """

    def __init__(
        self,
        morphology: Morphology,
        *,
        Ri: Quantity = RI,
        Cm: Quantity = CM,
        celsius: Any = CELSIUS,
        v_init: Quantity = V_INIT,
        threshold: Quantity | None = THRESHOLD,
        threshold_location: Any = None,
        equations: Any = None,
        dt: Quantity | None = None,
        clock: Any = None,
        namespace: dict[str, Any] | None = None,
        name: str = "cablecell*",
    ) -> None:
        back_end("CableCell")
        if not isinstance(morphology, Morphology):
            raise TypeError(
                f"expected a Morphology, as load_morphology returns, got {morphology!r}"
            )
        n, regions = morphology.total_compartments, regions_of(morphology)
        values = starting_values(n, celsius, v_init, threshold) | {"Cm": positive("Cm", Cm, CM, n)}
        place = _centre(morphology, regions) if threshold_location is None else threshold_location
        place = np.squeeze(place.indices[:]) if hasattr(place, "indices") else place
        place = check_integer("threshold_location", place, 0, n - 1)
        SpatialNeuron.__init__(
            self,
            morphology,
            cell_equations(_CABLE, equations, threshold),
            Ri=positive("Ri", Ri, RI, 1).reshape(()),
            threshold_location=None if threshold is None else place,
            method="euler",
            **crossing(threshold),
            **{"dt": dt, "clock": clock, "namespace": namespace, "name": name},
        )
        self._furnish(values, regions)

    def _default_sites(self) -> Any:
        return [_centre(self.morphology, self._regions)]


def _centre(morphology: Morphology, regions: Any) -> int:
    """The compartment of the soma that is nearest to where distances start, or else the first."""
    section, distances = morphology, list(np.asarray(morphology.distance))
    while (section := next(iter(section.children), None)) is not None and section.type == "soma":
        distances += list(np.asarray(section.distance))
    return int(np.argmin(distances)) if morphology.type == "soma" else regions.get("soma", [0])[0]
