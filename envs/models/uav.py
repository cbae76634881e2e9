"""A planar UAV with a speed and a heading."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .base import STOPS, Model, drives_last_states, join


@dataclass(frozen=True, kw_only=True)
class UAV(Model):
    """The paper's UAV: state (x, y, speed, heading), control (acceleration, turn rate)."""

    dim = 2
    state_size = 4
    control_size = 2
    _has_heading = True

    def drift(self, x: Tensor) -> Tensor:
        return self._own_rate(x, torch.zeros_like(x[..., :2]))

    def control_matrix(self, x: Tensor) -> Tensor:
        return drives_last_states(self, x)

    def rate(self, x: Tensor, u: Tensor) -> Tensor:
        speed, heading = x[..., 2], x[..., 3]
        return join(speed * heading.cos(), speed * heading.sin(), *u.unbind(-1))

    def saturate(self, x: Tensor) -> Tensor:
        if self.speed_limit is None:
            return x
        return join(x[..., 0], x[..., 1], x[..., 2].clamp(-self.speed_limit, self.speed_limit), x[..., 3])

    def initial_state(self, position: tuple[float, ...], heading: float, speed: float) -> tuple[float, ...]:
        return (*position, speed, heading)

    def natural_control(self, speed: float, time: float) -> tuple[float, ...]:
        return (speed / (4 * time), 1 / time)

    def backup(self, given: Any) -> Any:
        return STOPS["heading"](self, given)

    @property
    def response_time(self) -> float:
        return max(2 * (self.speed_limit or 0) / self.limits[0], math.pi / self.limits[1])

    @property
    def _acceleration(self) -> float:
        return self.limits[0]
