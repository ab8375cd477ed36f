"""Where an event-driven group starts and stops, given the runs and the steps of its clock.

1. A step runs the events from its start to its end, unless they have been run already.
2. Others have met a whole step by the time that it starts, so a group that they meet finishes the
   step in which a run ends. Its exact monitors hide what lies beyond the end, until the next run.
3. A group that is alone stops exactly where a run ends, and starts exactly where one starts.
4. Any group finishes a step within which it stands. Those spikes are late for the grid.
5. A group that is behind the start of a step has stood still, and goes on from there.
6. A group follows a clock that was set back to before its latest step or the last run's end.

Python decides only whether a group is alone. Where it stands is known to the kernels, since a
standalone program's runs are all planned before the first happens.
"""

import math
from typing import Any

from brian2 import StateMonitor

from brian2_dca.brian.step.neighbours import runs_python
from brian2_dca.brian.step.objects import Planner
from brian2_dca.brian.step.running import Run, on_grid
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.calls import Call
from brian2_dca.jit.frames import Now
from brian2_dca.markov.state import Progress

#: Times that differ by less than this share of a step are the same point of the grid.
SLACK = 1e-3


def is_alone(users: list[Any], objects: list[Any], unprepared: list[Any]) -> bool:
    """Whether nothing but `StateMonitor`s can meet a group whose variables have these users."""
    return not (
        any(not isinstance(user, StateMonitor) for user in users)
        or any(map(runs_python, objects))
        or any(x.active and not isinstance(x, Planner) for x in unprepared)
    )


@inline
def jump_to(progress: Progress, time: float) -> None:
    progress.reached = progress.last_event = time
    progress.next_high = math.nan


@kernel
def start_run(progress: Progress, start: float, dt: float, will_run: bool) -> int:
    progress.shown_until = math.inf
    if will_run and start < progress.begun - SLACK * dt:
        jump_to(progress, start)
        progress.begun = start
    return 0


@kernel
def open_step(
    progress: Progress, step: int, dt: float, first: float, end: float, may_jump: bool
) -> int:
    """Set the loop's goal to a step, as far as that lies from `first` to `end`."""
    start = max(step * dt, first)
    if progress.reached < start - SLACK * dt:
        if not may_jump:
            progress.until = progress.reached
            return 0
        jump_to(progress, start)
    progress.begun, progress.until = step * dt, min((step + 1) * dt, end)
    return 0


@kernel
def end_run(progress: Progress, end: float, dt: float, has_run: bool) -> int:
    if has_run:
        progress.begun = min(end, progress.reached)
    if progress.reached > end + SLACK * dt:
        progress.shown_until = end
    return 0


class Stops:
    """The calls that set a loop's goals in one run."""

    def __init__(self, progress: Progress, run: Run, clock: Any, alone: bool) -> None:
        self._progress, self._run, self._dt, self._alone = progress, run, clock.dt_, alone
        self._end = run.end if alone and run.ends_within_step_of(clock) else math.inf

    def step(self, step: Now) -> Call:
        return Call(open_step, (self._progress, step, self._dt, -math.inf, self._end, True))

    def rest_of_first_step(self) -> Call | None:
        """Brian2 leaves out the step within which a run starts."""
        start, dt = self._run.start, self._dt
        if on_grid(start, dt) or not self._run.end > start:
            return None
        step = math.floor(start / dt)
        return Call(open_step, (self._progress, step, dt, start, self._end, self._alone))
