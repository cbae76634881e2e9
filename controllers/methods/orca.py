"""Optimal reciprocal collision avoidance (van den Berg, Guy, Lin and Manocha, 2011), solved by the RVO2 library."""

import functools
import math
import threading
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ...core.checked import NonNegative, Positive
from ...core.imports import require
from ...envs import InputError, Model, NotApplicable, Observation, Task
from ...envs.models.dynamics import dynamics_of
from ..base import Controller
from ..estimation.neighbours import Listener
from ..routing.steering import norm
from .closest import closest, spare_goals
from .tracker import Tracker
from .world import KnownObstacles, World

# The module for each dimension, and what to do where pyproject.toml's markers leave its package out.
_BINDINGS = {
    2: ("pyrvo", "on ARM Linux or from Python 3.14, where `pip install pyrvo` builds it with a C++ compiler"),
    3: ("rvo23d", "on macOS, on ARM or from Python 3.14, for which jt-pyrvo23d is not built; 2D scenes do not need it"),
}
_HEAD_ON = 1e-3  # below this, the square that RVO2-3D takes a root of is lost in the rounding of float32
_MOST = 16  # obstacles that one agent considers: the nearest
_APART = 0.1  # rad between the points of a map that it considers; further apart, it steers between them
_SIDES = 12  # of the polygon around a circle
_FLAT = 200.0  # length units, the radius of the ball that stands for a wall
_ANGLES = 2 * math.pi * np.arange(_SIDES) / _SIDES
_POLYGON = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) / math.cos(math.pi / _SIDES)
_SQUARE = np.array([(1.0, 1.0), (-1.0, 1.0), (-1.0, -1.0), (1.0, -1.0)])


