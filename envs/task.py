"""What a controller is told: the `Task` once for a batch of episodes, and an `Observation` each step.

Tensors are float64 on the CPU and lead with [episode E, agent N]. They are the controller's own copies.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.errors import InputError, NotApplicable
from . import geometry, keyed
from .conditions import GUST_LIMIT
from .lidar import Rays
from .logbook import Logbook
from .models.dynamics import identity
from .observation import Observation
from .plants import ModelPlant
from .scene import Scene, Units

__all__ = ["FAR_AWAY", "Observation", "Obstacles", "Task", "on_host", "require_controls"]

FAR_AWAY = 1e6  # m, the distance at which padding obstacles stand
_SETTINGS = (
    *("dt", "steps", "separation", "lands", "flies_model", "response"),
    *("delay", "wind_bound", "gust", "observation_noise", "radio", "graph", "lidar"),
)


class Obstacles(NamedTuple):
    """Rounded boxes. An episode with fewer than O is padded with points far away."""

    center: Tensor  # [E, O, D] at time 0, m
    half: Tensor  # [E, O, D] half extents, 0 for a sphere
    velocity: Tensor  # [E, O, D]
    radius: Tensor  # [E, O], 0 for a box


class Task:
    """The known, fixed facts of a batch of episodes. The wind's value and the plant's noise are not among them, and
    with a lidar neither are the obstacles.
    """

    def __init__(
        self, scenes: Sequence[Scene], units: Units, seed: int, episodes: Sequence[int], revealed: bool = False
    ) -> None:
        first = scenes[0]
        self.model = copy.copy(first.model)
        self.dt, self.steps, self.units = first.dt, first.steps, units
        self.goal_radius, self.lands, self.separation = first.goal_radius, first.lands, first.separation
        #: `first`, or `together`: then no agent lands or stops, and each must hold its goal until all are there
        self.arrival = first.arrival
        self.lands &= self.arrival == "first"
        #: The seconds until a control takes effect, and the `loss` and `delay` of the radio.
        self.delay, self.radio = first.delay, first.radio
        #: m/s, a speed that the wind with its gusts never exceeds
        self.wind_bound = math.hypot(*(first.wind or ())) + GUST_LIMIT * first.gust.speed * math.sqrt(self.model.dim)
        #: The levels of the gusts and of the noise on observed positions, and the rule for who hears whom.
        self.gust, self.observation_noise, self.graph = first.gust, first.observation_noise, first.graph
        #: The rays along which `obs.scan` measures, or None.
        self.lidar = Rays.of(first.lidar, self.model)
        #: Whether the plant is the model itself.
        self.flies_model = type(first.plant) is ModelPlant
        #: The lag, gain and wake that the plant states, or None.
        self.response = first.plant.stated_response(first.model)
        self._stated_wake = self.response.wake if self.response and self.model.dim == 3 else (0.0, 0.0)
        #: m, if the model stands for that plant's lead: how far the vehicle may be from it, and may sink further
        self._slack = self._sag = 0.0
        self._overrun = 0.0  # the share of a descent by which it may sink further still, as downwash weakens its brake
        #: m, the room beyond the body that a filter in front of this controller insists on
        self.tube = 0.0
        self._lead = 0.0  # m by which the middle of that tube is ahead of a unicycle
        #: The ways to the goals, if a filter in front of this controller shares them: see `guides_of`.
        self.guides: Any = None
        #: [E]
        self.episode = torch.tensor(list(episodes))
        #: [E, N, M]
        self.start = torch.from_numpy(np.stack([scene.starts for scene in scenes]))
        #: [E, N, D]
        self.goal = torch.from_numpy(np.stack([scene.goals for scene in scenes]))
        #: [2, D], infinite without walls
        self.bounds = torch.from_numpy(first.walls)
        #: (i, j, weight) for each pair that pays for the distance between them
        self.cooperation = [(*c.agents, c.weight) for c in first.cooperation]

        layouts = [first] if all(scene is first for scene in scenes) else scenes
        weights = [[(a.goal_weight, a.barrier_weight, a.indicator_weight) for a in s.agents] for s in layouts]
        #: [E, N, 3], each agent's goal, barrier and indicator weight
        self.weights = torch.tensor(weights, dtype=torch.float64).expand(len(scenes), -1, -1)
        #: [E], m by which a filter has narrowed its `tube` in each episode, to let an agent through
        self._narrowed = np.zeros(len(scenes))
        #: [L, O, 3D + 1], the obstacles as `geometry` stores them, and [L], the number in each layout. L is E, or 1
        #: when all episodes share one scene, or E·N when each agent has a map of its own.
        self.rows, self.counts = _padded(layouts, hidden=bool(self.lidar) and not revealed)
        #: Whether obstacles move in any of these episodes. What an episode does should depend on `movers_in` instead.
        self.movers = not geometry.static(self.rows).all()
        #: uint64 [E, N], the keys of the controller's random numbers
        self.keys = keyed.agent_keys(seed, keyed.Purpose.CONTROLLER, np.array(episodes), len(first.agents))
        #: The simulator's, if one has made this task.
        self.logbook: Logbook | None = None

    @property
    def layout(self) -> np.ndarray:
        """int [E·N], the layout that holds each agent's obstacles."""
        if self.lidar:
            raise NotApplicable(
                "env.lidar hides the obstacles, and this controller has no map of them. safeswarm.run gives it one; "
                "in a loop of your own, fly `safeswarm.controllers.with_mapping(controller)`"
            )
        return np.repeat(np.arange(len(self.episode)) % len(self.rows), self.keys.shape[1])

    @property
    def movers_in(self) -> np.ndarray:
        """bool [E], the episodes in which an obstacle moves."""
        return np.broadcast_to(~geometry.static(self.rows).all(1), len(self.episode))

    @property
    def obstacles(self) -> Obstacles:
        """Every episode's obstacles."""
        return self._as_obstacles(self.rows)

    def _as_obstacles(self, rows: np.ndarray) -> Obstacles:
        parts = (torch.from_numpy(part) for part in geometry.split(rows))
        return Obstacles(*(part.expand(len(self.episode), *part.shape[1:]) for part in parts))

    @property
    def _wake(self) -> tuple[float, float]:
        """m, the horizontal and the vertical radius of an ellipsoid round the body and its stated wake; or 0 and 0."""
        (aside, below), radius = self._stated_wake, float(self.model.radius)
        return (max(aside, radius), max(below, radius)) if max(aside, below) > radius else (0.0, 0.0)

    @property
    def control_scale(self) -> tuple[float, ...]:
        """A large control for each channel: its limit, or without one the model's natural control for these units."""
        natural = self.model.natural_control(self.units.speed, self.units.time)
        return tuple(limit if limit < np.inf else n for limit, n in zip(self.model.limits, natural, strict=True))

    def replace(self, **changes: Any) -> "Task":
        """A copy with these attributes changed, which shares the others, for a filter to pass on."""
        if unknown := changes.keys() - vars(self).keys():
            raise InputError(f"a task has no {', '.join(sorted(unknown))} to replace; it has {', '.join(vars(self))}")
        task = copy.copy(self)
        if "rows" in changes:
            task.movers = not geometry.static(changes["rows"]).all()
        vars(task).update(changes)
        return task

    def facts(self) -> dict[str, Any]:
        """What it states of the vehicle and its surroundings, as values that can be compared."""
        obstacles = () if self.lidar else (self.rows, self.counts)  # a map that was made from scans misstates nothing
        arrays = {"obstacles": obstacles, "bounds": (self.bounds,), "episode": (self.episode,)}
        stated = {name: [np.asarray(array).tobytes() for array in parts] for name, parts in arrays.items()}
        return {"model": identity(self.model), **{name: getattr(self, name) for name in _SETTINGS}, **stated}

    def normal(self, step: int, count: int) -> Tensor:
        """Standard normal numbers [E, N, count] that depend only on the seed, episode, agent and `step`."""
        return torch.from_numpy(keyed.normal(self.keys, step, count))


