"""Published models of ModelDB, built by their own hoc files and imported, beside NEURON's own run.

    python -m benchmarks.neuron_models FOLDER

The folder has a folder for each model, named by its number. Tables are off and the step is fixed. A
model agrees if each spike is on NEURON's step. Times are those of the loops, which take turns.
"""

import argparse
import contextlib
import os
import re
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cables import in_turns, laps_of
from benchmarks.harness import Table, seconds, show
from benchmarks.mechanisms import in_new_process
from benchmarks.neuron_random import compile_files


class Recipe(NamedTuple):
    name: str
    file: str
    end: float  # ms
    #: What the user would click or type.
    statements: str = ""


#: In place of an fstim that one model makes only when it is run.
PULSE = (
    "objref pulse\nsoma[5] pulse = new IClamp(0.5)\npulse.del = 2\npulse.dur = 1.2\npulse.amp = 5"
)
TIMED = {
    "51781": Recipe("dentate gyrus", "DG500_M7.hoc", 100, "initNet()"),
    "2488": Recipe("Mainen and Sejnowski", "demofig1.hoc", 400, "fig1d()"),
    "3343": Recipe("thalamus", "Fspin.oc", 3000),
}
FURTHER = {
    "2733": Recipe("mitral cell", "mit_init.hoc", 200),
    "2796": Recipe("CA1 cell, 1999", "fig_1a.hoc", 90, PULSE),
    "3670": Recipe("reticular nucleus", "Fig5A.hoc", 3000),
    "3810": Recipe("myelinated axon", "MRGaxon.hoc", 10),
    "26997": Recipe("interneuron network", "jnsci16_6402F3.hoc", 100),
    "48332": Recipe("Purkinje cell, 2003", "resurgesim.hoc", 300),
    "55035": Recipe("CA1 cell, 2005", "fig2A.hoc", 20),
    "80769": Recipe("Purkinje cell, 2006", "morphology_mechanisms.hoc", 300),
    "123623": Recipe("bursting cortical cell", "demo_PY_IB.hoc", 1500),
    "123815": Recipe("CA1 network", "HAM_StoRec_ser.hoc", 60),
}
#: A model that differs is run again with this relative change, to see if it magnifies rounding.
NUDGE = 1e-10
#: The lines of a main file that would run the model or show the result.
RUNNING = re.compile(rb"^(rrun|run|plotAP)\(\)\s*$", re.MULTILINE)


def built(folder, recipe):
    """Return NEURON with the model."""
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
    os.dup2(2, 1)  # models print
    os.chdir(folder)
    from neuron import h

    Path(recipe.file).write_bytes(RUNNING.sub(b"", Path(recipe.file).read_bytes()))
    h.load_file("nrngui.hoc")
    h("ismenu = batch = 0")  # as the menus of some models do
    if not (h.load_file(recipe.file) and h(recipe.statements)):
        raise RuntimeError("NEURON cannot load it")
    h.cvode_active(0)
    h.setdt()
    for name in (x for x in dir(h) if x.startswith("usetable_")):
        setattr(h, name, 0)
    return h


def imported(h):
    """Return the model and its warning. One with its own start is initialised by NEURON."""
    import brian2_dca as dca

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", dca.NmodlWarning)
        h.stdinit()
        model = dca.from_neuron()
        if has_own_start := any('state="current"' in str(x.message) for x in said):
            said.clear()
            model.active = False
            model = dca.from_neuron(state="current")
    notes = [
        x
        for y in said
        if y.category is dca.NmodlWarning
        for x in str(y.message).split("\n  - ")[1:]
    ]
    return model, has_own_start, notes


def spike_watchers(h, model):
    """Return NetCons at the places where the model's cells spike."""
    segments = [x for y in h.allsec() for x in (y(0), y(1), *y)]
    by_index = {model.compartment(x): x for x in segments}
    return [h.NetCon(x._ref_v, None, sec=x.sec) for x in map(by_index.get, model.cells._spikers)]


