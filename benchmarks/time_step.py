"""The error that a time step gives the clock-driven forms of our models."""

from collections.abc import Iterator

import brian2 as b2
import numpy as np
from brian2 import Hz, ms, second
from scipy import sparse

import brian2_dca as dca
from benchmarks import continuous, plain_brian, retina
from benchmarks.harness import Table, show

STEPS = (2, 1, 0.5, 0.1) * ms


def wave_crossing():
    """Yield the ms that a plane wave takes from column 16 to column 112 of many quiet strips.

    The clock-driven waits are geometric with the right mean. But none is shorter than a step, and
    a front is carried by the shortest.
    """
    strips, width, length = 100, 16, 256
    matrix = sparse.block_diag([retina.wiring(width, length)] * strips, format="csr")
    index = np.arange(matrix.shape[0])
    column, strip = index % length, index // (width * length)
    quiet = {"tau_p": 1e4 * second, "tau_r": 1e4 * second}

    def crossing(i, t):
        means = []
        for position in (16, 112):
            there = column[i] == position
            means.append(np.bincount(strip[i[there]], t[there]) / np.bincount(strip[i[there]]))
        return (means[1] - means[0]) * 1e3

    group = retina.three_rate(matrix, 1 * ms, **quiet)
    group.v[column < 4] = 7
    exact = dca.ExactSpikeMonitor(group)
    b2.Network(group, exact).run(1 * second, namespace={})
    yield crossing(exact.i, exact.t_)
    for step in STEPS:

        def build(step=step):
            network, group, monitor = plain_brian.retina(matrix, step, retina.PARAMETERS | quiet)
            group.v, group.fire = 7 * (column < 4), np.where(column < 4, 0, -1)
            return network, lambda: crossing(monitor.i[:], monitor.t_[:])

        yield plain_brian.standalone(build, 1 * second).result


def leaky_rates():
    """Yield the rates of unconnected leaky neurons with Poisson input."""
    matrix, drive, jump, duration = sparse.csr_array((2000, 2000)), 800 * Hz, 0.05, 10 * second
    exact = dca.ExactSpikeMonitor(group := continuous.leaky(matrix, drive, jump))
    b2.Network(group, exact).run(duration, namespace={})
    yield exact.count / float(duration)
    for step in STEPS:
        make = continuous.leaky_in_brian(drive, jump)
        build = continuous.in_brian(matrix, make, step)
        yield plain_brian.standalone(build, duration).result / float(duration)


def row(name, exact, *stepped):
    truth, variance = exact.mean(), exact.var(ddof=1) / len(exact)
    errors = [(x.mean() - truth, np.sqrt(variance + x.var(ddof=1) / len(x))) for x in stepped]
    cells = (f"{100 * error / truth:+.1f} ± {100 * spread / truth:.1f}" for error, spread in errors)
    return [name, float(truth), *cells]


def tables() -> Iterator[Table]:
    b2.BrianLogger.suppress_name("repeated_spike")
    rows = [
        row("a retina wave's time over 96 columns (ms)", *wave_crossing()),
        row("a leaky neuron's rate under Poisson input (Hz)", *leaky_rates()),
    ]
    columns = ["quantity", "exact", *(f"dt = {step / ms:g} ms" for step in STEPS)]
    yield Table("Error of the clock-driven model, in % with its standard error", columns, rows)


if __name__ == "__main__":
    show(tables())
