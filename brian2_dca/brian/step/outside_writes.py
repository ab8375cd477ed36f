"""Finds out which neurons of a group the rest of the network has changed.

Brian2 writes straight into a group's arrays and tells nobody. Comparing every neuron in every
step would cost what event-driven simulation saves, so each kind of writer is followed instead.
"""

import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from brian2 import CodeRunner
from brian2.core.variables import ArrayVariable, VariableView
from brian2.synapses.synapses import SummedVariableUpdater, SynapticPathway

from brian2_dca.brian.step.internals import assigned_names


class _View(VariableView):
    def set_item(self, item: Any, value: Any, level: int = 0, namespace: Any = None) -> None:
        # The guard is for input. An assignment from Python, as a string too, reaches all neurons.
        guard, self.variable.conditional_write = self.variable.conditional_write, None
        try:
            super().set_item(item, value, level=level + 1, namespace=namespace)
        finally:
            self.variable.conditional_write = guard


class WatchedVariable(ArrayVariable):
    """A state variable that copies itself into `snapshots` when Python code asks for its array."""

    snapshots: dict[str, np.ndarray] | None = None

    @property
    def raw(self) -> np.ndarray:
        """The array, without counting as an access."""
        return self.device.get_value(self)

    def get_value(self) -> np.ndarray:
        if self.snapshots is not None and self.name not in self.snapshots:
            self.snapshots[self.name] = self.raw.copy()
        return self.raw

    def set_value(self, value: Any) -> None:
        self.get_value()[:] = value

    def get_addressable_value(self, name: str, group: Any) -> VariableView:
        return _View(name=name, variable=self, group=group, dimensions=None)

    def get_addressable_value_with_unit(self, name: str, group: Any) -> VariableView:
        return _View(name=name, variable=self, group=group, dimensions=self.dim)


class _Tap:
    """Stands in another object's `code_objects`, which Brian2 builds anew for each run."""

    def __init__(self, method: Callable[..., None], *arguments: Any) -> None:
        self.method, self.arguments = weakref.WeakMethod(method), arguments

    def __call__(self) -> None:
        if method := self.method():
            method(*self.arguments)

    def before_run(self) -> None:
        """Nothing to prepare."""

    def after_run(self) -> None:
        """Nothing to finish."""


class OutsideWrites:
    """Collects, during one run, the changes that others make to `variables`.

    `settle` is called with the neurons that were written to, or with None for all of them.
    """

    def __init__(
        self, variables: Mapping[str, WatchedVariable], settle: Callable[[Any], None]
    ) -> None:
        self._variables = variables
        self._settle = weakref.WeakMethod(settle)
        self._snapshots: dict[str, np.ndarray] = {}
        self._neurons: list[np.ndarray] = []
        self._receiving: list[np.ndarray] = []
        self._everything = False

    def follow(self, network: Any) -> None:
        """Start watching. Every object of the network with this id must have been prepared."""
        for variable in self._variables.values():
            variable.snapshots = self._snapshots
        for reference in list(CodeRunner.__instances__()):
            runner = reference()
            if getattr(runner, "_network", None) == network and runner.active and runner.codeobj:
                self._follow(runner)

    def stop(self) -> None:
        for variable in self._variables.values():
            variable.snapshots = None

    def _follow(self, runner: Any) -> None:
        ours = {id(variable) for variable in self._variables.values()}
        code = runner.abstract_code
        names = assigned_names("\n".join(code.values()) if isinstance(code, dict) else code)
        if isinstance(runner, SummedVariableUpdater):
            names.add(runner.target_varname)
        written = [name for name in names if id(runner.codeobj.variables.get(name)) in ours]
        if not written:
            return
        indices = {runner.group.variables.indices[name] for name in written}
        if isinstance(runner, SynapticPathway) and indices <= {
            "_presynaptic_idx",
            "_postsynaptic_idx",
        }:
            ends = [runner.group.variables[index] for index in indices]
            # A pathway pushes new spikes, then runs the synapses that are due and drops them.
            runner.code_objects.insert(-1, _Tap(self._note_due_synapses, runner.queue, ends))
            runner.code_objects.append(_Tap(self._note_delivery))
        else:
            runner.code_objects.append(_Tap(self._note, None))

    def _note_due_synapses(self, queue: Any, ends: list[ArrayVariable]) -> None:
        due = queue.peek()
        if len(due):
            self._receiving = [end.get_value()[due] for end in ends]

    def _note_delivery(self) -> None:
        while self._receiving:
            self._note(self._receiving.pop())

    def _note(self, neurons: np.ndarray | None) -> None:
        if neurons is None:
            self._everything = True
        else:
            self._neurons.append(neurons)
        if settle := self._settle():
            settle(neurons)

    def report_to(self, engine: Any) -> None:
        """Tell the engine what has changed since the last report."""
        while self._snapshots:
            name, before = self._snapshots.popitem()
            variable = self._variables[name]
            changed = np.flatnonzero(variable.raw != before).astype(np.int32)
            if len(changed):
                self._note(None if variable.scalar or variable.constant else changed)
        if self._everything:
            engine.invalidate_all()
        elif self._neurons:
            engine.invalidate(np.concatenate(self._neurons))
        self._everything = False
        self._neurons.clear()
