"""The default plant."""

from dataclasses import dataclass

import numpy as np

from ..models.dynamics import dynamics_of
from .base import Plant, PlantTask


@dataclass(kw_only=True)
class ModelPlant(Plant):
    """The model itself, in one Euler step, carried along by the wind."""

    def reset(self, task: PlantTask) -> None:
        self._dynamics, self._dt = dynamics_of(task.model), task.dt

    def step(self, state: np.ndarray, control: np.ndarray, wind: np.ndarray | None, active: np.ndarray) -> np.ndarray:
        after = self._dynamics.step(state, control, self._dt)
        if wind is not None:
            after[..., : wind.shape[-1]] += wind * self._dt
        return after[None]
