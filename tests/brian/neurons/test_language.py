"""What transitions can say, and what is refused."""

import ast
import os
import re
import subprocess
import sys

import brian2 as b2
import numpy as np
import pytest
from brian2 import DimensionMismatchError, Hz, ms, mV, second
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import brian2_dca as dca
from brian2_dca import Transition
from brian2_dca.brian.neurons.language import Translator
from brian2_dca.markov.continuous.printer import ContinuousPrinter
from brian2_dca.markov.discrete.printer import DiscretePrinter
from tests.brian.neurons.support import error_of_run, monitored, train
from tests.brian.step.support import warnings_of_brian
from tests.statistics import MasterEquation, assert_counts, assert_mean

ONCE = {"rate": "1e9*Hz", "condition": "not done"}


def counter(size, rate, model="", **options):
    """Neurons that count the events of one Poisson process."""
    transitions = {"tick": Transition(rate, effect="n += 1")}
    return dca.MarkovGroup(size, f"n : integer\n{model}", transitions, **{"seed": 1} | options)


def test_expressions_mean_what_they_mean_in_a_neuron_group():
    expressions = [
        "sin(x) + cos(x)*tan(x) - sinh(x)/cosh(x)**2 + tanh(x)",
        "exp(x) + log(abs(x)) + log10(x**2) + expm1(x) + log1p(abs(x)) + sqrt(abs(x))",
        "arcsin(x/3) + arccos(x/4) + arctan(x) + exprel(x) + exprel(0*x)",
        "floor(x) + 10*ceil(x) + 100*sign(x) + 1000*int(x) + clip(x, -1, 0.5)",
        "k/2 + k//2 + k % 3 + x % 2 + x//0.7 + 2.0**k - x**2 + -k**2",
        "int(x > 0 and not k == 2 or i >= N - 1) + pi*e + timestep(7*ms, dt)",
        "twice + level/mV + gain + offset/second",
    ]
    model = "x : 1\nk : integer\ndone : boolean\ntwice = 2*half : 1\nhalf = x + i : 1\n"
    model += "level : volt (shared)\ngain : 1 (constant)\n"
    model += "\n".join(f"y{k} : 1" for k in range(len(expressions)))
    code = "\n".join(f"y{k} = {text}" for k, text in enumerate(expressions))
    code += "\ntemporary = y0*mV; y1 *= temporary/mV  # a comment; no statement\ndone = True"
    options = {"namespace": {"offset": 3 * second}, "dt": 1 * ms}
    ours = dca.MarkovGroup(6, model, {"go": Transition(**ONCE, effect=code)}, **options)
    # Brian2's Cython target gives NaN for some of these at negative x, so NumPy's is the reference.
    theirs = b2.NeuronGroup(6, model, codeobj_class=b2.NumpyCodeObject, **options)
    theirs.run_regularly(code.replace("; no statement", ""))
    for group in (ours, theirs):
        group.set_states({"x": np.linspace(-2.3, 2.4, 6), "k": np.arange(-3, 3), "level": 4 * mV})
        group.gain = "i**2"
    b2.Network(ours, theirs).run(1 * ms, namespace={})
    for k in range(len(expressions)):
        assert ours.state(f"y{k}")[:] == pytest.approx(theirs.state(f"y{k}")[:], rel=1e-13)


def test_targets_see_both_ends_the_indices_and_a_weight_with_units():
    model = "done : boolean\nw : volt\ngain : 1\nscaled = gain*10 : 1\ncode : integer"
    targets = "w_post += w*scaled_pre + w*scaled_post; code = 10*i + j"
    group = dca.MarkovGroup(
        3,
        model,
        {"go": Transition(**ONCE, effect="done = True; gain += 1", targets=targets)},
        connectivity=np.array([[0, 0, 0], [0.5, 2, 0], [0, 0, 0]]) * mV,
    )
    group.done, group.gain = [True, False, True], [1, 2, 0]
    b2.Network(group).run(1 * ms, namespace={})
    assert group.w / mV == pytest.approx([0.5 * 40, 2 * 60, 0])
    assert group.code[:].tolist() == [10, 11, 0]


