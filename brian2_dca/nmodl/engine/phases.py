"""The calls that run each phase of a mechanism on its sites."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.jit.calls import FULL, Call, Calls, Remedy, growing, play_once
from brian2_dca.jit.frames import Buffer, Now
from brian2_dca.jit.intrinsics import float_bits
from brian2_dca.jit.team import Threads, side_by_side
from brian2_dca.nmodl.codegen.printer import NOT_SHARED
from brian2_dca.nmodl.engine.exchange import (
    Share,
    gather_events,
    gathering,
    line_up,
    scatter,
    scatter_events,
    start_pool,
    summation,
)
from brian2_dca.nmodl.engine.sites import DRAWN, UNSET, Sites
from brian2_dca.nmodl.engine.summed_time import summed_clock
from brian2_dca.nmodl.solvers.lowering import SENDING_PHASES
from brian2_dca.rng.located import STEP, correlate, fill_normals


@kernel
def set_time(times: np.ndarray, t: float, dt: float) -> int:
    times[0], times[1] = t * 1e3, dt * 1e3
    return 0


@kernel
def set_event_time(
    times: np.ndarray, t: float, dt: float, now: float, slack: float, origin: float
) -> int:
    """Set the start of the sites' latest step. Between its ticks, a clock shows the next one."""
    times[0], times[1] = (t if t < now + slack else t - dt) * 1e3 + origin, dt * 1e3
    return 0


@kernel
def draw_block(
    normals: np.ndarray, ids: np.ndarray, counters: np.ndarray, start: int, stop: int
) -> int:
    if counters[STEP] >> np.uint64(2) != counters[DRAWN]:
        fill_normals(normals, ids, counters, start, stop)
    return 0


@kernel
def correlate_block(
    normals: np.ndarray, lower: np.ndarray, counters: np.ndarray, start: int, stop: int
) -> int:
    if counters[STEP] >> np.uint64(2) != counters[DRAWN]:
        correlate(normals, lower, start, stop)
    return 0


@kernel
def end_step(counters: np.ndarray) -> int:
    counters[DRAWN] = counters[STEP] >> np.uint64(2)
    counters[STEP] += np.uint64(1)
    return 0


@kernel
def keep(data: np.ndarray, before: np.ndarray, settable: np.ndarray, after: bool) -> int:
    """Before INITIAL, copy the data. After it, put back the values that had been set."""
    for row in range(len(data)):
        for i in range(data.shape[1]):
            if not after:
                before[row, i] = data[row, i]
                data[row, i] += 0.0
            elif settable[row] and float_bits(before[row, i]) != UNSET:
                data[row, i] = before[row, i]
    return 0


@kernel
def list_new(
    connections: np.ndarray, started: np.ndarray, events: np.ndarray, used: np.ndarray
) -> int:
    """List the connections that have been made since the last call."""
    count = max(len(connections) - started[0], 0)
    if count > len(events):
        return FULL
    for k in range(count):
        events[k] = started[0] + k
    used[0], started[0] = count, len(connections)
    return 0


@kernel
def list_events(
    spikes: np.ndarray, starts: np.ndarray, stops: np.ndarray, events: np.ndarray, used: np.ndarray
) -> int:
    """List `starts[k]` to `stops[k]` for each neuron k that spikes."""
    count = 0
    for spike in range(spikes[-1]):
        for event in range(starts[spikes[spike]], stops[spikes[spike]]):
            if count < len(events):
                events[count] = event
            count += 1
    used[0] = count
    return FULL if count > len(events) else 0


def _kernel_call(sites: Sites, phase: str, start: int, stop: int, shared: tuple[str, ...]) -> Call:
    def general() -> Remedy:
        return Remedy(instead=_kernel_call(sites, phase, start, stop, ()))

    queue = [sites.events.queue] if sites.events and phase in SENDING_PHASES else []
    arguments = *sites.kernel_arguments(), *queue, sites.normals, start, stop
    remedies = {NOT_SHARED: general} if shared else {}
    return Call(sites.kernel(phase, shared), arguments, sites.report_fault, remedies)


