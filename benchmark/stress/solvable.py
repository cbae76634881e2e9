"""Holds a changed scene to what its origin grants: a way for every agent, as wide, and the time to fly it."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.compiling import compiled
from ...envs import Scene, fields, geometry
from ...envs.families.wide.needs import Vehicle
from ...envs.models import MODELS
from .scenes import changed

PART = "the search for ways"
_MOST_AGENTS = 16
_NODES = 1e6
_SHARES = (1.0, 0.5, 0.25, 0.1)
_DETOUR = 2  # an exit time allows for trips of this many times their length
_fields = threading.Lock()  # their cache is for one thread


@dataclass(frozen=True)
class Standard:
    """What a scene grants its vehicle."""

    share: float  # of the vehicle's margin, that every way leaves; 0 if no ways were found
    margin: float  # m
    exit_time: float  # s
    longest: float  # s, for the longest trip alone

    @classmethod
    def of(cls, scene: Scene) -> "Standard":
        vehicle = Vehicle.of(scene)
        for share in _SHARES:
            if trips := ways(scene, share):
                return cls(share, vehicle.margin, scene.exit_time, vehicle.time_for([max(trips)]))
        return cls(0.0, vehicle.margin, scene.exit_time, math.inf)

    def grant(self, scene: Scene, shorten: bool = False) -> Scene | None:
        """The scene with an exit time that suits its trips, or None if it has no ways that meet the standard.

        Stronger conditions than the origin's need their whole margin. With `shorten`, needless time is cut off.
        """
        vehicle = Vehicle.of(scene)
        if not self.share or not (trips := ways(scene, self.share if vehicle.margin <= self.margin else 1.0)):
            return None
        time = self.exit_time * max(1.0, vehicle.time_for([max(trips)]) / self.longest)
        generous = vehicle.time_for([_DETOUR * trip for trip in trips])
        known = type(scene.model) in MODELS.values()  # a user's model may be slower than its limits say
        time = min(time, max(generous, 0 if shorten and known else self.exit_time))
        return changed(scene, exit_time=time if time == self.exit_time else math.ceil(time))


def ways(scene: Scene, share: float) -> list[float] | None:
    """Each agent's way in metres, if they can fly one at a time with this share of their margin from everything.

    When all block each other, one first moves aside. Moving obstacles count only at the starts. None proves nothing.
    """
    vehicle = Vehicle.of(scene)
    berth = scene.model.radius + share * (vehicle.berth - scene.model.radius)
    if len(scene.agents) > _MOST_AGENTS or not _can_start(scene, vehicle, berth):
        return None
    floor = _Floor(scene, berth)
    lengths = np.zeros(len(scene.agents))
    waiting, moved_aside = set(range(len(lengths))), set[int]()
    while waiting:
        if move := next(floor.trips(waiting), None):
            waiting.remove(move[0])
        elif move := next(floor.detours(waiting - moved_aside), None):
            moved_aside.add(move[0])
        else:
            return None
        agent, place, length = move
        floor.places[agent], floor.arrived[agent] = place, agent not in waiting
        lengths[agent] += length
    return lengths.tolist()


def _can_start(scene: Scene, vehicle: Vehicle, berth: float) -> bool:
    """Whether each agent has the room to brake, and the time to leave before a moving obstacle comes."""
    starts, moving = scene.starts[:, : scene.model.dim].copy(), ~geometry.static(scene.rows)
    speed = np.array([abs(agent.speed) or math.hypot(*agent.start[scene.model.dim :]) for agent in scene.agents])
    braking = speed * vehicle.reaction_time + speed**2 / (2 * vehicle.acceleration)
    apart = np.linalg.norm(starts[:, None] - starts, axis=-1) - scene.model.radius - braking
    np.fill_diagonal(apart, np.inf)
    room = np.minimum(geometry.nearest_obstacle(starts, scene.rows)[0], geometry.wall_distance(starts, scene.walls))
    room = np.minimum(room, apart.min(1) if scene.separation else np.inf)
    for time in np.linspace(0, vehicle.time_for([2 * berth]) / 2, 50) if moving.any() else ():
        later = scene.rows[moving]
        center, _, velocity, _ = geometry.split(later)
        center += time * velocity
        room = np.minimum(room, geometry.nearest_obstacle(starts, later)[0])
    return bool((room >= berth + braking).all())


_Move = tuple[int, np.ndarray, float]  # an agent, where it goes, and how far that is in metres


class _Floor:
    """A grid of where an agent's centre may be, while the others stand at their `places` [N, D]."""

    def __init__(self, scene: Scene, berth: float) -> None:
        self._scene, self._berth, self._rows = scene, berth, scene.rows[geometry.static(scene.rows)]
        self.places, self.arrived = scene.starts[:, : scene.model.dim].copy(), np.zeros(len(scene.agents), bool)
        low, high = fields.extent(self._rows, np.vstack([self.places, scene.goals]))
        low, high = scene.walls if scene.bounds else (low - 4 * berth, high + 4 * berth)
        self._grid = grid = fields.Grid.covering(low, high, berth / 5, _NODES)
        # Between two points of a cell that keep this distance, a straight line keeps the berth.
        self._distance = math.sqrt(berth**2 + len(low) * grid.cell**2 / 4)
        with _fields:
            self._room = fields.clearance(grid, self._rows, scene.walls, self._distance)
            fields.forget()

    def trips(self, agents: set[int]) -> Iterator[_Move]:
        """Those who can fly to their goals now, and would leave room to the others' goals and places."""
        scene = self._scene
        for agent in sorted(agents):
            goal, others = scene.goals[agent], [other for other in agents if other != agent]
            ends = np.vstack([self.places[others], scene.goals[others]])
            parks = scene.separation and not (scene.lands and scene.arrival == "first")
            if parks and (np.linalg.norm(ends - goal, axis=1) < self._berth + scene.model.radius).any():
                continue
            steps = self._steps_from(agent)[self._cell_of(goal)]
            if steps.max() >= 0 and self._is_free(goal, agent):
                yield agent, goal, self._grid.cell * (steps.max() + len(goal))

    def detours(self, agents: set[int]) -> Iterator[_Move]:
        """Those who can move aside, each to the nearest place where it touches nothing and nobody's goal."""
        for agent in sorted(agents):
            steps, room = self._steps_from(agent), self._room_of(agent)
            for goal in self._scene.goals:
                self._keep_off(room, goal, self._scene.model.radius)
            if (aside := (steps > 0) & (room >= self._berth + self._scene.model.radius)).any():
                node = np.unravel_index(np.where(aside, steps, steps.size).argmin(), steps.shape)
                yield agent, self._grid.origin + self._grid.cell * np.array(node), self._grid.cell * steps[node]

    def _others(self, agent: int) -> Iterator[tuple[np.ndarray, float]]:
        """The discs that the other agents take up. One that has arrived may lie anywhere within its goal."""
        scene = self._scene
        for other in range(len(self.places)) if scene.separation else ():
            if other != agent and not (self.arrived[other] and scene.lands and scene.arrival == "first"):
                yield self.places[other], scene.model.radius + self.arrived[other] * scene.goal_radius

    def _room_of(self, agent: int) -> np.ndarray:
        """[*shape], m; 0 or more where it may be."""
        room = self._room.copy()
        for place, radius in self._others(agent):
            self._keep_off(room, place, radius)
        return room

    def _keep_off(self, room: np.ndarray, center: np.ndarray, radius: float) -> None:
        """Lower `room` around a disc, as far out as any test of it reaches."""
        reach = radius + 3 * self._distance
        low, high = self._grid.nearest(center - reach), self._grid.nearest(center + reach)
        window = tuple(slice(first, last + 1) for first, last in zip(low, high, strict=True))
        room[window] = np.minimum(room[window], self._grid.distance(center, window) - radius - self._distance)

    def _is_free(self, point: np.ndarray, agent: int) -> bool:
        gaps = [math.dist(point, place) - radius for place, radius in self._others(agent)]
        gaps += [
            *geometry.nearest_obstacle(point[None], self._rows)[0],
            *geometry.wall_distance(point[None], self._scene.walls),
        ]
        return bool(min(gaps) >= self._berth)

    def _cell_of(self, point: np.ndarray) -> tuple[slice, ...]:
        return tuple(slice(first, first + 2) for first in ((point - self._grid.origin) // self._grid.cell).astype(int))

    def _steps_from(self, agent: int) -> np.ndarray:
        """int [*shape], the steps along the axes to each node, or -1."""
        free, first = self._room_of(agent) >= 0, np.zeros(self._grid.shape, bool)
        first[self._cell_of(self.places[agent])] = True
        free, first = np.pad(free, 1), np.pad(first & free, 1)
        steps = _flood(free.ravel(), np.flatnonzero(first), np.array(free.strides)).reshape(free.shape)
        return steps[(slice(1, -1),) * free.ndim]


@compiled
def _flood(free: np.ndarray, first: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Breadth-first search on a flattened grid whose border is not free."""
    steps, queue, end = np.full(len(free), -1), np.empty(len(free), np.int64), 0
    for node in first:
        steps[node], queue[end], end = 0, node, end + 1
    head = 0
    while head < end:
        node, head = queue[head], head + 1
        for stride in strides:
            for other in (node - stride, node + stride):
                if free[other] and steps[other] < 0:
                    steps[other], queue[end], end = steps[node] + 1, other, end + 1
    return steps
