"""Fits the measured Crazyflie to flight logs, by replaying their commands on the plant itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares

from ...core.errors import InputError
from ...envs import Plant
from ...envs.plants import Crazyflie, MeasuredCrazyflie, ModelPlant
from ...envs.plants.airframe import GRAVITY
from .logs import Log
from .rig import TICK, Rig

HORIZON = 50  # ticks over which a change in velocity is predicted
_RUN_IN = 50  # ticks before, in which the plant's thrust catches up with the commands
_STRIDE = 5  # ticks from one window to the next
_FEWEST = 40  # windows of a flight
_LIVELY = 0.1  # m/s, the least RMS change in velocity from which anything can be learnt
_FIRST_GUESS = {"lag": 0.1, "gain": 1.0, "drag": 0.1}
_BOUNDS = np.array([[1e-3, 0.2, 0.0], [1.0, 5.0, 5.0]])  # of a vehicle that can fly


class Windows(NamedTuple):
    """W stretches of flight, each with its run-in."""

    time: np.ndarray  # [W], s, at which each prediction begins
    velocity: np.ndarray  # [run-in + horizon + 1, W, 2], m/s
    command: np.ndarray  # the same shape, m/s²

    @classmethod
    def of(cls, log: Log) -> "Windows":
        """All that lie wholly in flight."""
        length = _RUN_IN + HORIZON + 1
        whole = sliding_window_view(np.pad(log.flying, (0, length)), length).all(1)
        if len(first := np.flatnonzero(whole)[::_STRIDE]) < _FEWEST:
            raise InputError(f"{log.name}: holds under {(_FEWEST * _STRIDE + length) * TICK:.0f} s of unbroken flight")
        ticks = first + np.arange(length)[:, None]
        return cls(log.time[first + _RUN_IN], log.velocity[ticks], log.command[ticks])

    @property
    def measured(self) -> np.ndarray:
        """The changes in velocity [W, 2] over the horizon, m/s."""
        return self.velocity[-1] - self.velocity[_RUN_IN]

    def predicted(self, plant: Plant) -> np.ndarray:
        """The same by a plant, which is held to the measured velocity until the horizon begins."""
        state = np.zeros((len(self.time), 1, 4))
        rig = Rig(plant, state)
        for tick, command in enumerate(self.command[:-1]):
            if tick <= _RUN_IN:
                state[:, 0, 2:] = self.velocity[tick]
            state = rig.step(state, command[:, None])
        return state[:, 0, 2:] - self.velocity[_RUN_IN]


class Trial(NamedTuple):
    """A flight, and a plant that was fitted without it."""

    name: str
    windows: Windows
    plant: MeasuredCrazyflie


def fit(logs: Sequence[Log]) -> MeasuredCrazyflie:
    """The plant with the least squared error in all windows. Its thrust is fitted if the motors are logged."""
    windows, throttles = list(map(Windows.of, logs)), [log.throttle for log in logs if 0 < log.throttle < 1]
    numbers = _least_error(windows)
    if throttles:  # thrust is taken to grow as the square of the command
        numbers["thrust"] = GRAVITY / float(np.mean(throttles)) ** 2
    return MeasuredCrazyflie(**{name: float(f"{value:.3g}") for name, value in numbers.items()})


def trials(logs: Sequence[Log]) -> list[Trial]:
    """Each flight left out in turn, or each half of a single one."""
    if len(logs) == 1:
        [log] = logs
        early = log.time < np.median(log.time[log.flying])
        halves = {"first half": early, "second half": ~early}
        logs = [log._replace(name=f"{log.name}, {name}", flying=log.flying & half) for name, half in halves.items()]
    windows = list(map(Windows.of, logs))
    return [
        Trial(log.name, windows[k], MeasuredCrazyflie(**_least_error(windows[:k] + windows[k + 1 :])))
        for k, log in enumerate(logs)
    ]


def errors(found: Sequence[Trial]) -> pd.DataFrame:
    """For each trial: the RMS length of each plant's error in m/s, and the numbers that were fitted without it."""
    rows = []
    for name, windows, fitted in found:
        plants = {"fitted": fitted, "crazyflie_measured": MeasuredCrazyflie()}
        others: dict[str, Plant] = {"crazyflie": Crazyflie(), "model": ModelPlant()}
        row = {key: _rms(windows.predicted(plant) - windows.measured) for key, plant in (plants | others).items()}
        rows.append({"flight": name, **row, **{key: getattr(fitted, key) for key in _FIRST_GUESS}})
    return pd.DataFrame(rows).round(3)


def _least_error(flights: Sequence[Windows]) -> dict[str, float]:
    time, *rest = zip(*flights, strict=True)
    windows = Windows(np.concatenate(time), *(np.concatenate(part, 1) for part in rest))
    if (change := _rms(windows.measured)) < _LIVELY:
        raise InputError(f"the logs' velocity changes by only {change:.2g} m/s RMS in half a second; fly more briskly")

    def residuals(values: np.ndarray) -> np.ndarray:
        plant = MeasuredCrazyflie(**dict(zip(_FIRST_GUESS, values, strict=True)))
        return (windows.predicted(plant) - windows.measured).ravel()

    found = least_squares(residuals, list(_FIRST_GUESS.values()), bounds=_BOUNDS, xtol=1e-5, ftol=1e-6)
    numbers, error = dict(zip(_FIRST_GUESS, found.x.tolist(), strict=True)), _rms(found.fun.reshape(-1, 2))
    if error > 0.7 * change or (found.x > 0.99 * _BOUNDS[1]).any() or numbers["gain"] < 1.01 * _BOUNDS[0, 1]:
        best = ", ".join(f"{name} {value:.2g}" for name, value in numbers.items())
        raise InputError(
            f"the logs' commands do not explain their motion: the best fit ({best}) misses by {error:.2g} of "
            f"{change:.2g} m/s. Commands must be in degrees with pitch positive nose up, yaw in radians, and vx and vy "
            "in m/s in the room's frame"
        )
    return numbers


def _rms(vectors: np.ndarray) -> float:
    return float(np.sqrt((vectors**2).sum(1).mean()))
