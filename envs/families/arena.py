"""The double-integrator scene of GCBF+ (Zhang, So, Garg and Fan, arXiv 2401.14554). See docs/controllers.md."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.checked import Positive
from ...core.errors import InputError
from .. import geometry
from ..env import Generator
from ..models import Model
from ..models.axis_limited import AxisLimited
from .base import Agents, Things

#: The vehicle, the seconds in a step, and the metres within which it senses.
VEHICLE, DT, SENSING = AxisLimited(radius=0.05, control_limit=10.0, axis_limit=0.5), 0.03, 0.5
_SPACING = 4.0  # body radii from a start to any other and to any box, and likewise for the goals
_DRAWS = 1024  # for one start or goal


@dataclass(kw_only=True)
class Arena(Generator):
    """GCBF+'s scene: small point masses between random points of an open square, with boxes."""

    model = VEHICLE
    agents: Agents = 16
    side: Positive = 4.0  # m
    boxes: Things = 0

    def layout(self, rng: np.random.Generator, model: Model | None) -> Mapping[str, Any]:
        model = model or VEHICLE
        centers, sizes = rng.uniform(0, self.side, (self.boxes, 2)), rng.uniform(0.1, 0.5, (self.boxes, 2))
        rows = np.column_stack([centers, sizes / 2, np.zeros((self.boxes, 3))])
        starts, goals = (self._points(rng, rows, _SPACING * model.radius).tolist() for _ in range(2))
        return {
            "model": model,
            "agents": [{"start": start, "goal": goal} for start, goal in zip(starts, goals, strict=True)],
            "obstacles": [{"center": c, "size": s} for c, s in zip(centers.tolist(), sizes.tolist(), strict=True)],
            "dt": DT,
            "exit_time": math.ceil(30 + 10 * self.side),
            "goal_radius": 2 * VEHICLE.radius,
            "arrival": "together",
            "graph": {"type": "nearest", "k": 32, "range": SENSING},
            "speed_unit": model.axis_limit if isinstance(model, AxisLimited) else None,
        }

    def _points(self, rng: np.random.Generator, rows: np.ndarray, spacing: float) -> np.ndarray:
        """[N, 2], each uniform over what the boxes and the earlier ones leave free."""
        points = np.empty((self.agents, 2))
        for i in range(self.agents):
            for _ in range(_DRAWS):
                points[i] = rng.uniform(0, self.side, 2)
                apart = np.square(points[:i] - points[i]).sum(1).min(initial=math.inf) > spacing**2
                if apart and geometry.nearest_obstacle(points[i, None], rows)[0][0] > spacing:
                    break
            else:
                raise InputError(
                    f"agents: {self.agents} do not fit {spacing:g} m apart in a side of {self.side:g} m "
                    f"with {self.boxes} boxes"
                )
        return points
