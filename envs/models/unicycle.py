"""A wheeled robot whose speed is a control."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .base import STOPS, Model, join


@dataclass(frozen=True, kw_only=True)
class Unicycle(Model):
    """First-order unicycle: state (x, y, heading), control (speed, turn rate)."""

    dim = 2
    state_size = 3
    control_size = 2
    _has_heading = True

    def drift(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def control_matrix(self, x: Tensor) -> Tensor:
        one, zero = torch.ones_like(x[..., 0]), torch.zeros_like(x[..., 0])
        return torch.stack([self._own_rate(x, join(one, zero)), self._own_rate(x, join(zero, one))], -1)

    def rate(self, x: Tensor, u: Tensor) -> Tensor:
        return join(u[..., 0] * x[..., 2].cos(), u[..., 0] * x[..., 2].sin(), u[..., 1])

    def initial_state(self, position: tuple[float, ...], heading: float, speed: float) -> tuple[float, ...]:
        return (*position, heading)

    def natural_control(self, speed: float, time: float) -> tuple[float, ...]:
        return (speed, 1 / time)

    def backup(self, given: Any) -> Any:
        return STOPS["pivot"](self, given)

    @functools.cached_property
    def limits(self) -> tuple[float, ...]:
        speed, turn = self._channels(self.control_limit or math.inf)
        return (min(speed, self.speed_limit or math.inf), turn)

    @property
    def top_speed(self) -> float:
        return self.limits[0]

    @property
    def response_time(self) -> float:
        return math.pi / self.limits[1]