def test_random_functions_have_their_laws_and_separate_draws():
    effect = "a = rand(); b = rand(); c = randn(); d = poisson(3.5); done = True"
    model = "a : 1\nb : 1\nc : 1\nd : integer\ndone : boolean"
    group = dca.MarkovGroup(100_000, model, {"go": Transition(**ONCE, effect=effect)}, seed=1)
    b2.Network(group).run(1 * ms, namespace={})
    a, b, c, d = (group.state(name)[:] for name in "abcd")
    for samples, mean in [(a, 0.5), (a * b, 0.25), (c**2, 1), (d, 3.5), ((d - 3.5) ** 2, 3.5)]:
        assert_mean(samples, mean)


def test_statements_see_the_exact_time():
    """Shot noise that decays between its events, against Campbell's theorem."""
    effect = "v = v*exp(-(t - last)/(10*ms)) + 1; last = t"
    transitions = {"input": Transition(300 * Hz, effect=effect, spike=True)}
    group = dca.MarkovGroup(20_000, "v : 1\nlast : second", transitions, seed=1, dt=200 * ms)
    _, exact, network = monitored(group)
    network.run(200 * ms, namespace={})
    v = group.v[:] * np.exp(-(0.2 - group.last_[:]) / 0.01)
    assert_mean(v, 3.0)
    assert_mean((v - 3) ** 2, 1.5, detects=0.1)
    assert group.last_[exact.i[-1]] == exact.t_[-1]


def test_a_timed_array_on_the_grid_is_exact_for_any_dt():
    rates = np.array([[100, 0], [0, 300], [500, 100]])

    def counts(dt):
        stimulus = b2.TimedArray(rates * Hz, dt=30 * ms)
        group = counter(4000, "stimulus(t, i % 2)", dt=dt)
        b2.Network(group).run(120 * ms, namespace={"stimulus": stimulus})
        return group.n[:]

    coarse = counts(30 * ms)
    assert_mean(coarse.reshape(-1, 2), 0.03 * (rates.sum(axis=0) + rates[-1]))
    assert (counts(0.1 * ms) == coarse).all()


def test_rates_follow_linked_and_summed_variables():
    source = b2.NeuronGroup(2, "x : Hz", dt=10 * ms)
    source.run_regularly("x = (i + 1)*100*Hz*int(t > 95*ms)")
    linked = counter(2000, "r", "r : Hz (linked)", dt=10 * ms)
    linked.r = b2.linked_var(source, "x", index=np.arange(2000) % 2)
    summed = counter(2000, "r", "r : Hz", dt=10 * ms)
    synapses = b2.Synapses(source, summed, "r_post = x_pre : Hz (summed)")
    synapses.connect(i=np.arange(2000) % 2, j=np.arange(2000))
    b2.Network(source, linked, summed, synapses).run(300 * ms, namespace={})
    for group in (linked, summed):
        assert_mean(group.n[:].reshape(-1, 2), [20, 40])


def test_constants_come_from_the_run_and_can_change():
    group = counter(2000, "speed", dt=100 * ms)
    network = b2.Network(group)
    for speed in (100 * Hz, 300 * Hz):  # noqa: B007 - read by the model
        network.run(100 * ms)
    assert_mean(group.n[:], 40)


@pytest.mark.parametrize("method", ["auto", "composition_rejection", "tree"])
def test_rates_far_apart_run_to_extinction_in_order(method):
    transitions = {"die": Transition("r", condition="alive", effect="alive = False", spike=True)}
    model = "r : Hz (constant)\nalive : boolean"
    group = dca.MarkovGroup(30_000, model, transitions, method=method, seed=1, dt=1e7 * second)
    rates = np.tile([1e9, 0.1, 1e-6], 10_000)
    group.r, group.alive = rates * Hz, True
    _, exact, network = monitored(group)
    network.run(1e8 * second, namespace={})
    assert (exact.count == 1).all() and (np.diff(exact.t_) >= 0).all()
    assert_mean((exact.t_[np.argsort(exact.i)] * rates).reshape(-1, 3), 1.0)


def test_minus_zero_is_a_rate_of_zero():
    group = counter(2, "r", "r : Hz")
    group.r = [-0.0, 1e4] * Hz
    network = b2.Network(group)
    network.run(10 * ms, namespace={})
    assert group.n[0] == 0 < group.n[1]
    group.r = -0.0 * Hz
    events = group.num_events
    network.run(10 * ms, namespace={})
    assert group.num_events == events


