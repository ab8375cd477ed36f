"""Compiled mechanisms against closed forms, matrix exponentials, SciPy and NEURON."""

import math

import brian2 as b2
import numpy as np
import pytest
from brian2 import cm, mM, ms, mV, um
from scipy import integrate, linalg

import brian2_dca as dca

METHODS = """
NEURON { SUFFIX methods }
PARAMETER { k = 2  tau = 0.5 }
STATE { gate decay ramp mixed explicit implicit x y z[2] }
ASSIGNED { copy counted }
INITIAL { decay = 1  explicit = 1  implicit = 1  x = 1  z[0] = 1 }
BREAKPOINT {
    SOLVE exact METHOD cnexp
    SOLVE forward METHOD euler
    SOLVE backward METHOD derivimplicit
    SOLVE nonlinear METHOD cnexp
    SOLVE rotation METHOD sparse
    SOLVE count
}
DERIVATIVE exact { gate' = (1 - gate)/tau  decay' = -k*decay  ramp' = k  mixed' = 1 - k*mixed }
DERIVATIVE forward { explicit' = -k*explicit }
DERIVATIVE backward { implicit' = -k*implicit  copy = implicit }
DERIVATIVE nonlinear { x' = -square(x)  y' = x }
DERIVATIVE rotation { z'[0] = -k*z[1]  z'[1] = k*z[0] }
FUNCTION square(u) { square = u*u }
PROCEDURE count() { counted = counted + dt  VERBATIM return 0; ENDVERBATIM }
"""


def test_each_method_takes_its_own_step(load, run):
    k, tau = np.array([2, 0, 1e-12, 1e5]), np.array([0.5, 1e300, 1, 0])
    group = dca.MechanismGroup(load(METHODS), 4, parameters={"k": k, "tau": tau})
    run(1, group)
    x, y = 1.0, 0.0
    for _ in range(10):
        x = (math.sqrt(1 + 0.4 * x) - 1) / 0.2
        y += 0.1 * x
    expected = {
        "gate": [1 - math.exp(-2), 1e-300, 1 - math.exp(-1), 1],
        "decay": np.exp(-k),
        "ramp": k,
        "mixed": [(1 - math.exp(-2)) / 2, 1, 1 - 5e-13, 1e-5],
        "explicit": (1 - 0.1 * k) ** 10,
        "implicit": (1 + 0.1 * k) ** -10,
        "copy": (1 + 0.1 * k) ** -10,
        "x": x,
        "y": y,
        "z_0": ((1 - 0.1j * k) ** -10).real,
        "z_1": ((1 - 0.1j * k) ** -10).imag,
        "counted": 1,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(group, name)[:], values, 1e-10, 1e-30, err_msg=name)


SCHEME = """
NEURON { SUFFIX scheme  USEION k READ ek WRITE ik }
PARAMETER { gbar = 0.01 (S/cm2)  total = 2 }
STATE { C O I }
ASSIGNED { net }
INITIAL { SOLVE kin STEADYSTATE sparse }
BREAKPOINT { SOLVE kin METHOD sparse  ik = gbar*O*(v - ek) }
KINETIC kin {
    ~ C <-> O (exp(v/20), 0.5)
    net = f_flux - b_flux
    ~ O <-> I (0.3, 0.1)
    ~ I <-> C (0.05, 0)
    CONSERVE C + O + I = total
}
"""
BY_HAND = """
INITIAL { SOLVE rest }
LINEAR rest { ~ C + O + I = total  ~ 0.3*O = 0.15*I  ~ 0.5*O + 0.05*I - exp(v/20)*C = 0 }
"""
STEADY = "INITIAL { SOLVE kin STEADYSTATE sparse }"


def generator(v):
    rates = np.array([[0, math.exp(v / 20), 0], [0.5, 0, 0.3], [0.05, 0.1, 0]])
    return (rates - np.diag(rates.sum(axis=1))).T


