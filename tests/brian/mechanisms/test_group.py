"""MechanismGroup and MechanismSynapses among Brian2's own objects."""

import gc
import pickle
import threading
import weakref

import brian2 as b2
import numpy as np
import pytest
from brian2 import amp, cm, meter, mM, ms, mV, nA, siemens, um, uS
from numpy.testing import assert_allclose

import brian2_dca as dca
from brian2_dca.nmodl import NmodlWarning

HOST = """
v : volt
I : amp
J : amp/meter**2
g : siemens
calcium : mmolar
J_ca : amp/meter**2
E : volt (shared)
T : 1
twice = 2*v : volt
"""
CHANNEL = """
NEURON { SUFFIX channel  USEION ca READ eca, cai WRITE ica }
PARAMETER { g = 1e-4 (S/cm2) } ASSIGNED { seen }
INITIAL { seen = cai }
BREAKPOINT { ica = g*celsius*(v - eca) }
"""
POOL = """
NEURON { SUFFIX pool  USEION ca READ ica WRITE cai }
STATE { cai (mM) }
INITIAL { cai = 0.5 }
BREAKPOINT { SOLVE d METHOD cnexp }
DERIVATIVE d { cai' = -ica }
"""
DEPRESSING = """
NEURON { POINT_PROCESS depressing } PARAMETER { tau = 10 (ms) } ASSIGNED { sum (uS) posts last }
NET_RECEIVE(w (uS), left, last (ms)) {
    INITIAL { left = 1  last = t }
    left = 1 - (1 - left)*exp((last - t)/tau)
    if (flag == 0) { sum = sum + w*left }
    left = left/2
    last = t
}
POST_EVENT(since) { posts = posts + 1  last = t - since }
"""


def cells(n=3):
    group = b2.NeuronGroup(n, HOST)
    group.v = -60 * mV
    return group


def test_hh_equals_the_same_equations_in_brian():
    b2.defaultclock.dt = 0.002 * ms
    constants = {"Cm": b2.uF / cm**2, "drive": 20 * b2.uA / cm**2, "S": siemens / cm**2}
    native = b2.NeuronGroup(
        1,
        """dv/dt = (drive - J)/Cm : volt
        J = S*(0.12*m**3*h*(v - 50*mV) + 0.036*n**4*(v + 77*mV) + 3e-4*(v + 54.3*mV)) : amp/meter**2
        u = v/mV + 65 : 1
        dm/dt = (0.1*(25 - u)/(exp(2.5 - u/10) - 1)*(1 - m) - 4*exp(-u/18)*m)/ms : 1
        dh/dt = (0.07*exp(-u/20)*(1 - h) - h/(exp(3 - u/10) + 1))/ms : 1
        dn/dt = (0.01*(10 - u)/(exp(1 - u/10) - 1)*(1 - n) - 0.125*exp(-u/80)*n)/ms : 1""",
        method="rk2",
        namespace=constants,
    )
    native.v, native.m, native.h, native.n = -65 * mV, 0.052932, 0.596121, 0.317677
    host = b2.NeuronGroup(
        1, "dv/dt = (drive - J)/Cm : volt\nJ : amp/meter**2", method="euler", namespace=constants
    )
    hh = dca.MechanismGroup("hh", host, current="J")
    host.v = -65 * mV
    theirs, ours = b2.StateMonitor(native, "v", 0), b2.StateMonitor(host, "v", 0)
    b2.run(5 * ms)
    assert ours.v.max() > 30 * mV and hh.n[0] > 0.5
    assert_allclose(ours.v / mV, theirs.v / mV, atol=0.5)


def test_variables_are_attributes_with_the_files_units(run):
    host = cells()
    group = dca.MechanismGroup("expsyn", host, parameters={"tau": [1, 2, 4] * ms, "e": 10 * mV})
    group.g = "(i + 1)*uS"
    assert group.tau[2] == 4 * ms and group.e_expsyn[0] == 10 * mV and len(group) == 3
    monitor = b2.StateMonitor(group[1:], ["g", "i_expsyn"], True)
    run(1, host, group, monitor)
    expected = [[2], [3]] * np.exp(-monitor.t / ms / [[2], [4]])
    assert_allclose(monitor.g / uS, expected, rtol=1e-13)
    assert_allclose(monitor.i_expsyn / nA, -70 * expected, rtol=1e-13)
    with pytest.raises(b2.DimensionMismatchError):
        group.tau = 3
    with pytest.raises(AttributeError, match="use 'e_expsyn'"):
        group.e = 0 * mV
    with pytest.raises(TypeError, match="read-only"):
        group.v = 0 * mV


