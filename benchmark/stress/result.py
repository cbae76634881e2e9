"""What a stress test has found, and its account in words."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass

from .findings import Finding
from .search import Search
from .trials import STALL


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
        if search.failures:
            lines = self._on_failures()
        elif search.sampled:
            lines = [
                f"0 of {len(search.sampled)} episodes failed.",
                "That bounds no probability: a rarer failure may remain.",
            ]
        else:
            lines = ["Nothing was tested."]
        for title, reasons in (("not applicable", search.refusals), ("left out", search.skipped)):
            if reasons:
                reason = collections.Counter(reasons).most_common(1)[0][0].rstrip(".")
                lines.append(f"Further scenes that were {title}: {len(reasons)} ({reason}).")
        return lines

    def extent(self, group: Sequence[Finding]) -> str:
        """A sentence on how far a group reaches."""
        fitting = sum(any(finding.explains(probe) for finding in group) for probe in self.search.failures)
        return f"Shrunk for {', '.join(finding.model for finding in group)}; failures that fit: {fitting}."

    def _on_failures(self) -> list[str]:
        search, failures = self.search, self.search.failures
        kinds = collections.Counter(probe.outcome.kind for probe in failures).most_common()
        counts = "; ".join(f"{kind}: {count}" for kind, count in kinds)
        lines = [f"{len(failures)} of {len(search.sampled)} episodes failed ({counts})."]
        if cut := sum(probe.outcome.kind == STALL and probe.outcome.step < probe.scene.steps for probe in failures):
            lines.append(f"Stalls that were cut short after a long standstill: {cut}.")
        lines.append(f"Shrinking took {self.shrinking:,} more episodes.")
        if others := [probe for probe in failures if not any(finding.explains(probe) for finding in self.findings)]:
            places = ", ".join(dict.fromkeys(probe.origin for probe in others[:5]))
            lines.append(f"Failures that fit no shrunk scene: {len(others)}, as in {places}.")
        return lines
