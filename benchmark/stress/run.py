"""A whole stress test: the search, and then the shrinking of what it finds."""

import collections
import functools
import logging
import math
import sys

from tqdm import tqdm

from .findings import Finding, grouped, next_to_shrink
from .result import Result
from .search import Probe, Search
from .shrink import shrink
from .spaces import Space
from .trials import Outcome, Trial
from .workers import Workers

log = logging.getLogger("safeswarm")

BUDGET = 300  # episodes
_EPISODES_PER_SHRINK = 24  # of the budget
_SHRINKING = 0.65  # of the steps of the search, after which no kind has another failure shrunk
_LEAST_STEPS = 20_000
_WAVE = 4  # failures that are shrunk side by side. It is fixed, so that no result depends on the cores


def stress(space: Space, workers: Workers, seed: int, budget: int) -> Result:
    """Search for `budget` episodes, and shrink one failure of each kind, and more in proportion to the search."""
    with _Progress(budget) as progress:
        search = Search(space, workers, seed, lambda probe: progress.add(probe.outcome.failed))
        search.sample(budget)
    findings, episodes = _shrink_some(search, max(math.ceil(budget / _EPISODES_PER_SHRINK), _WAVE))
    return Result(search, grouped(findings), episodes)


def _shrink_some(search: Search, most: int) -> tuple[list[Finding], int]:
    """The findings, and the episodes that they took. Each kind has an allowance of steps, by its share of failures."""
    kinds = collections.Counter(probe.outcome.kind for probe in search.failures)
    steps = max(_LEAST_STEPS, _SHRINKING * sum(probe.outcome.step for probe in search.sampled))
    allowance = {kind: steps * count / kinds.total() for kind, count in kinds.items()}
    findings, episodes, most = list[Finding](), 0, max(most, len(kinds))
    while wave := next_to_shrink(
        [probe for probe in search.failures if allowance[probe.outcome.kind] > 0],
        findings,
        min(_WAVE, most - len(findings)),
    ):
        log.info("shrinking %s", "; ".join(f"{probe.outcome.kind} in {probe.origin}" for probe in wave))
        for finding, trials in search.workers.map(functools.partial(_shrunk, search), wave):
            log.info("  %s: %s", finding.model, finding.sentence)
            findings.append(finding)
            episodes += sum(map(len, trials))
            allowance[finding.kind] -= sum(max(outcome.step for outcome in outcomes) for outcomes in trials)
    return findings, episodes


def _shrunk(search: Search, probe: Probe) -> tuple[Finding, list[list[Outcome]]]:
    """With the outcomes of each trial on the way."""
    trials = []

    def fly(trial: Trial) -> list[Outcome]:
        trials.append(search.workers.fly(trial))
        return trials[-1]

    return shrink(probe, fly, search.seed), trials


class _Progress:
    """A bar on a terminal, and elsewhere a line for each tenth."""

    def __init__(self, total: int) -> None:
        self._bar = tqdm(total=total, desc="searching", unit=" episodes", disable=not sys.stderr.isatty())
        self._total, self._done, self._failed = total, 0, 0

    def __enter__(self) -> "_Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def add(self, failed: bool) -> None:
        self._done, self._failed = self._done + 1, self._failed + failed
        self._bar.set_postfix(failed=self._failed, refresh=False)
        self._bar.update()
        if self._bar.disable and 10 * self._done // self._total > 10 * (self._done - 1) // self._total:
            log.info("searching: %d of %d episodes flown, %d failed", self._done, self._total, self._failed)
