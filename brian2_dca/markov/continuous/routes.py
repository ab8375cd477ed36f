"""The connections along which a group's events travel, each set with its spikes under way.

A group's own `connectivity` is one route, and each pathway of synapses is another. Compiled code
sees a route as a record with the fields of `Route`.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from brian2_dca.events.heap import RANK, TIME, sift, swap
from brian2_dca.events.instants import end_of, later, start_of
from brian2_dca.events.journal import SOURCE, TRANSITION, Journal
from brian2_dca.jit import inline, kernel, outline
from brian2_dca.jit.calls import FULL, growing
from brian2_dca.jit.frames import Buffer, Record, Struct
from brian2_dca.jit.intrinsics import prefetch, signed

#: A spike is an event with the place of its next connection, and the time at which it was sent.
#: If that is NaN, it goes to the one connection at `CURSOR`, and to no other.
CURSOR, SENT = 4, 5
SPIKE = 6
#: A spike's rank is a serial number below this. Without a delay it also has its round, times this.
SERIALS, LAST_ROUND = 2.0**36, 2**16 - 1


class Traffic(Struct):
    head: int = 0  # where the queue starts
    is_heap: int = 0  # if not, it is sorted
    serial: int = 0
    present: float = 0.0  # where the targets stood when they last stopped
    settled: int = 0  # the serial number then
    connections: int = 0
    shortest: float = math.inf  # of the delays
    is_permuted: int = 0  # whether `synapse` is in use; if not, a synapse's place is its index


@dataclass
class Route:
    first: Any  # as in `Graph`
    target: Any
    lag: np.ndarray  # per transition of the source: its delay; NaN if it sends nothing this way
    row: np.ndarray  # in the next two, if each connection has its own delay; otherwise -1
    seconds: Any  # as in `Delays`, one row after another
    order: Any
    synapse: Any = field(default_factory=lambda: np.zeros(1, dtype=np.uint32))  # Brian2's indices
    state: Traffic = field(default_factory=Traffic)
    queue: Buffer = field(default_factory=lambda: Buffer(np.zeros(64 * SPIKE)))

    def record(self) -> Record:
        return Record(vars(self) | {"queued": self.queue.used})

    def growing(self) -> Any:
        return growing(self.queue)

    def spikes(self) -> np.ndarray:
        return self.queue.array[self.state.head : self.queue.used[0]].copy()

    def adopt(self, spikes: np.ndarray, serial: int, present: float) -> None:
        """Take sorted spikes, which are a heap too."""
        self.queue.assign(spikes.ravel())
        self.state.head, self.state.present = 0, present
        self.state.serial = self.state.settled = serial


@inline
def next_time(route: Any) -> float:
    head = route.state.head
    return route.queue[head + TIME] if head < route.queued[0] else math.inf


@inline
def is_ready(route: Any, round: int) -> bool:
    """Whether there is a spike, and the first was sent before this round of an instant."""
    head = route.state.head
    return head < route.queued[0] and route.queue[head + RANK] < round * SERIALS


@outline
def sift_queue(queue: np.ndarray, queued: np.ndarray, count: int, k: int) -> None:
    sift(queue, SPIKE, 0, queued, count, k)


@outline
def close_up(route: Any) -> None:
    queue, head = route.queue, route.state.head
    for k in range(route.queued[0] - head):
        queue[k] = queue[head + k]
    route.queued[0], route.state.head = route.queued[0] - head, 0


@inline
def make_heap(route: Any) -> None:
    close_up(route)
    route.state.is_heap = 1
    for k in range(route.queued[0] // SPIKE):
        sift_queue(route.queue, route.queued, k + 1, k)


@inline
def make_room(route: Any, spikes: int) -> bool:
    """Return whether so many more fit. Moving the queue up pays only if that halves it."""
    if (
        route.queued[0] + SPIKE * spikes > len(route.queue)
        and 2 * route.state.head > route.queued[0]
    ):
        close_up(route)
    return route.queued[0] + SPIKE * spikes <= len(route.queue)


@inline
def send(route: Any, source: int, transition: int, t: float, round: int) -> None:
    """Queue what an event sends. There must be room."""
    first, row, state = signed(route.first[source]), route.row[transition], route.state
    if math.isnan(route.lag[transition]) or first == route.first[source + 1]:
        return
    queue, k = route.queue, route.queued[0] // SPIKE
    delay = route.seconds[row * state.connections + first] if row >= 0 else route.lag[transition]
    time = later(t, delay)
    rank = state.serial + (min(round, LAST_ROUND) * SERIALS if time <= end_of(t) else 0.0)
    entry = queue[SPIKE * k :]
    entry[TIME], entry[RANK], entry[SOURCE], entry[TRANSITION] = time, rank, source, transition
    entry[CURSOR], entry[SENT] = first, t
    state.serial, route.queued[0] = (state.serial + 1) % signed(SERIALS), SPIKE * (k + 1)
    if state.is_heap:
        sift_queue(queue, route.queued, k + 1, k)
        return
    while SPIKE * k > state.head and queue[SPIKE * (k - 1) + TIME] > time:
        swap(queue, SPIKE, 0, route.queued, k, k - 1)
        k -= 1


@inline
def take_first_spike(route: Any) -> tuple[int, int]:
    """Return its next connections, as many as have one delay and follow each other."""
    state = route.state
    spike = route.queue[state.head :]
    source, cursor = signed(spike[SOURCE]), signed(spike[CURSOR])
    row, last = route.row[signed(spike[TRANSITION])], signed(route.first[source + 1])
    first, count = cursor, last - cursor
    if math.isnan(spike[SENT]):
        count = 1
    elif row >= 0:
        seconds, order = (
            route.seconds[row * state.connections :],
            route.order[row * state.connections :],
        )
        first, count = signed(order[cursor]), 1
        while cursor + count < last and seconds[cursor + count] == seconds[cursor]:
            if order[cursor + count] != first + count:
                break
            count += 1
        if cursor + count < last:
            spike[CURSOR], spike[TIME] = cursor + count, later(spike[SENT], seconds[cursor + count])
            spike[RANK] = (
                spike[RANK] if spike[TIME] <= end_of(spike[SENT]) else spike[RANK] % SERIALS
            )
            sift_queue(spike, route.queued, route.queued[0] // SPIKE, 0)
            return first, first + count
    if state.is_heap:
        route.queued[0] -= SPIKE
        swap(spike, SPIKE, 0, route.queued, 0, route.queued[0] // SPIKE)
        sift_queue(spike, route.queued, route.queued[0] // SPIKE, 0)
    else:
        state.head += SPIKE
    if state.head < route.queued[0]:
        prefetch(route.first, signed(route.queue[state.head + SOURCE]))
    return first, first + count


@inline
def follow_targets(route: Any, now: float) -> None:
    """If the targets have jumped in time, or gone on without this route, its spikes go along."""
    state, queue = route.state, route.queue
    if not start_of(state.present) <= now <= end_of(state.present):
        for at in range(state.head, route.queued[0], SPIKE):
            if queue[at + RANK] % SERIALS < state.settled:
                queue[at + TIME] = later(queue[at + TIME], now - state.present)
                queue[at + SENT] = later(queue[at + SENT], now - state.present)
        if state.head < route.queued[0]:
            make_heap(route)  # rounding can make ties
        state.present = now


@kernel
def send_journal(route: Any, journal: Journal) -> int:
    """Send the events of a group that has run on its own."""
    if not make_room(route, journal.used[0] // journal.state.width):
        return FULL
    for at in range(0, journal.used[0], journal.state.width):
        event = journal.entries[at:]
        send(route, signed(event[SOURCE]), signed(event[TRANSITION]), event[TIME], 0)
    return 0


@kernel
def send_listed(route: Any, space: np.ndarray, t: float) -> int:
    """Send the spikes that a group on the grid has in this step."""
    if not make_room(route, space[-1]):
        return FULL
    for k in range(space[-1]):
        send(route, signed(space[k]), 0, t, 0)
    return 0
