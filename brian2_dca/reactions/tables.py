"""A network as flat arrays: propensities, sparse state changes and the dependency graph."""

import contextlib
import graphlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.jit.vectors import LANES
from brian2_dca.reactions.definition import Definition, describe
from brian2_dca.reactions.equations import (
    is_word_for_nothing,
    parse_equation,
    words_used_as_species,
)
from brian2_dca.reactions.expressions import (
    TIME,
    Postfix,
    Product,
    folded,
    names_mentioned,
    parse_expression,
)
from brian2_dca.reactions.programs import Assembler, Law, names_in, simplest
from brian2_dca.reactions.propensities import MAX_PROPENSITY, Operation
from brian2_dca.reactions.schedule import Schedule, build_schedule, event_laws, timed_operands

#: A species that more propensities than this read is a hub. Its readers are listed once, and
#: not under each reaction that changes it, which keeps the graph linear in the network's size.
HUB_READERS = 64

CHANGE = np.dtype([("amount", "f8"), ("species", "u4")], align=True)
SPAN = np.dtype([("start", "u4"), ("stop", "u4")])


class Tables(NamedTuple):
    reactions: np.ndarray
    code: np.ndarray
    changes: np.ndarray  # the net change of each species that a reaction changes
    dependents: np.ndarray  # the reactions whose propensity an event changes
    hubs: np.ndarray  # further ranges of `dependents`, one for each hub that an event changes
    reads: np.ndarray  # the species that a propensity depends on


class Model(NamedTuple):
    species: dict[str, int]
    tables: Tables
    values: np.ndarray  # the operands of the propensities, with all counts at 0, in whole vectors
    updates: float  # how many propensities change at an event, on average over the reactions
    variables: tuple[str, ...]  # the parameters that events set
    rules: dict[str, Postfix]
    schedule: Schedule | None
    doubts: list[str]  # about propensities that fire without their reactants


Side = dict[str, int]


def _mass_action(constant: float, reactants: Mapping[str, int]) -> Law:
    """Return `constant` times the number of distinct sets of reactant molecules."""
    if constant == 0:
        return Product(0.0)
    if sum(reactants.values()) <= 2:
        factors = tuple((name, float(k)) for name, n in reactants.items() for k in range(n))
        return Product(constant / max(reactants.values(), default=1), factors)
    postfix: Postfix = [constant]
    for name, n in reactants.items():
        postfix += [name] if n == 1 else [name, float(n), Operation.CHOOSE]
        postfix.append(Operation.MULTIPLY)
    return postfix


def _law(rate: float | str, reactants: Side, parse: Callable[..., Postfix]) -> Law:
    if not isinstance(rate, str):
        return _mass_action(rate, reactants)
    law = simplest(parse(rate))
    if isinstance(law, Product) and law.rate < 0 and not any(offset for _, offset in law.factors):
        raise ValueError(f"the propensity {rate!r} has a negative constant: {law.rate}")
    if isinstance(law, Product) and not law.factors and law.rate > MAX_PROPENSITY:
        raise ValueError(f"the propensity {rate!r} is above {MAX_PROPENSITY}")
    return law


def _doubt(rate: str, law: Law, reactants: Side, products: Side) -> str | None:
    """A count that turns negative is an error in the run. This finds what that would miss."""
    for name, needed in reactants.items() if law != Product(0.0) else ():
        if name not in names_in(law):
            return (
                f"the propensity {rate!r} does not depend on the reactant {name}. A string is the "
                "whole propensity; only a number is a mass-action constant"
            )
        for count in (
            {max(needed - products.get(name, 0), 0), needed - 1} if name in products else ()
        ):
            if any(_probe(law, name, count, others) > 0 for others in (1.0, 3.0, 1000.0)):
                return f"the propensity {rate!r} is not 0 at {name} = {count}, which is too few"
    return None


def _probe(law: Law, name: str, count: int, others: float) -> float:
    def value(operand: str) -> float:
        return float(count) if operand == name else others

    if isinstance(law, Product):
        return law.rate * math.prod(value(x) - offset for x, offset in law.factors)
    return folded([value(x) if isinstance(x, str) else x for x in law])[0]  # type: ignore[return-value]


