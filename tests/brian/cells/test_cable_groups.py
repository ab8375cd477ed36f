"""Groups of cables: against single cells and closed forms, on threads, and on both devices."""

import gc

import brian2 as b2
import numpy as np
import pytest
from brian2 import cm, meter, ms, mV, nA, nS, ohm, siemens, uF, um
from hypothesis import given
from hypothesis import strategies as st

import brian2_dca as dca
from brian2_dca.cable import tree
from brian2_dca.cable.shape import Shape
from tests.brian.cells.files import CALCIUM, POOL
from tests.brian.cells.test_cells import LEAK, RI, sealed_cable, space_constant
from tests.brian.step.support import train
from tests.brian.step.test_standalone import on_both_devices

GAP = """NEURON { POINT_PROCESS gap  POINTER other  NONSPECIFIC_CURRENT i }
    ASSIGNED { other (mV) } BREAKPOINT { i = 0.002*(v - other) }"""
SIGMA = 0.3 * siemens / meter


def forked(n=2):
    soma = b2.Cylinder(15 * um, 3, x=[0, 20] * um, type="soma")
    soma.dend = b2.Cylinder(2 * um, n, x=[0, 80] * um)
    soma.dend.L, soma.dend.R = (b2.Cylinder(1 * um, n, y=[0, y] * um) for y in (-60, 90))
    return soma


@given(st.lists(st.tuples(st.floats(0, 1), st.sampled_from([0, 0.5, 1, 1, None])), max_size=40))
def test_the_elimination_solves_kirchhoffs_equations(joints):
    """The dense system has a node at both ends of every compartment."""
    n, rng = len(joints) + 1, np.random.default_rng(len(joints))
    parent, at, root = [-1], [1.0], 0
    for k, (share, place) in enumerate(joints, 1):
        root = k if place is None else root
        parent.append(-1 if place is None else root + int(share * (k - 1 - root)) * (place > 0))
        at.append(1.0 if place is None else place)
    halves, (area, v, injected, field) = rng.uniform(1, 9, (n, 2)), rng.uniform(1, 2, (4, n))
    shape = Shape(np.array(parent), np.array(at), halves, *[area] * 9)
    found = tree.tree_of(shape, [0, n])
    zero, one, none = np.zeros(n), np.ones(n), np.zeros(0)
    membrane = tree.Membrane(v.copy(), v, field, area, one, zero, zero, injected, *np.zeros((2, n)))
    tree.find_resistances(found, membrane, one, *(1 / halves.T.copy()), np.ones(1, dtype=int))
    blocks = 0, len(found.first_edges) - 1
    tree.solve(
        found, membrane, tree.Given(none, none, none), tree.new_scratch(found), *blocks, 1.0, 1.0
    )

    matrix, right = (
        np.diag(np.r_[area, np.zeros(2 * n)]),
        np.r_[area * (v + field) + injected, 0 * v, 0 * v],
    )
    for k in range(n):
        near = n + k if parent[k] < 0 else parent[k] + n * {0: 1, 0.5: 0, 1: 2}[at[k]]
        matrix[n + k, n + k] += near != n + k
        for other, resistance in zip((near, 2 * n + k), halves[k], strict=True):
            matrix[np.ix_([k, other], [k, other])] += np.array([[1, -1], [-1, 1]]) / resistance
    np.testing.assert_allclose(membrane.v, np.linalg.solve(matrix, right)[:n] - field, 1e-10)


def test_passive_cables_follow_cable_theory_each_with_its_own_resistivity(run):
    scale = space_constant(2 * um)
    shapes = [b2.Cylinder(2 * um, n, 1.5 * scale) for n in (200, 400)]
    cells = dca.CableGroup(2, shapes, Ri=[1, 4] * RI, v_init=0 * mV, dt=1e4 * ms)
    cells.insert("pas", g=LEAK, e=0 * mV)
    cells.I = 1 * nA
    run(3e4, cells)
    for k, part in enumerate(x.compartments for x in (cells[0], cells[1])):
        expected = (k + 1) * sealed_cable(2 * um, 1.5 * (k + 1), part.distance[:] / scale * (k + 1))
        assert part.v[:] / mV == pytest.approx(expected / mV, rel=3e-5)


