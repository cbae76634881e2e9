"""Guides made during a flight, and the routes down them. Agents are numbered across the batch, and positions are
measured from their episode's origin.
"""

from collections.abc import Iterable

import numpy as np

from ...core.compiling import compiled
from ...envs import Task
from ...envs.fields import Grid
from .guides import Guides, preferred_clearance
from .marching import BLOCKED, Geodesics

Disc = tuple[np.ndarray, float]  # centre [D] and radius, m


class Router:
    """Each agent's scene on its layout's grid, for bodies of radius `body` (m)."""

    def __init__(self, task: Task, guides: Guides, body: float) -> None:
        self._task, self._guides, self._body = task, guides, body
        self._clearances: dict[int, np.ndarray] = {}

    def clearance(self, a: int) -> tuple[Grid, np.ndarray]:
        """The grid, and a body's clearance on it in metres."""
        layout = self._guides.layout[a]
        if layout not in self._clearances or not self._guides.fixed:
            self._clearances[layout] = self._guides.clearance(layout, self._body)
        return self._guides.grid(layout), self._clearances[layout]

    def no_way(self, a: int) -> float:
        """A guide's value that only a route through something blocked reaches."""
        return BLOCKED * self.clearance(a)[0].cell / 2

    def march(self, a: int, target: np.ndarray, bodies: Iterable[np.ndarray], discs: Iterable[Disc] = ()) -> np.ndarray:
        """The guide to `target` [D], round other agents' `bodies` and round `discs` to keep out of."""
        grid, room = self.clearance(a)
        for point, reach in [*((point, 2 * self._body) for point in bodies), *discs]:
            room = np.minimum(room, grid.distance(point) - reach)
        return Geodesics(grid, room, preferred_clearance(self._task)).to(target)

    def read(self, a: int, guide: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A guide's values [...] at points [..., D]."""
        return guide[self.clearance(a)[0].nearest(points)]

    def route(self, a: int, guide: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The nodes [Q, D] on the way down a guide from `start` [D]."""
        grid, pad = self.clearance(a)[0], 3 - guide.ndim
        node = (0,) * pad + tuple(int(i) for i in grid.nearest(start))
        return _descend(guide.reshape((1,) * pad + guide.shape), node)[:, pad:] * grid.cell + grid.origin


@compiled
def _descend(field: np.ndarray, node: tuple[int, ...]) -> np.ndarray:
    """The nodes [Q, 3] from one node of a field [X, Y, Z] to its lowest neighbour, and so on to the bottom."""
    route = [node]
    while True:
        for step in np.ndindex(3, 3, 3):
            x, y, z = route[-1][0] + step[0] - 1, route[-1][1] + step[1] - 1, route[-1][2] + step[2] - 1
            inside = 0 <= x < field.shape[0] and 0 <= y < field.shape[1] and 0 <= z < field.shape[2]
            if inside and field[x, y, z] < field[node]:
                node = (x, y, z)
        if node == route[-1]:
            return np.array(route)
        route.append(node)
