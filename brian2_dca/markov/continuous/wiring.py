"""Makes a route of Brian2's list of synapses.

In standalone mode only the program knows that list and its delays, so kernels do all of it. They
cannot allocate, and so ask for their buffers. The tables are made again only if the list changes.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.events.heap import RANK, TIME, stored_heap
from brian2_dca.events.instants import later
from brian2_dca.events.journal import SOURCE, TRANSITION
from brian2_dca.events.sorting import sort_by_instant
from brian2_dca.jit import inline, kernel, outline
from brian2_dca.jit.calls import Call, Remedy, play_once
from brian2_dca.jit.frames import Buffer, Record, Struct
from brian2_dca.jit.intrinsics import float_bits, signed, unsigned
from brian2_dca.markov.continuous.routes import (
    CURSOR,
    SENT,
    SERIALS,
    SPIKE,
    Route,
    close_up,
    make_heap,
)
from brian2_dca.sampling.algorithm import require, stored

#: Each buffer has a status by which a kernel asks for more of it. Then come the faults.
BUFFERS = "queue", "target", "synapse", "seconds", "order", "spare"
QUEUE, TARGET, SYNAPSE, SECONDS, ORDER, SPARE, BAD_DELAY, BAD_INDEX = range(1, 9)
#: Spikes to one target by several synapses keep their order by fractions of a rank.
REPEATS = 256


class Made(Struct):
    digest: int = 0  # of the list from which the tables were made
    by_synapse: int = 0  # whether each spike has a synapse's index in Brian2 for its cursor
    delay: float = 0.0  # if all synapses have one; otherwise NaN


@inline
def is_short(buffer: np.ndarray, used: np.ndarray, size: int) -> bool:
    used[0] = size if size > len(buffer) else 0
    return size > len(buffer)


@inline
def digest_of(sources: np.ndarray, targets: np.ndarray, delays: np.ndarray) -> int:
    word, odd = unsigned(len(sources) + 1), unsigned(0x9E3779B97F4A7C15)
    for k in range(len(sources)):
        word = (word ^ (unsigned(sources[k]) << unsigned(32) | unsigned(targets[k]))) * odd
        word ^= word >> unsigned(29)
    for k in range(len(delays)):
        word = (word ^ float_bits(np.float64(delays[k]))) * odd
        word ^= word >> unsigned(29)
    return signed(word)


@outline
def spell_out(w: Any) -> int:
    """Give each synapse that a spike has yet to reach an entry that needs no table."""
    if w.made.by_synapse:
        return 0
    close_up(w)
    queue, count, total = w.queue, w.queued[0] // SPIKE, 0
    for k in range(count):
        spike = queue[SPIKE * k :]
        left = w.first[signed(spike[SOURCE]) + 1] - spike[CURSOR]
        total += 1 if math.isnan(spike[SENT]) else signed(left)
    if SPIKE * total > len(queue):
        return QUEUE
    w.queued[0], w.made.by_synapse, varies = SPIKE * total, 1, math.isnan(w.made.delay)
    for k in range(count - 1, -1, -1):  # from the end, so that none is overwritten too soon
        spike = queue[SPIKE * k :]
        time, rank, source, sent = spike[TIME], spike[RANK], signed(spike[SOURCE]), spike[SENT]
        cursor, is_whole = signed(spike[CURSOR]), not math.isnan(sent)
        stop = signed(w.first[source + 1]) if is_whole else cursor + 1
        total, repeat, previous = total - (stop - cursor), 0, -1
        for n in range(cursor, stop):
            place = signed(w.order[n]) if is_whole and varies else n
            repeat, previous = (repeat + 1) * (w.target[place] == previous), signed(w.target[place])
            entry = queue[SPIKE * (total + n - cursor) :]
            entry[TIME] = later(sent, w.seconds[n]) if is_whole and varies else time
            entry[RANK] = rank % SERIALS + min(repeat, REPEATS - 1) / REPEATS
            entry[SOURCE], entry[TRANSITION], entry[SENT] = source, 0, math.nan
            entry[CURSOR] = w.synapse[place] if w.state.is_permuted else place
    return 0


@inline
def count_up(starts: np.ndarray, ends: np.ndarray) -> None:
    """Set `starts[k]` to the number of `ends` below k."""
    starts[:] = 0
    for k in range(len(ends)):
        starts[ends[k] + 1] += 1
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]


@inline
def sort_synapses(w: Any, sources: np.ndarray, targets: np.ndarray) -> None:
    """By source, then target, then Brian2's index. `w.target` lends its room."""
    count_up(w.starts, targets)
    for k in range(len(sources)):
        w.target[w.starts[targets[k]]] = k
        w.starts[targets[k]] += 1
    count_up(w.starts, sources)
    for n in range(len(sources)):
        k = w.target[n]
        w.synapse[w.starts[sources[k]]] = k
        w.starts[sources[k]] += 1


