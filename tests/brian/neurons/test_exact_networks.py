"""Networks of several groups with plasticity: against a plain queue, Brian2 and theory."""

import contextlib
import gc
import sys

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, second
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse

import brian2_dca as dca
from brian2_dca.brian.step.running import is_running
from brian2_dca.jit.frames import Buffer
from tests.brian.neurons import plain_queue
from tests.brian.neurons.support import retina, train
from tests.statistics import assert_mean


def assert_close(found, expected, tolerance):
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], 0, tolerance, err_msg=name)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sets(st.integers(0, 3)))
@example(1, set())
@example(2, {0, 1, 2, 3})
def test_random_networks_equal_a_plain_queue(seed, undelayed):
    case = plain_queue.drawn(seed, 0.2, undelayed)
    expected = plain_queue.by_hand(case, 0.2)
    assert len(expected["jumps t"]) > 5 and len(expected["currents t"]) > 5
    for dt in (0.1 * ms, 20 * ms):
        network, results = plain_queue.in_brian(case, dt)
        network.run(200 * ms, namespace={})
        assert_close(results(), expected, 1e-9)
        del network, results


@pytest.mark.parametrize("undelayed", [(), (0, 1, 2, 3)])
def test_brian_converges_to_the_same_as_its_step_falls(undelayed):
    case = plain_queue.drawn(3, 0.04, undelayed)

    def outcome(dt, prefix):
        network, results = plain_queue.in_brian(case, dt, prefix)
        network.run(40 * ms, namespace={})
        return results()

    exact = outcome(1 * ms, "Exact")
    assert len(exact["jumps t"]) + len(exact["currents t"]) > 8
    errors = []
    for dt in (0.02 * ms, 0.002 * ms):
        found = outcome(dt, "")
        errors.append([np.abs(found[x] - exact[x]).max() for x in ("jumps t", "currents t", "w0")])
    assert np.all(np.less(errors[1], np.divide(errors[0], 3))) and max(errors[1]) < 2e-5


def noisy_network(threads=1, delay="(1 + (i + j) % 3*0.5)*ms"):
    """Each group feeds the other, with random release and plasticity."""
    options = {"threshold": "v > 1", "reset": "v = 0", "refractory": 2 * ms}
    model = "dv/dt = -v/(20*ms) : 1 (unless refractory)"
    first = dca.ExactNeuronGroup(90, model, seed=1, threads=threads, name="first", **options)
    model = "dv/dt = (g + 1.05 - v)/(20*ms) : 1 (unless refractory)\ndg/dt = -g/(5*ms) : 1"
    second_ = dca.ExactNeuronGroup(50, model, seed=2, threads=threads, name="second", **options)
    source = dca.ExactPoissonGroup(40, 40 * Hz, seed=3, name="source")
    texts = {x: y.replace("INPUT", "g") for x, y in plain_queue.STDP.items()}
    plastic = dca.ExactSynapses(
        first, second_, **texts, namespace=plain_queue.NAMES, name="plastic"
    )
    plastic.connect(i="k for k in range(N_pre) if (7*k + 3*j) % 5 == 0")
    plastic.connect("(i + j) % 10 == 0")
    plastic.w, plastic.delay = "0.05 + 0.001*j", delay
    back = dca.ExactSynapses(
        second_, first[10:], on_pre="v -= 0.1*rand()", delay=2 * ms, name="back"
    )
    back.connect("(i + 2*j) % 7 == 0")
    feed = dca.ExactSynapses(source, first, on_pre="v += 0.3*int(rand() < 0.5)", name="feed")
    feed.connect("(i + j) % 4 == 0")
    drive = dca.ExactPoissonInput(first, "v", 100, 6 * Hz, 0.05)
    spikes = [dca.ExactSpikeMonitor(x, "v", name=f"{x.name}_spikes") for x in (first, second_)]
    network = b2.Network(first, second_, source, plastic, back, feed, drive, spikes)

    def results():
        found = {f"{x.name} {y}": np.array(getattr(x, y)) for x in spikes for y in ("i", "t_", "v")}
        return found | {"w": plastic.w[:].copy()}

    return network, results


