"""Figure 1 of Plesser and Wendt: time per event against lattice size. Also, a film of islands."""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
from scipy import constants

from brian2_dca import lattice, plotting

METHODS = {
    "tree": "binary tree",
    "composition_rejection": "logarithmic classes",
    "dca": "discrete classes",
}
TEMPERATURE = 600


def nanoseconds_per_event(side, e_n, events):
    """Return each method's best lap. They take turns, so that a busy spell slows them all."""
    films = [lattice.Epitaxy(side, 0.1, TEMPERATURE, 1.3, e_n, method=x, seed=1) for x in METHODS]
    for film in films:
        film.run(events=5 * events, progress=False)  # compiles, and lets the first islands form

    def lap(film):
        start = time.perf_counter()
        film.run(events=events, progress=False)
        return 1e9 * (time.perf_counter() - start) / events

    return np.min([[lap(film) for film in films] for _ in range(15)], axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="epitaxy_benchmark.png")
    parser.add_argument("--quick", action="store_true", help="small lattices and short runs")
    parser.add_argument(
        "--e-n",
        type=float,
        default=constants.k * TEMPERATURE / constants.e,
        help="the bond energy in eV for the timings; the default is k_B T, and the paper's is 1",
    )
    args = parser.parse_args()
    sides = [32, 64, 128] if args.quick else [32, 64, 128, 256, 512, 1024, 2048]
    events = 5_000 if args.quick else 100_000

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    by_side = np.array([nanoseconds_per_event(side, args.e_n, events) for side in sides])
    for label, costs in zip(METHODS.values(), by_side.T, strict=True):
        print(f"{label:20}", *(f"{cost:5.0f}" for cost in costs), "ns per event")
        left.semilogx(sides, costs, "o-", label=label)
    left.set_xticks(sides, labels=sides)
    left.minorticks_off()
    left.set(xlabel="L", ylabel="time per event (ns)", ylim=0)
    left.set_title(f"10% cover, $E_N$ = {args.e_n:.2g} eV")
    left.legend()

    # Under a slow flux an atom walks far before it sticks, so few islands form and they grow large.
    film = lattice.Epitaxy(64 if args.quick else 256, 0, 750, e_n=0.4, flux=0.02, seed=1)
    film.run(until=8.0)
    plotting.lattice(film.occupied, ax=right)
    islands = (film.island_sizes > 1).sum()
    right.set_title(f"{islands} islands at {film.coverage:.0%} cover, grown at 750 K")
    figure.savefig(args.output, dpi=110)
