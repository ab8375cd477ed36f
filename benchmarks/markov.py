"""A sparse Wilson-Cowan network beside Brian2's C++ standalone mode, as its activity rises."""

from collections.abc import Iterator

import brian2 as b2
import numpy as np
from brian2 import ms
from scipy import sparse

import brian2_dca as dca
from benchmarks import plain_brian
from benchmarks.harness import Table, show
from benchmarks.retina import in_standalone, time_run
from examples.wilson_cowan import MODEL, PARAMETERS, TRANSITIONS

SIZE = 100_000
STEP = 0.1 * ms


def wiring(targets):
    """Half excite and half inhibit, weakly enough that the outside drive sets the activity."""
    rng = np.random.default_rng(1)
    sources = np.repeat(np.arange(SIZE), targets)
    weights = (
        np.where(sources < SIZE // 2, 0.1, -0.1) / targets * rng.uniform(0.5, 1.5, len(sources))
    )
    return sparse.csr_array(
        (weights, (sources, rng.integers(SIZE, size=len(sources)))), (SIZE, SIZE)
    )


def compare(matrix, drive, duration):
    def make_group():
        group = dca.MarkovGroup(
            SIZE, MODEL, TRANSITIONS, matrix, namespace=PARAMETERS, seed=1, dt=STEP
        )
        group.s = drive
        return group

    ours, _, events = time_run(make_group, duration, repeats=3)
    here, _ = in_standalone(make_group, duration)
    peers = [
        plain_brian.standalone(
            lambda timers=timers: plain_brian.wilson_cowan(matrix, STEP, PARAMETERS, drive, timers),
            duration,
        )
        for timers in (True, False)
    ]
    active = events / 2 / float(PARAMETERS["alpha"] * duration) / SIZE
    best = min(peers)
    times = [time / float(duration) for time in (ours, here, *(peer.loop for peer in peers))]
    return [f"{active:.1%}", best.result / events, *times, best.loop / ours, best.loop / here]


def tables() -> Iterator[Table]:
    b2.BrianLogger.suppress_name("repeated_spike")
    rows = []
    for targets, cases in [
        (20, [(1e-4, 2500), (2e-4, 2000), (5e-4, 1500), (3e-2, 200)]),
        (100, [(7e-4, 700), (3e-2, 100)]),
    ]:
        matrix = wiring(targets)
        rows += [[targets, *compare(matrix, drive, time * ms)] for drive, time in cases]
    columns = ["targets", "active", "Brian2's events / ours", "ours", "ours, standalone"]
    peers = "Brian2, timers", "Brian2, `rand()`"
    title = "Wilson-Cowan, 100,000 neurons, dt = 0.1 ms: wall time per model time"
    yield Table(title, [*columns, *peers, "ratio to the better", "in standalone"], rows)


if __name__ == "__main__":
    show(tables())
