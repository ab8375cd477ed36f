"""NMODL mechanisms beside Arbor, Brian2's C++ standalone mode and NEURON.

Every figure is the wall time of the call that runs the simulation. Neither compiling nor building
the model counts, nor, in Brian2's runtime mode, the fixed cost of a run of no length.
"""

import multiprocessing
import os
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import brian2 as b2
from brian2 import ms, mV

import brian2_dca as dca
from benchmarks.harness import Table, seconds, show

DT = 0.025  # ms
BRIAN = "Brian2, standalone"
OU_WORK = {100_000: 1000, 10: 100_000}  # steps for each number of sites
HH_CELLS, HH_STEPS, HH_DRIVE = 10_000, 1000, 10.0  # the drive is in uA/cm2
HH_WORK = {1: 1_000_000, 10: 500_000, 100: 100_000, HH_CELLS: HH_STEPS}

OU_EQUATIONS = """
dI/dt = (mu - I)/tau + sigma*sqrt(2/tau)*xi : amp
"""
HH_EQUATIONS = """
dv/dt = (drive - gna*m**3*h*(v - 50*mV) - gk*n**4*(v + 77*mV) - gl*(v + 54.3*mV))/Cm : volt
dm/dt = ((1 - m)/exprel(-(v/mV + 40)/10) - m*4*exp(-(v/mV + 65)/18))/ms : 1
dh/dt = ((1 - h)*0.07*exp(-(v/mV + 65)/20) - h/(1 + exp(-(v/mV + 35)/10)))/ms : 1
dn/dt = ((1 - n)*0.1/exprel(-(v/mV + 55)/10) - n*0.125*exp(-(v/mV + 65)/80))/ms : 1
"""
HH_CONSTANTS = {
    "drive": HH_DRIVE * b2.uA / b2.cm**2,
    "Cm": b2.uF / b2.cm**2,
    "gna": 0.12 * b2.siemens / b2.cm**2,
    "gk": 0.036 * b2.siemens / b2.cm**2,
    "gl": 0.0003 * b2.siemens / b2.cm**2,
}


def in_new_process(function, *arguments):
    """Standalone mode and NEURON both keep global state."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def network_seconds(network: b2.Network, steps: int) -> float:
    """Take Brian2's own time of its loop, since the fixed cost of a run is large and varies."""
    network.run(4 * DT * ms, namespace={})
    times = []
    for _ in range(3):
        network.run(steps * DT * ms, namespace={})
        times.append(b2.device._last_run_time)
    return min(times)


def ou_here(sites: int, steps: int, threads: int) -> float:
    group = dca.MechanismGroup("ou_input", sites, seed=1, threads=threads, dt=DT * ms)
    return network_seconds(b2.Network(group), steps)


def ou_arbor(sites: int, steps: int, threads: int) -> float:
    """One cell of one compartment for each thread: the layout with the least other work."""
    import arbor
    from arbor import units

    class Recipe(arbor.recipe):
        def num_cells(self):
            return threads

        def cell_kind(self, gid):
            return arbor.cell_kind.cable

        def cell_description(self, gid):
            tree = arbor.segment_tree()
            tree.append(arbor.mnpos, arbor.mpoint(0, 0, 0, 1e4), arbor.mpoint(1e4, 0, 0, 1e4), 1)
            everywhere = f"(uniform (all) 0 {sites // threads - 1} 0)"
            decor = arbor.decor().place(everywhere, arbor.synapse("ou_input"), "ou")
            return arbor.cable_cell(tree, decor, discretization=arbor.cv_policy_single())

        def global_properties(self, kind):
            properties = arbor.neuron_cable_properties()
            properties.catalogue.extend(arbor.stochastic_catalogue(), "")
            return properties

    simulation = arbor.simulation(Recipe(), arbor.context(threads=threads), seed=1)
    times = [
        seconds(lambda k=k: simulation.run(k * steps * DT * units.ms, DT * units.ms))
        for k in (1, 2)
    ]
    return min(times)


