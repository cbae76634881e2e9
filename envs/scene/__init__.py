"""One episode's world, as users write it and as generators and importers make it. Units are SI."""

import dataclasses
import decimal
import functools
import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field, InstanceOf, ValidationError, model_validator
from scipy.spatial import KDTree

from ...core.checked import Index, NonNegative, Number, Positive, Record, chosen, construct, describe
from ...core.errors import InputError
from .. import geometry
from ..conditions import Gust, Radio
from ..lidar import MAX_READINGS, Lidar
from ..models import MODELS, UAV, Model
from ..plants import ModelPlant, Plant, make_plant
from ..plants.quadrotor import check_response
from . import unsupported
from .graph import Graph

MAX_AGENTS = 10_000
MAX_OBSTACLES = 200_000
MAX_STEPS = 1_000_000
MAX_DELAY = 1_000  # steps

Point = Annotated[tuple[Number, ...], Field(min_length=2, max_length=3)]


class Agent(Record):
    """One vehicle's task. The three weights are the paper's per-UAV cost weights, which cost terms multiply."""

    start: tuple[Number, ...]  # a position, or the model's whole state
    goal: Point
    heading: Number | None = None  # rad; None faces the goal
    speed: Number = 0.0
    goal_weight: NonNegative = 3.0
    barrier_weight: NonNegative = 0.8
    indicator_weight: NonNegative = 24.0


class Obstacle(Record):
    """A circle or sphere (`radius`), or an axis-aligned box (`size`, its full extent). `center` is at time 0."""

    center: Point
    radius: Positive | None = None
    size: tuple[Positive, ...] | None = None
    velocity: Point | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.radius is None) == (self.size is None):
            raise ValueError("needs either `radius` or `size`")
        return self


class Cooperation(Record):
    """Two agents that pay for the distance between them."""

    agents: tuple[Index, Index]
    weight: NonNegative = 1.0


class Bounds(Record):
    """The walls of the arena."""

    min: Point
    max: Point


class Units(NamedTuple):
    """The scales that controllers' parameters are multiples of, so that one setting fits scenes of any size."""

    length: float  # m
    speed: float  # m/s
    time: float  # s

    @property
    def distance(self) -> float:
        """The unit of distance in goal and cooperation costs, m."""
        return self.speed * self.time / 4


