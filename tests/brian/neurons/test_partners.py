"""Brian2's own objects on event-driven groups: the right answer, or one warning with a remedy."""

import re

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, mV
from scipy import sparse

import brian2_dca as dca
from tests.brian.step.support import poisson_group, warnings_of_brian

TRACES = {"model": "w : 1", "on_pre": "w += 1", "on_post": "w *= 2"}


def pacemaker():
    options = {"threshold": "v > 1", "reset": "v = 0; x *= 0.5", "refractory": 1 * ms, "dt": 1 * ms}
    return dca.ExactNeuronGroup(2, "dv/dt = (2 - v)/(10*ms) : 1\nx : 1\ny : 1", **options)


def clocked(dt=1):
    return b2.NeuronGroup(2, "g : 1", threshold="g > 1", reset="", dt=dt * ms)


def joined(source, target, **options):
    synapses = b2.Synapses(source, target, clock=source.clock, **options)
    synapses.connect()
    return [synapses, source, target]


@pytest.mark.parametrize(
    ("partner", "words"),
    [
        (lambda x: joined(x, clocked(), on_pre="g += x_pre"), "x of .* after the reset.*ExactSyn"),
        (
            lambda x: joined(clocked(), x, model="w : 1", on_post="w += v"),
            "v of .* after the reset",
        ),
        (lambda x: [b2.SpikeMonitor(x[1:], "v")], "after the reset.*ExactSpikeMonitor"),
        (lambda x: joined(x, clocked(0.1), on_pre="g += 1"), "before they happen.*dt"),
        (lambda x: joined(x, clocked(), on_pre="g = (t - lastspike_pre)/ms"), "lastspike"),
        (lambda x: joined(x, x, **TRACES), "on_pre before on_post.*ExactSynapses"),
        (lambda x: joined(clocked(), x, **TRACES), "on_pre before on_post"),
        (lambda x: [x.run_regularly("v += 0.01", dt=0.1 * ms)][:0], "more often.*dt"),
        (lambda x: joined(clocked(0.1), x, on_pre="v += 1"), "more often.*ExactSynapses"),
        (lambda x: joined(x, clocked(), on_pre="g += x_pre", delay=2 * ms), None),
        (lambda x: joined(x, clocked(), on_pre="g += y_pre"), None),
        (lambda x: joined(x, x, on_pre="v += 0.1"), None),
        (lambda x: [x.run_regularly("y += 1", dt=0.1 * ms)][:0], None),
        (lambda x: [b2.SpikeMonitor(x, "y"), b2.StateMonitor(x, "v", True)], None),
    ],
)
def test_a_partner_that_the_grid_misleads_gets_one_warning(run, partner, words):
    group = pacemaker()
    objects = {id(x): x for x in [group, *partner(group)]}
    with warnings_of_brian() as said:
        run(2, run(8, *objects.values()))
    ours = [text for text in said if not text.startswith(("Note that the", "Came across"))]
    assert len(ours) == bool(words)
    assert all(re.search(words, text) for text in ours)


@pytest.mark.parametrize("watched", [False, True])
def test_spikes_that_a_coarse_step_holds_back_are_not_owed_to_a_later_reader(run, watched):
    group = poisson_group(10, 20 * Hz, dt=100 * ms)
    first = [b2.SpikeMonitor(group)] * watched
    with warnings_of_brian() as said:
        network = run(10_000, group, dca.ExactSpikeMonitor(group), first)
    assert len(said) == watched and all("more than once" in text for text in said)
    group.rate, group.clock.dt = 0 * Hz, 0.1 * ms
    network.remove(first)
    network.add(monitor := b2.SpikeMonitor(group))
    run(50, network)
    assert monitor.num_spikes == 0


def test_mistakes_with_connectivity_are_named():
    send = {"send": dca.Transition("1*Hz", targets="v_post += w")}
    synapses, *_ = joined(source := clocked(), source)
    with pytest.raises(TypeError, match="ExactSynapses"):
        dca.MarkovGroup(2, "v : 1", send, synapses)
    with pytest.raises(b2.DimensionMismatchError, match=r"sparse.*w\*volt"):
        dca.MarkovGroup(2, "v : volt", send, sparse.csr_matrix([[0, 2.0], [0, 0]]) * mV)
    with warnings_of_brian() as said:
        dca.MarkovGroup(2, "v : 1", {"idle": dca.Transition("1*Hz")}, np.ones((2, 2)))
    assert len(said) == 1 and "no transition has targets" in said[0]
