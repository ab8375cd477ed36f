"""`channels=` as users meet it: arguments, initial states, faults, receptors, firing cells."""

import tracemalloc

import numpy as np
import pytest
from brian2 import (
    Network,
    NeuronGroup,
    SpikeGeneratorGroup,
    StateMonitor,
    cm,
    defaultclock,
    ms,
    mV,
    uA,
    uF,
)
from scipy import stats
from scipy.linalg import expm

import brian2_dca as dca
from brian2_dca.nmodl.channels import exact
from tests.nmodl.channels.clamp import METHODS, channel_file, clamped, counts_of, record, write
from tests.statistics import assert_counts, assert_mean

COUNTS = ["count_C", "count_O", "count_D"]
RECEPTOR = channel_file(
    "C O D T",
    "SOLVE clearance METHOD cnexp SOLVE binding METHOD sparse i = O*(v - 10)",
    """DERIVATIVE clearance { T' = -T/tau }
KINETIC binding {
    ~ C <-> O (opening + T, closing)
    ~ O <-> D (fading, recovery)
    CONSERVE C + O + D = amount
}
NET_RECEIVE(weight) { T = T + weight }""",
    initial="C = amount",
    parameters="opening = 1 closing = 2 fading = 0.5 recovery = 0 amount = 1 tau = 1",
    neuron="POINT_PROCESS receptor",
)
UPDATED = channel_file(
    "m a h",
    "SOLVE update SOLVE scheme METHOD sparse i = m^power*h",
    """PROCEDURE update() { m = m + pull*(0.6 - m) }
KINETIC scheme { ~ a <-> h (1, 3) }""",
    initial="m = 0.1 a = 1 h = 3",
    parameters="power = 2 pull = 0.2",
)


@pytest.fixture(scope="module")
def receptor(tmp_path_factory):
    return dca.load_mechanism(write(tmp_path_factory.mktemp("receptor"), RECEPTOR))


@pytest.fixture(scope="module")
def updated(tmp_path_factory):
    return dca.load_mechanism(write(tmp_path_factory.mktemp("updated"), UPDATED))


def receptor_step(opening, closing, fading, recovery, t):
    rates = np.array([[0, opening, 0], [closing, 0, fading], [0, recovery, 0]])
    return expm((rates - np.diag(rates.sum(axis=1))) * t)


def hh_cells(n, drive, **options):
    defaultclock.dt = 0.01 * ms
    cells = NeuronGroup(
        n,
        "dv/dt = (drive - i_m - g_m*(v - v_old))/c_m : volt\n"
        "i_m : amp/meter**2\ng_m : siemens/meter**2\nv_old : volt",
        namespace={"drive": drive * uA / cm**2, "c_m": uF / cm**2},
        method="exponential_euler",
    )
    cells.v = -65 * mV
    cells.run_regularly("v_old = v", when="start")
    group = dca.MechanismGroup("hh", cells, current="i_m", conductance="g_m", seed=1, **options)
    return Network(cells, group, StateMonitor(cells, "v", True, name="voltage"))


@pytest.mark.parametrize(
    ("channels", "error", "message"),
    [
        (-1, ValueError, "channels must be an integer of at least 0, got -1"),
        (2.5, ValueError, "channels must be an integer, got 2.5"),
        (np.nan, ValueError, "channels must be an integer"),
        (10**10, ValueError, "at most 1000000000"),
        (True, TypeError, "must be an integer"),
        ("many", TypeError, "must be an integer"),
        (100 / cm**2, TypeError, "without units"),
        ([1, 2, 3] / cm**2, TypeError, "without units"),
        ([1, 2], ValueError, "one for each of the 3 sites"),
        ([1, -2, 3], ValueError, r"channels\[1\] must be an integer of at least 0"),
        ({"ina": [1, 2, 0.5], "ik": 1}, ValueError, r"channels\['ina'\]\[2\] must be an integer"),
        ({"ina": 1}, ValueError, "no count for the current ik"),
        ({"na": 1}, ValueError, "'na', which is not a current of hh; its currents are .*ina"),
        ({"ina": 1, "ik": 1, "il": 1}, ValueError, "il of hh has no gates"),
        ({}, ValueError, "gives no count"),
        ({"ina": None}, ValueError, "gives no count"),
    ],
)
def test_bad_counts(channels, error, message):
    with pytest.raises(error, match=message):
        dca.MechanismGroup("hh", 3, channels=channels)


def test_bad_method_and_mechanism():
    with pytest.raises(ValueError, match="unknown method 'dca'; choose from 'auto'"):
        dca.MechanismGroup("hh", 3, channels=1, method="dca")
    with pytest.raises(dca.NmodlError, match="no current depends on a gate"):
        dca.MechanismGroup("pas", 3, channels=1)


