"""Makes the objects of a blueprint."""

from __future__ import annotations

import graphlib
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from brian2 import BrianObject, Clock, NeuronGroup, Quantity, farad, linked_var, meter, ms, mV, ohm
from brian2.equations.equations import PARAMETER, Equations, SingleEquation

from brian2_dca.brian.cells.blueprint import CELLS, NOBODY, Blueprint, Population, Source, Variable
from brian2_dca.brian.cells.cable_group import CableGroup
from brian2_dca.brian.cells.ions import Style
from brian2_dca.brian.cells.playback import Playback, score_of
from brian2_dca.brian.mechanisms.group import MechanismGroup
from brian2_dca.brian.mechanisms.host import dimensions_of, site_values
from brian2_dca.brian.mechanisms.pointers import Target
from brian2_dca.brian.mechanisms.synapses import NetCons
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import IDLE, record_creation_line
from brian2_dca.jit.calls import Call, growing
from brian2_dca.nmodl.analysis.model import rest_of
from brian2_dca.nmodl.codegen.queue import NO_CONNECTION, PER_PATHWAY
from brian2_dca.nmodl.codegen.rows import reciprocal
from brian2_dca.nmodl.engine.netcons import add_pending
from brian2_dca.nmodl.loading import variant_of

#: NEURON's unit for each quantity of an ion, in SI units.
_ION_SCALES = {"reversal": 1e-3, "current": 10.0}
#: The bits of `ion_style`'s number, in the order of `Style`.
_STYLE_BITS = 4, 32, 64


def in_si(values: Any, scale: float) -> np.ndarray:
    """Scale values so that kernels get the very same numbers back, where some float does that."""
    values = np.asarray(values, dtype=float)
    best = values * scale + 0.0
    for other in (np.nextafter(best, np.inf), np.nextafter(best, -np.inf)):
        is_better = (best * reciprocal(scale) != values) & (other * reciprocal(scale) == values)
        best = np.where(is_better, other, best)
    return best


def lost_in_si(values: Any, scale: float) -> np.ndarray:
    """About one number in a hundred has no such float. On a half step, its last bit decides."""
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    return values - in_si(values, scale) * reciprocal(scale)


def in_millivolts(what: str, value: Any) -> float:
    return float(f"{1e3 * site_values(what, value, mV.dim, 1).item():.15g}")


