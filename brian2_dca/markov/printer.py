"""Prints a model as the functions that the event loop needs.

Names in the source have a prefix: `own_x` and `post_x` are variable x of the neuron and of its
target, `tmp_x` is a temporary, and the record `m` holds arrays, numbers and tables.

Numba's time for a function grows faster than its length. So no function covers more than
`RULES_AT_ONCE` transitions, and a transition's code does not grow with the number of others.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType

from brian2_dca.jit.source import load_source
from brian2_dca.markov.expressions import (
    Apply,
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
from brian2_dca.markov.gates import gate_of
from brian2_dca.markov.model import Model, Rule, Statement

RULES_AT_ONCE = 8
#: With more conditions to test than this, it is as quick to compute a neuron's rate again.
MOST_TESTS = 6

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

from brian2_dca.jit import inline, kernel, outline
from brian2_dca.jit.intrinsics import opaque, prefetch, rarely_called, signed, unsigned
from brian2_dca.markov.functions import (
    accumulate, add_rates, choose, clip, exact_row, exprel, look_up, rounded_row, timestep,
)
from brian2_dca.markov.loop import CULPRIT, HELD, run_events
from brian2_dca.rng.poisson import poisson
from brian2_dca.rng.stream import normal, uniform
"""

Lines = list[str]
Rules = Sequence[tuple[int, Rule]]


def _number(value: float) -> str:
    if abs(value) < 2**63:
        return repr(value)
    return repr(float(value)) if abs(value) < 1e308 else "math.inf"


def _indent(lines: Iterable[str]) -> Lines:
    return ["    " + line for line in lines]


