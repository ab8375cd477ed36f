"""Draws up the blueprint of NEURON's present model, and notes all that will not be the same."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.brian.cells.assembly import late_links
from brian2_dca.brian.cells.blueprint import (
    CELLS,
    NOBODY,
    Blueprint,
    Bundle,
    IonSettings,
    Population,
    Source,
    Variable,
    Waveform,
)
from brian2_dca.neuron import probes
from brian2_dca.neuron.forking import Failed, in_a_copy
from brian2_dca.neuron.inventory import ION_NAMES, Findings, Kind, take_inventory
from brian2_dca.neuron.probes import Element, Links, Model, Plays, Start, numbers_of
from brian2_dca.neuron.review import review
from brian2_dca.neuron.sections import Layout, Places, in_order, traced_points
from brian2_dca.nmodl.solvers.lowering import carried_over, lower, makes_spikes
from brian2_dca.nmodl.solvers.standard import is_assigned

#: In mV: NEURON's threshold, for a cell that no NetCon watches.
THRESHOLD = 10.0
VOLTAGE = Variable(CELLS, "v")


class Survey:
    """`sites` has the mechanism and the number of each point process, by its name in NEURON."""

    def __init__(self, h: Any, v_init: float, goes_on: bool) -> None:
        self.h, self.findings, self.goes_on = h, Findings(), goes_on
        self.refuse, self.note = self.findings.refusals.append, self.findings.differences.append
        self.plan = Blueprint(h.dt, h.celsius, v_init, int(h.secondorder), h.t if goes_on else None)
        sections = [*in_order(h)]
        self.kinds = take_inventory(h, sections, self.findings)
        self.model = Model(h, sections, self.kinds, [*h.List("NetCon")])
        self.places, self.sites = Places(), dict[str, tuple[str, int]]()
        #: For each NetCon, its source and its element of that; and its bundle and its place there.
        self.origins: dict[int, tuple[Source, int]] = {}
        self.connections: dict[int, tuple[Bundle, int]] = {}

    def draw_up(self) -> None:
        model, v_init = self.model, self.plan.v_init
        links = in_a_copy(partial(probes.find_links, model))
        start = in_a_copy(partial(probes.find_start, model, v_init))
        if len(self.h.List("ParallelContext")):
            for variable, row in in_a_copy(partial(probes.find_transfers, model)).items():
                self.kinds[variable.owner].make_pointer(variable.name)
                links.pointers[variable] = row
        plays = self._plays(start)
        if model.sections:
            self._lay_out(links)
        for kind in self.kinds.values():
            self._populate(kind, start)
        self._point(links)
        self._connect(links)
        self._play(start, plays)
        self._carry_events(start)
        review(self.model, self.plan, start, self.findings)

    def _plays(self, start: Start) -> Plays:
        if start.plays or any(kind.is_train for kind in self.kinds.values()):
            try:
                return in_a_copy(partial(probes.find_plays, self.model, self.plan.v_init))
            except Failed as error:
                self.refuse(f"the vectors that are played cannot be told apart, since {error}")
        return Plays()

    def _index(self, element: Element) -> int:
        return self.places.of(element.place) if element.variable.owner == CELLS else element.place

    # Cells and mechanisms

    def _lay_out(self, links: Links) -> None:
        used = [*links.sources.values(), *(x for row in links.pointers.values() for x in row)]
        kept = {x.place for x in used if isinstance(x, Element) and x.variable == VOLTAGE}
        kept |= {
            x for y in self.kinds.values() if y.mechanism.kind == "point" for x in y.nodes or ()
        }
        layout = Layout(self.model.sections, kept, in_a_copy(partial(traced_points, self.h)))
        plan, self.places, segments = self.plan, layout.places, layout.segments
        plan.shape, plan.resistivity, plan.capacitance = (
            layout.shape,
            layout.resistivity,
            layout.capacitance,
        )
        plan.spikers = layout.shape.centres.copy()
        plan.thresholds = np.full(len(plan.spikers), THRESHOLD)
        if self.goes_on:
            plan.voltages["v"] = np.array([x.v for x in segments])
        layers = [k for k, x in enumerate(segments) if x.sec.has_membrane("extracellular")]
        if layers:
            plan.voltages["v_ext"] = np.zeros(len(segments))
            plan.voltages["v_ext"][layers] = [segments[k].e_extracellular for k in layers]
        for ion in sorted({x.ion for y in self.kinds.values() for x in y.mechanism._ions.values()}):
            plan.ions[ion] = self._ion(ion, segments)

    def _ion(self, ion: str, segments: list[Any]) -> IonSettings:
        h, name, n = self.h, f"{ion}_ion", len(segments)
        sections = (x for x in self.model.sections if x.has_membrane(name))
        by_section = {x: int(h.ion_style(name, sec=x)) for x in sections}
        where = [k for k, x in enumerate(segments) if x.sec in by_section]
        styles, values = np.zeros(n, dtype=int), {}
        styles[where] = [by_section[segments[k].sec] for k in where]
        for quantity, pattern in ION_NAMES.items():
            if self.goes_on or quantity != "current":
                values[quantity] = np.full(n, 0.0 if quantity in ("current", "reversal") else 1.0)
                values[quantity][where] = [getattr(segments[k], pattern.format(ion)) for k in where]
        for side in ("inside", "outside"):
            values[f"{side}0"] = np.full(n, getattr(h, f"{ION_NAMES[side].format(ion)}0_{name}"))
        return IonSettings(h.ion_charge(name), values, styles)

    def _populate(self, kind: Kind, start: Start) -> None:
        places = None if kind.nodes is None else np.array([*map(self.places.of, kind.nodes)])
        population = Population(kind.mechanism, len(kind.instances), places)
        self.plan.populations[kind.name] = population
        if kind.mechanism.kind != "density":
            self.sites |= {x.hname(): (kind.name, k) for k, x in enumerate(kind.instances)}
        phases = lower(kind.mechanism).phases
        inputs = {x for phase in phases.values() for x in carried_over(phase.body)}
        changing = {x for name, phase in phases.items() if name != "initial" for x in phase.outputs}
        for name in kind.elements("parameter", "assigned", *["state"] * self.goes_on):
            stem = name.partition("[")[0]
            role = kind.mechanism._variables[stem].role
            if role == "assigned" and inputs.isdisjoint([name, stem]):
                continue
            values = None if self.goes_on else start.settings.get(Variable(kind.name, name))
            values = kind.read(self.h, name) if values is None else values
            if values is not None:
                is_held = self.goes_on and role != "parameter"
                (population.held if is_held else population.values)[name] = values
            elif role == "parameter":
                self.note(f"NEURON does not show {stem} of {kind.name}, which has the file's value")
            elif self.goes_on and not changing.isdisjoint([name, stem]) and kind.name != "NetStim":
                self.note(f"NEURON does not show {stem} of {kind.name}, which starts from INITIAL")

    def _point(self, links: Links) -> None:
        for (owner, name), row in links.pointers.items():
            population, what = self.plan.populations[owner], f"the pointer {name} of {owner}"
            phases = lower(population.mechanism).phases.values()
            if not any(name in phase.inputs | phase.outputs for phase in phases):
                continue
            targets = {x.variable if isinstance(x, Element) else x is None for x in row}
            if True in targets:
                self.refuse(f"{what} is not set")
            elif len(targets) > 1:
                self.refuse(f"{what} points to different variables in different instances")
            elif False in targets:
                self.note(
                    f"{what} keeps the present value of the variable of hoc that it points to"
                )
                population.values[name] = np.array(row)
            else:
                members = np.array([*map(self._index, row)])  # type: ignore[arg-type]
                if is_assigned(population.mechanism, name) and len({*members}) < len(members):
                    self.refuse(f"several instances write one variable through {what}")
                population.pointers[name] = targets.pop(), members  # type: ignore[assignment]

    # Connections

    def _choose_spikers(self, links: Links) -> dict[Element, int]:
        """A cell spikes where it is recorded, or else where the most connections start."""
        votes, cells, chosen = (
            Counter[Element](),
            self.plan.shape and self.plan.shape.cell,
            dict[int, Element](),
        )
        for k, element in links.sources.items():
            netcon = self.model.netcons[k]
            if element.variable == VOLTAGE:
                is_recorded = netcon.syn() is None or netcon.get_recordvec() is not None
                votes[element] += len(self.model.netcons) if is_recorded else 1
        for element, _ in votes.most_common():
            chosen.setdefault(int(cells[self._index(element)]), element)  # type: ignore[index]
        return {element: cell for cell, element in chosen.items()}

    def _find_origins(self, links: Links) -> None:
        spikers, plan, places = self._choose_spikers(links), self.plan, dict[Element, int]()
        for k, netcon in enumerate(self.model.netcons):
            if (element := links.sources.get(k)) in spikers:
                cell = spikers[element]  # type: ignore[index]
                plan.spikers[cell], plan.thresholds[cell] = self._index(element), netcon.threshold  # type: ignore[arg-type]
                self.origins[k] = CELLS, cell
            elif element:
                levels = plan.watched.setdefault(element.variable, {})
                levels[self._index(element)] = netcon.threshold
                self.origins[k] = element.variable, places.setdefault(element, len(levels) - 1)
            elif (sender := netcon.pre()) is None:
                self.origins[k] = NOBODY, 0
                if netcon.x:
                    self.refuse(f"{netcon.hname()} watches a variable of hoc")
            elif site := self.sites.get(sender.hname()):
                if makes_spikes(lower(self.kinds[site[0]].mechanism)):
                    self.origins[k] = site
                elif netcon.syn() is not None:
                    self.refuse(f"NetCons start at {site[0]}, which never calls net_event")
            if element and element.variable == VOLTAGE and not self.goes_on:
                if plan.v_init > netcon.threshold:
                    self.note("a cell that starts above a threshold does not spike at once")

    def _connect(self, links: Links) -> None:
        self._find_origins(links)
        for k, (source, i) in self.origins.items():
            netcon = self.model.netcons[k]
            if not (netcon.active() and (site := self.sites.get(netcon.syn().hname()))):
                continue
            bundle = self.plan.bundles.setdefault((source, site[0]), Bundle())
            self.connections[k] = bundle, len(bundle.i)
            bundle.i.append(i)
            bundle.j.append(site[1])
            bundle.delays.append(netcon.delay)
            weights = netcon.weight
            bundle.arguments.append([weights[j] for j in range(int(netcon.wcnt()))])
        for source, target in late_links(self.plan):
            self.note(f"events from {source} to {target} with a delay below dt may be a step late")

    def _carry_events(self, start: Start) -> None:
        under_way, own = start.under_way, list[Any]()
        if self.goes_on:
            under_way, own = in_a_copy(partial(probes.pending_events, self.model))
        for k, time in (x for x in under_way if x[0] in self.connections):
            # What an artificial cell sends while it is initialised, it sends here too.
            is_sent = self.origins[k][0] in self.kinds and time == self.model.netcons[k].delay
            if self.goes_on or not is_sent:
                self.connections[k][0].pending.append((self.connections[k][1], time))
        for name, time, flag in (x for x in own if x[0] in self.sites):
            key, site = self.sites[name]
            population = self.plan.populations[key]
            if population.pending is not None:
                population.pending.append((site, time, flag))
            if key == "NetStim" and flag == 1:
                self._count_spikes(population, site, time)
            elif population.compartments is not None:
                self.note(f"the pending self-events of {key} do not know their NetCon")

    def _count_spikes(self, population: Population, site: int, following: float) -> None:
        """NEURON hides how far a NetStim has come."""
        start, interval = (population.values[x][site] for x in ("start", "interval"))
        counts = population.held.setdefault("ispike", np.zeros(population.size))
        counts[site] = round((following - start) / interval) if start >= 0 else 0
        if start < 0:
            self.note("a NetStim that an event has started counts its spikes from 0 again")
            ready = (population.values["start"] >= 0) & (population.values["number"] > 0)
            population.held.setdefault("on", 1.0 * ready)[site] = 1

    # Vectors

    def _play(self, start: Start, plays: Plays) -> None:
        vectors = {x.hname(): x for x in self.h.List("Vector")}
        intervals = {name: time / k for name, _, time, k in start.plays if k}
        for name in dict.fromkeys([*plays.timings, *(x[0] for x in start.plays)]):
            continuous = {x[1] for x in start.plays if x[0] == name}
            timings = plays.timings.get(name) or {(x, None) for x in continuous}
            if len(timings) > 1 or name not in plays.targets:
                cause = "with several timings" if len(timings) > 1 else "into hoc, or into a state"
                self.refuse(f"{name} is played {cause}")
                continue
            ((is_continuous, clock),), values = timings, numbers_of(vectors[name])
            times = (
                numbers_of(vectors[clock]) if clock else np.arange(len(values)) * intervals[name]
            )
            count = min(len(times), len(values))
            wave = Waveform(times[:count], values[:count], is_continuous)
            for element in plays.targets[name]:
                self.plan.plays.setdefault(element.variable, []).append(
                    (self._index(element), wave)
                )
        for kind in (x for x in self.kinds.values() if x.is_train):
            self._load_trains(kind, start, plays, vectors)
        for variable in set(start.drifting) - self.plan.plays.keys():
            if variable.name not in self.kinds[variable.owner].mechanism._pointers:
                self.refuse(f"{variable.name} of {variable.owner} is changed by hoc in each step")

    def _load_trains(self, kind: Kind, start: Start, plays: Plays, vectors: Any) -> None:
        firsts = {name: time for name, time, _ in start.self_events}
        trains = []
        for name in (x.hname() for x in kind.instances):
            vector = plays.trains.get(name)
            trains.append(train := numbers_of(vectors[vector]) if vector else np.zeros(0))
            if name in firsts and firsts[name] not in train:
                self.refuse(f"{kind.name} does not send the times of its vector as VecStim does")
            if self.goes_on:
                trains[-1] = train[train > self.h.t]
        population, counts = self.plan.populations[kind.name], np.array([*map(len, trains)])
        times = np.concatenate([*trains, [0.0]])
        population.values = {"first": np.cumsum(counts) - counts, "count": counts}
        population.tables, population.pending = {"spike_time": (np.arange(len(times)), times)}, None
