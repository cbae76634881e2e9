"""GCBF+ (Zhang, So, Garg and Fan, arXiv 2401.14554): a policy that was learned along with a graph CBF."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from torch import Tensor

from ...core.checked import Positive
from ...envs import InputError, Model, NotApplicable, Observation, Task
from ...envs.families.arena import DT, SENSING, VEHICLE
from ..base import Controller
from ..estimation.mapped_task import MappedTask
from ..estimation.neighbours import Listener
from ..routing.descent import downhill
from ..routing.guides import Guides
from ..routing.mapped_guides import guides_of
from ..routing.steering import norm
from .closest import closest
from .gcbf_network import AGENT, GOAL, HIT, Network
from .world import KnownObstacles, World

_MASS = 0.1  # kg
_LIDAR = 0.4  # m, beyond which a hit makes no edge
_MOST = 16  # obstacles that one agent's rays are cast at: the nearest
_ANGLES = np.linspace(-math.pi, math.pi, 32, endpoint=False)
_RAYS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


@dataclass(kw_only=True)
class GCBF(Controller):
    """GCBF+ with its authors' weights, for the vehicle of `env=arena`.

    The force is an LQR term toward the goal, plus twice the output of a graph network. That has an edge from the goal,
    from each neighbour in range, and from each hit of 32 lidar rays.
    """

    outside: ClassVar[str] = "GCBF+ weights"

    weights: Path | None = None  # their double integrator's actor.pkl
    goal_range: Positive | None = 5.0  # m; the network is shown a goal no farther than this. None is as published
    guide: bool = False  # show the goal in the direction of the shortest way around the standing obstacles

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights:
            self._network = Network(self.weights)
        a, b = np.array([[1, DT], [0, 1]]), np.array([[0], [DT / _MASS]])
        cost = solve_discrete_are(a, b, 5 * np.eye(2), np.eye(1))
        self._gains = np.linalg.solve(b.T @ cost @ b + 1, b.T @ cost @ a)[0]  # on each axis

    def bytes_per_agent(self, task: Task) -> float:
        return 1e5 + Guides.bytes_per_agent(task, self.guide)

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        self._applies(model)
        return super().place(model, device, backend)

    def _applies(self, model: Model) -> bool:
        """Whether this is its vehicle. Only then does it need weights."""
        applies = type(model) is type(VEHICLE) and replace(model, noise=0.0) == VEHICLE
        if applies and not self.weights:
            raise InputError(
                "controller.weights: missing; give the path of the double-integrator actor.pkl from MIT-REALM/gcbfplus"
            )
        return applies

    def reset(self, task: Task) -> None:
        if not self._applies(task.model):
            raise NotApplicable(f"gcbf's weights were trained for the vehicle of env=arena, and not for {task.model}")
        super().reset(task)
        self._listener, self._guides = Listener(task), guides_of(task, self.guide)
        # Its own rays would pass between the points of a map.
        thicker = task.maps.detail.spacing / 2 if isinstance(task, MappedTask) else 0.0
        self._known = KnownObstacles(task, thicker - task.model.radius)

    def act(self, obs: Observation) -> Tensor:
        control, active = np.zeros((*obs.active.shape, 2)), obs.active.numpy()
        if active.any():
            state = obs.state.numpy()[active]
            offset = self._from_goal(active, state[:, :2].copy())
            world = self._known.world(obs, self._listener(obs), 0.0)
            control[active] = (self._lqr(offset, state[:, 2:]) + 2 * self._policy(world, state, offset)) / _MASS
        return self.task.model.clamp(torch.from_numpy(control))

    def _from_goal(self, active: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The offsets [B, 2] of the active agents from the goals that they are shown."""
        offset = position - self.task.goal.numpy()[active]
        if not self.guide:
            return offset
        way, distance = downhill(self._guides.cost_to_go(), np.flatnonzero(active), position), norm(offset)
        return np.where(distance > self.task.goal_radius, -distance * way, offset)

    def _lqr(self, offset: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The nominal force [B, 2], N."""
        error = _within(np.column_stack([offset, velocity]), SENSING)
        return -(self._gains[0] * error[:, :2] + self._gains[1] * error[:, 2:]).clip(-1, 1)

    def _policy(self, world: World, state: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The network's output [B, 2]."""
        to_goal = np.column_stack([_within(offset, self.goal_range or math.inf), state[:, 2:]])
        parts = {GOAL: (np.arange(len(state)), to_goal), AGENT: _neighbours(world, state), HIT: _hits(world, state)}
        receivers, edges = (torch.from_numpy(np.concatenate(each)) for each in zip(*parts.values(), strict=True))
        senders = torch.cat([torch.full((len(who),), kind) for kind, (who, _) in parts.items()])
        return self._network(edges, senders, receivers, len(state)).numpy()


def _within(vectors: np.ndarray, length: float) -> np.ndarray:
    return vectors / np.maximum(norm(vectors) / length, 1)


def _neighbours(world: World, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The receivers [R] and features [R, 4] of the edges from the neighbours in range."""
    who, slot = np.isfinite(world.others[..., 9]).nonzero()
    edges = state[who] - world.others[who, slot][:, [0, 1, 6, 7]]
    near = np.hypot(edges[:, 0], edges[:, 1]) < SENSING
    return who[near], edges[near]


def _hits(world: World, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for the points where rays first meet an obstacle or a wall. From inside one, all do so at once."""
    if not world.rows.size:
        return np.zeros(0, int), np.zeros((0, 4))
    most = 4 * len(_RAYS) if world.pointwise else _MOST
    near = closest(world.without_neighbours(), state[:, None, :2], 0, _LIDAR, most, apart=0.0)
    who, slot = np.isfinite(near.gap[:, 0]).nonzero()
    rows = near.rows[who, 0, slot, None]
    center, half, radius = rows[..., :2] - state[who, None, :2], rows[..., 3:5], rows[..., 9]
    with np.errstate(divide="ignore", invalid="ignore"):
        faces, along = np.stack([center - half, center + half]) / _RAYS, (center * _RAYS).sum(-1)
        chord = np.sqrt(radius**2 - np.square(center).sum(-1) + along**2)
    enters = np.where(radius > 0, along - chord, faces.min(0).max(-1)).clip(min=0)
    leaves = np.where(radius > 0, along + chord, faces.max(0).min(-1))
    ranges = np.where(enters <= leaves, enters, math.inf)
    first = np.full((len(state), len(_RAYS)), math.inf)
    np.minimum.at(first, who, ranges)
    pair, ray = ((ranges == first[who]) & (ranges < _LIDAR)).nonzero()
    once = np.unique(who[pair] * len(_RAYS) + ray, return_index=True)[1]
    pair, ray = pair[once], ray[once]
    velocity = state[who[pair], 2:] - rows[pair, 0, 6:8]
    return who[pair], np.column_stack([-ranges[pair, ray, None] * _RAYS[ray], velocity])
