"""The calls that advance an engine, and what to do when the event loop stops early."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from brian2_dca.events.sorting import sort_neurons
from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call, Remedy
from brian2_dca.jit.frames import Now, Record
from brian2_dca.markov.engine import Engine, Method
from brian2_dca.markov.inbox import Inbox, empty_inbox
from brian2_dca.markov.model import Model
from brian2_dca.markov.printer import load_model
from brian2_dca.markov.state import (
    BUSY,
    LOG_FULL,
    NO_CLASS_LEFT,
    RETIRED,
    TOO_MANY_RATES,
    LoopState,
    list_all,
)
from brian2_dca.sampling.dca import MAX_CLASSES
from brian2_dca.sampling.interface import Sampler, TooManyRatesError, clear
from brian2_dca.sampling.methods import DISCRETE_METHODS, empty_sampler


@kernel
def take_inbox(loop: LoopState, inbox: Inbox, sorting: np.ndarray) -> int:
    """Move the inbox to `loop.changed`."""
    # Rates are updated in the order of the neurons, so the trajectory does not depend on whether
    # some were noted or all.
    count = inbox.state.listed
    for k in range(count):
        loop.changed[k] = inbox.neurons[k]
    if inbox.state.everyone:
        list_all(loop, len(inbox.neurons))
    else:
        sort_neurons(loop.changed, count, sorting)
        loop.progress.changed = count
    empty_inbox(inbox)
    return 0


@kernel
def start_over(loop: LoopState, sampler: Sampler, size: int) -> int:
    clear(sampler)
    list_all(loop, size)
    loop.progress.emptied = 1
    return 0


@kernel
def retire(loop: LoopState, retired: np.ndarray, size: int) -> int:
    retired[0] = True
    list_all(loop, size)
    return 0


class Stepper:
    """The calls of one run. `inputs` holds the arrays, numbers and tables that the model names.

    If `restorable`, Python may replace the sampler in the middle of the run.
    """

    printer: ClassVar[Any]

    def __init__(
        self, engine: Engine, model: Model, inputs: Mapping[str, Any], restorable: bool
    ) -> None:
        self.engine, self.model, self.inputs, self.restorable = engine, model, inputs, restorable
        self._when_busy: Sequence[Call] = ()
        self.module = load_model(self.printer, model, one_weight=len(engine.graph.weight) == 1)
        for name in set(model.sums) - set(engine.carries):
            engine.carries[name] = np.zeros((engine.size, 3))
        self._arguments = (
            {f"array_{name}": inputs[name] for name, _ in model.variables}
            | {f"carry_{name}": engine.carries[name] for name in model.sums}
            | {f"value_{name}": inputs[name] for name, _ in model.values}
            | {f"table_{name}": inputs[name] for name in model.tables}
        )
        self.record = Record(self._arguments | self._fields())

    def _fields(self) -> dict[str, Any]:
        """Return what else the printed code finds in its record."""
        raise NotImplementedError

    def _take_writes(self) -> list[Call]:
        """Return the calls that see the inbox before it is emptied."""
        raise NotImplementedError

    def _loop_state(self) -> tuple[Any, ...]:
        return (self.engine.loop,)

    def _remedies(self) -> dict[int, Callable[[], Remedy]]:
        """Return what to do about the statuses that only this kind of loop has."""
        raise NotImplementedError

    def followed(self) -> Collection[str]:
        """Return the variables of which the inbox must hear when others write them."""
        raise NotImplementedError

    def showing(self) -> tuple[Inbox, Call] | None:
        """If events work on copies, return a list of neurons and the call that shows those."""
        raise NotImplementedError

    def start_run(self) -> list[Call]:
        return []

    def advance(self, when_busy: Sequence[Call] = ()) -> list[Call]:
        """Return the calls that empty the inbox and run the events up to `progress.until`."""
        engine, self._when_busy = self.engine, when_busy
        taking = Call(take_inbox, (engine.loop, engine.inbox, engine.grid.sorting))
        return [*self._take_writes(), taking, self._advance(engine.method)]

    def _pauses(self) -> dict[int, Callable[[], Remedy]]:
        log = self.engine.loop.log
        return {
            BUSY: partial(Remedy, first=self._when_busy),
            LOG_FULL: partial(Remedy, grow=(log.neurons, log.times)),
        }

    def _advance(self, method: Method) -> Call:
        engine, loop = self.engine, self.engine.loop
        remedies = self._remedies() | self._pauses()
        if method.name in DISCRETE_METHODS:
            # Old and new rates together may have filled the classes, so try the new ones alone.
            again = Call(start_over, (loop, method.sampler, engine.size))
            remedies[NO_CLASS_LEFT] = partial(Remedy, first=[again])
            if engine.may_switch:
                remedies[TOO_MANY_RATES] = partial(self._switch, method)
        if self.restorable or TOO_MANY_RATES in remedies:
            remedies[RETIRED] = partial(self._hand_over, method)
        arguments = (
            self.record,
            engine.graph,
            *self._loop_state(),
            method.sampler,
            Now(method.retired),
        )
        cause = "too many distinct rates"
        return Call(self.module.advance, arguments, self._too_many_rates, remedies, cause)

    def _switch(self, method: Method) -> Remedy:
        return Remedy(first=[Call(retire, (self.engine.loop, method.retired, self.engine.size))])

    def _hand_over(self, method: Method) -> Remedy:
        if method.successor is None:
            name = method.name if method.by_state else "composition_rejection"
            method.successor = Method(name, empty_sampler(name, self.engine.size))
        return Remedy(instead=self._advance(method.successor))

    def _too_many_rates(self, status: int) -> None:
        raise TooManyRatesError(
            f"{self.engine.name}: {self._when()} the neurons have more than {MAX_CLASSES} distinct "
            f'rates, too many for method "{self.engine.method.name}"; '
            'use "composition_rejection" or "auto"'
        )

    def _when(self) -> str:
        return f"at t = {max(self.engine.time, self.engine.loop.progress.last_event):.9g} s"

    def _bad_rate(self, status: int) -> None:
        engine, loop = self.engine, self.engine.loop
        for transition, rate in zip(engine.transitions, loop.rates, strict=True):
            if not 0 <= rate < math.inf:
                raise ValueError(
                    f"{engine.name}: transition {transition!r} of neuron {loop.progress.culprit} "
                    f"has the rate {rate} Hz {self._when()}; a rate must be finite and not negative"
                )
        raise ValueError(
            f"{engine.name}: the sum of the rates is too large for a float {self._when()}"
        )
