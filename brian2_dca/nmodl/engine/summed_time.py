"""NEURON's clock, which adds half steps up.

Its rounding decides on which side of a half step a delay or an onset falls, so an imported model
must have the same.
"""

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call
from brian2_dca.jit.frames import Now, Struct


class _Sum(Struct):
    steps: int = 0
    time: float = 0.0


@kernel
def sum_steps(times: np.ndarray, total: _Sum, origin: float, t: float, dt: float) -> int:
    steps = int(np.rint(1e3 * t / dt))
    if not 0 < total.steps <= steps:
        total.steps, total.time = 0, origin
    for _ in range(total.steps, steps):
        total.time = total.time + 0.5 * dt + 0.5 * dt
    times[0], times[1], total.steps = total.time, dt, steps
    return 0


def summed_clock(times: np.ndarray, origin: float, t: Now, dt: float) -> Call:
    """Return the call that sets the time and the step in `times`, from those in seconds."""
    return Call(sum_steps, (times, _Sum(), origin, t, float(f"{1e3 * dt:.15g}")))
