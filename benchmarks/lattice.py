"""The samplers, alone and on the lattice models."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
from scipy import constants

from benchmarks.harness import Table, seconds, show
from brian2_dca.jit import kernel
from brian2_dca.lattice import ContactProcess, Epitaxy, Lattice, ReactionDiffusion
from brian2_dca.sampling import (
    METHODS,
    draw,
    exponential,
    make_sampler,
    new_stream,
    set_rate,
    total_rate,
)

KT = constants.k * 600 / constants.e
RIVALS = ("dca", "composition_rejection", "tree")


def costs(models: list[Lattice], warm_up: int, events: int = 200_000, laps: int = 7) -> list[float]:
    """Return each model's best nanoseconds per event. They take turns, to share any disturbance."""

    def lap(model: Lattice) -> float:
        before = model.events
        elapsed = seconds(lambda: model.run(events=events, progress=False))
        return 1e9 * elapsed / (model.events - before)

    for model in models:
        model.run(events=warm_up, progress=False)
    return np.min([[lap(model) for model in models] for _ in range(laps)], axis=0).tolist()


def epitaxy(e_n: float, title: str) -> Table:
    """At E_N = 1 eV the atoms stick in the warm-up, and most events are one leaving and returning.

    That touches little memory, and it changes the total rate so much that no look-ahead holds.
    """
    rows: list[list] = []
    for side in (64, 512, 2048):
        films = [Epitaxy(side, 0.1, 600, 1.3, e_n, method=method, seed=1) for method in RIVALS]
        dca, classes, tree = costs(films, warm_up=max(10**6, side**2))
        growth = dca / rows[0][1] if rows else 1.0
        rows.append([side, dca, classes, tree, classes / dca, tree / dca, growth])
    columns = ["L", "DCA", "logarithmic classes", "tree", "classes / DCA", "tree / DCA"]
    title = f"Epitaxy at 10% cover and 600 K, {title}: ns per event"
    return Table(title, [*columns, "DCA / DCA at L = 64"], rows)


def large_films() -> Table:
    rows = []
    for side in (2048, 8192):
        tracemalloc.start()
        film = Epitaxy(side, 0.1, 600, 1.3, KT, seed=1)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        rows.append([side, held / side**2, peak / side**2, *costs([film], 10**6)])
    columns = ["L", "bytes per site", "at the peak of set-up", "ns per event"]
    return Table("Large films with the DCA, at E_N = k_B T", columns, rows)


def contact() -> Table:
    """Random sequential update gains with the dimension: it updates no neighbour's rate."""
    rows = []
    cases = [((65_536,), rate) for rate in (1.5, 2.0, 10.0)]
    cases += [((256, 256), rate) for rate in (0.39, 0.7, 5.0)]
    for shape, infection in cases:
        models = [
            ContactProcess(shape, infection, method=method, simplified_time=simplified, seed=1)
            for method, simplified in [("dca", False), ("rejection", False), ("rejection", True)]
        ]
        for model in models:
            model.run(until=30, progress=False)
        events, attempts = models[1].events, models[1].attempts
        free, sequential, simplified = costs(models, 0, events=20_000)
        accepted = (models[1].events - events) / (models[1].attempts - attempts)
        case = f"{len(shape)}D, infection {infection}"
        rows.append([case, accepted, free, sequential, simplified, free / sequential])
    columns = ["lattice", "share accepted", "DCA", "random sequential", "with simplified time"]
    title = "Contact process on 65,536 sites: ns per flip"
    return Table(title, [*columns, "DCA / random sequential"], rows)


def reaction_diffusion() -> Table:
    """The reaction is slow, so that the density holds while it is timed."""
    methods, rows = ("composition_rejection", "tree", "2d", "rejection"), []
    for side in (32, 256, 1024):
        grids = [ReactionDiffusion(side, 5, 5, 1.0, 1e-3, method=m, seed=1) for m in methods]
        rows.append([side, *costs(grids, 10_000, events=50_000)])
    return Table("A + B → ∅ with five of each in a cell: ns per event", ["L", *methods], rows)


@kernel
def churn(sampler, stream, levels, events):
    """Draw a wait and an item, and change the rates of that item and the next."""
    t = 0.0
    for event in range(events):
        total = total_rate(sampler)
        t += exponential(stream) / total
        item = draw(sampler, total, stream)
        set_rate(sampler, item, levels[2 * event % 4096])
        set_rate(sampler, item + 1 if item + 1 < sampler.items else 0, levels[2 * event % 4096 + 1])
    return t


def samplers() -> Table:
    sizes = (4, 64, 1024, 16_384, 262_144)
    levels = np.random.default_rng(1).choice(np.geomspace(1, 100, 8), 4096)

    def cost(method: str, items: int) -> float:
        sampler, stream = make_sampler(method, np.resize(levels, items)), new_stream(1)
        churn(sampler, stream, levels, 1)
        events = 64
        while seconds(lambda: churn(sampler, stream, levels, events)) < 0.02:  # noqa: B023
            events *= 2
        laps = [seconds(lambda: churn(sampler, stream, levels, events)) for _ in range(5)]
        return 1e9 * min(laps) / events

    rows = [[method, *(cost(method, items) for items in sizes)] for method in METHODS]
    title = "Samplers by number of items: ns for a wait, a draw and two updates"
    return Table(title, ["method", *(f"{items:,}" for items in sizes)], rows)


def tables() -> Iterator[Table]:
    yield epitaxy(KT, "E_N = k_B T")
    yield epitaxy(1.0, "the paper's E_N = 1 eV")
    yield large_films()
    yield contact()
    yield reaction_diffusion()
    yield samplers()


if __name__ == "__main__":
    show(tables())
