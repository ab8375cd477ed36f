"""A sequential random stream for event loops.

A stream is one array of unsigned words: a header, then a batch of Threefry output. Copying the
array copies the stream. Block `n` has the counter (n, 0, 0, 0) and the key
(seed, substream, 0, 0); a batch holds word 0 of each of its blocks, then word 1, and so on.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy import uint64

from brian2_dca.jit import INLINE_OPTIONS, inline, outline
from brian2_dca.jit.intrinsics import multiply_high, rarely_called, signed
from brian2_dca.rng.own import next_own_word
from brian2_dca.rng.threefry import threefry

POSITION, NEXT_BLOCK, SEED, SUBSTREAM = range(4)
HEADER = 4
BLOCKS = 64
BATCH = 4 * BLOCKS


def new_stream(seed: int, substream: int = 0) -> np.ndarray:
    """Return a stream. Each pair of `seed` and `substream` gives an independent one."""
    stream = np.zeros(HEADER + BATCH, dtype=np.uint64)
    restart(stream, uint64(seed), uint64(substream))
    return stream


@inline
def restart(stream: np.ndarray, seed: uint64, substream: uint64) -> None:
    """Put `stream` at the start of the given sequence."""
    stream[POSITION] = BATCH
    stream[NEXT_BLOCK] = 0
    stream[SEED] = seed
    stream[SUBSTREAM] = substream


@outline
def refill(stream: np.ndarray) -> None:
    rarely_called()
    first, seed, substream = stream[NEXT_BLOCK], stream[SEED], stream[SUBSTREAM]
    for block in range(BLOCKS):
        a, b, c, d = threefry(first + uint64(block), 0, 0, 0, seed, substream, 0, 0)
        stream[HEADER + block] = a
        stream[HEADER + BLOCKS + block] = b
        stream[HEADER + 2 * BLOCKS + block] = c
        stream[HEADER + 3 * BLOCKS + block] = d
    stream[NEXT_BLOCK] = first + uint64(BLOCKS)


def next_word(stream: Any) -> uint64:
    """Draw 64 random bits, in compiled code, from a sequential stream or a neuron's own."""
    raise TypeError("next_word is for compiled code only")


@overload(next_word, jit_options=INLINE_OPTIONS, strict=False)
def _next_word(stream: Any) -> Any:
    return next_in_sequence if isinstance(stream, types.Array) else next_own_word


@inline
def next_in_sequence(stream: np.ndarray) -> uint64:
    position = stream[POSITION]
    if position >= uint64(BATCH):
        refill(stream)
        position = uint64(0)
    stream[POSITION] = position + uint64(1)
    return stream[uint64(HEADER) + position]


@inline
def peek(stream: np.ndarray, ahead: int) -> uint64:
    """Return the word that follows `ahead` more draws, or any word if it is not yet computed.

    This is for prefetching only.
    """
    return stream[uint64(HEADER) + (stream[POSITION] + uint64(ahead)) % uint64(BATCH)]


@inline
def to_uniform(word: uint64) -> float:
    """Map a word to [0, 1)."""
    return signed(word >> uint64(11)) * 2.0**-53


@inline
def uniform(stream: np.ndarray) -> float:
    """Draw from [0, 1)."""
    return to_uniform(next_word(stream))


@inline
def integer(stream: np.ndarray, count: int) -> int:
    """Draw from 0, ..., count - 1. Each probability is right to within 2**-64."""
    return multiply_high(next_word(stream), uint64(count))


# Marsaglia and Tsang's ziggurat: 256 layers of equal area under exp(-x). Layer k is
# EDGES[k] wide and spans HEIGHTS[k] to HEIGHTS[k + 1]; layer 0 stands for the base and the tail.
TAIL_START = 7.69711747013104972


def _ziggurat_edges() -> np.ndarray:
    area = (TAIL_START + 1) * math.exp(-TAIL_START)
    edges = [TAIL_START + 1, TAIL_START]
    while len(edges) < 256:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


EDGES = _ziggurat_edges()
HEIGHTS = np.array([math.exp(-edge) for edge in EDGES])


@inline
def ziggurat_point(stream: np.ndarray) -> tuple[int, float]:
    word = next_word(stream)
    layer = signed(word & uint64(255))
    # The half keeps the point off zero, so a waiting time is never 0 / 0.
    return layer, (to_uniform(word) + 2.0**-54) * EDGES[layer]


@outline
def exponential_beyond_core(stream: np.ndarray, layer: int, x: float) -> float:
    rarely_called()
    offset = 0.0
    while x >= EDGES[layer + 1]:
        if layer == 0:
            offset += TAIL_START  # the tail is another exponential, shifted
        else:
            height = HEIGHTS[layer] + uniform(stream) * (HEIGHTS[layer + 1] - HEIGHTS[layer])
            if height < math.exp(-x):
                break
        layer, x = ziggurat_point(stream)
    return offset + x


@inline
def exponential(stream: np.ndarray) -> float:
    """Draw a positive exponential deviate of mean 1. It takes one word 98% of the time."""
    layer, x = ziggurat_point(stream)
    if x < EDGES[layer + 1]:
        return x
    return exponential_beyond_core(stream, layer, x)


@outline
def normal(stream: np.ndarray) -> float:
    """Draw a standard normal deviate, by Box and Muller's transform."""
    return math.sqrt(2.0 * exponential(stream)) * math.cos(2.0 * math.pi * uniform(stream))
