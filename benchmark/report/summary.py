"""The numbers of a report: one row a cell, one row a paired comparison, and the winners those support."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .. import stats
from ..storage.columns import CELL, EPISODE
from ..storage.study import Study
from .causes import count_causes

ALPHA = 0.05
TAIL = 0.1
RATES = ["collided", "reached", "success"]
MEANS = ["min_clearance", "time_to_goal", "path_length", "control_effort", "pair_distance", "controller_ms"]
_SHARES = ["agent_safe_rate", "agent_success_rate"]  # of an episode's agents
MEANS += _SHARES
# The metrics that can have a winner, and which way is better. Path and effort have none: standing still would win.
BETTER = {"success": 1, "collided": -1, "reached": 1, "min_clearance": 1, "time_to_goal": -1}
_RESAMPLES = 999
_TAIL_EPISODES = 100  # resamples never reach below the worst episode, so with fewer the tail gets no interval
_NO_INTERVAL = stats.Interval(np.nan, np.nan)
_COMPARISON = ["env_label", "metric", "a", "b", "pairs", "difference", "low", "high", "p_value", "p_holm"]


def summarize(study: Study, intervals: bool = True) -> pd.DataFrame:
    """`study.cells` with each metric's value, `_low` and `_high`. Without `intervals`, only rates get theirs."""
    groups = dict(iter(study.episodes.groupby(CELL)))
    shares = [*_SHARES, *(name for name in study.metrics if infer_dtype(study.episodes[name]) == "boolean")]
    rows = []
    for cell in study.cells[CELL].itertuples(index=False, name=None):
        episodes = groups.get(cell, study.episodes.iloc[:0])
        n = len(episodes)
        row: dict[str, Any] = {"episodes": n}
        for name in RATES:
            count = int(episodes[name].sum())
            row |= _estimate(name, *((count / n, *stats.binomial_interval(count, n)) if n else (np.nan,) * 3))
        names = [*MEANS, "first_hit_time", *study.metrics]
        values = episodes[names].astype(float)
        spans = _intervals(values, shares) if intervals else {}
        for name in names:
            row |= _estimate(name, _over_finite(np.mean, values[name].to_numpy()), *spans.get(name, _NO_INTERVAL))
        clearance = episodes["min_clearance"].to_numpy(float)
        row |= _estimate("tail_clearance", _over_finite(_tail, clearance), *spans.get("tail_clearance", _NO_INTERVAL))
        row["worst_clearance"] = episodes["min_clearance"].min()
        row |= {name: int(episodes[name].sum()) for name in ("qp_failures", "controller_failed")}
        rows.append(row | count_causes(episodes))
    numbers = pd.DataFrame(rows)
    return pd.concat([study.cells.drop(columns=numbers.columns, errors="ignore"), numbers], axis=1)


def compare(study: Study) -> pd.DataFrame:
    """Test each pair of controllers on the episodes of a scene that both ran. `difference` is a − b.

    Holm's correction is over all pairs of one scene and metric, since the leader is picked after seeing the data.
    """
    families = []
    for scene, episodes in study.episodes.groupby("env_label"):
        pairs = list(combinations(episodes["controller_label"].unique(), 2))
        for metric in BETTER if pairs else ():
            values = episodes[metric].astype(float)
            wide = episodes.assign(value=values).pivot(index=EPISODE, columns="controller_label", values="value")
            a, b = (wide[list(side)].to_numpy() for side in zip(*pairs, strict=True))
            tests = list(_rate_tests(a, b) if metric in RATES else _mean_tests(a, b))
            adjusted = stats.holm([test.p_value for test in tests])
            for pair, test, p_holm in zip(pairs, tests, adjusted, strict=True):
                families.append((scene, metric, *pair, test.pairs, *test[:4], p_holm))
    return pd.DataFrame(families, columns=_COMPARISON)


def winners(summary: pd.DataFrame, comparisons: pd.DataFrame) -> dict[tuple[str, str], str]:
    """By (scene, metric), the controller that has the best value and beats every other that has a value."""
    found = {}
    for (scene, metric), tests in comparisons.groupby(["env_label", "metric"]):
        score = summary[summary["env_label"] == scene].set_index("controller_label")[metric].dropna() * BETTER[metric]
        if len(score) < 2:
            continue
        leader = score.idxmax()
        tests = tests[tests["p_holm"] < ALPHA]
        gain = tests["difference"] * BETTER[metric]
        beaten = {*tests["b"][(tests["a"] == leader) & (gain > 0)], *tests["a"][(tests["b"] == leader) & (gain < 0)]}
        if beaten >= set(score.index) - {leader}:
            found[scene, metric] = leader
    return found


def _intervals(values: pd.DataFrame, shares: list[str]) -> dict[str, stats.Interval]:
    """By name, the interval of each column's mean and of `tail_clearance`. `shares` lie between 0 and 1."""
    means = values.drop(columns=shares)
    if np.isfinite(values["min_clearance"]).sum() >= _TAIL_EPISODES:
        means["tail_clearance"] = stats.tail_terms(values["min_clearance"], TAIL)
    spans = map(stats.informative, stats.mean_intervals(means, resamples=_RESAMPLES))
    known = {name: values[name].dropna().clip(0, 1) for name in shares if values[name].notna().any()}
    return dict(zip(means, spans, strict=True)) | {name: stats.bounded_interval(own) for name, own in known.items()}


def _over_finite(statistic: Callable[[np.ndarray], Any], values: np.ndarray) -> float:
    """Infinite only when every value is, as clearance is in a scene with nothing to hit."""
    finite = values[np.isfinite(values)]
    if len(finite):
        return float(statistic(finite))
    return np.inf if len(values) and (values == np.inf).all() else np.nan


def _tail(values: np.ndarray) -> float:
    return stats.tail_mean(values, TAIL)


def _estimate(name: str, value: float, low: float, high: float) -> dict[str, float]:
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _rate_tests(a: np.ndarray, b: np.ndarray) -> Iterator[stats.Difference]:
    for first, second in zip(a.T, b.T, strict=True):
        shared = ~np.isnan(first + second)
        first, second = first[shared], second[shared]
        mean = (first - second).mean() if shared.any() else np.nan
        yield stats.Difference(mean, np.nan, np.nan, stats.mcnemar(first, second), len(first))


def _mean_tests(a: np.ndarray, b: np.ndarray) -> list[stats.Difference]:
    # Enough resamples that the smallest p-value can still pass Holm's threshold, α / pairs.
    resamples = int(np.clip(3 * a.shape[1] / ALPHA, 1999, 30_000))
    with np.errstate(invalid="ignore"):
        tests = stats.bootstrap_differences(a - b, resamples=resamples)
    return [test._replace(**stats.informative(stats.Interval(test.low, test.high))._asdict()) for test in tests]
