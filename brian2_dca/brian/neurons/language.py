"""Checks transitions written in Brian2's language and translates them into trees."""

import ast
import contextlib
import math
from collections.abc import Collection, Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
from brian2 import DEFAULT_FUNCTIONS, DimensionMismatchError, Function, TimedArray, hertz, second
from brian2.core.variables import Constant, Subexpression, Variable
from brian2.equations.unitcheck import check_dimensions
from brian2.parsing.bast import brian_ast
from brian2.parsing.expressions import parse_expression_dimensions
from brian2.parsing.rendering import NodeRenderer
from brian2.parsing.statements import parse_statement
from brian2.units.fundamentalunits import fail_for_dimension_mismatch
from brian2.utils.stringtools import get_identifiers

from brian2_dca.brian.step.objects import logger
from brian2_dca.brian.step.variables import argument_count, linked_names
from brian2_dca.markov import expressions as x
from brian2_dca.markov.continuous.linear import drive_name, linear_equation, with_drives
from brian2_dca.markov.functions import RANDOM_FUNCTIONS
from brian2_dca.markov.model import Equation, Model, Rule, Statement, Transition
from brian2_dca.markov.numbers import Numbers
from brian2_dca.markov.printer import FUNCTIONS

_OPERATORS: dict[Any, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//"},
    **{ast.Mod: "%", ast.Pow: "**", ast.UAdd: "+", ast.USub: "-"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "and", ast.Or: "or", ast.Not: "not"},
}
#: Operations whose value changes only in steps.
_STEPS = "floor ceil int sign timestep // < <= > >= == != and or not".split()
MAX_TRANSITIONS = 256


class UnknownName(NameError):
    """A name that no namespace has, so far."""


_PLAIN_ERRORS = (UnknownName, SyntaxError, TypeError, ValueError)


@contextlib.contextmanager
def _blame(where: str) -> Iterator[None]:
    """Put `where` in front of the message of an error, keeping its kind."""
    try:
        yield
    except DimensionMismatchError as error:
        raise DimensionMismatchError(f"{where}: {error.desc}", *error.dims) from None
    except _PLAIN_ERRORS as error:
        kind = next(k for k in type(error).__mro__ if k in _PLAIN_ERRORS)
        raise kind(f"{where}: {error}") from None


