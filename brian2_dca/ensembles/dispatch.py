"""Running jobs in this process or on joblib's workers, and surviving a worker's death."""

import contextlib
import pickle
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import joblib
import numpy as np

from brian2_dca.ensembles.isolation import fresh_start, inside_trial, own_process
from brian2_dca.ensembles.plan import Job, Point
from brian2_dca.ensembles.transport import dump_result, dump_work, load_work

# Loky's error and Dask's two, by name because Dask is optional.
_DEATHS = {"TerminatedWorkerError", "KilledWorker", "FutureCancelledError"}
_RESTART_SECONDS = 300  # how long a cluster may take to replace its last worker
_LARGE = 2**20  # bytes from which joblib shares an array among workers

_loaded: dict[str, "Work"] = {}


@dataclass(frozen=True)
class Work:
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


Deliver = Callable[[Outcome], None]


def runs_here(n_jobs: int | None) -> bool:
    """Tell whether the trials will run in this process, one after the other."""
    # Inside a trial joblib would use threads, which would wait for that trial's turn to end.
    if inside_trial() or n_jobs == 1:
        return True
    return joblib.effective_n_jobs(n_jobs) == 1 and _dask_backend() is None


def run_here(work: Work, jobs: list[Job], deliver: Deliver, stored: bool) -> None:
    """Run the jobs in order. Unless results are `stored`, they need not be picklable."""
    for job in jobs:
        try:
            with own_process(), fresh_start(job.seed, work.settings):
                value = work.trial(job.seed, **work.points[job.point])
                try:
                    # A copy, as from a worker: a later trial may reuse the memory.
                    value = pickle.loads(_dump(value))
                except Exception:
                    if stored:
                        raise
            outcome = Outcome(job, value)
        except (Exception, SystemExit) as error:
            outcome = _failure(job, error)
        deliver(outcome)


def run_on_workers(
    work: Work, jobs: list[Job], deliver: Deliver, stored: bool, n_jobs: int | None
) -> None:
    """Run the jobs on the active joblib backend, delivering each outcome as it arrives."""
    try:
        data = dump_work(work)
    except Exception as error:
        raise TypeError(
            f"the trial cannot be sent to workers ({error!r}); create Brian2 objects, open files "
            "and the like inside the trial, or use n_jobs=1"
        ) from error
    token = uuid.uuid4().hex
    started: list[Job] = []
    finished: set[Job] = set()

    def tasks(group: list[Job], shared: Any) -> Iterator[Any]:
        for job in group:
            started.append(job)
            yield joblib.delayed(_run_in_worker)(token, shared, job)

    groups = [jobs]
    while groups:
        group = groups.pop(0)
        started.clear()
        try:
            # In a batch, a finished trial would wait for the others before it is stored.
            batch_size: int | str = 1 if stored else "auto"
            with _outcomes(tasks(group, _share(data)), n_jobs, batch_size) as outcomes:
                for outcome in outcomes:
                    finished.add(outcome.job)
                    deliver(_unpack(outcome))
        except BaseException as error:
            if type(error).__name__ not in _DEATHS:
                raise
            if len(group) == 1:
                deliver(Outcome(group[0], traceback=f"The worker process died: {error}"))
            else:
                groups += _narrow(group, set(started), finished)


def _share(data: bytes) -> Any:
    """Return what stands for `data` in a task, so that a large trial is not sent with each."""
    if len(data) <= _LARGE:
        return data
    if (backend := _dask_backend()) is None:
        return np.frombuffer(data, np.uint8)  # joblib maps it from a file
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Unlike scattered data, a task's result survives the worker that holds it.
        future = backend.client.submit(bytes, data, pure=False)
    # Otherwise Dask queues the first trials on that one worker. They still run if this fails.
    with contextlib.suppress(Exception):
        backend.client.replicate(future)
    return future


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
    with _dask_repairs():
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=batch_size)
        outcomes = parallel(tasks)
        try:
            yield outcomes
        except BaseException as error:
            outcomes.throw(error)  # stops the workers


def _dask_backend() -> Any:
    backend, _ = joblib.parallel.get_active_backend()
    return backend if type(backend).__name__ == "DaskDistributedBackend" else None


@contextlib.contextmanager
def _dask_repairs() -> Iterator[None]:
    """Make joblib cope with a Dask cluster that loses workers.

    Left alone, it waits forever for a task that Dask has given up on. While the cluster is down
    to one thread it runs the tasks in this process, which a fatal trial would then kill.
    """
    if (backend := _dask_backend()) is None:
        yield
        return
    submit = backend.submit

    def submit_and_watch(task: Any, callback: Any) -> Any:
        future = submit(task, callback=callback)
        future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
        return future

    def count_threads(n_jobs: int) -> int:
        backend.client.wait_for_workers(1, timeout=_RESTART_SECONDS)
        return max(2, sum(backend.client.nthreads().values()))

    backend.submit = submit_and_watch
    backend.effective_n_jobs = count_threads
    try:
        yield
    except BaseException:
        backend.client.cancel(list(backend._results))  # the tasks that are still queued
        raise
    finally:
        del backend.submit, backend.effective_n_jobs


def _run_in_worker(token: str, data: bytes | np.ndarray, job: Job) -> Outcome:
    try:
        with own_process():
            if token not in _loaded:
                _loaded.clear()
                _loaded[token] = load_work(data)
            work = _loaded[token]
            with fresh_start(job.seed, work.settings):
                return Outcome(job, _dump(work.trial(job.seed, **work.points[job.point])))
    except (Exception, SystemExit) as error:
        return _failure(job, error)._replace(error=None)  # an exception may not unpickle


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
