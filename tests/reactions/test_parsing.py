"""Equations, expressions and the tables that they become."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from brian2_dca.jit import kernel
from brian2_dca.reactions import ReactionNetwork
from brian2_dca.reactions.equations import parse_equation
from brian2_dca.reactions.propensities import propensity
from brian2_dca.reactions.tables import HUB_READERS


@kernel
def first_propensity(tables, values):
    return propensity(tables.reactions[0], tables.code, values)


def rate_at(rate, equation="-> A + B", parameters=None, **counts):
    model = ReactionNetwork([(equation, rate)], parameters)._model
    values = model.values.copy()
    for name, count in counts.items():
        values[model.species[name]] = count
    return first_propensity(model.tables, values)


@pytest.mark.parametrize(
    "text, reactants, products",
    [
        ("A + 2 B -> C", {"A": 1, "B": 2}, {"C": 1}),
        ("A+A->2*A_2+3e1", {"A": 2}, {"A_2": 2, "e1": 3}),
        (" -> 5X", {}, {"X": 5}),
        ("Ca ->", {"Ca": 1}, {}),
        ("0 -> α", {}, {"α": 1}),
        ("X -> ∅", {"X": 1}, {}),
        *((f"2 A {x} B", {"A": 2}, {"B": 1}) for x in ["-->", "→", "=>", "==>", "⟶"]),
        *((f"B {x} 2 A", {"A": 2}, {"B": 1}) for x in ["<-", "←"]),
        *((f"{x} -> X", {}, {"X": 1}) for x in ["Ø", "None", "null", "NULL", "nothing", "*"]),
    ],
)
def test_equations(text, reactants, products):
    assert parse_equation(text) == (reactants, products)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("A", "exactly one '->'"),
        ("A -> B -> C", "exactly one '->'"),
        ("A <-> B", "two rates"),
        ("->", "a reactant or a product"),
        ("Ca2+ -> B", "species on each side"),
        ("A B -> C", "got 'A B'"),
        ("1.5 A -> B", "whole coefficient"),
        ("-1 A -> B", "whole coefficient"),
        ("A - > B", "exactly one '->'"),
        ("2 -> B", "got '2'"),
        ("0 A -> B", "coefficient of A must be from 1"),
        (f"-> {2**53} A", "coefficient of A must be from 1"),
    ],
)
def test_malformed_equations(text, cause):
    with pytest.raises(ValueError, match=f"reaction 1 .*{cause}"):
        ReactionNetwork([("A ->", 1), (text, 1)])


@pytest.mark.parametrize("arrow", ["<->", "<=>", "<-->", "⇌", "↔"])
def test_a_reversible_reaction_is_two(arrow):
    network = ReactionNetwork([(f"2 A {arrow} B", 0.1, "k*B"), (f"{arrow} A", (1, 2))], {"k": 1})
    assert network.reactions == (("2 A -> B", 0.1), ("B -> 2 A", "k*B"), ("-> A", 1), ("A ->", 2))


def test_a_word_for_nothing_is_a_species_only_where_it_is_used_as_one():
    assert ReactionNetwork([("X -> null", 1), ("None -> X", 1)]).species == ("X",)
    assert ReactionNetwork([("X -> null", 1), ("null + X ->", 1)]).species == ("X", "null")
    assert ReactionNetwork([("X -> nil", "X/(1 + nil)")]).species == ("X", "nil")
    assert ReactionNetwork([("X -> nil", 1)], initial={"nil": 0}).species == ("nil", "X")


@pytest.mark.parametrize(
    "equation, rate, doubt",
    [
        ("X ->", "k", "does not depend on the reactant X.*mass-action"),
        ("G -> G + M", "k", "does not depend on the reactant G"),
        ("G -> G + M", "k + G", "not 0 at G = 0"),
        ("2 G -> 2 G + M", "G^2", "not 0 at G = 1"),
    ],
)
def test_a_propensity_that_fires_without_its_reactants_warns(equation, rate, doubt):
    with pytest.warns(UserWarning, match=doubt):
        ReactionNetwork([(equation, rate)], {"k": 1})


@pytest.mark.filterwarnings("error")
def test_the_usual_propensities_do_not_warn():
    usual = [("X ->", "k*X"), ("-> X", "k"), ("G -> G + X", "G/(1 + G)"), ("2 X -> X", "X*(X - 1)")]
    assert ReactionNetwork(usual, {"k": 1}).species == ("X", "G")


@pytest.mark.parametrize(
    "equation, expected",
    [
        ("-> A + B", 1),
        ("A -> B", 7),
        ("A + B ->", 35),
        ("2 A -> B", 21),
        ("A + A -> B", 21),
        ("3 A -> B", 35),
        ("A + 2 B + A ->", 21 * 10),
        ("5 B -> A", 1),
        ("6 B -> A", 0),
    ],
)
def test_mass_action_counts_sets_of_molecules(equation, expected):
    assert rate_at(0.5, equation, A=7, B=5) == 0.5 * expected


def test_mass_action_of_high_order_does_not_overflow_on_the_way():
    assert rate_at(1e-80, "200 A ->", A=300) == pytest.approx(1e-80 * math.comb(300, 200))


UNARY = "floor ceil sqrt exp expm1 log log1p log10 sin cos sinh cosh tanh".split()


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-A^2 + 10", 1),
        ("2^A**2", 512),
        ("A**-1", 1 / 3),
        ("A**2.5", 3**2.5),
        ("B - A - 1", 1),
        ("B / A / 2", 5 / 6),
        ("1e1 + .5 + 2. + 1E-1 + +A", 15.6),
        ("(A < 3) + 2*(A <= 3) + 4*(A > 3) + 8*(A >= 3) + 16*(A == 3) + 32*(A != 3)", 26),
        ("min(A, B) + 10*max(A, B) + 100*abs(A - B) + 1000*pow(A, 2)", 9253),
        ("lambda*A", 6),
        ("(A + 1)*(B - 1)", 16),
        *((f"{name}(A/2)", getattr(math, name)(1.5)) for name in UNARY),
    ],
)
def test_expressions_with_species_and_with_parameters(text, expected):
    assert rate_at(text, parameters={"lambda": 2}, A=3, B=5) == pytest.approx(expected)
    constants = {"lambda": 2, "A": 3, "B": 5}
    assert rate_at(f"X*({text})", "X ->", constants, X=1) == pytest.approx(expected)


def combine(parts):
    (left, a), symbol, (right, b) = parts
    with np.errstate(all="ignore"):
        value = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}[symbol](a, b)
    return f"({left} {symbol} {right})", value


LEAVES = [("A", 4.0), ("B", 16.0), ("k", 0.5), ("1", 1.0), ("2", 2.0)]


@given(
    st.recursive(
        st.sampled_from(LEAVES),
        lambda part: (
            st.tuples(part, st.sampled_from("+-*/"), part)
            .map(combine)
            .filter(lambda result: np.isfinite(result[1]))
        ),
        max_leaves=12,
    )
)
def test_any_arithmetic_keeps_its_value(expression):
    text, value = expression
    found = rate_at(f"B*{text}", parameters={"k": 0.5}, A=4, B=16)
    assert found == pytest.approx(16 * value, rel=1e-12)


@pytest.mark.filterwarnings("ignore:.*the propensity")
@given(st.text("AB k12.e+-*/^()<=,_[]'\n∅", max_size=12))
def test_any_text_gives_a_network_or_a_value_error(text):
    for reaction in [("A -> B", text), (f"{text} -> A", 1), (f"A {text}", 1)]:
        try:
            assert "A" in " ".join(ReactionNetwork([reaction], {"k": 1}).species)
        except ValueError as error:
            assert "reaction 0" in str(error) or "species and a parameter" in str(error)


def test_long_and_deep_expressions():
    assert rate_at("+".join(["A"] * 3000), A=2) == 6000
    assert rate_at("(1 + " * 2000 + "A" + ")" * 2000, A=2) == 2002


@pytest.mark.parametrize("text", ["k*A", "k*A*(A-1)/2", "k*(100 - A)*B/100", "A*B*k^2", "exp(k)"])
def test_mass_action_in_disguise_needs_no_program(text):
    assert not len(ReactionNetwork([("-> A + B", text)], {"k": 2})._model.tables.code)


def test_a_propensity_vanishes_where_it_is_written_to():
    assert rate_at("1 - A/49", A=49) == 0
    assert rate_at("floor(A/49)", A=49) == 1


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "incomplete"),
        ("k*", "incomplete"),
        ("(A", "incomplete"),
        ("k A", "unexpected 'A' at column 3"),
        ("0 < A < 2", "unexpected '<'"),
        ("kk*A", "'kk' .* neither a species nor a parameter; did you mean 'k'"),
        ("a", "did you mean 'A'"),
        ("where(A, 1)", "where takes a condition"),
        ("hill(A)", "unknown function 'hill'"),
        ("exp(A, 2)", "exp takes one argument, got 2"),
        ("max(A)", "max takes two arguments, got 1"),
        ("A*log(k - 1)", "constant part .* -inf"),
        ("9**9**9**9", "constant part .* inf"),
        ("k - 2", "negative constant: -1"),
        ("-k*A", "negative constant: -1"),
        ("1e300", "is above"),
    ],
)
def test_malformed_expressions(text, cause):
    with pytest.raises(ValueError, match=rf"reaction 0 \('A ->'\): .*{cause}"):
        ReactionNetwork([("A ->", text)], {"k": 1})


@pytest.mark.parametrize(
    "text",
    ["open('made', 'w')", "__import__('os').mkdir('made')", "A.real", "[A][0]", "A if A else 1"],
)
def test_expressions_are_not_python(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="unexpected"):
        ReactionNetwork([("A ->", text)])
    assert not list(tmp_path.iterdir())


def dependents(tables, index):
    reaction = tables.reactions[index]
    spans = tables.hubs[reaction["hubs_start"] : reaction["hubs_stop"]].tolist()
    spans.append((reaction["dependents_start"], reaction["dependents_stop"]))
    return {int(j) for start, stop in spans for j in tables.dependents[start:stop]}


def test_the_dependency_graph_follows_net_changes_and_expressions():
    network = ReactionNetwork(
        [("E + S -> E + P", 1), ("E ->", 1), ("-> E", "1/(1 + P)"), ("P -> P", 1), ("-> S", 1)]
    )
    found = [dependents(network._model.tables, index) for index in range(5)]
    assert found == [{0, 2, 3}, {0, 1}, {0, 1}, set(), {0}]


def test_a_hub_keeps_the_graph_linear():
    size = 20 * HUB_READERS
    tables = ReactionNetwork([(f"ATP + X{k} -> Y{k}", 1) for k in range(size)])._model.tables
    assert dependents(tables, 7) == set(range(size))
    assert len(tables.dependents) == 2 * size
