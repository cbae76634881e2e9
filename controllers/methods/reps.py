"""REPS, relative entropy policy search (Peters, Mülling and Altün, AAAI 2010), with a whole plan as its one action."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ...core.checked import Positive
from ...core.compiling import compiled
from ...envs import Observation, Task
from ..sampling import estimates
from ..sampling.noise import sampling_noise
from ..sampling.path_integral import PathIntegral
from ..sampling.problem import Problem, Settings

_LOG_RANGE = 100.0  # of η either side of 1, which covers every gap between two path values in float32
_BISECTIONS = 21  # they find η to 1 part in 10⁴
_NO_WEIGHT = 40.0  # exp(−40) is below the rounding of a sum that holds a 1


@dataclass(kw_only=True)
class REPS(PathIntegral):
    """u = ū + σ·Σₛ pₛ·εₛ, with the p of least mean path value Σₛ pₛ·S̃ₛ within `kl_bound` of equal weights.

    That is p ∝ exp(−S̃/η), where η > 0 minimises the dual g(η) = η·kl_bound + η·log mean exp(−S̃/η). So the weights'
    temperature is η·λ, for each agent and step, and λ only sets the control cost. `estimate` is the core's, at η = 1.
    """

    kl_bound: Positive = 3.0  # nats, on KL(p ‖ 1/S); from log S up, the best sample has all the weight

    def bytes_per_agent(self, task: Task) -> float:
        numbers = 2 * math.ceil(self.horizon / self.hold) * task.model.control_size + 8  # noise, values and weights
        return super().bytes_per_agent(task) + 4.0 * self.samples * numbers

    def _improve(self, obs: Observation, settings: Settings, problem: Problem) -> np.ndarray:
        weights = torch.from_numpy(_weights(self.backend.path_values(settings, problem), self.kl_bound))
        noise = sampling_noise(torch.from_numpy(problem.key), problem.sigma.size, settings.samples)
        shift = estimates.expected_noise(weights, noise).numpy().reshape(problem.plan.shape)
        return (problem.plan + problem.sigma * shift).clip(-self._limits, self._limits)


def _weights(values: np.ndarray, bound: float) -> np.ndarray:
    """p, float32 [B, S], from the path values S̃ [B, S]."""
    gaps = values.astype(np.float64) - values.min(-1, keepdims=True)
    weights, _ = estimates.path_distribution(torch.from_numpy(gaps / _dual_minimum(gaps, bound)[:, None]))
    return weights.float().numpy()


@compiled
def _dual_minimum(gaps: np.ndarray, bound: float) -> np.ndarray:
    """η [B], from each path value's gap [B, S] to the least.

    g is convex with g′ = bound − KL, so this bisects on that sign, and returns the end that keeps the bound.
    """
    eta = np.empty(len(gaps))
    for b in range(len(gaps)):
        low, high = -_LOG_RANGE, _LOG_RANGE
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if _divergence(gaps[b], math.exp(middle)) > bound else (low, middle)
        eta[b] = math.exp(high)
    return eta


@compiled
def _divergence(gaps: np.ndarray, eta: float) -> float:
    """KL(p ‖ 1/S) = −Σₛ pₛ·gapₛ/η − log mean exp(−gap/η), in nats, of p ∝ exp(−gap/η) [S]."""
    total, moment = 0.0, 0.0
    for gap in gaps:
        scaled = gap / eta
        if scaled < _NO_WEIGHT:
            weight = math.exp(-scaled)
            total, moment = total + weight, moment + weight * scaled
    return -moment / total - math.log(total / len(gaps))