@inline
def sort_delays(w: Any, delays: np.ndarray) -> None:
    for source in range(len(w.first) - 1):
        first, count = signed(w.first[source]), signed(w.first[source + 1] - w.first[source])
        for n in range(count):
            k = signed(w.synapse[first + n]) if w.state.is_permuted else first + n
            w.spare[2 * n], w.spare[2 * n + 1] = delays[k], first + n
        sort_by_instant(w.spare[: 2 * count], 2, w.spare[2 * count :])
        for n in range(count):
            w.seconds[first + n], w.order[first + n] = w.spare[2 * n], w.spare[2 * n + 1]


@outline
def make_tables(w: Any, sources: np.ndarray, targets: np.ndarray, delays: np.ndarray) -> int:
    size, is_sorted, low, high = len(sources), True, math.inf, 0.0
    for k in range(size):
        if not (0 <= sources[k] < len(w.first) - 1 and 0 <= targets[k] < w.size):
            return BAD_INDEX
        is_sorted &= k == 0 or (sources[k - 1], targets[k - 1]) <= (sources[k], targets[k])
    for k in range(len(delays) if size else 0):
        if not 0.0 <= delays[k] < math.inf:
            return BAD_DELAY
        low, high = min(low, delays[k]), max(high, delays[k])
    count_up(w.first, sources)
    most, varied = 0, size if low < high else 0
    for source in range(len(w.first) - 1 if varied else 0):
        most = max(most, signed(w.first[source + 1] - w.first[source]))
    if is_short(w.target, w.target_used, size):
        return TARGET
    if is_short(w.synapse, w.synapse_used, 0 if is_sorted else size):
        return SYNAPSE
    if is_short(w.seconds, w.seconds_used, varied):
        return SECONDS
    if is_short(w.order, w.order_used, varied):
        return ORDER
    if is_short(w.spare, w.spare_used, 4 * most):
        return SPARE
    w.state.connections, w.state.is_permuted = size, not is_sorted
    w.state.shortest, w.made.delay = low, math.nan if varied else high
    if not is_sorted:
        sort_synapses(w, sources, targets)
    for n in range(size):
        w.target[n] = targets[n if is_sorted else signed(w.synapse[n])]
    if varied:
        sort_delays(w, delays)
    return 0


@outline
def locate(w: Any, sources: np.ndarray, targets: np.ndarray) -> int:
    """Find the places of the synapses that the spikes name."""
    for at in range(0, w.queued[0], SPIKE):
        if not w.queue[at + CURSOR] < len(sources):
            return BAD_INDEX
    for at in range(0, w.queued[0], SPIKE):
        k = signed(w.queue[at + CURSOR])
        low, high = signed(w.first[sources[k]]), signed(w.first[sources[k] + 1])
        while w.state.is_permuted and low < high:
            middle = (low + high) >> 1
            is_below = (signed(w.target[middle]), signed(w.synapse[middle])) < (
                signed(targets[k]),
                k,
            )
            low, high = (middle + 1, high) if is_below else (low, middle)
        w.queue[at + SOURCE], w.queue[at + CURSOR] = sources[k], low if w.state.is_permuted else k
    w.made.by_synapse = 0
    if math.isnan(w.made.delay) or w.state.is_heap and w.queued[0]:
        make_heap(w)
    else:
        w.state.is_heap = 0
    return 0


