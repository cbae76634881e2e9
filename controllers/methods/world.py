"""What the rivals steer clear of, in float64 and the map's coordinates."""

import math
from typing import NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import in_space, point
from ...envs import Observation, Task, geometry
from ..estimation.neighbours import Reports


class World(NamedTuple):
    """What B agents must avoid, as `geometry`'s rows in space. A row's radius is its reach: the body is in it."""

    rows: np.ndarray  # [L, O, 10], walls and obstacles at time 0
    layout: np.ndarray  # int [B]
    others: np.ndarray  # [B, J, 10], the neighbours now, coasting; the reach is −inf if one cannot be hit
    time: float  # s, now
    dim: int
    pointwise: bool = False  # the obstacles are a map's points, many to a surface

    def without_neighbours(self) -> "World":
        """Only the walls and the obstacles."""
        return self._replace(others=self.others[:, :0].copy())


class KnownObstacles:
    """A task's walls and obstacles, with the body radius and `margin` metres in each reach."""

    def __init__(self, task: Task, margin: float) -> None:
        self._task, self._margin, self._layout = task, margin, task.layout
        self._rows = obstacle_rows(task, margin)

    def world(self, obs: Observation, heard: Reports, margin: float) -> World:
        """The active agents' world, with `margin` metres between two agents."""
        task, active, dim = self._task, obs.arrays.active.ravel(), self._task.model.dim
        rows = obstacle_rows(task, self._margin) if task.lidar else self._rows
        links = heard.links[active]
        others = np.zeros((*links.shape, 10))
        others[..., :dim], others[..., 6 : 6 + dim] = heard.position[links], heard.velocity[links]
        others[links < 0] = 0.0
        solid = (links >= 0) & heard.present[links] & task.separation
        others[..., 9] = np.where(solid, 2 * task.model.radius + margin, -math.inf)
        return World(rows, self._layout[active], others, float(obs.time), dim, bool(task.lidar))


def obstacle_rows(task: Task, margin: float) -> np.ndarray:
    """`World.rows`, with the body radius and `margin` metres in each reach. A wall is a very large box."""
    rows, dim = task.rows[:, : task.counts.max()], task.model.dim
    if task.bounds.isfinite().all():
        low, high = task.bounds.numpy()
        half = 1e3 * (high - low)
        shifts = np.diag(half + (high - low) / 2)
        walls = np.zeros((len(rows), 2 * dim, 3 * dim + 1))
        walls[..., :dim], walls[..., dim : 2 * dim] = (low + high) / 2 + np.concatenate([-shifts, shifts]), half
        rows = np.concatenate([walls, rows], 1)
    center, half, velocity, radius = geometry.split(rows)
    reach = radius[..., None] + task.model.radius + margin
    return np.concatenate([in_space(center), in_space(half, math.inf), in_space(velocity), reach], -1)


@compiled(error_model="numpy")
def gather(world: World, b: int, path: np.ndarray, dt: float, within: float, near: np.ndarray) -> int:
    """Copy to `near`, as they are now, the rows whose reach may come `within` metres of a path. Returns how many."""
    low = high = point(path, 0, world.dim)
    for k in range(1, len(path)):
        x, y, z = point(path, k, world.dim)
        low = min(low[0], x), min(low[1], y), min(low[2], z)
        high = max(high[0], x), max(high[1], y), max(high[2], z)
    count, span = 0, dt * (len(path) - 1)
    for rows, age in ((world.rows[world.layout[b]], world.time), (world.others[b], 0.0)):
        for o in range(len(rows)):
            for a in range(3):
                middle = rows[o, a] + rows[o, 6 + a] * (age + span / 2)
                extent = rows[o, 3 + a] + abs(rows[o, 6 + a]) * span / 2 + rows[o, 9] + within
                if middle + extent < low[a] or middle - extent > high[a]:
                    break
            else:
                for a in range(10):
                    near[count, a] = rows[o, a] + (rows[o, 6 + a] * age if a < 3 else 0.0)
                count += 1
    return count
