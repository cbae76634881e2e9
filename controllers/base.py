"""The plugin interface: a controller, and a filter that wraps any controller."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..core.checked import Checked
from ..envs import Model, Observation, Task
from ..envs.task import on_host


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

    def note_applied(self, control: Tensor) -> None:
        """Learn the controls [E, N, P] that were applied in the last step, before any delay.

        It is called once before each `act` but the first, on every filter and on the controller inside them.
        """

    def counters(self) -> dict[str, Tensor]:
        """Totals [E] since `reset`, which become columns of the episode table."""
        return {}

    def bytes_per_agent(self, task: Task) -> float:
        """Working memory that one more agent in the batch needs. Batches are sized by it."""
        return 0.0


class Filter(Controller):
    """Changes the controls of the controller that it wraps, or what that one is told. Only `correct` is required."""

    nominal: Controller
    #: The last controls that it was given and that it returned, until it is known what was applied.
    __last: tuple[Tensor, Tensor] | None = None

    def wrap(self, nominal: Controller) -> "Filter":
        """Stand in front of `nominal`; returns this filter."""
        self.nominal = nominal
        return self

    def task_for_nominal(self, task: Task) -> Task:
        """What the wrapped controller is told of a batch. `task.replace(...)` makes a changed copy."""
        return task

    def observation_for_nominal(self, obs: Observation) -> Observation:
        """What the wrapped controller is shown in this step. `correct` still gets `obs`."""
        return obs

    @abstractmethod
    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        """The controls [E, N, P] to apply in place of the nominal ones, which are float64 on the CPU."""

    def reset(self, task: Task) -> None:
        super().reset(task)
        self.__last = None
        self.nominal.reset(self.task_for_nominal(task))

    def act(self, obs: Observation) -> Tensor:
        outermost = self.__last is not None or not obs.step  # no filter has told it what was applied
        if self.__last and obs.step:
            self.note_applied(self.__last[1])
        shape = (*obs.arrays.active.shape, self.task.model.control_size)
        nominal = on_host(self.nominal.act(self.observation_for_nominal(obs)), shape)
        control = self._call_correct(obs, nominal)
        self.__last = nominal, control.clone() if outermost else control  # which its caller may write to
        return control

    def _call_correct(self, obs: Observation, control: Tensor) -> Tensor:
        """`correct`, on a copy. A control that is not finite must reach the referee, not be repaired out of sight."""
        nominal = control.numpy()
        if np.count_nonzero(np.isfinite(nominal)) == nominal.size:
            return on_host(self.correct(obs, torch.from_numpy(nominal.copy())), nominal.shape, "filter")
        sound = control.isfinite().all(-1, keepdim=True)
        return on_host(self.correct(obs, control.where(sound, 0.0)), nominal.shape, "filter").where(sound, control)

    def note_applied(self, control: Tensor) -> None:
        last, self.__last = self.__last, None
        if not self._translates():
            self.nominal.note_applied(control)
        elif last and last[1].shape == control.shape:
            (given, returned), clamp = last, self.task.model.clamp
            went_through = (clamp(control) == clamp(returned)).all(-1, keepdim=True)
            self.nominal.note_applied(given.where(went_through, control))

    def _translates(self) -> bool:
        """Whether `correct` may only carry controls out of another frame, as it can in a filter with its own `act`.

        Then an agent whose corrected control was applied has done what the wrapped controller asked.
        """
        return type(self).act is not Filter.act and type(self).note_applied is Filter.note_applied

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        super().place(model, device, backend)
        return self.nominal.place(model, device, backend)

    def counters(self) -> dict[str, Tensor]:
        return self.nominal.counters()

    def bytes_per_agent(self, task: Task) -> float:
        return self.nominal.bytes_per_agent(task)
