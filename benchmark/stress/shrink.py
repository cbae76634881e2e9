"""Shrinks a failure as a property tester does: a simpler scene is kept if it goes on failing, on fresh noise."""

import itertools
import json
import math
from collections.abc import Callable

from ...envs import InputError, Scene
from .findings import FRESH_EPISODES, Finding
from .scenes import as_config
from .search import Probe
from .simplify import MOVES, Move
from .solvable import Standard
from .trials import CRASH, LATE, STALL, Outcome, Trial

_TESTS = 16  # scenes that one move may fly
_WORK = 40_000  # steps of one agent in a batch, after which a scene is left as it is
_BATCH = 4  # episodes; a second batch is flown if the first leaves it open
_GRACE = 200  # steps
_FIRST_SEED = 10**9  # far from those of the search


def shrink(probe: Probe, fly: Callable[[Trial], list[Outcome]], seed: int) -> Finding:
    """The simplest scene found, with the failures of the first episodes of `seed`, which played no part in that."""
    shrinker = _Shrinker(probe, fly)
    for move in MOVES:
        shrinker.repeat(move)
    finished = shrinker.work < _WORK
    trial = Trial(as_config(shrinker.scene), seed, list(range(FRESH_EPISODES)))
    failing = [episode for episode, outcome in enumerate(fly(trial)) if outcome.kind == probe.outcome.kind]
    if not failing:
        return Finding(probe, probe.scene, probe.trial, 0, Standard.of(probe.scene).share > 0)
    return Finding(
        probe, shrinker.scene, trial._replace(episodes=failing[:1]), len(failing), shrinker.solvable, finished
    )


class _Shrinker:
    def __init__(self, probe: Probe, fly: Callable[[Trial], list[Outcome]]) -> None:
        self.scene, self.outcome, self._fly = probe.scene, probe.outcome, fly
        self._standard, self._tried = Standard.of(probe.scene), set[str]()
        self._seeds = itertools.count(probe.trial.seed + _FIRST_SEED, _FIRST_SEED)
        self.work = 0
        self._needed = 1  # failures in two batches; it rises to half of them, once a scene has failed so often

    @property
    def solvable(self) -> bool:
        return self._standard.share > 0

    def repeat(self, move: Move) -> None:
        """Until none of its offers is kept."""
        limit = len(self._tried) + _TESTS
        while any(len(self._tried) < limit and self._keeps(o, move) for o in move.offers(self.scene, self.outcome)):
            pass

    def _keeps(self, offer: Callable[[], Scene], move: Move) -> bool:
        """Whether the offered scene takes the place of the present one."""
        scene = self._fair(offer, move.frees) if self.work < _WORK else None
        if scene is None or (key := json.dumps(as_config(scene))) in self._tried:
            return False
        self._tried.add(key)
        if not (failures := self._failures_if_frequent(scene, _BATCH if move.bold else self._needed)):
            return False
        self.scene, self.outcome = scene, failures[0]
        if not self.solvable:  # what was taken away may have made room
            self._standard = Standard.of(scene)
        return True

    def _fair(self, offer: Callable[[], Scene], frees: bool) -> Scene | None:
        try:
            if (scene := offer()) == self.scene:
                return None
            return self._standard.grant(scene, shorten=True) or (scene if frees else None)
        except InputError:
            return None

    def _failures_if_frequent(self, scene: Scene, needed: int) -> list[Outcome]:
        failures = self._failures(scene)
        count = 2 * len(failures)
        if 0 < len(failures) < _BATCH - 1:
            failures += self._failures(scene)
            count = len(failures)
        if count < needed:
            return []
        self._needed = max(self._needed, min(count - 1, _BATCH))
        return failures

    def _failures(self, scene: Scene) -> list[Outcome]:
        """A collision or an error is waited for only about twice as long as it took in the present scene."""
        steps = math.inf if self.outcome.kind in (STALL, LATE, CRASH) else 2 * self.outcome.step + _GRACE
        seed = next(self._seeds) % 2**63
        outcomes = self._fly(Trial(as_config(scene), seed, list(range(_BATCH)), hasty=True, steps=steps))
        self.work += len(scene.agents) * max(outcome.step for outcome in outcomes)
        return [outcome for outcome in outcomes if outcome.kind == self.outcome.kind]
