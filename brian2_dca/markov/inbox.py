"""Where a group learns which neurons others may have changed. Every kind of writer ends here."""

from typing import NamedTuple

import numpy as np

from brian2_dca.jit import inline, kernel

#: The entries of `Inbox.state`: how many neurons are listed, and whether all count as listed.
LISTED, ALL = range(2)


class Inbox(NamedTuple):
    state: np.ndarray
    neurons: np.ndarray
    is_listed: np.ndarray


def new_inbox(size: int, everyone: bool = True) -> Inbox:
    return Inbox(np.array([0, everyone]), np.zeros(size, np.uint32), np.zeros(size, dtype=bool))


@inline
def empty_inbox(inbox: Inbox) -> None:
    for k in range(inbox.state[LISTED]):
        inbox.is_listed[inbox.neurons[k]] = False
    inbox.state[LISTED] = inbox.state[ALL] = 0


@inline
def note(inbox: Inbox, neuron: int) -> None:
    if not inbox.is_listed[neuron]:
        inbox.is_listed[neuron] = True
        inbox.neurons[inbox.state[LISTED]] = neuron
        inbox.state[LISTED] += 1


def note_from_python(inbox: Inbox, neurons: np.ndarray) -> None:
    """Note distinct neurons."""
    new, start = neurons[~inbox.is_listed[neurons]], inbox.state[LISTED]
    inbox.is_listed[new] = True
    inbox.neurons[start : start + len(new)] = new
    inbox.state[LISTED] += len(new)


@kernel
def note_all(state: np.ndarray) -> int:
    state[ALL] = 1
    return 0


@kernel
def note_if(state: np.ndarray, flag: np.ndarray) -> int:
    state[ALL] |= flag[0]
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
            inbox.state[ALL] |= len(copy) == 1
    return 0


@kernel
def follow_constant(state: np.ndarray, mask: np.ndarray, values: np.ndarray) -> int:
    """Set a mask that sends every index to 0 if all values are equal, sparing the cache."""
    if state[ALL]:
        differ = False
        for k in range(len(values)):
            differ |= values[k] != values[0]
        mask[0] = 2**32 - 1 if differ else 0
    return 0
