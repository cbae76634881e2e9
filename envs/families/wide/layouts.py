"""Draws walls, starts, goals and obstacles, so that the agents can reach their goals one after the other.

Everything is a convex piece, the waiting and the arrived agents too. Two pieces *touch* if the vehicle cannot pass
between them. A new piece may touch at most one other, so it closes no ring, and the free space stays in one piece.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .dice import Dice
from .needs import Vehicle

_TEAMS = (1, 2, 2, 2, 3, 3, 4, 4, 6, 8)
_TRIES = 200  # to place one piece, which is otherwise left out


class _Piece(NamedTuple):
    """A box with these half extents, grown by `rim`, m."""

    center: Sequence[float]
    half: Sequence[float]
    rim: float = 0.0

    def gap(self, other: "_Piece") -> float:
        spans = zip(self.center, other.center, self.half, other.half, strict=True)
        apart = [max(abs(a - b) - h - k, 0.0) for a, b, h, k in spans]
        return math.sqrt(math.fsum(x * x for x in apart)) - self.rim - other.rim

    def obstacle(self) -> dict[str, Any]:
        return {"center": self.center} | ({"radius": self.rim} if self.rim else {"size": [2 * h for h in self.half]})


class _Arena:
    """From the origin to `size`. `berth` is half the width of every way, m."""

    def __init__(self, size: Sequence[float], berth: float) -> None:
        self.berth, self._digits = berth, 3 if berth < 1 else 2
        self.size = self.snapped(size)
        self.obstacles: list[_Piece] = []
        self._ends: list[_Piece] = []
        half = [extent / 2 for extent in self.size]
        self._walls = [
            _Piece([h + side * 2 * h * (a == axis) for a, h in enumerate(half)], half)
            for axis in range(len(size))
            for side in (-1, 1)
        ]

    def snapped(self, lengths: Sequence[float]) -> list[float]:
        return [round(length, self._digits) for length in lengths]

    def ball(self, center: Sequence[float], radius: float) -> _Piece:
        return _Piece(self.snapped(center), [0.0] * len(center), *self.snapped([radius]))

    def build(self, x: tuple[float, float], y: tuple[float, float]) -> None:
        """Add a wall over these spans, from floor to ceiling."""
        spans = [self.snapped(x), self.snapped(y), *([0.0, height] for height in self.size[2:])]
        center, half = ([round((high + sign * low) / 2, 4) for low, high in spans] for sign in (1, -1))
        self.obstacles.append(_Piece(center, half))

    def add_obstacle(self, piece: _Piece) -> bool:
        """Add it, if it closes no way."""
        if fits := self._closes_no_ring(piece) and all(self._leaves_free(piece, end) for end in self._ends):
            self.obstacles.append(piece)
        return fits

    def add_trip(self, start: _Piece, goal: _Piece) -> bool:
        """Add both ends, if they are free and close no way."""
        for count, end in enumerate((start, goal)):
            free = all(self._leaves_free(piece, end) for piece in self._pieces())
            if not (free and self._closes_no_ring(end) and all(self._leaves_free(end, other) for other in self._ends)):
                del self._ends[len(self._ends) - count :]
                return False
            self._ends.append(end)
        return True

    def _pieces(self) -> list[_Piece]:
        return [*self._walls, *self.obstacles, *self._ends]

    def _closes_no_ring(self, new: _Piece) -> bool:
        return sum(new.gap(piece) < 2 * self.berth for piece in self._pieces()) <= 1

    def _leaves_free(self, piece: _Piece, end: _Piece) -> bool:
        return piece.gap(end._replace(rim=0.0)) >= self.berth


def draw_layout(dice: Dice, vehicle: Vehicle, berth: float, parked: float) -> dict[str, Any]:
    """The `bounds`, `agents` and `obstacles` of a scene. An arrived agent lies within `parked` metres of its goal."""
    team, structure = dice.pick(_TEAMS), dice.pick((None, None, _door, _lane, _dead_end))
    berths = [dice.between(12, 17) + team, dice.between(8, 11) + team, dice.between(5, 7)]
    size = [berth * count + 2 * parked for count in berths]  # which has room for one trip beside any structure
    arena = _Arena(size[: 3 if vehicle.model == "point_mass_3d" else 2], berth)
    if structure:
        structure(dice, arena)
    agents = []
    for number in range(team):
        tries = range(_TRIES) if number else itertools.count()
        trips = (_trip(dice, arena, vehicle.radius, parked, eastward=not number) for _ in tries)
        if trip := next((trip for trip in trips if arena.add_trip(*trip)), None):
            turned = vehicle.turn_rate < math.inf and dice.chance(0.5)
            heading = {"heading": round(dice.between(-math.pi, math.pi), 2)} if turned else {}
            agents.append({"start": trip[0].center, "goal": trip[1].center, **heading})
    for _ in range(dice.pick(range(5 if structure else 13))):
        radius = _obstacle_radius(dice, vehicle.radius, berth)
        any(arena.add_obstacle(_obstacle(dice, arena, radius)) for _ in range(_TRIES))
    bounds = {"min": [0.0] * len(arena.size), "max": arena.size}
    return {"bounds": bounds, "agents": agents, "obstacles": [piece.obstacle() for piece in arena.obstacles]}


def _door(dice: Dice, arena: _Arena) -> None:
    _divide(dice, arena, dice.between(0.1, 0.6) * arena.berth)


def _lane(dice: Dice, arena: _Arena) -> None:
    _divide(dice, arena, dice.between(2, 5) * arena.berth)


def _divide(dice: Dice, arena: _Arena, thickness: float) -> None:
    """A wall across the arena, with one opening of one to two ways' width."""
    (width, depth), opening = arena.size[:2], 2 * arena.berth * dice.between(1.02, 2)
    x, side = ((width - thickness) / 2, (width + thickness) / 2), dice.between(0.15, 0.85) * (depth - opening)
    arena.build(x, (0, side))
    arena.build(x, (side + opening, depth))


