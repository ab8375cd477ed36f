"""The calls that advance an engine, and what to do when the event loop stops early."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.journal import EVENT
from brian2_dca.events.sorting import sort_neurons
from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Assign, Call, Remedy
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.graph import weight_index
from brian2_dca.markov.inbox import Inbox, empty_inbox
from brian2_dca.markov.model import Model
from brian2_dca.markov.printer import load_model
from brian2_dca.markov.state import (
    BUSY,
    LOG_FULL,
    LoopState,
    list_all,
)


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


class Showing(NamedTuple):
    """Where events work on copies: a list of neurons, and the call that shows those."""

    wanted: Inbox
    show: Call


class Stepper:
    """The calls of one run. `inputs` holds the arrays, numbers and tables that the model names."""

    #: Why it cannot use several threads, if so.
    serial_because: str | None = "a model that is constant between events runs on one stream"

    def __init__(self, engine: Engine, model: Model, inputs: Mapping[str, Any], printer: Any):
        self.engine, self.model, self.inputs = engine, model, inputs
        #: The transitions whose events go into the journal.
        self.kept: Collection[int] = ()
        self.module = load_model(printer, model, weight_index(engine.graph))
        for name in set(model.sums) - set(engine.carries):
            engine.carries[name] = np.zeros((engine.size, 3))
        self.arguments = (
            {f"array_{name}": inputs[name] for name, _ in model.variables}
            | {f"carry_{name}": engine.carries[name] for name in model.sums}
            | {f"value_{name}": inputs[name] for name, _ in model.values}
            | {f"table_{name}": inputs[name] for name in model.tables}
            | {name: inputs[name] for name in model.arrays}
        )

    def followed(self) -> Collection[str]:
        """Return the variables of which the inbox must hear when others write them."""
        raise NotImplementedError

    def showing(self) -> Showing | None:
        raise NotImplementedError

    def _take_writes(self) -> list[Call]:
        """Return the calls that see the inbox before it is emptied."""
        raise NotImplementedError

    def start_run(self) -> list[Call | Assign]:
        journal, kept = self.engine.loop.journal, list(self.kept)
        return [
            Assign(journal.used, 0),
            Assign(journal.is_kept, np.isin(np.arange(len(journal.is_kept)), kept)),
            Assign(journal.state.view("width"), EVENT + len(self.model.recorded)),
        ]

    def take_changes(self) -> list[Call]:
        """Return the calls that empty the inbox."""
        engine = self.engine
        taking = Call(take_inbox, (engine.loop, engine.inbox, engine.grid.sorting))
        return [*self._take_writes(), taking]

    def pauses(self, when_busy: Sequence[Call]) -> dict[int, Callable[[], Remedy]]:
        log, journal = self.engine.loop.log, self.engine.loop.journal
        return {
            BUSY: partial(Remedy, first=when_busy),
            LOG_FULL: partial(Remedy, grow=(log.neurons, log.times, journal.entries)),
        }

    def _when(self) -> str:
        return f"at t = {max(self.engine.time, self.engine.loop.progress.last_event):.9g} s"

    def _bad_rate(self, rates: np.ndarray) -> None:
        engine, culprit = self.engine, self.engine.loop.progress.culprit
        for transition, rate in zip(engine.transitions, rates, strict=False):
            if not 0 <= rate < math.inf:
                raise ValueError(
                    f"{engine.name}: transition {transition!r} of neuron {culprit} has the rate "
                    f"{rate} Hz {self._when()}; a rate must be finite and not negative"
                )
        raise ValueError(
            f"{engine.name}: the sum of the rates is too large for a float {self._when()}"
        )
