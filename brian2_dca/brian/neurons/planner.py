"""Turns a `MarkovGroup` into the list of calls of its steps."""

import math
from typing import Any, Protocol

import numpy as np
from brian2 import StateMonitor

from brian2_dca.brian.neurons.language import Translator
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.neighbours import runs_python, users_of
from brian2_dca.brian.step.objects import Operation, Planner, active_of, logger
from brian2_dca.brian.step.reads import OutsideReads
from brian2_dca.brian.step.running import Run, on_grid, time_after_run
from brian2_dca.brian.step.runtime import Runtime
from brian2_dca.brian.step.seeds import Seed
from brian2_dca.brian.step.variables import (
    OwnVariable,
    array_of,
    elements_of,
    spike_space,
    table_of,
    value_of,
)
from brian2_dca.brian.step.writes import OutsideWrites
from brian2_dca.events.spike_grid import publish
from brian2_dca.jit.calls import Assign, Call
from brian2_dca.jit.frames import Now
from brian2_dca.markov.continuous.stepper import ContinuousStepper
from brian2_dca.markov.engine import SLACK, Engine
from brian2_dca.markov.expressions import Shared, State, walk
from brian2_dca.markov.inbox import Inbox, follow_link
from brian2_dca.markov.model import Model
from brian2_dca.markov.state import BEGUN, REACHED
from brian2_dca.markov.stepper import Stepper


class Invariant(Protocol):
    """What a preset keeps true of its variables, whatever others write to them."""

    def calls(self, inbox: Inbox) -> list[Call]: ...


class Recorder:
    """An object of the network that wants the exact spikes of `_engine`."""

    _engine: Engine

    def _record(self) -> Call:
        raise NotImplementedError


