"""One mechanism as its host's planner sees it: its sites, and how they meet the host."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from brian2_dca.brian.mechanisms.host import Host
from brian2_dca.brian.mechanisms.inputs import Inputs
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.running import is_running
from brian2_dca.brian.step.seeds import Seed
from brian2_dca.brian.step.variables import Elements, array_of, spike_space, value_of
from brian2_dca.jit.calls import Assign, Call, stop_if
from brian2_dca.nmodl.engine import phases
from brian2_dca.nmodl.engine.exchange import Link, Share
from brian2_dca.nmodl.engine.sites import Sites
from brian2_dca.nmodl.solvers.lowering import CONDUCTANCE, current_sign
from brian2_dca.rng.located import MECHANISM_ID

CURRENTS, STATES, SPIKES = "start", "after_groups", "after_thresholds"


def first_repeat(ids: np.ndarray) -> tuple[int, int] | None:
    """Two columns of (cell id, site id) that are equal."""
    order = np.lexsort(ids[::-1])
    repeats = np.flatnonzero((ids[:, order[1:]] == ids[:, order[:-1]]).all(axis=0))
    return (int(order[repeats[0]]), int(order[repeats[0] + 1])) if repeats.size else None


class Member:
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
        self._links: list[tuple[Elements, Link]] = []

    @property
    def slots(self) -> tuple[str, ...]:
        hears_spikes = self.host and self.sites.mechanism._post_event
        return (CURRENTS, STATES, SPIKES) if hears_spikes else (CURRENTS, STATES)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_links": []}

    def connect(self) -> None:
        """Look up the host's arrays and the time, and settle the seed."""
        sites, self._links = self.sites, []
        if sites.is_random:
            self.seed.start_using()
        self._set_times()
        for name, target in self.inputs.links.items() if self.host else ():
            ion, source = sites.mechanism._ions.get(name), self.host.at_sites(target)  # type: ignore[union-attr]
            written = bool(ion and ion.written and ion.quantity != "current")
            self._links.append((source, Link(name, source.array, source.index, written)))
        sites.links = [link for _, link in self._links]
        for source in self.linked(written=True):
            back_end().forget(source.variable)

    def _set_times(self) -> None:
        back_end().perform([Assign(self.sites.times, [self.clock.t_ * 1e3, self.clock.dt_ * 1e3])])

    def _follow_indices(self) -> list[Call]:
        return [call for source, _ in self._links for call in source.calls]

    def initialize(self) -> None:
        self._set_times()
        back_end().perform(self._follow_indices())
        phases.initialize(self.sites, back_end().perform)

    def follow_states(self) -> None:
        """Check what has been set or restored, and draw the channels of states that were set."""
        if self.sites.extension and self.sites.initialized:
            back_end().perform(self.sites.extension.drawing(self.sites, everywhere=False))

    def follow_states_in_a_run(self) -> None:
        """Between runs, states may be set one after another, so the next run looks at them."""
        if is_running():
            self.follow_states()

    def ready(self, status: int = 0) -> None:
        """Run INITIAL if that has not happened."""
        if not self.sites.initialized:
            self.initialize()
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
            shares[whole.variable] = Share(whole.array, whole.index, index, rows, sites.ids)
        return shares

    def calls(self, slot: str) -> phases.Calls:
        calls = self._calls(slot)
        return calls and [Call(stop_if, (self.unready,), self.ready), *calls]

    def _calls(self, slot: str) -> phases.Calls:
        sites, host = self.sites, self.host
        if slot == STATES:
            return phases.advance_calls(sites, self.threads)
        if slot == CURRENTS:
            slope = any(CONDUCTANCE in names for names in self.inputs.sums.values())
            t, dt = value_of(self.clock.variables["t"]), self.clock.dt_
            return [
                *self._follow_indices(),
                *phases.current_calls(sites, t, dt, slope, self.threads),
            ]
        if slot not in self.slots or not host or (spikes := spike_space(host.parent)) is None:
            return []
        cells = None if host.is_spatial else host.in_parent
        return [*phases.spike_calls(sites, array_of(spikes), cells)]

    def check_fingerprints(self, earlier: Sequence[Member]) -> None:
        def stream(member: Member) -> tuple[Any, int]:
            return member.seed.identity, int(member.sites.counters[MECHANISM_ID])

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

    def check_writers(self, earlier: Sequence[Member]) -> None:
        """Currents add up, but a concentration or a reversal potential has one author."""
        for ours in self.linked(written=True):
            for other in earlier:
                for rival in other.linked(written=True):
                    if rival.variable is ours.variable and np.isin(ours.index, rival.index).any():
                        raise ValueError(
                            f"{other.name} and {self.name} both write {ours.variable.name} on the "
                            "same cell"
                        )
