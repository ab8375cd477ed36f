"""Prints expressions and statements, for the printers of both event loops.

Names in the source have a prefix: `own_x` and `post_x` are variable x of the neuron and of its
target, `tmp_x` is a temporary, and the record `m` holds arrays, numbers and tables.

Numba's time for a function grows faster than its length. So no function covers more than
`RULES_AT_ONCE` transitions, and a transition's code does not grow with the number of others.
"""

import ast
import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from types import ModuleType

from brian2_dca.events.journal import EVENT
from brian2_dca.jit.source import load_source
from brian2_dca.markov.expressions import (
    Apply,
    Element,
    Expression,
    LookUp,
    Number,
    Shared,
    Side,
    State,
    Temporary,
    Time,
    Weight,
    states_in,
    walk,
)
from brian2_dca.markov.functions import OUTSIDE_ROUND_OFF, RANDOM_FUNCTIONS
from brian2_dca.markov.model import Model, Rule, Statement

RULES_AT_ONCE = 8
#: Starts the fields of `m` that hold a shared value as a double, whatever its own type is.
KNOWN = "known_"

_AS_IN_MATH = "cos sin tan cosh sinh tanh exp log log10 expm1 log1p sqrt".split()
FUNCTIONS = {
    **{name: f"math.{name}" for name in _AS_IN_MATH},
    **{name: f"np.{name}" for name in ("ceil", "floor", "sign", "arccos", "arcsin", "arctan")},
    **{name: name for name in ("abs", "clip", "exprel", "timestep")},
    "int": "signed",
}
# Logic has no branches, so that the processor can work on many targets at once.
_OPERATORS = {x: x for x in "+ - * / // % ** < <= > >= == != not".split()} | {"and": "&", "or": "|"}

_HEADER = """\
import math

import numpy as np

from brian2_dca.events.journal import enter_event
from brian2_dca.jit import inline, kernel, outline
from brian2_dca.jit.intrinsics import float_bits, opaque, prefetch, rarely_called, signed, unsigned
from brian2_dca.markov.functions import (
    accumulate, add_rates, any_of, choose, clip, exact_row, exprel, look_up, rounded_row, timestep,
)
from brian2_dca.rng.poisson import poisson
from brian2_dca.rng.stream import normal, uniform
"""

Lines = list[str]
Rules = Sequence[tuple[int, Rule]]


def _number(value: float) -> str:
    if abs(value) < 2**63:
        return repr(value)
    return repr(float(value)) if abs(value) < 1e308 else "math.inf"


def indent(lines: Iterable[str]) -> Lines:
    return ["    " + line for line in lines]


def as_tuple(parts: Iterable[str]) -> str:
    return f"({''.join(f'{part}, ' for part in parts)})"


def as_word(code: str, dtype: str) -> str:
    """Convert to an integer that is equal only for the same bits, so also for NaN."""
    return f"signed(float_bits({code}))" if "float" in dtype else f"signed({code})"


def _is_double(node: ast.expr) -> bool:
    match node:
        case ast.Constant(float()) | ast.Call(ast.Attribute(attr="float64")):
            return True
        case ast.Attribute(attr=name):
            return name.startswith(KNOWN)
        case ast.UnaryOp(ast.USub(), operand):
            return _is_double(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right):
            return _is_double(left) or _is_double(right)
    return False


def as_real(code: str) -> str:
    """Convert to double precision, unless it plainly is: each call takes its time to compile.

    This reads code, since bounds and updates are put together as text and have no expression.
    """
    return f"({code})" if _is_double(ast.parse(code, mode="eval").body) else f"np.float64({code})"


def each(index: str, start: str, stop: str, body: Lines) -> Lines:
    """Return a loop over connections."""
    first = f"{index}, stop = unsigned({start}), unsigned({stop})"
    onward = f"{index} = opaque({index} + unsigned(1))"
    return [first, f"while {index} < stop:", *indent([*body, onward])]


