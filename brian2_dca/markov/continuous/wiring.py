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
from brian2_dca.markov.continuous.lanes import first_from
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
STORED = [TIME, RANK, SOURCE, CURSOR]


#: A spike that needs no table names its synapse by source and target, and by this times the number
#: of earlier synapses between the two. New synapses come later, so they change no name.
EARLIER = 2.0**32


class Made(Struct):
    digest: int = 0  # of what the tables were made from
    by_name: int = 0  # whether each spike has the name of one synapse for its cursor
    delay: float = 0.0  # if all synapses have one; otherwise NaN


@inline
def is_short(buffer: np.ndarray, used: np.ndarray, size: int) -> bool:
    used[0] = size if size > len(buffer) else 0
    return size > len(buffer)


@inline
def digest_of(size: int, delays: np.ndarray, needs_indices: bool) -> int:
    """Apart from a restore, the list of synapses can only grow."""
    word, odd = unsigned(2 * size + needs_indices + 1), unsigned(0x9E3779B97F4A7C15)
    for k in range(len(delays)):
        mixed = (float_bits(np.float64(delays[k])) + unsigned(k + 1) * odd) * odd
        word += (mixed ^ mixed >> unsigned(29)) * odd
    return signed(word)


@inline
def earlier_ones(w: Any, source: int, place: int) -> int:
    first = first_from(w.target, signed(w.first[source]), place, w.target[place])
    return place - first


@outline
def spell_out(w: Any) -> int:
    """Give each synapse that a spike has yet to reach an entry that needs no table."""
    if w.made.by_name:
        return 0
    close_up(w)
    queue, count, total = w.queue, w.queued[0] // SPIKE, 0
    for k in range(count):
        spike = queue[SPIKE * k :]
        left = w.first[signed(spike[SOURCE]) + 1] - spike[CURSOR]
        total += 1 if math.isnan(spike[SENT]) else signed(left)
    if SPIKE * total > len(queue):
        return QUEUE
    w.queued[0], w.made.by_name, varies = SPIKE * total, 1, math.isnan(w.made.delay)
    for k in range(count - 1, -1, -1):  # from the end, so that none is overwritten too soon
        spike = queue[SPIKE * k :]
        time, rank, source, sent = spike[TIME], spike[RANK], signed(spike[SOURCE]), spike[SENT]
        cursor, is_whole = signed(spike[CURSOR]), not math.isnan(sent)
        stop = signed(w.first[source + 1]) if is_whole else cursor + 1
        total -= stop - cursor
        for n in range(cursor, stop):
            place = signed(w.order[n]) if is_whole and varies else n
            earlier = earlier_ones(w, source, place)
            entry = queue[SPIKE * (total + n - cursor) :]
            entry[TIME] = later(sent, w.seconds[n]) if is_whole and varies else time
            entry[RANK] = np.floor(rank % SERIALS) + min(earlier, REPEATS - 1) / REPEATS
            entry[SOURCE], entry[TRANSITION], entry[SENT] = source, 0, math.nan
            entry[CURSOR] = w.target[place] + EARLIER * earlier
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
    """By source, then target, then Brian2's index. `w.target` holds those indices in between."""
    for k in range(len(sources) - 1, -1, -1):
        w.first[sources[k] + 1] -= 1
        w.target[w.first[sources[k] + 1]] = k
    count_up(w.first, sources)
    for source in range(len(w.first) - 1):
        first, count = signed(w.first[source]), signed(w.first[source + 1] - w.first[source])
        for n in range(count):
            w.spare[2 * n], w.spare[2 * n + 1] = targets[w.target[first + n]], w.target[first + n]
        sort_by_instant(w.spare[: 2 * count], 2, w.spare[2 * count :])
        for n in range(count):
            w.target[first + n] = w.spare[2 * n]
            if w.state.is_permuted:
                w.synapse[first + n] = w.spare[2 * n + 1]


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
    if size and (len(targets) != size or len(delays) != size and len(delays) != 1):
        return BAD_INDEX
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
    is_permuted = not is_sorted and (varied > 0 or w.needs_indices)
    for source in range(len(w.first) - 1):
        most = max(most, signed(w.first[source + 1] - w.first[source]))
    if is_short(w.target, w.target_used, size):
        return TARGET
    if is_short(w.synapse, w.synapse_used, size if is_permuted else 0):
        return SYNAPSE
    if is_short(w.seconds, w.seconds_used, varied):
        return SECONDS
    if is_short(w.order, w.order_used, varied):
        return ORDER
    if is_short(w.spare, w.spare_used, 4 * most):
        return SPARE
    w.state.connections, w.state.is_permuted = size, is_permuted
    w.state.shortest, w.made.delay = low, math.nan if varied else high
    for n in range(size if is_sorted else 0):
        w.target[n] = targets[n]
    if not is_sorted:
        sort_synapses(w, sources, targets)
    if varied:
        sort_delays(w, delays)
    return 0


