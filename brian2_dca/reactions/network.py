"""Well-mixed reaction networks."""

import copy
import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from brian2_dca.checks import check_choice, check_integer, check_real, check_threads, check_times
from brian2_dca.reactions.choice import Choice, choose_sampler
from brian2_dca.reactions.definition import Definition, Event, Reaction, checked_definition
from brian2_dca.reactions.equations import MAX_COUNT, is_word_for_nothing
from brian2_dca.reactions.expressions import TIME, names_mentioned, suggestion
from brian2_dca.reactions.faults import explain
from brian2_dca.reactions.programs import names_in
from brian2_dca.reactions.result import ReactionResult, check_version
from brian2_dca.reactions.rules import rule_values
from brian2_dca.reactions.runs import Runner
from brian2_dca.reactions.state import Job
from brian2_dca.reactions.tables import Model, build_model
from brian2_dca.rng.seeds import resolve_seed
from brian2_dca.sampling.methods import METHODS

DEFAULT_TOLERANCE = 0.03
MAX_EVENTS = 10**9
MAX_LOGGED_EVENTS = 10**8


def _checked_counts(name: str, value: Any, runs: int) -> Any:
    """Return one count, or an array of a count for each run."""
    if type(value) in (int, np.int64) and 0 <= value <= MAX_COUNT:
        return value  # the usual case, and there may be 100,000 of them
    label = f"the initial count of {name}"
    if np.ndim(value) == 0:
        return check_integer(label, value, 0, MAX_COUNT)
    if np.shape(value) != (runs,):
        raise ValueError(
            f"{label} must be one number or one for each of the {runs} runs, "
            f"got shape {np.shape(value)}"
        )
    return np.array([check_integer(label, count, 0, MAX_COUNT) for count in value])