def phase_calls(sites: Sites, phase: str, start: int, stop: int) -> list[Call]:
    # The first phase of a step fetches everything, so that monitors see it.
    fetched, delivered = sites.exchanged(phase, all_links=phase not in ("advance", "watch"))
    calls = [gathering(sites.data[sites.row(x.name)], x, start, stop) for x in fetched]
    if sites.events and phase in SENDING_PHASES:
        calls.append(sites.events.room_for(sites.program.phases[phase], sites.n))
    if sites.program.phases[phase].body:
        calls.append(_kernel_call(sites, phase, start, stop, sites.shared_inputs(phase)))
    return calls + [Call(scatter, (*sites.ends_of(link), start, stop)) for link in delivered]


def _share_out(
    size: int, threads: Threads | None, calls: Callable[[int, int], list[Call]]
) -> Calls:
    """Even a light phase is shared out: each range then stays in its own core's cache."""
    if threads is None:
        return calls(0, size)
    # Threads meet at the edges of cache lines.
    edges = sorted({size * k // threads.lanes // 8 * 8 for k in range(threads.lanes)} | {size})
    lanes = [calls(start, stop) for start, stop in itertools.pairwise(edges)]
    return side_by_side(threads.team, lanes) if len(lanes) > 1 else lanes[0]


def delivery_calls(sites: Sites, steps: float) -> list[Call]:
    """Deliver the pending events that are due within `steps` of the start of the step."""
    return sites.events.delivery(sites, steps) if sites.events else []


def opening_calls(sites: Sites, t: Now, dt: float) -> list[Call]:
    """Start the step at `t`, in seconds."""
    if sites.mechanism._is_imported:
        return [summed_clock(sites.times, sites.origin, t, dt), *delivery_calls(sites, 0.5)]
    return [Call(set_time, (sites.times, t, dt)), *delivery_calls(sites, 0.5)]


def watch_calls(sites: Sites) -> list[Call]:
    return [*phase_calls(sites, "watch", 0, sites.n), *delivery_calls(sites, 1.0)]


def current_calls(
    sites: Sites, phase: str, threads: Threads | None = None, sums: Sequence[list[Share]] = ()
) -> Calls:
    """Compute the currents, and then make these sums. Each thread adds up its own, if it can."""
    in_lanes = [threads is not None and line_up(shares) for shares in sums]

    def lane(start: int, stop: int) -> list[Call]:
        calls = phase_calls(sites, phase, start, stop)
        for shares in itertools.compress(sums, in_lanes):
            first = int(shares[0].index[0])
            calls += summation(shares, first + start, first + stop)
        return calls

    rest = itertools.compress(sums, (not x for x in in_lanes))
    return [*_share_out(sites.n, threads, lane), *(x for shares in rest for x in summation(shares))]


def advance_part(sites: Sites, start: int, stop: int) -> list[Call]:
    """Take the states of some sites from t to t + dt."""
    calls = []
    if sites.mechanism.noise:
        normals = sites.normals.reshape(len(sites.mechanism.noise), 4, -1)
        calls.append(Call(draw_block, (normals, sites.ids, sites.counters, start, stop)))
        if sites.factor is not None:
            arguments = normals, sites.factor, sites.counters, start, stop
            calls.append(Call(correlate_block, arguments))
    calls += phase_calls(sites, "advance", start, stop)
    return calls + (sites.extension.calls(sites, start, stop) if sites.extension else [])


def advance_calls(sites: Sites, threads: Threads | None = None) -> Calls:
    return _share_out(sites.n, threads, partial(advance_part, sites))


def closing_calls(sites: Sites) -> list[Call]:
    """End the step. An imported artificial cell meets all events of a boundary in one pass."""
    waits = sites.mechanism._is_imported and sites.mechanism.kind == "artificial"
    return [Call(end_step, (sites.counters,)), *([] if waits else delivery_calls(sites, 1.0))]


def event_calls(
    sites: Sites,
    phase: str,
    where: np.ndarray,
    events: Buffer,
    arguments: Sequence[np.ndarray] = (),
    number: int = 0,
) -> list[Call]:
    """Run a phase for each entry k in use of `events`, at the site `where[k]`.

    The entries may be connections of the pathway with this `number`, and have `arguments`.
    """
    if sites.events and phase == "receive":
        return [
            sites.events.arrival(sites.times, number, where, events),
            *delivery_calls(sites, 1.0),
        ]
    if not sites.program.phases[phase].body:
        return []
    fetched, delivered = sites.exchanged(phase)
    which = events, Now(events.used)
    common, room = (*sites.kernel_arguments(), where, tuple(arguments)), []
    if sites.events and phase in SENDING_PHASES:
        common = *sites.kernel_arguments(), sites.events.queue, sites.events.wiring, where, number
        room.append(sites.events.room_for(sites.program.phases[phase], Now(events.used)))
    return [
        *room,
        *(Call(gather_events, (*sites.ends_of(link), where, *which)) for link in fetched),
        Call(sites.kernel(phase), (*common, *which), sites.report_fault),
        *(Call(scatter_events, (*sites.ends_of(link), where, *which)) for link in delivered),
    ]


def connection_calls(
    sites: Sites,
    where: np.ndarray,
    started: np.ndarray,
    arguments: Sequence[np.ndarray],
    number: int,
) -> list[Call]:
    """Run NET_RECEIVE's INITIAL for the connections from `started[0]` on, and move that on."""
    new = Buffer(np.zeros(0, dtype=np.int32))
    find = Call(list_new, (where, started, new, new.used), remedies=growing(new))
    return [find, *event_calls(sites, "connect", where, new, arguments, number)]


def spike_calls(sites: Sites, spikes: np.ndarray, cells: np.ndarray | None) -> list[Call]:
    """Run POST_EVENT at the sites whose entry in `cells` spikes, or else at all of them."""
    neurons = np.arange(len(spikes) - 1)
    if cells is None:
        order, starts, stops = np.arange(sites.n), 0 * neurons, np.full_like(neurons, sites.n)
    else:
        order = np.argsort(cells, kind="stable")
        starts, stops = (np.searchsorted(cells[order], neurons, side) for side in ("left", "right"))  # type: ignore[call-overload]
    events = Buffer(np.zeros(sites.n, dtype=np.int32))
    find = Call(list_events, (spikes, starts, stops, events, events.used), None, growing(events))
    return [find, *event_calls(sites, "post", order.astype(np.int32), events)]


def _start_pool(sites: Sites, name: str) -> Call:
    row = sites.data[sites.row(name)]
    own = row, np.arange(sites.n, dtype=np.uint32)
    place = next(((x.array, x.index) for x in sites.links if x.name == name), own)
    return Call(start_pool, (row, sites.starts[name], *place, not sites.initialized))


@kernel
def clear_all(array: np.ndarray) -> int:
    array[:] = 0.0
    return 0


def initialize(
    sites: Sites,
    perform: Callable[[list[Call]], None] = play_once,
    update_inputs: Callable[[], None] = lambda: None,
) -> None:
    """Start the pools, update what depends on them, and run INITIAL.

    If that fails, the sites stay as they were.
    """
    before, settable = np.zeros_like(sites.data), np.zeros(len(sites.data), dtype=bool)
    settable[sites.settable] = not sites.initialized
    calls = [
        *([sites.events.dropping()] if sites.events else []),
        *phase_calls(sites, "initial", 0, sites.n),
        Call(keep, (sites.data, before, settable, True)),
    ]
    perform([Call(keep, (sites.data, before, settable, False))])
    try:
        perform([_start_pool(sites, name) for name in sites.starts])
        update_inputs()
        perform(calls + (sites.extension.drawing(sites, True) if sites.extension else []))
    except BaseException:
        sites.data[:] = before
        raise
    sites.initialized = True
