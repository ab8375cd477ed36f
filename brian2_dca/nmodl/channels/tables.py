"""A chain as the arrays that the kernels read, and the work space of one thread.

Kernels work on batches of sites. A site's place in the batch is its lane, and arrays with one
value for each state and lane are flat, with the lanes of one state side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from brian2_dca.nmodl.channels.chain import Chain, Part
from brian2_dca.rng.binomial import new_scratch
from brian2_dca.rng.located import CHANNEL_STREAMS
from brian2_dca.rng.stream import new_stream

# Columns of `parts`. SUBUNITS is 0 for a scheme; STRIDE separates its states in the chain's.
SIZE, STRIDE, SUBUNITS, FIRST_LINK, LINKS = range(5)
# Columns of `moves`, `exits` and `links`. RATE is the forward rate; the backward one follows it.
SOURCE, TARGET, RATE, FORWARD, BACKWARD = range(5)
# Columns of `products`: the row to set, and the row to multiply by or -1.
ROW, TOTAL_ROW = range(2)

# Each use of random numbers has a range of streams of its own within those of a chain.
INITIAL_STREAMS, EXACT_STREAMS, MULTINOMIAL_STREAMS, DIFFUSION_STREAMS = (k << 40 for k in range(4))
CHAIN_STREAMS = 1 << 42

MAX_LANES = 128
BATCH_VALUES = 1 << 16


class Tables(NamedTuple):
    first_stream: np.uint64
    number_row: int
    count_rows: np.ndarray
    rate_rows: np.ndarray
    parts: np.ndarray
    links: np.ndarray  # in the states of their part
    order: np.ndarray  # [part, source, k]: the states of the part, nearest to the source first
    moves: np.ndarray  # pairs of opposite transitions
    exits: np.ndarray  # single transitions, sorted by source
    first_exit: np.ndarray
    products: np.ndarray
    weights: np.ndarray  # [product, state]


class Workspace(NamedTuple):
    sites: np.ndarray  # of each lane
    ids: np.ndarray
    rates: np.ndarray  # [rate, lane]
    states: np.ndarray  # rows of [state * lanes + lane]; the first holds the counts
    matrix: np.ndarray  # [source, target, lane]
    shares: np.ndarray  # [source, k, lane]
    lanes: np.ndarray  # rows of [lane]
    squares: np.ndarray  # matrices of a single site
    single: np.ndarray  # rows of [state] or [rate] of a single site
    exits: np.ndarray  # [state, exit] of a single site; infinite past a state's last exit
    stream: np.ndarray
    scratch: tuple[np.ndarray, np.ndarray]


def _nearest_first(part: Part, width: int) -> np.ndarray:
    linked = np.zeros((part.size, part.size))
    for source, target, *_ in part.moves():
        linked[source, target] = 1
    order = np.argsort(shortest_path(linked, directed=False), axis=1, kind="stable")
    return np.pad(order, (0, width - part.size))


def make_tables(
    chain: Chain, index: int, row: Callable[[str], int], scale: Callable[[str], float]
) -> Tables:
    """Lay out the chain of this `index`. `row` and `scale` tell how a variable is stored."""

    def integers(values: object) -> np.ndarray:
        return np.array(values, dtype=np.int64)

    parts, first_link, stride = [], 0, chain.size
    for part in chain.parts:
        stride //= part.size
        parts.append((part.size, stride, part.subunits * part.is_gate, first_link, len(part.links)))
        first_link += len(part.links)
    moves = [(a, b, 2 * link, up, down) for a, b, link, up, down in chain.moves()]
    exits = [move[:4] for move in moves] + [(b, a, rate + 1, down) for a, b, rate, _, down in moves]
    exits.sort()
    totals = {x: row(part.total) for part in chain.parts if part.total for x in part.states}
    return Tables(
        first_stream=np.uint64(CHANNEL_STREAMS + index * CHAIN_STREAMS),
        number_row=int(row(chain.number)),
        count_rows=integers([row(name) for name in chain.counts]),
        rate_rows=integers([row(rate.variable) for rate in chain.rates]),
        parts=integers(parts),
        links=integers([(x.source, x.target) for part in chain.parts for x in part.links]),
        order=integers([_nearest_first(part, max(chain.shape)) for part in chain.parts]),
        moves=integers(moves),
        exits=integers(exits),
        first_exit=integers(np.searchsorted([x[SOURCE] for x in exits], range(chain.size + 1))),
        products=integers([(row(name), totals.get(name, -1)) for name in chain.products]),
        weights=np.array([chain.weights(x) * scale(name) for name, x in chain.products.items()]),
    )


def make_workspace(tables: Tables, sites: int) -> Workspace:
    states, width = len(tables.count_rows), tables.order.shape[1]
    lanes = max(1, min(sites, MAX_LANES, BATCH_VALUES // max(states, width * width)))
    return Workspace(
        sites=np.zeros(lanes, dtype=np.uint64),
        ids=np.zeros((2, lanes), dtype=np.uint64),
        rates=np.zeros((len(tables.rate_rows), lanes)),
        states=np.zeros((9, states * lanes)),
        matrix=np.zeros((width, width, lanes)),
        shares=np.zeros((width, width, lanes)),
        lanes=np.zeros((8, lanes)),
        squares=np.zeros((2, width, -(-width // 4) * 4)),
        single=np.zeros((3, max(states, len(tables.rate_rows)))),
        exits=np.full((states, np.diff(tables.first_exit).max()), np.inf),
        stream=new_stream(0),
        scratch=new_scratch(states * lanes),
    )
