"""A mechanism as it is inserted into a host: its sites, and how they meet the host."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from brian2_dca.brian.mechanisms.host import Host
from brian2_dca.brian.mechanisms.inputs import Inputs
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.running import is_running, objects_being_prepared
from brian2_dca.brian.step.seeds import Seed
from brian2_dca.brian.step.variables import (
    Elements,
    array_of,
    parent_of,
    refresh_constant_over_dt,
    value_of,
)
from brian2_dca.jit.calls import Assign, Call, stop_if
from brian2_dca.nmodl.engine import phases
from brian2_dca.nmodl.engine.events import Pathway
from brian2_dca.nmodl.engine.exchange import Link, Share
from brian2_dca.nmodl.engine.sites import Sites
from brian2_dca.nmodl.solvers.lowering import CONDUCTANCE, current_sign
from brian2_dca.nmodl.solvers.standard import is_assigned, writes_ions
from brian2_dca.rng.located import MECHANISM_ID

CURRENTS, STATES, SPIKES, WATCHES = "start", "after_groups", "after_thresholds", "after_synapses"


def first_repeat(ids: np.ndarray) -> tuple[int, int] | None:
    """Two columns of (cell id, site id) that are equal."""
    order = np.lexsort(ids[::-1])
    repeats = np.flatnonzero((ids[:, order[1:]] == ids[:, order[:-1]]).all(axis=0))
    return (int(order[repeats[0]]), int(order[repeats[0] + 1])) if repeats.size else None


class Interior(Protocol):
    """A cell that starts its mechanisms itself, and has calls of its own before their currents."""

    def start(self, first: Insertion, namespace: Any) -> None: ...

    def calls(self, low: int, high: int) -> list[Call]:
        """Return those for the compartments from `low` up to `high`."""

    #: Where each thread's compartments start, and where the last one's end.
    edges: list[int]

    @property
    def writes(self) -> set[Any]: ...


class Insertion:
    """Holds no reference to its group, so that a group is freed as soon as it is dropped."""

    def __init__(
        self,
        name: str,
        sites: Sites,
        inputs: Inputs,
        seed: Seed,
        clock: Any,
        threads: int,
        order: int,
    ) -> None:
        self.name, self.sites, self.inputs, self.seed = name, sites, inputs, seed
        self.clock, self.threads, self.order = clock, threads, order
        self.host: Host | None = inputs.host
        self.active = True
        #: The group's own variables that only Python may set, since channels must then be drawn.
        self.guarded: list[Any] = []
        #: Set by a restore, in the middle of a run, to a state from before INITIAL.
        self.unready = np.zeros(1, dtype=np.int64)
        #: Its own variables that are fetched from elsewhere in each step.
        self.fetched: list[Any] = []
        #: Lists the sites that spike, if they can.
        self.space: Any = None
        self.interior: Interior | None = None
        self.warned: set[str] = set()
        #: For one run: the calls that take its spikes to other queues, and others' to its own.
        self.outlets: dict[str, Call] = {}
        self.inlets: dict[str, Call] = {}
        self.has_inlets = False
        #: Its turn among the mechanisms of its host, before their names decide.
        self.rank = 0
        #: Adds the events of an imported model at the first start.
        self.takeover: Callable[[], None] | None = None
        self._links: list[tuple[Elements, Link]] = []
        self._deliveries: list[weakref.ref[Any]] = []

    @property
    def slots(self) -> tuple[str, ...]:
        hears_spikes = self.host and self.sites.mechanism._post_event
        watches = "watch" in self.sites.program.phases or self.has_inlets
        return CURRENTS, STATES, *[SPIKES] * bool(hears_spikes), *[WATCHES] * watches

    @property
    def writes_ions(self) -> bool:
        return writes_ions(self.sites.mechanism)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_links": [], "_deliveries": [], "outlets": {}, "inlets": {}}

    def register(self, pathway: Any) -> int:
        """Return the number by which pending events know a pathway onto these sites."""
        self._deliveries.append(weakref.ref(pathway))
        return len(self._deliveries)

    def _wire(self) -> None:
        if events := self.sites.events:
            objects = objects_being_prepared()

            def described(pathway: Any) -> Pathway:
                targets, arguments = pathway.arrays()
                return Pathway(targets, arguments, not objects or pathway in objects)

            alive = (reference() for reference in self._deliveries)
            found = [None if x is None else described(x) for x in alive]
            back_end().perform(events.wire(found, self.sites.program.phases["receive"]))

    def connect(self) -> None:
        """Look up the host's arrays and the time, and settle the seed."""
        sites, self._links = self.sites, []
        if sites.is_random:
            self.seed.start_using()
        self._set_times()
        for name, target in self.inputs.links.items():
            ion, source = sites.mechanism._ions.get(name), target.elements()
            written = (
                ion.quantity != "current"
                if ion and ion.written
                else is_assigned(sites.mechanism, name)
            )
            link = Link(name, source.array, source.index, written, target.factor, not source.calls)
            self._links.append((source, link))
        sites.links = [link for _, link in self._links]
        for source in self.linked(written=True):
            back_end().forget(source.variable)
        self._wire()

    def _set_times(self, steps_back: int = 0) -> None:
        t, dt = self.clock.t_ * 1e3 + self.sites.origin, self.clock.dt_ * 1e3
        back_end().perform([Assign(self.sites.times[:2], [t - steps_back * dt, dt])])

    def _follow_indices(self) -> list[Call]:
        return [call for source, _ in self._links for call in source.calls]

    def initialize(self, namespace: Any = None) -> None:
        """With a `namespace`, INITIAL sees subexpressions before a step has evaluated them."""
        sites, again = self.sites, self.sites.initialized
        self._set_times()
        back_end().perform(self._follow_indices())
        phases.initialize(sites, back_end().perform, partial(self._update_inputs, namespace))
        for reference in self._deliveries if again or sites.events else ():
            if (pathway := reference()) is not None:
                pathway.start_connections(anew=again)
        back_end().perform(phases.delivery_calls(sites, 0.0))
        if self.takeover and not again:
            self.takeover()
        if "watch" in sites.program.phases:  # as at the end of the step before the first
            self._set_times(steps_back=1)
            back_end().perform(phases.watch_calls(sites))
            self._set_times()

    def _update_inputs(self, namespace: Any) -> None:
        for name, target in self.inputs.links.items() if namespace is not None else ():
            if name in self.sites.program.phases["initial"].inputs:
                group = parent_of(target.group)
                refresh_constant_over_dt(group, {target.name}, namespace)

    def end_run(self) -> None:
        """Clear the spikes, or sites that no longer run would repeat their last ones."""
        self.outlets, self.inlets = {}, {}
        if self.space is not None:
            back_end().perform([Assign(array_of(self.space)[-1:], 0)])

    def follow_states(self) -> None:
        """Check what has been set or restored, and draw the channels of states that were set."""
        if self.sites.extension and self.sites.initialized:
            back_end().perform(self.sites.extension.drawing(self.sites, everywhere=False))

    def follow_states_in_a_run(self) -> None:
        """Between runs, states may be set one after another, so the next run looks at them."""
        if is_running():
            self.follow_states()

    def ready(self, status: int = 0, namespace: Any = None) -> None:
        """Run INITIAL if that has not happened."""
        if self.interior and not self.sites.initialized:
            self.interior.start(self, namespace)
        elif not self.sites.initialized:
            self.initialize(namespace)
        self.unready[0] = 0

    def linked(self, written: bool) -> list[Elements]:
        return [source for source, link in self._links if link.written == written]

    @property
    def reads(self) -> set[Any]:
        spikes = [self.host.spike_space] if self.host and SPIKES in self.slots else []
        return {*spikes, *(source.variable for source, _ in self._links)} - {None}

    def signed_rows(self, names: Sequence[str]) -> list[tuple[np.ndarray, float]]:
        """Return what the host gets of these variables, each with its sign."""
        sites, provisional = self.sites, self.sites.program.provisional
        return [
            (sites.values(provisional.get(x, x)), current_sign(sites.mechanism, x)) for x in names
        ]

    def shares(self) -> dict[Any, Share]:
        """What the sites add to each host variable that receives a sum."""
        shares, sites = {}, self.sites
        for target, names in self.inputs.sums.items() if self.host else ():
            whole = self.host.everywhere(target)  # type: ignore[union-attr]
            rows = self.signed_rows(names)
            index = whole.index[self.host.sites]  # type: ignore[union-attr]
            share = Share(whole.array, whole.index, index, rows, sites.ids)
            if target in self.inputs.spread:
                area = self.host.everywhere("area")  # type: ignore[union-attr]
                share = replace(share, area=(area.array, area.index[self.host.sites]))  # type: ignore[union-attr]
            shares[whole.variable] = share
        return shares

    def opening_calls(self) -> phases.Calls:
        """These may set the host's variables, so they come before any mechanism's currents."""
        sites, t = self.sites, value_of(self.clock.variables["t"])
        shown = self.space is not None and sites.events
        return [
            *self._follow_indices(),
            *phases.opening_calls(sites, t, self.clock.dt_),
            *self.outlets.values(),
            *([shown.showing(array_of(self.space))] if shown else []),
        ]

    @property
    def guard(self) -> Call:
        """Comes first in each slot, since a restore may have gone back to before INITIAL."""
        return Call(stop_if, (self.unready,), self.ready)

    @property
    def current_phase(self) -> str:
        has_slope = any(CONDUCTANCE in names for names in self.inputs.sums.values())
        return "conductance" if has_slope else "current"

    def cuts(self, edges: Sequence[int]) -> list[int] | None:
        """Return where the sites of each range of the host start, if they need no other range."""
        host = self.host
        if not host or len(edges) < 3 or self.threads < len(edges) - 1:
            return None
        lanes = np.searchsorted(edges, host.in_parent, "right")
        for source, link in self._links:
            is_own = source.variable is host.parent.variables.get(source.variable.name)
            if (
                not is_own
                or source.calls
                or (np.searchsorted(edges, link.index, "right") != lanes).any()
            ):
                return None
        if (np.diff(lanes) < 0).any():
            return None
        return np.searchsorted(lanes, range(1, len(edges) + 1)).tolist()

    def part(self, slot: str, start: int, stop: int) -> list[Call]:
        """Return the calls for some sites, in the slot of the currents or of the states."""
        if start == stop:
            return []
        if slot == STATES:
            return phases.advance_part(self.sites, start, stop)
        return phases.phase_calls(self.sites, self.current_phase, start, stop)

    def calls(self, slot: str, sums: Sequence[list[Share]]) -> phases.Calls:
        """`sums` are those to which it is the last to add."""
        sites, host = self.sites, self.host
        threads = back_end().threads(self.threads) if self.threads > 1 else None
        if slot == STATES:
            return phases.advance_calls(sites, threads)
        if slot == CURRENTS:
            return phases.current_calls(sites, self.current_phase, threads, sums)
        if slot == WATCHES:
            watches = "watch" in sites.program.phases
            return [*self.inlets.values(), *(phases.watch_calls(sites) if watches else [])]
        if slot not in self.slots or not host or host.spike_space is None:
            return []
        return phases.spike_calls(sites, array_of(host.spike_space), host.spikers)

    def check_fingerprints(self, earlier: Sequence[Insertion]) -> None:
        def stream(insertion: Insertion) -> tuple[Any, int]:
            return insertion.seed.identity, int(insertion.sites.counters[MECHANISM_ID])

        random = [m for m in (*earlier, self) if m.sites.is_random and stream(m) == stream(self)]
        if len(random) < 2 or random[-1] is not self:
            return
        if pair := first_repeat(np.concatenate([m.sites.ids for m in random], axis=1)):
            ends = np.cumsum([m.sites.n for m in random])
            k = int(np.searchsorted(ends, pair[0], side="right"))
            other, site = random[k], pair[0] - (ends[k] - random[k].sites.n)
            raise ValueError(
                f"{other.sites.describe(site)} of {other.name} and site {pair[1] - ends[-2]} of "
                f"{self.name} have the same fingerprint and would get the same noise; give them "
                "different cell_ids, site_ids, mechanism_id or seed"
            )

    def check_writers(self, earlier: Sequence[Insertion]) -> None:
        """Currents add up, but a concentration or a reversal potential has one author."""
        for ours in (
            x for x, link in self._links if link.written and link.name in self.sites.mechanism._ions
        ):
            for other in earlier:
                for rival in other.linked(written=True):
                    if rival.variable is ours.variable and np.isin(ours.index, rival.index).any():
                        raise ValueError(
                            f"{other.name} and {self.name} both write {ours.variable.name} on the "
                            "same cell"
                        )