def test_currents_through_the_same_gates_share_one_count(tmp_path):
    text = channel_file(
        "m",
        "SOLVE d METHOD cnexp i = m^2 j = 2*m^2",
        "DERIVATIVE d { m' = 1 - 2*m }",
        neuron="SUFFIX test NONSPECIFIC_CURRENT j",
    )
    path = write(tmp_path, text)
    assert set(dca.MechanismGroup(path, 1, channels={"j": 5}).channel_states) == {"i", "j"}
    for other in (6, None):
        with pytest.raises(ValueError, match="flow through the same gates"):
            dca.MechanismGroup(path, 1, channels={"i": 5, "j": other})


def test_a_current_can_stay_deterministic():
    groups = [clamped("hh", 4, -65, channels=x) for x in (None, {"ina": 100, "ik": None})]
    for group in groups:
        group.v = -20 * mV
    plain, noisy = (record(group, ["ik", "ina"], 20) for group in groups)
    assert np.allclose(noisy[0], plain[0], rtol=1e-12) and np.ptp(noisy[1], axis=0).any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [-0.5, np.inf])
def test_bad_rates_name_the_transition_and_the_site(receptor, method, value):
    group = clamped(receptor, 3, -65, channels=500, method=method)
    group.fading[2] = value
    network = Network(group)
    fault = r"negative \(-0.5/ms\)" if value < 0 else "not finite"
    with pytest.raises(ValueError, match=f"line 9: the rate from O to D is {fault}.* site 2 "):
        network.run(1 * ms)
    group.fading = 0.5
    network.run(1 * ms)
    assert np.allclose(counts_of(group, COUNTS).sum(axis=0), 500)


@pytest.mark.parametrize("method", METHODS)
def test_without_any_possible_event_time_passes_and_the_run_resumes(receptor, method):
    group = clamped(receptor, 3, -65, channels=500, method=method)
    group.opening = group.closing = group.fading = group.recovery = -0.0
    network = Network(group)
    network.run(1 * ms)
    assert (group.count_C[:] == 500).all()
    group.opening = 1
    network.run(1 * ms)
    assert (group.count_O[:] > 250).all()


@pytest.mark.parametrize("method", ["auto", "multinomial"])
def test_rates_fifteen_orders_apart(receptor, method):
    rates = {"opening": 1e9, "closing": 3e9, "fading": 0.1, "recovery": 1e-6}
    group = clamped(receptor, 500, -65, 1, channels=1000, method=method, parameters=rates)
    Network(group).run(10 * ms)
    faded = 1 - np.exp(-0.025 * np.array([10, 10.5]))
    right, wrong = (np.array([0.75 * (1 - x), 0.25 * (1 - x), x]) for x in faded)
    assert_counts(counts_of(group, COUNTS).sum(axis=1), right, wrong)


def test_diffusion_cuts_a_step_that_would_be_unstable(receptor):
    rates = {"opening": 100, "closing": 300, "fading": 0}
    group = clamped(receptor, 400, -65, channels=10**4, method="diffusion", parameters=rates)
    network = Network(group)
    network.run(2 * ms)
    assert_mean(group.O[:], 0.25)
    group.opening = 1e9
    with pytest.raises(ValueError, match="too fast for method='diffusion'.* site 0 "):
        network.run(1 * ms)


def test_exact_gives_up_on_a_step_without_end(receptor):
    rates = {"opening": [1, 1e12], "closing": [1, 1e12]}
    group = clamped(receptor, 2, -65, channels=5, method="exact", parameters=rates)
    with pytest.raises(ValueError, match=f"more than {exact.MAX_EVENTS:,} events at site 1 "):
        Network(group).run(1 * ms)


@pytest.mark.parametrize("method", ["exact", "multinomial"])
def test_a_receptor_follows_its_transmitter_and_its_total(receptor, method):
    parameters = {"opening": 0, "amount": 5, "tau": 1e30}
    group = dca.MechanismGroup(
        receptor, 4000, channels=20, method=method, parameters=parameters, seed=1
    )
    source = SpikeGeneratorGroup(1, [0], [0.4] * ms)
    synapses = dca.MechanismSynapses(source, group)
    synapses.connect()
    synapses.weight = 3
    network = Network(source, group, synapses)
    network.run(0.5 * ms)
    assert (group.count_C[:] == 20).all() and (group.T[:] == 3).all()
    network.run(0.3 * ms)
    right, wrong = (receptor_step(x, 2, 0.5, 0, 0.3)[0] for x in (3, 3.15))
    assert_counts(counts_of(group, COUNTS).sum(axis=1), right, wrong)
    assert np.allclose(counts_of(group, "COD"), 5 * counts_of(group, COUNTS) / 20)