@pytest.mark.parametrize("bad", [-1.0, np.inf, np.nan])
def test_a_bad_rate_names_its_cause_and_the_run_can_go_on(bad):
    transitions = {
        "spoil": Transition(
            "1/ms", condition="armed", effect="armed = False", targets="r = bad", spike=True
        ),
        "tick": Transition("r", spike=True),
    }
    wiring = np.array([[0, 0, 1], [0, 0, 0], [0, 0, 0]])
    group = dca.MarkovGroup(3, "r : Hz\narmed : boolean", transitions, wiring, seed=1, dt=50 * ms)
    group.namespace["bad"] = bad * Hz
    group.armed[0], group.r[1] = True, 5000 * Hz
    _, exact, network = monitored(group)
    error = error_of_run(network, 100 * ms)
    assert isinstance(error, ValueError) and "transition 'tick' of neuron 2" in str(error)
    assert str(error_of_run(network, 100 * ms)) == str(error)
    group.r[2] = 1000 * Hz
    network.run(100 * ms, namespace={})
    when = float(re.search(r"t = (\S+) s", str(error))[1])
    assert exact.t_[exact.i == 0] == pytest.approx([when]) and exact.t_[exact.i == 2][0] > when
    assert len(exact) == group.num_events and (np.diff(exact.t_) > 0).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_removed_input_leaves_no_remainder(dtype):
    transitions = {
        "rise": Transition("s*Hz", condition="not on", effect="on = True", targets="s += w"),
        "fall": Transition("1*kHz", condition="on", effect="on = False", targets="s -= w"),
    }
    W = np.zeros((8, 8))
    W[:7, 7] = 0.1
    group = dca.MarkovGroup(8, "on : boolean\ns : 1", transitions, W, seed=1, dtype={"s": dtype})
    group.on[:7] = True
    group.s = group.on[:] @ W
    b2.Network(group).run(50 * ms, namespace={})
    assert group.s[7] == 0 and group.event_counts["fall"] == 7


@pytest.mark.parametrize(
    ("dtype", "start", "amount", "end"),
    [
        (np.float64, -np.inf, 1, -np.inf),
        (np.float32, np.inf, -1, np.inf),
        (np.float64, 1, np.inf, np.inf),
        (np.float64, 0, 1e308, np.inf),
        (np.float32, 0, -3e38, -np.inf),
    ],
)
def test_exact_sums_treat_infinity_as_plain_sums_do(dtype, start, amount, end):
    send = Transition("i*kHz", effect="x -= 1", targets="x += amount")
    options = {"seed": 1, "dtype": dtype, "namespace": {"amount": amount}}
    group = dca.MarkovGroup(2, "x : 1", {"send": send}, np.array([[0, 0], [1, 0]]), **options)
    group.x[0] = start
    network = b2.Network(group)
    network.run(20 * ms, namespace={})
    assert group.x[0] == end
    group.x[0], group.namespace["amount"], before = 0, 1, group.num_events
    network.run(20 * ms, namespace={})
    assert group.x[0] == group.num_events - before > 0


@pytest.mark.parametrize(
    ("name", "model", "own", "of_the_run", "warned"),
    [
        ("w", "", {"w": 5}, {}, True),
        ("w", "", {}, {"w": 5}, True),
        ("w", "w : 1", {}, {}, True),
        ("j", "", {"j": 5}, {}, True),
        ("i", "", {"i": 5}, {}, True),
        ("x_pre", "", {"x_pre": 5}, {}, True),
        ("y", "y : 1", {"y": 5}, {}, True),
        ("y", "y : 1", {}, {"y": 5}, True),
        ("w", "", {}, {"w": np.eye(2)}, False),
        ("j", "", {}, {"j": 5}, False),
        ("i", "", {}, {"i": 5}, False),
    ],
)
def test_a_hidden_name_gets_a_warning(name, model, own, of_the_run, warned):
    send = Transition("0*Hz", targets=f"x += {name}")
    with warnings_of_brian() as said:
        group = dca.MarkovGroup(2, f"x : 1\n{model}", {"send": send}, np.eye(2), namespace=own)
        b2.Network(group).run(0 * ms, namespace=of_the_run)
    assert any(f"'{name}'" in text for text in said) == warned


