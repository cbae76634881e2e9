"""Shield-MPPI: path-integral control with a discrete-CBF cost, and a local repair of its answer.

After Yin, Dawson, Fan and Tsiotras, "Shield Model Predictive Path Integral: A Computationally Efficient Robust MPC
Approach Using Control Barrier Functions" (arXiv 2302.11719). It follows their abstract and summaries of public
implementations, not the paper's full text.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field
from torch import Tensor

from ...core.checked import Positive
from ...core.compiling import compiled
from ...core.vectors import point
from ...envs import InputError, Observation, Task
from ...envs.geometry import box_distance, from_center, half_extents
from ..sampling.costs import Cohesion, Cost, DiscreteCBF, Goal
from ..sampling.path_integral import PathIntegral
from ..sampling.problem import H_FAR, Problem, Settings
from .world import KnownObstacles, World, gather

_NUDGE = 0.05  # control scales, of the central differences; the rollouts are float32
_STEP_SIZES = np.array([0.125, 0.25, 0.5, 1.0])  # of the line search, as shares of `repair_rate`


@dataclass(kw_only=True)
class ShieldMPPI(PathIntegral):
    """After sampling, a few projected gradient steps on the plan's first controls lower

        Σₖ max(α·hₖ − hₖ₊₁, 0)

    along the path without noise, with the α and h of the `DiscreteCBF` cost term, and coasting neighbours. A step is
    taken only if it lowers the sum, so a plan that keeps the condition is left as it is.
    """

    costs: Mapping[str, Cost] = field(
        default_factory=lambda: {"goal": Goal(), "cohesion": Cohesion(), "discrete_cbf": DiscreteCBF()},
        metadata={"checked": False},
    )
    repair_steps: Annotated[int, Field(ge=0, le=1000)] = 3  # gradient steps
    repair_horizon: Annotated[int, Field(gt=0)] = 8  # rollout steps that are checked, and whose controls may change
    repair_rate: Positive = 0.5  # the longest gradient step, in control scales

    def __post_init__(self) -> None:
        super().__post_init__()
        alphas = [term.alpha for term in self.costs.values() if isinstance(term, DiscreteCBF)]
        if len(alphas) != 1:
            raise InputError(f"costs: the repair takes its alpha from one discrete_cbf term, got {len(alphas)}")
        self._alpha = float(alphas[0])

    def reset(self, task: Task) -> None:
        super().reset(task)
        self._known = KnownObstacles(task, self.margin * task.units.length)

    def act(self, obs: Observation) -> Tensor:
        margin = (self.margin + self.pair_margin) * self.task.units.length
        self._world = self._known.world(obs, self._listener(obs), margin)
        return super().act(obs)

    def refine(self, settings: Settings, problem: Problem, plan: np.ndarray) -> np.ndarray:
        settings = settings._replace(horizon=min(self.repair_horizon, self.horizon))
        first = plan[:, : -(-settings.horizon // self.hold)]  # a view: the repair writes into the plan
        scale, size = np.array(self.task.control_scale), first[0].size
        nudges = _NUDGE * scale * np.concatenate([np.eye(size), -np.eye(size)]).reshape(-1, *first.shape[1:])

        def violation(which: np.ndarray, controls: np.ndarray) -> np.ndarray:
            """[n, V], of V variants [n, V, K, P] of the first controls of agents `which` [n]."""
            each = np.repeat(which, controls.shape[1])
            flat = controls.reshape(-1, *first.shape[1:]).astype(np.float32)
            layout = problem.layout[each]
            paths = self.backend.follow(settings, problem.state[each], flat, layout) + self.guides.origins[layout, None]
            found = (np.ascontiguousarray(paths), settings.dt, self._alpha, settings.length_unit)
            return _violation(self._world, each, *found).reshape(len(which), -1)

        which = np.arange(len(plan))
        left = violation(which, first[:, None])[:, 0]
        for _ in range(self.repair_steps):
            which, left = which[left > 0], left[left > 0]
            if not len(which):
                break
            now = first[which, None]
            gradient = np.subtract(*np.split(violation(which, now + nudges), 2, 1)).reshape(now.shape)
            gradient[(np.abs(now) >= self._limits) & (now * gradient < 0)] = 0.0
            direction = gradient / np.maximum(np.abs(gradient).max((2, 3), keepdims=True), 1e-300)
            tried = now - self.repair_rate * _STEP_SIZES[:, None, None] * scale * direction
            tried = tried.clip(-self._limits, self._limits)
            found = violation(which, tried)
            best, least = found.argmin(1), found.min(1)  # of equally good steps, the shortest
            better = least < left
            which, left = which[better], least[better]
            first[which] = tried[better, best[better]]
        return plan


@compiled(error_model="numpy")
def _violation(world: World, which: np.ndarray, paths: np.ndarray, dt: float, alpha: float, unit: float) -> np.ndarray:
    """Σₖ max(α·hₖ − hₖ₊₁, 0) [n] along paths [n, H + 1, D] of agents `which` [n], with `problem.py`'s least h."""
    total, near = np.zeros(len(paths)), np.empty((world.rows.shape[1] + world.others.shape[1], 10))
    for n in range(len(paths)):
        path, before = paths[n], 0.0
        count = gather(world, which[n], path, dt, math.sqrt(H_FAR) * unit, near)
        for k in range(len(path)):
            h, p = H_FAR * unit * unit, point(path, k, world.dim)
            for c in range(count):
                to_core = box_distance(from_center(near, c, p, k * dt), half_extents(near, c))
                h = min(h, to_core * abs(to_core) - near[c, 9] * near[c, 9])
            total[n] += max(alpha * before - h, 0.0) / (unit * unit) if k else 0.0
            before = h
    return total
