import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from brian2_dca.jit import kernel
from brian2_dca.rng import stream as streams
from brian2_dca.rng.stream import exponential, integer, new_stream, next_word, normal, uniform
from brian2_dca.rng.threefry import threefry
from tests.statistics import assert_counts, assert_mean

MASK = 2**64 - 1
ROTATIONS = [(14, 16), (52, 57), (23, 40), (5, 37), (25, 33), (46, 12), (58, 22), (32, 32)]
WORDS = st.tuples(*[st.integers(0, MASK)] * 4)


def textbook_threefry(counter, key, rounds):
    """Threefish's mix and permute, for any number of rounds, in Python integers."""
    keys = [*key, 0x1BD11BDAA9FC1A22 ^ key[0] ^ key[1] ^ key[2] ^ key[3]]
    x = [(c + k) & MASK for c, k in zip(counter, key, strict=True)]
    for r in range(rounds):
        pairs = [(0, 3), (2, 1)] if r % 2 else [(0, 1), (2, 3)]
        for (a, b), shift in zip(pairs, ROTATIONS[r % 8], strict=True):
            x[a] = (x[a] + x[b]) & MASK
            x[b] = ((x[b] << shift | x[b] >> (64 - shift)) & MASK) ^ x[a]
        if r % 4 == 3:
            s = r // 4 + 1
            x = [(x[k] + keys[(s + k) % 5] + s * (k == 3)) & MASK for k in range(4)]
    return x


@pytest.mark.parametrize(
    ("rounds", "answer"),
    [
        (13, "4071fabee1dc8e05 02ed3113695c9c62 397311b5b89f9d49 e21292c3258024bc"),
        (20, "09218ebde6c85537 55941f5266d86105 4bd25e16282434dc ee29ec846bd2e40b"),
    ],
)
def test_the_reference_gives_random123s_known_answers(rounds, answer):
    assert textbook_threefry([0] * 4, [0] * 4, rounds) == [int(x, 16) for x in answer.split()]


@kernel
def block(x):
    return threefry(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7])


@given(WORDS, WORDS)
def test_threefry_is_twelve_rounds_of_the_reference(counter, key):
    assert list(block(np.array(counter + key, np.uint64))) == textbook_threefry(counter, key, 12)


@kernel
def fill(stream, words, deviates):
    for k in range(len(words)):
        words[k] = next_word(stream)
    for row in deviates:
        row[0], row[1] = uniform(stream), exponential(stream)
        row[2], row[3] = normal(stream), integer(stream, 7)


def test_a_stream_is_the_documented_sequence_of_blocks():
    words = np.zeros(2 * streams.BATCH, np.uint64)
    fill(new_stream(MASK, 5), words, np.zeros((0, 4)))
    blocks = words.reshape(2, 4, -1).transpose(0, 2, 1).reshape(-1, 4).tolist()
    assert blocks == [textbook_threefry([n, 0, 0, 0], [MASK, 5, 0, 0], 12) for n in range(128)]


def test_deviates_have_their_laws_out_into_the_tails():
    deviates = np.zeros((3_000_000, 4))
    fill(new_stream(1), np.zeros(0, np.uint64), deviates)
    for values, law, edges in [
        (deviates[:, 0], stats.uniform, np.linspace(0, 1, 101)),
        (deviates[:, 1], stats.expon, [*np.linspace(0, 12, 400), np.inf]),
        (deviates[:, 2], stats.norm, [-np.inf, *np.linspace(-4, 4, 100), np.inf]),
    ]:
        right, wrong = (np.diff(law(scale=scale).cdf(edges)) for scale in (1, 0.99))
        assert_counts(np.histogram(values, edges)[0], right, wrong=wrong)
    assert_counts(np.bincount(deviates[:, 3].astype(int)), np.ones(7))
    assert_mean(deviates[:, 0] * deviates[:, 1], 0.5)
    assert deviates[:, 1].min() > 0


def test_the_ziggurats_layers_have_equal_areas():
    areas = streams.EDGES[1:-1] * np.diff(streams.HEIGHTS[1:])
    assert areas == pytest.approx(streams.EDGES[0] * streams.HEIGHTS[1], rel=1e-10)