class Scene(Record):
    """Everything about one episode except its noise. A bad value raises `InputError`."""

    agents: Annotated[tuple[Agent, ...], Field(min_length=1, max_length=MAX_AGENTS)]
    obstacles: Annotated[tuple[Obstacle, ...], Field(max_length=MAX_OBSTACLES)] = ()
    bounds: Bounds | None = None
    model: InstanceOf[Model] = UAV()
    plant: InstanceOf[Plant] = Field(default_factory=ModelPlant)  # what flies; controllers are told only the model
    dt: Positive = 0.1
    exit_time: Positive = 30.0
    goal_radius: Positive = 0.5
    lands: bool = True  # an arrived agent vanishes; otherwise it stays in the way
    separation: bool = True  # agents can hit each other
    graph: Graph = Graph()
    cooperation: tuple[Cooperation, ...] = ()
    arrival: Literal["first", "together"] = "first"  # together: agents fly on until all are within their goals at once
    delay: NonNegative = 0.0  # s from an observation until its control takes effect
    radio: Radio = Radio()
    gust: Gust = Gust()
    wind: Point | None = None  # m/s, added to every agent's velocity; controllers are not told
    observation_noise: NonNegative = 0.0  # standard deviation of each observed position coordinate
    lidar: Lidar = Lidar()  # with a range, controllers are told no obstacles, and get scans
    length_unit: Positive | None = None  # None: see `units`
    speed_unit: Positive | None = None
    notes: tuple[str, ...] = ()  # approximations that an importer made

    def __init__(self, /, **fields: Any) -> None:
        if isinstance(fields.get("model"), str | Mapping):
            fields["model"] = make_model(fields["model"])
        if isinstance(fields.get("plant"), str | Mapping):
            fields["plant"] = make_plant(fields["plant"])
        try:
            super().__init__(**fields)
        except ValidationError as error:
            for item in error.errors():
                if item["type"] == "extra_forbidden" and len(item["loc"]) == 3:
                    part, index, key = map(str, item["loc"])
                    unsupported.refuse_keys(part, f"{part}.{index}", [key])
            raise InputError(describe(error)) from None
        self.plant.check(self.model)
        check_response(self.plant, self.model)
        self._check_sizes()
        self._check_links()
        self._check_lidar()
        self._check_free_space()
        self._check_speeds()

    def __iter__(self) -> Any:
        """The fields, without the cached arrays."""
        return ((key, getattr(self, key)) for key in Scene.model_fields)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scene) and dict(self) == dict(other)

    @property
    def steps(self) -> int:
        """The number of steps that fit in the exit time."""
        return math.floor(self.exit_time / self.dt + 1e-9)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Initial states [N, M]."""
        return np.array([self._initial_state(agent) for agent in self.agents])

    @functools.cached_property
    def goals(self) -> np.ndarray:
        """[N, D]."""
        return np.array([agent.goal for agent in self.agents])

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The obstacles as `geometry` stores them: [O, 3D + 1]."""
        zero = (0.0,) * self.model.dim
        rows = [
            (*o.center, *(s / 2 for s in o.size or zero), *(o.velocity or zero), o.radius or 0.0)
            for o in self.obstacles
        ]
        return np.array(rows).reshape(-1, 3 * self.model.dim + 1)

    @property
    def walls(self) -> np.ndarray:
        """The arena [2, D]; infinite when there is none."""
        if self.bounds is None:
            return np.repeat([[-math.inf], [math.inf]], self.model.dim, 1)
        return np.array([self.bounds.min, self.bounds.max])

    @property
    def units(self) -> Units:
        """Speed is the top speed, or if that is less, what the acceleration gains and loses again over the longest
        trip or half the arena; without either limit, 1.5 times what the longest trip needs. Length is a third of the
        body radius (for a point, a fiftieth of the longest trip), and at least half a step's travel. Time is what four
        lengths take, and at least a quarter of the time that the model needs to turn back.
        """
        model = self.model
        trip = max(float(np.linalg.norm(self.goals - self.starts[:, : model.dim], axis=1).max()), self.goal_radius)
        run = max(trip, float(np.ptp(self.walls, axis=0).max()) / 2 if self.bounds else 0.0)
        if (reached := math.sqrt(model._acceleration * run)) < model.top_speed and not self.speed_unit:
            model = dataclasses.replace(model, speed_limit=reached)
        speed = self.speed_unit or (model.top_speed if model.top_speed < math.inf else 1.5 * trip / self.exit_time)
        length = self.length_unit or max(model.radius / 3 or trip / 50, speed * self.dt / 2)
        return Units(length, speed, max(4 * length / speed, model.response_time / 4))

    def _initial_state(self, agent: Agent) -> tuple[float, ...]:
        if len(agent.start) > self.model.dim:
            return agent.start
        facing = math.atan2(agent.goal[1] - agent.start[1], agent.goal[0] - agent.start[0])
        return self.model.initial_state(agent.start, facing if agent.heading is None else agent.heading, agent.speed)

    def _check_sizes(self) -> None:
        if not 1 <= self.exit_time / self.dt + 1e-9 <= MAX_STEPS + 1:
            raise InputError(f"exit_time: {self.exit_time} s must hold 1 to {MAX_STEPS:,} steps of dt = {self.dt} s")
        for key, seconds in (("delay", self.delay), ("radio.delay", self.radio.delay)):
            if abs(seconds / self.dt - round(seconds / self.dt)) > 1e-6 or seconds / self.dt > MAX_DELAY:
                raise InputError(f"{key}: {seconds} s must be 0 to {MAX_DELAY:,} whole steps of dt = {self.dt} s")
        dim, whole = self.model.dim, self.model.state_size
        vectors: dict[str, tuple[float, ...] | None] = {"wind": self.wind}
        if self.bounds:
            vectors |= {"bounds.min": self.bounds.min, "bounds.max": self.bounds.max}
        for i, agent in enumerate(self.agents):
            if len(agent.start) not in (dim, whole):
                raise InputError(f"agents.{i}.start: needs {dim} numbers or a state of {whole}, got {agent.start}")
            if len(agent.start) > dim and (agent.heading is not None or agent.speed):
                raise InputError(f"agents.{i}: `heading` and `speed` go with a position as `start`, not a whole state")
            vectors[f"agents.{i}.goal"] = agent.goal
        for i, obstacle in enumerate(self.obstacles):
            vectors |= {f"obstacles.{i}.{key}": getattr(obstacle, key) for key in ("center", "size", "velocity")}
        for key, vector in vectors.items():
            if vector is not None and len(vector) != dim:
                raise InputError(f"{key}: the model moves in {dim} dimensions, got {list(vector)}")
        if (self.walls[0] >= self.walls[1]).any():
            raise InputError(f"bounds: min {self.walls[0].tolist()} must be below max {self.walls[1].tolist()}")

    def _check_links(self) -> None:
        if self.graph.edges and self.graph.type != "edges":
            raise InputError(f"graph.edges: needs graph.type=edges, not {self.graph.type}")
        links = [("graph.edges", edge) for edge in self.graph.edges]
        for key, pair in links + [("cooperation", c.agents) for c in self.cooperation]:
            if max(pair) >= len(self.agents):
                raise InputError(f"{key}: {list(pair)} names a missing agent; agents are 0 to {len(self.agents) - 1}")
            if pair[0] == pair[1]:
                raise InputError(f"{key}: {list(pair)} links an agent to itself")

    def _check_lidar(self) -> None:
        reach, rays, radius = self.lidar.range, self.lidar.count(self.model.dim), self.model.radius
        if reach and reach <= radius:
            raise InputError(f"lidar.range: {reach:g} m from the centre ends inside the body, of radius {radius:g} m")
        if rays * len(self.agents) > MAX_READINGS:
            raise InputError(
                f"lidar.rays: {rays:,} for each of {len(self.agents):,} agents are more than the limit of "
                f"{MAX_READINGS:,} readings in a step"
            )

    def _check_free_space(self) -> None:
        if not (misfits := list(self._misfits())):
            return
        room, complaint = min(misfits, key=lambda misfit: misfit[0])
        if room >= 0:
            complaint += f"; the largest body that fits has env.model.radius={rounded_down(room):g}"
        raise InputError(complaint)

    def _misfits(self) -> Iterator[tuple[float, str]]:
        """The worst overlap of each kind: the radius that has room there (m, negative if none has), and a complaint."""
        radius, starts = self.model.radius, np.ascontiguousarray(self.starts[:, : self.model.dim])
        everything = np.arange(len(self.rows))
        # A moving obstacle may pass over a goal.
        for key, points, among in (
            ("start", starts, everything),
            ("goal", self.goals, everything[geometry.static(self.rows)]),
        ):
            distance, index = geometry.nearest_obstacle(points, self.rows[among])
            for i, room in _tightest(distance, radius, points):
                where = f"puts the body (radius {radius:g} m) inside" if room >= 0 else "is inside"
                yield room, f"agents.{i}.{key}: {points[i].tolist()} {where} obstacle {among[index[i]]}"
            for i, room in _tightest(geometry.wall_distance(points, self.walls), radius, points):
                yield room, f"agents.{i}.{key}: {points[i].tolist()} puts the body outside the bounds"
        if self.separation and radius and len(starts) > 1:
            distance, index = KDTree(starts).query(starts, k=2)
            for i, room in _tightest(distance[:, 1], 2 * radius, starts):
                first, second = sorted(index[i])
                yield room / 2, f"agents.{second}.start: the body overlaps that of agent {first}"

    def _check_speeds(self) -> None:
        dim, limit = self.model.dim, self.model.top_speed
        if limit == math.inf:
            return
        speeds = np.abs([agent.speed for agent in self.agents])
        if self.starts[:, dim:].any():
            with torch.inference_mode():
                coasting = self.model.drift(torch.tensor(self.starts, dtype=torch.float64))[:, :dim]
            speeds = np.maximum(speeds, coasting.norm(dim=1).numpy())
        if speeds.max() > limit * (1 + 1e-9):
            i = speeds.argmax()
            raise InputError(
                f"agents.{i}.{'speed' if self.agents[i].speed else 'start'}: the agent starts at {speeds[i]:.10g} m/s, "
                f"above the model's speed limit of {limit:.10g} m/s"
            )