def ring(size):
    """Each state can step forwards or jump to 0, and tells its target when it does."""
    rules = {}
    for k in range(size):
        options = {"condition": f"x == {k}", "targets": "heard += 1"}
        rules[f"on_{k}"] = Transition((k + 1) * 100 * Hz, effect=f"x = {(k + 1) % size}", **options)
    return rules | {"back": Transition(50 * Hz, condition="x > 4", effect="x = 0")}


@pytest.mark.parametrize("refractory", [False, 0 * ms], ids=["discrete", "continuous"])
def test_a_model_of_many_transitions_has_the_right_law(refractory):
    size, wiring = 19, sparse.eye_array(400_000, k=1) + sparse.eye_array(400_000, k=-399_999)
    model = "x : integer\nheard : integer", ring(size), wiring
    group = dca.MarkovGroup(400_000, *model, refractory=refractory, seed=1)
    b2.Network(group).run(30 * ms, namespace={})

    def law(speed):
        chain = MasterEquation(0, lambda x: [((x + 1) * speed, (x + 1) % size), (50 * (x > 4), 0)])
        return chain.law(0.03)

    assert_counts(np.bincount(group.x[:], minlength=size), law(100), wrong=law(105))
    assert group.heard[:].sum() == group.num_events - group.event_counts["back"]


@pytest.mark.parametrize("printer", [DiscretePrinter, ContinuousPrinter])
def test_no_printed_function_grows_with_the_model(printer):
    def lengths(size):
        group = dca.MarkovGroup(1, "x : integer\nheard : integer", ring(size), refractory=ms)
        source = printer(Translator(group, {}).model(ring(size)), "0").source()
        return [len(list(ast.walk(node))) for node in ast.parse(source).body]

    small, large = lengths(31), lengths(127)
    assert sum(large) < 4.1 * sum(small) and max(large) < 2 * max(small)


def test_auto_leaves_the_dca_when_the_rates_outgrow_it():
    def build(dt, method="auto"):
        transitions = {"grow": Transition("(n + 1)/second", effect="n += 1", spike=True)}
        return monitored(
            dca.MarkovGroup(3000, "n : integer", transitions, method=method, seed=1, dt=dt)
        )

    group, exact, network = build(1 * second)
    assert group.method == "dca"
    network.run(4 * second, namespace={})
    assert group.method == "composition_rejection"
    assert_mean(group.n[:], np.exp(4) - 1, detects=0.1)  # a Yule process: 22% more at a 5% error
    _, finer, network = build(10 * ms)
    network.run(4 * second, namespace={})
    assert train(finer) == train(exact)
    assert 'too many for method "dca"' in str(error_of_run(build(second, "dca")[2], 4 * second))


def test_the_dca_can_exchange_all_its_rates_at_once():
    group = counter(6000, "r", "r : Hz", method="dca", dt=1 * second)
    network = b2.Network(group)
    for offset in (1, 1.5):
        group.r = (np.arange(6000) % 60 + offset) * Hz
        network.run(1 * second, namespace={})
    assert_mean(group.n[:] / (2 * (np.arange(6000) % 60) + 2.5), 1.0)


MODEL = "v : volt\nn : integer\nc : 1 (constant)\ng : 1 (shared)\nsub = 2*n : 1"


@b2.check_units(x=1, result=1)
def custom(x):
    return x


