"""The outcome of `ReactionNetwork.simulate`."""

import functools
from collections.abc import Iterator
from dataclasses import MISSING, dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from brian2_dca.checks import check_integer
from brian2_dca.reactions.expressions import suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from brian2_dca.reactions.network import ReactionNetwork

FORMAT_VERSION = 2


def check_version(kind: str, state: dict[str, Any]) -> None:
    if state.get("version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"this {kind} was saved in format version {state.get('version')!r}, but this "
            f"release of brian2_dca reads only versions up to {FORMAT_VERSION}"
        )


class _Stored:
    """Pickles a data class as a plain dictionary of its fields, with a format version.

    The fields that have a default came with version 2, and are stored only if they are set.
    """

    def __getstate__(self: Any) -> dict[str, Any]:
        state = {x.name: getattr(self, x.name) for x in fields(self) if x.default is MISSING}
        later = {x.name: getattr(self, x.name) for x in fields(self) if x.name not in state}
        later = {name: value for name, value in later.items() if value is not None}
        return {"version": 2 if later else 1, **state, **later}

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        check_version(type(self).__name__, state)
        for x in fields(self):
            self.__dict__[x.name] = state[x.name] if x.default is MISSING else state.get(x.name)


@dataclass(frozen=True, eq=False, repr=False)
class EventLog(_Stored):
    """Every firing of a reaction in one run. ``log["X"]`` is the count of X just after each.

    Attributes
    ----------
    t : ndarray
        The times of the events, in order.
    reaction : ndarray
        For each event, its index in the network's list of reactions.

    Examples
    --------
    >>> decay = dca.ReactionNetwork([("X ->", 1.0)])
    >>> print(decay.simulate({"X": 3}, [99], log_events=True).event_log(0)["X"])
    [2 1 0]
    """

    t: np.ndarray
    reaction: np.ndarray
    _network: "ReactionNetwork"
    _initial: np.ndarray
    _jumps: np.ndarray | None = None

    def __getitem__(self, species: str) -> np.ndarray:
        if species not in self._network.species:
            hint = suggestion(species, self._network.species)
            raise KeyError(f"unknown species {species!r}{hint}")
        changes, index = (
            self._network._changes(species)[self.reaction],
            self._network._index(species),
        )
        if self._jumps is not None:
            own = self._jumps[
                (self._jumps["species"] == index) & (self._jumps["after"] < len(self))
            ]
            np.add.at(changes, own["after"], own["change"])
        return np.cumsum(changes) + self._initial[index]

    def __iter__(self) -> Iterator[tuple[float, int]]:
        """Give each event's time and reaction."""
        return zip(map(float, self.t), map(int, self.reaction), strict=True)

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        return f"<EventLog: {len(self)} events>"


@dataclass(frozen=True, eq=False, repr=False)
class ReactionResult(_Stored):
    """Counts on a time grid. ``result["X"]`` has the shape (runs, len(times)).

    Attributes
    ----------
    network : ReactionNetwork
    method : str
        The method that ran. For ``"auto"``, the sampler that drew most of the events.
    tolerance : float or None
        That of ``"tau_leap"``.
    seed : int
    times : ndarray
    species : tuple of str
        The recorded species.
    counts : ndarray
        All samples, of shape (runs, len(times), len(species)).
    events : ndarray
        The number of events in each run.
    steps : ndarray
        The same, but counting each leap as one.

    Examples
    --------
    >>> decay = dca.ReactionNetwork([("X ->", 1.0)])
    >>> decay.simulate({"X": 1000}, [0, 1, 2], runs=5)["X"].shape
    (5, 3)
    """

    network: "ReactionNetwork"
    method: str
    tolerance: float | None
    seed: int
    times: np.ndarray
    species: tuple[str, ...]
    counts: np.ndarray
    events: np.ndarray
    steps: np.ndarray
    _initial: np.ndarray
    _log: np.ndarray | None
    _variables: dict[str, np.ndarray] | None = None
    _jumps: np.ndarray | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The recorded rules, and parameters that events set. Their samples are floats."""
        return tuple(self._variables or ())

    @functools.cached_property
    def _columns(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.species)}

    @functools.cached_property
    def _log_ends(self) -> np.ndarray:
        return np.cumsum(self.events)

    def __getitem__(self, species: str) -> np.ndarray:
        if self._variables and species in self._variables:
            return self._variables[species]
        if species not in self._columns:
            if species in (
                *self.network.species,
                *self.network.rules,
                *self.network._model.variables,
            ):
                raise KeyError(f"{species!r} was not recorded; add it to record")
            raise KeyError(f"unknown species {species!r}{suggestion(species, self.species)}")
        return self.counts[:, :, self._columns[species]]

    def __iter__(self) -> Iterator[str]:
        return iter(self.species + self.variables)

    def mean(self, species: str) -> np.ndarray:
        """Return the mean over the runs at each sample time."""
        return self[species].mean(axis=0)

    def std(self, species: str) -> np.ndarray:
        """Return the sample standard deviation over the runs, which is 0 for a single run."""
        return self[species].std(axis=0, ddof=min(1, len(self.counts) - 1))

    def event_log(self, run: int = 0) -> EventLog:
        """Return all events of one run. This needs ``simulate(..., log_events=True)``."""
        if self._log is None:
            raise ValueError("no events were kept; simulate with log_events=True")
        run = check_integer("run", run, 0, len(self.events) - 1)
        log = self._log[self._log_ends[run] - self.events[run] : self._log_ends[run]]
        initial = self._initial[run % len(self._initial)]
        jumps = None if self._jumps is None else self._jumps[self._jumps["run"] == run]
        return EventLog(log["t"], log["reaction"], self.network, initial, jumps)

    def plot(self, *species: str, ax: "Axes | None" = None) -> "Axes":
        """Draw the mean and standard deviation of these species, or of all recorded ones."""
        from brian2_dca import plotting

        samples = {name: self[name] for name in species or self.species}
        for name in samples:
            ax = plotting.mean_band(self.times, samples[name], ax=ax, label=name)
        if ax is None or not samples:
            raise ValueError("there is nothing to plot: no species was recorded")
        if not ax.get_ylabel():
            ax.set_ylabel("count")
        return ax

    def __repr__(self) -> str:
        runs, times, species = self.counts.shape
        return (
            f"<ReactionResult: {runs} runs, {times} times, {species} species, "
            f"method={self.method!r}, seed={self.seed}>"
        )
