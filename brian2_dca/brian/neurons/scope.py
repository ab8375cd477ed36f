"""Checks expressions and statements in Brian2's language, and translates them into trees."""

import ast
import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from brian2 import DEFAULT_FUNCTIONS, DimensionMismatchError, Function, TimedArray
from brian2.core.variables import Variable
from brian2.equations.unitcheck import check_dimensions
from brian2.parsing.bast import brian_ast
from brian2.parsing.expressions import parse_expression_dimensions
from brian2.parsing.rendering import NodeRenderer
from brian2.parsing.statements import parse_statement
from brian2.units.fundamentalunits import fail_for_dimension_mismatch, get_dimensions
from brian2.utils.stringtools import get_identifiers

from brian2_dca.brian.step.variables import argument_count
from brian2_dca.markov import expressions as x
from brian2_dca.markov.functions import RANDOM_FUNCTIONS
from brian2_dca.markov.model import Statement
from brian2_dca.markov.printer import FUNCTIONS

_OPERATORS: dict[Any, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//"},
    **{ast.Mod: "%", ast.Pow: "**", ast.UAdd: "+", ast.USub: "-"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "and", ast.Or: "or", ast.Not: "not"},
}


class UnknownName(NameError):
    """A name that no namespace has, so far."""


_PLAIN_ERRORS = (UnknownName, SyntaxError, TypeError, ValueError)


@contextlib.contextmanager
def blame(where: str) -> Iterator[None]:
    """Put `where` in front of the message of an error, keeping its kind."""
    try:
        yield
    except DimensionMismatchError as error:
        raise DimensionMismatchError(f"{where}: {error.desc}", *error.dims) from None
    except _PLAIN_ERRORS as error:
        kind = next(k for k in type(error).__mro__ if k in _PLAIN_ERRORS)
        raise kind(f"{where}: {error}") from None


