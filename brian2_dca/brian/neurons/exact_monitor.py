"""Records the true times of spikes."""

from typing import Any

import numpy as np
from brian2 import BrianObject, Quantity, Subgroup, second

from brian2_dca.brian.neurons.group import MarkovGroup
from brian2_dca.brian.neurons.planner import Recorder
from brian2_dca.brian.step.objects import IDLE, Stored, record_creation_line
from brian2_dca.checks import check_format
from brian2_dca.events.instants import start_of
from brian2_dca.events.spike_grid import new_log, record
from brian2_dca.jit.arrays import read_only
from brian2_dca.jit.calls import Call, growing
from brian2_dca.sampling.algorithm import stored

FORMAT = 1


class ExactSpikeMonitor(Stored, Recorder, BrianObject):
    """Records every spike of an event-driven group at its exact time, off the time grid.

    Parameters
    ----------
    source : MarkovGroup, ThreeRateGroup or a subgroup of one
        Indices are relative to it.
    name : str, optional
        A unique name.
    """

    add_to_magic_network = True
    invalidates_magic_network = False
    run = IDLE  # its call is part of the group's list

    def __init__(self, source: Any, *, name: str = "exactspikemonitor*") -> None:
        group = source.source if isinstance(source, Subgroup) else source
        if not isinstance(group, MarkovGroup):
            raise TypeError(
                "ExactSpikeMonitor records a MarkovGroup, a ThreeRateGroup or a subgroup of one, "
                f"got {type(source).__name__}; use SpikeMonitor for clock-driven neurons"
            )
        super().__init__(clock=group.clock, when=group.when, order=group.order + 1, name=name)
        record_creation_line(self)
        self.add_dependency(source)
        self.source = source
        self._engine, self._back_end = group._engine, group._back_end
        self._kept = new_log(0)
        self._i, self._t = self._kept.neurons, self._kept.times

    def _record(self) -> Call:
        arguments = self._engine.loop.log, self.source.start, self.source.stop, self._kept
        return Call(record, arguments, remedies=growing(self._i, self._t))

    @property
    def num_spikes(self) -> int:
        """The number of recorded spikes."""
        self._back_end.require_results("spikes")
        # A group may have gone past the end of the run, to finish a step.
        end = start_of(self._engine.loop.progress.shown_until)
        return int(np.searchsorted(self._t.array[: self._i.used[0]], end))

    @property
    def i(self) -> np.ndarray:
        """The neuron of each spike, in order of time."""
        return read_only(self._i.array[: self.num_spikes])

    @property
    def t_(self) -> np.ndarray:
        """The time of each spike in seconds, without units."""
        return read_only(self._t.array[: self.num_spikes])

    @property
    def t(self) -> Quantity:
        """The time of each spike."""
        return Quantity(self.t_, dim=second.dim)

    @property
    def it(self) -> tuple[np.ndarray, Quantity]:
        """The pair `(i, t)`."""
        return self.i, self.t

    @property
    def it_(self) -> tuple[np.ndarray, np.ndarray]:
        """The pair `(i, t_)`."""
        return self.i, self.t_

    @property
    def count(self) -> np.ndarray:
        """The number of spikes of each neuron."""
        return np.bincount(self.i, minlength=len(self.source))

    def spike_trains(self) -> dict[int, Quantity]:
        """Return each neuron's spike times, by index."""
        by_neuron = self.t_[np.argsort(self.i, kind="stable")]
        trains = np.split(by_neuron, np.cumsum(self.count)[:-1])
        return {index: Quantity(train, dim=second.dim) for index, train in enumerate(trains)}

    def __len__(self) -> int:
        return self.num_spikes

    def __repr__(self) -> str:
        return f"<ExactSpikeMonitor, recording from {self.source.name!r}>"

    def _capture(self) -> dict[str, Any]:
        kept = slice(self._i.used[0])
        return {"format": FORMAT, "i": self._i.array[kept].copy(), "t": self._t.array[kept].copy()}

    def _adopt(self, state: dict[str, Any]) -> None:
        check_format(self.name, state, FORMAT)
        i = stored(state, "i", np.int32, None)
        t = stored(state, "t", np.float64, i.shape)
        # New arrays, since the user may hold views of the old ones.
        self._i.replace(i.copy(), len(i))
        self._t.replace(t.copy(), len(t))