@pytest.mark.parametrize("delay", ["(1 + (i + j) % 3*0.5)*ms", "1.5*ms", "(i % 2)*ms"])
def test_one_seed_gives_the_same_bits_for_any_threads_steps_runs_and_readers(delay, tmp_path):
    def outcome(durations=(300,), watched=False, dt=1, **options):
        b2.defaultclock.dt = dt * ms
        network, results = noisy_network(delay=delay, **options)
        if watched:
            monitors = [b2.StateMonitor(network["plastic"], ["w", "v_post"], [0, 5], dt=3 * ms)]
            network.add(monitors, b2.SpikeMonitor(network["first"]))
        for duration in durations:
            network.run(duration * ms, namespace={})
            if len(durations) > 1:
                network.store(filename=tmp_path / "state")
                del network, results
                gc.collect()  # so that the new objects get the same names
                network, results = noisy_network(delay=delay, **options)
                network.restore(filename=tmp_path / "state", restore_random_state=True)
        return results()

    expected = outcome()
    assert min(len(x) for x in expected.values()) > 300
    np.testing.assert_equal(outcome(threads=2, dt=0.1, watched=True), expected)
    np.testing.assert_equal(outcome((0.33, 99.67, 200), threads=3, dt=50), expected)


@pytest.mark.parametrize("delay", ["1.5*ms", "(i % 2)*ms"])
def test_interrupts_lose_nothing(delay, monkeypatch):
    """Each time that a buffer is asked for a new size, the run is broken off once."""
    network, results = noisy_network(delay=delay)
    network.run(300 * ms, namespace={})
    expected, reserve, seen = results(), Buffer.reserve, set()
    del network, results
    gc.collect()
    network, results = noisy_network(delay=delay, threads=2)
    network.run(0 * ms, namespace={})
    gc.freeze()  # each of hundreds of runs starts with a collection

    def interrupt(buffer, size):
        if sys.exc_info()[0] is None and is_running() and (id(buffer), size) not in seen:
            seen.add((id(buffer), size))
            raise KeyboardInterrupt
        reserve(buffer, size)

    while network.t < 299.99 * ms:
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(Buffer, "reserve", interrupt)
            network.run(300 * ms - network.t, namespace={})
        network.store()
        network.restore(restore_random_state=True)
    assert len(seen) > 5
    np.testing.assert_equal(results(), expected)


def test_stdp_between_independent_trains_drifts_by_its_window():
    rates, taus, sizes, duration = (20, 30), (0.02, 0.01), (1.0, -0.5), 10
    pre, post = (dca.ExactPoissonGroup(400, r * Hz, seed=r) for r in rates)
    synapses = dca.ExactSynapses(
        pre,
        post,
        """w : 1
           da/dt = -a/(20*ms) : 1 (event-driven)
           db/dt = -b/(10*ms) : 1 (event-driven)""",
        on_pre="a += 1; w += b",
        on_post="b -= 0.5; w += a",
    )
    synapses.connect(j="i")
    b2.Network(pre, post, synapses).run(duration * second, namespace={})
    filled = np.subtract(duration, taus)  # the traces start empty
    assert_mean(synapses.w[:], np.prod(rates) * np.sum(np.multiply(taus, sizes) * filled))


def counting(size, model="total : 1"):
    return dca.ExactNeuronGroup(size, model, seed=5)


def test_a_depressing_synapse_has_its_steady_state():
    source, sink = dca.ExactPoissonGroup(500, 40 * Hz, seed=1), counting(500)
    model = "dx/dt = (1 - x)/(100*ms) : 1 (event-driven)"
    synapses = dca.ExactSynapses(source, sink, model, "total += 0.3*x; x -= 0.3*x")
    synapses.connect(j="i")
    network = b2.Network(source, sink, synapses)
    network.run(1 * second, namespace={})
    sink.total = 0
    network.run(4 * second, namespace={})
    assert_mean(sink.total[:], 4 * 40 * 0.3 / (1 + 40 * 0.3 * 0.1), detects=0.02)


def test_stochastic_release_has_its_mean_and_variance():
    source = dca.ExactSpikeGeneratorGroup(1, [0] * 5, np.arange(5) * 1.37 * ms)
    sink = counting(40_000)
    synapses = dca.ExactSynapses(source, sink, on_pre="total += int(rand() < 0.3)")
    synapses.connect(n=4)
    b2.Network(source, sink, synapses).run(10 * ms, namespace={})
    assert_mean(sink.total[:], 20 * 0.3)
    assert_mean((sink.total[:] - 6) ** 2, 20 * 0.3 * 0.7)


def test_exact_poisson_input_is_shot_noise():
    group = counting(40_000, "dv/dt = -v/(10*ms) : 1")
    inputs = dca.ExactPoissonInput(group[100:], "v", 50, 20 * Hz, "0.2*rand()")
    network = b2.Network(group, inputs)
    network.run(100 * ms, namespace={})
    assert not group.v[:100].any() and group.num_events == 0
    assert_mean(group.v[100:], 1000 * 0.1 * 0.01)
    assert_mean((group.v[100:] - 1) ** 2, 1000 * 0.04 / 3 * 0.01 / 2)
    before, inputs.active = group.v[:].copy(), False
    network.run(10 * ms, namespace={})
    assert group.v[:] == pytest.approx(before / np.e, rel=1e-12)


