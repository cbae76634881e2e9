"""How often each interval that a table prints misses the truth: by enumeration where that can be done, else by
seeded simulation.
"""

import functools
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, multinomial, norm

from safeswarm.benchmark import stats
from safeswarm.benchmark.report.ranking import leads
from safeswarm.benchmark.report.summary import compare, summarize
from safeswarm.benchmark.storage.load import load

from .synthetic import write_job

NEAR_ZERO = np.geomspace(1e-5, 0.5, 60)
RATES = np.r_[0, NEAR_ZERO, 1 - NEAR_ZERO, 1]


def coverage(chances, intervals, truth):
    """For each truth [T], the sum of chances [T, K] over the outcomes whose intervals [K, 2] hold it."""
    (low, high), truth = np.transpose(intervals), np.asarray(truth)[:, None]
    return (chances * ((low <= truth) & (truth <= high))).sum(1)


def misses(intervals, truth):
    """The share of samples whose interval a table would show although it leaves out the truth."""
    low, high = np.transpose([stats.informative(stats.Interval(*ends)) for ends in intervals])
    return ((low > truth) | (high < truth)).mean()


@pytest.mark.parametrize("n", [1, 5, 40, 900])
def test_a_rate(n):
    intervals = [stats.binomial_interval(k, n) for k in range(n + 1)]
    least = coverage(binom.pmf(np.arange(n + 1), n, RATES[:, None]), intervals, RATES).min()
    assert 0.95 <= least < (0.96 if n >= 40 else 1)


@pytest.mark.parametrize("n", [1, 10, 100])
def test_a_rate_pooled_over_unlike_scenes(n):
    scenes = list(product([0, 0.003, 0.05, 0.5, 0.9, 0.99, 1], repeat=3))
    chances = [functools.reduce(np.convolve, binom.pmf(np.arange(n + 1), n, np.c_[list(rates)])) for rates in scenes]
    intervals = [stats.binomial_interval(k, 3 * n) for k in range(3 * n + 1)]
    assert coverage(np.array(chances), intervals, np.mean(scenes, 1)).min() >= 0.95


@functools.cache
def lead(wins, losses, n):
    return stats.paired_rates(np.arange(n) < wins, np.arange(n) >= n - losses)


@pytest.mark.parametrize(("n", "most", "largest"), [(1, 1, 1), (4, 4, 1), (20, 20, 1), (900, 16, 0.006)])
def test_a_lead(n, most, largest):
    """`largest` bounds the chance that a pair differs, so that more than `most` pairs next to never do."""
    outcomes = [(wins, losses, n - wins - losses) for wins in range(most + 1) for losses in range(most + 1 - wins)]
    rates = np.unique(np.r_[RATES[::3], np.linspace(0, 1, 21)]) * largest
    truths = np.array([(p, q, 1 - p - q) for p, q in product(rates, rates) if p + q <= largest]).clip(min=0)
    chances = np.array([multinomial.pmf(outcome, n, truths) for outcome in outcomes]).T
    intervals = [lead(wins, losses, n)[1:3] for wins, losses, _ in outcomes]
    assert coverage(chances, intervals, truths[:, 0] - truths[:, 1]).min() >= 0.95

    for wins, losses, ties in outcomes:
        found = lead(wins, losses, n)
        assert (found.low > 0 or found.high < 0) == (found.p_value < 0.05)
        if ties and wins + losses < most:
            assert lead(wins, losses + 1, n).low < found.low < lead(wins + 1, losses, n).low


