"""Includes, C idioms, hooks and solvers' details, by interpreting the code of each phase."""

import math
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

import brian2_dca as dca
from brian2_dca.nmodl import limits
from brian2_dca.nmodl.analysis.evaluate import run as interpret
from brian2_dca.nmodl.solvers.lowering import lower
from brian2_dca.nmodl.syntax import tree as s
from tests.nmodl.test_parser import initial_y, source

HEAD = """NEURON { POINT_PROCESS x  USEION ca READ cai, cao } PARAMETER { p = 2 }
ASSIGNED { y z } STATE { a b c }
"""
GHK = (
    96.48533212331
    * 2
    * (lambda x: x * (5e-5 - 2 * math.exp(-x)) / (1 - math.exp(-x)))(-40 / (0.08617333262 * 279.45))
)


def in_c(code):
    return f"\nVERBATIM\n{code}\nENDVERBATIM\n"


@pytest.mark.filterwarnings("ignore::brian2_dca.NmodlWarning")
@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("INITIAL { y = nrn_ghk(-20, cai, cao, 2) }", GHK),
        ("INITIAL { y = exp(400*p)/(1 + exp(400*p)) + exp(900)/exp(700) }", 2),
        ("CONSTANT { q = 1 } INITIAL { q = 3  set() } PROCEDURE set() { y = 2*q }", 6),
        ("INITIAL { t = 4  y = t }", 4),
        ("UNITS { R = (R) (joule/degC) } INITIAL { y = R }", 8.31446261815324),
        ("UNITS { R = (R-mole) (joule/degC) } INITIAL { y = R }", 5.007086423027694e24),
        ("UNITS { H = (planck) (eV-s) } INITIAL { y = 1e15*H }", 4.135667696),
        ("INITIAL { PROTECT y = 1  MUTEXLOCK y = y + 1  MUTEXUNLOCK }", 2),
        ("INITIAL { cai = 1" + in_c("cao = _ion_cao; cai=_ion_cai;") + "y = cai }", 5e-5),
        ("INITIAL { y = 1" + in_c(r'fprintf(stderr, "a; b // %g\n", _lx);') + "}", 1),
        ("INITIAL { FROM k = 1 TO 9 { if (k > p) {" + in_c("break;") + "} y = y + k } }", 3),
        (
            "INITIAL { FROM j = 1 TO 2 { while (1) { z = z + 1" + in_c("break;") + "} y = z*j } }",
            4,
        ),
        (
            "AFTER INITIAL { y = 10*y + 3 } BEFORE INITIAL { y = 1 } AFTER INITIAL { y = 10*y + 4 }"
            "INITIAL { y = 10*y + 2" + in_c("return;") + "y = 0 }",
            1234,
        ),
        (
            "INITIAL { c = 1  SOLVE pair  y = 100*a + 10*b + c }"
            "LINEAR pair SOLVEFOR a, b { ~ a + b = 3*c  ~ a - b = c }",
            211,
        ),
    ],
)
def test_initial_values(load, code, expected):
    values = {"cai": 5e-5, "cao": 2.0, "celsius": 6.3, "y": 0.0}
    assert initial_y(load(HEAD + code), **values) == pytest.approx(expected, rel=1e-9)


def stepped(mechanism, steps):
    values, phases = {**mechanism.parameters, "dt": 0.1}, lower(mechanism).phases
    interpret(phases["initial"].body, values)
    for step in range(steps):
        for phase in ("current", "advance"):
            values["t"] = 0.1 * step
            interpret(phases[phase].body, values)
    return values


def test_runge_is_the_classical_method(load):
    code = "INITIAL { a = 1 } BREAKPOINT { SOLVE d METHOD runge } DERIVATIVE d { y = a  a' = -5*a }"
    values = stepped(load(HEAD + code), 10)
    factor = sum((-0.5) ** k / math.factorial(k) for k in range(5))
    assert values["a"] == values["y"] == pytest.approx(factor**10, rel=1e-13)


def test_a_kinetic_block_assigns_from_the_new_states_and_moves_only_its_unknowns(load):
    code = "INITIAL { a = 1 } BREAKPOINT { SOLVE k METHOD sparse } KINETIC k %s { %s }"
    scheme = "y = 8*b  ~ a <-> b (10, 0)  z = f_flux"
    values = stepped(load(HEAD + code % ("", scheme)), 2)
    assert [values[x] for x in "byz"] == pytest.approx([0.75, 6, 2.5])
    values = stepped(load(HEAD + code % ("SOLVEFOR b", scheme + " ~ a << (1)")), 1)
    assert [values[x] for x in "ab"] == pytest.approx([1, 1])


def test_the_order_of_the_blocks_of_a_step(load):
    blocks = ["BEFORE STEP { y = 10*y + 5 }", "AFTER SOLVE { y = 10*y + 4 }"]
    blocks += ["BREAKPOINT { SOLVE q  i = 0  z = y } PROCEDURE q() { y = 10*y + 3 }"]
    blocks += ["BEFORE BREAKPOINT { y = 10*y + 1 } NEURON { NONSPECIFIC_CURRENT i }"]
    values = stepped(load(HEAD + "\n".join(blocks)), 1)
    assert (values["y"], values["z"]) == (151345, 151)


