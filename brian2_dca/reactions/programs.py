"""From expressions to the operands and programs that `propensities` evaluates."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from brian2_dca.jit.arrays import aligned
from brian2_dca.reactions.expressions import TIME, Postfix, Product, as_product
from brian2_dca.reactions.propensities import INSTRUCTION, PREVIOUS, Operation

# All that an event needs of a reaction, in one cache line. Each pair of a start and a stop is a
# range in the array of that name. Other formulas use the fields up to `code_stop`.
_RANGES = ("code", "changes", "dependents", "hubs", "reads")
REACTION = np.dtype(
    [("rate", "f8"), ("offset", "f8"), ("first", "u4"), ("second", "u4")]
    + [(f"{name}_{end}", "u4") for name in _RANGES for end in ("start", "stop")],
    align=True,
)
Law = Product | Postfix


def simplest(postfix: Postfix) -> Law:
    """What depends on the time is always a program, since only those have ranges."""
    if TIME in names_in(postfix):
        return postfix if len(postfix) > 1 else [*postfix, 1.0, Operation.MULTIPLY]
    return as_product(postfix) or postfix


def names_in(law: Law) -> list[str]:
    if isinstance(law, Product):
        return [name for name, _ in law.factors]
    return [item for item in law if isinstance(item, str)]


class Assembler:
    """`values` starts with the `operands`, whose values change, and then has the number 1."""

    def __init__(self, operands: Iterable[str]) -> None:
        self.operands = {name: slot for slot, name in enumerate(operands)}
        self.one = len(self.operands)
        self.values = [0.0] * self.one + [1.0]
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
                stack.append(self.operands[item])
            else:
                stack.append(self._slot(item.hex(), item))
        return stack[0]

    def _fields(self, law: Law) -> tuple[Any, ...]:
        if isinstance(law, Product):
            factors = [(self.operands[name], offset) for name, offset in law.factors]
            (first, _), (second, offset) = ([(self.one, 0.0)] * 2 + factors)[-2:]
            return law.rate, offset, first, second, 0, 0
        start = len(self.code)
        return 1.0, 0.0, self._program(law), self.one, start, len(self.code)

    def add(self, laws: Sequence[Law]) -> np.ndarray:
        """Return a record for each, filled in from `rate` to `code_stop`."""
        records = aligned(np.zeros(len(laws), REACTION))
        columns = zip(*map(self._fields, laws), strict=True)
        for field, column in zip(REACTION.names or (), columns, strict=False):
            records[field] = column
        return records

    def instructions(self) -> np.ndarray:
        return np.array(self.code, INSTRUCTION)
