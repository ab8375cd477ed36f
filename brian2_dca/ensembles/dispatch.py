"""Running jobs in this process or on workers, and surviving a worker's death."""

import contextlib
import functools
import os
import pickle
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import joblib
import numpy as np

from brian2_dca.ensembles.isolation import fresh_start, inside_trial, own_process
from brian2_dca.ensembles.plan import Job, Point
from brian2_dca.ensembles.transport import dump_result, dump_study, load_study
from brian2_dca.model_files import Digests, noting

_DASK = "DaskDistributedBackend"
_LARGE = 2**20  # bytes from which joblib shares an array among workers

_loaded: dict[str, "Study"] = {}


@dataclass(frozen=True)
class Study:
    """What all jobs of an ensemble share."""

    trial: Callable[..., Any]
    points: list[Point]
    settings: dict[str, Any]


class Outcome(NamedTuple):
    """A job's value, or the traceback of its failure. Only a local failure has its `error`."""

    job: Job
    value: Any = None
    traceback: str | None = None
    error: BaseException | None = None
    #: The model files that the trial has read.
    files: Digests | None = None


Deliver = Callable[[Outcome], None]


def runs_here(n_jobs: int | None) -> bool:
    """Tell whether the trials will run in this process, one after the other."""
    # Inside a trial joblib would use threads, which would wait for that trial's turn to end.
    if inside_trial() or n_jobs == 1:
        return True
    return not _active(_DASK) and joblib.effective_n_jobs(n_jobs) == 1


def run_here(study: Study, jobs: list[Job], deliver: Deliver, stored: bool) -> None:
    """Run the jobs in order. Unless results are `stored`, they need not be picklable."""
    for job in jobs:
        try:
            with own_process(), fresh_start(job.seed, study.settings), noting() as files:
                value = study.trial(job.seed, **study.points[job.point])
                try:
                    # A copy, as from a worker: a later trial may reuse the memory.
                    value = pickle.loads(_dump(value))
                except Exception:
                    if stored:
                        raise
            outcome = Outcome(job, value, files=_lasting(files))
        except (Exception, SystemExit) as error:
            outcome = _failure(job, error)
        deliver(outcome)


def run_on_workers(
    study: Study, jobs: list[Job], deliver: Deliver, stored: bool, n_jobs: int | None
) -> None:
    """Run the jobs on the active joblib backend, delivering each outcome as it arrives."""
    try:
        data = dump_study(study)
    except Exception as error:
        raise TypeError(
            f"the trial cannot be sent to workers ({error!r}); create Brian2 objects, open files "
            "and the like inside the trial, or use n_jobs=1"
        ) from error
    task = functools.partial(_run_in_worker, uuid.uuid4().hex)
    if backend := _active(_DASK):
        from brian2_dca.ensembles.cluster import results_on

        with contextlib.closing(results_on(backend, task, data, jobs, _died)) as outcomes:
            for outcome in outcomes:
                deliver(_unpack(outcome))
    else:
        _run_on_joblib(task, data, jobs, deliver, stored, n_jobs)


def _run_on_joblib(
    task: Any, data: bytes, jobs: list[Job], deliver: Deliver, stored: bool, n_jobs: int | None
) -> None:
    shared = data if len(data) <= _LARGE else np.frombuffer(data, np.uint8)  # mapped from a file
    started: list[Job] = []
    finished: set[Job] = set()

    def tasks(group: list[Job]) -> Iterator[Any]:
        for job in group:
            started.append(job)
            yield joblib.delayed(task)(shared, job)

    groups = [jobs]
    while groups:
        group = groups.pop(0)
        started.clear()
        try:
            # In a batch, a finished trial would wait for the others before it is stored.
            batch_size: int | str = 1 if stored else "auto"
            with _outcomes(tasks(group), n_jobs, batch_size) as outcomes:
                for outcome in outcomes:
                    finished.add(outcome.job)
                    deliver(_unpack(outcome))
        except BrokenExecutor as error:
            if type(error).__name__ != "TerminatedWorkerError":
                raise
            if len(group) == 1:
                deliver(_died(group[0], error))
            else:
                groups += _narrow(group, set(started), finished)


def _died(job: Job, error: BaseException) -> Outcome:
    return Outcome(job, traceback=f"The worker process died: {error}")


def _narrow(group: list[Job], started: set[Job], finished: set[Job]) -> list[list[Job]]:
    """Regroup what is left after a death, which does not tell whose it was.

    The suspects run again in ever smaller groups, until one dies alone or none dies at all.
    """
    left = [job for job in group if job not in finished]
    suspects = [job for job in left if job in started] or left
    untried = left[len(suspects) :]
    return [part for part in [untried, *(suspects[k::4] for k in range(4))] if part]


@contextlib.contextmanager
def _outcomes(tasks: Iterator[Any], n_jobs: int | None, batch_size: int | str) -> Iterator[Any]:
    options: dict[str, Any] = {"return_as": "generator_unordered", "batch_size": batch_size}
    if os.name == "posix" and (loky := _active("LokyBackend")):
        own = loky.backend_kwargs.get("initializer"), loky.backend_kwargs.get("initargs", ())
        options |= {"initializer": _end_with, "initargs": (os.getpid(), *own)}
    outcomes = joblib.Parallel(n_jobs, **options)(tasks)
    try:
        yield outcomes
    except BaseException as error:
        outcomes.throw(error)  # stops the workers


def _active(kind: str) -> Any:
    backend, _ = joblib.parallel.get_active_backend()
    return backend if type(backend).__name__ == kind else None


def _end_with(caller: int, initializer: Any, arguments: tuple[Any, ...]) -> None:
    """Start a worker. Loky's would wait for work for ever after a caller that was killed."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent and _is_running(caller):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, name="brian2_dca watch", daemon=True).start()
    if initializer is not None:
        initializer(*arguments)


def _is_running(process: int) -> bool:
    """A killed process still takes signals until its own parent waits for it."""
    try:
        os.kill(process, 0)
        with open(f"/proc/{process}/stat", "rb") as status:
            return status.read().rpartition(b")")[2].split()[0] != b"Z"
    except ProcessLookupError:
        return False
    except OSError:  # not every system has /proc
        return True


def _run_in_worker(token: str, data: bytes | np.ndarray, job: Job) -> Outcome:
    try:
        with own_process():
            if token not in _loaded:
                _loaded.clear()
                _loaded[token] = load_study(data)
            study = _loaded[token]
            with fresh_start(job.seed, study.settings), noting() as files:
                value = _dump(study.trial(job.seed, **study.points[job.point]))
            return Outcome(job, value, files=_lasting(files))
    except (Exception, SystemExit) as error:
        return _failure(job, error)._replace(error=None)  # an exception may not unpickle


def _lasting(files: Digests) -> Digests:
    return {path: digest for path, digest in files.items() if os.path.exists(path)}


def _dump(value: Any) -> bytes:
    try:
        return dump_result(value)
    except Exception as error:
        raise TypeError(
            f"the trial's result cannot be pickled ({error!r}); return numbers and arrays, such "
            "as monitor.t, and not the monitor, group or network itself"
        ) from error


def _unpack(outcome: Outcome) -> Outcome:
    if outcome.traceback is not None:
        return outcome
    try:
        return outcome._replace(value=pickle.loads(outcome.value))
    except Exception as error:
        return _failure(outcome.job, error)


def _failure(job: Job, error: BaseException) -> Outcome:
    return Outcome(job, traceback="".join(traceback.format_exception(error)), error=error)
