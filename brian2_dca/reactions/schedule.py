"""A network's events and its propensities that vary in time, as flat arrays."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.checks import check_integer, check_real
from brian2_dca.reactions.courses import new_courses
from brian2_dca.reactions.definition import Event, text_of
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.expressions import (
    KEPT,
    TIME,
    Postfix,
    parse_expression,
    parse_new_value,
    suggestion,
)
from brian2_dca.reactions.programs import Assembler, Law, names_in, simplest
from brian2_dca.reactions.propensities import Operation

#: The further numbers of an event that waits in the heap. What it keeps for its new values follows.
WHICH, TURN, VALUES = range(2, 5)
#: The column of a switch's number in the heap of searches, and that heap's width.
SWITCH, SWITCH_WIDTH = 1, 2
#: How many events can wait at once, besides one of each.
MAX_WAITING = 1000
#: A new count may be this far from a whole number, relatively: amounts come from concentrations.
ROUNDING = 1e-9

# An event's formulas are its trigger, its delay, and two for each assignment: what is computed when
# the trigger fires, and the new value, which may read that.
EVENT_RULE = np.dtype(
    [(x, "i8") for x in ("trigger", "first_assignment", "assignments")]
    + [("switches_start", "i8"), ("switches_stop", "i8"), ("at_start", "?"), ("persistent", "?")],
    align=True,
)
ASSIGNMENT = np.dtype([("target", "i8"), ("may_be_infinite", "?")], align=True)
# A switch puts its result into `slot`. `reads_more` says if its formula reads more than the time.
SWITCH_RULE = np.dtype(
    [(x, "i8") for x in ("formula", "operation", "slot", "event")] + [("reads_more", "?")],
    align=True,
)
PROGRESS = np.dtype(
    [("position", "f8"), ("step", "f8"), ("looks", "i8"), ("is_found", "?"), ("is_due", "?")],
    align=True,
)
#: An event has changed a species, after so many of a run's reactions.
JUMP = np.dtype([("run", "i8"), ("after", "i8"), ("species", "i8"), ("change", "i8")])


_ROUNDINGS = Operation.FLOOR, Operation.CEIL


class Schedule(NamedTuple):
    """In `values`, the species are followed by the parameters that events set, and the time."""

    species: int
    time: int  # its slot
    kept: int  # the slot of `KEPT`
    starts: np.ndarray  # of those parameters
    varying: np.ndarray  # the reactions whose propensity depends on the time
    is_varying: np.ndarray  # per reaction
    events: np.ndarray
    assignments: np.ndarray
    switches: np.ndarray  # those of an event come after the ones that they read
    formulas: np.ndarray
    readers: np.ndarray  # the events whose triggers read each slot, which start at:
    first_readers: np.ndarray
    width: int  # of an entry of the heap


class Timed(NamedTuple):
    """A schedule with one thread's scratch space."""

    schedule: Schedule
    highs: np.ndarray
    courses: np.ndarray
    turns: np.ndarray  # per event: how often its trigger has changed, counted so that true is odd
    unsettled: np.ndarray
    is_unsettled: np.ndarray
    heap: np.ndarray
    searches: np.ndarray  # a heap of all switches, by the time until which they stay as they are
    places: np.ndarray  # in that heap
    progress: np.ndarray  # per switch
    jumps: np.ndarray
    samples: np.ndarray  # shared output: run, time, parameter


def new_timed(schedule: Schedule, slots: int, samples: np.ndarray, log_size: int) -> Timed:
    events, switches, width = len(schedule.events), len(schedule.switches), schedule.width
    searches = np.zeros((switches, SWITCH_WIDTH))
    searches[:, SWITCH] = np.arange(switches)
    return Timed(
        schedule,
        highs=np.full(slots, np.nan),
        courses=new_courses(slots),
        turns=np.zeros(events, np.int64),
        unsettled=np.zeros(events, np.int64),
        is_unsettled=np.zeros(events, bool),
        heap=np.zeros((events and events + MAX_WAITING) * width),
        searches=searches.ravel(),
        places=np.arange(switches) + 1,
        progress=np.zeros(switches, PROGRESS),
        jumps=np.empty(log_size * (width - VALUES), JUMP),
        samples=samples,
    )


def whole(value: Any) -> float:
    """Round a number that is whole but for rounding, and leave any other. Nothing becomes 0."""
    count = float(np.rint(value))
    return count if math.isfinite(count) and abs(value - count) <= ROUNDING * count else value


class Switch(NamedTuple):
    name: str  # of its result
    operation: Operation
    argument: Postfix


class EventLaws(NamedTuple):
    formulas: list[Postfix]
    switches: list[Switch]
    #: Per assignment, whether its value is stated as infinite, or comes from such a parameter.
    may_be_infinite: list[bool]


