"""Runs a file here and in NEURON, and says what came of it."""

import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from brian2_dca.brian.mechanisms.clamp import run_clamp
from brian2_dca.jit.store import cache_directory
from brian2_dca.model_files import decode
from brian2_dca.neuron.protocol import protocol
from brian2_dca.nmodl import Mechanism, NmodlError, NmodlWarning, load_mechanism
from brian2_dca.nmodl.solvers.lowering import lower

#: Traces agree if they differ by at most this share of NEURON's peak. NEURON takes dI/dv from a
#: difference quotient, and ends Newton's iteration earlier.
TOLERANCE = 1e-3
#: A peak counts as at least this large, so that rounding noise around 0 is no difference.
LEAST_PEAK = 1e-9
NEURON_SECONDS = 300

REFUSED, STOPS, RUNS = "refused", "stops", "runs"
AGREES, DIFFERS, EXPLAINED = "agrees with NEURON", "differs from NEURON", "differs, as it warns"
RANDOM, NOT_IN_NEURON = "differs by its random numbers", "runs, but not in NEURON"


@dataclass(frozen=True)
class Verdict:
    outcome: str
    detail: str = ""
    #: The largest difference from NEURON, as a share of a trace's peak.
    difference: float | None = None
    #: Whether NEURON could build the file, if that was tried.
    is_built: bool | None = None

    @property
    def is_failure(self) -> bool:
        return self.outcome in (REFUSED, STOPS, DIFFERS)


def neuron_folder() -> Path:
    return cache_directory() / "neuron"


def in_neuron(path: Path, job: Mapping[str, Any], included: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return NEURON's "traces", or else a "failure". NEURON runs the C code of a file."""
    texts = [decode(Path(file).read_bytes()) for file in [str(path), *included]]
    job = {
        **job,
        "text": texts[0],
        "included": "".join(texts[1:]),
        "folder": str(path.resolve().parent),
    }
    neuron_folder().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        script, result = Path(__file__).with_name("in_neuron.py"), Path(folder, "result.json")
        command = [sys.executable, "-P", str(script), str(neuron_folder()), str(result)]
        try:
            done = subprocess.run(
                command,
                input=json.dumps(job),
                text=True,
                errors="replace",
                capture_output=True,
                timeout=NEURON_SECONDS,
                cwd=folder,
            )
        except subprocess.TimeoutExpired:
            return {"failure": "NEURON does not finish"}
        if result.exists():
            return json.loads(result.read_text())
    return {"failure": f"NEURON stops: {''.join(done.stderr.strip().splitlines()[-1:])[:100]}"}


def worst_difference(
    here: Mapping[str, np.ndarray], there: Mapping[str, Any], share_ignored: float = 0.0
) -> tuple[float, str]:
    found = [(0.0, "")]
    for name, trace in there.items():
        theirs, finite = np.array(trace, dtype=float), np.isfinite(trace)
        peak = np.abs(theirs[finite]).max(initial=LEAST_PEAK)
        with np.errstate(invalid="ignore"):
            gaps = np.where(finite, np.abs(here[name] - theirs) / peak, np.isfinite(here[name]))
        gaps = np.sort(np.nan_to_num(gaps, nan=np.inf))
        found.append((float(gaps[-1 - int(share_ignored * len(gaps))]), name))
    return max(found)


def _compared(
    mechanism: Mechanism, here: Any, there: Mapping[str, Any], said: list[str]
) -> Verdict:
    if "failure" in there:
        return Verdict(NOT_IN_NEURON, there["failure"], None, there.get("built", True))
    # NEURON shows the effect of a WATCH only when its next step starts.
    ignored = 0.005 if "watch" in lower(mechanism).phases else 0.0
    difference, name = worst_difference(here, there["traces"], ignored)
    if not any(np.any(trace) for trace in there["traces"].values()) and not difference:
        return Verdict(RUNS, "it has nothing to compare but zeros", None, True)
    if difference <= TOLERANCE:
        return Verdict(AGREES, "", difference, True)
    detail = f"{name} is off by {difference:.2g} of its peak"
    if any("draws" in x for phase in lower(mechanism).phases.values() for x in phase.outputs):
        return Verdict(RANDOM, detail, difference, True)
    causes = [text.rpartition(": ")[2] for text in said if "NEURON" in text or "copy" in text]
    return Verdict(EXPLAINED if causes else DIFFERS, "; ".join([detail, *causes]), difference, True)


def examine(path: Path, with_neuron: bool = False, gentle: bool = False) -> Verdict:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NmodlWarning)
        try:
            mechanism = load_mechanism(path)
        except NmodlError as error:
            place = "" if error.file == str(path) else f"{error.file}, "
            return Verdict(REFUSED, f"{place}line {error.line}: {error.cause}")
        except OSError as error:
            return Verdict(REFUSED, str(error))
        job = protocol(mechanism, gentle)
        there = in_neuron(path, job, mechanism._included) if with_neuron else {}
        try:
            here = run_clamp(mechanism, job, there.get("varied", ()))
        except (ValueError, ArithmeticError, TypeError, NotImplementedError) as error:
            if isinstance(error, FloatingPointError) and not gentle:
                return examine(path, with_neuron, gentle=True)
            traces = there.get("traces", {}).values()
            also = "failure" in there or not all(np.isfinite(trace).all() for trace in traces)
            detail = f"{error}{'; NEURON gives no finite result either' * also}"
            return Verdict(STOPS, detail, None, there.get("built", True) if there else None)
    said = [str(x.message) for x in caught if issubclass(x.category, NmodlWarning)]
    said = list(
        dict.fromkeys(text for text in said if "as in NEURON" not in text and "TABLE" not in text)
    )
    return _compared(mechanism, here, there, said) if with_neuron else Verdict(RUNS)
