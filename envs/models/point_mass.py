"""Double integrators, in the plane and in space."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .base import STOPS, Model, drives_last_states, join


@dataclass(frozen=True, kw_only=True)
class PointMass(Model):
    """A multirotor as a point mass in the plane: state (position, velocity), control acceleration."""

    dim = 2
    state_size = 4
    control_size = 2

    def drift(self, x: Tensor) -> Tensor:
        return self._own_rate(x, torch.zeros_like(x[..., : self.dim]))

    def control_matrix(self, x: Tensor) -> Tensor:
        return drives_last_states(self, x)

    def rate(self, x: Tensor, u: Tensor) -> Tensor:
        return join(*x[..., self.dim :].unbind(-1), *u.unbind(-1))

    def saturate(self, x: Tensor) -> Tensor:
        if self.speed_limit is None:
            return x
        position, velocity = x[..., : self.dim].unbind(-1), x[..., self.dim :].unbind(-1)
        squared = functools.reduce(torch.add, (v * v for v in velocity))
        shrink = self.speed_limit / squared.clamp(min=self.speed_limit**2).sqrt()
        return join(*position, *(v * shrink for v in velocity))

    def initial_state(self, position: tuple[float, ...], heading: float, speed: float) -> tuple[float, ...]:
        return (*position, speed * math.cos(heading), speed * math.sin(heading), 0.0)[: self.state_size]

    def natural_control(self, speed: float, time: float) -> tuple[float, ...]:
        return (speed / (2 * time),) * self.dim

    def backup(self, given: Any) -> Any:
        return STOPS["straight"](self, given)

    @property
    def response_time(self) -> float:
        return 2 * (self.speed_limit or 0) / min(self.limits)

    @property
    def _acceleration(self) -> float:
        return min(self.limits)


@dataclass(frozen=True, kw_only=True)
class PointMass3D(PointMass):
    """The point mass in space. Gravity is taken as cancelled by thrust."""

    dim = 3
    state_size = 6
    control_size = 3