@pytest.mark.parametrize("order, ratio", [(0, 2), (2, 4)])
def test_the_order_of_the_step(order, ratio, run):
    def error(dt):
        cell = dca.CableCell(b2.Soma(9 * um), v_init=1 * mV, secondorder=order, dt=dt * ms)
        cell.insert("pas", g=10 * LEAK, e=0 * mV)
        run(1, cell)
        return cell.v[0] / mV - np.exp(-1)

    assert error(0.02) / error(0.01) == pytest.approx(ratio, rel=0.01)


def test_each_cell_of_a_group_is_a_cable_cell(load, run):
    b2.defaultclock.dt, shapes = 0.025 * ms, [forked(2), forked(3)]
    equations = "I = drive*int(t > 1*ms) : amp\ndrive : amp"
    cells = dca.CableGroup(2, shapes, equations=equations)
    singles = [dca.CableCell(x, equations=equations) for x in shapes]
    for cell in (cells, *singles):
        cell.insert("hh"), cell.insert(load(CALCIUM), "basal"), cell.insert(load(POOL), "basal")
        parts = getattr(cell, "compartments", cell)
        parts.Ri[cell.region("basal")], parts.Cm["distance > 90*um"] = 3 * RI, "0.02*farad/meter**2"
        parts.drive[cell.region("soma")] = 0.1 * nA
    monitors = [b2.SpikeMonitor(x) for x in (cells, *singles)]
    run(8, cells, singles, monitors)
    assert monitors[0].count[:].tolist() == [1, 1]
    for k, single in enumerate(singles):
        assert (cells[k].compartments.v[:] == single.v[:]).all() and cells.v[k] == single.v[1]
        assert (cells[k].compartments.eca[:] == single.eca[:]).all()
        assert train(monitors[k + 1]) == [(1, dict(train(monitors[0]))[k])]


def test_regions_and_subgroups():
    cells = dca.CableGroup(3, shape := forked(1), positions=np.outer([0, 1, 2], [0, 0, 50]) * um)
    assert len(cells) == 3 and cells.compartments.cell[:].tolist() == [0] * 6 + [1] * 6 + [2] * 6
    assert cells.compartments.z[::6] / um == pytest.approx([0, 50, 100])
    assert cells.region(["basal", "soma"], cells=[2, 0]).tolist() == [*range(6), *range(12, 18)]
    assert cells.region(shape.dend.L).tolist() == [4, 10, 16]
    assert cells[1:].region("soma", cells=[1]).tolist() == [12, 13, 14]
    assert cells.region("basal", cells=cells[1:][:1]).tolist() == [9, 10, 11]
    assert cells.place("iclamp", cells[1:]).site_ids.tolist() == [1, 1]
    assert cells.insert("pas", cells[2]).cell_ids.tolist() == [2] * 6
    cells.ek, cells[1:].I = [-70, -80, -90] * mV, 2 * nA
    assert cells.compartments.ek[5:7] / mV == pytest.approx([-70, -80])
    assert np.flatnonzero(cells.compartments.I[:]).tolist() == [7, 13]
    with pytest.raises(AttributeError, match="use compartments.ek"):
        cells.ek  # noqa: B018