def ou_group(sites: int) -> b2.NeuronGroup:
    constants = {"mu": b2.nA, "sigma": b2.nA, "tau": ms}
    return b2.NeuronGroup(sites, OU_EQUATIONS, method="euler", namespace=constants, dt=DT * ms)


def hh_group(cells: int, **spiking: str) -> b2.NeuronGroup:
    group = b2.NeuronGroup(
        cells,
        HH_EQUATIONS,
        method="exponential_euler",
        namespace=HH_CONSTANTS,
        dt=DT * ms,
        **spiking,
    )
    group.v, group.m, group.h, group.n = -65 * mV, 0.0529, 0.5961, 0.3177
    return group


def hh_spiking(cells: int) -> list:
    group = hh_group(cells, threshold="v > 0*mV", refractory="v > 0*mV")
    return [group, b2.SpikeMonitor(group)]


def standalone(work: list[tuple]) -> list[float]:
    """Build one program with a network for each (maker, size, steps), and time each network."""
    b2.set_device("cpp_standalone", build_on_run=False)
    networks = [b2.Network(make(size)) for make, size, _ in work]
    for k, (network, (_, _, steps)) in enumerate(zip(networks, work, strict=True)):
        network.run(steps * DT * ms, namespace={})
        record = f'std::ofstream("seconds{k}", std::ios::app) << Network::_last_run_time << " ";'
        b2.device.insert_code("main", record)
    with tempfile.TemporaryDirectory() as folder:
        b2.device.build(directory=folder, with_output=False)
        for _ in range(4):
            b2.device.run(with_output=False)
        times = []
        for k in range(len(work)):
            with open(f"{folder}/seconds{k}") as file:
                times.append(min(map(float, file.read().split())))
    return times


def driven_cells(size: int) -> b2.NeuronGroup:
    cells = b2.NeuronGroup(
        size,
        "dv/dt = (drive - i_hh)/Cm : volt\ni_hh : amp/meter**2",
        method="euler",
        namespace=HH_CONSTANTS,
        dt=DT * ms,
    )
    cells.v = -65 * mV
    return cells


def hh_cells(size: int, threads: int = 1) -> list:
    cells = dca.CellGroup(size, area=100 * b2.um**2, dt=DT * ms)
    cells.insert("hh", threads=threads)
    cells.I = HH_CONSTANTS["drive"] * 100 * b2.um**2
    return [cells, b2.SpikeMonitor(cells)]


def hh_here(threads: int) -> float:
    return network_seconds(b2.Network(hh_cells(HH_CELLS, threads)), HH_STEPS)


def hh_beside_neuron():
    work = [(hh_cells, cells, steps) for cells, steps in HH_WORK.items()]
    for (_, cells, steps), here in zip(work, in_new_process(standalone, work), strict=True):
        peer = min(in_new_process(hh_neuron, tables, cells, steps) for tables in (False, True))
        yield row(f"`hh` × {cells:,}", "standalone", steps, here, "NEURON", peer)


def row(work: str, mode: str, steps: int, here: float, peer: str, there: float) -> list:
    return [work, mode, here / steps * 1e6, peer, there / steps * 1e6, there / here]


def python_calls_a_step(network: b2.Network) -> float:
    """Count the calls of Python functions and built-in ones, as a profiler would."""
    counts, counting = [], False

    def count(frame, event, argument):
        counts[-1] += counting and event in ("call", "c_call")

    def report(elapsed, completed, start, duration):
        nonlocal counting
        counting = completed == 0

    step = next(iter(network)).clock.dt
    for steps in (100, 200):
        counts.append(0)
        sys.setprofile(count)
        try:
            network.run(steps * step, report=report, report_period=1e9 * ms, namespace={})
        finally:
            sys.setprofile(None)
    return (counts[1] - counts[0]) / 100


