"""What all the models do alike."""

import _thread
import copy
import pickle
import subprocess
import sys
import threading

import networkx as nx
import numpy as np
import pytest

from brian2_dca import lattice, progress
from brian2_dca.lattice import ContactProcess, Epitaxy, ReactionDiffusion, loop
from brian2_dca.sampling import METHODS

MODELS = {
    "epitaxy": lambda **options: Epitaxy(12, 0.2, e_s=1.55, e_n=0.05, flux=0.01, **options),
    "contact": lambda **options: ContactProcess((10, 9), 1.1, **options),
    "graph": lambda **options: ContactProcess(nx.wheel_graph(60), 2.1, infected=0.5, **options),
    "mixture": lambda **options: ReactionDiffusion(7, 3, 2, 0.7, 0.1, **options),
}
each_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
each_method = pytest.mark.parametrize("method", METHODS)


def sites(model):
    return np.concatenate([array.ravel() for array in model._sites().values()]).tolist()


def future(model):
    model.run(events=500)
    return model.t, model.events, model.seed, model.method, sites(model)


@each_model
@each_method
def test_splitting_or_sampling_a_run_changes_nothing(make, method):
    whole, split, sampled = (make(method=method, seed=1) for _ in range(3))
    whole.run(until=6)
    for goal in [{"until": 0}, {"events": 0}, {"events": 77}, {"until": 3}, {"until": 3}]:
        split.run(**goal)
        assert not split.frozen
    split.run(events=10**9, until=6)
    sampled.sample(np.linspace(0, 6, 50))
    assert whole.t == split.t == sampled.t == 6
    assert future(whole) == future(split) == future(sampled) != future(make(method=method, seed=2))


@each_model
@each_method
def test_saved_and_copied_models_continue_bit_for_bit(make, method, tmp_path):
    model = make(method=method, seed=2**64 - 1)
    for goal in [{"events": 0}, {"events": 700}, {"until": 9.0}]:
        model.run(**goal)
        model.save(tmp_path / "state")
        twins = [
            lattice.load(tmp_path / "state"),
            pickle.loads(pickle.dumps(model)),
            copy.copy(model),
        ]
        assert [future(twin) for twin in twins] == [future(model)] * 3
        model = make(method=method, seed=3)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


@each_model
def test_a_sample_shows_the_state_in_force(make):
    stepped = make(seed=4)
    times, states = [0.0], [sites(stepped)]
    for _ in range(30):
        stepped.run(events=1)
        times.append(stepped.t)
        states.append(sites(stepped))
    grid = np.sort(np.append(np.nextafter(times, np.inf), np.multiply(times[1:], 1 - 1e-12)))
    expected = [states[k] for k in np.searchsorted(times, grid) - 1]
    assert make(seed=4).sample(grid, sites).tolist() == expected


def test_what_can_be_sampled():
    film = MODELS["epitaxy"](seed=5)
    assert film.sample([0, 1], "occupied").shape == (2, 12, 12)
    assert film.sample([1, 2, 2], "t").tolist() == [1, 2, 2]
    assert film.sample([2]) == [film.island_density]
    assert film.sample([]).shape == (0,)
    assert np.array_equal(film.sample([2, 200], "island_sizes")[1], film.island_sizes)
    for error, message, call in [
        (ValueError, "unknown observable 'size'.*coverage", lambda: film.sample([300], "size")),
        (ValueError, "sorted", lambda: film.sample([400, 300])),
        (ValueError, "before 200", lambda: film.sample([1, 300])),
        (ValueError, "absolute time", lambda: film.run(until=1)),
        (ValueError, "finite", lambda: film.run(until=np.inf)),
        (ValueError, "events", lambda: film.run(events=-1)),
        (TypeError, "events=, until=", film.run),
    ]:
        with pytest.raises(error, match=message):
            call()
        assert film.t == 200


FROZEN = {
    "empty": (lambda m: Epitaxy(4, 0, method=m), "occupied", np.eye(4)),
    "full": (lambda m: Epitaxy(4, 1, flux=1, method=m), "occupied", np.eye(4)),
    "cold": (lambda m: Epitaxy(4, 0.5, temperature=1, flux=-0.0, method=m), "temperature", 600),
    "healthy": (lambda m: ContactProcess(9, 2, infected=0, method=m), "infected", np.ones(9)),
    "still": (lambda m: ReactionDiffusion(3, 2, 0, -0.0, method=m), "b", np.ones((3, 3))),
}


