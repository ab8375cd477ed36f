"""Avalanches in the stochastic Wilson-Cowan network, as excitation and inhibition balance.

A quiescent neuron becomes active at the rate beta*tanh(s), where s is its net input, and falls
quiet again at the rate alpha. Both networks below have the same wE - wI, and so the same fixed
point of the rate equations. Only the one with strong, nearly balanced weights fires in bursts.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from brian2 import BrianLogger, Network, ms, second

import brian2_dca as dca

MODEL = """firing : boolean
           s : 1"""
TRANSITIONS = {
    "rise": dca.Transition(
        "beta*tanh(s)",
        condition="not firing and s > 0",
        effect="firing = True",
        targets="s_post += w",
        spike=True,
    ),
    "fall": dca.Transition(
        "alpha", condition="firing", effect="firing = False", targets="s_post -= w"
    ),
}
PARAMETERS = {"alpha": 0.1 / ms, "beta": 1 / ms}


def simulate(size, total_weight, duration):
    """Run `size` excitatory and `size` inhibitory neurons, all to all, with wE - wI = 0.2."""
    w_e, w_i = (total_weight + 0.2) / 2, (total_weight - 0.2) / 2
    W = np.repeat([w_e / size, -w_i / size], size)[:, None] * np.ones(2 * size)
    neurons = dca.MarkovGroup(
        2 * size, MODEL, TRANSITIONS, connectivity=W, namespace=PARAMETERS, seed=1, dt=ms
    )
    neurons.s = 0.001  # a weak outside drive
    spikes = dca.ExactSpikeMonitor(neurons)
    Network(neurons, spikes).run(duration, report="text")
    return spikes


def avalanche_sizes(times):
    """An avalanche is a run of spikes with no gap longer than the mean gap."""
    gaps = np.diff(times)
    return np.diff(np.flatnonzero(gaps > gaps.mean()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="wilson_cowan.png")
    parser.add_argument("--quick", action="store_true", help="a smaller, shorter run")
    args = parser.parse_args()
    size, duration = (50, 0.5 * second) if args.quick else (400, 3 * second)
    # Only the exact spike times are used, so spikes that the time grid delays do not matter.
    BrianLogger.suppress_name("repeated_spike")

    figure, axes = plt.subplot_mosaic("ac;bc", figsize=(10, 4.5), layout="constrained")
    for total_weight, panel, colour in [(0.8, "a", "C0"), (13.8, "b", "C3")]:
        spikes = simulate(size, total_weight, duration)
        label = f"wE + wI = {total_weight}"
        shown = spikes.t < 0.5 * second
        axes[panel].plot(spikes.t[shown] / ms, spikes.i[shown], ",", color=colour)
        axes[panel].set(title=label, ylabel="neuron", xlim=(0, 500))
        edges = np.unique(np.geomspace(1, 2e4, 25).astype(int))
        density = np.histogram(avalanche_sizes(spikes.t_), edges, density=True)[0]
        axes["c"].loglog(edges[:-1][density > 0], density[density > 0], "o-", c=colour, label=label)
    axes["c"].loglog([10, 1e4], 0.3 * np.array([10, 1e4]) ** -1.5, "k--", label="critical: −3/2")
    axes["b"].set_xlabel("time (ms)")
    axes["c"].set(xlabel="avalanche size (spikes)", ylabel="probability")
    axes["c"].legend()
    figure.savefig(args.output, dpi=110)
