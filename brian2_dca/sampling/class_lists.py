"""Items sorted into classes, with O(1) insertion, removal and access by rank.

Each class is a dense list. The lists share one pool of pages, so memory is about eight bytes an
item however the items are spread, and a list grows without copying.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from brian2_dca.jit import inline
from brian2_dca.jit.intrinsics import multiply_high, signed, unsigned

ABSENT = np.uint32(2**32 - 1)


class ClassLists(NamedTuple):
    slot: np.ndarray  # per item: its place in `members`, or ABSENT
    members: np.ndarray  # the pool
    sizes: np.ndarray  # per class
    pages: np.ndarray  # per class: the first slot of each of its pages, in order
    page_class: np.ndarray  # per page
    free: np.ndarray  # the number of unused pages, then the first slot of each
    shift: int  # a page has 2**shift slots


def empty_lists(items: int, classes: int) -> ClassLists:
    # Pages of about sqrt(items) slots balance the page tables against half-filled pages.
    shift = max(4, (items.bit_length() + 1) // 2)
    full_pages = items >> shift
    pool_pages = full_pages + min(items, classes)
    return ClassLists(
        slot=np.full(items, ABSENT, dtype=np.uint32),
        members=np.zeros(pool_pages << shift, dtype=np.uint32),
        sizes=np.zeros(classes, dtype=np.uint32),
        pages=np.zeros((classes, full_pages + 1), dtype=np.uint32),
        page_class=np.zeros(pool_pages, dtype=np.uint32),
        free=np.append(pool_pages, np.arange(pool_pages)[::-1] << shift).astype(np.uint32),
        shift=shift,
    )


@inline
def offset_in_page(lists: ClassLists, rank: int) -> int:
    return rank & ((1 << lists.shift) - 1)


@inline
def slot_at(lists: ClassLists, k: int, rank: int) -> np.uint64:
    """Return where class `k` keeps its member number `rank`."""
    page = lists.pages[unsigned(k), unsigned(rank >> lists.shift)]
    return unsigned(page + offset_in_page(lists, rank))


@inline
def class_of(lists: ClassLists, item: int) -> int:
    """Return an item's class, or -1."""
    slot = lists.slot[unsigned(item)]
    return -1 if slot == ABSENT else signed(lists.page_class[unsigned(slot >> lists.shift)])


@inline
def insert(lists: ClassLists, item: int, k: int) -> None:
    """Add an absent item to class `k`."""
    rank = signed(lists.sizes[unsigned(k)])
    if offset_in_page(lists, rank) == 0:
        page = lists.free[lists.free[0]]
        lists.free[0] -= 1
        lists.pages[k, rank >> lists.shift] = page
        lists.page_class[page >> lists.shift] = k
    slot = slot_at(lists, k, rank)
    lists.members[slot] = item
    lists.slot[unsigned(item)] = slot
    lists.sizes[unsigned(k)] = rank + 1


@inline
def remove(lists: ClassLists, item: int, k: int) -> None:
    """Take an item out of its class `k`; the last member fills the gap."""
    rank = signed(lists.sizes[unsigned(k)]) - 1
    last_slot = slot_at(lists, k, rank)
    last, gap = lists.members[last_slot], lists.slot[unsigned(item)]
    lists.members[gap] = last
    lists.slot[last] = gap
    lists.slot[unsigned(item)] = ABSENT
    lists.sizes[unsigned(k)] = rank
    if offset_in_page(lists, rank) == 0:
        lists.free[0] += 1
        lists.free[lists.free[0]] = last_slot


@inline
def move(lists: ClassLists, item: int, old: int, new: int) -> None:
    """Take an item from its class `old` to another, `new`. Either may be -1, for no class."""
    if old >= 0:
        remove(lists, item, old)
    if new >= 0:
        insert(lists, item, new)


@inline
def empty_class(lists: ClassLists, k: int) -> None:
    """Remove all members of class `k`."""
    for rank in range(signed(lists.sizes[k]) - 1, -1, -1):
        slot = slot_at(lists, k, rank)
        lists.slot[lists.members[slot]] = ABSENT
        if offset_in_page(lists, rank) == 0:
            lists.free[0] += 1
            lists.free[lists.free[0]] = slot
    lists.sizes[k] = 0


@inline
def steady_span(size: int) -> int:
    """Round a positive class size up, by less than 1/64, to a number that seldom changes.

    A rank is drawn below this span and drawn again if it is too large. The member that a word
    selects then stays the same while the class gains and loses a few, so it can be prefetched.
    """
    return ((size - 1) | ((2**57 - 1) >> leading_zeros(size))) + 1


@inline
def another_word(word: np.uint64, trial: int) -> np.uint64:
    """Derive the word for a later trial, so that a draw takes a fixed share of the stream.

    These are the outputs of the SplitMix64 generator, seeded with `word`.
    """
    word += unsigned(trial) * unsigned(0x9E3779B97F4A7C15)
    word = (word ^ (word >> unsigned(30))) * unsigned(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> unsigned(27))) * unsigned(0x94D049BB133111EB)
    return word ^ (word >> unsigned(31))


@inline
def likely_slot(lists: ClassLists, k: int, word: np.uint64) -> np.uint64:
    """Return the slot of a class, not empty, that `word` is likely to select."""
    size = signed(lists.sizes[unsigned(k)])
    rank = min(multiply_high(word, unsigned(steady_span(size))), size - 1)
    return slot_at(lists, k, rank)


@inline
def likely_member(lists: ClassLists, k: int, word: np.uint64) -> int:
    return signed(lists.members[likely_slot(lists, k, word)])


@inline
def random_member(lists: ClassLists, k: int, word: np.uint64) -> int:
    """Return the member of a class, not empty, that `word` selects. All are equally likely."""
    size = signed(lists.sizes[unsigned(k)])
    rank = multiply_high(word, unsigned(steady_span(size)))
    if rank >= size:
        rank = multiply_high(another_word(word, 1), unsigned(size))
    return signed(lists.members[slot_at(lists, k, rank)])


def all_members(lists: ClassLists) -> np.ndarray:
    """Return the members of one class after another, each class in order of rank."""
    pool = lists.members.reshape(-1, 1 << lists.shift)
    parts = [np.empty(0, dtype=np.uint32)]
    for k in np.flatnonzero(lists.sizes):
        size = int(lists.sizes[k])
        pages = lists.pages[k, : ((size - 1) >> lists.shift) + 1] >> lists.shift
        parts.append(pool[pages].ravel()[:size])
    return np.concatenate(parts)
