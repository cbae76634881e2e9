"""Receding-horizon iLQR with discrete barrier states.

After Almubarak, Stachowicz, Sadegh and Theodorou, "Safety Embedded Differential Dynamic Programming Using Discrete
Barrier States" (arXiv 2105.14608), with the tolerant barrier of Kuperman, Almubarak, Saravanos and Theodorou (arXiv
2303.03360). It follows their abstracts and summaries of public implementations, not the papers' full text.
"""

import functools
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ...core.checked import NonNegative, Positive, Share
from ...envs import Observation, Task
from ...envs.models.dynamics import dynamics_of
from ..base import Controller
from ..estimation.neighbours import Listener
from ..routing.guides import CostToGo, Guides
from ..routing.mapped_guides import guides_of
from ..sampling.barriers import Barrier
from ..sampling.subsystems import Cooperation, cohesion
from . import ilqr
from .world import KnownObstacles, World

_STEP_SIZES = (1.0, 0.3, 0.06)  # of the line search
_MU = (0.1, 1e4)  # the range of the regularisation
_FIRST = 5  # the first step, which has no warm start, iterates this many times longer
_OVERSPEED = 1000.0
_ARRIVAL = 0.5  # the share of the goal radius that a plan aims for


class _Rollouts(NamedTuple):
    """The states and controls of n agents' plans, and what `ilqr.expand` gives for them."""

    x: np.ndarray
    u: np.ndarray
    cost: np.ndarray
    lx: np.ndarray
    lxx: np.ndarray
    unsafe: np.ndarray


