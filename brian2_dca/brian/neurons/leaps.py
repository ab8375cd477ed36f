"""Steps that nothing watches: a group runs the events of many at once, and moves its clock on.

1. A clock is watched if anything on it does work in a step, other than an event-driven group.
2. The other clocks leap together, from one tick that they all have to another. So wherever a run
   is stopped, all groups stand at the same time.
3. No leap passes the end of the run or the next step of a watched clock.
4. A leap is kept to about `EVENTS_PER_LEAP`, so that reports and Ctrl-C come promptly. The group
   that starts a leap also cuts it short if it turns out long. Later ones cannot. If its loops
   are several, those that have made the whole leap then wait for the others.

A trajectory does not depend on where its loop stops, so leaps change no result.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.running import Run
from brian2_dca.brian.step.variables import array_of, value_of
from brian2_dca.events.instants import start_of
from brian2_dca.events.spike_grid import step_at
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.calls import Call
from brian2_dca.jit.frames import Now, Struct
from brian2_dca.markov.state import LoopState, Progress, count_events

EVENTS_PER_LEAP = 2**15
#: Clocks leap together if the ratio of their steps is a fraction with no greater denominator.
LARGEST_DENOMINATOR = 1000
#: Times that differ by this share of the finest step differ only by rounding.
ROUNDING = 1e-6
NOBODY = -1


class Leap(Struct):
    """The latest leap of a run. It counts in ticks that all leaping clocks have."""

    tick: int = -1
    stop: int = -1  # it is no leap unless this is beyond `tick`
    starter: int = NOBODY
    under_way: int = NOBODY  # the group that is in the middle of it
    length: float = 1.0  # how far it would go if nothing were in the way
    events: int = 0
    broken: int = 0  # after an error, the step in which the group furthest behind stands
    horizon: float = math.inf  # the next step of a watched clock


class Stride(NamedTuple):
    """A group's part in the leaps."""

    group: int
    step: Any  # the present step of its clock
    steps: int  # in a tick
    dt: float


@inline
def is_leaping(leap: Leap, stride: Stride) -> bool:
    return stride.step == leap.tick * stride.steps and leap.stop > leap.tick


@kernel
def watch(leap: Leap, time: float) -> int:
    leap.horizon = min(leap.horizon, time)
    return 0


@kernel
def start_leap(leap: Leap, stride: Stride, end: float, slack: float) -> int:
    """Decide whether this step starts a leap."""
    horizon, leap.horizon, leap.under_way = min(leap.horizon, end), math.inf, NOBODY
    tick = stride.step // stride.steps
    if stride.step == tick * stride.steps and (tick != leap.tick or leap.starter == stride.group):
        if leap.stop > leap.tick:
            fitting = (leap.stop - leap.tick) * (EVENTS_PER_LEAP / (leap.events + 1.0))
            leap.length = min(fitting, 2.0 * leap.length)
        leap.length = max(leap.length, 1.0)
        allowed = (horizon + slack) / (stride.steps * stride.dt)
        leap.tick, leap.stop = tick, int(min(tick + leap.length, allowed))
        leap.starter, leap.events = stride.group, 0
    if is_leaping(leap, stride):
        leap.under_way, leap.broken = stride.group, leap.stop * stride.steps - 1
    return 0


@kernel
def join_leap(leap: Leap, stride: Stride, loop: LoopState) -> int:
    """Move a loop's goal from the end of a step to that of the leap."""
    if leap.under_way == stride.group:
        loop.progress.until = leap.stop * stride.steps * stride.dt
        leap.events -= count_events(loop)
    return 0


