"""Stein's integrate-and-fire neuron, with exact spike times, beside its analytic firing rate.

The potential leaks continuously and jumps by 1 at each event of Poisson input. For a threshold of
up to two jumps, the equation of the mean first-passage time has a closed solution.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from brian2 import Hz, Network, StateMonitor, ms, second
from scipy.special import hyp2f1

import brian2_dca as dca

MODEL = """dv/dt = -v/tau : 1 (unless refractory)
           nu : Hz (constant)
           theta : 1 (constant)"""
TRANSITIONS = {
    "input": dca.Transition("nu", effect="v += 1"),
    "fire": dca.Transition(condition="v >= theta", effect="v = 0", spike=True),
}
TAU, REFRACTORY = 10 * ms, 2 * ms


def stein_neurons(nu, theta):
    group = dca.MarkovGroup(
        len(nu), MODEL, TRANSITIONS, refractory=REFRACTORY, namespace={"tau": TAU}, seed=1, dt=ms
    )
    group.nu, group.theta = nu, theta
    return group


def mean_interval(nu, theta):
    """For a threshold above 1 and up to 2."""
    r, z = nu * TAU, 1 - 1 / theta
    inputs_needed = 2 + (theta - 1) ** r / (1 - z**r * hyp2f1(1, r, r + 1, z))
    return REFRACTORY + inputs_needed / nu


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="stein_neuron.png")
    parser.add_argument("--quick", action="store_true", help="fewer neurons")
    args = parser.parse_args()
    rates, thresholds, copies = np.arange(20, 301, 20), [1.2, 1.6, 1.95], 5 if args.quick else 200

    theta, nu, _ = np.meshgrid(thresholds, rates, np.arange(copies), indexing="ij")
    neurons = stein_neurons(nu.ravel() * Hz, theta.ravel())
    spikes = dca.ExactSpikeMonitor(neurons)
    network = Network(neurons, spikes)
    network.run(20 * second, report="text")
    measured = spikes.count.reshape(nu.shape).mean(axis=2) / 20

    # A finer step only serves the picture. It changes no spike.
    neurons.clock.dt, shown = 0.1 * ms, np.flatnonzero((theta == 1.95) & (nu == 100))[0]
    network.add(trace := StateMonitor(neurons, "v", record=[shown]))
    network.run(200 * ms)
    times = spikes.t[(spikes.i == shown) & (spikes.t > 20 * second)]

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(trace.t / ms - 20_000, trace.v[0], linewidth=0.8)
    left.plot(times / ms - 20_000, np.full(len(times), 2.1), "k|", markersize=12, label="spikes")
    left.axhline(1.95, color="gray", linestyle=":", label="threshold")
    left.set(xlabel="time (ms)", ylabel="potential (jumps)", title="100 inputs a second")
    left.set_ylim(-0.05, 2.6)
    left.legend(ncols=2, loc="upper right")
    fine = np.linspace(1, 300, 300)
    for threshold, found in zip(thresholds, measured, strict=True):
        (line,) = right.plot(fine, 1 / mean_interval(fine * Hz, threshold) / Hz, linewidth=1)
        right.plot(rates, found, "o", color=line.get_color(), label=f"threshold {threshold}")
    right.set(xlabel="input rate (Hz)", ylabel="firing rate (Hz)")
    right.set_title("Simulated (dots) and analytic (lines)")
    right.legend()
    figure.savefig(args.output, dpi=110)
