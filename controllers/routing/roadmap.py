"""A graph of the places where a body fits, on a lattice that is far wider than the one of a single path."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist

from .lattice import Lattice, nodes_and_room

_TIGHT = 2.0  # the extra length of a metre that is flown without room, against one with a pitch beyond the margin


class Roadmap:
    """The free nodes of a `lattice` around a `middle` [3], among obstacle rows [O, 3D + 1] and within `bounds` [2, D].

    The `exact` points [K, 3] become nodes themselves, if a free one is near. Nodes near `shunned` points are left out.
    """

    def __init__(
        self,
        lattice: Lattice,
        middle: np.ndarray,
        obstacles: np.ndarray,
        bounds: np.ndarray,
        exact: np.ndarray,
        shunned: list[np.ndarray],
    ) -> None:
        pitch, corner = lattice.pitch, middle - lattice.reach * lattice.pitch * (np.arange(3) < lattice.dim)
        nodes, room = nodes_and_room(lattice, tuple(corner), tuple(middle), obstacles, bounds)
        free = room > -1e-9
        for spot in shunned:
            free &= np.linalg.norm(nodes - spot, axis=1) > 1.5 * pitch
        #: [V, 3]
        self.nodes = nodes[free]
        for point in exact if free.any() else ():
            if np.linalg.norm(self.nodes[node := self.nearest(point)] - point) < pitch:
                self.nodes[node] = point

        first, second = _neighbours(free.reshape((2 * lattice.reach + 1,) * lattice.dim))
        slowness = 1 + _TIGHT * (1 - room[free] / (lattice.margin + pitch)).clip(min=0)
        length = np.linalg.norm(self.nodes[first] - self.nodes[second], axis=1) / pitch
        cost = (length + 0.01) * (slowness[first] + slowness[second]) / 2  # two nodes may have slid onto one point
        #: [V, V], in pitches
        self.edges = sparse.csr_matrix((cost, (first, second)), (len(self.nodes),) * 2)

    def nearest(self, point: np.ndarray) -> int:
        """The node nearest to a point [3]."""
        return int(np.linalg.norm(self.nodes - point, axis=1).argmin())

    def joins(self, route: np.ndarray, centres: np.ndarray, radius: float) -> bool:
        """Whether a way between the ends of a route [Q, 3] keeps out of the balls around `centres` [K, 3].

        One that begins in a ball may come out on any side of it.
        """
        kept = np.flatnonzero((cdist(self.nodes, centres) > radius).all(1))
        if not len(kept):
            return False
        regions = connected_components(self.edges[kept][:, kept], directed=False)[1]
        first, last = cdist(route[[0, -1]], self.nodes[kept])
        leeway = 2 * radius * (cdist(route[:1], centres) < radius).any()
        return bool((regions[first <= first.min() + leeway] == regions[last.argmin()]).all())

    def way_to(self, point: np.ndarray, within: float) -> np.ndarray:
        """The cost [V] from each node to one that is `within` so many metres of a point [3], or else the nearest."""
        distance = np.linalg.norm(self.nodes - point, axis=1)
        return dijkstra(self.edges, indices=np.flatnonzero(distance <= max(within, distance.min())), min_only=True)


def _neighbours(free: np.ndarray) -> np.ndarray:
    """int [2, Q], all ordered pairs of the free nodes of a grid that touch, even at a corner, by their rank."""
    rank = np.pad(np.where(free, free.cumsum().reshape(free.shape) - 1, -1), 1, constant_values=-1).ravel()
    steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=free.ndim) if any(step)])
    here = np.flatnonzero(rank >= 0)
    beside = rank[here[:, None] + steps @ (len(free) + 2) ** np.arange(free.ndim)]
    return np.stack([np.nonzero(beside >= 0)[0], beside[beside >= 0]])
