"""Triggers that read the time: each crossing is one event, and times equal on paper are one."""

import math
from math import exp

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from brian2_dca.reactions import Event, ReactionNetwork
from brian2_dca.reactions.courses import course_of, new_courses
from brian2_dca.reactions.expressions import TIME, parse_expression, value_of
from brian2_dca.reactions.programs import Assembler, simplest
from tests.reactions.test_timed import course
from tests.statistics import assert_mean


def firings(trigger, end=200, reactions=(), most=12):
    """Return the times of the last firings, which are shifted through a row of parameters."""
    names = [f"at{k}" for k in range(most)]
    event = Event(trigger, dict(zip(names, [*names[1:], "t"], strict=True)))
    network = ReactionNetwork(reactions, dict.fromkeys(names, -1), [event])
    result = network.simulate({}, [end], seed=1, progress=False)
    return [x for name in names if (x := result[name][0, 0]) >= 0]


@pytest.mark.parametrize(
    "trigger, times",
    [
        ("exp(-t/10) - exp(-t) > 0.5", [brentq(lambda t: exp(-t / 10) - exp(-t) - 0.5, 0, 2)]),
        (
            "exp(-t/10) - exp(-t/9) > 0.03",
            [brentq(lambda t: exp(-t / 10) - exp(-t / 9) - 0.03, 0, 9)],
        ),
        ("t*t - 20*t + 99 < 0", [9]),
        ("t*t - 20*t + 99 >= 0", [0, 11]),
        ("t/(1 + t) > 0.99", [99]),
        ("t^4/(625 + t^4) > 0.99", [5 * 99**0.25]),
        ("exp(t)/(1 + exp(t)) > 0.99", [math.log(99)]),
        ("exp(9*t)/(1 + exp(9*t)) > 0.99", [math.log(99) / 9]),
        ("tanh(t) > 1 - 1e-9", [math.atanh(1 - 1e-9)]),
        ("t/(1 + t) >= 1", []),
        ("t - 0.1 == 0.2", [0.3]),
        ("t*t == 2", [2**0.5]),
        ("t*t != 2", [0, 2**0.5]),
        ("t*t - 0.6*t + 0.09 <= 0", [0.3]),
        ("t*t - 0.6*t + 0.09 < 0", []),
        ("sin(t/10) >= 1", math.pi * np.array([5, 25, 45])),
        ("sin(t/10) > 1", []),
        ("t - 60.1*floor(t/60.1) == 0", [0, 60.1, 120.2, 180.3]),
        ("ceil(t/70) - t/70 < 0.5", [0, 35, 105, 175]),
        ("min(t, 5) == 5", [5]),
        ("max(t - 5, 0) > 0", [5]),
        ("sqrt(t - 5) < 1", [5]),
        ("log(t) > -3", [exp(-3)]),
        ("1/(t - 5) > 0", [5]),
        ("1/(t - 5) == 0", []),
        ("tan(t/30) > 1", math.pi * np.array([7.5, 37.5])),
        ("factorial(t/10) > 6", [30]),
        ("where(t < 50, t, 100 - t) < 20", [0, 80]),
        ("(t - 3) and t > 1", [1, 3]),
        ("t >= 3 and t <= 0.1*30", [3]),
        ("t > 0.3 and t < 0.1 + 0.2", []),
        ("t < 1/0", [0]),
    ],
)
def test_a_crossing_is_one_event(trigger, times):
    assert firings(trigger) == pytest.approx([*times], rel=2e-7)


#: Functions of t that rise, and many of which plain ranges bound badly.
RISING = [
    lambda t: f"{t}",
    lambda t: f"({t}/(1 + {t}))",
    lambda t: f"({t}^3/(8 + {t}^3))",
    lambda t: f"(exp({t}/4)/(3 + exp({t}/4)))",
    lambda t: f"({t} - sin({t})/2)",
    lambda t: f"(sqrt({t} + 1) - log({t} + 4))",
    lambda t: f"(atan({t}) + 1e3)",
]


@given(
    st.lists(st.integers(1, 2000), min_size=1, max_size=4, unique=True),
    st.lists(st.sampled_from(RISING), min_size=4, max_size=4),
    st.sampled_from(["<", "<=", ">", ">=", "==", "!="]),
    st.booleans(),
)
def test_known_crossings_fire_once_each(roots, shapes, relation, is_busy):
    """The product changes sign at each root, and ends positive. X - X wakes it at each reaction."""
    roots = sorted(x / 100 for x in roots)
    factors = [f"({f('t')} - {f(root)})" for root, f in zip(roots, shapes, strict=False)]
    trigger = f"{'*'.join(factors)} {relation} {'X - X' if is_busy else 0}"
    rises, falls = roots[::-2][::-1], roots[-2::-2][::-1]
    expected = {"<": falls, ">": rises, "=": roots, "!": roots}[relation[0]]
    at_start = relation[0] in "!" + "><"[len(roots) % 2]
    found = firings(trigger, 21, [("-> X", 20.0 * is_busy)])
    assert found == pytest.approx([0] * at_start + expected, rel=1e-7)


