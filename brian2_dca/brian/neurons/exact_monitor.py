"""Records the true times of spikes."""

from typing import Any

import numpy as np
from brian2 import BrianObject, Quantity, Subgroup, second

from brian2_dca.brian.neurons.group import MarkovGroup
from brian2_dca.brian.step.internals import record_creation_line
from brian2_dca.jit.arrays import read_only
from brian2_dca.markov.checkpoint import FORMAT, check_format


class ExactSpikeMonitor(BrianObject):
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

    def __init__(self, source: Any, *, name: str = "exactspikemonitor*") -> None:
        group = source.source if isinstance(source, Subgroup) else source
        if not isinstance(group, MarkovGroup):
            raise TypeError(
                "ExactSpikeMonitor records a MarkovGroup, a ThreeRateGroup or a subgroup of one, "
                f"got {type(source).__name__}; use SpikeMonitor for clock-driven neurons"
            )
        self._operation = operation = group._operation
        super().__init__(
            clock=operation.clock, when=operation.when, order=operation.order + 1, name=name
        )
        record_creation_line(self)
        self.add_dependency(source)
        self.source = source
        self._range = None if len(source) == len(group) else (source.start, source.stop)
        self._i = np.zeros(0, dtype=np.int32)
        self._t = np.zeros(0)
        self._batches: list[tuple[np.ndarray, np.ndarray]] = []
        self._size = 0

    def before_run(self, run_namespace: Any) -> None:
        self._operation.monitors.add(self)

    def after_run(self) -> None:
        self._operation.monitors.discard(self)

    def _record(self, i: np.ndarray, t: np.ndarray) -> None:
        if self._range:
            inside = (i >= self._range[0]) & (i < self._range[1])
            i, t = i[inside] - self._range[0], t[inside]
        self._batches.append((i, t))
        self._size += len(i)

    def _joined(self) -> tuple[np.ndarray, np.ndarray]:
        """Move the batches into the arrays, which have room to grow, and return their used part."""
        size = self.num_spikes
        start = size - sum(len(i) for i, _ in self._batches)
        if size > len(self._i):
            capacity = max(size, 2 * start)
            self._i, self._t = (_grown(old[:start], capacity) for old in (self._i, self._t))
        for i, t in self._batches:
            self._i[start : start + len(i)], self._t[start : start + len(i)] = i, t
            start += len(i)
        self._batches.clear()
        return read_only(self._i[:size]), read_only(self._t[:size])

    @property
    def num_spikes(self) -> int:
        """The number of recorded spikes."""
        self._operation.hand_over_spikes()
        return self._size

    @property
    def i(self) -> np.ndarray:
        """The neuron of each spike, in order of time."""
        return self._joined()[0]

    @property
    def t_(self) -> np.ndarray:
        """The time of each spike in seconds, without units."""
        return self._joined()[1]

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

    def _full_state(self) -> dict[str, Any]:
        return {"format": FORMAT, "i": self.i.copy(), "t": self.t_.copy()}

    def _restore_from_full_state(self, state: dict[str, Any]) -> None:
        check_format(self.name, state)
        self._batches.clear()
        self._i, self._t, self._size = state["i"].copy(), state["t"].copy(), len(state["i"])


def _grown(values: np.ndarray, capacity: int) -> np.ndarray:
    grown = np.empty(capacity, dtype=values.dtype)
    grown[: len(values)] = values
    return grown
