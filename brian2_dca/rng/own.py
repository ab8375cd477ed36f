"""A stream for each neuron, so that its numbers do not depend on who computes it, or when.

Block `n` of a neuron has the counter (n, neuron, 0, 0) and the key (seed, substream, 1, 0).
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from brian2_dca.jit import inline
from brian2_dca.jit.intrinsics import bits_float
from brian2_dca.rng.polynomials import ONE_BITS
from brian2_dca.rng.threefry import Block, threefry


class OwnStream(NamedTuple):
    """Serves wherever a sequential stream does. Each word takes a block."""

    seed: uint64
    substream: uint64
    counts: np.ndarray  # per neuron: its next block
    neuron: uint64


@inline
def own_block(seed: uint64, substream: uint64, neuron: uint64, count: uint64) -> Block:
    return threefry(count, neuron, 0, 0, seed, substream, 1, 0)


@inline
def next_own_word(stream: OwnStream) -> uint64:
    count = stream.counts[stream.neuron]
    stream.counts[stream.neuron] = count + uint64(1)
    return own_block(stream.seed, stream.substream, stream.neuron, count)[0]


@inline
def inside_unit(word: uint64) -> float:
    """Map a word to (0, 1), in a way that vectorises."""
    return bits_float((word >> uint64(12)) | ONE_BITS) - (1.0 - 2.0**-53)
