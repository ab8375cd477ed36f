"""A cell's `v` and `I`, which are those of one of its compartments.

Brian2's links with an index work neither in subgroups nor in synapses. So the cells have arrays of
their own, and a kernel carries each change to the other side before anything can read it there.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import Stage, Stateless
from brian2_dca.brian.step.variables import OwnVariable, array_of
from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call
from brian2_dca.nmodl.solvers.standard import is_assigned


@kernel
def agree(own: np.ndarray, agreed: np.ndarray, parts: np.ndarray, places: np.ndarray) -> int:
    """If both sides have changed, as by two kinds of synapse, the changes add."""
    for cell in range(len(places)):
        value = parts[places[cell]]
        if own[cell] != agreed[cell]:
            value = own[cell] + (value - agreed[cell])
            parts[places[cell]] = value
        own[cell] = agreed[cell] = parts[places[cell]]
    return 0


class Mirror:
    """Gives the `cells` the variable `name`, which is the compartments' `source` at `places`."""

    def __init__(self, cells: Any, name: str, source: Any, dim: Any, places: np.ndarray) -> None:
        self.source, self._places = source, places.astype(np.uint32)
        self._data = np.zeros((2, len(places)), dtype=source.dtype)
        self.own = OwnVariable(
            cells, name, self._data, dimensions=dim, read_only=source.name != name
        )
        OwnVariable(cells, f"_agreed_{name}", self._data, 1)
        self.own.before_read = self.own.after_set = self.settle

    @property
    def call(self) -> Call:
        return Call(agree, (*self._data, array_of(self.source), self._places))

    def settle(self) -> None:
        back_end().perform([self.call])
        for variable in (self.own, self.source):
            back_end().forget(variable)


class Settling(Stateless, Stage):
    """Comes before the readers of a slot. One that is not `always` needed waits for events."""

    def __init__(self, parts: Any, when: str, order: int, always: bool) -> None:
        super().__init__(parts.clock, when, order, f"{parts.name}_settling_{when}")
        self._interior, self._always = parts._interior, always

    def before_run(self, run_namespace: Any) -> None:
        mirrors, insertions = self._interior.mirrors, self._interior.ions.insertions
        moves_v = any(is_assigned(x.sites.mechanism, "v") for x in insertions)
        if self.active and (self._always or moves_v):
            self.writes = {x for mirror in mirrors for x in (mirror.own, mirror.source)}
            self.plan([mirror.call for mirror in mirrors])

    def after_run(self) -> None:
        super().after_run()
        for mirror in self._interior.mirrors if self._always else ():
            mirror.settle()
