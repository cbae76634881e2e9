"""Intervals and paired tests. The unit is always the episode: agents in one episode are not independent."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..core.errors import InputError

_BLOCK = 100_000  # resampled values made at once: few enough to stay in the cache
_PRODUCT = 5_000_000  # counts in one matrix product: many small threaded products crawl on a busy machine
_ROUNDING = 1e-12  # a relative spread that counts as none
_LOG_STEP = 0.1
_FREQUENCIES = np.exp(np.arange(-24, 16, _LOG_STEP))  # of a characteristic function, in inverse deviations


class Interval(NamedTuple):
    low: float
    high: float


class Difference(NamedTuple):
    """The mean of a − b over `pairs` episodes, its interval, and the two-sided p-value of "it is zero"."""

    mean: float
    low: float
    high: float
    p_value: float
    pairs: int


class BreakingPoint(NamedTuple):
    """The largest dose tried up to which a rate stays above a threshold, and bounds on the true one."""

    dose: float  # NaN if the least dose already falls short
    low: float  # NaN if not even the least dose is sure to pass
    high: float  # the least dose that is sure to fall short; inf if there is none


class _Resampled(NamedTuple):
    """The size, mean and standard error [K] of columns, and the t statistic [resamples, K] of each resample."""

    size: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    t: np.ndarray  # infinite for a resample of equal values
    finite_t: np.ndarray  # such a resample borrows the sample's spread


def binomial_interval(count: int, total: int, level: float = 0.95) -> Interval:
    """The exact (Clopper–Pearson) interval of a rate. With no trials it is all of [0, 1]."""
    if not 0 <= count <= total:
        raise InputError(f"a count must lie between 0 and its total, got {count} of {total}")
    low = special.betaincinv(count, total - count + 1, (1 - level) / 2) if count > 0 else 0.0
    high = special.betaincinv(count + 1, total - count, (1 + level) / 2) if count < total else 1.0
    return Interval(float(low), float(high))


def bounded_interval(values: ArrayLike, least: float = 0.0, most: float = 1.0, level: float = 0.95) -> Interval:
    """Gaffke's interval of the mean of values [n] that cannot leave [least, most]. With none it is that whole range.

    Each end is a quantile of the mean under uniformly random weights, with one more value at that end of the range.
    So neither end falls when a value rises, and for values of 0 and 1 it is `binomial_interval`.
    """
    array = np.asarray(values, dtype=float)
    if array.ndim != 1 or not ((least <= array) & (array <= most)).all():
        raise InputError(f"a bounded interval needs values of shape [n] between {least} and {most}")
    tail = (1 - level) / 2
    return Interval(_weighted_quantile(np.r_[array, least], tail), 0 - _weighted_quantile(-np.r_[array, most], tail))


def breaking_point(
    doses: ArrayLike, counts: ArrayLike, totals: ArrayLike, threshold: float = 0.9, level: float = 0.95
) -> BreakingPoint:
    """Where the rates counts [K] / totals [K] at doses [K] first fail to exceed `threshold`. Doses may repeat.

    The bounds come from exact intervals, and hold however the doses' episodes depend on each other. `low` needs every
    dose up to it to pass, so it takes no correction. Any one dose can set `high`, so its level is Bonferroni's.
    """
    dose, count, total = (np.asarray(values, dtype=float) for values in (doses, counts, totals))
    if dose.ndim != 1 or not dose.shape == count.shape == total.shape or not len(dose) or not (total > 0).all():
        raise InputError("a breaking point needs doses, counts and totals of one shape [K], with every total above 0")

    def last(passes: np.ndarray) -> float:
        return float(max(dose[dose < dose[~passes].min(initial=np.inf)], default=np.nan))

    trials = list(zip(count.astype(int), total.astype(int), strict=True))
    lows = np.array([binomial_interval(k, n, level).low for k, n in trials])
    highs = np.array([binomial_interval(k, n, 1 - (1 - level) / len(dose)).high for k, n in trials])
    high = float(dose[highs <= threshold].min(initial=np.inf))
    return BreakingPoint(last(count / total > threshold), last(lows > threshold), high)


def tail_mean(values: ArrayLike, fraction: float = 0.1, axis: int = -1) -> Any:
    """The mean of the lowest `fraction` of the values (conditional value at risk); NaN when there are none.

    The value on the tail's edge counts in part, so a tail of less than one value is the minimum.
    """
    if not 0 < fraction <= 1:
        raise InputError(f"the tail's fraction must lie in (0, 1], got {fraction}")
    array = np.moveaxis(np.asarray(values, dtype=float), axis, -1)
    size = fraction * array.shape[-1]
    if size == 0:
        return np.nan
    count = max(1, int(np.ceil(size - 1e-9)))
    tail = np.partition(array, count - 1, axis=-1)[..., :count]
    return (tail[..., :-1].sum(-1) + (size - count + 1) * tail[..., -1]) / size


def tail_terms(values: ArrayLike, fraction: float = 0.1) -> np.ndarray:
    """A term for each of values [n], such that their mean is `tail_mean` of the finite ones, and varies as it does.

    This is Rockafellar and Uryasev's form: the tail's edge, less each value's depth below it over `fraction`.
    """
    array = np.asarray(values, dtype=float)
    finite = np.isfinite(array)
    edge = np.quantile(array[finite], fraction, method="inverted_cdf") if finite.any() else np.nan
    return np.where(finite, edge - (edge - array).clip(min=0) / fraction, np.nan)


def bootstrap_interval(
    values: ArrayLike,
    statistic: Callable[..., Any] = np.mean,
    level: float = 0.95,
    resamples: int = 1999,
    seed: int = 0,
) -> Interval:
    """An interval of `statistic(values, axis=...)` over the finite values [n]; NaN with fewer than two.

    The mean gets that of `mean_intervals`. Any other statistic gets widened percentiles, which skew makes too narrow.
    """
    array = np.asarray(values, dtype=float)
    array = array[np.isfinite(array)]
    n = len(array)
    if n < 2:
        return Interval(np.nan, np.nan)
    if statistic is np.mean:
        return mean_intervals(array[:, None], level, resamples, seed)[0]
    from scipy.stats import bootstrap  # slow to import, and the terminal table does without it

    low, high = bootstrap(
        (array,),
        statistic,
        vectorized=True,
        n_resamples=resamples,
        batch=max(1, _BLOCK // n),
        confidence_level=_widened(level, n),
        method="percentile",
        random_state=np.random.default_rng(seed),
    ).confidence_interval
    return Interval(float(low), float(high))


def mean_intervals(values: ArrayLike, level: float = 0.95, resamples: int = 1999, seed: int = 0) -> list[Interval]:
    """A bootstrap-t interval of the mean of the finite values in each column of values [n, K].

    An end is infinite if too few values differ to bound it. Equal values give a point, and fewer than two give NaN.
    """
    low, high = _ends(_bootstrap_t(np.asarray(values, dtype=float), resamples, seed), level)
    return list(map(Interval, low.tolist(), high.tolist()))


def informative(interval: Interval) -> Interval:
    """An interval of a mean as tables show it: NaN if unbounded, or a point, which says nothing of a rare exception."""
    return interval if 0 < interval.high - interval.low < np.inf else Interval(np.nan, np.nan)


def mcnemar(a: ArrayLike, b: ArrayLike) -> float:
    """The exact two-sided p-value that paired yes/no outcomes a [n] and b [n] have the same rate."""
    first, second = _paired(a, b, bool)
    only_a, only_b = int((first & ~second).sum()), int((second & ~first).sum())
    return min(1.0, 2 * float(special.bdtr(min(only_a, only_b), only_a + only_b, 0.5)))


def paired_rates(a: ArrayLike, b: ArrayLike, level: float = 0.95) -> Difference:
    """Compare the rates of paired yes/no outcomes a [n] and b [n].

    The interval is `bounded_interval` of their differences. It leaves out zero just when `mcnemar` rejects.
    """
    first, second = _paired(a, b, bool)
    differences = first.astype(float) - second
    mean = float(differences.mean()) if len(differences) else np.nan
    return Difference(mean, *bounded_interval(differences, -1, 1, level), mcnemar(first, second), len(differences))


def paired_bootstrap(
    a: ArrayLike, b: ArrayLike, level: float = 0.95, resamples: int = 1999, seed: int = 0
) -> Difference:
    """Compare the means of paired values a [n] and b [n], on the episodes where both are finite."""
    first, second = _paired(a, b, float)
    with np.errstate(invalid="ignore"):
        return bootstrap_differences((first - second)[:, None], level, resamples, seed)[0]


def bootstrap_differences(
    differences: ArrayLike, level: float = 0.95, resamples: int = 1999, seed: int = 0
) -> list[Difference]:
    """`paired_bootstrap` for each column of differences [n, K], with one set of resamples for all of them.

    The interval is that of `mean_intervals`, and the test a symmetric bootstrap-t. No p-value is below
    1 / (resamples + 1), nor below 2^(1 − k), the chance that all k differences that are not zero share a sign by luck.
    """
    array = np.asarray(differences, dtype=float)
    found = _bootstrap_t(array, resamples, seed)
    with np.errstate(invalid="ignore", divide="ignore"):
        observed = np.abs(found.mean) / found.error
    beyond = (np.abs(found.finite_t) >= observed * (1 - 1e-9)).sum(0) * (found.error > 0)
    luck = 2.0 ** (1 - (np.isfinite(array) & (array != 0)).sum(0))
    p_value = np.where((found.size < 2) | (found.mean == 0), 1.0, np.maximum((1 + beyond) / (1 + resamples), luck))
    columns = (found.mean, *_ends(found, level), p_value, found.size)
    return [Difference(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's adjusted p-values [K], in the order given. Rejecting those under α errs at all with chance at most α."""
    p = np.asarray(p_values, dtype=float)
    if not ((p >= 0) & (p <= 1)).all():
        raise InputError(f"p-values must lie in [0, 1], got {p.tolist()}")
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(max=1)
    return adjusted


