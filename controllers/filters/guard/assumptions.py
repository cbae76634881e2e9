"""What the theorem assumes of a task: bounds on its uncertainty, and the agents that it covers."""

import math
from typing import NamedTuple

import numpy as np

from ....envs import Task
from .backup import Uncertainty
from .stopping import Stop

_AVERAGE = 2.0  # time units over which the wind is averaged, for a model's own backup


def unknown_plant(task: Task) -> bool:
    """Whether the plant is not the model, and does not say how it differs."""
    return not (task.flies_model or task.response or task._slack)


def uncertainty(task: Task, risk: float, lag: float) -> Uncertainty:
    """What a backup must stand in this task. A plant that states no response is taken to trail by `lag` seconds."""
    delay, dim = round((task.delay + lag * unknown_plant(task)) / task.dt), task.model.dim
    speed = task.units.speed * (2 if task.model._acceleration < math.inf else 4)
    gusts, averaging = (task.gust.speed, task.gust.time), math.ceil(_AVERAGE * task.units.time / task.dt)
    given = Uncertainty(task.dt, task.steps, delay, task.wind_bound, 0.0, task.observation_noise, risk, speed, *gusts)
    if not task.wind_bound:
        return given
    misreading = given.position_error(dim) / (averaging * task.dt)
    return given._replace(slip=2 * given.gusts(dim) + 2 * misreading, averaging=averaging)


class Coverage(NamedTuple):
    """Where and from when the theorem holds."""

    agents: np.ndarray  # bool [A]. Only these keep below the speed cap, which the proof needs.
    trusting: np.ndarray  # bool [A], who may hold a backup: those, and those who lack only the proof of their tubes
    first_step: int  # at which the observer has settled
    reason: str  # why some episode is not covered, or ""

    @classmethod
    def of(cls, task: Task, backup: Stop, unseen: str = "") -> "Coverage":
        """Of the A = E·N agents of a task. `unseen` says why its lidar proves nothing."""
        outside = _outside_the_theorem(task)
        within = ~(task.movers_in | bool(outside)).repeat(task.goal.shape[1])
        agents = within & (not backup.unproved and not unseen)
        trusting = within & (backup.measured or not backup.unproved)
        reasons = filter(None, [backup.unproved, unseen, outside, "obstacles move" * task.movers])
        return cls(agents, trusting, backup.window.settling, "; ".join(reasons))

    def at(self, step: int, who: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """bool [B] each: whether it holds for these agents in this step, and whether they may hold a backup."""
        if step < self.first_step:
            return np.zeros(len(who), bool), np.zeros(len(who), bool)
        return self.agents[who], self.trusting[who]


def _outside_the_theorem(task: Task) -> str:
    agents = task.goal.shape[1]
    team, fixed = task.separation and agents > 1, task.graph.fixed(agents)
    reasons = {
        "the plant is not the model": not task.flies_model,
        "the radio loses or delays messages": team and (task.radio.loss or task.radio.delay),
        "some agents never hear each other": team and fixed is not None and (fixed >= 0).sum() < agents * (agents - 1),
    }
    return "; ".join(reason for reason, holds in reasons.items() if holds)
