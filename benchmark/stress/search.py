"""Looks for failures: first by sampling, and then by climbing from the nearest misses."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...envs import InputError, Scene
from ...envs.families.wide.needs import Vehicle
from .scenes import as_config
from .solvable import Standard
from .spaces import Draw, Space, varied
from .trials import NOT_APPLICABLE, STALL, Outcome, Trial
from .workers import Workers

FULL_STALLS = 2  # once so many have lasted to the exit time, a long standstill is taken for one
_WAVE = 32  # episodes that are sampled side by side
_DRAWS = 20  # for each scene that applies, and for five more, after which it stops looking for others
_FIRST_CLIMB = 10**7  # the index of its first episode, far from those that are sampled
_CLIMBS = 4  # side by side. It is fixed, so that no result depends on the cores
_PATIENCE = 8  # variations in a row that come no nearer, after which a climb is given up
_STRIDE = 0.25  # berths


class Probe(NamedTuple):
    """One episode of the search."""

    scene: Scene
    origin: str
    trial: Trial
    outcome: Outcome
    climbed: bool = False

    @property
    def miss(self) -> float:
        """The least clearance of a success, in body radii."""
        return self.outcome.clearance / Vehicle.of(self.scene).radius


class _Climb:
    """From one sampled success, through ever nearer misses."""

    def __init__(self, start: Probe) -> None:
        self._start, self._scene, self.miss, self.patience = start, start.scene, start.miss, _PATIENCE

    @functools.cached_property
    def _standard(self) -> Standard:
        return Standard.of(self._start.scene)

    def draw(self, space: Space, rng: np.random.Generator) -> Draw:
        self.patience -= 1
        near = varied(self._scene, self._standard, rng, space.pinned, _STRIDE)
        return Draw(near or self._scene, f"a climb from {self._start.origin}")

    def learn(self, probe: Probe) -> None:
        if probe.outcome.failed:
            self.patience = 0
        elif probe.miss < self.miss:
            self._scene, self.miss, self.patience = probe.scene, probe.miss, _PATIENCE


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
    _drawn: int = 0

    @property
    def flown(self) -> int:
        return len(self.sampled) + len(self.climbed)

    @property
    def failures(self) -> list[Probe]:
        return [probe for probe in self.sampled + self.climbed if probe.outcome.failed]

    def sample(self, total: int) -> None:
        """Fly new scenes, until so many have been applicable."""
        while (count := min(total - len(self.sampled), _DRAWS * (len(self.sampled) + 5) - self._drawn)) > 0:
            indices = range(self._drawn, self._drawn + min(count, _WAVE))
            self._drawn = indices.stop
            self.sampled += [probe for _, probe in self._fly(self.space.draw, indices)]

    def climb(self, total: int) -> None:
        """Fly so many variations of the nearest misses, or fewer if all climbs have ended."""
        climbs = [_Climb(probe) for probe in self.sampled if not probe.outcome.failed]
        indices = itertools.count(_FIRST_CLIMB)
        while nearest := sorted((climb for climb in climbs if climb.patience), key=lambda climb: climb.miss):
            if not (count := min(_CLIMBS, total - len(self.climbed))):
                return
            self._step({next(indices): climb for climb in nearest[:count]})

    def _step(self, climbs: dict[int, _Climb]) -> None:
        def draw(index: int) -> Draw:
            return climbs[index].draw(self.space, np.random.default_rng([self.seed, index]))

        for index, probe in self._fly(draw, climbs):
            climbs[index].learn(probe)
            self.climbed.append(probe._replace(climbed=True))

    def _fly(self, draw: Callable[[int], Draw], indices: Collection[int]) -> Iterator[tuple[int, Probe]]:
        """The applicable ones. Each has a seed of its own, and the user's is kept for fresh noise."""
        hasty = sum(probe.outcome.kind == STALL for probe in self.failures) >= FULL_STALLS

        def probe(index: int) -> Probe | InputError:
            try:
                scene, origin = draw(index)
            except InputError as error:
                return error
            trial = Trial(as_config(scene), (self.seed + 1 + index) % 2**63, [0], hasty)
            return Probe(scene, origin, trial, self.workers.fly(trial)[0])

        for index, result in zip(indices, self.workers.map(probe, indices), strict=True):
            if isinstance(result, InputError):
                self.skipped.append(str(result))
            elif result.outcome.kind == NOT_APPLICABLE:
                self.refusals.append(result.outcome.message)
            else:
                self.progress(result)
                yield index, result
