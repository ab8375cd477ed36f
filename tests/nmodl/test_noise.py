"""White noise: equal to Arbor's, a pure function of the location, and of the right law."""

import multiprocessing
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, mV, nA
from scipy import stats

import brian2_dca as dca
from tests.nmodl import reference
from tests.statistics import P_LIMIT, assert_mean

# B is used first, so Arbor gives it stream 0.
PAIR = """
NEURON { SUFFIX pair }
PARAMETER { a = 1  k = 0.5  b = 0.3  c = 0.4 }
STATE { x y }
WHITE_NOISE { A B }
INITIAL { x = 1  y = 2 }
BREAKPOINT { SOLVE d METHOD stochastic }
DERIVATIVE d {
    x' = k*(y - x) + (a + b*y)*B
    y' = sin(t) - k*y + a*A + c*x*B
}
"""


def test_reference_gives_random123s_known_answers():
    answers = {
        13: "4071fabee1dc8e05 02ed3113695c9c62 397311b5b89f9d49 e21292c3258024bc",
        20: "09218ebde6c85537 55941f5266d86105 4bd25e16282434dc ee29ec846bd2e40b",
    }
    for rounds, words in answers.items():
        assert reference.threefry([0] * 4, [0] * 4, rounds) == [int(w, 16) for w in words.split()]


def arbor_traces(name, state, cells, sites, steps, dt, events, parameters):
    arbor = pytest.importorskip("arbor")
    units = arbor.units

    class Recipe(arbor.recipe):
        def num_cells(self):
            return cells

        def cell_kind(self, gid):
            return arbor.cell_kind.cable

        def cell_description(self, gid):
            tree, decor = arbor.segment_tree(), arbor.decor()
            tree.append(arbor.mnpos, arbor.mpoint(0, 0, 0, 50), arbor.mpoint(100, 0, 0, 50), 1)
            for k in range(sites):
                decor.place("(location 0 0.5)", arbor.synapse(name, parameters), f"s{k}")
            return arbor.cable_cell(tree, decor)

        def global_properties(self, kind):
            properties = arbor.neuron_cable_properties()
            properties.catalogue.extend(arbor.stochastic_catalogue(), "")
            return properties

        def event_generators(self, gid):
            times = arbor.explicit_schedule([(t + dt / 2) * units.ms for t in events])
            return [arbor.event_generator(f"s{k}", 1.0, times) for k in range(sites)]

        def probes(self, gid):
            return [arbor.cable_probe_point_state_cell(name, state, "p")]

    simulation = arbor.simulation(Recipe(), seed=42)
    schedule = arbor.regular_schedule(dt * units.ms)
    handles = [simulation.sample((gid, "p"), schedule) for gid in range(cells)]
    simulation.run(steps * dt * units.ms, dt * units.ms)
    return np.concatenate([simulation.samples(h)[0][0][:, 1:].T for h in handles])


