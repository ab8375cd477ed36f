"""A network as flat arrays: propensities, sparse state changes and the dependency graph."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.jit.arrays import aligned
from brian2_dca.reactions.equations import parse_equation
from brian2_dca.reactions.expressions import Postfix, Product, as_product, parse_expression
from brian2_dca.reactions.propensities import INSTRUCTION, MAX_PROPENSITY, PREVIOUS, Operation
from brian2_dca.reactions.quads import LANES

#: A species that more propensities than this read is a hub. Its readers are listed once, and
#: not under each reaction that changes it, which keeps the graph linear in the network's size.
HUB_READERS = 64

# All that an event needs of a reaction, in one cache line. Each pair of a start and a stop is a
# range in the array of that name.
_RANGES = ("code", "changes", "dependents", "hubs", "reads")
REACTION = np.dtype(
    [("rate", "f8"), ("offset", "f8"), ("first", "u4"), ("second", "u4")]
    + [(f"{name}_{end}", "u4") for name in _RANGES for end in ("start", "stop")],
    align=True,
)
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
    values: np.ndarray  # the operands of the propensities, with all counts at 0, in whole quads
    updates: float  # how many propensities change at an event, on average over the reactions


def describe(index: int, equation: object) -> str:
    return f"reaction {index} ({equation!r})"


class _Assembler:
    """Turns rates into the operands and programs that `propensities` evaluates."""

    def __init__(self, species: Mapping[str, int]) -> None:
        self.species = species
        self.one = len(species)
        self.values = [0.0] * len(species) + [1.0]
        self.slots: dict[object, int] = {}
        self.code: list[tuple[int, int, int, int]] = []

    def _slot(self, key: object, value: float) -> int:
        if key not in self.slots:
            self.slots[key] = len(self.values)
            self.values.append(value)
        return self.slots[key]

    def _program(self, postfix: Postfix) -> int:
        """Append a program and return the slot of its result."""
        stack: list[int] = []
        target = None
        for item in postfix:
            if isinstance(item, Operation):
                left, right = (PREVIOUS if slot == target else slot for slot in stack[-2:])
                target = self._slot(("scratch", len(stack)), 0.0)
                stack[-2:] = [target]
                self.code.append((item, target, left, right))
            elif isinstance(item, str):
                stack.append(self.species[item])
            else:
                stack.append(self._slot(item.hex(), item))
        return stack[0]

    def add(self, law: Product | Postfix) -> tuple[Any, ...]:
        """Return a reaction's fields from `rate` to `code_stop`."""
        if isinstance(law, Product):
            factors = [(self.species[name], offset) for name, offset in law.factors]
            (first, _), (second, offset) = ([(self.one, 0.0)] * 2 + factors)[-2:]
            return law.rate, offset, first, second, 0, 0
        start = len(self.code)
        return 1.0, 0.0, self._program(law), self.one, start, len(self.code)


def _mass_action(constant: float, reactants: Mapping[str, int]) -> Product | Postfix:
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


def _law(
    rate: float | str,
    reactants: Mapping[str, int],
    species: Mapping[str, int],
    parameters: Mapping[str, float],
) -> Product | Postfix:
    if not isinstance(rate, str):
        return _mass_action(rate, reactants)
    postfix = parse_expression(rate, species, parameters)
    product = as_product(postfix)
    if product and product.rate < 0 and not any(offset for _, offset in product.factors):
        raise ValueError(f"the propensity {rate!r} has a negative constant: {product.rate}")
    if product and not product.factors and product.rate > MAX_PROPENSITY:
        raise ValueError(f"the propensity {rate!r} is above {MAX_PROPENSITY}")
    return product or postfix


def _names(law: Product | Postfix) -> list[str]:
    if isinstance(law, Product):
        return [name for name, _ in law.factors]
    return [item for item in law if isinstance(item, str)]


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


def build_model(
    reactions: Sequence[tuple[str, float | str]], parameters: Mapping[str, float]
) -> Model:
    """Parse and check all reactions. Species are numbered in order of appearance."""
    sides, species = [], {}  # type: ignore[var-annotated]
    for index, (equation, _) in enumerate(reactions):
        try:
            sides.append(parse_equation(equation))
        except ValueError as error:
            raise ValueError(f"{describe(index, equation)}: {error}") from None
        for name in itertools.chain(*sides[-1]):
            species.setdefault(name, len(species))
    if both := species.keys() & parameters.keys():
        raise ValueError(f"{min(both)!r} is both a species and a parameter")

    assembler = _Assembler(species)
    laws, changes, reads = [], [], []
    for index, (reactants, products) in enumerate(sides):
        equation, rate = reactions[index]
        try:
            law = _law(rate, reactants, species, parameters)
        except ValueError as error:
            raise ValueError(f"{describe(index, equation)}: {error}") from None
        laws.append(assembler.add(law))
        reads.append(sorted({species[name] for name in _names(law)}))
        net = {
            name: products.get(name, 0) - reactants.get(name, 0) for name in reactants | products
        }
        changes.append([(amount, species[name]) for name, amount in net.items() if amount])
    changed = [[k for _, k in row] for row in changes]
    dependents, hubs = _dependency_graph(changed, reads, len(species))

    records = aligned(np.zeros(len(reactions), REACTION))
    for field, column in zip(REACTION.names or (), zip(*laws, strict=True), strict=False):
        records[field] = column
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
    tables = Tables(records, np.array(assembler.code, INSTRUCTION), **arrays)
    updates = int(records["dependents_stop"][-1]) + int(
        np.sum(tables.hubs["stop"] - tables.hubs["start"])
    )
    padding = [0.0] * (-len(assembler.values) % LANES)
    return Model(species, tables, np.array(assembler.values + padding), updates / len(records))
