"""Two filters that spare any controller the delay and the wind, by showing it a world without them."""

import collections
import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...core.checked import Positive
from ...envs import Observation, Task
from ...envs.models.dynamics import dynamics_of
from ..base import Filter
from ..estimation.lead import Lead


class _Compensator(Filter):
    """It changes each agent's own row of an observation, and the agents send those rows over the radio."""

    #: Whether this task has anything to compensate.
    needed: bool

    def reset(self, task: Task) -> None:
        super().reset(task)
        if not self.needed:
            return
        self._dynamics, self._limits = dynamics_of(task.model), np.array(task.model.limits)
        rest, length = np.zeros((*task.goal.shape[:2], task.model.control_size)), 1 + round(task.delay / task.dt)
        #: The control that took effect in the last step, and those that are still on their way.
        self._controls = collections.deque([rest] * length, length)
        self._sent = collections.deque[Observation](maxlen=round(task.radio.delay / task.dt) + 1)

    def own_rows(self, obs: Observation) -> Observation:
        """The observation that the inner controller would get over an ideal radio."""
        raise NotImplementedError

    def observation_for_nominal(self, obs: Observation) -> Observation:
        if not self.needed:
            return obs
        shown = self.own_rows(dataclasses.replace(obs, delayed=None))
        if not obs.delayed:
            return shown
        self._sent.append(shown.copy())
        return dataclasses.replace(shown, delayed=dataclasses.replace(self._sent[0], neighbours=obs.neighbours))

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        return control

    def _call_correct(self, obs: Observation, control: Tensor) -> Tensor:
        return super()._call_correct(obs, control) if self.needed else control

    def note_applied(self, control: Tensor) -> None:
        if self.needed:
            self._controls.append(np.nan_to_num(control.numpy()).clip(-self._limits, self._limits))
        super().note_applied(self._for_nominal(control))

    def _for_nominal(self, control: Tensor) -> Tensor:
        """Controls that were applied, as the inner controller would have asked for them."""
        return control


@dataclass(kw_only=True)
class DelayPredictor(_Compensator):
    """Shows its controller the state in which a control will take effect, by flying the model through the delay.

    Of a plant that states a lag and a gain it shows the `Lead`, and turns that one's controls into commands.
    """

    communicates: ClassVar[bool] = True  # a predicted row tells of the controls that are on their way

    def reset(self, task: Task) -> None:
        self._lead = Lead(task) if task.response else None
        self.needed = bool(task.delay or self._lead)
        super().reset(task)

    def task_for_nominal(self, task: Task) -> Task:
        return (self._lead.task if self._lead else task).replace(delay=0.0)

    def own_rows(self, obs: Observation) -> Observation:
        state, active, controls = obs.arrays.state, obs.arrays.active[..., None], list(self._controls)
        if self._lead:
            ahead, controls = self._lead.follow(state, controls)
            state = np.where(active, ahead, state)
        for control in controls[1:]:
            state = np.where(active, self._dynamics.step(state, control, self.task.dt), state)
        velocity = torch.from_numpy(self._dynamics.velocity(state, controls[-1]) * active)
        return dataclasses.replace(
            obs, time=obs.time + self.task.delay, state=torch.from_numpy(state), velocity=velocity
        )

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        return torch.from_numpy(self._lead.command(control.numpy())) if self._lead else control

    def _for_nominal(self, control: Tensor) -> Tensor:
        return torch.from_numpy(self._lead.acceleration(control.numpy())) if self._lead else control


@dataclass(kw_only=True)
class WindOffset(_Compensator):
    """Estimates each agent's wind from how it drifts, and offsets it.

    The controller is shown the state that would move over the ground in still air as the vehicle does in the wind. Its
    control becomes the one that changes the vehicle's motion over the ground as it would change that state's.
    """

    time: Positive | None = None  # s over which the drift is averaged, by default two time units

    def reset(self, task: Task) -> None:
        self.needed, self._scale = bool(task.wind_bound), np.array(task.control_scale)
        self._weight = task.dt / (self.time or 2 * task.units.time)
        super().reset(task)
        #: [E, N, D], the estimate in m/s
        self.wind = np.zeros(task.goal.shape)
        self._before: np.ndarray | None = None

    def own_rows(self, obs: Observation) -> Observation:
        task, dynamics, applied, dim = self.task, self._dynamics, self._controls[0], self.task.model.dim
        state, active = obs.arrays.state.copy(), obs.arrays.active[..., None]
        if self._before is not None:
            drift = (state - dynamics.step(self._before, applied, task.dt))[..., :dim] / task.dt
            self.wind += active * min(max(self._weight, 1 / obs.step), 1) * (drift - self.wind)
        size = np.linalg.norm(self.wind, axis=-1, keepdims=True)
        self._held = active * self.wind * task.wind_bound / np.maximum(size, task.wind_bound)
        self._before, self._shown, ground = state, state.copy(), dynamics.velocity(state, applied) + self._held
        for _ in range(4):  # Gauss–Newton, exact at once where states are the velocity
            slope = dynamics.jacobian(self._shown, applied)[..., :dim, dim : state.shape[-1]]
            missing = ground - dynamics.velocity(self._shown, applied)
            self._shown[..., dim:] += _least_squares(slope, missing, 0.1 * task.wind_bound)
        shown, velocity = torch.from_numpy(self._shown.copy()), torch.from_numpy(ground * active)
        return dataclasses.replace(obs, state=shown, velocity=velocity)

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        if not self.needed:
            return control
        asked = control.numpy().clip(-self._limits, self._limits).reshape(-1, control.shape[-1])
        states = (state.reshape(len(asked), -1) for state in (obs.arrays.state, self._shown))
        (order, bias, gain), (_, shown_bias, shown_gain) = map(self._dynamics.actuation, states)
        missing = shown_bias - bias + ((shown_gain - gain) * asked[:, None]).sum(-1)
        missing -= self._held.reshape(missing.shape) if order == 1 else 0.0
        gain = gain * self._scale
        change = self._scale * _least_squares(gain, missing, 0.05 * np.abs(gain).max((1, 2))[:, None, None] + 1e-9)
        return torch.from_numpy((asked + change).clip(-self._limits, self._limits)).view(control.shape)

    def _translates(self) -> bool:
        return self.needed


def _least_squares(matrix: np.ndarray, wanted: np.ndarray, damping: np.ndarray | float) -> np.ndarray:
    """The x [..., Q] that minimises |matrix [..., D, Q] @ x − wanted [..., D]|² + |damping·x|²."""
    normal = matrix @ matrix.swapaxes(-1, -2) + np.square(damping) * np.eye(wanted.shape[-1])
    return (matrix * np.linalg.solve(normal, wanted[..., None])).sum(-2)
