"""The calls that deliver the events of a mechanism which sends some to itself.

As in NEURON, an event is delivered at the nearest boundary of a step and sees its own exact time.
Events from outside join the same queue, so each site gets all of its events in order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.events.heap import TIME, stored_heap
from brian2_dca.events.spike_grid import GridCounts, new_grid, publish
from brian2_dca.jit import kernel
from brian2_dca.jit.calls import FULL, Call, Remedy, growing
from brian2_dca.jit.frames import Buffer, Now
from brian2_dca.jit.intrinsics import signed
from brian2_dca.nmodl.codegen import queue as q
from brian2_dca.nmodl.codegen.queue import Queue, Wiring, net_send
from brian2_dca.nmodl.engine.exchange import gather_events, scatter_events
from brian2_dca.nmodl.solvers.lowering import Phase
from brian2_dca.nmodl.syntax import tree as s
from brian2_dca.sampling.algorithm import require, stored

#: Times within this share of a step are the same.
SLACK = 1e-6
#: A pass may deliver this many events, and this many more for each that was pending.
LONGEST_CHAIN, PER_PENDING = 10**6, 1000
#: How many events a `net_send` in a loop may send, besides one for each connection.
IN_A_LOOP = 1000


@dataclass(frozen=True)
class Pathway:
    """Connection k ends at the site `targets[k]`. FOR_NETCONS visits it if it `is_visited`."""

    targets: np.ndarray
    arguments: Sequence[np.ndarray]
    is_visited: bool = True


@kernel
def make_room(queue: Queue, spare: int, count: int) -> int:
    return FULL if queue.used[0] + spare * count > len(queue.heap) else 0


@kernel
def forget_links(first: np.ndarray, used: np.ndarray, spare: np.ndarray, least: int) -> int:
    first[:] = -1
    used[0], spare[0] = 0, least
    return 0


@kernel
def link(wiring: Wiring, used: np.ndarray, targets: np.ndarray, number: int, each: int) -> int:
    """Put a pathway's connections in front of each site's, and allow `each` more room for each."""
    if used[0] + 2 * len(targets) > len(wiring.links):
        return FULL
    for k in range(len(targets) - 1, -1, -1):
        wiring.links[used[0]] = number * q.PER_PATHWAY + k
        wiring.links[used[0] + 1], wiring.first[targets[k]] = wiring.first[targets[k]], used[0]
        used[0] += 2
    wiring.spare[0] += each * len(targets)
    return 0


@kernel
def arrive(
    queue: Queue, times: np.ndarray, targets: np.ndarray, number: int, due: np.ndarray, count: int
) -> int:
    if queue.used[0] + q.WIDTH * count > len(queue.heap):
        return FULL
    for k in range(count):
        connection = float(number * q.PER_PATHWAY + due[k])
        net_send(queue, signed(targets[due[k]]), times[0] + times[1], 0.0, connection)
    return 0


@kernel
def begin_pass(
    queue: Queue, times: np.ndarray, steps: float, due: np.ndarray, used: np.ndarray
) -> int:
    """Set the end of a pass, and list the sites that have events in it. They send to no others."""
    heap, size = queue.heap, queue.used[0] // q.WIDTH
    until = queue.span[q.UNTIL] = times[0] + steps * times[1]
    count = k = due[0] = 0
    if size and heap[TIME] <= until:
        count = 1
    while k < count:
        for child in range(2 * due[k] + 1, min(2 * due[k] + 3, size)):
            if heap[q.WIDTH * child + TIME] <= until:
                if count == len(due):
                    return FULL
                due[count] = child
                count += 1
        due[k] = heap[q.WIDTH * due[k] + q.SITE]
        k += 1
    used[0], queue.counts[q.ALLOWED] = count, LONGEST_CHAIN + PER_PENDING * count
    return 0


@kernel
def drop_all(queue: Queue, grid: GridCounts, owed: np.ndarray) -> int:
    queue.places[:] = 0
    owed[:] = 0
    queue.used[0] = queue.spiked[0] = grid.late = 0
    return 0


def _sends(phase: Phase) -> tuple[int, int]:
    """Count a phase's statements that send: all, and those in loops."""

    def count(nodes: Any) -> int:
        return sum(isinstance(x, s.Call) and x.name == "net_send" for x in s.walk(nodes))

    return count(phase.body), count([x for x in s.walk(phase.body) if isinstance(x, s.While)])


