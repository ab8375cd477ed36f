"""What an engine in continuous time holds besides its sampler and stream, and its stored form."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from brian2_dca.events.heap import stored_heap
from brian2_dca.jit.arrays import aligned_zeros
from brian2_dca.jit.frames import Buffer
from brian2_dca.markov.continuous import agenda as due
from brian2_dca.markov.continuous.delays import Delays
from brian2_dca.markov.continuous.horizon import BOUND, DUE, HEAD, SINCE, STEP
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.inbox import new_inbox
from brian2_dca.sampling.algorithm import require, stored

LINE = 8  # numbers in a cache line


class Timeline:
    """`columns` are the variables in a row. `delays` has those transitions that have one."""

    def __init__(
        self, graph: Graph, columns: Sequence[str], delays: Mapping[int, float | Delays]
    ) -> None:
        self.graph, self.columns, self.delays = graph, tuple(columns), dict(delays)
        size, width = len(graph.first) - 1, HEAD + len(columns)
        self.rows = aligned_zeros((size, -(-width // LINE) * LINE))
        self.shown = np.zeros((size, len(columns)), dtype=np.int64)
        #: The shared values under which the rows have moved and were planned.
        self.known: dict[str, np.ndarray] = {}
        #: The neurons that someone is about to read.
        self.wanted = new_inbox(size, everyone=False)
        queue = Buffer(np.zeros(64 * due.SPIKE))
        self.agenda = due.Agenda(
            present=np.zeros(1),
            counts=np.zeros(4, dtype=np.int64),
            alarms=np.zeros(size * due.ALARM),
            places=np.zeros(size, dtype=np.uint32),
            queue=queue,
            queued=queue.used,
            repeats=np.zeros((size, 2)),
        )

    def known_value(self, name: str) -> np.ndarray:
        return self.known.setdefault(name, np.zeros(1))

    def capture(self) -> dict[str, Any]:
        agenda = self.agenda
        return {
            "columns": list(self.columns),
            "rows": self.rows[:, : HEAD + len(self.columns)].copy(),
            "shown": self.shown.copy(),
            "known": {name: value.copy() for name, value in self.known.items()},
            "present": agenda.present.copy(),
            "alarms": agenda.alarms[: agenda.counts[due.ALARMS] * due.ALARM].copy(),
            "queue": agenda.queue.array[: agenda.queued[0]].copy(),
            "serial": agenda.counts[due.SERIAL].item(),
        }

    def blank(self, time: float) -> dict[str, Any]:
        """Return the stored form in which every neuron is taken from its variables at `time`."""
        rows = np.zeros((len(self.rows), HEAD + len(self.columns)))
        rows[:, SINCE] = time
        empty = {"alarms": np.zeros(0), "queue": np.zeros(0), "known": {}, "serial": 0}
        blank = {"rows": rows, "shown": np.zeros_like(self.shown), "present": np.array([time])}
        return {"columns": list(self.columns), **blank, **empty}

    def _check_queue(self, queue: np.ndarray) -> None:
        first, sources, cursors = self.graph.first, queue[:, due.SOURCE], queue[:, due.CURSOR]
        require(np.isin(queue[:, due.TRANSITION], list(self.delays)).all(), "a spike has no delay")
        require(((sources >= 0) & (sources < len(self.rows))).all(), "a spike has no source")
        sources = sources.astype(np.int64)
        fits = (first[sources] <= cursors) & (cursors < first[sources + 1])
        require(fits.all(), "a spike under way does not fit the connections")

    def restore(self, state: dict[str, Any]) -> None:
        """Adopt a stored form. If it does not fit, raise ValueError and change nothing."""
        agenda, size = self.agenda, len(self.rows)
        require(state["columns"] == list(self.columns), "the model has other variables")
        rows = stored(state, "rows", np.float64, (size, HEAD + len(self.columns)))
        shown = stored(state, "shown", np.int64, self.shown.shape)
        present = stored(state, "present", np.float64, (1,))
        known = {name: stored(state["known"], name, np.float64, (1,)) for name in state["known"]}
        alarms = stored_heap(state, "alarms", due.ALARM)
        queue = stored_heap(state, "queue", due.SPIKE)
        self._check_queue(queue)
        neurons = alarms[:, due.RANK].astype(np.int64) % due.READY
        distinct = (neurons < size).all() and len(np.unique(neurons)) == len(neurons)
        require(
            distinct and ((alarms >= 0) & (alarms < np.inf)).all(),
            "an alarm has no neuron of its own",
        )
        times = np.full(size, np.inf)
        times[neurons] = alarms[:, due.TIME]
        require(((times == rows[:, DUE]) | (rows[:, STEP] == 0)).all(), "an alarm is missing")
        require(((rows[:, BOUND] >= 0) & (rows[:, BOUND] < np.inf)).all(), "a bound is invalid")
        require((rows[:, SINCE] <= present).all(), "a neuron is ahead of its group")

        self.rows[:, : rows.shape[1]], self.shown[:], agenda.present[:] = rows, shown, present
        for name in known.keys() | self.known.keys():
            self.known_value(name)[:] = known.get(name, 0.0)
        agenda.alarms[: alarms.size], agenda.places[:] = alarms.ravel(), 0
        agenda.places[neurons] = 1 + np.arange(len(neurons))
        agenda.queue.assign(queue.ravel())
        agenda.counts[:] = agenda.repeats[:] = 0
        agenda.counts[[due.ALARMS, due.SERIAL]] = len(alarms), state["serial"]
        agenda.counts[due.SHOWN] = 1  # the variables are restored with it
