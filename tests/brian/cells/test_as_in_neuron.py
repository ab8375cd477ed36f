"""Fine points of cells and events. Numbers that are called NEURON's come from NEURON 9.0.2."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import cm, kohm, mS, ms, mV, nA, nS, ohm, pA, uF, um, uS
from scipy import stats

import brian2_dca as dca
from tests.brian.cells.test_cable_groups import forked
from tests.statistics import assert_mean

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")


@pytest.fixture(autouse=True)
def fine_step(fresh_brian):
    b2.defaultclock.dt = 0.025 * ms


def one_cell(n=1):
    return dca.CellGroup(n, area=1000 * um**2)


def one_spike(target, time, weight=1):
    source = b2.SpikeGeneratorGroup(1, [0], [time * ms])
    synapses = dca.MechanismSynapses(source, target)
    synapses.connect()
    synapses.weight = weight
    return source, synapses


@pytest.mark.parametrize(
    "rows, megohms",
    [
        (
            "3 0 0 .25 -1, 3 39 0 .25 1, 3 0 300 2 1, 3 0 600 2 3, 3 0 -300 2 1, 3 0 -600 2 5",
            268.676,
        ),
        ("1 0 0 .5 -1, 1 0 15 .5 1, 1 0 30 8 2, 3 0 -300 2 1, 3 300 0 2 1", 144.553),
    ],
)
def test_trees_on_one_end_share_its_resistance(tmp_path, run, rows, megohms):
    lines = ("{} {} {} {} 0 {} {}".format(k, *x.split()) for k, x in enumerate(rows.split(","), 1))
    (path := tmp_path / "cell.swc").write_text("\n".join(lines))
    cell = dca.CableCell(dca.load_morphology(path), Ri=100 * ohm * cm, v_init=0 * mV, dt=1e4 * ms)
    cell.insert("pas", g=0.1 * mS / cm**2, e=0 * mV)
    cell.I[0] = 1 * nA
    run(3e4, cell)
    assert cell.v[0] / mV == pytest.approx(megohms, rel=1e-5)


def test_a_cable_stays_at_rest_in_single_precision(run, monkeypatch):
    monkeypatch.setitem(b2.prefs, "core.default_float_dtype", np.float32)
    cell = dca.CableCell(forked())
    cell.insert("pas", e=-65 * mV)
    run(5, cell)
    assert cell.v[:].dtype == np.float32 and cell.v[:] / mV == pytest.approx(-65, abs=1e-3)


def test_point_currents_count_once_and_are_implicit_as_in_brian2(run):
    equations = "I : amp (point current)\nI_syn = 1*uS*(10*mV - v) : amp (point current)"
    ours = dca.CableCell(forked(), v_init=0 * mV, equations=equations)
    plain = f"Im = 0*amp/meter**2 : amp/meter**2\n{equations}"
    theirs = b2.SpatialNeuron(forked(), plain, Cm=1 * uF / cm**2, Ri=35.4 * ohm * cm)
    ours.I[4] = theirs.I[4] = 900 * pA
    run(0.1, ours, theirs)
    for name in ("v", "Ic"):
        np.testing.assert_allclose(
            getattr(ours, f"{name}_")[:], getattr(theirs, f"{name}_")[:], 1e-6
        )


def test_the_recorded_clamp_current_is_the_one_that_flowed(run):
    """Charging 10 pF by 50 mV in one step takes 20 nA."""
    cell = one_cell()
    levels = {"dur1": 1 * ms, "amp1": -65 * mV, "dur2": 1 * ms, "amp2": -15 * mV}
    trace = b2.StateMonitor(cell.place("seclamp", rs=1 * kohm, **levels), "i_seclamp", 0)
    run(3, cell, trace)
    assert trace.i_seclamp[0].max() / nA == pytest.approx(20, rel=1e-3)
    assert trace.i_seclamp[0].sum() * 0.025 / nA == pytest.approx(0.5)


def test_the_stock_synapses_peak_at_their_weight(run):
    cell = one_cell()
    double = cell.place("exp2syn", tau1=1 * ms, tau2=2 * ms)
    alpha = cell.place("alphasynapse", onset=1 * ms, tau=0.4 * ms, gmax=3 * nS)
    traces = [b2.StateMonitor(x, "g", 0) for x in (double, alpha)]
    run(6, cell, traces, one_spike(double, 0.475, 2 * nS))
    t = np.maximum(traces[0].t / ms - 0.5, 0)
    assert traces[0].g[0] / uS == pytest.approx(0.008 * (np.exp(-t / 2) - np.exp(-t)))
    age = np.maximum(traces[1].t / ms + 0.0125 - 1, 0) / 0.4
    assert traces[1].g[0] / nS == pytest.approx(3 * age * np.exp(1 - age) * (age <= 10))


def test_a_noisy_netstim_has_a_dead_time_and_then_exponential_waits(run):
    values = {"start": 1 * ms, "interval": 5 * ms, "number": 2, "noise": 0.6}
    spikes = b2.SpikeMonitor(
        source := dca.MechanismGroup("netstim", 8000, parameters=values, seed=1)
    )
    run(70, source, spikes)
    first, second = np.array([*spikes.spike_trains().values()]).T * 1e3
    assert_mean(first - 1, 3), assert_mean(second - first - 2, 3)
    assert (second - first).min() > 1.97 and stats.skew(second - first) > 1.5


def test_initialize_drops_spikes_under_way_and_the_last_currents(load, run):
    cells = one_cell(2)
    cells.insert("hh")
    text = "NEURON { SUFFIX s  USEION k READ ik } ASSIGNED { first } INITIAL { first = ik }"
    reader = cells.insert(load(text))
    synapses = dca.MechanismSynapses(cells, cells.place("expsyn", [1]), delay=5 * ms)
    synapses.connect(i=0, j=0)
    synapses.weight, cells.I = 0.02, [0.3, 0] * nA
    network = run(3, cells, synapses, spikes := b2.SpikeMonitor(cells))
    cells.I = 0 * nA
    cells.initialize()
    run(10, network)
    assert spikes.count[:].tolist() == [1, 0] and not reader.first[:].any()
    cells.I[0] = 0.3 * nA
    run(9, network)
    assert spikes.count[:].tolist() == [2, 1]


def test_a_density_of_less_than_a_channel_keeps_its_conductance(run):
    cables = [dca.CableCell(b2.Cylinder(0.2 * um, 4000, 4000 * um), v_init=0 * mV) for _ in "ab"]
    cables[0].insert("hh")
    with pytest.warns(dca.NmodlWarning, match="4000 compartments would round to no channel"):
        cables[1].insert("hh", channels={"ina": None, "ik": 0.64 / um**2}, seed=1)
    run(0.025, *cables)
    assert_mean(cables[1].ik_[:], cables[0].ik_[0])


def test_what_would_do_nothing_is_told(run):
    cell, target = dca.CableCell(forked()), one_cell()
    for name in ("diameter", "length"):
        with pytest.raises(TypeError, match=f"the {name} of .* comes from its morphology"):
            setattr(cell, name, 2 * um)
    synapses = dca.MechanismSynapses(cell, target.place("expsyn"))
    synapses.connect(i=0, j=0)
    with pytest.warns(UserWarning, match="spikes only in compartment 1"):
        run(0.1, cell, target, synapses)
    (late := dca.CableGroup(1, forked())).v_init = -80 * mV
    with pytest.warns(UserWarning, match="not from the new v_init"):
        run(0.1, late)


def test_a_resistivity_that_changes_in_a_run_counts_at_once(run):
    cells = [dca.CableCell(forked()) for _ in "ab"]
    for cell in cells:
        cell.I[0] = 1 * nA
    cells[0].Ri = 900 * ohm * cm
    run(0.5, *cells, b2.NetworkOperation(lambda: setattr(cells[1], "Ri", 900 * ohm * cm)))
    assert (cells[0].v[:] == cells[1].v[:]).all()


def probe(load, body):
    return load(f"NEURON {{ POINT_PROCESS probe }} ASSIGNED {{ v (mV)  x  seen }} {body}")


def test_a_procedure_of_net_receive_assigns_to_a_copy_of_v(load, run):
    body = "INITIAL { net_send(0.5, 1) } PROCEDURE lower() { v = -80 } NET_RECEIVE (w) { lower() }"
    (cell := one_cell()).place(probe(load, body))
    run(1, cell)
    assert cell.v[0] / mV == pytest.approx(-65)


def test_a_concentration_that_net_receive_assigns_does_not_reach_the_ion(load, run):
    text = """NEURON { POINT_PROCESS probe  USEION k READ ko WRITE ko }
        INITIAL { net_send(0.5, 1) } NET_RECEIVE (w) { ko = ko + 1 }"""
    with pytest.warns(dca.NmodlWarning, match="NET_RECEIVE does not change ko"):
        (cell := one_cell()).place(load(text))
    run(1, cell)
    assert cell.ko_[0] == 2.5


@pytest.mark.parametrize("more", ["", "if (w < 0) { net_send(1, 1) }"])
def test_synapses_that_move_v_may_share_a_compartment(load, run, more):
    cells = one_cell(2)
    synapses = cells.place(probe(load, f"NET_RECEIVE (w) {{ v = v + w  {more} }}"), [0, 1, 0, 0])
    run(1, cells, one_spike(synapses, 0.5))
    assert cells.v[:] / mV == pytest.approx([-62, -64])


def test_a_watch_is_tested_before_the_first_step(load, run):
    body = """INITIAL { seen = -1  net_send(0, 1) }
        NET_RECEIVE (w) { if (flag == 1) { WATCH (x > 0.5) 2  x = 1 } else { seen = t } }"""
    watcher = (cell := one_cell()).place(probe(load, body))
    run(0.1, cell)
    assert watcher.seen[0] == pytest.approx(0, abs=1e-12)


def test_moving_the_next_event_to_its_own_time_keeps_its_turn(load, run):
    body = """NET_RECEIVE (w) { if (flag) { seen = 10*seen + flag }
        else { net_send(0.3, 1)  net_send(0.3, 5)  net_move(t + 0.3) } }"""
    mover = (cell := one_cell()).place(probe(load, body))
    run(1, cell, one_spike(mover, 0.275))
    assert mover.seen[0] == 15