@pytest.mark.parametrize("first", ["t >= 0.3", "t >= 0.1 + 0.2", "t/3 >= 0.1", "t*t >= 0.09"])
@pytest.mark.parametrize("second, delay", [("t >= 0.3", 0), ("t >= 0.1", 0.2), ("t/7 >= 0.3/7", 0)])
def test_events_that_are_together_on_paper_act_in_their_order(first, second, delay):
    def note(trigger, digit, delay=0):
        return Event(trigger, {"c": f"10*c + {digit}"}, delay=delay, values_from_trigger=False)

    after = [note("t > 0.1", 3, 0.2), note("3*t > 0.9", 4)]
    events = [*after, note(first, 1), note(second, 2, delay)]
    assert course(events, [0.2999, 0.3], c=0)["c"] == [0, 1234]
    assert course([*after, *events[:1:-1]], [0.3], c=0)["c"] == [2134]


def test_a_long_chain_of_steps_stays_on_the_samples():
    events = [
        Event("t - last >= 0.1", {"last": "t", "n": "n + 1"}),
        Event("on == 0", {"on": 1}),
        Event("on == 1", {"on": 0, "m": "m + 1"}, delay=0.1),
    ]
    found = course(events, np.arange(3001) / 10, last=0, n=0, on=0, m=0)
    assert found["n"] == found["m"] == [*range(3001)]


def test_a_new_value_sees_the_comparison_that_fired():
    events = [Event("3*t >= 1", {"a": "floor(3*t)"}), Event("t*t > 2", {"b": "t*t > 2"})]
    assert course(events, [2], a=0, b=0) == {"a": [1], "b": [1]}


def test_a_level_that_reactions_move():
    """Time catches up with a Poisson count of rate 0.5 that starts at 1: a Borel law of mean 2."""
    event = Event("t >= X and at == 0", {"at": "t"})
    network = ReactionNetwork([("-> X", 0.5)], {"at": 0}, [event], initial={"X": 1})
    found = network.simulate({}, [100], 20_000, seed=1)["at"][:, 0]
    assert_mean(found, 2)
    assert (found % 1 == 0).all()


def test_a_schedule_of_many_doses():
    events = [Event(f"t >= {k + 1}", {"A": "A + 1"}) for k in range(3000)]
    result = ReactionNetwork([], events=events, initial={"A": 0}).simulate({}, np.arange(3001))
    assert result["A"][0].tolist() == [*range(3001)]


def test_a_part_of_a_new_value_may_be_kept_from_the_trigger():
    late = Event("t >= 1", {"a": "10*at_trigger(t) + t"}, delay=2, values_from_trigger=False)
    assert course([late], [3], a=0) == {"a": [13]}
    for event in (Event("t > 1", {"a": "at_trigger(t)"}), Event("at_trigger(t) > 1", {})):
        with pytest.raises(ValueError, match="at_trigger"):
            course([event], [3], a=0)


def test_infinity_is_a_time_that_never_comes():
    events = [
        Event("t >= stop", {"n": "n + 1", "stop": math.inf}),
        Event("t >= 2", {"stop": 3}),
        Event("t >= 1", {"n": 100}, delay=math.inf),
    ]
    found = course(events, [1, 2.5, 9], stop=math.inf, n=0)
    assert found == {"stop": [math.inf, 3, math.inf], "n": [0, 0, 1]}


def test_what_cannot_be_decided_is_refused_by_name():
    with pytest.raises(ValueError, match=r"event 0 \('sin.*cannot be found"):
        firings("sin(t)^2 + cos(t)^2 > 1")


CONTINUOUS = (
    "abs sqrt exp expm1 log log1p log10 sin cos tan asin acos atan sinh cosh tanh factorial"
)
FORMULAS = st.recursive(
    st.sampled_from(["t", "t", "(t - 1)", "0.3", "2"]),
    lambda x: (
        st.builds("{}({})".format, st.sampled_from(CONTINUOUS.split()), x)
        | st.builds("({} {} {})".format, x, st.sampled_from("+-*/^"), x)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), x, x)
    ),
    max_leaves=4,
)


@numba.njit
def bounded(formula, code, values, courses, span):
    return course_of(formula, code, values, courses, 0, span)


@pytest.mark.parametrize("outer", [f"{x}({{}}) - t" for x in CONTINUOUS.split()] + ["t^{} - t"])
@given(FORMULAS, st.floats(0.01, 3), st.sampled_from([1e-3, 0.1, 2]))
def test_a_course_holds_every_value(outer, inner, start, width):
    text = outer.format(inner)
    try:
        postfix = parse_expression(text, (), {}, {}, "formula")
    except ValueError as error:
        assert "constant part" in str(error)
        return
    assembler = Assembler([TIME])
    formula = assembler.add([simplest(postfix)])[0]
    values, code = np.array(assembler.values), assembler.instructions()
    span = np.float64(start), np.float64(start + width)
    found = bounded(formula, code, values, new_courses(len(values)), span)
    for t in np.linspace(*span, 7):
        if np.isfinite(value := value_of(text, {"t": float(t)})):
            slack = 1e-9 * (1 + abs(value))
            assert found.low - slack <= value <= found.high + slack
