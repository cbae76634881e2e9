"""Looks for failures: first by sampling, and then by climbing from the nearest misses."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...envs import InputError, Scene
from .scenes import as_config
from .spaces import Draw, Space
from .trials import NOT_APPLICABLE, Outcome, Trial
from .workers import Workers

_DRAWS = 10  # times the budget, after which it stops looking for scenes that apply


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
    climbed: list[Probe] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)  # the reason of each scene that was not applicable
    skipped: list[str] = field(default_factory=list)  # why each could not be drawn

    @property
    def failures(self) -> list[Probe]:
        return [probe for probe in self.sampled + self.climbed if probe.outcome.failed]

    def sample(self, count: int) -> None:
        """Fly new scenes, until so many have been applicable."""
        indices = iter(range(_DRAWS * count))
        while wave := list(itertools.islice(indices, count - len(self.sampled))):
            for probe in self._fly(self.space.draw, wave):
                self.sampled.append(probe)

    def climb(self, count: int) -> None:
        pass

    def _fly(self, draw: Callable[[int], Draw], indices: Iterable[int]) -> Iterator[Probe]:
        def probe(index: int) -> Probe | InputError:
            try:
                scene, origin = draw(index)
            except InputError as error:
                return error
            trial = Trial(as_config(scene), (self.seed + 1 + index) % 2**63, [0])  # `seed` is kept for fresh noise
            return Probe(scene, origin, trial, self.workers.fly(trial)[0])

        for result in self.workers.map(probe, indices):
            if isinstance(result, InputError):
                self.skipped.append(str(result))
            elif result.outcome.kind == NOT_APPLICABLE:
                self.refusals.append(result.outcome.message)
            else:
                self.progress(result)
                yield result
