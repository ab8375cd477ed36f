"""A linear Hawkes network with delays, beside the theory of its rates and count covariances.

Each neuron fires at a base rate plus a decaying trace of its input, so a spike of neuron i causes
W[i, j] spikes of neuron j on average. With R = (1 - W.T)**-1, the mean rates are R @ mu. Counts in
long windows have the covariance R @ diag(rates) @ R.T for each second, whatever the delays.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from brian2 import BrianLogger, Hz, Network, ms, second

import brian2_dca as dca

MODEL = """dx/dt = -x/tau : Hz
           mu : Hz (constant)"""


def hawkes_network(W, mu, tau, delay):
    fire = dca.Transition("mu + x", targets="x_post += w/tau", spike=True, delay=delay)
    options = {"namespace": {"tau": tau}, "seed": 1, "dt": 100 * ms}
    group = dca.MarkovGroup(len(mu), MODEL, {"fire": fire}, W, **options)
    group.mu = mu * Hz
    return group


def theory(W, mu):
    response = np.linalg.inv(np.eye(len(mu)) - W.T)
    rates = response @ mu
    return rates, response @ np.diag(rates) @ response.T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="hawkes_network.png")
    parser.add_argument("--quick", action="store_true", help="a shorter run")
    args = parser.parse_args()
    N, window, windows = 30, 2, 100 if args.quick else 10_000
    BrianLogger.suppress_name("repeated_spike")

    rng = np.random.default_rng(1)
    W = rng.exponential(1, (N, N)) * (rng.random((N, N)) < 0.15)
    W *= 0.7 / np.abs(np.linalg.eigvals(W)).max()  # below 1, the network is stable
    mu = rng.uniform(1, 6, N)
    neurons = hawkes_network(W, mu, tau=3 * ms, delay=rng.uniform(0.5, 3, (N, N)) * ms)
    spikes = dca.ExactSpikeMonitor(neurons)
    Network(neurons, spikes).run(windows * window * second, report="text")
    counts = np.bincount(spikes.i * windows + (spikes.t_ // window).astype(int), None, N * windows)
    counts = counts.reshape(N, windows)
    rates, covariances = theory(W, mu)

    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    early = spikes.t < 1 * second
    axes[0].plot(spikes.t[early] / ms, spikes.i[early], "k|", markersize=5)
    axes[0].set(xlabel="time (ms)", ylabel="neuron", title="Spikes come in clusters")
    pairs = np.triu_indices(N, 1)
    for ax, title, expected, found in [
        (axes[1], "Mean rates (Hz)", rates, counts.mean(axis=1)),
        (axes[2], "Count covariances of pairs (Hz)", covariances[pairs], np.cov(counts)[pairs]),
    ]:
        ax.axline((0, 0), slope=1, color="gray", linewidth=1)
        ax.plot(expected, found / window, ".")
        ax.set(xlabel="theory", ylabel="simulation", title=title)
    figure.savefig(args.output, dpi=110)
