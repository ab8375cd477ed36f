"""What only makes large groups faster: the sampler with a bulk, and gates on targets."""

import numpy as np
import pytest
from brian2 import ms, second
from scipy import sparse

import brian2_dca as dca
from brian2_dca.markov import printer
from brian2_dca.markov.discrete import printer as discrete
from tests.brian.neurons.support import monitored, train
from tests.brian.step.support import poisson_count

SIZE = 40_000


def large(**options):
    times = {"tau_p": 50 * ms, "tau_f": 2 * ms, "tau_r": 55 * ms}
    return monitored(dca.ThreeRateGroup(SIZE, 2, **times, seed=1, name="group", **options))


def test_a_large_group_takes_a_bulk_and_fires_at_the_right_rate(either_loop):
    group, exact, network = large(dt=1 * ms)
    network.run(1.5 * second, namespace={})
    method, automaton = group._engine.method, group._engine.automaton
    ceiling = automaton.status.ceiling if method.by_state else method.sampler.ceiling[0]
    assert group.method == "bulk" and ceiling == 20
    assert np.count_nonzero(exact.t_ > 0.5) == poisson_count(SIZE / 0.157)
    _, coarse, network = large(dt=50 * ms)
    for duration in (0.125, 0.375):
        network.run(duration * second, namespace={})
    assert train(coarse) == train(exact)[: len(coarse)] and exact.t_[len(coarse)] > 0.5


@pytest.mark.parametrize("method", ["dca", "bulk"])
def test_a_checkpoint_goes_on_with_the_sampler_that_it_holds(tmp_path, method, either_loop):
    def finish(network, exact):
        network.run(50 * ms, namespace={})
        return train(exact)

    def stored():
        _, exact, network = large(method=method)
        network.run(200 * ms, namespace={})
        network.store(filename=tmp_path / "state")
        return finish(network, exact)

    expected = stored()
    group, exact, network = large()
    network.restore(filename=tmp_path / "state", restore_random_state=True)
    assert finish(network, exact) == expected and group.method == method


@pytest.mark.parametrize(
    ("targets", "gate"),
    [
        ("n += int(open); open = open and n < 3", "unsigned(post_open)"),
        ("n += w*int(not open and n < 5)", "unsigned((not post_open))"),
        ("n += int(open); open = n < 3", None),
        ("n += int(open and rand() < 0.5)", None),
    ],
)
def test_a_gate_changes_no_event(monkeypatch, general_loop, targets, gate):
    """The graph has repeated edges and self-connections, which can close a gate that was open."""
    rng = np.random.default_rng(1)
    wiring = sparse.coo_array((rng.integers(1, 3, 60), rng.integers(8, size=(2, 60))))
    transitions = {
        "send": dca.Transition("(1 + n)*kHz", effect="n = 0", targets=targets, spike=True),
        "flip": dca.Transition("1*kHz", effect="open = not open"),
    }

    def spikes():
        printer.load_model.cache_clear()
        group = dca.MarkovGroup(8, "n : integer\nopen : boolean", transitions, wiring, seed=1)
        _, exact, network = monitored(group)
        network.run(10 * ms, namespace={})
        return train(exact)

    sources, original = [], printer.load_source
    monkeypatch.setattr(printer, "load_source", lambda *x: sources.append(x[0]) or original(*x))
    gated = spikes()
    assert len(gated) > 100
    assert f"passed += {gate}" in sources[0] if gate else "passed" not in sources[0]
    monkeypatch.setattr(discrete, "gate_of", lambda *_: None)
    assert spikes() == gated and "passed" not in sources[1]
    printer.load_model.cache_clear()
