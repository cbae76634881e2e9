"""Exact distances, in float64.

Every obstacle is a rounded box, stored as a row (centre [D], half extents [D], velocity [D], radius): a sphere has no
extents and a box has no radius. Lengths are metres.
"""

import math
from typing import Any

import numpy as np

from ..core.compiling import compiled


def split(obstacles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Views of rows [..., 3D + 1]: centre, half extents and velocity [..., D], and radius [...]."""
    d = obstacles.shape[-1] // 3
    return obstacles[..., :d], obstacles[..., d : 2 * d], obstacles[..., 2 * d : 3 * d], obstacles[..., -1]


def static(obstacles: np.ndarray) -> np.ndarray:
    """Which rows [O, 3D + 1] stand still: bool [O]."""
    return np.asarray(~split(obstacles)[2].any(-1))


@compiled(inline="always")
def rounding(coordinate: Any) -> Any:
    """The overlap [...] that still counts as touching, for bodies whose largest coordinate has this size [...], m."""
    return 1e-9 + 4e-15 * coordinate


@compiled(inline="always")
def _box_distance(start: np.ndarray, move: np.ndarray, t: float, row: np.ndarray) -> float:
    """Signed distance from `start + t·move`, relative to the centre, to the core box of `row`."""
    dim = len(start)
    outside, inside = 0.0, -math.inf
    for a in range(dim):
        gap = abs(start[a] + t * move[a]) - row[dim + a]
        outside += max(gap, 0.0) ** 2
        inside = max(inside, gap)
    return math.sqrt(outside) + min(inside, 0.0)


@compiled(inline="always")
def closest_approach(start: np.ndarray, move: np.ndarray) -> float:
    """The least |start + t·move| for t in [0, 1]."""
    along, length = 0.0, 0.0
    for a in range(len(start)):
        along -= start[a] * move[a]
        length += move[a] ** 2
    t = min(max(along / length, 0.0), 1.0) if length > 0 else 0.0
    total = 0.0
    for a in range(len(start)):
        total += (start[a] + t * move[a]) ** 2
    return math.sqrt(total)


@compiled(inline="always")
def swept_distance(start: np.ndarray, move: np.ndarray, row: np.ndarray, best: float) -> float:
    """The smaller of `best` and the least signed distance from a segment to the obstacle `row`.

    The segment is `start + t·move`, relative to the obstacle's centre.
    """
    dim, radius = len(start), row[-1]
    if row[dim] == 0:
        return min(best, closest_approach(start, move) - radius)
    first, last = _box_distance(start, move, 0.0, row), _box_distance(start, move, 1.0, row)
    length = 0.0
    for a in range(dim):
        length += move[a] ** 2
    if (first + last - math.sqrt(length)) / 2 - radius >= best:
        return best
    # The signed distance to a convex set is convex along a line, so a bracket can close in on its minimum.
    low, high = 0.0, 1.0
    for _ in range(56):
        middle, nudge = (low + high) / 2, (high - low) / 50
        if _box_distance(start, move, middle - nudge, row) < _box_distance(start, move, middle + nudge, row):
            high = middle + nudge
        else:
            low = middle - nudge
    return min(best, min(first, last, _box_distance(start, move, (low + high) / 2, row)) - radius)


@compiled
def nearest_obstacle(points: np.ndarray, obstacles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Signed distance [Q] from points [Q, D] to the nearest of the rows [O, 3D + 1] at time 0, and its index [Q]."""
    distance, index = np.full(len(points), math.inf), np.full(len(points), -1)
    offset = np.empty(points.shape[1])
    for q in range(len(points)):
        for o in range(len(obstacles)):
            for a in range(len(offset)):
                offset[a] = points[q, a] - obstacles[o, a]
            value = _box_distance(offset, offset, 0.0, obstacles[o]) - obstacles[o, -1]
            if value < distance[q]:
                distance[q], index[q] = value, o
    return distance, index


def wall_distance(points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Distance [...] from points [..., D] to the nearest wall of the arena [2, D]; negative outside."""
    return np.minimum(points - bounds[0], bounds[1] - points).min(-1)