@pytest.mark.parametrize(
    "text",
    [
        SCHEME,
        SCHEME.replace(STEADY, BY_HAND),
        SCHEME.replace(STEADY, BY_HAND.replace("LINEAR", "NONLINEAR")),
        SCHEME.replace("CONSERVE C + O + I = total", "").replace("INITIAL {", "INITIAL { I = 2"),
    ],
    ids=["steadystate", "linear", "nonlinear", "without conserve"],
)
def test_kinetic_scheme_starts_at_rest_and_follows_the_matrix_exponential(load, run, text):
    group = dca.MechanismGroup(load(text), 1, dt=0.002 * ms)

    def states():
        return np.array([group.C[0], group.O[0], group.I[0]])

    network = run(0, group)
    rest = linalg.null_space(generator(-65))[:, 0]
    np.testing.assert_allclose(states(), 2 * rest / rest.sum(), rtol=1e-9)
    start, group.v = states(), 10 * mV
    run(2, network)
    step = linalg.inv(np.eye(3) - 0.002 * generator(10))
    np.testing.assert_allclose(states(), np.linalg.matrix_power(step, 1000) @ start, rtol=1e-9)
    np.testing.assert_allclose(states(), linalg.expm(2 * generator(10)) @ start, rtol=3e-3)
    assert group.net[0] == pytest.approx(math.exp(0.5) * group.C[0] - 0.5 * group.O[0], 0.01)


def test_nonlinear_scheme_with_compartments_and_fluxes(load, run):
    mechanism = load("""
        DEFINE SHELLS 2
        NEURON { SUFFIX buffer  USEION ca READ cao WRITE cai }
        STATE { ca[SHELLS] B bound }
        INITIAL { ca[0] = 1  B = 0.5 }
        BREAKPOINT { SOLVE kin METHOD sparse  cai = ca[0] }
        KINETIC kin {
            COMPARTMENT i, diam*(i + 1) { ca }
            COMPARTMENT diam { B bound }
            ~ ca[0] << (0.3)
            FROM i = 0 TO SHELLS - 2 { ~ ca[i] <-> ca[i + 1] (0.7, 0.7) }
            ~ 2 ca[0] + B <-> bound (3, 0.2)
            ~ cao <-> ca[1] (0.05, 0)
            ~ ca[1] -> (0.4)
            CONSERVE B + bound = 0.5*diam
        }
    """)

    def slope(t, y):
        outer, inner, free = y
        binding, leak = 3 * outer**2 * free - 0.2 * (0.5 - free), 0.7 * (outer - inner)
        return [(0.3 - leak - 2 * binding) / 2, (leak + 0.1 - 0.4 * inner) / 4, -binding / 2]

    group = dca.MechanismGroup(mechanism, 1, parameters={"diam": 2 * um}, dt=0.001 * ms)
    run(2, group)
    expected = integrate.solve_ivp(slope, (0, 2), [1, 0, 0.5], rtol=1e-10).y[:, -1]
    np.testing.assert_allclose([group.cai[0] / mM, group.ca_1[0], group.B[0]], expected, rtol=1e-3)


def test_a_large_dense_scheme_relaxes_at_its_rate(load, run):
    mechanism = load("""
        NEURON { SUFFIX dense } STATE { c[13] } INITIAL { c[0] = 1 }
        BREAKPOINT { SOLVE kin METHOD sparse }
        KINETIC kin { FROM i = 0 TO 11 { FROM j = i + 1 TO 12 { ~ c[i] <-> c[j] (0.1, 0.1) } } }
    """)
    group = dca.MechanismGroup(mechanism, 1)
    run(1, group)
    assert group.c_0[0] == pytest.approx(1 / 13 + 12 / 13 * 1.13**-10, 1e-12)


