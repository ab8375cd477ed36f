"""The kernels that advance the populations of a range of sites. They serve every chain.

`data` holds one row for each variable and one column for each site. What a site does depends only
on its own column and its ids, never on its neighbours in a batch.
"""

from collections.abc import Callable

import numpy as np

from brian2_dca.jit import inline, kernel, outline, splice
from brian2_dca.jit.intrinsics import signed, unsigned
from brian2_dca.nmodl.channels.diffusion import diffusion_step
from brian2_dca.nmodl.channels.exact import exact_step
from brian2_dca.nmodl.channels.multinomial import multinomial_step
from brian2_dca.nmodl.channels.tables import (
    FORWARD,
    RATE,
    ROW,
    SOURCE,
    TOTAL_ROW,
    Tables,
    Workspace,
)

#: Rates per ms from here on count as infinite, since their sums could overflow.
MAX_RATE = 1e150
#: The row of `work.lanes` that decides each site's kind of step. Exact steps leave it alone.
MEASURES = 7


@outline
def rates_are_valid(chain: Tables, data: np.ndarray, start: int, stop: int) -> bool:
    valid = True
    for row in chain.rate_rows:
        rates = data[row]
        for site in range(unsigned(start), unsigned(stop)):
            valid &= (rates[site] >= 0.0) & (rates[site] < MAX_RATE)
    return valid


@outline
def gather(target: np.ndarray, row: np.ndarray, sites: np.ndarray, lanes: int) -> None:
    if sites[lanes - 1] - sites[0] == unsigned(lanes - 1):
        run = row[sites[0] :]
        for i in range(unsigned(lanes)):
            target[i] = run[i]
    else:
        for i in range(unsigned(lanes)):
            target[i] = row[sites[i]]


@outline
def scatter(row: np.ndarray, source: np.ndarray, sites: np.ndarray, lanes: int) -> None:
    if sites[lanes - 1] - sites[0] == unsigned(lanes - 1):
        run = row[sites[0] :]
        for i in range(unsigned(lanes)):
            run[i] = source[i]
    else:
        for i in range(unsigned(lanes)):
            row[sites[i]] = source[i]


@outline
def load(chain: Tables, work: Workspace, data: np.ndarray, ids: np.ndarray, lanes: int) -> None:
    """Copy the sites in `work.sites`, which rise, to the lanes."""
    for i in range(unsigned(lanes)):
        work.ids[0, i], work.ids[1, i] = ids[0, work.sites[i]], ids[1, work.sites[i]]
    for k in range(len(chain.rate_rows)):
        rates = work.rates[k]
        gather(rates, data[chain.rate_rows[k]], work.sites, lanes)
        for i in range(unsigned(lanes)):
            rates[i] += 0.0  # a rate of -0.0 would put the next event at minus infinity
    for state in range(len(chain.count_rows)):
        gather(work.states[0][state * lanes :], data[chain.count_rows[state]], work.sites, lanes)


@outline
def save(chain: Tables, work: Workspace, data: np.ndarray, lanes: int) -> None:
    """Copy the counts back, and set the STATE variables and their products."""
    counts, number, value, total = work.states[0], work.lanes[0], work.lanes[1], work.lanes[2]
    for state in range(len(chain.count_rows)):
        scatter(data[chain.count_rows[state]], counts[state * lanes :], work.sites, lanes)
    gather(number, data[chain.number_row], work.sites, lanes)
    for k in range(len(chain.products)):
        for i in range(unsigned(lanes)):
            value[i] = 0.0
        for state in range(len(chain.count_rows)):
            weight, count = chain.weights[k, state], counts[state * lanes :]
            if weight != 0.0:
                for i in range(unsigned(lanes)):
                    value[i] += weight * count[i]
        for i in range(unsigned(lanes)):
            value[i] /= max(number[i], 1.0)
        if chain.products[k, TOTAL_ROW] >= 0:
            gather(total, data[chain.products[k, TOTAL_ROW]], work.sites, lanes)
            for i in range(unsigned(lanes)):
                value[i] *= total[i]
        scatter(data[chain.products[k, ROW]], value, work.sites, lanes)


@inline
def total_rates(chain: Tables, work: Workspace, data: np.ndarray, start: int, size: int) -> None:
    totals = work.lanes[MEASURES]
    for i in range(unsigned(size)):
        totals[i] = 0.0
    for k in range(len(chain.exits)):
        counts = data[chain.count_rows[chain.exits[k, SOURCE]]][start:]
        rates = data[chain.rate_rows[chain.exits[k, RATE]]][start:]
        multiplicity = float(chain.exits[k, FORWARD])
        for i in range(unsigned(size)):
            totals[i] += multiplicity * rates[i] * counts[i]


@inline
def channel_numbers(
    chain: Tables, work: Workspace, data: np.ndarray, start: int, size: int
) -> None:
    for i in range(size):
        work.lanes[MEASURES, i] = data[chain.number_row, start + i]


@inline
def select(
    work: Workspace, measure: np.ndarray, limit: float, above: bool, start: int, size: int
) -> int:
    """Put the sites whose `measure` is on one side of `limit` in `work.sites`, and count them."""
    lanes = 0
    for i in range(size):
        work.sites[lanes] = start + i
        lanes += (measure[i] > limit) == above
    return lanes


@splice
def advance_batches(
    measure: Callable[..., None],
    bulk_step: Callable[..., int],
    limit: float,
    chain: Tables,
    work: Workspace,
    data: np.ndarray,
    ids: np.ndarray,
    counters: np.ndarray,
    dt: float,
    start: int,
    stop: int,
) -> int:
    """Take one step: by `bulk_step` where `measure` is above `limit`, else event by event.

    Returns 0, or -1 for an invalid rate, or 1 + the site that has too much to do.
    """
    if not rates_are_valid(chain, data, start, stop):
        return -1
    for first in range(start, stop, len(work.sites)):
        size = min(len(work.sites), stop - first)
        measure(chain, work, data, first, size)
        for many in (False, True):
            lanes = select(work, work.lanes[MEASURES], limit, many, first, size)
            if lanes:
                load(chain, work, data, ids, lanes)
                if many:
                    lane = bulk_step(chain, work, counters, dt, lanes)
                else:
                    lane = exact_step(chain, work, counters, dt, lanes)
                if lane >= 0:
                    return 1 + signed(work.sites[lane])
                save(chain, work, data, lanes)
    return 0


@kernel
def advance_counts(
    chain: Tables,
    work: Workspace,
    data: np.ndarray,
    ids: np.ndarray,
    counters: np.ndarray,
    times: np.ndarray,
    start: int,
    stop: int,
    most_events: float,
) -> int:
    """Step by multinomials where more than `most_events` are expected."""
    dt, limit = times[1], most_events / times[1]
    return advance_batches(
        total_rates, multinomial_step, limit, chain, work, data, ids, counters, dt, start, stop
    )


@kernel
def advance_diffusion(
    chain: Tables,
    work: Workspace,
    data: np.ndarray,
    ids: np.ndarray,
    counters: np.ndarray,
    times: np.ndarray,
    start: int,
    stop: int,
    few: float,
) -> int:
    """Step by diffusion at the sites that have more than `few` channels."""
    dt = times[1]
    return advance_batches(
        channel_numbers, diffusion_step, few, chain, work, data, ids, counters, dt, start, stop
    )
