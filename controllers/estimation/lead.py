"""The point mass that leads a plant with a stated lag and gain. docs/guard.md derives it.

If lag·ȧ = gain·u − a, then p + lag·v is an ideal double integrator of gain·u, and the vehicle's position is a running
mean of that. So whoever steers the lead as the model steers the vehicle, a `lag` later.
"""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from ...envs import Task
from ...envs.conditions import Gust
from ...envs.models.dynamics import dynamics_of
from ...envs.plants import Response

_AVERAGE = 0.1  # s over which a push is averaged, beyond the time that the thrust takes to answer


class Lead:
    """That of each agent of a task with a `response`. Arrays have the same leading axes throughout.

    Its control is an acceleration: gain times the command, less the drag, plus the push of downwash and wind, which it
    estimates.
    """

    def __init__(self, task: Task) -> None:
        assert task.response
        self._lag, self._gain, self._drag = task.response.lag, task.response.gain, task.response.drag or 0.0
        #: The task as it is for the lead.
        self.task = _led(task, task.response)
        #: [..., 2D], by how much its last states were ahead of the vehicles'
        self.ahead = np.zeros(1)
        self._limits = np.minimum(np.divide(self.task.model.limits, self._gain), task.model.limits)
        self._dynamics, self._dt, self._dim = dynamics_of(self.task.model), task.dt, task.model.dim
        self._kept = math.exp(-task.dt / self._lag) if self._lag else 0.0
        self._learning = 1 - math.exp(-task.dt / (_AVERAGE + task.delay + self._lag))
        self._pending = self._push = np.zeros(1)  # m/s that are commanded and still to come; and m/s²
        self._now: np.ndarray | None = None
        self._then = np.zeros(2 * self._dim)  # its states when the next commands take effect

    def follow(self, state: np.ndarray, commands: Iterable[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Call it once in each step, with the vehicles' states [..., 2D], and with the commands [..., D] that took
        effect in the last step and that are on their way. Returns its states, and its controls for those commands.
        """
        last, *queued = commands
        velocity = state[..., self._dim :]
        controls = [np.zeros_like(last) if self._now is None else self._learn(self._now, last, velocity)]
        settling = velocity + self._pending
        # Set back by half a step, the model's Euler step is exact for a control that is held.
        position = state[..., : self._dim] + self._lag * velocity - self._dt / 2 * settling
        self._now = self._then = np.concatenate([position, settling], -1)
        for command in queued:
            controls.append(self.acceleration(command))
            self._then = self._dynamics.step(self._then, controls[-1], self._dt)
        self.ahead = self._now - state
        return self._now.copy(), controls

    def acceleration(self, command: np.ndarray) -> np.ndarray:
        """Its controls [..., D] for the next commands [..., D]."""
        return self._gain * command.clip(-self._limits, self._limits) + self._coasting()

    def command(self, acceleration: np.ndarray) -> np.ndarray:
        """The reverse of `acceleration`, as far as the limits allow."""
        return ((acceleration - self._coasting()) / self._gain).clip(-self._limits, self._limits)

    def _coasting(self) -> np.ndarray:
        return self._push - self._drag * self._then[..., self._dim :]

    def _learn(self, before: np.ndarray, command: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """From the velocity to which a command has led since the states `before`. Returns that step's controls."""
        self._then = before
        control = self.acceleration(command)
        expected = self._dynamics.step(before, control, self._dt)[..., self._dim :]
        rate = (expected - before[..., self._dim :]) / self._dt
        self._pending = self._kept * self._pending + (1 - self._kept) * self._lag * rate
        self._push = self._push + self._learning * (velocity + self._pending - expected) / self._dt
        return control


def _led(task: Task, response: Response) -> Task:
    """With the limits that the gain and the thrust leave, and the room that the vehicle needs round its lead."""
    model, reaction = task.model, task.dt + task.delay + response.lag  # s until its thrust answers a push
    limits = tuple(min(response.gain * limit, response.acceleration or math.inf) for limit in model.limits)
    noise = tuple(response.gain * sigma for sigma in model.sigma)
    model = dataclasses.replace(model, control_limit=limits if max(limits) < math.inf else None, noise=noise)
    calm = {} if response.drag is None else {"wind_bound": 0.0, "gust": Gust()}  # then the wind is only a push
    led = task.replace(model=model, response=None, **calm)

    trailing = math.hypot(*led.control_scale) * (response.lag**2 / 2 + task.dt**2 / 8)
    blown = (response.drag or 0.0) * task.wind_bound * reaction**2  # twice the drift until the thrust answers
    downwash = response.downwash if model.dim == 3 and task.keys.shape[1] > 1 else 0.0
    return led.replace(_slack=trailing + blown, _sag=downwash * reaction**2, _overrun=min(downwash / limits[-1], 1.0))
