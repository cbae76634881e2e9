"""The point mass that leads a plant with a stated lag and gain. docs/guard.md derives it.

If lag·ȧ = gain·u − a, then p + lag·v is an ideal double integrator of gain·u, and the vehicle's position is a running
mean of that. So whoever steers the lead as the model steers the vehicle, a `lag` later.
"""

import dataclasses
import math

import numpy as np

from ...envs import Task
from ...envs.conditions import Gust
from ...envs.models.dynamics import dynamics_of
from ...envs.plants import Response

_AVERAGE = 0.3  # s, and a lag more, over which a push is averaged


class Lead:
    """That of each agent of a task with a `response`.

    Its control is an acceleration: gain times the command, plus the push of downwash, drag and wind, as estimated.
    """

    def __init__(self, task: Task) -> None:
        assert task.response
        model, self._lag, self._gain, self._dt = task.model, task.response.lag, task.response.gain, task.dt
        limits = tuple(min(self._gain * limit, task.response.acceleration or math.inf) for limit in model.limits)
        noise = tuple(self._gain * sigma for sigma in model.sigma)
        lead = dataclasses.replace(model, control_limit=limits if max(limits) < math.inf else None, noise=noise)
        calm = {} if task.response.drag is None else {"wind_bound": 0.0, "gust": Gust()}
        #: The task as it is for the lead, whose response is ideal. A wind that acts through drag is only a push there.
        self.task = task.replace(model=lead, response=Response(wake=task.response.wake), **calm)
        reaction = task.dt + task.delay + self._lag  # s until its thrust answers a push
        #: m: how far the vehicle may be from where its lead has been, between steps too, and be blown off that
        self.slack = math.hypot(*self.task.control_scale) * (self._lag**2 / 2 + self._dt**2 / 8)
        self.slack += (task.response.drag or 0.0) * task.wind_bound * reaction**2
        #: m by which downwash may press it down: twice what it falls until its thrust answers
        self.sag = task.response.downwash * reaction**2 if model.dim == 3 and task.keys.shape[1] > 1 else 0.0
        #: [..., 2D], by how much its last states were ahead of the vehicles'
        self.ahead = np.zeros(1)
        self._limits, self._dynamics = np.minimum(np.divide(limits, self._gain), model.limits), dynamics_of(lead)
        self._kept = math.exp(-self._dt / self._lag) if self._lag else 0.0
        self._learning = 1 - math.exp(-self._dt / (_AVERAGE + self._lag))
        self._pending = self._push = np.zeros(1)  # m/s that are commanded and still to come; and m/s²
        self._last: np.ndarray | None = None

    def acceleration(self, command: np.ndarray) -> np.ndarray:
        """Its controls [..., D] for commands [..., D]."""
        return self._gain * command.clip(-self._limits, self._limits) + self._push

    def command(self, acceleration: np.ndarray) -> np.ndarray:
        """The reverse of `acceleration`, as far as the limits allow."""
        return ((acceleration - self._push) / self._gain).clip(-self._limits, self._limits)

    def state(self, state: np.ndarray, applied: np.ndarray) -> np.ndarray:
        """Its states [..., 2D] for the vehicles'. Call it in each step, with its controls [..., D] in the last one.

        It is set back by half a step, which makes the model's Euler step exact for a control that is held.
        """
        dim, dt = self.task.model.dim, self._dt
        position, velocity = state[..., :dim], state[..., dim:]
        if self._last is not None:
            before, expected = self._last[..., dim:], self._dynamics.step(self._last, applied, dt)[..., dim:]
            self._pending = self._kept * self._pending + (1 - self._kept) * self._lag * (expected - before) / dt
            self._push = self._push + self._learning * (velocity + self._pending - expected) / dt
        settling = velocity + self._pending
        self._last = np.concatenate([position + self._lag * velocity - dt / 2 * settling, settling], -1)
        self.ahead = self._last - state
        return self._last.copy()
