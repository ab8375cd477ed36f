"""What all lattice models do alike: running, sampling, changing, saving and loading."""

import math
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from brian2_dca.checks import check_choice, check_integer, check_real, check_times
from brian2_dca.lattice import loop
from brian2_dca.lattice.files import Path, read_arrays, write_arrays
from brian2_dca.progress import progress_bar
from brian2_dca.rng.stream import BATCH, HEADER, new_stream
from brian2_dca.sampling.algorithm import Arrays, Sampler, require, stored
from brian2_dca.sampling.interface import TooManyRatesError, total_rate
from brian2_dca.sampling.methods import (
    CLASS_LIMIT,
    DISCRETE_METHODS,
    METHODS,
    flatten_sampler,
    rebuild_sampler,
    same_rates,
)

#: The newest version of saved files and pickles. It adds a graph's weights and labels, and a model
#: without them is stored as version 1.
FORMAT = 2
#: How long the compiled loop keeps control, and so how long Ctrl-C may have to wait.
BATCH_SECONDS = 0.05
#: The largest total rate that a model may be able to reach.
MAX_TOTAL_RATE = 1e300
_MAX_EVENTS = 2**63 - 1
_FIRST_BATCH = 4

Settings = dict[str, Any]


class State(NamedTuple):
    """All that a change replaces. It is replaced in one assignment, or not at all."""

    settings: Settings  # the checked parameters, and whatever fixes the sites' arrangement
    model: Any  # the sites, as the compiled loop wants them
    sampler: Sampler
    run: loop.Run


def parameter(name: str, doc: str) -> Any:
    """Return the property of a parameter that can be changed between runs."""
    return property(
        lambda self: self._state.settings[name],
        lambda self, value: self._change({name: value}, {}),
        doc=f"{doc} Settable.",
    )