FUNCTIONS = {
    **{f"{f}(x)": getattr(math, f) for f in "exp log sqrt sin cos tan asin acos atan".split()},
    **{f"{f}(x)": getattr(math, f) for f in "sinh cosh tanh erf erfc log10".split()},
    "exprelr(x)": lambda x: x / math.expm1(x),
    "sigmoid(x)": lambda x: 1 / (1 + math.exp(-x)),
    "atan2(x, 1 - x)": lambda x: math.atan2(x, 1 - x),
    "fabs(0.5 - x)*signum(x - 0.4)": lambda x: abs(0.5 - x) * np.sign(x - 0.4),
    "fmod(7*x, x + 1)": lambda x: math.fmod(7 * x, x + 1),
    "x*floor(3*x) + x*ceil(-x)": lambda x: x * math.floor(3 * x),
    "min(x, 0.5) + max(x*x, 0.3)": lambda x: min(x, 0.5) + max(x * x, 0.3),
    "x^x + (-x)^3 + x^-2 + 2^x + x^0.5": lambda x: x**x - x**3 + x**-2 + 2**x + x**0.5,
    "1 - (x - 1)/(2/x)/-x": lambda x: 1 + (x - 1) / 2,
    "x*(x > 0.5 || !(x >= 0.2)) + sqrt(0*x)": lambda x: x * (x > 0.5 or x < 0.2),
    "pieces(x)": lambda x: x**5 if x > 0.5 else -x,
}


def test_functions_and_their_derivatives(load, run):
    """Site k's current is function k, so dI/dv is that function's derivative."""
    cases = "\n".join(f"if (k == {k}) {{ i = {text} }}" for k, text in enumerate(FUNCTIONS))
    mechanism = load(f"""
        NEURON {{ POINT_PROCESS functions  NONSPECIFIC_CURRENT i }} PARAMETER {{ k }}
        BREAKPOINT {{ LOCAL x  v = v/2  x = v  {cases} }}
        FUNCTION pieces(x) {{
            pieces = -x
            if (x <= 0.5) {{ VERBATIM return; ENDVERBATIM }}
            pieces = 1
            FROM n = 1 TO 5 + 0*x {{ pieces = pieces*x }}
        }}
    """)
    k, x = (grid.ravel() for grid in np.meshgrid(range(len(FUNCTIONS)), [0.11, 0.37, 0.83]))
    cells = b2.NeuronGroup(len(k), "v : volt\nI : amp\ng : siemens")
    cells.v = 2 * x * mV
    group = dca.MechanismGroup(mechanism, cells, current="I", conductance="g", parameters={"k": k})
    run(0.1, cells, group)
    functions = list(FUNCTIONS.values())
    below, at, above = (
        np.array([functions[a](b + h) for a, b in zip(k, x, strict=True)]) for h in (-1e-6, 0, 1e-6)
    )
    np.testing.assert_allclose(cells.I / b2.nA, at, rtol=1e-13)
    np.testing.assert_allclose(cells.g / b2.uS, (above - below) / 4e-6, rtol=1e-7, atol=1e-9)
    assert np.array_equal(cells.v[:], 2 * x * mV) and np.array_equal(group.v[:], cells.v[:])


FAULTY = """
NEURON { SUFFIX faulty } PARAMETER { at = 0  step = 1  root = 1  blow = 0 }
ASSIGNED { a[3] (mV) } STATE { x y }
BREAKPOINT { SOLVE p  SOLVE d METHOD derivimplicit }
PROCEDURE p() { LOCAL n, b[2]
    a[at] = a[at] + 1
    while (n < 3) { n = n + step  b[n > 1] = b[n > 1] + 1 }
    x = sqrt(root)*b[1]
}
DERIVATIVE d { y' = blow*(1 + y*y) }
"""