class Events:
    """The queue of some sites, and the spikes that they have yet to show."""

    def __init__(self, size: int, arguments: int) -> None:
        heap, spikes = Buffer(np.zeros(64 * q.WIDTH)), Buffer(np.zeros(64, dtype=np.int32))
        counts, places = np.zeros(3, dtype=np.int64), np.zeros(size, dtype=np.uint32)
        self.queue = Queue(
            counts, np.zeros(2), heap, heap.used, places, spikes, spikes.used, Buffer(np.zeros(64))
        )
        self.grid, self.everyone = new_grid(size), np.arange(size, dtype=np.int32)
        self._scratch = [np.zeros(1) for _ in range(arguments)]
        self._first, self._links = np.full(size, -1), Buffer(np.zeros(2, dtype=np.int64))
        self._spare = np.zeros(1, dtype=np.int64)
        self.pathways: Sequence[Pathway | None] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"pathways": ()}

    @property
    def wiring(self) -> Wiring:
        arguments = tuple(
            (scratch, *(x.arguments[k] if x else np.zeros(0) for x in self.pathways))
            for k, scratch in enumerate(self._scratch)
        )
        return Wiring(arguments, self._first, self._links, self._spare)

    def wire(self, pathways: Sequence[Pathway | None], receive: Phase) -> list[Call]:
        """Take the pathways, which are numbered from 1, with None for one that is gone."""
        self.pathways, (sends, in_loops), used = pathways, _sends(receive), self._links.used
        least = q.WIDTH * (sends + IN_A_LOOP * in_loops)
        calls = [Call(forget_links, (self._first, used, self._spare, least))]
        visits = any(isinstance(x, s.Call) and x.name == "first_link" for x in s.walk(receive.body))
        for number, pathway in reversed(list(enumerate(pathways, 1))) if visits else ():
            if pathway and pathway.is_visited:
                arguments = self.wiring, used, pathway.targets, number, q.WIDTH * in_loops
                calls.append(Call(link, arguments, remedies=growing(self._links)))
        return calls

    def room_for(self, phase: Phase, count: int | Now) -> Call:
        """Return the call that must precede a phase which runs `count` times."""
        sends, in_loops = _sends(phase)
        spare = q.WIDTH * (sends + IN_A_LOOP * in_loops)
        return Call(make_room, (self.queue, spare, count), remedies=growing(self.queue.heap))

    def arrival(self, times: np.ndarray, number: int, targets: np.ndarray, due: Buffer) -> Call:
        arguments = self.queue, times, targets, number, due, Now(due.used)
        return Call(arrive, arguments, remedies=growing(self.queue.heap))

    def delivery(self, sites: Any, steps: float) -> list[Call]:
        """Return the calls that deliver all that is due within `steps` of the step's start."""
        steps += 0.0 if sites.mechanism._is_imported else SLACK
        queue, due = self.queue, Buffer(np.zeros(16, dtype=np.int32))
        fetched, delivered = sites.exchanged("receive")
        which = self.everyone, due, Now(due.used)
        remedies = {q.CROWDED: partial(Remedy, grow=(queue.heap, queue.spikes, queue.spike_times))}
        arguments = *sites.kernel_arguments(), queue, self.wiring
        return [
            Call(begin_pass, (queue, sites.times, steps, due, due.used), remedies=growing(due)),
            *(Call(gather_events, (*sites.ends_of(x), *which)) for x in fetched),
            Call(sites.kernel("receive"), arguments, partial(self._report, sites), remedies),
            *(Call(scatter_events, (*sites.ends_of(x), *which)) for x in delivered),
        ]

    def _report(self, sites: Any, status: int) -> None:
        site, time = self.queue.counts[q.LATEST_SITE], self.queue.span[q.LATEST]
        if status == q.RUNAWAY:
            raise ValueError(
                f"{sites.mechanism.file}: a runaway chain of self-events at "
                f"{sites.describe(site)}, at t = {time:g} ms: over {LONGEST_CHAIN} were "
                "delivered without a step being made"
            )
        sites.report_fault(time=time)

    def showing(self, space: np.ndarray) -> Call:
        return Call(publish, (self.grid, space, self.queue.spikes, self.queue.spiked, True))

    def dropping(self) -> Call:
        return Call(drop_all, (self.queue, self.grid.state, self.grid.owed))

    def capture(self) -> dict[str, Any]:
        queue, late = self.queue, self.grid.late[: self.grid.state.late]
        owed = np.repeat(late, self.grid.owed[late]).astype(np.int32)
        return {
            "heap": queue.heap.array[: queue.used[0]].copy(),
            "serial": queue.counts[q.SERIAL].item(),
            "spikes": np.append(owed, queue.spikes.array[: queue.spiked[0]]),
            "spike_times": np.append(
                np.full(len(owed), np.nan), queue.spike_times.array[: queue.spiked[0]]
            ),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Adopt a stored form. If it does not fit, raise ValueError and change nothing."""
        heap, spikes = stored_heap(state, "heap", q.WIDTH), stored(state, "spikes", np.int32, None)
        queue, sites, movable = self.queue, heap[:, q.SITE], heap[:, q.MOVABLE] != -1
        require(np.isin(np.append(sites, spikes), self.everyone).all(), "an event has no site")
        owners = heap[movable, q.MOVABLE]
        own = (owners == sites[movable]).all() and len(np.unique(owners)) == len(owners)
        require(own and np.isfinite(heap[:, q.CONNECTION]).all(), "an event is not whole")
        times = np.full(len(spikes), np.nan)
        times = (
            stored(state, "spike_times", np.float64, times.shape)
            if "spike_times" in state
            else times
        )
        queue.spike_times.assign(times)
        queue.heap.assign(heap.ravel())
        queue.spikes.assign(spikes)
        queue.places[:] = self.grid.owed[:] = self.grid.state.late = 0
        queue.places[owners.astype(np.int64)] = 1 + np.flatnonzero(movable)
        queue.counts[q.SERIAL] = state["serial"]
