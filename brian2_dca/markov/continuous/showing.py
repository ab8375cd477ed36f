"""Keeps the rows in step with Brian2's arrays, and with the values that all neurons share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.jit import kernel, splice
from brian2_dca.jit.intrinsics import float_bits, unsigned
from brian2_dca.markov.continuous.agenda import Window
from brian2_dca.markov.functions import Table
from brian2_dca.markov.inbox import Counts, Inbox, empty_inbox, note
from brian2_dca.sampling.class_lists import another_word


@kernel
def compare_shared(window: Window, state: Counts, known: np.ndarray, value: float) -> int:
    """NaN stands for a value that is not known, such as one that an older checkpoint lacks."""
    if float_bits(np.float64(value)) != float_bits(known[0]):
        window.shared_changed = state.everyone = 1
        known[0] = value if math.isnan(known[0]) else known[0]
    return 0


@kernel
def keep_shared(known: np.ndarray, value: float) -> int:
    known[0] = value
    return 0


@kernel
def digest_table(table: Table, out: np.ndarray) -> int:
    """Sum a timed array up in one number, by which another array in its place is noticed."""
    word = float_bits(table.step)
    for value in table.values.flat:
        word = another_word(word ^ float_bits(value), 1)
    out[0] = word >> unsigned(11)
    return 0


@splice
def synchronise(
    exchange: Callable[..., bool],
    m: Any,
    window: Window,
    listed: Inbox,
    inbox: Inbox,
    before_step: bool,
) -> int:
    """Take in what others wrote to the listed neurons, and show them the present values.

    Before a step `listed` is the inbox itself. Links and shared values count only then.
    """
    everyone = listed.state.everyone != 0
    anew = before_step and window.shared_changed != 0
    if before_step or not window.is_shown:
        for k in range(len(m.real) if everyone else listed.state.listed):
            own = np.uint32(k if everyone else listed.neurons[k])
            if exchange(m, own, window.present, before_step, anew):
                note(inbox, own)
        window.is_shown |= everyone
    if before_step:
        window.has_limits &= not anew
        window.shared_changed = 0
    else:
        empty_inbox(listed)
    return 0
