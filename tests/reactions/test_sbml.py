"""SBML files. The models are written here, in libSBML's notation for formulas."""

import codecs
import sys

import libsbml
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import brian2_dca as dca
from benchmarks import dsmts, sbml_semantics
from brian2_dca.reactions.sbml import document
from tests.reactions.models import birth_death_moments
from tests.statistics import assert_mean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(str(formula)))
    return text.partition("?>")[2]


def element(tag, content="", **attributes):
    texts = {x: str(y).lower() if isinstance(y, bool) else y for x, y in attributes.items()}
    pairs = "".join(f' {x}="{y}"' for x, y in texts.items())
    return f"<{tag}{pairs}>{content}</{tag}>\n"


def listed(kind, items):
    return element(f"listOf{kind}", "".join(items)) if items else ""


def species(name, **options):
    flags = dict(hasOnlySubstanceUnits=True, boundaryCondition=False, constant=False)
    return element("species", id=name, compartment="cell", **flags | options)


def reaction(name, left, right, law, reversible=False, own=(), level=3, **options):
    more = {"constant": True} if level == 3 else {}
    sides = [
        [element("speciesReference", species=x, stoichiometry=n, **more) for x, n in side.items()]
        for side in (left, right)
    ]
    kind = "localParameter" if level == 3 else "parameter"
    local = listed(
        f"{kind[0].upper()}{kind[1:]}s", [element(kind, id=x, value=own[x]) for x in own]
    )
    content = listed("Reactants", sides[0]) + listed("Products", sides[1])
    content += element("kineticLaw", math(law) + local) if law else ""
    return element("reaction", content, id=name, reversible=reversible, **options)


def event(name, trigger, assignments, more="", level=3):
    flags = dict(initialValue=False, persistent=True) if level == 3 else {}
    settings = [element("eventAssignment", math(y), variable=x) for x, y in assignments.items()]
    content = (
        element("trigger", math(trigger), **flags) + more + listed("EventAssignments", settings)
    )
    return element("event", content, id=name, useValuesFromTriggerTime=True)


def rule(name, formula, kind="assignmentRule"):
    return element(kind, math(formula), variable=name)


def unit(name, kind, scale=0):
    part = element("unit", kind=kind, exponent=1, scale=scale, multiplier=1)
    return element("unitDefinition", listed("Units", [part]), id=name)


