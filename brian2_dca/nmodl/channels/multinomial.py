"""The multinomial step: the channels of each state spread by their row of the transition matrix.

This is the law of the exact step. The parts of a channel are independent, so they are moved one
after the other: m³h takes 32 binomial deviates where its 8 by 8 matrix would take 56.
"""

import numpy as np
from numpy import uint64

from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import unsigned
from brian2_dca.nmodl.channels.matrix import gate_matrices, scheme_matrices
from brian2_dca.nmodl.channels.tables import (
    FIRST_LINK,
    LINKS,
    MULTINOMIAL_STREAMS,
    SIZE,
    STRIDE,
    SUBUNITS,
    Tables,
    Workspace,
)
from brian2_dca.rng.binomial import binomials, open_uniform
from brian2_dca.rng.located import MECHANISM_ID, SEED, STEP, located_words

# Rows of `work.states`. Four rows of uniforms follow UNIFORMS.
COUNTS, WAITING, CHANCES, MOVED, UNIFORMS = range(5)


@outline
def fill_uniforms(
    work: Workspace, counters: np.ndarray, stream: uint64, states: int, lanes: int
) -> None:
    """Draw four uniforms for each state and lane. Each state has a stream of its own."""
    seed, mechanism, step = counters[SEED], counters[MECHANISM_ID], counters[STEP]
    cells, sites = work.ids[0], work.ids[1]
    for state in range(states):
        first = state * lanes
        u0, u1 = work.states[UNIFORMS][first:], work.states[UNIFORMS + 1][first:]
        u2, u3 = work.states[UNIFORMS + 2][first:], work.states[UNIFORMS + 3][first:]
        for i in range(unsigned(lanes)):
            a, b, c, d = located_words(
                seed, mechanism, stream + uint64(state), step, cells[i], sites[i]
            )
            u0[i], u1[i] = open_uniform(a), open_uniform(b)
            u2[i], u3[i] = open_uniform(c), open_uniform(d)


@inline
def fill_shares(work: Workspace, order: np.ndarray, size: int, lanes: int) -> None:
    """Find the chance of each target in `order`, given that no earlier one was taken."""
    tail = work.lanes[0]
    for source in range(size):
        for k in range(size - 1, -1, -1):
            chance, share = work.matrix[source, order[source, k]], work.shares[source, k]
            for i in range(unsigned(lanes)):
                total = chance[i] + (tail[i] if k < size - 1 else 0.0)
                share[i] = chance[i] / total if total > 0.0 else 1.0
                tail[i] = total


@outline
def spread(
    chain: Tables,
    work: Workspace,
    counters: np.ndarray,
    stream: uint64,
    part: int,
    stage: int,
    lanes: int,
) -> None:
    """Move the channels within one part by `work.matrix`, with uniforms from `stage` onwards."""
    size, stride, order = chain.parts[part, SIZE], chain.parts[part, STRIDE], chain.order[part]
    states = len(chain.count_rows)
    counts, waiting = work.states[COUNTS], work.states[WAITING]
    chances, moved = work.states[CHANCES], work.states[MOVED]
    fill_shares(work, order, size, lanes)
    for j in range(unsigned(states * lanes)):
        waiting[j], counts[j] = counts[j], 0.0
    for k in range(size):
        if k < size - 1:
            if (stage + k) % 4 == 0:
                fill_uniforms(work, counters, stream + uint64((stage + k) * states), states, lanes)
            for state in range(states):
                share, chance = work.shares[state // stride % size, k], chances[state * lanes :]
                for i in range(unsigned(lanes)):
                    chance[i] = share[i]
            uniforms = work.states[UNIFORMS + (stage + k) % 4]
            binomials(moved, waiting, chances, uniforms, states * lanes, work.scratch)
            for j in range(unsigned(states * lanes)):
                waiting[j] -= moved[j]
        else:
            moved = waiting
        for state in range(states):
            source = state // stride % size
            target = state + (order[source, k] - source) * stride
            leaving, arriving = moved[state * lanes :], counts[target * lanes :]
            for i in range(unsigned(lanes)):
                arriving[i] += leaving[i]


@outline
def multinomial_step(
    chain: Tables, work: Workspace, counters: np.ndarray, dt: float, lanes: int
) -> int:
    """Return -1: unlike in the other steps, no lane can have too much to do."""
    stream = chain.first_stream + uint64(MULTINOMIAL_STREAMS)
    stage = 0
    for part in range(len(chain.parts)):
        size, link = chain.parts[part, SIZE], chain.parts[part, FIRST_LINK]
        if chain.parts[part, SUBUNITS]:
            gate_matrices(work, link, size - 1, dt, lanes)
        else:
            links = chain.links[link : link + chain.parts[part, LINKS]]
            scheme_matrices(work, links, link, size, dt, lanes)
        spread(chain, work, counters, stream, part, stage, lanes)
        stage += size - 1
    return -1