@dataclass(kw_only=True)
class DBaSDDP(Controller):
    """Each agent adds a state wⱼ′ = B(hⱼ(f(x, u))) − B(far) for each obstacle, wall and coasting neighbour, with hⱼ its
    clearance in length units, and by iLQR lowers

        ∫ (g·d + cohesion·Σⱼ cᵢⱼ·|p − pⱼ| + weight·b·Σⱼ wⱼ² + ½·effort·|u / control scale|²) dt + final·g·d

    until it arrives. d is the distance to go; g, cᵢⱼ and b are the scene's weights. No later state depends on w, so
    the Riccati pass on (x, w) is the pass on x with 2·weight·b·∇wⱼ∇wⱼᵀ added to the cost's Hessian, and is done so.
    Control limits are exact. The speed limit is a stiff cost, as a clipped speed would hide the brakes from a gradient.

    As in the paper, the goal must be an equilibrium. So on the final approach a standing thing's wⱼ is measured from
    its value half a goal radius beyond the goal, and is 0 further out.
    """

    horizon: Annotated[int, Field(gt=0, le=10_000)] = 20  # rollout steps
    step: Positive = 0.3  # time units in a rollout step
    iterations: Annotated[int, Field(gt=0, le=1000)] = 2  # the most for each control step
    tolerance: NonNegative = 3e-3  # an iteration that gains less than this share of the cost is the last
    memory: Share = 0.5  # the share of its last plan that an agent keeps in a conflict
    weight: NonNegative = 100.0
    barrier: Literal["inverse", "log", "tolerant"] = "tolerant"
    width: Positive = 0.5  # length units, of the tolerant barrier; `far` is 8 widths
    margin: NonNegative = 0.5  # length units added to every constraint
    pair_margin: NonNegative = 0.5  # and further ones between two agents
    effort: Positive = 10.0
    final: NonNegative = 1.0
    cohesion: NonNegative = 1.0
    guide: bool = True  # measure the distance to the goal around the obstacles

    def bytes_per_agent(self, task: Task) -> float:
        size = task.model.state_size + task.model.control_size
        return 80.0 * self.horizon * size**2 + Guides.bytes_per_agent(task, self.guide)

    def reset(self, task: Task) -> None:
        super().reset(task)
        scale = np.array(task.control_scale)
        self._dt = max(self.step * task.units.time, task.dt)
        self._limit = np.array(task.model.limits, float)
        self._known = KnownObstacles(task, self.margin * task.units.length)
        self._dynamics, self._guides = dynamics_of(task.model), guides_of(task, self.guide)
        self._weights = task.weights.numpy().reshape(-1, 3)
        self._cooperation, self._listener = Cooperation.of(task), Listener(task)
        h = torch.from_numpy(np.linspace(-8, 8, 4097) * self.width)
        beta = Barrier(kind=self.barrier, width=self.width)(h).numpy()
        self._table = beta - beta[-1]
        # A first guess of exactly zero is a saddle for a vehicle at rest, and before an obstacle dead ahead.
        guess = 0.01 * scale * task.normal(0, len(scale)).numpy().reshape(-1, 1, len(scale))
        #: [E·N, H, P], each agent's controls for the coming rollout steps
        self.plan = np.repeat(guess, self.horizon, 1)
        self._mu = np.ones(len(self.plan))
        fading = np.linspace(1, -1, self.horizon).clip(min=0)[:, None]
        self._swerves = np.concatenate([np.diag(scale), -np.diag(scale)])[:, None] * fading

    def act(self, obs: Observation) -> Tensor:
        control = np.zeros_like(self.plan[:, 0])
        if obs.active.any():
            who, plan = np.flatnonzero(obs.active.numpy()), self.solve(obs)
            control[who] = plan[:, 0]
            plan[:, :-1] += self.task.dt / self._dt * (plan[:, 1:] - plan[:, :-1])
            self.plan[who] = plan
        return torch.from_numpy(control).view(*obs.active.shape, -1)

    def _pose(self, obs: Observation) -> tuple[World, ilqr.Objective]:
        """This step's problems, one for each active agent."""
        task, units, active = self.task, self.task.units, obs.active.numpy()
        who, share = np.flatnonzero(active), self._dt / units.time
        heard = self._listener(obs)
        pairs = cohesion(*self._cooperation, who, heard.neighbours)
        world = self._known.world(obs, heard, (self.margin + self.pair_margin) * units.length)
        return world, ilqr.Objective(
            who=who,
            goal=self._weights[who, 0] * (share / units.distance),
            barrier=self._weights[who, 1] * (share * self.weight),
            cohesion=pairs * (share * self.cohesion / units.distance),
            effort=share * self.effort / np.square(task.control_scale),
            overspeed=share * _OVERSPEED / units.speed**2,
            final=self.final / share,
            dt=self._dt,
            arrival=_ARRIVAL * task.goal_radius,
            ends=task.arrival == "first",
            table=self._table,
            far=8 * self.width * units.length,
            margin=self.margin * units.length,
        )

    def solve(self, obs: Observation) -> np.ndarray:
        """The improved plans [B, H, P] of the B active agents."""
        (world, weights), start = self._pose(obs), obs.state.numpy()[obs.active.numpy()]
        rolled = functools.partial(self._roll, world, self._guides.cost_to_go(), weights)
        guess, mu = self.plan[weights.who], self._mu[weights.who]
        # Two agents that each cling to a plan can dodge to the same side until they meet. Starting nearer to coasting,
        # both take the side that their relative velocity already favours.
        guess[self._in_conflict(obs, world, weights.far)] *= self.memory
        busy, step, gains = np.arange(len(start)), np.zeros_like(guess), np.zeros((*guess.shape, start.shape[1]))
        best = rolled(busy, guess, gains, np.repeat(start[:, None], self.horizon + 1, 1))

        # A path through the middle of something has no gradient to either side, so swerves compete with it.
        if len(blocked := busy[best.unsafe]):
            for swerve in best.u[blocked] + self._swerves[:, None]:
                _keep_cheaper(best, blocked, rolled(blocked, swerve, gains[blocked], best.x[blocked]))

        for _ in range(self.iterations * (1 if obs.step else _FIRST)):
            model = (self._jacobian(best.x[busy], best.u[busy]), best.lx[busy], best.lxx[busy], best.u[busy])
            step[busy], gains[busy] = ilqr.riccati(*model, weights.effort, self._limit, mu[busy])
            left, before = busy, best.cost[busy]
            for size in _STEP_SIZES:
                tried = rolled(left, best.u[left] + size * step[left], gains[left], best.x[left])
                left = left[~_keep_cheaper(best, left, tried)]
                if not len(left):
                    break
                mu[left] *= 3
            mu[busy] = (mu[busy] / 3).clip(*_MU)
            gained = before - best.cost[busy]
            busy = busy[(gained == 0) | (gained > self.tolerance * before)]
            if not len(busy):
                break
        self._mu[weights.who] = mu
        return best.u

    def _in_conflict(self, obs: Observation, world: World, far: float) -> np.ndarray:
        """Whether coasting would bring each active agent near a moving neighbour within the horizon: bool [B]."""
        active, others, dim = obs.active.numpy(), world.others, world.dim
        offset = others[..., :dim] - obs.position.numpy()[active][:, None]
        closing = obs.velocity.numpy()[active][:, None] - others[..., 6 : 6 + dim]
        when = (offset * closing).sum(-1) / np.maximum(np.square(closing).sum(-1), 1e-300)
        miss = np.sqrt(np.square(offset - when[..., None] * closing).sum(-1)) - others[..., 9]
        return ((when > 0) & (when < self.horizon * self._dt) & (miss < far) & others[..., 6:9].any(-1)).any(-1)

    def _roll(
        self, world: World, cost_to_go: CostToGo, weights: ilqr.Objective, which: np.ndarray, *policy: np.ndarray
    ) -> _Rollouts:
        """Of the problems `which` [n], under a policy as `ilqr.roll` takes it."""
        x, excess, u = ilqr.roll(self._dynamics, self._dt, self._limit, *policy)
        return _Rollouts(x, u, *ilqr.expand(world, cost_to_go, weights, which, x, excess, u))

    def _jacobian(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Of each Euler step in (x, u): [B, H, M, M + P]."""
        slope = self._dynamics.jacobian(x[:, :-1], u)
        return np.add(self._dt * slope, np.eye(*slope.shape[-2:]), order="C")


def _keep_cheaper(best: _Rollouts, which: np.ndarray, tried: _Rollouts) -> np.ndarray:
    """Put those that cost less in the places `which` [n] of the best so far. Returns them as bool [n]."""
    cheaper = tried.cost < best.cost[which]
    for kept, new in zip(best, tried, strict=True):
        kept[which[cheaper]] = new[cheaper]
    return cheaper
