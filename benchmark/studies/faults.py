"""Faults to plant in a sound controller, for testing the search for failures."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ...controllers import Filter
from ...envs import Observation, Task, geometry
from ...envs.task import FAR_AWAY

Name = Literal["one_side", "arrived", "small_obstacles", "delay", "radius"]


@dataclass(kw_only=True)
class Fault(Filter):
    """Misleads the controller behind it in one way.

    - `one_side` hides the neighbours to the north.
    - `arrived` hides the neighbours that have arrived.
    - `small_obstacles` hides those that are thinner than the body.
    - `delay` hides the delay.
    - `radius` halves the body.
    """

    fault: Name = "one_side"

    def task_for_nominal(self, task: Task) -> Task:
        if self.fault == "delay":
            return task.replace(delay=0.0)
        if self.fault == "radius":
            return task.replace(model=replace(task.model, radius=task.model.radius / 2))
        if self.fault == "small_obstacles":
            center, half, _, radius = geometry.split(rows := task.rows.copy())
            small = half.max(-1) + radius < task.model.radius
            center[small], counts = task.goal[0, 0].numpy() + FAR_AWAY, (~small).sum(1)
            return task.replace(
                rows=np.take_along_axis(rows, small.argsort(1, kind="stable")[..., None], 1), counts=counts
            )
        return task

    def observation_for_nominal(self, obs: Observation) -> Observation:
        episode, others = torch.arange(len(obs.state))[:, None, None], obs.neighbours.clamp(min=0)
        if self.fault == "one_side":
            offset = obs.position[episode, others] - obs.position[:, :, None]
            hidden = offset[..., 1] > 0
        elif self.fault == "arrived":
            hidden = ~obs.active[episode, others]
        else:
            return obs
        seen = obs.neighbours.where(~hidden, -1)
        return replace(obs, neighbours=seen.gather(-1, (seen < 0).int().argsort(stable=True)))

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        return control
