"""Running jobs on a Dask cluster, whose workers may come and go.

Tasks go straight to the client of joblib's backend. Joblib would count the workers once, give up on
an empty cluster, and wait for ever for a task that has killed its worker.
"""

import itertools
import sys
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from typing import Any

from distributed import KilledWorker, as_completed

from brian2_dca.ensembles.plan import Job

#: The scheduler knows of this many tasks at a time. An adaptive cluster grows by what it knows of.
BACKLOG = 4096
_LARGE = 2**14  # bytes from which the study is sent once, and not with each task


def results_on(
    backend: Any,
    task: Callable[[bytes, Job], Any],
    data: bytes,
    jobs: list[Job],
    died: Callable[[Job, BaseException], Any],
) -> Generator[Any, None, None]:
    """Yield ``task(data, job)`` as each arrives, or ``died(job, error)`` if it kills a worker."""
    client, options = backend.client, {**backend.submit_kwargs, "pure": False}
    if not client.nthreads():
        print("brian2_dca: waiting for the cluster's first worker ...", file=sys.stderr)
    running: dict[Any, Job] = {}
    arrivals = as_completed(loop=client.loop)

    def share() -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Unlike scattered data, a task's result survives the worker that holds it.
            return data if len(data) <= _LARGE else client.submit(bytes, data, **options)

    def submit(some: Iterable[Job], shared: Any) -> None:
        for job in some:
            future = client.submit(task, shared, job, **options)
            running[future] = job
            arrivals.add(future)

    waiting, suspects, shared = iter(jobs), list[Job](), share()
    try:
        submit(itertools.islice(waiting, BACKLOG), shared)
        for future in arrivals:
            job = running.pop(future)
            try:
                yield future.result()
            except (KilledWorker, CancelledError):
                suspects.append(job)
            submit(itertools.islice(waiting, 1), shared)
        # Dask blames a death on all that a worker was given, so each of those runs again alone.
        for job in suspects:
            submit([job], share())
            try:
                yield next(arrivals).result()
            except KilledWorker as error:
                yield died(job, error)
    finally:
        if client.status == "running":
            client.cancel([future for future in running if not future.done()])
