"""Exact distances, in float64.

Every obstacle is a rounded box, stored as a row (centre [D], half extents [D], velocity [D], radius): a sphere has no
extents and a box has no radius. Lengths are metres. In compiled code a point is a triple, as in `core.vectors`.
"""

import math
from typing import Any

import numpy as np

from ..core.compiling import compiled
from ..core.vectors import dot, inlined, minus, point, polar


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


@inlined
def half_extents(rows: np.ndarray, o: int) -> Any:
    """Of row o of rows [O, 3D + 1]. A box in the plane has no end along z."""
    if rows.shape[1] == 10:
        return rows[o, 3], rows[o, 4], rows[o, 5]
    return rows[o, 2], rows[o, 3], math.inf


@inlined
def velocity_of(rows: np.ndarray, o: int) -> Any:
    """Of row o, m/s."""
    if rows.shape[1] == 10:
        return rows[o, 6], rows[o, 7], rows[o, 8]
    return rows[o, 4], rows[o, 5], 0.0


@inlined
def moves(rows: np.ndarray, o: int) -> bool:
    """Whether row o has a velocity."""
    x, y, z = velocity_of(rows, o)
    return x != 0 or y != 0 or z != 0


@inlined
def from_center(rows: np.ndarray, o: int, p: Any, time: float) -> Any:
    """The offset of p from where row o's centre is at `time`, s."""
    return minus(minus(p, point(rows, o, rows.shape[1] // 3), 1.0), velocity_of(rows, o), time)


@inlined
def box_gaps(offset: Any, half: Any) -> Any:
    """How far a point at `offset` from a box's centre is beyond its faces, along each axis; negative between them."""
    return abs(offset[0]) - half[0], abs(offset[1]) - half[1], abs(offset[2]) - half[2]


@inlined
def beyond_box(offset: Any, half: Any) -> Any:
    """The vector to that point from the nearest point of the box, which is 0 inside."""
    x, y, z = box_gaps(offset, half)
    return (
        math.copysign(max(x, 0.0), offset[0]),
        math.copysign(max(y, 0.0), offset[1]),
        math.copysign(max(z, 0.0), offset[2]),
    )


@inlined
def box_distance(offset: Any, half: Any) -> float:
    """The distance from that point to the box's surface, negative inside."""
    x, y, z = box_gaps(offset, half)
    outside = max(x, 0.0), max(y, 0.0), max(z, 0.0)
    return math.sqrt(dot(outside, outside)) + min(max(x, y, z), 0.0)


@inlined
def signed_distance(rows: np.ndarray, o: int, p: Any, time: float) -> float:
    """From p to the surface of row o of rows [O, 3D + 1] at `time`, negative inside."""
    return box_distance(from_center(rows, o, p, time), half_extents(rows, o)) - rows[o, -1]


@inlined
def distance_and_normal(rows: np.ndarray, o: int, p: Any, time: float) -> Any:
    """`signed_distance` and its gradient, the outward unit normal. Of equally near faces, the first axis's counts."""
    offset, half = from_center(rows, o, p, time), half_extents(rows, o)
    distance, normal = polar(beyond_box(offset, half))
    if distance == 0:
        x, y, z = box_gaps(offset, half)
        distance = max(x, y, z)
        if x == distance:
            normal = math.copysign(1.0, offset[0]), 0.0, 0.0
        elif y == distance:
            normal = 0.0, math.copysign(1.0, offset[1]), 0.0
        else:
            normal = 0.0, 0.0, math.copysign(1.0, offset[2])
    return distance - rows[o, -1], normal


@inlined
def closest_approach(start: Any, move: Any) -> float:
    """The least |start + t·move| for t in [0, 1]."""
    length = dot(move, move)
    t = min(max(-dot(start, move) / length, 0.0), 1.0) if length > 0 else 0.0
    nearest = minus(start, move, -t)
    return math.sqrt(dot(nearest, nearest))


@compiled
def swept_box_distance(start: Any, move: Any, half: Any, best: float) -> float:
    """The least `box_distance` of `start + t·move` for t in [0, 1], or inf if that is surely not below `best`."""
    if half[0] == 0:
        return closest_approach(start, move)
    first, last = box_distance(start, half), box_distance(minus(start, move, -1.0), half)
    if (first + last - math.sqrt(dot(move, move))) / 2 >= best:
        return math.inf
    # The signed distance to a convex set is convex along a line, so a bracket can close in on its minimum.
    low, high = 0.0, 1.0
    for _ in range(56):
        middle, nudge = (low + high) / 2, (high - low) / 50
        early, late = middle - nudge, middle + nudge
        if box_distance(minus(start, move, -early), half) < box_distance(minus(start, move, -late), half):
            high = late
        else:
            low = early
    return min(first, last, box_distance(minus(start, move, -(low + high) / 2), half))


@compiled
def nearest_obstacle(points: np.ndarray, obstacles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Signed distance [Q] from points [Q, D] to the nearest of the rows [O, 3D + 1] at time 0, and its index [Q]."""
    distance, index = np.full(len(points), math.inf), np.full(len(points), -1)
    for q in range(len(points)):
        p = point(points, q, points.shape[1])
        for o in range(len(obstacles)):
            value = signed_distance(obstacles, o, p, 0.0)
            if value < distance[q]:
                distance[q], index[q] = value, o
    return distance, index


@compiled
def in_order_of_x(position: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The indices of the agents that are `present` [N], from positions [N, D]. Ties keep their order.

    It is Shell's sort, as Numba takes seconds to compile `argsort`.
    """
    order, count = np.empty(len(present), np.int64), 0
    for i in range(len(present)):
        order[count], count = i, count + present[i]
    gap = count
    while gap > 1:
        gap = max(1, 5 * gap // 11)
        for k in range(gap, count):
            i, at = order[k], k
            while at >= gap and (position[order[at - gap], 0], order[at - gap]) > (position[i, 0], i):
                order[at], at = order[at - gap], at - gap
            order[at] = i
    return order[:count]


def wall_distance(points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Distance [...] from points [..., D] to the nearest wall of the arena [2, D]; negative outside."""
    return np.minimum(points - bounds[0], bounds[1] - points).min(-1)
