"""Which .mod files of a folder run with ``channels=``, and whether their mean current is right.

    python -m benchmarks.channel_corpus FOLDER

Each file that has a membrane current and a STATE is held at -80 mV, then stepped to -20 mV and to
20 mV, once as written and once as a population. Calcium rises with the steps, for the channels
that it gates. Most of the time goes into compiling two kernels for each file.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks.harness import Table, show
from brian2_dca import NmodlError, load_mechanism
from brian2_dca.jit.calls import Playlist
from brian2_dca.jit.frames import Now
from brian2_dca.nmodl import Mechanism
from brian2_dca.nmodl.channels.extraction import extract
from brian2_dca.nmodl.channels.populations import make_channels
from brian2_dca.nmodl.engine import phases
from brian2_dca.nmodl.engine.sites import Sites
from brian2_dca.nmodl.solvers.lowering import lower
from brian2_dca.nmodl.solvers.standard import STANDARD_VALUES
from brian2_dca.progress import progress_bar

CHANNELS, SITES = 10**8, 8
DT = 0.01
# KINETIC blocks are solved by backward Euler, which needs shorter steps to serve as a reference.
REFERENCE_SUBSTEPS = 40
#: Duration in ms, voltage in mV, inner concentration of calcium in mM.
PROTOCOL = [(2, -80, 1e-4), (10, -20, 2e-3), (6, 20, 1e-2), (2, -80, 1e-4)]
TOLERANCE = 0.01
OTHER_IONS = {"reversal": -30.0, "inside": 1e-4, "outside": 2.0, "current": 0.0}

FOLLOWS, DIFFERS, SILENT = "follows the current", "differs", "runs, but carries no current"
REFUSED, STOPS = "refused", "stops with an error"
DRIVEN = "refused: events set its state (a synapse without receptors)"
NOISY, NO_CHANNEL = "has noise of its own", "no current or no STATE"
DOES_NOT_RUN = "does not run as written"
CANDIDATES = (FOLLOWS, SILENT, DIFFERS, STOPS, REFUSED)


@dataclass
class Result:
    outcome: str
    detail: str = ""
    error: float = 0.0


def _inputs(mechanism: Mechanism) -> dict[str, float]:
    """Values in the file's units. A conductance that defaults to zero would hide every fault."""
    values = {name: OTHER_IONS[ion.quantity] for name, ion in mechanism._ions.items()}
    values |= STANDARD_VALUES | {"celsius": 24.0, "diam": 10.0, "area": 300.0}
    for name, default in mechanism.parameters.items():
        if not default and name.lower().startswith(("g", "p")) and ("bar" in name or "max" in name):
            values[name] = 1e-3
    return values


def mean_current(mechanism: Mechanism, channels: int | None) -> np.ndarray:
    """Return each current's mean over the sites, as [step, current]."""
    populations = make_channels(mechanism, channels, "auto", SITES) if channels else None
    ids = np.stack([np.arange(SITES), np.zeros(SITES)])
    sites = Sites(populations.mechanism if populations else mechanism, ids, None, populations)

    def put(name: str, value: float) -> None:
        if name in mechanism._variables and name not in mechanism.states:
            sites.values(name)[...] = value * mechanism._variables[name].scale

    for name, value in _inputs(mechanism).items():
        put(name, value)
    rows, trace = [sites.row(name) for name in mechanism.currents], []
    substeps = 1 if channels else REFERENCE_SUBSTEPS
    dt, t = DT / substeps * 1e-3, np.zeros(1)
    sites.times[1] = DT / substeps
    for duration, voltage, calcium in PROTOCOL:
        put("v", voltage)
        for name, ion in mechanism._ions.items():
            if ion.quantity == "inside" and "ca" in name and not ion.written:
                put(name, calcium)
        if not sites.initialized:
            phases.initialize(sites)
            opening = phases.opening_calls(sites, Now(t), dt)
            currents = Playlist([*opening, *phases.current_calls(sites, conductance=False)])
            advance = Playlist(phases.advance_calls(sites))
        for step in range(round(duration / DT) * substeps):
            currents.play()
            if step % substeps == 0:
                trace.append(sites.data[rows, :SITES])
            advance.play()
            t += dt
    return np.mean(trace, axis=2)


def _has_noise(mechanism: Mechanism) -> bool:
    phases = lower(mechanism).phases.values()
    return bool(mechanism.noise) or any(x.startswith("draws.") for p in phases for x in p.outputs)


def examine(path: Path) -> Result:
    warnings.simplefilter("ignore")
    try:
        mechanism = load_mechanism(path)
    except NmodlError as error:
        return Result(DOES_NOT_RUN, error.cause)
    if not mechanism.currents or not mechanism.states:
        return Result(NO_CHANNEL)
    if _has_noise(mechanism):
        return Result(NOISY)
    try:
        extract(mechanism)
    except NmodlError as error:
        detail = f"line {error.line}: {error.cause}"
        return Result(DRIVEN if "set by NET_RECEIVE" in detail else REFUSED, detail)
    try:
        reference = mean_current(mechanism, None)
    except (ValueError, FloatingPointError) as error:
        return Result(DOES_NOT_RUN, str(error))
    try:
        mean = mean_current(mechanism, CHANNELS)
    except (ValueError, FloatingPointError) as error:
        return Result(STOPS, str(error).removeprefix(f"{mechanism.file}, "))
    peaks = np.abs(reference).max(axis=0)
    if not peaks.any():
        return Result(SILENT)
    worst = float(np.max(np.abs(mean - reference).max(axis=0) / np.where(peaks > 0, peaks, 1)))
    outcome = FOLLOWS if worst <= TOLERANCE else DIFFERS
    return Result(outcome, f"by {worst:.1%} of its peak", worst)


def tables(folder: Path, pattern: str = "*.mod") -> Iterator[Table]:
    paths, results = sorted(folder.rglob(pattern)), {}
    found = Parallel(-1, return_as="generator")(delayed(examine)(path) for path in paths)
    with progress_bar(len(paths), "file") as bar:
        for path, result in zip(paths, found, strict=True):
            results[str(path.relative_to(folder))] = result
            bar.update()
    counts = Counter(result.outcome for result in results.values())
    channels = sum(counts[outcome] for outcome in CANDIDATES)
    rows: list[list[object]] = [
        [x, counts[x], f"{counts[x] / max(channels, 1):.1%}"] for x in CANDIDATES
    ]
    rows += [[x, counts[x], ""] for x in (DRIVEN, NOISY, NO_CHANNEL, DOES_NOT_RUN)]
    errors = [result.error for result in results.values() if result.outcome == FOLLOWS] or [0.0]
    yield Table(
        f"{len(paths)} files with channels={CHANNELS:,}. To follow is to stay within "
        f"{TOLERANCE:.0%} of the peak; the median is {np.median(errors):.3%}",
        ["outcome", "files", "share of channels"],
        rows,
    )
    listed = [
        [name, x.outcome, x.detail] for name, x in results.items() if x.outcome in CANDIDATES[1:]
    ]
    yield Table("The channels that do not follow", ["file", "outcome", "why"], listed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pattern", default="*.mod", help="examine only the files that match")
    arguments = parser.parse_args()
    if not arguments.folder.is_dir():
        parser.error(f"{arguments.folder} is not a folder")
    show(tables(arguments.folder, arguments.pattern))
