"""The tree of a checked expression. Every name in it is resolved, and units are gone."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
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
class Element:
    """A number in an array outside the neurons' rows.

    `index` is "s" for the synapse, "own" for its source, "post" for its target, or a number.
    """

    array: str
    index: str
    dtype: str


@dataclass(frozen=True)
class Temporary:
    name: str


@dataclass(frozen=True)
class Weight:
    """The weight of the connection for which a statement runs."""


@dataclass(frozen=True)
class Time:
    """The exact present time."""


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


Expression = Number | State | Shared | Element | Temporary | Weight | Time | Apply | LookUp


def walk(*expressions: Expression) -> Iterator[Expression]:
    """Yield these expressions and all their parts."""
    waiting = list(expressions)
    while waiting:
        yield (node := waiting.pop())
        waiting += getattr(node, "arguments", ())


def rebuilt(node: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """Return an expression with each of its arguments changed."""
    if isinstance(node, Apply | LookUp):
        return replace(node, arguments=tuple(map(change, node.arguments)))
    return node


def replaced(node: Expression, old: Expression, new: Expression) -> Expression:
    return new if node == old else rebuilt(node, lambda part: replaced(part, old, new))


def states_in(*expressions: Expression) -> set[State]:
    return {node for node in walk(*expressions) if isinstance(node, State)}


def varies(node: Expression, moving: Collection[str]) -> bool:
    """Whether an expression changes between events, with the time or the `moving` variables."""
    return any(x == Time() or isinstance(x, State) and x.name in moving for x in walk(node))
