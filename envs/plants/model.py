"""The default plant."""

from dataclasses import dataclass

import numpy as np

from ...core.compiling import compiled
from ..models.dynamics import dynamics_of
from .base import Plant, PlantTask


@dataclass(kw_only=True)
class ModelPlant(Plant):
    """The model itself, in one Euler step, carried along by the wind."""

    def reset(self, task: PlantTask) -> None:
        self._dynamics, self._dt = dynamics_of(task.model), task.dt

    def step(self, state: np.ndarray, control: np.ndarray, wind: np.ndarray | None, active: np.ndarray) -> np.ndarray:
        after = self._dynamics.step(state, control, self._dt)
        return (after if wind is None else _carried(after, wind, self._dt))[None]


@compiled
def _carried(state: np.ndarray, wind: np.ndarray, dt: float) -> np.ndarray:
    """The states [E, N, M], moved by `dt` seconds of wind [E, N, D]."""
    after = state.copy()
    for e, i, a in np.ndindex(wind.shape):
        after[e, i, a] += wind[e, i, a] * dt
    return after