class Lattice(ABC):
    """The base of `Epitaxy`, `ContactProcess` and `ReactionDiffusion`.

    Assigning to a model's state or parameters takes effect at the present time. Copies and
    pickles continue bit for bit.

    Examples
    --------
    >>> film = dca.lattice.Epitaxy(32, seed=1)
    >>> film.sample([1e-6, 1e-5, 1e-4], "island_density").shape
    (3,)
    """

    _KINDS: ClassVar[dict[str, type["Lattice"]]] = {}
    #: The name in saved files, the property that `sample` records by default, and the kernel.
    _kind: ClassVar[str]
    _observable: ClassVar[str]
    _advance: Callable[..., int]
    _methods: ClassVar[tuple[str, ...]] = METHODS

    method = parameter("method", "The sampler that picks events.")

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            Lattice._KINDS[cls._kind] = cls

    @abstractmethod
    def _build(self, settings: Any, sites: Any) -> tuple[Settings, Any, Sampler]:
        """Check the settings and sites. Return the checked settings, a model and its sampler."""

    @abstractmethod
    def _sites(self) -> dict[str, np.ndarray]:
        """Return the state of the sites, as `_build` takes it."""

    def _start(self, settings: Settings, sites: Arrays, seed: int) -> None:
        self._seed, self._lock, self._batch = seed, threading.RLock(), _FIRST_BATCH
        run = loop.Run(new_stream(seed), np.zeros(4), np.zeros(3, dtype=np.int64), False)
        self._state = self._new_state(settings, sites, run)

    def _new_state(self, settings: Settings, sites: Arrays, old: loop.Run) -> State:
        method = check_choice("method", settings["method"], self._methods)
        settings, model, sampler = self._build(settings, sites)
        clock, counters = old.clock.copy(), old.counters.copy()
        # Waiting times have no memory, so the pending one is simply drawn again.
        clock[loop.PENDING :], counters[loop.STUCK] = (math.nan, 0.0), 0
        run = loop.Run(old.stream.copy(), clock, counters, settings.get("simplified_time", False))
        return State({**settings, "method": settings.get("method", method)}, model, sampler, run)

    def _change(self, settings: Settings, sites: Settings) -> None:
        with self._lock:
            settings, sites = {**self._state.settings, **settings}, {**self._sites(), **sites}
            self._batch = _FIRST_BATCH
            self._state = self._new_state(settings, sites, self._state.run)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the arrays that hold one value for each site."""

    @property
    def seed(self) -> int:
        """The seed in use."""
        return self._seed

    @property
    def t(self) -> float:
        """The present time."""
        return float(self._state.run.clock[loop.NOW])

    @property
    def events(self) -> int:
        """The number of events so far."""
        return int(self._state.run.counters[loop.EVENTS])

    @property
    def frozen(self) -> bool:
        """Whether no event is possible in the present state."""
        with self._lock:
            stuck = self._state.run.counters[loop.STUCK]
            return not stuck and total_rate(self._state.sampler) == 0.0

    def run(
        self, *, events: int | None = None, until: float | None = None, progress: bool | None = None
    ) -> None:
        """Advance by a number of events or to a time, whichever comes first.

        A frozen lattice goes straight to `until`, or without it stays at its last event. Ctrl-C
        leaves a state from which the same trajectory continues.

        Parameters
        ----------
        events : int, optional
            How many more events to carry out.
        until : float, optional
            The absolute time to reach.
        progress : bool, optional
            Whether a run that lasts more than two seconds shows a bar. By default on a terminal.
        """
        if events is None and until is None:
            raise TypeError("run needs events=, until= or both")
        first, start = self.events, self.t
        count = _MAX_EVENTS if events is None else check_integer("events", events)
        end = math.inf if until is None else self._check_end(until)
        length, unit = (end - start, "t") if events is None else (count, "event")
        with _steady_bar(length, unit, progress) as bar:
            for _ in self._batches(min(first + count, _MAX_EVENTS), end):
                bar.update((self.t - start if events is None else self.events - first) - bar.n)

    def sample(
        self,
        times: Any,
        observe: str | Callable[[Self], Any] | None = None,
        progress: bool | None = None,
    ) -> np.ndarray:
        """Run through a grid of times and record the state in force at each.

        Sampling does not change the trajectory.

        Parameters
        ----------
        times : array_like
            Absolute times, sorted and not in the past.
        observe : str or callable, optional
            The name of an attribute, or a function of the model. The default is `island_density`
            for epitaxy and `density` for the other models.
        progress : bool, optional
            Whether a run that lasts more than two seconds shows a bar. By default on a terminal.

        Returns
        -------
        ndarray
            One row for each time. If the rows differ in shape, it is an array of objects.
        """
        grid = check_times("times", times, self.t)
        measure = self._measure(self._observable if observe is None else observe)
        rows, start = [], self.t
        with _steady_bar(grid.max(initial=start) - start, "t", progress) as bar:
            for moment in grid.tolist():
                for _ in self._batches(_MAX_EVENTS, self._check_end(moment)):
                    bar.update(self.t - start - bar.n)
                rows.append(measure(self))
                bar.n = moment - start
                bar.update(0)
        try:
            return np.array(rows)
        except ValueError:
            return np.fromiter(rows, dtype=object, count=len(rows))

    def _measure(self, observe: Any) -> Callable[[Self], Any]:
        if callable(observe):
            return observe
        cls = type(self)
        names = [name for name in dir(cls) if isinstance(getattr(cls, name), property)]
        name = check_choice("observable", observe, names)
        return lambda model: getattr(model, name)

    def _check_end(self, until: float) -> float:
        end = check_real("until", until)
        if end < self.t:
            raise ValueError(f"until is an absolute time, and {end} is before t = {self.t}")
        return end

    def _batches(self, last_event: int, until: float) -> Iterator[None]:
        """Run to the goal, and yield at each pause on the way."""
        while True:
            with self._lock:
                _, model, sampler, run = self._state
                if run.counters[loop.STUCK]:
                    raise too_many_rates(f"at t = {self.t} this lattice needs more", resumable=True)
                start = time.perf_counter()
                status = self._advance(model, sampler, run, last_event, until, self._batch)
                growth = BATCH_SECONDS / max(time.perf_counter() - start, 1e-9)
            if status == loop.FINISHED:
                return
            batch = self._batch * min(growth, 8.0)
            if self.method in ("linear", "sorted", "cdf"):
                # These can go from a short scan to one of all sites within a batch.
                batch = min(batch, 2**29 / sampler.items)
            self._batch = max(1, int(min(batch, 2**24)))
            yield

    def save(self, path: Path) -> None:
        """Write the whole state to a file. A failure leaves an existing file as it was."""
        write_arrays(path, self._saved())

    def _saved(self) -> Arrays:
        return self._flatten()

    @classmethod
    def load(cls, path: Path) -> Self:
        """Return the model in a file that `save` wrote. It continues bit for bit.

        Raises
        ------
        ValueError
            If the file is truncated, damaged, of an unknown format version or of another model.

        Examples
        --------
        >>> dca.lattice.Epitaxy(32, seed=1).save("film.npz")
        >>> dca.lattice.load("film.npz").occupied.shape
        (32, 32)
        """
        try:
            saved = read_arrays(path)
            kind = _stored_kind(saved)
            if not (issubclass(kind, cls) or issubclass(cls, kind)):
                raise ValueError(f"it holds a model of class {kind.__name__}, not {cls.__name__}")
            model = object.__new__(kind if issubclass(kind, cls) else cls)
            model._adopt(saved)
        except ValueError as error:
            raise ValueError(f"cannot load {os.fspath(path)!r}: {error}") from None
        return model

    def _flatten(self) -> Arrays:
        with self._lock:
            settings, _, sampler, run = self._state
            arrays = {
                "lattice_format": np.array(1, dtype=np.int64),
                "model": np.array(self._kind),
                "seed": np.array(self._seed, dtype=np.uint64),
                "stream": run.stream.copy(),
                "clock": run.clock.copy(),
                "counters": run.counters.copy(),
            }
            groups = {"settings": settings, "sites": self._sites()}
            if self._sampler_changes() and not run.counters[loop.STUCK]:
                groups["sampler"] = flatten_sampler(sampler)
        for group, members in groups.items():
            arrays.update({f"{group}.{name}": np.asarray(value) for name, value in members.items()})
        return arrays

    def _sampler_changes(self) -> bool:
        """Whether events change the sampler, which then has a history to save."""
        return True

    def _adopt(self, saved: Arrays) -> None:
        """Build the model from its sites, as if new, and then check its history against it."""
        require(isinstance(self, _stored_kind(saved)), "it is another model's")
        stream = stored(saved, "stream", np.uint64, (HEADER + BATCH,)).copy()
        clock = stored(saved, "clock", np.float64, (4,)).copy()
        counters = stored(saved, "counters", np.int64, (3,)).copy()
        now, now_low, pending, pending_low = clock.tolist()
        require(
            0 <= now < math.inf
            and not pending < now
            and abs(now_low) <= math.ulp(now)
            and abs(pending_low) <= math.ulp(pending if pending >= 0 else 0.0),
            "the clock is invalid",
        )
        require((counters >= 0).all(), "a counter is negative")
        settings = {k: v if v.ndim else v.item() for k, v in _group(saved, "settings").items()}
        try:
            if counters[loop.STUCK]:
                method = settings["method"]
                require(method in DISCRETE_METHODS, "this method cannot run out of classes")
                settings["method"] = "tree"  # a stand-in, which never runs
            self._start(settings, _group(saved, "sites"), int(stored(saved, "seed", np.uint64)))
        except KeyError as error:
            require(False, f"{error} is missing")
        except TypeError as error:
            require(False, str(error))
        settings, model, sampler, run = self._state
        if counters[loop.STUCK]:
            settings["method"] = method
        else:
            require(not (self.frozen and pending < math.inf), "an impossible event is pending")
            if self._sampler_changes():
                history = rebuild_sampler(_group(saved, "sampler"), self.method, sampler.items)
                require(same_rates(history, sampler), "the rates do not belong to the sites")
                sampler = history
        self._state = State(
            settings, model, sampler, loop.Run(stream, clock, counters, run.mean_steps)
        )

    def __getstate__(self) -> tuple[Arrays, Settings]:
        own = ("_seed", "_lock", "_batch", "_state")
        return self._flatten(), {k: v for k, v in vars(self).items() if k not in own}

    def __setstate__(self, state: tuple[Arrays, Settings]) -> None:
        vars(self).update(state[1])
        self._adopt(state[0])

    def __repr__(self) -> str:
        shape = "x".join(map(str, self.shape))
        return (
            f"<{type(self).__name__} of {shape} sites, method={self.method!r}, "
            f"t={self.t:.6g}, events={self.events}>"
        )


def too_many_rates(cause: str, resumable: bool = False) -> TooManyRatesError:
    advice = 'use method="composition_rejection"'
    if resumable:
        advice = 'nothing is lost: set .method = "composition_rejection" and run on'
    return TooManyRatesError(f"{CLASS_LIMIT}, but {cause}; {advice}")


def check_total_rate(largest: float, cause: str) -> None:
    if not largest <= MAX_TOTAL_RATE:
        raise ValueError(f"with {cause} the total rate could exceed {MAX_TOTAL_RATE}")


def _steady_bar(total: float, unit: str, show: bool | None) -> Any:
    """Return a bar that is redrawn however little it has moved, for the pace can fall sharply."""
    bar = progress_bar(total, unit, show)
    bar.miniters, bar.dynamic_miniters = 0, False
    return bar


def _group(saved: Arrays, group: str) -> Arrays:
    prefix = f"{group}."
    return {key.removeprefix(prefix): saved[key] for key in saved if key.startswith(prefix)}


def _stored_kind(saved: Arrays) -> type[Lattice]:
    if "lattice_format" not in saved:
        raise ValueError("it is not a saved lattice")
    version = int(stored(saved, "lattice_format", np.int64))
    if not 1 <= version <= FORMAT:
        raise ValueError(
            f"the lattice is stored in format {version}, but this version of brian2_dca "
            f"reads formats up to {FORMAT}"
        )
    name = str(saved.get("model"))
    require(name in Lattice._KINDS, f"it names the unknown model {name!r}")
    return Lattice._KINDS[name]
