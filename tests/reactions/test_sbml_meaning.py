"""What SBML's amounts, laws and events mean."""

import numpy as np
import pytest
from scipy import stats
from scipy.constants import Avogadro

from tests.reactions.test_sbml import (
    element,
    event,
    load,  # noqa: F401
    math,
    reaction,
    rule,
    sbml,
    species,
    unit,
)
from tests.statistics import assert_counts, assert_mean

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
IN_CONCENTRATIONS = {"hasOnlySubstanceUnits": False}


def final(network, name, time=3, runs=1):
    return network.simulate({}, [time], runs, seed=1, progress=False)[name][:, 0]


def with_priority(number, delay=None):
    return element("priority", math(number)) + (element("delay", math(delay)) if delay else "")


@pytest.mark.parametrize("birth", [2, 1, 0.5])
@pytest.mark.parametrize("sides, law", [([{}, {"A": 1}], "k - A"), ([{"A": 1}, {}], "A - k")])
def test_an_exchange_with_a_reservoir_is_poisson(load, sides, law, birth):
    exchange = reaction("R", *sides, f"cell*({law})", reversible=True)
    counts = final(load(sbml(parameters={"k": birth}, Reactions=[exchange])), "A", 8, 40_000)
    law, wrong = (stats.poisson.pmf(np.arange(20), x * birth) for x in (1, 1.05))
    assert_counts(np.bincount(counts, minlength=20), law, wrong)


def test_a_law_need_have_no_value_without_molecules(load):
    share = reaction("R", {"A": 1}, {"B": 1}, "A/(A + B)", reversible=True)
    assert len(load(sbml(Reactions=[share])).reactions) == 1


def test_a_clamped_concentration_in_a_femtolitre_is_not_zero(load):
    clamped = species("S", initialConcentration=2.5, boundaryCondition=True, **IN_CONCENTRATIONS)
    parts = {"Species": [species("X", initialAmount=0), clamped], "size": 1e-15}
    network = load(sbml(Reactions=[reaction("R", {}, {"X": 1}, "4*S")], **parts))
    assert_mean(final(network, "X", 1, 4000), 10)


@pytest.mark.parametrize(
    "value, expected, is_count",
    [("0.5", 0.5, False), ("S/4 + 1e-20", 0.5, False), ("1e-20", 1e-20, False), ("2*S", 4, True)],
)
def test_a_boundary_species_is_a_count_only_if_it_stays_whole(load, value, expected, is_count):
    both = [species(x, initialAmount=2, boundaryCondition=True) for x in "ST"]
    events = [event("E", "time > 1", {"S": value}), event("F", "time > 2", {"T": "S"})]
    network = load(sbml(Species=both, Events=events))
    assert final(network, "T") == expected and len(network.species) == 2 * is_count


@pytest.mark.parametrize("value", ["1e-21", "1e-21*A"])
def test_an_event_does_not_round_to_no_molecules(load, value):
    with pytest.raises(ValueError, match="1e-2[01]|9.99"):
        final(load(sbml(Events=[event("E", "time > 1", {"A": value})])), "A")


def test_moles_are_named_with_the_way_to_convert_them(load):
    with pytest.warns(UserWarning, match="'A' is measured in 'mole'.*molecules=True"):
        load(sbml(level=2))
    with pytest.raises(
        ValueError, match="'E'.*not a count.*molecules=True converts it from 'mole'"
    ):
        load(sbml(2, 1e-15, Species=[species("E", initialConcentration=1e-7)]))


