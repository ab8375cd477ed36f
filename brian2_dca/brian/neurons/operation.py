"""The network operation that advances a `MarkovGroup` to the end of each step."""

import re
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import NetworkOperation, get_logger

from brian2_dca.brian.neurons.language import Translator
from brian2_dca.brian.step.outside_writes import OutsideWrites, WatchedVariable
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.functions import table_row
from brian2_dca.markov.model import Model
from brian2_dca.markov.spike_grid import SpikeGrid

logger = get_logger("brian2.brian2_dca")

#: Exact monitors get their spikes this many at a time, or when they are read.
HAND_OVER_AT = 2048


class MarkovOperation(NetworkOperation):
    """Passes outside changes to the engine, runs one step's events and publishes their spikes."""

    def __init__(self, group: Any, engine: Engine, grid: SpikeGrid) -> None:
        super().__init__(
            None, clock=group.clock, when=group.when, order=group.order, name=f"{group.name}_events"
        )
        self.group = weakref.proxy(group)
        self.engine, self.grid = engine, grid
        #: The exact monitors of the present run.
        self.monitors: weakref.WeakSet[Any] = weakref.WeakSet()
        self._writes: OutsideWrites | None = None
        self._warned = False

    def before_run(self, run_namespace: Mapping[str, Any]) -> None:
        self.after_run()  # the last run may have ended in an error
        group, engine = self.group, self.engine
        translator = group._check_model(run_namespace)
        model = translator.model(group._transitions)
        group._settle(None)
        self._dt = self.clock.dt_
        self._step = self.clock.variables["timestep"].get_value()
        self._inputs = self._collect_inputs(translator)
        self._find_time_dependence(model)
        engine.load(model, self._inputs)
        # An error or an interrupt leaves the engine inside the step that is now run again.
        # Any other difference means that the group was inactive or joins the network late.
        steps_ahead = engine.time / self._dt - self._step.item()
        if not -1e-3 < steps_ahead < 1 + 1e-3:
            engine.jump_to(self._step.item() * self._dt)

    def _collect_inputs(self, translator: Translator) -> dict[str, Any]:
        inputs: dict[str, Any] = {
            name: (np.ascontiguousarray(table.values).reshape(len(table.values), -1), table.dt)
            for name, table in translator.tables.items()
        }
        self._watched, self._links = {}, []
        for name, variable in {**translator.arrays, **translator.values}.items():
            if name in translator.linked:
                inputs[name] = self._read_link(name).copy()
                self._links.append(name)
            elif isinstance(variable, WatchedVariable):
                inputs[name] = variable.raw
                self._watched[name] = variable
            else:
                inputs[name] = np.asarray(variable.get_value())
        return inputs

    def _read_link(self, name: str) -> np.ndarray:
        variables = self.group.variables
        variable, index = variables[name], variables.indices[name]
        values = variable.raw if isinstance(variable, WatchedVariable) else variable.get_value()
        if variable.scalar or index == "_idx":
            return values
        if index == "0":
            return np.broadcast_to(values, self.engine.size)
        return values[self.group.state(index, use_units=False)[:]]

    def _find_time_dependence(self, model: Model) -> None:
        """Rates that see the time only through timed arrays change only when those do."""
        text = " ".join(f"{rule.rate} {rule.condition}" for rule in model.rules)
        plain_look_up = r"look_up\(m\.table_(\w+), held(?=[,)])"
        self._tables = [self._inputs[name] for name in re.findall(plain_look_up, text)]
        self._always_changing = bool(re.search(r"\bheld\b", re.sub(plain_look_up, "", text)))
        self._rows: list[int] = []
        self._has_inputs = bool(self._links or self._tables or self._always_changing)

    def _check_inputs(self, start: float) -> None:
        rows = [table_row(len(values), step, start) for values, step in self._tables]
        changed = self._always_changing or rows != self._rows
        self._rows = rows
        for name in self._links:
            values = self._read_link(name)
            if not np.array_equal(values, self._inputs[name]):
                self._inputs[name][:] = values
                changed = True
        if changed:
            self.engine.invalidate_all()

    def run(self) -> None:
        engine, step = self.engine, self._step.item()
        if self._writes is None:
            self._writes = OutsideWrites(self._watched, self.group._settle)
            self._writes.follow(self._network)
            self.group._settle(None)
        self._writes.report_to(engine)
        if self._has_inputs:
            self._check_inputs(step * self._dt)
        engine.advance((step + 1) * self._dt, step * self._dt)
        if engine.published > HAND_OVER_AT:
            self.hand_over_spikes()
        if engine.publish_to(self.grid) and not self._warned:
            self._warned = True
            logger.warn(
                f"Neuron {self.grid.late[0]} of '{self.group.name}' fired more than once in a time "
                "step. ExactSpikeMonitor has the true times; SpikeMonitor and Synapses get the "
                f"extra spikes in the following steps. Use a smaller dt than {self.clock.dt}.",
                "repeated_spike",
            )

    def hand_over_spikes(self) -> None:
        """Bring the exact monitors up to date."""
        if self.engine.published:
            neurons, times = self.engine.take_spikes()
            for monitor in self.monitors:
                monitor._record(neurons, times)

    def after_run(self) -> None:
        self.hand_over_spikes()
        self.monitors.clear()
        if self._writes is not None:
            self._writes.stop()
            self._writes = None
