"""Competitive STDP (Song, Miller and Abbott, 2000): one script, with and without a time step.

A neuron gets 1,000 Poisson inputs through plastic synapses. Depression is a little stronger than
potentiation, so the synapses compete, and the weights part towards their two bounds. On the grid a
pair of spikes within one step always potentiates, so there the neuron settles at a higher rate.
"""

import argparse

import brian2 as b2
import matplotlib.pyplot as plt
import numpy as np
from brian2 import Hz, ms, mV, second

import brian2_dca as dca

TOP = 0.01
NAMES = {"top": TOP, "rise": 0.01 * TOP, "fall": 0.0105 * TOP, "tau": 20 * ms}


def neurons(kind, size):
    model = """dv/dt = (60*mV*g - 74*mV - v)/(10*ms) : volt
               dg/dt = -g/(5*ms) : 1"""
    group = kind(size, model, threshold="v > -54*mV", reset="v = -60*mV", method="exact")
    group.v = -60 * mV
    return group


def plastic(kind, source, target):
    return kind(
        source,
        target,
        """w : 1
           da/dt = -a/tau : 1 (event-driven)
           db/dt = -b/tau : 1 (event-driven)""",
        on_pre="g += w; a += rise; w = clip(w - b, 0, top)",
        on_post="b += fall; w = clip(w + a, 0, top)",
        namespace=NAMES,
    )


def build(prefix):
    """With the prefix "Exact" the classes are ours, and with "" they are Brian2's."""

    def kind(name):
        return getattr(dca if prefix else b2, prefix + name)

    inputs, neuron = kind("PoissonGroup")(1000, 15 * Hz), neurons(kind("NeuronGroup"), 1)
    synapses = plastic(kind("Synapses"), inputs, neuron)
    synapses.connect()
    synapses.w = "rand()*top"
    spikes = kind("SpikeMonitor")(neuron)
    return b2.Network(inputs, neuron, synapses, spikes), synapses, spikes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="stdp.png")
    parser.add_argument("--quick", action="store_true", help="a short run")
    args = parser.parse_args()
    duration = (2 if args.quick else 300) * second

    figure, (weights, rates) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for prefix, label in [("Exact", "exact"), ("", "Brian2, dt = 0.1 ms")]:
        b2.seed(1)
        network, synapses, spikes = build(prefix)
        network.run(duration, namespace={}, report="text")
        weights.hist(synapses.w[:] / TOP, np.linspace(0, 1, 21), histtype="step", label=label)
        counts, edges = np.histogram(spikes.t_[:], 30, (0, float(duration)))
        rates.stairs(counts / np.diff(edges), edges, baseline=None)
    weights.set(xlabel="weight, as a share of its bound", ylabel="synapses")
    weights.legend(loc="upper center")
    rates.set(xlabel="time (s)", ylabel="the neuron's rate (Hz)")
    figure.savefig(args.output, dpi=110)


if __name__ == "__main__":
    main()
