"""Reading files: spellings, encodings, faults and limits. Nothing here is compiled."""

import ast
import math
import pickle
import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import brian2_dca as dca
from brian2_dca.nmodl import NmodlWarning, limits
from brian2_dca.nmodl.analysis.evaluate import run as interpret
from brian2_dca.nmodl.analysis.units import declared_unit
from brian2_dca.nmodl.codegen.printer import print_kernels
from brian2_dca.nmodl.solvers.lowering import lower

SHIPPED = "ou_input ou_conductance calcium_synapse geometric_brownian hh expsyn pas".split()
HH = Path(dca.load_mechanism("hh").file).read_text()
HEAD = "NEURON { SUFFIX x } PARAMETER { p = 2 } ASSIGNED { y a[3] } STATE { s } WHITE_NOISE { W }\n"


def source(mechanism):
    return print_kernels(mechanism, lower(mechanism)).source


def initial_y(mechanism, **values):
    values = {**mechanism.parameters, **values}
    interpret(lower(mechanism).phases["initial"].body, values)
    return values["y"]


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_mechanisms_load_by_name(name):
    mechanism = dca.load_mechanism(name)
    assert (mechanism.name, mechanism.notes) == (name, ())


def test_model_describes_the_file():
    hh = dca.load_mechanism("hh")
    assert (hh.kind, hh.states, hh.currents) == ("density", ("m", "h", "n"), ("ina", "ik", "il"))
    assert hh.parameters == {"gnabar": 0.12, "gkbar": 0.036, "gl": 0.0003, "el": -54.3}
    assert source(pickle.loads(pickle.dumps(hh))) == source(hh)


def test_missing_file_lists_the_shipped_names():
    with pytest.raises(FileNotFoundError, match="'hhh'.*expsyn"):
        dca.load_mechanism("hhh")


@pytest.mark.parametrize(
    "code, expected",
    [
        ("y = .5 + 50.e-6 + 1E1", 10.50005),
        ("y = p/-10", -0.2),
        ("y = p- -38", 40),
        ("y = -4^2", -16),
        ("y = 2^2^3", 256),
        ("y = p^-1", 0.5),
        ("y = 1/2", 0.5),
        ("y = 8 - p - 1  y = y/p/p", 1.25),
        ("y = (p - 22 (degC))/10 (degC) + (1e-3)*1(um)", -1.999),
        ("y = 1 ? y = 2\n : y = 3\n COMMENT y = 4 ENDCOMMENT", 1),
        ("IF (p<-1) { y = 1 } ELSE IF (p > 1 && !(p == 3)) { y = 2 } ELSE { y = 3 }", 2),
        ("LOCAL del, in, lambda, e  del = 1 in = 2 lambda = 3 y = del + in + lambda + e", 6),
        ("UNITSOFF y = 1 UNITSON", 1),
        ("LOCAL p  p = 7  if (p) { LOCAL p  p = 9 }  y = p", 7),
        ("FROM i = 0 TO 2 { a[i] = i*i }  y = a[1] + a[p]", 5),
        ("FROM i = 1 TO 1000 BY 3 { y = y + i }", sum(range(1, 1001, 3))),
        ("FROM i = 3 TO p { y = 1 }  y = y + 2", 2),
        ("LOCAL b[4]  b[p + 1] = 6  y = b[3] + b[0]", 6),
        ("y = 1  while (y < 100) { y = p*y }", 128),
        ("y = 4  if (p > 5 && a[p + 5] > 0) { y = 1 }", 4),
        ("y = step(0) + step_left(0) + 2*step_right(0) + 4*signum(-p) + relu(-p)", -1.5),
        ("y = sigmoid(0) + exprelr(0) + safeinv(p) + log10(100) + pow(p, 3)", 12),
        ("y = 1  if (p) { VERBATIM return 0; ENDVERBATIM }  y = 2", 1),
        ("y = 3 VERBATIM\n /* nothing */ \nENDVERBATIM", 3),
    ],
)
def test_statements_mean_what_they_do_in_neuron(load, code, expected):
    assert initial_y(load(HEAD + "INITIAL { " + code + "\n}")) == pytest.approx(expected, 1e-14)


