"""Seeds, order, sweeps, failures and arguments."""

import functools
import os
import pickle
import random
import signal
import sys
import threading
import time

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from brian2_dca import EnsembleError, ensemble, progress
from brian2_dca.ensembles.plan import trial_seed

pytestmark = pytest.mark.usefixtures("default_brian")
ANYWHERE = pytest.mark.parametrize("n_jobs", [1, 2])


def seeds(runs, seed=1):
    return ensemble(int, runs, seed=seed).seeds


def test_seeds_are_distinct_where_independent_draws_would_repeat():
    values = [trial_seed(1, k) for k in range(200_000)]  # 4.7 repeats expected of 32-bit draws
    assert len(set(values)) == len(values)
    assert 0 <= min(values) and max(values) < 2**32
    uniform = np.array(values) / 2**32
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(uniform[1:], uniform[:-1])[0, 1]) < 4 / len(values) ** 0.5


@given(st.integers(0, 2**64 - 2), st.integers(0, 3))
def test_more_runs_extend_an_ensemble_and_the_next_seed_shares_none(seed, runs):
    longer = seeds(runs + 2, seed)
    assert seeds(runs, seed) == longer[:runs]
    assert not set(longer) & set(seeds(runs + 2, seed + 1))


def test_results_are_in_order_when_trials_finish_out_of_order():
    first = seeds(1)[0]

    def trial(seed):
        time.sleep(0.3 * (seed == first))
        return seed, os.getpid()

    results = ensemble(trial, 8, seed=1, n_jobs=2)
    assert isinstance(results, list)
    assert [seed for seed, _ in results] == results.seeds == seeds(8)
    assert os.getpid() not in {pid for _, pid in results}
    copy = pickle.loads(pickle.dumps(results))
    assert (copy, copy.seed, copy.seeds, copy.points) == (results, 1, results.seeds, None)


@pytest.mark.parametrize("backend", ["sequential", "loky", "threading"])
def test_global_streams_start_from_the_trial_seed_and_are_given_back(backend):
    rand, python_random = np.random.rand, random.random  # as after `from ... import`

    def trial(seed):
        first = rand()
        time.sleep(0.002)  # lets another thread in
        return first, np.random.randn(), python_random()

    def expected(seed):
        stream = np.random.RandomState(seed)
        return stream.rand(), stream.randn(), random.Random(seed).random()

    np.random.seed(5)
    random.seed(5)
    mine = np.random.RandomState(5)
    assert np.random.randn() == mine.randn()  # leaves a second deviate waiting
    with joblib.parallel_config(backend):
        assert ensemble(trial, 6, seed=1, n_jobs=2) == [expected(seed) for seed in seeds(6)]
    assert np.array_equal(np.random.randn(3), mine.randn(3))
    assert random.random() == random.Random(5).random()


def test_a_folder_does_not_depend_on_the_state_of_the_global_stream(tmp_path):
    rand = np.random.rand

    def trial(seed):
        return rand()

    assert ensemble(trial, 2, folder=tmp_path) == ensemble(trial, 2, folder=tmp_path)


def test_default_seed_comes_from_the_global_stream_and_is_readable():
    np.random.seed(3)
    first, second = ensemble(int, 3), ensemble(int, 3)
    np.random.seed(3)
    assert first == ensemble(int, 3) == ensemble(int, 3, seed=first.seed) != second


@ANYWHERE
def test_closures_partials_and_large_arrays(n_jobs):
    table = np.arange(300_000.0)

    def trial(seed, scale):
        table[0] = 0.0  # a worker's copy is writable, like the original
        return scale * table[seed % table.size]

    results = ensemble(functools.partial(trial, scale=2), 4, seed=1, n_jobs=n_jobs)
    assert results == [2 * (seed % table.size) for seed in seeds(4)]


@ANYWHERE
def test_results_do_not_alias_a_reused_array(n_jobs):
    scratch = np.zeros(1)
    results = ensemble(lambda s: np.add(s, 0, out=scratch), 5, seed=1, n_jobs=n_jobs)
    assert np.ravel(results).tolist() == seeds(5)


@ANYWHERE
def test_nested_ensembles(n_jobs):
    results = ensemble(lambda s: ensemble(int, 2, seed=s, n_jobs=2), 2, seed=1, n_jobs=n_jobs)
    assert results == [seeds(2, seed) for seed in seeds(2)]


@ANYWHERE
def test_grid_sweep(n_jobs):
    def trial(seed, a, b):
        return seed, a, b

    sweep = {"a": np.array([1, 2]), "b": (name for name in "xyz")}
    results = ensemble(trial, 4, seed=1, sweep=sweep, n_jobs=n_jobs)
    assert results.points == [{"a": a, "b": b} for a in (1, 2) for b in "xyz"]
    for point, row, row_seeds in zip(results.points, results, results.seeds, strict=True):
        assert row == [(seed, point["a"], point["b"]) for seed in row_seeds]
    assert np.unique(results.seeds).size == 24
    assert ensemble(trial, 2, seed=1, sweep=results.points) == [row[:2] for row in results]


