"""The sampler of `bas_guard`. Its config puts the joint plan, the delay and wind filters and the guard in front."""

import copy
import dataclasses
import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, cast

import torch
from pydantic import Field
from torch import Tensor

from ...core.checked import Count, NonNegative, Positive
from ...envs import Observation, Task
from ..sampling.costs import Cost, Step
from ..sampling.problem import Settings
from ..sampling.refined import RefinedPathIntegral

log = logging.getLogger("safeswarm")


@dataclass(kw_only=True)
class _Reversing(Cost):
    """q = weight·(the speed against the heading, in speed units)."""

    weight: float

    def running(self, step: Step) -> Tensor:
        x, y, heading, settings = step.state[..., 0], step.state[..., 1], step.state[..., -1], step.settings
        was_x, was_y = step.memory.get((id(self), "x"), x), step.memory.get((id(self), "y"), y)
        step.memory[id(self), "x"], step.memory[id(self), "y"] = x, y
        backward = ((was_x - x) * heading.cos() + (was_y - y) * heading.sin()).clamp(min=0)
        return backward * (self.weight * settings.time_unit / (4 * settings.distance_unit * settings.dt))


@dataclass(kw_only=True)
class BasGuard(RefinedPathIntegral):
    """The refined sampler, with more care among moving obstacles.

    There the guard cannot help, as to stop is not safe, and a short horizon lets an obstacle herd an agent into a wall.
    """

    mover_step: Positive = 1.7  # among moving obstacles, `step` is so many times as long, ...
    mover_horizon: Annotated[float, Field(ge=1, le=10)] = 1.0  # ... there are so many times the steps, ...
    mover_samples: Count = 2  # ... there are so many times the samples, ...
    mover_margin: NonNegative = 1.3  # ... and `margin` grows by so many length units
    reversing: NonNegative = 300.0  # the cost of backing into a lidar's blind sector, which the guard would stop

    _among_movers = False
    _further_terms = cast(tuple[Cost, ...], ())

    def reset(self, task: Task) -> None:
        self._among_movers, self._twin = bool(task.movers_in.all()), None
        blind = task.lidar and task.lidar.fov < math.tau and task.model._has_heading
        self._further_terms = (_Reversing(weight=self.reversing),) if blind else ()
        super().reset(task)
        if task.movers and not self._among_movers:  # one call of a back end has one `Settings`
            self._twin = copy.copy(self)
            self._twin._among_movers = True
            RefinedPathIntegral.reset(self._twin, task)
        response = task.model.response_time
        if 0 < response < 2 * task.dt and task.dt != vars(self).get("_warned"):
            self._warned = task.dt
            log.warning(
                "env.dt=%g s is too long a step for a vehicle that turns back in %.2g s; it may crawl or not arrive",
                task.dt,
                response,
            )

    def act(self, obs: Observation) -> Tensor:
        if self._twin is None:
            return super().act(obs)
        moving = torch.tensor(self.task.movers_in)[:, None]
        calm, busy = (dataclasses.replace(obs, active=obs.active & which) for which in (~moving, moving))
        return super().act(calm) + RefinedPathIntegral.act(self._twin, busy)

    def bytes_per_agent(self, task: Task) -> float:
        return super().bytes_per_agent(task) * (self.mover_samples * self.mover_horizon if task.movers else 1)

    @property
    def _batch_terms(self) -> Iterable[Cost]:
        return (*self.costs.values(), *self._further_terms)

    @property
    def _horizon(self) -> int:
        return round(self.horizon * self.mover_horizon) if self._among_movers else self.horizon

    def _settings(self, time: float) -> Settings:
        settings = super()._settings(time)
        if not self._among_movers:
            return settings
        return settings._replace(
            dt=settings.dt * self.mover_step,
            samples=settings.samples * self.mover_samples,
            reach=settings.reach + self.mover_margin * self.task.units.length,
        )