def parse(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


class Scope(ABC):
    """The names that one expression or block of statements sees.

    Only a statement runs `at_event`, and so can draw random numbers.
    """

    def __init__(self, at_event: bool) -> None:
        self.at_event = at_event
        self.temporaries: dict[str, Variable] = {}
        self.unread: set[str] = set()

    @abstractmethod
    def find(self, name: str) -> Any:
        """Return Brian2's variable or function of this name, which is no temporary."""

    @abstractmethod
    def node(self, name: str) -> x.Expression:
        """Return what reads such a variable."""

    @abstractmethod
    def table(self, name: str, timed_array: TimedArray) -> str:
        """Note that the model needs a timed array, and return its name there."""

    @abstractmethod
    def target(self, name: str) -> x.State | x.Element | None:
        """Return the variable to which a statement assigns, or None if the name is new."""

    def check_assignment(self, name: str, text: str, kind: str, read: Mapping[str, Any]) -> None:  # noqa: B027
        """Refuse a statement whose expression has this type and reads these variables."""

    def resolve(self, name: str) -> Any:
        return self.temporaries[name] if name in self.temporaries else self.find(name)

    def check(self, text: str) -> tuple[dict[str, Any], str]:
        """Check an expression's syntax, names and types. Return its variables and its type."""
        tree = parse(text)
        called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and not isinstance(node.value, int | float):
                raise SyntaxError(f"{node.value!r} is not a number")
            if isinstance(node, ast.Call):
                self.check_call(node.func, len(node.args))
        NodeRenderer().render_expr(text)
        variables = {}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                variables[node.id] = self.resolve(node.id)
                if isinstance(variables[node.id], Function) and node not in called:
                    raise TypeError(f"{node.id!r} is a function and must be called")
        return variables, brian_ast(text, variables).dtype

    def check_call(self, node: ast.expr, arguments: int) -> None:
        if not isinstance(node, ast.Name):
            raise SyntaxError(f"{ast.unparse(node)!r} is not the name of a function")
        function = self.resolve(node.id)
        known = node.id in FUNCTIONS or node.id in RANDOM_FUNCTIONS
        if not (
            isinstance(function, TimedArray) or known and function is DEFAULT_FUNCTIONS[node.id]
        ):
            raise TypeError(
                f"the function {node.id!r} is not supported; use a TimedArray or one of "
                + ", ".join(sorted([*FUNCTIONS, *RANDOM_FUNCTIONS]))
            )
        if arguments != (expected := argument_count(function)):
            raise TypeError(f"{node.id}() takes {expected} argument(s), got {arguments}")
        if node.id in RANDOM_FUNCTIONS and not self.at_event:
            raise ValueError(
                f"{node.id}() can be used in statements, not in a rate, condition or equation"
            )

    def translate(self, node: ast.expr) -> x.Expression:
        """Return the tree of an expression that has passed `check`."""
        match node:
            case ast.Constant(value=bool() | int() | float() as value):
                return x.Number(value)
            case ast.Name(id=name):
                self.unread.discard(name)
                return x.Temporary(name) if name in self.temporaries else self.node(name)
            case ast.Call(func=ast.Name(id=name), args=operands):
                if isinstance(function := self.resolve(name), TimedArray):
                    return x.LookUp(
                        self.table(name, function), tuple(map(self.translate, operands))
                    )
                return x.Apply(name, tuple(map(self.translate, operands)))
            case ast.UnaryOp(op=operator, operand=operand):
                return self.operation(operator, [operand])
            case ast.BinOp(op=operator, left=left, right=right):
                return self.operation(operator, [left, right])
            case ast.BoolOp(op=operator, values=operands):
                return self.operation(operator, operands)
            case ast.Compare(ops=[operator], left=left, comparators=[right]):
                return self.operation(operator, [left, right])
        raise SyntaxError(f"{ast.unparse(node)!r} is not supported")

    def operation(self, operator: ast.AST, operands: list[ast.expr]) -> x.Apply:
        if type(operator) not in _OPERATORS:
            raise SyntaxError(f"the operator {type(operator).__name__} is not supported")
        return x.Apply(_OPERATORS[type(operator)], tuple(map(self.translate, operands)))

    def expression(self, text: str) -> x.Expression:
        self.check(text := " ".join(text.split()))
        return self.translate(parse(text))

    def amount(self, given: Any, what: str, unit: Any, in_words: str) -> x.Expression:
        if not isinstance(given, str):
            fail_for_dimension_mismatch(
                given, unit, f"{what} must be {in_words}, got {{x}}", x=given
            )
            if np.ndim(given) or not 0 <= float(given) < math.inf:
                raise ValueError(f"{what} must be one finite, non-negative value, got {given!r}")
            return x.Number(float(given))
        text = " ".join(given.split())
        check_dimensions(text, get_dimensions(unit), self.check(text)[0])
        return self.translate(parse(text))

    def condition(self, condition: str | None) -> x.Expression:
        text = " ".join((condition or "").split()) or "True"
        variables, kind = self.check(text)
        if kind != "boolean":
            raise TypeError(f"{text!r} is not a boolean expression")
        parse_expression_dimensions(text, variables)
        return self.translate(parse(text))

    def statements(self, code: str | None) -> tuple[Statement, ...]:
        lines = [line.partition("#")[0] for line in (code or "").splitlines()]
        texts = [text.strip() for line in lines for text in line.split(";") if text.strip()]
        statements = tuple(self.statement(text) for text in texts)
        if self.unread:
            raise ValueError(self.not_assignable(min(self.unread)))
        return statements

    @staticmethod
    def not_assignable(name: str) -> str:
        return f"cannot assign to {name!r}: it is a constant or unknown, not a state variable"

    def statement(self, text: str) -> Statement:
        name, operator, expression, _ = parse_statement(text)
        if operator != "=":
            expression = f"{name} {operator[:-1]} ({expression})"
        target = None if name in self.temporaries else self.target(name)
        if not target and name not in self.temporaries and name in get_identifiers(expression):
            raise ValueError(self.not_assignable(name))
        variables, kind = self.check(expression)
        if target or name in self.temporaries:
            check_dimensions(expression, self.resolve(name).dim, variables)
        tree = self.translate(parse(expression))
        if not target:
            dtype = {"boolean": bool, "integer": np.int64, "float": np.float64}[kind]
            dimensions = parse_expression_dimensions(expression, variables)
            self.temporaries[name] = Variable(name, dimensions=dimensions, dtype=dtype)
            self.unread.add(name)
            return Statement(x.Temporary(name), tree, adds=False)
        self.check_assignment(name, text, kind, variables)
        match tree:
            case x.Apply("+", (first, amount)) if first == target:
                return Statement(target, amount, adds=True)
            case x.Apply("-", (first, amount)) if first == target:
                return Statement(target, x.Apply("-", (x.Number(0), amount)), adds=True)
        return Statement(target, tree, adds=False)
