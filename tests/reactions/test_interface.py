"""Arguments, results, pickles, progress and Ctrl-C."""

import _thread
import copy
import pickle
import signal
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest

from brian2_dca.reactions import ReactionNetwork, runs
from tests.reactions.models import BIRTH_DEATH, same

DIMERS = ReactionNetwork([("2 P -> P2", 0.01), ("P2 -> 2 P", 1)])


def test_a_result():
    result = DIMERS.simulate({"P": 100}, [0, 1, 2], runs=4, seed=5)
    assert DIMERS.species == result.species == tuple(result) == ("P", "P2")
    assert result["P"].shape == (4, 3) and result["P"].dtype == np.int64
    assert (result["P"][:, 0] == 100).all() and (result["P"] + 2 * result["P2"] == 100).all()
    assert np.array_equal(result.mean("P2"), np.mean(result["P2"], axis=0))
    assert np.array_equal(result.std("P2"), np.std(result["P2"], axis=0, ddof=1))
    assert (result.seed, result.method, result.tolerance) == (5, "cdf", None)
    assert repr(result) == "<ReactionResult: 4 runs, 3 times, 2 species, method='cdf', seed=5>"
    assert not DIMERS.simulate({"P": 100}, [1]).std("P").any()


def test_missing_parts_of_a_result():
    result = DIMERS.simulate({"P": 100}, [1], record=["P2"])
    with pytest.raises(KeyError, match="'P' was not recorded"):
        result["P"]
    with pytest.raises(KeyError, match="unknown species 'p2'; did you mean 'P2'"):
        result.mean("p2")
    with pytest.raises(ValueError, match="log_events=True"):
        result.event_log()


def test_the_plot_shows_the_means():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = DIMERS.simulate({"P": 100}, [0, 1, 2], runs=4, seed=5)
    ax = result.plot()
    assert [line.get_label() for line in ax.lines] == ["P", "P2"]
    assert result.plot("P2", ax=ax) is ax and len(ax.lines) == 3
    assert np.array_equal(ax.lines[2].get_ydata(), result.mean("P2"))
    pyplot.close(ax.figure)


def test_the_seed_comes_from_numpy_by_default():
    results = []
    for seed in [1, 1, 2]:
        np.random.seed(seed)
        results.append(DIMERS.simulate({"P": 100}, [1, 2], runs=9))
    assert same(*results[:2]) and not same(*results[1:])
    assert same(results[2], DIMERS.simulate({"P": 100}, [1, 2], runs=9, seed=results[2].seed))


@pytest.mark.parametrize("threads", [1, 3])
def test_logs_longer_than_the_buffer_replay_their_runs(threads):
    initial = {"P": [100, 0, 101, 1, 300]}
    result = DIMERS.simulate(initial, [3000], 5, seed=1, log_events=True, threads=threads)
    assert result.events.max() > 2 * runs.LOG_BUFFER
    for run in range(5):
        log = result.event_log(run)
        assert len(log) == result.events[run] and (np.diff(log.t) > 0).all()
        assert [initial["P"][run], *log["P"][-1:]][-1] == result["P"][run, 0]
    assert next(iter(log)) == (log.t[0], log.reaction[0])
    with pytest.raises(ValueError, match="run must be an integer of at most 4"):
        result.event_log(5)
    with pytest.raises(KeyError, match="unknown species 'Q'"):
        log["Q"]