@kernel
def arrange(w: Any, sources: np.ndarray, targets: np.ndarray, delays: np.ndarray) -> int:
    digest = digest_of(sources, targets, delays)
    if digest != w.made.digest:
        w.made.digest = 0
        status = spell_out(w) or make_tables(w, sources, targets, delays)
        if status:
            return status
        w.made.digest = digest
    for k in range(len(w.lag)):
        is_inside = w.is_post and w.made.delay == 0.0  # then it is part of the target's event
        w.at_once[k] = w.is_heard[k] and is_inside
        w.lag[k] = w.state.shortest if w.is_heard[k] and not is_inside else math.nan
        w.row[k] = 0 if math.isnan(w.made.delay) else -1
    return locate(w, sources, targets) if w.made.by_synapse else 0


@kernel
def spell(w: Any) -> int:
    return spell_out(w)


class Wiring:
    """One pathway's route. `is_heard` tells by transition whether its events take it."""

    def __init__(self, sources: int, targets: int, is_heard: np.ndarray, is_post: bool) -> None:
        def buffer(dtype: Any) -> Buffer:
            return Buffer(np.zeros(1, dtype=dtype))

        count, first = len(is_heard), np.zeros(sources + 1, dtype=np.uint32)
        lag, row = np.full(count, math.nan), np.full(count, -1)
        target, seconds, order, synapse = map(buffer, (np.uint32, float, np.uint32, np.uint32))
        self._route = Route(first, target, lag, row, seconds, order, synapse)
        self._made, self._spare = Made(), buffer(float)
        self.is_heard, self.at_once = is_heard, np.zeros(count, dtype=bool)
        self._more: dict[str, Any] = {
            "made": self._made,
            "is_heard": is_heard,
            "at_once": self.at_once,
        }
        self._more |= {"is_post": is_post, "size": targets}
        self._more["starts"] = np.zeros(max(sources, targets) + 1, dtype=np.uint32)

    def _call(self, function: Any, route: Route, made: Made, *arguments: Any) -> Call:
        fields: dict[str, Any] = (
            route.record().fields | self._more | {"made": made, "spare": self._spare}
        )
        growing = {k: partial(Remedy, (fields[name],)) for k, name in enumerate(BUFFERS, QUEUE)}
        fields |= {f"{name}_used": fields[name].used for name in BUFFERS}
        return Call(function, (Record(fields), *arguments), remedies=growing)

    def arranging(self, name: str, *arrays: np.ndarray) -> Call:
        """The arrays are Brian2's: each synapse's source, target and delay, or one for all."""

        def refuse(status: int) -> None:
            if status == BAD_DELAY:
                raise ValueError(f"{name}: a delay must be finite and not negative")
            raise IndexError(f"{name}: a synapse, or a stored spike, has an index out of range")

        call = self._call(arrange, self._route, self._made, *arrays)
        return replace(call, handle=refuse, cause="a bad delay or index of a synapse")

    def route(self, contents_of: Callable[[Buffer], np.ndarray]) -> Route:
        """Return the route as it is after `arranging`."""
        tables: Any = {x: contents_of(getattr(self._route, x)) for x in BUFFERS[1:-1]}
        return replace(self._route, **tables)

    def capture(self) -> dict[str, Any]:
        state = self._route.state
        route = replace(
            self._route, state=copy.deepcopy(state), queue=copy.deepcopy(self._route.queue)
        )
        if route.queue.used[0] > state.head:
            play_once([self._call(spell, route, copy.deepcopy(self._made))])
        spikes = route.spikes().reshape(-1, SPIKE)[:, [TIME, RANK, CURSOR]]
        return {
            "spikes": spikes.ravel(),
            "serial": state.serial,
            "present": np.array([state.present]),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """If a stored form does not fit, raise ValueError and change nothing."""
        spikes, (present,) = stored_heap(saved, "spikes", 3), stored(saved, "present", float, (1,))
        require((np.isfinite(spikes) & (spikes >= 0)).all(), "a spike under way is invalid")
        entries = np.zeros((len(spikes), SPIKE))
        entries[:, [TIME, RANK, CURSOR]], entries[:, SENT] = spikes, math.nan
        self._route.adopt(entries, int(saved["serial"]), present)
        self._made.by_synapse, self._route.state.is_heap = 1, 0
