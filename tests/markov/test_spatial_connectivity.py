"""`spatial_connectivity`, beside all distances and the binomial law."""

import numpy as np
import pytest
from brian2 import exp, ms, um
from hypothesis import given
from hypothesis import strategies as st

import brian2_dca as dca
from brian2_dca import space
from tests.statistics import assert_mean

POINTS = st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=1, max_size=20)


@given(POINTS, st.none() | POINTS, st.integers(1, 12), st.sampled_from([None, 7, [np.inf, 5]]))
def test_all_within_the_radius_are_connected(sources, targets, radius, box):
    steps = np.abs(np.array(sources)[:, None] - np.array(targets or sources))
    steps = steps if box is None else np.minimum(steps % box, box - steps % box)
    expected = (steps**2).sum(axis=2) <= radius**2
    if targets is None:
        np.fill_diagonal(expected, False)
    options = {"targets": targets and targets * um, "box": box and box * um}
    found = dca.spatial_connectivity(sources * um, radius * um, **options)
    assert (found.toarray() == expected).all() and found.nnz == expected.sum()


def test_counts_follow_the_law_of_distance_in_any_blocks(monkeypatch):
    xy = np.random.default_rng(1).uniform(0, 900, (3000, 2))
    distance = np.linalg.norm(xy[:, None] - xy, axis=2)

    def wired(seed):
        return dca.spatial_connectivity(xy * um, 90 * um, lambda d: exp(-d / (40 * um)), seed)

    found = wired(2).toarray()
    for low in (0, 30, 60):
        ring = (distance > low) & (distance <= low + 30)
        assert_mean(found[ring], np.exp(-distance[ring] / 40).mean())
    near = (distance > 0) & (distance < 60)
    assert_mean((found * found.T)[near], np.exp(-distance[near] / 20).mean())
    monkeypatch.setattr(space, "PAIRS_AT_ONCE", 5000)
    assert (wired(2).toarray() == found).all() and (wired(3).toarray() != found).any()
    assert (wired(again := wired(None).seed) != wired(again)).nnz == 0


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"positions": [[0, 0], [1, np.nan]] * um}, "row 1 is"),
        ({"positions": np.zeros((0, 2)) * um}, "for each neuron"),
        ({"positions": [[0 * um, 0 * ms]]}, "different units"),
        ({"positions": [[0, 0]]}, "unit of radius is m, but that of the positions is none"),
        ({"radius": 0 * um}, "radius must be positive"),
        ({"targets": [[0, 0, 0]] * um}, "must have 2 coordinates"),
        ({"targets": [[0, 0]]}, "unit of targets"),
        ({"box": [1, 2, 3] * um}, "one for each axis"),
        ({"p": 2}, "p must be in"),
        ({"p": lambda d: d}, "plain number for each distance"),
        ({"p": lambda d: 3 * um / d}, "but is 3.0 at 1. um"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dca.spatial_connectivity(**{"positions": [[0, 0], [1, 0]] * um, "radius": um} | changes)
