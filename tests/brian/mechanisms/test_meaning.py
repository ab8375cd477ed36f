"""What INITIAL sees, the life of ion variables, and where we differ from NEURON on purpose."""

import warnings

import brian2 as b2
import numpy as np
import pytest
from brian2 import mM, mV

import brian2_dca as dca
from tests.brian.mechanisms.test_events import driven

DENSITY = 1e-3 * b2.amp / b2.cm**2
SEES = """NEURON { SUFFIX sees  USEION k READ ek WRITE ik } ASSIGNED { v  ek  ik  first (mV) }
    INITIAL { first = ek } BREAKPOINT { ek = ek + 10  ik = 0.001*(v - ek) }"""
POOL = """NEURON { SUFFIX pool  USEION k WRITE ko } STATE { ko (mM) }
    BREAKPOINT { SOLVE fill METHOD cnexp } DERIVATIVE fill { ko' = 1 }"""
COPYING_POOL = """NEURON { SUFFIX pool  USEION k READ ko WRITE ko } STATE { c } ASSIGNED { ko }
    INITIAL { c = ko } BREAKPOINT { SOLVE fill METHOD cnexp } DERIVATIVE fill { c' = 1  ko = c }"""


@pytest.mark.parametrize("text", [POOL, COPYING_POOL])
def test_each_initialisation_starts_a_pool_anew_and_shows_nernst_to_the_readers(load, run, text):
    """The first cell's concentration is never set, and so starts from NEURON's default."""
    model = """v : volt
               outside : mmolar
               ratio = outside/inside : 1
               logarithm = log(ratio) : 1 (constant over dt)
               E = 24*mV*logarithm : volt (constant over dt)"""
    cells = b2.NeuronGroup(2, model, namespace={"inside": 54.4 * mM})
    cells.outside[1] = 4 * mM
    reader = dca.MechanismGroup(load(SEES), cells, ions={"ek": "E"})
    pool = dca.MechanismGroup(load(text), cells, ions={"ko": "outside"})
    network = b2.Network(cells, reader, pool)
    for starts in ([2.5, 4], [2.5, 4], [2.5, 9]):
        run(1, network)
        assert reader.first[:] / mV == pytest.approx(24 * np.log(np.divide(starts, 54.4)))
        assert cells.outside[:] / mM == pytest.approx(np.add(starts, 1))
        if network.t > 1.5 * b2.ms:
            cells.outside[1] = 9 * mM
        pool.initialize()
        reader.initialize()


def test_a_pools_own_initial_sees_the_potential_of_its_starting_concentration(load, run):
    text = POOL.replace("WRITE", "READ ek WRITE") + " ASSIGNED { first } INITIAL { first = ek }"
    cell = b2.NeuronGroup(1, "c : mmolar\nE = log(c/mM)*mV : volt (constant over dt)")
    pool = dca.MechanismGroup(load(text), cell, ions={"ko": "c", "ek": "E"})
    run(1, cell, pool)
    first = pool.first[0]
    pool.initialize()
    assert [first, pool.first[0]] == pytest.approx([np.log(2.5)] * 2)


def test_a_concentration_that_is_a_state_keeps_a_value_set_by_hand(load, run):
    group = dca.MechanismGroup(load(POOL + " INITIAL { ko = 1 }"), 3)
    group.ko[1:] = [2.5, 7] * mM
    run(1, group)
    assert group.ko[:] / mM == pytest.approx([2, 3.5, 8])


def test_what_is_assigned_to_a_read_ion_variable_is_gone_in_the_next_step(load, run):
    group = dca.MechanismGroup(load(SEES), 1, parameters={"v": -75 * mV})
    run(1, group)
    assert group.ik[0] / DENSITY == pytest.approx(-0.008) and group.ek[0] / mV == pytest.approx(-77)


def test_a_point_process_reads_an_ion_current_as_a_density(load, run):
    sensor = """NEURON { POINT_PROCESS sensor  USEION k READ ik } STATE { q }
        BREAKPOINT { SOLVE collect METHOD cnexp } DERIVATIVE collect { q' = ik }"""
    cell = b2.NeuronGroup(1, "v : volt\ni_k : amp/meter**2")
    groups = [dca.MechanismGroup(load(x), cell, ions={"ik": "i_k"}) for x in (SEES, sensor)]
    run(1, cell, groups)
    assert groups[1].q[0] == pytest.approx(0.067)


def test_net_receive_moves_the_hosts_voltage_and_initialising_restarts_connections(load, run):
    text = """NEURON { POINT_PROCESS jump } ASSIGNED { v (mV) }
        NET_RECEIVE (w, n) { INITIAL { n = 5 }  n = n + 1  if (w > 0) { v = v + w } }"""
    cells = b2.NeuronGroup(2, "v : volt")
    cells.v = -65 * mV
    group = dca.MechanismGroup(load(text), cells)
    source, synapses = driven(group, [0.3, 0.3, 0.3], [5, 2, -1], [0, 0, 1])
    run(1, cells, group, source, synapses)
    assert cells.v[:] / mV == pytest.approx([-58, -65]) and (synapses.n[:] == 6).all()
    group.initialize()
    assert (synapses.n[:] == 5).all() and synapses.weight[0] == 5


