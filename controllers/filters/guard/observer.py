"""Estimates of an agent's position and wind, from readings of its position: a straight line through the latest."""

from typing import NamedTuple

import numpy as np

from ....envs import Task

_FORGOTTEN = 10  # windows after which a start is forgotten


class Window(NamedTuple):
    """Least squares over all readings at first, and with the gains of so many `readings` from then on."""

    readings: int = 1
    wind: bool = False  # whether it is estimated. That takes two readings at least.

    @property
    def settling(self) -> int:
        """The step from which the gains are constant."""
        return self.readings - 1

    def gains(self, step: int) -> tuple[float, float]:
        """The shares of a surprise that go to the position, and to the wind's move in a step."""
        n = min(step + 1, self.readings)
        return (2 * (2 * n - 1) / (n * (n + 1)), 6 / (n * (n + 1))) if self.wind else (1 / n, 0.0)

    def errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[2] each, of the position and the wind, at the worst step once it has settled: the deviation for a reading's
        of 1; and the deviation and the bound for a disturbance of 1 in each step.

        That is a change of the wind if it is estimated, and otherwise the wind itself.
        """
        responses, worst = np.zeros((2, 2, _FORGOTTEN * self.readings)), np.zeros((3, 2))
        read, disturbed = responses
        read[0, 0] = 1.0
        for step in range(responses.shape[2]):
            if step:
                disturbed[0, step] = not self.wind
                responses[:, 0] += responses[:, 1]
                responses -= np.array(gains := self.gains(step))[:, None] * responses[:, :1]
                read[:, step], disturbed[1, step] = gains, self.wind
            if step >= self.settling:
                worst = np.maximum(worst, [*np.linalg.norm(responses, axis=2), abs(disturbed).sum(1)])
        return worst[0], worst[1], worst[2]


class Average(NamedTuple):
    """Takes each position as it is read, and the wind as the mean drift, with a weight of at least 1 / `steps`."""

    steps: float
    settling: int
    wind: bool = True

    def gains(self, step: int) -> tuple[float, float]:
        return 1.0, 1 / min(step, self.steps)


class Observer:
    """The estimates of all A agents. Those that are not `proved` [A] keep their wind within its bound."""

    def __init__(self, task: Task, window: Window | Average, proved: np.ndarray) -> None:
        self._dt, self._bound, self._window, self._proved = task.dt, task.wind_bound, window, proved[:, None]
        #: Whether there is anything to estimate.
        self.needed = window != Window()
        #: [A, D], m/s
        self.wind = np.zeros((len(proved), task.model.dim))
        self._drift = self.wind.copy()  # m a step

    def update(self, step: int, read: np.ndarray, still_air: np.ndarray) -> np.ndarray:
        """The positions [A, D], from those that are `read`, and where the last estimates would be in `still_air`."""
        to_position, to_wind = self._window.gains(max(step, 1))
        surprise = read - still_air - self._drift
        if self._window.wind:
            self._drift += to_wind * surprise
            speed = np.linalg.norm(wind := self._drift / self._dt, axis=1, keepdims=True)
            bounded = wind * (self._bound / np.maximum(speed, self._bound))
            self.wind = np.where(self._proved & (step >= self._window.settling), wind, bounded)
        return read - (1 - to_position) * surprise
