"""A group whose neurons take few states: each is one byte, and the model is a few small tables.

A state is the values of all variables that the model uses. The tables are filled for the states
that the neurons have and those that follow from them (`tabulation.py`), so an event only looks
things up (`by_state.py`). Brian2's arrays show the states when someone asks.

A state is at the edge if the tables cannot say what happens in it: they have no room for what
follows or for its class, or a rate is faulty. When a neuron gets there, they are filled afresh.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.jit.frames import Struct
from brian2_dca.jit.intrinsics import signed
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.inbox import Inbox, new_inbox
from brian2_dca.sampling.algorithm import require, stored

MAX_STATES = 256
#: Each class costs time at each event, even if it is empty.
MAX_CLASSES = 16
MAX_WEIGHTS = 16
#: In `Automaton.only`, and in `Automaton.classes`.
SEVERAL = BULK = -1
EDGE = -2


class Status(Struct):
    active: int = 1  # until the model outgrows the tables
    known: int = 0  # how many states the tables have
    indexed: int = 0  # how many of them are in `places`
    tabulated: int = 0  # how many of them hold for the present shared values
    began: int = 0  # the number of events when the tables were last emptied
    is_new: int = 0  # whether the sampler must be filled afresh
    is_classed: int = 0  # whether `classes`, `changes` and `accepted` hold for all states
    ceiling: float = 0.0  # the highest rate in the bulk
    trials: int = 0  # how many are left until the ceiling is reviewed


class Automaton(NamedTuple):
    status: Status
    weights: np.ndarray  # the graph's distinct weights, or just one of them if there are many
    weight_index: np.ndarray  # per connection, if there are several in `weights`
    hits_once: bool  # whether an event changes no neuron twice, and so cannot pass the edge
    labels: np.ndarray  # per neuron: its state
    shown: np.ndarray  # per neuron: the state that Brian2's arrays last got
    wanted: Inbox  # the neurons to show next
    rows: np.ndarray  # per state: each variable as a word, then the carries of sums
    places: np.ndarray  # a hash table of 1 + each state
    rates: np.ndarray  # per state and transition
    totals: np.ndarray  # per state: the sum of its rates, or -1 if it is at the edge
    only: np.ndarray  # per state: its one open transition, or SEVERAL
    own_next: np.ndarray  # per transition and state: what the neuron becomes
    target_next: np.ndarray  # per transition, weight and state: what a target becomes
    classes: np.ndarray  # per state: its class in the sampler, or BULK, or EDGE
    #: As `target_next`, with a byte for the new class and one for the old, both counted from EDGE,
    #: and the highest bit for whether they differ.
    changes: np.ndarray
    accepted: np.ndarray  # per state: its rate as a share of the ceiling, if it is in the bulk
    census: np.ndarray  # room to count the neurons in each state
    moves: np.ndarray  # room for the targets of one event that change class, with their changes


def few_weights(graph: Graph) -> np.ndarray | None:
    """Return the distinct weights, unless there are too many. That mostly shows at once."""
    found = graph.weight[:1]
    for start in range(0, len(graph.weight), 2**16):
        piece = graph.weight[start : start + 2**16]
        found = np.union1d(found, piece[~np.isin(piece, found)])
        if len(found) > MAX_WEIGHTS:
            return None
    return found


@kernel
def _hits_once(graph: Graph) -> bool:
    once = True
    for source in range(len(graph.first) - 1):
        previous = source
        for synapse in range(graph.first[source], graph.first[source + 1]):
            target = signed(graph.target[synapse])  # in rising order
            once &= (target != source) & (target != previous)
            previous = target
    return once


def new_automaton(graph: Graph, columns: int, transitions: int) -> Automaton:
    size, weights = len(graph.first) - 1, few_weights(graph)
    weights = graph.weight[:1] if weights is None else weights
    index = np.zeros(len(graph.weight) if len(weights) > 1 else 1, dtype=np.uint8)
    for weight in weights[1:]:
        index += graph.weight >= weight
    index.flags.writeable = False  # so a standalone program does not save it
    return Automaton(
        status=Status(),
        weights=weights.astype(np.float64),
        weight_index=index,
        hits_once=_hits_once(graph),
        labels=np.zeros(size, dtype=np.uint8),
        shown=np.zeros(size, dtype=np.uint8),
        wanted=new_inbox(size, everyone=False),
        rows=np.zeros((MAX_STATES, 4 * columns), dtype=np.int64),
        places=np.zeros(4 * MAX_STATES, dtype=np.int16),
        rates=np.zeros((MAX_STATES, transitions)),
        totals=np.zeros(MAX_STATES),
        only=np.zeros(MAX_STATES, dtype=np.int16),
        own_next=np.zeros((transitions, MAX_STATES), dtype=np.uint8),
        target_next=np.zeros((transitions, len(weights), MAX_STATES), dtype=np.uint8),
        classes=np.zeros(MAX_STATES, dtype=np.int8),
        changes=np.zeros((transitions, len(weights), MAX_STATES), dtype=np.uint32),
        accepted=np.zeros(MAX_STATES),
        census=np.zeros(MAX_STATES, dtype=np.uint32),
        moves=np.zeros(2 * int(np.diff(graph.first).max()) + 2, dtype=np.uint32),
    )


def capture(automaton: Automaton) -> dict[str, Any]:
    """Return what later events depend on. The other tables follow from it and from the model."""
    status = automaton.status
    return {
        "labels": automaton.labels.copy(),
        "rows": automaton.rows[: status.known].copy(),
        "totals": automaton.totals[: status.known].copy(),
        "ceiling": np.array(status.ceiling),
        "counts": np.array([status.began, status.trials]),
    }


def checked(saved: Mapping[str, Any], size: int, class_rates: np.ndarray) -> dict[str, Any]:
    """Return what `capture` did, or raise ValueError. The sampler has `class_rates`."""
    labels = stored(saved, "labels", np.uint8, (size,))
    totals = stored(saved, "totals", np.float64, None)
    rows = stored(saved, "rows", np.int64, (len(totals), np.shape(saved.get("rows", 0))[-1:][0]))
    ceiling, counts = stored(saved, "ceiling", np.float64), stored(saved, "counts", np.int64, (2,))
    require(len(rows) <= MAX_STATES, "there are too many states")
    require(labels.max() < max(len(rows), 1), "a neuron has no state")
    require(0 <= ceiling <= totals.max(initial=0.0), "the ceiling is above all rates")
    require(np.isin(class_rates, totals[totals > 0]).all(), "a class has no state")
    require(len(np.unique(totals[totals > 0])) <= MAX_CLASSES, "there are too many rates")
    return {"labels": labels, "rows": rows, "totals": totals, "ceiling": ceiling, "counts": counts}


def restore(automaton: Automaton, saved: Mapping[str, Any] | None) -> None:
    """Adopt a checked state, or start afresh. The arrays stay where they are."""
    status = automaton.status
    status.memory[:] = Status().memory
    if saved is None or saved["rows"].shape[1] != automaton.rows.shape[1]:
        automaton.labels[:] = automaton.shown[:] = 0
        return
    status.known, status.ceiling = len(saved["rows"]), saved["ceiling"]
    status.began, status.trials = saved["counts"]
    automaton.labels[:] = automaton.shown[:] = saved["labels"]
    automaton.rows[: status.known] = saved["rows"]
    automaton.totals[: status.known] = saved["totals"]
