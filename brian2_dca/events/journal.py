"""The events of a group that others want, of any transition and with values at that moment."""

from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.heap import RANK, TIME
from brian2_dca.events.spike_grid import SpikeLog
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.calls import FULL
from brian2_dca.jit.frames import Buffer, Struct
from brian2_dca.jit.intrinsics import signed

#: An event starts with its time and a rank, as in a heap. The recorded values follow it.
SOURCE, TRANSITION = 2, 3
EVENT = 4


class Entries(Struct):
    width: int = EVENT


class Journal(NamedTuple):
    state: Entries
    is_kept: np.ndarray  # per transition
    entries: Any  # a vector in compiled code, a `Buffer` in Python
    used: np.ndarray


def new_journal(transitions: int) -> Journal:
    entries = Buffer(np.zeros(256 * EVENT))
    return Journal(Entries(), np.zeros(transitions, dtype=bool), entries, entries.used)


@inline
def has_room(journal: Journal, events: int) -> bool:
    return journal.used[0] + events * journal.state.width <= len(journal.entries)


@inline
def enter_event(journal: Journal, t: float, neuron: int, transition: int) -> int:
    """Return the place of the new entry. There must be room."""
    place = journal.used[0]
    entry = journal.entries[place:]
    entry[TIME], entry[RANK], entry[SOURCE], entry[TRANSITION] = t, -1, neuron, transition
    journal.used[0] += journal.state.width
    return place


@kernel
def record_events(
    journal: Journal,
    is_wanted: np.ndarray,
    columns: np.ndarray,
    first: int,
    stop: int,
    kept: SpikeLog,
    values: np.ndarray,
    filled: np.ndarray,
) -> int:
    """Append the wanted events of the neurons from `first` to `stop`, with some of their values."""
    most = kept.used[0] + journal.used[0] // journal.state.width
    if most > len(kept.neurons) or most * len(columns) > len(values):
        return FULL
    for at in range(0, journal.used[0], journal.state.width):
        event, count = journal.entries[at:], kept.used[0]
        if is_wanted[signed(event[TRANSITION])] and first <= event[SOURCE] < stop:
            kept.neurons[count], kept.times[count] = event[SOURCE] - first, event[TIME]
            for k in range(len(columns)):
                values[count * len(columns) + k] = event[EVENT + columns[k]]
            kept.used[0] += 1
    filled[0] = kept.used[0] * len(columns)
    return 0


@kernel
def forget(used: np.ndarray) -> int:
    used[0] = 0
    return 0
