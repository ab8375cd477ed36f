"""Self-events, artificial cells, WATCH and FOR_NETCONS, against closed forms."""

import copy

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, mV

import brian2_dca as dca
from tests.brian.mechanisms.files import GENERATOR, INTEGRATOR, PLASTIC, PULSE, RESET
from tests.brian.step.support import train
from tests.statistics import assert_mean


def driven(group, times, weight, targets=0, **options):
    """Connection k delivers at `times[k]`, which may be a list, in ms."""
    pairs = [(k, t) for k, own in enumerate(times) for t in np.atleast_1d(own)]
    sources, at = np.transpose(pairs)
    source = b2.SpikeGeneratorGroup(len(times), sources, (at - 0.1) * ms, **options)
    synapses = dca.MechanismSynapses(source, group)
    synapses.connect(i=np.arange(len(times)), j=targets)
    synapses.weight = weight
    return source, synapses


def test_a_generator_spikes_at_the_nearest_boundaries_and_drives_synapses(load, run):
    first = [0, 0.96, 1.04, 1]
    cells = dca.MechanismGroup(load(GENERATOR), 4, parameters={"first": first * ms, "count": 3})
    sink = b2.NeuronGroup(2, "n : 1")
    synapses = b2.Synapses(cells[2:], sink, on_pre="n += 1")
    synapses.connect(j="i")
    spikes = b2.SpikeMonitor(cells)
    network = run(1.1, cells, sink, synapses, spikes)
    assert cells.spikes.tolist() == [1, 2, 3]
    cells.active = False
    run(1, network)
    cells.active = True
    run(8, network)
    for site, times in spikes.spike_trains().items():
        assert times / ms == pytest.approx(round(first[site]) + 2.5 * np.arange(3))
    assert sink.n[:].tolist() == [3, 3]


def test_random_intervals_have_their_mean_and_repeats_are_kept_with_a_warning(load, run):
    values = {"first": 0 * ms, "period": 0.5 * ms, "count": 21, "jitter": 1}
    cells = dca.MechanismGroup(load(GENERATOR), 2000, parameters=values, seed=1)
    spikes = b2.SpikeMonitor(cells)
    with pytest.warns(dca.NmodlWarning, match="more than once in a step"):
        run(30, cells, spikes)
    assert (spikes.count[:] == 21).all()
    assert_mean([times[-1] / ms for times in spikes.spike_trains().values()], 10)


def test_an_artificial_cell_sees_exact_times_and_moves_its_event(load, run):
    cells = dca.MechanismGroup(load(INTEGRATOR), 3)
    spikes, period = b2.SpikeMonitor(cells), 6 * np.log(1.4 / 0.4)
    network = run(12, cells, spikes, *driven(cells, [3, 7.6, 5], [-0.25, 0.1, 2], [0, 1, 2]))
    at_3 = 1.4 * (1 - np.exp(-0.5)) - 0.25
    first = [3 + 6 * np.log((1.4 - at_3) / 0.4), period, 5]
    assert cells.last[:] / ms == pytest.approx([first[0], 7.6, 5], rel=1e-12)
    assert spikes.t[np.argsort(spikes.i)] / ms == pytest.approx(np.round(first, 1))
    assert cells.m[1] == pytest.approx(1.4 * (1 - np.exp((period - 7.6) / 6)) + 0.1)
    assert cells._sites.events.queue.used[0] == 3 * 6  # a moved event leaves nothing behind
    cells.initialize()
    run(8, network)
    assert cells.last[:] / ms == pytest.approx(12 + period) and len(spikes.i) == 6


def test_a_self_event_has_the_arguments_of_its_connection(load, run):
    """The second connection's pulse is prolonged, and the two come from different objects."""
    group = dca.MechanismGroup(load(PULSE), 2, parameters={"width": 1.34 * ms})
    levels = b2.StateMonitor(group, "level", 1)
    inputs = *driven(group, [1], 0.02, 1), *driven(group, [9, [1.5, 2]], [5, 0.04], 1)
    run(5, group, levels, *inputs)
    expected = np.repeat([0, 1, 3, 2, 0], np.diff([0, 10, 15, 23, 33, 50]))
    assert levels.level[0] == pytest.approx(expected) and inputs[3].spikes[:].tolist() == [0, 2]


def test_initialising_drops_events_and_clears_all_but_the_weight(load, run):
    group = dca.MechanismGroup(load(PULSE), 1)
    source, synapses = driven(group, [1], 0.02)
    network = run(1.5, group, source, synapses)
    group.initialize()
    run(3, network)
    assert (group.level[0], synapses.on[0], synapses.spikes[0], synapses.w[0]) == (0, 0, 0, 0.02)


def reset_cells(load):
    cells = b2.NeuronGroup(3, "dv/dt = slope : volt\nslope : volt/second", method="euler")
    cells.v, cells.slope = [-65, -20, -65] * mV, [8, 1, -0.8] * mV / ms
    return cells, dca.MechanismGroup(load(RESET), cells)


