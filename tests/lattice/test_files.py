from pathlib import Path

import numpy as np
import pytest

from brian2_dca import lattice
from brian2_dca.lattice.files import write_arrays
from tests.lattice.test_running import MODELS, each_model, future


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.npz"


def saved_arrays(model, path):
    model.run(events=200)
    model.save(path)
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


@pytest.mark.parametrize(
    "model, method",
    [
        ("epitaxy", "dca"),
        ("epitaxy", "2d"),
        ("contact", "sorted"),
        ("graph", "rejection"),
        ("mixture", "composition_rejection"),
        ("mixture", "rejection"),
    ],
)
def test_files_of_format_1_continue_their_trajectories(model, method):
    """These were saved after 200 events with seed 1. Users hold such files: never rewrite them."""
    loaded = lattice.load(
        Path(__file__).parents[1] / "stored" / "lattice_1" / f"{model}-{method}.npz"
    )
    fresh = MODELS[model](method=method, seed=1)
    fresh.run(events=200)
    (t, *rest), (expected_t, *expected_rest) = future(loaded), future(fresh)
    assert t == pytest.approx(expected_t, rel=1e-12) and rest == expected_rest


def test_a_truncated_file_is_refused(path):
    MODELS["epitaxy"](seed=1).save(path)
    content = path.read_bytes()
    for length in [*range(0, len(content), 97), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="state.npz.*truncated"):
            lattice.load(path)


def test_a_changed_byte_is_refused_or_does_not_matter(path):
    model = MODELS["graph"](seed=2)
    saved_arrays(model, path)
    content, expected, refused = path.read_bytes(), future(model), 0
    places = range(0, len(content), 13)
    for place in places:
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x11]) + content[place + 1 :])
        try:
            loaded = lattice.load(path)
        except ValueError:
            refused += 1
        else:
            assert future(loaded) == expected
    assert refused > len(places) / 2


@each_model
def test_a_missing_or_misshapen_array_is_refused(make, path):
    saved = saved_arrays(make(seed=3), path)
    for name, array in saved.items():
        without = {key: value for key, value in saved.items() if key != name}
        for arrays in (without, {**saved, name: np.append(array, array)}):
            write_arrays(path, arrays)
            with pytest.raises(ValueError, match="cannot load"):
                lattice.load(path)


@pytest.mark.parametrize(
    "model, name, change, message",
    [
        ("epitaxy", "lattice_format", lambda old: old + 2, "format 3.*reads formats up to 2"),
        ("epitaxy", "model", lambda old: np.array("ising"), "unknown model 'ising'"),
        ("epitaxy", "sites.occupied", lambda old: ~old, "do not belong to the sites"),
        ("epitaxy", "settings.temperature", lambda old: -old, "temperature must be positive"),
        ("epitaxy", "settings.method", lambda old: np.array("tree"), "method 'dca'"),
        ("epitaxy", "sampler.members", lambda old: old + 100, "out of range"),
        ("epitaxy", "clock", lambda old: old[[2, 3, 0, 1]], "clock"),
        ("epitaxy", "clock", lambda old: old * np.nan, "clock"),
        ("epitaxy", "counters", lambda old: -old, "negative"),
        ("graph", "settings.targets", lambda old: old + 1, "outside the graph"),
        ("contact", "sites.infected", np.zeros_like, "impossible event"),
        ("mixture", "sites.a", lambda old: -old, "whole numbers"),
        ("mixture", "seed", lambda old: np.array(print), "not a saved lattice"),
    ],
)
def test_inconsistent_content_is_refused(model, name, change, message, path):
    saved = saved_arrays(MODELS[model](seed=4), path)
    write_arrays(path, {**saved, name: change(saved[name])})
    with pytest.raises(ValueError, match=message):
        lattice.load(path)


def test_other_files_are_refused(path):
    with pytest.raises(FileNotFoundError):
        lattice.load(path)
    np.savez(path, x=[1])
    with pytest.raises(ValueError, match="not a saved lattice"):
        lattice.load(path)
    MODELS["contact"](seed=5).save(path)
    assert type(lattice.ContactProcess.load(path)) is lattice.ContactProcess
    with pytest.raises(ValueError, match="ContactProcess, not Epitaxy"):
        lattice.Epitaxy.load(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    model = MODELS["epitaxy"](seed=6)
    saved_arrays(model, path)
    model.run(events=1)

    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        model.save(path)
    assert lattice.load(path).events == 200 and list(path.parent.iterdir()) == [path]