class Assembly(BrianObject):
    """Contains the cells, mechanisms and synapses of a model, so a network needs only this."""

    add_to_magic_network = True
    run = IDLE

    def __init__(
        self,
        plan: Blueprint,
        channels: Mapping[str, Any],
        seed: int | None,
        threads: int,
        name: str,
    ) -> None:
        back_end("from_neuron")
        super().__init__(clock=Clock(plan.dt * ms, name=f"{name.rstrip('*')}_clock*"), name=name)
        self.cells: Any = None if plan.shape is None else self._make_cells(plan, threads)
        self.mechanisms: dict[str, MechanismGroup] = {}
        self.detectors: dict[str, NeuronGroup] = {}
        self.synapses: dict[tuple[str, str], NetCons] = {}
        orders = _orders(plan)
        for key, population in plan.populations.items():
            options = {"seed": seed, "name": f"{self.name}_{key}"}
            options |= {"channels": channels[key]} if key in channels else {}
            self.mechanisms[key] = self._make_group(plan, population, orders[key], options)
        self._set_ions(plan)
        for key, population in plan.populations.items():
            for pointer, (variable, members) in population.pointers.items():
                self._point(self.mechanisms[key], pointer, variable, members)
        self._make_synapses(plan)
        self._make_playback(plan)
        record_creation_line(self, *self.contained_objects)

    def initialize(self) -> None:
        """Set ``v`` to ``v_init`` and start all mechanisms anew. The time goes on."""
        for group in self.mechanisms.values():
            group._insertion.takeover = None
        for group in (
            x for x in (*self.mechanisms.values(), self.cells) if x in self.contained_objects
        ):
            group.initialize()
        for detector in self.detectors.values():
            detector.not_refractory = False

    def _make_cells(self, plan: Blueprint, threads: int) -> CableGroup:
        assert plan.shape is not None
        cells = CableGroup(
            len(plan.spikers),
            plan.shape,  # type: ignore[arg-type]
            Ri=plan.resistivity * ohm * meter,
            celsius=plan.celsius,
            v_init=plan.v_init * mV,
            threshold=plan.thresholds * mV,
            threshold_location=plan.spikers - plan.shape.starts[:-1],
            secondorder=plan.second_order,
            threads=threads,
            clock=self.clock,
            name=f"{self.name}_cells",
        )
        cells.compartments.Cm = plan.capacitance * farad / meter**2  # 0 at the ends of sections
        for name, values in plan.voltages.items():
            setattr(cells.compartments, name, values * mV)
        cells.compartments._interior.keeps_ions = plan.time is not None
        self.contained_objects.append(cells)
        return cells

    def _make_group(
        self, plan: Blueprint, population: Population, order: int, options: dict[str, Any]
    ) -> MechanismGroup:
        own = population.mechanism._variables if population.mechanism.kind != "density" else {}
        scales = {x: y.scale for x, y in own.items() if y.role == "parameter"}
        rests = {x: lost_in_si(y, scales[x]) for x, y in population.values.items() if x in scales}
        inexact = tuple(x for x, y in rests.items() if y.any())
        mechanism = variant_of(population.mechanism, plan.second_order, True, inexact)

        def declared(element: str) -> Any:
            return mechanism._variables[element.partition("[")[0]]

        values = {x: in_si(y, declared(x).scale) for x, y in population.values.items()}
        options["parameters"] = {
            x: Quantity(values.pop(x), dimensions_of(declared(x)))
            for x in population.values
            if declared(x).role == "parameter"
        }
        options["tables"] = population.tables
        options["pointers"] = {
            x: Quantity(0.0, dimensions_of(declared(x))) for x in mechanism._pointers
        }
        if population.compartments is None:
            timing = {"celsius": plan.celsius, "clock": self.clock, "order": order}
            group = MechanismGroup(mechanism, population.size, **timing, **options)
            self.contained_objects.append(group)
        else:
            add = self.cells.insert if mechanism.kind == "density" else self.cells.place
            group = add(mechanism, population.compartments, **options)
        sites = group._sites
        sites.origin, group._insertion.rank = plan.time or 0.0, len(self.mechanisms)
        for x in (x for x in inexact if rest_of(x) in mechanism._variables):
            sites.values(rest_of(x))[:] = rests[x]
        for element in values.keys() - population.held.keys():
            sites.settable = [row for row in sites.settable if row != sites.row(element)]
        values |= {x: in_si(y, declared(x).scale) for x, y in population.held.items()}
        for element, row in values.items():
            group.variables[group._names[element]].set_value(row)
        return group

    def _set_ions(self, plan: Blueprint) -> None:
        for name, settings in plan.ions.items():
            parts = self.cells.compartments
            if (ion := parts._interior.ions.ions.get(name)) is None:
                continue
            ion.valence = settings.valence
            ion.style = Style(*(settings.styles & bit > 0 for bit in _STYLE_BITS))
            for quantity, values in settings.values.items():
                scaled = values * _ION_SCALES.get(quantity, 1.0)
                parts.variables[ion.names[quantity]].set_value(scaled)

    def _find(self, variable: Variable) -> tuple[Any, str, float]:
        """Return the group that has a variable, its name there, and NEURON's unit for it."""
        if variable.owner != CELLS:
            group = self.mechanisms[variable.owner]
            scale = group.mechanism._variables[variable.name.partition("[")[0]].scale
            return group, group._names[variable.name], scale
        parts = self.cells.compartments
        ion, _, quantity = variable.name.partition(" ")
        if not quantity:
            return parts, variable.name, 1e-3
        return parts, parts._interior.ions.ions[ion].names[quantity], _ION_SCALES.get(quantity, 1.0)

    def _point(self, group: Any, pointer: str, variable: Variable, members: np.ndarray) -> None:
        """As in NEURON, a pointer reads the bare number, whatever the units."""
        owner, name, scale = self._find(variable)
        factor = group.mechanism._variables[pointer].scale / scale
        group._insertion.inputs.links[pointer] = Target(owner, name, members, factor)
        group._insertion.fetched.append(own := group.variables[group._names[pointer]])
        own.read_only = True

    def _source(self, plan: Blueprint, source: Source) -> tuple[str, Any]:
        if isinstance(source, str) and source != NOBODY:
            return ("cells", self.cells) if source == CELLS else (source, self.mechanisms[source])
        label = "nobody" if isinstance(source, str) else self._find(source)[1]
        label += "" if isinstance(source, str) or source.owner == CELLS else f"_{source.owner}"
        if label not in self.detectors:
            options = {"clock": self.clock, "name": f"{self.name}_watching_{label}"}
            self.detectors[label] = group = self._detector(plan, source, options)
            self.contained_objects.append(group)
        return label, self.detectors[label]

    def _detector(self, plan: Blueprint, source: Source, options: dict[str, Any]) -> NeuronGroup:
        if isinstance(source, str):
            return NeuronGroup(1, "", threshold="False", refractory="False", **options)
        (owner, name, scale), levels = self._find(source), plan.watched[source]
        dim = owner.variables[name].dim
        lines = [("watched", ["linked"]), ("level", [])]
        model = Equations([SingleEquation(PARAMETER, x, dim, flags=y) for x, y in lines])
        crossing = dict.fromkeys(["threshold", "refractory"], "watched > level")
        group = NeuronGroup(len(levels), model, **crossing, **options)
        group.watched = linked_var(owner, name, index=np.array([*levels]))
        group.level_, group.not_refractory = scale * np.array([*levels.values()]), False
        return group

    def _make_synapses(self, plan: Blueprint) -> None:
        pending = {
            key: [(*event, NO_CONNECTION) for event in population.pending or ()]
            for key, population in plan.populations.items()
        }
        for variable in plan.watched:
            self._source(plan, variable)
        for (origin, key), bundle in plan.bundles.items():
            (label, source), target = self._source(plan, origin), self.mechanisms[key]
            synapses = NetCons(source, target, name=f"{self.name}_{label}_to_{key}")
            synapses.connect(i=np.array(bundle.i), j=np.array(bundle.j), namespace={})
            synapses.pre.variables["delay"].set_value(in_si(bundle.delays, 1e-3))
            synapses.pre.rests = lost_in_si(bundle.delays, 1e-3)
            columns = (
                synapses.pre._argument_names,
                target.mechanism._arguments,
                zip(*bundle.arguments, strict=True),
            )
            for name, argument, values in zip(*columns, strict=True):
                synapses.variables[name].set_value(np.array(values) * argument.scale)
            synapses.pre._started[0] = 0 if plan.time is None else len(bundle.i)
            first = synapses.pre._number * PER_PATHWAY
            pending[key] += [(bundle.j[k], time, 0.0, first + k) for k, time in bundle.pending]
            self.synapses[label, key] = synapses
            self.contained_objects.append(synapses)
        for key, events in pending.items():
            group = self.mechanisms[key]
            replaces = plan.time is not None and plan.populations[key].pending is not None
            if group._sites.events and (events or replaces):
                rows = np.array(events, dtype=float).reshape(-1, 4)
                takeover = partial(_take_over, group._sites.events, rows, replaces)
                group._insertion.takeover = takeover

    def _make_playback(self, plan: Blueprint) -> None:
        scores = {}
        for variable, plays in plan.plays.items():
            owner, name, scale = self._find(variable)
            scores[owner.variables[name]] = score_of(plays, scale)
        is_continuous = any(score.is_continuous.any() for score in scores.values())
        for is_late in [False, True][: bool(scores) + is_continuous]:
            name = f"{self.name}_playback{'_late' * is_late}"
            playback = Playback(scores, plan.time or 0.0, is_late, self.clock, name)
            self.contained_objects.append(playback)