@each_method
@pytest.mark.parametrize("make, name, value", FROZEN.values(), ids=FROZEN)
def test_a_frozen_lattice_ends_its_run_and_resumes_after_a_change(make, name, value, method):
    model = make(method)
    model.run(events=5)
    assert (model.frozen, model.t, model.events) == (True, 0, 0)
    model.run(until=7)
    model = copy.copy(model)
    assert (model.frozen, model.t, model.events) == (True, 7, 0)
    setattr(model, name, value)
    assert not model.frozen and np.array_equal(getattr(model, name), value)
    model.run(events=1)
    assert model.events == 1 and 7 < model.t < np.inf


@each_method
def test_time_never_runs_backwards_on_the_way_to_extinction(method):
    process = ContactProcess(nx.DiGraph([(0, 1), (0, 2), (2, 3)]), 1e9, recovery=1e-6, seed=6)
    if method == "rejection":
        process.infection = 1e-5  # it would reject 1e15 proposals for each recovery
    process.method, times = method, [0.0]
    while not process.frozen:
        process.run(events=1)
        times.append(process.t)
    assert (np.diff(times) >= 0).all() and 1e4 < times[-1] < 1e8


def test_a_refused_change_loses_nothing():
    film, twin = MODELS["epitaxy"](seed=7), MODELS["epitaxy"](seed=7)
    changes = [("occupied", np.ones((3, 3))), ("temperature", 0), ("method", "x"), ("flux", None)]
    for name, value in changes:
        with pytest.raises((TypeError, ValueError), match=name):
            setattr(film, name, value)
    with pytest.raises(ValueError, match="read-only"):
        film.occupied[0, 0] = True
    assert future(film) == future(twin)


def test_an_assigned_array_of_any_layout_is_copied():
    film, pattern = Epitaxy(5), np.tri(5, dtype=bool).T
    film.occupied = pattern
    pattern[:] = False
    assert np.array_equal(film.occupied, np.tri(5).T)


def test_without_a_seed_numpys_global_stream_decides():
    np.random.seed(8)
    first, second = MODELS["contact"](), MODELS["contact"]()
    np.random.seed(8)
    assert MODELS["contact"]().seed == first.seed != second.seed
    assert future(MODELS["contact"](seed=first.seed)) == future(first)


@pytest.mark.parametrize("start", [2**31 - 5, 2**32 - 5, 2**53])
def test_counters_do_not_wrap(start):
    process = MODELS["contact"](seed=9)
    process._state.run.counters[[loop.EVENTS, loop.ATTEMPTS]] = start
    process.run(events=11)
    assert copy.copy(process).events == process.attempts == start + 11


@pytest.mark.parametrize("method", ["dca", "rejection"])
def test_ctrl_c_leaves_a_state_on_the_same_trajectory(method):
    process, twin = (ContactProcess(500, 4.0, method=method, seed=10) for _ in range(2))
    process.run(events=1)
    timer = threading.Timer(0.2, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        process.run(events=10**9, progress=False)
    timer.join()
    twin.run(until=process.t + 1)
    process.run(until=process.t + 1)
    assert future(process) == future(twin)


def test_a_long_run_shows_progress_on_a_terminal_or_if_asked(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    model = MODELS["contact"](seed=11)
    model.run(events=100, progress=False)
    model.run(events=100)
    assert capsys.readouterr().err == ""
    model.run(events=1500, progress=True)
    assert "0/1,500 [00:00<?, ?event/s" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    model.sample([50.0])
    assert "?t/s" in capsys.readouterr().err


def test_the_loop_gives_way_when_events_suddenly_become_slow():
    """Once the lone atoms have stuck, "rejection" tries the whole lattice for each event."""
    film = Epitaxy(128, method="rejection", seed=12)
    film._batch = 10**6
    next(film._batches(10**5, np.inf))
    assert 0 < film.events < 10**5


def test_brian2_is_not_imported():
    code = "import sys, brian2_dca.lattice; sys.exit('brian2' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
