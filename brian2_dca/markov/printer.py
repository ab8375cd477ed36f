"""Prints a model as the functions that the event loop needs."""

import functools
import re
from collections.abc import Iterable
from types import ModuleType

from brian2_dca.jit.source import load_source
from brian2_dca.markov.model import Model, Rule, Statement

TEMPLATE = """\
import math
from collections import namedtuple

import numpy as np

from brian2_dca.jit import inline, kernel
from brian2_dca.jit.intrinsics import prefetch, signed, unsigned
from brian2_dca.markov.functions import accumulate, choose, clip, exprel, look_up, timestep
from brian2_dca.markov.loop import run_events
from brian2_dca.rng.poisson import poisson
from brian2_dca.rng.stream import normal, uniform

Arguments = namedtuple("Arguments", {fields!r})


@inline
def transition_rates(m, own, held):
{rates}


@inline
def neuron_rate(m, own, held):
{neuron_rate}


@inline
def fire(m, graph, work, own, t, held):
{fire}


@inline
def prefetch_neuron(m, own):
{prefetch}


@inline
def may_send(m, own, held):
{may_send}


@kernel
def advance(m, graph, work, sampler, changed, now, held, until):
    return run_events(
        neuron_rate, fire, prefetch_neuron, may_send, {inputs_change_rates},
        m, graph, work, sampler, changed, now, held, until
    )


@kernel
def rates_of(m, own, held):
    return transition_rates(m, own, held)
"""


def _names(side: str, expressions: Iterable[str]) -> set[str]:
    """Return the variables of one side, "own" or "post", that occur in the expressions."""
    return set(re.findall(rf"\b{side}_(\w+)", " ".join(expressions)))


def _on(side: str, expression: str) -> str:
    """Restate an expression about a neuron for the neuron on `side`."""
    return re.sub(r"\bown_", f"{side}_", expression)


def _indent(lines: Iterable[str]) -> list[str]:
    return ["    " + line for line in lines]


def _load(model: Model, side: str, expressions: Iterable[str]) -> list[str]:
    lines = []
    for name in sorted(_names(side, expressions)):
        index = f"{side} & m.mask_{name}" if name in model.constants else side
        source = f"signed({side})" if name == "i" else f"m.array_{name}[{index}]"
        lines.append(f"{side}_{name} = {source}")
    return lines


def _assign(model: Model, statement: Statement) -> list[str]:
    target, expression = statement.target, statement.expression
    side, name = target.split("_", 1)
    if side != "tmp" and statement.adds and name in model.sums:
        amount = f"np.float64({expression})"
        return [f"{target} = accumulate(m.array_{name}, m.carry_{name}, {side}, {amount})"]
    if statement.adds:
        expression = f"{target} + ({expression})"
    if side == "tmp":
        return [f"{target} = {expression}"]
    dtype = dict(model.variables)[name]
    value = f"({expression}) != 0" if dtype == "bool" else f"np.{dtype}({expression})"
    return [f"{target} = {value}", f"m.array_{name}[{side}] = {target}"]


def _update(model: Model, side: str, statements: tuple[Statement, ...]) -> list[str]:
    """Run statements on one neuron, and list it in `work.changed` if its rate can have changed.

    A rate that reads none of the written variables changes only when its condition does. The
    test has no branch, so the processor can work on many targets at once.
    """
    written = _names(side, [statement.target for statement in statements])
    before, tests = [], []
    for k, rule in enumerate(model.rules):
        condition = _on(side, rule.condition)
        if written & _names("own", [rule.rate]):
            tests.append(f"(was_{k} | ({condition}))")
        elif written & _names("own", [rule.condition]):
            tests.append(f"(was_{k} != ({condition}))")
        else:
            continue
        before.append(f"was_{k} = {condition}")
    reads = tests + [f"{s.expression} {s.target if s.adds else ''}" for s in statements]
    lines = _load(model, "own", reads) + _load(model, "post", reads) + before
    for statement in statements:
        lines += _assign(model, statement)
    if tests:
        lines += [f"work.changed[unsigned(changed)] = {side}", f"changed += {' | '.join(tests)}"]
    return lines


