"""Faults to plant in a sound controller, for testing the search for failures."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ...controllers import Filter
from ...core.checked import Share
from ...envs import Observation, Task, geometry
from ...envs.task import FAR_AWAY

Name = Literal["one_side", "arrived", "small_obstacles", "delay", "radius"]


@dataclass(kw_only=True)
class Fault(Filter):
    """Misleads the controller behind it in one way. A lower `level` makes the fault milder.

    - `one_side` hides the neighbours within `level` times 90° of north.
    - `arrived` hides the neighbours that have arrived.
    - `small_obstacles` hides those that are thinner than `level` times the body.
    - `delay` and `radius` understate these by `level` times the whole delay, and times half the radius.
    """

    fault: Name = "one_side"
    level: Share = 1.0

    def task_for_nominal(self, task: Task) -> Task:
        if self.fault == "delay":
            return task.replace(delay=task.dt * round((1 - self.level) * task.delay / task.dt))
        if self.fault == "radius":
            return task.replace(model=replace(task.model, radius=(1 - self.level / 2) * task.model.radius))
        if self.fault == "small_obstacles":
            center, half, _, radius = geometry.split(rows := task.rows.copy())
            small = half.max(-1) + radius < self.level * task.model.radius
            center[small], counts = task.goal[0, 0].numpy() + FAR_AWAY, (~small).sum(1)
            return task.replace(
                rows=np.take_along_axis(rows, small.argsort(1, kind="stable")[..., None], 1), counts=counts
            )
        return task

    def observation_for_nominal(self, obs: Observation) -> Observation:
        episode, others = torch.arange(len(obs.state))[:, None, None], obs.neighbours.clamp(min=0)
        if self.fault == "one_side":
            offset = obs.position[episode, others] - obs.position[:, :, None]
            hidden = offset[..., 1] > math.cos(self.level * math.pi / 2) * offset.norm(dim=-1)
        elif self.fault == "arrived":
            hidden = ~obs.active[episode, others]
        else:
            return obs
        seen = obs.neighbours.where(~hidden, -1)
        return replace(obs, neighbours=seen.gather(-1, (seen < 0).int().argsort(stable=True)))

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        return control
