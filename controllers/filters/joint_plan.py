"""A filter that takes over from any controller where agents block each other."""

import logging
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ...core.checked import Positive
from ...core.vectors import in_space
from ...envs import Model, Observation, Task, geometry
from ...envs.models.dynamics import dynamics_of
from ..base import Filter
from ..estimation.neighbours import Listener
from ..routing.groups import Groups
from ..routing.lattice import NOWHERE, Lattice, World
from ..routing.mapped_guides import guides_of
from ..routing.priorities import FIRST, PLANNER_STATE, Inbox, Messages, PlannerSettings, plan_by_priority
from ..routing.sliding import slide
from ..routing.steering import Steering, direction, steer_pivot

log = logging.getLogger("safeswarm")

_AHEAD = 1.5  # ticks by which the point that an agent steers for leads its path
_SWINGS = 0.15  # body radii, from which the lead of a tube is worth steering by
_MISREAD = 4.0  # deviations of an observed position that are kept from an agent that has arrived


@dataclass(kw_only=True)
class JointPlan(Filter):
    """Agents that make no headway, and those in their way, agree on paths in space and time, and follow them.

    It keeps agents moving, and does not keep them safe: put the guard in front. docs/controllers.md has the rules.
    """

    patience: Positive = 3.5  # time units without headway, after which an agent plans
    speed: Positive = 6.0  # length units in a time unit, at most the top speed
    margin: Positive = 0.7  # length units that a path keeps from everything, where there is room

    communicates: ClassVar[bool] = True  # each agent sends its rank, its path and its route

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        dynamics_of(model).require_second_order("the joint plan")
        return super().place(model, device, backend)

    def reset(self, task: Task) -> None:
        self._guides = guides_of(task, True)
        super().reset(task)
        self._lay_lattice(task)
        patience, size = max(self.patience * task.units.time / self._tick, 3.0), task.keys.size
        self._settings = PlannerSettings(task.goal_radius, task.lands, task.arrival == "together", patience)
        self._first_world = World.of(task, self._guides.layout)
        self._goals = in_space(task.goal.numpy()).reshape(size, 1, 3)
        sees_behind = not task.lidar or task.lidar.fov == math.tau
        self._listener, self._steer = Listener(task), Steering(task, gain=2.5, turn=3.0, reverses=sees_behind)
        self._lead = task._lead if task._lead > _SWINGS * task.model.radius else 0.0
        # A lattice knows nothing of inertia, which is no way to dodge.
        self._able = geometry.static(task.rows).min(1, initial=True)[self._guides.layout]

        self._memory, self._steps = np.zeros(size, PLANNER_STATE), np.zeros(size, np.int64)
        self._memory["best"], self._memory["record"], self._memory["away"] = np.inf, np.inf, -1
        #: The messages of the last few ticks, in a ring, for a radio that is slow or lossy.
        ticks = 3 + self._listener.oldest // self._period
        self._ring = Messages.none(ticks * size, self._lattice.horizon)
        self._groups = Groups(self._lattice, self._settings, self._world, self._guides, self._memory, ticks)

    def _lay_lattice(self, task: Task) -> None:
        """An agent moves by one node in a tick, which is a whole number of steps."""
        units, body = task.units, task.model.radius + task.tube or task._wake[0]
        speed = min(self.speed * units.length / units.time, task.model.top_speed)
        pitch = min(max(2 * body / 3, speed * task.dt / 2), 2 * body) if task.model.radius else 2 * units.length
        self._period = max(1, round(pitch / speed / task.dt))
        self._tick = self._period * task.dt
        parked = task.model.radius + _MISREAD * task.observation_noise
        lattice = Lattice.of(task.model.dim, pitch, body, self.margin * min(units.length, pitch / 2), parked)
        aside, below = (max((radius + task.tube) / body, 1.0) if radius else 1.0 for radius in task._wake)
        self._lattice = lattice._replace(pointwise=not self._guides.fixed, wake=(aside, below))

    def task_for_nominal(self, task: Task) -> Task:
        return task.replace(guides=self._guides)

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        if not self._guides.fixed:
            for name in ("best", "record", "lately"):
                self._memory[name] += self._guides.rise
        tick, since = divmod(obs.step, self._period)
        active, sent = obs.arrays.active.ravel() & self._able, self._messages(tick)
        if since and self._listener.ideal and not np.count_nonzero(sent.plans):
            return control
        state = obs.arrays.state.reshape(len(active), -1)
        position, inbox = in_space(state[:, : self.task.model.dim]), self._inbox(obs, tick)
        if not since:
            who, fixed = active.nonzero()[0], (self._lattice, self._guides.cost_to_go(), self._settings, self._world())
            plan_by_priority(
                *fixed, tick, who, position.take(who, 0), inbox, self._messages(tick - 1), self._memory, sent
            )
            self._groups.update(tick, active, position, inbox, sent)
        if len(who := (active & sent.plans).nonzero()[0]):
            self._steps[who] += 1
            way = self._lookahead(who, sent, since / self._period) - position[who]
            middle = position[who] + in_space(self._lead * direction(state[who])) if self._lead else position[who]
            slide(self._lattice, self._world(), who, middle, inbox, way, sent.priority[who] == FIRST)
            velocity = obs.arrays.velocity.reshape(len(active), -1)
            control.view(len(active), -1)[who] = self._steered(state[who], velocity[who], way)
        return control

    def counters(self) -> dict[str, Tensor]:
        steps = torch.from_numpy(self._steps.reshape(self.task.keys.shape).sum(1))
        return super().counters() | {"joint_plan_steps": steps}

    def _world(self) -> World:
        """The obstacles as they are now known."""
        world = self._first_world
        return world if self._guides.fixed else world._replace(rows=self.task.rows, counts=self.task.counts)

    def _lookahead(self, who: np.ndarray, sent: Messages, elapsed: float) -> np.ndarray:
        """The points [B, 3] that the agents `who` [B] steer for, on paths that they made `elapsed` ticks ago."""
        first, share = divmod(elapsed + _AHEAD, 1)
        ends = sent.path[who, int(first) : int(first) + 2]
        ends = np.where(ends < NOWHERE, ends, self._goals[who])
        return (1 - share) * ends[:, 0] + share * ends[:, 1]

    def _steered(self, state: np.ndarray, velocity: np.ndarray, way: np.ndarray) -> Tensor:
        """The controls [B, P] that take states [B, M] with velocities [B, D] along the moves `way` [B, 3]."""
        model, length = self.task.model, np.linalg.norm(way, axis=1, keepdims=True)
        speed = np.minimum(length / (_AHEAD * self._tick), model.top_speed)
        toward = way[:, : model.dim] / np.maximum(length, 1e-300)
        if self._lead:
            return torch.from_numpy(steer_pivot(self.task, state, speed * toward, self._lead))
        return model.clamp(torch.from_numpy(self._steer(state, velocity, toward, speed)))

    def _inbox(self, obs: Observation, tick: int) -> Inbox:
        """A message travels with the report of the step after it was made."""
        heard = self._listener(obs)
        when = (heard.step - 1) // self._period
        links = heard.present_links() if self.task.separation else np.full_like(heard.links, -1)
        motion = in_space(heard.position), in_space(heard.velocity * self._tick), heard.active
        return Inbox(links, heard.agent, *motion, self._first_row(when) + heard.agent, tick - when, self._ring)

    def _messages(self, tick: int) -> Messages:
        """Views of one tick's messages."""
        rows = slice(first := self._first_row(tick), first + len(self._steps))
        return Messages(*[part[rows] for part in self._ring])

    def _first_row(self, tick: Any) -> Any:
        """In the ring, of a tick or of an array of them."""
        return tick * len(self._steps) % len(self._ring.plans)