@inline
def place_of(w: Any, spike: np.ndarray) -> int:
    """Return the place of the synapse that a spike names, or -1."""
    if not (spike[SOURCE] < len(w.first) - 1 and spike[CURSOR] < EARLIER * w.state.connections):
        return -1
    source, target = signed(spike[SOURCE]), signed(spike[CURSOR] % EARLIER)
    stop = signed(w.first[source + 1])
    place = first_from(w.target, signed(w.first[source]), stop, target)
    place += signed(spike[CURSOR] // EARLIER)
    return place if place < stop and w.target[place] == target else -1


@outline
def locate(w: Any) -> int:
    for at in range(0, w.queued[0], SPIKE):
        if place_of(w, w.queue[at:]) < 0:
            return BAD_INDEX
    for at in range(0, w.queued[0], SPIKE):
        w.queue[at + CURSOR] = place_of(w, w.queue[at:])
    w.made.by_name = 0
    if math.isnan(w.made.delay) or w.state.is_heap and w.queued[0]:
        make_heap(w)
    else:
        w.state.is_heap = 0
    return 0


@kernel
def arrange(w: Any, sources: np.ndarray, targets: np.ndarray, delays: np.ndarray) -> int:
    digest = digest_of(len(sources), delays, w.needs_indices)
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
    return locate(w) if w.made.by_name else 0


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
        self._more: dict[str, Any] = {"is_heard": is_heard, "at_once": self.at_once}
        self._more |= {"is_post": is_post, "needs_indices": is_post, "size": targets}

    def _call(self, function: Any, route: Route, made: Made, *arguments: Any) -> Call:
        fields: dict[str, Any] = (
            route.record().fields | self._more | {"made": made, "spare": self._spare}
        )
        growing = {k: partial(Remedy, (fields[name],)) for k, name in enumerate(BUFFERS, QUEUE)}
        fields |= {f"{name}_used": fields[name].used for name in BUFFERS}
        return Call(function, (Record(fields), *arguments), remedies=growing)

    def keep_indices(self) -> None:
        """Note that statements use the synapses' own variables."""
        self._more["needs_indices"] = True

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
        spikes = route.spikes().reshape(-1, SPIKE)[:, STORED]
        return {
            "spikes": spikes.ravel(),
            "serial": state.serial,
            "present": np.array([state.present]),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """If a stored form does not fit, raise ValueError and change nothing."""
        spikes = stored_heap(saved, "spikes", len(STORED))
        (present,) = stored(saved, "present", float, (1,))
        require((np.isfinite(spikes) & (spikes >= 0)).all(), "a spike under way is invalid")
        entries = np.zeros((len(spikes), SPIKE))
        entries[:, STORED], entries[:, SENT] = spikes, math.nan
        self._route.adopt(entries, int(saved["serial"]), present)
        self._made.digest, self._made.by_name, self._route.state.is_heap = 0, 1, 0
