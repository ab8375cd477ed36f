"""The calls that advance an engine, and what to do when the event loop stops early."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call, Playlist
from brian2_dca.jit.frames import Now, Record
from brian2_dca.markov import loop
from brian2_dca.markov.engine import SLACK, Engine
from brian2_dca.markov.inbox import (
    ALL,
    LISTED,
    Inbox,
    follow_constant,
    follow_table,
    note_all,
)
from brian2_dca.markov.loop import (
    CHANGED,
    CULPRIT,
    HELD,
    LAST_EVENT,
    NEXT_HIGH,
    REACHED,
    REPLACED,
    SPIKES,
    UNTIL,
    Work,
)
from brian2_dca.markov.model import Model
from brian2_dca.markov.printer import load_model
from brian2_dca.markov.sorting import sort_neurons
from brian2_dca.sampling.dca import MAX_CLASSES
from brian2_dca.sampling.interface import TooManyRatesError
from brian2_dca.sampling.methods import empty_sampler


@kernel
def begin_step(
    work: Work, inbox: Inbox, sorting: np.ndarray, step: int, dt: float, first: float, end: float
) -> int:
    """Set the span of a step, as far as it lies from `first` to `end`, and empty the inbox."""
    span, start = work.span, max(step * dt, first)
    if span[REACHED] < start - SLACK * dt:  # the group has stood still
        span[REACHED] = work.times[LAST_EVENT] = start
        work.times[NEXT_HIGH] = math.nan
    span[HELD], span[UNTIL] = step * dt, min((step + 1) * dt, end)

    # Rates are updated in the order of the neurons, so the trajectory does not depend on whether
    # some were noted or all.
    count = inbox.state[LISTED]
    for k in range(count):
        work.changed[k] = inbox.neurons[k]
        inbox.is_listed[inbox.neurons[k]] = False
    if inbox.state[ALL]:
        count = len(inbox.neurons)
        for k in range(count):
            work.changed[k] = k
    else:
        sort_neurons(work.changed, count, sorting)
    work.status[CHANGED] = count
    inbox.state[LISTED] = inbox.state[ALL] = 0
    return 0


class Stepper:
    """The calls of one run. `inputs` holds the arrays, numbers and tables that the model names."""

    def __init__(self, engine: Engine, model: Model, inputs: Mapping[str, Any]) -> None:
        self.engine, self.model, self.inputs = engine, model, inputs
        self.module = load_model(model, one_weight=len(engine.graph.weight) == 1)
        for name in set(model.sums) - set(engine.carries):
            engine.carries[name] = np.zeros((engine.size, 3))
        if model.timers and not len(engine.touched):
            engine.touched = np.zeros(engine.size)
        self.masks = {name: np.zeros(1, dtype=np.uint64) for name in model.constants}
        self.record = Record(
            {f"array_{name}": inputs[name] for name, _ in model.variables}
            | {f"mask_{name}": Now(mask) for name, mask in self.masks.items()}
            | {f"carry_{name}": engine.carries[name] for name in model.sums}
            | {f"value_{name}": inputs[name] for name in model.values}
            | {f"table_{name}": inputs[name] for name in model.tables}
            | {"touched": engine.touched}
        )

    def follow_time(self, step: Now, dt: float) -> list[Call]:
        """Return the calls that tell the inbox when the time has changed the rates."""
        state = self.engine.inbox.state
        if self.model.follows_time:
            return [Call(note_all, (state,))]
        return [
            Call(follow_table, (state, self.inputs[name], np.array([-1]), step, dt))
            for name in self.model.clocked_tables
        ]

    def run_step(self, step: Now, dt: float, first: float, end: float) -> list[Call]:
        """Return the calls that empty the inbox and run a step's events from `first` to `end`."""
        engine = self.engine
        calls = [
            Call(follow_constant, (engine.inbox.state, mask, self.inputs[name]))
            for name, mask in self.masks.items()
        ]
        arguments = engine.work, engine.inbox, engine.grid.sorting, step, dt, first, end
        return [*calls, Call(begin_step, arguments), self.advance()]

    def advance(self) -> Call:
        engine = self.engine
        arguments = self.record, engine.graph, engine.work, engine.sampler
        return Call(self.module.advance, arguments, self._resume)

    def _resume(self, status: int) -> Call:
        engine, work = self.engine, self.engine.work
        if status == loop.BAD_RATE:
            raise ValueError(self._describe_bad_rate())
        if status == loop.NO_CLASS_LEFT:
            self._rebuild_sampler()
        engine.reserve_spikes(work.status[SPIKES] + 1)
        work.status[REPLACED] = 0
        return self.advance()

    def _rebuild_sampler(self) -> None:
        """Old and new rates together may have filled the classes, so try the new ones alone."""
        engine = self.engine
        if self._fits_anew(engine.method):
            return
        if not engine.may_switch:
            raise TooManyRatesError(
                f"{engine.name}: {self._when()} the neurons have more than {MAX_CLASSES} distinct "
                'rates, too many for method "dca"; use "composition_rejection" or "auto"'
            )
        self._fits_anew("composition_rejection")

    def _fits_anew(self, method: str) -> bool:
        """Give all rates to an empty sampler, without running an event."""
        engine, work = self.engine, self.engine.work
        engine.replace_sampler(method, empty_sampler(method, engine.size))
        work.changed[: engine.size] = np.arange(engine.size, dtype=np.uint32)
        work.status[CHANGED], work.status[REPLACED] = engine.size, 0
        until, work.span[UNTIL] = work.span[UNTIL], -math.inf
        statuses: list[int] = []
        Playlist([Call(self.module.advance, self.advance().arguments, statuses.append)]).play()
        work.span[UNTIL] = until
        if loop.BAD_RATE in statuses:
            raise ValueError(self._describe_bad_rate())
        return not statuses

    def _when(self) -> str:
        return f"at t = {max(self.engine.time, self.engine.work.times[LAST_EVENT]):.9g} s"

    def _describe_bad_rate(self) -> str:
        engine, work = self.engine, self.engine.work
        Playlist([Call(self.module.list_culprit, (self.record, work))]).play()
        for transition, rate in zip(engine.transitions, work.rates, strict=True):
            if not 0 <= rate < math.inf:
                return (
                    f"{engine.name}: transition {transition!r} of neuron {work.status[CULPRIT]} "
                    f"has the rate {rate} Hz {self._when()}; a rate must be finite and not negative"
                )
        return f"{engine.name}: the sum of the rates is too large for a float {self._when()}"