def test_a_breakpoint_without_a_current_sees_the_end_of_the_step(load, run):
    text = "NEURON { SUFFIX peak } ASSIGNED { top moment } BREAKPOINT { top = v  moment = t }"
    cell = b2.NeuronGroup(1, "dv/dt = 2*mV/ms : volt", method="euler")
    group = dca.MechanismGroup(load(text), cell)
    run(1, cell, group)
    assert (group.top[0], group.moment[0]) == pytest.approx((2, 1))


def test_a_conductance_that_is_not_finite_is_an_error(load, run):
    text = "NEURON { SUFFIX root NONSPECIFIC_CURRENT i } BREAKPOINT { i = sqrt(v) }"
    cell = b2.NeuronGroup(1, "v : volt\ng : siemens/meter**2")
    with pytest.raises(FloatingPointError, match="dI/dv of root became infinite"):
        run(1, cell, dca.MechanismGroup(load(text), cell, conductance="g"))


@pytest.mark.parametrize("order", [-2, -1, 1])
def test_a_sum_is_fresh_whatever_the_order_of_a_source_and_a_pool(load, run, order):
    source = "NEURON { SUFFIX source  USEION k WRITE ik } BREAKPOINT { ik = t }"
    pump = "NEURON { SUFFIX pump  USEION k WRITE ik, ko } STATE { ko } BREAKPOINT { ik = 1 }"
    cell = b2.NeuronGroup(1, "v : volt\ntotal : amp/meter**2")
    first = dca.MechanismGroup(load(source), cell, ions={"ik": "total"}, order=order)
    run(0.2, cell, first, dca.MechanismGroup(load(pump), cell, ions={"ik": "total"}))
    assert cell.total[0] / DENSITY == pytest.approx(1.15)


def said_by(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(x.message) for x in caught if x.category is dca.NmodlWarning]


def test_defaults_that_ignore_a_written_concentration_and_lost_writes_warn_once(load, run):
    cells = b2.NeuronGroup(3, "v : volt\noutside : mmolar")
    pool = dca.MechanismGroup(load(POOL), cells[:2], ions={"ko": "outside"}, name="pool")
    pool.run_regularly("ko = 7*mM")
    readers = [
        dca.MechanismGroup(load(SEES), cells, sites=[1], name="beside"),
        dca.MechanismGroup(load(SEES), cells, sites=[2], name="elsewhere"),
        dca.MechanismGroup(load(SEES), cells, ions={"ek": -77 * mV}, name="given"),
    ]
    said = said_by(lambda: run(0.1, run(0.1, cells, pool, readers)))
    assert len(said) == 2 and said[0].startswith("beside") and "ek keeps its default" in said[0]
    assert "writes to ko is lost" in said[1]


@pytest.mark.parametrize(
    ("code", "warned"),
    [
        ("INITIAL { x = v } BREAKPOINT { i = x }", "its own x"),
        ("BREAKPOINT { SOLVE p  i = x } PROCEDURE p() { if (v > 0) { x = 1 } }", "its own x"),
        ("INITIAL { x = 2^celsius } BREAKPOINT { y = x*v  i = y }", None),
        ("BREAKPOINT { x = v  i = x }", None),
        ("BREAKPOINT { z = 0.5*z + v  i = 0 }", "changes z once"),
        ("BREAKPOINT { if (v > 0) { z = 1 }  i = z }", None),
        ("BEFORE BREAKPOINT { z = 0.5*z + v } BREAKPOINT { i = z }", None),
        ("BEFORE STEP { z = i } BREAKPOINT { i = v }", "reads i before the first step"),
        ("STATE { u } BREAKPOINT { if (t <= 0) { u = v }  i = u }", "does not set u at t = 0"),
        ("STATE { u } BREAKPOINT { u = t  i = u }", None),
        ("INITIAL { t = 3 }", "copy"),
        ("INITIAL { p(1) } PROCEDURE p(a) { TABLE z FROM 0 TO 1 WITH 5  z = a*a }", "TABLE"),
    ],
)
def test_a_file_that_neuron_would_run_otherwise_gets_one_warning(load, run, code, warned):
    head = "NEURON { SUFFIX s NONSPECIFIC_CURRENT i GLOBAL x, y RANGE z } ASSIGNED { x y z }\n"
    said = said_by(lambda: run(0, run(0, dca.MechanismGroup(load(head + code), 2))))
    assert [warned in text for text in said] == ([True] if warned else [])
