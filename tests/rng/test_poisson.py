import numpy as np
import pytest
from scipy import stats

from brian2_dca.jit import kernel
from brian2_dca.rng.poisson import MAX_MEAN, log_probability, poisson
from brian2_dca.rng.stream import new_stream
from tests.statistics import assert_counts


@kernel
def fill(out, stream, mean):
    for k in range(len(out)):
        out[k] = poisson(stream, mean)


def deviates(mean, size=1_000_000):
    out = np.empty(size, np.int64)
    fill(out, new_stream(1), float(mean))
    return out


@pytest.mark.parametrize("mean", [0.05, 1, 9.99, 10, 13.7, 99.5, 1234.5])
def test_the_law_is_poisson(mean):
    counts = np.bincount(deviates(mean))
    k = np.arange(len(counts))
    assert_counts(counts, stats.poisson.pmf(k, mean), wrong=stats.poisson.pmf(k, 1.05 * mean))


@pytest.mark.parametrize("mean", [1e10, 2.0**50])
def test_a_huge_mean_gives_the_normal_law(mean):
    edges = np.r_[-np.inf, np.linspace(-4, 4, 33), np.inf]
    counts, _ = np.histogram((deviates(mean) - mean) / np.sqrt(mean), edges)
    assert_counts(counts, np.diff(stats.norm.cdf(edges)), np.diff(stats.norm.cdf(edges / 1.01)))


@pytest.mark.parametrize("k", [0, 7, 99, 100, 150, 4000])
def test_log_probability(k):
    assert log_probability(k, 120.5) == pytest.approx(stats.poisson.logpmf(k, 120.5), rel=1e-11)


def test_impossible_means_end():
    for mean in [0.0, -0.0, -1.0, -np.inf, np.nan]:
        assert not deviates(mean, 10).any()
    assert deviates(np.inf, 10) == pytest.approx(MAX_MEAN, rel=1e-6)
