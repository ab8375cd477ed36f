"""The command line, and mechanisms of our own beside NEURON."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from brian2 import mV

import brian2_dca as dca
from brian2_dca.cli import main
from brian2_dca.neuron import in_neuron, verdict
from brian2_dca.neuron.protocol import protocol
from tests.brian.mechanisms import files
from tests.brian.mechanisms.test_pointers import coupled_pair

needs_neuron = pytest.mark.skipif(find_spec("neuron") is None, reason="NEURON is not installed")
CHANNEL = """NEURON { SUFFIX channel  USEION k READ ek WRITE ik  RANGE gbar }
    PARAMETER { gbar = 0.003 } ASSIGNED { v ek ik } STATE { n } INITIAL { n = 0.1 }
    BREAKPOINT { SOLVE gate METHOD cnexp  ik = gbar*n*(v - ek)/(1 + exp(-v/40)) }
    DERIVATIVE gate { n' = (1/(1 + exp(-v/9)) - n)/3 }"""


def test_check_says_which_files_run_and_why_not(tmp_path, capsys):
    (tmp_path / "good.mod").write_text(files.PULSE)
    assert main(["check", str(tmp_path)]) == 0
    (tmp_path / "c.MOD").write_text(
        "NEURON { SUFFIX c }\nINITIAL { VERBATIM abort(); ENDVERBATIM }"
    )
    (tmp_path / "nan.mod").write_text("NEURON { SUFFIX n } STATE { x } INITIAL { x = log(v) }")
    assert main(["check", str(tmp_path), str(tmp_path / "absent.mod")]) == 1
    lines = capsys.readouterr().out.replace(f"{tmp_path}/", "").splitlines()
    assert lines[2:4] == [
        "c.MOD: refused: line 2: VERBATIM with C code is not supported",
        "good.mod: runs",
    ]
    assert lines[4].startswith("nan.mod: stops: x of n became NaN") and "absent" in lines[5]
    assert lines[6] == "1 of 4 files run"
    stiff = "STATE { x } BREAKPOINT { SOLVE d METHOD euler } DERIVATIVE d { x' = p - 200*x }"
    (tmp_path / "stiff.mod").write_text(f"NEURON {{ SUFFIX s POINTER p }} ASSIGNED {{ p }} {stiff}")
    assert main(["check", str(tmp_path / "stiff.mod")]) == 0
    (tmp_path / "empty").mkdir()
    assert main(["check", str(tmp_path / "empty")]) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs file names that are not UTF-8")
def test_check_takes_a_file_whose_name_is_latin_1(tmp_path):
    (tmp_path / os.fsdecode(b"caf\xe9.mod")).write_text(CHANNEL)
    options = ["--neuron"] * bool(find_spec("neuron"))
    command = [sys.executable, "-m", "brian2_dca.cli", "check", *options, tmp_path]
    said = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "utf-8:strict"})
    assert b"caf\\udce9.mod: " in said and b"1 of 1 files run" in said


@needs_neuron
def test_check_says_why_a_solve_without_a_method_differs(tmp_path):
    (path := tmp_path / "file.mod").write_text(CHANNEL.replace(" METHOD cnexp", ""))
    found = verdict.examine(path, with_neuron=True)
    assert found.outcome == verdict.EXPLAINED and "without a METHOD" in found.detail
    job = protocol(dca.load_mechanism(path))
    assert set(verdict.in_neuron(path, job)["traces"]["n"]) == {0.1}


@pytest.mark.parametrize("unit", ["(mV)", "(mM)", "(mA/cm2)", "(uS)", "(/ms)", "(degC)"])
def test_check_gives_a_pointer_of_any_unit_its_values(tmp_path, unit):
    (path := tmp_path / "file.mod").write_text(
        f"NEURON {{ SUFFIX s POINTER p }} ASSIGNED {{ p {unit} x }} BREAKPOINT {{ x = p }}"
    )
    mechanism = dca.load_mechanism(path)
    job = protocol(mechanism)
    seen = verdict.run_clamp(mechanism, job, [])["x"]
    assert seen[:4500:3] == pytest.approx(job["pointers"]["p"][:1500])


def test_the_installed_command_shows_and_empties_the_cache(tmp_path):
    def command(*arguments):
        program = Path(sys.executable).with_name("brian2-dca")
        environment = {"BRIAN2_DCA_CACHE": str(tmp_path)}
        return subprocess.check_output([program, "cache", *arguments], env=environment, text=True)

    assert "0 entries" in command()
    (tmp_path / "kernels").mkdir()
    for name in ("a" * 32 + ".nbc", "not ours"):
        (tmp_path / "kernels" / name).write_bytes(bytes(300_000))
    assert f"{tmp_path}: 1 entries of 0.3 MB" in command() and "removed" in command("--clear")
    assert [x.name for x in (tmp_path / "kernels").iterdir()] == ["not ours"]


@needs_neuron
@pytest.mark.parametrize("name", ["PULSE", "GENERATOR", "INTEGRATOR", "RESET", "PLASTIC"])
def test_mechanisms_with_events_agree_with_neuron(tmp_path, name):
    (path := tmp_path / "file.mod").write_text(getattr(files, name))
    found = verdict.examine(path, with_neuron=True)
    assert found.outcome == verdict.AGREES and found.difference < 1e-6, found


@needs_neuron
def test_the_comparison_fails_for_each_part_of_the_experiment_that_is_changed(tmp_path):
    (path := tmp_path / "file.mod").write_text(CHANNEL)
    mechanism = dca.load_mechanism(path)
    job = protocol(mechanism)
    there = verdict.in_neuron(path, job)

    def difference(varied=there["varied"], slope=1.0, **changes):
        here = verdict.run_clamp(mechanism, job | changes, varied)
        return verdict.worst_difference(here | {"dI/dv": slope * here["dI/dv"]}, there["traces"])[0]

    assert difference() < 1e-4
    fixed = {"k": job["ions"]["k"] | {"nernst": False, "reversal": -80.5}}
    second = [job["passes"][0], (-70.0, job["passes"][1][1])]
    changed = [
        difference([]),
        difference(slope=1.01),
        difference(ions=fixed),
        difference(passes=second),
    ]
    assert min(changed) > verdict.TOLERANCE


@needs_neuron
def test_a_gap_junction_pair_agrees_with_neuron(load, run):
    verdict.neuron_folder().mkdir(parents=True, exist_ok=True)
    library = in_neuron.library_of(files.GAP, verdict.neuron_folder())
    script = f"""
from neuron import h
h.nrn_load_dll({str(library)!r})
cells = [h.Section(), h.Section()]
gaps = [h.gap(cell(0.5)) for cell in cells]
for cell, gap, other, v in zip(cells, gaps, cells[::-1], [-70, -30]):
    cell.diam, cell.L, cell.v = 10, 100/h.PI, v
    h.setpointer(other(0.5)._ref_v, "vgap", gap)
h.dt = 0.1
h.finitialize()
for _ in range(50):
    h.fadvance()
print(*(cell(0.5).v for cell in cells))"""
    theirs = subprocess.check_output([sys.executable, "-c", script], text=True).split()[-2:]
    cells, gap = coupled_pair(load(files.GAP))
    run(5, cells, gap)
    assert cells.v[:] / mV == pytest.approx(np.array(theirs, dtype=float), rel=1e-9)
