"""PI², policy improvement with path integrals (Theodorou, Buchli and Schaal, JMLR 2010), on a plan of held controls."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...envs import InputError, Observation, Task
from ..sampling import estimates
from ..sampling.noise import sampling_noise
from ..sampling.path_integral import PathIntegral
from ..sampling.problem import Problem, Settings


@dataclass(kw_only=True)
class PI2(PathIntegral):
    """uₖ = ūₖ + σₖ·Σₛ Pₖₛ·εₖₛ, with Pₖ ∝ exp(−S̃ₖ): segment k's noise is weighed by the cost to go from there,

        S̃ₖ = (φ + ∫q dt from segment k on)/λ + Σⱼ (½|mⱼ|² + mⱼ·εⱼ) over the segments j ≥ k, where m = ū/σ.

    S̃₀ is the core's path value. The later segments reach the control through the warm start.
    """

    warm_start: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.warm_start:
            raise InputError("warm_start: PI² needs it, as only the first segment's update would be used without it")
        if self.count_density:
            raise InputError("count_density: PI²'s cost to go has no such term, so it must be false")

    def bytes_per_agent(self, task: Task) -> float:
        numbers = math.ceil(self.horizon / self.hold) * (2 * task.model.control_size + 5)  # noise, values and weights
        return super().bytes_per_agent(task) + 4.0 * self.samples * numbers

    def _improve(self, obs: Observation, settings: Settings, problem: Problem) -> np.ndarray:
        noise = sampling_noise(torch.from_numpy(problem.key), problem.sigma.size, settings.samples)
        noise = noise.reshape(-1, problem.sigma.shape[1], settings.samples)  # a row for each segment of each problem
        probability, _ = estimates.path_distribution(self._costs_to_go(settings, problem, noise).flatten(0, 1))
        shift = estimates.expected_noise(probability, noise).numpy().reshape(problem.plan.shape)
        return (problem.plan + problem.sigma * shift).clip(-self._limits, self._limits)

    def _costs_to_go(self, settings: Settings, problem: Problem, noise: Tensor) -> Tensor:
        """S̃ₖ [B, K, S] of the paths that the noise [B·K, P, S] draws.

        Each is summed in a rollout of its own. As the whole less its start, float32 would lose it behind a barrier.
        """
        starts = range(0, settings.horizon, settings.hold)
        values = np.stack([self.backend.path_values(settings._replace(uncharged=k), problem) for k in starts], 1)
        control = _control_costs(problem, noise)
        return torch.from_numpy(values) - (control.cumsum(1) - control)  # a path value has every segment's


def _control_costs(problem: Problem, noise: Tensor) -> Tensor:
    """Each segment's ½|m|² + m·ε [B, K, S], from the noise [B·K, P, S]."""
    plan, sigma = torch.from_numpy(problem.plan), torch.from_numpy(problem.sigma)
    mean = torch.where(sigma > 0, plan / sigma, 0.0).flatten(0, 1)
    return estimates.path_value(torch.zeros(()), 1.0, noise, mean).unflatten(0, plan.shape[:2])
