"""Decentralised nonlinear MPC with discrete CBF constraints (after Zeng, Zhang and Sreenath, 2021), on CasADi."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ...core.checked import NonNegative, Positive
from ...core.compiler.casadi import expressions
from ...core.compiler.rows import reader, vector
from ...core.imports import require
from ...envs import Model, NotApplicable, Observation, Task
from ...envs.models.dynamics import dynamics_of
from ..base import Controller
from ..estimation.neighbours import Listener
from ..routing.descent import downhill
from ..routing.guides import Guides
from ..routing.mapped_guides import guides_of
from ..sampling.geometry import signed_to_box
from .closest import closest, spare_goals
from .world import KnownObstacles

_SUBSTEPS = 3  # the most Euler steps in a stage
_FIRST = 4  # the first step, which has no warm start, solves this many times
_TOLERANCE = 0.5  # length units by which a plan may miss a constraint and not count as failed
_STANDING = 0.1  # the share of a stage's slack for what stands, lest a neighbour push a plan into a wall
_SIGHT = 4.0  # distances flown in a time unit, beyond which a thing makes no constraint


@dataclass(kw_only=True)
class NMPC(Controller):
    """Nonlinear MPC with discrete CBF constraints, solved by CasADi's SQP method; needs safeswarm[nmpc].

    Each agent chooses controls u within their limits, and slacks s ≥ 0, that lower

        Σₖ |pₖ − rₖ|² + effort·|uₖ / control scale|² + penalty·discountᵏ·(sₖ + sₖ²)

    subject to h(pₖ₊₁) ≥ exp(−decay·step)·h(pₖ) − sₖ for the things nearest to its last plan at each stage, and to the
    speed limit. r keeps pace down the guide at `speed`, and h is the clearance from an obstacle, a wall or a coasting
    neighbour. Lengths are in distances flown in a time unit. A solve whose plan needs a slack to meet a clearance
    constraint, or is not finite, is counted in `qp_failures`.
    """

    outside: ClassVar[str] = "CasADi"

    horizon: Annotated[int, Field(gt=0, le=100)] = 10  # stages
    step: Positive = 0.4  # time units in a stage
    iterations: Annotated[int, Field(gt=0, le=1000)] = 1  # of SQP, the most for each control step
    nearest: Annotated[int, Field(gt=0, le=64)] = 4  # constraints at each stage
    speed: Positive = 1.0  # speed units, of the reference
    decay: Positive = 1.0  # per time unit, the fastest that a clearance may shrink
    effort: Positive = 0.1
    damping: NonNegative = 15.0  # added to the Gauss–Newton Hessian's diagonal
    penalty: Positive = 10000.0
    discount: Annotated[float, Field(ge=0.1, le=1)] = 0.65  # of the penalty, for each stage
    margin: NonNegative = 1.0  # length units added to every constraint
    pair_margin: NonNegative = 1.0  # and further ones between two agents
    guide: bool = True  # the reference takes the shortest way around the standing obstacles

    def bytes_per_agent(self, task: Task) -> float:
        return 400.0 * self.horizon * self.nearest + Guides.bytes_per_agent(task, self.guide)

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        require("casadi", "nmpc")
        return super().place(model, device, backend)

    def reset(self, task: Task) -> None:
        super().reset(task)
        units = task.units
        self._trace_model()
        self._dt, self._length = max(self.step * units.time, task.dt), units.speed * units.time
        self._scale, self._known = np.array(task.control_scale), KnownObstacles(task, self.margin * units.length)
        self._guides, self._listener = guides_of(task, self.guide), Listener(task)
        self._build()
        # A first guess of exactly zero is a saddle for a vehicle at rest, and before an obstacle dead ahead.
        guess = 0.01 * task.normal(0, len(self._scale)).numpy().reshape(-1, 1, len(self._scale))
        #: [E·N, H, P], each agent's controls for the coming stages, in control scales
        self.plan = np.repeat(guess, self.horizon, 1)
        self._failures = np.zeros(len(self.plan), np.int64)

    def _trace_model(self) -> None:
        self._dynamics = dynamics_of(self.task.model)
        if "rate" not in self._dynamics.graphs:
            raise NotApplicable(f"nmpc needs a model that can be traced, but {self._dynamics.obstacle}")

    def act(self, obs: Observation) -> Tensor:
        if not self._dynamics.is_trace_of(self.task.model):  # CasADi holds the model's numbers as constants
            self._trace_model()
            self._build()
        control = np.zeros_like(self.plan[:, 0])
        if obs.active.any():
            who = np.flatnonzero(obs.active.numpy())
            for _ in range(1 if obs.step else _FIRST):
                self.plan[who], failed = self.solve(obs)
            self._failures[who] += failed
            control[who] = self.plan[who, 0] * self._scale
            self.plan[who, :-1] += self.task.dt / self._dt * np.diff(self.plan[who], axis=1)
        return torch.from_numpy(control).view(*obs.active.shape, -1)

    def counters(self) -> dict[str, Tensor]:
        return {"qp_failures": torch.from_numpy(self._failures.reshape(len(self.task.episode), -1).sum(1))}

    def solve(self, obs: Observation) -> tuple[np.ndarray, np.ndarray]:
        """The improved plans [B, H, P] of the B active agents, and bool [B]: whose solve failed."""
        task, active, dim = self.task, obs.active.numpy(), self.task.model.dim
        who, start = np.flatnonzero(active), obs.state.numpy()[active]
        guess = self.plan[who].reshape(len(who), -1)
        path = self._roll(start.T, guess.T).full().T.reshape(len(who), -1, dim)
        between = (self.margin + self.pair_margin) * task.units.length
        world = self._known.world(obs, self._listener(obs), between)
        near = closest(world, path, self._dt, _SIGHT * self._length, self.nearest)
        spare_goals(near, start, task.goal.numpy()[active], task.goal_radius, self.margin * task.units.length)
        things = near.rows[:, 1:, :, [*range(dim), *range(3, 3 + dim), *range(6, 6 + dim), 9]]
        parts = (start, self._reference(who, path), things, np.isfinite(near.gap[:, 1:]))
        given = np.concatenate([part.reshape(len(who), -1) for part in parts], 1)
        plan, miss = self._solve_each(guess, given)
        sound = np.isfinite(plan).all(1)
        plan = np.where(sound[:, None], plan, guess).reshape(len(who), self.horizon, -1)
        return plan, ~(sound & (miss[:, 0] * self._length <= _TOLERANCE * task.units.length))

    def _solve_each(self, guess: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plans [B, H·P] and their misses [B, 1]; NaN for an agent whose problem or Jacobian is not finite.

        One such agent makes CasADi's call for all of them raise, so the call is halved until that agent stands alone.
        """
        try:
            plan, miss = self._solve(guess.T, given.T)  # CasADi maps a function over the columns of its arguments
        except RuntimeError as error:
            if "Evaluation failed" not in str(error):  # a signal arrives as a RuntimeError too
                raise
        else:
            return plan.full().T, miss.full().T
        if len(guess) == 1:
            return np.full_like(guess, math.nan), np.full((1, 1), math.nan)
        plans, misses = zip(*map(self._solve_each, np.array_split(guess, 2), np.array_split(given, 2)), strict=True)
        return np.concatenate(plans), np.concatenate(misses)

    def _reference(self, who: np.ndarray, path: np.ndarray) -> np.ndarray:
        """[B, H, D]: each later point of paths [B, H + 1, D], moved down the guide by how far it lags behind `speed`.

        Points of the guide's own path would not do, as one beyond a hairpin bend pulls the plan into the wall.
        """
        task, points = self.task, path.reshape(-1, path.shape[-1])
        way = downhill(self._guides.cost_to_go(), who.repeat(path.shape[1]), points).reshape(path.shape)
        stride = min(self.speed * task.units.speed, task.model.top_speed) * self._dt
        lag = (stride - (np.diff(path, axis=1) * way[:, :-1]).sum(-1, keepdims=True)).cumsum(1)
        goal = task.goal.numpy().reshape(-1, 1, task.model.dim)[who]
        return path[:, 1:] + way[:, 1:] * np.minimum(lag, np.linalg.norm(goal - path[:, 1:], axis=-1, keepdims=True))

    def _build(self) -> None:
        """Write one agent's problem, by single shooting. `_roll` gives the positions under a plan, and `_solve` the
        next plan and by how much that misses its constraints.
        """
        ca, model, stages = require("casadi", "nmpc"), self.task.model, self.horizon
        dim, symbol, slots = model.dim, ca.SX.sym, self.horizon * self.nearest
        start, plan = symbol("x", model.state_size), symbol("u", model.control_size, stages)
        reference, things, real = symbol("r", dim, stages), symbol("c", 3 * dim + 1, slots), symbol("m", slots)
        slack, spare = symbol("s", stages), symbol("o")  # the second is the speed limit's
        controls, given = ca.vec(plan), ca.vertcat(start, ca.vec(reference), ca.vec(things), real)

        path, speeds = self._shoot(ca, start, plan)
        safety = ca.if_else(real, self._cbf_conditions(ca, path, things), 1)
        shares = ca.if_else(ca.sum1(ca.fabs(things[2 * dim : 3 * dim, :])).T > 0, 1, _STANDING)
        relaxed = safety + shares * ca.vec(ca.repmat(slack.T, self.nearest))
        constraints = ca.vertcat(relaxed, *(1 - speed + spare for speed in speeds))

        slacks, prices = ca.vertcat(slack, spare), self.penalty * np.append(self.discount ** np.arange(stages), 1)
        error = ca.vec(ca.horzcat(*path[1:]) - reference) / self._length
        residual = ca.vertcat(error, math.sqrt(self.effort) * controls, slacks * np.sqrt(prices))
        solver = self._sqp(ca, ca.vertcat(controls, slacks), given, residual, ca.dot(slacks, prices), constraints)

        limit, free = np.tile(np.divide(model.limits, self._scale), stages), np.zeros(stages + 1)
        guess, data = ca.MX.sym("u", controls.numel()), ca.MX.sym("p", given.numel())
        bounds = {"lbx": np.append(-limit, free), "ubx": np.append(limit, free + math.inf), "lbg": 0, "ubg": math.inf}
        found = solver(x0=ca.vertcat(guess, free), p=data, **bounds)["x"][: controls.numel()]
        found = ca.if_else(ca.sumsqr(found) < math.inf, ca.fmin(ca.fmax(found, -limit), limit), math.nan)
        miss = ca.Function("miss", [controls, given], [-ca.mmin(safety)])
        self._roll = ca.Function("roll", [start, controls], [ca.vertcat(*path)])
        self._solve = ca.Function("solve", [guess, data], [found, miss(found, data)])

    def _shoot(self, ca: Any, state: Any, plan: Any) -> tuple[list, list]:
        """The H + 1 positions under a plan [P, H], and the H speeds as shares of the top speed, if there is one."""
        model, substeps = self.task.model, min(round(self._dt / self.task.dt), _SUBSTEPS)

        def rate(x: Any, u: Any) -> Any:
            return expressions(self._dynamics.graphs["rate"], reader({"x": x, "u": u * self._scale}))

        path, speeds = [state[: model.dim]], []
        for control in ca.horzsplit(plan):
            for _ in range(substeps):
                state = state + self._dt / substeps * rate(state, control)
            path.append(state[: model.dim])
            if model.top_speed < math.inf:
                speeds.append(ca.sqrt(ca.sumsqr(rate(state, control)[: model.dim] / model.top_speed) + 1e-12))
        return path, speeds

    def _cbf_conditions(self, ca: Any, path: list, things: Any) -> Any:
        """h(pₖ₊₁) − exp(−decay·step)·h(pₖ) for each column of `things`, of which each stage has `nearest`."""
        dim, kept = self.task.model.dim, math.exp(-self.decay * self._dt / self.task.units.time)
        to_box = signed_to_box(vector("point", dim), vector("center", dim), vector("half", dim), 1e-6 * self._length)

        def h(c: int, k: int) -> Any:
            center, half, velocity, reach = ca.vertsplit(things[:, c], dim)
            box = reader({"point": path[k], "center": center + velocity * (k * self._dt), "half": half})
            return (expressions([to_box], box) - reach) / self._length

        stages = np.arange(self.horizon).repeat(self.nearest).tolist()
        return ca.vertcat(*(h(c, k + 1) - kept * h(c, k) for c, k in enumerate(stages)))

    def _sqp(self, ca: Any, unknowns: Any, given: Any, residual: Any, linear: Any, constraints: Any) -> Any:
        """A solver that lowers |residual|² + linear, with constraints ≥ 0, by damped Gauss–Newton steps."""
        slope, weight = ca.jacobian(residual, unknowns), ca.SX.sym("w")
        hessian = weight * (2 * slope.T @ slope + self.damping * ca.SX.eye(unknowns.numel()))
        arguments = [unknowns, given, weight, ca.SX.sym("l", constraints.numel())]
        quiet = dict.fromkeys(("print_header", "print_iteration", "print_status", "print_time"), False)
        options = quiet | {
            "max_iter": self.iterations,
            "max_iter_ls": 0,  # full steps, which the damping keeps short
            "hess_lag": ca.Function("hessian", arguments, [hessian]),
            "qpsol": "daqp",
            "qpsol_options": {"error_on_fail": False},
            "calc_lam_p": False,
            "show_eval_warnings": False,
        }
        problem = {"x": unknowns, "p": given, "f": ca.sumsqr(residual) + linear, "g": constraints}
        return ca.nlpsol("sqp", "sqpmethod", problem, options)
