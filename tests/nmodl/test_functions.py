"""The compiled elementary functions and the located normals, against NumPy and SciPy."""

import math

import numpy as np
import pytest
from scipy import stats

from brian2_dca.jit import kernel
from brian2_dca.nmodl.codegen import runtime
from brian2_dca.rng.located import box_muller, fill_normals
from tests.nmodl.reference import normal
from tests.statistics import P_LIMIT, assert_mean

EDGES = [0.0, 1.0, -1.0, 2.0, -2.0, 0.5, 3.0, 1e-310, 1e-17, 709.7, 710.0, -800.0, np.inf, -np.inf]


@kernel
def elementary(x, y, out):
    for i in range(len(x)):
        out[0, i], out[1, i] = runtime.exp(x[i]), runtime.expm1(x[i])
        out[2, i], out[3, i] = runtime.log(x[i]), runtime.power(x[i], y[i])


@kernel
def pairs(a, b, out):
    for i in range(len(a)):
        out[0, i], out[1, i] = box_muller(a[i], b[i])


def evaluate(x, y):
    out = np.empty((4, len(x)))
    elementary(x, y, out)
    return out


def test_exp_and_log_are_accurate_to_a_few_bits():
    rng = np.random.default_rng(1)
    x = np.concatenate([rng.uniform(-700, 709, 10**4), 10 ** rng.uniform(-300, 300, 10**4)])
    x = np.concatenate([x, rng.normal(0, 1, 10**4), rng.normal(1, 1e-6, 100), EDGES, [np.nan]])
    with np.errstate(all="ignore"):
        expected = np.exp(np.minimum(x, 700)) * ~(x < -700), np.expm1(x), np.log(x)
    np.testing.assert_allclose(evaluate(x, x)[:3], expected, rtol=7e-16, atol=1e-320)


def test_power_follows_the_c_library():
    x, y = (grid.ravel() for grid in np.meshgrid(EDGES[:7] + [np.nan], EDGES[:7] + [10.0]))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluate(x, y)[3], x**y, rtol=2e-15)
    exponents = np.arange(1.0, 25.0)
    assert np.array_equal(evaluate(np.full(24, 3.0), exponents)[3], 3**exponents)


def test_box_muller_at_the_ends_of_its_range():
    words = [0, 1, 2**61 - 1, 2**61, 2**62, 2**63 - 1, 2**63, 3 * 2**62, 2**64 - 1025, 2**64 - 1]
    a, b = (grid.ravel() for grid in np.meshgrid(*[np.array(words, dtype=np.uint64)] * 2))
    out = np.empty((2, len(a)))
    pairs(a, b, out)
    angle = math.pi * (a.view(np.int64) * 2.0**-63 + 2.0**-64)
    radius = np.sqrt(-2 * np.log(b * 2.0**-64 + 2.0**-65))
    np.testing.assert_allclose(out, [radius * np.sin(angle), radius * np.cos(angle)], atol=5e-15)


def normals(n, step, seed=7, start=0):
    ids = np.array([np.arange(n) + 2**40, np.arange(n) % 3], dtype=np.uint64)
    out = np.zeros((2, 4, n))
    fill_normals(out, ids, np.array([seed, 5, step], dtype=np.uint64), start, n)
    return out


@pytest.mark.parametrize("step", [0, 6, 2**31 + 1, 2**32 + 3, 2**63])
def test_normals_follow_arbors_layout(step):
    got = normals(40, step, seed=2**64 - 1)[:, step % 4]
    expected = [
        [normal(2**64 - 1, 5, w, step, i + 2**40, i % 3) for i in range(40)] for w in (0, 1)
    ]
    np.testing.assert_allclose(got, expected, atol=5e-15)


def test_vector_lanes_and_the_remainder_give_the_same_bits():
    whole = normals(1100, 0)
    for start in (1, 2, 3, 7, 1099):
        assert np.array_equal(normals(1100, 0, start=start)[..., start:], whole[..., start:])


def test_normals_are_standard_and_independent():
    z = normals(50_000, 0).reshape(8, -1)
    assert stats.kstest(z.ravel(), "norm").pvalue > P_LIMIT
    assert_mean(np.einsum("ai,bi->iab", z, z), np.eye(8))
