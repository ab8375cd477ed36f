"""Which .mod files of a folder load and run, and how they compare with NEURON.

    python -m benchmarks.nmodl_corpus FOLDER [--only TEXT] [--no-neuron]

Each mechanism sits on a clamped compartment that steps from -70 mV to 1 mV and back; a point
mechanism also gets two events. The compared trace is the total current or, for a mechanism without
one, the concentrations that it writes, or else its states. NEURON's traces are cached by content.
"""

import argparse
import hashlib
import json
import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import brian2 as b2
import numpy as np

import brian2_dca as dca
from benchmarks.harness import Table, show
from brian2_dca.brian.mechanisms.host import dimensions_of
from brian2_dca.jit.store import cache_directory
from brian2_dca.nmodl.solvers.lowering import current_sign
from brian2_dca.nmodl.solvers.standard import STANDARD_VALUES
from brian2_dca.nmodl.syntax.text import decode

DT = 0.025  # ms
# Not to 0 mV, where the GHK equation is 0/0 in files that do not guard it.
STEPS = [(-70.0, 5.0), (1.0, 25.0), (-70.0, 10.0)]  # mV, ms
EVENTS = [2.0, 12.0]  # ms
CELSIUS, DIAMETER, LENGTH, WEIGHT = 30.0, 10.0, 10.0, 0.01
#: For what has no standard value, in NMODL's units. Calcium is high enough to open its channels.
ION_VALUES = {"reversal": -20.0, "inside": 1e-3, "outside": 2.0, "current": -1e-3}
TOLERANCE = 0.01
TRIALS = 100  # among which NEURON's trace of a noisy mechanism must not stand out

SOURCE = """
NEURON {{ SUFFIX source_{ion}  USEION {ion} WRITE i{ion} }}
ASSIGNED {{ i{ion} }}
BREAKPOINT {{ i{ion} = {value} }}
"""


def experiment(mechanism: dca.Mechanism, dt: float) -> dict:
    """What both simulators are to do, in the file's units."""
    ions = mechanism._ions
    standard = STANDARD_VALUES | {"cai": ION_VALUES["inside"]}
    written = [x for x, ion in ions.items() if ion.written and ion.quantity != "current"]
    states = [x for x in mechanism.states if not mechanism._variables[x].size]
    recorded = mechanism.currents or written or states
    return {
        "dt": dt,
        "steps": STEPS,
        "celsius": CELSIUS,
        "size": [DIAMETER, LENGTH],
        "point": mechanism.kind == "point",
        "events": [(t, WEIGHT) for t in EVENTS] if mechanism._net_receive else [],
        # Many files leave their conductance at zero, and two flat traces would prove nothing.
        "parameters": {
            name: 20.0 if name == "dur" else 1e-3
            for name, value in mechanism.parameters.items()
            if not value and re.fullmatch(r"(g|p)\w*(bar|max)\w*|g[a-zA-Z]{0,4}|amp|dur", name)
        },
        "ions": {
            name: (ion.ion, standard.get(name, ION_VALUES[ion.quantity]))
            for name, ion in ions.items()
            if ion.quantity != "current"
        },
        "sources": {
            ion.ion: SOURCE.format(ion=ion.ion, value=ION_VALUES["current"])
            for ion in ions.values()
            if ion.quantity == "current" and ion.read and mechanism.kind == "density"
        },
        "recorded": {name: current_sign(mechanism, name) for name in recorded},
        "summed": bool(mechanism.currents),
        "ion_variables": {name: ion.ion for name, ion in ions.items()},
    }


