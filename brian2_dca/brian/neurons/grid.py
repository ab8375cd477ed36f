"""A group's spikes as Brian2's own objects see them: at most one for each neuron and step."""

from typing import Any

import numpy as np

from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.neighbours import runs_python, users_of
from brian2_dca.brian.step.objects import Planner
from brian2_dca.brian.step.variables import array_of
from brian2_dca.events.journal import forget
from brian2_dca.events.spike_grid import drop_backlog, keep_latest, publish
from brian2_dca.jit.calls import Assign, Call
from brian2_dca.jit.frames import Now
from brian2_dca.markov.engine import Engine


class GridSpikes:
    """Further spikes of a step are owed to the following ones, but only to those who read along."""

    def __init__(self, engine: Engine, space: Any, clock: Any) -> None:
        self.engine, self.space, self.clock = engine, space, clock
        #: Whether something may read each step's spikes, and whether something is known to.
        self.is_read = self.is_wanted = False
        self._readers: set[str] | None = None

    def forget_readers(self) -> None:
        """After a restore, it is not known to whom the late spikes are owed."""
        self._readers = None

    def find_readers(self, prepared: list[Any], unprepared: list[Any]) -> None:
        readers = {item.name for item in users_of({self.space}, prepared)}
        self.is_wanted = bool(readers)
        in_python = (x for x in prepared if runs_python(x))  # which can read `group.spikes`
        readers |= {x.name for x in in_python if getattr(x.clock, "dt_", 0) < 1.5 * self.clock.dt_}
        readers |= {x.name for x in unprepared if x.active and not isinstance(x, Planner)}
        if not (readers if self._readers is None else readers & self._readers):
            back_end().perform([Call(drop_backlog, (self.engine.grid,))])
        self._readers, self.is_read = readers, bool(readers)

    def latest(self) -> np.ndarray:
        self.is_wanted = True
        return self.space.get_value()[: self.engine.grid.state.latest]

    def publish(self) -> Call:
        if self.is_read:
            return self._publish(True)
        loop = self.engine.loop
        when = Now(loop.progress.view("reached")), self.clock.dt_
        return Call(keep_latest, (self.engine.grid, array_of(self.space), loop.log, *when))

    def set_aside(self) -> Call:
        """Return what empties the log at another time than that of a step."""
        return self._publish(False) if self.is_read else Call(forget, (self.engine.loop.log.used,))

    def _publish(self, on_time: bool) -> Call:
        log = self.engine.loop.log
        arguments = self.engine.grid, array_of(self.space), log.neurons, log.used, on_time
        return Call(publish, arguments)

    def clear(self) -> None:
        """Or an inactive group would repeat its last spikes."""
        back_end().perform([Assign(array_of(self.space)[-1:], 0)])
