"""The calls that advance a model which changes only at events.

A group starts as an automaton if its model may fit one, and goes on with the general loop from the
moment when it does not. Both give the same law.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.jit.calls import Call, Remedy
from brian2_dca.jit.frames import Now, Record
from brian2_dca.markov.discrete.by_state import AT_EDGE, SENDS, SPIKES, run_automaton
from brian2_dca.markov.discrete.printer import DiscretePrinter
from brian2_dca.markov.discrete.table_printer import TablePrinter, may_tabulate
from brian2_dca.markov.engine import Engine, Method
from brian2_dca.markov.expressions import Shared, State, walk
from brian2_dca.markov.inbox import Inbox, follow_constant
from brian2_dca.markov.model import Model
from brian2_dca.markov.printer import load_model
from brian2_dca.markov.state import BAD_RATE, RETIRED
from brian2_dca.markov.stepper import Stepper
from brian2_dca.sampling.methods import DISCRETE_METHODS, empty_sampler


class DiscreteStepper(Stepper):
    printer = DiscretePrinter

    def __init__(
        self, engine: Engine, model: Model, inputs: Mapping[str, Any], restorable: bool
    ) -> None:
        super().__init__(engine, model, inputs, restorable)
        # Even a group that has left its automaton can be restored to it in the middle of a run.
        possible = engine.automaton is not None or engine.method.name in DISCRETE_METHODS
        self._fits = possible and may_tabulate(model, engine.graph)
        if self._fits:
            row = np.zeros(len(model.columns) + 3 * len(model.sums))
            fields = {"real": row, "whole": row.view(np.int64), "graph_weight": engine.graph.weight}
            fields["carries"] = row[len(model.columns) :].reshape(-1, 3)
            fields["seen"] = np.full(1 + len(model.values), np.nan)
            arguments = Record(self._arguments | fields), engine.require_automaton()
            module = load_model(TablePrinter, model, one_weight=True)
            self._take = Call(module.take, (*arguments, engine.loop))
            self._show = Call(module.show, arguments)

    def _fields(self) -> dict[str, Any]:
        self._masks = {name: np.zeros(1, dtype=np.uint64) for name in self.model.constants}
        return {f"mask_{name}": Now(mask) for name, mask in self._masks.items()}

    def _take_writes(self) -> list[Call]:
        return [
            Call(follow_constant, (self.engine.inbox.state, mask, self.inputs[name]))
            for name, mask in self._masks.items()
        ]

    def _remedies(self) -> dict[int, Callable[[], Remedy]]:
        arguments, cause = (self.record, self.engine.loop), "a rate that is negative or not finite"
        culprit = Call(self.module.list_culprit, arguments, self._bad_rate, cause=cause)
        return {BAD_RATE: partial(Remedy, first=[culprit])}

    def followed(self) -> Collection[str]:
        """Statements read a variable when they run. Only rates and masks can be out of date."""
        model = self.model
        if self._fits:
            return [name for name, _ in model.variables + model.values]
        read = {node.name for node in walk(*model.hazards) if isinstance(node, State | Shared)}
        return read | set(model.constants)

    def showing(self) -> tuple[Inbox, Call] | None:
        return (self.engine.require_automaton().wanted, self._show) if self._fits else None

    def advance(self, when_busy: Sequence[Call] = ()) -> list[Call]:
        *taking, running = super().advance(when_busy)
        return [*taking, self._take, running] if self._fits else [*taking, running]

    def _advance(self, method: Method) -> Call:
        engine = self.engine
        if not method.by_state:
            return super()._advance(method)
        if engine.automaton is None:
            engine.replace_method(Method(method.name, empty_sampler(method.name, engine.size)))
            return super()._advance(engine.method)
        kinds = [SPIKES * rule.spike + SENDS * bool(rule.targets) for rule in self.model.rules]
        kinds.append(np.bitwise_or.reduce(kinds))
        arguments = (
            *(engine.automaton, engine.graph, engine.loop, method.sampler),
            *(np.array(kinds), method.name == "bulk", self._fits, method.retired),
        )
        remedies = self._pauses() | {RETIRED: partial(self._hand_over, method)}
        if self._fits:
            remedies[AT_EDGE] = partial(Remedy, first=[self._take])
        return Call(run_automaton, arguments, remedies=remedies)
