"""Windows, strict order and threads give one trajectory, and it is that of a plain event queue."""

import heapq
import math
from fractions import Fraction

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, second
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import brian2_dca as dca
from brian2_dca.jit.frames import Buffer
from brian2_dca.markov.continuous import stepper
from tests.brian.neurons.support import error_of_run, monitored, train
from tests.brian.step.support import poisson_count, warnings_of_brian

SIZE = 300


def wiring(scale):
    rng = np.random.default_rng(1)
    ends = np.repeat(np.arange(SIZE), 30), rng.integers(SIZE, size=30 * SIZE)
    return sparse.coo_array((scale * np.where(ends[0] < 0.8 * SIZE, 1, -4.0), ends), (SIZE, SIZE))


def escape(**options):
    send = {"targets": "v += w*(0.5 + rand())", "spike": True, "delay": 1.5 * ms}
    fire = {"fire": dca.Transition("30*Hz*exp(v)", **send)}
    model = "dv/dt = -v/(20*ms) : 1"
    return dca.MarkovGroup(SIZE, model, fire, wiring(0.1), refractory=2 * ms, **options)


def jumps(**options):
    """Many neurons fire at one instant, and each connection has its own delay."""
    matrix = wiring(0.1)
    delay = sparse.coo_array((1e-3 + matrix.col % 3 * 5e-4, matrix.coords), matrix.shape)
    send = {"effect": "v = 0.5", "targets": "v += w", "spike": True, "delay": delay}
    transitions = {
        "input": dca.Transition("2*kHz", effect="v += 0.04"),
        "fire": dca.Transition(condition="v > 1", **send),
    }
    model = "dv/dt = -v/(20*ms) : 1 (unless refractory)"
    return dca.MarkovGroup(SIZE, model, transitions, matrix, refractory=2 * ms, **options)


def currents(**options):
    model = "dv/dt = (g + 1.1 - v)/(20*ms) : 1 (unless refractory)\ndg/dt = -g/(5*ms) : 1"
    send = {"effect": "v = 0", "targets": "g += w", "spike": True, "delay": 1 * ms}
    fire = {"fire": dca.Transition(condition="v > 1", **send)}
    group = dca.MarkovGroup(SIZE, model, fire, wiring(0.2), refractory=5 * ms, **options)
    group.v = np.linspace(0, 1, SIZE)
    return group


def outcome(build, durations=(300,), dt=1, others=lambda group: [], **options):
    group, exact, network = monitored(build(seed=1, dt=dt * ms, **options))
    network.add(others(group))
    for duration in durations:
        network.store()
        network.run(7 * ms, namespace={})
        network.restore(restore_random_state=True)
        network.run(duration * ms, namespace={})
    return train(exact), group.v[:].round(9).tolist(), group.event_counts


@pytest.mark.parametrize("build", [escape, jumps, currents])
def test_one_seed_gives_the_same_bits_whoever_computes_them_and_when(build, monkeypatch):
    def readers(group):
        look = b2.NetworkOperation(lambda: group.v[:].sum(), dt=3 * ms)
        return [look, b2.StateMonitor(group, "v", [7, 299]), b2.SpikeMonitor(group, "v")]

    expected = outcome(build)
    assert len(expected[0]) > 1000
    assert outcome(build, threads=2, dt=0.1, others=readers) == expected
    assert outcome(build, threads=3, dt=50, durations=(0.33, 99.67, 200)) == expected
    assert outcome(build, threads=64) == expected
    monkeypatch.setattr(stepper, "why_no_window", lambda *_: "a test says so")
    assert outcome(build, durations=(120, 180)) == expected


def test_an_interrupt_within_a_window_loses_nothing(monkeypatch):
    expected, reserve, calls = outcome(jumps), Buffer.reserve, []
    group, exact, network = monitored(jumps(seed=1, dt=300 * ms, threads=2))

    def interrupt(buffer, size):
        if group._engine.timeline.agenda.state.is_gathered and not calls:
            calls.append(size)
            raise KeyboardInterrupt
        reserve(buffer, size)

    monkeypatch.setattr(Buffer, "reserve", interrupt)
    with pytest.raises(KeyboardInterrupt):
        network.run(300 * ms, namespace={})
    network.store()
    network.restore(restore_random_state=True)
    network.run(300 * ms, namespace={})
    assert (train(exact), group.v[:].round(9).tolist(), group.event_counts) == expected


