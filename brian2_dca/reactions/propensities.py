"""Propensities as data, so that one compiled loop serves every model.

All operands live in one array of `values`: the counts and whatever else changes, the number 1,
then scratch space and the model's constants.

A propensity is `rate * values[first] * (values[second] - offset)`, which covers mass action up to
second order. Anything else has a short program that runs beforehand and leaves its result in
`values[first]`.
"""

import enum
import math
from typing import Any

import numpy as np

from brian2_dca.jit import inline, outline

#: No sum of propensities up to this size can overflow.
MAX_PROPENSITY = 1e280

INSTRUCTION = np.dtype([("operation", "u4"), ("target", "u4"), ("left", "u4"), ("right", "u4")])
#: As an operand: the result of the instruction before, which is quicker to keep than to read back.
PREVIOUS = 2**32 - 1


class Operation(enum.IntEnum):
    """Those from LESS to OR give a truth, and those from SQRT to LOG1P have a least argument."""

    ADD = enum.auto()
    SUBTRACT = enum.auto()
    MULTIPLY = enum.auto()
    DIVIDE = enum.auto()
    POWER = enum.auto()
    LESS = enum.auto()
    LESS_EQUAL = enum.auto()
    GREATER = enum.auto()
    GREATER_EQUAL = enum.auto()
    EQUAL = enum.auto()
    UNEQUAL = enum.auto()
    AND = enum.auto()
    OR = enum.auto()
    GATE = enum.auto()  # the right operand if the left one is true, and else 0
    MIN = enum.auto()
    MAX = enum.auto()
    CHOOSE = enum.auto()
    ABS = enum.auto()
    FLOOR = enum.auto()
    CEIL = enum.auto()
    SQRT = enum.auto()
    LOG = enum.auto()
    LOG10 = enum.auto()
    LOG1P = enum.auto()
    EXP = enum.auto()
    EXPM1 = enum.auto()
    FACTORIAL = enum.auto()
    TAN = enum.auto()
    ASIN = enum.auto()
    ACOS = enum.auto()
    ATAN = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    SINH = enum.auto()
    COSH = enum.auto()
    TANH = enum.auto()


@inline
def power(base: float, exponent: float) -> float:
    # Hill coefficients are small whole numbers, for which products beat the library by far.
    if 2.0 <= exponent <= 8.0 and exponent == np.floor(exponent):
        result = base
        for _ in range(int(exponent) - 1):
            result *= base
        return result
    return base**exponent


@inline
def choose(count: float, taken: float) -> float:
    """Return the number of ways to take so many molecules out of `count`."""
    if count < taken:
        return 0.0
    ways, k = 1.0, 0.0
    while k < min(taken, count - taken) and ways < np.inf:
        ways = ways * (count - k) / (k + 1.0)
        k += 1.0
    return ways


@inline
def apply(operation: int, a: float, b: float) -> float:
    """Carry out one operation. A function of one argument ignores `b`."""
    if operation == Operation.ADD:
        return a + b
    if operation == Operation.SUBTRACT:
        return a - b
    if operation == Operation.MULTIPLY:
        return a * b
    if operation == Operation.DIVIDE:
        return a / b
    if operation == Operation.POWER:
        return power(a, b)
    if operation == Operation.LESS:
        return 1.0 * (a < b)
    if operation == Operation.LESS_EQUAL:
        return 1.0 * (a <= b)
    if operation == Operation.GREATER:
        return 1.0 * (a > b)
    if operation == Operation.GREATER_EQUAL:
        return 1.0 * (a >= b)
    if operation == Operation.EQUAL:
        return 1.0 * (a == b)
    if operation == Operation.UNEQUAL:
        return 1.0 * (a != b)
    if operation == Operation.AND:
        return 1.0 * ((a != 0.0) & (b != 0.0))
    if operation == Operation.OR:
        return 1.0 * ((a != 0.0) | (b != 0.0))
    if operation == Operation.GATE:
        return b if a != 0.0 else 0.0
    if operation == Operation.MIN:
        return np.minimum(a, b)  # unlike `min`, this does not hide a NaN
    if operation == Operation.MAX:
        return np.maximum(a, b)
    if operation == Operation.CHOOSE:
        return choose(a, b)
    if operation == Operation.ABS:
        return abs(a)
    if operation == Operation.FLOOR:
        return np.floor(a)
    if operation == Operation.CEIL:
        return np.ceil(a)
    if operation == Operation.SQRT:
        return np.sqrt(a)
    if operation == Operation.EXP:
        return np.exp(a)
    if operation == Operation.EXPM1:
        return np.expm1(a)
    if operation == Operation.LOG:
        return np.log(a)
    if operation == Operation.LOG1P:
        return np.log1p(a)
    if operation == Operation.LOG10:
        return np.log10(a)
    if operation == Operation.SIN:
        return np.sin(a)
    if operation == Operation.COS:
        return np.cos(a)
    if operation == Operation.TAN:
        return np.tan(a)
    if operation == Operation.ASIN:
        return np.arcsin(a)
    if operation == Operation.ACOS:
        return np.arccos(a)
    if operation == Operation.ATAN:
        return np.arctan(a)
    if operation == Operation.FACTORIAL:
        return math.gamma(a + 1.0) if 0.0 <= a <= 170.0 else np.inf if a > 0.0 else np.nan
    if operation == Operation.SINH:
        return np.sinh(a)
    if operation == Operation.COSH:
        return np.cosh(a)
    return np.tanh(a)


@outline
def execute(code: np.ndarray, start: int, stop: int, values: np.ndarray) -> None:
    result = 0.0
    for k in range(start, stop):
        step = code[k]
        left = result if step.left == PREVIOUS else values[step.left]
        right = result if step.right == PREVIOUS else values[step.right]
        result = values[step.target] = apply(step.operation, left, right)


@inline
def propensity(reaction: Any, code: np.ndarray, values: np.ndarray) -> float:
    if reaction.code_stop:
        execute(code, reaction.code_start, reaction.code_stop, values)
    product = reaction.rate * values[reaction.first] * (values[reaction.second] - reaction.offset)
    return product + 0.0  # turns -0.0 into 0.0


@inline
def is_valid(rate: float) -> bool:
    return 0.0 <= rate <= MAX_PROPENSITY
