"""The tree of a checked expression. Every name in it is resolved, and units are gone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

#: The neuron that has the event, or one of its targets.
Side = Literal["own", "post"]


@dataclass(frozen=True, eq=False)
class Number:
    value: bool | int | float

    # To Python 1, 1.0 and True are equal, but they are different code.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Number) and repr(other.value) == repr(self.value)

    def __hash__(self) -> int:
        return hash(self.value)


@dataclass(frozen=True)
class State:
    """A variable that each neuron has. The one called "i" is the neuron's index."""

    name: str
    side: Side = "own"


@dataclass(frozen=True)
class Shared:
    """A number that is the same for all neurons."""

    name: str


@dataclass(frozen=True)
class Temporary:
    name: str


@dataclass(frozen=True)
class Weight:
    """The weight of the connection for which a statement runs."""


@dataclass(frozen=True)
class Time:
    """The event's time in a statement. In a rate or a condition, the time that is held."""


@dataclass(frozen=True)
class Apply:
    """An operator, spelt as in Python, or a function, spelt as in Brian2."""

    operation: str
    arguments: tuple[Expression, ...]


@dataclass(frozen=True)
class LookUp:
    """A timed array at a time and, if it has columns, in a column."""

    table: str
    arguments: tuple[Expression, ...]


Expression = Number | State | Shared | Temporary | Weight | Time | Apply | LookUp


def walk(*expressions: Expression) -> Iterator[Expression]:
    """Yield these expressions and all their parts."""
    waiting = list(expressions)
    while waiting:
        yield (node := waiting.pop())
        waiting += getattr(node, "arguments", ())


def states_in(*expressions: Expression) -> set[State]:
    return {node for node in walk(*expressions) if isinstance(node, State)}


def follows_time(node: Expression) -> bool:
    """Whether an expression reads the time other than as the bare argument of a timed array."""
    if isinstance(node, LookUp) and node.arguments[0] == Time():
        return any(map(follows_time, node.arguments[1:]))
    return node == Time() or any(map(follows_time, getattr(node, "arguments", ())))
