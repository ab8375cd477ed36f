"""Resuming from a results folder."""

import hashlib
import json
import os
import pickle
import signal
import time

import numpy as np
import pytest

from brian2_dca import EnsembleError, ensemble
from brian2_dca.storage import atomic_write

pytestmark = pytest.mark.usefixtures("default_brian")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "deep" / "results"


@pytest.fixture
def calls():
    return []


@pytest.fixture
def trial(calls):
    def trial(seed, x=0):
        calls.append(seed)
        return np.random.rand() + x

    return trial


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


# While the file "hold" exists, only the first five trials to start ever finish.
SCRIPT = """
    import os, sys, time
    from pathlib import Path
    import numpy as np
    from brian2_dca import ensemble

    def trial(seed):
        with open("started", "a") as log:
            print(seed, file=log)
        while os.path.exists("hold") and str(seed) not in Path("started").read_text().split()[:5]:
            time.sleep(0.01)
        return np.random.rand()

    results = ensemble(trial, 12, n_jobs=int(sys.argv[1]), folder="results")
    print([results.seed, *results])
"""


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_killed_ensemble_resumes_with_no_trial_lost_or_repeated(
    stop, n_jobs, start_script, run_script, tmp_path
):
    def started():
        log = tmp_path / "started"
        return [int(seed) for seed in log.read_text().split()] if log.exists() else []

    (tmp_path / "hold").touch()
    process = start_script(SCRIPT, n_jobs)
    deadline = time.monotonic() + 120
    while len(list(tmp_path.glob("results/trial-*"))) < 5 or len(started()) < 5 + n_jobs:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)
    with pytest.raises(RuntimeError, match="another ensemble is running"):
        ensemble(int, 12, folder=tmp_path / "results")
    os.killpg(process.pid, stop)
    _, errors = process.communicate(timeout=60)
    assert stop == signal.SIGKILL or "5 of 12 trials had finished" in errors

    finished = started()[:5]
    (tmp_path / "hold").unlink()
    (tmp_path / "started").unlink()
    seed, *values = json.loads(run_script(SCRIPT, 1))
    whole = ensemble(lambda seed: np.random.rand(), 12, seed=seed)
    assert values == whole
    assert sorted(finished + started()) == sorted(whole.seeds)


def test_only_missing_trials_run(trial, calls, folder):
    sweep = {"x": [1, 2]}
    first = ensemble(trial, 2, seed=1, sweep=sweep, folder=folder)
    more = ensemble(trial, 3, seed=1, sweep=sweep, folder=str(folder))
    assert ensemble(trial, 2, seed=1, sweep={"x": np.array([1, 2])}, folder=folder) == first
    assert sorted(calls) == sorted(np.ravel(more.seeds))
    assert more == ensemble(trial, 3, seed=1, sweep=sweep)


def test_default_seed_is_the_folders_and_the_callers_stream_moves_alike(trial, folder):
    np.random.seed(1)
    first, following = ensemble(trial, 2, folder=folder), np.random.rand()
    np.random.seed(1)
    ensemble(trial, 2, folder=folder)
    assert np.random.rand() == following
    assert ensemble(trial, 3, folder=folder) == ensemble(trial, 3, seed=first.seed)


def test_failed_trials_run_again_once_repaired(calls, folder):
    with pytest.raises(EnsembleError) as caught:
        ensemble(lambda seed: 1 / (seed % 2), 8, seed=1, folder=folder)
    failed = [failure.seed for failure in caught.value.failures]
    assert 0 < len(failed) < 8

    def repaired(seed):
        calls.append(seed)
        return 1.0

    with pytest.raises(ValueError, match="another trial.*check_trial=False"):
        ensemble(repaired, 8, seed=1, folder=folder)
    assert ensemble(repaired, 8, seed=1, folder=folder, check_trial=False) == [1.0] * 8
    assert calls == failed
    with pytest.raises(ValueError, match="another trial"):
        ensemble(repaired, 8, seed=1, folder=folder)


def test_folder_without_results_takes_any_arguments(folder):
    with pytest.raises(EnsembleError):
        ensemble(lambda seed: 1 / 0, 2, seed=1, folder=folder)
    assert ensemble(int, 2, seed=2, folder=folder) == ensemble(int, 2, seed=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed=1, not seed=2"),
        ({"sweep": None}, "a sweep of 2 points, not no sweep"),
        ({"sweep": {"x": [1, 2, 3]}}, "a sweep of 2 points, not a sweep of 3 points"),
        ({"sweep": {"x": [1, 3]}}, "point 1 is {'x': 2}, not {'x': 3}"),
    ],
)
def test_other_arguments_are_refused_and_nothing_changes(change, message, trial, folder):
    arguments = {"seed": 1, "sweep": {"x": [1, 2]}, "folder": folder}
    ensemble(trial, 2, **arguments)
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        ensemble(trial, 3, **arguments | change, check_trial=False)
    assert contents(folder) == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data, other: b"",
        lambda data, other: data[: len(data) // 2],
        lambda data, other: data[:-1],
        lambda data, other: data[:15] + bytes([data[15] ^ 1]) + data[16:],
        lambda data, other: other,
    ],
)
def test_damaged_result_is_computed_again(damage, trial, calls, folder):
    results = ensemble(trial, 3, seed=1, folder=folder)
    intact = contents(folder)
    name = "trial-000001.pkl"
    (folder / name).write_bytes(damage(intact[name], intact["trial-000002.pkl"]))
    (folder / f".{name}.0123.partial").write_bytes(b"left by a killed process")
    calls.clear()
    with pytest.warns(UserWarning, match=f"1 damaged.*{name}"):
        assert ensemble(trial, 3, seed=1, folder=folder) == results
    assert calls == [results.seeds[1]]
    assert contents(folder).keys() == intact.keys() and contents(folder)[name] == intact[name]