def test_reserved_names_get_the_suffix(load, run):
    names = "active seed name N amp xi w_pre lambda start a_0".split()
    mechanism = load(f"NEURON {{ SUFFIX r }} PARAMETER {{ {' '.join(names)} a[1] }}")
    group = dca.MechanismGroup(mechanism, 2, parameters={"amp": 2, "N_r": 3, "a": [4]})
    assert set(group.get_states()) >= {f"{name}_r".replace("xi", "mod_xi") for name in names}
    assert (group.amp_r[0], group.N_r[0], group.a_0_r[1], group.a_0[0]) == (2, 3, 4, 0)
    with pytest.raises(AttributeError, match="active_r"):
        group.active = 1.0
    run(0.1, group)
    assert group.active is True


def test_initial_runs_at_the_first_run_and_keeps_what_was_set(run):
    host = cells(2)
    group = dca.MechanismGroup("hh", host)
    host.v = -40 * mV  # the removable singularity of alpha_m
    group.m[1] = 0
    network = run(0, host, group)
    steady = 1 / (1 + 4 * np.exp(-25 / 18))
    assert_allclose(group.m[:], [steady, 0])
    host.v = -65 * mV
    run(0, network)
    assert_allclose(group.m[:], [steady, 0])
    group.initialize()
    assert_allclose(group.m[:], 0.052932, rtol=1e-4)


def test_currents_and_conductances_are_summed_over_sites_and_groups(run):
    host = cells(4)
    outputs = {"current": "I", "conductance": "g", "parameters": {"tau": 1e30 * ms}}
    a = dca.MechanismGroup("expsyn", host, sites=[2, 0, 2], **outputs)
    b = dca.MechanismGroup("expsyn", host[2:], **outputs)
    a.g, b.g, host.I = [1, 2, 4] * uS, [8, 16] * uS, 99 * nA
    assert (list(a.site_ids), list(b.cell_ids)) == ([0, 0, 1], [2, 3])
    network = run(0.3, host, a, b)
    assert_allclose(host.g / uS, [2, 0, 13, 16])
    assert_allclose(host.I / nA, -60 * np.array([2, 0, 13, 16]))

    @b2.network_operation(when="end")
    def block():
        b.active = False

    network.add(block)
    run(0.2, network)
    assert_allclose(host.g / uS, [2, 0, 5, 0])
    a.active = False
    run(0.1, network)
    assert not host.I_[:].any()


def test_electrode_current_is_inward_and_sees_the_middle_of_the_step(load, run):
    mechanism = load("""
        NEURON { POINT_PROCESS pulse  ELECTRODE_CURRENT i } PARAMETER { del = 0.3 (ms) }
        BREAKPOINT { at_time(del)  if (t >= del && t < 2*del) { i = 2 } else { i = 0 } }
    """)
    host = cells(1)
    monitor = b2.StateMonitor(host, "I", 0)
    run(0.8, host, dca.MechanismGroup(mechanism, host, current="I"), monitor)
    assert_allclose(monitor.I[0] / nA, [0, 0, 0, -2, -2, -2, 0, 0])