def test_a_watch_fires_when_its_condition_turns_true_and_can_reset_the_host(load, run):
    """The second cell starts above the threshold, and the third falls through the other one."""
    cells, group = reset_cells(load)
    spikes, states = b2.SpikeMonitor(group), b2.StateMonitor(group, "g", 0)
    run(10, cells, group, spikes, states)
    assert train(spikes) == [(0, pytest.approx(t)) for t in (4.4e-3, 8.8e-3)]
    assert cells.v[:] / mV == pytest.approx([-65 + 8 * 1.2, -10, -73])
    assert np.flatnonzero(states.g[0]).tolist() == [*range(44, 64), *range(88, 100)]
    assert group.falls[:].tolist() == [0, 0, 1]


def test_a_later_watch_replaces_the_earlier_ones(load, run):
    text = """NEURON { POINT_PROCESS later } ASSIGNED { seen } INITIAL { net_send(0, 1) }
        NET_RECEIVE (w) {
            if (flag == 1) { WATCH (t > 0.55) 2  WATCH (t > 1.55) 3 }
            if (flag == 2) { WATCH (t > 2.55) 4 }
            seen = 10*seen + flag }"""
    group = dca.MechanismGroup(load(text), 1)
    run(4, group)
    assert group.seen[0] == 124


def plastic(load):
    cells = b2.NeuronGroup(2, "v : volt")
    cells.run_regularly("v = (-70 + 80*int(timestep(t, dt) % 50 == 49 and i == 1))*mV")
    cells.v = -70 * mV
    group = dca.MechanismGroup(load(PLASTIC), cells)
    inputs = *driven(group, [1, 2], 0.01, [1, 0]), *driven(group[1:], [[3, 6]], 0.02)
    return b2.Network(cells, group, *inputs), group, inputs[1], inputs[3]


def test_for_netcons_visits_the_connections_of_its_site_in_all_objects(load, run):
    network, group, one, other = plastic(load)
    run(6, network)
    boosts = 1 + 0.3 * np.exp(np.array([-4, -2]) / 9)
    assert [*one.boost[:], *other.boost[:]] == pytest.approx([boosts[0], 1, boosts[1]])
    assert group.total[:] == pytest.approx([0, boosts.sum()])
    g = 0.01 * np.exp(-2.5) + 0.02 * np.exp(-1.5) + 0.02 * boosts[1]
    assert group.g[1] / b2.uS == pytest.approx(g)


def with_pending_events(load):
    cells = dca.MechanismGroup(load(INTEGRATOR), 3, name="cells")
    cells.drive = [1.4, 2, 30]
    pulses = dca.MechanismGroup(load(PULSE), 1, name="pulses", parameters={"width": 0.73 * ms})
    synapses = dca.MechanismSynapses(cells, pulses, name="synapses")
    synapses.connect()
    synapses.weight = [0.01, 0.02, 0.03]
    back = dca.MechanismSynapses(cells, cells, name="back", delay=0.5 * ms)
    back.connect(i=1, j=0)
    back.weight = 0.2
    spikes = b2.SpikeMonitor(cells, name="spikes")
    network = b2.Network(cells, pulses, synapses, back, spikes)
    return network, lambda: [*train(spikes), (pulses.open[0], pulses.level[0]), cells.last_[:2]]


def test_pending_events_survive_a_checkpoint(load, run, tmp_path):
    def stored():
        network, observe = with_pending_events(load)
        run(4.2, network).store(filename=tmp_path / "state")
        run(10, network)
        return copy.deepcopy(observe())

    expected = stored()
    network, observe = with_pending_events(load)
    network.restore(filename=tmp_path / "state")
    run(10, network)
    np.testing.assert_array_equal(observe(), expected)
    state = network["cells"]._capture()
    for column, value in [(0, np.nan), (2, 2), (3, 3), (5, np.inf)]:
        heap = state["events"]["heap"].copy()
        heap[column::6] = value
        with pytest.raises(ValueError, match="damaged"):
            network["cells"]._adopt(state | {"events": state["events"] | {"heap": heap}})


FAULTY = """NEURON { ARTIFICIAL_CELL faulty  RANGE kind } PARAMETER { kind }
    INITIAL { if (kind) { net_send(0.73, 2) } }
    NET_RECEIVE (w) {
        if (kind == 1) { net_send(0, 2) }
        if (kind == 2) { net_send(-0.01, 2) }
        if (kind == 3) { net_move(t + 1) }
        if (kind == 4) { net_event(t - 1) }
        if (kind == 5) { FROM k = 1 TO 1e5 { net_send(1, 3) } }
    }"""


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (1, "a runaway chain of self-events"),
        (2, "line 5: net_send has a negative delay"),
        (3, "line 6: net_move finds no pending event"),
        (4, "line 7: net_event has a time in the past"),
        (5, "line 8: a loop sends too many events"),
    ],
)
def test_faults_name_the_site_and_the_time(load, run, kind, message):
    group = dca.MechanismGroup(load(FAULTY), 3, parameters={"kind": [0, 0, kind]})
    with pytest.raises(ValueError, match=f"{message}.*site 2 .*t = 0.73 ms"):
        run(2, group)
