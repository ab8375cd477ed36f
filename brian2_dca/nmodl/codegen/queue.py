"""The pending events of a mechanism's sites, as generated kernels use them. Times are in ms."""

import math
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.heap import RANK, TIME, sift, swap
from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import signed

#: The further numbers of an event. `MOVABLE` is its site if `net_move` would move it, or else -1.
MOVABLE, SITE, FLAG, CONNECTION = range(2, 6)
WIDTH = 6
#: A connection is known by `PER_PATHWAY` times the number of its pathway, plus its index there.
PER_PATHWAY, NO_CONNECTION = 2**32, 0.0

#: The entries of `Queue.counts`: the next rank, the events left to this pass, and the latest site.
SERIAL, ALLOWED, LATEST_SITE = range(3)
#: The entries of `Queue.span`: the end of this pass, and the time of the latest event.
UNTIL, LATEST = range(2)
#: What `next_event` returns if it has no site. The last two are also statuses of kernels.
NONE_DUE, CROWDED, RUNAWAY = -1, -2, -3


class Queue(NamedTuple):
    counts: np.ndarray
    span: np.ndarray
    heap: Any  # this and those of spikes are vectors in compiled code, `Buffer`s in Python
    used: np.ndarray  # one number: how much of `heap` is in use
    places: np.ndarray  # per site: 1 + the place of its movable event, or 0
    spikes: Any  # the sites that have spiked since the last step began
    spiked: np.ndarray  # one number: how many
    spike_times: Any  # as long as `spikes`


class Wiring(NamedTuple):
    """`arguments[k][p]` has argument k of pathway p. Pathway 0 is scratch, for no connection."""

    arguments: tuple[tuple[np.ndarray, ...], ...]
    first: np.ndarray  # per site: where `links` has its first connection, or -1
    links: Any  # pairs of a connection and where the site's next one is
    spare: np.ndarray  # one number: the room in the heap that one event may need


@outline
def _sift(heap: np.ndarray, places: np.ndarray, used: int, k: int) -> None:
    sift(heap, WIDTH, MOVABLE, places, used // WIDTH, k)


@outline
def net_send(queue: Queue, site: int, time: float, flag: float, connection: float) -> float:
    """Return 0 if there is no room. As in NEURON, the latest event of flag 1 is the movable one."""
    start = queue.used[0]
    if start + WIDTH > len(queue.heap):
        return 0.0
    if flag == 1.0:
        if queue.places[site]:
            queue.heap[WIDTH * (signed(queue.places[site]) - 1) + MOVABLE] = -1.0
        queue.places[site] = start // WIDTH + 1
    entry = queue.heap[start:]
    entry[TIME], entry[RANK] = time, queue.counts[SERIAL]
    entry[MOVABLE], entry[SITE] = site if flag == 1.0 else -1, site
    entry[FLAG], entry[CONNECTION] = flag, connection
    queue.counts[SERIAL] += 1
    queue.used[0] += WIDTH
    _sift(queue.heap, queue.places, start + WIDTH, start // WIDTH)
    return 1.0


@outline
def net_move(queue: Queue, site: int, time: float) -> float:
    """As in NEURON, the first event stays ahead of those that it comes to tie with."""
    k, heap = signed(queue.places[site]) - 1, queue.heap
    if k < 0:
        return 0.0
    stays_first = k == 0
    for child in range(WIDTH, min(3 * WIDTH, queue.used[0]), WIDTH):
        stays_first &= time <= heap[child + TIME]
    heap[WIDTH * k + TIME] = time
    heap[WIDTH * k + RANK] = -queue.counts[SERIAL] if stays_first else queue.counts[SERIAL]
    queue.counts[SERIAL] += 1
    _sift(queue.heap, queue.places, queue.used[0], k)
    return 1.0


@outline
def next_event(queue: Queue, spare: int) -> tuple[int, float, float, float]:
    """Take the first event of this pass: its site, time, flag and connection. Log spikes."""
    heap = queue.heap
    while queue.used[0] and heap[TIME] <= queue.span[UNTIL]:
        site, time, flag, connection = signed(heap[SITE]), heap[TIME], heap[FLAG], heap[CONNECTION]
        queue.counts[LATEST_SITE], queue.span[LATEST] = site, time
        if queue.counts[ALLOWED] == 0:
            return RUNAWAY, time, flag, connection
        if queue.used[0] + spare > len(heap) or queue.spiked[0] >= min(
            len(queue.spikes), len(queue.spike_times)
        ):
            return CROWDED, time, flag, connection
        if heap[MOVABLE] >= 0.0:
            queue.places[site], heap[MOVABLE] = 0, -1.0
        queue.counts[ALLOWED] -= 1
        queue.used[0] -= WIDTH
        swap(heap, WIDTH, MOVABLE, queue.places, 0, queue.used[0] // WIDTH)
        _sift(heap, queue.places, queue.used[0], 0)
        if not math.isnan(flag):
            return site, time, flag, connection
        queue.spikes[queue.spiked[0]], queue.spike_times[queue.spiked[0]] = site, time
        queue.spiked[0] += 1
    return NONE_DUE, 0.0, 0.0, 0.0


@inline
def existing(wiring: Wiring, connection: float) -> float:
    """Return the connection, or the cleared scratch one if it is none or is gone."""
    pathway, index = signed(connection) // PER_PATHWAY, signed(connection) % PER_PATHWAY
    if 0 < pathway < len(wiring.arguments[0]) and index < len(wiring.arguments[0][pathway]):
        return connection
    for k in range(len(wiring.arguments)):
        wiring.arguments[k][0][0] = 0.0
    return NO_CONNECTION