def _parse(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def _is_number(value: Any) -> bool:
    return isinstance(value, Number) or isinstance(value, np.ndarray) and not value.ndim


class _Scope:
    """The names that one rate, condition or block of statements sees.

    `side` is the neuron that a bare variable belongs to: "post" in `targets`, otherwise "own".
    """

    def __init__(self, translator: "Translator", side: x.Side, at_event: bool) -> None:
        self.translator, self.side, self.at_event = translator, side, at_event
        self.group_variables = translator.group.variables
        self.in_targets = side == "post"
        self.temporaries: dict[str, Variable] = {}
        self.unread: set[str] = set()
        self.is_lenient = False

    def locate(self, name: str) -> tuple[Any, str]:
        """Return the side that `name` refers to, and the name without its suffix."""
        if self.in_targets:
            stem, _, suffix = name.rpartition("_")
            if suffix in ("pre", "post") and stem in self.group_variables:
                return ("own" if suffix == "pre" else "post"), stem
            if name in ("i", "j", "w"):
                return {"i": ("own", "i"), "j": ("post", "i"), "w": ("synapse", "w")}[name]
        return self.side, name

    def resolve(self, name: str) -> Any:
        side, stem = self.locate(name)
        if name in self.temporaries:
            return self.temporaries[name]
        if side == "synapse":
            return self.translator.weight
        return self.translator.resolve(stem)

    def check(self, text: str) -> tuple[dict[str, Any], str]:
        """Check an expression's syntax, names and types. Return its variables and its type."""
        tree = _parse(text)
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
                return self.translate_name(name)
            case ast.Call(func=ast.Name(id=name), args=operands):
                if isinstance(function := self.resolve(name), TimedArray):
                    self.translator.tables[name] = function
                    return x.LookUp(name, tuple(map(self.translate, operands)))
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

    def translate_name(self, spelling: str) -> x.Expression:
        side, name = self.locate(spelling)
        if self.is_lenient and name not in self.group_variables:
            return x.Shared(name)
        variable = self.resolve(spelling)
        if spelling in self.temporaries:
            self.unread.discard(name)
            return x.Temporary(name)
        if self.in_targets and (spelling != name or name in ("i", "w")):
            self.translator.warn_if_hidden(spelling)
        if side == "synapse":
            return x.Weight()
        if isinstance(variable, Subexpression):
            inner = _Scope(self.translator, side, self.at_event)
            inner.in_targets = False
            if self.is_lenient:
                return inner.shape(variable.expr.strip())
            inner.check(text := variable.expr.strip())
            return inner.translate(_parse(text))
        if name == "t":
            return x.Time()
        return x.State("i", side) if name == "i" else self.translator.use(name, variable, side)

    def amount(self, given: Any, what: str, unit: Any, in_words: str) -> x.Expression:
        if not isinstance(given, str):
            fail_for_dimension_mismatch(
                given, unit, f"{what} must be {in_words}, got {{x}}", x=given
            )
            if np.ndim(given) or not 0 <= float(given) < math.inf:
                raise ValueError(f"{what} must be one finite, non-negative value, got {given!r}")
            return x.Number(float(given))
        text = " ".join(given.split())
        check_dimensions(text, unit.dim, self.check(text)[0])
        return self.translate(_parse(text))

    def rate(self, rate: Any) -> x.Expression | None:
        return None if rate is None else self.amount(rate, "a rate", hertz, "in hertz")

    def shape(self, text: str) -> x.Expression:
        """Translate without checks. A name that the run may yet provide stands for a number."""
        self.is_lenient = True
        return self.translate(_parse(text))

    def condition(self, condition: str | None) -> x.Expression:
        text = " ".join((condition or "").split()) or "True"
        variables, kind = self.check(text)
        if kind != "boolean":
            raise TypeError(f"{text!r} is not a boolean expression")
        parse_expression_dimensions(text, variables)
        return self.translate(_parse(text))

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
        side, stem = self.locate(name)
        is_state = side != "synapse" and stem in self.group_variables
        if is_state:
            self.check_writable(name, side, stem)
        elif name not in self.temporaries and (
            side == "synapse" or name in get_identifiers(expression) or self.translator.fixes(name)
        ):
            raise ValueError(self.not_assignable(name))
        variables, kind = self.check(expression)
        if is_state or name in self.temporaries:
            check_dimensions(expression, self.resolve(name).dim, variables)
        tree = self.translate(_parse(expression))
        if not is_state:
            dtype = {"boolean": bool, "integer": np.int64, "float": np.float64}[kind]
            dimensions = parse_expression_dimensions(expression, variables)
            self.temporaries[name] = Variable(name, dimensions=dimensions, dtype=dtype)
            self.unread.add(name)
            return Statement(x.Temporary(name), tree, adds=False)
        variable = self.group_variables[stem]
        fractional = self.in_targets and "w" in variables and not self.translator.weight.is_integer
        rounded = kind != "float" or {"floor", "ceil", "int"} & set(variables)
        if variable.is_integer and fractional and not rounded:
            raise TypeError(f"{name!r} is an integer, so {text!r} would truncate the weights")
        self.translator.use(stem, variable, side)
        target = x.State(stem, side)
        match tree:
            case x.Apply("+", (first, amount)) if first == target:
                return Statement(target, amount, adds=True)
            case x.Apply("-", (first, amount)) if first == target:
                return Statement(target, x.Apply("-", (x.Number(0), amount)), adds=True)
        return Statement(target, tree, adds=False)

    def check_writable(self, name: str, side: str, stem: str) -> None:
        variable = self.group_variables[stem]
        if isinstance(variable, Subexpression):
            reason = "it is a subexpression"
        elif stem in self.translator.linked:
            reason = "it is linked to another group"
        elif variable.constant or stem in ("t", "t_in_timesteps"):
            reason = "it is a constant"
        elif stem == "not_refractory" and self.translator.dynamics.refractory is not None:
            reason = "it follows from lastspike and the refractory period"
        elif variable.scalar:
            reason = "it is shared by all neurons"
        elif side != self.side:
            reason = "it belongs to the source; assign to it in `effect`"
        else:
            return
        raise ValueError(f"cannot assign to {name!r}: {reason}")


class Translator:
    """Turns a group's transitions into a `Model`, and collects the inputs that it names."""

    def __init__(self, group: Any, weight: Variable, namespace: Mapping[str, Any]) -> None:
        self.group, self.weight, self.namespace = group, weight, namespace
        self.linked, self.dynamics = linked_names(group), group._dynamics
        self.arrays: dict[str, Variable] = {}
        self.values: dict[str, Variable] = {}
        self.tables: dict[str, TimedArray] = {}
        self._drives: list[x.LookUp] = []
        self._numbers = Numbers(self._is_real)
        self.numbers = self._numbers.values

    def _is_real(self, name: str) -> bool:
        variable = self.arrays.get(name) or self.values.get(name)
        return variable is not None and np.dtype(variable.dtype).kind == "f"

    def resolve(self, name: str) -> Any:
        if name.startswith("_") or not name.isascii() or name == "t_in_timesteps":
            raise SyntaxError(f"the name {name!r} cannot be used here")
        if name in self.linked and name not in self.group.variables:
            raise UnknownName(f"{name!r} has not been linked with linked_var")
        try:
            # Brian2 warns if a namespace has one of the model's names. A script's `i` is no news.
            checked = [] if name == "i" else [name]
            found = self.group.resolve_all([name], self.namespace, user_identifiers=checked)[name]
        except KeyError as error:
            if name in self.namespace and callable(self.namespace[name]):
                raise TypeError(f"the function {name!r} is not supported") from None
            raise UnknownName(error.args[0]) from None
        if name not in self.group.variables and not isinstance(found, Constant | Function):
            raise TypeError(f"{name!r} belongs to another object; declare it as (linked)")
        return found

    def fixes(self, name: str) -> bool:
        """Tell whether `name` is a unit, a built-in or a constant of the group's namespace."""
        with contextlib.suppress(KeyError):
            return bool(self.group.resolve_all([name], {}))
        return False

    def warn_if_hidden(self, name: str) -> None:
        """`targets` give some names a meaning of their own. Say so if the user gave another."""
        if name in self.group.variables and name != "i":
            other = f"the variable, which is {name}_pre or {name}_post there"
        elif (
            name in self.group.namespace
            or name not in ("i", "j")
            and _is_number(self.namespace.get(name))
        ):
            other = "the constant of that name; rename the constant to use it"
        else:
            return
        meaning = {"w": "the connection's weight", "i": "the source", "j": "the target"}
        logger.warn(
            f"In the targets of '{self.group.name}', '{name}' is "
            f"{meaning.get(name, 'a variable of the neuron')}, not {other}.",
            "hidden_name",
            once=True,
        )

    def use(self, name: str, variable: Variable, side: x.Side) -> x.Expression:
        """Note that the model needs a variable."""
        if variable.scalar:
            self.values[name] = variable
            return x.Shared(name)
        self.arrays[name] = variable
        return x.State(name, side)

    def rule(self, name: str, transition: Transition, complete: bool = True) -> Rule:
        """Translate a transition. Unless `complete`, skip parts that need the run's namespace."""
        parts: dict[str, Any] = {}
        for part, translate in [
            ("rate", _Scope(self, "own", at_event=False).rate),
            ("condition", _Scope(self, "own", at_event=False).condition),
            ("effect", _Scope(self, "own", at_event=True).statements),
            ("targets", _Scope(self, "post", at_event=True).statements),
        ]:
            parts[part] = None
            with contextlib.suppress(*([] if complete else [UnknownName])):
                with _blame(f"in the {part} of transition {name!r}"):
                    parts[part] = translate(getattr(transition, part))
        if transition.rate is None and parts["condition"]:
            with _blame(f"in the condition of transition {name!r}"):
                _refuse_equalities(parts["condition"], self.dynamics.lines)
        if transition.spike and self.dynamics.refractory is not None and parts["condition"]:
            parts["condition"] = x.Apply("and", (x.State("not_refractory"), parts["condition"]))
        if complete:
            for part in ("rate", "condition"):
                parts[part] = parts[part] and self._numbers.out_of(parts[part], part == "rate")
            for part in ("effect", "targets"):
                parts[part] = tuple(map(self._numbers.out_of_statement, parts[part]))
        return Rule(**parts, spike=bool(transition.spike))

    def equation(self, name: str, complete: bool = True) -> Equation:
        scope, text = _Scope(self, "own", at_event=False), self.group.equations[name].expr.code
        with _blame(f"in the equation {self.dynamics.lines[name]!r}"):
            if complete:
                scope.check(text := text.strip())
            tree = scope.translate(_parse(text)) if complete else scope.shape(text.strip())
            self.use(name, self.group.variables[name], "own")
            tree = self._numbers.out_of(with_drives(tree, self.dynamics.lines, self._drives), True)
            return linear_equation(name, tree, self.dynamics.lines)

    def refractory(self) -> x.Expression | None:
        if (period := self.dynamics.refractory) is None:
            return None
        for name in ("lastspike", "not_refractory"):
            self.use(name, self.group.variables[name], "own")
        with _blame("in refractory"):
            tree = _Scope(self, "own", at_event=False).amount(period, "it", second, "a time")
            if x.varies(tree, self.dynamics.lines):
                raise ValueError(f"{period!r} must be constant between events")
        return self._numbers.out_of(tree, True)

    def check_early(self, transitions: Mapping[str, Transition]) -> None:
        """Check all that does not need the namespace of a run."""
        for label, transition in transitions.items():
            self.rule(label, transition, complete=False)
        for name in self.dynamics.lines:
            with contextlib.suppress(UnknownName):
                self.equation(name, complete=False)
        with contextlib.suppress(UnknownName):
            self.refractory()

    def model(self, transitions: Mapping[str, Transition]) -> Model:
        rules = tuple(self.rule(name, transition) for name, transition in transitions.items())
        equations, refractory = tuple(map(self.equation, self.dynamics.lines)), self.refractory()
        drives: Any = [(drive_name(k), self._numbers.out_of(x)) for k, x in enumerate(self._drives)]
        types = {name: np.dtype(variable.dtype) for name, variable in self.values.items()}
        types |= {name: np.dtype(type(value)) for name, value in self.numbers.items()}
        arrays, kinds = sorted(self.arrays.items()), {"b": "bool", "i": "int64", "u": "int64"}
        return Model(
            rules=rules,
            variables=tuple((name, np.dtype(variable.dtype).name) for name, variable in arrays),
            constants=tuple(
                n for n, variable in arrays if variable.constant and n not in self.linked
            ),
            values=tuple((name, kinds.get(types[name].kind, "float64")) for name in sorted(types)),
            tables=tuple(sorted(self.tables)),
            equations=equations,
            refractory=refractory,
            drives=tuple(drives),
            frozen=self.dynamics.frozen,
            links=tuple(name for name, _ in arrays if name in self.linked),
            columns=self.dynamics.columns,
        )


def _refuse_equalities(condition: x.Expression, moving: Collection[str]) -> None:
    """A drifting value can pass a number between two floats of time, and would then be missed."""

    def drifts(node: x.Expression) -> bool:
        if isinstance(node, x.Apply):
            return node.operation not in _STEPS and any(map(drifts, node.arguments))
        return not isinstance(node, x.LookUp) and x.varies(node, moving)

    for node in x.walk(condition):
        if isinstance(node, x.Apply) and node.operation == "==":
            sides = [side for side in node.arguments if drifts(side)]
            if sides and sides != [x.Time()]:
                raise ValueError("== can miss a value that changes between events; use >= or <=")
