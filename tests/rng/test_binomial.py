"""The binomial deviate is the quantile of its uniform, so SciPy can check every single one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from brian2_dca.rng import binomial

SMALLEST = 2.0**-53


def quantiles(n, p, u):
    n, p, u = (np.array(x, dtype=float).ravel() for x in np.broadcast_arrays(n, p, u))
    out = np.full(n.size, np.nan)
    binomial.binomials(out, n, p, u, n.size, binomial.new_scratch(n.size))
    return out


def assert_quantiles(n, p, u):
    """Each tail is compared on its own scale, down to the rounding of a sum of 1."""
    n, p, u = (x.ravel() for x in np.broadcast_arrays(n, p, u))
    k, law, slack = quantiles(n, p, u), stats.binom(n, p), 1 + 1e-9
    low = (law.cdf(k - 1) <= u * slack + 1e-14) & (u <= law.cdf(k) * slack + 1e-14)
    high = (law.sf(k) <= (1 - u) * slack + 1e-14) & (1 - u <= law.sf(k - 1) * slack + 1e-14)
    wrong = np.flatnonzero(~np.where(u < 0.5, low, high) | (k != np.floor(k)) | (k < 0) | (k > n))
    assert not wrong.size, (n[wrong], p[wrong], u[wrong], k[wrong])


def test_random_deviates_are_quantiles():
    rng = np.random.default_rng(1)
    n = np.floor(10 ** rng.uniform(0, 9, 200_000))
    p = np.minimum(10 ** rng.uniform(-2, 4, n.size) / n, rng.uniform(0, 0.5, n.size))
    p[::3] = 1 - p[::3]
    assert_quantiles(n, p, rng.uniform(size=n.size))


@pytest.mark.parametrize("mean", [0.3, 4, 7.99, 8, 8.4, 11, 30, 101, 205, 3000, 10**6])
def test_both_sides_of_every_jump(mean):
    """A wrong bound on the expansion's error would show next to a jump, and only there."""
    for target in (1e-3, 0.02, 0.1, 0.2, 0.3, 0.4, 0.47, 0.5):
        n = np.ceil(mean / target)
        p = mean / n
        k = np.unique(np.floor(mean + np.sqrt(mean) * np.linspace(-9, 9, 200)).clip(0, n))
        jumps = stats.binom.cdf(k, n, p)
        nudge = 1e-7 * np.minimum(jumps, 1 - jumps)
        u = np.concatenate([jumps - nudge, jumps + nudge]).clip(SMALLEST, 1 - SMALLEST)
        assert_quantiles(n, p, u)


def test_extremes():
    n = np.array([0, 1, 2, 15, 16, 17, 1000, binomial.MAX_COUNT])[:, None, None]
    p = np.array([0, 1e-300, 1e-17, 1e-9, 0.5, 1 - 1e-9, 1])[:, None]
    assert_quantiles(n, p, np.array([SMALLEST, 1e-9, 0.3, 0.7, 1 - 1e-9, 1 - SMALLEST]))


def test_normal_quantiles_keep_their_bound():
    u = special.ndtr(np.linspace(-3.5, 3.5, 5001))
    t = -np.log(4 * u * (1 - u))
    fitted = (2 * u - 1) * np.polyval(binomial.NORMAL_QUANTILE, 2 * t / binomial.CENTRE - 1)
    assert 6.9 < t.max() < binomial.CENTRE
    assert np.abs(fitted - special.ndtri(u)).max() < binomial.NORMAL_ERROR / 2
    for level in [SMALLEST, 1e-9, 1e-3, 0.2, 0.4999, 0.5, 0.8, 1 - SMALLEST]:
        assert abs(binomial.normal_quantile(level) - special.ndtri(level)) < 1e-11


@given(
    st.lists(
        st.tuples(st.integers(0, 10**6), st.floats(0, 1), st.floats(SMALLEST, 1 - SMALLEST)),
        min_size=1,
        max_size=40,
    )
)
def test_a_deviate_does_not_depend_on_its_batch(draws):
    together = quantiles(*np.array(draws).T)
    assert together.tolist() == [quantiles(*draw)[0] for draw in draws]
