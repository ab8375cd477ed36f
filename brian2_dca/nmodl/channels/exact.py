"""The exact step: Gillespie's direct method on the counts, with the rates held over the step."""

import numpy as np
from numpy import uint64

from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import unsigned
from brian2_dca.nmodl.channels.tables import (
    EXACT_STREAMS,
    FORWARD,
    RATE,
    SOURCE,
    TARGET,
    Tables,
    Workspace,
)
from brian2_dca.rng.binomial import open_uniform
from brian2_dca.rng.located import MECHANISM_ID, SEED, STEP, located_words
from brian2_dca.rng.polynomials import positive_log
from brian2_dca.rng.stream import BATCH, HEADER, POSITION, exponential, restart, uniform

#: A step with more events at one site is given up: it would keep Ctrl-C waiting.
MAX_EVENTS = 10**7
FIRST_BLOCKS = 3


@outline
def first_events(chain: Tables, work: Workspace, counters: np.ndarray, lanes: int) -> None:
    """Set `work.lanes[0]` to the time of each lane's first event, which may be infinite."""
    seed, mechanism, step = counters[SEED], counters[MECHANISM_ID], counters[STEP]
    stream = chain.first_stream + uint64(EXACT_STREAMS)
    times, totals, cells, sites = work.lanes[0], work.lanes[1], work.ids[0], work.ids[1]
    for i in range(unsigned(lanes)):
        totals[i] = 0.0
    for k in range(len(chain.exits)):
        counts = work.states[0][chain.exits[k, SOURCE] * lanes :]
        rates, multiplicity = work.rates[chain.exits[k, RATE]], float(chain.exits[k, FORWARD])
        for i in range(unsigned(lanes)):
            totals[i] += multiplicity * rates[i] * counts[i]
    for i in range(unsigned(lanes)):
        times[i] = open_uniform(located_words(seed, mechanism, stream, step, cells[i], sites[i])[0])
    for i in range(unsigned(lanes)):
        times[i] = -positive_log(times[i]) / totals[i]


@inline
def start_stream(chain: Tables, work: Workspace, counters: np.ndarray, lane: int) -> None:
    """Key `work.stream` by the site and the step.

    A few words are put ahead of it, so that a step with few events does not pay for a whole batch.
    """
    seed, mechanism, step = counters[SEED], counters[MECHANISM_ID], counters[STEP]
    first, cell, site = (
        chain.first_stream + uint64(EXACT_STREAMS + 1),
        work.ids[0, lane],
        work.ids[1, lane],
    )
    ahead = work.stream[HEADER + BATCH - 4 * FIRST_BLOCKS :]
    for k in range(unsigned(FIRST_BLOCKS)):
        a, b, c, d = located_words(seed, mechanism, first + k, step, cell, site)
        block = ahead[unsigned(4) * k :]
        block[0], block[1], block[2], block[3] = a, b, c, d
    restart(work.stream, ahead[0], ahead[1])
    work.stream[POSITION] = BATCH - 4 * FIRST_BLOCKS + 2


@inline
def exit_rates(chain: Tables, work: Workspace, lane: int) -> None:
    """Set the rate at which one channel leaves each state, and its running sum over the exits."""
    leaving = work.single[0]
    for state in range(unsigned(len(chain.count_rows))):
        total, first = 0.0, unsigned(chain.first_exit[state])
        for k in range(first, unsigned(chain.first_exit[state + unsigned(1)])):
            total += chain.exits[k, FORWARD] * work.rates[unsigned(chain.exits[k, RATE]), lane]
            work.exits[state, k - first] = total
        leaving[state] = total


@inline
def accumulate(
    cumulative: np.ndarray, counts: np.ndarray, leaving: np.ndarray, states: int
) -> float:
    """Sum the propensities afresh, so that no error can build up."""
    total = 0.0
    for state in range(unsigned(states)):
        total += counts[state] * leaving[state]
        cumulative[state] = total
    return total


@outline
def exact_step(chain: Tables, work: Workspace, counters: np.ndarray, dt: float, lanes: int) -> int:
    """Advance all lanes. Return the first that has too many events, or -1."""
    states, stream, batch = len(chain.count_rows), work.stream, work.states[0]
    leaving, counts, cumulative = work.single[0], work.single[1], work.single[2]
    first_events(chain, work, counters, lanes)
    for lane in range(lanes):
        t = work.lanes[0, lane]
        if t >= dt:
            continue
        start_stream(chain, work, counters, lane)
        exit_rates(chain, work, lane)
        for state in range(states):
            counts[state] = batch[state * lanes + lane]
        total = accumulate(cumulative, counts, leaving, states)
        events = 0
        while t < dt:
            # A uniform is below 1, so these searches pass over whatever has no propensity.
            level = uniform(stream) * total
            source = unsigned(0)
            for other in range(unsigned(states - 1)):
                source += unsigned(cumulative[other] <= level)
            level = uniform(stream) * leaving[source]
            way = unsigned(chain.first_exit[source])
            for other in range(unsigned(work.exits.shape[1] - 1)):
                way += unsigned(work.exits[source, other] <= level)
            counts[source] -= 1.0
            counts[unsigned(chain.exits[way, TARGET])] += 1.0
            total = accumulate(cumulative, counts, leaving, states)
            t += exponential(stream) / total
            events += 1
            if events > MAX_EVENTS:
                return lane
        for state in range(states):
            batch[state * lanes + lane] = counts[state]
    return -1
