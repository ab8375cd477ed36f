"""Events, rules, and propensities that vary in time."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from brian2_dca.reactions import Event, ReactionNetwork
from brian2_dca.reactions.propensities import Operation, apply
from brian2_dca.reactions.ranges import apply_to_ranges
from tests.reactions.models import same
from tests.statistics import MasterEquation, assert_counts, assert_mean

GRIDS = [[7.0], np.linspace(0, 7, 141), [0.3, np.pi, 7.0]]


def course(events, times, **parameters):
    """Return each parameter's samples in a network without reactions."""
    result = ReactionNetwork([], parameters, events).simulate({}, times)
    return {name: result[name][0].tolist() for name in result}


@pytest.mark.parametrize("method", ["auto", "composition_rejection"])
def test_a_sinusoidal_source_is_poisson_whatever_the_sample_times(method):
    network = ReactionNetwork([("-> A", "k*(1 + sin(t))"), ("A ->", 1.0)], {"k": 5})
    results = [network.simulate({}, times, 10_000, method=method, seed=1) for times in GRIDS]
    for result in results:
        np.testing.assert_array_equal(result["A"][:, -1], results[0]["A"][:, 0])
    times = results[-1].times
    means = 5 * (1 + (np.sin(times) - np.cos(times) - np.exp(-times)) / 2)
    for counts, mean in zip(results[-1]["A"].T, means, strict=True):
        law, wrong = (stats.poisson.pmf(np.arange(40), x * mean) for x in (1, 1.05))
        assert_counts(np.bincount(counts, minlength=40), law, wrong if mean > 2 else None)


@pytest.mark.parametrize(
    "rate, integral",
    [
        ("100*exp(-t)", 100.0),
        ("1e6*(t > 5)*(t < 5.00002)", 20.0),
        ("4e4*exp(-((t - 3)/1e-3)^2)", 40 * np.sqrt(np.pi)),
        ("where(t - floor(t) < 0.25, 4, 0)", 50.0),
        ("t^2/2000", 50**3 / 6000),
    ],
)
def test_no_pulse_is_too_brief_to_be_found(rate, integral):
    result = ReactionNetwork([("-> A", rate)]).simulate({}, [50], 1000, seed=2)
    assert_mean(result["A"][:, 0], integral)


def test_a_rate_that_varies_with_time_and_count():
    network = ReactionNetwork([("A ->", "A*t*(1 + cos(2*pi*t))")])
    counts = network.simulate({"A": 30}, [1.25], 4000, seed=3)["A"][:, 0]
    hazard = 1.25**2 / 2 + 1.25 / (2 * np.pi) - 1 / (2 * np.pi) ** 2
    law, wrong = (stats.binom.pmf(np.arange(31), 30, np.exp(-x * hazard)) for x in (1, 1.05))
    assert_counts(np.bincount(counts, minlength=31), law, wrong)


@pytest.mark.parametrize("method", ["auto", "composition_rejection"])
def test_a_reset_follows_its_master_equation_whatever_the_sample_times(method):
    reset = Event("X >= 6", {"X": 0, "resets": "resets + 1"})
    network = ReactionNetwork([("-> X", 2.0), ("X ->", 0.2)], {"resets": 0}, [reset])
    results = [network.simulate({}, times, 40_000, method=method, seed=4) for times in GRIDS]
    for result in results:
        np.testing.assert_array_equal(result["X"][:, -1], results[0]["X"][:, 0])

    def moves(state):
        x, resets = state
        yield 2.0, (x + 1, resets) if x < 5 else (0, min(resets + 1, 7))
        yield 0.2 * x, (x - 1, resets)

    chain, last = MasterEquation((0, 0), moves), results[-1]
    seen = zip(last["X"][:, -1], last["resets"][:, -1], strict=True)
    assert_counts(chain.histogram(seen), chain.law(7), chain.law(7 * 1.05))


def test_an_event_changes_a_parameter_of_a_propensity():
    network = ReactionNetwork([("-> X", "k")], {"k": 1}, [Event("t >= 2", {"k": "10*k"})])
    result = network.simulate({}, [2, 5], 2000, seed=5)
    assert_mean(result["X"], [2, 32])
    assert result.variables == ("k",) and (result["k"] == 10).all()


@pytest.mark.parametrize("trigger", ["t >= 22.5", "t > 22.5", "not (t < 22.5)", "2*t - 45 >= 0"])
def test_a_sample_at_an_events_time_shows_its_effect(trigger):
    found = course([Event(trigger, {"at": "t"})], [22.4999999, 22.5], at=0)["at"]
    assert found == pytest.approx([0, 22.5], abs=1e-14)


