"""A ring of cells is built in NEURON and imported. Both runs are overlaid, then with channel noise.

It needs the extra `neuron`.
"""

import argparse

import brian2 as b2
import matplotlib.pyplot as plt
import numpy as np
from brian2 import ms, mV, um
from neuron import h

import brian2_dca as dca

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="from_neuron.png")
parser.add_argument("--quick", action="store_true", help="a shorter run, and fewer trials")
args = parser.parse_args()
duration, trials = (15, 2) if args.quick else (80, 12)  # ms
b2.prefs.codegen.target = "numpy"  # only the threshold and the monitor need Brian2's code


class Cell:
    def __init__(self):
        self.soma, self.dend = h.Section(name="soma", cell=self), h.Section(name="dend", cell=self)
        self.soma.L = self.soma.diam = 14
        self.dend.L, self.dend.diam, self.dend.nseg = 180, 1.2, 5
        self.dend.connect(self.soma(1))
        self.soma.insert("hh")
        self.dend.insert("pas")
        self.dend.g_pas, self.dend.e_pas = 3e-4, -65
        self.synapse = h.ExpSyn(self.dend(0.5))
        self.synapse.tau = 2


h.load_file("stdrun.hoc")
h.usetable_hh = 0  # the import computes rates exactly
cells, start = [Cell() for _ in range(5)], h.NetStim()
start.start, start.number = 2, 1
links = [h.NetCon(start, cells[0].synapse, 0, 1, 0.005)]
for cell, following in zip(cells, cells[1:] + cells[:1], strict=True):
    links.append(h.NetCon(cell.soma(0.5)._ref_v, following.synapse, 0, 3, 0.005, sec=cell.soma))
place = cells[0].soma(0.5)


def trace_of(model):
    monitor = b2.StateMonitor(model.cells.compartments, "v", [model.compartment(place)])
    b2.Network(model, monitor).run(duration * ms)
    return monitor.v[0] / mV


plain = trace_of(dca.from_neuron())
channels = {"hh": {"ina": 60 / um**2, "ik": 18 / um**2}}
noisy = [trace_of(dca.from_neuron(channels=channels, seed=seed)) for seed in range(trials)]

recording = h.Vector().record(place._ref_v)
h.finitialize(-65)
h.continuerun(duration)
t, theirs = h.dt * np.arange(len(plain)), np.array(recording)[: len(plain)]

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(10, 6), layout="constrained")
top.plot(t, theirs, color="C1", linewidth=4, label="NEURON")
top.plot(t, plain, "k", linewidth=1, label="imported")
top.set(ylabel="v (mV)", title=f"The largest difference is {np.abs(plain - theirs).max():.0e} mV")
top.legend(loc="upper center")
bottom.plot(t, np.transpose(noisy), color="C0", linewidth=0.6, alpha=0.6)
bottom.set(xlabel="time (ms)", ylabel="v (mV)", title=f"{trials} trials with channel noise")
figure.savefig(args.output, dpi=110)
