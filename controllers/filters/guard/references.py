"""Flies backups without noise, and wraps them in their tubes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.compiling import compiled
from ....core.vectors import dot, minus, point
from ....envs import Task
from ....envs.models.dynamics import dynamics_of
from .backup import Backup

_ROUNDING = 1e-7  # m added to a tube, for the errors of float64
_AT_REST = 1e-12  # a state that changes by less in a step


class Reference(NamedTuple):
    """B backups over H ages, after which they stay as they are."""

    states: np.ndarray  # [H, B, M]
    tubes: np.ndarray  # [B, H, D + 1], centres and radii
    excess: np.ndarray  # [B], m: positive if it is too fast, or has not come to rest


class Planner:
    """The model in a known wind, under the controls that are on their way, one more, and then the backup."""

    def __init__(self, task: Task, backup: Backup, delay: int, position_error: float) -> None:
        self._dynamics, self._dt, self._backup = dynamics_of(task.model), task.dt, backup
        self.ages = delay + backup.steps + 3
        radius, speed = (np.asarray(by_age, float) for by_age in (backup.radius, backup.speed))
        ages = np.arange(self.ages)
        self.radius, self.speed = radius[ages.clip(max=len(radius) - 1)], speed[ages.clip(max=len(speed) - 1)]
        self.radius[-1], self.speed[-2:] = radius[-1], speed[-1]
        self.radius = np.maximum(self.radius, position_error) + _ROUNDING * (ages > 0)

    def step(self, x: np.ndarray, u: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """States [B, M] after controls [B, P] in a wind [B, D]."""
        return _carry(x, self._dynamics.step(x, u, self._dt), wind, self._dt)[0]

    def ahead(self, x: np.ndarray, controls: Sequence[np.ndarray], wind: np.ndarray) -> np.ndarray:
        """The states [len(controls) + 1, B, M] from `x` on."""
        states = [x]
        for u in controls:
            states.append(self.step(states[-1], u, wind))
        return np.stack(states)

    def fly(self, ahead: np.ndarray, u: np.ndarray, wind: np.ndarray, capped: np.ndarray) -> Reference:
        """The backups that follow the states `ahead` [delay + 1, B, M] and then controls [B, P]. Those that are
        `capped` [B] must keep below `speed`.
        """
        states = np.empty((self.ages, *ahead.shape[1:]))
        states[: len(ahead)], x = ahead, ahead[-1]
        for age in range(len(ahead), self.ages):
            x, moved = _carry(x, self._dynamics.step(x, u, self._dt), wind, self._dt)
            states[age] = x
            if not moved and age > len(ahead):
                states[age:] = x
                break
            u = self._backup.brake(x, wind)
        return Reference(
            states, *_wrap(states, wind, self.radius, float(self._backup.spread), self.speed, capped, self._dt)
        )


@compiled
def _carry(x: np.ndarray, after: np.ndarray, wind: np.ndarray, dt: float) -> tuple[np.ndarray, bool]:
    """`after` [B, M] moved by the wind in place, and whether any row differs from `x` by more than rounding."""
    moved = False
    for b in range(len(x)):
        for a in range(wind.shape[1]):
            after[b, a] += wind[b, a] * dt
        rests = True
        for m in range(x.shape[1]):
            rests &= abs(after[b, m] - x[b, m]) <= _AT_REST + 1e-15 * abs(x[b, m])
        for m in range(x.shape[1] if rests else 0):
            after[b, m] = x[b, m]
        moved |= not rests
    return after, moved


@compiled
def _wrap(
    states: np.ndarray,
    wind: np.ndarray,
    radius: np.ndarray,
    spread: float,
    speed: np.ndarray,
    capped: np.ndarray,
    dt: float,
) -> tuple[np.ndarray, np.ndarray]:
    ages, size, dim = len(states), len(wind), wind.shape[1]
    tubes, excess = np.empty((size, ages, dim + 1)), np.zeros(size)
    for b in range(size):
        travel, before, drift = 0.0, point(states[0], b, dim), point(wind, b, dim)
        for k in range(ages):
            here = point(states[k], b, dim)
            move, before = minus(here, before, 1.0), here
            air, travel = minus(move, drift, dt), travel + dot(move, move)
            tubes[b, k, 0], tubes[b, k, 1], tubes[b, k, 2] = here
            tubes[b, k, dim] = radius[k] + (spread * math.sqrt(travel) if spread else 0.0)
            if k > 1 and capped[b] and dot(air, air) > ((speed[k - 1] + 1e-9) * dt) ** 2:
                excess[b] = max(excess[b], math.sqrt(dot(air, air)) - speed[k - 1] * dt)
        for m in range(states.shape[2]):
            change = abs(states[-1, b, m] - states[-2, b, m])
            excess[b] = max(excess[b], change) if math.isfinite(change) else math.inf
    return tubes, excess
