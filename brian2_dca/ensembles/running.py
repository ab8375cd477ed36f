"""Many trials of one experiment, in this process, on its cores or on a cluster.

The package imports this module eagerly, so its parts are imported when they are first needed.
"""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from brian2_dca.ensembles.dispatch import Outcome, Study
    from brian2_dca.ensembles.folder import Folder
    from brian2_dca.ensembles.plan import Job, Point, Sweep

__all__ = ["EnsembleError", "EnsembleResults", "TrialFailure", "ensemble"]


class EnsembleResults(list):
    """The results in order, with what is needed to repeat them."""

    def __init__(
        self, values: Iterable[Any], seed: int, seeds: list[Any], points: list[Point] | None
    ) -> None:
        super().__init__(values)
        self.seed = seed
        self.seeds = seeds
        self.points = points


@dataclass(frozen=True)
class TrialFailure:
    """A trial that raised an exception or killed its worker."""

    index: int | tuple[int, int]
    seed: int
    parameters: dict[str, Any]
    traceback: str = field(repr=False)

    def __str__(self) -> str:
        details = [f"seed {self.seed}", *(f"{k}={v!r:.60}" for k, v in self.parameters.items())]
        return f"trial {self.index} ({', '.join(details)})"


class EnsembleError(RuntimeError):
    """Some trials of an ensemble failed. All the others have run.

    Attributes
    ----------
    failures : list
        In order, each with its `index` (in a sweep: point and run), `seed`, `parameters` and
        `traceback` text.
    results : list
        What `ensemble` would have returned, with None for each failed trial.

    Examples
    --------
    >>> try:
    ...     dca.ensemble(lambda seed: 1/0, runs=2, progress=False)
    ... except dca.EnsembleError as error:
    ...     print(len(error.failures))
    2
    """

    def __init__(self, failures: list[TrialFailure], results: EnsembleResults) -> None:
        super().__init__(failures, results)
        self.failures = failures
        self.results = results

    def __repr__(self) -> str:
        return f"<EnsembleError: {len(self.failures)} failed, first {self.failures[0]}>"

    def __str__(self) -> str:
        listed = ", ".join(map(str, self.failures[:5])) + (", ..." if self.failures[5:] else "")
        return (
            f"{len(self.failures)} trial(s) failed: {listed}. The other results are in this "
            f"error's .results. Trial {self.failures[0].index}:\n{self.failures[0].traceback}"
        )


