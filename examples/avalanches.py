"""Avalanche sizes in the two-population stochastic Wilson-Cowan model, at its critical point.

When every neuron reaches every other, only the numbers E and I of active excitatory and
inhibitory neurons matter, so two million neurons are four reactions. An avalanche is a stretch of
time with a positive firing rate, and its size is its number of spikes. The parameters are those of
de Candia et al. (2021), PLoS Computational Biology, Fig. 9. Times are in ms.

Small avalanches are off the power law, so the fitted exponent rises with the smallest size fitted.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, special

import brian2_dca as dca

PARAMETERS = {"alpha": 0.1, "beta": 1.0, "wE": 6.95, "wI": 6.85, "h": 1e-6, "N": 10**6}
ACTIVATION = "beta*tanh(max(0, (wE*E - wI*I)/N + h))"
REACTIONS = [
    ("-> E", f"(N - E)*{ACTIVATION}"),
    ("-> I", f"(N - I)*{ACTIVATION}"),
    ("E ->", "alpha*E"),
    ("I ->", "alpha*I"),
]


def simulate(pieces, piece_length=200):
    """Follow one trajectory, in pieces whose logs fit in memory. Return the sizes and a trace."""
    network = dca.ReactionNetwork(REACTIONS, PARAMETERS)
    wE, wI, h, N = (PARAMETERS[name] for name in ["wE", "wI", "h", "N"])
    counts, spikes_so_far, spikes_at_ends, trace = {"E": 0, "I": 0}, 0, [], []
    for piece in range(pieces):
        times = np.arange(1, piece_length + 1)
        result = network.simulate(counts, times, log_events=True, seed=piece, progress=False)
        log = result.event_log()
        spikes = spikes_so_far + np.cumsum(np.append(0, log.reaction < 2))
        E, I = (np.append(counts[name], log[name]) for name in "EI")  # noqa: E741
        firing = (wE * E - wI * I) / N + h > 0
        spikes_at_ends.append(spikes[1:][firing[:-1] & ~firing[1:]])
        counts, spikes_so_far = {"E": E[-1], "I": I[-1]}, spikes[-1]
        trace.append(result["E"][0])
    return np.diff(np.concatenate(spikes_at_ends)), np.concatenate(trace)


def fit_exponent(sizes, smallest):
    """Return the most likely exponent of a discrete power law, and its standard error."""
    sizes = sizes[sizes >= smallest]
    mean_log = np.log(sizes).mean()
    fit = optimize.minimize_scalar(
        lambda tau: tau * mean_log + np.log(special.zeta(tau, smallest)), bounds=(1.01, 4)
    )
    return fit.x, (fit.x - 1) / np.sqrt(len(sizes))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="avalanches.png")
    parser.add_argument("--seconds", type=int, default=120, help="the model time")
    parser.add_argument("--quick", action="store_true", help="two seconds of model time")
    args = parser.parse_args()

    sizes, trace = simulate(pieces=5 * (2 if args.quick else args.seconds))
    ranges = [x for x in np.geomspace(1, 10**5, 11).round() if np.sum(sizes >= x) >= 10]
    exponents, errors = np.transpose([fit_exponent(sizes, smallest) for smallest in ranges])
    print(f"{len(sizes):,} avalanches; the largest has {max(sizes):,} spikes")
    for smallest, tau, error in zip(ranges, exponents, errors, strict=True):
        print(f"exponent from size {smallest:7,.0f}: {tau:.3f} ± {error:.3f}")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
    left.plot(np.arange(len(trace))[:10_000] / 1000, trace[:10_000], linewidth=0.6)
    left.set(xlabel="time (s)", ylabel="active excitatory neurons")
    edges = 2 ** np.arange(np.log2(sizes.max()) + 1)
    density = np.histogram(sizes, edges)[0] / np.diff(edges) / len(sizes)
    middle.loglog(np.sqrt(edges[:-1] * (edges[1:] - 1)), density, "o", label="simulation")
    span = np.array([1000, edges[-1]])
    law = np.mean(sizes >= span[0]) * span**-1.54 / special.zeta(1.54, span[0])
    middle.loglog(span, law, "k--", label="exponent 1.54")
    middle.set(xlabel="avalanche size (spikes)", ylabel="probability")
    middle.legend()
    right.axhspan(1.51, 1.57, color="0.85", label="de Candia et al.: 1.54 ± 0.03")
    right.errorbar(ranges, exponents, errors, fmt="o-", label="maximum likelihood")
    right.set(xscale="log", xlabel="smallest size fitted", ylabel="size exponent")
    right.legend()
    figure.savefig(args.output, dpi=150)
    print(f"wrote {args.output}")