def run_here(mechanism: dca.Mechanism, setup: dict, folder: Path, cells: int = 1) -> np.ndarray:
    """The recorded values, by variable, cell and step."""
    variables, dt = mechanism._variables, setup["dt"] * b2.ms

    def quantity(name: str, value: float) -> b2.Quantity:
        return b2.Quantity(value * variables[name].scale, dimensions_of(variables[name]))

    totals = [f"total_{ion} : amp/meter**2" for ion in setup["sources"]]
    cell = b2.NeuronGroup(cells, "\n".join(["v : volt", *totals]), dt=dt)
    network = b2.Network(cell)
    ions = {name: quantity(name, value) for name, (_, value) in setup["ions"].items()}
    for ion, text in setup["sources"].items():
        (folder / "source.mod").write_text(text)
        ions[f"i{ion}"] = f"total_{ion}"
        network.add(
            dca.MechanismGroup(folder / "source.mod", cell, ions={f"i{ion}": f"total_{ion}"})
        )
    for name, ion in mechanism._ions.items():
        if ion.quantity == "current" and not ion.written:
            ions.setdefault(name, quantity(name, ION_VALUES["current"]))
    given = {"diam": DIAMETER, "area": np.pi * DIAMETER * LENGTH, **setup["parameters"]}
    given |= {x: 1.0 for x, v in variables.items() if v.role == "input" and v.unit is None}
    given.pop("celsius", None)
    parameters = {name: quantity(name, x) for name, x in given.items() if name in variables}
    group = dca.MechanismGroup(
        mechanism, cell, parameters=parameters, ions=ions, celsius=CELSIUS, seed=1
    )
    network.add(group)
    if setup["events"]:  # a spike in one step takes effect at the start of the next
        source = b2.SpikeGeneratorGroup(1, [0] * len(EVENTS), EVENTS * b2.ms - dt, dt=dt)
        synapses = dca.MechanismSynapses(source, group)
        synapses.connect(i=0, j=np.arange(cells))
        synapses.weight_ = WEIGHT * mechanism._arguments[0].scale
        network.add(source, synapses)
    names = [group._names[name] for name in setup["recorded"]]
    # Currents are computed at the start of a step, and all else at its end.
    monitor = b2.StateMonitor(group, names, True, when="groups" if setup["summed"] else "end")
    command = np.concatenate([[v / 1e3] * round(length / setup["dt"]) for v, length in STEPS])
    voltage, upcoming = cell.variables["v"].get_value(), iter(command)
    voltage[:] = command[0]
    clamp = b2.NetworkOperation(lambda: voltage.fill(next(upcoming)), dt=dt, when="before_start")
    network.add(monitor, clamp)
    network.run(len(command) * dt, namespace={})
    scales = [sign / variables[name].scale for name, sign in setup["recorded"].items()]
    return np.array([getattr(monitor, x + "_") * k for x, k in zip(names, scales, strict=True)])


def run_neuron(text: str, setup: dict) -> np.ndarray | str:
    """NEURON's traces, or why there are none. Each file gets a process of its own."""
    script = Path(__file__).with_name("neuron_clamp.py")
    job = json.dumps({"text": text, **setup})
    key = hashlib.sha256((job + version("neuron") + script.read_text()).encode()).hexdigest()[:24]
    cached = cache_directory() / "neuron" / f"{key}.json"
    if not cached.exists():
        command = [sys.executable, "-P", script, cached.parent]
        cached.parent.mkdir(parents=True, exist_ok=True)
        try:
            done = subprocess.run(command, input=job, text=True, capture_output=True, timeout=600)
        except subprocess.TimeoutExpired:
            return "NEURON did not finish"
        answer = done.stdout.rpartition("RESULT ")[2] if done.returncode == 0 else ""
        cached.write_text(answer or json.dumps("NEURON stops with an error"))
    result = json.loads(cached.read_text())
    return result if isinstance(result, str) else np.array(result)


def difference(here: np.ndarray, there: np.ndarray, summed: bool) -> float | None:
    """The largest difference as a share of NEURON's peak, or None if both traces are flat zero."""
    if summed:
        here, there = here.sum(axis=0, keepdims=True), there.sum(axis=0, keepdims=True)
    here = here[:, 0]
    if not here.any() and not there.any():
        return None
    peaks = np.maximum(np.abs(there).max(axis=1), 1e-300)
    return float((np.abs(here - there).max(axis=1) / peaks).max())


@dataclass
class Result:
    path: Path
    outcome: str
    detail: str = ""
    kind: str = ""
    error: float | None = None


