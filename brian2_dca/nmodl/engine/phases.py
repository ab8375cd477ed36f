"""The calls that run each phase of a mechanism on its sites."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.jit.calls import FULL, Call, Calls, Remedy, SideBySide, growing, play_once
from brian2_dca.jit.frames import Buffer, Now
from brian2_dca.jit.intrinsics import float_bits
from brian2_dca.nmodl.codegen.printer import NOT_SHARED
from brian2_dca.nmodl.engine.exchange import Link, gather, gather_events, scatter, scatter_events
from brian2_dca.nmodl.engine.sites import DRAWN, UNSET, Sites
from brian2_dca.rng.located import STEP, correlate, fill_normals


@kernel
def set_time(times: np.ndarray, t: float, dt: float) -> int:
    times[0], times[1] = t * 1e3, dt * 1e3
    return 0


@kernel
def set_event_time(times: np.ndarray, t: float, dt: float, now: float, slack: float) -> int:
    """Set the start of the sites' latest step. Between its ticks, a clock shows the next one."""
    times[0], times[1] = (t if t < now + slack else t - dt) * 1e3, dt * 1e3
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


def _exchange(sites: Sites, phase: str, all_links: bool) -> tuple[list[Any], list[Any]]:
    """The arguments for what a phase fetches from outside, and for what it delivers."""
    code = sites.program.phases[phase]

    def arguments(link: Link) -> tuple[np.ndarray, ...]:
        return sites.data[sites.row(link.name)], link.array, link.index

    fetched = [arguments(x) for x in sites.links if all_links or x.name in code.inputs]
    return fetched, [arguments(x) for x in sites.links if x.written and x.name in code.outputs]


def _kernel_call(sites: Sites, phase: str, start: int, stop: int, shared: tuple[str, ...]) -> Call:
    def general() -> Remedy:
        return Remedy(instead=_kernel_call(sites, phase, start, stop, ()))

    arguments = *sites.kernel_arguments(), sites.normals, start, stop
    remedies = {NOT_SHARED: general} if shared else {}
    return Call(sites.kernel(phase, shared), arguments, sites.report_fault, remedies)


def _phase(sites: Sites, phase: str, start: int, stop: int) -> list[Call]:
    # The first phase of a step fetches everything, so that monitors see it.
    fetched, delivered = _exchange(sites, phase, all_links=phase != "advance")
    calls = [Call(gather, (*link, start, stop)) for link in fetched]
    if sites.program.phases[phase].body:
        calls.append(_kernel_call(sites, phase, start, stop, sites.shared_inputs(phase)))
    return calls + [Call(scatter, (*link, start, stop)) for link in delivered]


def _share_out(size: int, threads: int, calls: Callable[[int, int], list[Call]]) -> Calls:
    """Even a light phase is shared out: each range then stays in its own core's cache."""
    # Threads meet at the edges of cache lines.
    edges = sorted({size * k // threads // 8 * 8 for k in range(threads)} | {size})
    lanes = [calls(start, stop) for start, stop in itertools.pairwise(edges)]
    return [SideBySide(lanes)] if len(lanes) > 1 else [*lanes[0]]


def current_calls(sites: Sites, t: Now, dt: float, conductance: bool, threads: int = 1) -> Calls:
    """Start the step at `t`, in seconds, and compute the currents."""
    phase = "conductance" if conductance else "current"
    calls = _share_out(sites.n, threads, lambda start, stop: _phase(sites, phase, start, stop))
    return [Call(set_time, (sites.times, t, dt)), *calls]


def advance_calls(sites: Sites, threads: int = 1) -> Calls:
    """Take the states from t to t + dt."""

    def lane(start: int, stop: int) -> list[Call]:
        calls = []
        if sites.mechanism.noise:
            normals = sites.normals.reshape(len(sites.mechanism.noise), 4, -1)
            calls.append(Call(draw_block, (normals, sites.ids, sites.counters, start, stop)))
            if sites.factor is not None:
                arguments = normals, sites.factor, sites.counters, start, stop
                calls.append(Call(correlate_block, arguments))
        calls += _phase(sites, "advance", start, stop)
        return calls + (sites.extension.calls(sites, start, stop) if sites.extension else [])

    return [*_share_out(sites.n, threads, lane), Call(end_step, (sites.counters,))]


def event_calls(
    sites: Sites,
    phase: str,
    where: np.ndarray,
    events: Buffer,
    arguments: Sequence[np.ndarray] = (),
) -> list[Call]:
    """Run a phase for each entry k in use of `events`, at the site `where[k]`."""
    if not sites.program.phases[phase].body:
        return []
    fetched, delivered = _exchange(sites, phase, all_links=False)
    which = events, Now(events.used)
    common = *sites.kernel_arguments(), where, tuple(arguments)
    return [
        *(Call(gather_events, (*link, where, *which)) for link in fetched),
        Call(sites.kernel(phase), (*common, *which), sites.report_fault),
        *(Call(scatter_events, (*link, where, *which)) for link in delivered),
    ]


def connection_calls(
    sites: Sites, where: np.ndarray, started: np.ndarray, arguments: Sequence[np.ndarray]
) -> list[Call]:
    """Run NET_RECEIVE's INITIAL for the connections from `started[0]` on, and move that on."""
    new = Buffer(np.zeros(0, dtype=np.int32))
    find = Call(list_new, (where, started, new, new.used), remedies=growing(new))
    return [find, *event_calls(sites, "connect", where, new, arguments)]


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


def initialize(sites: Sites, perform: Callable[[list[Call]], None] = play_once) -> None:
    """Run INITIAL. If it fails, the sites stay as they were."""
    before, settable = np.zeros_like(sites.data), np.zeros(len(sites.data), dtype=bool)
    settable[sites.settable] = not sites.initialized
    calls = [
        *_phase(sites, "initial", 0, sites.n),
        Call(keep, (sites.data, before, settable, True)),
    ]
    perform([Call(keep, (sites.data, before, settable, False))])
    try:
        perform(calls + (sites.extension.drawing(sites, True) if sites.extension else []))
    except BaseException:
        sites.data[:] = before
        raise
    sites.initialized = True
