"""The law of a clamped population, against the matrix exponential of a chain written by hand."""

import numpy as np
import pytest
from brian2 import Network, NetworkOperation, ms, mV
from scipy import stats
from scipy.linalg import expm

import brian2_dca as dca
from tests.nmodl.channels.clamp import (
    EXACT_METHODS,
    METHODS,
    SODIUM,
    clamped,
    counts_of,
    hh_chain,
    record,
)
from tests.statistics import P_LIMIT, assert_counts, assert_mean

NAMES = {
    "ina": [f"count_m{m}h{h}" for m, h in SODIUM],
    "ik": [f"count_n{n}" for n in range(5)],
}
# The gate form and the KINETIC form have to meet the same numbers.
FORMS = [("hh", "ina"), ("hh", "ik"), ("hh_na_kinetic", "ina"), ("hh_k_kinetic", "ik")]


def histogram(counts, largest):
    return np.bincount(counts.astype(int), minlength=largest + 1)


@pytest.mark.parametrize("method", [*EXACT_METHODS, "auto"])
@pytest.mark.parametrize(("mechanism", "current"), FORMS)
def test_the_response_to_a_step_is_binomial(mechanism, current, method):
    number, steps, dt = 50, 4, 0.2
    group = clamped(mechanism, 12_000, -65, dt, channels=number, method=method)
    group.v = -10 * mV
    counts = record(group, NAMES[current], steps + 1)
    rest = hh_chain(current, -65)[1]
    law, wrong = (rest @ expm(hh_chain(current, -10, x)[0] * steps * dt) for x in (1, 1.05))
    assert_counts(counts[:, :, 0].sum(axis=1), rest)
    assert_counts(counts[:, :, -1].sum(axis=1), law, wrong)
    for state in (1, -1):
        assert_counts(
            histogram(counts[state, :, -1], number),
            stats.binom.pmf(range(number + 1), number, law[state]),
        )
    assert (counts.sum(axis=0) == number).all() and (counts >= 0).all()


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_the_stationary_open_count_is_binomial(method):
    group = clamped("hh", 10_000, -30, 1.0, channels={"ina": 0, "ik": 30}, method=method)
    Network(group).run(20 * ms)
    chance = hh_chain("ik", -30)[1][-1]
    right, wrong = (stats.binom.pmf(range(31), 30, chance * x) for x in (1, 1.05))
    assert_counts(histogram(group.count_n4[:], 30), right, wrong)


@pytest.mark.parametrize(
    ("method", "number", "dt"),
    [("exact", 150, 0.1), ("multinomial", 150, 0.1), ("multinomial", 10**6, 0.1)]
    + [("diffusion", 10**5, 0.01)],
)
@pytest.mark.parametrize(("mechanism", "current"), FORMS)
def test_mean_and_autocovariance(mechanism, current, method, number, dt):
    # Each site gives one independent sample, averaged over the times at which the lag starts.
    v, samples, every = -35, 60, round(0.1 / dt)
    generator, law = hh_chain(current, v)
    group = clamped(
        mechanism, 1500 if current == "ina" else 3000, v, dt, channels=number, method=method
    )
    network, opened = Network(group), []
    network.add(
        NetworkOperation(
            lambda: opened.append(counts_of(group, NAMES[current][-1:])[0]), dt=every * dt * ms
        )
    )
    network.run(samples * 0.1 * ms)
    opened = np.array(opened)
    assert_mean(opened.mean(axis=0), number * law[-1])
    deviation = opened - number * law[-1]
    for lag in (0, 1, 4, 15):
        expected = number * law[-1] * (expm(generator * lag * 0.1)[-1, -1] - law[-1])
        products = (deviation[lag:] * deviation[: samples - lag]).mean(axis=0)
        assert_mean(products, expected, detects=0.1 if lag < 2 else None)


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("mechanism", ["hh", "hh_k_kinetic"])
def test_dwell_times_of_single_channels(mechanism, method):
    """On the grid, a dwell time has the phase-type law of the step's matrix."""
    v, dt, steps = -20, 0.25, 60
    group = clamped(mechanism, 60_000, v, dt, channels=1, method=method)
    opened = record(group, ["count_n4"], steps)[0] == 1

    def dwell_law(is_open, speed):
        generator, law = hh_chain("ik", v, speed)
        step, inside = expm(generator * dt), (np.arange(5) == 4) == is_open
        entered = law[~inside] @ step[np.ix_(~inside, inside)]
        within = step[np.ix_(inside, inside)]
        lasting = [(entered @ np.linalg.matrix_power(within, k)).sum() for k in range(30)]
        return -np.diff([*lasting, 0])

    for is_open in (True, False):
        inside = opened == is_open
        sites, starts = np.nonzero(inside[:, 1:30] & ~inside[:, :29])
        following = inside[sites[:, None], starts[:, None] + 1 + np.arange(30)]
        lengths = np.cumprod(following, axis=1).sum(axis=1)
        laws = dwell_law(is_open, 1), dwell_law(is_open, 1.05)
        assert_counts(histogram(lengths - 1, 29), *laws)


