"""Two published cells, from their unchanged files, beside NEURON.

The folder holds the models 139653 (Hay et al. 2011) and 279 (Destexhe et al. 1998) of ModelDB, each
in a folder of that name. Times are those of the simulators' loops, on one thread.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import brian2 as b2
import numpy as np
from brian2 import cm, ms, mV, nA, ohm, siemens, uF, um

import brian2_dca as dca
from benchmarks.harness import Table, seconds, show
from benchmarks.mechanisms import in_new_process

DT, THRESHOLD = 0.025, -10.0  # ms, mV
DENSITY = siemens / cm**2
#: The start and the length of the pulse, the length of the run, and the soma's and the EPSP's nA.
HAY_PROTOCOLS = {
    "BAC": (295, 5, 600, 1.9, 0.5),
    **{f"step of {x} nA": (700, 2000, 3000, x, 0) for x in (0.619, 0.793, 1.507)},
}
#: The maximal conductances in the soma and in the apical dendrite.
HAY_CHANNELS = {
    "NaTa_t": (2.04, 0.0213),
    "Nap_Et2": (0.00172, None),
    "K_Pst": (0.00223, None),
    "K_Tst": (0.0812, None),
    "SK_E2": (0.0441, 0.0012),
    "SKv3_1": (0.693, 0.000261),
    "Im": (None, 0.0000675),
}
HAY_LEAKS = {"soma": 3.38e-5, "axon": 3.25e-5, "basal": 4.67e-5, "apical": 5.89e-5}
#: The thalamic relay cells get a pulse of this start, length and run, and of these sizes in nA.
RELAY_PULSE, RELAY_INPUTS = (480, 320, 800), (0.05, 0.25)


def hay_cell(folder: Path, epsp: float) -> dca.CableCell:
    shape = dca.load_morphology(folder / "morphologies/cell1.asc", axon=[(30 * um, 1 * um)] * 2)
    cell = dca.CableCell(shape, Ri=100 * ohm * cm, v_init=-80 * mV, threshold=THRESHOLD * mV)
    cell.Cm[cell.region(["basal", "apical"])] = 2 * uF / cm**2
    cell.ek = -85 * mV

    def insert(name, where, **values):
        cell.insert(folder / "mod" / f"{name}.mod", where, **values)

    leak = np.zeros(len(cell))
    for region, g in HAY_LEAKS.items():
        leak[cell.region(region)] = g
    cell.insert("pas", g=leak * DENSITY, e=-90 * mV)
    for name, both in HAY_CHANNELS.items():
        for region, g in zip(("soma", "apical"), both, strict=True):
            if g:
                insert(name, region, **{f"g{name}bar": g * DENSITY})
    insert("CaDynamics_E2", "soma", decay=460 * ms, gamma=0.000501)
    insert("CaDynamics_E2", "apical", decay=122 * ms, gamma=0.000509)

    # The model's loop over a section ends at its tip, whose value stays in the last compartment.
    apical, tips = cell.region("apical"), cell.flat_morphology.ends - 1
    start, end = (cell.distance[:] + k * cell.length[:] / 2 for k in (-1, 1))
    x = np.where(np.isin(apical, tips), end[apical] / um, cell.distance[apical] / um)
    is_hot = (x > 685) & (x < 885)
    insert("Ih", ["soma", "basal"], gIhbar=2e-4 * DENSITY)
    insert("Ih", apical, gIhbar=2e-4 * (2.087 * np.exp(3.6161 * x / x.max()) - 0.8696) * DENSITY)
    for name, soma, hot, share in [
        ("Ca_LVAst", 0.00343, 0.0187, 0.01),
        ("Ca_HVA", 0.000992, 0.000555, 0.1),
    ]:
        insert(name, "soma", **{f"g{name}bar": soma * DENSITY})
        insert(name, apical, **{f"g{name}bar": hot * np.where(is_hot, 1, share) * DENSITY})

    crossing = apical[(start[apical] <= 620 * um) & (end[apical] > 620 * um)]
    site = crossing[np.argmax(cell.diameter[crossing])]
    pulse = {"tau0": 0.5 * ms, "tau1": 5 * ms, "onset": 300 * ms, "imax": epsp * nA}
    cell.place(folder / "mod/epsp.mod", site, **pulse)
    return cell


def relay_cells(folder: Path, n: int) -> dca.CellGroup:
    cells = dca.CellGroup(
        n,
        np.pi * 76.58 * um * 100 * um,
        Cm=0.88 * uF / cm**2,
        celsius=34,
        v_init=-74 * mV,
        threshold=THRESHOLD * mV,
    )
    cells.ek = -100 * mV
    cells.insert("pas", g=3.79e-5 * DENSITY, e=-76.5 * mV)
    cells.insert(folder / "hh2.mod", vtraub=-52 * mV, gnabar=0.01 * DENSITY, gkbar=0.01 * DENSITY)
    values = {"shift": -1 * mV, "qm": 2.5, "qh": 2.5, "pcabar": 8e-5 * cm / b2.second}
    cells.insert(folder / "ITGHK.mod", **values)
    cells.insert(folder / "cadecay.mod", cainf=2.4e-4 * b2.mM)
    return cells


def here(folder: Path, protocol: tuple, n: int | None, standalone: bool):
    """Return the cell and the time of each spike, and the seconds. Hay's cell has no `n`."""
    warnings.simplefilter("ignore", dca.NmodlWarning)
    start, length, end, *amplitudes = protocol
    b2.prefs.codegen.target = "cython"
    if standalone:
        b2.set_device("cpp_standalone", build_on_run=False)
    b2.defaultclock.dt = DT * ms
    cells = relay_cells(folder, n) if n else hay_cell(folder, amplitudes[1])
    current = np.linspace(*amplitudes, n) if n else amplitudes[0] * (np.arange(len(cells)) == 0)
    spikes = b2.SpikeMonitor(cells)
    network, total = b2.Network(cells, spikes), 0.0
    for duration, is_on in [(start, 0), (length, 1), (end - start - length, 0)]:
        cells.I = is_on * current * nA
        network.run(duration * ms, namespace={})
        if standalone:
            record = 'std::ofstream("seconds", std::ios::app) << Network::_last_run_time << " ";'
            b2.device.insert_code("main", record)
        else:
            total += b2.device._last_run_time
    with tempfile.TemporaryDirectory() as name:
        if standalone:
            b2.device.build(directory=name, with_output=False)
            total = np.loadtxt(f"{name}/seconds").sum()
        # Brian2 stamps a spike with the start of its step, and NEURON with the end.
        return np.array(spikes.i[:]), spikes.t[:] / ms + DT, float(total)