def compare(folder, recipe):
    """Return the cells, the compartments, NEURON's spikes, those on its step, and a remark."""
    import brian2 as b2

    h = built(folder, recipe)
    try:
        model, has_own_start, notes = imported(h)
    except ValueError as error:
        causes = re.sub(r"\S*/", "", "; ".join(str(error).split("\n  - ")[1:]))
        return "", "", "", "", f"refused: {causes}"
    spikes, steps = b2.SpikeMonitor(model.cells), round(recipe.end / h.dt)
    b2.Network(model, spikes).run(steps * h.dt * b2.ms, namespace={})
    times, cells, watchers = h.Vector(), h.Vector(), spike_watchers(h, model)
    for k, watcher in enumerate(watchers):
        watcher.record(times, cells, k)

    def spikes_in_neuron():
        h.stdinit()
        start = h.t
        for _ in range(steps + 1):
            h.fadvance()
        return {*zip(cells, np.rint((np.array([*times]) - start) / h.dt), strict=True)}

    theirs = spikes_in_neuron()
    ours = {*zip(spikes.i[:], np.rint(spikes.t / b2.ms / h.dt) + 1, strict=True)}
    verdict = "agrees" if ours == theirs else "differs, as it warns" if notes else "differs"
    if verdict == "differs":
        for segment in (x for section in h.allsec() for x in section):
            segment.cm *= 1 + NUDGE
        if (kept := len(theirs & spikes_in_neuron())) < len(theirs):
            verdict += f" as NEURON does from itself, keeping {kept}, if cm changes by {NUDGE:g}"
    remark = verdict + ', with `state="current"`' * has_own_start
    print(recipe.name, len(ours), *notes, sep="\n  ", file=sys.stderr)
    return len(model.cells), len(model.cells.compartments), len(theirs), len(ours & theirs), remark


def laps_in_neuron(folder, recipe):
    """At its best, with tables."""
    h = built(folder, recipe)
    for name in (x for x in dir(h) if x.startswith("usetable_")):
        setattr(h, name, 1)
    (context := h.ParallelContext()).set_maxstep(10)
    while True:
        h.stdinit()
        yield seconds(lambda: context.psolve(recipe.end)) * h.dt / recipe.end, 0.0


def laps_here(folder, recipe, standalone):
    import brian2 as b2

    import brian2_dca as dca

    own, h = Path.cwd(), built(folder, recipe)
    state = "current" if imported(h)[1] else "initial"
    if standalone:
        b2.set_device("cpp_standalone", build_on_run=False)
    os.chdir(own)
    warnings.simplefilter("ignore", dca.NmodlWarning)
    start = time.perf_counter()
    model = dca.from_neuron(state=state)
    taken = time.perf_counter() - start
    network = b2.Network(model, b2.SpikeMonitor(model.cells))
    for lap, _ in laps_of(network, int, recipe.end * b2.ms, standalone):
        yield lap * h.dt / recipe.end, taken


def import_seconds(cells):
    """Each cell has four sections of five segments, and 20 connections."""
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
    from neuron import h

    import brian2_dca as dca

    h.usetable_hh, rng = 0, np.random.default_rng(1)
    trees = [[h.Section().insert("hh") for _ in range(4)] for _ in range(cells)]
    for soma, *dendrites in trees:
        soma.nseg = 5
        for dendrite in dendrites:
            dendrite.connect(soma).nseg = 5
    synapses = [h.Exp2Syn(tree[1](0.5)) for tree in trees]
    senders = [trees[k][0] for k in rng.integers(0, cells, 20 * cells)]
    kept = [h.NetCon(x(0.5)._ref_v, synapses[k // 20], sec=x) for k, x in enumerate(senders)]
    return len(kept), min(seconds(dca.from_neuron) for _ in range(2))


@contextlib.contextmanager
def compiled(source):
    with tempfile.TemporaryDirectory() as folder:
        compile_files(copy := shutil.copytree(source, f"{folder}/model"), {})
        yield copy


def tables(models, numbers, is_timed):
    rows, times = [], []
    for number, recipe in ((x, y) for x, y in (TIMED | FURTHER).items() if x in numbers):
        try:
            with compiled(models / number) as folder:
                rows.append([f"{number}, {recipe.name}", *in_new_process(compare, folder, recipe)])
                if number in TIMED and is_timed:
                    sides = {"NEURON": (laps_in_neuron, folder, recipe)}
                    sides |= {x: (laps_here, folder, recipe, x) for x in (False, True)}
                    (peer, _), (runtime, taken), (standalone, _) = in_turns(sides, 3).values()
                    steps = 1e6 * peer, 1e6 * runtime, 1e6 * standalone
                    times.append([rows[-1][0], taken, *steps, peer / runtime, peer / standalone])
        except RuntimeError as error:
            print(error, file=sys.stderr)
            rows.append([f"{number}, {recipe.name}", *[""] * 4, "does not run in NEURON 9"])
        print(rows[-1], file=sys.stderr, flush=True)
    columns = ["model", "cells", "compartments", "NEURON's spikes", "on the same step", "outcome"]
    yield Table("Imported models", columns, rows)
    columns = ["model", "import (s)", "NEURON", "runtime", "standalone", "ratio", "ratio"]
    yield Table("Imported models, µs per step", columns, times)
    rows = [[n, *in_new_process(import_seconds, n)] for n in (300, 1000, 3000) * is_timed]
    yield Table("Importing cells of 20 compartments", ["cells", "connections", "time (s)"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="*", default=[*TIMED, *FURTHER])
    parser.add_argument("--untimed", action="store_true")
    options = parser.parse_args()
    show(tables(options.folder.resolve(), options.models, not options.untimed))
