"""A site's trace depends on the seed and its fingerprint, and on nothing else."""

import functools

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, StateMonitor, cm, defaultclock, ms, mV, uA, uF

import brian2_dca as dca
from tests.nmodl.channels.clamp import METHODS, clamped, counts_of, record

SITES = 300  # more than two batches
# "auto" and "diffusion" treat some of these event by event and others not.
NUMBERS = np.resize([0, 1, 2, 30, 99, 100, 400, 3000], SITES)
VOLTAGES = np.linspace(-90, 30, SITES)
CASES = [("hh", method) for method in METHODS] + [("hh_na_kinetic", "auto")]

pytestmark = pytest.mark.parametrize(("mechanism", "method"), CASES)


def population(mechanism, method, where=slice(None), **options):
    cells = np.arange(SITES)[where]
    options |= {"channels": NUMBERS[where], "method": method, "cell_ids": cells}
    group = clamped(mechanism, len(cells), -65, 0.05, **options)
    group.v = VOLTAGES[where] * mV
    return group


def state(group):
    return counts_of(group, [x for names in group.channel_states.values() for x in names])


def after(group, *durations):
    network = Network(group)
    for duration in durations:
        network.run(duration * ms)
    return state(group)


@functools.cache
def undisturbed(mechanism, method):
    return after(population(mechanism, method), 1)


def test_threads_grouping_order_and_split_runs(mechanism, method):
    whole = undisturbed(mechanism, method)
    assert np.array_equal(after(population(mechanism, method, threads=2), 1), whole)
    assert np.array_equal(after(population(mechanism, method), 0, 0.35, 0.65), whole)
    shuffled = np.random.default_rng(1).permutation(SITES)
    for where in (shuffled, shuffled[:37], slice(7, 8), slice(130, None)):
        assert np.array_equal(after(population(mechanism, method, where), 1), whole[:, where])
    for other in ({"seed": 2}, {"mechanism_id": 5}, {"site_ids": np.ones(SITES, int)}):
        different = after(population(mechanism, method, **other), 1) != whole
        assert different.any(axis=0)[NUMBERS >= 400].mean() > 0.95


def test_a_monitor_changes_nothing(mechanism, method):
    watched = population(mechanism, method)
    record(watched, ["ina"], 20)
    assert np.array_equal(state(watched), undisturbed(mechanism, method))


def test_steps_past_32_bits_get_new_noise(mechanism, method):
    ends = []
    for step in (0, 2**31, 2**32):
        group = population(mechanism, method)
        group._sites.step = step
        ends.append(after(group, 0.2).tobytes())
    assert len(set(ends)) == 3


@pytest.mark.parametrize("through_file", [False, True])
def test_store_and_restore_on_firing_cells(mechanism, method, through_file, tmp_path):
    defaultclock.dt = 0.01 * ms

    def build():
        cells = NeuronGroup(
            3,
            "dv/dt = (drive - i_m)/c_m : volt\ni_m : amp/meter**2",
            namespace={"drive": 10 * uA / cm**2, "c_m": uF / cm**2},
            method="euler",
            name="cells",
        )
        cells.v = -65 * mV
        options = {"channels": [20, 600, 6000], "method": method, "seed": 3, "name": "channels"}
        group = dca.MechanismGroup(mechanism, cells, current="i_m", **options)
        return Network(cells, group, StateMonitor(cells, "v", True, name="monitor"))

    filename = str(tmp_path / "state") if through_file else None
    network = build()
    network.run(1.03 * ms)
    network.store(filename=filename)
    network.run(2 * ms)
    first = network["monitor"].v[:].copy()
    if through_file:
        network = build()
    network.restore(filename=filename)
    network.run(2 * ms)
    assert np.array_equal(network["monitor"].v[:], first) and first.max() > 0 * mV
