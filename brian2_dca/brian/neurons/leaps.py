"""Steps that nothing watches: a group runs the events of many at once, and moves its clock on.

1. A clock is watched if anything on it does work in a step, other than an event-driven group.
2. The other clocks leap together, from one tick that they all have to another. So wherever a run
   is stopped, all groups stand at the same time.
3. No leap passes the end of the run or the next step of a watched clock.
4. A leap is kept to about `EVENTS_PER_LEAP`, so that reports and Ctrl-C come promptly. The group
   that starts a leap also cuts it short if it turns out long. Later ones cannot.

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
from brian2_dca.events.spike_grid import Grid, pass_steps, step_at
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.calls import Call
from brian2_dca.jit.frames import Struct
from brian2_dca.markov.engine import Engine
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
def start_leap(leap: Leap, stride: Stride, loop: LoopState, end: float, slack: float) -> int:
    """Move the loop's goal from the end of a step to that of a leap, if there is one."""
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
        loop.progress.until = leap.stop * stride.steps * stride.dt
        leap.under_way, leap.events = stride.group, leap.events - count_events(loop)
    return 0


@kernel
def cut_leap(leap: Leap, stride: Stride, progress: Progress) -> int:
    leap.length = 0.0  # the next is as short as can be
    if leap.under_way == leap.starter == stride.group:
        step = max(step_at(progress.last_event, stride.dt), stride.step)
        leap.stop = min(leap.stop, step // stride.steps + 1)
        progress.until = leap.stop * stride.steps * stride.dt
    return 0


@kernel
def finish_leap(leap: Leap, stride: Stride, loop: LoopState, grid: Grid) -> int:
    """Leave only the spikes of the leap's last step to be published."""
    if leap.under_way == stride.group:
        pass_steps(grid, loop.log, stride.step, leap.stop * stride.steps - 1, stride.dt)
        leap.under_way, leap.events = NOBODY, leap.events + count_events(loop)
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
def break_off(
    leap: Leap, stride: Stride, loop: LoopState, grid: Grid, timestep: np.ndarray, t: np.ndarray
) -> int:
    """After an error, stand as if all steps had been made up to the one in which it came."""
    if leap.under_way == stride.group:
        progress = loop.progress
        timestep[0] = step = max(step_at(progress.last_event, stride.dt), stride.step)
        pass_steps(grid, loop.log, stride.step, step, stride.dt)
        t[0] = progress.begun = progress.shown_until = step * stride.dt
        progress.reached, leap.under_way = max(progress.reached, t[0]), NOBODY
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
    """The calls by which the groups of one run leap. `groups` are in the order of the schedule."""

    def __init__(self, run: Run, groups: Sequence[tuple[Engine, Any]], watched: set[Any]) -> None:
        clocks = sorted({item.clock for item in run.objects}, key=lambda clock: clock.name)
        self._watched = [x for x in clocks if x in watched or not hasattr(x, "dt_")]
        self._clocks = {engine: clock for engine, clock in groups if clock not in self._watched}
        free = [clock for clock in clocks if clock not in self._watched]
        self._steps = (self._clocks and _steps_in_a_tick(free)) or {}
        tick = max((clock.dt_ * steps for clock, steps in self._steps.items()), default=math.inf)
        room = min((getattr(x, "dt_", math.inf) for x in self._watched), default=math.inf)
        if not 1.9 * tick < room or run.end == math.inf:
            self._clocks = {}
        else:
            self._leap, self._end = Leap(), back_end().end_of(run)

    def _call(self, function: Any, engine: Engine, *arguments: Any) -> Call:
        clock = self._clocks[engine]
        step, group = value_of(clock.variables["timestep"]), list(self._clocks).index(engine)
        stride = Stride(group, step, self._steps[clock], clock.dt_)
        return Call(function, (self._leap, stride, *arguments))

    def calls_of(self, engine: Engine) -> tuple[list[Call], list[Call], list[Call]]:
        """Return the calls before a step's events, in each of their pauses, and after them."""
        if engine not in self._clocks:
            return [], [], []
        looks = [Call(watch, (self._leap, value_of(x.variables["t"]))) for x in self._watched]
        slack = ROUNDING * min(clock.dt_ for clock in self._steps)
        return (
            [*looks, self._call(start_leap, engine, engine.loop, self._end, slack)],
            [self._call(cut_leap, engine, engine.loop.progress)],
            [self._call(finish_leap, engine, engine.loop, engine.grid), *self._moves(engine)],
        )

    def _moves(self, engine: Engine) -> list[Call]:
        """The last group on a clock moves it, and the last of all moves those without a group."""
        last_on = {clock: group for group, clock in self._clocks.items()}
        moved = [x for x in self._steps if x not in last_on and self._is_last(engine)]
        moved += [clock for clock, group in last_on.items() if group is engine]
        return [self._call(move_clock, engine, *_time_of(x), self._steps[x], x.dt_) for x in moved]

    def break_off(self, engine: Engine) -> Call | None:
        """The network's time cannot follow a group while later ones have yet to leap."""
        if not self._is_last(engine):
            return None
        time = _time_of(self._clocks[engine])
        return self._call(break_off, engine, engine.loop, engine.grid, *time)

    def _is_last(self, engine: Engine) -> bool:
        return engine is next(reversed(self._clocks), None)


def _time_of(clock: Any) -> tuple[np.ndarray, np.ndarray]:
    return array_of(clock.variables["timestep"]), array_of(clock.variables["t"])