def _take_over(events: Any, pending: np.ndarray, replaces: bool) -> None:
    adding = Call(add_pending, (events.queue, pending), remedies=growing(events.queue.heap))
    back_end().perform([*[events.dropping()] * replaces, adding])


def _quick_links(plan: Blueprint) -> Iterator[tuple[str, str]]:
    """Yield the pairs of mechanisms between which an event can arrive in the pass that sends it."""
    for (source, target), bundle in plan.bundles.items():
        if source in plan.populations and min(bundle.delays) < plan.dt:
            yield source, target  # type: ignore[misc]


def _orders(plan: Blueprint) -> dict[str, int]:
    """An artificial cell gets its events before those to which it sends with no delay."""
    sorter = graphlib.TopologicalSorter({key: () for key in plan.populations})
    for source, target in set(_quick_links(plan)) - set(late_links(plan)):
        sorter.add(target, source)
    order = [*sorter.static_order()]
    return {key: place - len(order) - 2 for place, key in enumerate(order)}


def late_links(plan: Blueprint) -> list[tuple[str, str]]:
    """Return the quick links whose events may arrive a step later than in NEURON."""
    links = [*_quick_links(plan)]
    graph = nx.DiGraph(links)
    return [
        (source, target)
        for source, target in links
        if plan.populations[source].compartments is not None or nx.has_path(graph, target, source)
    ]