@pytest.mark.parametrize(
    "pool_text",
    [POOL, POOL.partition("BREAKPOINT")[0] + "BREAKPOINT { cai = cai - ica*dt }"],
    ids=["solved", "by hand"],
)
def test_ions_and_temperature_go_through_the_host(load, run, pool_text):
    host = cells(3)
    host.E, host.T = 40 * mV, [10, 20, 30]
    ions = {"cai": "calcium", "ica": "J_ca", "eca": "E", "ek": -90 * mV}
    channel = dca.MechanismGroup(
        load(CHANNEL), host[1:], current="J", ions=ions, celsius="T", name="a"
    )
    pool = dca.MechanismGroup(load(pool_text), host[1:], ions=ions, name="b")
    run(2, host, channel, pool)
    current = 1e-4 * np.array([0, 20, 30]) * -100
    assert_allclose(host.J / (b2.mA / cm**2), current)
    assert_allclose(host.calcium[1:] / mM, 0.5 - 2 * current[1:])
    assert list(channel.seen[:]) == [0.5, 0.5]  # the writer goes first, whatever its name
    with pytest.raises(ValueError, match="both write calcium"):
        host = cells()
        run(0, host, *(dca.MechanismGroup(pool.mechanism, host, ions=ions) for _ in "ab"))


def test_defaults_are_neurons_whatever_the_file_says(load):
    with pytest.warns(NmodlWarning, match="celsius is 6.3 and not the file's 37"):
        group = dca.MechanismGroup(load(CHANNEL + "PARAMETER { celsius = 37 }"), 1)
    assert (group.celsius[0], group.cai[0]) == (6.3, 5e-5 * mM)
    assert dca.MechanismGroup("hh", 1, celsius=310.15 * b2.kelvin).celsius[0] == pytest.approx(37)


def test_linked_and_single_precision_hosts(run):
    source = b2.NeuronGroup(3, "v : volt", dtype=np.float32)
    source.v = [-70, -60, -50] * mV
    host = b2.NeuronGroup(2, "v : volt (linked)\nJ : amp/meter**2", dtype=np.float32)
    group = dca.MechanismGroup("pas", host, current="J")
    host.v = b2.linked_var(source, "v", index=[2, 1])
    run(0.1, source, host, group)
    assert_allclose(host.J / (amp / meter**2), [0.2, 0.1], rtol=1e-5)


def test_spatial_neuron_equals_brians_own_cable(load, run):
    def cable(equations):
        morphology = b2.Soma(20 * um)
        morphology.axon = b2.Cylinder(length=500 * um, diameter=1 * um, n=10)
        neuron = b2.SpatialNeuron(morphology, equations + "\nI : amp (point current)")
        neuron.v, neuron.I[10] = -70 * mV, 0.1 * nA
        return neuron

    native = cable("Im = -0.001*siemens/cm**2*(v + 70*mV) : amp/meter**2")
    host = cable("""Im = -J - g*(v - v0) : amp/meter**2
                    J : amp/meter**2
                    g : siemens/meter**2
                    v0 = v : volt (constant over dt)""")
    parts = [
        dca.MechanismGroup("pas", x, current="J", conductance="g") for x in (host.main, host.axon)
    ]
    size = load("NEURON { SUFFIX size } ASSIGNED { d a } INITIAL { d = diam  a = area }")
    sizes = dca.MechanismGroup(size, host.axon)
    run(3, native, host, sizes, *parts)
    assert np.ptp(native.v / mV) > 10
    assert_allclose(host.v / mV, native.v / mV, rtol=1e-10)
    assert_allclose([sizes.d[:], sizes.a[:]], [[1] * 10, [50 * np.pi] * 10])


def test_a_parameter_may_change_on_one_site_during_a_run(run):
    """A large group computes exp(-dt/tau) once for as long as all sites have the same tau."""
    group = dca.MechanismGroup("expsyn", 300, threads=2)
    group.g = uS
    group.run_regularly("tau = 2*ms + int(i == 250 and t > 0.45*ms)*3*ms")
    run(1, group)
    expected = np.full(300, np.exp(-0.5))
    expected[250] = np.exp(-0.25 - 0.1)
    assert_allclose(group.g / uS, expected, rtol=1e-13)


def test_dt_may_change_between_runs(run):
    group = dca.MechanismGroup("expsyn", 1)
    group.g = uS
    network = run(1, group)
    b2.defaultclock.dt = 0.25 * ms
    run(1, network)
    assert group.g[0] / uS == pytest.approx(np.exp(-1), 1e-13)


def test_a_dropped_group_is_freed_with_its_threads(run):
    before = set(threading.enumerate())
    group = dca.MechanismGroup("expsyn", 64, threads=3)
    run(0.2, group)
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()
    memory = weakref.ref(group._sites)
    del group
    gc.collect()
    assert memory() is None