def hay_in_neuron(h, folder: Path, epsp: float):
    for name in (
        "import3d.hoc",
        *(folder / "models" / f"L5PC{x}.hoc" for x in ("biophys3", "template")),
    ):
        h.load_file(str(name))
    cell = h.L5PCtemplate(str(folder / "morphologies/cell1.asc"))
    places = [cell.apic[int(k)](x) for k, x in cell.locateSites("apic", 620)]
    pulse = h.epsp(max(places, key=lambda segment: segment.diam))
    pulse.tau0, pulse.tau1, pulse.onset, pulse.imax = 0.5, 5, 300, epsp
    return [cell.soma[0]], -80, cell, pulse


def relay_in_neuron(h, n: int):
    somata, h.celsius = [h.Section() for _ in range(n)], 34
    h.qm_itGHK = h.qh_itGHK = 2.5
    for soma in somata:
        soma.L, soma.diam, soma.cm = 100, 76.58, 0.88
        for name in ("pas", "hh2", "itGHK", "cad"):
            soma.insert(name)
        soma.g_pas, soma.e_pas, soma.ek, soma.cainf_cad = 3.79e-5, -76.5, -100, 2.4e-4
        soma.vtraub_hh2, soma.gnabar_hh2, soma.gkbar_hh2 = -52, 0.01, 0.01
        soma.shift_itGHK, soma.pcabar_itGHK = -1, 8e-5
    return somata, -74


def in_neuron(folder: Path, protocol: tuple, n: int | None, built: str):
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
    with contextlib.chdir(built):  # NEURON loads the mechanisms that it finds there
        from neuron import h
    h.load_file("stdlib.hoc")
    start, length, end, *amplitudes = protocol
    somata, v_init, *kept = relay_in_neuron(h, n) if n else hay_in_neuron(h, folder, amplitudes[1])
    times, cells = h.Vector(), h.Vector()
    for k, amplitude in enumerate(np.linspace(*amplitudes, n) if n else amplitudes[:1]):
        centre = somata[k](0.5)
        kept += [
            clamp := h.IClamp(centre),
            detector := h.NetCon(centre._ref_v, None, sec=somata[k]),
        ]
        clamp.delay, clamp.dur, clamp.amp, detector.threshold = start, length, amplitude, THRESHOLD
        detector.record(times, cells, k)
    context, h.dt = h.ParallelContext(), DT
    context.set_maxstep(10)
    h.finitialize(v_init)
    taken = seconds(lambda: context.psolve(end))
    return np.array(cells, dtype=int), np.array(times), taken


def compared(name: str, folder: Path, protocol: tuple, n: int | None, built: str) -> list:
    theirs = in_new_process(in_neuron, folder, protocol, n, built)
    ours = [in_new_process(here, folder, protocol, n, standalone) for standalone in (False, True)]
    gap = 0.0
    for cells, times, _ in ours:
        if not np.array_equal(np.sort(cells), np.sort(theirs[0])):
            sys.exit(f"{name}: {len(cells)} spikes, but NEURON has {len(theirs[0])}")
        first, second = (t[np.lexsort((t, i))] for i, t in [(cells, times), theirs[:2]])
        gap = max(gap, np.abs(first - second).max(initial=0))
    per_step = [result[2] * DT / protocol[2] * 1e6 for result in (theirs, *ours)]
    return [name, len(theirs[0]), f"{gap:.3f}", *per_step, *(per_step[0] / x for x in per_step[1:])]


def tables(models: Path) -> Iterator[Table]:
    hay, relay, rows = models / "139653", models / "279", []
    work = [
        (hay / "mod", [(f"Hay, {x}", hay, y, None) for x, y in HAY_PROTOCOLS.items()]),
        (relay, [(f"relay cells, {n:,}", relay, RELAY_PULSE + RELAY_INPUTS, n) for n in (1, 1000)]),
    ]
    for files, cases in work:
        with tempfile.TemporaryDirectory() as built:
            wanted = [x for x in files.glob("*.mod") if x.stem != "VClamp"]
            command = [Path(sys.executable).with_name("nrnivmodl"), *wanted]
            subprocess.run(command, cwd=built, check=True, capture_output=True)
            rows += [compared(*case, built) for case in cases]
    columns = ["model", "spikes", "largest difference (ms)", "NEURON", "runtime", "standalone"]
    yield Table("Published cells, µs per step", [*columns, "ratio", "ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    show(tables(parser.parse_args().folder.resolve()))