@ANYWHERE
def test_failures_are_reported_and_the_other_results_kept(n_jobs, capsys):
    all_seeds = seeds(6)

    class Unpicklable(Exception):
        def __init__(self):
            super().__init__("no good", threading.Lock())

    def trial(seed):
        if seed == all_seeds[1]:
            raise Unpicklable
        if seed == all_seeds[4]:
            sys.exit(3)
        return seed

    with pytest.raises(EnsembleError, match=rf"trial 1 \(seed {all_seeds[1]}\)") as caught:
        ensemble(trial, 6, seed=1, n_jobs=n_jobs)
    assert capsys.readouterr().err.count("failed; the others go on") == 1
    error = caught.value
    assert [(f.index, f.seed) for f in error.failures] == [(k, all_seeds[k]) for k in (1, 4)]
    assert "raise Unpicklable" in error.failures[0].traceback and "no good" in str(error)
    assert error.results == [None if k in (1, 4) else all_seeds[k] for k in range(6)]
    assert isinstance(caught.value.__cause__, Unpicklable) == (n_jobs == 1)


def test_failure_in_a_sweep_names_its_point():
    with pytest.raises(EnsembleError, match=r"trial \(1, 0\) \(seed \d+, x=0\)") as caught:
        ensemble(lambda seed, x: 1 / x, 2, seed=1, sweep={"x": [2, 0]})
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.results == [[0.5, 0.5], [None, None]]
    assert [failure.parameters for failure in error.failures] == [{"x": 0}] * 2


def check_death_is_pinned_on_its_trial(**options):
    fatal, caller = seeds(12)[3], os.getpid()
    ballast = np.zeros(200_000)  # large enough to be shared among the workers

    def trial(seed):
        assert os.getpid() != caller
        if seed == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        return seed + ballast[0]

    with pytest.raises(EnsembleError, match="worker process died") as caught:
        ensemble(trial, 12, seed=1, **options)
    assert [(failure.index, failure.seed) for failure in caught.value.failures] == [(3, fatal)]
    assert caught.value.results == [None if seed == fatal else seed for seed in seeds(12)]


def test_a_trial_that_kills_its_worker_is_the_only_failure():
    check_death_is_pinned_on_its_trial(n_jobs=2)


def test_a_trial_that_kills_its_dask_worker_is_the_only_failure(dask_client):
    with joblib.parallel_config("dask"):
        check_death_is_pinned_on_its_trial()
    dask_client.wait_for_workers(2)


def test_a_death_by_accident_costs_nothing(tmp_path):
    accident = tmp_path / "accident"
    accident.touch()

    def trial(seed):
        try:
            accident.unlink()
        except FileNotFoundError:
            return seed
        os._exit(1)

    assert ensemble(trial, 10, seed=1, n_jobs=2) == seeds(10)
    assert not accident.exists()


def test_interrupt_keeps_what_has_finished():
    third = seeds(3)[2]

    def trial(seed):
        if seed == third:
            raise KeyboardInterrupt
        return seed

    with pytest.raises(KeyboardInterrupt) as caught:
        ensemble(trial, 4, seed=1)
    assert caught.value.results == [*seeds(2), None, None]


def test_what_cannot_be_pickled_works_here_and_is_named_elsewhere(tmp_path):
    lock = threading.Lock()
    assert ensemble(lambda seed: lock, 2, seed=1) == [lock, lock]
    with pytest.raises(TypeError, match="cannot be sent to workers"):
        ensemble(lambda seed: lock.locked(), 2, seed=1, n_jobs=2)
    for options in {"n_jobs": 2}, {"folder": tmp_path}:
        with pytest.raises(EnsembleError, match="result cannot be pickled"):
            ensemble(lambda seed: threading.Lock(), 2, seed=1, **options)


@pytest.mark.parametrize("show", [True, False, None])
def test_progress_bar(show, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    ensemble(lambda seed: time.sleep(0.11), 2, seed=1, progress=show)
    assert ("| 1/2 [" in capsys.readouterr().err) == bool(show)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"trial": 3}, TypeError, "trial must be a function"),
        ({"trial": lambda: 0}, TypeError, r"cannot call trial\(seed\)"),
        ({"runs": -1}, ValueError, "runs"),
        ({"runs": 2.5}, ValueError, "runs"),
        ({"runs": 2**32 + 1}, ValueError, "runs"),
        ({"seed": -1}, ValueError, "seed"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"n_jobs": "all"}, TypeError, "n_jobs"),
        ({"sweep": {"y": [1]}}, TypeError, r"cannot call trial\(seed, y=...\)"),
        ({"sweep": {"seed": [1]}}, TypeError, "cannot call trial"),
        ({"sweep": {"x": []}}, ValueError, "is empty"),
        ({"sweep": []}, ValueError, "is empty"),
        ({"sweep": {"x": 1}}, TypeError, "must be a sequence"),
        ({"sweep": {"x": np.array(1)}}, TypeError, "must be a sequence"),
        ({"sweep": {"x": "abc"}}, TypeError, "must be a sequence"),
        ({"sweep": {"x": {"a", "b"}}}, TypeError, "must be a sequence"),
        ({"sweep": [1, 2]}, TypeError, "must map names to values"),
    ],
)
def test_bad_arguments_are_refused_before_a_folder_is_made(arguments, error, message, tmp_path):
    with pytest.raises(error, match=message):
        ensemble(**{"trial": lambda seed, x=0: x, "runs": 2, **arguments}, folder=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_imports_stay_light(run_script):
    output = run_script("""
        import sys
        from brian2_dca import ensemble

        def loaded(seed=None):
            return sorted({"brian2", "numba", "joblib", "matplotlib"} & set(sys.modules))

        print(loaded(), ensemble(loaded, 1, folder="out"))
    """)
    assert output == "[] [['joblib']]\n"