@pytest.mark.parametrize(
    "mechanism, options, error, message",
    [
        ("hh", {"current": "I"}, b2.DimensionMismatchError, "density mechanism hh"),
        ("expsyn", {"current": "J"}, b2.DimensionMismatchError, "point mechanism expsyn"),
        ("expsyn", {"conductance": "I"}, b2.DimensionMismatchError, "conductance"),
        ("hh", {"current": "missing"}, ValueError, "add the line 'missing : "),
        ("hh", {"parameters": {"gnabar": 0.12}}, b2.DimensionMismatchError, "gnabar"),
        ("hh", {"parameters": {"gnabr": 1}}, ValueError, "did you mean 'gnabar'"),
        ("hh", {"parameters": {"ek": -77 * mV}}, ValueError, "in ions="),
        ("hh", {"parameters": {"el": [1, 2] * mV}}, ValueError, "each of the 3 sites"),
        ("hh", {"parameters": {"el": np.nan * mV}}, ValueError, "NaN"),
        ("hh", {"parameters": {"el": "-54*mV"}}, TypeError, "must be a number"),
        ("hh", {"ions": {"ek": -77}}, b2.DimensionMismatchError, "ek must be in units"),
        ("hh", {"ions": {"ek": "calcium"}}, b2.DimensionMismatchError, "calcium"),
        ("hh", {"ions": {"ek": "twice"}}, TypeError, "constant over dt"),
        ("hh", {"ions": {"eK": 0 * mV}}, ValueError, "not an ion variable"),
        ("hh", {"ions": {"ik": 0}}, TypeError, "must name a host variable"),
        ("hh", {"celsius": 20 * mV}, b2.DimensionMismatchError, "celsius"),
        ("hh", {"sites": [0, 3]}, ValueError, "from 0 to 2, got 3"),
        ("hh", {"sites": [-1]}, ValueError, "from 0 to 2, got -1"),
        ("hh", {"sites": [0.5]}, TypeError, "integers"),
        ("hh", {"sites": []}, ValueError, "one or more"),
        ("hh", {"cell_ids": [1, 2]}, ValueError, "each of the 3 sites"),
        ("hh", {"threads": 0}, ValueError, "threads"),
        ("hh", {"dt": 1 * ms}, ValueError, "clock of their host"),
        ("hh", {"method": "exact"}, ValueError, "channels="),
        ("geometric_brownian", {"current": "J"}, ValueError, "no membrane current"),
        (POOL, {}, ValueError, r"reads ica.*ions=\{'ica'"),
        (POOL, {"ions": {"cai": "calcium"}, "sites": [0, 0]}, ValueError, "both write cai"),
        (CHANNEL.replace("ca", "cl"), {}, ValueError, "reads ecl, cli"),
        (CHANNEL.replace("g*", "diam*"), {}, ValueError, r"parameters=\{'diam'"),
    ],
)
def test_bad_arguments(load, mechanism, options, error, message):
    with pytest.raises(error, match=message):
        dca.MechanismGroup(load(mechanism) if "{" in mechanism else mechanism, cells(), **options)


def test_bad_hosts():
    with pytest.raises(ValueError, match="no variable 'v'"):
        dca.MechanismGroup("hh", b2.NeuronGroup(1, "u : volt"))
    with pytest.raises(b2.DimensionMismatchError, match="membrane potential"):
        dca.MechanismGroup("hh", b2.NeuronGroup(1, "v : 1"))
    with pytest.raises(ValueError, match="no host"):
        dca.MechanismGroup("hh", 3, current="J")
    with pytest.raises(ValueError, match="at least 1"):
        dca.MechanismGroup("hh", 0)
    with pytest.raises(ValueError, match="not the object on which it depends"):
        b2.Network(dca.MechanismGroup("pas", cells())).run(0 * ms)