def test_declarations_as_people_write_them(load):
    mechanism = load("""
        TITLE a title: with { anything "
        INDEPENDENT { t FROM 0 TO 1 WITH 1 (ms) }
        DEFINE N 2
        UNITS { (mV) = (millivolt)  F = (faraday) (kilocoulombs)  R = (k-mole) (joule/degC) }
        UNITS { PI = (pi) (1)  G = (faraday) (10000 coulomb) }
        NEURON { THREADSAFE SUFFIX odd  USEION k READ ek REPRESENTS CHEBI:29103  GLOBAL q }
        PARAMETER { v (mV) dt (ms) celsius = 37 (degC) ek = -90 (mV) k1 = 1 (/ms) <0,1e9> }
        PARAMETER { c = -2 (1+8 um5/ms) none  s0 = 0.25 }
        CONSTANT { two = 2 (1) }
        LOCAL scratch[N + 1]
        STATE { s FROM 0 TO 1  u (mM) <1e-4> }
        ASSIGNED { y }
        INITIAL { scratch[N] = shadow(two) }
        INITIAL { y = F + R + PI + G + scratch[2] + s + v }
        FUNCTION shadow(v (mV)) (/ms) { TABLE DEPEND celsius FROM -1 TO 1 WITH 2  shadow = v*v }
    """)
    assert mechanism.parameters == {"k1": 1, "c": -2, "none": 0, "s0": 0.25}
    constants = 96.48533212331 + 8.31446261815324 + math.pi + 9.648533212331
    assert initial_y(mechanism, v=-65) == pytest.approx(constants + 4 + 0.25 - 65, 1e-12)


@pytest.mark.parametrize(
    "text, scale, powers",
    [
        ("mV", 1e-3, (2, 1, -3, -1, 0, 0)),
        ("mho/cm2", 1e4, (-4, -1, 3, 2, 0, 0)),
        ("pS/um2", 1.0, (-4, -1, 3, 2, 0, 0)),
        ("/mM-ms", 1e3, (3, 0, -1, 0, 0, -1)),
        ("/ms mM", 1e3, (3, 0, -1, 0, 0, -1)),
        ("1+8 um5/ms", 1e-19, (5, 0, -1, 0, 0, 0)),
        ("milliseconds", 1e-3, (0, 0, 1, 0, 0, 0)),
        ("MOhm", 1e6, (2, 1, -3, -2, 0, 0)),
        ("uM", 1e-3, (-3, 0, 0, 0, 0, 1)),
    ],
)
def test_units(text, scale, powers):
    unit = declared_unit(text, {})
    assert (unit.scale, unit.powers) == (scale, powers)


@pytest.mark.parametrize("text", ["degC", "1", "", "furlong", "mV/mV", "1e999 mV", "0 ms"])
def test_other_units_are_plain_numbers(text):
    assert declared_unit(text, {}) is None


COMMENTED = ": 37 °C, 5 µm \x85 señal\n" + HH
ENCODINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "latin-1": lambda text: text.encode("latin-1"),
    "dos end": lambda text: text.replace("    ", "\u00a0\t").encode() + b"\x1a",
}


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_encodings_give_the_same_kernel_and_the_same_lines(load, encode):
    clean, other = dca.load_mechanism("hh"), load(encode(COMMENTED))
    assert (source(other), other.parameters) == (source(clean), clean.parameters)
    with pytest.raises(dca.NmodlError) as error:
        load(encode(COMMENTED.replace("gl*(v", "gll*(v")))
    assert error.value.line == COMMENTED[: COMMENTED.index("gl*(v")].count("\n") + 1


def solved(equation, method="stochastic"):
    return f"BREAKPOINT {{ SOLVE d METHOD {method} }} DERIVATIVE d {{ LOCAL q  {equation} }}"


