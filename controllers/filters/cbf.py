"""The stochastic control barrier function filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...core.checked import NonNegative, Positive
from ...core.compiling import compiled
from ...envs import Model, Observation, Task
from ...envs.models.dynamics import dynamics_of
from ..base import Filter
from ..estimation.neighbours import Listener
from .nearby import Nearby, nearby
from .qp import Projector, dot


@dataclass(kw_only=True)
class CBF(Filter):
    """A stochastic CBF-QP safety filter.

    It applies the control nearest to the nominal one for which, for each constraint h and the diffusion's generator 𝓛,

        𝓛h₁ + k₂·h₁ ≥ 0 where h₁ = 𝓛h + k₁·h      (the control sets an acceleration), or
        𝓛h + k₁·h ≥ 0                               (it sets a velocity).

    Two moving agents each answer for half of their shared condition. Where no control satisfies all conditions, the one
    of least squared violation is used and counted in `qp_failures`. The condition holds in the mean: it does not give
    almost-sure safety.
    """

    k1: Positive = 2.0  # per time unit
    k2: Positive = 2.0
    margin: NonNegative = 0.5  # length units added to every constraint
    authority: Positive = 10.0  # for a model without limits, the most it may ask for, in control scales

    _boosts: ClassVar[tuple[float, ...]] = (1.0,)  # an infeasible programme is tried again with the next

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        self._admit(model)
        return super().place(model, device, backend)

    def _admit(self, model: Model) -> None:
        """The conditions are of first or second order, and would say nothing of a control that acts later."""
        dynamics_of(model).require_second_order("the CBF filter")

    def reset(self, task: Task) -> None:
        super().reset(task)
        self._admit(task.model)
        self._dynamics, self._listener = dynamics_of(task.model), Listener(task)
        self._scale, self._limits = np.array(task.control_scale), np.array(task.model.limits, float)
        self._projector = Projector(task.model.control_size)
        self._failures = torch.zeros_like(task.episode)

    def gains(self, obs: Observation) -> np.ndarray:
        """k₁ and k₂ for each active agent, toward obstacles and toward flying agents: [B, 2, 2], per time unit."""
        return np.full((np.count_nonzero(obs.active.numpy()), 2, 2), (self.k1, self.k2), float)

    def rows(self, obs: Observation, boost: float = 1.0) -> tuple[Tensor, Tensor]:
        """The conditions A·u ≥ b of the B active agents: A [B, C, P] and b [B, C]. `boost` multiplies the gains."""
        task, model = self.task, self.task.model
        gains = np.minimum(boost * self.gains(obs) / task.units.time, 1 / task.dt)  # more would let one step overshoot
        near = nearby(task, obs, self._listener(obs), self.margin * task.units.length)
        active = obs.active.numpy()
        order, bias, gain = self._dynamics.actuation(obs.state.numpy()[active])
        rows, rhs = _conditions(near, obs.velocity.numpy()[active], bias, gain, np.array(model.sigma), order, gains)
        return torch.from_numpy(rows), torch.from_numpy(rhs)

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        scale, limits, active, corrected = self._scale, self._limits, obs.active.numpy(), control.numpy().copy()
        nominal = np.minimum(np.maximum(corrected[active], -limits), limits) / scale
        box = np.where(np.isfinite(limits), 1.0, np.maximum(self.authority, np.abs(nominal)))
        safe, failed = nominal.copy(), np.ones(len(nominal), bool)
        for boost in self._boosts:
            rows, rhs = (part.numpy()[failed] for part in self.rows(obs, boost))
            left, last = np.flatnonzero(failed), boost == self._boosts[-1]
            safe[left], failed[left] = self._projector.project(nominal[left], rows * scale, rhs, box[left], settle=last)
            if not failed.any():
                break
        else:
            self._failures += torch.from_numpy(np.bincount(active.nonzero()[0][failed], minlength=len(active)))
        corrected[active] = safe * scale
        return torch.from_numpy(corrected)

    def counters(self) -> dict[str, Tensor]:
        inner = super().counters()
        return inner | {"qp_failures": self._failures + inner.get("qp_failures", 0)}


@compiled
def _conditions(
    near: Nearby,
    velocity: np.ndarray,
    bias: np.ndarray,
    gain: np.ndarray,
    sigma: np.ndarray,
    order: int,
    gains: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `CBF.rows`, from the agents' velocities [B, D] and their `Actuation`."""
    h, gradient, hessian, moves, yields, real = near
    size, count, dim = gradient.shape
    rows, rhs = np.zeros((size, count, len(sigma))), np.full((size, count), -1.0)
    relative = np.empty(dim)
    for b in range(size):
        for c in range(count):
            if not real[b, c]:
                continue
            slope, share = gradient[b, c], 0.5 if yields[b, c] else 1.0
            k1, k2 = gains[b, int(yields[b, c]), 0], gains[b, int(yields[b, c]), 1]
            if order == 2:
                for a in range(dim):
                    relative[a] = velocity[b, a] - moves[b, c, a]
                rest = share * (_form(hessian[b, c], relative) + (k1 + k2) * dot(slope, relative) + k1 * k2 * h[b, c])
            else:
                rest = share * k1 * h[b, c] - (0.0 if yields[b, c] else dot(slope, moves[b, c]))
                for p in range(len(sigma)):
                    rest += 0.5 * sigma[p] ** 2 * _form(hessian[b, c], gain[b, :, p])
            for p in range(len(sigma)):
                rows[b, c, p] = dot(slope, gain[b, :, p])
            rhs[b, c] = -rest - dot(slope, bias[b])
    return rows, rhs


@compiled(inline="always")
def _form(matrix: np.ndarray, vector: np.ndarray) -> float:
    total = 0.0
    for i in range(len(vector)):
        for j in range(len(vector)):
            total += vector[i] * matrix[i, j] * vector[j]
    return total
