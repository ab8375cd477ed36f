"""The transition matrix of a step, against SciPy and against arithmetic with 60 digits."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from brian2_dca.jit import kernel
from brian2_dca.nmodl.channels.chain import Chain, Link, Part, Rate
from brian2_dca.nmodl.channels.matrix import gate_matrices, scheme_matrices
from brian2_dca.nmodl.channels.tables import make_tables, make_workspace
from tests.nmodl.channels.clamp import product_chain

RATE = Rate("rate", "", 1)
LINKS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3)]


@kernel
def fill(work, links, subunits, size, dt):
    if subunits:
        gate_matrices(work, 0, subunits, dt, len(work.sites))
    else:
        scheme_matrices(work, links, 0, size, dt, len(work.sites))


def matrices(part, rates, dt):
    """Return [lane, source, target] for `rates[lane]`."""
    tables = make_tables(Chain((part,), (), {}, "number"), 0, lambda name: 0, lambda name: 1.0)
    work = make_workspace(tables, len(rates))
    work.rates[:] = np.transpose(rates)
    fill(work, tables.links, part.subunits * part.is_gate, part.size, dt)
    return work.matrix.transpose(2, 0, 1)


@pytest.mark.parametrize("subunits", [1, 3, 4, 7])
def test_gates(subunits):
    rates = [(0.2, 4), (3, 0.01), (1e-9, 1e-7), (50, 80)]
    found = matrices(Part((None, "m"), (Link(0, 1, RATE, RATE),), subunits), rates, 0.3)
    for matrix, pair in zip(found, rates, strict=True):
        generator = product_chain([pair], [subunits])[0]
        assert np.allclose(matrix, expm(0.3 * generator), rtol=1e-11, atol=1e-15)


def test_gates_at_the_extremes():
    rates = [(0, 0), (1e140, 0), (0, 1e140), (1e140, 3e140)]
    found = matrices(Part((None, "m"), (Link(0, 1, RATE, RATE),)), rates, 0.1)
    expected = [np.eye(2), [[0, 1]] * 2, [[1, 0]] * 2, [[0.75, 0.25]] * 2]
    assert np.allclose(found, expected, rtol=0, atol=1e-15) and (found >= 0).all()


@settings(max_examples=25)
@given(
    st.lists(st.just(0) | st.integers(-6, 9).map(lambda x: 1.7 * 10**x), min_size=12, max_size=12)
)
def test_stiff_schemes_keep_their_small_entries(rates):
    part = Part(tuple("abcde"), tuple(Link(a, b, RATE, RATE) for a, b in LINKS))
    found = matrices(part, [rates, rates, np.ones(12), rates], 0.025)
    with mpmath.workdps(60):
        generator = mpmath.zeros(5)
        ways = [way for link in LINKS for way in (link, link[::-1])]
        for (a, b), rate in zip(ways, rates, strict=True):
            generator[a, b] += rate
            generator[a, a] -= rate
        expected = np.array(mpmath.expm(generator * 0.025).tolist(), dtype=float)
    assert np.allclose(found[0], expected, rtol=1e-9, atol=1e-40)
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[3])
    assert not np.array_equal(found[0], found[2])