def _apply(model: Model, k: int, rule: Rule, one_weight: bool) -> list[str]:
    lines = [f"work.events[{k}] += 1", *_update(model, "own", rule.effect)]
    if rule.targets:
        lines += [
            "w = graph.weight[0]",
            "for synapse in range(graph.first[own], graph.first[own + 1]):",
            "    post = graph.target[synapse]",
            *([] if one_weight else ["    w = graph.weight[synapse]"]),
            *_indent(_update(model, "post", rule.targets)),
        ]
    return [*lines, f"return changed, {bool(rule.spike)}"]


def _fire(model: Model, one_weight: bool) -> list[str]:
    rules = list(enumerate(model.rules))
    lines = ["stream = work.stream", "changed = 0"]
    lines += _load(model, "own", [rule.condition for rule in model.rules])
    lines += [f"open_{k} = signed({rule.condition})" for k, rule in rules]
    lines += [
        f"if {' + '.join(f'open_{k}' for k, _ in rules)} == 1:",
        f"    chosen = {' + '.join(f'{k} * open_{k}' for k, _ in rules)}",
        "else:",
        "    chosen = choose(transition_rates(m, own, held), stream)",
    ]
    for k, rule in rules:
        lines += [f"if chosen == {k}:", *_indent(_apply(model, k, rule, one_weight))]
    # Reached only if a variable was overwritten unnoticed, leaving a stale rate.
    return [*lines, "work.changed[0] = own", "return 1, False"]


def _rates(model: Model) -> list[str]:
    lines = _load(model, "own", [rule.rate + " " + rule.condition for rule in model.rules])
    for k, rule in enumerate(model.rules):
        lines.append(f"rate_{k} = np.float64({rule.rate}) if {rule.condition} else 0.0")
    return [*lines, f"return ({''.join(f'rate_{k}, ' for k in range(len(model.rules)))})"]


def _neuron_rate(model: Model) -> list[str]:
    rates = [f"rates[{k}]" for k in range(len(model.rules))]
    lines = ["rates = transition_rates(m, own, held)"]
    valid = " & ".join(f"({rate} >= 0.0)" for rate in rates)
    return [*lines, f"return 0.0 + {' + '.join(rates)} if {valid} else math.nan"]


def _prefetch(model: Model) -> list[str]:
    changing = [name for name, _ in model.variables if name not in model.constants]
    lines = [f"prefetch(m.array_{name}, own)" for name in changing]
    lines += [f"prefetch(m.carry_{name}, 3 * own + {k})" for name in model.sums for k in (0, 2)]
    return [*lines, "return"]


def _may_send(model: Model) -> list[str]:
    conditions = [rule.condition for rule in model.rules if rule.targets]
    return [*_load(model, "own", conditions), f"return {' | '.join(conditions) or False}"]


def _inputs_change_rates(model: Model) -> bool:
    written = _names("post", [line.target for rule in model.rules for line in rule.targets])
    return bool(written & _names("own", [rule.rate for rule in model.rules]))


@functools.lru_cache(maxsize=256)
def load_model(model: Model, one_weight: bool) -> ModuleType:
    """Return the module of a model's kernels. Numbers are arguments, so they share one module."""
    fields = [f"array_{name}" for name, _ in model.variables]
    for prefix, names in [
        ("mask", model.constants),
        ("carry", model.sums),
        ("value", model.values),
        ("table", model.tables),
    ]:
        fields += [f"{prefix}_{name}" for name in names]
    source = TEMPLATE.format(
        fields=fields,
        rates="\n".join(_indent(_rates(model))),
        neuron_rate="\n".join(_indent(_neuron_rate(model))),
        prefetch="\n".join(_indent(_prefetch(model))),
        may_send="\n".join(_indent(_may_send(model))),
        inputs_change_rates=_inputs_change_rates(model),
        fire="\n".join(_indent(_fire(model, one_weight))),
    )
    return load_source(source, "markov")
