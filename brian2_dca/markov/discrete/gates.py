"""Finds the targets on which an event's statements can be skipped.

In a wave, most targets are refractory. Reading one byte of each, and the rest only of those that
are open, saves most of a delivery's cache misses.
"""

from collections.abc import Iterable, Sequence

from brian2_dca.markov.expressions import Apply, Expression, Number, State, Weight, states_in, walk
from brian2_dca.markov.functions import RANDOM_FUNCTIONS
from brian2_dca.markov.model import Statement


def _simplified(node: Expression, flag: State, value: bool) -> Expression:
    """Return what is left of an expression when a boolean variable is known."""
    if not isinstance(node, Apply):
        return Number(value) if node == flag else node
    parts = tuple(_simplified(part, flag, value) for part in node.arguments)
    match node.operation, parts:
        case "and", _ if Number(False) in parts:
            return Number(False)
        case "or", _ if Number(True) in parts:
            return Number(True)
        case "not", (Number(known),):
            return Number(not known)
        case "int", (Number(bool(known)),):
            return Number(int(known))
        case "*", (Number(0), Weight()) | (Weight(), Number(0)):  # a variable might be infinite
            return Number(0)
    return Apply(node.operation, parts)


def _does_nothing(statement: Statement, flag: State, value: bool) -> bool:
    result = _simplified(statement.expression, flag, value)
    if statement.adds:
        return result == Number(0)
    return result == _simplified(statement.target, flag, value)


def gate_of(statements: Sequence[Statement], booleans: Iterable[str]) -> Expression | None:
    """Return a test of one of the target's booleans, without which the statements do nothing."""
    expressions = [statement.expression for statement in statements]
    if any(isinstance(x, Apply) and x.operation in RANDOM_FUNCTIONS for x in walk(*expressions)):
        return None
    for flag in (State(name, "post") for name in booleans):
        for closed in (False, True) if flag in states_in(*expressions) else ():
            if all(_does_nothing(statement, flag, closed) for statement in statements):
                return Apply("not", (flag,)) if closed else flag
    return None
