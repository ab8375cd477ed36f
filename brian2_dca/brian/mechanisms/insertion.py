"""A mechanism as it is inserted into a host: its sites, and how they meet the host."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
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
    spike_space,
    value_of,
)
from brian2_dca.jit.calls import Assign, Call, stop_if
from brian2_dca.jit.team import Threads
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

    def calls(self) -> list[Call]: ...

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
        self._links: list[tuple[Elements, Link]] = []
        self._deliveries: list[weakref.ref[Any]] = []

    @property
    def slots(self) -> tuple[str, ...]:
        hears_spikes = self.host and self.sites.mechanism._post_event
        watches = "watch" in self.sites.program.phases
        return CURRENTS, STATES, *[SPIKES] * bool(hears_spikes), *[WATCHES] * watches

    @property
    def writes_ions(self) -> bool:
        return writes_ions(self.sites.mechanism)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_links": [], "_deliveries": []}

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

    def _set_times(self) -> None:
        back_end().perform(
            [Assign(self.sites.times[:2], [self.clock.t_ * 1e3, self.clock.dt_ * 1e3])]
        )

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

    def _update_inputs(self, namespace: Any) -> None:
        for name, target in self.inputs.links.items() if namespace is not None else ():
            if name in self.sites.program.phases["initial"].inputs:
                group = parent_of(target.group)
                refresh_constant_over_dt(group, {target.name}, namespace)

    def clear_spikes(self) -> None:
        """Or sites that no longer run would repeat their last ones."""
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
        spikes = [spike_space(self.host.parent)] if self.host and SPIKES in self.slots else []
        return {*spikes, *(source.variable for source, _ in self._links)} - {None}

    def shares(self) -> dict[Any, Share]:
        """What the sites add to each host variable that receives a sum."""
        shares, sites = {}, self.sites
        for target, names in self.inputs.sums.items() if self.host else ():
            whole = self.host.everywhere(target)  # type: ignore[union-attr]
            rows = [(sites.values(name), current_sign(sites.mechanism, name)) for name in names]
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
            Call(stop_if, (self.unready,), self.ready),
            *self._follow_indices(),
            *phases.opening_calls(sites, t, self.clock.dt_),
            *([shown.showing(array_of(self.space))] if shown else []),
        ]

    def calls(self, slot: str, sums: Sequence[list[Share]]) -> phases.Calls:
        """`sums` are those to which it is the last to add."""
        calls = self._calls(slot, sums)
        return calls and [Call(stop_if, (self.unready,), self.ready), *calls]

    def _threads(self) -> Threads | None:
        return back_end().threads(self.threads) if self.threads > 1 else None

    def _calls(self, slot: str, sums: Sequence[list[Share]]) -> phases.Calls:
        sites, host = self.sites, self.host
        if slot == STATES:
            advancing = phases.advance_calls(sites, self._threads())
            return [*advancing, *phases.delivery_calls(sites, 1.0)]
        if slot == CURRENTS:
            slope = any(CONDUCTANCE in names for names in self.inputs.sums.values())
            return phases.current_calls(sites, slope, self._threads(), sums)
        if slot == WATCHES:
            return phases.watch_calls(sites) if slot in self.slots else []
        if slot not in self.slots or not host or (spikes := spike_space(host.parent)) is None:
            return []
        cells = None if host.is_spatial else host.in_parent
        return [*phases.spike_calls(sites, array_of(spikes), cells)]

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
