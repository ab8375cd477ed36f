"""Connections as NEURON has them: an event is due at the spike's own time plus the delay.

Brian2's queues round both to steps, and so can be a step off. These events go straight into the
target's queue. Times are in ms, but for the delays.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.jit import inline, kernel
from brian2_dca.jit.calls import FULL
from brian2_dca.jit.intrinsics import signed
from brian2_dca.nmodl.codegen.queue import PER_PATHWAY, WIDTH, Queue, net_send

#: NEURON dates a crossing of a threshold this much after the end of its step.
LATENESS = 1e-10


class Fan(NamedTuple):
    """Source k's connections are `first[k]`, then `following` of that, and so on up to -1."""

    first: np.ndarray
    following: Any  # a vector in compiled code, a `Buffer` in Python
    targets: np.ndarray
    delays: np.ndarray  # one for all, or one for each
    rests: np.ndarray  # what the first delays have lost by being in seconds, in ms
    number: int  # of the pathway


@kernel
def spread_fan(fan: Fan, sources: np.ndarray) -> int:
    """Return -1 if a delay is negative or NaN."""
    if len(sources) > len(fan.following):
        return FULL
    fan.first[:] = -1
    for k in range(len(sources) - 1, -1, -1):
        if not fan.delays[min(k, len(fan.delays) - 1)] >= 0.0:
            return -1
        fan.following[k], fan.first[sources[k]] = fan.first[sources[k]], k
    return 0


@inline
def _fits(queue: Queue, fan: Fan, spikes: np.ndarray, count: int) -> bool:
    needed = queue.used[0]
    for spike in range(count):
        k = signed(fan.first[spikes[spike]])
        while k >= 0:
            k, needed = signed(fan.following[k]), needed + WIDTH
    return needed <= len(queue.heap)


@inline
def _send(queue: Queue, fan: Fan, source: int, time: float) -> None:
    k = signed(fan.first[source])
    while k >= 0:
        rest = fan.rests[k] if k < len(fan.rests) else 0.0
        due = time + max(1e3 * fan.delays[min(k, len(fan.delays) - 1)] + rest, 0.0)
        net_send(queue, signed(fan.targets[k]), due, 0.0, float(fan.number * PER_PATHWAY + k))
        k = signed(fan.following[k])


@kernel
def send_crossings(queue: Queue, fan: Fan, space: np.ndarray, times: np.ndarray) -> int:
    """Send the spikes of a Brian2 group, at the end of the step that `times` holds."""
    if not _fits(queue, fan, space, signed(space[-1])):
        return FULL
    for k in range(space[-1]):
        _send(queue, fan, space[k], times[0] + 0.5 * times[1] + 0.5 * times[1] + LATENESS)
    return 0


@kernel
def send_events(queue: Queue, fan: Fan, source: Queue) -> int:
    """Send the spikes that `net_event` has made since the last step began."""
    if not _fits(queue, fan, source.spikes, source.spiked[0]):
        return FULL
    for k in range(source.spiked[0]):
        if not math.isnan(source.spike_times[k]):  # as it is for one that was sent before a store
            _send(queue, fan, source.spikes[k], source.spike_times[k])
    return 0


@kernel
def add_pending(queue: Queue, events: np.ndarray) -> int:
    """Each row is a site, a time, a flag and a connection."""
    if queue.used[0] + WIDTH * len(events) > len(queue.heap):
        return FULL
    for row in events:
        net_send(queue, signed(row[0]), row[1], row[2], row[3])
    return 0