def test_exponential_updates_and_a_total_without_conserve(updated):
    group = dca.MechanismGroup(updated, 20_000, channels=10, seed=1)
    current = record(group, ["i_test"], 6)[0, :, -1]
    m, h = 0.6 - 0.5 * 0.8**5, 0.25 + 0.5 * np.exp(-4 * 0.5)
    assert group.channel_states["i"][-1] == "count_m2_h"
    opened = np.round(current / 10 / 4 * 10).astype(int)  # from A/m², and a total of 4
    right, wrong = (stats.binom.pmf(range(11), 10, x * m * m * h) for x in (1, 1.05))
    assert_counts(np.bincount(opened, minlength=11), right, wrong)


def test_a_power_is_fixed_and_an_update_must_not_overshoot(updated):
    group = dca.MechanismGroup(updated, 2, channels=10)
    group.power = 3
    with pytest.raises(Exception) as caught:
        Network(group).run(1 * ms)
    assert "power of test is the power of a gate, so it must stay 2" in str(caught.value.__cause__)
    group.power, group.pull = 2, 1.5
    with pytest.raises(ValueError, match="the update of m overshoots"):
        Network(group).run(1 * ms)
    with pytest.raises(dca.NmodlError, match="power that varies"):
        dca.MechanismGroup(updated, 2, channels=10, parameters={"power": [2, 3]})


def test_states_set_by_hand_are_drawn_from(receptor):
    group = dca.MechanismGroup("hh", 2000, channels=100, seed=1)
    group.n = 0.5
    network = Network(group)
    network.run(0 * ms)
    names = group.channel_states["ik"]
    right, wrong = (stats.binom.pmf(range(5), 4, x) for x in (0.5, 0.525))
    assert_counts(counts_of(group, names).sum(axis=1), right, wrong)

    network.run(1 * ms)
    before = counts_of(group, names + group.channel_states["ina"])
    group.n[:10] = 1
    network.run(0 * ms)
    before[:5, :10] = np.array([0, 0, 0, 0, 100])[:, None]
    assert np.array_equal(counts_of(group, names + group.channel_states["ina"]), before)

    with pytest.raises(TypeError, match="read-only"):
        group.count_n4 = 3
    other = dca.MechanismGroup(receptor, 2, channels=5)
    other.O[1] = 0.5
    with pytest.raises(ValueError, match="C = 1, O = 0.5, D = 0 at site 1 .* total of 1"):
        other.initialize()


def test_a_diffusion_state_cannot_go_on_as_whole_counts(tmp_path):
    def network(method):
        return Network(dca.MechanismGroup("hh", 2, channels=1000, method=method, name="channels"))

    first = network("diffusion")
    first.run(1 * ms)
    first.store(filename=str(tmp_path / "state"))
    del first
    second = network("exact")
    second.restore(filename=str(tmp_path / "state"))
    with pytest.raises(Exception) as caught:
        second.run(1 * ms)
    assert "not whole numbers" in str(caught.value.__cause__)


@pytest.mark.parametrize("method", METHODS)
def test_cells_with_few_channels_stay_finite(method):
    numbers = np.repeat([0, 1, 2, 100], 25)
    network = hh_cells(100, 0, channels=numbers, method=method)
    network.run(40 * ms)
    v = network["voltage"].v / mV
    assert np.allclose(v[:25, -1], -54.3, atol=0.01)  # only the leak is left
    assert -77.1 < v[:75].min() and 30 < v[:75].max() < 50.1
    assert np.isfinite(v).all()


def test_a_cell_with_many_channels_fires_like_the_deterministic_one():
    traces = []
    for channels in (None, 10**9):
        network = hh_cells(1, 10, channels=channels)
        network.run(25 * ms)
        traces.append(network["voltage"].v[0] / mV)
        del network
    spikes = [np.flatnonzero(np.diff(np.sign(v)) > 0) for v in traces]
    assert len(spikes[0]) == len(spikes[1]) == 2 and np.abs(spikes[0] - spikes[1]).max() <= 2
    assert np.abs(traces[0] - traces[1])[:1000].max() < 0.5


def test_memory_does_not_grow_with_the_count():
    peaks = []
    for number in (10, 10, 10**9):  # the first fills the caches
        tracemalloc.start()
        Network(clamped("hh", 1000, -65, channels=number)).run(0.2 * ms)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]
