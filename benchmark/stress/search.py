"""Looks for failures by sampling."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...envs import InputError, Scene
from .scenes import as_config
from .spaces import Space
from .trials import NOT_APPLICABLE, STALL, Outcome, Trial
from .workers import Workers

FULL_STALLS = 2  # once so many have lasted to the exit time, a long standstill is taken for one
_WAVE = 32  # episodes that are sampled side by side
_DRAWS = 20  # for each scene that applies, and for five more, after which it stops looking for others


class Probe(NamedTuple):
    """One episode of the search."""

    scene: Scene
    origin: str
    trial: Trial
    outcome: Outcome


@dataclass
class Search:
    """What it has flown. `progress` is called with each episode that counts towards the budget."""

    space: Space
    workers: Workers
    seed: int
    progress: Callable[[Probe], None] = lambda probe: None
    sampled: list[Probe] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)  # the reason of each scene that was not applicable
    skipped: list[str] = field(default_factory=list)  # why each could not be drawn
    _drawn: int = 0

    @property
    def failures(self) -> list[Probe]:
        return [probe for probe in self.sampled if probe.outcome.failed]

    def sample(self, total: int) -> None:
        """Fly new scenes, until so many have been applicable."""
        while (count := min(total - len(self.sampled), _DRAWS * (len(self.sampled) + 5) - self._drawn)) > 0:
            indices = range(self._drawn, self._drawn + min(count, _WAVE))
            self._drawn = indices.stop
            self.sampled += list(self._applicable(indices))

    def _applicable(self, indices: range) -> Iterator[Probe]:
        hasty = sum(probe.outcome.kind == STALL for probe in self.failures) >= FULL_STALLS
        for result in self.workers.map(functools.partial(self._probe, hasty=hasty), indices):
            if isinstance(result, InputError):
                self.skipped.append(str(result))
            elif result.outcome.kind == NOT_APPLICABLE:
                self.refusals.append(result.outcome.message)
            else:
                self.progress(result)
                yield result

    def _probe(self, index: int, hasty: bool) -> Probe | InputError:
        """Each has a seed of its own, and the user's is kept for fresh noise."""
        try:
            scene, origin = self.space.draw(index)
        except InputError as error:
            return error
        trial = Trial(as_config(scene), (self.seed + 1 + index) % 2**63, [0], hasty)
        return Probe(scene, origin, trial, self.workers.fly(trial)[0])