@pytest.mark.parametrize(
    ("parts", "kind", "message"),
    [
        ({"rate": "5"}, DimensionMismatchError, "hertz|Hz"),
        ({"rate": "v*Hz"}, DimensionMismatchError, "expected unit"),
        ({"rate": "tau"}, DimensionMismatchError, "expected unit"),
        ({"rate": 5 * ms}, DimensionMismatchError, "hertz"),
        ({"rate": -5 * Hz}, ValueError, "non-negative"),
        ({"rate": "missing*Hz"}, NameError, "missing"),
        ({"rate": "rand()*Hz"}, ValueError, "not in a rate"),
        ({"rate": "custom(n)*Hz"}, TypeError, "'custom' is not supported"),
        ({"rate": "plain(n)*Hz"}, TypeError, "'plain' is not supported"),
        ({"rate": "exp(n, n)*Hz"}, TypeError, "takes 1 argument"),
        ({"rate": "exp*Hz"}, TypeError, "must be called"),
        ({"rate": "n_post*Hz"}, NameError, "n_post"),
        ({"rate": "1*Hz +"}, SyntaxError, "syntax"),
        ({"rate": "__import__('os').getpid()*Hz"}, SyntaxError, "not the name of a function"),
        ({"rate": "'1'*Hz"}, SyntaxError, "not a number"),
        ({"rate": "n[0]*Hz"}, SyntaxError, "indexing"),
        ({"condition": "n"}, TypeError, "not a boolean"),
        ({"condition": "v > 1"}, DimensionMismatchError, "v"),
        ({"effect": "v += 1"}, DimensionMismatchError, "v"),
        ({"effect": "c = 1"}, ValueError, "'c': it is a constant"),
        ({"effect": "tau = 1*ms"}, ValueError, "'tau': it is a constant"),
        ({"effect": "tau *= 2; v = tau*mV/ms"}, ValueError, "'tau': it is a constant"),
        ({"effect": "N = 1"}, ValueError, "'N': it is a constant"),
        ({"effect": "t = 0*ms"}, ValueError, "'t': it is a constant"),
        ({"effect": "g = 1"}, ValueError, "shared"),
        ({"effect": "sub = 1"}, ValueError, "subexpression"),
        ({"effect": "m = 1"}, ValueError, "'m': .* not a state variable"),
        ({"effect": "n += w"}, NameError, '"w"'),
        ({"effect": "import os"}, ValueError, "Parsing"),
        ({"targets": "w = 1"}, ValueError, "'w'"),
        ({"targets": "n_pre = 1"}, ValueError, "belongs to the source"),
        ({"targets": "n_post += w"}, TypeError, "truncate"),
    ],
)
def test_faults_are_refused_before_the_run_with_the_transitions_name(parts, kind, message):
    transitions = {"good": Transition("1/ms"), "odd": Transition(**{"rate": "1/ms"} | parts)}
    with pytest.raises(kind, match=f"(?s)transition 'odd'.*({message})"):
        group = dca.MarkovGroup(2, MODEL, transitions, connectivity=np.eye(2) / 2)
        try:
            namespace = {"tau": 1 * ms, "custom": custom, "plain": lambda x: x}
            b2.Network(group).run(0 * ms, namespace=namespace)
        except b2.BrianObjectException as error:
            raise error.__cause__ from None


@given(
    st.lists(
        st.sampled_from([*"n v c ms 1 ( ) + * ** - = += ; , < and not exp . ' # \n".split(" ")])
    )
)
def test_any_text_is_accepted_or_refused_with_the_transitions_name(words):
    try:
        dca.MarkovGroup(1, MODEL, {"odd": Transition("1/ms", effect=" ".join(["n", "=", *words]))})
    except (SyntaxError, TypeError, ValueError, DimensionMismatchError) as error:
        assert "transition 'odd'" in str(error)


def test_bad_models():
    tick = {"tick": Transition("1/ms")}
    for model, transitions, message in [
        ("active : boolean", tick, "cannot be called 'active'"),
        ("v : 1 (unless refractory)", tick, "flag"),
        ("v : 1", {}, "1 to 256 transitions"),
        ("v : 1", {"tick": "1/ms"}, "Transition"),
        ("v : 1", [Transition("1/ms")], "must be a dict"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            dca.MarkovGroup(1, model, transitions)
    unlinked = b2.Network(counter(1, "r", "r : Hz (linked)"))
    assert "linked_var" in str(error_of_run(unlinked))


def test_a_second_process_reuses_the_compiled_model():
    group = counter(5, "speed")
    b2.Network(group).run(1 * ms, namespace={"speed": 1 * Hz})
    script = """
from tests.brian.neurons.test_language import *
group = counter(70, "speed")
b2.Network(group).run(1*ms, namespace={"speed": 9000*Hz})
print(group.num_events > 0)
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.stdout.split() == [b"True"] and b"compiling" not in done.stderr
