"""What an engine in continuous time holds, and its stored form."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from brian2_dca.events.calendar import calendar_shape
from brian2_dca.events.heap import stored_heap
from brian2_dca.events.instants import within_reach
from brian2_dca.events.journal import SOURCE, TRANSITION
from brian2_dca.jit.arrays import aligned_zeros
from brian2_dca.jit.frames import Buffer
from brian2_dca.markov.continuous.agenda import ARRIVAL, Agenda, Window
from brian2_dca.markov.continuous.delays import Delays
from brian2_dca.markov.continuous.lanes import Lane, Lanes
from brian2_dca.markov.continuous.limits import LIMITS
from brian2_dca.markov.continuous.neuron import BOUND, DUE, HEAD, HORIZON, SINCE
from brian2_dca.markov.continuous.room import CHUNK
from brian2_dca.markov.continuous.routes import CURSOR, SENT, SPIKE, Route, Traffic
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.inbox import new_inbox
from brian2_dca.sampling.algorithm import require, stored

LINE = 8  # numbers in a cache line


def _own_route(graph: Graph, transitions: int, delays: Mapping[int, float | Delays]) -> Route:
    lag, row = np.full(transitions, math.nan), np.full(transitions, -1)
    each: list[Delays] = []
    for k, delay in delays.items() if len(graph.target) else ():
        if isinstance(delay, Delays):
            lag[k], row[k] = delay.seconds.min(), len(each)
            each.append(delay)
        else:
            lag[k] = delay
    state = Traffic()
    state.connections, state.is_heap = len(graph.target), bool(each) or len(set(lag[lag >= 0])) > 1
    each = each or [Delays(np.zeros(1), np.zeros(1, dtype=np.uint32))]
    seconds, order = (np.concatenate(x) if len(x) > 1 else x[0] for x in zip(*each, strict=True))
    return Route(graph.first, graph.target, lag, row, seconds, order, state=state)


def own_lines(rows: int, columns: int, dtype: Any) -> np.ndarray:
    """Return rows that share no cache line, so that each can belong to a thread."""
    return aligned_zeros((rows, -(-columns // 32) * 32), dtype)


class Timeline:
    """`columns` are the variables in a row. `delays` has those transitions that have one."""

    def __init__(
        self,
        graph: Graph,
        columns: Sequence[str],
        transitions: int,
        delays: Mapping[int, float | Delays],
    ) -> None:
        self.graph, self.columns = graph, tuple(columns)
        size, width = len(graph.first) - 1, HEAD + len(columns)
        self.rows = aligned_zeros((size, -(-width // LINE) * LINE))
        self.shown = np.zeros((size, len(columns)), dtype=np.int64)
        #: Per neuron: the next block of its stream, and the length of its last step of a search.
        self.counts, self.steps = np.zeros(size, dtype=np.uint64), np.zeros(size)
        self.repeats = np.zeros((size, 2))
        #: The shared values under which the rows have moved and were planned.
        self.known: dict[str, np.ndarray] = {}
        #: The neurons that someone is about to read.
        self.wanted = new_inbox(size, everyone=False)
        self.route = _own_route(graph, transitions, delays)
        arrivals = Buffer(np.zeros(64 * ARRIVAL))
        self.agenda = Agenda(Window(), arrivals, arrivals.used)
        self._lanes: dict[tuple[int, ...], tuple[Lanes, np.ndarray]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lanes": {}}

    def known_value(self, name: str) -> np.ndarray:
        return self.known.setdefault(name, np.full(1, math.nan))

    def lanes(self, count: int, rules: int, event_width: int) -> tuple[Lanes, np.ndarray]:
        """Return at most so many lanes, and room in which each lists neurons."""
        if (key := (count, rules, event_width)) not in self._lanes:
            width = -(-len(self.rows) // count)
            used, (first_leaf, nodes) = -(-len(self.rows) // width), calendar_shape(width)
            events, calendars = own_lines(used, rules, np.int64), own_lines(used, nodes, np.float64)
            outbox = Buffer(np.zeros(2 * event_width * CHUNK * used))
            states, limits = Lane.several(used), own_lines(used, LIMITS, np.float64)
            lanes = Lanes(states, width, first_leaf, calendars, events, limits, event_width, outbox)
            longest = max(calendars.shape[1], CHUNK) + LINE
            self._lanes = {key: (lanes, own_lines(used, longest, np.uint32))}
        return self._lanes[key]

    def capture(self) -> dict[str, Any]:
        return {
            "columns": list(self.columns),
            "rows": self.rows[:, : HEAD + len(self.columns)].copy(),
            "shown": self.shown.copy(),
            "counts": self.counts.copy(),
            "steps": self.steps.copy(),
            "known": {name: value.copy() for name, value in self.known.items()},
            "present": np.array([self.agenda.state.present]),
            "queue": self.route.spikes(),
            "serial": self.route.state.serial,
        }

    def unplanned(self, state: dict[str, Any] | None, time: float) -> dict[str, Any]:
        """Return a stored form in which all neurons look ahead anew, on streams that are unused.

        It has the variables and spikes of an older `state`, or else takes Brian2's at `time`.
        """
        size = len(self.rows)
        if state is None:
            rows = np.zeros((size, HEAD + len(self.columns)))
            rows[:, SINCE] = time
            state = {"columns": list(self.columns), "rows": rows, "present": np.array([time])}
            state |= {"shown": np.zeros_like(self.shown), "queue": np.zeros(0)}
        rows = np.array(state["rows"])
        rows[:, BOUND], rows[:, [HORIZON, DUE]] = 0.0, state["present"]
        fresh = {"rows": rows, "counts": np.zeros(size, np.uint64), "steps": np.zeros(size)}
        return {"known": {}, "serial": 0} | state | fresh

    def _check_queue(self, queue: np.ndarray) -> None:
        first, sources, cursors = self.graph.first, queue[:, SOURCE], queue[:, CURSOR]
        delayed = np.flatnonzero(~np.isnan(self.route.lag))
        require(np.isin(queue[:, TRANSITION], delayed).all(), "a spike has no delay")
        require(((sources >= 0) & (sources < len(self.rows))).all(), "a spike has no source")
        sources = sources.astype(np.int64)
        fits = (first[sources] <= cursors) & (cursors < first[sources + 1])
        fits &= ~np.isnan(queue[:, SENT])
        require(fits.all(), "a spike under way does not fit the connections")

    def restore(self, state: dict[str, Any]) -> None:
        """Adopt a stored form. If it does not fit, raise ValueError and change nothing."""
        agenda, size = self.agenda, len(self.rows)
        require(sorted(state["columns"]) == sorted(self.columns), "the model has other variables")
        order = np.array([state["columns"].index(name) for name in self.columns], dtype=int)
        rows = stored(state, "rows", np.float64, (size, HEAD + len(self.columns)))
        shown = stored(state, "shown", np.int64, self.shown.shape)
        counts = stored(state, "counts", np.uint64, (size,))
        steps = stored(state, "steps", np.float64, (size,))
        (present,) = stored(state, "present", np.float64, (1,))
        known = {name: stored(state["known"], name, np.float64, (1,)) for name in state["known"]}
        queue = stored_heap(state, "queue", SPIKE)
        self._check_queue(queue)
        require(((rows[:, BOUND] >= 0) & (rows[:, BOUND] < np.inf)).all(), "a bound is invalid")
        require((steps >= 0).all(), "a search has an invalid step")
        require((rows[:, SINCE] <= present + 1.0).all(), "a neuron is ahead of its group")
        turns = within_reach(within_reach(np.append(rows[:, [HORIZON, DUE]], queue[:, 0])))
        require((turns >= present).all(), "something is overdue")

        self.rows[:, : rows.shape[1]] = rows[:, np.append(np.arange(HEAD), HEAD + order)]
        self.shown[:] = shown[:, order]
        self.counts[:], self.steps[:], self.repeats[:] = counts, steps, 0
        for name in known.keys() | self.known.keys():
            self.known_value(name)[:] = known.get(name, math.nan)
        self.route.adopt(queue, state["serial"], present)
        modes = agenda.state.is_strict, agenda.state.defers  # of a run that is under way
        agenda.state.memory[:] = Window().memory
        agenda.state.present, (agenda.state.is_strict, agenda.state.defers) = present, modes
        agenda.state.is_shown = 1  # the variables are restored with it
