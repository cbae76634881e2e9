"""Bends a wanted velocity so that it slides along what is near, and does not press on it.

A path on a lattice is right only to half a cell. Without this, a vehicle that steers for it wedges itself in.
"""

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import dot, minus, point, polar, store
from ...envs.geometry import distance_and_normal
from .lattice import Lattice, World, between, surroundings
from .priorities import Inbox

_SWEEPS = 4
_KEPT = 0.3, 0.05  # the share of the margin that is kept, which leaves doors open; and that on a group's schedule


@compiled(error_model="numpy")
def slide(
    lattice: Lattice,
    world: World,
    who: np.ndarray,
    position: np.ndarray,
    inbox: Inbox,
    way: np.ndarray,
    scheduled: np.ndarray,
) -> None:
    """Project the moves `way` [B, 3] of the agents `who` [B] at `position` [B, 3] onto those that keep a margin.

    Those that are `scheduled` [B] keep less, as their paths may have little more.
    """
    most = inbox.links.shape[1] + world.rows.shape[1] + 2 * lattice.dim
    normals, least = np.empty((most, 3)), np.empty(most)  # a move must have normal·move ≥ least
    for b, a in enumerate(who):
        here, move, count = point(position, b, 3), point(way, b, 3), 0
        keep = lattice.body + _KEPT[int(scheduled[b])] * lattice.margin
        for r in inbox.links[a]:
            if r >= 0:
                distance, away = polar(between(lattice.wake, here, point(inbox.position, r, 3)))
                slope = 1.0
                if lattice.wake != (1.0, 1.0):  # the spacing's gradient is then shrunk once more
                    slope, away = polar(between(lattice.wake, away, (0.0, 0.0, 0.0)))
                store(normals[count], away)
                apart = 2 * keep if inbox.flies[r] else keep + lattice.parked
                least[count] = (apart - distance) / slope + min(dot(away, point(inbox.velocity, r, 3)), 0.0)
                count += 1
        (obstacles, bounds), within = surroundings(world, a), keep + polar(move)[0] + lattice.margin
        for o in range(len(obstacles)):
            distance, away = distance_and_normal(obstacles, o, here, 0.0)
            if distance < within:
                store(normals[count], away)
                least[count] = keep - distance
                count += 1
        for axis, side in np.ndindex(lattice.dim, 2):
            sign = 1.0 - 2 * side
            store(normals[count], (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2)))
            least[count] = keep - sign * (here[axis] - bounds[side, axis])
            count += 1
        for _, q in np.ndindex(_SWEEPS, count):
            normal = point(normals, q, 3)
            move = minus(move, normal, min(dot(normal, move) - least[q], 0.0))
        store(way[b], move)
