"""The calls that advance an engine, and what to do when the event loop stops early."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.events.sorting import sort_neurons
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.calls import Call, Remedy
from brian2_dca.jit.frames import Now, Record
from brian2_dca.markov import state as loop
from brian2_dca.markov.discrete.printer import DiscretePrinter
from brian2_dca.markov.engine import SLACK, Engine, Holder
from brian2_dca.markov.inbox import ALL, LISTED, Inbox, empty_inbox, follow_constant
from brian2_dca.markov.model import Model
from brian2_dca.markov.printer import load_model
from brian2_dca.markov.state import (
    BEGUN,
    CHANGED,
    CULPRIT,
    EMPTIED,
    LAST_EVENT,
    NEXT_HIGH,
    REACHED,
    UNTIL,
    Work,
)
from brian2_dca.sampling.dca import MAX_CLASSES
from brian2_dca.sampling.interface import Sampler, TooManyRatesError, clear
from brian2_dca.sampling.methods import DISCRETE_METHODS, empty_sampler


@kernel
def begin_step(
    work: Work, inbox: Inbox, sorting: np.ndarray, step: int, dt: float, first: float, end: float
) -> int:
    """Set the span of a step, as far as it lies from `first` to `end`, and empty the inbox."""
    span, start = work.span, max(step * dt, first)
    if span[REACHED] < start - SLACK * dt:  # the group has stood still
        span[REACHED] = work.times[LAST_EVENT] = start
        work.times[NEXT_HIGH] = math.nan
    span[BEGUN], span[UNTIL] = step * dt, min((step + 1) * dt, end)

    # Rates are updated in the order of the neurons, so the trajectory does not depend on whether
    # some were noted or all.
    count = inbox.state[LISTED]
    for k in range(count):
        work.changed[k] = inbox.neurons[k]
    if inbox.state[ALL]:
        list_all(work, len(inbox.neurons))
    else:
        sort_neurons(work.changed, count, sorting)
        work.status[CHANGED] = count
    empty_inbox(inbox)
    return 0


@inline
def list_all(work: Work, size: int) -> None:
    for k in range(size):
        work.changed[k] = k
    work.status[CHANGED] = size


@kernel
def start_over(work: Work, sampler: Sampler, size: int) -> int:
    clear(sampler)
    list_all(work, size)
    work.status[EMPTIED] = 1
    return 0


@kernel
def retire(work: Work, retired: np.ndarray, size: int) -> int:
    retired[0] = True
    list_all(work, size)
    return 0


class Stepper:
    """The calls of one run. `inputs` holds the arrays, numbers and tables that the model names.

    If `restorable`, Python may replace the sampler in the middle of the run.
    """

    printer: Any = DiscretePrinter

    def __init__(
        self, engine: Engine, model: Model, inputs: Mapping[str, Any], restorable: bool
    ) -> None:
        self.engine, self.model, self.inputs, self.restorable = engine, model, inputs, restorable
        self.module = load_model(self.printer, model, one_weight=len(engine.graph.weight) == 1)
        for name in set(model.sums) - set(engine.carries):
            engine.carries[name] = np.zeros((engine.size, 3))
        self.record = Record(
            {f"array_{name}": inputs[name] for name, _ in model.variables}
            | {f"carry_{name}": engine.carries[name] for name in model.sums}
            | {f"value_{name}": inputs[name] for name, _ in model.values}
            | {f"table_{name}": inputs[name] for name in model.tables}
            | self._fields()
        )

    def _fields(self) -> dict[str, Any]:
        """Return what else the printed code finds in its record."""
        self.masks = {name: np.zeros(1, dtype=np.uint64) for name in self.model.constants}
        return {f"mask_{name}": Now(mask) for name, mask in self.masks.items()}

    def _take_writes(self) -> list[Call]:
        return [
            Call(follow_constant, (self.engine.inbox.state, mask, self.inputs[name]))
            for name, mask in self.masks.items()
        ]

    def _loop_state(self) -> tuple[Any, ...]:
        return (self.engine.work,)

    def _remedies(self) -> dict[int, Callable[[], Remedy]]:
        culprit = Call(self.module.list_culprit, (self.record, self.engine.work), self._bad_rate)
        return {loop.BAD_RATE: partial(Remedy, first=[culprit])}

    def run_step(self, step: Now | int, dt: float, first: float, end: float) -> list[Call]:
        """Return the calls that empty the inbox and run a step's events from `first` to `end`."""
        engine = self.engine
        arguments = engine.work, engine.inbox, engine.grid.sorting, step, dt, first, end
        return [*self._take_writes(), Call(begin_step, arguments), self._advance(engine.holder)]

    def _advance(self, holder: Holder) -> Call:
        engine, work = self.engine, self.engine.work
        remedies: dict[int, Any] = self._remedies() | {
            loop.BUSY: Remedy,
            loop.LOG_FULL: partial(Remedy, grow=(work.spike_i, work.spike_t)),
        }
        if holder.method in DISCRETE_METHODS:
            # Old and new rates together may have filled the classes, so try the new ones alone.
            again = Call(start_over, (work, holder.sampler, engine.size))
            remedies[loop.NO_CLASS_LEFT] = partial(Remedy, first=[again])
            if engine.may_switch:
                remedies[loop.TOO_MANY_RATES] = partial(self._switch, holder)
        if self.restorable or loop.TOO_MANY_RATES in remedies:
            remedies[loop.RETIRED] = partial(self._hand_over, holder)
        arguments = (
            self.record,
            engine.graph,
            *self._loop_state(),
            holder.sampler,
            Now(holder.retired),
        )
        return Call(self.module.advance, arguments, self._too_many_rates, remedies)

    def _switch(self, holder: Holder) -> Remedy:
        return Remedy(first=[Call(retire, (self.engine.work, holder.retired, self.engine.size))])

    def _hand_over(self, holder: Holder) -> Remedy:
        if holder.successor is None:
            method = "composition_rejection"
            holder.successor = Holder(method, empty_sampler(method, self.engine.size))
        return Remedy(instead=self._advance(holder.successor))

    def _too_many_rates(self, status: int) -> None:
        raise TooManyRatesError(
            f"{self.engine.name}: {self._when()} the neurons have more than {MAX_CLASSES} distinct "
            f'rates, too many for method "{self.engine.holder.method}"; '
            'use "composition_rejection" or "auto"'
        )

    def _when(self) -> str:
        return f"at t = {max(self.engine.time, self.engine.work.times[LAST_EVENT]):.9g} s"

    def _bad_rate(self, status: int) -> None:
        engine, work = self.engine, self.engine.work
        for transition, rate in zip(engine.transitions, work.rates, strict=True):
            if not 0 <= rate < math.inf:
                raise ValueError(
                    f"{engine.name}: transition {transition!r} of neuron {work.status[CULPRIT]} "
                    f"has the rate {rate} Hz {self._when()}; a rate must be finite and not negative"
                )
        raise ValueError(
            f"{engine.name}: the sum of the rates is too large for a float {self._when()}"
        )
