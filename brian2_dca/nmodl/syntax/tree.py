"""The syntax tree of NMODL: immutable expressions, statements and declarations.

Every pass, from the parser to the printer, works on these nodes. Two nodes are equal when they
say the same thing, whichever lines they come from.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar


@dataclass(frozen=True)
class Node:
    line: int = field(default=0, compare=False, repr=False, kw_only=True)


class Expression(Node):
    """A float. Comparisons give 0 or 1, and any other value than 0 is true."""


class Statement(Node):
    pass


Body = tuple[Statement, ...]


@dataclass(frozen=True)
class Number(Expression):
    value: float


@dataclass(frozen=True)
class Name(Expression):
    name: str


@dataclass(frozen=True)
class Element(Expression):
    name: str
    index: Expression


@dataclass(frozen=True)
class Unary(Expression):
    operator: str  # - !
    operand: Expression


@dataclass(frozen=True)
class Binary(Expression):
    operator: str  # + - * / ^ < <= > >= == != && ||
    left: Expression
    right: Expression


@dataclass(frozen=True)
class Call(Expression):
    name: str
    arguments: tuple[Expression, ...]


@dataclass(frozen=True)
class Text(Expression):
    """A string literal. Its content is dropped, so that it can never reach a kernel."""


@dataclass(frozen=True)
class Assign(Statement):
    target: Name | Element
    value: Expression


@dataclass(frozen=True)
class Derivative(Statement):
    """``target' = value``"""

    target: Name | Element
    value: Expression


@dataclass(frozen=True)
class Evaluate(Statement):
    """A call made for its effects."""

    call: Call


@dataclass(frozen=True)
class Local(Statement):
    """Declares names, until the end of the body that holds it."""

    declarations: tuple[Declaration, ...]


@dataclass(frozen=True)
class If(Statement):
    condition: Expression
    then: Body
    otherwise: Body = ()


@dataclass(frozen=True)
class For(Statement):
    """``FROM variable = first TO last BY step``, both ends included."""

    variable: str
    first: Expression
    last: Expression
    step: Expression
    body: Body


@dataclass(frozen=True)
class While(Statement):
    condition: Expression
    body: Body


@dataclass(frozen=True)
class Solve(Statement):
    block: str
    method: str | None = None
    steady_state: bool = False


@dataclass(frozen=True)
class Term(Node):
    """``count species``, one of the terms on a side of a reaction."""

    count: int
    species: Name | Element


@dataclass(frozen=True)
class Reaction(Statement):
    """``~ left <-> right (forward, backward)``; ``~ left -> (forward)`` has no right side."""

    left: tuple[Term, ...]
    right: tuple[Term, ...]
    forward: Expression
    backward: Expression


@dataclass(frozen=True)
class Flux(Statement):
    """``~ target << (value)``"""

    target: Name | Element
    value: Expression


@dataclass(frozen=True)
class Conserve(Statement):
    left: Expression
    total: Expression


@dataclass(frozen=True)
class Compartment(Statement):
    """``COMPARTMENT index, volume {species}``; the index runs over the elements of arrays."""

    index: str | None
    volume: Expression
    species: tuple[str, ...]


@dataclass(frozen=True)
class Equation(Statement):
    """``~ left = right`` in a LINEAR or NONLINEAR block."""

    left: Expression
    right: Expression


@dataclass(frozen=True)
class Return(Statement):
    """A VERBATIM block that only returns."""

    value: Expression | None = None


@dataclass(frozen=True)
class Break(Statement):
    """A VERBATIM block that only leaves a loop."""


@dataclass(frozen=True)
class Reload(Statement):
    """``name = _ion_name;`` in C: undoes what the block has assigned to an ion variable."""

    name: str


@dataclass(frozen=True)
class Rewind(Statement):
    """C code that sets the generator back to its start."""


@dataclass(frozen=True)
class Pick(Statement):
    """A piece of the C code with which a function draws from a generator that hoc hands over."""

    law: str  # uniform negexp normal; "unknown" if hoc decides; "none" for a piece without a draw


@dataclass(frozen=True)
class Declarations(Statement):
    """C code that only declares functions, or defines those that save a generator."""


