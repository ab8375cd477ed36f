"""Turns a `MarkovGroup` into the list of calls of its steps."""

from typing import Any, Protocol

import numpy as np
from brian2 import StateMonitor

from brian2_dca.brian.neurons.language import Translator
from brian2_dca.brian.neurons.leaps import Leaps
from brian2_dca.brian.neurons.stops import Stops, end_run, is_alone, start_run
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.neighbours import users_of, works_in_steps
from brian2_dca.brian.step.objects import Operation, Planner, active_of, logger
from brian2_dca.brian.step.reads import OutsideReads
from brian2_dca.brian.step.running import Run, on_grid, time_after_run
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
from brian2_dca.markov.discrete.stepper import DiscreteStepper
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.inbox import Inbox, follow_link
from brian2_dca.markov.model import Model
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
        self.reads = OutsideReads(self.own)
        self.invariant: Invariant | None = None
        self.operation = Operation(group.clock, group.when, group.order, f"{group.name}_events")
        self.contained_objects.append(self.operation)
        self._stepper: Stepper | None = None
        self._links: list[Call] = []
        self._leaps: Leaps | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stepper": None, "_links": [], "_leaps": None}

    def load(self, group: Any, translator: Translator, model: Model) -> None:
        """Take the checked model of the coming run. An inactive group has none."""
        self.operation.clear()
        self.reads.stop()
        self._links = []
        inputs: dict[str, Any] = dict(translator.numbers)
        inputs |= {name: table_of(table, self.clock) for name, table in translator.tables.items()}
        inputs |= self._variables(group, translator)
        if self.engine.timeline:
            self._stepper = ContinuousStepper(self.engine, model, inputs, back_end().threads)
        else:
            self._stepper = DiscreteStepper(self.engine, model, inputs, back_end().is_live)
        if self.engine.threads > 1 and (reason := self._stepper.serial_because):
            logger.warn(
                f"'{self.engine.name}' runs on one thread, not {self.engine.threads}: {reason}.",
                "one_thread",
                once=True,
            )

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
        self.writes.stop()  # the last run may have ended in an error
        self.reads.stop()
        self._clear_spikes()
        progress, leaps = self.engine.loop.progress, self._leaps_of(run)
        owner = self._owner_in(run)
        stepper = self._stepper = self._stepper if owner.active else None
        prepared, unprepared = run.around(self)
        taking = self._follow_writers(prepared, unprepared)
        back_end().perform([Call(start_run, (progress, run.start, self.clock.dt_, owner.active))])
        if stepper is None:
            self.operation.clear()
            return

        showing = self._serve_readers(owner, stepper, prepared, unprepared)
        users = list(users_of({*self.own, self.space}, prepared))
        self._warn_of_samples_between_steps(users)
        alone = is_alone(users, run.objects, unprepared) and not self._links
        stops = Stops(progress, run, self.clock, alone)
        recorders = active_of(Recorder, run.objects)
        records = [x._record() for x in recorders if x._engine is self.engine]
        if rest := stops.rest_of_first_step():
            events = [rest, *stepper.advance(), *records]
            back_end().perform([*taking, *events, self._publish(False), *showing])
        start, cut, finish = leaps.calls_of(self.engine)
        step = stops.step(value_of(self.clock.variables["timestep"]))
        events = [step, *start, *stepper.advance(cut), *records, *finish]
        self.operation.plan([*taking, *events, self._publish(True), *showing])
        if halt := leaps.break_off(self.engine):
            back_end().after_error(self.operation, run, [*records, halt, self._publish(False)])

    def _owner_in(self, run: Run) -> Any:
        return next(x for x in run.objects if x.name == self.engine.name)

    def _leaps_of(self, run: Run) -> Leaps:
        """The first planner of a run decides for all."""
        planners = active_of(MarkovPlanner, run.objects)
        if self is planners[0]:
            running = {x.operation: x for x in planners if x._stepper and x._owner_in(run).active}
            unwatched = {x.operation for x in planners if not x._follows_each_step()}
            prepared, unprepared = run.around(self)
            watchers = [x for x in prepared if works_in_steps(x) and x not in unwatched]
            watchers += [x for x in unprepared if x.active and not isinstance(x, Planner)]
            groups = [(running[x].engine, x.clock) for x in run.objects if x in running]
            leaps = Leaps(run, groups, {x.clock for x in watchers})
            for planner in planners:
                planner._leaps = leaps
        assert self._leaps
        return self._leaps

    def _follows_each_step(self) -> bool:
        """Whether it is linked to a variable that changes without a writer, such as a time."""
        return any(isinstance(x, OwnVariable) or x.read_only for x in self.operation.reads)

    def _follow_writers(self, prepared: list[Any], unprepared: list[Any]) -> list[Call]:
        """Return the calls that complete the inbox before each step."""
        settle = self.invariant.calls(self.engine.inbox) if self.invariant else []
        calls = self.writes.start(self._variables_that_matter(), prepared, unprepared, settle)
        back_end().perform(settle)
        return [*calls, *self._links, *settle]

    def _serve_readers(
        self, owner: Any, stepper: Stepper, prepared: list[Any], unprepared: list[Any]
    ) -> list[Call]:
        """Return the calls that bring Brian2's arrays up to date after each step."""
        back_end().perform(stepper.start_run())
        if (showing := stepper.showing()) is None:
            return []
        return self.reads.start(owner, *showing, self.writes.visited, prepared, unprepared)

    def _variables_that_matter(self) -> set[OwnVariable]:
        followed = self._stepper.followed() if self._stepper else ()
        return {x for x in self.own if self.invariant or x.name in followed}

    def _publish(self, on_time: bool) -> Call:
        log = self.engine.loop.log
        arguments = self.engine.grid, array_of(self.space), log.neurons, log.used, on_time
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

    def after_run(self) -> None:
        self.reads.stop()
        self.writes.stop()
        self.operation.clear()
        self._clear_spikes()
        if has_run := self._stepper is not None:
            self.seed.stop_using()
        ending = self.engine.loop.progress, time_after_run(), self.clock.dt_, has_run
        back_end().perform([Call(end_run, ending)])
        self._stepper, self._links, self._leaps = None, [], None