TOP = in_c("#include <math.h>\ndouble nrn_random_pick(void* r);\nvoid* nrn_random_arg(int n);")
SETTER = (
    "PROCEDURE give() {" + in_c("{ void** pv = (void**)(&_p_rng); *pv = nrn_random_arg(1); }") + "}"
)
OPENED = in_c("if (_p_rng) { /* from hoc */ _l%s = nrn_random_pick(_p_rng); } else {")


def drawing(name, body):
    use = f"INITIAL {{ y = {name}() }} FUNCTION {name}() {{ {body} }}"
    return f"{HEAD} NEURON {{ POINTER rng }} {TOP} {SETTER} {use}"


@pytest.mark.parametrize(
    ("name", "body", "same_as", "is_assumed"),
    [
        ("f", OPENED % "f" + "f = exprand(1)" + in_c("}"), "exprand(1)", True),
        ("f", OPENED % "f" + "f = normrand(0, 1)" + in_c("}"), "normrand(0, 1)", True),
        ("urand", in_c("_lurand = nrn_random_pick((Rand*)_p_rng);"), "scop_random()", True),
        (
            "erand",
            in_c("_lerand = nrnran123_dblpick((nrnran123_State*)_p_rng);"),
            "scop_random()",
            False,
        ),
    ],
)
def test_the_boilerplate_of_a_generator_becomes_our_stream(load, name, body, same_as, is_assumed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, expected = (
            load(drawing(name, body)),
            load(f"{HEAD} INITIAL {{ y = f() }} FUNCTION f() {{ f = {same_as} }}"),
        )

    def calls(mechanism):
        return [
            x.name for x in s.walk(lower(mechanism).phases["initial"].body) if isinstance(x, s.Call)
        ]

    assert calls(found) == calls(expected) and not found._pointers
    assert any("hoc sets the law" in str(x.message) for x in caught) == is_assumed


@pytest.mark.parametrize(
    "text",
    [
        drawing("f", in_c("_lf = nrn_random_pick(_p_rng);")),
        drawing("urand", in_c("_lurand = 2*nrn_random_pick(_p_rng);")),
        drawing("urand", in_c("_lurand = nrn_random_pick(_p_rng);") + "urand = urand*2"),
        drawing("urand", in_c("_lurand = nrn_random_pick(_p_rng);")) + in_c("#define exp sin"),
        HEAD + "INITIAL {" + in_c("y = _ion_y;") + "}",
        HEAD + "INITIAL {" + in_c("cai = _ion_cao;") + "}",
        HEAD + "INITIAL {" + in_c('printf("%g", y++);') + "}",
        HEAD + "INITIAL {" + in_c("break;") + "}",
    ],
)
def test_other_c_code_is_refused_with_its_line(load, text):
    with pytest.raises(dca.NmodlError, match="VERBATIM with C code") as error:
        load(text)
    assert text.splitlines()[error.value.line - 1] == "VERBATIM"


@given(
    st.lists(
        st.sampled_from(
            'if ( ) { } ; = y cai _ion_cai return break printf " /* _p_rng # \n'.split(" ")
        )
    )
)
def test_no_c_code_reaches_a_kernel(load, words):
    with warnings.catch_warnings(action="ignore"):
        try:
            mechanism = load(HEAD + "INITIAL { y = 1" + in_c(" ".join(words)) + "}")
        except dca.NmodlError:
            return
    assert not any(word in source(mechanism) for word in ("_ion", "printf", "_p_", "#"))


def test_includes_are_relative_to_their_file_and_errors_name_it(tmp_path):
    (tmp_path / "parts").mkdir()
    (main := tmp_path / "main.mod").write_text(
        HEAD + ': INCLUDE "no"\nINCLUDE "parts/one.inc" INITIAL { y = f() }'
    )
    (one := tmp_path / "parts" / "one.inc").write_bytes(
        b'\r\nINCLUDE "two.inc"\r\nFUNCTION f() { f = p*q }'
    )
    (two := tmp_path / "parts" / "two.inc").write_text("PARAMETER { q = 3 }", "utf-16")
    assert initial_y(dca.load_mechanism(main)) == 6
    for text, file, line, cause in [
        ("PARAMETER { r = 3 }", one, 3, "q is not declared"),
        ("\n\n\nPARAMETER { q = = }", two, 4, "syntax error"),
        ('\nINCLUDE "../main.mod"', two, 2, "makes a cycle"),
        ('INCLUDE "absent"', two, 1, "is not a file"),
        (f'INCLUDE "{main}"', two, 1, "relative to the file"),
        ("INCLUDE absent", two, 1, "in quotes"),
        (":" * (limits.FILE_BYTES - 50), two, 1, "larger than the limit"),
        ('INCLUDE "empty"\n' * 99, two, limits.INCLUDES - 1, "more files are included"),
    ]:
        (tmp_path / "parts" / "empty").touch()
        two.write_text(text)
        with pytest.raises(dca.NmodlError, match=cause) as error:
            dca.load_mechanism(main)
        assert (error.value.file, error.value.line) == (str(file), line)