@pytest.mark.parametrize(
    "code, cause",
    [
        ("INITIAL { y = pp }", "pp is not declared"),
        ("INITIAL { z = 1 }", "z is not declared"),
        ("PROCEDURE unused() { y = z }", "z is not declared"),
        ("INITIAL { y = f(1) }", "function f is not declared"),
        ("INITIAL { y = exp(1, 2) }", "exp takes 1"),
        ("INITIAL { y = a }", "needs an index"),
        ("INITIAL { y = p[0] }", "not an array"),
        ("INITIAL { a[3] = 1 }", "outside 0 to 2"),
        ("INITIAL { dt = 1 }", "cannot be assigned"),
        ('INITIAL { y = "text" }', "string"),
        ("INITIAL { y = 1 +* 2 }", r"syntax error.*'\*'"),
        ("INITIAL { y = 1e999 }", "too large"),
        ("INITIAL { y = 1", "closing brace"),
        ("INITIAL { y = 1; }", "syntax error.*';'"),
        ("COMMENT never closed", "no ENDCOMMENT"),
        ("PARAMETER { y = 1 }", "already declared on line 1"),
        ("UNITS { F = (faraday) (volt) }", "cannot be expressed"),
        ("NEURON { USEION na READ ek }", "not a variable of the ion na"),
        ("BREAKPOINT { SOLVE d }", "d, which is not declared"),
        ("BREAKPOINT { s' = 1 }", "belongs in a DERIVATIVE"),
        ("BREAKPOINT { y = W }", "white noise W"),
        (solved("y' = 1"), "not a STATE"),
        (solved("s' = W*W"), "nonlinearly"),
        (solved("s' = exp(W)"), "nonlinearly"),
        (solved("s' = 1/W"), "nonlinearly"),
        (solved("q = 2*W  s' = q*W"), "nonlinearly"),
        (solved("if (W > 0) { q = 1 }  s' = q"), "nonlinearly"),
        (solved("s' = square(W)") + " FUNCTION square(x) { square = x*x }", "nonlinearly"),
        (solved("s' = W", "cnexp"), "needs METHOD stochastic"),
        (solved("s' = 1", "adams"), "METHOD adams is not supported"),
        (solved("s' = normrand(0, 1)*s*s", "derivimplicit"), "random draw"),
        (solved("~ s <-> y (1, 1)", "cnexp"), "belongs in a KINETIC"),
        ("INITIAL { SOLVE l } LINEAR l { ~ s*s = 1 }", "not linear"),
        ("INITIAL { SOLVE l } LINEAR l { ~ s = 1  ~ s = 2 }", "2 equations for 1"),
        ("NET_RECEIVE(w) { y = w }", "needs a POINT_PROCESS"),
        ("INITIAL { y = f(1) } FUNCTION f(x) { f = f(x) }", "recursive"),
        ("INITIAL { net_send(1, 1) }", "need a NET_RECEIVE"),
        ("INITIAL { VERBATIM y = 1; ENDVERBATIM }", "VERBATIM"),
        ("VERBATIM #include <math.h> ENDVERBATIM", "VERBATIM"),
        ("NEURON { POINTER s }", "s cannot be a POINTER"),
        ("INITIAL { WATCH (y > 1) 2 }", "directly in NET_RECEIVE"),
        ("AFTER BREAKPOINT { y = 1 }", "is none of"),
        ("INITIAL { SOLVE l } LINEAR l SOLVEFOR y { ~ s = 1 }", "y, which is not a STATE"),
        ("KINETIC k { LONGITUDINAL_DIFFUSION 1 { s } }", "LONGITUDINAL_DIFFUSION is not"),
    ],
)
def test_faults_name_file_line_and_cause(load, code, cause):
    with pytest.raises(dca.NmodlError, match=rf"file\d+\.mod, line 3: .*{cause}") as error:
        load(HEAD + ": line 2\n" + code)
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)


def test_statements_without_effect_are_reported(load):
    with pytest.warns(NmodlWarning) as caught:
        mechanism = load(
            HEAD
            + """INITIAL { printf("a: %g", y) }
            DERIVATIVE forgotten { s' = 1 }
            PROCEDURE for_hoc() { VERBATIM puts("x"); ENDVERBATIM }
            FUNCTION spare() { spare = 1 }"""
        )
    assert [note[:6] for note in mechanism.notes] == ["line 2", "line 3", "line 4", "line 5"]
    assert len(caught) == 3 and "never solved" in str(caught[1].message)