@dataclass(kw_only=True)
class ORCA(Tracker):
    """ORCA on the RVO2 library, with the tracker's velocity as the preferred one; needs safeswarm[orca].

    Each agent has an RVO2 simulator of its own, which holds itself at the origin, the neighbours that it has heard and
    the obstacles near it. The tracker follows the velocity that RVO2 gives it.

    RVO2 leaves half of each avoidance to the other body. One that will not take its half is shown with twice its
    offset, reach and relative velocity, which doubles the avoidance exactly. An agent for which RVO2 gives no finite
    velocity keeps its preferred one, and that is counted in `qp_failures`.
    """

    outside: ClassVar[str] = "RVO2"

    gain: Positive = 5.0
    turn: Positive = 5.0
    time_horizon: Positive = 3.0  # time units, toward what moves
    obstacle_horizon: Positive = 2.0  # time units, toward what stands
    margin: NonNegative = 1.0  # length units, from obstacles
    pair_margin: NonNegative = 2.0  # length units, between agents
    veer: Annotated[float, Field(ge=0, le=1.5)] = 0.2  # rad to the right with an agent ahead, which breaks symmetry

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        _library(model.dim)
        return Controller.place(self, model, device, backend)

    def reset(self, task: Task) -> None:
        if reason := dynamics_of(task.model).beyond_second_order:
            raise NotApplicable(f"orca needs controls that all set a velocity, or all an acceleration, but {reason}")
        super().reset(task)
        self._listener, self._known = Listener(task), KnownObstacles(task, self.margin * task.units.length)
        # RVO2 works in float32 with fixed tolerances, so it gets all numbers in the scene's length and time units.
        self._speed_unit = task.units.length / task.units.time
        self._top = min(max(self.speed, 1) * task.units.speed, task.model.top_speed) / self._speed_unit
        self._body = task.model.radius / task.units.length + self.margin
        self._horizons = [max(h, task.dt / task.units.time) for h in (self.time_horizon, self.obstacle_horizon)]
        self._failures = np.zeros(task.goal.shape[:2], np.int64)

    def counters(self) -> dict[str, Tensor]:
        return {"qp_failures": torch.from_numpy(self._failures.sum(1))}

    def _avoid(self, obs: Observation, direction: np.ndarray, speed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        task, active, heard = self.task, obs.active.numpy(), self._listener(obs)
        world = self._known.world(obs, heard, self.pair_margin * task.units.length)
        position, velocity = obs.position.numpy()[active], obs.velocity.numpy()[active] / self._speed_unit
        yields = heard.active[heard.links[active.ravel()]]
        agents = self._balls(world.others, position, velocity, yields)
        polygons, obstacles = self._obstacles(world, position, velocity, task.goal.numpy()[active])
        preferred = self._veered(direction, speed / self._speed_unit, agents, yields)

        balls = np.concatenate([agents, obstacles], 1)
        if world.dim == 3:
            self._replace_head_on(balls, velocity)

        library, solve = _library(world.dim), self._in_plane if world.dim == 2 else self._in_space
        present = (each[np.isfinite(each[:, -1])].tolist() for each in balls)
        problems = zip(velocity.tolist(), preferred.tolist(), present, polygons, strict=True)
        chosen = np.array([solve(library, *problem) for problem in problems])
        sound = np.isfinite(chosen).all(1)  # RVO2 divides by zero for two bodies at one place and velocity
        self._failures[active] += ~sound
        chosen = np.where(sound[:, None], chosen, preferred)
        size = norm(chosen)
        return np.where(size > 1e-6, chosen / np.maximum(size, 1e-6), direction), size * self._speed_unit

    def _balls(self, rows: np.ndarray, position: np.ndarray, velocity: np.ndarray, yields: Any) -> np.ndarray:
        """Round rows [B, C, 10] as RVO2's agents [B, C, 2D + 1]: offset, velocity and radius, which is −inf for none.

        Scaling a body's offset and reach by s is the same as dividing the time horizon by s.
        """
        dim, moves = position.shape[1], rows[..., 6 : 6 + position.shape[1]] / self._speed_unit
        share = np.where(yields, 1.0, 2.0)[..., None] * np.ones_like(rows[..., :1])
        stands = ~(moves.any(-1) | yields)[..., None]
        scale = share * np.where(stands, self._horizons[0] / self._horizons[1], 1.0) / self.task.units.length
        offset, own = scale * (rows[..., :dim] - position[:, None]), velocity[:, None]
        return np.concatenate([offset, own + share * (moves - own), scale * rows[..., 9:] - self._body], -1)

    def _obstacles(
        self, world: World, position: np.ndarray, velocity: np.ndarray, goal: np.ndarray
    ) -> tuple[list, np.ndarray]:
        """Each agent's polygons, and its `_balls`. RVO2 has polygons only for what stands in the plane. Any other box
        is a ball that touches it at its nearest point, as wide as its second longest side.
        """
        length, dim = self.task.units.length, world.dim
        fastest = np.linalg.norm(world.rows[..., 6:9], axis=-1).max(1, initial=0.0)[world.layout] / self._speed_unit
        sight = np.maximum(self._top * self._horizons[1], (fastest > 0) * (self._top + fastest) * self._horizons[0])
        near = closest(world.without_neighbours(), position[:, None], 0, sight.max() * length, _MOST, _APART)
        spare_goals(near, position, goal, self.task.goal_radius, self.margin * length)
        rows, gap, normal = (part[:, 0] for part in near)
        moves = rows[..., 6:9].any(-1)
        seen = gap <= length * np.where(moves, sight[:, None], self._top * self._horizons[1])
        drawn = seen & ~moves & (dim == 2)
        polygons = self._polygons(rows, position, drawn)
        rows[..., 9] += np.sort(rows[..., 3:6])[..., 1].clip(max=_FLAT * length)
        rows[..., :dim] = position[:, None] - normal[..., :dim] * (np.where(seen, gap, 0) + rows[..., 9])[..., None]
        rows[~seen | drawn, 9] = -math.inf
        return polygons, self._balls(rows, position, velocity, False)

    def _polygons(self, rows: np.ndarray, position: np.ndarray, drawn: np.ndarray) -> list[list]:
        """For each agent, the corners of those of its rows [B, C, 10] that are `drawn` [B, C]."""
        length = self.task.units.length
        center, half = (rows[..., :2] - position[:, None, :2])[drawn] / length, rows[drawn][:, 3:5] / length
        window = 2 * (self._top * self._horizons[1] + self._body)  # a wall is too long for float32
        boxes = (center[:, None] + half[:, None] * _SQUARE).clip(-window, window).tolist()
        circles = (center[:, None] + (rows[drawn][:, 9:, None] / length - self._body) * _POLYGON).tolist()
        polygons: list[list] = [[] for _ in position]
        for b, is_box, box, circle in zip(drawn.nonzero()[0], half.any(1), boxes, circles, strict=True):
            polygons[b].append(box if is_box else circle)
        return polygons

    def _veered(self, direction: np.ndarray, speed: np.ndarray, agents: np.ndarray, yields: np.ndarray) -> np.ndarray:
        """The preferred velocities [B, D], turned to the right where a flying agent is in the way."""
        offset = agents[..., : direction.shape[1]]
        along = (offset * direction[:, None]).sum(-1)
        aside = np.linalg.norm(offset - along[..., None] * direction[:, None], axis=-1)
        ahead = yields & (along > 0) & (along < speed * self._horizons[0]) & (aside < agents[..., -1] + self._body)
        angle = self.veer * ahead.any(1)
        turned = (direction[:, 0] + 1j * direction[:, 1]) * np.exp(-1j * angle)
        veered = np.column_stack([turned.real, turned.imag, direction[:, 2:]])
        if direction.shape[1] == 3:
            tilted = np.cos(angle)[:, None] * direction + np.sin(angle)[:, None] * _right_of(direction)
            veered = np.where(_vertical(direction), tilted, veered)
        return speed * veered

    def _replace_head_on(self, balls: np.ndarray, velocity: np.ndarray) -> None:
        """RVO2-3D finds no nearest side of a ball's cone from on its axis, and drops the ball. So each such one of
        `balls` [B, C, 7] is replaced by a ball beside the agent, which bars the same velocities as that side does.
        """
        horizon, closing = self._horizons[0], velocity[:, None] - balls[..., 3:6]
        with np.errstate(divide="ignore", invalid="ignore"):  # what is absent or overlaps has no cone
            distance = norm(balls[..., :3])
            axis, sine = balls[..., :3] / distance, (balls[..., 6:] + self._body) / distance
            along, cosine = (closing * axis).sum(-1, keepdims=True), np.sqrt(1 - sine**2)
            across = closing - along * axis
            # Short of the centre of the cone's cap, the cap is nearest, and RVO2 copes.
            past_cap = (along - (1 - 1e-6) * distance / horizon) * cosine + norm(across) * sine >= 0
            lost = (past_cap & (norm(across) * sine < _HEAD_ON * along * cosine))[..., 0]
        if not lost.any():
            return
        axis, across, along, closing = axis[lost], across[lost], along[lost], closing[lost]
        side = np.where(norm(across) > 1e-9 * along, across, _right_of(axis))
        normal = cosine[lost] * side / norm(side) - sine[lost] * axis
        # The new ball is met at its cap. Its gap allows a speed toward it, which its own approach uses up.
        reach = gap = 2 * horizon * norm(closing)
        approach = gap / horizon - (closing * normal).sum(-1, keepdims=True)
        moves = velocity[lost.nonzero()[0]] + approach * normal
        balls[lost] = np.concatenate([-(reach + gap) * normal, moves, reach - self._body], -1)

    def _in_plane(self, library: Any, velocity: list, preferred: list, balls: list, polygons: list) -> tuple:
        simulator = library.RVOSimulator()
        simulator.set_time_step(self.task.dt / self.task.units.time)
        simulator.add_agent((0, 0), 1e9, len(balls), *self._horizons, self._body, self._top, velocity)
        simulator.set_agent_pref_velocity(0, preferred)
        for ball in balls:
            simulator.add_agent(ball[:2], 0, 0, 1, 1e-9, ball[4], 0, ball[2:4])
        for polygon in polygons:
            simulator.add_obstacle(polygon)
        simulator.process_obstacles()
        simulator.do_step()
        return simulator.get_agent_velocity(0).to_tuple()

    def _in_space(self, library: Any, velocity: list, preferred: list, balls: list, polygons: list) -> tuple:
        simulator = _simulator_in_space(library, len(balls), threading.get_ident())
        simulator.setTimeStep(self.task.dt / self.task.units.time)
        simulator.setAgentTimeHorizon(0, self._horizons[0])
        simulator.setAgentMaxSpeed(0, self._top)
        simulator.setAgentPrefVelocity(0, tuple(preferred))
        for index, ball in enumerate([[0, 0, 0, *velocity, self._body], *balls]):
            simulator.setAgentPosition(index, tuple(ball[:3]))
            simulator.setAgentVelocity(index, tuple(ball[3:6]))
            simulator.setAgentRadius(index, ball[6])
        simulator.doStep()
        return simulator.getAgentVelocity(0)


def _library(dim: int) -> Any:
    """RVO2's bindings for this many dimensions."""
    module, where = _BINDINGS[dim]
    try:
        return require(module, "orca")
    except InputError as error:
        raise InputError(f"{error}. That leaves it out {where}") from None


@functools.cache
def _simulator_in_space(library: Any, balls: int, thread: int) -> Any:
    """An agent and the balls that it sees. RVO2-3D's bindings never free a simulator, so a thread reuses its own."""
    simulator = library.PyRVOSimulator(1, 0, 0, 1, 0, 0, (0, 0, 0))
    for _ in range(1 + balls):
        simulator.addAgent((0, 0, 0), 0, 0, 1, 0, 0, (0, 0, 0))
    simulator.setAgentNeighborDist(0, 1e9)
    simulator.setAgentMaxNeighbors(0, balls)
    return simulator


def _vertical(direction: np.ndarray) -> np.ndarray:
    """bool [B, 1]: which unit directions [B, 3] have no heading."""
    return norm(direction[:, :2]) < 1e-6


def _right_of(direction: np.ndarray) -> np.ndarray:
    """Level vectors [B, 3] across unit directions [B, 3]. Opposite directions get opposite ones, so two agents part."""
    return np.cross(direction, np.where(_vertical(direction), [1, 0, 0], [0, 0, 1]))
