"""An event-driven retina coupled both ways with exact integrate-and-fire neurons.

Each relay cell pools one strip of the left half of the retina. When a wave crosses its strip it
fires, and excites a spot in the right half, which has no noise of its own. The two halves share
no connections, so every wave on the right has passed through the relay cells.
"""

import argparse

import brian2 as b2
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from brian2 import ms, mV, second

import brian2_dca as dca

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="retina_with_feedback.png")
parser.add_argument("--quick", action="store_true", help="a smaller sheet")
args = parser.parse_args()
side, strips = (32, 4) if args.quick else (128, 8)

b2.seed(1)
b2.prefs.codegen.target = "numpy"  # only connect and one trace need Brian2's code
b2.defaultclock.dt = 1 * ms

sheet = nx.grid_2d_graph(side, 2 * side)
sheet.remove_edges_from(((y, side - 1), (y, side)) for y in range(side))
row, column = np.array(sheet.nodes).T
left = column < side
retina = dca.ThreeRateGroup(
    len(sheet),
    threshold=7,
    tau_p=np.where(left, 1, np.inf) * second,
    tau_f=10 * ms,
    tau_r=1 * second,
    connectivity=dca.localized_connectivity(sheet, hops=4, p=0.64),
)
relay = dca.ExactNeuronGroup(
    strips,
    "dv/dt = -v/(20*ms) : volt (unless refractory)",
    threshold="v > 15*mV",
    reset="v = 0*mV",
    refractory=100 * ms,
)
strip = row * strips // side

forward = dca.ExactSynapses(retina, relay, on_pre="v_post += 0.2*mV")
forward.connect(i=np.flatnonzero(left), j=strip[left])
back = dca.ExactSynapses(relay, retina, on_pre="v_post += 4", delay=20 * ms)
spot = np.hypot(row % (side // strips) - side / strips / 2, column - 1.5 * side) < 3
back.connect(i=strip[spot], j=np.flatnonzero(spot))

exact = dca.ExactSpikeMonitor(retina)
relay_spikes = dca.ExactSpikeMonitor(relay)
voltage = b2.StateMonitor(relay, "v", record=0)
b2.run(8 * second, report="text")

figure, (picture, rates, cells) = plt.subplots(
    3, figsize=(8, 8), height_ratios=[2, 1, 1], layout="constrained"
)
on_right = ~left[exact.i]
moment = np.quantile(exact.t_[on_right], 0.15) if on_right.any() else 8.0
dca.plotting.wave_map(exact.i, exact.t, (side, 2 * side), at=moment, fade=0.6, ax=picture)
picture.set_title(f"Left: spontaneous. Right: driven by the relay cells. t = {moment:.2f} s")
for label, chosen in [("left half", ~on_right), ("right half", on_right)]:
    rates.hist(exact.t_[chosen], np.arange(0, 8, 0.02), histtype="step", label=label)
rates.set(ylabel="spikes in 20 ms", xlim=(0, 8))
rates.legend(loc="upper left")
cells.plot(voltage.t / second, voltage.v[0] / mV, "k", linewidth=0.7)
cells.plot(relay_spikes.t / second, 17 + relay_spikes.i[:], "|", color="C3", markersize=4)
cells.set(xlabel="time (s)", ylabel="relay cell 0 (mV);\nspikes of all cells", xlim=(0, 8))
figure.savefig(args.output, dpi=110)
print(f"{on_right.sum():,} spikes on the right, {relay_spikes.num_spikes} relay spikes")