def test_a_trigger_fires_each_time_it_turns_true_however_briefly():
    often = Event("sin(t) > 1 - 1e-10", {"n": "n + 1", "at": "t"})
    found = course([often], [1, 2, 100], n=0, at=0)
    assert found["n"] == [0, 1, 16]
    assert found["at"][-1] == pytest.approx(30 * np.pi + np.arcsin(1 - 1e-10), abs=1e-9)


def test_the_options_of_an_event():
    events = [
        Event("t >= 1 and t < 2", {"early": "t"}, delay=3),
        Event("t >= 1", {"late": "t"}, delay="1 + t", values_from_trigger=False),
        Event("t >= 1 and t < 2", {"dropped": 1}, delay=3, persistent=False),
        Event("t >= 0", {"start": 1}),
        Event("t >= 0", {"never": 1}, at_start=False),
    ]
    found = course(events, [0, 3.5, 4], early=0, late=0, dropped=0, start=0, never=0)
    assert found == dict(
        early=[0, 0, 1], late=[0, 3, 3], dropped=[0, 0, 0], start=[1, 1, 1], never=[0, 0, 0]
    )


def test_the_events_of_one_instant_act_in_order_and_assign_at_once():
    events = [
        Event("a > b", {"c": "10*c + 1"}, values_from_trigger=False),
        Event("t >= 1", {"a": "b", "b": "a"}),
        Event("t >= 1", {"c": "10*c + 2"}, values_from_trigger=False),
    ]
    assert course(events, [1], a=1, b=2, c=0) == {"a": [2], "b": [1], "c": [12]}


def test_logs_threads_and_pickles_agree_with_the_samples():
    network = ReactionNetwork(
        [("A <-> B", 0.1, 0.2), ("-> A", "pulse")],
        events=[Event("A > 20", {"A": "floor(A/2)"}, delay=0.1)],
        rules={"total": "A + B", "pulse": "5*(1 + sin(t))"},
        initial={"B": 3},
    )
    times = np.linspace(0, 30, 61)
    result = pickle.loads(pickle.dumps(network.simulate({}, times, 5, seed=6, log_events=True)))
    assert same(result, result.network.simulate({}, times, 5, seed=6, threads=2))
    assert (result["total"] == result["A"] + result["B"]).all() and result["B"][0, 0] == 3
    np.testing.assert_allclose(result["pulse"][2], 5 * (1 + np.sin(times)))
    only = network.simulate({}, times, 5, seed=6, record="total")
    assert list(only) == ["total"] and (only["total"] == result["total"]).all()
    log = result.event_log(4)
    after = network.simulate({}, np.nextafter(log.t, 99), 5, seed=6)
    assert np.diff(log["A"]).min() < -5 and (log["A"] == after["A"][4]).all()


@pytest.mark.parametrize(
    "events, cause",
    [
        ([Event("t > 1", {"X": "X + 0.5"}, name="half")], "event half .* sets X to 0.5 in run 0"),
        ([Event("t > 1", {"k": "1/X"})], "sets k to inf"),
        ([Event("t > 1", {"X": 1}, delay="-t")], "has the delay -1"),
        ([Event("X == 0", {"X": 1}), Event("X == 1", {"X": 0})], "cascade"),
        ([Event("sin(1e4*t) > 0", {"X": 1}, delay=100)], "delayed events waiting"),
        ([Event("t > 1", {"Y": 1})], "'Y', which is neither a species nor a parameter"),
        ([Event("X + 1", {"X": 1})], "must be a condition"),
        ([Event("t > 1", {"X": -1})], "new count of X"),
    ],
)
def test_a_faulty_event_is_named(events, cause):
    with pytest.raises(ValueError, match=cause):
        ReactionNetwork([("-> X", 0.0)], {"k": 1}, events).simulate({}, [5])


@pytest.mark.parametrize(
    "rate, options, cause",
    [
        ("100*sin(t)", {}, "is negative"),
        ("1/t", {}, "is above"),
        ("t", {"method": "tau_leap"}, "need an exact method"),
    ],
)
def test_a_faulty_propensity_of_time_is_named(rate, options, cause):
    with pytest.raises(ValueError, match=cause):
        ReactionNetwork([("-> X", rate)]).simulate({}, [10], seed=1, **options)


ENDS = st.lists(st.floats(-20, 20) | st.integers(-3, 3).map(float), min_size=3, max_size=3)


@pytest.mark.parametrize("operation", [x for x in Operation if x != Operation.CHOOSE])
@given(a=ENDS, b=ENDS)
def test_a_range_holds_every_value(operation, a, b):
    a, b = np.sort(a), np.sort(b) * (operation < Operation.CHOOSE)
    with np.errstate(all="ignore"):
        value = apply(operation, a[1], b[1])
        low, high = apply_to_ranges(operation, (a[0], a[2]), (b[0], b[2]))
    slack = 1e-12 * abs(value)
    assert not np.isfinite(value) or not (value < low - slack or value > high + slack)