def _padded(layouts: Sequence[Scene], hidden: bool) -> tuple[np.ndarray, np.ndarray]:
    """`Task.rows` and `Task.counts`."""
    counts, dim = np.array([0 if hidden else len(scene.rows) for scene in layouts]), layouts[0].model.dim
    rows = np.zeros((len(layouts), counts.max(), 3 * dim + 1))
    for padded, scene, count in zip(rows, layouts, counts, strict=True):
        padded[:, :dim] = scene.goals[0] + FAR_AWAY
        padded[:count] = scene.rows[:count]
    return rows, counts


def require_controls(control: object, shape: tuple[int, ...], who: str = "controller") -> Tensor:
    """What a controller or a filter has returned, if it is a tensor of this shape [E, N, P]."""
    if not isinstance(control, Tensor) or control.shape != shape:
        got = f"shape {list(control.shape)}" if isinstance(control, Tensor) else type(control).__name__
        raise InputError(f"a {who} must return a tensor [E, N, P] = {list(shape)}, got {got}")
    return control


def on_host(control: object, shape: tuple[int, ...], who: str = "controller") -> Tensor:
    """`require_controls`, as float64 on the CPU and without a gradient."""
    tensor = require_controls(control, shape, who)
    plain = tensor.dtype is torch.float64 and tensor.is_cpu and not tensor.requires_grad
    return tensor if plain else tensor.detach().to("cpu", torch.float64)
