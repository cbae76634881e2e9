"""What one agent knows of the map around it, and the searches that it makes there. Points are triples."""

from collections.abc import Callable

import numpy as np

from ...envs.geometry import nearest_obstacle
from .guides import Guides
from .joint_search import Puzzle, solve
from .lattice import Lattice, World, surroundings
from .priorities import FORESIGHT, PlannerSettings, with_parked
from .roadmap import Roadmap
from .schedules import Schedule

_BUDGET = 300_000  # configurations in one search
_AROUND = 16  # pitches from a goal, within which a neighbour must find a way past it
# By dimension, each try's nodes from the middle to a face, and the share of the margin that it keeps.
_TRIES = {2: ((60, 1.0), (180, 0.3)), 3: ((16, 1.0), (25, 0.3))}


class Scout:
    """That of one agent. It is the first of K `members`, which are at `starts` [K, 3] on `routes` [K, Q, 3]."""

    def __init__(
        self, agent: int, lattice: Lattice, settings: PlannerSettings, world: Callable[[], World], guides: Guides
    ) -> None:
        self._agent, self._world, self._guides = agent, world, guides
        self._lattice, self._settings, self._goals = lattice, settings, guides.cost_to_go().goal
        #: Where it has seen neighbours park, and the gaps that it has given up.
        self.parked, self.shunned = dict[int, np.ndarray](), list[np.ndarray]()

    def cut_off(self, members: list[int], starts: np.ndarray, routes: np.ndarray) -> list[int]:
        """The indices of those that could not pass its goal, once it and the others near theirs have parked."""
        lattice, slack, goals = self._lattice._replace(reach=_AROUND), self._settings.goal_radius, self._goals[members]
        parking = np.linalg.norm(goals - starts, axis=1) < slack + 2 * FORESIGHT * lattice.pitch
        gaps, radius = (
            np.linalg.norm(routes - goals[0], axis=2),
            (lattice.body + lattice.parked) * lattice.wake[0] + slack,
        )
        nearby = gaps < (_AROUND - 2) * lattice.pitch
        passing = [k for k in range(1, len(members)) if gaps[k, nearby[k]].min(initial=np.inf) < radius + lattice.body]
        if not passing:
            return []
        roadmap, others = self._roadmap(lattice, goals[0], goals[:0]), ~np.eye(len(members), dtype=bool)
        return [k for k in passing if not roadmap.joins(routes[k, nearby[k]], goals[parking & others[k]], radius)]

    def finds_blocked(self, path: np.ndarray) -> bool:
        """Whether a map that grows now has an obstacle on a path [Q, 3]."""
        if self._guides.fixed:
            return False
        lattice, obstacles = self._lattice, surroundings(self._world(), self._agent)[0]
        return bool(
            nearest_obstacle(path[:, : lattice.dim].copy(), obstacles)[0].min() < lattice.body - lattice.pitch / 2
        )

    def schedule(self, tick: int, members: list[int], starts: np.ndarray, routes: np.ndarray) -> Schedule | None:
        """One that takes them all to the ends of their routes, if it finds one."""
        for reach, share in _TRIES[self._lattice.dim]:
            lattice = self._lattice._replace(reach=reach, margin=share * self._lattice.margin)
            roadmap = self._roadmap(lattice, starts[0], targets := routes[:, -1])
            puzzle = self._puzzle(lattice, roadmap, members, starts, targets) if len(roadmap.nodes) else None
            if puzzle and len(found := solve(puzzle, roadmap.edges, _BUDGET)):
                near = puzzle.apart + 2 * lattice.pitch
                schedule = Schedule.of((tick, -members[0]), members, roadmap.nodes[found], near, lattice.wake)
                for k in np.flatnonzero(puzzle.stops):
                    schedule.paths[k][-1] = targets[k]
                return schedule
        return None

    def _puzzle(
        self, lattice: Lattice, roadmap: Roadmap, members: list[int], starts: np.ndarray, targets: np.ndarray
    ) -> Puzzle | None:
        """None if this agent has no way even alone. Another that has none may end anywhere."""
        settings, start = self._settings, np.array([roadmap.nearest(point) for point in starts])
        final = (targets == self._goals[members]).all(1)
        stops = final & (not settings.together)
        within = np.where(stops, settings.goal_radius + lattice.pitch / 3, final * settings.goal_radius / 2)
        within = np.minimum(within, 0.99 * np.linalg.norm(roadmap.nodes[start] - targets, axis=1))  # none has stopped
        left = np.stack([roadmap.way_to(*pair) for pair in zip(targets, within, strict=True)])
        walled_in = np.isinf(left[np.arange(len(start)), start])
        left[walled_in], stops[walled_in], apart = 0.0, False, 2 * (lattice.body + lattice.margin)
        return (
            None
            if walled_in[0]
            else Puzzle(roadmap.nodes, start, left, stops, settings.lands, apart, lattice.pitch, lattice.wake)
        )

    def _roadmap(self, lattice: Lattice, around: np.ndarray, exact: np.ndarray) -> Roadmap:
        """On a lattice that is cut down to the map, and moved onto it."""
        (obstacles, bounds), middle = surroundings(self._world(), self._agent), around.copy()
        grid = self._guides.grid(layout := self._guides.layout[self._agent])
        low, size = grid.origin + self._guides.origins[layout], grid.cell * np.array(grid.shape)
        for position in self.parked.values():
            obstacles = with_parked(lattice, obstacles, tuple(position))
        lattice = lattice._replace(reach=min(lattice.reach, int(size.max() / lattice.pitch / 2) + 1))
        half = np.minimum(lattice.reach * lattice.pitch, size / 2)
        middle[: lattice.dim] = middle[: lattice.dim].clip(low + half, low + size - half)
        return Roadmap(lattice, middle, obstacles, bounds, exact, self.shunned)
