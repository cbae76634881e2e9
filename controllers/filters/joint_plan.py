"""A filter that takes over from any controller where agents block each other."""

import logging
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...core.checked import Positive
from ...core.vectors import in_space
from ...envs import Model, Observation, Task, geometry
from ...envs.models.dynamics import dynamics_of
from ..base import Filter
from ..estimation.neighbours import Listener
from ..routing.guides import Guides
from ..routing.lattice import NOWHERE, Lattice
from ..routing.priorities import PLANNER_STATE, Inbox, Messages, PlannerSettings, plan_by_priority
from ..routing.sliding import slide
from ..routing.steering import Steering

log = logging.getLogger("safeswarm")

_AHEAD = 1.5  # ticks by which the point that an agent steers for leads its path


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
        self._guides = task.guides or Guides(task, True)
        super().reset(task)
        units, size, body = task.units, task.keys.size, task.model.radius + task.tube
        speed = min(self.speed * units.length / units.time, task.model.top_speed)
        pitch = min(max(2 * body / 3, speed * task.dt / 2), 2 * body) if task.model.radius else 2 * units.length
        self._period = max(1, round(pitch / speed / task.dt))
        self._tick = self._period * task.dt
        self._lattice = Lattice.of(task.model.dim, pitch, body, self.margin * min(units.length, pitch / 2))
        patience = max(self.patience * units.time / self._tick, 3.0)
        self._rules = PlannerSettings(task.goal_radius, task.lands, task.arrival == "together", patience)
        self._listener = Listener(task)
        self._world = task.rows, task.counts, task.bounds.numpy(), self._guides.layout
        self._goals = in_space(task.goal.numpy()).reshape(size, 1, 3)
        self._steer = Steering(task, gain=2.5, turn=3.0, reverses=True)
        # A lattice knows nothing of inertia, which is no way to dodge.
        self._able = geometry.static(task.rows).min(1, initial=True)[self._guides.layout]

        self._memory = np.zeros(size, PLANNER_STATE)
        self._memory["best"], self._memory["away"] = np.inf, -1
        #: The news of the last few ticks, in a ring, for a radio that is slow or lossy.
        self._ring = 3 + self._listener.oldest // self._period
        self._news = Messages.none(self._ring * size, self._lattice.horizon)
        self._steps = np.zeros(size, np.int64)

    def task_for_nominal(self, task: Task) -> Task:
        return task.replace(guides=self._guides)

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        tick, since = divmod(obs.step, self._period)
        state, dim = obs.state.numpy().reshape(len(self._steps), -1), self.task.model.dim
        active, news = obs.active.numpy().ravel() & self._able, self._of(tick)
        position, heard = in_space(state[:, :dim]), self._hear(obs, tick)
        if not since:
            who, fixed = np.flatnonzero(active), (self._lattice, self._guides.cost_to_go(), self._rules)
            plan_by_priority(
                *fixed, self._world, tick, who, position[who], heard, self._of(tick - 1), self._memory, news
            )
        if len(who := np.flatnonzero(active & news.plans)):
            self._steps[who] += 1
            first, share = divmod(since / self._period + _AHEAD, 1)
            ends = news.path[who, int(first) : int(first) + 2]
            ends = np.where(ends < NOWHERE, ends, self._goals[who])
            way = (1 - share) * ends[:, 0] + share * ends[:, 1] - position[who]
            slide(self._lattice, self._world, who, position[who], heard, way)
            length = np.linalg.norm(way, axis=1, keepdims=True)
            speed = np.minimum(length / (_AHEAD * self._tick), self.task.model.top_speed)
            velocity = obs.velocity.numpy().reshape(-1, dim)[who]
            wanted = self._steer(state[who], velocity, way[:, :dim] / np.maximum(length, 1e-300), speed)
            control.view(len(state), -1)[who] = self.task.model.clamp(torch.from_numpy(wanted))
        return control

    def _hear(self, obs: Observation, tick: int) -> Inbox:
        """A message travels with the report of the step after it was made."""
        heard = self._listener(obs)
        when = (heard.step - 1) // self._period
        links = np.where(heard.present[heard.links] & self.task.separation, heard.links, -1)
        motion = in_space(heard.position), in_space(heard.velocity * self._tick), heard.active
        return Inbox(links, heard.agent, *motion, when % self._ring * len(links) + heard.agent, tick - when, self._news)

    def counters(self) -> dict[str, Tensor]:
        steps = torch.from_numpy(self._steps.reshape(self.task.keys.shape).sum(1))
        return super().counters() | {"joint_plan_steps": steps}

    def _of(self, tick: int) -> Messages:
        """Views of one tick's news."""
        first = tick % self._ring * len(self._steps)
        return Messages(*(part[first : first + len(self._steps)] for part in self._news))