def ensemble(
    trial: Callable[..., Any],
    runs: int,
    *,
    seed: int | None = None,
    n_jobs: int | None = None,
    sweep: Sweep | None = None,
    folder: str | os.PathLike[str] | None = None,
    check_trial: bool = True,
    progress: bool | None = None,
) -> EnsembleResults:
    """Call ``trial(seed)`` with `runs` different seeds, and return the results in order.

    Each trial starts as if after ``start_scope()`` and ``brian2.seed(seed)``, so its result does
    not depend on where it runs or on what ran before.

    Parameters
    ----------
    trial : callable
        Takes a seed below 2**32, and a sweep's parameters as keywords.
    runs : int
        The number of trials, at each point of a sweep. More runs leave the earlier ones the same.
    seed : int, optional
        Determines the trials' seeds. By default it is that of the `folder`, or else drawn from
        NumPy's global stream.
    n_jobs : int, optional
        The number of worker processes; -1 is one for each core. By default trials run in this
        process, or on the backend chosen with `joblib.parallel_config`, such as Dask.
    sweep : dict of sequences, or sequence of dicts, optional
        A dict stands for all combinations of its values, the last varying fastest.
    folder : path-like, optional
        Where each result is stored as it arrives. Trials found there are not run again, and a
        line on standard error says how many they are.
    check_trial : bool
        Whether to refuse a folder that was filled by other code, or with other variables or model
        files than the trial reads now. The seed and the sweep are always checked.
    progress : bool, optional
        Whether to show a bar; by default on a terminal. False also hides the notice of the first
        failure.

    Returns
    -------
    list
        ``results[run]``, or ``results[point][run]`` in a sweep. Its attributes are `seed`, the
        trials' `seeds` in the same arrangement, and the sweep's `points`.

    Raises
    ------
    EnsembleError
        After all trials have run, if some failed. It holds the other results. So does any other
        exception that stops the trials, such as `KeyboardInterrupt`, as its `results`.

    Examples
    --------
    >>> def trial(seed, sides=6):
    ...     return np.random.default_rng(seed).integers(sides)
    >>> np.shape(dca.ensemble(trial, runs=5, seed=1, sweep={"sides": [2, 20]}))
    (2, 5)
    """
    from brian2_dca.checks import check_integer
    from brian2_dca.ensembles import dispatch, plan
    from brian2_dca.ensembles.folder import Folder
    from brian2_dca.ensembles.identity import identify
    from brian2_dca.ensembles.isolation import brian_settings
    from brian2_dca.rng.seeds import resolve_seed

    points = None if sweep is None else plan.sweep_points(sweep)
    study = dispatch.Study(trial, points or [{}], brian_settings())
    plan.check_callable(trial, study.points)
    runs = check_integer("runs", runs, 0, plan.MAX_TRIALS // len(study.points))
    if n_jobs is not None and (n_jobs := check_integer("n_jobs", n_jobs, -(2**31))) == 0:
        raise ValueError("n_jobs must be a number of workers, or -1 for all cores, got 0")
    # Drawn even if the folder has a seed: the script goes on alike whether or not it resumed.
    drawn, seed = seed is None, resolve_seed(seed)

    store = None if folder is None else Folder(folder)
    with contextlib.nullcontext() if store is None else store.opened():
        if store is not None:
            identity = identify(trial, study.points, study.settings)
            seed = store.claim(seed, drawn, points, identity, check_trial)
        state = _Ensemble(seed, plan.plan_jobs(seed, runs, len(study.points)), points, store)
        if store is not None and state.values:
            print(store.notice(len(state.values), len(state.jobs)), file=sys.stderr)
        if missing := state.missing():
            here = dispatch.runs_here(n_jobs)
            try:
                state.run(study, missing, here, n_jobs, progress)
            finally:
                if store is not None and here:
                    with contextlib.suppress(OSError):  # must not hide the results or an error
                        store.also_accept(identity, identify(trial, study.points, study.settings))
    return state.finish()


class _Ensemble:
    """The results and failures of one call, as they come in."""

    def __init__(
        self, seed: int, jobs: list[Job], points: list[Point] | None, folder: Folder | None
    ) -> None:
        self.seed, self.jobs, self.points, self.folder = seed, jobs, points, folder
        self.values: dict[Job, Any] = {} if folder is None else dict(folder.load(jobs))
        self.failures: dict[Job, TrialFailure] = {}
        self.cause: BaseException | None = None

    def missing(self) -> list[Job]:
        return [job for job in self.jobs if job not in self.values]

    def run(
        self, study: Study, jobs: list[Job], here: bool, n_jobs: int | None, show: bool | None
    ) -> None:
        from brian2_dca.ensembles.dispatch import run_here, run_on_workers
        from brian2_dca.progress import progress_bar

        def deliver(outcome: Outcome) -> None:
            self.record(outcome)
            if show is not False and outcome.traceback is not None and len(self.failures) == 1:
                notice = f"{self.failures[outcome.job]} failed; the others go on."
                bar.write(f"{notice}\n{outcome.traceback}", file=sys.stderr)
            bar.update()

        if self.folder is not None:
            self.folder.require_writable()
        try:
            with progress_bar(len(jobs), "trial", show) as bar:
                if here:
                    run_here(study, jobs, deliver, self.folder is not None)
                else:
                    run_on_workers(study, jobs, deliver, self.folder is not None, n_jobs)
        except BaseException as error:
            error.results = self.results()  # type: ignore[attr-defined]
            if self.values:
                error.add_note(
                    f"{len(self.values)} of {len(self.jobs)} trials had finished; "
                    "they are in this exception's .results"
                )
            raise

    def record(self, outcome: Outcome) -> None:
        job = outcome.job
        if outcome.traceback is None:
            self.values[job] = outcome.value
            if self.folder is not None:
                self.folder.save(job, outcome.value, outcome.files)
        else:
            if not self.failures:
                self.cause = outcome.error  # only one: it keeps its trial's variables alive
            index = job.run if self.points is None else (job.point, job.run)
            parameters = {} if self.points is None else self.points[job.point]
            self.failures[job] = TrialFailure(index, job.seed, parameters, outcome.traceback)

    def results(self) -> EnsembleResults:
        values = self.arrange([self.values.get(job) for job in self.jobs])
        seeds = self.arrange([job.seed for job in self.jobs])
        return EnsembleResults(values, self.seed, seeds, self.points)

    def arrange(self, by_job: list[Any]) -> list[Any]:
        if self.points is None:
            return by_job
        return [by_job[point :: len(self.points)] for point in range(len(self.points))]

    def finish(self) -> EnsembleResults:
        if self.failures:
            failures = [self.failures[job] for job in sorted(self.failures)]
            raise EnsembleError(failures, self.results()) from self.cause
        return self.results()