@pytest.mark.parametrize("delay", [0 * ms, 2 * ms])
def test_a_hawkes_network_in_three_groups_has_the_rates_of_the_whole(delay):
    """The rates solve r = r0 + W r, in each of many separate copies."""
    weights, copies = np.array([[0.2, 0.3, 0], [0, 0.1, 0.4], [0.3, 0, 0]]), 500
    fire = {"fire": dca.Transition("10*Hz + x", spike=True)}
    groups = [dca.MarkovGroup(copies, "dx/dt = -x/(5*ms) : Hz", fire, seed=k) for k in range(3)]
    monitors = [dca.ExactSpikeMonitor(x, record=False) for x in groups]
    network = b2.Network(groups, monitors)
    for a, b in zip(*np.nonzero(weights), strict=True):
        on_pre = f"x += {weights[a, b]}/(5*ms)"
        network.add(synapses := dca.ExactSynapses(groups[a], groups[b], on_pre=on_pre, delay=delay))
        synapses.connect(j="i")
    network.run(500 * ms, namespace={})
    before = [x.count for x in monitors]
    network.run(4 * second, namespace={})
    rates = np.linalg.solve(np.eye(3) - weights.T, np.full(3, 10))
    for monitor, start, rate in zip(monitors, before, rates, strict=True):
        assert_mean((monitor.count - start) / 4, rate)


def test_synapses_give_the_spikes_of_the_same_connectivity_however_the_group_is_cut():
    matrix = sparse.random_array((200, 200), density=0.1, rng=1, format="coo")
    matrix.data = np.where(matrix.row < 160, 0.2, -0.8) * matrix.data
    model = "dv/dt = (g + 1.1 - v)/(20*ms) : 1 (unless refractory)\ndg/dt = -g/(5*ms) : 1"
    send = {"effect": "v = 0", "targets": "g += w", "spike": True, "delay": 1 * ms}
    fire = {"fire": dca.Transition(condition="v > 1", **send)}
    whole = dca.MarkovGroup(200, model, fire, matrix, refractory=5 * ms)
    options = {"threshold": "v > 1", "reset": "v = 0", "refractory": 5 * ms}
    parts = {start: dca.ExactNeuronGroup(n, model, **options) for start, n in [(0, 160), (160, 40)]}
    whole.v = np.linspace(0, 1, 200)
    monitors = [dca.ExactSpikeMonitor(x) for x in (whole, *parts.values())]
    network = b2.Network(whole, parts, monitors)
    for a, source in parts.items():
        source.v = whole.v[a : a + len(source)]
        for b, target in parts.items():
            block = sparse.coo_array(matrix.tocsr()[a : a + len(source), b : b + len(target)])
            network.add(
                synapses := dca.ExactSynapses(source, target, "w : 1", "g += w", delay=1 * ms)
            )
            synapses.connect(i=block.row, j=block.col)
            synapses.w = block.data
    network.run(200 * ms, namespace={})
    found = sorted([*train(monitors[1]), *((i + 160, t) for i, t in train(monitors[2]))])
    assert len(found) > 500
    np.testing.assert_allclose(found, sorted(train(monitors[0])), 0, 1e-9)


def test_a_retina_that_feeds_a_projection_keeps_its_engine_and_its_spikes():
    _, expected, network = retina()
    network.run(1 * second, namespace={})
    group, exact, network = retina()
    ganglion = counting(256, "up : integer\ndown : integer")
    on_pre, events = {"rise": "up += 1", "fall": "down += 1"}, {"rise": "spike", "fall": "recover"}
    synapses = dca.ExactSynapses(group, ganglion, on_pre=on_pre, on_event=events)
    synapses.connect(j="i")
    recoveries = dca.ExactSpikeMonitor(group, ["v", "not_refractory"], event="recover")
    noise = dca.ExactSpikeMonitor(group, "v", event="noise")
    network.add(ganglion, synapses, recoveries, noise)
    network.run(1 * second, namespace={})
    assert train(exact) == train(expected) and group._engine.method.by_state
    assert (ganglion.up[:] == exact.count).all() and (ganglion.down[:] == recoveries.count).all()
    assert len(recoveries) == group.event_counts["recover"] > 100
    assert not recoveries.not_refractory.any() and set(noise.v) == {0, 1, 2}
