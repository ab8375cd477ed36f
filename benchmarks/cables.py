"""A network of branched hh cells beside NEURON, CoreNEURON and Arbor, and the cost of its size.

Each side lives in a process of its own, and they take turns. Times are those of the loops.
"""

import contextlib
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import brian2 as b2
import numpy as np
from brian2 import cm, ms, nA, ohm, um

import brian2_dca as dca
from benchmarks.harness import Table, seconds, show, whole_process

CELLS, INPUTS, DT, END, ROUNDS = 256, 20, 0.025, 25.0, 7  # ms
#: A soma, and a binary tree of 15 sections with so many compartments: 196 in all.
SOMA, LENGTH, SEGMENTS, SECTIONS = 20.0, 120.0, 13, 15  # um
WEIGHT, DELAY, TAUS = 0.002, 2.0, (0.5, 2.0)  # uS, ms


def diameter(section):
    return 3.0 * 0.7 ** int(np.log2(section + 1))


def wiring(cells):
    """Return each cell's steady input in nA, and the senders of its synapse."""
    rng = np.random.default_rng(1)
    return rng.uniform(0.6, 1.0, cells), rng.integers(0, cells, (cells, INPUTS))


def network_here(cells=CELLS, threads=1):
    sections = [b2.Cylinder(SOMA * um, 1, SOMA * um, type="soma")]
    for k in range(SECTIONS):
        sections.append(b2.Cylinder(diameter(k) * um, SEGMENTS, LENGTH * um))
        sections[(k + 1) // 2]["LR"[k % 2]] = sections[-1]
    group = dca.CableGroup(cells, sections[0], Ri=100 * ohm * cm, threads=threads, dt=DT * ms)
    drive, senders = wiring(cells)
    group.insert("hh")
    group.place("iclamp", dur=1e9 * ms, amp=drive * nA)
    target = group.place("exp2syn", tau1=TAUS[0] * ms, tau2=TAUS[1] * ms)
    synapses = dca.MechanismSynapses(group, target, delay=DELAY * ms)
    synapses.connect(i=senders.ravel(), j=np.repeat(np.arange(cells), INPUTS))
    synapses.weight = WEIGHT
    spikes = b2.SpikeMonitor(group)
    return b2.Network(group, synapses, spikes), spikes


def laps_of(network, count, duration, standalone):
    """Yield the seconds of a run from the start, and `count()`, again and again."""
    if standalone:
        network.run(duration, namespace={})
        b2.device.build(directory="program", with_output=False)
    else:
        network.store()
    while True:
        if standalone:
            b2.device.run(with_output=False)
        else:
            network.restore()
            network.run(duration, namespace={})
        yield b2.device._last_run_time, count()


def here(standalone, threads):
    if standalone:
        b2.set_device("cpp_standalone", build_on_run=False)
    network, spikes = network_here(threads=threads)
    yield from laps_of(network, lambda: int(spikes.num_spikes), END * ms, standalone)


def in_neuron(tables, core):
    from neuron import coreneuron, h

    h.load_file("stdrun.hoc")
    context, kept, times, gids = h.ParallelContext(), [], h.Vector(), h.Vector()
    drive, senders = wiring(CELLS)
    somata = [h.Section() for _ in range(CELLS)]
    for gid, soma in enumerate(somata):
        soma.L = soma.diam = SOMA
        sections = [soma, *(h.Section() for _ in range(SECTIONS))]
        for k, section in enumerate(sections[1:]):
            section.L, section.diam, section.nseg = LENGTH, diameter(k), SEGMENTS
            section.connect(sections[(k + 1) // 2](1))
        for section in sections:
            section.insert("hh").Ra = 100
        kept += [sections, clamp := h.IClamp(soma(0.5))]
        clamp.dur, clamp.amp = 1e9, drive[gid]
        context.set_gid2node(gid, 0)
        context.cell(gid, h.NetCon(soma(0.5)._ref_v, None, 0, 0, 0, sec=soma))
    for soma, own in zip(somata, senders, strict=True):
        kept.append(target := h.Exp2Syn(soma(0.5)))
        target.tau1, target.tau2 = TAUS
        for source in own:
            kept.append(link := context.gid_connect(int(source), target))
            link.delay, link.weight[0] = DELAY, WEIGHT
    context.spike_record(-1, times, gids)
    context.set_maxstep(10)
    h.usetable_hh, h.dt = tables, DT
    coreneuron.enable, coreneuron.verbose, coreneuron.cell_permute = core, 0, int(core)
    while True:
        laps = []
        for end in (DT, END):  # CoreNEURON copies the model in each call
            h.finitialize(-65)
            laps.append(seconds(lambda end=end: context.psolve(end)))
        yield laps[1] - laps[0], len(times)


def in_arbor():
    import arbor as a
    from arbor import units as u

    drive, senders = wiring(CELLS)
    tree, ends = a.segment_tree(), [SOMA]
    tree.append(a.mnpos, a.mpoint(0, 0, 0, SOMA / 2), a.mpoint(SOMA, 0, 0, SOMA / 2), 1)
    for k in range(SECTIONS):
        x, radius = ends[(k + 1) // 2], diameter(k) / 2
        tree.append((k + 1) // 2, a.mpoint(x, 0, 0, radius), a.mpoint(x + LENGTH, 0, 0, radius), 3)
        ends.append(x + LENGTH)
    policy = a.cv_policy_single("(tag 1)") | a.cv_policy_fixed_per_branch(SEGMENTS, "(tag 3)")

    class Recipe(a.recipe):
        def num_cells(self):
            return CELLS

        def cell_kind(self, gid):
            return a.cell_kind.cable

        def cell_description(self, gid):
            centre = "(on-components 0.5 (tag 1))"
            decor = a.decor().set_property(rL=100 * u.Ohm * u.cm).paint("(all)", a.density("hh"))
            decor.place(centre, a.i_clamp(drive[gid] * u.nA))
            decor.place(centre, a.synapse("exp2syn", tau1=TAUS[0], tau2=TAUS[1]), "in")
            decor.place(centre, a.threshold_detector(0 * u.mV), "out")
            return a.cable_cell(tree, decor, discretization=policy)

        def connections_on(self, gid):
            return [a.connection((int(x), "out"), "in", WEIGHT, DELAY * u.ms) for x in senders[gid]]

        def global_properties(self, kind):
            return a.neuron_cable_properties()

    simulation = a.simulation(Recipe(), a.context(threads=1))
    simulation.record(a.spike_recording.all)
    while True:
        simulation.reset()
        yield seconds(lambda: simulation.run(END * u.ms, DT * u.ms)), len(simulation.spikes())


_laps = None


def _next_lap(folder, side, *arguments):
    global _laps
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
    os.chdir(folder)
    _laps = _laps or side(*arguments)
    return next(_laps)


def in_turns(sides, rounds=ROUNDS):
    """Each side is a generator of laps, with its arguments. Return the best lap of each."""
    with contextlib.ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        pools = [stack.enter_context(ProcessPoolExecutor(1, context)) for _ in sides]
        folders = [stack.enter_context(tempfile.TemporaryDirectory()) for _ in sides]
        places = [*zip(pools, folders, sides.values(), strict=True)]
        laps = [[x.submit(_next_lap, y, *z).result() for x, y, z in places] for _ in range(rounds)]
    return dict(zip(sides, map(min, zip(*laps, strict=True)), strict=True))


def beside_peers():
    sides = {
        "NEURON, with tables": (in_neuron, True, False),
        "NEURON, without tables": (in_neuron, False, False),
        "CoreNEURON": (in_neuron, True, True),
        "Arbor": (in_arbor,),
        "runtime": (here, False, 1),
        "runtime, two threads": (here, False, 2),
        "standalone": (here, True, 1),
        "standalone, two threads": (here, True, 2),
    }
    best = in_turns(sides)
    if len({best[x][1] for x, side in sides.items() if side[0] is here or "without" in x}) > 1:
        sys.exit(f"the spikes are not NEURON's: {best}")
    peer = min(time for name, (time, _) in best.items() if name.startswith("NEURON"))
    rows = [[x, spikes, time * DT / END * 1e6, peer / time] for x, (time, spikes) in best.items()]
    title = f"{CELLS} connected `hh` cells of {1 + SECTIONS * SEGMENTS} compartments"
    return Table(title, ["simulator", "spikes", "µs per step", "times NEURON's best"], rows)


SIZING = """
import time, brian2 as b2
from benchmarks.cables import network_here
start = time.perf_counter()
network, _ = network_here({})
network.run(0 * b2.ms, namespace={{}})
ready = time.perf_counter() - start
network.run(1 * b2.ms, namespace={{}})
objects = sum(len(x.code_objects) for x in network.sorted_objects)
open({!r}, "w").write(f"{{ready}} {{b2.device._last_run_time / 40}} {{objects}}")
"""


def sizes():
    rows = []
    for cells in (100, 1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            peak = whole_process(SIZING.format(cells, file := f"{folder}/figures"))[1]
            ready, step, objects = np.loadtxt(file).tolist()
        rows.append([cells, ready, 1e3 * step, int(objects), peak])
    columns = ["cells", "set-up (s)", "a step (ms)", "code objects", "peak memory (MB)"]
    return Table("The same network at other sizes, in runtime mode", columns, rows)


def tables() -> Iterator[Table]:
    yield beside_peers()
    yield sizes()


if __name__ == "__main__":
    show(tables())
