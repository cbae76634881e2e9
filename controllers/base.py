"""The plugin interface: a controller, and a filter that wraps any controller."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..core.checked import Checked
from ..envs import Model, Observation, Task
from ..envs.task import require_controls


class Controller(Checked, ABC):
    """Turns observations into controls. Write it as a dataclass: its fields become keys under `controller`.

    Only `act` is required. One instance serves many batches, so whatever it remembers starts again in `reset`.
    """

    task: Task
    #: Where heavy work should run. Observations are on the CPU; controls may be returned from any device.
    device = torch.device("cpu")
    #: True asks for the run's GPU as `device`, and False declines it. With None, a run offers it only if the methods
    #: read `self.device`, or if `place` does more with its `device` than hand it to `super()`.
    uses_gpu: ClassVar[bool | None] = None

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        """Take the run's `device` and `backend` (auto, fused, warp or torch), and name the back end that will sample.

        It may be called again with another device. `uses_gpu` says whether that may be a GPU.
        """
        self.device = device
        return "none"

    def reset(self, task: Task) -> None:
        """Begin a batch of episodes."""
        self.task = task

    @abstractmethod
    def act(self, obs: Observation) -> Tensor:
        """Controls [E, N, P] for this step."""

    def counters(self) -> dict[str, Tensor]:
        """Totals [E] since `reset`, which become columns of the episode table."""
        return {}

    def bytes_per_agent(self, task: Task) -> float:
        """Working memory that one more agent in the batch needs. Batches are sized by it."""
        return 0.0


class Filter(Controller):
    """Changes the controls of the controller that it wraps. Only `correct` is required."""

    nominal: Controller

    def wrap(self, nominal: Controller) -> "Filter":
        """Stand in front of `nominal`; returns this filter."""
        self.nominal = nominal
        return self

    @abstractmethod
    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        """The controls [E, N, P] to apply in place of the nominal ones, which are float64 on the CPU."""

    def act(self, obs: Observation) -> Tensor:
        shape = (*obs.active.shape, self.task.model.control_size)
        control = require_controls(self.nominal.act(obs), shape).detach().to("cpu", torch.float64)
        if np.isfinite(control.numpy()).all():
            return require_controls(self.correct(obs, control.clone()), shape, "filter").cpu()
        # A nominal control that is not finite must reach the referee, not be repaired out of sight.
        sound = control.isfinite().all(-1, keepdim=True)
        corrected = require_controls(self.correct(obs, torch.where(sound, control, 0.0)), shape, "filter")
        return torch.where(sound, corrected.cpu(), control)

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        super().place(model, device, backend)
        return self.nominal.place(model, device, backend)

    def reset(self, task: Task) -> None:
        super().reset(task)
        self.nominal.reset(task)

    def counters(self) -> dict[str, Tensor]:
        return self.nominal.counters()

    def bytes_per_agent(self, task: Task) -> float:
        return self.nominal.bytes_per_agent(task)
