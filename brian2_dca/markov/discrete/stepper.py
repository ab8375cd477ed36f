"""The calls that advance a model which changes only at events.

A group starts as an automaton if its model may fit one, and goes on with the general loop from the
moment when it does not. Both give the same law.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call, Remedy, compile_ahead
from brian2_dca.jit.frames import Now, Record
from brian2_dca.markov.discrete.by_state import AT_EDGE, KEPT, SENDS, SPIKES, run_automaton
from brian2_dca.markov.discrete.printer import DiscretePrinter
from brian2_dca.markov.discrete.table_printer import TablePrinter, may_tabulate
from brian2_dca.markov.engine import Engine, Method
from brian2_dca.markov.expressions import Shared, State, walk
from brian2_dca.markov.inbox import follow_constant
from brian2_dca.markov.model import Model
from brian2_dca.markov.printer import load_model
from brian2_dca.markov.state import (
    BAD_RATE,
    NO_CLASS_LEFT,
    RETIRED,
    TOO_MANY_RATES,
    LoopState,
    list_all,
)
from brian2_dca.markov.stepper import Showing, Stepper
from brian2_dca.sampling.dca import MAX_CLASSES
from brian2_dca.sampling.interface import Sampler, TooManyRatesError, clear
from brian2_dca.sampling.methods import DISCRETE_METHODS, empty_sampler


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


class DiscreteStepper(Stepper):
    """If `restorable`, Python may replace the sampler in the middle of the run."""

    def __init__(
        self, engine: Engine, model: Model, inputs: Mapping[str, Any], restorable: bool
    ) -> None:
        super().__init__(engine, model, inputs, DiscretePrinter)
        self.restorable = restorable
        #: How far it must at least go, once it has paused.
        self.bound_for = Now(engine.loop.progress.view("last_event"))
        self._when_busy: Sequence[Call] = ()
        self._masks = {name: np.zeros(1, dtype=np.uint64) for name in model.constants}
        masks = {f"mask_{name}": Now(mask) for name, mask in self._masks.items()}
        self.record = Record(self.arguments | masks)
        # Even a group that has left its automaton can be restored to it in the middle of a run.
        possible = engine.automaton is not None or engine.method.name in DISCRETE_METHODS
        self._fits = possible and may_tabulate(model, engine.graph)
        if self._fits:
            row = np.zeros(len(model.columns) + 3 * len(model.sums))
            fields = {"real": row, "whole": row.view(np.int64), "graph_weight": engine.graph.weight}
            fields["carries"] = row[len(model.columns) :].reshape(-1, 3)
            fields["seen"] = np.full(1 + len(model.values), np.nan)
            arguments = Record(self.arguments | fields), engine.require_automaton()
            module = load_model(TablePrinter, model, weight_index="0")
            self._take = Call(module.take, (*arguments, engine.loop))
            self._show = Call(module.show, arguments)
            self._fill = [Call(module.fill, (*arguments, engine.loop.journal))] * bool(
                model.recorded
            )

    def _take_writes(self) -> list[Call]:
        return [
            Call(follow_constant, (self.engine.inbox.state, mask, self.inputs[name]))
            for name, mask in self._masks.items()
        ]

    def _remedies(self) -> dict[int, Callable[[], Remedy]]:
        arguments, cause = (self.record, self.engine.loop), "a rate that is negative or not finite"
        rates = self.engine.loop.rates
        culprit = Call(
            self.module.list_culprit, arguments, lambda _: self._bad_rate(rates), {}, cause
        )
        return {BAD_RATE: partial(Remedy, first=[culprit])}

    def followed(self) -> Collection[str]:
        """Statements read a variable when they run. Only rates and masks can be out of date."""
        model = self.model
        if self._fits:
            return [name for name, _ in model.variables + model.values]
        read = {node.name for node in walk(*model.hazards) if isinstance(node, State | Shared)}
        return read | set(model.constants)

    def showing(self) -> Showing | None:
        return Showing(self.engine.require_automaton().wanted, self._show) if self._fits else None

    def run_events(self, when_busy: Sequence[Call]) -> list[Call]:
        """Return the calls that run the events up to `progress.until`."""
        self._when_busy = when_busy
        advance = self._advance(self.engine.method)
        return [self._take, advance, *self._fill] if self._fits else [advance]

    def settle(self) -> list[Call]:
        """Return what completes the journal after an interrupt."""
        return self._fill if self._fits else []

    def _advance(self, method: Method) -> Call:
        engine = self.engine
        if not method.by_state:
            return self._general(method)
        if engine.automaton is None:
            engine.replace_method(Method(method.name, empty_sampler(method.name, engine.size)))
            return self._general(engine.method)
        kinds = [
            SPIKES * rule.spike + SENDS * bool(rule.targets) + KEPT * (k in self.kept)
            for k, rule in enumerate(self.model.rules)
        ]
        kinds.append(np.bitwise_or.reduce(kinds))
        arguments = (
            *(engine.automaton, engine.graph, engine.loop, method.sampler),
            *(np.array(kinds), method.name == "bulk", self._fits, method.retired),
        )
        remedies = self.pauses(self._when_busy) | {RETIRED: partial(self._hand_over, method)}
        if self._fits:
            remedies[AT_EDGE] = partial(Remedy, first=[*self._fill, self._take])
        return compile_ahead(Call(run_automaton, arguments, remedies=remedies))

    def _general(self, method: Method) -> Call:
        engine, loop = self.engine, self.engine.loop
        remedies = self._remedies() | self.pauses(self._when_busy)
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
            loop,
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