@dataclass(frozen=True)
class Remark(Statement):
    """Does nothing, but loading warns with this text if it is reached."""

    text: str


@dataclass(frozen=True)
class Unknowns(Statement):
    """``SOLVEFOR names``, as the first statement of its block."""

    names: tuple[str, ...]


@dataclass(frozen=True)
class Watched(Node):
    condition: Expression
    flag: Expression


@dataclass(frozen=True)
class Watch(Statement):
    conditions: tuple[Watched, ...]


@dataclass(frozen=True)
class ForConnections(Statement):
    """``FOR_NETCONS (arguments)``"""

    arguments: tuple[Declaration, ...]
    body: Body


@dataclass(frozen=True)
class ConnectionInitial(Statement):
    """The INITIAL block inside NET_RECEIVE."""

    body: Body


@dataclass(frozen=True)
class Unsupported(Statement):
    """A construct that is an error if it can ever run."""

    construct: str


@dataclass(frozen=True)
class Fail(Statement):
    """Stops the run with ``message`` and the site. Made by passes, never by the parser."""

    message: str


@dataclass(frozen=True)
class SolveDense(Statement):
    """Sets ``unknowns`` to the solution of a linear system, with pivoting. Made by the solvers."""

    unknowns: tuple[Name, ...]
    positions: tuple[tuple[int, int], ...]  # (row, column) of each entry that is not zero
    entries: tuple[Expression, ...]
    right: tuple[Expression, ...]


@dataclass(frozen=True)
class Declaration(Node):
    name: str
    size: Expression | None = None
    value: float | None = None
    unit: str | None = None


@dataclass(frozen=True)
class Block(Node):
    """A block of statements; ``kind`` is its keyword, which also names a block that has no name."""

    kind: str
    name: str
    arguments: tuple[Declaration, ...]
    body: Body


@dataclass(frozen=True)
class Section(Node):
    """A block of declarations, or one line of the NEURON block; ``kind`` is its keyword."""

    kind: str
    declarations: tuple[Declaration, ...]


@dataclass(frozen=True)
class UseIon(Node):
    ion: str
    read: tuple[str, ...]
    write: tuple[str, ...]
    valence: float | None


@dataclass(frozen=True)
class UnitDefinition(Node):
    """``(name) = (meaning)``"""

    name: str
    meaning: str


@dataclass(frozen=True)
class UnitConstant(Node):
    """``name = (quantity) (unit)``: a physical constant expressed in a unit."""

    name: str
    quantity: str
    unit: str


NodeT = TypeVar("NodeT", bound=Node)


def children(node: Node) -> Iterator[Node]:
    """The nodes directly below ``node``, in the order in which they are written."""
    for value in vars(node).values():
        if isinstance(value, Node):
            yield value
        elif isinstance(value, tuple):
            yield from (item for item in value if isinstance(item, Node))


def walk(nodes: Node | Iterable[Node]) -> Iterator[Node]:
    """Every node in and below ``nodes``, parents first, in the order in which they are written."""
    stack = [nodes] if isinstance(nodes, Node) else list(nodes)[::-1]
    while stack:
        node = stack.pop()
        yield node
        stack.extend(list(children(node))[::-1])


def names_in(nodes: Node | Iterable[Node]) -> set[str]:
    """The variables that ``nodes`` read or write."""
    return {node.name for node in walk(nodes) if isinstance(node, Name | Element)}


def assigned_in(nodes: Node | Iterable[Node]) -> set[str]:
    """The variables that ``nodes`` assign to."""
    names = set()
    for node in walk(nodes):
        if isinstance(node, Assign):
            names.add(node.target.name)
        elif isinstance(node, SolveDense):
            names.update(unknown.name for unknown in node.unknowns)
    return names


def rewrite(node: NodeT, rule: Callable[[Any], Any]) -> NodeT:
    """Applies ``rule`` to every node, children first. It returns the node or a replacement."""
    changes: dict[str, Any] = {}
    for item in fields(node):
        value = getattr(node, item.name)
        if isinstance(value, Node):
            changes[item.name] = rewrite(value, rule)
        elif isinstance(value, tuple) and value and isinstance(value[0], Node):
            changes[item.name] = tuple([rewrite(child, rule) for child in value])
    return rule(replace(node, **changes) if changes else node)
