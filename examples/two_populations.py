"""An excitatory and an inhibitory population (Brunel, 2000), beside the rate of mean-field theory.

Each neuron has 400 excitatory and 100 inhibitory inputs from the network, and Poisson input from
outside. The theory takes their sum for white noise, which holds for small jumps.
"""

import argparse

import brian2 as b2
import matplotlib.pyplot as plt
import numpy as np
from brian2 import Hz, ms, mV, second
from scipy import integrate, optimize, special

import brian2_dca as dca

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="two_populations.png")
parser.add_argument("--quick", action="store_true", help="short runs")
args = parser.parse_args()
duration, drives = (50 * ms, [2.0]) if args.quick else (400 * ms, np.arange(1, 3.1, 0.25))

tau, theta, reset, pause, jump, g, inputs = 20 * ms, 20 * mV, 10 * mV, 2 * ms, 0.1 * mV, 6, 400
unit = theta / (jump * inputs * tau)  # the outside rate that brings the mean to the threshold


def predicted(drive):
    def rate_given(rate):
        outside, inside = float(drive * unit * inputs * tau), rate * inputs * float(tau)
        mean = jump * (outside + inside * (1 - g / 4))
        spread = jump * np.sqrt(outside + inside * (1 + g**2 / 4))
        ends = float((reset - mean) / spread), float((theta - mean) / spread)
        passage = np.sqrt(np.pi) * integrate.quad(lambda u: special.erfcx(-u), *ends)[0]
        return 1 / float(pause + tau * passage)

    return optimize.brentq(lambda rate: rate_given(rate) - rate, 1e-3, 200)


def simulate(drive):
    b2.start_scope()
    model = "dv/dt = -v/tau : volt (unless refractory)"
    options = {"threshold": "v > theta", "reset": "v = reset", "refractory": pause}
    excitatory, inhibitory = (dca.ExactNeuronGroup(size, model, **options) for size in (4000, 1000))
    spikes = [dca.ExactSpikeMonitor(group) for group in (excitatory, inhibitory)]
    network = b2.Network(excitatory, inhibitory, spikes)
    for target in (excitatory, inhibitory):
        target.v = "theta*rand()"
        network.add(dca.ExactPoissonInput(target, "v", inputs, drive * unit, jump))
        for source, on_pre in [(excitatory, "v += jump"), (inhibitory, "v -= g*jump")]:
            network.add(
                synapses := dca.ExactSynapses(source, target, on_pre=on_pre, delay=1.5 * ms)
            )
            synapses.connect(i="k for k in sample(N_pre, size=N_pre // 10)")
    network.run(2 * duration)
    return spikes


b2.seed(1)
b2.prefs.codegen.target = "numpy"  # only connect needs Brian2's code
figure, (raster, rates) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
found = []
for drive in drives:
    spikes = simulate(drive)
    found.append([np.sum(x.t > duration) / len(x.source) / duration / Hz for x in spikes])
    print(f"drive {drive:.2f}: {found[-1][0]:.1f} Hz, theory {predicted(drive):.1f} Hz")
    for x, first, shown in zip(spikes, (0, 80), (80, 20), strict=True) if drive == 2 else ():
        raster.plot(x.t[x.i < shown] / second, first + x.i[x.i < shown], "|", markersize=3)
raster.set(xlabel="time (s)", ylabel="neuron", title="100 neurons at a drive of 2")
fine = np.linspace(1, 3, 41)
rates.plot(fine, [predicted(x) for x in fine], "k", label="mean-field theory")
for column, (label, mark) in enumerate([("excitatory", "o"), ("inhibitory", "x")]):
    rates.plot(drives, np.array(found)[:, column], mark, label=label)
rates.set(xlabel="outside rate, as a multiple of the threshold's", ylabel="rate (Hz)")
rates.legend()
figure.savefig(args.output, dpi=110)