def test_computed_indices_and_loops(load, run):
    group = dca.MechanismGroup(load(FAULTY), 3, parameters={"at": [0, 2.9, 1]})
    run(0.3, group)
    np.testing.assert_allclose([group.a_0 / mV, group.a_2 / mV, group.a_1 / mV], 3 * np.eye(3))
    assert list(group.x[:]) == [2, 2, 2]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    "name, value, error, message",
    [
        ("at", 3, ValueError, "line 6: the index of a is outside 0 to 2"),
        ("at", -1e30, ValueError, "line 6: the index of a is outside 0 to 2"),
        ("step", 0, ValueError, "line 7: a loop did not end"),
        ("root", -1, FloatingPointError, "x of faulty became NaN"),
        ("blow", 77, ValueError, "line 4: the implicit step did not converge"),
    ],
)
def test_faults_at_run_time_name_the_site(load, run, threads, name, value, error, message):
    group = dca.MechanismGroup(load(FAULTY), 20, threads=threads)
    network = run(0.2, group)
    getattr(group, name)[17] = value
    with pytest.raises(error, match=rf"{message}.*site 17 \(cell id 17.*t = 0.2 ms"):
        run(0.1, network)


def test_guards_on_equality_survive_the_change_of_units(load, run):
    mechanism = load("""
        NEURON { SUFFIX guard } PARAMETER { half } ASSIGNED { hit }
        INITIAL { if (v == half) { hit = 1 } }
    """)
    half = np.arange(-900, 900) / 10
    group = dca.MechanismGroup(mechanism, len(half), parameters={"half": half, "v": half * mV})
    group.v[0] += 1e-9 * mV
    run(0, group)
    assert group.hit[0] == 0 and group.hit[1:].all()


def test_hh_spikes_as_in_neuron(run):
    """With dI/dv, the host can take the same implicit step as NEURON."""
    h = pytest.importorskip("neuron").h
    section = h.Section()
    section.insert("hh")
    section.el_hh, h.usetable_hh, h.celsius, h.dt = -10, 0, 12, 0.025
    h.finitialize(-65)
    expected = [(section.v, h.fadvance())[0] for _ in range(1200)]

    b2.defaultclock.dt = 0.025 * ms
    cell = b2.NeuronGroup(
        1,
        "dv/dt = -I/(Cm + g*dt) : volt\nI : amp/meter**2\ng : siemens/meter**2",
        method="euler",
        namespace={"Cm": b2.uF / cm**2},
    )
    options = {"current": "I", "conductance": "g", "celsius": 12, "parameters": {"el": -10 * mV}}
    group, monitor = dca.MechanismGroup("hh", cell, **options), b2.StateMonitor(cell, "v", 0)
    cell.v = -65 * mV
    run(30, cell, group, monitor)
    assert max(expected[600:]) > 0
    np.testing.assert_allclose(monitor.v[0] / mV, expected, atol=1e-6)


def test_a_compartment_statement_may_name_a_state_that_is_gone(load, run):
    text = """NEURON { SUFFIX pool } STATE { a b } INITIAL { a = 1  b = 0 }
        BREAKPOINT { SOLVE scheme METHOD sparse }
        KINETIC scheme { COMPARTMENT 2 {a b dye}  ~ a <-> b (1, 1) }"""
    run(1, pool := dca.MechanismGroup(load(text), 1))
    assert pool.a[0] == pytest.approx(0.5 + 0.5 / 1.1**10)


def test_260_coupled_states(load, run):
    text = """NEURON { SUFFIX shells } STATE { c[260] } INITIAL { c[0] = 1 }
        BREAKPOINT { SOLVE spread METHOD sparse }
        KINETIC spread { FROM k = 0 TO 258 { ~ c[k] <-> c[k + 1] (900, 700) } }"""
    run(1, shells := dca.MechanismGroup(load(text), 1))
    rates = np.diag(np.full(259, 900.0), -1) + np.diag(np.full(259, 700.0), 1)
    step = np.eye(260) - 0.1 * (rates - np.diag(rates.sum(axis=0)))
    found = [getattr(shells, f"c_{k}")[0] for k in range(260)]
    np.testing.assert_allclose(found, np.linalg.matrix_power(step, -10)[:, 0], 1e-8, 1e-14)
