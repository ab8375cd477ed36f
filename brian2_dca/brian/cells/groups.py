"""Cells of one compartment."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
from brian2 import NeuronGroup, Quantity, cm, meter, mV, ohm, uF

from brian2_dca.brian.cells.membrane import (
    Membrane,
    cell_equations,
    crossing,
    positive,
    starting_values,
)
from brian2_dca.brian.step.devices import back_end
from brian2_dca.checks import check_integer

__all__ = ["CellGroup"]

# NEURON's defaults, but for the threshold.
CM, RI, CELSIUS, V_INIT, THRESHOLD = 1 * uF / cm**2, 35.4 * ohm * cm, 6.3, -65 * mV, 0 * mV

# With Euler's method, this is the backward Euler step for a current that is linear in v.
_POINT = """dv/dt = (I/area - i_membrane)/(Cm + g_membrane*dt) : volt
            area : meter**2 (constant)
            diameter : meter (constant)
            Cm : farad/meter**2 (constant)"""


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

    Examples
    --------
    >>> cells = dca.CellGroup(2, area=1000*um**2, dt=0.025*ms)
    >>> channels = cells.insert("hh")
    >>> cells.I = [0, 0.1]*nA
    >>> Network(cells, spikes := SpikeMonitor(cells)).run(5*ms)
    >>> print(spikes.count[:])
    [0 1]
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


def __getattr__(name: str) -> Any:
    """Stored pickles know `CableCell` by this module."""
    if name == "CableCell":
        return importlib.import_module("brian2_dca.brian.cells.cable_cell").CableCell
    raise AttributeError(name)
