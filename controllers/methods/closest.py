"""The few things nearest to each point of a path: what `orca`, `nmpc` and `gcbf` are shown."""

import math
from typing import NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import distance, minus, point, store
from ...envs.geometry import distance_and_normal, moves, signed_distance
from ..filters.nearby import APART, APPROACH, screened
from .world import World, gather


class Closest(NamedTuple):
    """C things for each of the H points of B paths, nearest first."""

    rows: np.ndarray  # [B, H, C, 10], as in `World`, with the centres where they are now
    gap: np.ndarray  # [B, H, C], m from the point to the thing's reach at that point's time; inf for padding
    normal: np.ndarray  # [B, H, C, 3], the gradient of the gap


def closest(world: World, paths: np.ndarray, dt: float, within: float, most: int, apart: float = APART) -> Closest:
    """At most `most` things within `within` metres of each point of paths [B, H, D], whose points are `dt` s apart.

    Of a map's points, it takes only those that lie `apart` radians from all nearer ones.
    """
    return Closest(*_closest(world, np.ascontiguousarray(paths), float(dt), float(within), most, float(apart)))


@compiled(error_model="numpy")
def _closest(
    world: World, paths: np.ndarray, dt: float, within: float, most: int, apart: float
) -> tuple[np.ndarray, ...]:
    size, points = paths.shape[:2]
    rows, normals = np.zeros((size, points, most, 10)), np.zeros((size, points, most, 3))
    gaps = np.full((size, points, most), math.inf)
    near = np.empty((world.rows.shape[1] + world.others.shape[1], 10))
    for b in range(size):
        gap = np.empty(gather(world, b, paths[b], dt, within, near))
        for k in range(points):
            p = point(paths[b], k, world.dim)
            for c in range(len(gap)):
                gap[c] = signed_distance(near, c, p, k * dt)
            slot = 0
            for c in np.argsort(gap, kind="mergesort"):
                if slot == most or not gap[c] <= within:
                    break
                normal = distance_and_normal(near, c, p, k * dt)[1]
                if not (world.pointwise and not moves(near, c) and screened(normals[b, k, :slot], normal, apart)):
                    gaps[b, k, slot] = gap[c]
                    store(normals[b, k, slot], normal)
                    for a in range(10):
                        rows[b, k, slot, a] = near[c, a]
                    slot += 1
    return rows, gaps, normals


@compiled
def spare_goals(near: Closest, position: np.ndarray, goal: np.ndarray, goal_radius: float, margin: float) -> None:
    """Move standing things back, in place, where their `margin` (m) would keep agents at `position` from `goal` [B, D].

    As in the CBF filter, on the final approach a margin ends half a goal radius beyond a goal that the body fits.
    """
    for b, k, c in np.ndindex(near.gap.shape):
        rows, target = near.rows[b, k], point(goal, b, goal.shape[1])
        approaching = distance(point(position, b, goal.shape[1]), target) < goal_radius + APPROACH * margin
        if approaching and near.gap[b, k, c] < math.inf and not moves(rows, c):
            covered = -signed_distance(rows, c, target, 0.0)
            if goal_radius / 2 < covered < margin + 1e-9:
                excess = covered - goal_radius / 2
                store(rows[c], minus(point(rows, c, 3), point(near.normal[b, k], c, 3), excess))
                near.gap[b, k, c] += excess
