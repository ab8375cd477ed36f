"""A binary heap of things that are due, in a flat vector of floats.

An entry has `width` numbers, and starts with its time and a rank that decides ties. So the order of
events does not depend on how the heap is laid out. If `owner` is not 0, it is the column of an
entry's owner, modulo `OWNERS`, or of -1. `places[owner]` is then kept at 1 + the entry's place.
"""

import numpy as np

from brian2_dca.jit import inline
from brian2_dca.jit.intrinsics import signed, unsigned
from brian2_dca.sampling.algorithm import Arrays, require, stored

TIME, RANK = range(2)
OWNERS = 2**32


@inline
def _earlier(heap: np.ndarray, a: int, b: int) -> bool:
    first, second = heap[unsigned(a + TIME)], heap[unsigned(b + TIME)]
    by_rank = heap[unsigned(a + RANK)] < heap[unsigned(b + RANK)]
    return (first < second) | ((first == second) & by_rank)


@inline
def swap(heap: np.ndarray, width: int, owner: int, places: np.ndarray, a: int, b: int) -> None:
    for k in range(width):
        i, j = unsigned(width * a + k), unsigned(width * b + k)
        heap[i], heap[j] = heap[j], heap[i]
    for k in (a, b):
        holder = signed(heap[unsigned(width * k + owner)]) if owner else -1
        if holder >= 0:
            places[unsigned(holder % OWNERS)] = k + 1


@inline
def sift(heap: np.ndarray, width: int, owner: int, places: np.ndarray, count: int, k: int) -> None:
    """Move entry `k` of `count` up or down to where it belongs."""
    while k > 0 and _earlier(heap, width * k, width * ((k - 1) >> 1)):
        swap(heap, width, owner, places, k, (k - 1) >> 1)
        k = (k - 1) >> 1
    while 2 * k + 1 < count:
        child = 2 * k + 1
        child += child + 1 < count and _earlier(heap, width * (child + 1), width * child)
        if not _earlier(heap, width * child, width * k):
            break
        swap(heap, width, owner, places, k, child)
        k = child


def stored_heap(state: Arrays, name: str, width: int) -> np.ndarray:
    """Return stored entries as rows in order, which is a heap too."""
    entries = stored(state, name, np.float64, None)
    require(len(entries) % width == 0, f"{name!r} is not whole")
    entries = entries.reshape(-1, width)
    require(not np.isnan(entries[:, : RANK + 1]).any(), f"{name!r} has no order")
    return entries[np.lexsort((entries[:, RANK], entries[:, TIME]))]
