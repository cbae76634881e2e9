"""Controllers that try to crash, for testing a safety filter."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ...controllers import Controller
from ...envs import Observation, geometry
from ...envs.models.dynamics import dynamics_of

Attack = Literal["random", "agent", "obstacle", "throttle"]

_HOLD = 5  # steps for which a random control is kept
_LOOK = 3  # steps ahead at which a rammer judges a control


@dataclass(kw_only=True)
class Hostile(Controller):
    """Flies at random, at the nearest agent, at the nearest obstacle or wall, or at full throttle."""

    attack: Attack = "agent"

    def act(self, obs: Observation) -> Tensor:
        task, scale = self.task, np.array(self.task.control_scale)
        if self.attack == "random":
            return 2 * task.normal(obs.step // _HOLD, len(scale)) * torch.from_numpy(scale)
        state, dim = obs.state.numpy(), task.model.dim
        position, goal = state[..., :dim], task.goal.numpy()
        if self.attack == "throttle":  # through the goal's direction at the start, whatever is in the way
            target = position + 100 * (goal - task.start.numpy()[..., :dim]) + 100 * task.normal(0, dim).numpy()
        else:
            target = self._agent(obs) if self.attack == "agent" else self._obstacle(obs)
        levels = np.stack(np.meshgrid(*[[1.0, 0.0, -1.0]] * len(scale)), -1).reshape(-1, len(scale)) * scale
        x = np.repeat(state[:, :, None], len(levels), 2)
        u, step = np.broadcast_to(levels, (*x.shape[:3], len(scale))).copy(), dynamics_of(task.model).step
        for _ in range(_LOOK):
            x = step(x, u, task.dt)
        toward = ((x[..., :dim] - position[:, :, None]) * (target - position)[:, :, None]).sum(-1)
        return torch.from_numpy(levels[toward.argmax(-1)])

    def _agent(self, obs: Observation) -> np.ndarray:
        """The nearest neighbour [E, N, D], or the goal for want of one."""
        goal, neighbours = self.task.goal.numpy(), obs.neighbours.numpy()
        there = obs.heard.position.numpy()[np.arange(len(goal))[:, None, None], neighbours]
        distance = np.linalg.norm(there - obs.position.numpy()[:, :, None], axis=-1)
        points = np.concatenate([goal[:, :, None], there], 2)
        distance = np.concatenate([np.full_like(goal[..., :1], 1e9), np.where(neighbours < 0, np.inf, distance)], 2)
        return _nearest(points, distance)

    def _obstacle(self, obs: Observation) -> np.ndarray:
        """A point [E, N, D] in the nearest obstacle, or in an empty scene beyond the nearest wall. With a lidar it is
        the nearest hit, or for want of one the goal.
        """
        position = obs.position.numpy()
        if (lidar := self.task.lidar) and obs.scan is not None:
            scan = obs.scan.numpy()
            hit = position + _nearest(lidar.pointing(obs.state).numpy() * scan[..., None], scan)
            return np.where(scan.min(-1, keepdims=True) < lidar.range, hit, self.task.goal.numpy())
        centre, half, _, radius = (part[:, None] for part in geometry.split(self.task.rows))
        here = position[:, :, None]
        if self.task.counts.all():
            points = here.clip(centre - half, centre + half)
            return _nearest(points, np.linalg.norm(points - here, axis=-1) - radius)
        axes = np.eye(position.shape[-1], dtype=bool)
        points = np.concatenate([np.where(axes, side, here) for side in self.task.bounds.numpy().clip(-1e6, 1e6)], 2)
        return _nearest(points, np.linalg.norm(points - here, axis=-1))


def _nearest(points: np.ndarray, distance: np.ndarray) -> np.ndarray:
    return np.take_along_axis(points, distance.argmin(2)[..., None, None], 2)[:, :, 0]
