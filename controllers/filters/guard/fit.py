"""Whether a new tube fits: the room that rules 1 to 5 of docs/guard.md leave it. Only a negative room is exact."""

import math
from typing import NamedTuple

import numpy as np

from ....core.compiling import compiled
from ....core.vectors import distance, dot, in_space, inlined, minus, point
from ....envs import Task
from ....envs.geometry import distance_and_normal, signed_distance, velocity_of
from .cells import Cells
from .references import Planner, Start
from .sight import Sight, room_in_sight

_LOOK = 1.6  # time units for which a backup must miss a moving obstacle; longer makes vehicles stop in its way
_GUESS = 0.2  # what an overlap with a guessed tube weighs, against one with an obstacle
_BALLS = 20_000  # that are tried at once, so that they stay in the cache
_ALL_KNOWN = np.zeros((0, 0, 0))


class Situation(NamedTuple):
    """All that B agents know when they try a control."""

    start: Start
    cells: Cells
    who: np.ndarray  # int [B], which of the E·N agents they are
    time: float  # s

    def of(self, some: np.ndarray) -> "Situation":
        """That of some of them, by index."""
        return Situation(self.start.of(some), self.cells.of(some), self.who.take(some, 0), self.time)


class Fit:
    """Judges the backups that follow trial controls. With `guessing`, the neighbours' tubes are out of date."""

    def __init__(self, task: Task, planner: Planner, guessing: bool, sight: Sight | None = None) -> None:
        self._planner, look = planner, math.ceil(_LOOK * task.units.time / task.dt - 1e-9)
        self._sight, self._radius = sight, float(task.model.radius)
        self._sag = task._sag, task._overrun
        # With a lidar it trusts only the scans, and no map that a filter outside has made of them.
        self._layout = np.zeros(task.keys.size, int) if sight else task.layout
        obstacles = (task.rows[:1, :0].copy(), np.zeros(1, int)) if sight else (task.rows, task.counts)
        self._world = *obstacles, task.bounds.numpy(), self._radius, task.dt, look, guessing

    def __call__(self, situation: Situation, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For controls [B, C, P]: the metres [B, C] by which each fails to fit, as a negative number, or else 0; and
        a score [B, C] that ranks those that fail by all their overlaps.
        """
        if (size := max(1, _BALLS // (controls.shape[1] * self._planner.ages))) < len(controls):
            parts = np.array_split(np.arange(len(controls)), -(-len(controls) // size))
            room, score = zip(*(self(situation.of(some), controls[some]) for some in parts), strict=True)
            return np.concatenate(room), np.concatenate(score)
        start, cells, who, time = situation
        room, score = np.empty(controls.shape[:2]), np.empty(controls.shape[:2])
        _, tubes, excess = self._planner.fly(start, controls)
        cell = cells.beyond_tubes, cells.bisectors, cells.position, cells.reach
        sight, sagging = self._sight, _sagging(tubes, *self._sag) if self._sag[0] else tubes
        seen = room_in_sight(sight.optics, sight.scans, who, sagging, self._radius) if sight else _ALL_KNOWN
        _judge(tubes, sagging, excess, seen, *cell, self._layout.take(who), time, *self._world, room, score)
        return room, score


def _sagging(tubes: np.ndarray, sag: float, overrun: float) -> np.ndarray:
    """Tubes [..., H, 4] whose balls also hold themselves when sunk by `sag`, and by a share of the descent."""
    descent = np.maximum.accumulate(tubes[..., :1, 2] - tubes[..., 2], -1)
    return tubes + (sag + overrun * descent)[..., None] / 2 * [0, 0, -1, 1]


def keeps_from_unheard(tubes: np.ndarray, cells: Cells) -> np.ndarray:
    """bool [B]: whether tubes [B, H, D + 1] that are only held still obey rules 3 and 4."""
    room, position = np.empty(tubes.shape[:2]), in_space(cells.position)
    for b, tube in enumerate(tubes):
        _room_in_cell(tube, cells.beyond_tubes[b, :0], cells.bisectors[b], tuple(position[b]), cells.reach[b], room[b])
    return ~(room.min(1) < 0)


@compiled
def _judge(
    tubes: np.ndarray,
    sagging: np.ndarray,
    excess: np.ndarray,
    seen: np.ndarray,
    beyond_tubes: np.ndarray,
    bisectors: np.ndarray,
    position: np.ndarray,
    reach: np.ndarray,
    layout: np.ndarray,
    time: float,
    obstacles: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    radius: float,
    dt: float,
    look: int,
    guessing: bool,
    least: np.ndarray,
    score: np.ndarray,
) -> None:
    """Write what `Fit` returns, for the `References`' tubes and excess, and for their room in what was `seen`.

    Walls and obstacles must also clear the tubes when they are `sagging`.
    """
    trials, ages, dim = tubes.shape[1], tubes.shape[2], position.shape[1]
    among_agents, among_obstacles = np.empty(ages), np.empty((trials, ages))
    for b in range(len(tubes)):
        _room_among_obstacles(
            sagging[b], obstacles[layout[b], : counts[layout[b]]], bounds, radius, time, dt, look, among_obstacles
        )
        for c in range(trials):
            _room_in_cell(tubes[b, c], beyond_tubes[b], bisectors[b], point(position, b, dim), reach[b], among_agents)
            worst, total = 0.0, 0.0
            for k in range(ages):
                agents, fixed = 0.0 if among_agents[k] >= 0 else among_agents[k], among_obstacles[c, k]
                fixed = min(fixed, seen[b, c, k]) if len(seen) else fixed
                # In a sum, no overlap with a guess can hide one with a wall.
                room = fixed + _GUESS * agents if guessing else min(agents, fixed)
                worst, total = min(worst, room), total + room
            worst, total = (-math.inf, 0.0) if math.isnan(total) else (worst, total)
            least[b, c], score[b, c] = worst - excess[b, c], worst + total / ages - excess[b, c]


@compiled
def _room_in_cell(
    tube: np.ndarray, beyond_tubes: np.ndarray, bisectors: np.ndarray, here: tuple, reach: float, room: np.ndarray
) -> None:
    """Rules 2 to 4: write the metres [H] by which each ball is in all half-spaces, and within `reach` of `here`."""
    dim, extent = tube.shape[1] - 1, 0.0
    for k in range(len(tube)):
        size = distance(point(tube, k, dim), here) + tube[k, dim]
        room[k], extent = reach - size, max(extent, size)
    for planes in (beyond_tubes, bisectors):
        for q in range(len(planes)):
            normal, level = point(planes, q, dim), planes[q, dim]
            for k in range(len(tube) if dot(normal, here) - level <= extent + 1e-9 else 0):
                room[k] = min(room[k], dot(normal, point(tube, k, dim)) - level - tube[k, dim])


@compiled
def _room_among_obstacles(
    tubes: np.ndarray,
    obstacles: np.ndarray,
    bounds: np.ndarray,
    radius: float,
    time: float,
    dt: float,
    look: int,
    room: np.ndarray,
) -> None:
    """Rule 1: write the clearance [C, H] of one agent's tubes [C, H, D + 1] from walls and obstacle rows, at most 0.

    An obstacle that moves counts for `look` steps.
    """
    dim = bounds.shape[1]
    first, extent = point(tubes[0], 0, dim), _extent(tubes) + radius
    room.fill(0.0)
    for a in range(dim):
        for c in range(len(tubes) if min(first[a] - bounds[0, a], bounds[1, a] - first[a]) <= extent else 0):
            for k in range(tubes.shape[1]):
                x, size = tubes[c, k, a], tubes[c, k, dim] + radius
                room[c, k] = min(room[c, k], min(x - bounds[0, a], bounds[1, a] - x) - size)
    for o in range(len(obstacles)):
        velocity = velocity_of(obstacles, o)
        speed = abs(velocity[0]) + abs(velocity[1]) + abs(velocity[2])
        for c in range(0 if signed_distance(obstacles, o, first, time) > extent + speed * look * dt else len(tubes)):
            for step in range(look if speed else tubes.shape[1]):
                k = min(step, tubes.shape[1] - 1)
                room[c, k] = min(room[c, k], _link_clearance(tubes[c], step, obstacles, o, time + step * dt) - radius)


@inlined
def _extent(tubes: np.ndarray) -> float:
    """The radius of a ball that holds tubes [C, H, D + 1], around the point where all begin."""
    dim, extent = tubes.shape[2] - 1, 0.0
    for c in range(len(tubes)):
        squared = 0.0
        for k in range(tubes.shape[1]):
            away = minus(point(tubes[c], k, dim), point(tubes[0], 0, dim), 1.0)
            squared = max(squared, dot(away, away))
        extent = max(extent, math.sqrt(squared) + tubes[c, -1, dim])
    return extent


@inlined
def _link_clearance(tube: np.ndarray, age: int, obstacles: np.ndarray, o: int, time: float) -> float:
    """A bound on the distance to obstacle o from the tube, halfway from one age's ball to each of the next ones.

    The distance to a convex obstacle lies above its tangent at the ball's centre.
    """
    dim, last = tube.shape[1] - 1, len(tube) - 1
    centre, before, after = point(tube, min(age, last), dim), min(max(age - 1, 0), last), min(age + 1, last)
    gap, normal = distance_and_normal(obstacles, o, centre, time)
    back = dot(normal, minus(point(tube, before, dim), centre, 1.0))
    forth = dot(normal, minus(point(tube, after, dim), centre, 1.0))
    return gap + min(0.0, back, forth) / 2 - tube[after, dim]
