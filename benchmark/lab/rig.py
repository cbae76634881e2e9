"""A plant outside any scene, to be driven by hand."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...envs import Model, Plant, PointMass, PointMass3D

TICK = 0.01  # s, a step of the rig


@dataclass
class _Task:
    model: Model
    start: Tensor
    dt: float = TICK
    lands: bool = False


class Rig:
    """E teams of N vehicles in still air, without limits or noise, from states [E, N, 2D]."""

    def __init__(self, plant: Plant, start: np.ndarray) -> None:
        self._plant, self._active = copy.deepcopy(plant), np.ones(start.shape[:2], bool)
        self._plant.reset(_Task(PointMass() if start.shape[2] == 4 else PointMass3D(), torch.tensor(start)))

    def step(self, state: np.ndarray, command: np.ndarray) -> np.ndarray:
        """The states [E, N, 2D] a `TICK` later, under commanded accelerations [E, N, D]."""
        return self._plant.step(state.copy(), np.ascontiguousarray(command), None, self._active)[-1]
