"""How a setting is scored, and how the finalists are compared."""

from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

OBJECTIVE = "success - collided/2 + (agent_success_rate + agent_safe_rate)/10 - time_to_goal/exit_time/100"
#: The score of a trial that raises, and of an episode with a control that is not finite. All others score more.
WORST = -1.0


class SceneResult(BaseModel):
    """A setting's score and rates on one scene."""

    env: str
    score: float
    success: float
    collided: float


class Trial(BaseModel):
    """A setting, by dotted path, and how it did. All trials of a study that have `envs` have the same ones."""

    values: dict[str, Any]
    score: float
    envs: list[SceneResult] = []
    error: str = ""


def score(rows: pd.DataFrame, exit_time: float) -> float:
    """The mean of `OBJECTIVE` over an episode table. An episode that does not arrive takes the whole exit time (s)."""
    value = 1.0 * rows["success"] - rows["collided"] / 2 + (rows["agent_success_rate"] + rows["agent_safe_rate"]) / 10
    value -= rows["time_to_goal"].fillna(exit_time) / exit_time / 100
    return float(value.mask(rows["controller_failed"], WORST).mean())


def merit(trial: Trial, default: Trial, episodes: int) -> float:
    """A setting's mean gain in score on the default, over `episodes` of each scene.

    A loss on one scene counts twice, as far as it exceeds 1/√episodes, which chance alone would give.
    """
    if not trial.envs or not default.envs:
        return trial.score - default.score
    gain = np.array([own.score - other.score for own, other in zip(trial.envs, default.envs, strict=True)])
    return float((gain + (gain + episodes**-0.5).clip(max=0)).mean())
