"""Groups that synapses join, and the order in which they run.

All advance by the same windows, which are no longer than the shortest delay on any cycle. Within
one, sources run before their targets. Groups on a cycle without delay form a block that runs in
strict order of time. In standalone mode only the program knows the delays, so a kernel decides.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.jit import inline, outline
from brian2_dca.jit.frames import Record, Struct
from brian2_dca.jit.records import Records, list_of, record_at

#: A shorter delay than this gives no window.
SHORTEST_WINDOW = 1e-7
#: A window is no longer than this, nor much more work than a batch, so that the loop can pause.
LONGEST_WINDOW = 2.0**-7
#: The route of a link by which a group reads another's present values, or is strict anyway.
TIE = -1


class Link(NamedTuple):
    source: int
    target: int
    route: int  # among the target's, or TIE
    is_pathway: bool  # and not the group's own connectivity
    is_triggered: bool  # whether any of its events happens when a condition comes to hold


FROM, TO, ROUTE, IS_PATHWAY, IS_TRIGGERED = range(len(Link._fields))


class Pace(Struct):
    longest: float = 0.0  # that a window can be; 0 until the order has been found
    length: float = 2.0**-10  # if no delay is shorter
    end: float = 0.0
    span: float = 0.0
    is_open: int = 0  # whether neurons may be anywhere between their group's present and `end`
    place: int = 0  # in the order: the first group that has not got there
    work: int = 0  # in this window, by the busiest lane of each group
    #: In strict order. The instant is provisional until something has happened in it.
    instant: float = -1.0
    round: int = 0
    is_fixed: int = 0
    receiver: int = -1  # the group that is in the middle of a delivery
    concludes: int = 0  # whether the deferred effects are being made up
    has_fault: int = 0


class Circuit(NamedTuple):
    """Compiled code gets it as a record."""

    pace: Pace
    groups: Records
    team: np.ndarray
    links: np.ndarray
    order: np.ndarray
    block: np.ndarray  # per group: the first of its block
    depth: np.ndarray  # per block: how many others must run before it, in a chain
    reaches: np.ndarray  # [0, a, b]: whether a leads to b; [1, a, b]: without a delay


def new_circuit(groups: Sequence[Record], links: Sequence[Link], team: np.ndarray) -> Circuit:
    count = len(groups)
    order, block, depth = np.zeros((3, count), dtype=np.int64)
    reaches = np.zeros((2, count, count), dtype=bool)
    table = np.array(links, dtype=np.int64).reshape(-1, len(Link._fields))
    return Circuit(Pace(), list_of(groups), team, table, order, block, depth, reaches)


@outline
def delay_of(c: Any, link: np.ndarray) -> float:
    if link[ROUTE] == TIE:
        return 0.0
    shortest, lags = math.inf, record_at(record_at(c.groups, link[TO]).incoming, link[ROUTE]).lag
    for k in range(len(lags)):
        shortest = lags[k] if lags[k] < shortest else shortest
    return shortest if shortest >= SHORTEST_WINDOW else 0.0


@inline
def find_blocks(c: Any) -> None:
    count = len(c.order)
    for k in range(len(c.links)):
        link = c.links[k]
        delay = delay_of(c, link)
        for kind in range(2 if delay == 0.0 else 1 if delay < math.inf else 0):
            c.reaches[kind, link[FROM], link[TO]] = True
            c.reaches[kind, link[TO], link[FROM]] |= link[ROUTE] == TIE
    for kind in range(2):
        reaches = c.reaches[kind]
        for via in range(count):
            for a in range(count):
                for b in range(count if reaches[a, via] else 0):
                    reaches[a, b] |= reaches[via, b]
    for a in range(count):
        b = 0
        while b < a and not (c.reaches[1, a, b] and c.reaches[1, b, a]):
            b += 1
        c.block[a] = b


@inline
def find_modes(c: Any) -> None:
    """A block goes by rounds where synapses without delay can act on events of the same instant."""
    for a in range(len(c.order)):
        defers = False
        for k in range(len(c.links)):
            link = c.links[k]
            if link[IS_PATHWAY] and c.block[link[TO]] == c.block[a] and delay_of(c, link) == 0.0:
                defers |= link[IS_TRIGGERED] != 0 or c.block[link[FROM]] == c.block[a]
        state = record_at(c.groups, a).agenda.state
        state.is_strict, state.defers = defers or c.reaches[1, a, a], defers


@outline
def find_order(c: Any) -> None:
    find_blocks(c)
    find_modes(c)
    count, longest = len(c.order), LONGEST_WINDOW
    for k in range(len(c.links)):
        a, b, delay = c.links[k, FROM], c.links[k, TO], delay_of(c, c.links[k])
        is_inside = c.block[a] == c.block[b] and record_at(c.groups, a).agenda.state.is_strict != 0
        if delay > 0.0 and c.reaches[0, b, a] and not is_inside:
            longest = min(longest, delay)
    for _ in range(count):
        for k in range(len(c.links)):
            a, b = c.block[c.links[k, FROM]], c.block[c.links[k, TO]]
            if a != b and delay_of(c, c.links[k]) < longest:
                c.depth[b] = max(c.depth[b], c.depth[a] + 1)
    for a in range(count):
        place = 0
        for b in range(count):
            place += (c.depth[c.block[b]], c.block[b], b) < (c.depth[c.block[a]], c.block[a], a)
        c.order[place] = a
    c.pace.longest = longest
