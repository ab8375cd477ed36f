"""The printed range of an expression holds its values, and shrinks to them with the time."""

import math
from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2_dca.events import intervals
from brian2_dca.jit import kernel
from brian2_dca.markov import functions
from brian2_dca.markov.continuous import flow
from brian2_dca.markov.continuous.bounds import LOWER, UPPER, Ranges
from brian2_dca.markov.continuous.linear import linear_equation
from brian2_dca.markov.expressions import Apply, Number, State, Time
from brian2_dca.markov.model import Model
from brian2_dca.markov.printer import FUNCTIONS, Printer

V = State("v")
#: dv/dt = -v, so v and the time move together.
EQUATIONS = {"v": linear_equation("v", Apply("-", (V,)), ["v"])}
UNARY = ["-", *sorted(set(FUNCTIONS) - {"clip", "timestep"})]
NUMBERS = st.sampled_from([-3.0, -2.0, -1.0, -0.5, 0.0, 0.7, 1.0, 2.0, 3.0]).map(Number)


def applied(operations, *parts):
    return st.builds(Apply, st.sampled_from(operations), st.tuples(*parts))


def larger(parts):
    tests = applied(["<", "<=", ">", ">=", "==", "!="], parts, parts)
    return st.one_of(
        applied(UNARY, parts),
        applied(["+", "-", "*", "/", "**", "%", "//"], parts, parts),
        applied(["int"], tests | applied(["not"], tests) | applied(["and", "or"], tests, tests)),
        applied(["clip"], parts, st.just(Number(-1.0)), st.just(Number(0.5))),
        applied(["timestep"], parts, st.just(Number(0.3))),
    )


class AsNumPy(Printer):
    """Prints code that runs in Python as compiled code would, with NaN in place of exceptions."""

    def show(self, node, of=None):
        text = super().show(node, of)
        return f"np.float64({text})" if isinstance(node, Number) else text


def run(node, v, start, length, quiet):
    printer = AsNumPy(Model((), (), (), (), (), tuple(EQUATIONS.values())), True)
    ranges = Ranges(printer.show, EQUATIONS)
    ends = ranges.real(node, LOWER), ranges.real(node, UPPER), ranges.is_never_negative(node)
    names = {**vars(intervals), **vars(functions), "narrowed": flow.narrowed, "math": quiet}
    names |= {"signed": lambda x: np.trunc(np.float64(x))}
    names |= {"exprel": lambda x: 1.0 if x == 0 else x if x == np.inf else np.expm1(x) / x}
    names |= {"timestep": lambda t, dt: np.trunc((t + 1e-3 * dt) / dt)}
    times = start + np.linspace(0, length, 25)
    path = v * np.exp(start - times)
    values = [
        eval(printer.show(node), names | {"t": t, "own_v": x})
        for t, x in zip(times, path, strict=True)
    ]
    names |= {"t": times[0], "end": times[-1], "own_v": path[0]}
    names |= {"low_v": path.min(), "high_v": path.max()}
    exec("\n".join(ranges.lines), names)
    return np.array(values, dtype=float), *(eval(text, names) for text in ends)


def ranges_and_values(node, v, start, length):
    quiet = SimpleNamespace(**{x: getattr(np, x, getattr(math, x)) for x in dir(math)})
    intervals.math = quiet
    try:
        with np.errstate(all="ignore"):
            return run(node, np.float64(v), start, length, quiet)
    finally:
        intervals.math = math


@settings(max_examples=400)
@given(
    st.recursive(st.sampled_from([V, Time()]) | NUMBERS, larger, max_leaves=5),
    st.sampled_from([-4.1, -0.9, 0.0, 0.3, 1.7, 6.0]),
    st.sampled_from([0.0, 0.4, 2.9]),
    st.sampled_from([0.01, 0.5, 2.0, 9.0]),
)
def test_a_range_holds_every_value(node, v, start, length):
    """The values count while they are finite, and no part of the expression has left its domain."""
    parts, waiting = [], [node]
    while waiting:
        parts.append(ranges_and_values(part := waiting.pop(), v, start, length))
        waiting += getattr(part, "arguments", ())
    values, low, high, never_negative = parts[0]
    values = values[np.all([np.isfinite(part[0]) for part in parts], axis=0)]
    slack = 1e-12 * (1 + np.abs(values))
    assert not (values < low - slack).any() and not (values > high + slack).any()
    assert not (never_negative and (values < -slack).any())


def test_the_range_of_every_smooth_function_is_narrow_over_a_short_time():
    cases = [Apply(name, (V,)) for name in UNARY]
    cases += [Apply(name, (V, Time())) for name in ["+", "-", "*", "/", "**", "%", "//", ">"]]
    for node in cases:
        values, low, high, _ = ranges_and_values(node, 0.7, 0.4, 1e-6)
        assert high - low < 1e-5 and abs(values[0] - low) < 1e-5, node


def test_terms_that_move_together_are_compared_by_their_difference():
    """v + t stays above 1 from v = 1, t = 0.001 on, although v falls by far more than the gap."""
    below = Apply("<", (Apply("+", (V, Time())), Number(1.0)))
    assert ranges_and_values(below, 1.0, 0.001, 0.5)[2] == 0


@kernel
def bound_all(x, out):
    for k in range(len(x)):
        out[0, k], out[1, k] = intervals.rough_exp(x[k], False), intervals.rough_exp(x[k], True)
        out[2, k] = intervals.thinning_bound(out[1, k])


def test_rough_exponentials_and_the_classes_of_bounds():
    x = np.concatenate([np.linspace(-705, 690, 100_001), np.log(2) * np.arange(-900, 900)])
    bound_all(x, out := np.empty((3, len(x))))
    low, high, bound = out / np.exp(x)
    assert (0.93 < low).all() and (low <= 1 + 1e-15).all() and (high < 1.07).all()
    assert (bound > 1).all() and (bound[x > -20] < 2.14).all()
    assert (np.frexp(out[2])[0] == 0.5).all() and out[2].min() == intervals.LEAST_BOUND
