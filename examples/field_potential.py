"""A small network of pyramidal cells and interneurons, its spikes, and the field that it makes.

The pyramidal cells stand side by side with their dendrites upwards, so their dipoles add. They
excite the interneurons, which inhibit their somata, and the loop oscillates.
"""

import argparse

import brian2 as b2
import matplotlib.pyplot as plt
import numpy as np
from brian2 import cm, mS, ms, mV, nA, nS, ohm, um, uvolt

import brian2_dca as dca

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="field_potential.png")
parser.add_argument("--quick", action="store_true", help="a shorter run")
args = parser.parse_args()
PYRAMIDS, INTERNEURONS, duration = 80, 20, (30 if args.quick else 200) * ms

b2.seed(1)
b2.prefs.codegen.target = "numpy"  # only the threshold and connect need Brian2's code
rng = np.random.default_rng(1)

pyramid = b2.Cylinder(18 * um, 1, y=[0, 20] * um, type="soma")
pyramid.apical = b2.Cylinder(3 * um, 7, y=[0, 350] * um)
pyramid.apical.L = b2.Cylinder(1.5 * um, 3, x=[0, -70] * um, y=[0, 130] * um)
pyramid.apical.R = b2.Cylinder(1.5 * um, 3, x=[0, 70] * um, y=[0, 130] * um)
ball = b2.Soma(15 * um, x=0 * um, y=0 * um, z=0 * um)

n = PYRAMIDS + INTERNEURONS
shapes = [pyramid] * PYRAMIDS + [ball] * INTERNEURONS
positions = rng.normal(0, [100, 15, 100], (n, 3)) * um
cells = dca.CableGroup(n, shapes, Ri=150 * ohm * cm, positions=positions, celsius=12, dt=0.025 * ms)
cells.insert("hh", "soma")
cells.insert("pas", "apical", g=0.05 * mS / cm**2, e=-65 * mV)
pyramids, interneurons = cells[:PYRAMIDS], cells[PYRAMIDS:]
cells.place("ou_input", pyramids, mu=0.14 * nA, sigma=0.06 * nA, tau=3 * ms)

onto_interneurons = cells.place("exp2syn", interneurons, tau1=0.3 * ms, tau2=2 * ms)
onto_pyramids = cells.place("exp2syn", pyramids, tau1=0.5 * ms, tau2=7 * ms, e=-80 * mV)
excitation = dca.MechanismSynapses(pyramids, onto_interneurons, delay=1 * ms)
inhibition = dca.MechanismSynapses(interneurons, onto_pyramids, delay=1 * ms)
for synapses, weight in [(excitation, 0.4 * nS), (inhibition, 2 * nS)]:
    synapses.connect(p=0.5)
    synapses.weight = weight

depths = np.arange(-100, 601, 100)
lfp = dca.LFPMonitor(cells, np.outer(depths, [0, 1, 0]) * um, dt=0.1 * ms)
spikes = b2.SpikeMonitor(cells)
b2.run(duration, report="text")

figure, axes = plt.subplot_mosaic(
    "ab;ac", width_ratios=[1, 2.4], figsize=(12, 6), layout="constrained"
)
dca.plotting.morphology(cells, "v", ax=axes["a"])
axes["a"].plot(0 * depths, depths, "o", color="C3", label="electrodes")
axes["a"].legend(loc="upper left")
colours = np.where(spikes.i[:] < PYRAMIDS, "C0", "C1")
axes["b"].scatter(spikes.t / ms, spikes.i[:], c=colours, s=6)
axes["b"].set(
    ylabel="cell", xlim=(0, duration / ms), title="Pyramidal cells, and interneurons above"
)
field = lfp.v / uvolt - np.median(lfp.v / uvolt, axis=1, keepdims=True)
scale = 100 / np.ptp(field, axis=1).max()
axes["c"].plot(lfp.t / ms, depths + scale * field.T, "k", linewidth=0.7)
title = f"Field potential; the gap between two traces is {100 / scale:.0f} µV"
axes["c"].set(xlabel="time (ms)", ylabel="y (µm)", xlim=(0, duration / ms), title=title)
figure.savefig(args.output, dpi=110)
