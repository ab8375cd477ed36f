"""Reaction networks: beside rebop, the samplers' crossover, and tau-leaping."""

import contextlib
import functools
import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.harness import Table, best_seconds, seconds, show
from brian2_dca import ReactionNetwork, load_sbml
from brian2_dca.reactions import Event
from brian2_dca.reactions.equations import parse_equation
from brian2_dca.sampling import METHODS, TooManyRatesError


@dataclass
class Case:
    name: str
    reactions: list
    initial: dict
    end: float
    runs: int = 1
    from_sbml: bool = False

    @functools.cached_property
    def network(self):
        network = ReactionNetwork(self.reactions)
        if not self.from_sbml:
            return network
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "model.xml")).write_text(as_sbml(network), "utf-8")
            return load_sbml(path)

    def simulate(self, end=None, samples=2, **options):
        times = np.linspace(0, self.end if end is None else end, samples)
        options = {"runs": self.runs, "seed": 1, "progress": False, **options}
        return self.network.simulate(self.initial, times, **options)


def as_sbml(network):
    """Write mass-action reactions as tools do: in concentrations, with local constants."""
    import libsbml

    model = (document := libsbml.SBMLDocument(2, 4)).createModel()
    (cell := model.createCompartment()).setId("cell")
    cell.setSize(1)
    for name in network.species:
        (species := model.createSpecies()).setId(name)
        species.setCompartment("cell")
        species.setInitialAmount(0)
        species.setSubstanceUnits("item")
    for number, (equation, rate) in enumerate(network.reactions):
        (reaction := model.createReaction()).setId(f"r{number}")
        reaction.setReversible(False)
        left, right = parse_equation(equation)
        for side, create in [(left, reaction.createReactant), (right, reaction.createProduct)]:
            for name, count in side.items():
                (reference := create()).setSpecies(name)
                reference.setStoichiometry(count)
        factors = [f"({x} - {k})/{k + 1}" if k else x for x in left for k in range(left[x])]
        (law := reaction.createKineticLaw()).setFormula("*".join(["cell", "k", *factors]))
        (constant := law.createParameter()).setId("k")
        constant.setValue(rate)
    return libsbml.writeSBMLToString(document)


