"""The errors that end a run."""

import numpy as np

from brian2_dca.reactions.definition import Definition, describe
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.propensities import MAX_PROPENSITY, propensity
from brian2_dca.reactions.runs import Fault
from brian2_dca.reactions.schedule import MAX_WAITING
from brian2_dca.reactions.state import (
    BAD_COUNT,
    BAD_DELAY,
    BAD_VALUE,
    CASCADE,
    CROWDED,
    EVENT_LIMIT,
    TOO_MANY_RATES,
    UNBOUNDED,
    UNDECIDED,
)
from brian2_dca.reactions.tables import Model
from brian2_dca.reactions.triggers import LONGEST_CASCADE
from brian2_dca.sampling.interface import TooManyRatesError
from brian2_dca.sampling.methods import CLASS_LIMIT


class EventLimitError(RuntimeError):
    """A run needed more than `max_events` events to reach its last sample time.

    Examples
    --------
    >>> decay = dca.ReactionNetwork([("X ->", 1.0)])
    >>> try:
    ...     decay.simulate({"X": 1000}, [9], max_events=10)
    ... except dca.reactions.EventLimitError:
    ...     print("stopped")
    stopped
    """


def _of_event(fault: Fault, model: Model, culprit: str, where: str) -> Exception:
    if fault.status == BAD_VALUE:
        name = [*model.species, *model.variables][fault.target]
        allowed = f"a whole number from 0 to {MAX_COUNT}" if name in model.species else "finite"
        return ValueError(f"{culprit} sets {name} to {fault.value} {where}; it must be {allowed}")
    causes = {
        BAD_DELAY: f"has the delay {fault.value}",
        CASCADE: f"is part of a cascade of over {LONGEST_CASCADE} events at one instant",
        CROWDED: f"finds over {MAX_WAITING} delayed events waiting",
        UNDECIDED: "has a trigger that stays so close to changing that its time cannot be found",
    }
    return ValueError(f"{culprit} {causes[fault.status]}, {where}")


def explain(fault: Fault, model: Model, definition: Definition, max_events: int) -> Exception:
    """Return the error for a fault that a kernel has reported."""
    names, values, tables = list(model.species), fault.values, model.tables
    where = f"in run {fault.run} at t = {fault.t:.6g}"
    if fault.status >= BAD_VALUE:
        culprit = definition.events[fault.reaction]._described(fault.reaction)
        return _of_event(fault, model, culprit, where)
    if fault.status == EVENT_LIMIT:
        largest = int(np.argmax(values[: len(names)]))
        return EventLimitError(
            f"the event limit, max_events={max_events}, was passed {where}, when the largest "
            f"count was {names[largest]} = {values[largest]:.0f}; if the model is not explosive, "
            "raise max_events"
        )
    if fault.status == TOO_MANY_RATES:
        return TooManyRatesError(
            f"{CLASS_LIMIT}, and the network has more {where}; "
            'use "auto" or "composition_rejection"'
        )

    reaction = tables.reactions.view(np.recarray)[fault.reaction]
    equation, rate = definition.reactions[fault.reaction]
    culprit = describe(fault.reaction, equation)
    if fault.status == UNBOUNDED:
        return ValueError(f"the propensity {rate!r} of {culprit} has no bound that holds {where}")
    if fault.status == BAD_COUNT:
        changed = tables.changes["species"][reaction.changes_start : reaction.changes_stop]
        if values[changed].max() > MAX_COUNT:
            name = names[changed[values[changed].argmax()]]
            return OverflowError(
                f"the count of {name} overflowed {where}: {culprit} took it above {MAX_COUNT}"
            )
        name = names[changed[values[changed].argmin()]]
        return ValueError(
            f"{culprit} made the count of {name} negative {where}: its propensity {rate!r} must "
            f"be 0 when there is too little {name}. A string is the whole propensity; only a "
            "number is a mass-action constant"
        )

    with np.errstate(all="ignore"):
        value = propensity(reaction, tables.code.view(np.recarray), values)
    kind = "negative" if value < 0 else f"above {MAX_PROPENSITY}" if value > 0 else "not a number"
    reads = tables.reads[reaction.reads_start : reaction.reads_stop]
    counts = ", ".join(f"{names[k]} = {values[k]:.0f}" for k in reads[:10])
    return ValueError(
        f"the propensity of {culprit} is {kind} {where}: {rate!r} gives {value:.6g}"
        + (counts and f" at {counts}")
    )