def _paired(a: ArrayLike, b: ArrayLike, kind: Any) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.asarray(a).astype(kind), np.asarray(b).astype(kind)
    if first.ndim != 1 or first.shape != second.shape:
        raise InputError(f"paired values need one shape [n], got {first.shape} and {second.shape}")
    return first, second


def _weighted_quantile(values: np.ndarray, share: float) -> float:
    """The quantile at `share` ≤ 1/2 of the mean of values [n] under weights that are uniform on the simplex."""
    points, counts = np.unique(values, return_counts=True)
    span = points[-1] - points[0]
    if len(points) <= 2:
        return float(points[0] + (span and span * special.betaincinv(counts[1], counts[0], share)))
    from scipy.optimize import brentq  # slow to import

    def excess(bound: float) -> float:
        """Such weights are exponential ones over their sum, so Imhof's integral gives the chance below `bound`."""
        scaled = np.outer(_FREQUENCIES, (points - bound) / np.sqrt(counts @ (points - bound) ** 2))
        integrand = np.sin(np.arctan(scaled) @ counts) * np.exp(-np.log1p(scaled**2) @ counts / 2)
        return 0.5 - _LOG_STEP * integrand.sum() / np.pi - share

    # The distribution is log-concave, so the quantile lies within these many deviations of the mean.
    mean, deviation = values.mean(), values.std() / np.sqrt(len(values) + 1)
    return float(brentq(excess, mean - (1 - np.log(share)) * deviation, mean + deviation, xtol=1e-10 * span))