DOUBLING = "".join(f"FUNCTION f{k}(x) {{ f{k} = f{k + 1}(x) + f{k + 1}(x) }}\n" for k in range(25))
CHAIN = "".join(f"PROCEDURE f{k}(x) {{ f{k + 1}(x) }}\n" for k in range(2000))
OVERSIZED = {
    "bytes": ":" * limits.FILE_BYTES,
    "parentheses": "INITIAL { y = " + "(" * 5000 + "1" + ")" * 5000 + " }",
    "braces": "INITIAL { " + "if (p) { " * 5000 + "}" * 5001,
    "sum": "INITIAL { y = p" + " + p" * 5000 + " }",
    "signs": "INITIAL { y = " + "-" * 5000 + "p }",
    "else if": "INITIAL { if (p) {y = 1}" + " else if (y) {y = 2}" * 100 + " }",
    "doubling calls": DOUBLING + "FUNCTION f25(x) { f25 = x } INITIAL { y = f0(p) }",
    "chain of calls": CHAIN + "PROCEDURE f2000(x) { y = x } INITIAL { f0(p) }",
    "loops": "INITIAL { " + "while (p) { " * 12 + "}" * 13,
    "array": "ASSIGNED { b[1e12] }",
    "arrays": "ASSIGNED { b[9000] c[9000] }",
    "local arrays": "INITIAL { LOCAL b[9000], c[9000]  b[p] = 1  c[p] = 1 }",
    "unrolling": solved("FROM i = 1 TO 1e15 { s' = 1 }"),
    "states": "STATE { c[501] } BREAKPOINT { SOLVE k METHOD sparse }"
    "KINETIC k { FROM i = 0 TO 499 { ~ c[i] <-> c[i + 1] (1, 1) } }",
}


@pytest.mark.parametrize("code", OVERSIZED.values(), ids=OVERSIZED)
def test_files_past_the_limits_are_refused(load, code):
    with pytest.raises(dca.NmodlError, match="limit of"):
        load(HEAD + code)


@pytest.mark.parametrize(
    "code",
    [
        "INITIAL { y = p" + " + p" * (limits.DEPTH - 5) + " }",
        "INITIAL { y = " + "-" * (limits.DEPTH - 5) + "p }",
        "INITIAL { y = p" + " && p" * (limits.DEPTH - 5) + " }",
        "INITIAL { y = p" + "^p" * (limits.DEPTH - 5) + " }",
        "INITIAL { if (p) {y = 1}" + " else if (y) {y = 2}" * (limits.BRANCHES - 1) + " }",
        solved("s' = s" + "*s" * (limits.DEPTH - 8), "derivimplicit"),
        solved("s' = s" + " + p*s" * (limits.DEPTH - 8), "cnexp"),
    ],
    ids=range(7),
)
def test_files_within_the_limits_give_valid_python(load, code):
    assert compile(source(load(HEAD + code)), "kernel", "exec")


def test_no_text_of_a_file_reaches_the_kernel(load):
    with pytest.warns(NmodlWarning):
        mechanism = load("""
            TITLE MARK
            NEURON { SUFFIX __import__ }  : MARK
            PARAMETER { eval = 1 (MARK)  data = 2  np = 3  i = 4  exit = 5 }
            ASSIGNED { y }
            INITIAL { printf("MARK")  y = eval + data + np + i + open(exit) }
            FUNCTION open(None) { open = None }
        """)
    text = source(mechanism)
    names = {node.id for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Name)}
    assert "MARK" not in text and "__import__" not in text
    assert names.isdisjoint({"eval", "exit", "open"})
    assert initial_y(mechanism) == 15


PIECES = (
    "{ } ( ) [ ] , = ' ~ <-> << ^ - 0 1e308 m v W LOCAL SOLVE STATE INITIAL KINETIC CONSERVE "
    'FROM TO if else while VERBATIM ENDVERBATIM COMMENT " : \x00 é gates exp ina'
).split() + [""] * 10


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(0, 10**6), st.sampled_from(PIECES)), min_size=1, max_size=3))
def test_a_damaged_file_loads_or_raises_nmodl_error(load, edits):
    words = [word for line in HH.splitlines() for word in line.partition(":")[0].split()]
    for position, piece in edits:
        words[position % len(words)] = piece
    try:
        with warnings.catch_warnings(action="ignore"):
            assert compile(source(load("\n".join(words))), "kernel", "exec")
    except dca.NmodlError as error:
        assert 1 <= error.line <= len(words)


@given(st.binary(max_size=100))
def test_arbitrary_bytes_raise_nmodl_error(load, data):
    with pytest.raises(dca.NmodlError):
        load(data)
