"""Faults to plant in a sound controller, for testing the search for failures."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from ...controllers import Filter
from ...envs import Observation, Task, geometry
from ...envs.task import FAR_AWAY

Name = Literal["one_side", "small_obstacles", "delay", "arrived", "half_radius", "fast_door"]


@dataclass(kw_only=True)
class Fault(Filter):
    """Misleads the controller behind it in one way."""

    fault: Name = "one_side"
    level: float = 1.0

    def task_for_nominal(self, task: Task) -> Task:
        if self.fault == "delay":
            return task.replace(delay=0.0)
        if self.fault == "half_radius":
            return task.replace(model=replace(task.model, radius=task.model.radius * 0.5 * self.level))
        if self.fault == "small_obstacles":
            rows = task.rows.copy()
            center, half, _, radius = geometry.split(rows)
            center[half.max(-1) + radius < self.level * task.model.radius] = task.goal[0, 0].numpy() + FAR_AWAY
            return task.replace(rows=rows)
        return task

    def observation_for_nominal(self, obs: Observation) -> Observation:
        episode, others = torch.arange(len(obs.state))[:, None, None], obs.neighbours.clamp(min=0)
        if self.fault == "one_side":
            offset = obs.position[episode, others] - obs.position[:, :, None]
            unseen = offset[..., 1] > 0
        elif self.fault == "arrived":
            unseen = ~obs.active[episode, others]
        else:
            return obs
        kept = obs.neighbours.where(~unseen, -1)
        return replace(obs, neighbours=kept.gather(-1, (kept < 0).int().argsort(stable=True)))

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        return control
