"""The room in which an export flies, and what its drones come near there. Unlike in a scene, none ever vanishes."""

import math
from typing import NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import minus, point, polar
from ...envs import Scene
from ...envs.geometry import distance_and_normal, static
from ...envs.plants.measured import WAKE

_HALF_SPAN = 0.066  # m, of a Crazyflie with its propellers
_WALL = -1  # in place of the other drone; obstacle o is −2 − o


class Gaps(NamedTuple):
    """Q occasions on which a drone is near something."""

    sample: np.ndarray  # int [Q], when
    drone: np.ndarray  # int [Q]
    other: np.ndarray  # int [Q]: a drone, or a negative number for a wall or an obstacle
    size: np.ndarray  # [Q], m; negative for an overlap
    slope: np.ndarray  # [Q, D], of that size in the drone's position


class Room(NamedTuple):
    """Lengths are metres."""

    obstacles: np.ndarray  # rows [O, 3D + 1]
    bounds: np.ndarray  # [2, D]
    radius: float  # of a body
    wake: tuple[float, float]  # the horizontal and the vertical radius of the ellipsoids that must not meet

    @classmethod
    def of(cls, scene: Scene) -> "Room":
        """A body is no smaller than a Crazyflie's, and the floor is at z = 0, whatever the scene's bounds."""
        radius, bounds = max(float(scene.model.radius), _HALF_SPAN), scene.walls
        bounds[0, 2:] = bounds[0, 2:].clip(min=0)
        return cls(scene.rows, bounds, radius, (max(WAKE[0], radius), max(WAKE[1], radius)))

    @property
    def has_movers(self) -> bool:
        """Whether an obstacle moves."""
        return not static(self.obstacles).all()

    def without_wakes(self) -> "Room":
        """Only the bodies must not meet."""
        return self._replace(wake=(self.radius, self.radius))

    def gaps(self, points: np.ndarray, times: np.ndarray, within: float) -> Gaps:
        """Those below `within`, of drones at points [K, N, D] at times [K]."""
        found = np.reshape(_gaps(*self, np.ascontiguousarray(points), times, float(within)), (-1, 7))
        sample, drone, other = found[:, :3].T.astype(int)
        return Gaps(sample, drone, other, found[:, 3], found[:, 4 : 4 + points.shape[2]])

    def closest(self, points: np.ndarray, times: np.ndarray) -> tuple[float, str]:
        """The least gap, and in words who has it and when; or inf, if there is nothing to hit."""
        for within in (0.0, 0.05, 0.2, 1.0, math.inf):
            if len((gaps := self.gaps(points, times, within)).size):
                q = gaps.size.argmin()
                drone, other = gaps.drone[q], gaps.other[q]
                wall = f"the floor (z = {self.bounds[0, 2]:g})" if gaps.slope[q, 2:].sum() > 0 else "a wall"
                what = wall if other == _WALL else f"obstacle {_WALL - 1 - other}"
                pair = f"drones {drone} and {other}" if other >= 0 else f"drone {drone} and {what}"
                if other >= 0 and self.wake != self.without_wakes().wake:
                    pair = f"the wakes of {pair}"
                return float(gaps.size[q]), f"{pair} at {times[gaps.sample[q]]:.2f} s"
        return math.inf, "a drone that is alone"


@compiled(error_model="numpy")
def _gaps(
    obstacles: np.ndarray,
    bounds: np.ndarray,
    radius: float,
    wake: tuple[float, float],
    points: np.ndarray,
    times: np.ndarray,
    within: float,
) -> np.ndarray:
    """The rows of `Gaps`, one after the other, with slopes in space. Two wakes are round once heights are shrunk."""
    found, dim, shrink = [0.0][:0], points.shape[2], wake[0] / wake[1]

    def note(k: int, i: int, other: int, size: float, slope: tuple[float, float, float]) -> None:
        if size < within:
            for value in (float(k), float(i), float(other), size, slope[0], slope[1], slope[2]):
                found.append(value)

    for k, i in np.ndindex(points.shape[:2]):
        here = point(points[k], i, dim)
        for axis, side in np.ndindex(dim, 2):
            sign = 1.0 - 2 * side
            inward = sign * (axis == 0), sign * (axis == 1), sign * (axis == 2)
            note(k, i, _WALL, sign * (here[axis] - bounds[side, axis]) - radius, inward)
        for o in range(len(obstacles)):
            distance, away = distance_and_normal(obstacles, o, here, times[k])
            note(k, i, _WALL - 1 - o, distance - radius, away)
        for j in range(i + 1, points.shape[1]):
            x, y, z = minus(here, point(points[k], j, dim), 1.0)
            distance, away = polar((x, y, shrink * z))
            note(k, i, j, distance - 2 * wake[0], (away[0], away[1], shrink * away[2]))
    return np.array(found)
