"""The event loop that all lattice models share: Gillespie's direct method.

The time of the next event is drawn once and kept until it is reached, so a trajectory does not
depend on where its runs stop.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.clock import next_event_time
from brian2_dca.jit import inline
from brian2_dca.jit.intrinsics import unsigned
from brian2_dca.rng.stream import NEXT_BLOCK, exponential

#: The clock holds the present and the pending event's time, each as the sum of two floats.
#: The pending time is NaN until it is drawn.
NOW, NOW_LOW, PENDING, PENDING_LOW = range(4)
#: STUCK is 1 once the sampler has had no class for a rate. The sites are then right, but it is not.
EVENTS, ATTEMPTS, STUCK = range(3)
#: What a step came to.
REJECTED, FIRED, OUT_OF_CLASSES = range(3)
#: Why the loop returned.
FINISHED, PAUSED = range(2)

#: The loop pauses after this many blocks of random words, however few events they have made.
BLOCKS_PER_BATCH = 2**22


class Run(NamedTuple):
    stream: np.ndarray
    clock: np.ndarray
    counters: np.ndarray
    mean_steps: bool  # the simplified time counter: each wait is its mean


@inline
def schedule(run: Run, high: float, low: float, total: float) -> tuple[float, float]:
    return next_event_time(high, low, 1.0 if run.mean_steps else exponential(run.stream), total)


@inline
def event_loop(
    total_rate: Callable[..., float],
    step: Callable[..., int],
    model: Any,
    sampler: Any,
    run: Run,
    last_event: int,
    until: float,
    budget: int,
) -> int:
    """Step until event number `last_event` or time `until`, but pause after `budget` attempts."""
    clock, counters = run.clock, run.counters
    now, now_low, high, low = clock[NOW], clock[NOW_LOW], clock[PENDING], clock[PENDING_LOW]
    events, attempts, status = counters[EVENTS], 0, FINISHED
    last_block = run.stream[NEXT_BLOCK] + unsigned(BLOCKS_PER_BATCH)
    total = total_rate(model, sampler)
    if math.isnan(high):
        high, low = schedule(run, now, now_low, total)
    while events < last_event:
        if high >= until and (high > until or low > 0.0 or high == math.inf):
            if now < until < math.inf:
                now, now_low = until, 0.0
            break
        if attempts == budget or run.stream[NEXT_BLOCK] > last_block:
            status = PAUSED
            break
        now, now_low = high, low
        outcome = step(model, sampler, total, run.stream)
        attempts += 1
        events += outcome != REJECTED
        if outcome == OUT_OF_CLASSES:
            counters[STUCK], high, low, status = 1, math.nan, 0.0, PAUSED
            break
        total = total_rate(model, sampler)
        high, low = schedule(run, now, now_low, total)
    clock[NOW], clock[NOW_LOW], clock[PENDING], clock[PENDING_LOW] = now, now_low, high, low
    counters[EVENTS] = events
    counters[ATTEMPTS] += attempts
    return status
