"""A whole stress test: the search, the shrinking of what it finds, and the account of both."""

import collections
import logging
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from tqdm import tqdm

from .findings import Finding, grouped, next_to_shrink
from .search import Search
from .shrink import shrink
from .spaces import Space
from .trials import STALL, Outcome, Trial
from .workers import Workers

log = logging.getLogger("safeswarm")

BUDGET = 400  # episodes
_SAMPLED = 0.7  # of the budget, before it climbs
_EPISODES_PER_SHRINK = 32  # of the budget
_WAVE = 4  # failures that are shrunk side by side. It is fixed, so that no result depends on the cores


@dataclass
class Result:
    search: Search
    groups: list[list[Finding]]
    shrinking: int  # the episodes that it took

    @property
    def findings(self) -> list[Finding]:
        return [finding for group in self.groups for finding in group]

    @property
    def summary(self) -> list[str]:
        """Sentences on what was flown and found."""
        search = self.search
        flown, failures = len(search.sampled) + len(search.climbed), search.failures
        kinds = collections.Counter(probe.outcome.kind for probe in failures).most_common()
        counts = "; ".join(f"{kind}: {count}" for kind, count in kinds)
        lines = [f"{len(failures)} of {flown} episodes failed" + (f" ({counts})." if failures else ".")]
        if not flown:
            lines = ["Nothing was tested."]
        elif failures:
            if search.climbed:
                climbing = sum(probe.outcome.failed for probe in search.climbed)
                lines.append(f"Of those, {climbing} came in the {len(search.climbed)} that climbed from near misses.")
            if cut := sum(p.outcome.kind == STALL and p.outcome.step < p.scene.steps for p in failures):
                lines.append(f"Of the stalls, {cut} were cut short after a long standstill.")
            lines.append(f"Shrinking took {self.shrinking:,} more episodes.")
        else:
            lines.append("A search bounds no probability: a rarer failure may remain.")
        if others := [p for p in failures if not any(f.explains(p) for f in self.findings)]:
            places = ", ".join(dict.fromkeys(probe.origin for probe in others[:10]))
            lines.append(f"Failures that fit no shrunk scene: {len(others)}, as in {places}.")
        for title, reasons in (("Not applicable", search.refusals), ("Left out", search.skipped)):
            if reasons:
                reason = collections.Counter(reasons).most_common(1)[0][0].rstrip(".")
                lines.append(f"{title}: {len(reasons)} scenes, as in: {reason}.")
        return lines

    def extent(self, group: Sequence[Finding]) -> str:
        """A sentence on how far a group reaches."""
        fitting = sum(any(finding.explains(probe) for finding in group) for probe in self.search.failures)
        return f"Shrunk for {', '.join(finding.model for finding in group)}; failures that fit: {fitting}."


def stress(space: Space, workers: Workers, seed: int, budget: int) -> Result:
    """Search for `budget` episodes, and shrink one failure of each kind, and more in proportion to the budget."""
    with _Progress(budget) as progress:
        search = Search(space, workers, seed, lambda probe: progress.add(probe.outcome.failed))
        search.sample(math.ceil(_SAMPLED * budget))
        search.climb(budget - math.ceil(_SAMPLED * budget))
        search.sample(budget - len(search.climbed))
    flown = []

    def fly(trial: Trial) -> list[Outcome]:
        flown.append(len(trial.episodes))
        return workers.fly(trial)

    findings: list[Finding] = []
    most = max(math.ceil(budget / _EPISODES_PER_SHRINK), _WAVE, len({p.outcome.kind for p in search.failures}))
    while wave := next_to_shrink(search.failures, findings, min(_WAVE, most - len(findings))):
        log.info("shrinking %s", "; ".join(f"{probe.outcome.kind} in {probe.origin}" for probe in wave))
        for finding in workers.map(lambda probe: shrink(probe, fly, seed), wave):
            findings.append(finding)
            log.info("  %s: %s", finding.model, finding.sentence)
    return Result(search, grouped(findings), sum(flown))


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