class Result:
    pass


def test_result_whose_class_is_gone_is_not_overwritten(folder, monkeypatch):
    ensemble(lambda seed: Result(), 1, seed=1, folder=folder)
    before = contents(folder)
    monkeypatch.delitem(globals(), "Result")
    with pytest.raises(ValueError, match="intact, but cannot be loaded.*Result"):
        ensemble(int, 1, seed=1, folder=folder, check_trial=False)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:40], "is damaged"),
        (lambda text: "[]", "does not describe"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "format version 2"),
        (lambda text: text.replace('"seed"', '"weed"'), "no valid 'seed'"),
    ],
)
def test_bad_manifest(edit, message, folder):
    ensemble(int, 1, seed=1, folder=folder)
    manifest = folder / "ensemble.json"
    manifest.write_text(edit(manifest.read_text()))
    with pytest.raises(ValueError, match=message):
        ensemble(int, 1, seed=1, folder=folder)


def test_foreign_folder_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(ValueError, match="not a results folder"):
        ensemble(int, 1, folder=tmp_path)
    with pytest.raises(NotADirectoryError):
        ensemble(int, 1, folder=tmp_path / "thesis.tex")
    assert os.listdir(tmp_path) == ["thesis.tex"]


def test_read_only_folder_can_be_read(folder, monkeypatch):
    results = ensemble(int, 2, seed=1, folder=folder)
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # modes do not bind root
    assert ensemble(int, 2, seed=1, folder=folder) == results
    with pytest.raises(PermissionError, match="read-only"):
        ensemble(int, 3, seed=1, folder=folder)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_full_disk_stops_the_ensemble_and_loses_no_result(n_jobs, folder, monkeypatch):
    results = ensemble(int, 2, seed=1, folder=folder)
    before = contents(folder)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space") as caught:
        ensemble(int, 9, seed=1, folder=folder, n_jobs=n_jobs)
    assert caught.value.results[:2] == results and caught.value.results.count(None) == 6
    assert contents(folder) == before


def test_format_version_1_still_opens(tmp_path):
    """The folder is built from the documented format. Never update these values."""
    point = {"hash": "f87006291fb6827099a7c983c1cbf99d", "text": "{'x': 0.5}"}
    manifest = {"format": "brian2_dca ensemble", "version": 1, "seed": 1, "sweep": [point]}
    manifest |= {"python": "3.10", "trial": [{"the trial": "0" * 32}]}
    (tmp_path / "ensemble.json").write_text(json.dumps(manifest))
    seeds = [2850103244, 2717716034, 4199021808]
    for run in 0, 2:
        data = pickle.dumps(f"stored {run}", protocol=5)
        checksum = hashlib.sha256(seeds[run].to_bytes(4, "little") + data).digest()
        (tmp_path / f"trial-0000-{run:06d}.pkl").write_bytes(data + checksum)

    arguments = {"trial": lambda seed, x: seed, "runs": 3, "sweep": {"x": [0.5]}}
    with pytest.raises(ValueError, match="Python 3.10.*check_trial=False"):
        ensemble(**arguments, folder=tmp_path)
    results = ensemble(**arguments, folder=tmp_path, check_trial=False)
    assert results == [["stored 0", seeds[1], "stored 2"]]
    assert pickle.loads((tmp_path / "trial-0000-000001.pkl").read_bytes()) == seeds[1]


def test_atomic_write_replaces_all_or_nothing(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"file": b"old"}
    with atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert contents(tmp_path) == {"file": b"new"}


def test_atomic_write_treats_modes_links_and_bad_paths_like_open(tmp_path):
    plain, path, link = tmp_path / "plain", tmp_path / ("x" * 250), tmp_path / "link"
    plain.touch()
    with atomic_write(path):
        pass
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink() and path.read_bytes() == b"new"
    assert path.stat().st_mode & 0o777 == 0o640
    with pytest.raises(FileNotFoundError, match="absent/file'"):
        atomic_write(tmp_path / "absent" / "file").__enter__()
    with pytest.raises(IsADirectoryError):
        atomic_write(tmp_path).__enter__()