def sbml(level=3, size=2, parameters=None, units=None, **lists):
    cell = element("compartment", id="cell", constant=True, **{"size": size} if size else {})
    values = [
        element("parameter", id=x, constant=False, **{} if y is None else {"value": y})
        for x, y in (parameters or {"k": 3}).items()
    ]
    lists = {"Species": [species("A", initialAmount=10), species("B", initialAmount=0)]} | lists
    lists |= {"Compartments": [cell], "Parameters": values}
    order = """FunctionDefinitions UnitDefinitions Compartments Species Parameters
        InitialAssignments Rules Reactions Events"""
    content = "".join(listed(x, lists.get(x)) for x in order.split())
    model = element("model", content, **units or {})
    space, version = ("level3/version2/core", 2) if level == 3 else ("level2/version4", 4)
    root = element(
        "sbml", model, xmlns=f"http://www.sbml.org/sbml/{space}", level=level, version=version
    )
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}'


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("sbml") / "model.xml"

    def load(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return dca.load_sbml(path, **options)

    return load


def whole_model(level):
    """Molecules arrive from an empty boundary, decay by their concentration, and are reset."""
    decay = element("functionDefinition", math("lambda(k, x, k*x)"), id="first_order")
    return sbml(
        level,
        parameters={"k": 3, "start": 20, "double": None},
        FunctionDefinitions=[decay],
        UnitDefinitions=[unit("substance", "item")] * (level == 2),
        Species=[
            species("Source", initialAmount=0, boundaryCondition=True),
            species("X", initialConcentration=1, hasOnlySubstanceUnits=False),
            species("Fixed", initialConcentration=0.25, constant=True),
        ],
        InitialAssignments=[element("initialAssignment", math("start*Fixed"), symbol="X")],
        Rules=[rule("double", "2*X")],
        Reactions=[
            reaction("arrive", {"Source": 1}, {"X": 1}, "k", level=level),
            reaction("decay", {"X": 1}, {}, "first_order(k, X)", own={"k": 0.5}, level=level),
        ],
        Events=[event("reset", "time >= 4", {"X": 25}, level=level)],
    )


@pytest.mark.parametrize("level", [2, 3])
def test_a_whole_model_against_its_closed_form(load, level):
    network = load(whole_model(level))
    assert network.initial == {"Source": 0, "X": 20}
    result = network.simulate(network.initial, [0, 2, 4, 6], runs=2000, seed=1)
    assert_mean(result["X"], 12 + np.array([8, 8, 38, 38]) * np.exp([0, -0.5, 0, -0.5]))
    assert (result["double"] == result["X"]).all() and (result["Fixed"] == 0.5).all()
    assert not result["Source"].any()


def test_parameters_are_replaced_before_anything_is_computed(load):
    network = load(whole_model(3), parameters={"start": 4, "cell": 4, "decay_k": 7})
    assert network.initial["X"] == 16 and network.parameters["decay_k"] == 7
    with pytest.raises(ValueError, match="no parameter 'strat'.*did you mean 'start'"):
        load(whole_model(3), parameters={"strat": 4})


NOTES = '<notes><p xmlns="http://www.w3.org/1999/xhtml">5 µM &lt; <b>x</b></p></notes>'
ANNOTATION = '<annotation><my:data xmlns:my="urn:own"><species id="Z"/></my:data></annotation>'
LAYOUT = '<l:listOfLayouts xmlns:l="urn:layout"><l:layout/></l:listOfLayouts>'


@pytest.mark.parametrize(
    "saved",
    [
        lambda x: codecs.BOM_UTF8 + x.encode(),
        lambda x: x.encode("utf-16"),
        lambda x: x.replace("UTF-8", "UTF-16").encode("utf-16-be"),
        lambda x: x.replace("\n", "\r\n"),
        lambda x: "\n " + x.replace("<model>", f"<model><!-- é -->{NOTES}{ANNOTATION}{LAYOUT}"),
        lambda x: (
            x.replace("UTF-8", "ISO-8859-1").replace("<model>", f"<model>{NOTES}").encode("l1")
        ),
        lambda x: x.partition("\n")[2].replace("<kineticLaw>", f"<kineticLaw>{NOTES}"),
    ],
)
def test_files_as_people_save_them(load, saved):
    assert load(saved(whole_model(3))).__getstate__() == load(whole_model(3)).__getstate__()


def test_mass_action_needs_no_program(load):
    both = [species(x, initialAmount=10, hasOnlySubstanceUnits=False) for x in "AB"]
    laws = ["cell*k*A*B", "k*A^2", "k*cell*A*(cell*A - 1)/2", "k*A/cell"]
    reactions = [reaction(f"R{k}", {"A": 1}, {"B": 1}, law) for k, law in enumerate(laws)]
    tables = load(sbml(Species=both, Reactions=reactions))._model.tables
    assert not len(tables.code) and tables.reactions["rate"].tolist() == [1.5, 0.75, 1.5, 0.75]


@pytest.mark.parametrize(
    "left, law, expected",
    [
        ({"A": 1}, "cell*(k*A - 2*B)", ["cell*(k*A)", "cell*(2*B)"]),
        ({"A": 2}, "k*A*(A - 1)/2 - B", ["k*A*(A - 1)/2", "B"]),
        ({"A": 1}, "-B + A", ["A", "B"]),
        ({"A": 1}, "net", ["k*A", "B"]),
        ({}, "k*(1 + sin(time)) - B", ["k*(1 + sin(time()))", "B"]),
        ({"A": 2}, "k*A*(A - 1)/2", ["k*A*(A - 1)/2"]),
        ({"A": 1}, "k*A/(1 + A)", ["k*A/(1 + A)"]),
    ],
)
def test_a_reversible_law_is_split(load, left, law, expected):
    net = {"parameters": {"k": 3, "net": None}, "Rules": [rule("net", "k*A - B")]}
    network = load(sbml(Reactions=[reaction("R", left, {"B": 1}, law, reversible=True)], **net))
    assert [rate for _, rate in network.reactions] == expected
    assert all(equation.startswith("B ->") for equation, _ in network.reactions[1:])


def converts(law, **options):
    return {"Reactions": [reaction("R7", {"A": 1}, {"B": 1}, law, **options)]}


def calls(*bodies):
    lambdas = [f"lambda(x, {body})" for body in bodies]
    functions = [element("functionDefinition", math(x), id=f"f{k}") for k, x in enumerate(lambdas)]
    return {"FunctionDefinitions": functions, **converts(f"f{len(bodies) - 1}(A)")}


@pytest.mark.parametrize(
    "parts, cause",
    [
        ({"Rules": [rule("B", "k", "rateRule")]}, "rate rule for 'B'"),
        ({"Rules": [element("algebraicRule", math("k - B"), id="tie")]}, "algebraic rule 'tie'"),
        ({"Species": [species("A", initialConcentration=0.7)]}, "'A'.* 1.4, which is not a count"),
        ({"Species": [species("A")]}, "'A' has no finite initial amount"),
        ({"Species": [species("A", initialConcentration=1)], "size": None}, "'cell' has no finite"),
        ({"Reactions": [reaction("R7", {"A": 0.5}, {}, "A")]}, "'R7'.*stoichiometry of 'A' is 0.5"),
        (converts("k*(A - B)/(1 + A + B)", reversible=True), "'R7'.*cannot be split"),
        (converts("k*sin(A - B)", reversible=True), "'R7'.*cannot be split"),
        (converts("k*A - 1", reversible=True) | {"parameters": {"k": 0.5}}, "cannot be split"),
        (converts("A", level=2, fast=True) | {"level": 2}, "'R7': a fast reaction"),
        (converts(None), "'R7': it has no kinetic law"),
        (converts("delay(A, 1)"), "'R7': delay is not supported"),
        (converts("kk*A"), "'R7': 'kk' is not defined; did you mean 'k'"),
        (converts("R7*A"), "'R7': it refers to itself"),
        (converts("k*A") | {"parameters": {"k": None}}, "'R7': 'k' has no finite value"),
        (converts("A") | {"Rules": [rule("B", "1")]}, "'R7': it changes 'B', which has a rule"),
        ({"parameters": {"A": 1}}, "'A' stands for two things"),
        ({"Rules": [rule("A", "B"), rule("B", "A")]}, "'[AB]', '[AB]' depend on each other"),
        ({"Events": [event("E", "A > 1", {"A": 0.5})]}, "event 'E'.*new count of '?A"),
        (
            {"Events": [event("E", "A > 1", {}, element("priority", math("A")))]},
            "'E': the priority",
        ),
        (calls("f0(x)"), "'R7': it refers to itself"),
        (calls("x", *(f"f{k}(x) + f{k}(x + x)" for k in range(40))), "'R7': written out"),
    ],
)
def test_what_has_no_exact_meaning_is_refused_with_its_id(load, parts, cause):
    with pytest.raises(ValueError, match=f"model.xml: .*{cause}"):
        load(sbml(**parts))


def test_the_file_is_only_data(load, tmp_path, monkeypatch):
    (tmp_path / "other").write_text("5")
    text, one = sbml(**converts("A*1")), '<cn type="integer"> 1 </cn>'
    package = 'xmlns:comp="urn:comp" comp:required="true"'
    for bad, cause in [
        (
            text.replace("<sbml", f'<!DOCTYPE sbml [<!ENTITY x SYSTEM "{tmp_path}/other">]><sbml'),
            "line 2: a DOCTYPE",
        ),
        (text.replace(one, "<apply><minus/>" * 2000 + one + "</apply>" * 2000), "nested deeper"),
        (text.replace(one, one * 20_000), "more elements than the limit"),
        (text.replace(one, '<x:y xmlns:x="urn:own"/>'), "<y> in a formula is not MathML"),
        (text.replace("<sbml", f"<sbml {package}"), "package urn:comp is required"),
        (text.replace('level="3"', 'level="1"'), "level 1 is not supported"),
        (text.replace('initialAmount="0"', 'initialAmount="few"'), "line 5: .*initialAmount"),
        ("<html/>", "root element is <html>"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load(bad)
    assert load(text.replace(one, one * 9000)).reactions[0][1] == "A" + "*1" * 9000
    monkeypatch.setattr(document, "FILE_BYTES", 100)
    with pytest.raises(ValueError, match="larger than the limit of 100 bytes"):
        load(text)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match="extra 'sbml'"):
        load(text)


def test_a_difference_from_the_file_warns(load):
    with pytest.warns(UserWarning, match="'A' is measured in 'mole'"):
        load(sbml(Species=[species("A", initialAmount=1, substanceUnits="mole")]))
    ranks = {"first": 1, "second": 2, "third": 1}
    events = [event(x, "time > 1", {}, element("priority", math(y))) for x, y in ranks.items()]
    with pytest.warns(UserWarning, match="'first', 'third' have one priority"):
        assert load(sbml(Events=events)).events[0].name == "'second'"


def test_ids_are_not_mistaken_for_our_words(load):
    names = [species(x, initialAmount=n) for n, x in enumerate(["null", "t", "exp", "or"])]
    text = sbml(Species=names, Reactions=[reaction("R", {"t": 1}, {"null": 1}, "t*A*B")])
    network = load(text.replace("> A <", "> exp <").replace("> B <", "> or <"))
    assert network.simulate({}, [100], seed=1).counts.tolist() == [[[1, 0, 2, 3]]]


FUNCTIONS = """abs exp ln log10 sqrt floor ceil sin cos tan sinh cosh tanh arcsin arccos arctan sec
    csc cot sech csch coth arcsinh arccosh arctanh arcsec arccsc arcsech arccsch arccoth - !"""
FORMULAS = st.recursive(
    st.sampled_from(["0.3", "2", "1.7e-1", "pi", "exponentiale", "true"]),
    lambda x: (
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS.split()), x)
        | st.builds("({}){}({})".format, x, st.sampled_from("+ - * / ^ < >= != && ||".split()), x)
        | st.builds("piecewise({}, ({}) > 1, {})".format, x, x, x)
    ),
    max_leaves=6,
)


