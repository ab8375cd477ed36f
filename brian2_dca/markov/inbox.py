"""Where a group learns which neurons others may have changed. Every kind of writer ends here."""

from typing import NamedTuple

import numpy as np

from brian2_dca.jit import inline, kernel
from brian2_dca.jit.frames import Struct


class Counts(Struct):
    listed: int = 0
    everyone: int = 0  # whether all neurons count as listed


class Inbox(NamedTuple):
    state: Counts
    neurons: np.ndarray
    is_listed: np.ndarray


def new_inbox(size: int, everyone: bool = True) -> Inbox:
    inbox = Inbox(Counts(), np.zeros(size, np.uint32), np.zeros(size, dtype=bool))
    inbox.state.everyone = everyone
    return inbox


@inline
def empty_inbox(inbox: Inbox) -> None:
    for k in range(inbox.state.listed):
        inbox.is_listed[inbox.neurons[k]] = False
    inbox.state.listed = inbox.state.everyone = 0


@inline
def note(inbox: Inbox, neuron: int) -> None:
    if not inbox.is_listed[neuron]:
        inbox.is_listed[neuron] = True
        inbox.neurons[inbox.state.listed] = neuron
        inbox.state.listed += 1


def note_from_python(inbox: Inbox, neurons: np.ndarray) -> None:
    """Note distinct neurons."""
    new, start = neurons[~inbox.is_listed[neurons]], inbox.state.listed
    inbox.is_listed[new] = True
    inbox.neurons[start : start + len(new)] = new
    inbox.state.listed += len(new)


@kernel
def note_all(state: Counts) -> int:
    state.everyone = 1
    return 0


@kernel
def note_if(state: Counts, flag: np.ndarray) -> int:
    state.everyone |= flag[0]
    return 0


@kernel
def note_listed(inbox: Inbox, neurons: np.ndarray, count: int) -> int:
    for k in range(count):
        note(inbox, neurons[k])
    return 0


@kernel
def note_reached(inbox: Inbox, ends: np.ndarray, synapses: np.ndarray, count: int) -> int:
    """Note the neurons at one end of the first `count` of these synapses."""
    for k in range(count):
        note(inbox, ends[synapses[k]])
    return 0


@kernel
def follow_link(inbox: Inbox, copy: np.ndarray, source: np.ndarray, index: np.ndarray) -> int:
    """Bring the copy of a linked variable up to date. One of a single entry is shared."""
    for neuron in range(len(copy)):
        if copy[neuron] != source[index[neuron]]:
            copy[neuron] = source[index[neuron]]
            note(inbox, neuron)
            inbox.state.everyone |= len(copy) == 1
    return 0


@kernel
def follow_constant(state: Counts, mask: np.ndarray, values: np.ndarray) -> int:
    """Set a mask that sends every index to 0 if all values are equal, sparing the cache."""
    if state.everyone:
        differ = False
        for k in range(len(values)):
            differ |= values[k] != values[0]
        mask[0] = 2**32 - 1 if differ else 0
    return 0
