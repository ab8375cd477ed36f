"""The calls that advance an engine in continuous time, and its faults."""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call, Remedy
from brian2_dca.jit.frames import Now
from brian2_dca.jit.intrinsics import float_bits, unsigned
from brian2_dca.markov.continuous import horizon
from brian2_dca.markov.continuous.agenda import SHARED_CHANGED
from brian2_dca.markov.continuous.delays import Delays
from brian2_dca.markov.continuous.loop import longest_cascade
from brian2_dca.markov.continuous.printer import ContinuousPrinter
from brian2_dca.markov.continuous.timeline import Timeline
from brian2_dca.markov.expressions import LookUp, Shared, walk
from brian2_dca.markov.functions import Table
from brian2_dca.markov.inbox import Counts, Inbox, note_all
from brian2_dca.markov.state import BAD_RATE
from brian2_dca.markov.stepper import Stepper
from brian2_dca.sampling.class_lists import another_word

_FAULTS = {
    BAD_RATE: "a rate that is negative or not finite",
    horizon.BAD_REFRACTORY: "a refractory period that is negative or NaN",
    horizon.ABOVE_BOUND: "a rate above its bound",
    horizon.UNBOUNDED: "a rate that cannot be bounded",
    horizon.UNDECIDED: "a condition that cannot be decided",
    horizon.CASCADE: "an endless cascade",
}


@kernel
def compare_shared(counts: np.ndarray, state: Counts, known: np.ndarray, value: float) -> int:
    if float_bits(np.float64(value)) != float_bits(known[0]):
        counts[SHARED_CHANGED] = state.everyone = 1
    return 0


@kernel
def keep_shared(known: np.ndarray, value: float) -> int:
    known[0] = value
    return 0


@kernel
def digest_table(table: Table, out: np.ndarray) -> int:
    """Sum a timed array up in one number, by which another array in its place is noticed."""
    word = float_bits(table.step)
    for value in table.values.flat:
        word = another_word(word ^ float_bits(value), 1)
    out[0] = word >> unsigned(11)
    return 0


class ContinuousStepper(Stepper):
    printer = ContinuousPrinter

    @property
    def timeline(self) -> Timeline:
        assert self.engine.timeline is not None
        return self.engine.timeline

    def _fields(self) -> dict[str, Any]:
        timeline, nodes = self.timeline, list(walk(*self.model.between_events))
        values = sorted({node.name for node in nodes if isinstance(node, Shared)})
        self.digests = {x.table: np.zeros(1) for x in nodes if isinstance(x, LookUp)}
        self.shared = {name: self.inputs[name] for name in values}
        self.shared |= {name: Now(digest) for name, digest in self.digests.items()}
        self.tops, size = np.zeros(len(self.model.rules)), self.module.SYSTEM_SIZE
        fields = {"real": timeline.rows, "whole": timeline.rows.view(np.int64)}
        fields |= {"shown": timeline.shown, "tops": self.tops}
        fields |= {"matrices": np.zeros((4, size, size)), "vectors": np.zeros((3, size))}
        more: dict[str, Any] = {f"known_{x}": Now(timeline.known_value(x)) for x in values}
        for k, delay in timeline.delays.items():
            more[f"delay_{k}"] = delay.seconds if isinstance(delay, Delays) else delay
            more |= {f"order_{k}": delay.order} if isinstance(delay, Delays) else {}
        return fields | more

    def start_run(self) -> list[Call]:
        return [Call(digest_table, (self.inputs[x], out)) for x, out in self.digests.items()]

    def followed(self) -> Collection[str]:
        return [*self.model.columns, *(name for name, _ in self.model.values)]

    def showing(self) -> tuple[Inbox, Call]:
        return self.timeline.wanted, self.show_wanted()

    def show_wanted(self) -> Call:
        """Return the call that brings Brian2's arrays up to date for `timeline.wanted`."""
        arguments = self.timeline.agenda, self.timeline.wanted, self.engine.inbox, False
        return Call(self.module.show, (self.record, *arguments))

    def show_all(self) -> list[Call]:
        return [Call(note_all, (self.timeline.wanted.state,)), self.show_wanted()]

    def _take_writes(self) -> list[Call]:
        """The neurons move to the present under the old shared values, and then get the new."""
        agenda, inbox = self.timeline.agenda, self.engine.inbox
        pairs = [(self.timeline.known_value(name), x) for name, x in self.shared.items()]
        return [
            *(Call(compare_shared, (agenda.counts, inbox.state, *pair)) for pair in pairs),
            Call(self.module.show, (self.record, agenda, inbox, inbox, True)),
            *(Call(keep_shared, pair) for pair in pairs),
        ]

    def _loop_state(self) -> tuple[Any, ...]:
        return self.engine.loop, self.timeline.agenda

    def _remedies(self) -> dict[int, Callable[[], Remedy]]:
        def report(fault: int) -> Remedy:
            arguments = self.record, *self._loop_state()
            handle, cause = lambda _: self._raise(fault), _FAULTS[fault]
            culprit = Call(self.module.list_culprit, arguments, handle, cause=cause)
            return Remedy(first=[*self.show_all(), culprit])

        growing = partial(Remedy, grow=(self.timeline.agenda.queue,))
        return {horizon.QUEUE_FULL: growing} | {x: partial(report, x) for x in _FAULTS}

    def _raise(self, fault: int) -> None:
        engine, rules = self.engine, self.model.rules
        neuron, when = f"neuron {engine.loop.progress.culprit}", self._when()

        def first(test: Callable[[Any, float], bool]) -> str:
            found = (k for k, rule in enumerate(rules) if test(rule.rate, self.tops[k]))
            k = next(found, int(np.argmax(self.tops)))
            return f"transition {engine.transitions[k]!r} of {neuron}"

        unbounded = first(lambda rate, top: rate is not None and not top < math.inf)
        at_once = first(lambda rate, top: rate is None and top > 0)
        if fault == BAD_RATE:
            self._bad_rate(fault)
        if fault == horizon.ABOVE_BOUND:
            bound = self.timeline.rows[engine.loop.progress.culprit, horizon.BOUND]
            raise RuntimeError(
                f"{engine.name}: {neuron} has the rate {engine.loop.rates.sum()} Hz {when}, above "
                f"its bound of {bound} Hz. "
                "Unless a TimedArray was changed during the run, this is a fault of brian2_dca"
            )
        messages = {
            horizon.UNBOUNDED: f"the rate of {unbounded} cannot be bounded {when}; limit it with "
            "clip(), write x/(exp(x) - 1) as 1/exprel(x), or use a NeuronGroup",
            horizon.UNDECIDED: f"the condition of {at_once} stays on the edge of holding {when}, "
            "or reads NaN, so its first moment cannot be found; give it a margin",
            horizon.CASCADE: f"an endless cascade: {at_once} would be its "
            f"{longest_cascade(engine.size) + 1}st without a rate {when}; let the effect make the "
            "condition false, or give the group a refractory period or the transition a delay",
            horizon.BAD_REFRACTORY: f"{neuron} has a refractory period that is negative or NaN, or "
            f"a lastspike that is NaN, {when}",
        }
        raise ValueError(f"{engine.name}: {messages[fault]}")
