"""A planar point mass whose speed is limited on each axis."""

import math
from dataclasses import dataclass

from torch import Tensor

from ...core.checked import Positive
from .base import join
from .point_mass import PointMass


@dataclass(frozen=True, kw_only=True)
class AxisLimited(PointMass):
    """The double integrator of `env=arena`."""

    axis_limit: Positive = 0.5  # m/s

    def saturate(self, x: Tensor) -> Tensor:
        velocity = (v.clamp(-self.axis_limit, self.axis_limit) for v in x[..., 2:].unbind(-1))
        return super().saturate(join(*x[..., :2].unbind(-1), *velocity))

    @property
    def response_time(self) -> float:
        return 2 * min(self.axis_limit, self.top_speed) / min(self.limits)

    @property
    def top_speed(self) -> float:
        return min(math.sqrt(2) * self.axis_limit, super().top_speed)