def test_stored_state_has_a_version_and_a_shape(tmp_path):
    path = tmp_path / "state"
    b2.Network(dca.MechanismGroup("pas", 2, name="leak")).store(filename=path)
    with pytest.raises(ValueError, match="another mechanism or number of sites"):
        b2.Network(dca.MechanismGroup("pas", 3, name="leak")).restore(filename=path)
    state = pickle.loads(path.read_bytes())
    state["default"]["leak"]["format"] = 99
    path.write_bytes(pickle.dumps(state))
    with pytest.raises(ValueError, match="format 99"):
        b2.Network(dca.MechanismGroup("pas", 2, name="leak")).restore(filename=path)


def test_synapses_equal_brians_own_and_survive_a_restore(run):
    source = b2.NeuronGroup(5, "", threshold="timestep(t, dt) % (3 + i) == 0", reset="")
    senders = source[1:]
    native = b2.NeuronGroup(4, "dg/dt = -g/(2*ms) : siemens", method="exact")
    group = dca.MechanismGroup("expsyn", 4)
    theirs = b2.Synapses(senders, native[1:], "weight : 1", on_pre="g += weight*uS")
    ours = dca.MechanismSynapses(senders, group[1:])
    for synapses in (theirs, ours):
        synapses.connect("i != j", n=2)
        synapses.weight, synapses.delay = "0.01*(1 + i + j)", "j*0.7*ms"
    monitors = [b2.StateMonitor(x, "g", True) for x in (native, group)]
    network = run(2.5, source, native, group, theirs, ours, *monitors)
    network.store()
    run(1, network)
    network.restore()
    run(5, network)
    assert monitors[0].g[1:].max(axis=1).min() > 0.1 * uS
    assert_allclose(monitors[1].g_, monitors[0].g_, rtol=1e-12)


def test_each_connection_has_its_own_arguments(load, run):
    source = b2.SpikeGeneratorGroup(2, [0, 0, 1], [1, 6, 6] * ms)
    group = dca.MechanismGroup(load(DEPRESSING), 2)
    synapses = dca.MechanismSynapses(source, group, delay=0.5 * ms)
    synapses.connect(i=[0, 1], j=0)
    synapses.weight = [1, 10] * uS
    network = run(3, source, group, synapses)
    synapses.connect(i=0, j=1)
    synapses.w[2] = 100 * uS
    run(4, network)
    recovered = 1 - 0.5 * np.exp(-0.5)
    assert_allclose(group.sum / uS, [1 + recovered + 10, 100])
    assert_allclose(synapses.left[:], [recovered / 2, 0.5, 0.5])
    assert_allclose(synapses.last_depressing / ms, 6.6)


def test_post_event_follows_the_spikes_of_each_sites_cell(load, run):
    host = b2.NeuronGroup(
        4, "due : integer", threshold="timestep(t, dt) == due", reset="due = 10*i"
    )
    host.due = [10, 20, 99, 20]
    group = dca.MechanismGroup(load(DEPRESSING), host[1:], sites=[2, 0, 1, 2])
    run(4, host, group)
    assert list(group.posts[:]) == [2, 1, 0, 2]
    assert_allclose(group.last[:], [3, 2, 0, 3])
    with pytest.warns(NmodlWarning, match="no threshold"):
        dca.MechanismGroup(group.mechanism, cells())


def test_post_event_reaches_all_compartments_of_a_spatial_neuron(load, run):
    host = b2.SpatialNeuron(
        b2.Cylinder(length=50 * um, diameter=1 * um, n=5),
        "Im = 0*amp/meter**2 : amp/meter**2",
        threshold="timestep(t, dt) == 1",
        threshold_location=0,
        reset="",
    )
    group = dca.MechanismGroup(load(DEPRESSING), host, sites=[4, 2])
    run(0.3, host, group)
    assert list(group.posts[:]) == [1, 1]


def test_bad_synapses():
    source = b2.PoissonGroup(1, 1 * b2.Hz)
    with pytest.raises(TypeError, match="must be a MechanismGroup"):
        dca.MechanismSynapses(source, cells())
    with pytest.raises(ValueError, match="no NET_RECEIVE"):
        dca.MechanismSynapses(source, dca.MechanismGroup("hh", 1))
    with pytest.raises(TypeError, match="group that spikes"):
        dca.MechanismSynapses(cells(), dca.MechanismGroup("expsyn", 1))
