"""What the theorem assumes of a task: bounds on its uncertainty, and the agents that it covers."""

import math
from typing import NamedTuple

import numpy as np

from ....envs import Task
from ....envs.conditions import GUST_LIMIT
from .backup import Backup, Uncertainty

_AVERAGE = 1.0  # s over which a gusty wind is averaged


def uncertainty(task: Task, risk: float, lag: float) -> Uncertainty:
    """What a backup must stand in this task. A plant that is not the model is taken to trail by `lag` seconds."""
    delay, dim = round((task.delay + lag * (not task.flies_model)) / task.dt), task.model.dim
    speed = 4 * task.units.speed
    given = Uncertainty(task.dt, task.steps, delay, task.wind_bound, 0.0, task.observation_noise, risk, speed)
    if not task.wind_bound:
        return given
    gusts, misreading = GUST_LIMIT * task.gust.speed * math.sqrt(dim), given.position_error(dim) / _AVERAGE
    return given._replace(slip=2 * gusts + 2 * misreading)


class Coverage(NamedTuple):
    """Where and from when the theorem holds."""

    agents: np.ndarray  # bool [A]. Only these keep below the speed cap, which the proof needs.
    first_step: int  # at which the wind's estimate is within `Uncertainty.slip`
    reason: str  # why some episode is not covered, or ""

    @classmethod
    def of(cls, task: Task, backup: Backup) -> "Coverage":
        """Of the A = E·N agents of a task."""
        everywhere = backup.unproved or _outside_the_theorem(task)
        agents = ~(task.movers_in | bool(everywhere)).repeat(task.goal.shape[1])
        settling = math.ceil(_AVERAGE / task.dt) if task.observation_noise else 1
        reasons = filter(None, [everywhere, "obstacles move" * task.movers])
        return cls(agents, settling if task.wind_bound else 0, "; ".join(reasons))

    def at(self, step: int, who: np.ndarray) -> np.ndarray:
        """bool [B], whether it holds for these agents in this step."""
        return self.agents[who] if step >= self.first_step else np.zeros(len(who), bool)


def _outside_the_theorem(task: Task) -> str:
    agents = task.goal.shape[1]
    team, fixed = task.separation and agents > 1, task.graph.fixed(agents)
    reasons = {
        "the plant is not the model": not task.flies_model,
        "the radio loses or delays messages": team and (task.radio.loss or task.radio.delay),
        "some agents never hear each other": team and fixed is not None and (fixed >= 0).sum() < agents * (agents - 1),
    }
    return "; ".join(reason for reason, holds in reasons.items() if holds)


class WindEstimate:
    """Each agent's average of how it drifts from the model. The proof bounds its error by `Uncertainty.slip`."""

    def __init__(self, task: Task, covered: np.ndarray) -> None:
        self._dt, self._bound, self._covered = task.dt, task.wind_bound, covered
        self._least_weight = min(task.dt / _AVERAGE, 1) if task.gust.speed else 0.0
        #: [A, D], m/s
        self.velocity = np.zeros((len(covered), task.model.dim))

    def update(self, step: int, who: np.ndarray, surprise: np.ndarray) -> None:
        """From the metres [B, D] by which the agents `who` [B] are off where this wind would have carried them."""
        self.velocity[who] += max(1 / max(step, 1), self._least_weight) * (surprise / self._dt)
        speed = np.linalg.norm(self.velocity, axis=1, keepdims=True)
        bounded = self.velocity * (self._bound / np.maximum(speed, self._bound))  # a unicycle's noise looks like wind
        self.velocity = np.where(self._covered[:, None], self.velocity, bounded)