@pytest.mark.parametrize("level", [2, 3])
def test_a_file_in_micromoles_is_converted_to_molecules(load, level):
    """Here 1 µM is 600 molecules. X comes at 0.05 µM/s, and a clamped 0.25 µM takes it."""
    parts = {
        "UnitDefinitions": [unit("substance", "mole", -6)],
        "units": {"substanceUnits": "substance"} if level == 3 else {},
        "Species": [
            species("X", initialConcentration=0.1, **IN_CONCENTRATIONS),
            species("E", initialConcentration=0.25, boundaryCondition=True, **IN_CONCENTRATIONS),
        ],
        "Reactions": [reaction("R", {}, {"X": 1}, "cell*(0.05 - 4*E*X)", True, level=level)],
        "Rules": [rule("k", "X")],
        "Events": [event("dose", "time >= 20", {"X": "X + 0.5001"}, level=level)],
    }
    network = load(sbml(level, 600e6 / Avogadro, **parts), molecules=True)
    result = network.simulate({}, [0, 1, 20], 4000, seed=1)
    assert network.initial == {"X": 60, "E": 150}
    assert_mean(result["X"][:, 1:], [30 + 30 / np.e, 330])
    np.testing.assert_allclose(result["k"], result["X"] / 600)


def test_species_in_other_units_than_the_extent(load):
    """The conversion factors are the reciprocals of the units, so each firing moves a molecule."""
    parts = {
        "UnitDefinitions": [unit("thousand", "item", 3)],
        "units": {"substanceUnits": "item", "extentUnits": "thousand"},
        "parameters": {"k": 1000},
        "Species": [
            species("A", initialAmount=0.1, substanceUnits="thousand"),
            species("B", initialAmount=0, conversionFactor="k"),
        ],
        "Reactions": [reaction("R", {"A": 1}, {"B": 1}, "A")],
    }
    network = load(sbml(**parts), molecules=True)
    assert network.reactions[0][0] == "A -> B"
    assert_mean(final(network, "B", 1, 2000), 100 * (1 - 1 / np.e))


def test_what_molecules_cannot_convert_or_must_round(load):
    with pytest.warns(UserWarning, match="'A' is 0.0602 molecules, taken as 0"):
        load(sbml(2, Species=[species("A", initialAmount=1e-25)]), molecules=True)
    for text, cause in [
        (sbml(), "'A': it has no substance unit"),
        (sbml(units={"substanceUnits": "gram"}), "'A': it is measured in 'gram'"),
        (sbml(level=2), "'A' is 6.02.*e\\+24, which is not a count"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load(text, molecules=True)


@pytest.mark.parametrize("delay", [None, 1])
def test_a_concentration_is_set_in_the_size_that_an_earlier_event_left(load, delay):
    """The concentration 3 is that of the trigger's time. The size 4 is that when the event acts."""
    events = [
        event("grow", "time >= 1", {"cell": 4, "k": 100}, with_priority(2)),
        event("fill", "time >= 1", {"S": "k", "cell": 8}, with_priority(1, delay)),
    ]
    parts = {"Species": [species("S", initialAmount=2, **IN_CONCENTRATIONS)], "Events": events}
    assert final(load(sbml(**parts)), "S") == 12


def test_priorities_order_a_delayed_event_and_a_trigger_of_the_same_instant(load):
    events = [
        event("low", "time > 1", {"k": 1}, with_priority(1, 1)),
        event("high", "time > 2", {"k": 2}, with_priority(2)),
    ]
    assert final(load(sbml(Events=events)), "k") == 1


def test_infinities(load):
    parts = {
        "parameters": {"k": None, "most": "INF", "stop": "INF"},
        "Rules": [rule("k", "piecewise(min(A, most), A < INF && A > -INF, 0)")],
        "Reactions": [reaction("R", {}, {"B": 1}, "piecewise(0, time < stop, 1)/(1 + A/most)")],
        "Events": [event("E", "time > 9", {"stop": "-INF"})],
    }
    network = load(sbml(**parts))
    assert final(network, "k") == 10 and not final(network, "B", 8, 100).any()
    assert_mean(final(network, "B", 19, 2000), 10)
    with pytest.raises(ValueError, match="a constant part of the propensity .* is inf"):
        load(sbml(Reactions=[reaction("R", {}, {"B": 1}, "A*INF")]))
