"""A lidar on each agent: its settings, the directions of its rays, and what they hit."""

import dataclasses
import math
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field, field_validator, model_validator
from torch import Tensor

from ..core.checked import NonNegative, Record
from ..core.compiling import compiled
from ..core.vectors import dot, inlined, minus, point
from . import keyed
from .geometry import box_distance, from_center, half_extents
from .models import Model

MAX_RAYS, MAX_READINGS = 20_000, 4_000_000  # of one agent, and of a team in one step
MAX_RANGE = 10_000.0  # m

_USUAL_RAYS = {2: 360, 3: 2048}
_ALL_ROUND = 6.28  # rad, from which a field of view has no blind sector
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_COVERING = 2.8  # rad: no direction is further from a spiral of n > 1 rays over the whole sphere than this over √n


class Lidar(Record):
    """The keys under `env.lidar`. A `range` switches it on."""

    range: Annotated[float, Field(gt=0, le=MAX_RANGE)] | None = None  # m from the body's centre
    rays: Annotated[int, Field(ge=1, le=MAX_RAYS)] | None = None  # see `count`
    fov: Annotated[float, Field(gt=0)] = math.tau  # rad, centred on the heading or else on +x; in space, of a cone
    noise: NonNegative = 0.0  # m, the standard deviation of a reading that hits something

    @field_validator("fov")
    @classmethod
    def _in_radians(cls, fov: float) -> float:
        if fov > 6.3:
            raise ValueError("is in radians, and at most 2π")
        return fov

    @model_validator(mode="after")
    def _switched_on(self) -> Self:
        if self.range is None and (self.rays, self.fov, self.noise) != (None, math.tau, 0.0):
            raise ValueError("needs a `range`, which switches it on")
        return self

    def count(self, dim: int) -> int:
        """The rays in so many dimensions, or 0 if it is off."""
        return (self.rays or _USUAL_RAYS[dim]) if self.range else 0


class Fan(NamedTuple):
    """R rays as compiled code reads them. Their angles rise."""

    directions: np.ndarray  # [R, 3], in the body's frame
    angles: np.ndarray  # [R], rad from +x: in the plane from −π to π, and in space from 0 to π
    dim: int
    range: float  # m
    spacing: float  # rad, the furthest that a direction in view is from a ray
    half_view: float  # rad from +x, within which a direction is in view; π if all are


@dataclasses.dataclass(frozen=True)
class Rays:
    """`task.lidar`. In the plane the R rays are evenly spaced from right to left, and in space they lie on a spiral."""

    range: float  # m
    rays: int  # R
    fov: float  # rad
    noise: float  # m
    fan: Fan = dataclasses.field(repr=False, compare=False)
    _turns: bool = dataclasses.field(repr=False)

    @classmethod
    def of(cls, lidar: Lidar, model: Model) -> "Rays | None":
        """None if the lidar is off."""
        return None if lidar.range is None else cls._mounted(lidar, model.dim, model._has_heading)

    @classmethod
    def _mounted(cls, lidar: Lidar, dim: int, turns: bool) -> "Rays":
        assert lidar.range
        fov = math.tau if lidar.fov >= _ALL_ROUND else lidar.fov
        fan = (_arc if dim == 2 else _spiral)(lidar.count(dim), fov, lidar.range)
        return cls(lidar.range, lidar.count(dim), fov, lidar.noise, fan, turns)

    @property
    def directions(self) -> Tensor:
        """Unit vectors [R, D] in the body's frame, whose +x is the heading."""
        return torch.tensor(self.fan.directions[:, : self.fan.dim])

    def pointing(self, state: Tensor) -> Tensor:
        """Unit vectors [..., R, D] in the map's frame, for vehicles in states [..., M]."""
        cos, sin = torch.from_numpy(self._facing(state.numpy(force=True))).unsqueeze(-2).unbind(-1)
        x, y, *z = self.directions.unbind(-1)
        return torch.stack(torch.broadcast_tensors(cos * x - sin * y, sin * x + cos * y, *z), -1)

    def _facing(self, state: np.ndarray) -> np.ndarray:
        """[..., 2], the cosine and sine of the heading of each state [..., M]."""
        heading = state[..., -1:] if self._turns else np.zeros((*state.shape[:-1], 1))
        return np.concatenate([np.cos(heading), np.sin(heading)], -1)


def _arc(rays: int, fov: float, reach: float) -> Fan:
    whole = fov == math.tau
    angles = np.linspace(-fov / 2, fov / 2, rays, endpoint=not whole) if rays > 1 else np.zeros(1)
    directions = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return Fan(directions, angles, 2, reach, fov / 2 / max(rays - (not whole), 1), fov / 2)


def _spiral(rays: int, fov: float, reach: float) -> Fan:
    """The first rays of a Fibonacci spiral over the whole sphere, from +x outward."""
    whole, k = rays / math.sin(fov / 4) ** 2, np.arange(rays)
    angles, turns = 2 * np.arcsin(np.sqrt((k + 0.5) / whole)), k * _GOLDEN_ANGLE
    spacing = math.pi if (rays, fov) == (1, math.tau) else _COVERING / math.sqrt(whole)
    directions = np.column_stack([np.cos(angles), np.sin(angles) * np.cos(turns), np.sin(angles) * np.sin(turns)])
    return Fan(directions, angles, 3, reach, spacing, math.pi if fov == math.tau else max(fov / 2 - spacing, 0.0))


