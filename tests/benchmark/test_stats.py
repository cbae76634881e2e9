from itertools import product
from math import comb

import numpy as np
import pytest
import scipy.stats

from safeswarm.benchmark import stats
from safeswarm.core.errors import InputError


@pytest.mark.parametrize(("count", "total"), [(0, 1), (1, 1), (3, 10), (97, 100), (1, 100_000)])
def test_binomial_interval_matches_scipys_root_finder(count, total):
    expected = scipy.stats.binomtest(count, total).proportion_ci(0.9, method="exact")
    assert stats.binomial_interval(count, total, 0.9) == pytest.approx(tuple(expected), abs=1e-9)


def test_no_events_still_give_an_upper_bound():
    assert stats.binomial_interval(0, 200) == pytest.approx((0, 1 - 0.025 ** (1 / 200)))
    assert stats.binomial_interval(0, 0) == (0, 1)


def test_both_bootstraps_approach_the_t_interval_and_skip_missing_values():
    values = np.random.default_rng(2).normal(3, 2, 400)
    expected = scipy.stats.t.interval(0.95, 399, values.mean(), scipy.stats.sem(values))
    padded = np.r_[values, [np.nan, np.inf] * 100]
    assert stats.bootstrap_interval(padded) == pytest.approx(expected, abs=0.02)
    assert stats.mean_intervals(padded[:, None])[0] == pytest.approx(expected, abs=0.02)


def test_bootstrap_of_too_few_or_equal_values():
    assert np.isnan(stats.bootstrap_interval([1.0])).all()
    assert np.isnan(stats.mean_intervals([[1.0], [np.nan]])).all()
    assert stats.bootstrap_interval([2.0] * 5) == (2, 2)


@pytest.mark.parametrize("values", [[0.2], [0, 0.5, 1], [1] * 99 + [0.75], np.linspace(0.1, 0.4, 300) ** 2])
def test_a_bounded_interval_is_the_quantile_of_randomly_weighted_means(values):
    weights = np.random.default_rng(4).dirichlet(np.ones(len(values) + 1), 20_000)
    low, high = stats.bounded_interval(values)
    beyond = [(weights @ np.r_[values, 0] < low).mean(), (weights @ np.r_[values, 1] > high).mean()]
    assert beyond == pytest.approx([0.025, 0.025], abs=0.004)


@pytest.mark.parametrize(("count", "total"), [(0, 0), (0, 1), (1, 1), (3, 10), (900, 900), (1, 100_000)])
def test_a_bounded_interval_of_flags_is_the_exact_one(count, total):
    flags, expected = np.arange(total) < count, stats.binomial_interval(count, total)
    assert stats.bounded_interval(flags) == pytest.approx(expected, abs=1e-12)
    assert stats.bounded_interval(flags.clip(1e-11, 1 - 1e-11)) == pytest.approx(expected, abs=1e-7)  # by the integral


def test_tail_mean():
    values = [5, 1, 4, 2, 3]
    assert stats.tail_mean(values, 0.4) == 1.5
    assert stats.tail_mean(values, 0.5) == pytest.approx((1 + 2 + 0.5 * 3) / 2.5)
    assert stats.tail_mean(values, 0.01) == pytest.approx(1)
    assert stats.tail_mean(values, 1) == 3
    assert np.isnan(stats.tail_mean([]))
    for fraction in (0.01, 0.4, 0.5, 1):
        terms = stats.tail_terms([*values, np.inf], fraction)
        assert np.nanmean(terms) == pytest.approx(stats.tail_mean(values, fraction))


def test_mcnemar_against_counting():
    for only_a, only_b in product(range(8), repeat=2):
        a = [True] * only_a + [False] * only_b + [True, False] * 5
        b = [False] * only_a + [True] * only_b + [True, False] * 5
        n = only_a + only_b
        expected = sum(comb(n, k) for k in range(n + 1) if abs(2 * k - n) >= abs(only_a - only_b)) / 2**n
        assert stats.mcnemar(a, b) == pytest.approx(expected)


@pytest.mark.parametrize("n", [3, 8, 60])
def test_paired_bootstrap_keeps_its_level(n):
    samples = np.random.default_rng(n).normal(size=(20, n, 100))
    tests = [t for i, s in enumerate(samples) for t in stats.bootstrap_differences(s, resamples=399, seed=i)]
    false_alarms = np.mean([test.p_value < 0.05 for test in tests])
    assert false_alarms < 0.065 and (n < 60 or false_alarms > 0.035)
    assert np.mean([test.low <= 0 <= test.high for test in tests]) > 0.935


def test_pairing_finds_a_shift_far_below_the_spread():
    rng = np.random.default_rng(3)
    b = rng.normal(0, 10, 200)
    a = b + rng.normal(0.02, 0.1, 200)
    expected = scipy.stats.ttest_rel(a, b)
    found = stats.paired_bootstrap(np.r_[a, np.nan, np.inf], np.r_[b, 1, np.inf], resamples=9999)
    assert found.pairs == 200
    assert found.p_value == pytest.approx(expected.pvalue, abs=0.005)
    assert (found.low, found.high) == pytest.approx(tuple(expected.confidence_interval()), abs=1e-3)


def test_paired_bootstrap_of_degenerate_data():
    assert stats.paired_bootstrap([1, 2, 3], [1, 2, 3]) == (0, 0, 0, 1, 3)
    assert stats.paired_bootstrap([2, 3, 4], [1, 2, 3]) == (1, 1, 1, 0.25, 3)
    assert stats.paired_bootstrap(np.full(50, 0.3), np.full(50, 0.2)).p_value < 0.001
    assert stats.paired_bootstrap([1] * 49 + [2], [0] * 50).p_value < 0.001
    assert stats.paired_bootstrap([0] * 49 + [2], [0] * 50).p_value == 1
    assert stats.paired_bootstrap([1, np.nan], [0, 0]).p_value == 1
    assert stats.paired_bootstrap([], []).p_value == 1


def test_holm():
    assert stats.holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])
    assert stats.holm([0.6, 0.7]).tolist() == [1, 1]
    assert stats.holm([]).size == 0


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (stats.binomial_interval, (5, 4)),
        (stats.bounded_interval, ([0.5, 1.5],)),
        (stats.bounded_interval, ([np.nan],)),
        (stats.paired_rates, ([True], [True, False])),
        (stats.tail_mean, ([1], 0)),
        (stats.mcnemar, ([True], [True, False])),
        (stats.paired_bootstrap, ([1, 2], [1])),
        (stats.holm, ([np.nan],)),
    ],
)
def test_bad_input(function, arguments):
    with pytest.raises(InputError):
        function(*arguments)
