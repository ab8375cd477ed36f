"""The calls that advance an engine in continuous time, and its faults."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.jit.calls import Assign, Call, Remedy, stop_if
from brian2_dca.jit.frames import Jobs, Now, Record, Rows
from brian2_dca.jit.team import Threads
from brian2_dca.markov.continuous import agenda as due
from brian2_dca.markov.continuous import neuron
from brian2_dca.markov.continuous.printer import ContinuousPrinter
from brian2_dca.markov.continuous.room import CHUNK, MAP
from brian2_dca.markov.continuous.showing import compare_shared, digest_table, keep_shared
from brian2_dca.markov.continuous.timeline import Timeline, own_lines
from brian2_dca.markov.continuous.windows import run_windows, schedule
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.expressions import LookUp, Shared, walk
from brian2_dca.markov.inbox import note_all
from brian2_dca.markov.model import Model
from brian2_dca.markov.stepper import Showing, Stepper
from brian2_dca.rng.stream import SEED, SUBSTREAM

#: A shorter delay than this gives no window.
SHORTEST_WINDOW = 1e-7
_FAULTS = {
    neuron.BAD_RATE: "a rate that is negative or not finite",
    neuron.BAD_REFRACTORY: "a refractory period that is negative or NaN",
    neuron.ABOVE_BOUND: "a rate above its bound",
    neuron.UNBOUNDED: "a rate that cannot be bounded",
    neuron.UNDECIDED: "a condition that cannot be decided",
    neuron.CASCADE: "an endless cascade",
}


def why_no_window(timeline: Timeline, model: Model) -> str | None:
    if timeline.shortest_delay < SHORTEST_WINDOW:
        return "some of its connections have no delay"
    if len(timeline.graph.target) and (
        read := model.read_at_source & (model.written | model.moving)
    ):
        return f"its targets read {min(read)}_pre, which changes"
    return None


class ContinuousStepper(Stepper):
    def __init__(
        self,
        engine: Engine,
        model: Model,
        inputs: Mapping[str, Any],
        hire: Callable[[int], Threads],
    ) -> None:
        super().__init__(engine, model, inputs, ContinuousPrinter)
        assert engine.timeline
        timeline = self.timeline = engine.timeline
        self.serial_because = why_no_window(timeline, model)
        self._threads = hire(1 if self.serial_because else engine.threads)
        self._lanes, self._listed = timeline.lanes(self._threads.lanes)
        self._notes = np.zeros((len(self._listed), 3, len(model.rules)))

        nodes = list(walk(*model.between_events))
        values = sorted({node.name for node in nodes if isinstance(node, Shared)})
        self._digests = {x.table: np.zeros(1) for x in nodes if isinstance(x, LookUp)}
        self._shared = {name: inputs[name] for name in values}
        self._shared |= {name: Now(digest) for name, digest in self._digests.items()}
        self._fields = self.arguments | {f"known_{x}": Now(timeline.known_value(x)) for x in values}
        self._fields["real"] = Rows(timeline.rows)
        self._records = [self._record(k) for k in range(len(self._listed))]

    def _scratch(self) -> dict[str, Any]:
        size = self.module.SYSTEM_SIZE
        space = own_lines(1, 4 * size**2 + 3 * size, np.float64)[0]
        matrices, vectors, _ = np.split(space, [4 * size**2, 4 * size**2 + 3 * size])
        return {"matrices": matrices.reshape(4, size, size), "vectors": vectors.reshape(3, size)}

    def _record(self, lane: int) -> Record:
        timeline, model, lanes, stream = (
            self.timeline,
            self.model,
            self._lanes,
            self.engine.loop.stream,
        )
        start, routes = lane * lanes.width, timeline.agenda.routes
        own = {
            "seed": Now(stream[SEED:][:1]),
            "substream": Now(stream[SUBSTREAM:][:1]),
            "counts": timeline.counts,
            "steps": timeline.steps,
            "repeats": timeline.repeats,
            "is_heard": routes.spikes | routes.at_once | ~np.isnan(routes.lag),
            "in_windows": not self.serial_because,
            "lane": lane,
            "start": start,
            "stop": start + lanes.width,
            "leaf": lanes.first_leaf - start,
            "states": lanes.states,
            "calendar": lanes.calendars[lane],
            "events": lanes.events[lane],
            "limits": lanes.limits[lane],
            "outbox": lanes.outbox,
            "listed": self._listed[lane],
            "room": own_lines(1, MAP + CHUNK * self.module.MAP_SIZE, np.uint64)[0],
            "rates": own_lines(1, len(model.rules), np.float64)[0, : len(model.rules)],
            "notes": self._notes[lane],
        }
        return Record(self._fields | self._scratch() | own)

    def start_run(self) -> list[Call | Assign]:
        window = self.timeline.agenda.state
        stale = (Assign(window.view(name), 0) for name in ("is_scheduled", "has_limits"))
        digests = (Call(digest_table, (self.inputs[x], out)) for x, out in self._digests.items())
        return [*stale, *digests]

    def followed(self) -> Collection[str]:
        return [*self.model.columns, *(name for name, _ in self.model.values)]

    def _show(self, listed: Any, before_step: bool) -> Call:
        record = Record(self._fields | self._scratch() | {"shown": self.timeline.shown})
        arguments = self.timeline.agenda.state, listed, self.engine.inbox, before_step
        return Call(self.module.show, (record, *arguments))

    def showing(self) -> Showing:
        wanted = self.timeline.wanted
        return Showing(wanted, self._show(wanted, False), [self._run(only_close=True)])

    def _take_writes(self) -> list[Call]:
        """The neurons move to the present under the old shared values, and then get the new."""
        window, inbox = self.timeline.agenda.state, self.engine.inbox
        pairs = [(self.timeline.known_value(name), x) for name, x in self._shared.items()]
        return [
            *(Call(compare_shared, (window, inbox.state, *pair)) for pair in pairs),
            self._show(inbox, True),
            *(Call(keep_shared, pair) for pair in pairs),
        ]

    def _run_events(self) -> list[Call]:
        timeline = self.timeline
        state = timeline.rows, timeline.counts, self.engine.loop, timeline.agenda, self._lanes
        return [Call(schedule, state), self._run(only_close=False)]

    def _run(self, only_close: bool) -> Call:
        timeline, graph = self.timeline, self.engine.graph
        agenda, wanted = timeline.agenda, timeline.wanted

        def report(fault: int) -> Remedy:
            handle, cause = lambda _: self._raise(fault), _FAULTS[fault]
            stop = Call(stop_if, (np.ones(1, dtype=np.int64),), handle, cause=cause)
            return Remedy(first=[Call(note_all, (wanted.state,)), self._show(wanted, False), stop])

        buffers = {
            due.QUEUE_FULL: agenda.queue,
            due.ARRIVALS_FULL: agenda.arrivals,
            due.OUTBOX_FULL: self._lanes.outbox,
        }
        remedies = self._pauses() | {x: partial(report, x) for x in _FAULTS}
        remedies |= {status: partial(Remedy, grow=(x,)) for status, x in buffers.items()}
        state = graph, self.engine.loop, agenda, self._lanes
        if self.serial_because:
            return Call(
                self.module.in_order, (self._records[0], *state, only_close), None, remedies
            )
        jobs = Jobs([Call(self.module.in_a_window, (x, graph, agenda)) for x in self._records])
        arguments = self._threads.team, jobs, timeline.rows, *state, timeline.shortest_delay
        return Call(run_windows, (*arguments, only_close), None, remedies)

    def _when(self) -> str:
        return f"at t = {self.timeline.agenda.state.fault_time:.9g} s"

    def _raise(self, fault: int) -> None:
        engine, rules, culprit = self.engine, self.model.rules, self.engine.loop.progress.culprit
        who, when = f"neuron {culprit}", self._when()
        rates, tops, (bound, *_) = self._notes[culprit // self._lanes.width]

        def first(test: Callable[[Any, float], bool]) -> str:
            found = (k for k, rule in enumerate(rules) if test(rule.rate, tops[k]))
            return f"transition {engine.transitions[next(found, int(np.argmax(tops)))]!r} of {who}"

        unbounded = first(lambda rate, top: rate is not None and not top < math.inf)
        at_once = first(lambda rate, top: rate is None and top > 0)
        if fault == neuron.BAD_RATE:
            self._bad_rate(rates)
        if fault == neuron.ABOVE_BOUND:
            raise RuntimeError(
                f"{engine.name}: {who} has the rate {rates.sum()} Hz {when}, above "
                f"its bound of {bound} Hz. "
                "Unless a TimedArray was changed during the run, this is a fault of brian2_dca"
            )
        messages = {
            neuron.UNBOUNDED: f"the rate of {unbounded} cannot be bounded {when}; limit it with "
            "clip(), write x/(exp(x) - 1) as 1/exprel(x), or use a NeuronGroup",
            neuron.UNDECIDED: f"the condition of {at_once} stays on the edge of holding {when}, "
            "or reads NaN, so its first moment cannot be found; give it a margin",
            neuron.CASCADE: f"an endless cascade: {at_once} would be its "
            f"{neuron.longest_cascade(engine.size) + 1}st without a rate {when}; let the effect "
            "make the condition false, or give the group a refractory period or the transition a "
            "delay",
            neuron.BAD_REFRACTORY: f"{who} has a refractory period that is negative or NaN, or "
            f"a lastspike that is NaN, {when}",
        }
        raise ValueError(f"{engine.name}: {messages[fault]}")
