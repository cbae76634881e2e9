"""What the families share. A layout is kept only if every agent has a way to its goal."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field
from scipy import ndimage
from scipy.spatial import KDTree

from ...core.errors import InputError
from .. import fields, geometry
from ..env import Generator
from ..models import Model
from ..scene import MAX_AGENTS

Agents = Annotated[int, Field(ge=1, le=MAX_AGENTS)]
Things = Annotated[int, Field(ge=0, le=10_000)]

BODY = {"radius": 0.3, "speed_limit": 2.0, "control_limit": 2.0}
_SLACK = 0.15  # m, the least clearance along the way that makes a layout passable
_DRAWS = 200


class Draft(NamedTuple):
    """A layout that has not been checked yet. The arena runs from the origin to `size`."""

    size: tuple[float, ...]
    starts: np.ndarray  # [N, D]
    goals: np.ndarray  # [N, D]
    obstacles: np.ndarray  # rows [O, 3D + 1]


class Family(Generator):
    """What the built-in families share: walls, a nearest-neighbour graph, and the check."""

    model: ClassVar[Model]
    lands: ClassVar[bool] = True

    @abstractmethod
    def draft(self, rng: np.random.Generator, radius: float) -> Draft:
        """One try, for bodies of `radius` metres."""

    def trip(self, size: tuple[float, ...]) -> float:
        """The metres of a long trip in an arena of this size, for which the exit time allows twice over."""
        return math.hypot(*size)

    def layout(self, rng: np.random.Generator, model: Model | None) -> Mapping[str, Any]:
        model = model or self.model
        drafts = (self.draft(rng, model.radius) for _ in range(_DRAWS))
        draft = next((draft for draft in drafts if passable(draft, model.radius)), None)
        if draft is None:
            raise InputError(f"no passable layout in {_DRAWS} draws of {self} for bodies of radius {model.radius:g} m")
        obstacles = [
            {"center": center, "velocity": velocity} | ({"radius": r} if r else {"size": [2 * h for h in half]})
            for center, half, velocity, r in zip(
                *(part.tolist() for part in geometry.split(draft.obstacles)), strict=True
            )
        ]
        speed = model.top_speed if model.top_speed < math.inf else BODY["speed_limit"]
        return {
            "model": model,
            "agents": [
                {"start": s, "goal": g} for s, g in zip(draft.starts.tolist(), draft.goals.tolist(), strict=True)
            ],
            "obstacles": obstacles,
            "bounds": {"min": [0.0] * len(draft.size), "max": draft.size},
            "exit_time": math.ceil(15 + 2 * self.trip(draft.size) / speed),
            "lands": self.lands,
            "graph": {"type": "nearest", "k": 6, "range": 6.0},
        }


def passable(draft: Draft, radius: float) -> bool:
    """Whether the agents start apart and clear of everything, and each can reach its goal past what stands still."""
    bounds = np.array([np.zeros(len(draft.size)), draft.size])
    standing = draft.obstacles[geometry.static(draft.obstacles)]
    for points, rows in ((draft.starts, draft.obstacles), (draft.goals, standing)):
        room = np.minimum(geometry.nearest_obstacle(points, rows)[0], geometry.wall_distance(points, bounds))
        if room.min() < radius + _SLACK or KDTree(points).query_pairs(2 * radius + _SLACK):
            return False
    if not len(standing):
        return True
    # Clearance changes by at most half a cell between two nodes, so a chain of free nodes is a free path.
    grid = fields.Grid.covering(bounds[0], bounds[1], cell=_SLACK * (len(draft.size) - 1), nodes=2e6)
    regions = ndimage.label(fields.clearance(grid, standing, bounds, radius) >= max(_SLACK, grid.cell / 2))[0]
    start, goal = regions[grid.nearest(draft.starts)], regions[grid.nearest(draft.goals)]
    return bool(((start == goal) & (start > 0)).all())