class MarkovPlanner(Planner):
    """It holds no reference to its group, so that a group is freed as soon as it is dropped."""

    def __init__(self, group: Any, engine: Engine, seed: Seed, writes: OutsideWrites) -> None:
        super().__init__(group.clock, 1, f"{group.name}_dca_planner")
        self.engine, self.seed, self.writes = engine, seed, writes
        self.own = [x for x in group.variables.values() if isinstance(x, OwnVariable)]
        self.space: Any = spike_space(group)
        self.reads = OutsideReads(self.own) if engine.timeline else None
        self.invariant: Invariant | None = None
        self.operation = Operation(group.clock, group.when, group.order, f"{group.name}_events")
        self.contained_objects.append(self.operation)
        self._stepper: Stepper | None = None
        self._links: list[Call] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stepper": None, "_links": []}

    def load(self, group: Any, translator: Translator, model: Model) -> None:
        """Take the checked model of the coming run. An inactive group has none."""
        self.operation.clear()
        self._stop_showing()
        self._links = []
        inputs = {name: table_of(table, self.clock) for name, table in translator.tables.items()}
        inputs |= self._variables(group, translator)
        kind = ContinuousStepper if self.engine.timeline else Stepper
        self._stepper = kind(self.engine, model, inputs, isinstance(back_end(), Runtime))

    def _variables(self, group: Any, translator: Translator) -> dict[str, Any]:
        inputs = {}
        for name, variable in (translator.arrays | translator.values).items():
            if name in translator.linked:
                link = elements_of(group, name, np.arange(1 if variable.scalar else len(group)))
                copy = link.array[link.index]
                follow = Call(follow_link, (self.engine.inbox, copy, link.array, link.index))
                self._links += [*link.calls, follow]
                self.operation.reads.add(variable)
                inputs[name] = Now(copy) if variable.scalar else copy
            else:
                inputs[name] = value_of(variable) if variable.scalar else array_of(variable)
        return inputs

    def plan(self, run: Run) -> None:
        engine = self.engine
        self.writes.stop()  # the last run may have ended in an error
        self._stop_showing()
        self._clear_spikes()
        engine.shown_until = math.inf
        owner = next(x for x in run.objects if x.name == engine.name)
        stepper = self._stepper = self._stepper if owner.active else None
        place = run.objects.index(self)
        prepared, unprepared = run.objects[:place], run.objects[place + 1 :]
        settle = self.invariant.calls(engine.inbox) if self.invariant else []
        calls = self.writes.start(self._variables_that_matter(), prepared, unprepared, settle)
        back_end().perform(settle)
        if stepper is None:
            self.operation.clear()
            return

        showing = []
        if self.reads and isinstance(stepper, ContinuousStepper):
            back_end().perform(stepper.start_run())
            wanted, show = stepper.timeline.wanted, stepper.show_wanted()
            showing = self.reads.start(
                owner, wanted, show, self.writes.visited, prepared, unprepared
            )
        users = list(users_of({*self.own, self.space}, prepared))
        self._warn_of_samples_between_steps(users)
        alone = not (
            any(not isinstance(user, StateMonitor) for user in users)
            or any(map(runs_python, run.objects))
            or any(x.active and not isinstance(x, Planner) for x in unprepared)
            or self._links
        )
        # Others have met a whole step by the time that it starts. Alone, a group can stop within.
        end = run.end if alone and run.ends_within_step_of(self.clock) else math.inf
        recorders = active_of(Recorder, run.objects)
        records = [x._record() for x in recorders if x._engine is engine]
        dt, step = self.clock.dt_, value_of(self.clock.variables["timestep"])

        def one_step(step: Now | int, first: float, on_time: bool) -> list[Call]:
            return [
                *calls,
                *self._links,
                *settle,
                *stepper.run_step(step, dt, first, end),
                *records,
                self._publish(on_time),
                *showing,
            ]

        back_end().perform(engine.rewinding(run.start, dt))
        was_stopped_here = engine.time > run.start - SLACK * dt
        if not on_grid(run.start, dt) and run.end > run.start and (alone or was_stopped_here):
            back_end().perform(one_step(math.floor(run.start / dt), run.start, on_time=False))
        self.operation.plan(one_step(step, -math.inf, on_time=True))
        if not isinstance(back_end(), Runtime):
            # The next run is planned before this one happens, and needs to know where it stops.
            steps = round(run.end / dt) if on_grid(run.end, dt) else math.ceil(run.end / dt)
            engine.work.span[REACHED] = max(engine.time, min(steps * dt, end))

    def _variables_that_matter(self) -> set[OwnVariable]:
        """Statements read a variable when they run. Only rates, and masks, can be out of date."""
        if self.invariant or self._stepper is None:
            return set(self.own if self.invariant else ())
        if self.engine.timeline:
            return set(self.own)  # events work on copies
        model = self._stepper.model
        names = {node.name for node in walk(*model.hazards) if isinstance(node, State | Shared)}
        return {x for x in self.own if x.name in names or x.name in model.constants}

    def _publish(self, on_time: bool) -> Call:
        work = self.engine.work
        arguments = self.engine.grid, array_of(self.space), work.spike_i, work.status, on_time
        return Call(publish, arguments)

    def _clear_spikes(self) -> None:
        """Or an inactive group would repeat its last ones."""
        back_end().perform([Assign(array_of(self.space)[-1:], 0)])

    def _warn_of_samples_between_steps(self, users: list[Any]) -> None:
        dt = self.clock.dt_
        for monitor in users:
            period = getattr(monitor.clock, "dt_", None)
            if isinstance(monitor, StateMonitor) and not (period and on_grid(period, dt)):
                logger.warn(
                    f"'{monitor.name}' samples '{self.engine.name}' between its time steps. As "
                    "for a NeuronGroup, it then sees the state at the end of the step. Give the "
                    "group the monitor's dt to see the state at each sample's time.",
                    "sample_between_steps",
                    once=True,
                )

    def _stop_showing(self) -> None:
        if self.reads:
            self.reads.stop()

    def after_run(self) -> None:
        self._stop_showing()
        self.writes.stop()
        self.operation.clear()
        self._clear_spikes()
        end = time_after_run()
        if self._stepper is not None:
            self.seed.stop_using()
            self.engine.work.span[BEGUN] = min(end, self.engine.time)
        self._stepper, self._links = None, []
        if self.engine.time > end + SLACK * self.clock.dt_:
            self.engine.shown_until = end
