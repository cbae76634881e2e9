"""The families of the standard and hard suites."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from ...core.checked import NonNegative, Positive
from ...core.errors import InputError
from ..models import UAV, PointMass, PointMass3D, Unicycle
from .base import BODY, Agents, Draft, Family, Things

_SQUEEZE = 0.4  # m, of the 0.6 between bodies at their ends, that a crowd may give up


def _rows(center: Any, half: Any = 0.0, velocity: Any = 0.0, radius: Any = 0.0) -> np.ndarray:
    center, half, velocity = np.broadcast_arrays(np.asarray(center, float), half, velocity)
    return np.column_stack([center, half, velocity, np.broadcast_to(radius, len(center))])


def _scatter(rng: np.random.Generator, count: int, low: Any, high: Any, spacing: float) -> np.ndarray:
    """Random points [count, D] in a box, at least `spacing` apart, or `_SQUEEZE` less if they fit no other way."""
    points = rng.uniform(low, high, (count, len(low)))
    for _ in range(2000):
        crowded = np.unique(KDTree(points).query_pairs(spacing, output_type="ndarray")[:, 1])
        if not len(crowded):
            return points
        points[crowded] = rng.uniform(low, high, (len(crowded), len(low)))
    for least in (spacing, spacing - _SQUEEZE):
        if _push_apart(rng, points, low, high, least):
            return points
    raise InputError(f"agents: {count} do not fit in this scene, {least:g} m apart")


def _push_apart(rng: np.random.Generator, points: np.ndarray, low: Any, high: Any, spacing: float) -> bool:
    """Moves points [count, D] in place, within a box, and says whether they ended `spacing` apart."""
    # Pushes spread slowly down a long strip, so the points start evenly along it.
    axis = np.argmax(np.subtract(high, low))
    points[np.argsort(points[:, axis]), axis] = np.linspace(low[axis], high[axis], len(points))
    for _ in range(2000):
        first, second = KDTree(points).query_pairs(spacing, output_type="ndarray").T
        if not len(first):
            return True
        # The jitter lets a row that is pressed against one face of the box buckle.
        offset = points[first] - points[second] + rng.normal(0, 0.05 * spacing, (len(first), len(low)))
        distance = np.linalg.norm(offset, axis=1, keepdims=True)
        push = offset / distance * np.maximum(1.05 * spacing - distance, 0) / 2
        np.add.at(points, first, push)
        np.add.at(points, second, -push)
        points.clip(low, high, out=points)
    return False


def _across(
    rng: np.random.Generator, count: int, size: tuple[float, ...], radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Starts along the arena's left end, and goals along its right end."""
    low, high, spacing = np.full(len(size), radius + 0.7), np.subtract(size, radius + 0.7), 2 * radius + 0.6
    starts = _scatter(rng, count, low, [low[0] + 1, *high[1:]], spacing)
    return starts, _scatter(rng, count, [high[0] - 1, *low[1:]], high, spacing)


@dataclass(kw_only=True)
class Forest(Family):
    """UAVs cross 24 m of round trees."""

    model = UAV(noise=(0.1, 0.05), **BODY)
    agents: Agents = 4
    density: Annotated[float, Field(ge=0, le=2)] = 0.16  # trees for each square metre

    def draft(self, rng: np.random.Generator, radius: float) -> Draft:
        size = (24.0, max(14.0, 1.5 * self.agents))
        count = round(self.density * 16 * size[1])
        trees = _rows(rng.uniform((4, 0), (20, size[1]), (count, 2)), radius=rng.uniform(0.25, 0.8, count))
        return Draft(size, *_across(rng, self.agents, size, radius), trees)


@dataclass(kw_only=True)
class Forest3D(Family):
    """Multirotors cross 16 m of pillars and floating spheres."""

    model = PointMass3D(noise=0.1, **BODY)
    agents: Agents = 3
    pillars: Things = 10
    spheres: Things = 24

    def draft(self, rng: np.random.Generator, radius: float) -> Draft:
        size = (16.0, max(8.0, self.agents / 2), 5.0)
        foot = rng.uniform((3.5, 0, 2.5), (12.5, size[1], 2.5), (self.pillars, 3))
        pillars = _rows(foot, half=rng.uniform((0.2, 0.2, 2.5), (0.5, 0.5, 2.5), (self.pillars, 3)))
        centers = rng.uniform((3.5, 0, 0), (12.5, *size[1:]), (self.spheres, 3))
        spheres = _rows(centers, radius=rng.uniform(0.4, 1.0, self.spheres))
        return Draft(size, *_across(rng, self.agents, size, radius), np.concatenate([pillars, spheres]))


@dataclass(kw_only=True)
class Corridor(Family):
    """Unicycles change rooms through one 6 m corridor, half of them each way."""

    model = Unicycle(noise=0.03, **BODY | {"speed_limit": 1.0})
    agents: Agents = 4
    width: Positive = 1.8  # m, on average; it varies by a tenth either way

    def draft(self, rng: np.random.Generator, radius: float) -> Draft:
        size = (14.0, max(8.0, 1.5 * self.agents, 2 * self.width + 4))
        middle, gap = size[1] / 2 + rng.uniform(-1.5, 1.5), self.width * rng.uniform(0.9, 1.1)
        below, above = middle - gap / 2, size[1] - middle - gap / 2
        blocks = _rows([(7, below / 2), (7, size[1] - above / 2)], half=[(3, below / 2), (3, above / 2)])
        starts, goals = _across(rng, self.agents, size, radius)
        starts[1::2], goals[1::2] = goals[1::2].copy(), starts[1::2].copy()
        return Draft(size, starts, goals, blocks)


