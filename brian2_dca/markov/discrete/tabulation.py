"""Fills an automaton's tables, and keeps it and Brian2's arrays in step.

The model comes as printed functions that work on one row, `m.whole`. Only a real change of a
variable or a rate changes anything here, so a trajectory does not depend on who was noted.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.events.heap import RANK, TIME
from brian2_dca.events.journal import SOURCE, Journal
from brian2_dca.jit import inline, outline, splice
from brian2_dca.jit.intrinsics import signed, unsigned
from brian2_dca.markov.discrete.automaton import MAX_CLASSES, MAX_STATES, SEVERAL, Automaton
from brian2_dca.markov.inbox import empty_inbox
from brian2_dca.markov.state import LoopState, count_events, list_all
from brian2_dca.sampling.class_lists import another_word

#: What came of tabulating.
FITS, NEW_RATES, OUTGROWN = range(3)
#: Tables that are outgrown within fewer events than this, or than there are neurons, do not pay.
WORTH_A_TABLE = 4096


@inline
def is_state(automaton: Automaton, state: int, row: np.ndarray) -> bool:
    same = True
    for column in range(len(row)):
        same &= automaton.rows[unsigned(state), column] == row[column]
    return same


@inline
def place_of(automaton: Automaton, row: np.ndarray) -> int:
    """Return where the hash table has a row, or would have it."""
    word, places = unsigned(0), automaton.places
    for column in range(len(row)):
        word = another_word(word ^ unsigned(row[column]), 1)
    place = signed(word % unsigned(len(places)))
    while places[place] and not is_state(automaton, places[place] - 1, row):
        place = (place + 1) % len(places)
    return place


@outline
def state_of(automaton: Automaton, row: np.ndarray) -> int:
    """Return the state that has these values, adding it if need be, or -1."""
    status = automaton.status
    if status.indexed == 0:
        automaton.places[:] = 0
    for state in range(status.indexed, status.known):
        automaton.places[place_of(automaton, automaton.rows[state, : len(row)])] = state + 1
    place = place_of(automaton, row)
    if automaton.places[place] == 0 and status.known < MAX_STATES:
        for column in range(len(row)):
            automaton.rows[status.known, column] = row[column]
        status.known += 1
        automaton.places[place] = status.known
    status.indexed = status.known
    return automaton.places[place] - 1


@inline
def fetch(automaton: Automaton, state: int, row: np.ndarray) -> None:
    for column in range(len(row)):
        row[column] = automaton.rows[unsigned(state), column]


@inline
def note_rates(automaton: Automaton, state: int, rates: np.ndarray) -> float:
    """Put a state's rates into the tables. Return their sum, which is NaN if any is negative."""
    total, opened = 0.0, 0
    for k in range(len(rates)):
        automaton.rates[state, k] = rates[k]
        total += rates[k] if rates[k] >= 0.0 else math.nan
        if rates[k] > 0.0:
            automaton.only[state] = SEVERAL if opened else k
            opened += 1
    return total


@inline
def has_a_class(totals: np.ndarray, state: int, total: float) -> bool:
    """Whether the states before this one have its rate, or leave a class for it."""
    classes = 0
    for earlier in range(state):
        if totals[earlier] == total:
            return True
        first = 0
        while totals[first] != totals[earlier]:
            first += 1
        classes += first == earlier and totals[earlier] > 0.0
    return total == 0.0 or classes < MAX_CLASSES


@inline
def follow(
    apply: Callable[..., None], m: Any, automaton: Automaton, state: int, rates: np.ndarray
) -> bool:
    """Find what each event and each input make of a state. Return whether there was room."""
    for k in range(len(rates)):
        for weight in range(-1, len(automaton.weights)):  # -1 stands for the neuron's own event
            fetch(automaton, state, m.whole)
            if weight >= 0 or rates[k] > 0.0:
                apply(m, k, weight >= 0, automaton.weights[max(weight, 0)])
            following = state_of(automaton, m.whole)
            if following < 0:
                return False
            if weight < 0:
                automaton.own_next[k, state] = following
            else:
                automaton.target_next[k, weight, state] = following
    return True


@inline
def tabulate(
    list_rates: Callable[..., None],
    apply: Callable[..., None],
    m: Any,
    automaton: Automaton,
    loop: LoopState,
    had: int,
) -> int:
    """Complete the tables. The states before `had` were in them already, with their classes."""
    status = automaton.status
    while status.tabulated < status.known:
        state, status.is_classed = status.tabulated, 0
        fetch(automaton, state, m.whole)
        list_rates(m, loop)
        total = note_rates(automaton, state, loop.rates)
        if not (
            4.0 * len(automaton.labels) * total < math.inf
            and has_a_class(automaton.totals, state, total)
            and follow(apply, m, automaton, state, loop.rates)
        ):
            total = -1.0
        if state < had and total != automaton.totals[state]:
            return NEW_RATES
        if total < 0.0 and not automaton.hits_once:
            return OUTGROWN
        automaton.totals[state] = total
        status.tabulated += 1
    return FITS


