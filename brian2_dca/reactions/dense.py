"""The direct method with dense arrays, which is how "cdf" runs a small mass-action network.

With few reactions, following a dependency graph takes longer than computing every propensity and
their cumulative sums afresh, four at a time and without a branch. Each reaction keeps its own copy
of its two factors, and an event adds one row of a table to all factors and counts.

Reaction j is in lane j // blocks of block j % blocks. Adding up the blocks then gives the running
sums within each lane, and only the four totals have to be added across lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.clock import next_event_time
from brian2_dca.jit import inline, outline
from brian2_dca.jit.arrays import aligned
from brian2_dca.jit.intrinsics import signed
from brian2_dca.jit.vectors import LANES, count_less, lanes, load, store, vector
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.propensities import MAX_PROPENSITY, is_valid, propensity
from brian2_dca.reactions.state import (
    BAD_COUNT,
    BAD_PROPENSITY,
    FINISHED,
    RUNNING,
    Job,
    Streams,
    log_event,
    record_samples,
)
from brian2_dca.reactions.tables import Model, Tables
from brian2_dca.rng.stream import exponential, uniform

#: The most reactions, and the most species, that are run this way.
MAX_SIZE = 256


class Dense(NamedTuple):
    blocks: int
    count_blocks: int
    rates: np.ndarray  # a vector per block
    sources: np.ndarray  # two vectors per block: where each factor is in `values`
    offsets: np.ndarray  # likewise: what to take from it
    changes: np.ndarray  # per reaction, and last for no event: the factors, then the counts
    factors: np.ndarray  # scratch space
    sums: np.ndarray  # scratch space


def suits_dense(model: Model) -> bool:
    """Tell if a network is small and has only products for propensities."""
    reactions = model.tables.reactions
    if max(len(reactions), len(model.species)) > MAX_SIZE or len(model.tables.code):
        return False
    if model.schedule is not None:
        return False
    # Whole factors change without round-off, and a draw stays below a total that is not subnormal.
    return all(
        offset.is_integer() and 0 <= offset <= MAX_COUNT and not 0 < abs(rate) < 1e-300
        for rate, offset in reactions[["rate", "offset"]].tolist()
    )


def new_dense(model: Model) -> Dense:
    reactions, changes = model.tables.reactions, model.tables.changes
    blocks, count_blocks = -(-len(reactions) // LANES), -(-len(model.species) // LANES)
    lane, block = np.divmod(np.arange(len(reactions)), blocks)
    rates, offsets = np.zeros((blocks, LANES)), np.zeros((blocks, 2, LANES))
    sources = np.zeros(offsets.shape, np.uint32)
    rates[block, lane], offsets[block, 1, lane] = reactions["rate"], reactions["offset"]
    sources[block, 0, lane], sources[block, 1, lane] = reactions["first"], reactions["second"]

    by_value = np.zeros((len(reactions) + 1, len(model.values)))
    lengths = reactions["changes_stop"] - reactions["changes_start"]
    by_value[np.arange(len(reactions)).repeat(lengths), changes["species"]] = changes["amount"]
    columns = [*sources.flat, *range(LANES * count_blocks)]
    arrays = rates, sources, offsets, by_value[:, columns], np.zeros(offsets.shape), rates * 0
    return Dense(blocks, count_blocks, *(aligned(array.ravel()) for array in arrays))


@inline
def in_all_lanes(x: float) -> Any:
    return vector(x, x, x, x)


@inline
def change_block(dense: Dense, row: int, block: int) -> Any:
    """Change the factors of one block and return its propensities."""
    first = load(dense.factors, 2 * block) + load(dense.changes, row + 2 * block)
    second = load(dense.factors, 2 * block + 1) + load(dense.changes, row + 2 * block + 1)
    store(dense.factors, 2 * block, first)
    store(dense.factors, 2 * block + 1, second)
    return load(dense.rates, block) * first * second


@inline
def change_propensities(dense: Dense, row: int) -> tuple[Any, int]:
    """Take the running sums afresh. Return each lane's total and the number of negative rates."""
    sums = change_block(dense, row, 0)
    negative = count_less(sums, in_all_lanes(0.0))
    for block in range(1, dense.blocks):
        store(dense.sums, block - 1, sums)
        rates = change_block(dense, row, block)
        negative += count_less(rates, in_all_lanes(0.0))
        sums = sums + rates
    return sums, negative


@inline
def change_counts(dense: Dense, row: int, values: np.ndarray) -> int:
    """Change the counts and return how many are out of range."""
    outside = 0
    for block in range(dense.count_blocks):
        counts = load(values, block) + load(dense.changes, row + 2 * dense.blocks + block)
        store(values, block, counts)
        outside += count_less(counts, in_all_lanes(0.0))
        outside += count_less(in_all_lanes(MAX_COUNT), counts)
    return outside


@inline
def invert(dense: Dense, totals: Any, one: float, two: float, three: float, target: float) -> int:
    """Count the cumulative sums that do not exceed `target`, given those at the lanes' ends."""
    if dense.blocks == 1:
        return signed(one <= target) + signed(two <= target) + signed(three <= target)
    earlier_lanes = vector(0.0, one, two, three)
    above = count_less(in_all_lanes(target), earlier_lanes + totals)
    for block in range(dense.blocks - 1):
        above += count_less(in_all_lanes(target), earlier_lanes + load(dense.sums, block))
    return LANES * dense.blocks - above


@outline
def first_invalid(tables: Tables, values: np.ndarray) -> int:
    for index, reaction in enumerate(tables.reactions):
        if not is_valid(propensity(reaction, tables.code, values)):
            return index
    return -1


@outline
def dense_steps(
    job: Job,
    tables: Tables,
    dense: Dense,
    streams: Streams,
    values: np.ndarray,
    state: Any,
    log: np.ndarray,
    limit: int,
) -> int:
    """Do what `direct_steps` does."""
    for k, source in enumerate(dense.sources):
        dense.factors[k] = values[source] - dense.offsets[k]
    high, low, due = state.high, state.low, job.times[state.sample]
    status, steps, index = RUNNING, 0, len(tables.reactions)
    deviate = fraction = 0.0
    while True:
        # Each event waits for the chain from one `index` to the next. Calls stay outside that
        # chain, because they would push its values out of their registers.
        if steps < limit:
            deviate, fraction = exponential(streams.waits), uniform(streams.choices)
        row = index * (2 * dense.blocks + dense.count_blocks)
        totals, negative = change_propensities(dense, row)
        if change_counts(dense, row, values):
            state.culprit, status = index, BAD_COUNT
            break
        one, second, third, fourth = lanes(totals)
        two = one + second
        three = two + third
        total = three + fourth
        if negative or not total <= 2 * MAX_SIZE * MAX_PROPENSITY:
            state.culprit, status = first_invalid(tables, values), BAD_PROPENSITY
            break
        if steps == limit:
            break
        index = invert(dense, totals, one, two, three, fraction * total)
        high, low = next_event_time(high, low, deviate, total)
        if high >= due:
            if record_samples(job, state, values, high, low):
                status = FINISHED
                break
            due = job.times[state.sample]
        log_event(log, state, high, index)
        steps += 1
    state.high, state.low = high, low
    state.events += steps
    state.steps += steps
    return status