def test_gate_form_and_kinetic_form_agree():
    samples = []
    for mechanism in ("hh", "hh_na_kinetic"):
        group = clamped(mechanism, 20_000, -70, 0.1, channels=6000)
        group.v = 0 * mV
        samples.append(record(group, ["ina"], 7)[0, :, -1])
    assert stats.ks_2samp(*(np.round(x, 9) for x in samples)).pvalue > P_LIMIT
    assert stats.ks_2samp(samples[0], 1.005 * samples[1]).pvalue < P_LIMIT


def test_the_two_currents_of_a_site_are_independent():
    group = clamped("hh", 40_000, -30, 0.5, channels=500)
    counts = record(group, ["count_m0h0", "count_n0", "count_m3h0", "count_n4"], 2)
    for values in (counts[..., 0], counts[..., 1] - counts[..., 0]):
        assert np.abs(np.corrcoef(values)[0::2, 1::2]).max() < 4.5 / np.sqrt(40_000)


@pytest.mark.parametrize("method", METHODS)
def test_states_and_currents_follow_the_counts(method):
    numbers = np.array([0, 1, 2, 150, 6000])
    group = clamped("hh", 5, -30, channels={"ina": numbers, "ik": 2 * numbers}, method=method)
    assert group.channel_states == {x: tuple(names) for x, names in NAMES.items()}
    assert group.method == method
    sodium, potassium, (m, h, n, ina, ik) = np.split(
        record(group, [*NAMES["ina"], *NAMES["ik"], "m", "h", "n", "ina", "ik"], 200), [8, 13]
    )
    assert np.allclose(sodium.sum(axis=0), numbers[:, None], rtol=1e-12, atol=0)
    assert np.allclose(potassium.sum(axis=0), 2 * numbers[:, None], rtol=1e-12, atol=0)
    sodium /= np.maximum(numbers, 1)[:, None]
    potassium /= np.maximum(2 * numbers, 1)[:, None]
    assert np.allclose([3 * m, h], np.tensordot(np.transpose(SODIUM), sodium, 1))
    assert np.allclose(4 * n, np.tensordot(range(5), potassium, 1))
    assert np.allclose(ina, 1200 * sodium[-1] * (-0.030 - 0.050))
    assert np.allclose(ik, 360 * potassium[-1] * (-0.030 + 0.077))
    assert not ina[0].any() and np.ptp(ik[1]) > 0


@pytest.mark.parametrize("method", ["multinomial", "diffusion"])
def test_large_counts_converge_to_the_deterministic_run(method):
    def current(**options):
        group = dca.MechanismGroup("hh", 50, dt=0.001 * ms, seed=1, **options)
        group.initialize()
        group.v = -5 * mV
        return record(group, ["ina", "ik"], 3000).sum(axis=0)

    reference = current()
    errors = [
        np.sqrt(np.mean((current(channels=number, method=method) - reference) ** 2))
        for number in (10**3, 10**5, 10**9)
    ]
    assert 7 < errors[0] / errors[1] < 13
    assert errors[2] < (1e-4 if method == "multinomial" else 2e-3) * np.abs(reference).max()
