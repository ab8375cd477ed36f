"""POINTER, EXTERNAL, FUNCTION_TABLE, and Arbor's junctions and voltage processes."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import DimensionMismatchError, linked_var, mM, mV, nA, pF

import brian2_dca as dca
from tests.brian.mechanisms.files import GAP

JUNCTION = """NEURON { JUNCTION_PROCESS gap  NONSPECIFIC_CURRENT i } PARAMETER { g = 0.002 }
    BREAKPOINT { i = g*(v - v_peer) }"""


def coupled_pair(mechanism, pointer="vgap"):
    model = "dv/dt = -I/(10*pF + G*dt) : volt\nI : amp\nG : siemens"
    cells = b2.NeuronGroup(2, model, method="euler")
    cells.v = [-70, -30] * mV
    pointers = {pointer: linked_var(cells, "v", index=[1, 0])}
    return cells, dca.MechanismGroup(
        mechanism, cells, current="I", conductance="G", pointers=pointers
    )


@pytest.mark.parametrize(("text", "pointer"), [(GAP, "vgap"), (JUNCTION, "v_peer")])
def test_a_gap_junction_evens_out_a_pair(load, run, text, pointer):
    cells, gap = coupled_pair(load(text), pointer)
    run(5, cells, gap)
    left = 20 * (1 - 2 * 0.0002 / (0.01 + 0.0002)) ** 50
    assert cells.v[:] / mV == pytest.approx([-50 - left, -50 + left], rel=1e-12)


RELAY = """NEURON { POINT_PROCESS relay  POINTER pre, out  EXTERNAL gain_other }
    ASSIGNED { pre  out (mM)  gain_other  seen }
    INITIAL { seen = pre }
    BREAKPOINT { SOLVE pass }
    PROCEDURE pass() { out = out + gain_other*pre }"""


def test_pointers_read_and_write_values_hosts_and_other_groups(load, run):
    """A pointer without a unit reads NEURON's units, or those of the other mechanism's file."""
    host = b2.NeuronGroup(2, "v : volt\nc : mmolar")
    host.v = [-3, 5] * mV
    pools = b2.NeuronGroup(3, "c : mmolar")
    source = dca.MechanismGroup(load("NEURON { SUFFIX s } PARAMETER { x = 7 (pS) }"), 1)
    given = [
        {"pre": "v", "out": "c", "gain_other": 2},
        {"pre": linked_var(source, "x"), "out": linked_var(pools[1:], "c"), "gain_other": [1, 3]},
        {"pre": [1, 2] * nA, "out": 5 * mM, "gain_other": 1},
    ]
    groups = [dca.MechanismGroup(load(RELAY), host, pointers=pointers) for pointers in given]
    run(1, host, pools, source, groups)
    assert [x.seen[:] for x in groups] == pytest.approx(np.array([[-3, 5], [7, 7], [1, 2]]))
    assert [*host.c / mM, *pools.c / mM] == pytest.approx([-60, 100, 0, 70, 210])
    assert groups[2].out[:] / mM == pytest.approx([15, 25])


def test_pointers_that_are_missing_or_do_not_fit(load):
    host = b2.NeuronGroup(2, "v : volt\nc : mmolar\nfixed : mmolar (constant)\nq : farad")
    other = b2.NeuronGroup(3, "v : volt\nsum = 2*v : volt")
    for change, kind, message in [
        ({"pre": None}, ValueError, "pointer pre of relay is not set"),
        ({"per": 1}, ValueError, "'per' is not a POINTER"),
        ({"pre": "missing"}, ValueError, "no variable 'missing'"),
        ({"out": "v"}, DimensionMismatchError, "pointer out is in"),
        ({"out": 3}, DimensionMismatchError, "pointer out is in"),
        ({"pre": 3 * pF}, DimensionMismatchError, "pointer pre is a plain number"),
        ({"out": "fixed"}, TypeError, "cannot receive the pointer out"),
        ({"out": linked_var(host, "c", index=[1, 1])}, ValueError, "cannot both write"),
        ({"pre": linked_var(other, "v")}, ValueError, "give linked_var an index"),
        ({"pre": linked_var(other, "v", index=[0, 3])}, ValueError, "from 0 to 2"),
        ({"pre": linked_var(other, "sum", index=[0, 1])}, TypeError, "not stored"),
    ]:
        pointers = {"pre": 0, "out": "c", "gain_other": 1} | change
        with pytest.raises(kind, match=message):
            dca.MechanismGroup(load(RELAY), host, pointers=pointers)


TABLED = """NEURON { SUFFIX tabled  NONSPECIFIC_CURRENT i } ASSIGNED { v (mV)  i (mA/cm2) }
    FUNCTION_TABLE scale(a, b)
    FUNCTION_TABLE curve(v (mV)) (mA/cm2)
    BREAKPOINT { i = scale(1, 2)*curve(v) }"""


def test_a_function_table_is_interpolated_and_differentiated(load, run):
    xs, ys = [-80, -60, 0, 10], [1, 5, 2, 3]
    cells = b2.NeuronGroup(6, "v : volt\ng : siemens/meter**2")
    cells.v = [-99, -70, -45, 5, 10.5, 40] * mV
    tables = {"curve": (xs, ys), "scale": 2}
    group = dca.MechanismGroup(load(TABLED), cells, conductance="g", tables=tables)
    run(0.1, cells, group)
    assert group.i_tabled_[:] / 10 == pytest.approx(2 * np.interp(cells.v / mV, xs, ys))
    assert cells.g_[:] / 1e4 == pytest.approx([0, 0.4, -0.1, 0.2, 0, 0])
    for change, message in [
        ({"scale": 1}, "curve of tabled is not set"),
        (tables | {"curve": (xs[::-1], ys)}, "rising"),
        (tables | {"curve": (xs, ys[1:])}, "as many"),
        (tables | {"curve": (xs * mV, ys)}, "plain numbers"),
        (tables | {"scale": (xs, ys)}, "only a constant"),
    ]:
        with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
            dca.MechanismGroup(load(TABLED), 1, tables=change)


def test_a_voltage_process_limits_the_host(load, run):
    cells = b2.NeuronGroup(2, "dv/dt = i*10*mV/ms : volt", method="euler")
    text = "NEURON { VOLTAGE_PROCESS limit } BREAKPOINT { v = min(v, 4) }"
    run(1, cells, dca.MechanismGroup(load(text), cells))
    assert cells.v[:] / mV == pytest.approx([0, 4])


INJECT = """NEURON { POINT_PROCESS inject  USEION ca WRITE cad } PARAMETER { area }
    BREAKPOINT { SOLVE add METHOD cnexp } DERIVATIVE add { cad' = 2 }"""


def test_a_point_spreads_a_diffusive_concentration_over_its_area(load, run):
    with pytest.warns(dca.NmodlWarning, match="cad diffuses only if"):
        group = dca.MechanismGroup(load(INJECT), 1, parameters={"area": 500 * b2.um**2})
    run(3, group)
    assert group.cad[0] / mM == pytest.approx(5e-5 + 2 * 3 * 1000 / 500)
