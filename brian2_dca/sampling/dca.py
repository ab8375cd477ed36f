"""The discrete class algorithm.

Plesser and Wendt, "A fast algorithm for high-dimensional Markov processes with finite sets of
transition rates" (1996), section II. Items of equal rate form a class. A draw picks a class by
linear search and then one of its members uniformly. The total is summed afresh from the integer
class counts, so it cannot drift.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import float_bits, prefetch, signed, unsigned
from brian2_dca.rng.stream import next_word, peek, to_uniform
from brian2_dca.sampling.algorithm import Algorithm, Arrays, require, stored
from brian2_dca.sampling.class_lists import (
    ClassLists,
    all_members,
    class_of,
    empty_class,
    empty_lists,
    likely_member,
    likely_slot,
    move,
    random_member,
)

#: The most distinct positive rates that can be present at once.
MAX_CLASSES = 64
HINT_BITS = 10


class DiscreteClasses(NamedTuple):
    items: int
    lists: ClassLists
    rates: np.ndarray  # per class; 0 until the class is first used
    used: np.ndarray  # one number: how many classes have been used
    hints: np.ndarray  # per state, or hash of a rate: the class that it last had


def empty(items: int) -> DiscreteClasses:
    return DiscreteClasses(
        items=items,
        lists=empty_lists(items, MAX_CLASSES),
        rates=np.zeros(MAX_CLASSES),
        used=np.zeros(1, dtype=np.uint32),
        hints=np.zeros(2**HINT_BITS, dtype=np.uint8),
    )


@outline
def find_class(
    rates: np.ndarray, used: np.ndarray, sizes: np.ndarray, rate: float, old: int
) -> int:
    """Return the class of `rate`, opening one if need be, or -1. An item is leaving class `old`."""
    vacant = -1
    for k in range(signed(used[0])):
        if rates[k] == rate:
            return k
        if vacant < 0 and sizes[k] == (k == old):
            vacant = k
    # A few empty classes keep their rates, which are likely to come back.
    if used[0] < MAX_CLASSES and (vacant < 0 or used[0] < 8):
        vacant = signed(used[0])
        used[0] += 1
    if vacant >= 0:
        rates[vacant] = rate
    return vacant


@inline
def hash_of(rate: float) -> np.uint64:
    return (float_bits(rate) * unsigned(0x9E3779B97F4A7C15)) >> unsigned(64 - HINT_BITS)


@inline
def class_for(sampler: DiscreteClasses, rate: float, old: int, hint: np.uint64) -> int:
    k = signed(sampler.hints[hint])
    if sampler.rates[k] != rate:
        k = find_class(sampler.rates, sampler.used, sampler.lists.sizes, rate, old)
        sampler.hints[hint] = max(k, 0)
    return k


def total_rate(sampler: DiscreteClasses) -> float:
    total = 0.0
    for k in range(signed(sampler.used[0])):
        total += sampler.lists.sizes[k] * sampler.rates[k]
    return total


def rate_of(sampler: DiscreteClasses, item: int) -> float:
    k = class_of(sampler.lists, item)
    return sampler.rates[k] if k >= 0 else 0.0


@inline
def set_rate_by_state(sampler: DiscreteClasses, item: int, rate: float, state: int) -> bool:
    old, new = class_of(sampler.lists, item), -1
    if rate > 0.0:
        new = class_for(sampler, rate, old, unsigned(state))
        if new < 0:
            return False
    if new != old:
        move(sampler.lists, item, old, new)
    return True


def set_rate(sampler: DiscreteClasses, item: int, rate: float) -> bool:
    return set_rate_by_state(sampler, item, rate, hash_of(rate))


@inline
def class_at(sampler: DiscreteClasses, total: float, word: np.uint64) -> int:
    # These partial sums are those of `total_rate`, and the target is below the last of them.
    # Only a subnormal or infinite total can break that, which the second comparison guards against.
    target = to_uniform(word) * total
    k = 0
    reached = sampler.lists.sizes[0] * sampler.rates[0]
    while not reached > target and reached < total:
        k += 1
        reached += sampler.lists.sizes[unsigned(k)] * sampler.rates[unsigned(k)]
    return k


def draw(sampler: DiscreteClasses, total: float, stream: np.ndarray) -> int:
    k = class_at(sampler, total, next_word(stream))
    return random_member(sampler.lists, k, next_word(stream))


@inline
def clear(sampler: DiscreteClasses) -> None:
    for k in range(signed(sampler.used[0])):
        empty_class(sampler.lists, k)
        sampler.rates[k] = 0.0
    sampler.used[0] = 0


@inline
def likely_class(sampler: DiscreteClasses, total: float, word: np.uint64) -> int:
    """Search as `class_at` does, but without a branch to mispredict: nothing waits for a guess."""
    target = to_uniform(word) * total
    k, reached = 0, 0.0
    for passed in range(signed(sampler.used[0]) - 1):
        reached += sampler.lists.sizes[passed] * sampler.rates[passed]
        k += (reached <= target) & (reached < total)
    return k


@inline
def foresee(sampler: DiscreteClasses, total: float, stream: np.ndarray, ahead: int) -> int:
    k = likely_class(sampler, total, peek(stream, ahead))
    return likely_member(sampler.lists, k, peek(stream, ahead + 1))


@inline
def prefetch_draw(sampler: DiscreteClasses, total: float, stream: np.ndarray, ahead: int) -> None:
    k = likely_class(sampler, total, peek(stream, ahead))
    prefetch(sampler.lists.members, likely_slot(sampler.lists, k, peek(stream, ahead + 1)))


def prefetch_item(sampler: DiscreteClasses, item: int) -> None:
    prefetch(sampler.lists.slot, item)


def history(sampler: DiscreteClasses) -> Arrays:
    return {"class_rates": sampler.rates[: sampler.used[0]]}


def restore(sampler: DiscreteClasses, saved: Arrays, fill: Callable[[], None]) -> None:
    rates = stored(saved, "class_rates", np.float64, None)
    require(len(np.unique(rates)) == len(rates) <= MAX_CLASSES, "the classes are not distinct")
    require(((rates > 0) & (rates < np.inf)).all(), "a class's rate is not positive and finite")
    require(np.isin(saved["rates"], rates).all(), "a rate has no class")
    sampler.rates[: len(rates)] = rates
    sampler.used[0] = len(rates)
    fill()


ALGORITHM = Algorithm(
    DiscreteClasses,
    empty,
    total_rate,
    rate_of,
    set_rate,
    draw,
    clear,
    set_rate_by_state=set_rate_by_state,
    foresee=foresee,
    foresee_accepted=foresee,
    prefetch_draw=prefetch_draw,
    prefetch_item=prefetch_item,
    members=lambda sampler: all_members(sampler.lists),
    history=history,
    restore=restore,
)