@kernel
def cut_leap(leap: Leap, stride: Stride, progress: Progress, bound_for: float) -> int:
    leap.length = 0.0  # the next is as short as can be
    if leap.under_way == leap.starter == stride.group:
        step = max(step_at(bound_for, stride.dt), stride.step)
        leap.stop = min(leap.stop, step // stride.steps + 1)
        progress.until = leap.stop * stride.steps * stride.dt
    return 0


@kernel
def finish_leap(leap: Leap, stride: Stride, loop: LoopState, is_last: bool) -> int:
    if leap.under_way == stride.group:
        leap.events += count_events(loop)
        leap.under_way = NOBODY if is_last else leap.under_way
    return 0


@kernel
def move_clock(
    leap: Leap, stride: Stride, timestep: np.ndarray, t: np.ndarray, steps: int, dt: float
) -> int:
    """Set a clock to the leap's last step, from which Brian2 advances it."""
    if is_leaping(leap, stride):
        timestep[0] = leap.stop * steps - 1
        t[0] = timestep[0] * dt
    return 0


@kernel
def find_break(leap: Leap, stride: Stride, progress: Progress) -> int:
    if progress.reached < start_of(leap.stop * stride.steps * stride.dt):
        leap.broken = min(leap.broken, max(step_at(progress.last_event, stride.dt), stride.step))
    return 0


@kernel
def break_off(
    leap: Leap, stride: Stride, progress: Progress, timestep: np.ndarray, t: np.ndarray
) -> int:
    """After an error, stand as if all steps had been made up to the one in which it came."""
    if leap.under_way == stride.group:
        timestep[0] = leap.broken
        t[0] = progress.begun = progress.shown_until = leap.broken * stride.dt
        progress.reached = max(progress.reached, t[0])
    return 0


def _steps_in_a_tick(clocks: Sequence[Any]) -> dict[Any, int] | None:
    """Return how many steps each clock makes between ticks that they all have, if they have any."""
    finest = min(clock.dt_ for clock in clocks)
    ratios = {x: Fraction(x.dt_ / finest).limit_denominator(LARGEST_DENOMINATOR) for x in clocks}
    if not all(math.isclose(ratios[x] * finest, x.dt_, rel_tol=1e-14) for x in clocks):
        return None
    tick = math.lcm(*(ratio.numerator for ratio in ratios.values()))
    return {clock: int(tick / ratio) for clock, ratio in ratios.items()} if tick < 2**31 else None


class Leaps:
    """The calls by which the groups of one run leap.

    `groups` are in the order of the schedule, each with its clock. One may have several loops.
    """

    def __init__(self, run: Run, groups: Sequence[tuple[Any, Any]], watched: set[Any]) -> None:
        clocks = sorted({item.clock for item in run.objects}, key=lambda clock: clock.name)
        self._watched = [x for x in clocks if x in watched or not hasattr(x, "dt_")]
        self._clocks = {group: clock for group, clock in groups if clock not in self._watched}
        free = [clock for clock in clocks if clock not in self._watched]
        self._steps = (self._clocks and _steps_in_a_tick(free)) or {}
        tick = max((clock.dt_ * steps for clock, steps in self._steps.items()), default=math.inf)
        room = min((getattr(x, "dt_", math.inf) for x in self._watched), default=math.inf)
        if not 1.9 * tick < room or run.end == math.inf:
            self._clocks = {}
        else:
            self._leap, self._end = Leap(), back_end().end_of(run)

    def _call(self, function: Any, group: Any, *arguments: Any) -> list[Call]:
        if group not in self._clocks:
            return []
        clock = self._clocks[group]
        step, number = value_of(clock.variables["timestep"]), list(self._clocks).index(group)
        stride = Stride(number, step, self._steps[clock], clock.dt_)
        return [Call(function, (self._leap, stride, *arguments))]

    def starting(self, group: Any) -> list[Call]:
        if group not in self._clocks:
            return []
        looks = [Call(watch, (self._leap, value_of(x.variables["t"]))) for x in self._watched]
        slack = ROUNDING * min(clock.dt_ for clock in self._steps)
        return [*looks, *self._call(start_leap, group, self._end, slack)]

    def joining(self, group: Any, loops: Sequence[LoopState]) -> list[Call]:
        return [call for loop in loops for call in self._call(join_leap, group, loop)]

    def cutting(self, group: Any, loop: LoopState, bound_for: Now) -> list[Call]:
        """Return the calls for each pause of a loop."""
        return self._call(cut_leap, group, loop.progress, bound_for)

    def finishing(self, group: Any, loops: Sequence[LoopState]) -> list[Call]:
        """The last group on a clock moves it, and the last of all moves those without a group."""
        calls = [y for x in loops for y in self._call(finish_leap, group, x, x is loops[-1])]
        last_on = {clock: other for other, clock in self._clocks.items()}
        moved = [x for x in self._steps if x not in last_on and self._is_last(group)]
        for clock in moved + [clock for clock, other in last_on.items() if other is group]:
            calls += self._call(move_clock, group, *_time_of(clock), self._steps[clock], clock.dt_)
        return calls

    def breaking_off(self, group: Any, loops: Sequence[LoopState]) -> list[Call]:
        """The network's time cannot follow a group while later ones have yet to leap."""
        if not self._is_last(group):
            return []
        time = _time_of(self._clocks[group])
        calls = [y for x in loops for y in self._call(find_break, group, x.progress)]
        return calls + [y for x in loops for y in self._call(break_off, group, x.progress, *time)]

    def _is_last(self, group: Any) -> bool:
        return group is next(reversed(self._clocks), None)


def _time_of(clock: Any) -> tuple[np.ndarray, np.ndarray]:
    return array_of(clock.variables["timestep"]), array_of(clock.variables["t"])
