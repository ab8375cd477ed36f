"""A radix sort of neuron indices that allocates nothing."""

import numpy as np

from brian2_dca.jit import outline
from brian2_dca.jit.intrinsics import unsigned

DIGIT_BITS = 6
DIGITS = 2**DIGIT_BITS


def sorting_space(size: int) -> np.ndarray:
    """Return the room that `sort_neurons` needs in a group of this size."""
    return np.zeros(DIGITS + size, dtype=np.uint32)


@outline
def sort_neurons(neurons: np.ndarray, count: int, space: np.ndarray) -> None:
    """Sort the first `count` of these unsigned indices."""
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