@inline
def show_neuron(write_row: Callable[..., None], m: Any, automaton: Automaton, neuron: int) -> None:
    """What others have written since the neuron was last shown stays, as it has had no event."""
    state = automaton.labels[unsigned(neuron)]
    if state != automaton.shown[unsigned(neuron)]:
        automaton.shown[unsigned(neuron)] = state
        fetch(automaton, state, m.whole)
        write_row(m, unsigned(neuron))


@inline
def show_all(write_row: Callable[..., None], m: Any, automaton: Automaton) -> None:
    """Most neurons have had no event since the last time, and are passed over 64 at once."""
    size = len(automaton.labels)
    for start in range(0, size, 64):
        differ = np.uint8(start + 64 > size)
        for k in range(0 if differ else 64):
            differ |= automaton.labels[unsigned(start + k)] ^ automaton.shown[unsigned(start + k)]
        for neuron in range(start, min(start + 64, size) if differ else 0):
            show_neuron(write_row, m, automaton, neuron)


@splice
def show_wanted(write_row: Callable[..., None], m: Any, automaton: Automaton) -> int:
    wanted = automaton.wanted
    if automaton.status.active:
        for k in range(wanted.state.listed):
            show_neuron(write_row, m, automaton, signed(wanted.neurons[k]))
        if wanted.state.everyone:
            show_all(write_row, m, automaton)
    empty_inbox(wanted)
    return 0


@splice
def fill_in(
    note_values: Callable[..., None], m: Any, automaton: Automaton, journal: Journal
) -> int:
    """Give the automaton's latest events their values, while the tables still have their states."""
    at = journal.used[0] - journal.state.width
    while at >= 0 and journal.entries[at + RANK] >= 0:
        entry = journal.entries[at:]
        fetch(automaton, signed(entry[RANK]), m.whole)
        note_values(m, np.uint32(entry[SOURCE]), entry[TIME], entry)
        entry[RANK], at = -1, at - journal.state.width
    return 0


@inline
def relabel(
    holds: Callable[..., bool],
    read_row: Callable[..., None],
    write_row: Callable[..., None],
    m: Any,
    automaton: Automaton,
    loop: LoopState,
) -> int:
    """Find the states of the neurons in `loop.changed`. Leave those whose class may be another."""
    status, kept, state = automaton.status, 0, -1
    has_labels, keeps_all = status.known > 0, status.tabulated == 0
    for k in range(loop.progress.changed):
        neuron = loop.changed[k]
        show_neuron(write_row, m, automaton, neuron)
        before = signed(automaton.labels[neuron])
        state = before if has_labels else state  # the likeliest
        if state < 0 or not holds(m, neuron, automaton.rows, unsigned(state)):
            read_row(m, neuron)
            state = state_of(automaton, m.whole)
            if state < 0:
                return OUTGROWN
        if keeps_all or state != before:
            automaton.labels[neuron] = automaton.shown[neuron] = state
            loop.changed[kept] = neuron
            kept += 1
    loop.progress.changed = kept
    return FITS


@splice
def take_changes(
    note_shared: Callable[..., bool],
    holds: Callable[..., bool],
    read_row: Callable[..., None],
    write_row: Callable[..., None],
    list_rates: Callable[..., None],
    apply: Callable[..., None],
    m: Any,
    automaton: Automaton,
    loop: LoopState,
) -> int:
    """Take in what has changed of the neurons in `loop.changed`, and complete the tables."""
    status, size = automaton.status, len(automaton.labels)
    if not (status.active and loop.progress.changed):
        return 0
    if note_shared(m):  # all neurons are listed then
        status.tabulated = 0
    while True:
        had = status.known
        outcome = relabel(holds, read_row, write_row, m, automaton, loop)
        outcome = outcome or tabulate(list_rates, apply, m, automaton, loop, had)
        for k in range(loop.progress.changed if outcome == FITS else 0):
            if automaton.totals[automaton.labels[loop.changed[k]]] < 0.0:
                outcome = OUTGROWN
        if outcome == FITS:
            status.is_new |= had == 0
            return 0

        show_all(write_row, m, automaton)
        list_all(loop, size)
        events = count_events(loop)
        if outcome == OUTGROWN and (had == 0 or events - status.began < max(size, WORTH_A_TABLE)):
            status.active = 0
            return 0
        status.known = status.indexed = status.tabulated = 0
        status.began = events
