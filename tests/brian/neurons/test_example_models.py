"""The models of the examples against their master equations, under every sampler."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, second
from scipy import integrate, sparse

import brian2_dca as dca
from brian2_dca.sampling import METHODS
from examples import epidemic, wilson_cowan
from tests.brian.neurons.support import copies, count_states
from tests.statistics import MasterEquation, assert_counts, assert_mean


class WilsonCowan:
    example, auto, observed = wilson_cowan, "composition_rejection", ["firing"]
    weights = np.array([[0.3, 0.7, 0.2], [0.0, 0.0, 0.9], [-0.6, -0.25, 0.0]])
    parameters = {"alpha": 1 * Hz, "beta": 2 * Hz}
    initial, start, varied = {"s": 0.4}, ((0,),) * 3, "beta"

    def moves(self, state, alpha, beta):
        firing = np.ravel(state)
        for k, s in enumerate(0.4 + firing @ self.weights):
            rate = alpha if firing[k] else beta * np.tanh(max(s, 0))
            yield rate, (*state[:k], (1 - state[k][0],), *state[k + 1 :])


class QuantisedStein:
    """It leaks towards 0 in random steps, and so is a Markov chain."""

    MODEL = "v : 1"
    TRANSITIONS = {
        "drive": dca.Transition("nu", condition="v < 1", effect="v = clip(v + w_drive, v_min, 1)"),
        "leak": dca.Transition(
            "clip(abs(v)/quantum, 1, inf)/tau",
            condition="v != 0 and v < 1",
            effect="v -= clip(v, -quantum, quantum)",
        ),
        "fire": dca.Transition(
            "1/tau_f",
            condition="v >= 1",
            effect="v = 0",
            targets="v_post = clip(v_post + w*int(v_post < 1), v_min, 1)",
            spike=True,
        ),
    }
    example = property(lambda self: self)
    auto, observed = "composition_rejection", ["v"]
    weights = np.array([[0.25, 0.75], [-0.5, 0.0]])
    parameters = {"nu": 3 * Hz, "w_drive": 0.5, "v_min": -0.5, "quantum": 0.5}
    parameters |= {"tau": 0.5 * second, "tau_f": 0.25 * second}
    initial, start, varied = {"v": 0}, ((0,),) * 2, "nu"

    def moves(self, state, nu, w_drive, v_min, quantum, tau, tau_f):
        for k, (v,) in enumerate(state):
            before, after = state[:k], state[k + 1 :]
            if v >= 1:
                reset = zip(np.ravel([*before, (0,), *after]), self.weights[k], strict=True)
                yield (
                    1 / tau_f,
                    tuple((u if u >= 1 else min(max(u + w, v_min), 1),) for u, w in reset),
                )
            else:
                yield nu, (*before, (min(v + w_drive, 1),), *after)
                leaked = np.sign(v) * max(abs(v) - quantum, 0)
                yield (v != 0) * max(abs(v) / quantum, 1) / tau, (*before, (leaked,), *after)


class Epidemic:
    example, auto, observed = epidemic, "dca", ["infected", "immune"]
    weights = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    parameters = {"imported": 0.5 * Hz, "beta": 3 * Hz, "healing": 1.5 * Hz, "waning": 2 * Hz}
    initial, start, varied = {"exposure": 0}, ((0, 0),) * 3, "healing"

    def moves(self, state, imported, beta, healing, waning):
        exposure = np.array(state)[:, 0] @ self.weights
        for k, person in enumerate(state):
            rate, after = {
                (0, 0): (imported + beta * exposure[k], (1, 0)),
                (1, 0): (healing, (0, 1)),
                (0, 1): (waning, (0, 0)),
            }[person]
            yield rate, (*state[:k], after, *state[k + 1 :])


def chain_of(case, factor=1.0):
    values = {name: float(value) for name, value in case.parameters.items()}
    values[case.varied] *= factor
    return MasterEquation(case.start, lambda state: case.moves(state, **values))


CASES = [WilsonCowan(), QuantisedStein(), Epidemic()]
#: Each pair is a kernel to compile. A model meets its default sampler, and a third of all.
PAIRS = [
    (case, x) for k, case in enumerate(CASES) for x in dict.fromkeys([case.auto, *METHODS[k::3]])
]


@pytest.mark.parametrize(("case", "method"), PAIRS, ids=lambda x: getattr(x, "observed", [x])[0])
def test_transient_and_stationary_law(case, method):
    size, count, samples = len(case.weights), 60, 1500
    group = dca.MarkovGroup(
        size * count,
        case.example.MODEL,
        case.example.TRANSITIONS,
        connectivity=copies(case.weights, count),
        namespace=case.parameters,
        method="auto" if method == case.auto else method,
        seed=1,
        dt=0.75 * second,
    )
    start = dict.fromkeys(case.observed, 0) | case.initial
    restart = b2.NetworkOperation(lambda: group.set_states(start), clock=group.clock)
    monitor = b2.StateMonitor(group, case.observed, record=True, when="end")
    network = b2.Network(group, restart, monitor)
    network.run(samples * group.clock.dt, namespace={})
    restart.active = False
    group.clock.dt = 7.5 * second  # far longer than these chains remember
    network.run((samples + 1) * group.clock.dt, namespace={})

    records = np.array([getattr(monitor, name) for name in case.observed])
    right, wrong = chain_of(case), chain_of(case, 1.05)
    transient = count_states(right, records[..., :samples])
    stationary = count_states(right, records[..., -samples:])
    assert_counts(transient, right.law(0.75), wrong=wrong.law(0.75))
    assert_counts(stationary, right.stationary(), wrong=wrong.stationary())
    assert group.method == method


def wilson_cowan_group(weights, **options):
    model, transitions, parameters = (
        wilson_cowan.MODEL,
        wilson_cowan.TRANSITIONS,
        wilson_cowan.PARAMETERS,
    )
    return dca.MarkovGroup(
        weights.shape[0], model, transitions, weights, namespace=parameters, **options
    )


def test_a_large_network_follows_the_rate_equations():
    size, w_e, w_i, drive = 1000, 0.5, 0.3, 0.05
    weights = np.repeat([w_e, -w_i], size)[:, None] / size * np.ones(2 * size)
    group = wilson_cowan_group(weights, seed=1, dt=4 * ms)
    restart = b2.NetworkOperation(
        lambda: group.set_states({"firing": False, "s": drive}), dt=20 * ms
    )
    monitor = b2.StateMonitor(group, "firing", record=True, when="end")
    b2.Network(group, restart, monitor).run(30 * 20 * ms, namespace={})

    def change(t, x):
        return -0.1 * x + (1 - x) * np.tanh((w_e - w_i) * x + drive)

    times = [4, 8, 12, 16, 20]
    expected = integrate.solve_ivp(change, (0, 20), [0.0], t_eval=times, rtol=1e-9).y[0]
    assert_mean(monitor.firing.mean(axis=0).reshape(30, 5), expected)


def test_a_silent_network_is_really_silent_after_a_hundred_million_events():
    rng = np.random.default_rng(1)
    # Three neurons blink on their own and send weights of very different sizes to a fourth.
    weights = np.zeros((4, 4))
    weights[:3, 3] = rng.random(3) * [1e3, -1, 1e-4]
    group = wilson_cowan_group(weights, seed=1, dt=1000 * second)
    group.s[:3] = 5
    network = b2.Network(group)
    while group.num_events < 10**8:
        network.run(20_000 * second, namespace={})
    group.s[:3] = 0
    network.run(1000 * second, namespace={})
    events = group.num_events
    assert not group.firing[:].any() and not group.s[:].any()
    group.clock.dt = network.t
    network.run(100 * network.t, namespace={})
    assert group.num_events == events


def test_input_summed_by_a_script_leaves_no_remainder_either():
    rng = np.random.default_rng(2)
    weights = sparse.random_array((300, 300), density=0.1, rng=rng) * 0.005
    group = wilson_cowan_group(weights, seed=1, dt=100 * ms)
    group.firing = rng.random(300) < 0.5
    group.s = group.firing[:] @ weights
    b2.Network(group).run(20 * second, namespace={})
    assert group.event_counts["rise"] > 100
    assert not group.firing[:].any() and not group.s[:].any()


@pytest.mark.parametrize("method", METHODS)
def test_every_sampler_replays_across_dt_and_a_restore(method):
    def final_state(dt, split):
        group = wilson_cowan_group(copies(WilsonCowan.weights, 20), method=method, seed=1, dt=dt)
        group.s = 0.4
        network = b2.Network(group)
        if split:
            network.run(200 * ms, namespace={})
            network.store()
            network.run(100 * ms, namespace={})
            network.restore(restore_random_state=True)
        network.run(1 * second - network.t, namespace={})
        return group.event_counts, group.s[:].tolist()

    assert final_state(100 * ms, split=False) == final_state(1 * ms, split=True)
