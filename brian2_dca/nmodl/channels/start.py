"""Drawing each channel's state independently, with the chances that the STATE variables give."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import uint64

from brian2_dca.jit import inline, kernel
from brian2_dca.nmodl.channels.chain import Chain
from brian2_dca.nmodl.channels.multinomial import spread
from brian2_dca.nmodl.channels.step import load, save
from brian2_dca.nmodl.channels.tables import INITIAL_STREAMS, SIZE, SUBUNITS, Tables, Workspace

#: How far a share may lie outside [0, 1], as left by a linear solver or by rounded constants.
SHARE_TOLERANCE = 1e-3
#: The status for counts that are not whole. Otherwise it is 1 + site + sites * the faulty part.
NOT_WHOLE = -1

# Columns of `Start.parts`, and the last axis of `Start.states`. -1 stands for none.
STATES, TOTAL_ROW, REMAINDER = range(3)
ROW, PRODUCT = range(2)


class Start(NamedTuple):
    parts: np.ndarray
    states: np.ndarray  # [part, state]: the STATE's row, and its place among the products
    scales: np.ndarray  # [part, state]
    shares: np.ndarray  # of one part at one site
    laws: np.ndarray  # [part, state with all subunits, lane]


def make_start(
    chain: Chain, work: Workspace, row: Callable[[str], int], scale: Callable[[str], float]
) -> Start:
    shape = len(chain.parts), max(chain.shape)
    parts, states, scales = np.full((shape[0], 3), -1), np.full((*shape, 2), -1), np.ones(shape)
    for p, part in enumerate(chain.parts):
        remainder = 0 if part.total is None else part.remainder
        parts[p, :REMAINDER] = len(part.states), row(part.total) if part.total else -1
        parts[p, REMAINDER] = -1 if remainder is None else remainder
        for k, name in enumerate(part.states):
            if name:
                states[p, k] = row(name), list(chain.products).index(name)
                scales[p, k] = scale(name)
    return Start(parts, states, scales, np.zeros(shape[1]), np.zeros((*shape, len(work.sites))))


@inline
def was_set(chain: Tables, start: Start, data: np.ndarray, site: int, part: int, k: int) -> bool:
    """Whether a STATE no longer shows the share that the counts give."""
    row, total_row = start.states[part, k, ROW], start.parts[part, TOTAL_ROW]
    if row < 0:
        return False
    share, total = 0.0, data[total_row, site] if total_row >= 0 else 1.0
    for state in range(len(chain.count_rows)):
        weight = chain.weights[start.states[part, k, PRODUCT], state]
        share += weight * data[chain.count_rows[state], site]
    expected = total * share / max(data[chain.number_row, site], 1.0)
    return not abs(data[row, site] - expected) <= 1e-12 * total * start.scales[part, k]


@inline
def find_shares(
    chain: Tables, start: Start, data: np.ndarray, site: int, part: int, may_stray: bool
) -> bool:
    """Set `start.shares` and the part's total, unless the states are no shares."""
    shares, states = start.shares, start.parts[part, STATES]
    total_row, remainder = start.parts[part, TOTAL_ROW], start.parts[part, REMAINDER]
    others = 0.0
    for k in range(states):
        row = start.states[part, k, ROW]
        shares[k] = data[row, site] / start.scales[part, k] if row >= 0 and k != remainder else 0.0
        if may_stray and not was_set(chain, start, data, site, part, k):
            shares[k] = max(shares[k], 0.0)
        others += shares[k]
    total = others if remainder < 0 else (data[total_row, site] if total_row >= 0 else 1.0)
    if remainder >= 0:
        shares[remainder] = total - others
    valid, whole = 0.0 < total < math.inf, 0.0
    for k in range(states):
        valid &= shares[k] >= -SHARE_TOLERANCE * total
        shares[k] = max(shares[k], 0.0)
        whole += shares[k]
    for k in range(states):
        shares[k] /= whole
    if valid and total_row >= 0:
        data[total_row, site] = total
    return valid


@inline
def set_law(law: np.ndarray, shares: np.ndarray, size: int, subunits: int, lane: int) -> None:
    """A scheme's law is its shares, and a gate's is binomial."""
    for k in range(size):
        law[k, lane] = np.float64(k == 0) if subunits else shares[k]
    for _ in range(subunits):
        for k in range(size - 1, 0, -1):
            law[k, lane] = law[k, lane] * shares[0] + law[k - 1, lane] * shares[1]
        law[0, lane] *= shares[0]


@inline
def draw_lanes(
    chain: Tables,
    work: Workspace,
    laws: np.ndarray,
    data: np.ndarray,
    counters: np.ndarray,
    lanes: int,
) -> None:
    counts, stream, stage = work.states[0], chain.first_stream + uint64(INITIAL_STREAMS), 0
    for j in range(len(chain.count_rows) * lanes):
        counts[j] = data[chain.number_row, work.sites[j]] if j < lanes else 0.0
    for part in range(len(chain.parts)):
        size = chain.parts[part, SIZE]
        for source in range(size):
            for target in range(size):
                for i in range(lanes):
                    work.matrix[source, target, i] = laws[part, target, i]
        spread(chain, work, counters, stream, part, stage, lanes)
        stage += size - 1


@kernel
def draw_channels(
    chain: Tables,
    work: Workspace,
    start: Start,
    data: np.ndarray,
    ids: np.ndarray,
    counters: np.ndarray,
    numbers: np.ndarray,
    everywhere: bool,
    by_diffusion: bool,
) -> int:
    """Draw `everywhere`, or else at the sites where a STATE has been set."""
    lanes, may_stray = 0, by_diffusion and not everywhere
    for site in range(len(numbers)):
        due = everywhere
        if everywhere:
            data[chain.number_row, site] = numbers[site]
        else:
            for row in chain.count_rows:
                if not by_diffusion and data[row, site] != np.floor(abs(data[row, site])):
                    return NOT_WHOLE
            for part in range(len(start.parts)):
                for k in range(start.parts[part, STATES]):
                    due |= was_set(chain, start, data, site, part, k)
        for part in range(len(start.parts) if due else 0):
            if not find_shares(chain, start, data, site, part, may_stray):
                return 1 + site + len(numbers) * part
            size, subunits = chain.parts[part, SIZE], chain.parts[part, SUBUNITS]
            set_law(start.laws[part], start.shares, size, subunits, lanes)
        work.sites[lanes] = site
        lanes += due
        if lanes == len(work.sites) or (lanes and site == len(numbers) - 1):
            load(chain, work, data, ids, lanes)
            draw_lanes(chain, work, start.laws, data, counters, lanes)
            save(chain, work, data, lanes)
            lanes = 0
    return 0


@kernel
def differs(values: np.ndarray, expected: float) -> int:
    for k in range(len(values)):
        if not abs(values[k] - expected) <= 1e-12 * abs(expected):
            return 1
    return 0