@pytest.mark.parametrize(
    "name, theirs, state, unit, events, parameters",
    [
        ("ou_input", "ou_input", "I_ou", nA, [0], {"mu": 0.5, "sigma": 2.0, "tau": 3.0}),
        ("calcium_synapse", "calcium_based_synapse", "rho", 1, [1, 2, 30], {"sigma": 2.8}),
    ],
)
def test_traces_equal_arbors(run, name, theirs, state, unit, events, parameters):
    dt, steps = 0.125, 600
    expected = arbor_traces(theirs, state, 3, 2, steps, dt, events, parameters)
    b2.defaultclock.dt = dt * ms
    cells = b2.NeuronGroup(3, "", threshold="False", reset="")
    scales = {"tau": ms}
    given = {key: value * scales.get(key, unit) for key, value in parameters.items()}
    group = dca.MechanismGroup(
        name, cells, sites=[0, 0, 1, 1, 2, 2], parameters=given, seed=42, mechanism_id=0
    )
    later = [t - dt for t in events if t > 0]  # a spike takes effect at the end of its step
    source = b2.SpikeGeneratorGroup(1, [0] * len(later), later * ms)
    synapses = dca.MechanismSynapses(source, group)
    synapses.connect()
    monitor = b2.StateMonitor(group, state, True)
    run(steps * dt, cells, group, source, synapses, monitor)
    assert np.ptp(expected[:, -1]) > 1e-3
    np.testing.assert_allclose(getattr(monitor, state) / unit, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("first_step", [0, 2**31 - 3, 2**32 - 3])
def test_euler_maruyama_step_by_step(load, run, first_step):
    group = dca.MechanismGroup(load(PAIR), 1, seed=3, mechanism_id=4, cell_ids=[5], site_ids=[6])
    group._sites.step = first_step
    run(0.9, group)
    x, y, dt = 1.0, 2.0, 0.1
    for k in range(9):
        db, da = (reference.normal(3, 4, w, first_step + k, 5, 6) * dt**0.5 for w in (0, 1))
        x, y = (
            x + 0.5 * (y - x) * dt + (1 + 0.3 * y) * db,
            y + (np.sin(k * dt) - 0.5 * y) * dt + da + 0.4 * x * db,
        )
    np.testing.assert_allclose([group.x[0], group.y[0]], [x, y], rtol=0, atol=1e-13)


CELLS = 203
SITES = np.repeat(np.arange(CELLS), 3)


def voltages(edges=(0, CELLS), order=None, threads=1, pieces=(23,), monitor=False):
    """Cells with three noisy conductances each, and channels, all of which feed back on v."""
    b2.prefs.codegen.target = "numpy"
    cells = b2.NeuronGroup(
        edges[-1] - edges[0],
        "dv/dt = -(I/nF + i_hh/(100*uF/cm**2)) : volt\nI : amp\ni_hh : amp/meter**2",
        method="euler",
    )
    cells.v = -65 * mV
    network = b2.Network(cells)
    for start, stop in zip(edges, edges[1:], strict=False):
        part = cells[start - edges[0] : stop - edges[0]]
        chosen = np.flatnonzero((SITES >= start) & (SITES < stop))
        chosen = chosen if order is None else chosen[order]
        ids = {"cell_ids": SITES[chosen], "site_ids": chosen % 3}
        ids = {} if order is None and edges[0] == 0 else ids
        options = {"sites": SITES[chosen] - start, "current": "I", "threads": threads, **ids}
        network.add(dca.MechanismGroup("ou_conductance", part, seed=9, **options))
        network.add(dca.MechanismGroup("hh", part, current="i_hh", threads=threads))
    if monitor:
        network.add(b2.StateMonitor(cells, "v", True))
    for steps in pieces:
        network.run(steps * 0.1 * ms, namespace={})
    return cells.v_[:].copy()


@pytest.mark.parametrize(
    "options",
    [
        {"threads": 2},
        {"threads": 5},
        {"edges": (0, 1, 70, CELLS)},
        {"order": np.random.default_rng(1).permutation(len(SITES))},
        {"pieces": (0, 5, 0, 1, 17)},
        {"monitor": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_traces_are_bit_identical(options):
    expected = voltages()
    assert len(np.unique(expected)) == CELLS
    assert np.array_equal(voltages(**options), expected)


def test_traces_are_bit_identical_across_processes():
    expected = voltages()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        elsewhere = pool.submit(voltages, (77, CELLS)).result()
    assert np.array_equal(np.concatenate([voltages((0, 77)), elsewhere]), expected)


def test_processes_can_compile_one_file_at_once(tmp_path):
    code = """if True:
        import numpy as np
        from brian2_dca.nmodl import load_mechanism
        from brian2_dca.nmodl.engine.phases import initialize
        from brian2_dca.nmodl.engine.sites import Sites
        sites = Sites(load_mechanism("geometric_brownian"), np.zeros((2, 1)))
        initialize(sites)
        print(sites.values("S")[0])
    """
    environment = os.environ | {"BRIAN2_DCA_CACHE": str(tmp_path)}
    environment["PYTHONPATH"] = os.path.dirname(os.path.dirname(dca.__file__))

    def start():
        return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=-1, text=True)

    assert [p.communicate()[0] for p in [start(), start(), start()]] == ["1.0\n"] * 3
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert start().communicate()[0] == "1.0\n"
    assert stamps and stamps == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize("steps", [0, 6])
def test_restore_in_the_middle_of_a_block_replays(run, tmp_path, in_file, steps):
    where = {"filename": tmp_path / "state"} if in_file else {}
    whole = dca.MechanismGroup("ou_input", 9, seed=1)
    run(1.5, whole)
    group = dca.MechanismGroup("ou_input", 9, seed=1, name="ou")
    network = b2.Network(group)
    if steps:
        run(steps * 0.1, network)
    network.store(**where)
    run(0.1, network)
    if in_file:
        group = dca.MechanismGroup("ou_input", 9, seed=1, name="ou")
        network = b2.Network(group)
    network.restore(**where)
    run(1.5 - steps * 0.1, network)
    assert np.array_equal(group.I_ou_[:], whole.I_ou_[:])


def test_seeds_and_trials(run):
    def trial(network, group, seed=None, **options):
        network.restore(**options)
        if seed is not None:
            group.seed = seed
        run(0.3, network)
        return group.I_ou_[0]

    b2.seed(5)
    group = dca.MechanismGroup("ou_input", 1)
    first_seed, network = group.seed, run(0.2, group)
    network.store()
    run(0.3, network)
    first = group.I_ou_[0]
    assert len({first, trial(network, group), trial(network, group)}) == 3
    assert group.seed != first_seed
    assert trial(network, group, restore_random_state=True) == first
    assert trial(network, group, seed=8) == trial(network, group) != first
    b2.seed(5)
    dca.MechanismGroup("hh", 1)  # has no noise, so it takes no seed
    assert dca.MechanismGroup("ou_input", 1).seed == first_seed


def test_equal_fingerprints_are_an_error(run):
    with pytest.raises(
        ValueError, match=r"site 0 \(cell id 4, site id 1\) and site 2 .*fingerprint"
    ):
        dca.MechanismGroup("ou_input", 3, cell_ids=[4, 5, 4], site_ids=1)

    def group(**options):
        return dca.MechanismGroup("ou_input", 2, **{"seed": 1, **options})

    with pytest.raises(ValueError, match="site 1 .* of a and site 0 of b .*same fingerprint"):
        run(0.1, group(name="a"), group(name="b", cell_ids=[1, 2]))
    groups = [
        group(),
        group(seed=2),
        group(mechanism_id=1),
        group(site_ids=1),
        group(cell_ids=[2, 3]),
    ]
    run(0.1, *groups)
    assert len({value for g in groups for value in g.I_ou_[:]}) == 10
    again = group()  # another network may repeat the noise
    run(0.1, again)
    assert np.array_equal(again.I_ou_[:], groups[0].I_ou_[:])


def test_moments_of_additive_and_multiplicative_noise_match_closed_forms():
    t = np.array([0, 0.5, 0.5, 4.0])
    ou = dca.mechanism_moments(
        "ou_input", t * ms, parameters={"tau": 2 * ms, "sigma": 3}, initial={"I_ou": 5 * nA}
    )
    np.testing.assert_allclose(ou.mean[:, 0], 1 + 4 * np.exp(-t / 2), rtol=1e-9)
    np.testing.assert_allclose(ou.variance[:, 0], 9 * (1 - np.exp(-t)), rtol=1e-9)
    gbm = dca.mechanism_moments("geometric_brownian", t, parameters={"sigma": 0.5})
    np.testing.assert_allclose(gbm.mean[:, 0], np.exp(0.1 * t), rtol=1e-9)
    np.testing.assert_allclose(gbm.variance[:, 0], np.exp(0.2 * t) * np.expm1(t / 4), rtol=1e-9)


def test_moments_refuse_what_they_do_not_describe(load):
    with pytest.raises(dca.NmodlError, match="calcium_synapse.mod, line .*not linear"):
        dca.mechanism_moments("calcium_synapse", [1])
    with pytest.raises(dca.NmodlError, match="changes from step to step"):
        dca.mechanism_moments(load(PAIR.replace("x' =", "k = k/2  x' =")), [1])
    with pytest.raises(ValueError, match="tau has the wrong units"):
        dca.mechanism_moments("ou_input", [1], parameters={"tau": mV})


@pytest.mark.parametrize(
    "options, correlation",
    [({"b": 0, "c": 0}, None), ({}, None), ({}, [[1, -0.7], [-0.7, 1]]), ({}, np.ones((2, 2)))],
    ids=["additive", "multiplicative", "correlated", "identical"],
)
def test_ensembles_match_the_moment_equations(load, run, options, correlation):
    mechanism, options = load(PAIR), {"parameters": options, "correlation": correlation}
    group = dca.MechanismGroup(mechanism, 40_000, seed=2, dt=0.004 * ms, **options)
    run(1, group)
    moments = dca.mechanism_moments(mechanism, [1], **options)
    samples = np.stack([group.x[:], group.y[:]], axis=1)
    assert_mean(samples, moments.mean[0])
    centred = samples - moments.mean[0]
    assert_mean(centred[:, :, None] * centred[:, None, :], moments.covariance[0])


@pytest.mark.parametrize(
    "matrix, cause",
    [
        (np.eye(3), "one row and column"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[2, 0], [0, 1]], "diagonal"),
        ([[1, 2], [2, 1]], "semidefinite"),
    ],
)
def test_bad_correlation(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        dca.MechanismGroup("ou_conductance", 1, correlation=matrix)


def test_strong_order_is_one_half_and_weak_order_one(run):
    """A twin with no drift and a tiny volatility records each site's Wiener path."""
    steps, strong, weak = np.array([16, 32, 64, 128]), [], []
    for n in steps:
        options = {"seed": 4, "dt": ms / n}
        group, twin = (
            dca.MechanismGroup("geometric_brownian", 200_000, parameters=p, **options)
            for p in ({"mu": -1, "sigma": 1}, {"mu": 0, "sigma": 1e-7})
        )
        run(1, group), run(1, twin)
        error = group.S[:] - np.exp(-1.5 + (twin.S[:] - 1) / 1e-7)
        strong.append(np.sqrt(np.mean(error**2)))
        weak.append(abs(error.mean()))
        assert_mean(error, (1 - 1 / n) ** n - np.exp(-1), detects=0.5)
    orders = [-np.polyfit(np.log(steps), np.log(errors), 1)[0] for errors in (strong, weak)]
    print("strong and weak order:", orders)
    assert orders == [pytest.approx(0.5, abs=0.05), pytest.approx(1, abs=0.15)]


def test_noise_under_else_if_without_else(load, run):
    mechanism = load("""
        NEURON { SUFFIX branches } PARAMETER { p } STATE { x } WHITE_NOISE { A B }
        BREAKPOINT { SOLVE d METHOD stochastic }
        DERIVATIVE d { if (p == 1) { x' = A } else if (p == 2) { x' = B - x^3 } }
    """)
    group = dca.MechanismGroup(mechanism, 3, parameters={"p": [0, 1, 2]}, seed=1, mechanism_id=0)
    run(0.1, group)
    kicks = [0, reference.normal(1, 0, 0, 0, 1, 0), reference.normal(1, 0, 1, 0, 2, 0)]
    np.testing.assert_allclose(group.x[:], np.sqrt(0.1) * np.array(kicks), atol=1e-15)


def test_neurons_random_functions_draw_from_the_located_stream(load, run):
    mechanism = load("""
        NEURON { POINT_PROCESS draws  RANDOM r } ASSIGNED { a b c d e1 f }
        BREAKPOINT { SOLVE draw }
        PROCEDURE draw() {
            a = normrand(1, 2)  b = scop_random()  c = exprand(3)
            d = random_normal(r)  e1 = random_uniform(r, 2, 5)  f = random_negexp(r)
        }
    """)
    laws = stats.norm(1, 2), stats.uniform(), stats.expon(0, 3), stats.norm(), stats.uniform(2, 3)
    group = dca.MechanismGroup(mechanism, 30_000, seed=1)
    one = dca.MechanismGroup(mechanism, 1, seed=1, cell_ids=[12345])
    monitor = b2.StateMonitor(group, ["a", "b", "c", "d", "e1", "f"], True, when="end")
    run(0.2, group, monitor), run(0.2, one)
    uniforms = []
    for name, law in zip(monitor.record_variables, (*laws, stats.expon()), strict=True):
        assert getattr(one, name)[0] == getattr(group, name)[12345]
        uniforms += list(law.cdf(getattr(monitor, name)).T)
        assert stats.kstest(np.concatenate(uniforms[-2:]), "uniform").pvalue > P_LIMIT
    z = np.array(uniforms) - 0.5
    assert_mean(np.einsum("ai,bi->iab", z, z), np.eye(12) / 12)


def test_memory_is_linear_in_sites_and_does_not_grow_with_time(run):
    def peak(sites, milliseconds):
        tracemalloc.start()
        run(milliseconds, dca.MechanismGroup("ou_input", sites, seed=1))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    run(0.1, dca.MechanismGroup("ou_input", 1000, seed=1))
    small, large = peak(50_000, 1), peak(200_000, 20)
    assert large < 4.1 * small and large < 300 * 200_000
