"""The sampler of our own methods: the path-integral core, with a second round of samples and a vetting of its plans."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ...core.checked import Share
from ...core.compiling import compiled
from ...core.vectors import dot, point
from ...envs import Observation, Task
from ...envs.models.dynamics import dynamics_of
from ...envs.task import FAR_AWAY
from ..estimation.neighbours import Reports
from ..routing.give_way import GiveWay
from .path_integral import PathIntegral
from .problem import Problem, Settings
from .subsystems import Prediction

_RANGE = 12.0  # between the widest and the narrowest noise of the second round
_HOLDING = 0.02  # the share of its goal weight that an agent keeps while it holds back
_SQUEEZING = 0.03  # the share of its barrier weight that an agent keeps when its only way is too tight for it
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


@dataclass(kw_only=True)
class RefinedPathIntegral(PathIntegral):
    """The path-integral core with two additions, and two rules of the road for use without a joint plan.

    Refining: a second round of samples around the new plan, with narrower noise. λ shrinks with σ², so the control cost
    R = λ(σσᵀ)⁻¹, and hence the problem, stays the same. Wide noise finds the way; narrow noise threads the gap.

    Vetting: a weighted mean of safe paths need not be safe. So both rounds' plans, the last step's plan and a plan to
    stop are each rolled out without noise, and the cheapest is taken.

    Keeping right: the margin kept from a neighbour grows with its speed, and lies on its right-hand side. So two that
    meet both find it cheaper to pass on their right.

    Giving way: see `GiveWay`.
    """

    refining: Share = 0.5  # the second round's noise as a share of the first's; 0 is off
    vetting: bool = True
    keep_right: Share = 0.0  # the share of `pair_margin` that is moved to one side
    give_way: bool = False

    def reset(self, task: Task) -> None:
        super().reset(task)
        self._dynamics = dynamics_of(task.model)
        self._inertia = 0.6 * (self._dynamics.order == 2)  # what cannot stop at once needs room
        self._scale, self._strides = np.array(task.control_scale), np.sqrt(_PRIMES[: len(self._limits)]).tolist()
        guided = self.give_way and self.guides.guided.any()
        self._giving_way = GiveWay(task, self.guides, self.margin) if guided else None

    def act(self, obs: Observation) -> Tensor:
        if self._giving_way:
            self._giving_way.update(obs, self._listener(obs))
        return super().act(obs)

    def pose(self, obs: Observation) -> tuple[np.ndarray, Settings, Problem]:
        who, settings, problem = super().pose(obs)
        if (rules := self._giving_way) and (rules.waiting | rules.holding | rules.squeezing).any():
            problem.goal[rules.waiting[who]] += FAR_AWAY  # an agent that waits must not be drawn to arrive
            problem.weights[rules.holding[who], 0] *= _HOLDING
            problem.weights[rules.squeezing[who], 1] *= _SQUEEZING
        return who, settings, problem

    def _improve(self, obs: Observation, settings: Settings, problem: Problem) -> np.ndarray:
        # Irrational strides take each channel evenly through its range of scales, out of step with the others.
        scales = np.array([self.refining * _RANGE ** -(obs.step * stride % 1) for stride in self._strides], np.float32)
        # All that follows runs where the back end keeps its arrays, so a GPU is written to once and read once.
        problem, (stop, shrink, limits) = self.backend.resident(
            problem, self._stopping(obs, settings), scales, self._limits
        )

        plan = self._vet(settings, problem, self._sample(settings, problem, limits), problem.plan, stop)
        if self.refining:
            cooler = settings._replace(temperature=settings.temperature * min(scales.tolist()) ** 2)
            keys = {"key": ~problem.key, "heard_key": ~problem.heard_key}
            narrow = problem._replace(plan=plan, sigma=problem.sigma * shrink, **keys)
            plan = self._vet(settings, problem, self._sample(cooler, narrow, limits), plan)
        return plan.cpu().numpy() if isinstance(plan, Tensor) else plan

    def _vet(self, settings: Settings, problem: Problem, *plans: Any) -> Any:
        """For each problem, the cheapest of these plans [B, K, P] without noise; without vetting, the first."""
        return self.backend.cheapest(settings, problem, plans) if self.vetting else plans[0]

    def _keep_clear(self, heard: Reports, others: Prediction) -> Prediction:
        units, velocity, room = self.task.units, heard.velocity, self.pair_margin * self.task.units.length
        if self.keep_right and self.task.separation:
            others.paths[..., 0] += self.keep_right * room / units.speed * velocity[:, 1:2]
            others.paths[..., 1] -= self.keep_right * room / units.speed * velocity[:, :1]
        _add_margins(velocity, heard.active, room, units.speed, self._inertia, others.apart)
        return others

    def _stopping(self, obs: Observation, settings: Settings) -> np.ndarray:
        """Plans [B, K, P] that brake along the direction of travel as hard as the limits allow, and then hold still."""
        state, velocity, active, *_ = obs.arrays
        who = active.ravel().nonzero()[0]
        order, _, gain = self._dynamics.actuation(state.reshape(active.size, -1).take(who, 0))
        plan = np.zeros((len(who), *self.plan.shape[1:]), np.float32)
        if order == 2:
            _brake(gain, velocity.reshape(active.size, -1).take(who, 0), self._scale, settings.dt * self.hold, plan)
        return plan


@compiled
def _add_margins(
    velocity: np.ndarray, active: np.ndarray, room: float, speed: float, least: float, apart: np.ndarray
) -> None:
    """Add to `apart` [R] the share of `room` that each velocity [R, D] is of `speed`, or `least` if it flies."""
    for r in range(len(apart)):
        moving = point(velocity, r, velocity.shape[1])
        apart[r] += room * min(max(math.sqrt(dot(moving, moving)) / speed, least * active[r]), 1.0)


@compiled
def _brake(gain: np.ndarray, velocity: np.ndarray, scale: np.ndarray, segment: float, plan: np.ndarray) -> None:
    """Write plans [B, K, P] in which each channel undoes the part of the velocity [B, D] that its gain [B, D, P] acts
    along. A segment lasts so many seconds.
    """
    impulse = np.empty(len(scale))  # control times seconds
    for b in range(len(plan)):
        seconds = 1e-9
        for p in range(len(scale)):
            along, squared = 0.0, 0.0
            for a in range(velocity.shape[1]):
                along, squared = along + gain[b, a, p] * velocity[b, a], squared + gain[b, a, p] ** 2
            impulse[p] = -along / max(squared, 1e-9)
            seconds = max(seconds, abs(impulse[p] / scale[p]))
        for k, p in np.ndindex(plan.shape[1:]):
            plan[b, k, p] = min(max(seconds / segment - k, 0.0), 1.0) * impulse[p] / seconds
