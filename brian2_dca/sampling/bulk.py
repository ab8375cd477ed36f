"""Discrete classes, for populations in which the slow classes hold most items.

The classes and the total are those of `dca`, but a draw is by rejection. The classes up to some
rate, the ceiling, are the bulk and have no lists: any item is proposed at the ceiling, and accepted
by its own rate. So only the few items of the fast classes are ever moved.

A fast class is proposed by its span, a number of places a little above its size. Spans seldom
change, so a draw need not wait for the last event's moves, and later draws can be foreseen.

The ceiling is reviewed after a number of trials that pays for a pass over all items. Where no
bulk would pay it is 0, and draws are those of `dca`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import multiply_high, prefetch, rarely_called, signed, unsigned
from brian2_dca.rng.stream import next_word, peek, to_uniform
from brian2_dca.sampling import dca
from brian2_dca.sampling.algorithm import Algorithm, Arrays, require, stored
from brian2_dca.sampling.class_lists import (
    ClassLists,
    all_members,
    another_word,
    empty_class,
    insert,
    random_member,
    remove,
    slot_at,
)

#: A fast class is given 2**-SPARE more places than it has members.
SPARE = 5
#: What a failed proposal costs, and an event in a fast class so small that its span keeps changing.
#: The unit is what an event in the bulk saves.
FAILURE_COST, SMALL_CLASS_COST, SMALL_CLASS = 4.0, 2.0, 128


class BulkClasses(NamedTuple):
    items: int
    lists: ClassLists  # of a class in the bulk it has only the size
    rates: np.ndarray  # this and the next two are as in `dca`
    used: np.ndarray
    hints: np.ndarray
    labels: np.ndarray  # per item: 1 + its class, or 0
    spans: np.ndarray  # by label; at 0, for the bulk, the number of items
    edges: np.ndarray  # by label: the share of proposals that go to it or to an earlier one
    ceiling: np.ndarray  # one number
    trials: np.ndarray  # one number: how many are left until the next review


def empty(items: int) -> BulkClasses:
    spans = np.zeros(1 + dca.MAX_CLASSES, dtype=np.uint32)
    spans[0] = items
    labels, trials = np.zeros(items, dtype=np.uint8), np.zeros(1, dtype=np.int64)
    return BulkClasses(*dca.empty(items), labels, spans, np.ones(len(spans)), np.zeros(1), trials)


@inline
def trials_between_reviews(items: int) -> int:
    return 256 + items // 4


@inline
def outgrown(size: int, span: int) -> bool:
    return (size > span) | (size < span - (span >> (SPARE - 1)))


@inline
def share_out(sampler: BulkClasses) -> None:
    """Set the edges. Rates count relative to the largest, so that no sum overflows."""
    used, spans, edges = signed(sampler.used[0]), sampler.spans, sampler.edges
    largest = sampler.ceiling[0]
    for k in range(used):
        largest = max(largest, sampler.rates[k] if spans[k + 1] else 0.0)
    edges[0] = sampler.items * (sampler.ceiling[0] / largest) if largest else 1.0
    for k in range(used):
        weight = spans[k + 1] * (sampler.rates[k] / largest) if spans[k + 1] else 0.0
        edges[k + 1] = edges[k] + weight
    for label in range(used + 1):
        edges[label] /= edges[used]


@inline
def span_for(size: int) -> int:
    return size + (size >> SPARE)


@outline
def fit_span(sampler: BulkClasses, k: int) -> None:
    rarely_called()
    sampler.spans[k + 1] = span_for(sampler.lists.sizes[k])
    share_out(sampler)


@inline
def best_ceiling(sampler: BulkClasses) -> float:
    used, rates = signed(sampler.used[0]), sampler.rates
    best = most = 0.0
    for top in range(used):
        gain = -FAILURE_COST * sampler.items
        for k in range(used):
            events = sampler.lists.sizes[k] * (rates[k] / rates[top])
            if rates[k] <= rates[top]:
                gain += (1.0 + FAILURE_COST) * events
            elif 0 < sampler.lists.sizes[k] < SMALL_CLASS:
                gain -= SMALL_CLASS_COST * events
        gain = gain / sampler.items * rates[top]
        if gain > most:
            best, most = rates[top], gain
    return best


@outline
def review(sampler: BulkClasses) -> None:
    rarely_called()
    lists, old, new = sampler.lists, sampler.ceiling[0], best_ceiling(sampler)
    sampler.ceiling[0], sampler.trials[0] = new, trials_between_reviews(sampler.items)
    for k in range(signed(sampler.used[0])):
        size = lists.sizes[k]
        if old < sampler.rates[k] <= new:
            empty_class(lists, k)
            lists.sizes[k] = size
        elif new < sampler.rates[k] <= old:
            lists.sizes[k] = 0
        sampler.spans[k + 1] = span_for(size) if 0.0 < new < sampler.rates[k] else 0
    for item in range(sampler.items if new < old else 0):
        if new < rate_of(sampler, item) <= old:
            insert(lists, item, signed(sampler.labels[item]) - 1)
    share_out(sampler)


@inline
def rate_of(sampler: BulkClasses, item: int) -> float:
    label = signed(sampler.labels[unsigned(item)])
    return sampler.rates[unsigned(label - 1)] if label else 0.0


@inline
def set_rate_by_state(sampler: BulkClasses, item: int, rate: float, state: int) -> bool:
    before, old, new = rate_of(sampler, item), signed(sampler.labels[unsigned(item)]) - 1, -1
    if rate == before:
        return True
    if rate > 0.0:
        new = dca.class_for(sampler, rate, old, unsigned(state))  # `old`, if it was alone there
        if new < 0:
            return False
    sizes, spans, ceiling = sampler.lists.sizes, sampler.spans, sampler.ceiling[0]
    sampler.labels[unsigned(item)] = new + 1
    if before > ceiling:
        remove(sampler.lists, item, old)
        if ceiling and outgrown(signed(sizes[unsigned(old)]), signed(spans[unsigned(old + 1)])):
            fit_span(sampler, old)
    elif old >= 0:
        sizes[unsigned(old)] -= 1
    if rate > ceiling:
        insert(sampler.lists, item, new)
        if ceiling and sizes[unsigned(new)] > spans[unsigned(new + 1)]:
            fit_span(sampler, new)
    elif new >= 0:
        sizes[unsigned(new)] += 1
    return True


def set_rate(sampler: BulkClasses, item: int, rate: float) -> bool:
    return set_rate_by_state(sampler, item, rate, dca.hash_of(rate))


def draw(sampler: BulkClasses, total: float, stream: np.ndarray) -> int:
    for_class, for_place = next_word(stream), next_word(stream)
    while True:
        if sampler.trials[0] == 0:
            review(sampler)
        sampler.trials[0] -= 1
        if not sampler.ceiling[0]:
            return random_member(sampler.lists, dca.class_at(sampler, total, for_class), for_place)
        label, share = 0, to_uniform(for_class)
        while share >= sampler.edges[unsigned(label)]:
            label += 1
        # The whole part of word * span / 2**64 is the place, and its fraction decides acceptance.
        span = unsigned(sampler.spans[unsigned(label)])
        place = multiply_high(for_place, span)
        if label == 0:
            rate, ceiling = rate_of(sampler, place), sampler.ceiling[0]
            if rate == ceiling or rate < ceiling and to_uniform(for_place * span) < rate / ceiling:
                return place
        elif place < sampler.lists.sizes[unsigned(label - 1)]:
            return signed(sampler.lists.members[slot_at(sampler.lists, label - 1, place)])
        for_class, for_place = another_word(for_class, 1), another_word(for_place, 1)


def clear(sampler: BulkClasses) -> None:
    for k in range(signed(sampler.used[0])):
        if sampler.rates[k] <= sampler.ceiling[0]:
            sampler.lists.sizes[k] = 0
        sampler.spans[k + 1], sampler.edges[k] = 0, 1.0
    dca.clear(sampler)
    sampler.labels[:] = 0
    sampler.ceiling[0] = sampler.trials[0] = 0


def foresee(sampler: BulkClasses, total: float, stream: np.ndarray, ahead: int) -> int:
    """Find the first proposal, without a branch to mispredict: nothing waits for a guess."""
    if not sampler.ceiling[0]:
        return dca.foresee(sampler, total, stream, ahead)
    label, passed, share = 0, unsigned(0), to_uniform(peek(stream, ahead))
    while sampler.edges[passed] < 1.0:
        label += share >= sampler.edges[passed]
        passed += unsigned(1)
    place = multiply_high(peek(stream, ahead + 1), unsigned(sampler.spans[unsigned(label)]))
    fast = -signed(label > 0)
    member = sampler.lists.members[slot_at(sampler.lists, (label - 1) & fast, place & fast)]
    prefetch(sampler.lists.slot, signed(member) & fast)
    return signed(member) & fast | place & ~fast


def prefetch_draw(sampler: BulkClasses, total: float, stream: np.ndarray, ahead: int) -> None:
    if not sampler.ceiling[0]:
        dca.prefetch_draw(sampler, total, stream, ahead)


def prefetch_item(sampler: BulkClasses, item: int) -> None:
    prefetch(sampler.labels, item)
    if not sampler.ceiling[0]:
        prefetch(sampler.lists.slot, item)


def members(sampler: BulkClasses) -> np.ndarray:
    slow = sampler.rates <= sampler.ceiling[0]
    fast = all_members(sampler.lists._replace(sizes=np.where(slow, 0, sampler.lists.sizes)))
    return np.append(fast, np.flatnonzero(np.append(False, slow)[sampler.labels])).astype(np.uint32)


def history(sampler: BulkClasses) -> Arrays:
    spans = sampler.spans[1 : 1 + sampler.used[0]]
    own = {"spans": spans, "ceiling": sampler.ceiling, "trials": sampler.trials}
    return {**dca.history(sampler), **own}  # type: ignore[arg-type]


def restore(sampler: BulkClasses, saved: Arrays, fill: Callable[[], None]) -> None:
    count = min(len(stored(saved, "class_rates", np.float64, None)), dca.MAX_CLASSES)
    spans = stored(saved, "spans", np.uint32, (count,)).astype(np.int64)
    (ceiling,) = stored(saved, "ceiling", np.float64, (1,))
    (trials,) = stored(saved, "trials", np.int64, (1,))
    require(0 <= ceiling < np.inf, "the ceiling is negative or not finite")
    require(0 <= trials <= trials_between_reviews(sampler.items), "too many trials are left")
    sampler.ceiling[0], sampler.trials[0] = ceiling, trials
    dca.restore(sampler, saved, fill)  # type: ignore[arg-type]
    listed = np.where((sampler.rates > ceiling) & (ceiling > 0), sampler.lists.sizes, 0)[:count]
    require(not outgrown(listed, spans).any(), "a class does not fit its span")
    sampler.spans[1 : 1 + count] = spans
    share_out(sampler)


ALGORITHM = Algorithm(
    BulkClasses,
    empty,
    dca.total_rate,
    rate_of,
    set_rate,
    draw,
    clear,
    set_rate_by_state=set_rate_by_state,
    foresee=foresee,
    foresee_accepted=foresee,
    prefetch_draw=prefetch_draw,
    prefetch_item=prefetch_item,
    members=members,
    history=history,
    restore=restore,
)