class ReactionNetwork:
    """Reactions between well-mixed species, as a continuous-time Markov process.

    Parameters
    ----------
    reactions : iterable of (str, float or str)
        Pairs of an equation, such as ``"A + 2 B -> C"`` or ``"X ->"``, and a rate. A number is
        a mass-action constant: it is multiplied by the number of distinct sets of reactant
        molecules, here ``A * B*(B - 1)/2``. A string is the whole propensity, as an expression
        of species, parameters and the time ``t``. ``("A <-> B", 0.1, 0.2)`` is two reactions.
    parameters : mapping of str to float, optional
        The constants that the expressions use. Events may change them.
    events : iterable of Event, optional
        At one instant they act in this order.
    rules : mapping of str to str, optional
        Named expressions, which others may use and results show.
    initial : mapping of str to int, optional
        The counts from which `simulate` starts by default. It may name further species.

    Examples
    --------
    >>> net = dca.ReactionNetwork([("X -> 2 X", 0.1), ("X ->", "mu*X")], parameters={"mu": 0.11})
    >>> net.simulate({"X": 100}, [0, 10, 20], runs=1000, seed=1)["X"].shape
    (1000, 3)
    """

    def __init__(
        self,
        reactions: Iterable[Sequence[Any]],
        parameters: Mapping[str, float] | None = None,
        events: Iterable[Event] = (),
        *,
        rules: Mapping[str, str] | None = None,
        initial: Mapping[str, int] | None = None,
    ) -> None:
        self._definition = checked_definition(reactions, parameters, events, rules, initial)
        if doubts := self._model.doubts:
            more = f" (and {len(doubts) - 1} more like it)" * (len(doubts) > 1)
            warnings.warn(doubts[0] + more, stacklevel=2)

    @functools.cached_property
    def _model(self) -> Model:
        """An unpickled network builds its tables only if it is used."""
        return build_model(self._definition)

    @property
    def reactions(self) -> tuple[Reaction, ...]:
        """The pairs of an equation and a rate. A reversible reaction is two."""
        return self._definition.reactions

    @property
    def parameters(self) -> Mapping[str, float]:
        """The parameters, read-only."""
        return MappingProxyType(self._definition.parameters)

    @property
    def events(self) -> tuple[Event, ...]:
        return copy.deepcopy(self._definition.events)

    @property
    def rules(self) -> Mapping[str, str]:
        return MappingProxyType(self._definition.rules)

    @property
    def initial(self) -> dict[str, int]:
        """A copy of each species' count at time 0, where `simulate` is given none."""
        return dict.fromkeys(self.species, 0) | self._definition.initial

    @property
    def species(self) -> tuple[str, ...]:
        """The species, in order of their first appearance in `initial` and the equations."""
        return tuple(self._model.species)

    def simulate(
        self,
        initial: Mapping[str, Any],
        times: Any,
        runs: int = 1,
        *,
        method: str = "auto",
        seed: int | None = None,
        tolerance: float | None = None,
        record: str | Iterable[str] | None = None,
        log_events: bool = False,
        max_events: int | None = None,
        threads: int = 1,
        progress: bool | None = None,
    ) -> ReactionResult:
        """Simulate independent runs from time 0 to the last of `times`.

        Parameters
        ----------
        initial : mapping of str to int
            The counts at time 0, each one number or one per run. The rest are `self.initial`.
        times : sequence of float
            The sorted times at which to sample the counts.
        runs : int
            The number of runs. Run ``k`` is the same however many there are.
        method : str
            ``"auto"`` or the name of a sampler, which are all exact, or ``"tau_leap"``.
        seed : int, optional
            By default it is drawn from NumPy's global stream.
        tolerance : float, optional
            For ``"tau_leap"``: the relative change that a leap may make to a propensity. The
            default is 0.03.
        record : str or iterable of str, optional
            The species, rules and changing parameters to sample. By default all are.
        log_events : bool
            Also keep the time and the reaction of every event. Not for ``"tau_leap"``.
        max_events : int, optional
            The most events that one run may take, where a leap counts as one. The default is
            10**9, or 10**8 with `log_events`.
        threads : int
            The number of threads that share the runs. It does not change the result.
        progress : bool, optional
            Whether work of more than two seconds shows a bar. By default on a terminal.

        Raises
        ------
        EventLimitError
            If a run passes `max_events`.
        OverflowError
            If a count reaches 2**53.
        ValueError
            If a propensity is negative or not finite, or fires a reaction without its reactants.
        """
        model = self._model
        times = check_times("times", times)
        if not times.size:
            raise ValueError("times must hold at least one sample time")
        runs = check_integer("runs", runs, 1)
        threads = check_threads(threads)
        counts = self._initial_counts(initial, runs)
        species, variables = self._recorded(record)
        read = (x for name in variables for x in names_in(model.rules.get(name, [])))
        recorded = species | {x: model.species[x] for x in read if x in model.species}
        if max_events is None:
            max_events = MAX_LOGGED_EVENTS if log_events else MAX_EVENTS
        max_events = check_integer("max_events", max_events)

        check_choice("method", method, ("auto", *METHODS, "tau_leap"))
        choice = Choice(method) if method in METHODS else choose_sampler(model)
        if method == "tau_leap":
            choice = Choice(choice.sampler)
            if model.schedule is not None:
                raise ValueError("events, and propensities that depend on t, need an exact method")
            if log_events:
                raise ValueError('log_events needs an exact method: "tau_leap" skips over events')
            tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
            tolerance = check_real("tolerance", tolerance, 0.0, 1.0, positive=True)
        elif tolerance is not None:
            raise ValueError(f'tolerance is for method "tau_leap" only; {method!r} is exact')
        seed = resolve_seed(seed)

        job = Job(
            seed=np.uint64(seed),
            max_steps=max_events,
            initial=counts,
            times=times,
            recorded=np.fromiter(recorded.values(), np.uint32),
            samples=np.empty((runs, len(times), len(recorded)), np.int64),
            events=np.empty(runs, np.int64),
            steps=np.empty(runs, np.int64),
        )
        runner = Runner(model, job, choice, tolerance, bool(log_events))
        runner.run(threads, progress)
        if runner.fault:
            raise explain(runner.fault, model, self._definition, max_events)
        samples = (
            dict(zip(recorded, np.moveaxis(job.samples, 2, 0), strict=True)) if variables else {}
        )
        samples |= dict(zip(model.variables, np.moveaxis(runner.variables, 2, 0), strict=True))
        for name in model.rules.keys() & variables:
            samples[name] = rule_values(
                model.rules[name], samples | {TIME: times}, (runs, len(times))
            )
        jumps = np.concatenate(runner.jumps)
        return ReactionResult(
            network=self,
            method=runner.main_sampler() if method == "auto" else method,
            tolerance=tolerance,
            seed=seed,
            times=times,
            species=tuple(species),
            counts=np.ascontiguousarray(job.samples[:, :, : len(species)]),
            events=job.events,
            steps=job.steps,
            _initial=counts,
            _log=runner.events() if log_events else None,
            _variables={name: samples[name] for name in variables} or None,
            _jumps=jumps if len(jumps) else None,
        )

    def _index(self, name: Any, place: str = "") -> int:
        species = self._model.species
        if name not in species:
            raise ValueError(f"unknown species {name!r}{place}{suggestion(name, species)}")
        return species[name]

    def _recorded(self, record: str | Iterable[str] | None) -> tuple[dict[str, int], list[str]]:
        """Return the species with their numbers, and the other variables."""
        variables = [*self._model.variables, *self.rules]
        if record is None:
            return self._model.species, variables
        if not isinstance(record, Iterable):
            raise TypeError(f"record must be the name of a species or a list, got {record!r}")
        names = [record] if isinstance(record, str) else list(record)
        species = {str(x): self._index(x, " in record") for x in names if x not in variables}
        return species, [name for name in variables if name in names]

    def _initial_counts(self, initial: Mapping[str, Any], runs: int) -> np.ndarray:
        if not isinstance(initial, Mapping):
            raise TypeError(f"initial must map species to counts, got {type(initial).__name__}")
        columns = {
            self._index(name, " in initial"): _checked_counts(name, value, runs)
            for name, value in {**self._definition.initial, **initial}.items()
        }
        per_run = any(isinstance(column, np.ndarray) for column in columns.values())
        counts = np.zeros((runs if per_run else 1, len(self._model.species)), np.int64)
        rows = [np.broadcast_to(x, runs) if per_run else x for x in columns.values()]
        counts[:, list(columns)] = np.transpose(rows)
        return counts

    def _changes(self, name: str) -> np.ndarray:
        """Return by how much each reaction changes a species."""
        tables = self._model.tables
        entries = np.flatnonzero(tables.changes["species"] == self._index(name))
        owners = np.searchsorted(tables.reactions["changes_stop"], entries, side="right")
        amounts = np.zeros(len(self.reactions), np.int64)
        amounts[owners] = tables.changes["amount"][entries]
        return amounts

    def __getstate__(self) -> dict[str, Any]:
        """What format 1 can hold keeps it, since results folders have hashes of this state."""
        definition = self._definition
        state = {"reactions": definition.reactions, "parameters": definition.parameters}
        words = filter(is_word_for_nothing, names_mentioned(" ".join(x for x, _ in self.reactions)))
        is_plain = not (definition.events or definition.rules or definition.initial)
        if is_plain and (definition.words_are_species or not any(words)):
            return {"version": 1, **state}
        events = [vars(event) for event in definition.events]
        more = {"events": events, "rules": definition.rules, "initial": definition.initial}
        return {"version": 2, **state, **more}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version("reaction network", state)
        self._definition = Definition(
            state["reactions"],
            state["parameters"],
            tuple(Event(**fields) for fields in state.get("events", ())),
            state.get("rules", {}),
            state.get("initial", {}),
            words_are_species=state["version"] == 1,
        )

    def __repr__(self) -> str:
        return f"<ReactionNetwork: {len(self.reactions)} reactions, {len(self.species)} species>"
