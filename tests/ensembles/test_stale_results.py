"""Stored results are never reused in silence, nor after a model file has changed."""

import shutil
from pathlib import Path

import pytest

import brian2_dca as dca
from tests.reactions.test_sbml import converts, sbml

pytestmark = pytest.mark.usefixtures("default_brian")

LEAK = "NEURON { SUFFIX leak NONSPECIFIC_CURRENT i } BREAKPOINT { i = g*v }\n"
FILES = {
    "leak.mod": (LEAK + "PARAMETER { g = 111 }", lambda: dca.load_mechanism("leak.mod")),
    "leak.inc": ("PARAMETER { g = 111 }", lambda: dca.load_mechanism("outer.mod")),
    "model.xml": (sbml(**converts("111*A")), lambda: dca.load_sbml("model.xml")),
    "cell.swc": ("1 1 0 0 0 111 -1", lambda: dca.load_morphology("cell.swc")),
}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    Path("outer.mod").write_text(LEAK + 'INCLUDE "leak.inc"')


def resume(trial, runs=2, **options):
    return dca.ensemble(trial, runs, seed=1, folder="stored", **options)


def test_the_number_of_reused_results_is_told(capsys):
    resume(float, 37)
    assert not capsys.readouterr().err
    resume(float, 40, progress=False)
    assert "reusing 37 stored results of 40" in capsys.readouterr().err


@pytest.mark.parametrize("name", FILES)
def test_a_changed_file_is_noticed(name, capsys):
    text, load = FILES[name]

    def trial(seed):
        return load() is not None

    Path(name).write_text(text)
    assert resume(trial) == resume(trial)
    Path(name).write_text(text.replace("111", "222"))
    with pytest.raises(ValueError, match=f"another version of {name}.*check_trial=False"):
        resume(trial)
    with pytest.warns(UserWarning, match=f"more than one version of .*{name}"):
        resume(trial, 3, check_trial=False)
    Path(name).unlink()
    assert resume(trial, 3) == [True] * 3 and "unchecked" in capsys.readouterr().err


def test_a_copied_project_is_checked_by_its_own_files_also_from_workers(tmp_path, monkeypatch):
    path = Path("leak.mod").absolute()
    path.write_text(FILES["leak.mod"][0])

    def trial(seed):
        return dca.load_mechanism(path).parameters["g"] + dca.load_mechanism("pas").parameters["e"]

    resume(trial, n_jobs=2)
    assert "pas.mod" not in Path("stored/ensemble.json").read_text()
    monkeypatch.chdir(shutil.copytree(".", tmp_path / "copy"))
    Path("leak.mod").write_text(LEAK + "PARAMETER { g = 2 }")
    with pytest.raises(ValueError, match="another version of leak.mod"):
        resume(trial)