def _flatten(rows: Sequence[Sequence[Any]], dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows end to end, and their boundaries."""
    bounds = np.fromiter(itertools.accumulate(map(len, rows), initial=0), dtype=np.int64)
    if bounds[-1] >= 2**32:
        raise ValueError("the network is too large: its tables need more than 2**32 entries")
    return np.fromiter(itertools.chain.from_iterable(rows), dtype, bounds[-1]), bounds


def _dependency_graph(
    changed: Sequence[Sequence[int]], reads: Sequence[Sequence[int]], species: int
) -> tuple[list[list[int]], list[list[tuple[int, int]]]]:
    """Return the dependents of each reaction and then of each hub, and each reaction's hubs."""
    readers: list[list[int]] = [[] for _ in range(species)]
    for reaction, row in enumerate(reads):
        for k in row:
            readers[k].append(reaction)
    hubs = {k: row for k, row in enumerate(readers) if len(row) > HUB_READERS}
    dependents = [sorted({j for k in row if k not in hubs for j in readers[k]}) for row in changed]
    bounds = itertools.accumulate(map(len, hubs.values()), initial=sum(map(len, dependents)))
    spans = dict(zip(hubs, itertools.pairwise(bounds), strict=True))
    return [*dependents, *hubs.values()], [[spans[k] for k in row if k in hubs] for row in changed]


@contextlib.contextmanager
def _within(part: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{part}: {error}") from None


def _sides(definition: Definition) -> list[tuple[Side, Side]]:
    """A word for nothing is a species if anything treats it as one."""
    equations = [equation for equation, _ in definition.reactions]
    texts = [rate for _, rate in definition.reactions if isinstance(rate, str)]
    texts += [*definition.initial, *definition.rules.values()]
    texts += [f"{event.trigger} {event.assignments}" for event in definition.events]
    texts += equations if definition.words_are_species else []
    words = set(filter(is_word_for_nothing, names_mentioned(" ".join(texts))))
    words |= words_used_as_species(equations)
    sides = []
    for index, equation in enumerate(equations):
        try:
            sides.append(parse_equation(equation, words))
        except ValueError as error:
            raise ValueError(f"{describe(index, equation)}: {error}") from None
    return sides


def _rules_in_order(rules: Mapping[str, str]) -> list[str]:
    reads = {name: sorted(names_mentioned(text) & rules.keys()) for name, text in rules.items()}
    try:
        return list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as error:
        raise ValueError(f"the rules for {', '.join(error.args[1][1:])} form a cycle") from None


def build_model(definition: Definition) -> Model:
    """Parse and check everything. Species are numbered in order of appearance."""
    sides, parameters, events = _sides(definition), definition.parameters, definition.events
    names = itertools.chain(definition.initial, *itertools.chain(*sides))
    species = {name: k for k, name in enumerate(dict.fromkeys(names))}
    if both := species.keys() & parameters.keys():
        raise ValueError(f"{min(both)!r} is both a species and a parameter")
    if both := definition.rules.keys() & (species.keys() | parameters.keys()):
        raise ValueError(f"{min(both)!r} has a rule, and so cannot be a species or a parameter")
    assigned = {name for event in events for name in event.assignments}
    variables = tuple(x for x in parameters if x in assigned)
    changing, rules = {*species, *variables}, dict[str, Postfix]()

    def parse(text: str, kind: str = "propensity") -> Postfix:
        return parse_expression(text, changing, parameters, rules, kind)

    for name in _rules_in_order(definition.rules):
        with _within(f"the rule for {name}"):
            rules[name] = parse(definition.rules[name], "formula")
    laws, doubts, formulas = [], [], []
    for index, ((equation, rate), side) in enumerate(zip(definition.reactions, sides, strict=True)):
        with _within(describe(index, equation)):
            laws.append(_law(rate, side[0], parse))
        if isinstance(rate, str) and (doubt := _doubt(rate, laws[-1], *side)):
            doubts.append(f"{describe(index, equation)}: {doubt}")
    for index, event in enumerate(events):
        with _within(event._described(index)):
            formulas.append(event_laws(event, index, species, changing, parameters, rules))
    if not laws:  # a sampler needs an item
        laws, sides = [Product(0.0)], [({}, {})]

    is_timed = bool(events) or any(TIME in names_in(law) for law in laws)
    assembler = Assembler([*species, *variables, *timed_operands(formulas) * is_timed])
    records, schedule = assembler.add(laws), None
    if is_timed:
        starts = [parameters[name] for name in variables]
        schedule = build_schedule(assembler, len(species), starts, laws, events, formulas)
    tables = _tables(records, assembler.instructions(), laws, sides, species)
    in_hubs = int(np.sum(tables.hubs["stop"] - tables.hubs["start"]))
    updates = (int(records["dependents_stop"][-1]) + in_hubs) / len(records)
    values = np.array(assembler.values + [0.0] * (-len(assembler.values) % LANES))
    return Model(species, tables, values, updates, variables, rules, schedule, doubts)


def _tables(
    records: np.ndarray,
    code: np.ndarray,
    laws: Sequence[Law],
    sides: Sequence[tuple[Side, Side]],
    species: Mapping[str, int],
) -> Tables:
    """Add each reaction's changes and dependents to its record."""
    reads = [sorted({species[x] for x in names_in(law) if x in species}) for law in laws]
    changes = []
    for reactants, products in sides:
        net = {x: products.get(x, 0) - reactants.get(x, 0) for x in reactants | products}
        changes.append([(amount, species[name]) for name, amount in net.items() if amount])
    changed = [[k for _, k in row] for row in changes]
    dependents, hubs = _dependency_graph(changed, reads, len(species))
    arrays = {}
    for name, rows, dtype in [
        ("changes", changes, CHANGE),
        ("dependents", dependents, np.uint32),
        ("hubs", hubs, SPAN),
        ("reads", reads, np.uint32),
    ]:
        arrays[name], bounds = _flatten(rows, dtype)  # type: ignore[arg-type]
        records[f"{name}_start"] = bounds[: len(records)]
        records[f"{name}_stop"] = bounds[1 : len(records) + 1]
    return Tables(records, code, **arrays)