class _Printer:
    def __init__(self, model: Model, one_weight: bool) -> None:
        self.model, self.one_weight = model, one_weight
        self.dtypes = dict(model.variables)
        rules = list(enumerate(model.rules))
        self.parts = [rules[k : k + RULES_AT_ONCE] for k in range(0, len(rules), RULES_AT_ONCE)]
        #: For each variable, the transitions whose rate or whose condition reads it.
        self.rate_readers = self.readers(lambda rule: rule.rate)
        self.condition_readers = self.readers(lambda rule: rule.condition)
        self.lines = _HEADER.splitlines()

    def readers(self, part: Callable[[Rule], Expression]) -> dict[str, set[int]]:
        found: dict[str, set[int]] = {name: set() for name in ("i", *self.dtypes)}
        for k, rule in enumerate(self.model.rules):
            for state in states_in(part(rule)):
                found[state.name].add(k)
        return found

    # Expressions. `of` is the neuron whose rate or condition it is, or None in a statement.

    def show(self, node: Expression, of: Side | None = None) -> str:
        match node:
            case Number(value):
                return _number(value)
            case State(name, side):
                return f"{of or side}_{name}"
            case Shared(name):
                return f"m.value_{name}"
            case Temporary(name):
                return f"tmp_{name}"
            case Weight():
                return "w"
            case Time() if of:
                return f"max(held, m.touched[{of}])" if self.model.timers else "held"
            case Time():
                return "t"
            case LookUp():
                return self.look_up(node, of)
        return self.apply(node, of)

    def look_up(self, node: LookUp, of: Side | None) -> str:
        table, (time, *column) = f"m.table_{node.table}", node.arguments
        when = "held" if of and time == Time() else self.show(time, of)
        at_event = not of and any(isinstance(part, Time | Temporary) for part in walk(time))
        row = f"{'exact_row' if at_event else 'rounded_row'}({table}, {when})"
        return f"look_up({', '.join([table, row, *(self.show(x, of) for x in column)])})"

    def apply(self, node: Apply, of: Side | None) -> str:
        name, arguments = node.operation, [self.show(x, of) for x in node.arguments]
        if name in RANDOM_FUNCTIONS:
            return f"{RANDOM_FUNCTIONS[name]}({', '.join(['work.stream', *arguments])})"
        if name in FUNCTIONS:
            return f"{FUNCTIONS[name]}({', '.join(arguments)})"
        if len(arguments) == 1:
            return f"({_OPERATORS[name]} {arguments[0]})"
        if name == "**" and node.arguments[1] not in (Number(2), Number(2.0)):
            # Integer powers would truncate 2**-1 and overflow silently.
            arguments[0] = f"np.float64({arguments[0]})"
        return "(" + f" {_OPERATORS[name]} ".join(arguments) + ")"

    def load(self, states: Iterable[State]) -> Lines:
        lines = []
        for side, name in sorted({(state.side, state.name) for state in states}):
            index = f"{side} & m.mask_{name}" if name in self.model.constants else side
            source = f"signed({side})" if name == "i" else f"m.array_{name}[{index}]"
            lines.append(f"{side}_{name} = {source}")
        return lines

    # Statements

    def assign(self, statement: Statement) -> Lines:
        target, value = self.show(statement.target), self.show(statement.expression)
        if isinstance(statement.target, Temporary):
            return [f"{target} = {value}"]
        name, side = statement.target.name, statement.target.side
        dtype = self.dtypes[name]
        if statement.adds and name in self.model.sums:
            arguments = f"m.array_{name}, m.carry_{name}, {side}, np.float64({value})"
            return [f"{target} = accumulate({arguments}, {OUTSIDE_ROUND_OFF[dtype]!r})"]
        if statement.adds:
            value = f"{target} + {value}"
        value = f"({value}) != 0" if dtype == "bool" else f"np.{dtype}({value})"
        return [f"{target} = {value}", f"m.array_{name}[{side}] = {target}"]

    def update(self, side: Side, statements: Sequence[Statement]) -> Lines:
        """Run statements on one neuron, and list it in `work.changed` if its rate can have changed.

        A rate that reads none of the written variables changes only when its condition does.
        """
        written = {line.target.name for line in statements if isinstance(line.target, State)}
        rates = {k for name in written for k in self.rate_readers[name]}
        affected = rates.union(*(self.condition_readers[name] for name in written))
        timers = written & self.model.timers
        tested = [] if timers or len(affected) > MOST_TESTS else sorted(affected)
        conditions = {k: self.model.rules[k].condition for k in tested}

        read = {State(state.name, side) for state in states_in(*conditions.values())}
        read |= states_in(*(x.expression for x in statements))
        read |= states_in(*(x.target for x in statements if x.adds))
        lines = self.load(read)
        lines += [f"was_{k} = {self.show(node, side)}" for k, node in conditions.items()]
        for statement in statements:
            lines += self.assign(statement)
        if timers:
            # Single precision may round the stored time up.
            single = any(self.dtypes[name] == "float32" for name in timers)
            lines.append(f"m.touched[{side}] = {'max(t, np.float32(t))' if single else 't'}")
        if affected:
            tests = [
                f"(was_{k} {'|' if k in rates else '!='} {self.show(node, side)})"
                for k, node in conditions.items()
            ]
            lines.append(f"work.changed[unsigned(changed)] = {side}")
            lines.append(f"changed += {' | '.join(tests) or 1}")
        return lines

    def deliver(self, statements: Sequence[Statement]) -> Lines:
        """Run statements on each target. Those that pass a gate wait in `work.changed`."""

        def each(index: str, start: str, stop: str, body: Lines) -> Lines:
            first = f"{index}, stop = unsigned({start}), unsigned({stop})"
            onward = f"{index} = opaque({index} + unsigned(1))"
            return [first, f"while {index} < stop:", *_indent([*body, onward])]

        target = "post = graph.target[synapse]"
        outgoing = "graph.first[own]", "graph.first[own + 1]"
        weight = f"w = graph.weight[{0 if self.one_weight else 'synapse'}]"
        body = [target, weight, *self.update("post", statements)]
        booleans = (name for name, dtype in self.model.variables if dtype == "bool")
        gate = None if self.model.timers else gate_of(statements, booleans)
        if gate is None:
            return each("synapse", *outgoing, body)
        test = [target, *self.load(states_in(gate)), "work.changed[passed] = synapse"]
        return [
            "passed = unsigned(changed)",
            *each("synapse", *outgoing, [*test, f"passed += unsigned({self.show(gate)})"]),
            *each("k", "changed", "passed", ["synapse = unsigned(work.changed[k])", *body]),
        ]

    # The bodies of functions, for some of the transitions

    def rates(self, rules: Rules) -> Lines:
        lines = self.load(states_in(*(x for _, rule in rules for x in (rule.rate, rule.condition))))
        for k, rule in rules:
            rate, condition = self.show(rule.rate, "own"), self.show(rule.condition, "own")
            lines.append(f"rate_{k} = np.float64({rate}) if {condition} else 0.0")
        return [*lines, f"return ({''.join(f'rate_{k}, ' for k, _ in rules)})"]

    def count_open(self, rules: Rules) -> Lines:
        """Count the transitions whose condition holds, and add up their places."""
        lines = self.load(states_in(*(rule.condition for _, rule in rules)))
        lines += [f"open_{k} = signed({self.show(rule.condition, 'own')})" for k, rule in rules]
        lines.append(f"count += {' + '.join(f'open_{k}' for k, _ in rules)}")
        return [*lines, f"chosen += {' + '.join(f'{k} * open_{k}' for k, _ in rules)}"]

    def happen(self, rules: Rules) -> Lines:
        lines = ["changed = 0"]
        for k, rule in rules:
            body = self.update("own", rule.effect)
            body += self.deliver(rule.targets) if rule.targets else []
            body = [f"work.events[{k}] += 1", *body, f"return changed, {rule.spike}"]
            lines += [f"if chosen == {k}:", *_indent(body)]
        # Reached only if no rate is positive after all: the sampler's is stale.
        return [*lines, "work.changed[0] = own", "return 1, False"]

    # Whole functions

    def define(self, decorator: str, head: str, body: Lines) -> str:
        if decorator == "outline":
            body = ["rarely_called()", *body]
        self.lines += ["", "", f"@{decorator}", f"def {head}:", *_indent(body)]
        return head

    def list_rates(self, calls: Lines) -> Lines:
        return [
            f"{''.join(f'work.rates[{k}], ' for k, _ in rules)}= {call}"
            for rules, call in zip(self.parts, calls, strict=True)
        ]

    def fire(self, rates: Lines) -> Lines:
        """Choose one of the neuron's transitions and make it happen."""
        if len(self.parts) == 1:
            count, happen = self.count_open(self.parts[0]), self.happen(self.parts[0])
        else:
            count, happen = [], []
            for n, rules in enumerate(self.parts):
                body = [*self.count_open(rules), "return count, chosen"]
                call = self.define("outline", f"count_open_{n}(m, own, held, count, chosen)", body)
                count.append(f"count, chosen = {call}")
                head = f"happen_{n}(m, graph, work, own, t, held, chosen)"
                happen.append(f"if chosen <= {rules[-1][0]}:")
                happen.append(f"    return {self.define('outline', head, self.happen(rules))}")
            happen.append("return 0, False")
        draw = [*self.list_rates(rates), "chosen = choose(work.rates, work.stream)"]
        return ["count = chosen = signed(0)", *count, "if count != 1:", *_indent(draw), *happen]

    def prefetch(self) -> Lines:
        model = self.model
        changing = [name for name in self.dtypes if name not in model.constants]
        lines = [f"prefetch(m.array_{name}, own)" for name in changing]
        lines += [f"prefetch(m.carry_{name}, 3 * own + {k})" for name in model.sums for k in (0, 2)]
        return [*lines, "return"]

    def may_send(self) -> Lines:
        conditions = [rule.condition for rule in self.model.rules if rule.targets]
        if len(conditions) > MOST_TESTS:
            return ["return True"]
        test = " | ".join(self.show(condition, "own") for condition in conditions)
        return [*self.load(states_in(*conditions)), f"return {test or False}"]

    def source(self) -> str:
        decorator = "inline" if len(self.parts) == 1 else "outline"
        rates = [
            self.define(decorator, f"rates_{n}(m, own, held)", self.rates(rules))
            for n, rules in enumerate(self.parts)
        ]
        total = ["total = 0.0", *(f"total = add_rates(total, {x})" for x in rates), "return total"]
        self.define("inline", "neuron_rate(m, own, held)", total)
        self.define("inline", "fire(m, graph, work, own, t, held)", self.fire(rates))
        self.define("inline", "prefetch_neuron(m, own)", self.prefetch())
        self.define("inline", "may_send(m, own, held)", self.may_send())
        targets = states_in(*(line.target for rule in self.model.rules for line in rule.targets))
        inputs_change_rates = any(self.rate_readers[state.name] for state in targets)
        parts = f"neuron_rate, fire, prefetch_neuron, may_send, {inputs_change_rates}"
        body = [f"return run_events({parts}, m, graph, work, sampler, retired)"]
        self.define("kernel", "advance(m, graph, work, sampler, retired)", body)
        body = ["own, held = np.uint32(work.status[CULPRIT]), work.span[HELD]"]
        self.define("kernel", "list_culprit(m, work)", [*body, *self.list_rates(rates), "return 1"])
        return "\n".join(self.lines) + "\n"


def print_model(model: Model, one_weight: bool) -> str:
    return _Printer(model, one_weight).source()


@functools.lru_cache(maxsize=256)
def load_model(model: Model, one_weight: bool) -> ModuleType:
    """Return the module of a model's kernels. Numbers are arguments, so they share one module."""
    return load_source(print_model(model, one_weight), "markov")
