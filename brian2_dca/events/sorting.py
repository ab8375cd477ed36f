"""Sorting that allocates nothing: of neurons, and of events."""

import numpy as np

from brian2_dca.events.instants import start_of
from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import unsigned

DIGIT_BITS = 6
DIGITS = 2**DIGIT_BITS


def sorting_space(size: int) -> np.ndarray:
    """Return the room that `sort_neurons` needs in a group of this size."""
    return np.zeros(DIGITS + size, dtype=np.uint32)


@outline
def sort_neurons(neurons: np.ndarray, count: int, space: np.ndarray) -> None:
    """Radix-sort the first `count` of these unsigned indices."""
    places, source, target = space[:DIGITS], neurons[:count], space[DIGITS:][:count]
    shift = 0
    # An even number of passes leaves the result in `neurons`.
    while count > 1 and ((len(space) - DIGITS) >> shift or shift % (2 * DIGIT_BITS)):
        for digit in range(DIGITS):
            places[digit] = 0
        for k in range(count):
            places[unsigned((source[k] >> shift) & (DIGITS - 1))] += 1
        before = 0
        for digit in range(DIGITS):
            places[digit], before = before, before + places[digit]
        for k in range(count):
            place = unsigned((source[k] >> shift) & (DIGITS - 1))
            target[places[place]] = source[k]
            places[place] += 1
        source, target, shift = target, source, shift + DIGIT_BITS


@inline
def _comes_first(rows: np.ndarray, a: int, b: int) -> bool:
    first, second = rows[unsigned(a)], rows[unsigned(b)]
    by_rank = rows[unsigned(a + 1)] < rows[unsigned(b + 1)]
    return (first < start_of(second)) | (by_rank & (second >= start_of(first)))


@inline
def sort_by_instant(rows: np.ndarray, width: int, spare: np.ndarray) -> None:
    """Merge-sort entries that start with a time and a rank, which decides within an instant."""
    size, run = len(rows), width
    source, target, in_spare = rows, spare[:size], False
    while run < size:
        for start in range(0, size, 2 * run):
            a, middle, stop = start, min(start + run, size), min(start + 2 * run, size)
            b = middle
            for place in range(start, stop, width):
                inside = min(b, size - width), min(a, size - width)
                takes_b = (a == middle) | ((b < stop) & _comes_first(source, *inside))
                taken = a + (b - a) * takes_b
                for k in range(width):
                    target[unsigned(place + k)] = source[unsigned(taken + k)]
                a, b = a + width * (not takes_b), b + width * takes_b
        source, target, in_spare, run = target, source, not in_spare, 2 * run
    for k in range(size if in_spare else 0):
        rows[k] = source[k]