@dataclass(kw_only=True)
class Trap(Family):
    """A U-shaped wall opens toward the UAVs, so the straight way to the goal ends in a pocket."""

    model = Forest.model
    agents: Agents = 2

    def draft(self, rng: np.random.Generator, radius: float) -> Draft:
        mouth = max(4.0, 1.5 * self.agents)
        size = (18.0, mouth + 10)
        back, depth = rng.uniform(10.5, 12.5), rng.uniform(3, 6)
        middle, span = size[1] / 2 + rng.uniform(-0.5, 0.5), mouth / 2 + rng.uniform(0.5, 2)
        centers = [(back, middle), (back - depth / 2, middle - span), (back - depth / 2, middle + span)]
        walls = _rows(centers, half=[(0.15, span + 0.15), (depth / 2, 0.15), (depth / 2, 0.15)])
        starts, goals = (p + np.array([0, 4]) for p in _across(rng, self.agents, (size[0], mouth + 2), radius))
        return Draft(size, starts, goals, walls)


@dataclass(kw_only=True)
class Swap(Family):
    """Multirotors on a circle fly to the opposite point and stay there."""

    model = PointMass(noise=0.1, **BODY)
    lands = False
    agents: Agents = 8

    def draft(self, rng: np.random.Generator, radius: float) -> Draft:
        circle = max(5.0, self.agents * (2 * radius + 1.4) / (2 * math.pi))
        first, jitter = rng.uniform(), rng.uniform(-0.05, 0.05, self.agents)
        angles = 2 * math.pi * (first + (np.arange(self.agents) + jitter) / self.agents)
        spokes, middle = circle * np.column_stack([np.cos(angles), np.sin(angles)]), circle + radius + 2
        return Draft((2 * middle, 2 * middle), middle + spokes, middle - spokes, np.zeros((0, 7)))


@dataclass(kw_only=True)
class Crossing(Family):
    """UAVs cross lanes of discs that move up and down and give way to nobody."""

    model = Forest.model
    agents: Agents = 3
    movers: Things = 40
    top_speed: NonNegative = 1.5  # m/s, of the discs

    def draft(self, rng: np.random.Generator, radius: float) -> Draft:
        size = (20.0, max(10.0, 1.5 * self.agents))
        speed = rng.choice([-1, 1], self.movers) * rng.uniform(1 / 3, 1, self.movers) * self.top_speed
        velocity = np.column_stack([np.zeros(self.movers), speed])
        # Each disc is somewhere in the arena at some time in the first 15 s.
        passing = rng.uniform((4.5, 0), (15.5, size[1]), (self.movers, 2))
        centers = passing - velocity * rng.uniform(0, 15, (self.movers, 1))
        discs = _rows(centers, velocity=velocity, radius=rng.uniform(0.3, 0.7, self.movers))
        return Draft(size, *_across(rng, self.agents, size, radius), discs)


@dataclass(kw_only=True)
class Swarm(Family):
    """Multirotors fly from random starts to random goals, in an arena that grows with their number."""

    model = Swap.model
    agents: Agents = 32
    area: Positive = 9.0  # square metres for each agent

    def draft(self, rng: np.random.Generator, radius: float) -> Draft:
        side, edge = math.sqrt(self.area * self.agents), radius + 0.4
        if side <= 2 * edge:
            raise InputError(f"area: {self.area:g} m² for each agent leaves no room between the walls")
        low, high, spacing = (edge, edge), (side - edge, side - edge), 2 * radius + 0.6
        starts, goals = (_scatter(rng, self.agents, low, high, spacing) for _ in range(2))
        return Draft((side, side), starts, goals, np.zeros((0, 7)))


@dataclass(kw_only=True)
class Maze(Family):
    """Multirotors fly between random cells of a maze that has one way between any two."""

    model = Swap.model
    agents: Agents = 24
    cells: Annotated[int, Field(ge=2, le=100)] = 8  # along each side; more if the agents need them
    lane: Positive = 2.0  # m, between the walls

    def trip(self, size: tuple[float, ...]) -> float:
        return 3 * sum(size)

    def draft(self, rng: np.random.Generator, radius: float) -> Draft:
        cells, wall = max(self.cells, math.ceil(math.sqrt(self.agents))), 0.15
        pitch, number = self.lane + wall, np.arange(cells * cells).reshape(cells, cells)
        middle = np.indices(number.shape).reshape(2, -1).T * pitch + self.lane / 2
        a, b = np.append(number[:-1], number[:, :-1]), np.append(number[1:], number[:, 1:])
        ways = csgraph.minimum_spanning_tree(sparse.coo_matrix((1 + rng.random(len(a)), (a, b)), (number.size,) * 2))
        closed = np.ravel((ways + ways.T)[a, b]) == 0
        half = np.where(middle[a] == middle[b], self.lane / 2 + wall, wall / 2)
        starts, goals = (middle[rng.choice(number.size, self.agents, replace=False)] for _ in range(2))
        return Draft((cells * pitch - wall,) * 2, starts, goals, _rows((middle[a] + middle[b]) / 2, half)[closed])
