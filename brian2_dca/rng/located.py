"""Random numbers that are a pure function of a seed and a location, laid out as in Arbor.

Threefry's counter is (seed, mechanism id, stream, position) and its key is (cell id, site id) and
two constants. Streams are shared out so that no two uses of one site can meet:

- from 0: one for each WHITE_NOISE source. The position is the step, rounded down to a multiple of
  four, and step k takes normal k mod 4.
- from `DRAW_STREAMS`: `normrand` and its kin, then one for each RANDOM variable. The position is
  the number of draws that the site has made.
- from `CHANNEL_STREAMS`: channel populations.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64

from brian2_dca.jit import inline, splice
from brian2_dca.jit.intrinsics import bits_float, float_bits
from brian2_dca.rng.interleave import interleaved
from brian2_dca.rng.polynomials import fma, positive_log, sin_cos_turn
from brian2_dca.rng.threefry import Block, threefry

DRAW_STREAMS = 2**32
CHANNEL_STREAMS = 2**62

#: The entries of the `counters` array that kernels are given.
SEED, MECHANISM_ID, STEP = 0, 1, 2

TILE = 512


@inline
def located_words(
    seed: uint64, mechanism: uint64, stream: uint64, position: uint64, cell: uint64, site: uint64
) -> Block:
    """Return the four random words of one location."""
    return threefry(
        seed, mechanism, stream, position, cell, site, uint64(0xDEADF00D), uint64(0xDEADBEEF)
    )


@inline
def positive_uniform(word: uint64) -> float:
    """Return a uniform deviate in (0, 1]."""
    return fma(np.float64(word), 2.0**-64, 2.0**-65)


@inline
def squared_radius(word: uint64) -> float:
    return -2.0 * positive_log(positive_uniform(word))


@inline
def from_polar(word: uint64, square: float) -> tuple[float, float]:
    sine, cosine = sin_cos_turn(word)
    radius = math.sqrt(square)
    return radius * sine, radius * cosine


@inline
def box_muller(a: uint64, b: uint64) -> tuple[float, float]:
    """Return two independent standard normals from two random words."""
    return from_polar(a, squared_radius(b))


@inline
def store_words(i: uint64, arguments: Any) -> None:
    out, ids, seed, mechanism, stream, position = arguments
    a, b, c, d = located_words(seed, mechanism, stream, position, ids[0, i], ids[1, i])
    out[0, i], out[1, i] = bits_float(a), bits_float(b)
    out[2, i], out[3, i] = bits_float(c), bits_float(d)


@inline
def store_radius(i: uint64, b: np.ndarray) -> None:
    b[i] = squared_radius(float_bits(b[i]))


@inline
def store_normals(i: uint64, pair: Any) -> None:
    a, b = pair
    a[i], b[i] = from_polar(float_bits(a[i]), b[i])


all_words = interleaved(store_words, 2)
all_radii = interleaved(store_radius, 4)
all_normals = interleaved(store_normals, 2)


@splice
def fill_normals(
    normals: np.ndarray, ids: np.ndarray, counters: np.ndarray, start: int, stop: int
) -> None:
    """Set `normals[source, k, site]` for the four steps of the block that holds the current one.

    `ids[0]` holds each site's cell id and `ids[1]` its site id. Short loops over a tile that stays
    in the cache beat one long loop, of which the processor cannot overlap two rounds.
    """
    seed, mechanism = counters[SEED], counters[MECHANISM_ID]
    position = counters[STEP] & ~uint64(3)
    for source in range(normals.shape[0]):
        out, stream = normals[source], uint64(source)
        for first in range(start, stop, TILE):
            end = min(first + TILE, stop)
            all_words(first, end, (out, ids, seed, mechanism, stream, position))
            for k in (0, 2):
                all_radii(first, end, out[k + 1])
                all_normals(first, end, (out[k], out[k + 1]))


@inline
def correlate(normals: np.ndarray, lower: np.ndarray, start: int, stop: int) -> None:
    """Multiply each site's vector of normals by a lower triangular matrix, in place."""
    for row in range(normals.shape[0] - 1, -1, -1):
        for k in range(4):
            out = normals[row, k]
            for i in range(uint64(start), uint64(stop)):
                out[i] *= lower[row, row]
            for column in range(row):
                other, weight = normals[column, k], lower[row, column]
                for i in range(uint64(start), uint64(stop)):
                    out[i] += weight * other[i]