def scan(
    lidar: Rays, world: tuple[np.ndarray, ...], state: np.ndarray, active: np.ndarray, time: float, keys: np.ndarray
) -> np.ndarray:
    """The readings [E, N, R] in metres, of agents in states [E, N, M], with the `keys` [E, N] of this step's noise.

    `world` is a task's rows, counts and bounds. Agents do not see each other, and only `active` ones see at all.
    """
    readings = np.full((*active.shape, lidar.rays), lidar.range)
    _cast(lidar.fan, *world, state, lidar._facing(state), active, time, readings)
    if lidar.noise:
        noisy = (readings + lidar.noise * keyed.normal(keys, 0, lidar.rays)).clip(0, lidar.range)
        readings = np.where(readings < lidar.range, noisy, readings)
    return readings


@inlined
def turned(vector: Any, cos: float, sin: float) -> Any:
    """A vector turned about z. By a heading, that takes it from the body's frame to the map's."""
    return cos * vector[0] - sin * vector[1], sin * vector[0] + cos * vector[1], vector[2]


@inlined
def rays_toward(fan: Fan, vector: Any, spread: float) -> Any:
    """The indices, from −R, of at least the rays that are within `spread` radians of a vector in the body's frame."""
    count = len(fan.angles)
    if spread >= math.pi / 2:
        return range(0, count)
    angle = math.atan2(vector[1] if fan.dim == 2 else math.hypot(vector[1], vector[2]), vector[0])
    low, high = angle - spread - 1e-7, angle + spread + 1e-7
    first = _count_below(fan.angles, low + math.tau) - count if low < -math.pi else _count_below(fan.angles, low)
    wraps = fan.dim == 2 and high > math.pi
    last = _count_below(fan.angles, high - math.tau) + count if wraps else _count_below(fan.angles, high)
    return range(first - count, last - count) if wraps else range(first, last)


@inlined
def _count_below(rising: np.ndarray, value: float) -> int:
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low


@compiled(error_model="numpy")
def _cast(
    fan: Fan,
    obstacles: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    state: np.ndarray,
    facing: np.ndarray,
    active: np.ndarray,
    time: float,
    readings: np.ndarray,
) -> None:
    """Lower the `readings` to the nearest wall or obstacle along each ray."""
    for e, i in np.ndindex(active.shape):
        if active[e, i]:
            here, layout, cos, sin = point(state[e], i, fan.dim), e % len(counts), facing[e, i, 0], facing[e, i, 1]
            _meet_walls(fan, bounds, here, cos, sin, readings[e, i])
            _meet_obstacles(fan, obstacles[layout, : counts[layout]], time, here, cos, sin, readings[e, i])


@inlined
def _meet_walls(fan: Fan, bounds: np.ndarray, here: Any, cos: float, sin: float, readings: np.ndarray) -> None:
    for a in range(fan.dim):
        below, above = here[a] - bounds[0, a], bounds[1, a] - here[a]
        if min(below, above) < 0:
            readings.fill(0.0)
        elif min(below, above) < fan.range:
            axis = turned((1.0 * (a == 0), 1.0 * (a == 1), 1.0 * (a == 2)), cos, -sin)
            for k in range(len(readings)):
                along = dot(point(fan.directions, k, 3), axis)
                readings[k] = min(readings[k], (above if along > 0 else below) / max(abs(along), 1e-300))


@inlined
def _meet_obstacles(
    fan: Fan, rows: np.ndarray, time: float, here: Any, cos: float, sin: float, readings: np.ndarray
) -> None:
    for o in range(len(rows)):
        offset, half, radius = from_center(rows, o, here, time), half_extents(rows, o), rows[o, -1]
        nearest = box_distance(offset, half) - radius
        if nearest >= fan.range:
            continue
        size = radius + math.hypot(math.hypot(half[0], half[1]), half[2] if fan.dim == 3 else 0.0)
        away = math.sqrt(dot(offset, offset))
        spread = math.asin(size / away) if away > size else math.pi
        toward = turned(minus((0.0, 0.0, 0.0), offset, 1.0), cos, -sin)
        within = away * math.cos(min(spread + 1e-6, math.pi)) - 1e-9
        for k in rays_toward(fan, toward, spread):
            if dot(point(fan.directions, k, 3), toward) >= within and readings[k] > nearest:
                ray = turned(point(fan.directions, k, 3), cos, sin)
                readings[k] = min(readings[k], _to_ball(offset, ray, radius) if radius else _to_box(offset, ray, half))


@inlined
def _to_ball(offset: Any, ray: Any, radius: float) -> float:
    """The metres along a ray from a point at `offset` from a ball's centre: 0 inside, and inf for a miss."""
    along = -dot(offset, ray)
    across = minus(offset, ray, -along)
    squared = radius * radius - dot(across, across)
    if squared < 0:
        return math.inf
    return max(along - math.sqrt(squared), 0.0) if along + math.sqrt(squared) > 0 else math.inf


@inlined
def _to_box(offset: Any, ray: Any, half: Any) -> float:
    """The same for a box with these half extents."""
    enters, leaves = 0.0, math.inf
    for a in range(3):
        scale, ahead = 1 / max(abs(ray[a]), 1e-300), -offset[a] * math.copysign(1.0, ray[a])
        enters, leaves = max(enters, (ahead - half[a]) * scale), min(leaves, (ahead + half[a]) * scale)
    return enters if enters <= leaves else math.inf
