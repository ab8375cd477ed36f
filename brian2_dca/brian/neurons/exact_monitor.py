"""Records the true times of spikes and other events."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from brian2 import BrianObject, Quantity, second
from brian2.importexport.importexport import ImportExport

from brian2_dca.brian.neurons.attachments import Recorder, engine_of
from brian2_dca.brian.step.objects import IDLE, Stored, record_creation_line
from brian2_dca.brian.step.running import run_being_prepared
from brian2_dca.brian.step.variables import parent_of
from brian2_dca.checks import check_choice, check_format
from brian2_dca.events.instants import start_of
from brian2_dca.events.journal import record_events
from brian2_dca.events.spike_grid import count_only, new_log, record
from brian2_dca.jit.arrays import read_only
from brian2_dca.jit.calls import Call, growing
from brian2_dca.jit.frames import Buffer, Now
from brian2_dca.sampling.algorithm import require, stored

FORMAT = 2


class ExactSpikeMonitor(Stored, Recorder, BrianObject):
    """Records every spike of an event-driven group at its exact time, off the time grid.

    Parameters
    ----------
    source : an event-driven group or a subgroup of one
        Indices are relative to it.
    variables : str or sequence of str, optional
        Variables to record with each event, before its reset or effect. They become attributes.
    record : bool, optional
        If False, it has no `i` and `t`, and without `variables` it only counts.
    when, order, codeobj_class : optional
        As for `SpikeMonitor`. A monitor sees an event at its threshold, so `when` must be that.
    event : str, optional
        "spike", or the name of any transition.
    name : str, optional
        A unique name.

    Examples
    --------
    >>> given = dca.ExactSpikeGeneratorGroup(3, [2, 0], [1.01, 1.02]*ms)
    >>> Network(given, spikes := dca.ExactSpikeMonitor(given)).run(2*ms)
    >>> print(spikes.i, spikes.t/ms, spikes.count)
    [2 0] [1.01 1.02] [1 0 1]
    """

    add_to_magic_network = True
    invalidates_magic_network = False
    run = IDLE  # its calls are part of the group's list

    def __init__(
        self,
        source: Any,
        variables: str | Sequence[str] | None = None,
        record: bool = True,
        when: str | None = None,
        order: int | None = None,
        name: str = "exactspikemonitor*",
        codeobj_class: Any = None,
        *,
        event: str = "spike",
    ) -> None:
        if not isinstance(source, BrianObject) or not (engine := engine_of(source)):
            raise TypeError(
                "ExactSpikeMonitor records an event-driven group, such as a MarkovGroup, or a "
                f"subgroup of one, got {type(source).__name__}; use SpikeMonitor for clock-driven "
                "neurons"
            )
        group = parent_of(source)
        if when not in (None, group.when, "thresholds", "after_thresholds"):
            raise ValueError(f"an exact monitor sees events at their threshold, not in {when!r}")
        names = [variables] if isinstance(variables, str) else list(variables or ())
        self._variables = [x for x in dict.fromkeys(names) if x not in ("i", "t")]
        for label in self._variables:
            if label not in group.equations:
                raise ValueError(f"{label!r} is not a variable of {group.name}")
            if hasattr(type(self), label) or label in ("source", "event", "record"):
                raise ValueError(f"{label!r} is an attribute of the monitor; use a subexpression")
        named = group._transitions.get("spike")
        is_plain = event == "spike" and (not named or named.spike) and not self._variables
        self._transitions = None if is_plain else group._transitions_of(event)
        super().__init__(clock=group.clock, when=group.when, order=group.order + 1, name=name)
        record_creation_line(self)
        self.add_dependency(source)
        self.source, self.event, self.record = source, event, bool(record)
        self._engine, self._back_end = engine, group._back_end
        self._kept, self._values = new_log(0), Buffer(np.zeros(0))
        self._i, self._t = self._kept.neurons, self._kept.times
        #: Per neuron: the events that are no longer in `_kept`, if it only counts.
        self._counted = None if record or self._variables else np.zeros(len(source), np.int64)
        self._since = math.inf

    def _record(self, journal_has: list[str]) -> list[Call]:
        self._since = min(self._since, run_being_prepared().start)
        loop, part = self._engine.loop, (self.source.start, self.source.stop, self._kept)
        if self._transitions is None:
            call = Call(record, (loop.log, *part), remedies=growing(self._i, self._t))
        else:
            columns = np.array([journal_has.index(x) for x in self._variables], dtype=np.int64)
            arguments = self._transitions, columns, *part, self._values, self._values.used
            remedies = growing(self._i, self._t, *[self._values] * bool(self._variables))
            call = Call(record_events, (loop.journal, *arguments), remedies=remedies)
        if self._counted is None:
            return [call]
        return [
            Call(count_only, (self._kept, self._counted, Now(loop.progress.view("begun")))),
            call,
        ]

    def _shown(self) -> int:
        self._back_end.require_results("spikes")
        # A group may have gone past the end of the run, to finish a step.
        end = start_of(self._engine.loop.progress.shown_until)
        return int(np.searchsorted(self._t.array[: self._i.used[0]], end))

    def _span(self) -> tuple[float, float]:
        """Return from when to when it has recorded."""
        progress = self._engine.loop.progress
        end = min(progress.reached, progress.shown_until)
        return min(self._since, end), end

    def _column(self, name: str) -> np.ndarray:
        shown = self._shown()
        if name in ("i", "t"):
            if not self.record:
                raise AttributeError(f"{self.name} has no {name}, since it has record=False")
            return read_only((self._i if name == "i" else self._t).array[:shown])
        rows = self._values.array[: shown * len(self._variables)].reshape(
            shown, len(self._variables)
        )
        dtype = self.source.variables[name].dtype
        return read_only(rows[:, self._variables.index(name)].astype(dtype))

    def _with_unit(self, name: str) -> Any:
        dim, values = self.source.variables[name].dim, self._column(name)
        return values if dim.is_dimensionless else Quantity(values, dim=dim)

    def __getattr__(self, name: str) -> Any:
        known = vars(self).get("_variables", ())
        if name in known:
            return self._with_unit(name)
        if name.removesuffix("_") in known:
            return self._column(name[:-1])
        if name in ("i", "t", "t_", "it", "it_"):
            raise AttributeError(f"{self.name} has no {name}, since it has record=False")
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    @property
    def num_spikes(self) -> int:
        """The number of recorded spikes."""
        return self._shown() + (0 if self._counted is None else int(self._counted.sum()))

    num_events = N = num_spikes

    @property
    def i(self) -> np.ndarray:
        """The neuron of each spike, in order of time."""
        return self._column("i")

    @property
    def t_(self) -> np.ndarray:
        """The time of each spike in seconds, without units."""
        return self._column("t")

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
        shown = self._shown()
        kept = np.bincount(self._i.array[:shown], minlength=len(self.source))
        return kept if self._counted is None else kept + self._counted

    def values(self, var: str) -> dict[int, Any]:
        """Return `t` or a recorded variable for each neuron, by index."""
        check_choice("var", var, ("t", *self._variables))
        by_neuron = self._with_unit(var)[np.argsort(self.i, kind="stable")]
        ends = np.append(0, np.cumsum(self.count)).tolist()
        return {k: by_neuron[ends[k] : ends[k + 1]] for k in range(len(self.source))}

    def all_values(self) -> dict[str, dict[int, Any]]:
        """Return `values` of `t` and of each recorded variable."""
        return {name: self.values(name) for name in ("t", *self._variables)}

    def spike_trains(self) -> dict[int, Quantity]:
        """Return each neuron's spike times, by index."""
        return self.values("t")

    event_trains = spike_trains

    def get_states(
        self,
        vars: Sequence[str] | None = None,
        units: bool = True,
        format: str = "dict",
        subexpressions: bool = False,
        read_only_variables: bool = True,
        level: int = 0,
    ) -> Any:
        """Return copies of the records, as `SpikeMonitor.get_states` does.

        A "pandas" frame has a row for each event, and no units.
        """
        check_choice("format", format, tuple(ImportExport.methods))
        columns = ["i", "t"] * self.record + self._variables
        known = columns + ["N", "count"] * (format != "pandas")
        names = list((known if read_only_variables else []) if vars is None else vars)
        for name in names:
            check_choice("a name in vars", name, known)
        return ImportExport.methods[format].export_data(self, names, units=units, level=level)

    def state(self, name: str, use_units: bool = True, level: int = 0) -> Any:
        """Return one record, as `SpikeMonitor.state` does."""
        check_choice("name", name, ("i", "t", "N", "count", *self._variables))
        return getattr(self, name) if use_units or name in ("N", "count") else self._column(name)

    def __len__(self) -> int:
        return self.num_spikes

    def __repr__(self) -> str:
        return f"<ExactSpikeMonitor, recording from {self.source.name!r}>"

    def _capture(self) -> dict[str, Any]:
        kept = slice(self._i.used[0])
        return {
            "format": FORMAT,
            "i": self._i.array[kept].copy(),
            "t": self._t.array[kept].copy(),
            "since": self._since,
            "variables": list(self._variables),
            "values": self._values.array[: self._values.used[0]].copy(),
            "counted": None if self._counted is None else self._counted.copy(),
        }

    def _adopt(self, state: dict[str, Any]) -> None:
        check_format(self.name, state, FORMAT)
        if state["format"] == 1:
            state = state | {"variables": [], "values": np.zeros(0), "counted": None}
        i = stored(state, "i", np.int32, None)
        t = stored(state, "t", np.float64, i.shape)
        require(((i >= 0) & (i < len(self.source))).all(), "a spike's neuron is out of range")
        require(state["variables"] == self._variables, "the monitor has other variables")
        values = stored(state, "values", np.float64, (len(i) * len(self._variables),))
        if state["counted"] is not None:
            require(self._counted is not None, "the monitor was stored with record=False")
        if self._counted is not None:
            shape, has_none = self._counted.shape, state["counted"] is None
            self._counted[:] = 0 if has_none else stored(state, "counted", np.int64, shape)
        self._since = float(state.get("since", 0.0))
        # New arrays, since the user may hold views of the old ones.
        self._i.replace(i.copy(), len(i))
        self._t.replace(t.copy(), len(t))
        self._values.replace(values.copy(), len(values))