def overlaps(clearance: np.ndarray, points: np.ndarray) -> np.ndarray:
    """bool [Q]: which of the bodies at points [Q, D] more than touch, by their clearance [Q] in metres."""
    # Half of what the referee allows, so that a start which passes here is never a collision there.
    return clearance < -geometry.rounding(np.abs(points).max(1)) / 2


def _tightest(distance: np.ndarray, needed: float, points: np.ndarray) -> Iterator[tuple[int, float]]:
    """The point of [Q, D] whose distance [Q] falls most short of `needed`, if any does, and that distance."""
    if len(short := np.flatnonzero(overlaps(distance - needed, points))):
        i = int(short[distance[short].argmin()])
        yield i, float(distance[i] if overlaps(distance, points)[i] else max(distance[i], 0.0))


def rounded_down(metres: float) -> float:
    """A length to three digits, for a message. It exceeds `metres` by no more than what counts as touching."""
    return float(decimal.Context(3, decimal.ROUND_FLOOR).create_decimal(f"{metres:.10f}"))


def make_model(settings: str | Mapping[str, Any]) -> Model:
    """A model from a name, or from a mapping with `type`. `type` is a built-in name or a class, never an import."""
    kind, values = chosen(settings, "model", MODELS)
    try:
        return construct(kind, values, "model")
    except InputError:
        unsupported.refuse_keys("model", "model", values.keys() - inspect.signature(kind).parameters.keys())
        unsupported.refuse_ranges(values)
        raise
