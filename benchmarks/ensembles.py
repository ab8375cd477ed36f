"""Ensembles on one worker and on two. This needs two idle cores."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator

import joblib
import networkx as nx
from brian2 import ms, nA, prefs, run, second

import brian2_dca as dca
from benchmarks.harness import Table, best_seconds, seconds, show
from brian2_dca import ensemble

RUNS = 4
TRIAL_SECONDS = 1.3


def trials() -> dict[str, Callable[[int, float], float]]:
    """Return a trial for each engine, whose work is proportional to `size`."""
    sheet = nx.grid_2d_graph(128, 128, periodic=True)
    connectivity = dca.localized_connectivity(sheet, hops=4, p=0.64, seed=1)

    def retina(seed: int, size: float) -> float:
        neurons = dca.ThreeRateGroup(
            128 * 128,
            threshold=7,
            tau_p=1 * second,
            tau_f=10 * ms,
            tau_r=1 * second,
            connectivity=connectivity,
            seed=seed,
            dt=1 * ms,
        )
        spikes = dca.ExactSpikeMonitor(neurons)
        run(size * 50 * second)
        return spikes.num_spikes

    def mechanism(seed: int, size: float) -> float:
        sites = dca.MechanismGroup("ou_input", 10_000, seed=seed)
        run(size * 2 * second)
        return float(sites.I_ou[0] / nA)

    def epitaxy(seed: int, size: float) -> float:
        film = dca.lattice.Epitaxy(128, coverage=0.1, temperature=600, e_s=1.3, e_n=0.05, seed=seed)
        film.run(events=int(size * 10**7), progress=False)
        return film.t

    return {"retina, 128×128": retina, "10,000 noisy sites": mechanism, "epitaxy, 128×128": epitaxy}


@contextlib.contextmanager
def dask_cluster() -> Iterator[None]:
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        yield


def measure(trial: Callable[[int, float], float]) -> list[float]:
    def timed(backend: str, size: float) -> tuple[float, list]:
        results = []
        options = {"seed": 1, "sweep": {"size": [size]}, "progress": False}
        with joblib.parallel_config(backend, n_jobs=1 if backend == "sequential" else 2):
            time = best_seconds(lambda: results.extend(ensemble(trial, RUNS, **options)), 2)
        return time, results

    for backend in "sequential", "loky", "dask":  # start workers, import, load kernels
        timed(backend, 0.01)
    size = TRIAL_SECONDS / seconds(lambda: trial(1, 1.0))
    size *= TRIAL_SECONDS / seconds(lambda: trial(1, size))
    serial, expected = timed("sequential", size)
    row = [serial / RUNS]
    for backend in "loky", "dask":
        parallel, results = timed(backend, size)
        if results != expected:
            raise AssertionError(f"{backend} gave {results}, but one process gave {expected}")
        row.append(serial / parallel)
    return row


def overhead() -> Table:
    """Seeding and a fresh Brian2 for each trial, and with a folder two calls of fsync."""

    def cost(runs: int, stored: bool = False, n_jobs: int = 1) -> float:
        def work() -> None:
            with tempfile.TemporaryDirectory() as folder:
                where = folder if stored else None
                ensemble(int, runs, seed=1, n_jobs=n_jobs, folder=where, progress=False)

        return best_seconds(work, 2) / runs * 1e3

    rows = [
        ["this process", cost(2000), cost(300, stored=True)],
        ["two processes", cost(2000, n_jobs=2), cost(300, stored=True, n_jobs=2)],
    ]
    return Table("Cost of an empty trial, in ms", ["where", "in memory", "with a folder"], rows)


def tables() -> Iterator[Table]:
    target, prefs.codegen.target = prefs.codegen.target, "numpy"  # the trials generate no code
    try:
        with dask_cluster():
            rows = [[name, *measure(trial)] for name, trial in trials().items()]
        yield Table(
            f"Speed-up of an ensemble of {RUNS} trials on two workers over one",
            ["trial", "seconds per trial", "two processes", "Dask, two workers"],
            rows,
        )
        yield overhead()
    finally:
        prefs.codegen.target = target


if __name__ == "__main__":
    show(tables())
