"""A planar point mass whose speed is limited on each axis."""

import math
from dataclasses import dataclass, replace
from typing import Any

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

    def backup(self, given: Any) -> Any:
        """Braking never meets the limit. Feedback against a disturbance may, so then it keeps to the inner circle."""
        disturbed = any(self.sigma) or given.wind or given.position_noise
        limited = replace(self, speed_limit=min(self.axis_limit, self.top_speed)) if disturbed else self
        return PointMass.backup(limited, given)

    @property
    def response_time(self) -> float:
        return 2 * min(self.axis_limit, self.top_speed) / min(self.limits)

    @property
    def top_speed(self) -> float:
        return min(math.sqrt(2) * self.axis_limit, super().top_speed)
