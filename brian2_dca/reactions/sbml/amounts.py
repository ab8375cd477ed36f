"""Which species are counts, and the counts that a file's amounts give."""

import math
from collections.abc import Collection, Iterator

from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.expressions import Postfix
from brian2_dca.reactions.propensities import Operation
from brian2_dca.reactions.sbml.formulas import Formula, call, joined, number
from brian2_dca.reactions.sbml.symbols import Symbols, within
from brian2_dca.reactions.sbml.units import molecules_in, substance_unit
from brian2_dca.reactions.schedule import whole

#: Rounding to whole molecules gets a warning if it changes an amount by more than this share.
COARSE = 0.01
_KEEP_WHOLE = {Operation[x] for x in "ADD SUBTRACT MULTIPLY MIN MAX ABS".split()}
_MAKE_WHOLE = {x for x in Operation if Operation.LESS <= x <= Operation.OR}
_MAKE_WHOLE |= {Operation.FLOOR, Operation.CEIL}


def is_count(value: float) -> bool:
    return 0 <= whole(value) <= MAX_COUNT and whole(value) % 1 == 0


def _is_always_whole(formula: Postfix, counts: Collection[str]) -> bool:
    if len(formula) == 1 and isinstance(formula[0], float):
        return is_count(formula[0])
    stack: list[bool] = []
    for item in formula:
        if isinstance(item, Operation):
            left, right = stack[-2:]
            is_kept = right and (item is Operation.GATE or left and item in _KEEP_WHOLE)
            stack[-2:] = [is_kept or item in _MAKE_WHOLE]
        else:
            stack.append(item in counts if isinstance(item, str) else item % 1 == 0)
    return stack[0]


class Amounts:
    """`doubts` collects the warnings."""

    def __init__(self, symbols: Symbols, doubts: list[str]) -> None:
        self.symbols, self.doubts = symbols, doubts
        #: The amounts that events give, by species.
        self.settings: dict[str, list[Postfix]] = {}

    def _unit(self, name: str) -> str | None:
        """Return the unit of a species, if that is not molecules and is not converted."""
        model = self.symbols.model
        unit = substance_unit(model, self.symbols.elements[name])
        is_other = unit and molecules_in(model, unit) != 1 and not self.symbols.in_molecules
        return unit if is_other else None

    def _count(self, name: str, value: float, what: str) -> int:
        if self.symbols.in_molecules and 0 <= value <= MAX_COUNT:
            if abs((count := math.floor(value + 0.5)) - value) > COARSE * value:
                self.doubts.append(f"{what} of {name!r} is {value:.3g} molecules, taken as {count}")
            return count
        if not is_count(value):
            cause = f"{what} of {name!r} is {value}, which is not a count from 0 to {MAX_COUNT}"
            unit = self._unit(name)
            raise ValueError(cause + f"; molecules=True converts it from {unit!r}" * bool(unit))
        return int(whole(value))

    def assigned(self, name: str, formula: Formula, meaning: Postfix) -> Formula:
        """Return what an event sets. `meaning` is the same without `at_trigger`."""
        if self.symbols.kind(name) == "species":
            self.settings.setdefault(name, []).append(meaning)
        if not self.symbols.is_counted(name):
            return formula
        if len(meaning) == 1 and isinstance(meaning[0], float):
            self._count(name, meaning[0], "the new count")
        return (
            call("floor", joined("+", formula, number(0.5)))
            if self.symbols.in_molecules
            else formula
        )

    def _initial(self) -> Iterator[tuple[str, int]]:
        symbols = self.symbols
        for name in symbols.elements:
            if symbols.kind(name) == "species" and name not in symbols.rules:
                with within("species", name):
                    is_whole = is_count(value := symbols.value(name))
                    if is_whole or symbols.is_counted(name):
                        yield name, self._count(name, value, "the initial amount")

    def counts(self) -> dict[str, int]:
        """A species that no reaction changes is a count only if it stays whole."""
        counts = dict(self._initial())
        fixed = [name for name in self.settings if not self.symbols.is_counted(name)]
        while broken := [
            name
            for name in fixed
            if name in counts and not all(_is_always_whole(x, counts) for x in self.settings[name])
        ]:
            counts = {name: count for name, count in counts.items() if name not in broken}
        for name in counts:
            if unit := self._unit(name):
                self.doubts.append(
                    f"{name!r} is measured in {unit!r}, but its amount is taken as a count; "
                    "molecules=True converts amounts to molecules"
                )
                break
        return counts
