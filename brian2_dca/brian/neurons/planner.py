"""One `MarkovGroup` in a run: its model's calls, and those that serve the objects around it."""

from typing import Any, Protocol

import numpy as np

from brian2_dca.brian.neurons.attachments import Attachments
from brian2_dca.brian.neurons.circuits import plan_circuits
from brian2_dca.brian.neurons.grid import GridSpikes
from brian2_dca.brian.neurons.language import Translator
from brian2_dca.brian.neurons.partners import warn_of_partners
from brian2_dca.brian.neurons.stops import end_run
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.neighbours import users_of, writes_to
from brian2_dca.brian.step.objects import Operation, Planner, active_of, logger
from brian2_dca.brian.step.reads import OutsideReads
from brian2_dca.brian.step.running import Run, time_after_run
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
from brian2_dca.jit.calls import Call
from brian2_dca.jit.frames import Now
from brian2_dca.markov.continuous.stepper import OUTLOOK, ContinuousStepper
from brian2_dca.markov.discrete.stepper import DiscreteStepper
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.inbox import Inbox, follow_link
from brian2_dca.markov.model import Model


class Invariant(Protocol):
    """What a preset keeps true of its variables, whatever others write to them."""

    def calls(self, inbox: Inbox) -> list[Call]: ...


class MarkovPlanner(Planner):
    """Between runs it holds no reference to its group, which is freed as soon as it is dropped.

    The first planner of a run plans for all, since groups may run and leap together.
    """

    def __init__(self, group: Any, engine: Engine, seed: Seed, writes: OutsideWrites) -> None:
        super().__init__(group.clock, 1, f"{group.name}_dca_planner")
        self.engine, self.seed, self.writes = engine, seed, writes
        self.own = [x for x in group.variables.values() if isinstance(x, OwnVariable)]
        self.grid = GridSpikes(engine, spike_space(group), group.clock)
        self.reads = OutsideReads(self.own)
        self.invariant: Invariant | None = None
        self.operation = Operation(group.clock, group.when, group.order, f"{group.name}_events")
        self.contained_objects.append(self.operation)
        #: The rest is for one run. An inactive group has no stepper.
        self.stepper: Any = None
        self.attached: Any = None
        self.links: list[Call] = []
        #: The length of the steps in which its events run.
        self.dt = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stepper": None, "attached": None, "links": []}

    def load(self, group: Any, attached: Attachments, translator: Translator, model: Model) -> None:
        """Take the checked model of the coming run."""
        self.operation.clear()
        self.reads.stop()
        self.links, self.attached = [], attached
        inputs = {**translator.numbers, **translator.others, OUTLOOK: attached.outlook(translator)}
        inputs |= {name: table_of(table, self.clock) for name, table in translator.tables.items()}
        inputs |= self._variables(group, translator)
        if attached.needs_own_streams and not self.engine.timeline:
            self.engine.move_to(group._dynamics.timeline())
        kept = attached.transitions_recorded()
        if self.engine.timeline:
            self.stepper = ContinuousStepper(self.engine, model, inputs, back_end().threads)
        else:
            self.stepper = DiscreteStepper(self.engine, model, inputs, back_end().is_live)
            kept |= attached.transitions_sent()
        self.stepper.kept = kept
        if reason := self.stepper.serial_because:
            self._warn_of_one_thread(reason)

    def _warn_of_one_thread(self, reason: str) -> None:
        if self.engine.threads > 1:
            logger.warn(
                f"'{self.engine.name}' runs on one thread, not {self.engine.threads}: {reason}.",
                "one_thread",
                once=True,
            )

    def review(self) -> None:
        """Only the kernels know the delays of synapses for sure."""
        if (timeline := self.engine.timeline) and timeline.agenda.state.defers:
            self._warn_of_one_thread("ExactSynapses without a delay, or x_pre, order its events")

    def _variables(self, group: Any, translator: Translator) -> dict[str, Any]:
        inputs = {}
        for name, variable in (translator.arrays | translator.values).items():
            if name in translator.linked:
                link = elements_of(group, name, np.arange(1 if variable.scalar else len(group)))
                copy = link.array[link.index]
                follow = Call(follow_link, (self.engine.inbox, copy, link.array, link.index))
                self.links += [*link.calls, follow]
                self.operation.reads.add(variable)
                inputs[name] = Now(copy) if variable.scalar else copy
            else:
                inputs[name] = value_of(variable) if variable.scalar else array_of(variable)
        return inputs

    def plan(self, run: Run) -> None:
        planners = active_of(MarkovPlanner, run.objects)
        for planner in planners if self is planners[0] else ():
            planner._start_afresh(run)
        if self is planners[0]:
            plan_circuits(run, planners)

    def _start_afresh(self, run: Run) -> None:
        """The last run may have ended in an error."""
        self.writes.stop()
        self.reads.stop()
        self.grid.clear()
        self.dt = self.clock.dt_
        if not self._owner_in(run).active:
            self.stepper = self.attached = None
            self.operation.clear()

    def _owner_in(self, run: Run) -> Any:
        return next(x for x in run.objects if x.name == self.engine.name)

    def follows_each_step(self) -> bool:
        """Whether it is linked to a variable that changes without a writer, such as a time."""
        linked: Any = self.operation.reads
        return any(isinstance(x, OwnVariable) or x.read_only or x.dynamic for x in linked)

    def follow_writers(self, prepared: list[Any], unprepared: list[Any]) -> list[Call]:
        """Return the calls that complete the inbox before each step."""
        settle = self.invariant.calls(self.engine.inbox) if self.invariant else []
        calls = self.writes.start(self._variables_that_matter(), prepared, unprepared, settle)
        back_end().perform(settle)
        return [*calls, *self.links, *settle]

    def serve_readers(
        self, run: Run, settle: list[Call], prepared: list[Any], unprepared: list[Any]
    ) -> list[Call]:
        """Return the calls that bring Brian2's arrays up to date after each step."""
        back_end().perform(self.stepper.start_run())
        self.grid.find_readers(prepared, unprepared)
        if (showing := self.stepper.showing()) is None:
            return []
        serving = self._owner_in(run), showing.wanted, showing.show, settle, self.writes.visited
        return self.reads.start(*serving, prepared, unprepared)

    def users(self, run: Run, prepared: list[Any]) -> list[Any]:
        """Return the objects that meet its variables or spikes, and warn of those that go wrong."""
        users = list(users_of({*self.own, self.grid.space}, prepared))
        followed = self._variables_that_matter() | self.operation.reads
        writers = [write.writer for write in writes_to(followed, prepared)]
        warn_of_partners(self._owner_in(run), users, writers, self.dt)
        return users

    def _variables_that_matter(self) -> set[Any]:
        followed = self.stepper.followed() if self.stepper else ()
        return {x for x in self.own if self.invariant or x.name in followed}

    def after_run(self) -> None:
        self.reads.stop()
        self.writes.stop()
        self.operation.clear()
        self.grid.clear()
        if has_run := self.stepper is not None:
            self.seed.stop_using()
        ending = self.engine.loop.progress, time_after_run(), self.dt, has_run
        back_end().perform([Call(end_run, ending)])
        for pathway in self.attached.incoming if has_run else ():
            for operation in pathway.contained_objects:
                operation.clear()
        self.stepper, self.attached, self.links = None, None, []
