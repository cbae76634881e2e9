"""Bends a wanted velocity so that it slides along what is near, and does not press on it.

A path on a lattice is right only to half a cell. Without this, a vehicle that steers for it wedges itself in.
"""

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import dot, minus, point, polar
from ...envs.geometry import distance_and_normal
from .lattice import Lattice
from .priorities import Inbox

_SWEEPS = 4
_KEPT = 0.3  # the share of the margin that is kept here, which leaves narrow doors open


@compiled(error_model="numpy")
def slide(
    lattice: Lattice,
    world: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    who: np.ndarray,
    position: np.ndarray,
    inbox: Inbox,
    way: np.ndarray,
) -> None:
    """Project the moves `way` [B, 3] of the agents `who` [B] at `position` [B, 3] onto those that keep a margin."""
    rows, counts, bounds, layout = world
    dim, planes = lattice.dim, np.empty((inbox.links.shape[1] + rows.shape[1] + 2 * lattice.dim, 4))
    for b, a in enumerate(who):
        here, move, count = point(position, b, 3), point(way, b, 3), 0
        far, keep = -polar(move)[0] - lattice.margin, lattice.body + _KEPT * lattice.margin
        for r in inbox.links[a]:
            if r >= 0:
                distance, away = polar(minus(here, point(inbox.position, r, 3), 1.0))
                leaving = min(dot(away, point(inbox.velocity, r, 3)), 0.0)
                planes[count], count = (*away, 2 * keep - distance + leaving), count + 1
        obstacles = rows[layout[a]]
        for o in range(counts[layout[a]]):
            distance, away = distance_and_normal(obstacles, o, here, 0.0)
            if keep - distance > far:
                planes[count], count = (*away, keep - distance), count + 1
        for side in range(2 * dim):
            axis, sign = side // 2, 1.0 - 2 * (side % 2)
            planes[count] = 0.0
            planes[count, axis], planes[count, 3] = sign, keep - sign * (position[b, axis] - bounds[side % 2, axis])
            count += 1
        for q in range(_SWEEPS * count):
            normal = point(planes, q % count, 3)
            move = minus(move, normal, min(dot(normal, move) - planes[q % count, 3], 0.0))
        way[b, 0], way[b, 1], way[b, 2] = move