def compare(
    mechanism: dca.Mechanism, text: str, here: np.ndarray, dt: float, folder: Path
) -> tuple:
    setup = experiment(mechanism, dt)
    if not setup["recorded"]:
        return "runs, nothing to compare", "", None
    there = run_neuron(text, setup)
    if isinstance(there, str):
        return "runs, but not in NEURON", there, None
    if not np.isfinite(there).all():
        return "runs, but not in NEURON", "NEURON's trace is not finite", None
    error = difference(here, there, setup["summed"])
    if error is None:
        return "runs, zero in both", "", None
    if error <= TOLERANCE:
        return "agrees", "", error
    if any(name.startswith("draws.") for name in mechanism._variables):
        trials = run_here(mechanism, setup, folder, TRIALS).sum(axis=0)
        mean = trials.mean(axis=0)
        distance = np.linalg.norm(there.sum(axis=0) - mean)
        further = np.count_nonzero(np.linalg.norm(trials - mean, axis=1) >= distance)
        detail = f"random draws: {further} of {TRIALS} trials here lie further from their mean"
        return "differs, explained" if further else "differs", detail, error
    gap = np.abs(here[:, 0] - there).max(axis=0)
    if np.allclose(here, here[..., :1], rtol=TOLERANCE, atol=0) and gap[-1] < gap[0] / 20:
        return "differs, explained", "NEURON starts off the steady state and relaxes to it", error
    fine = experiment(mechanism, dt / 10)
    there = run_neuron(text, fine)
    if not isinstance(there, str):
        small = difference(run_here(mechanism, fine, folder), there, fine["summed"])
        if small is not None and small < error / 5:
            return "differs, explained", f"time-step error: {small:.2%} at a tenth of dt", error
    return "differs", "", error


def stable_run(mechanism: dca.Mechanism, folder: Path) -> tuple[np.ndarray, float]:
    """Forward Euler on fast rates diverges at the usual step, in any simulator."""
    try:
        return run_here(mechanism, experiment(mechanism, DT), folder), DT
    except FloatingPointError:
        return run_here(mechanism, experiment(mechanism, DT / 10), folder), DT / 10


def examine(path: Path, with_neuron: bool) -> Result:
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", dca.nmodl.NmodlWarning)
        try:
            mechanism = dca.load_mechanism(path)
        except dca.NmodlError as error:
            return Result(path, "refused", f"line {error.line}: {error.cause}")
        try:
            here, dt = stable_run(mechanism, Path(name))
        except Exception as error:  # one file must not end the survey
            cause = error.__cause__ or error
            return Result(path, "stops", f"{type(cause).__name__}: {cause}", mechanism.kind)
        note = "" if dt == DT else f"finite only at dt = {dt:g} ms"
        if not with_neuron:
            return Result(path, "runs", note, mechanism.kind)
        outcome, detail, error = compare(mechanism, decode(path.read_bytes()), here, dt, Path(name))
        return Result(path, outcome, "; ".join(filter(None, [detail, note])), mechanism.kind, error)


def summary(results: list[Result]) -> Iterator[Table]:
    counts = Counter(result.outcome for result in results)
    running = len(results) - counts["refused"] - counts["stops"]
    rows = [["load and run", running, f"{running / len(results):.1%}"]]
    rows += [[name, n, f"{n / len(results):.1%}"] for name, n in counts.most_common()]
    yield Table(f"{len(results)} NMODL files", ["outcome", "files", "share"], rows)

    rows = []
    for kind in ("density", "point"):
        if errors := [r.error for r in results if r.kind == kind and r.outcome == "agrees"]:
            rows.append([kind, len(errors), f"{np.median(errors):.1e}", f"{max(errors):.1e}"])
    columns = ["mechanisms", "files", "median", "largest"]
    yield Table("Difference from NEURON as a share of the peak, where they agree", columns, rows)

    causes = Counter(r.detail.partition(": ")[2] for r in results if r.outcome == "refused")
    yield Table("Why files are refused", ["cause", "files"], causes.most_common())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="searched for .mod files at any depth")
    parser.add_argument("--only", default="", help="a regular expression that paths must contain")
    parser.add_argument("--no-neuron", action="store_true", help="only load and run")
    options = parser.parse_args()
    paths = [p for p in sorted(options.folder.rglob("*.mod")) if re.search(options.only, str(p))]
    if not paths:
        parser.error(f"no .mod files in {options.folder}")
    b2.prefs.codegen.target = "numpy"
    results = []
    for path in paths:
        result = examine(path, not options.no_neuron)
        error = "" if result.error is None else f"{result.error:.1e}"
        print(
            path.relative_to(options.folder),
            result.outcome,
            error,
            result.detail,
            sep="\t",
            flush=True,
        )
        results.append(result)
    print()
    show(summary(results))


if __name__ == "__main__":
    main()
