"""Composition-rejection, or logarithmic classes.

Items whose rates have the same binary exponent form a class. A draw picks a class by linear
search, largest first, and then proposes members uniformly until one is accepted, which takes
fewer than two trials on average. Every exponent has a class, subnormal ones included.

A class sums the mantissas of its rates as integers, so taking a rate out undoes putting it in
exactly, and no sum drifts however wide the range of rates.
"""

from typing import NamedTuple

import numpy as np

from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import float_bits, multiply_high, prefetch, signed, unsigned
from brian2_dca.rng.stream import next_word, peek, to_uniform
from brian2_dca.sampling import class_lists
from brian2_dca.sampling.algorithm import Algorithm
from brian2_dca.sampling.class_lists import ClassLists, another_word, move, slot_at

#: Class k holds the rates from FLOORS[k] up to twice that.
FLOORS = np.ldexp(1.0, np.arange(-1074, 1024))
CLASSES = len(FLOORS)
#: While no more than this many classes are listed, an empty one stays: it is likely to refill.
SHORT_LIST = 8


class LogarithmicClasses(NamedTuple):
    items: int
    rates: np.ndarray
    lists: ClassLists
    mantissas: np.ndarray  # per class: the sum of its mantissas, each without `dropped` bits
    weights: np.ndarray  # per class: the sum of its rates, or -1 if the class is not listed
    listed: np.ndarray  # how many classes are listed, then those classes in falling order
    dropped: int  # the bits that make room for the sum: none up to 1023 items
    unit: float  # the last kept bit of a mantissa


def empty(items: int) -> LogarithmicClasses:
    dropped = max(0, items.bit_length() - 10)
    return LogarithmicClasses(
        items=items,
        rates=np.zeros(items),
        lists=class_lists.empty_lists(items, CLASSES),
        mantissas=np.zeros(CLASSES, dtype=np.int64),
        weights=np.full(CLASSES, -1.0),
        listed=np.zeros(CLASSES + 1, dtype=np.uint16),
        dropped=dropped,
        unit=2.0 ** (dropped - 52),
    )


@inline
def split(rate: float) -> tuple[int, int]:
    """Return a positive rate's class and its 53-bit mantissa."""
    bits, offset = signed(float_bits(rate)), 51
    if bits < 2**52:
        bits, offset = signed(float_bits(rate * 2.0**64)), 51 - 64
    return (bits >> 52) + offset, (bits & (2**52 - 1)) | 2**52


@outline
def enlist(listed: np.ndarray, k: int) -> None:
    place = signed(listed[0])
    listed[0] += 1
    while place > 0 and listed[place] < k:
        listed[place + 1] = listed[place]
        place -= 1
    listed[place + 1] = k


@outline
def delist(listed: np.ndarray, k: int) -> None:
    listed[0] -= 1
    for place in range(1, signed(listed[0]) + 1):
        if listed[place] <= k:
            listed[place] = listed[place + 1]


@inline
def add_mantissa(sampler: LogarithmicClasses, k: int, mantissa: int, sign: int) -> None:
    total = sampler.mantissas[unsigned(k)] + sign * (mantissa >> sampler.dropped)
    sampler.mantissas[unsigned(k)] = total
    sampler.weights[unsigned(k)] = total * sampler.unit * FLOORS[unsigned(k)]


def total_rate(sampler: LogarithmicClasses) -> float:
    total = 0.0
    for place in range(1, signed(sampler.listed[0]) + 1):
        total += sampler.weights[sampler.listed[unsigned(place)]]
    return total


def rate_of(sampler: LogarithmicClasses, item: int) -> float:
    return sampler.rates[unsigned(item)]


def set_rate(sampler: LogarithmicClasses, item: int, rate: float) -> bool:
    old = new = -1
    if sampler.rates[unsigned(item)] > 0.0:
        old, mantissa = split(sampler.rates[unsigned(item)])
        add_mantissa(sampler, old, mantissa, -1)
    sampler.rates[unsigned(item)] = rate
    if rate > 0.0:
        new, mantissa = split(rate)
        if sampler.weights[unsigned(new)] < 0.0:
            enlist(sampler.listed, new)
        add_mantissa(sampler, new, mantissa, 1)
    if new != old:
        move(sampler.lists, item, old, new)
        if old >= 0 and sampler.listed[0] > SHORT_LIST and sampler.lists.sizes[unsigned(old)] == 0:
            delist(sampler.listed, old)
            sampler.weights[unsigned(old)] = -1.0
    return True


@inline
def class_at(sampler: LogarithmicClasses, total: float, word: np.uint64) -> int:
    target = to_uniform(word) * total
    place = 1
    reached = sampler.weights[sampler.listed[1]]
    while not reached > target and reached < total:
        place += 1
        reached += sampler.weights[sampler.listed[unsigned(place)]]
    return signed(sampler.listed[unsigned(place)])


@inline
def accepted_member(sampler: LogarithmicClasses, k: int, first: np.uint64) -> int:
    lists = sampler.lists
    size = signed(lists.sizes[unsigned(k)])
    span = unsigned(class_lists.steady_span(size))
    word, trial = first, 0
    while True:
        # The whole part of word * span / 2**64 is the rank, and its fraction decides acceptance.
        rank = multiply_high(word, span)
        if rank < size:
            item = signed(lists.members[slot_at(lists, k, rank)])
            if signed((word * span) >> unsigned(11)) < split(sampler.rates[unsigned(item)])[1]:
                return item
        trial += 1
        word = another_word(first, trial)


def draw(sampler: LogarithmicClasses, total: float, stream: np.ndarray) -> int:
    k = class_at(sampler, total, next_word(stream))
    return accepted_member(sampler, k, next_word(stream))


def clear(sampler: LogarithmicClasses) -> None:
    for place in range(1, signed(sampler.listed[0]) + 1):
        k = signed(sampler.listed[place])
        class_lists.empty_class(sampler.lists, k)
        sampler.mantissas[k] = 0
        sampler.weights[k] = -1.0
    sampler.listed[0] = 0
    sampler.rates[:] = 0.0


def foresee(sampler: LogarithmicClasses, total: float, stream: np.ndarray, ahead: int) -> int:
    k = class_at(sampler, total, peek(stream, ahead))
    return class_lists.likely_member(sampler.lists, k, peek(stream, ahead + 1))


def foresee_accepted(
    sampler: LogarithmicClasses, total: float, stream: np.ndarray, ahead: int
) -> int:
    k = class_at(sampler, total, peek(stream, ahead))
    return accepted_member(sampler, k, peek(stream, ahead + 1))


def prefetch_draw(
    sampler: LogarithmicClasses, total: float, stream: np.ndarray, ahead: int
) -> None:
    k = class_at(sampler, total, peek(stream, ahead))
    prefetch(
        sampler.lists.members, class_lists.likely_slot(sampler.lists, k, peek(stream, ahead + 1))
    )


def prefetch_item(sampler: LogarithmicClasses, item: int) -> None:
    prefetch(sampler.rates, item)
    prefetch(sampler.lists.slot, item)


ALGORITHM = Algorithm(
    LogarithmicClasses,
    empty,
    total_rate,
    rate_of,
    set_rate,
    draw,
    clear,
    foresee=foresee,
    foresee_accepted=foresee_accepted,
    prefetch_draw=prefetch_draw,
    prefetch_item=prefetch_item,
    members=lambda sampler: class_lists.all_members(sampler.lists),
)
