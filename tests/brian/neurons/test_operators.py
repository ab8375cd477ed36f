"""Every operator and function, compiled, at 0 and at infinity; and numbers, which never are."""

import re

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, second
from scipy import special

import brian2_dca as dca
from brian2_dca.brian.neurons.language import Translator
from brian2_dca.jit import calls
from brian2_dca.markov.printer import FUNCTIONS
from tests.brian.neurons.support import monitored
from tests.brian.step.support import poisson_count

UNARY = sorted(set(FUNCTIONS) - {"clip", "timestep", "int"})
TEXTS = [f"{name}(x)" for name in UNARY] + [f"x {sign} y" for sign in "+ - * / // % **".split()]
TEXTS += ["-x", "x**2", "x**3", "x**-2", "x**-1", "clip(x, -1, 1)", "int(clip(x, -9, 9))"]
TEXTS += [f"1.0*int(x {sign} y)" for sign in "< <= > >= == !=".split()]
TEXTS += ["1.0*int(x > 0 and not y > 0 or x == y)", "1.0*timestep(clip(x, 0, 9)*ms, 0.4*ms)"]
POINTS = np.array([0, np.inf, -np.inf, 0.7, -1.5, 2])
X, Y = (grid.ravel() for grid in np.meshgrid(POINTS, POINTS))


def by_numpy(text):
    names = vars(np) | {"x": X, "y": Y, "ms": 1e-3, "exprel": special.exprel, "int": np.trunc}
    names["int"] = lambda x: np.trunc(x * 1.0)
    names["timestep"] = lambda t, dt: np.trunc(t / dt + 1e-3)
    with np.errstate(all="ignore"):
        return eval(text.replace("x > 0 and not y > 0 or x == y", "(x>0) & ~(y>0) | (x==y)"), names)


def group_of(model, transitions, copies=1):
    group = dca.MarkovGroup(copies * len(X), model, transitions, seed=1, dt=1 * second)
    group.x, group.y = np.tile(X, copies), np.tile(Y, copies)
    return group


FIXED = "x : 1\ny : 1\n"
#: These stay where they are, but the engine does not know that, and needs ranges of them.
MOVING = "dx/dt = 0*Hz : 1\ndy/dt = 0*Hz : 1\n"


@pytest.mark.parametrize("model", [FIXED, MOVING], ids=["fixed", "moving"])
def test_in_a_statement(model):
    model += "\n".join(f"r{k} : 1" for k in range(len(TEXTS)))
    effect = "; ".join(f"r{k} = {text}" for k, text in enumerate(TEXTS))
    group = group_of(model, {"all": dca.Transition("50*Hz", effect=effect)})
    b2.Network(group).run(1 * second, namespace={})
    for k, text in enumerate(TEXTS):
        np.testing.assert_allclose(group.state(f"r{k}")[:], by_numpy(text), 1e-14, err_msg=text)


@pytest.mark.parametrize("model", [FIXED, MOVING], ids=["fixed", "moving"])
def test_in_a_rate_and_in_a_condition(model):
    """Where an expression has a value, its transitions are open: one fires by rate, one at once."""
    values = np.array([by_numpy(text) for text in TEXTS])
    # Two drifting values at one infinity have no gap, and are refused as on the edge of holding.
    compared = np.array([re.search("x [<>=!]", text) is not None for text in TEXTS])
    values[np.outer(compared, np.isinf(X) & (X == Y)) & (model is MOVING)] = np.nan
    transitions = {}
    for k, text in enumerate(TEXTS):
        rate = f"clip({text}, 0, 1)*1200*Hz"
        transitions[f"rate{k}"] = dca.Transition(rate, condition=f"which == {k}", spike=True)
        once = {"condition": f"which == {k} and not seen and {text} > 0.6", "effect": "seen = True"}
        if model is MOVING and "==" not in text:
            transitions[f"once{k}"] = dca.Transition(**once)
        else:
            transitions[f"once{k}"] = dca.Transition("1*kHz", **once)
    group = group_of(model + "which : integer\nseen : boolean", transitions, len(TEXTS))
    which = np.where(np.isnan(values), -1, np.arange(len(TEXTS))[:, None])
    group.which = which.ravel()
    _, exact, network = monitored(group)
    network.run(2 * second, namespace={})
    counts = exact.count.reshape(len(TEXTS), -1)
    seen = group.seen[:].reshape(len(TEXTS), -1)
    for text, value, count, flag in zip(TEXTS, values, counts, seen, strict=True):
        shares = np.clip(np.nan_to_num(value), 0, 1)
        assert (flag == (value > 0.6)).all() and not count[shares == 0].any(), text
        assert count.sum() == poisson_count(2400 * shares.sum()), text


def test_a_rate_may_take_the_remainder_of_the_time():
    tick = {"tick": dca.Transition("1000*Hz*int(t % (20*ms) < 10*ms)", spike=True)}
    _, exact, network = monitored(dca.MarkovGroup(200, "", tick, seed=1))
    network.run(100 * ms, namespace={})
    assert len(exact) == poisson_count(10_000) and (exact.t_ % 0.02 < 0.01).all()


@pytest.mark.parametrize("continuous", [False, True])
def test_a_sweep_over_any_number_is_one_model(continuous):
    def model(x):
        send = {"targets": f"v += {x}*w; n += {int(x)}", "delay": x * ms if continuous else None}
        transitions = {
            "fire": dca.Transition(x * Hz, condition=f"v > {x}", effect=f"v = {x}", **send),
            "tick": dca.Transition(f"{x}*Hz*exp(v/{x})"),
        }
        text = f"dv/dt = ({x} - v)/({x}*ms) : 1" if continuous else "v : 1"
        refractory = x * ms if continuous else False
        group = dca.MarkovGroup(
            2, text + "\nn : integer", transitions, np.eye(2), refractory=refractory
        )
        return Translator(group, {}).model(transitions)

    assert model(1) == model(2) == model(2.5)


def test_another_model_compiles_only_its_own_kernels(monkeypatch):
    def kernels_of(model, targets):
        fire = dca.Transition(condition="v > 1", effect="v = 0", targets=targets, delay=ms)
        group, used = dca.MarkovGroup(2, model, {"fire": fire}, np.eye(2), refractory=ms), set()
        with monkeypatch.context() as patch:
            patch.setattr(calls, "_address_of_entry", lambda *x: used.add(x) or address_of(*x))
            b2.Network(group).run(1 * ms, namespace={})
        return used

    address_of = calls._address_of_entry
    first = kernels_of("dv/dt = -v/ms : 1", "v += w")
    wider = kernels_of("dv/dt = (I - v)/ms : 1\ndI/dt = -I/ms : 1", "I += w")
    assert {kernel.__name__ for kernel, _ in wider - first} == {"serve", "show"}
