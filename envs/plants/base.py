"""What a plant is: the thing that flies, which may differ from the model that controllers are told."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from ...core.checked import Checked, NonNegative, Positive
from ..models import Model


class PlantTask(Protocol):
    """What our own plants read of the `Task` that a plant is given. A scene holds its plant, so a task comes later."""

    model: Model
    dt: float
    lands: bool
    start: Tensor


@dataclass(frozen=True, kw_only=True)
class Response(Checked):
    """How a plant that takes accelerations says that it answers them: lag·ȧ = gain·u − a. It is `task.response`."""

    lag: NonNegative = 0.0  # s
    gain: Positive = 1.0
    #: 1/s, by which the wind takes hold of it; None if it is carried along at once, as the model is
    drag: NonNegative | None = None
    #: m/s² that its thrust gives on all axes at once; None if only the model's limits hold
    acceleration: Positive | None = None
    #: m, the horizontal and the vertical radius of an ellipsoid round each vehicle. No two should overlap.
    wake: tuple[NonNegative, NonNegative] = (0.0, 0.0)
    #: m/s², the most that downwash pushes a vehicle down while they do not
    downwash: NonNegative = 0.0


@dataclass(kw_only=True)
class Plant(Checked, ABC):
    """Moves a batch of teams. Write it as a dataclass: its fields become keys under `env.plant`.

    Each simulator flies its own copy, which keeps what the model's state lacks, such as attitude, as attributes.
    Arrays are float64 NumPy, and the plant's own to change. No episode may depend on the others in its batch.
    """

    def check(self, model: Model) -> None:
        """Raise `InputError` if this plant cannot take the model's states and controls."""

    def stated_response(self, model: Model) -> Response | None:
        """What controllers may know of it. The guard, the joint plan and the delay filter allow for that."""
        return None

    def reset(self, task: PlantTask) -> None:
        """Begin a batch of episodes at `task.start`. Unless overridden, it keeps the task as `self.task`."""
        self.task = task

    @abstractmethod
    def step(self, state: np.ndarray, control: np.ndarray, wind: np.ndarray | None, active: np.ndarray) -> np.ndarray:
        """The states [S, E, N, M], in the model's layout, after each of S ≥ 1 equal parts of `task.dt`.

        Args:
            state: [E, N, M], now.
            control: [E, N, P], held to the model's limits, and then with the model's noise added.
            wind: the air's velocity at each agent [E, N, D] in m/s, or None in still air.
            active: bool [E, N]. The simulator holds the other agents where they are, whatever is returned for them.
        """
