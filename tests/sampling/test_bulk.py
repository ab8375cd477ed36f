"""What "bulk" does once it has a bulk. The suite of all samplers seldom gives it one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from brian2_dca.sampling import clear, make_sampler, new_stream, total_rate
from brian2_dca.sampling.methods import flatten_sampler, rates_of, rebuild_sampler
from tests.sampling.test_interface import right_guesses
from tests.sampling.test_samplers import counts, play, same
from tests.statistics import assert_counts

#: Rates and how many items have each.
POPULATION = {1.0: 3000, 0.9: 600, 0.2: 50, 0.0: 30, 7.0: 300, 90.0: 3}


def population():
    rates = np.repeat(list(POPULATION), list(POPULATION.values()))
    np.random.default_rng(1).shuffle(rates)
    return make_sampler("bulk", rates), rates


def assert_law(sampler, stream, rates):
    found = counts(sampler, stream, 2_000_000)
    assert_counts(found, rates)
    levels, classes = np.unique(rates, return_inverse=True)
    law = np.bincount(classes, rates)
    for k in np.flatnonzero(levels) if np.count_nonzero(levels) > 1 else ():
        wrong = law * np.where(np.arange(len(law)) == k, 1.05, 1.0)
        assert_counts(np.bincount(classes, found), law, wrong if law[k] > 100 else None)


def test_the_law_holds_as_the_ceiling_rises_and_falls():
    (sampler, rates), stream, ceilings = population(), new_stream(1), []
    for changes in [{}, {1.0: 6.5, 0.9: 7.0}, {6.5: 0.2, 7.0: 0.2}, {0.2: 0.0}]:
        for old, new in changes.items():
            (items,) = np.nonzero(rates == old)
            rates[items] = new
            play(sampler, stream, items, rates[items])
        assert_law(sampler, stream, rates)
        ceilings.append(sampler.ceiling[0])
    assert ceilings == [1.0, 7.0, 0.2, 0.0]


def test_one_item_left_of_the_bulk_is_drawn_without_a_search_each_time():
    sampler, stream = make_sampler("bulk", np.ones(100_000)), new_stream(2)
    counts(sampler, stream, 1)
    assert sampler.ceiling[0] == 1
    play(sampler, stream, range(1, 100_000), np.zeros(99_999), 0)
    assert counts(sampler, stream, 10)[0] == 10 and sampler.ceiling[0] == 0


def churn(seed, steps):
    rng = np.random.default_rng(seed)
    sizes = np.array(list(POPULATION.values()))
    return rng.integers(sizes.sum(), size=steps), rng.choice(
        list(POPULATION), steps, p=sizes / sizes.sum()
    )


def test_a_stored_or_cleared_one_continues_bit_for_bit():
    sampler, rates = population()
    expected = play(sampler, new_stream(3), *churn(3, 5000))
    assert sampler.ceiling[0] == 1
    copy = rebuild_sampler(saved := flatten_sampler(sampler))
    assert same(*(play(x, new_stream(4), *churn(4, 5000)) for x in (sampler, copy)))
    for name, factor in [("spans", 2), ("spans", 0), ("ceiling", 8), ("trials", 10**6)]:
        with pytest.raises(ValueError, match="damaged"):
            rebuild_sampler({**saved, name: saved[name] * factor})
    clear(sampler)
    play(sampler, new_stream(0), range(len(rates)), rates, 0)
    assert same(play(sampler, new_stream(3), *churn(3, 5000)), expected)


LEVELS = st.sampled_from([0.0, 5e-324, 1e-310, 0.9, 1.0, 3.0, 1e300])


@given(st.lists(st.tuples(st.integers(0, 599), st.integers(1, 600), LEVELS), max_size=12))
def test_invariants_hold_whatever_share_of_the_items_moves(blocks):
    sampler, stream, rates = make_sampler("bulk", np.ones(600)), new_stream(5), np.ones(600)
    for start, length, rate in blocks:
        items = np.arange(start, start + length) % 600
        rates[items] = rate
        totals, drawn = play(sampler, stream, items, rates[items], 3)
        assert totals[-1] == pytest.approx(rates.sum(), rel=1e-12, abs=0)
        assert totals[-1] == 0 or rates[drawn[-1]].all()
    copy = rebuild_sampler(flatten_sampler(sampler))
    assert total_rate(copy) == total_rate(sampler)
    assert np.array_equal(rates_of(copy, np.arange(600)), rates)


def test_draws_are_foreseen():
    sampler = make_sampler("bulk", np.resize([1.0] * 49 + [20.0], 600_000))
    assert min(right_guesses(sampler, new_stream(4), 5000)) > 0.9 and sampler.ceiling[0] == 1