@given(FORMULAS)
def test_formulas_have_the_value_that_libsbml_gives_them(load, formula):
    expected = libsbml.SBMLTransforms.evaluateASTNode(libsbml.parseL3Formula(formula))
    try:
        network = load(sbml(Rules=[rule("k", formula)]))
    except ValueError as error:
        assert "a constant part" in str(error) and not abs(expected) < 1e300
    else:
        assert network.simulate({}, [0])["k"][0, 0] == pytest.approx(expected, nan_ok=True)


@given(st.integers(0, 1500), st.integers(0, 40), st.sampled_from(["", "<", "x", '"', "<cn/>"]))
def test_a_damaged_file_loads_or_is_refused(load, start, length, insertion):
    text = whole_model(3)
    try:
        assert load(text[: 2 * start] + insertion + text[2 * start + length :]).species
    except (ValueError, UserWarning) as error:
        assert str(error)


@pytest.mark.parametrize("death, spread, code", [(1.1, 1, 0), (1.155, 1, 1), (1.1, 1.1, 1)])
def test_the_suite_script_tells_right_from_wrong(death, spread, code, tmp_path, capsys):
    times, case = np.arange(11.0), tmp_path / "00001"
    mean, variance = birth_death_moments(10, times, 1, 1.1)
    case.mkdir()
    columns = np.transpose([times, mean, spread * np.sqrt(variance)])
    np.savetxt(
        case / "00001-results.csv", columns, "%f", ",", "\n", "time,A-mean,A-sd", comments=""
    )
    reactions = [reaction("b", {"A": 1}, {"A": 2}, "A"), reaction("d", {"A": 1}, {}, f"{death}*A")]
    (case / "00001-sbml-l3v2.xml").write_text(sbml(Reactions=reactions))
    assert dsmts.main([str(tmp_path), "--methods", "auto", "--levels", "l3v2"]) == code
    assert f"| auto | {1 - code} of 1 |" in capsys.readouterr().out


@pytest.mark.parametrize("spread, code", [(2, 0), (3, 1)])
def test_the_script_for_semantic_cases_tells_right_from_wrong(spread, code, tmp_path):
    (case := tmp_path / "00001").mkdir()
    settings = "absolute: 1e-6\nrelative: 1e-4\nconcentration: A\n"
    (case / "00001-settings.txt").write_text(settings)
    (case / "00001-results.csv").write_text(f"time,A,k\n0,5,3\n2,{spread},3\n")
    (case / "00001-sbml-l3v2.xml").write_text(sbml(Events=[event("E", "time > 1", {"A": 4})]))
    assert sbml_semantics.main([str(tmp_path)]) == code
