"""A goal tracker that knows nothing of safety: the nominal controller that `cbf_pd` puts behind the CBF filter."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.checked import NonNegative, Positive
from ...envs import Model, Observation, Task
from ...envs.models.dynamics import dynamics_of
from ..base import Controller
from ..routing.descent import downhill
from ..routing.guides import Guides
from ..routing.mapped_guides import guides_of
from ..routing.steering import Steering, norm


@dataclass(kw_only=True)
class Tracker(Controller):
    """Steers for the velocity min(speed, gain·distance) toward the goal or down the guide: a limited PD law."""

    speed: Positive = 1.0  # speed units
    gain: Positive = 2.0  # per time unit
    turn: Positive = 2.0  # per time unit, of the steering
    guide: bool = True  # follow the shortest way around the standing obstacles
    preview: NonNegative = 0.5  # time units; the guide is read where the vehicle will be by then

    def bytes_per_agent(self, task: Task) -> float:
        return Guides.bytes_per_agent(task, self.guide)

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        dynamics_of(model).require_second_order("the tracker")
        return super().place(model, device, backend)

    def reset(self, task: Task) -> None:
        super().reset(task)
        dynamics_of(task.model).require_second_order("the tracker")
        self._guides, self._follow = guides_of(task, self.guide), Steering(task, self.gain, self.turn)

    def act(self, obs: Observation) -> Tensor:
        task, units, active = self.task, self.task.units, obs.active.numpy()
        control = np.zeros((*active.shape, task.model.control_size))
        if active.any():
            who, position = np.flatnonzero(active), obs.position.numpy()[active]
            velocity, distance = obs.velocity.numpy()[active], norm(task.goal.numpy()[active] - position)
            # The preview stops halfway to the goal, so that it never looks back from beyond it.
            ahead = np.minimum(self.preview * units.time, distance / np.maximum(2 * norm(velocity), 1e-12))
            direction = downhill(self._guides.cost_to_go(), who, position + ahead * velocity)
            speed = np.minimum(min(self.speed * units.speed, task.model.top_speed), self._follow.gain * distance)
            control[active] = self._follow(obs.state.numpy()[active], velocity, *self._avoid(obs, direction, speed))
        return task.model.clamp(torch.from_numpy(control))

    def _avoid(self, obs: Observation, direction: np.ndarray, speed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The direction [B, D] and speed [B, 1] that the active agents follow in place of those they prefer."""
        return direction, speed