def sir(people=10**6):
    reactions = [("S + I -> 2 I", 0.1 / people), ("I -> R", 0.01)]
    return Case("SIR", reactions, {"S": people - people // 1000, "I": people // 1000}, 250, runs=2)


def dimerisation(monomers=1000):
    reactions = [("2 P -> P2", 0.2 / monomers), ("P2 -> 2 P", 0.1)]
    return Case("dimerisation", reactions, {"P": monomers}, 10_000, runs=8)


def vilar():
    reactions = [
        ("Da + A -> Da_bound", 1),
        ("Dr + A -> Dr_bound", 1),
        ("Da_bound -> Da + A", 50),
        ("Dr_bound -> Dr + A", 100),
        ("Da -> Da + Ma", 50),
        ("Dr -> Dr + Mr", 0.01),
        ("Da_bound -> Da_bound + Ma", 500),
        ("Dr_bound -> Dr_bound + Mr", 50),
        ("Ma -> Ma + A", 50),
        ("Mr -> Mr + R", 5),
        ("A + R -> C", 2),
        ("C -> R", 1),
        ("Ma ->", 10),
        ("Mr ->", 0.5),
        ("A ->", 1),
        ("R ->", 0.2),
    ]
    return Case("Vilar oscillator", reactions, {"Da": 1, "Dr": 1}, 200, runs=4)


def hill_switch():
    reactions = [
        ("-> U", "500/(1 + (V/100)^2)"),
        ("-> V", "500/(1 + (U/100)^2)"),
        ("U ->", 1),
        ("V ->", 1),
    ]
    return Case("toggle switch (expressions)", reactions, {"U": 100}, 1000, runs=2)


def ring(size, decades=1):
    """Conversions round a ring, in shuffled order, with constants spread over some decades."""
    rng = np.random.default_rng(size)
    constants = 10 ** rng.uniform(-decades, 0, size)
    reactions = [(f"X{k} -> X{(k + 1) % size}", constants[k]) for k in rng.permutation(size)]
    initial = {f"X{k}": 100 for k in range(size)}
    name = f"ring of {size:,}" + (f", constants over {decades} decades" if decades > 1 else "")
    return Case(name, reactions, initial, 2000 / size)


def web(size, readers):
    """Pairs that bind and part, where each monomer is read by about `readers` reactions."""
    rng = np.random.default_rng(size)
    monomers = max(2, size // readers)
    reactions = []
    for k in range(size // 2):
        a, b = rng.choice(monomers, 2, replace=False)
        speed = 10 ** rng.uniform(-1, 0)
        reactions += [(f"M{a} + M{b} -> D{k}", speed / 1000), (f"D{k} -> M{a} + M{b}", speed)]
    case = Case(f"web of {size:,}", reactions, {}, 1000 / size)
    case.initial = {name: 300 if name[0] == "M" else 90 for name in case.network.species}
    return case


def rebop_model(reactions):
    import rebop

    model = rebop.Gillespie()
    for equation, rate in reactions:
        sides = parse_equation(equation)
        if not isinstance(rate, str):  # rebop counts ordered sets of molecules
            rate = rate / math.prod(map(math.factorial, sides[0].values()))
        model.add_reaction(
            rate, *([name for name in side for _ in range(side[name])] for side in sides)
        )
    return model


def rebop_seconds(case, samples):
    """Time rebop's compiled core, without its xarray wrapper, in the better of its two modes."""
    core = rebop_model(case.reactions).gillespie
    core.set_init(case.initial)

    def work(sparse, end=case.end, runs=case.runs):
        for seed in range(runs):
            core.run(end, samples - 1, params={}, seed=seed, sparse=sparse, var_names=None)

    modes = [True, False]
    if len(case.reactions) > 100:  # the slower mode takes minutes here
        modes = [min(modes, key=lambda sparse: seconds(lambda: work(sparse, case.end / 100, 1)))]
    return min(best_seconds(functools.partial(work, sparse), 7) for sparse in modes)


def beside_rebop():
    short = sir(1000)
    short.name, short.runs = "SIR, 1,000 people", 1000
    large = ring(1000)
    large.end *= 5
    rows, small = [], [sir(), dimerisation(), vilar()]
    loaded = [replace(x, name=f"{x.name}, from SBML", from_sbml=True) for x in small]
    for case in [*small, *loaded, short, hill_switch(), large]:
        result = case.simulate(samples=11)
        events = int(result.events.sum())
        ours = best_seconds(functools.partial(case.simulate, samples=11), 7)
        theirs = rebop_seconds(case, 11)
        rows.append(
            [case.name, len(case.reactions), result.method]
            + [1e9 * ours / events, 1e9 * theirs / events, theirs / ours]
        )
    columns = ["network", "reactions", '"auto" takes', "ours", "rebop", "ratio"]
    return Table("Reaction networks: ns per event", columns, rows)


def prepared(case, method, target):
    """Return a function that times about `target` seconds of events and gives ns per event."""
    simulate = functools.partial(case.simulate, method=method, runs=1, record=[])
    simulate(0)
    set_up = best_seconds(lambda: simulate(0))
    target, end = max(target, 4 * set_up), case.end / 4096
    while (spent := seconds(functools.partial(simulate, end)) - set_up) < target / 4:
        end *= 3
    end *= target / spent
    events = simulate(end).events[0]
    return lambda: 1e9 * (seconds(lambda: simulate(end)) - set_up) / events


def best_in_turn(timers, rounds=5):
    """Return each timer's best. They take turns, so that a busy spell hits them all alike."""
    return np.min([[timer() for timer in timers] for _ in range(rounds)], axis=0).tolist()


def crossover(cases):
    """Times leave out the set-up of a run. A dash is a method that cannot run, or takes too long.

    Fluxes round a ring even out, which is the best case for "rejection".
    """
    rows = []
    for case in cases:
        timers = {}
        for method in (*METHODS, "auto"):
            if len(case.reactions) < 100_000 or method not in ("linear", "sorted", "cdf"):
                with contextlib.suppress(TooManyRatesError):
                    timers[method] = prepared(case, method, 0.03)
        times = dict(zip(timers, best_in_turn(timers.values()), strict=True))
        auto, choice = times.pop("auto"), case.simulate(runs=1, record=[]).method
        rows.append(
            [case.name, round(case.network._model.updates), *(times.get(x, "–") for x in METHODS)]
            + [auto, choice, auto / min(times.values())]
        )
    return Table(
        "Samplers for reaction networks: ns per event",
        ["network", "updates per event", *METHODS, "auto", "auto's choice", "auto / best"],
        rows,
    )


def scaling(cases):
    """The work per event is constant. What grows is the wait for memory."""
    times = best_in_turn([prepared(case, "composition_rejection", 0.2) for case in cases], 9)
    return Table(
        "Composition-rejection from small to large networks",
        ["network", "ns per event", "relative to the smallest"],
        [[case.name, time, time / times[0]] for case, time in zip(cases, times, strict=True)],
    )


def leaping():
    decay = Case("birth and death", [("X -> 2 X", 1), ("X ->", 1.1)], {"X": 10**6}, 5)
    dimers = dimerisation(10**6)
    dimers.end = 50
    rows = []
    for case in [decay, dimers, sir()]:
        exact = functools.partial(case.simulate, samples=11, runs=1)
        leap = functools.partial(case.simulate, samples=11, runs=200, method="tau_leap")
        events, steps = int(exact().events[0]), int(leap().steps.mean())
        slow, fast = best_seconds(exact), best_seconds(leap) / 200
        rows.append([case.name, events, steps, 1e3 * slow, 1e3 * fast, slow / fast])
    return Table(
        "Tau-leaping at a million molecules, at the default tolerance",
        ["network", "events", "steps", "exact, ms per run", "leaping, ms per run", "speed-up"],
        rows,
    )


def leaping_error(runs=20_000):
    """Compare with the binomial law of a million molecules that decay for two lifetimes."""
    case = Case("decay", [("X ->", 1)], {"X": 10**6}, 2)
    p = math.exp(-2)
    mean, deviation = 10**6 * p, math.sqrt(10**6 * p * (1 - p))
    rows = []
    for tolerance in [0.3, 0.1, 0.03, 0.01]:
        result = case.simulate(runs=runs, method="tau_leap", tolerance=tolerance)
        errors = result.mean("X")[-1] / mean - 1, result.std("X")[-1] / deviation - 1
        rows.append([f"{tolerance}", int(result.steps.mean()), *(100 * e for e in errors)])
    rows.append(["sampling error", "", 100 * deviation / mean / runs**0.5, 100 / (2 * runs) ** 0.5])
    return Table(
        "Tau-leaping's error against its tolerance",
        ["tolerance", "steps", "error of the mean, %", "error of the standard deviation, %"],
        rows,
    )


def schedule():
    """Each event gives a dose of 100 molecules, of which half decay before the next."""
    rows = []
    for doses in [100, 1000, 10_000]:
        events = [Event(f"t >= {k + 1}", {"A": "100"}) for k in range(doses)]
        build = functools.partial(ReactionNetwork, [("A ->", 0.7)], events=events)
        run = functools.partial(build().simulate, {"A": 100}, [doses], 10, seed=1, progress=False)
        rows.append([doses, 1e6 * best_seconds(build) / doses, 1e5 * best_seconds(run) / doses])
    return Table("A schedule of doses: µs for each", ["doses", "to build", "in a run"], rows)


def tables() -> Iterator[Table]:
    yield beside_rebop()
    rings = {size: ring(size) for size in [10, 30, 100, 1000, 10_000, 100_000]}
    others = [ring(100, 6), ring(1000, 6), web(100, 20), web(1000, 20), web(10_000, 10)]
    yield crossover([dimerisation(), hill_switch(), vilar(), *rings.values(), *others])
    yield scaling([rings[size] for size in [100, 1000, 10_000, 100_000]])
    yield schedule()
    yield leaping()
    yield leaping_error()


if __name__ == "__main__":
    show(tables())
