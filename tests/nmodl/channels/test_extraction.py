"""What chain a file means. The rewritten code is interpreted, so nothing is compiled here."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2_dca import NmodlError, load_mechanism
from brian2_dca.nmodl.analysis import evaluate
from brian2_dca.nmodl.channels.extraction import extract
from brian2_dca.nmodl.solvers.lowering import lower
from tests.nmodl.channels.clamp import channel_file, hh_chain, product_chain, write

M = "m' = 2*(1 - m) - 3*m"
H = "h' = (0.2 - h)/2"
M_RATES, H_RATES = (2, 3), (0.1, 0.4)


def gates(current, equations=f"{M} {H}", states="m h", blocks="", **options):
    breakpoint = f"SOLVE d METHOD cnexp\n{current}"
    return channel_file(states, breakpoint, f"DERIVATIVE d {{ {equations} }}\n{blocks}", **options)


def scheme(reactions, states="C O", current="i = O", **options):
    breakpoint = f"SOLVE k METHOD sparse\n{current}"
    return channel_file(states, breakpoint, f"KINETIC k {{ {reactions} }}", **options)


def updates(body):
    return channel_file("m h", "SOLVE p\ni = m^3*h", f"PROCEDURE p() {{ {body} }}")


def run(extraction, phase, **values):
    mechanism = extraction.mechanism
    values = {"dt": 0.025, "celsius": 6.3, **mechanism.parameters, **values}
    evaluate.run(lower(mechanism).phases[phase].body, values)
    return values


def generator(extraction, index=0, **values):
    chain, values = extraction.chains[index], run(extraction, "advance", **values)
    rates = [values[rate.variable] for rate in chain.rates]
    matrix = np.zeros((chain.size, chain.size))
    for a, b, link, up, down in chain.moves():
        matrix[a, b] += up * rates[2 * link]
        matrix[b, a] += down * rates[2 * link + 1]
    return matrix - np.diag(matrix.sum(axis=1))


def conductances(extraction, **values):
    """The current `i` with all channels in each state in turn."""
    (chain,) = extraction.chains
    values |= {part.total: 1.0 for part in chain.parts}
    shares = np.transpose([chain.weights(x) for x in chain.products.values()])
    named = (dict(zip(chain.products, row, strict=True)) for row in shares)
    return [
        run(extraction, "current", **{k: x for k, x in values.items() if k}, **x)["i"]
        for x in named
    ]


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: extract(load_mechanism(write(tmp_path, text)), **options)


@pytest.mark.parametrize("v", [-90.0, -47.0, 20.0])
def test_hh_has_eight_and_five_states(v):
    both = extract(load_mechanism("hh"))
    assert [chain.currents for chain in both.chains] == [("ina",), ("ik",)]
    assert np.allclose(generator(both, 0, v=v), hh_chain("ina", v)[0])
    assert np.allclose(generator(both, 1, v=v), hh_chain("ik", v)[0])


@pytest.mark.parametrize(
    "text",
    [
        gates("i = m^3*h"),
        gates("LOCAL x x = m*m\nx = x*h\ni = m*x"),
        gates("i = cube(m)*h", blocks="FUNCTION cube(x) { cube = pow(x, 3) }"),
        gates("i = m^(power + 1)*h", parameters="power = 2"),
        gates("if (v > 0) { i = 0 } else { i = (2*m)^3*h/8 }"),
        gates("i = m^3*h", f"m' = 2 - 5*m if (v > 0) {{ h' = 0 }} else {{ {H} }}"),
        gates("i = m^3*h", f"m' = flow(m) {H}", blocks="FUNCTION flow(x) { flow = 2 - 5*x }"),
        gates("i = m^3*h\nif (i > top) { top = i }", blocks="ASSIGNED { top }"),
        updates("m = m + (1 - exp(-5*dt))*(0.4 - m) h = 0.2 + (h - 0.2)*exp(-dt/2)"),
        scheme("~ a <-> m (2, 3) ~ b <-> h (0.1, 0.4)", "a m b h", "i = m^3*h"),
        channel_file(
            "m b h",
            "SOLVE d METHOD derivimplicit SOLVE k METHOD sparse i = h*m^3",
            f"DERIVATIVE d {{ {M} }} KINETIC k {{ ~ b <-> h (0.1, 0.4) }}",
        ),
    ],
)
def test_many_spellings_of_one_channel(read, text):
    extraction = read(text)
    assert np.allclose(generator(extraction), product_chain([M_RATES, H_RATES], [3, 1])[0])
    assert np.allclose(conductances(extraction), [0] * 7 + [1])


def test_partial_inactivation_is_a_second_conducting_state(read):
    extraction = read(gates("i = m*m*(a*h + (1 - a))", parameters="a = 0.7"))
    assert extraction.chains[0].counts[-2:] == ("count_m2h0", "count_m2h1")
    assert np.allclose(conductances(extraction), [0, 0, 0, 0, 0.3, 1])


def test_lower_powers_and_closed_subunits_are_unbiased(read):
    extraction = read(gates("i = m^3 + 2*m*(1 - m) + 5*m^2", M, "m"))
    law, m = product_chain([M_RATES], [3])[1], 0.4
    assert np.isclose(law @ conductances(extraction), m**3 + 2 * m * (1 - m) + 5 * m**2)


POLYNOMIALS = st.recursive(
    st.sampled_from(["m", "h", "v", "1.5"]),
    lambda x: (
        st.tuples(x, st.sampled_from("+-*"), x).map(lambda t: f"({' '.join(t)})")
        | x.map(lambda text: f"(-{text}/4)")
    ),
    max_leaves=7,
)


@settings(max_examples=25)
@given(POLYNOMIALS)
def test_the_mean_over_channels_is_the_current_of_the_file(tmp_path_factory, text):
    path = write(tmp_path_factory.mktemp("polynomial"), gates(f"i = m*h + {text}"))
    extraction = extract(load_mechanism(path))
    law = product_chain([M_RATES, H_RATES], [x - 1 for x in extraction.chains[0].shape])[1]
    expected = 0.4 * 0.2 + eval(text, {"m": 0.4, "h": 0.2, "v": -3.0})
    assert np.isclose(law @ conductances(extraction, v=-3.0), expected)


def test_gates_that_never_meet_are_separate_channels(read):
    assert [chain.shape for chain in read(gates("i = m^2 + h")).chains] == [(3,), (2,)]


def test_other_states_stay_deterministic(read):
    text = gates("i = m*b*ca", "b = 0.5 m' = ca^2*(1 - m) - m ca' = -ca", "m b ca (mM)")
    extraction = read(text)
    assert np.allclose(generator(extraction, ca=3.0), [[-9, 9], [1, -1]])
    assert np.isclose(run(extraction, "advance", ca=3.0)["ca"], 3 * np.exp(-0.025))
    assert np.allclose(conductances(extraction, b=0.5, ca=3.0), [0, 1.5])


def test_a_scheme_may_be_driven_by_a_ligand_or_another_scheme(read):
    reactions = "~ C + 2 T <-> O (3, 1) ~ O <-> D (p^2, 0) ~ p <-> q (1, 0)"
    extraction = read(scheme(reactions, "C O D p q", parameters="T = 2"))
    rate = (0.5 / 1.025) ** 2  # after p's backward Euler step, as in the deterministic file
    expected = [[-12, 12, 0], [1, -1 - rate, rate], [0, 0, 0]]
    assert np.allclose(generator(extraction, p=0.5), expected)
    assert 0 < run(extraction, "advance", p=0.5)["q"] < 0.0125


def test_a_master_equation_in_a_derivative_block(read):
    extraction = read(
        gates("i = o", "o' = 2*(1 - o - d) - 3.3*o + 0.1*d d' = 0.3*o - 0.1*d", "o d")
    )
    assert extraction.chains[0].counts == ("count_rest_o", "count_o", "count_d")
    expected = np.array([[-2, 2, 0], [3, -3.3, 0.3], [0, 0.1, -0.1]])
    assert np.allclose(generator(extraction), expected)
    assert (generator(extraction) >= 0)[expected >= 0].all()


def test_an_update_that_forgets_the_old_value_has_finite_rates(read):
    extraction = read(updates("m = m + (1 - exp(-1e9*dt))*(0.4 - m) h = h"))
    matrix = generator(extraction)
    assert np.isfinite(matrix).all() and np.isclose(matrix[0, 2] / matrix[6, 4], 0.4 / 0.6)
    assert matrix[0, 1] == matrix[1, 0] == 0


def test_a_power_follows_its_parameter(read):
    extraction = read(gates("i = m^k*h", parameters="k = 2.5"), parameters={"k": 4.0})
    assert extraction.chains[0].shape == (5, 2) and extraction.exponents == {"k": 4}


RECEIVER = {"neuron": "POINT_PROCESS test", "blocks": "NET_RECEIVE(w) { m = m + w }"}


def test_a_gate_may_be_opened_by_a_transmitter(read):
    extraction = read(gates("i = h", "h' = 2*m*(1 - h) - h/5 m' = -m", **RECEIVER))
    assert np.allclose(generator(extraction, m=1.5), [[-3, 3], [0.2, -0.2]])


@pytest.mark.parametrize(
    ("text", "reason", "line"),
    [
        (gates("i = m^2.5*h"), "raises m to the fractional power 2.5", 6),
        (gates("i = m^-1"), "negative power", 6),
        (gates("i = m^v"), "a power that varies", 6),
        (gates("i = m^1e9"), "more than 128 terms or 32 factors", 6),
        (gates("i = sqrt(m)"), "applies sqrt to m", 6),
        (gates("i = m/(m + 1)"), "divides by m", 6),
        (gates("if (m > 0.5) { i = h }"), "under a condition on m", 6),
        (gates("i = m", "m' = 1 - m^2", "m"), r"equation of m has the nonlinear term m\*m", 7),
        (gates("i = m*h", f"m' = h*(1 - m) - m {H}"), r"nonlinear term h\*m", 7),
        (gates("i = m", "m' = normrand(0, 1) - m", "m"), "noise of its own", 7),
        (gates("i = g*h", f"{M} {H} g = m^3", blocks="ASSIGNED { g }"), "uses g, which d", 7),
        (gates("i = m", "m' = -m", "m", **RECEIVER), "m is set by NET_RECEIVE", 3),
        (gates("i = m*h", f"{M} {H} if (m > 1) {{ m = 1 }}"), "m, which is set both by", 3),
        (gates("if (m < 0) { m = 0 } i = m*h"), "m, which is set both by BREAKPOINT", 3),
        (gates("i = h", "m' = -m h' = m - h/5", **RECEIVER), "h only filters m, which is set", 7),
        (gates("i = v"), "no current depends on a gate", 6),
        (updates("m = m*m h = h/2"), "update of m has the nonlinear term", 7),
        (updates("m = m/2 + h/2 h = h/2"), "update of m depends on h", 7),
        (updates("m = 0.1 h = v"), "m follows its inputs at once", 3),
        (scheme("~ C + L <-> O (1, 1)", "C L O"), r"nonlinear: C \+ L react", 7),
        (scheme("~ 2 C <-> O (1, 1)"), r"nonlinear: C \+ C react", 7),
        (scheme("~ C <-> O (O, 1)"), "nonlinear: the rate from C to O depends on O", 7),
        (scheme("~ C <-> O (1, 1) ~ O -> (1)"), "creates or removes channels", 7),
        (scheme("~ C <-> O (1, 1) ~ C << (1)"), "a flux adds to C", 7),
        (scheme("COMPARTMENT 2 {C O} ~ C <-> O (1, 1)"), "COMPARTMENT", 7),
        (scheme("~ C <-> O (1, 1) CONSERVE C + 2 O = 1"), "not the plain sum", 7),
        (scheme("~ C <-> O (1, 1) i = f_flux - b_flux", current=""), "as in a pump", 7),
        (scheme("~ C <-> O (1, 1) ~ O <-> D (1, 1)", "C O D", "i = O^2"), "not linear in", 7),
        (gates("i = m^10*h^10*n^10", f"{M} {H} n' = -n", "m h n"), "1331 states", 7),
        (gates("i = m*h", blocks="ASSIGNED { count_m1h1 }"), "count_m1h1, which is taken", 8),
        ("NEURON { SUFFIX pool }", "no membrane current", 1),
    ],
    ids=lambda x: x if isinstance(x, str) and "{" not in x else "",
)
def test_what_has_no_markov_reading_is_refused_with_the_reason(tmp_path, text, reason, line):
    mechanism = load_mechanism(write(tmp_path, text))
    with pytest.raises(NmodlError, match=reason) as caught:
        extract(mechanism)
    assert (caught.value.line, caught.value.file) == (line, mechanism.file)


def test_extraction_needs_no_numba():
    code = "import sys, brian2_dca.nmodl.channels.extraction; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
