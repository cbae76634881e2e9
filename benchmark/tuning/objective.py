"""How a setting is scored, and how the finalists are compared."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

OBJECTIVE = "success - collided/2 + (agent_success_rate + agent_safe_rate)/10 - time_to_goal/exit_time/100"
#: The score of a trial that raises, and of an episode with a control that is not finite. All others score more.
WORST = -1.0
BEST = 1.2
DEFAULT = "the default"  # among the finalists


class SceneResult(BaseModel):
    """A setting's score and rates on one scene."""

    env: str
    score: float
    success: float
    collided: float


class Trial(BaseModel):
    """A setting, by dotted path, and how it did.

    All trials of a study that have `envs` have the same ones, but one that was `dropped` has only the first of them.
    Its score is then an estimate.
    """

    values: dict[str, Any]
    score: float
    envs: list[SceneResult] = []
    error: str = ""
    dropped: bool = False


def score(rows: pd.DataFrame, exit_time: float) -> float:
    """The mean of `OBJECTIVE` over an episode table. An episode that does not arrive takes the whole exit time (s)."""
    value = 1.0 * rows["success"] - rows["collided"] / 2 + (rows["agent_success_rate"] + rows["agent_safe_rate"]) / 10
    value -= rows["time_to_goal"].fillna(exit_time) / exit_time / 100
    return float(value.mask(rows["controller_failed"], WORST).mean())


class Race:
    """Tells when a setting is too far behind the `earlier` ones to take one of the first `places` among them.

    Without `places`, none is ever too far behind.
    """

    def __init__(self, earlier: Sequence[Trial], places: int | None) -> None:
        whole = [trial for trial in earlier if trial.envs and not trial.dropped]
        self.scenes = {scene.env for trial in whole for scene in trial.envs}
        self._scores = np.array([[scene.score for scene in trial.envs] for trial in whole])  # [trial, scene]
        ranked = sorted((trial.score for trial in whole), reverse=True)
        self._bar = ranked[places - 1] if places and len(ranked) >= places else None

    def is_lost(self, flown: Sequence[SceneResult]) -> bool:
        """Whether it falls short even if, on each other scene, it gets halfway from the best so far to perfect."""
        if self._bar is None or len(flown) == self._scores.shape[1]:
            return False
        return self._completed(flown, (self._scores.max(0) + BEST) / 2) < self._bar

    def estimate(self, flown: Sequence[SceneResult]) -> float:
        """Its score, if it did as the others do on average on the scenes that it has not flown."""
        return self._completed(flown, self._scores.mean(0))

    @staticmethod
    def _completed(flown: Sequence[SceneResult], others: np.ndarray) -> float:
        return float(np.mean([*(scene.score for scene in flown), *others[len(flown) :]]))


def merit(trial: Trial, default: Trial, episodes: int) -> float:
    """A setting's mean gain in score on the default, over `episodes` of each scene.

    A loss on one scene counts twice, as far as it exceeds 1/√episodes, which chance alone would give.
    """
    if not trial.envs or not default.envs:
        return trial.score - default.score
    gain = np.array([own.score - other.score for own, other in zip(trial.envs, default.envs, strict=True)])
    return float((gain + (gain + episodes**-0.5).clip(max=0)).mean())