def test_the_earliest_fault_is_reported_by_any_number_of_threads():
    def message(threads):
        odd = {"odd": dca.Transition("(1 - t/last)*Hz")}
        group = dca.MarkovGroup(9, "last : second", odd, threads=threads, name="g", dt=1 * second)
        group.last = (5 + 0.01 * abs(np.arange(9) - 6)) * ms
        return str(error_of_run(b2.Network(group), 1 * second))

    assert "neuron 6" in message(1) and "t = 0.005 s" in message(1) == message(3)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"delay": 0 * ms}, "no delay"),
        ({"delay": 1 * ms, "targets": "v += v_pre"}, "v_pre, which changes"),
        ({}, "one stream"),
        ({"delay": 1 * ms}, None),
    ],
)
def test_a_model_without_a_window_says_that_it_runs_on_one_thread(options, reason):
    send = {"send": dca.Transition("1*Hz", **{"targets": "v += 1"} | options)}
    with warnings_of_brian() as said:
        group = dca.MarkovGroup(2, "v : 1", send, np.eye(2), threads=2)
        b2.Network(group).run(1 * ms, namespace={})
    assert len(said) == bool(reason) and all("one thread" in x and reason in x for x in said)


def test_a_dormant_group_has_no_turns_and_a_new_seed_starts_its_stream():
    fire = {"fire": dca.Transition("rate*exp(v)", spike=True)}
    group = dca.MarkovGroup(10_000, "dv/dt = -v/ms : 1\nrate : Hz", fire, seed=1, dt=1 * ms)
    group.rate[5] = 10_000 * Hz
    _, exact, network = monitored(group)
    network.run(1 * second, namespace={})
    turns = group._engine.timeline.counts
    assert np.delete(turns, 5).max() == 1 and len(exact) == poisson_count(10_000)
    group.seed, first = 1, exact.t_
    network.run(1 * second, namespace={})
    assert exact.t_[len(first) :] - 1 == pytest.approx(first, abs=1e-11)


TAU, STEP = Fraction(1, 100), Fraction(1, 2000)


def by_hand(edges, start, drives, pause, until):
    """Leaky neurons on one queue. A time is an origin plus an exact fraction, so ties are exact."""
    size, spikes, queue, sent = len(start), [], [], 0
    v, since = list(start), [(0.0, Fraction(0))] * size
    free = list(since)

    def real(time):
        return time[0] + float(time[1])

    def value(k, time):
        lag = real(time) - max(real(since[k]), real(free[k]))
        return v[k] if lag <= 0 else drives[k] + (v[k] - drives[k]) * math.exp(-lag / TAU)

    def crossing(k):
        base = max(since[k], free[k], key=real)
        if v[k] > 1 or drives[k] <= 1:
            return base if v[k] > 1 else (math.inf, 0)
        return real(base) + TAU * math.log((drives[k] - v[k]) / (drives[k] - 1)), Fraction(0)

    while True:
        k = min(range(size), key=lambda k: real(crossing(k)))
        if queue and queue[0][0] <= real(crossing(k)) and queue[0][0] < until:
            _, _, target, weight, time = heapq.heappop(queue)
            if real(time) >= real(free[target]):
                v[target], since[target] = value(target, time) + weight, time
        elif real(time := crossing(k)) < until:
            spikes.append((k, real(time)))
            v[k], since[k], free[k] = 0.0, time, (time[0], time[1] + pause * STEP)
            for source, target, weight, delay in edges:
                if source == k:
                    arrival, sent = (time[0], time[1] + delay * STEP), sent + 1
                    heapq.heappush(queue, (real(arrival), sent, target, weight, arrival))
        else:
            return spikes


NEURON = st.integers(0, 4)
EDGE = st.tuples(NEURON, NEURON, st.sampled_from([-0.7, 0.3, 0.55, 1.2]), st.integers(0, 6))


@settings(max_examples=60)
@given(
    st.lists(EDGE, min_size=4, max_size=16, unique_by=lambda edge: edge[:2]),
    st.lists(st.sampled_from([0.0, 0.5, 1.5]), min_size=5, max_size=5),
    st.lists(st.sampled_from([0.0, 0.9, 1.4]), min_size=5, max_size=5),
    st.sampled_from([2, 3, 6]),
    st.sampled_from([0.1, 20]),
)
def test_small_networks_equal_a_plain_event_queue(edges, start, drives, pause, dt):
    drives = [x + 0.013 * k * (x > 1) for k, x in enumerate(drives)]  # no two drift alike
    i, j, weights, delays = np.transpose(edges)
    ends = i.astype(int), j.astype(int)
    delay = sparse.coo_array((delays * 5e-4, ends), (5, 5))
    send = {"effect": "v = 0", "targets": "v += w", "spike": True, "delay": delay}
    group = dca.MarkovGroup(
        5,
        "dv/dt = (drive - v)/(10*ms) : 1 (unless refractory)\ndrive : 1",
        {"fire": dca.Transition(condition="v > 1", **send)},
        sparse.coo_array((weights, ends), (5, 5)),
        refractory=pause * 0.5 * ms,
        dt=dt * ms,
    )
    group.v, group.drive = start, drives
    _, exact, network = monitored(group)
    network.run(99.75 * ms, namespace={})
    expected = by_hand(edges, start, drives, pause, 0.09975)
    assert exact.i.tolist() == [k for k, _ in expected]
    assert exact.t_ == pytest.approx([t for _, t in expected], abs=1e-12)
