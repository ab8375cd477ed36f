"""What states a reaction network: plain text and numbers, checked one by one."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from brian2_dca.checks import check_integer, check_real
from brian2_dca.reactions.equations import MAX_COUNT, NAME, both_directions
from brian2_dca.reactions.propensities import MAX_PROPENSITY

Reaction = tuple[str, float | str]


def describe(index: int, equation: object) -> str:
    return f"reaction {index} ({equation!r})"


def check_number(what: str, value: Any) -> float:
    """Infinity is one, as for the time of something that never happens."""
    return (
        float(value) if isinstance(value, float) and math.isinf(value) else check_real(what, value)
    )


def _formula(what: str, value: Any) -> float | str:
    return str(value) if isinstance(value, str) else check_number(what, value)


def text_of(formula: float | str) -> str:
    return str(formula).replace("inf", "1/0") if isinstance(formula, float) else formula


def _named(what: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{what} must be a dictionary by name, got {given!r}")
    for name in given or ():
        if not (isinstance(name, str) and re.fullmatch(NAME, name)):
            raise ValueError(f"{name!r} in {what} is not a name")
    return {str(name): value for name, value in (given or {}).items()}


@dataclass(frozen=True)
class Event:
    """Sets species or parameters each time that a condition turns true.

    Parameters
    ----------
    trigger : str
        A condition on the time ``t``, species and parameters, such as ``"t >= 25"``.
    assignments : mapping of str to str or number
        The new values. All are computed before any is set.
    delay : str or float
        The time from the trigger to the assignments.
    at_start : bool
        Whether a trigger that holds at time 0 fires then.
    persistent : bool
        If false, the event is dropped when its trigger turns false while it waits.
    values_from_trigger : bool
        If false, the new values are computed when they are set, and not when the trigger fires.
        One part of each may then be kept from that time, as in ``"X + at_trigger(Y)"``.
    name : str, optional
        For error messages.

    Examples
    --------
    >>> dose = dca.reactions.Event("t >= 2", {"X": "X + 10"})
    >>> result = dca.ReactionNetwork([("X ->", 0.0)], events=[dose]).simulate({"X": 0}, [1, 3])
    >>> print(result["X"])
    [[ 0 10]]
    """

    trigger: str
    assignments: Mapping[str, float | str]
    _: KW_ONLY
    delay: float | str = 0.0
    at_start: bool = True
    persistent: bool = True
    values_from_trigger: bool = True
    name: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.trigger, str):
            raise TypeError(
                f"a trigger must be a condition such as 't >= 25', got {self.trigger!r}"
            )
        given = _named("assignments", self.assignments)
        checked = {name: _formula(f"the new value of {name}", x) for name, x in given.items()}
        object.__setattr__(self, "assignments", checked)
        object.__setattr__(self, "delay", _formula("delay", self.delay))
        for flag in ("at_start", "persistent", "values_from_trigger"):
            if not isinstance(getattr(self, flag), bool):
                raise TypeError(f"{flag} must be True or False, got {getattr(self, flag)!r}")

    def _described(self, index: int) -> str:
        return f"event {self.name or index} ({self.trigger!r})"


@dataclass(frozen=True)
class Definition:
    reactions: tuple[Reaction, ...]
    parameters: dict[str, float]
    events: tuple[Event, ...] = ()
    rules: dict[str, str] = field(default_factory=dict)
    initial: dict[str, int] = field(default_factory=dict)
    #: In format 1, "null" and the like were species.
    words_are_species: bool = False


def _rate(index: int, equation: str, rate: Any) -> float | str:
    if isinstance(rate, str):
        return str(rate)
    name = f"the rate of {describe(index, equation)}"
    return check_real(name, check_real(name, rate, 0.0), 0.0, MAX_PROPENSITY)


def _reactions(entries: Iterable[Any]) -> Iterator[Reaction]:
    for index, entry in enumerate(entries):
        if isinstance(entry, str) or not isinstance(entry, Sequence) or len(entry) not in (2, 3):
            raise TypeError(
                f"reaction {index} must be a pair of an equation and a rate, such as "
                f"('A + B -> C', 0.1), got {entry!r}"
            )
        equation, *rates = entry
        if not isinstance(equation, str):
            raise TypeError(f"the equation of reaction {index} must be a string, got {equation!r}")
        equations = both_directions(equation) or [str(equation)]
        if len(equations) == 2 and isinstance(rates[0], tuple | list):
            rates[:1] = rates[0]
        if len(rates) > len(equations):
            raise TypeError(f"{describe(index, equation)} must be a pair, or else have '<->'")
        if len(rates) < len(equations):
            raise ValueError(
                f"{describe(index, equation)} is reversible, and so needs two rates, as in "
                "('A <-> B', 0.1, 0.2)"
            )
        yield from ((x, _rate(index, equation, y)) for x, y in zip(equations, rates, strict=True))


def checked_definition(
    reactions: Any, parameters: Any, events: Any, rules: Any, initial: Any
) -> Definition:
    if isinstance(reactions, str | Mapping) or not isinstance(reactions, Iterable):
        raise TypeError(
            f"reactions must be a list of (equation, rate) pairs, got {type(reactions).__name__}"
        )
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"parameters must map names to numbers, got {parameters!r}")
    events = tuple(events) if isinstance(events, Iterable) else (events,)
    for event in events:
        if not isinstance(event, Event):
            raise TypeError(f"events must be a list of dca.reactions.Event, but holds {event!r}")
    definition = Definition(
        tuple(_reactions(reactions)),
        {str(x): check_number(f"the parameter {x!r}", y) for x, y in (parameters or {}).items()},
        events,
        {x: text_of(_formula(f"the rule for {x}", y)) for x, y in _named("rules", rules).items()},
        {
            x: check_integer(f"the initial count of {x}", y, 0, MAX_COUNT)
            for x, y in _named("initial", initial).items()
        },
    )
    if not (definition.reactions or events or definition.rules or definition.initial):
        raise ValueError("a network needs at least one reaction")
    return definition
