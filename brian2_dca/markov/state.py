"""What both event loops keep between calls, and why they return."""

import math
from typing import NamedTuple

import numpy as np

from brian2_dca.events.journal import Journal
from brian2_dca.events.spike_grid import SpikeLog
from brian2_dca.jit import inline
from brian2_dca.jit.frames import Struct

#: Why the loop returned.
DONE, LOG_FULL, BUSY, BAD_RATE, NO_CLASS_LEFT, TOO_MANY_RATES, RETIRED = range(7)

#: The loop returns after this many events and rate updates, so that Python can see Ctrl-C.
BATCH = 2**20

#: Up to this many neurons, looking ahead costs more than the cache misses that it hides.
FITS_IN_CACHE = 2**15


class Progress(Struct):
    """How far a loop has come. Times are in seconds."""

    reached: float = 0.0  # all events before this time have been run
    until: float = 0.0  # where the loop is to stop
    begun: float = 0.0  # the start of the latest step, or the end of the last run
    shown_until: float = math.inf  # where the last run ended, if the loop has gone past that
    last_event: float = 0.0
    last_spike: float = 0.0  # in continuous time, where the floats of one instant may differ
    next_high: float = math.nan  # the next event's time as two floats; NaN until it is drawn
    next_low: float = 0.0
    changed: int = 0  # the length of `LoopState.changed`
    culprit: int = 0  # the neuron at fault
    emptied: int = 0  # whether the sampler has just been emptied


class LoopState(NamedTuple):
    stream: np.ndarray
    progress: Progress
    events: np.ndarray  # per transition: how often it has happened
    changed: np.ndarray  # the neurons whose rates may be out of date
    rates: np.ndarray  # per transition: room for one neuron's rates
    log: SpikeLog
    journal: Journal


@inline
def list_all(loop: LoopState, size: int) -> None:
    for k in range(size):
        loop.changed[k] = k
    loop.progress.changed = size


@inline
def count_events(loop: LoopState) -> int:
    count = 0
    for k in range(len(loop.events)):
        count += loop.events[k]
    return count
