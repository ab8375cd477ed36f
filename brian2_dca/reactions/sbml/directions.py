"""Splits the net rate of a reversible reaction into a forward and a backward propensity.

Many pairs have the same difference, and each has other fluctuations. So a law is split only if it
is written as a sum whose terms belong plainly to one side.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from brian2_dca.events.intervals import Interval
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.expressions import Postfix
from brian2_dca.reactions.programs import names_in
from brian2_dca.reactions.propensities import Operation
from brian2_dca.reactions.ranges import apply_to_ranges
from brian2_dca.reactions.sbml.formulas import ZERO, Formula, joined
from brian2_dca.reactions.sbml.symbols import Symbols

Side = Mapping[str, int]
#: A sign, and a formula that is never negative.
Terms = list[tuple[int, Formula]]
UNKNOWN = -math.inf, math.inf
#: The most combinations of small counts at which a sign is tested.
MOST_CASES = 1000


class _Splitter:
    def __init__(self, symbols: Symbols, reactants: Side, products: Side) -> None:
        self.symbols = symbols
        #: How many molecules the reaction can need.
        self.needed = {
            x: max(reactants.get(x, 0), products.get(x, 0)) for x in {*reactants, *products}
        }
        self.changed = {x for x in self.needed if reactants.get(x) != products.get(x)}

    def _range(self, operand: float | str, counts: Mapping[str, Interval]) -> Interval:
        if isinstance(operand, float):
            return np.float64(operand), np.float64(operand)
        is_signed = self.symbols.values.get(operand, 0.0) < 0
        low, high = counts.get(operand, (-MAX_COUNT * is_signed, MAX_COUNT))
        return np.float64(low), np.float64(high)

    def _range_of(self, formula: Postfix, counts: Mapping[str, Interval]) -> Interval:
        stack: list[Interval] = []
        with np.errstate(all="ignore"):
            for item in formula:
                if not isinstance(item, Operation):
                    stack.append(self._range(item, counts))
                    continue
                try:
                    stack[-2:] = [apply_to_ranges(item, *stack[-2:])]
                except (ValueError, ArithmeticError):
                    stack[-2:] = [UNKNOWN]
        return stack[0]

    def sign(self, formula: Formula) -> int:
        """Return 1 if it is never negative, -1 if it is never positive, and else 0.

        Counts that are too small for the reaction are tried one by one, since A*(A - 1) is negative
        between 0 and 1. There it may also have no value, as A/(A + B).
        """
        parsed = self.symbols.parsed(formula)
        needed = {x: self.needed[x] for x in sorted(self.reads(formula) & self.needed.keys())}
        if math.prod(n + 1 for n in needed.values()) > MOST_CASES:
            needed = {}
        cases = ([(n, MAX_COUNT), *((k, k) for k in range(n))] for n in needed.values())
        usual, *others = (
            self._range_of(parsed, dict(zip(needed, case, strict=True)))
            for case in itertools.product(*cases)
        )
        lows, highs = zip(usual, *(x for x in others if x != UNKNOWN), strict=True)
        return 1 if all(x >= 0 for x in lows) else -1 if all(x <= 0 for x in highs) else 0

    def reads(self, formula: Formula) -> set[str]:
        return set(names_in(self.symbols.parsed(formula)))

    def terms(self, formula: Formula) -> Terms:
        operator, operands = formula.operator, formula.operands
        if self.sign(formula) > 0:
            return [(1, formula)]
        if formula.text in self.symbols.rules:
            return self.terms(self.symbols.rules[formula.text])
        if operator in ("+", "-"):
            return [
                (-sign if k and operator == "-" else sign, term)
                for k, operand in enumerate(operands)
                for sign, term in self.terms(operand)
                if term != ZERO
            ]
        if self.sign(formula) < 0:
            return [(-1, joined("-", ZERO, formula))]
        unsure = [k for k, x in enumerate(operands) if self.sign(x) <= 0]
        if len(unsure) == 1 and (operator == "*" or operator == "/" and unsure == [0]):
            before, (inner, *after) = operands[: unsure[0]], operands[unsure[0] :]
            if not any(self.reads(x) & self.changed for x in (*before, *after)):
                return [(s, joined(operator, *before, x, *after)) for s, x in self.terms(inner)]
        raise _refusal(formula)


def _refusal(formula: Formula) -> ValueError:
    return ValueError(
        f"it is reversible, and its net rate cannot be split into two directions at "
        f"{formula.text:.200}; state two reactions, or mark it as not reversible"
    )


def directions(law: Formula, symbols: Symbols, reactants: Side, products: Side) -> list[Formula]:
    """Return the forward propensity, and the backward one if the law has it."""
    splitter = _Splitter(symbols, reactants, products)
    terms = splitter.terms(law)
    if all(sign > 0 for sign, _ in terms):
        return [law]
    for sign, term in terms:
        side = reactants if sign > 0 else products
        is_off = symbols.parsed(term) == [0.0]
        if not (is_off or splitter.reads(term) >= side.keys()):
            raise _refusal(law)
    parts = ([term for sign, term in terms if sign == wanted] for wanted in (1, -1))
    return [joined("+", *part or [ZERO]) for part in parts]
