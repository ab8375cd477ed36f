"""What the kernels are asked to do, and how far a thread has come with it."""

from typing import Any, NamedTuple

import numpy as np

from brian2_dca.jit import inline, outline

# The status of a run. All after FINISHED are faults.
RUNNING, FINISHED, BAD_PROPENSITY, BAD_COUNT, TOO_MANY_RATES, EVENT_LIMIT, UNBOUNDED = range(7)
# The faults whose culprit is an `Event`.
BAD_VALUE, BAD_DELAY, CASCADE, CROWDED, UNDECIDED = range(7, 12)

#: The length of the ring of foreseen reactions.
COMING = 8

STATE = np.dtype(
    [
        ("run", "i8"),
        ("sample", "i8"),  # the next one to record, or -1 before the run has begun
        ("high", "f8"),  # the time, as in `events.clock`
        ("low", "f8"),
        ("events", "i8"),
        ("steps", "i8"),  # a leap is many events and one step
        ("exact_steps", "i8"),  # how many to take before the next attempt to leap
        ("rejecting", "i8"),  # whether "auto" has changed to the rejection sampler
        ("rejecting_steps", "i8"),  # over all runs of the thread
        ("coming", "i8", COMING),  # a ring of foreseen reactions, by step
        ("logged", "i8"),
        ("culprit", "i8"),  # the reaction at fault
        # The rest is for a network with a schedule.
        ("turns", "i8"),  # how many the latest batch took
        ("horizon", "f8"),  # until when the bounds hold
        ("span", "f8"),  # how long they were to hold
        ("rejections", "i8"),  # under these bounds
        ("is_drawn", "i8"),  # whether the time of the next reaction is
        ("next_high", "f8"),
        ("next_low", "f8"),
        ("is_after", "?"),  # whether the present is just after `high`, and not at it
        ("is_changed", "?"),  # whether an event has acted since the propensities were computed
        ("since", "f8"),  # the start of the present instant
        ("past", "f8"),  # up to when the switches have their positions
        ("unsettled", "i8"),  # events whose triggers are to be checked
        ("waiting", "i8"),  # events in the heap
        ("cascade", "i8"),  # events at this instant
        ("jumps", "i8"),  # logged
        ("target", "i8"),  # of the assignment at fault
        ("value", "f8"),
    ],
    align=True,
)
EVENT = np.dtype([("t", "f8"), ("reaction", "i8")])


class Streams(NamedTuple):
    """A wait takes a varying number of words. Kept apart, choices can be foreseen."""

    choices: np.ndarray
    waits: np.ndarray


class Job(NamedTuple):
    """Shared by all threads. Each run writes only to its own row of the outputs."""

    seed: np.uint64
    max_steps: int
    initial: np.ndarray  # one row of counts for all runs, or a row for each
    times: np.ndarray
    recorded: np.ndarray  # the species to sample
    samples: np.ndarray  # output: run, time, recorded species
    events: np.ndarray  # output, per run
    steps: np.ndarray  # output, per run


@inline
def log_event(log: np.ndarray, state: Any, t: float, reaction: int) -> None:
    """Append to the log, unless it is empty. A batch takes no more steps than the log holds."""
    if len(log):
        log[state.logged].t = t
        log[state.logged].reaction = reaction
        state.logged += 1


@outline
def record_samples(job: Job, state: Any, values: np.ndarray, high: float, low: float) -> bool:
    """Record the counts for every sample time before `high + low`. Tell if the run is over."""
    while state.sample < len(job.times):
        if (high - job.times[state.sample]) + low <= 0.0:
            return False
        for column, species in enumerate(job.recorded):
            job.samples[state.run, state.sample, column] = values[species]
        state.sample += 1
    return True