class Printer:
    #: What random functions draw from, and where a neuron's rates are listed.
    stream, rate_list = "loop.stream", "loop.rates"

    def __init__(self, model: Model, weight_index: str) -> None:
        self.model, self.weight_index = model, weight_index
        self.dtypes = dict(model.variables)
        rules = list(enumerate(model.rules))
        self.parts = [rules[k : k + RULES_AT_ONCE] for k in range(0, len(rules), RULES_AT_ONCE)]
        self.part_decorator = "inline" if len(self.parts) == 1 else "outline"
        self.lines = _HEADER.splitlines()

    # Expressions. `of` is the neuron whose rate or condition it is, or None in a statement.

    def show(self, node: Expression, of: Side | None = None) -> str:
        match node:
            case Number(value):
                return _number(value)
            case State(name, side):
                return f"{of or side}_{name}"
            case Shared(name):
                return self.shared(name, of)
            case Element(array, index, dtype):
                place = f"m.{array}[{index}]"
                return f"({place} != 0)" if dtype == "bool" else f"np.{dtype}({place})"
            case Temporary(name):
                return f"tmp_{name}"
            case Weight():
                return "w"
            case Time():
                return "t"
            case LookUp():
                return self.look_up(node, of)
        return self.apply(node, of)

    def shared(self, name: str, of: Side | None) -> str:
        return f"m.value_{name}"

    def look_up(self, node: LookUp, of: Side | None) -> str:
        table, (time, *column) = f"m.table_{node.table}", node.arguments
        exact = self.model.varies(time) or any(isinstance(x, Temporary) for x in walk(time))
        row = f"{'exact_row' if exact else 'rounded_row'}({table}, {self.show(time, of)})"
        return f"look_up({', '.join([table, row, *(self.show(x, of) for x in column)])})"

    def apply(self, node: Apply, of: Side | None) -> str:
        name, arguments = node.operation, [self.show(x, of) for x in node.arguments]
        if name in RANDOM_FUNCTIONS:
            return f"{RANDOM_FUNCTIONS[name]}({', '.join([self.stream, *arguments])})"
        if name in FUNCTIONS:
            return f"{FUNCTIONS[name]}({', '.join(arguments)})"
        if len(arguments) == 1:
            return f"({_OPERATORS[name]} {arguments[0]})"
        if name == "**" and node.arguments[1] not in (Number(2), Number(2.0)):
            # Whole powers would truncate 2**-1, overflow silently, and raise for 0**-1.
            arguments = [f"np.float64({x})" for x in arguments]
        return "(" + f" {_OPERATORS[name]} ".join(arguments) + ")"

    # Variables and statements

    def cell(self, name: str, side: Side) -> str:
        """Return the place in which a neuron has a variable."""
        raise NotImplementedError

    def sum_place(self, name: str, side: Side) -> str:
        """Return the first arguments of `accumulate`."""
        raise NotImplementedError

    def read(self, name: str, side: Side) -> str:
        return self.cell(name, side)

    def write(self, name: str, side: Side, value: str) -> Lines:
        dtype = self.dtypes[name]
        value = f"({value}) != 0" if dtype == "bool" else f"np.{dtype}({value})"
        return [f"{side}_{name} = {value}", f"{self.cell(name, side)} = {side}_{name}"]

    def load(self, states: Iterable[State]) -> Lines:
        return [
            f"{side}_{name} = {f'signed({side})' if name == 'i' else self.read(name, side)}"
            for side, name in sorted({(state.side, state.name) for state in states})
        ]

    def assign(self, statement: Statement) -> Lines:
        target, value = self.show(statement.target), self.show(statement.expression)
        if isinstance(statement.target, Temporary):
            return [f"{target} = {value}"]
        if isinstance(statement.target, Element):
            element, value = statement.target, f"{target} + {value}" if statement.adds else value
            value = f"({value}) != 0" if element.dtype == "bool" else f"np.{element.dtype}({value})"
            return [f"m.{element.array}[{element.index}] = {value}"]
        name, side = statement.target.name, statement.target.side
        if statement.adds and name in self.model.sums:
            round_off = OUTSIDE_ROUND_OFF[self.dtypes[name]]
            arguments = f"{self.sum_place(name, side)}, {as_real(value)}, {round_off!r}"
            return [f"{target} = accumulate({arguments})"]
        return self.write(name, side, f"{target} + {value}" if statement.adds else value)

    def take_synapse(self) -> Lines:
        weight = f"w = graph.weight[{self.weight_index}]"
        return ["post = graph.target[synapse]", weight]

    # Functions

    def rate_lines(self, rules: Rules) -> Lines:
        lines = []
        for k, rule in rules:
            rate, condition = self.show(rule.rate or Number(0), "own"), "False"
            if rule.rate is not None:
                condition = self.show(rule.condition, "own")
            lines.append(f"rate_{k} = {as_real(rate)} if {condition} else 0.0")
        return [*lines, f"return {as_tuple(f'rate_{k}' for k, _ in rules)}"]

    def note_values(self, known: Collection[str] = ()) -> Lines:
        """Put the recorded values into an event's `entry`. The `known` ones are loaded already."""
        recorded = self.model.recorded
        lines = self.load(x for x in states_in(*recorded) if x.name not in known)
        lines += [f"entry[{EVENT + k}] = {self.show(x)}" for k, x in enumerate(recorded)]
        return [*lines, "return"]

    def define(self, decorator: str, head: str, body: Lines) -> str:
        if decorator == "outline":
            body = ["rarely_called()", *body]
        self.lines += ["", "", f"@{decorator}", f"def {head}:", *indent(body)]
        return head

    def in_parts(self, name: str, arguments: str, body: Callable[[Rules], Lines]) -> Lines:
        """Define a function for each part of the transitions, and return their calls."""
        return [
            self.define(self.part_decorator, f"{name}_{n}({arguments})", body(rules))
            for n, rules in enumerate(self.parts)
        ]

    def dispatch(self, name: str, arguments: str, body: Callable[[Rules], Lines]) -> Lines:
        """Return the lines that run `body` for the part which holds the transition `chosen`."""
        if len(self.parts) == 1:
            return body(self.parts[0])
        *calls, last = self.in_parts(name, arguments, body)
        lines = []
        for rules, call in zip(self.parts, calls, strict=False):
            lines += [f"if chosen <= {rules[-1][0]}:", f"    return {call}"]
        return [*lines, f"return {last}"]

    def total(self, calls: Lines) -> Lines:
        return ["total = 0.0", *(f"total = add_rates(total, {x})" for x in calls), "return total"]

    def list_rates(self, calls: Lines) -> Lines:
        return [
            f"{''.join(f'{self.rate_list}[{k}], ' for k, _ in rules)}= {call}"
            for rules, call in zip(self.parts, calls, strict=True)
        ]

    def source(self) -> str:
        raise NotImplementedError


@functools.lru_cache(maxsize=256)
def load_model(printer: type[Printer], model: Model, weight_index: str) -> ModuleType:
    """Return the module of a model's kernels. Numbers are arguments, so they share one module."""
    return load_source(printer(model, weight_index).source(), "markov")
