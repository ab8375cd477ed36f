"""What both event loops keep between calls, and why they return."""

from typing import Any, NamedTuple

import numpy as np

#: Why the loop returned.
DONE, LOG_FULL, BUSY, BAD_RATE, NO_CLASS_LEFT, TOO_MANY_RATES, RETIRED = range(7)

#: The entries of `Work.times`.
LAST_EVENT, NEXT_HIGH, NEXT_LOW = range(3)

#: The entries of `Work.span`: the time up to which all events have been run, the start of the
#: latest step or the end of the last run, and where the loop is to stop.
REACHED, BEGUN, UNTIL = range(3)

#: The entries of `Work.status`: the lengths of the spike log and of `Work.changed`, the neuron
#: with a bad rate, and whether the sampler has just been emptied.
SPIKES, CHANGED, CULPRIT, EMPTIED = range(4)

#: The loop returns after this many events and rate updates, so that Python can see Ctrl-C.
BATCH = 2**20

#: Up to this many neurons, looking ahead costs more than the cache misses that it hides.
FITS_IN_CACHE = 2**15


class Work(NamedTuple):
    stream: np.ndarray
    times: np.ndarray
    span: np.ndarray
    status: np.ndarray
    events: np.ndarray  # per transition: how often it has happened
    changed: np.ndarray  # the neurons whose rates may be out of date
    rates: np.ndarray  # per transition: room for one neuron's rates
    spike_i: Any  # vectors in compiled code, `Buffer`s in Python
    spike_t: Any