@pytest.mark.parametrize(("losses", "low"), [(0, -0.0041), (1, -0.0062)])
def test_the_leaderboards_lead_falls_with_the_first_loss(losses, low):
    rows = pd.DataFrame({"controller_label": ["a", "b"] * 900, "episode": np.arange(1800) // 2})
    [test] = leads(rows.assign(env_label="s", seed=0, success=np.arange(1800) >= losses), "a").itertuples()
    assert test.low == pytest.approx(low, abs=5e-5)


@pytest.mark.parametrize("n", [1, 5, 20])
def test_a_share_of_agents(n):
    """In an episode none, three quarters or all of the agents are safe, with any chances."""
    outcomes = [(none, some, n - none - some) for none in range(n + 1) for some in range(n + 1 - none)]
    truths = np.array([(p, q, 1 - p - q) for p, q in product(RATES[::3], repeat=2) if p + q <= 1]).clip(min=0)
    chances = np.array([multinomial.pmf(outcome, n, truths) for outcome in outcomes]).T
    intervals = [stats.bounded_interval(np.repeat([0, 0.75, 1], outcome)) for outcome in outcomes]
    assert coverage(chances, intervals, truths @ [0, 0.75, 1]).min() >= 0.95


DRAWS = {
    "normal": (lambda rng, size: rng.normal(size=size), 0),
    "exponential": (lambda rng, size: rng.exponential(size=size), 1),
    "rare count": (lambda rng, size: (rng.random(size) < 0.03) * rng.geometric(1 / 3, size), 0.09),
}


@pytest.mark.parametrize(("draw", "n"), list(product(DRAWS, [3, 10, 100])))
def test_a_mean_and_a_paired_difference(draw, n):
    sample, truth = DRAWS[draw]
    blocks = sample(np.random.default_rng(n), (10, n, 200))
    means = [ends for i, block in enumerate(blocks) for ends in stats.mean_intervals(block, resamples=399, seed=i)]
    assert misses(means, truth) < 0.065
    assert n < 10 or draw == "rare count" or misses(means, truth) > 0.03
    assert [test[1:3] for test in stats.bootstrap_differences(blocks[0], resamples=399)] == means[:200]


@pytest.mark.parametrize(
    ("draw", "truth"), [("normal", -norm.pdf(norm.ppf(0.1)) / 0.1), ("exponential", -1 + np.log(0.1))]
)
def test_the_worst_tenth(draw, truth):
    samples = -DRAWS[draw][0](np.random.default_rng(1), (1000, 100))
    terms = np.transpose([stats.tail_terms(sample) for sample in samples])
    assert 0.01 < misses(stats.mean_intervals(terms, resamples=399), truth) < 0.06


@pytest.mark.parametrize("rates", [[1, 0.901, 0.901, 0.901], [0.9, 0.9, 0.9, 0.9], [1, 0.999, 0.9, 0], [1, 1, 1, 1]])
@pytest.mark.parametrize("shared", [False, True])
def test_a_breaking_point(rates, shared):
    """The doses meet the same episodes, or others."""
    luck = np.random.default_rng(2).random((300, 1 if shared else 4, 100))
    passed = sum(rate > 0.9 for rate in rates)  # so the true point is dose `passed` − 1, and dose `passed` falls short
    points = [stats.breaking_point(range(4), counts, [100] * 4) for counts in (luck < np.c_[rates]).sum(2)]
    assert np.mean([low >= passed or high < passed for _, low, high in points]) <= 0.05


def test_a_report_claims_no_certainty_from_equal_episodes(tmp_path):
    for name in "ab":
        write_job(tmp_path / name, name, episodes=100, lapses=0, once=np.arange(100) // 99, tipped=False)
    study = load([tmp_path])
    cell, exact = summarize(study).iloc[0], 0.025 ** (1 / 100)
    assert cell[["agent_safe_rate_low", "agent_success_rate_low"]].tolist() == pytest.approx([exact] * 2)
    assert cell["tipped_high"] == pytest.approx(1 - exact)
    assert cell[["lapses_low", "lapses_high", "once_low", "once_high"]].isna().all()
    assert compare(study)[["low", "high"]].isna().all(axis=None)
    terms = stats.tail_terms(study.episodes["min_clearance"][:100])
    assert cell["tail_clearance_low"] == pytest.approx(stats.mean_intervals(terms[:, None], resamples=999)[0].low)
