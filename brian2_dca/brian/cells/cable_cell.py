"""One cell with a morphology, as a Brian2 `SpatialNeuron`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from brian2 import Equations, Morphology, NeuronGroup, Quantity, SpatialNeuron, Synapses
from brian2.spatialneuron.spatialneuron import FlatMorphology

from brian2_dca.brian.cells.cable import Cable, CableEquations, check_second_order
from brian2_dca.brian.cells.groups import CELSIUS, CM, RI, THRESHOLD, V_INIT
from brian2_dca.brian.cells.membrane import cell_equations, crossing, positive, starting_values
from brian2_dca.brian.cells.shapes import shape_of
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import Reviewed, Stored
from brian2_dca.brian.step.pathway import ends_of, pathways_of
from brian2_dca.brian.step.running import objects_being_prepared
from brian2_dca.brian.step.sections import copy_of, has_coordinates, walk
from brian2_dca.brian.step.variables import known_values, parent_of
from brian2_dca.checks import check_format, check_integer

__all__ = ["CableCell"]

FORMAT = 2
_CONSTANTS = """time_constant = Cm/g_membrane : second
    space_constant = ((2/pi)**(1.0/3.0)*(area/(1/r_length_1 + 1/r_length_2))**(1.0/6.0)
                      /(2*(Ri*g_membrane)**(1.0/2.0))) : meter"""


class CableCell(Stored, Reviewed, Cable, SpatialNeuron):
    """A `SpatialNeuron` into which NMODL mechanisms are inserted.

    It has the variables of a `CellGroup`, with one value for each compartment.

    Parameters
    ----------
    morphology : Morphology
        From `load_morphology`, or any of Brian2's.
    Ri : Quantity
        The axial resistivity: one value, or one for each compartment.
    threshold_location : int, optional
        The compartment that spikes. By default the middle of the soma, or else the first.
    secondorder : {0, 1, 2}
        As in NEURON: 0 is the implicit step, and the others are Crank-Nicolson's.
    Cm, celsius, v_init, threshold, equations, dt, clock, namespace, name : optional
        As for `CellGroup`.

    Examples
    --------
    >>> shape = Cylinder(diameter=2*um, x=[0, 300]*um, n=9)
    >>> cell = dca.CableCell(shape, Ri=100*ohm*cm, dt=0.025*ms)
    >>> channels = cell.insert("hh")
    >>> cell.I[0] = 0.3*nA
    >>> Network(cell, spikes := SpikeMonitor(cell)).run(5*ms)
    >>> print(spikes.num_spikes)
    1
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
        secondorder: int = 0,
        equations: Any = None,
        dt: Quantity | None = None,
        clock: Any = None,
        namespace: dict[str, Any] | None = None,
        name: str = "cablecell*",
    ) -> None:
        back_end("CableCell")
        n, order = len(shape := shape_of(morphology)), check_second_order(secondorder)
        values = starting_values(n, celsius, v_init, threshold)
        values |= {"Cm": positive("Cm", Cm, CM, n), "Ri": positive("Ri", Ri, RI, n)}
        place = shape.centres[0] if threshold_location is None else threshold_location
        place = np.squeeze(place.indices[:]) if hasattr(place, "indices") else place
        self._spiker = check_integer("threshold_location", place, 0, n - 1)
        self.morphology = copy_of(morphology)[morphology]
        cable = CableEquations(equations, has_coordinates(morphology))
        model = cell_equations(cable.own, cable.given, threshold) + Equations(_CONSTANTS)
        spiking = crossing(threshold)
        spiking |= {"threshold": f"v > v_threshold and i == {self._spiker}"} if spiking else {}
        options = {"dt": dt, "clock": clock, "namespace": namespace, "name": name}
        # SpatialNeuron's own constructor would add Brian2's solver, and walk the tree by recursion.
        NeuronGroup.__init__(self, n, model, method="euler", **spiking, **options)
        self._outputs: list[tuple[Any, ...]] = []
        self._furnish_cable(shape, cable, values, order)

    @property
    def flat_morphology(self) -> FlatMorphology:
        return FlatMorphology(self.morphology)

    @property
    def diffusion_state_updater(self) -> Any:
        return self._solver

    def _default_sites(self) -> Any:
        return self._shape.centres

    def before_run(self, run_namespace: Any = None) -> None:
        super().before_run(run_namespace)
        for synapses in (x for x in objects_being_prepared() if isinstance(x, Synapses)):
            sends = any(x.prepost == "pre" for x in pathways_of(synapses))
            if sends and parent_of(synapses.source).name == self.name:
                self._outputs.append((synapses.name, *ends_of(synapses)))
        self._review()

    def _review(self) -> None:
        """Warn of connections that never deliver. Perhaps only a finished program knows them."""
        outputs, self._outputs = self._outputs, []
        for name, *ends in outputs:
            sources, targets = map(known_values, ends)
            if sources is None or targets is None:
                self._outputs.append((name, *ends))
            elif len(dead := np.setdiff1d(targets, targets[sources == self._spiker])):
                warnings.warn(
                    f"{name} never delivers to its target {dead[0]}: {self.name} spikes only in "
                    f"compartment {self._spiker}, so connect from that one",
                    stacklevel=2,
                )

    def _capture(self) -> dict[str, Any]:
        return {"format": FORMAT, "variables": self._capture_as_brian()}

    def _adopt(self, state: dict[str, Any]) -> None:
        if not isinstance(state.get("format"), int):
            state = {"format": 1, "variables": self._migrated(state)}
        check_format(self.name, state, FORMAT)
        self._adopt_as_brian(state["variables"])

    def _migrated(self, state: dict[str, Any]) -> dict[str, Any]:
        """Format 1 is Brian2's: with its solver's work space, and its stand-ins for true joints."""
        kept = {name: x for name, x in state.items() if name in self.variables}
        for side, name in enumerate(["r_length_1", "r_length_2"]):
            theirs = np.concatenate([np.asarray(getattr(x, name)) for x in walk(self.morphology)])
            values, size = kept[name]
            is_unchanged = np.isclose(values, theirs, 1e-6, 0)
            kept[name] = np.where(is_unchanged, 1 / self._shape.halves[:, side], values), size
        return kept
