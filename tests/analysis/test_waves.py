"""`find_waves`, on made-up waves and beside its definition."""

import numpy as np
import pytest
from brian2 import mm, ms, mV, second, um
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import brian2_dca as dca
from brian2_dca.analysis import waves as module


def wrapped(steps, box):
    return steps if box is None else (steps + box / 2) % box - box / 2


@pytest.mark.parametrize("box", [None, 1000.0])
@pytest.mark.parametrize("jitter", [0, 0.02])
def test_round_waves_with_bursts(box, jitter, monkeypatch):
    monkeypatch.setattr(module, "BATCH", 999)
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, 1000, (10_000, 2))
    centres = [np.linalg.norm(xy - x, axis=1).argmin() for x in [(20, 30), (500, 600), (500, 600)]]
    speeds, onsets, i, t = [200, 400, 900], [1, 1.5, 5], [], []
    for centre, speed, onset, reach in zip(centres, speeds, onsets, [200, 250, 120], strict=True):
        distance = np.linalg.norm(wrapped(xy - xy[centre], box), axis=1)
        i.append(np.tile(inside := np.flatnonzero(distance < reach), 2))
        first = onset + distance[inside] / speed + rng.normal(0, jitter, len(inside))
        t.append(np.append(first, first + 0.1))
    order = rng.permutation(sum(map(len, i)))
    spikes = np.concatenate(i)[order], np.concatenate(t)[order] * second
    waves = dca.find_waves(*spikes, xy * um, 35 * um, 300 * ms, box and box * um)
    assert waves.size.tolist() == [len(x) // 2 for x in i] and len(waves) == 3
    assert (waves.label == np.repeat(range(3), [*map(len, i)])[order]).all()
    assert waves.speed / (um / second) == pytest.approx(speeds, rel=0.045 if jitter else 0.025)
    assert waves.onset / second == pytest.approx([x.min() for x in t])
    assert waves.duration / second == pytest.approx([*map(np.ptp, t)])
    assert jitter or waves.origin / um == pytest.approx(xy[centres])


def test_a_straight_front_that_crosses_a_periodic_edge():
    xy = np.indices((40, 9)).reshape(2, -1).T * 0.1
    t = (xy[:, 0] - 1.05) % 4 / 2
    whole = dca.find_waves(np.arange(360), t, xy, radius=0.1, gap=0.05, box=[4, np.inf])
    assert (whole.size.tolist(), *whole.speed) == ([360], pytest.approx(2))
    assert dca.find_waves(np.arange(360), t, xy, 0.1, 0.05).size.tolist() == [29 * 9, 11 * 9]


@given(st.lists(st.tuples(st.integers(0, 15), st.integers(0, 12)), min_size=1), st.integers(0, 3))
def test_waves_are_the_chains_of_near_spikes(spikes, gap):
    (i, t), xy = np.transpose(spikes), np.indices((4, 4)).reshape(2, -1).T
    near = (np.abs(xy[i, None] - xy[i]).sum(axis=2) <= 1) & (np.abs(t[:, None] - t) <= gap)
    chain, waves = connected_components(near)[1], dca.find_waves(i, t, xy, 1, gap)
    assert ((chain[:, None] == chain) == (waves.label[:, None] == waves.label)).all()
    assert waves.size.tolist() == [len({*i[waves.label == k]}) for k in range(len(waves))]
    assert (np.diff(waves.onset) >= 0).all() and np.isnan(waves.speed[waves.size == 1]).all()


def test_no_spikes_are_no_waves():
    waves = dca.find_waves([], [] * second, np.zeros((3, 2)) * um, 1 * um, 1 * ms)
    assert (len(waves), waves.origin.shape, waves.label.shape) == (0, (0, 2), (0,))
    assert waves.speed.dim is (mm / second).dim


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"i": [0, 3]}, "indices into the 3 positions, got 3"),
        ({"i": [0]}, "one shape"),
        ({"t": [0, np.nan] * ms}, "t must be finite"),
        ({"t": [0, 1] * mV}, "t must be in units of time"),
        ({"gap": 5}, "both have units"),
        ({"gap": -1 * ms}, "gap must be at least 0"),
        ({"radius": 70}, "unit of radius is none"),
        ({"positions": np.zeros((2, 9)) * um}, "a row of 1 to 3 coordinates"),
    ],
)
def test_bad_input(changes, message):
    good = {"i": [0, 1], "t": [0, 1] * ms, "positions": [0, 1, 2] * um, "radius": um, "gap": ms}
    with pytest.raises((TypeError, ValueError), match=message):
        dca.find_waves(**good | changes)
