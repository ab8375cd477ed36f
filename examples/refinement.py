"""Retinal waves sharpen a projection: the study of docs/tutorial.md, with its figure and movie."""

import argparse
from pathlib import Path

import brian2 as b2
import matplotlib.pyplot as plt
import numpy as np
from brian2 import mm, ms, second, um

import brian2_dca as dca

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="refinement.png", help="the movie goes beside it, as .gif")
parser.add_argument("--quick", action="store_true", help="a shorter run")
args = parser.parse_args()
duration, frames = (30 * second, 4) if args.quick else (300 * second, 80)

b2.seed(1)
b2.prefs.codegen.target = "numpy"  # only connect needs Brian2's code
b2.defaultclock.dt = 1 * ms
box = 1 * mm
amacrine_xy, ganglion_xy, relay_xy = (np.random.rand(n, 2) * box for n in (10_000, 2500, 100))


def leaky_cells(n):
    return dca.ExactNeuronGroup(n, "dv/dt = -v/(50*ms) : 1", threshold="v > 1", reset="v = 0")


W = dca.spatial_connectivity(amacrine_xy, radius=36 * um, p=0.45, box=box)
amacrine = dca.ThreeRateGroup(
    10_000, threshold=7, tau_p=1 * second, tau_f=10 * ms, tau_r=4 * second, connectivity=W
)
ganglion = leaky_cells(2500)
pooling = dca.ExactSynapses(amacrine, ganglion, on_pre="v += 0.25", delay=2 * ms)
i, j = dca.spatial_connectivity(amacrine_xy, 40 * um, targets=ganglion_xy, box=box).nonzero()
pooling.connect(i=i, j=j)
spikes = dca.ExactSpikeMonitor(ganglion)
b2.Network(amacrine, ganglion, pooling, spikes).run(duration, report="text")

waves = dca.find_waves(spikes.i, spikes.t, ganglion_xy, radius=50 * um, gap=100 * ms, box=box)
large = waves.size >= 30
passing = np.flatnonzero(large[waves.label])
first = passing[np.unique([spikes.i[passing], waves.label[passing]], axis=1, return_index=True)[1]]
first = first[np.lexsort([spikes.t_[first], spikes.i[first]])]
intervals = np.diff(spikes.t_[first])[np.diff(spikes.i[first]) == 0]

i, j = dca.spatial_connectivity(ganglion_xy, 250 * um, 0.5, 2, targets=relay_xy, box=box).nonzero()
steps = ((ganglion_xy[i] - relay_xy[j] + box / 2) % box - box / 2) / um


def learn(neurons):
    """Return the weights in the course of time."""
    retina, relay = dca.ExactSpikeGeneratorGroup(2500, neurons, spikes.t), leaky_cells(100)
    projection = dca.ExactSynapses(
        retina,
        relay,
        "w : 1\ndtrace/dt = -trace/(50*ms) : 1 (event-driven)",
        on_pre="v += w; trace += 1",
        on_post="w = clip(w + 0.003*(trace - 0.45), 0, 0.1)",
    )
    projection.connect(i=i, j=j)
    projection.w = 0.05
    network, weights = b2.Network(retina, relay, projection), [projection.w[:].copy()]
    for _ in range(10):
        network.run(duration / 10)
        weights.append(projection.w[:].copy())
    return weights


def field_radius(w):
    def mean(x):
        return np.bincount(j, w * x) / np.bincount(j, w)

    return np.sqrt(sum(mean(x**2) - mean(x) ** 2 for x in steps.T)).mean()


learnt = {"waves": learn(spikes.i), "shuffled": learn(np.random.permutation(2500)[spikes.i])}

layout = [["map", "size", "speed", "interval"], ["start", "waves", "shuffled", "radius"]]
figure, axes = plt.subplot_mosaic(layout, figsize=(14, 6.5), layout="constrained")
shown = {"positions": ganglion_xy, "fade": 0.4 * second}
later = np.flatnonzero(waves.onset > duration / 2)
wave = later[waves.size[later].argmax()]
moment = waves.onset[wave] + waves.duration[wave] / 2
dca.plotting.wave_map(spikes.i, spikes.t, at=moment, ax=axes["map"], **shown)
for name, values, label in [
    ("size", np.log10(waves.size[large]), "log₁₀ of a wave's cells"),
    ("speed", waves.speed[large] / (mm / second), "speed (mm/s)"),
    ("interval", intervals, "interval between waves at a cell (s)"),
]:
    axes[name].hist(values, 30, range=np.nanpercentile(values, [0, 99.5]), color="0.4")
    axes[name].set(xlabel=label, ylabel="count")
for name, w in [("start", learnt["waves"][0]), *((x, y[-1]) for x, y in learnt.items())]:
    axes[name].scatter(*steps[j == 0].T, c=w[j == 0], cmap="Greys", clim=(0, 0.1), edgecolor="0.8")
    axes[name].set(title=f"Inputs of one relay cell: {name}", xlabel="µm", aspect="equal")
for name, weights in learnt.items():
    radii = [*map(field_radius, weights)]
    axes["radius"].plot(np.linspace(0, duration / second, 11), radii, "o-", label=name)
    print(f"{name}: the fields' radius goes from {radii[0]:.0f} to {radii[-1]:.0f} µm")
axes["radius"].set(xlabel="time (s)", ylabel="radius of the fields (µm)", ylim=(0, None))
axes["radius"].legend()
figure.savefig(args.output, dpi=100)

span = {"start": moment - 2 * second, "stop": moment + 2 * second, "frames": frames}
dca.plotting.wave_movie(spikes.i, spikes.t, Path(args.output).with_suffix(".gif"), **span, **shown)
