"""Linear equations against the matrix exponential, and beside a NeuronGroup in a network."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, mV, second
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize

import brian2_dca as dca
from brian2_dca import Transition
from tests.brian.neurons.support import monitored
from tests.statistics import assert_mean

#: A chain of four with a constant drive, a pair that drive each other, and an integrator.
SYSTEM = """
da/dt = (1 - a)*ra : 1
db/dt = 2*a*Hz - b*rb : 1
dc/dt = (b*Hz)*3 - rc*c : 1
dd/dt = -(d*rd - c/second) : 1
dv/dt = -v*ra - 1e-3*rb*u/nA*mV : volt
du/dt = 1e3*rc*v/mV*nA - u*rd : amp
dq/dt = a*Hz : 1
ra : Hz (constant)
rb : Hz (constant)
rc : Hz (constant)
rd : Hz (constant)
level : volt
"""
UNITS = np.array([1, 1, 1, 1, 1e-3, 1e-6, 1, 1])
START = np.array([0.3, -1, 2, 0.5, 1, -0.4, 0, 1])


def matrix_of(ra, rb, rc, rd):
    matrix = np.diag([-ra, -rb, -rc, -rd, -ra, -rd, 0, 0.0])
    matrix[[0, 1, 2, 3, 4, 5, 6], [7, 0, 1, 2, 5, 4, 0]] = ra, 2, 3, 1, -rb, rc, 1
    return matrix


def system(rates, dt):
    dip = Transition(condition="v + 1e-3*u*mV/nA < level", effect="level = -inf*mV", spike=True)
    group = dca.MarkovGroup(len(rates), SYSTEM, {"dip": dip}, dt=dt)
    group.set_states(dict(zip(["ra", "rb", "rc", "rd"], np.transpose(rates), strict=True)), False)
    group.set_states(dict(zip("abcdvuq", START * UNITS, strict=False)), False)
    group.level = -np.inf * mV
    return monitored(group)


def test_states_follow_the_matrix_exponential_for_equal_close_and_distant_rates():
    levels = [0, 1, 1 + 1e-13, 1 + 1e-7, 1.01, 1.3, 40, 3000, -0.2]
    rates = np.random.default_rng(1).choice(levels, (300, 4))
    rates[:3] = [[1] * 4, [0] * 4, [40] * 4]
    rates[:, 1:3] = np.abs(rates[:, 1:3])
    group, _, network = system(rates, 5 * second)
    for duration in (1e-3, 0.05, 0.4, 3):
        network.run(duration * second, namespace={})
        found = np.transpose([group.state(name, False)[:] for name in "abcdvuq"]) / UNITS[:7]
        expected = [linalg.expm(matrix_of(*x) * network.t_) @ START for x in rates]
        assert found == pytest.approx(np.array(expected)[:, :7], rel=1e-10, abs=2e-11)


def test_an_oscillation_that_barely_reaches_a_condition_or_barely_misses_it():
    rates = [1, 20, 20, 1]

    def path(t):
        return (linalg.expm(matrix_of(*rates) * t) @ START)[4:6].sum()

    lowest = optimize.minimize_scalar(path, bounds=(0.1, 0.3), options={"xatol": 1e-12})
    group, exact, network = system([rates] * 2, 10 * second)
    group.level = lowest.fun * np.array([1 - 1e-4, 1 + 1e-4]) * mV
    network.run(10 * second, namespace={})
    first = optimize.brentq(lambda t: path(t) - lowest.fun * (1 - 1e-4), 0.1, lowest.x, xtol=1e-16)
    assert exact.i.tolist() == [0] and exact.t_[0] == pytest.approx(first, rel=1e-11)


TWINS = """dv/dt = (gain*g + bias + outside - v)/tau : 1
           dg/dt = -g/(3*ms) : 1
           tau : second
           gain : 1 (shared)
           outside : 1 (linked)"""


class Twin:
    """A group with all kinds of readers and writers. Ours never has an event of its own."""

    def __init__(self, ours):
        options = {"dt": 1 * ms, "namespace": {"bias": 0.5}}
        if ours:
            group = dca.MarkovGroup(5, TWINS, {"never": Transition("0*Hz*v")}, **options)
        else:
            group = b2.NeuronGroup(5, TWINS, method="exact", **options)
        slow = b2.NeuronGroup(5, "level : 1\ntotal : 1\nseen : 1 (linked)\nheard : 1", dt=4 * ms)
        slow.run_regularly("level = 1 - level; heard += seen", when="end")
        group.outside, slow.seen = b2.linked_var(slow, "level"), b2.linked_var(group, "v")
        group.tau, group.gain, group.v = "(4 + i)*ms", 2, "i"
        source = b2.SpikeGeneratorGroup(2, [0, 1], [1, 2.5] * ms, period=5 * ms, dt=0.5 * ms)
        inputs = b2.Synapses(source, group[1:], on_pre="g += 1; v *= 0.5", dt=0.5 * ms)
        inputs.connect(i=[0, 0, 1], j=[0, 2, 3])
        inputs.delay = "j*0.5*ms"
        summed = b2.Synapses(group, slow, "total_post = g_pre : 1 (summed)", dt=4 * ms)
        summed.connect(j="i")
        group[:1].run_regularly("g += v", dt=7 * ms)
        self.group, self.slow, self.monitor = group, slow, b2.StateMonitor(group[2:], "v", [1])
        self.network = b2.Network(group, slow, source, inputs, summed, self.monitor)

    def results(self):
        slow = [self.slow.heard[:], self.slow.total[:]]
        return np.concatenate([self.group.v[:], self.group.g[:], self.monitor.v[0], *slow])

    def run(self, duration=6):
        self.network.run(duration * ms, namespace={})

    def set_state(self):
        self.group.v[1] += 1

    def set_coefficients(self):
        self.group.tau[3] *= 1.5
        self.group.gain += 1

    def set_constant(self):
        self.group.namespace["bias"] += 1

    def pause(self):
        self.group.active = False
        self.run(4)
        self.group.active = True

    def detour(self):
        self.network.store()
        self.set_coefficients()
        self.run(3)
        self.network.restore()

    def poke_during_a_run(self):
        def poke():
            self.set_state()
            self.set_coefficients()

        self.network.add(operation := b2.NetworkOperation(poke, dt=2 * ms, when="before_start"))
        self.run()
        self.network.remove(operation)

    def keep_an_array(self):
        kept = self.group.v[:]

        def poke():
            kept[2] += kept[4]

        self.network.add(operation := b2.NetworkOperation(poke, dt=3 * ms, when="after_resets"))
        self.run()
        self.network.remove(operation)


ACTIONS = """run set_state set_coefficients set_constant pause detour poke_during_a_run
    keep_an_array""".split()


@settings(max_examples=2)
@given(st.permutations(ACTIONS))
def test_a_script_gives_what_it_gives_with_a_neuron_group(actions):
    twins = Twin(True), Twin(False)
    for action in [*actions, "run"]:
        for twin in twins:
            getattr(twin, action)()
        assert twins[0].results() == pytest.approx(twins[1].results(), rel=1e-9), action


def test_shot_noise_in_single_precision_and_a_clock_that_is_set_back():
    """Campbell's theorem gives the mean and the variance."""
    transitions = {"input": Transition(300 * Hz, effect="v += 1")}
    model = "dv/dt = -v/(10*ms) : 1"
    group = dca.MarkovGroup(40_000, model, transitions, seed=1, dtype=np.float32, dt=10 * ms)
    network = b2.Network(group)
    for _ in range(2):
        network.t_ = 0.0
        network.run(10 * ms, namespace={})
    assert_mean(group.v[:], 3 * (1 - np.exp(-2)))
    assert_mean((group.v[:] - 3 * (1 - np.exp(-2))) ** 2, 1.5 * (1 - np.exp(-4)))


def test_a_step_without_events_touches_only_the_neurons_that_are_watched():
    group, _, network = system(np.ones((50, 4)), 1 * ms)
    shown = []

    @b2.network_operation(dt=5 * ms, when="end")
    def look():
        shown.append(np.flatnonzero(group.variables["a"].raw != 0.3).tolist())

    network.add(b2.StateMonitor(group[10:], "b", [2, 7]), look)
    network.run(10 * ms, namespace={})
    assert shown == [[], [12, 17]] and (group.a[:] > 0.3).all()