def _dead_end(dice: Dice, arena: _Arena) -> None:
    """A U in the middle, which opens to the west."""
    (width, depth), berth = arena.size[:2], arena.berth
    wall, length = dice.between(0.1, 0.5) * berth, dice.between(2, 5) * berth
    span = min(dice.between(1.6, 3.5) * berth, depth / 2 - 2.1 * berth)
    west, east, south, north = (width - length) / 2, (width + length) / 2, depth / 2 - span, depth / 2 + span
    arena.build((east - wall, east), (south, north))
    arena.build((west, east), (south, south + wall))
    arena.build((west, east), (north - wall, north))


def _trip(dice: Dice, arena: _Arena, radius: float, parked: float, eastward: bool) -> tuple[_Piece, _Piece]:
    """From one end of the arena to the other. Most lead through the middle, where the agents meet."""
    start, goal = ([dice.between(0, 0.35), *(dice.between(0, 1) for _ in arena.size[1:])] for _ in range(2))
    if dice.chance(0.7):
        goal = [0.85 * a + 0.15 * b for a, b in zip(start, goal, strict=True)]
    goal = [1 - share for share in goal]
    if not eastward and dice.chance(0.6):
        start, goal = goal, start
    start, goal = ([share * extent for share, extent in zip(end, arena.size, strict=True)] for end in (start, goal))
    return arena.ball(start, radius), arena.ball(goal, parked)


def _obstacle_radius(dice: Dice, body: float, berth: float) -> float:
    """From a pole, a sixth as thick as the body, to a block that is wider than a way."""
    share = dice.between(0, 1)
    return body / 6 + 1.5 * berth * share * share


def _obstacle(dice: Dice, arena: _Arena, radius: float) -> _Piece:
    """Half of them stand near the middle."""
    edge = dice.pick((0.0, 0.3))
    center = [dice.between(edge, 1 - edge) * extent for extent in arena.size]
    if dice.chance(0.5):
        return arena.ball(center, radius)
    return _Piece(arena.snapped(center), arena.snapped([radius * dice.between(0.5, 1.3) for _ in center]))
