"""What the network operations of a `MechanismGroup` do in each step."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from brian2 import Network

from brian2_dca.brian.mechanisms.host import Host, Share, sites_of_spikes, summation
from brian2_dca.brian.mechanisms.inputs import Inputs
from brian2_dca.nmodl.engine.sites import Link, Sites, bound
from brian2_dca.nmodl.solvers.lowering import CONDUCTANCE, current_sign
from brian2_dca.rng.located import MECHANISM_ID, SEED


def objects_being_prepared() -> list[Any]:
    """The objects, in the order in which they run, of the network whose run is starting.

    Brian2 does not tell an object which network it is in, so this reads the caller's frame.
    """
    code = inspect.unwrap(Network.before_run).__code__
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return [] if frame is None else list(frame.f_locals["self"].sorted_objects)


def first_repeat(ids: np.ndarray) -> tuple[int, int] | None:
    """Two columns of (cell id, site id) that are equal."""
    order = np.lexsort(ids[::-1])
    repeats = np.flatnonzero((ids[:, order[1:]] == ids[:, order[:-1]]).all(axis=0))
    return (int(order[repeats[0]]), int(order[repeats[0] + 1])) if repeats.size else None


class Runner:
    """Holds no reference to its group, so that a group is freed as soon as it is dropped."""

    def __init__(self, name: str, sites: Sites, inputs: Inputs, clock: Any) -> None:
        self.name, self.sites, self.inputs, self.clock = name, sites, inputs, clock
        self.host: Host | None = inputs.host
        self.active = True
        self.shares: list[Share] = []
        self._t = clock.variables["t"].get_value()
        self._sums: list[Callable[[], Any]] = []
        self._post: Callable[[], None] | None = None

    def connect(self) -> None:
        """Look up the host's arrays, and the time."""
        sites, host, mechanism = self.sites, self.host, self.sites.mechanism
        sites.times[:] = self._t[0] * 1e3, self.clock.dt_ * 1e3
        if host is None:
            return
        links = []
        for name, target in self.inputs.links.items():
            ion, source = mechanism._ions.get(name), host.resolve(target)
            written = bool(ion and ion.written and ion.quantity != "current")
            links.append(Link(name, source.array, source.index, written))
        sites.links = links
        self.shares = [
            Share(
                host.resolve(target),
                [(sites.values(name), current_sign(mechanism, name)) for name in names],
                sites.ids,
            )
            for target, names in self.inputs.sums.items()
        ]

    def prepare(self, threads: int) -> None:
        sites, host = self.sites, self.host
        sites.prepare(threads, any(CONDUCTANCE in names for names in self.inputs.sums.values()))
        self._post = None
        if host and sites.mechanism._post_event and "_spikespace" in host.parent.variables:
            self._post = self._spike_delivery(host)

    def _spike_delivery(self, host: Host) -> Callable[[], None] | None:
        order = np.argsort(host.in_parent, kind="stable").astype(np.int32)
        handle = self.sites.event_handler("post", order)
        if handle is None:
            return None
        spikes = host.parent.variables["_spikespace"].get_value()
        starts = np.searchsorted(host.in_parent[order], np.arange(len(host.parent) + 1))
        found = np.arange(len(order), dtype=np.int32)
        find = bound(sites_of_spikes, spikes, starts, found)

        def to_each_cell() -> None:
            if count := find():
                handle(found, count)

        def to_all_compartments() -> None:
            for _ in range(spikes[-1]):
                handle(found, len(found))

        return to_all_compartments if host.is_spatial else to_each_cell

    def check_fingerprints(self, earlier: Sequence[Runner]) -> None:
        def stream(runner: Runner) -> tuple[int, int]:
            return int(runner.sites.counters[SEED]), int(runner.sites.counters[MECHANISM_ID])

        random = [r for r in (*earlier, self) if r.sites.is_random and stream(r) == stream(self)]
        if len(random) < 2 or random[-1] is not self:
            return
        if pair := first_repeat(np.concatenate([r.sites.ids for r in random], axis=1)):
            ends = np.cumsum([r.sites.n for r in random])
            k = int(np.searchsorted(ends, pair[0], side="right"))
            other, site = random[k], pair[0] - (ends[k] - random[k].sites.n)
            raise ValueError(
                f"{other.sites.describe(site)} of {other.name} and site {pair[1] - ends[-2]} of "
                f"{self.name} have the same fingerprint and would get the same noise; give them "
                "different cell_ids, site_ids, mechanism_id or seed"
            )

    def check_writers(self, earlier: Sequence[Runner]) -> None:
        """Currents add up, but a concentration or a reversal potential has one author."""
        for link in (link for link in self.sites.links if link.written):
            for other in earlier:
                for rival in (x for x in other.sites.links if x.written and x.array is link.array):
                    if np.intersect1d(link.index, rival.index).size:
                        raise ValueError(
                            f"{other.name} and {self.name} both write "
                            f"{self.inputs.links[link.name]} on the same cell"
                        )

    def before_step(self) -> None:
        self.sites.times[0] = self._t[0] * 1e3
        self.sites.compute_currents()
        for call in self._sums:
            call()

    def after_step(self) -> None:
        self.sites.advance()

    def after_spikes(self) -> None:
        if self._post:
            self._post()


def plan_sums(runners: Sequence[Runner]) -> None:
    """Leave each host variable's sum to the last active group that adds to it.

    The terms are ordered by mechanism, so the rounding does not depend on the groups' names.
    """
    terms: dict[int, list[tuple[Runner, Share]]] = {}
    for runner in runners:
        runner._sums = []
        for share in runner.shares if runner.active else ():
            terms.setdefault(id(share.target.variable), []).append((runner, share))
    for group in terms.values():
        last = group[-1][0]
        group.sort(key=lambda x: (x[0].sites.mechanism.name, x[0].sites.counters[MECHANISM_ID]))
        last._sums += summation([share for _, share in group])