def one_cell():
    """The networks take turns, since a step this short is at the mercy of the machine."""
    b2.prefs.codegen.target = "cython"

    def cell_with(*names: str) -> b2.Network:
        cell = driven_cells(1)
        groups = [dca.MechanismGroup(name, cell, current="i_hh") for name in names[:1]]
        return b2.Network(cell, groups, [dca.MechanismGroup(name, cell) for name in names[1:]])

    others = "pas hh_na_kinetic hh_k_kinetic expsyn ou_input ou_conductance geometric_brownian"
    networks = {
        "Brian2, Cython": b2.Network(hh_group(1)),
        "`hh` × 1": cell_with("hh"),
        "the same with nine more mechanisms": cell_with("hh", *others.split(), "pas", "expsyn"),
    }
    steps = 5000

    def lap(network: b2.Network) -> float:
        network.run(steps * DT * ms, namespace={})
        return b2.device._last_run_time  # Brian2's loop alone

    laps = [[lap(network) for network in networks.values()] for _ in range(40)]
    there, *times = map(min, zip(*laps, strict=True))
    peer, *names = (f"{x} ({python_calls_a_step(y):.0f} Python calls)" for x, y in networks.items())
    for name, here in zip(names, times, strict=True):
        yield row(name, "runtime", steps, here, peer, there)


def hh_neuron(tables: bool, cells: int = HH_CELLS, steps: int = HH_STEPS) -> float:
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
    from neuron import h

    sections = [h.Section() for _ in range(cells)]
    for section in sections:
        section.insert("hh")
        section.el_hh += HH_DRIVE * 1e-3 / section.gl_hh  # the drive, at no cost
    times, ids = h.Vector(), h.Vector()
    detectors = [h.NetCon(x(0.5)._ref_v, None, 0, 0, 0, sec=x) for x in sections]
    for k, detector in enumerate(detectors):
        detector.record(times, ids, k)
    h.usetable_hh, h.dt = tables, DT
    context = h.ParallelContext()
    context.set_maxstep(10)

    def run() -> float:
        h.finitialize(-65)
        return seconds(lambda: context.psolve(steps * DT))

    return min(run(), run())


def beside_brian_and_arbor():
    work = [(ou_group, sites, steps) for sites, steps in OU_WORK.items()]
    *ou_brian, hh_brian = in_new_process(standalone, [*work, (hh_spiking, HH_CELLS, HH_STEPS)])
    rounds = [(hh_here(1), hh_here(2)) for _ in range(5)]  # in turns: the machine has slow spells
    best = map(min, zip(*rounds, strict=True))
    for mode, here in zip(("runtime", "runtime, two threads"), best, strict=True):
        yield row(f"`hh` × {HH_CELLS:,}", mode, HH_STEPS, here, BRIAN, hh_brian)
    work = [(partial(hh_cells, threads=threads), HH_CELLS, HH_STEPS) for threads in (1, 2)]
    modes = "standalone", "standalone, two threads"
    for mode, here in zip(modes, in_new_process(standalone, work), strict=True):
        yield row(f"`hh` × {HH_CELLS:,}", mode, HH_STEPS, here, BRIAN, hh_brian)
    for (sites, steps), brian in zip(OU_WORK.items(), ou_brian, strict=True):
        name, here = f"`ou_input` × {sites:,}", ou_here(sites, steps, 1)
        yield row(name, "runtime", steps, here, BRIAN, brian)
        if sites > 10:
            yield row(name, "runtime", steps, here, "Arbor", ou_arbor(sites, steps, 1))
            both = ou_here(sites, steps, 2), "Arbor, two threads", ou_arbor(sites, steps, 2)
            yield row(name, "runtime, two threads", steps, *both)


def tables() -> Iterator[Table]:
    rows = [*hh_beside_neuron(), *beside_brian_and_arbor(), *one_cell()]
    columns = ["work", "our mode", "ours", "peer", "peer's time", "ratio"]
    yield Table("Mechanisms: µs per step", columns, rows)


if __name__ == "__main__":
    show(tables())
