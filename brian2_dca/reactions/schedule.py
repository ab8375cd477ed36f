"""A network's events and its propensities that vary in time, as flat arrays."""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.checks import check_integer, check_real
from brian2_dca.reactions.definition import Event
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.expressions import TIME, Postfix, suggestion
from brian2_dca.reactions.programs import Assembler, Law, names_in, simplest

#: The further numbers of an event that waits in the heap. Its new values follow them.
WHICH, TURN, VALUES = range(2, 5)
#: How many events can wait at once, besides one of each.
MAX_WAITING = 1000
#: A new count may be this far from a whole number, relatively: amounts come from concentrations.
ROUNDING = 1e-9

# The formulas of an event are its trigger, its delay, and those of its assignments up to `stop`.
EVENT_RULE = np.dtype(
    [("trigger", "i8"), ("stop", "i8")]
    + [(x, "?") for x in ("reads_time", "at_start", "persistent", "values_from_trigger")],
    align=True,
)
#: An event has changed a species, after so many of a run's reactions.
JUMP = np.dtype([("run", "i8"), ("after", "i8"), ("species", "i8"), ("change", "i8")])


class Schedule(NamedTuple):
    """In `values`, the species are followed by the parameters that events set, and the time."""

    species: int
    time: int  # its slot
    starts: np.ndarray  # of those parameters
    varying: np.ndarray  # the reactions whose propensity depends on the time
    is_varying: np.ndarray  # per reaction
    events: np.ndarray
    formulas: np.ndarray
    targets: np.ndarray  # per formula: the slot that it sets
    width: int  # of an entry of the heap


class Timed(NamedTuple):
    """A schedule with one thread's scratch space."""

    schedule: Schedule
    highs: np.ndarray
    turns: np.ndarray  # per event: how often its trigger has changed, counted so that true is odd
    heap: np.ndarray
    jumps: np.ndarray
    samples: np.ndarray  # shared output: run, time, parameter


def new_timed(schedule: Schedule, slots: int, samples: np.ndarray, log_size: int) -> Timed:
    events, width = len(schedule.events), schedule.width
    heap = np.zeros((events and events + MAX_WAITING) * width)
    jumps = np.empty(log_size * (width - VALUES), JUMP)
    return Timed(schedule, np.full(slots, np.nan), np.zeros(events, np.int64), heap, jumps, samples)


def whole(value: Any) -> float:
    """Round a number that is whole but for rounding, and leave any other."""
    count = float(np.rint(value))
    return count if abs(value - count) <= ROUNDING * max(count, 1.0) else value


def event_laws(
    event: Event,
    parse: Callable[..., Postfix],
    species: Collection[str],
    parameters: Collection[str],
) -> list[Law]:
    """Return an event's formulas, and check those that are constant."""
    laws = [parse(event.trigger, "trigger"), parse(str(event.delay), "delay")]
    if not names_in(laws[1]):
        check_real("the delay", laws[1][0], 0)
    for name, formula in event.assignments.items():
        if name not in species and name not in parameters:
            hint = suggestion(name, [*species, *parameters])
            raise ValueError(f"it sets {name!r}, which is neither a species nor a parameter{hint}")
        laws.append(parse(str(formula), "assignment"))
        if name in species and not names_in(laws[-1]):
            check_integer(f"the new count of {name}", whole(laws[-1][0]), 0, MAX_COUNT)
    return [*map(simplest, laws)]


def build_schedule(
    assembler: Assembler,
    species: int,
    starts: Sequence[float],
    propensities: Sequence[Law],
    events: Sequence[Event],
    laws: Sequence[Sequence[Law]],
) -> Schedule:
    rules = np.zeros(len(events), EVENT_RULE)
    bounds = itertools.pairwise(itertools.accumulate(map(len, laws), initial=0))
    for k, (event, own, span) in enumerate(zip(events, laws, bounds, strict=True)):
        flags = event.at_start, event.persistent, event.values_from_trigger
        rules[k] = *span, TIME in names_in(own[0]), *flags
    targets = [assembler.operands[x] for event in events for x in (TIME, TIME, *event.assignments)]
    is_varying = np.array([TIME in names_in(law) for law in propensities])
    return Schedule(
        species,
        assembler.operands[TIME],
        np.array(starts, dtype=float),
        np.flatnonzero(is_varying),
        is_varying,
        rules,
        assembler.add([law for own in laws for law in own]),
        np.array(targets, dtype=np.int64),
        VALUES + max((len(event.assignments) for event in events), default=0),
    )