@pytest.mark.parametrize(
    "options, message",
    [
        ({"morphology": [forked()] * 3}, "2 cells, but 3 morphologies"),
        ({"morphology": "a.swc"}, "expected a Morphology"),
        ({"Ri": [1, 2, 3] * RI}, "Ri takes one value"),
        ({"Cm": 0 * uF / cm**2}, "Cm must be positive"),
        ({"threshold_location": [0, 9]}, "cell 1 is smaller"),
        ({"positions": [1, 2] * um}, "positions takes 3 values"),
        ({"secondorder": 3}, "secondorder must be 0, 1 or 2"),
        ({"equations": "I : volt"}, "I must be in amp"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError, b2.DimensionMismatchError), match=message):
        dca.CableGroup(2, **{"morphology": forked()} | options)


def test_an_impossible_value_that_is_set_later_stops_the_run(run):
    cells = dca.CableGroup(2, forked())
    cells.compartments.Ri[11] = -RI
    with pytest.raises(ValueError, match="in compartment 11 of .* Ri"):
        run(1, cells)


def network(load, ids=range(5), threads=1, is_joined=True):
    b2.defaultclock.dt, n = 0.025 * ms, len(ids)
    shapes = [forked(1 + k % 3) for k in ids]
    cells = dca.CableGroup(n, shapes, cell_ids=[*ids], threads=threads, name="cells")
    cells.insert("hh", "soma", channels=9 / um**2, seed=1), cells.insert("pas", "basal", g=LEAK)
    cells.insert(load(CALCIUM)), cells.insert(load(POOL), "basal")
    cells.place("ou_input", cells.region("basal")[::-1], seed=2, mu=0.02 * nA, sigma=0.02 * nA)
    cells.place("iclamp", dur=1 * ms, amp=0.2 * nA)
    objects = [cells, spikes := b2.SpikeMonitor(cells, name="spikes")]
    if is_joined:
        cells.place(load(GAP), pointers={"other": b2.linked_var(cells, "v", np.roll(range(n), 1))})
        objects.append(
            synapses := dca.MechanismSynapses(cells[1:], cells.place("exp2syn"), name="links")
        )
        synapses.connect()
        synapses.weight, synapses.delay = 1 * nS, 3 * ms
    objects.append(lfp := dca.LFPMonitor(cells, [[0, 40, 0], [99, 0, 9]] * um, name="lfp"))
    objects.append(somata := b2.StateMonitor(cells[1:], "v", True, name="somata"))
    results = {
        "spikes": lambda: train(spikes),
        "lfp": lambda: lfp.v_[:],
        "somata": lambda: somata.v_[:],
    }
    return b2.Network(objects), lambda: {name: np.array(read()) for name, read in results.items()}


def test_threads_and_checkpoints_change_nothing(load, run, tmp_path):
    whole, observe = network(load)
    run(3, whole).store("later", tmp_path / "state")
    run(4, whole)
    expected = observe()
    assert len(expected["spikes"]) >= 5
    del whole, observe
    for threads in (2, 3):
        b2.start_scope(), gc.collect()
        other, observe = network(load, threads=threads)
        if threads == 3:
            other.restore("later", tmp_path / "state")
        run(7 - other.t / ms, other)
        np.testing.assert_equal(observe(), expected)
        del other, observe


def test_a_cells_noise_does_not_depend_on_its_company(load, run):
    traces = []
    for ids in ([0, 1, 2, 3], [7, 3, 1]):
        whole, observe = network(load, ids, is_joined=False)
        run(3, whole)
        traces.append(observe()["somata"])
    np.testing.assert_equal(traces[0][[2, 0]], traces[1])


def test_both_devices_agree(load, tmp_path):
    def script():
        whole, observe = network(load, threads=2)
        whole.run(3 * ms, namespace={})
        whole["cells"].compartments.Ri = "(100 + 9*cell)*ohm*cm"
        whole["cells"].initialize()  # with spikes under way
        whole.run(5 * ms, namespace={})
        return observe

    assert len(on_both_devices(script, tmp_path, tolerance=1e-7)["spikes"]) >= 10


def test_the_number_of_calls_does_not_grow_with_the_cells(load, run):
    def calls(n):
        objects = run(0, network(load, range(n))[0]).sorted_objects
        return len(objects), sum(len(x.code_objects) for x in objects)

    assert calls(3) == calls(30)


@pytest.mark.parametrize("order", [0, 2])
def test_the_membrane_currents_of_a_cell_sum_to_the_injected_one(order, run):
    synapse = "I_syn = 9*nS*(20*mV - v) : amp (point current)"
    cells = dca.CableGroup(2, forked(), secondorder=order, equations=synapse, dt=0.025 * ms)
    cells.insert("hh"), cells.place("alphasynapse", gmax=9 * nS, tau=1 * ms)
    cells.place("iclamp", [4], delay=1 * ms, dur=9 * ms, amp=0.2 * nA)
    cells.compartments.I[2], cells.compartments.v_ext = 0.1 * nA, "x*mV/(9*um)"
    clamp = cells.place("seclamp", [11], dur1=9 * ms, amp1=-20 * mV, rs=50e6 * ohm)
    flows, read = (
        b2.StateMonitor(cells.compartments, "I_membrane", True),
        b2.StateMonitor(clamp, "i_seclamp", 0),
    )
    far = dca.LFPMonitor(cells[0], [0, 0, 1] * meter, SIGMA)
    run(3, cells, flows, read, far)
    first, second = (flows.I_membrane / nA).reshape(2, 9, -1).sum(axis=1)[:, 1:]
    assert first == pytest.approx(np.where(flows.t[1:] > 1.01 * ms, 0.3, 0.1), abs=1e-9)
    assert far.v[0, 1:] * 4 * np.pi * SIGMA * meter / nA == pytest.approx(first, rel=1e-6)
    if not order:
        assert second == pytest.approx(read.i_seclamp[0, 1:] / nA, abs=1e-9)


def test_the_field_of_a_dipole_of_two_line_sources(run):
    """A field along a cable of two compartments drives a current in at one and out at the other."""
    rod = b2.Cylinder(2 * um, 2, z=[0, 200] * um)
    cell = dca.CableCell(rod, Ri=RI, v_init=0 * mV, dt=1e4 * ms)
    cell.insert("pas", g=LEAK, e=0 * mV)
    cell.v_ext = [0, 10] * mV
    across, z = np.array([[30, 0, 1, 0.2, 9e3], [20, 500, 160, 160, 2e4]])
    lfp = dca.LFPMonitor(
        cell, np.column_stack([0.6 * across, 0.8 * across, z]) * um, 2 * SIGMA, dt=2e4 * ms
    )
    run(5e4, cell, lfp)
    flow = 10 * mV / (2 / (LEAK * 200 * np.pi * um**2) + RI * 100 * um / (np.pi * um**2))
    across = np.maximum(across, [1, 1e-4, 1, 1, 1])  # the fourth is inside
    ends = np.arcsinh((np.array([[0], [100], [200]]) - z) / across)
    expected = flow * (2 * ends[1] - ends[0] - ends[2]) / (8 * np.pi * SIGMA * 100 * um)
    assert lfp.t / ms == pytest.approx([0, 2e4, 4e4])
    assert lfp.v[:, -1] / expected == pytest.approx(1, rel=1e-5)
    distance = np.hypot(9e3, 2e4 - 100) * um
    dipole = -flow * 100 * um * (2e4 - 100) * um / (8 * np.pi * SIGMA * distance**3)
    assert lfp.v[-1, -1] / dipole == pytest.approx(1, rel=1e-3)


def test_what_has_no_field_is_refused():
    for source, places, message in [
        (dca.CellGroup(1, 9 * um**2), [0, 0, 0] * um, "must be a CableGroup or a CableCell"),
        (dca.CableGroup(1, b2.Cylinder(1 * um, 2, 9 * um)), [0, 0, 0] * um, "no coordinates"),
        (dca.CableGroup(1, forked()), [0, 0] * um, "rows of x, y and z"),
        (dca.CableGroup(1, forked()), [0, 0, 0], "units of m"),
    ]:
        with pytest.raises((TypeError, ValueError, b2.DimensionMismatchError), match=message):
            dca.LFPMonitor(source, places)


def test_synapses_reach_a_cells_v_and_its_current(run):
    cells, single = (
        dca.CableGroup(3, forked(), v_init=0 * mV),
        dca.CableCell(forked(), v_init=0 * mV),
    )
    source, objects = b2.SpikeGeneratorGroup(1, [0], [0.2] * ms), []
    for target, j in [(cells[1:], 0), (single, 1)]:
        objects.append(
            b2.Synapses(source, target, "I_post = 0.1*nA : amp (summed)", on_pre="v += 5*mV")
        )
        objects[-1].connect(i=0, j=j)
    trace, plain = b2.StateMonitor(cells, "v", True), b2.StateMonitor(single, "v", 1)
    run(0.6, cells, single, source, objects, trace, plain)
    assert (trace.v[1] == plain.v[0]).all() and trace.v[1, 3] > 5 * mV and not trace.v[::2].any()
    cells.compartments.v[10], cells.v[2] = 1 * mV, 2 * mV
    assert cells.v[1] == 1 * mV and cells.compartments.v[19] == 2 * mV


def test_post_event_hears_its_own_cell(run):
    cells = dca.CableGroup(2, forked(), dt=0.025 * ms)
    cells.insert("hh")
    synapses = cells.place("calcium_synapse", cells.region("basal"))
    cells.I[1] = 0.3 * nA
    run(4, cells)
    assert (synapses.c[:] > 0).tolist() == [False] * 6 + [True] * 6