def _with_switches(trigger: Postfix, label: int) -> tuple[Postfix, list[Switch]]:
    """Take out all that can change a trigger as time passes. The rest does not read the time."""
    switches: dict[tuple[Any, ...], Switch] = {}
    stack: list[tuple[Postfix, bool]] = []  # with whether it reads the time

    def held(operation: Operation, argument: Postfix) -> Postfix:
        switch = Switch(f"switch({label}, {len(switches)})", operation, argument)
        return [switches.setdefault((operation, *map(repr, argument)), switch).name]

    def truth(x: Postfix, moves: bool) -> tuple[Postfix, bool]:
        return held(Operation.UNEQUAL, x) if moves else x, False

    for item in trigger:
        if not isinstance(item, Operation):
            stack.append(([item], item == TIME))
            continue
        right, left = stack.pop(), stack.pop()
        if Operation.AND <= item <= Operation.GATE:
            left, right = truth(*left), right if item is Operation.GATE else truth(*right)
        moves, both = left[1] or right[1], left[0]
        both += right[0]
        if moves and (Operation.LESS <= item <= Operation.UNEQUAL or item in _ROUNDINGS):
            stack.append((held(item, [*both, Operation.SUBTRACT]), False))
        else:
            both.append(item)
            stack.append((both, moves))
    return stack[0][0], [*switches.values()]


def event_laws(
    event: Event,
    index: int,
    species: Collection[str],
    changing: Collection[str],
    parameters: Mapping[str, float],
    rules: Mapping[str, Postfix],
) -> EventLaws:
    """Return an event's formulas, and check those that are constant."""
    scope = changing, parameters, rules
    trigger, switches = _with_switches(parse_expression(event.trigger, *scope, "trigger"), index)
    laws = EventLaws(
        [trigger, parse_expression(text_of(event.delay), *scope, "delay")], switches, []
    )
    if not names_in(delay := laws.formulas[1]) and delay != [math.inf]:
        check_real("the delay", delay[0], 0)
    for name, formula in event.assignments.items():
        if name not in species and name not in parameters:
            hint = suggestion(name, [*species, *parameters])
            raise ValueError(f"it sets {name!r}, which is neither a species nor a parameter{hint}")
        kept, value = parse_new_value(text_of(formula), *scope)
        if name in species and not names_in(value):
            check_integer(f"the new count of {name}", whole(value[0]), 0, MAX_COUNT)
        if event.values_from_trigger and kept:
            raise ValueError("at_trigger needs values_from_trigger=False")
        laws.formulas.extend(
            [value, [KEPT]] if event.values_from_trigger else [kept or [0.0], value]
        )
        stated = (parameters.get(x, 0.0) if isinstance(x, str) else x for x in value + (kept or []))
        laws.may_be_infinite.append(any(map(math.isinf, stated)))
    return laws


def timed_operands(laws: Sequence[EventLaws]) -> list[str]:
    return [TIME, KEPT, *(switch.name for own in laws for switch in own.switches)]


def build_schedule(
    assembler: Assembler,
    species: int,
    starts: Sequence[float],
    propensities: Sequence[Law],
    events: Sequence[Event],
    laws: Sequence[EventLaws],
) -> Schedule:
    slots = assembler.operands
    rules, formulas, assignments, switches = [], list[Law](), list[Any](), list[Any]()
    readers: list[list[int]] = [[] for _ in range(slots[TIME])]
    for k, (event, own) in enumerate(zip(events, laws, strict=True)):
        places = len(formulas), len(assignments), len(event.assignments), len(switches)
        rules.append((*places, len(switches) + len(own.switches), event.at_start, event.persistent))
        formulas += map(simplest, own.formulas)
        assignments += zip(map(slots.get, event.assignments), own.may_be_infinite, strict=True)
        read = set(names_in(own.formulas[0]))
        for name, operation, argument in own.switches:
            reads_more = set(names_in(argument)) != {TIME}
            switches.append((len(formulas), operation, slots[name], k, reads_more))
            formulas.append(simplest(argument))
            read.update(names_in(argument))
        for slot in (slots[name] for name in read if slots[name] < slots[TIME]):
            readers[slot].append(k)
    is_varying = np.array([TIME in names_in(law) for law in propensities])
    return Schedule(
        species,
        slots[TIME],
        slots[KEPT],
        np.array(starts, dtype=float),
        np.flatnonzero(is_varying),
        is_varying,
        np.array(rules, EVENT_RULE),
        np.array(assignments, ASSIGNMENT),
        np.array(switches, SWITCH_RULE),
        assembler.add(formulas),
        np.fromiter(itertools.chain.from_iterable(readers), np.int64),
        np.fromiter(itertools.accumulate(map(len, readers), initial=0), np.int64),
        VALUES + max((len(event.assignments) for event in events), default=0),
    )
