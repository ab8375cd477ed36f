"""The calls that advance engines in continuous time, and their faults."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.events.journal import EVENT
from brian2_dca.jit.calls import Assign, Call, Remedy, compile_ahead, stop_if
from brian2_dca.jit.frames import Jobs, Now, Record, Rows
from brian2_dca.jit.records import list_of
from brian2_dca.jit.team import Threads
from brian2_dca.markov.continuous import neuron
from brian2_dca.markov.continuous.agenda import ARRIVALS_FULL, OUTBOX_FULL, QUEUE_FULL
from brian2_dca.markov.continuous.circuit import SHORTEST_WINDOW, TIE, Link, new_circuit
from brian2_dca.markov.continuous.lanes import Request, run_lane
from brian2_dca.markov.continuous.population import (
    AT_ONCE,
    KEPT,
    ROUTED,
    SPIKES,
    TRIGGERED,
    fault_status,
    schedule,
    status_of,
)
from brian2_dca.markov.continuous.printer import ContinuousPrinter
from brian2_dca.markov.continuous.room import CHUNK, MAP
from brian2_dca.markov.continuous.routes import Route
from brian2_dca.markov.continuous.showing import compare_shared, digest_table, keep_shared
from brian2_dca.markov.continuous.timeline import Timeline, own_lines
from brian2_dca.markov.continuous.windows import run_windows
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.expressions import LookUp, Shared, walk
from brian2_dca.markov.inbox import note_all
from brian2_dca.markov.model import Model
from brian2_dca.markov.printer import KNOWN
from brian2_dca.markov.state import BUSY, LOG_FULL
from brian2_dca.markov.stepper import Showing, Stepper
from brian2_dca.rng.stream import SEED, SUBSTREAM

#: Among the inputs: a number for all else that a neuron's plan depends on, or 0 if there is none.
OUTLOOK = "_outlook"
_OF_A_LANE = """lane start stop leaf states requests calendar listed room counts graph routes outbox
    event_width deferred""".split()
_FAULTS = {
    neuron.BAD_RATE: "a rate that is negative or not finite",
    neuron.BAD_REFRACTORY: "a refractory period that is negative or NaN",
    neuron.ABOVE_BOUND: "a rate above its bound",
    neuron.UNBOUNDED: "a rate that cannot be bounded",
    neuron.UNDECIDED: "a condition that cannot be decided",
    neuron.CASCADE: "an endless cascade",
}


def _undelayed(timeline: Timeline, model: Model) -> list[bool]:
    """Return for each transition whether it has `targets` that follow at once."""
    lags = timeline.route.lag if len(timeline.graph.target) else ()
    return [bool(x.targets) and math.isnan(lag) for x, lag in zip(model.rules, lags, strict=False)]


def why_no_window(timeline: Timeline, model: Model) -> str | None:
    if any(_undelayed(timeline, model)) or (timeline.route.lag < SHORTEST_WINDOW).any():
        return "some of its connections have no delay"
    if len(timeline.graph.target) and (
        read := model.read_at_source & (model.written | model.moving)
    ):
        return f"its targets read {min(read)}_pre, which changes"
    return None


class ContinuousStepper(Stepper):
    """Before its calls are asked for, it must `join` its routes."""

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
        self.threads = hire(1 if self.serial_because else engine.threads)
        shape = self.threads.lanes, len(model.rules), EVENT + len(model.recorded)
        self._lanes, self._listed = timeline.lanes(*shape)
        self._notes = np.zeros((len(self._listed), 3, len(model.rules)))

        nodes = list(walk(*model.between_events))
        values = sorted({node.name for node in nodes if isinstance(node, Shared)})
        self._digests = {x.table: np.zeros(1) for x in nodes if isinstance(x, LookUp)}
        self._shared = {name: inputs[name] for name in values}
        self._shared |= {name: Now(digest) for name, digest in self._digests.items()}
        if inputs[OUTLOOK] or OUTLOOK in timeline.known:
            self._shared[OUTLOOK] = inputs[OUTLOOK]
        self._fields = self.arguments | {KNOWN + x: Now(timeline.known_value(x)) for x in values}
        self._fields["real"] = Rows(timeline.rows)
        self._to_show = Record(self._fields | self._scratch() | {"shown": timeline.shown})

    def _scratch(self) -> dict[str, Any]:
        size = self.module.SYSTEM_SIZE
        space = own_lines(1, 4 * size**2 + 3 * size, np.float64)[0]
        matrices, vectors, _ = np.split(space, [4 * size**2, 4 * size**2 + 3 * size])
        return {"matrices": matrices.reshape(4, size, size), "vectors": vectors.reshape(3, size)}

    def peeking(self, peeked: np.ndarray) -> Jobs:
        """Return the job by which another group gets a neuron's present values."""
        return Jobs([Call(self.module.peek, (Record(self._fields | self._scratch()), peeked))])

    def _kinds(self, routed: Collection[int]) -> np.ndarray:
        at_once = np.flatnonzero(_undelayed(self.timeline, self.model))
        routed = {*routed, *np.flatnonzero(self.timeline.route.lag >= 0)}
        sets = {KEPT: self.kept, AT_ONCE: at_once, ROUTED: routed, TRIGGERED: self.model.triggered}
        return np.array(
            [
                SPIKES * rule.spike + sum(bit for bit, members in sets.items() if k in members)
                for k, rule in enumerate(self.model.rules)
            ]
        )

    def join(
        self,
        incoming: Sequence[Route],
        outgoing: Sequence[Route],
        routed: Collection[int],
        peeks: Mapping[str, Jobs],
    ) -> None:
        """Take the routes of the model's pathways, and those that the `routed` transitions take."""
        timeline, kinds = self.timeline, self._kinds(routed)
        self._outgoing = [timeline.route, *outgoing]
        routes = list_of([x.record() for x in (timeline.route, *incoming)])
        deferred = np.zeros((len(timeline.rows) if self.model.may_defer else 1, EVENT))
        common = {"routes": routes, "is_heard": kinds & ~TRIGGERED != 0, "deferred": deferred}
        common["requests"] = Request.several(len(self._listed))
        jobs = [self._job(self._lane(k) | common | dict(peeks)) for k in range(len(self._listed))]
        fields: dict[str, Any] = {
            "rows": timeline.rows,
            "counts": timeline.counts,
            "deferred": deferred,
        }
        fields |= {
            "loop": self.engine.loop,
            "agenda": timeline.agenda,
            "lanes": self._lanes,
            "jobs": Jobs(jobs),
            "incoming": routes,
            "outgoing": list_of([x.record() for x in self._outgoing]),
            "kinds": kinds,
        }
        self.population = Record(fields)

    def _job(self, fields: dict[str, Any]) -> Call:
        """Return the call that runs a lane. It sees no field whose type tells models apart."""
        lane = {name: fields[name] for name in _OF_A_LANE} | {"real": self.timeline.rows}
        lane["glides"] = self.module.GLIDES
        lane["model"] = Jobs([Call(self.module.serve, (Record(fields),))])
        return Call(run_lane, (Record(lane), self.timeline.agenda))

    def _lane(self, lane: int) -> dict[str, Any]:
        timeline, lanes, stream = self.timeline, self._lanes, self.engine.loop.stream
        start, rules = lane * lanes.width, len(self.model.rules)
        own = {
            "seed": Now(stream[SEED:][:1]),
            "substream": Now(stream[SUBSTREAM:][:1]),
            "counts": timeline.counts,
            "steps": timeline.steps,
            "repeats": timeline.repeats,
            "graph": timeline.graph,
            "window": timeline.agenda.state,
            "lane": lane,
            "start": start,
            "stop": start + lanes.width,
            "leaf": lanes.first_leaf - start,
            "states": lanes.states,
            "calendar": lanes.calendars[lane],
            "events": lanes.events[lane],
            "limits": lanes.limits[lane],
            "outbox": lanes.outbox,
            "event_width": lanes.event_width,
            "entry": own_lines(1, lanes.event_width, np.float64)[0],
            "listed": self._listed[lane],
            "room": own_lines(1, MAP + CHUNK * self.module.MAP_SIZE, np.uint64)[0],
            "rates": own_lines(1, rules, np.float64)[0, :rules],
            "notes": self._notes[lane],
        }
        return self._fields | self._scratch() | own

    def start_run(self) -> list[Call | Assign]:
        window = self.timeline.agenda.state
        stale = (Assign(window.view(name), 0) for name in ("is_scheduled", "has_limits"))
        digests = (Call(digest_table, (self.inputs[x], out)) for x, out in self._digests.items())
        return [*super().start_run(), *stale, *digests]

    def followed(self) -> Collection[str]:
        return [*self.model.columns, *(name for name, _ in self.model.values)]

    def _show(self, listed: Any, before_step: bool) -> Call:
        arguments = self.timeline.agenda.state, listed, self.engine.inbox, before_step
        return Call(self.module.show, (self._to_show, *arguments))

    def showing(self) -> Showing:
        wanted = self.timeline.wanted
        return Showing(wanted, self._show(wanted, False))

    def _take_writes(self) -> list[Call]:
        """The neurons move to the present under the old shared values, and then get the new."""
        window, inbox = self.timeline.agenda.state, self.engine.inbox
        pairs = [(self.timeline.known_value(name), x) for name, x in self._shared.items()]
        return [
            *(Call(compare_shared, (window, inbox.state, *pair)) for pair in pairs),
            self._show(inbox, True),
            *(Call(keep_shared, pair) for pair in pairs),
        ]

    def take_changes(self) -> list[Call]:
        return [*super().take_changes(), Call(schedule, (self.population,))]

    def remedies(self, number: int) -> dict[int, Callable[[], Remedy]]:
        """Return those for the statuses that are about it, as the group with this number."""
        wanted = self.timeline.wanted
        showing = [Call(note_all, (wanted.state,)), self._show(wanted, False)]

        def report(fault: int) -> Remedy:
            handle, cause = lambda _: self._raise(fault), _FAULTS[fault]
            stop = Call(stop_if, (np.ones(1, dtype=np.int64),), handle, cause=cause)
            return Remedy(first=[*showing, stop])

        buffers = {(ARRIVALS_FULL, 0): self.timeline.agenda.arrivals}
        buffers[OUTBOX_FULL, 0] = self._lanes.outbox
        buffers |= {(QUEUE_FULL, k): route.queue for k, route in enumerate(self._outgoing)}
        return {
            status_of(LOG_FULL, number): self.pauses(())[LOG_FULL],
            **{status_of(fault_status(x), number): partial(report, x) for x in _FAULTS},
            **{status_of(a, number, b): partial(Remedy, (x,)) for (a, b), x in buffers.items()},
        }

    def _when(self) -> str:
        return f"at t = {self.timeline.agenda.state.fault_time:.9g} s"

    def _raise(self, fault: int) -> None:
        engine, rules, culprit = self.engine, self.model.rules, self.engine.loop.progress.culprit
        own = rules[: len(engine.transitions)]  # the rest are inputs at a checked rate
        who, when = f"neuron {culprit}", self._when()
        rates, tops, (bound, *_) = self._notes[culprit // self._lanes.width]

        def first(test: Callable[[Any, float], bool]) -> str:
            found = (k for k, rule in enumerate(own) if test(rule.rate, tops[k]))
            k = next(found, int(np.argmax(tops[: len(engine.transitions)])))
            return f"transition {engine.transitions[k]!r} of {who}"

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


class Together:
    """The calls that advance some groups as one, to the first one's goal.

    `links` are those of synapses, between groups that are numbered by their place.
    """

    def __init__(self, steppers: Sequence[ContinuousStepper], links: Sequence[Link]) -> None:
        self._steppers = steppers
        own = [
            Link(k, k, TIE if x.serial_because else 0, False, False) for k, x in enumerate(steppers)
        ]
        team = max(steppers, key=lambda x: x.threads.lanes).threads.team
        circuit = new_circuit([x.population for x in steppers], [*own, *links], team)
        self._circuit = Record(circuit._asdict())
        #: How far it must at least go, once it has paused.
        self.bound_for = Now(circuit.pace.view("end"))
        self._settle = compile_ahead(self._call(True, ()))

    def _call(self, only_close: bool, when_busy: Sequence[Call]) -> Call:
        remedies: dict[int, Callable[[], Remedy]] = {}
        for number, stepper in enumerate(self._steppers):
            remedies |= stepper.remedies(number)
            remedies[status_of(BUSY, number)] = partial(Remedy, first=when_busy)
        return Call(run_windows, (self._circuit, only_close), None, remedies)

    def run_events(self, when_busy: Sequence[Call]) -> list[Call]:
        return [self._call(False, when_busy)]

    def settle(self) -> list[Call]:
        """Return what must come first if an interrupt may have left neurons at different times."""
        return [self._settle]
