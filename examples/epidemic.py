"""An epidemic with waning immunity, on a small-world graph and on one with hubs."""

import argparse

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from brian2 import Network, network_operation, second
from scipy.integrate import solve_ivp

import brian2_dca as dca

day = 86400 * second

MODEL = """infected : boolean
           immune : boolean
           exposure : integer  # the number of infected contacts"""
TRANSITIONS = {
    "infection": dca.Transition(
        "imported + beta*exposure",
        condition="not infected and not immune",
        effect="infected = True",
        targets="exposure_post += 1",
    ),
    "recovery": dca.Transition(
        "healing",
        condition="infected",
        effect="infected = False; immune = True",
        targets="exposure_post -= 1",
    ),
    "waning": dca.Transition("waning", condition="immune", effect="immune = False"),
}
PARAMETERS = {
    "imported": 2e-5 / day,
    "beta": 0.06 / day,
    "healing": 1 / (7 * day),
    "waning": 1 / (180 * day),
}


def report(elapsed, completed, start, duration):
    print(f"day {completed * duration / day:.0f} of {duration / day:.0f}")


def mean_field(graph, days):
    """The same shares if contacts were drawn anew at each moment, with the graph's degrees."""
    degrees, counts = np.unique([k for _, k in graph.degree], return_counts=True)
    imported, beta, healing, waning = (rate * day for rate in PARAMETERS.values())

    def change(t, shares):
        infected, immune = shares.reshape(2, -1)
        exposure = degrees * np.average(infected, weights=degrees * counts)
        new = (imported + beta * exposure) * (1 - infected - immune)
        return np.append(new - healing * infected, healing * infected - waning * immune)

    start, times = np.zeros(2 * len(degrees)), np.arange(days)
    shares = solve_ivp(change, (0, days), start, t_eval=times, atol=1e-10, rtol=1e-6).y
    return np.average(shares.reshape(2, -1, days), axis=1, weights=counts)


def simulate(graph):
    """Return the infected and the immune share of the population on each day."""
    people = dca.MarkovGroup(
        len(graph), MODEL, TRANSITIONS, connectivity=graph, namespace=PARAMETERS, seed=1, dt=day
    )
    shares = []

    @network_operation(clock=people.clock)
    def census():
        shares.append((people.infected[:].mean(), people.immune[:].mean()))

    Network(people, census).run(500 * day, report=report)
    print(f"{people.method}: {people.event_counts}")
    return np.array(shares).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="epidemic.png")
    parser.add_argument("--quick", action="store_true", help="a smaller population")
    args = parser.parse_args()
    size = 2000 if args.quick else 100_000

    graphs = {
        "small world": nx.watts_strogatz_graph(size, 8, 0.05, seed=1),
        "hubs": nx.barabasi_albert_graph(size, 4, seed=1),
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for colour, (label, graph) in zip(["C0", "C1"], graphs.items(), strict=True):
        for ax, share, mixed in zip(
            (left, right), simulate(graph), mean_field(graph, 500), strict=True
        ):
            ax.plot(share, colour, label=label)
            ax.plot(mixed, colour, ls=":", label=f"{label}, mean field")
    left.set(xlabel="day", ylabel="share infected")
    right.set(xlabel="day", ylabel="share immune")
    left.legend(title="8 contacts on average")
    figure.savefig(args.output, dpi=110)
