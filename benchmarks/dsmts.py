"""Judge the exact methods by the Discrete Stochastic Model Test Suite.

The suite is by Evans, Gillespie and Wilkinson, and is not part of this project. It is cases 1 to 39
in the folder cases/stochastic of the SBML test suite (github.com/sbmlteam/sbml-test-suite):

    python -m benchmarks.dsmts sbml-test-suite/cases/stochastic

At every time, the mean of each count and of its squared distance from the exact mean become
z-scores. All of them must stay within one limit, which a right simulator passes 99 times in 100.
A control, in which each case's first reaction is 5% too fast, must fail.
"""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.harness import Table, show
from brian2_dca import ReactionNetwork, load_sbml
from brian2_dca.sampling import METHODS

EXACT = ("auto", *METHODS)
CASES = 39
FALSE_ALARM = 0.01
CONTROL = "control (5% wrong)"


def z_scores(samples, expected):
    """Return the z-score of each column's mean, with Hall's correction for skewness.

    A population near extinction has heavy tails, where the plain score is far from normal.
    """
    deviation = samples.std(axis=0, ddof=1)
    if not deviation.all():
        return np.full(len(expected), np.inf)
    t = (samples.mean(axis=0) - expected) / deviation * np.sqrt(len(samples))
    a = stats.skew(samples, axis=0) / (3 * np.sqrt(len(samples)))
    return t + a * t**2 + a**2 * t**3 / 3 + a / 2


@dataclass
class Case:
    name: str
    network: ReactionNetwork
    times: np.ndarray
    #: By variable, the exact mean and standard deviation at each time.
    moments: dict

    @property
    def comparisons(self):
        return sum(2 * np.count_nonzero(deviation) for _, deviation in self.moments.values())


def read_case(folder, level):
    table = np.genfromtxt(folder / f"{folder.name}-results.csv", delimiter=",", dtype=str)
    columns = {name.strip(): np.array(values, dtype=float) for name, *values in table.T}
    names = [name.removesuffix("-mean") for name in columns if name.endswith("-mean")]
    moments = {name: (columns[f"{name}-mean"], columns[f"{name}-sd"]) for name in names}
    network = load_sbml(folder / f"{folder.name}-sbml-{level}.xml")
    return Case(folder.name, network, columns["time"], moments)


def five_percent_wrong(network):
    (equation, rate), *others = network.reactions
    reactions = [(equation, f"1.05*({rate})"), *others]
    rest = {"rules": network.rules, "initial": network.initial}
    return ReactionNetwork(reactions, network.parameters, network.events, **rest)


def worst_scores(case, method, **options):
    """Return the largest absolute z-score of a mean, and that of a variance."""
    network = five_percent_wrong(case.network) if method == CONTROL else case.network
    method = "auto" if method == CONTROL else method
    result = network.simulate(network.initial, case.times, method=method, **options)
    worst = np.zeros(2)
    for name, (mean, deviation) in case.moments.items():
        errors, random = result[name] - mean, deviation > 0
        if errors[:, ~random].any():
            return np.full(2, np.inf)
        errors, variance = errors[:, random], deviation[random] ** 2
        scores = z_scores(errors, 0 * variance), z_scores(errors**2, variance)
        worst = np.maximum(worst, np.abs(scores).max(axis=1, initial=0))
    return worst


def judge(levels, methods, runs, seed=1, threads=1):
    """Return the table, and whether every method passed and the control failed."""
    count = len(methods) * sum(case.comparisons for cases in levels.values() for case in cases)
    limit, rng = stats.norm.isf(FALSE_ALARM / (2 * count)), np.random.default_rng(seed)
    options = {"runs": runs, "threads": threads, "progress": False}
    rows, success = [], True
    for method in [*methods, CONTROL]:
        rows.append([method])
        for level, cases in levels.items():
            scores = []
            for case in cases:
                scores.append(worst_scores(case, method, seed=rng.integers(2**63), **options))
                print(method, level, case.name, scores[-1].round(1), file=sys.stderr, flush=True)
            passed = np.count_nonzero(np.max(scores, axis=1) <= limit)
            success &= (passed == len(cases)) == (method != CONTROL)
            rows[-1] += [f"{passed} of {len(cases)}", float(np.max(scores))]
    title = (
        f"Discrete Stochastic Model Test Suite, {runs:,} runs a case. "
        f"The limit of z for {count:,} comparisons is {limit:.2f}"
    )
    columns = [text for level in levels for text in (f"cases passed, {level}", "largest z")]
    return Table(title, ["method", *columns], rows), bool(success)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with a folder for each case, such as 00001")
    parser.add_argument("--levels", nargs="+", default=["l2v4", "l3v2"])
    parser.add_argument("--methods", nargs="+", default=EXACT, choices=EXACT)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--threads", type=int, default=-1)
    options = parser.parse_args(arguments)
    folders = [x for k in range(1, CASES + 1) if (x := options.folder / f"{k:05d}").is_dir()]
    if not folders:
        parser.error(f"{options.folder} holds no cases")
    levels = {level: [read_case(folder, level) for folder in folders] for level in options.levels}
    table, success = judge(levels, options.methods, options.runs, options.seed, options.threads)
    show([table])
    return 0 if success else 1


if __name__ == "__main__":
    sys.exit(main())
