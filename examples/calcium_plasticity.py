"""The plasticity curve of Graupner and Brunel's calcium synapse, after 60 spike pairs at 1 Hz."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from brian2 import SpikeGeneratorGroup, StateMonitor, defaultclock, ms, run, second
from scipy.stats import norm

import brian2_dca as dca

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--synapses", type=int, default=400, help="for each lag")
parser.add_argument("--pairs", type=int, default=60)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--output", default="calcium_plasticity.png")
parser.add_argument("--quick", action="store_true")
args = parser.parse_args()
half, pairs = (5, 2) if args.quick else (args.synapses // 2, args.pairs)

defaultclock.dt = 0.5 * ms
lags = np.arange(-100, 101, 5) * ms  # of the postsynaptic spike; one cell for each
n, start = len(lags), 200 * ms
pre = SpikeGeneratorGroup(1, [0], [start], period=1 * second)
post = SpikeGeneratorGroup(n, np.arange(n), start + lags, period=1 * second)

# On each cell, half of the synapses start in the weak state and half in the strong one.
sites = dca.MechanismGroup(
    "calcium_synapse",
    post,
    sites=np.repeat(np.arange(n), 2 * half),
    parameters={"rho_0": np.tile(np.repeat([0, 1], half), n)},
    seed=args.seed,
)
connections = dca.MechanismSynapses(pre, sites, delay=13.5 * ms)
connections.connect()
shown = np.searchsorted(lags, 10 * ms) * 2 * half + np.arange(min(half, 30))
monitor = StateMonitor(sites, "rho", shown, dt=100 * ms)
run(pairs * second, report="text")


def theory(lag):
    """Take rho as an Ornstein-Uhlenbeck process, set by calcium's time above each threshold."""
    p, t = dca.load_mechanism("calcium_synapse").parameters, np.arange(-200, 800, 0.05)
    onsets = [(13.5, p["C_pre"]), (lag / ms, p["C_post"])]
    c = sum(size * (t >= onset) * np.exp((onset - t) / p["tau_Ca"]) for onset, size in onsets)
    up, down = np.mean(c >= p["theta_p"]), np.mean(c >= p["theta_d"])
    pull = up * p["gamma_p"] + down * p["gamma_d"]
    target, left = up * p["gamma_p"] / pull, np.exp(-1000 * pairs * pull / p["tau"])
    spread = p["sigma"] * np.sqrt((up + down) / (2 * pull) * (1 - left**2))
    strong = norm.sf(p["rho_star"], target + (np.array([0, 1]) - target) * left, spread).mean()
    return (1 + 4 * strong) / 3


# A synapse settles in the state on its side of rho_star, and a strong one is five times a weak one.
strength = np.where(sites.rho[:] > sites.rho_star[:], 5, 1).reshape(n, 2, half).mean(axis=1) / 3
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.axhline(1, color="0.7", lw=0.8)
left.axvline(0, color="0.7", lw=0.8)
left.errorbar(lags / ms, strength.mean(axis=1), strength.std(axis=1) / np.sqrt(half), fmt="o", ms=3)
left.plot(lags / ms, [theory(lag) for lag in lags], "k--", label="theory")
left.legend()
left.set(xlabel="post minus pre (ms)", ylabel="strength after / before", title="Plasticity curve")
right.plot(monitor.t / second, monitor.rho.T, "C0", lw=0.6, alpha=0.6)
right.axhline(0.5, color="k", ls="--", lw=0.8)
right.set(xlabel="time (s)", ylabel="efficacy ρ", title="Weak synapses at a lag of +10 ms")
figure.savefig(args.output, dpi=120)
print(f"wrote {args.output}")