def test_memory_does_not_grow_with_the_events():
    DIMERS.simulate({"P": 100}, [1])
    tracemalloc.start()
    try:
        result = DIMERS.simulate({"P": 100}, [100_000], seed=1, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.events[0] > 10**6 and peak < 200_000


def test_a_new_model_needs_no_compilation():
    BIRTH_DEATH.simulate({"X": 1}, [1], method="linear")
    compiled = len(runs.advance.signatures)
    network = ReactionNetwork([("3 A -> B", 1), ("-> A", "exp(-B)"), ("B + A ->", 2)])
    network.simulate({"A": [1, 2]}, [1], 2, method="linear", log_events=True, record=[], threads=2)
    assert len(runs.advance.signatures) == compiled


def test_pickles():
    result = BIRTH_DEATH.simulate({"X": 50}, [1, 5], 3, seed=1, log_events=True)
    for duplicate in [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]:
        network, stored, log = map(duplicate, [BIRTH_DEATH, result, result.event_log(2)])
        assert network.parameters == {"mu": 0.11} and network.reactions == BIRTH_DEATH.reactions
        assert same(result, network.simulate({"X": 50}, [1, 5], 3, seed=1))
        assert same(result, stored) and stored.seed == 1
        assert np.array_equal(stored.event_log(2)["X"], log["X"]) and len(log) > 10
    assert b"numba" not in pickle.dumps(result) and b"Tables" not in pickle.dumps(result)


def test_an_unknown_format_version_is_refused():
    result = BIRTH_DEATH.simulate({"X": 50}, [1], log_events=True)
    for item in [BIRTH_DEATH, result, result.event_log()]:
        with pytest.raises(ValueError, match="format version 3, .* only versions up to 2"):
            object.__new__(type(item)).__setstate__({**item.__getstate__(), "version": 3})


def test_a_network_cannot_be_changed_behind_its_tables():
    parameters = {"k": 1}
    network = ReactionNetwork([("X ->", "k*X")], parameters)
    parameters["k"] = 2
    assert network.parameters["k"] == 1
    with pytest.raises(TypeError):
        network.parameters["k"] = 2


@pytest.mark.parametrize(
    "reactions, parameters, error, cause",
    [
        ([], None, ValueError, "at least one reaction"),
        ("X ->", None, TypeError, "list of .equation, rate. pairs"),
        ({"X ->": 1}, None, TypeError, "list of .equation, rate. pairs"),
        (["X ->"], None, TypeError, "reaction 0 must be a pair"),
        ([("A -> B", 1, 2)], None, TypeError, "reaction 0 .* must be a pair"),
        ([(1, "X ->")], None, TypeError, "equation of reaction 0 must be a string"),
        ([("X ->", -1)], None, ValueError, r"rate of reaction 0 \('X ->'\) must be at least 0"),
        ([("X ->", np.nan)], None, ValueError, "must be finite"),
        ([("X ->", 1e300)], None, ValueError, "1e.280"),
        ([("X ->", None)], None, TypeError, "must be a number"),
        ([("X ->", "k")], {"k": "1"}, TypeError, "parameter 'k' must be a number"),
        ([("X ->", "k")], {"k": np.inf}, ValueError, "parameter 'k' must be finite"),
        ([("X ->", "k")], [1], TypeError, "parameters must map names"),
        ([("X ->", 1)], {"X": 1}, ValueError, "'X' is both a species and a parameter"),
    ],
)
def test_bad_networks(reactions, parameters, error, cause):
    with pytest.raises(error, match=cause):
        ReactionNetwork(reactions, parameters)


@pytest.mark.parametrize(
    "options, error, cause",
    [
        ({"initial": {"x": 1}}, ValueError, "unknown species 'x' in initial; did you mean 'X'"),
        ({"initial": {"X": -1}}, ValueError, "initial count of X must be an integer of at least 0"),
        ({"initial": {"X": 1.5}}, ValueError, "initial count of X must be an integer"),
        ({"initial": {"X": 2**53}}, ValueError, "at most 9007199254740991"),
        ({"initial": {"X": "1"}}, TypeError, "initial count of X"),
        ({"initial": {"X": [1, 2, 3]}}, ValueError, "one for each of the 2 runs"),
        ({"initial": {"X": [1, -2]}}, ValueError, "at least 0, got -2"),
        ({"initial": [1]}, TypeError, "initial must map species to counts"),
        ({"times": [0, 2, 1]}, ValueError, "times must be sorted"),
        ({"times": [-1, 1]}, ValueError, "must not start before 0"),
        ({"times": [np.inf]}, ValueError, "times must be finite"),
        ({"times": []}, ValueError, "at least one sample time"),
        ({"times": 5}, ValueError, "one-dimensional"),
        ({"runs": 0}, ValueError, "runs must be an integer of at least 1"),
        ({"method": "gillespie"}, ValueError, "unknown method 'gillespie'.*tau_leap"),
        ({"seed": -1}, ValueError, "seed"),
        ({"threads": 0}, ValueError, "threads"),
        ({"max_events": -1}, ValueError, "max_events"),
        ({"record": ["Y"]}, ValueError, "unknown species 'Y' in record"),
        ({"record": True}, TypeError, "record must be"),
        ({"tolerance": 0.1}, ValueError, "tolerance is for method"),
        ({"method": "tau_leap", "tolerance": 0}, ValueError, "tolerance must be positive"),
        ({"method": "tau_leap", "tolerance": 2}, ValueError, "tolerance must be in"),
        ({"method": "tau_leap", "log_events": True}, ValueError, "needs an exact method"),
    ],
)
def test_bad_arguments(options, error, cause):
    with pytest.raises(error, match=cause):
        BIRTH_DEATH.simulate(**{"initial": {"X": 1}, "times": [1], "runs": 2, **options})


@pytest.mark.parametrize("threads", [1, 2])
def test_progress_moves_within_a_run_and_ends_complete(threads, monkeypatch):
    seen = []

    def watched_bar(total, unit, show):
        bar = progress_bar(total, unit, show)
        update = bar.update
        bar.update = lambda amount: (update(amount), seen.append(bar.n))
        return bar

    progress_bar = runs.progress_bar
    monkeypatch.setattr(runs, "progress_bar", watched_bar)
    monkeypatch.setattr(runs, "MAX_BUDGET", 1000)
    DIMERS.simulate({"P": 100}, [500], 2, seed=1, threads=threads, progress=True)
    assert seen == sorted(seen) and 0 <= seen[1] < 0.2 and seen[-1] == pytest.approx(2)
    assert len(set(seen)) > 20


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_all_threads(threads):
    expected = DIMERS.simulate({"P": 100}, [1], 4, seed=1)
    # A process that was started in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):  # and not the event limit, seconds later
            threading.Timer(0.1, _thread.interrupt_main).start()
            DIMERS.simulate({"P": 100}, [1e12], 4, threads=threads, progress=False)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not [thread for thread in threading.enumerate() if "brian2_dca" in thread.name]
    assert same(expected, DIMERS.simulate({"P": 100}, [1], 4, seed=1))


def test_brian2_is_not_imported():
    script = "import sys, brian2_dca; brian2_dca.ReactionNetwork; print('brian2' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