def _bootstrap_t(array: np.ndarray, resamples: int, seed: int) -> _Resampled:
    """Resample the rows of array [n, K], leaving out of each column the values that are not finite."""
    valid = np.isfinite(array)
    count = valid.sum(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(valid, array, 0).sum(0) / count
        centred = np.where(valid, array - mean, 0)
        error = np.sqrt((centred**2).sum(0)) / count
        error[error <= _ROUNDING * np.abs(mean)] = 0
        if not (count >= 2).any():
            return _Resampled(count, mean, error, *np.zeros((2, resamples, len(count))))
        t, finite_t = [], []
        for sums in _resampled_sums(np.hstack([valid, centred, centred**2]), resamples, seed):
            size, total, squares = np.hsplit(sums, 3)
            spread = squares - total**2 / np.maximum(size, 1)
            scale = np.sqrt(np.where(spread > _ROUNDING * squares, spread, 0))
            t.append(np.where(total == 0, 0, total / scale))
            finite_t.append(np.where(np.isinf(t[-1]), total / (error * size), t[-1]))
    return _Resampled(count, mean, error, np.vstack(t), np.vstack(finite_t))


def _ends(found: _Resampled, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The equal-tailed bootstrap-t interval [K], with neither end nearer than Student's t would put it."""
    t, rank = np.sort(found.t, axis=0), max(1, int((1 - level) / 2 * (len(found.t) + 1) + 1e-9))
    student = special.stdtrit(found.size - 1, (1 + level) / 2)
    below, above = (np.where(found.error > 0, np.maximum(reach, student), 0) for reach in (t[-rank], -t[rank - 1]))
    error = np.where(found.size < 2, np.nan, found.error)
    return found.mean - below * error, found.mean + above * error


def _widened(level: float, n: int) -> float:
    """Plain percentiles are too narrow in a small sample. This level moves them to where Student's t would put them."""
    reach = np.sqrt(n / (n - 1)) * special.stdtrit(n - 1, (1 + level) / 2)
    return min(float(2 * special.ndtr(reach) - 1), 1 - 1e-9)


def _resampled_sums(columns: np.ndarray, resamples: int, seed: int) -> Iterator[np.ndarray]:
    """Sums over resampled rows of columns [n, K], in blocks [≤resamples, K]: counts of each row, times the matrix."""
    rng = np.random.default_rng(seed)
    n = len(columns)
    batch = max(1, _PRODUCT // max(columns.shape))
    for start in range(0, resamples, batch):
        counts = np.empty((min(batch, resamples - start), n))
        for block in np.array_split(counts, min(len(counts), 1 + counts.size // _BLOCK)):
            drawn = rng.integers(n, size=block.shape) + n * np.arange(len(block))[:, None]
            block[:] = np.bincount(drawn.ravel(), minlength=block.size).reshape(block.shape)
        yield counts @ columns
