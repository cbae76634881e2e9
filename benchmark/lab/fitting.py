"""Fits the measured Crazyflie to flight logs, by replaying their commands on the plant itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares

from ...core.errors import InputError
from ...envs import Plant
from ...envs.plants import MeasuredCrazyflie, make_plant
from ...envs.plants.airframe import GRAVITY
from .logs import Log
from .rig import TICK, Rig

_HORIZON = 50  # ticks over which a change in velocity is predicted
_RUN_IN = 50  # ticks before, in which the plant's thrust catches up with the commands
_STRIDE = 5  # ticks from one window to the next
_FEWEST = 40  # windows of a flight
_LIVELY = 0.1  # m/s, the least RMS change in velocity from which anything can be learnt
_UNEXPLAINED = 0.5  # the share of that change which a fit may miss; in real flights it is about a sixth
_FIRST_GUESS = {"lag": 0.1, "gain": 1.0, "drag": 0.1}
_BOUNDS = np.array([[1e-3, 0.2, 0.0], [1.0, 5.0, 5.0]])  # of a vehicle that can fly


class Windows(NamedTuple):
    """W stretches of flight, each with its run-in."""

    name: str
    time: np.ndarray  # [W], s, at which each prediction begins
    velocity: np.ndarray  # [run-in + horizon + 1, W, 2], m/s
    command: np.ndarray  # the same shape, m/s²

    @classmethod
    def of(cls, log: Log) -> "Windows":
        """All that lie wholly in flight."""
        length = _RUN_IN + _HORIZON + 1
        whole = sliding_window_view(np.pad(log.flying, (0, length)), length).all(1)
        if len(first := np.flatnonzero(whole)[::_STRIDE]) < _FEWEST:
            raise InputError(f"{log.name}: holds under {(_FEWEST * _STRIDE + length) * TICK:.0f} s of unbroken flight")
        ticks = first + np.arange(length)[:, None]
        return cls(log.name, log.time[first + _RUN_IN], log.velocity[ticks], log.command[ticks])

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

    windows: Windows
    plant: MeasuredCrazyflie


def fit(logs: Sequence[Log]) -> MeasuredCrazyflie:
    """The plant with the least squared error in all windows. Its thrust is fitted if the motors are logged."""
    windows, throttles = list(map(Windows.of, logs)), [log.throttle for log in logs if log.throttle]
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
        Trial(left_out, MeasuredCrazyflie(**_least_error(windows[:k] + windows[k + 1 :])))
        for k, left_out in enumerate(windows)
    ]


def errors(found: Sequence[Trial]) -> pd.DataFrame:
    """For each trial: the RMS length of each plant's error in m/s, and the numbers that were fitted without it."""
    rows = []
    for windows, fitted in found:
        plants = {"fitted": fitted} | {name: make_plant(name) for name in ("crazyflie_measured", "crazyflie", "model")}
        row = {key: _rms(windows.predicted(plant) - windows.measured) for key, plant in plants.items()}
        rows.append({"flight": windows.name, **row, **{key: getattr(fitted, key) for key in _FIRST_GUESS}})
    return pd.DataFrame(rows).round(3)


def _least_error(flights: Sequence[Windows]) -> dict[str, float]:
    """The numbers that explain these flights best, if they explain each of them."""
    names = ", ".join(flight.name for flight in flights)
    if (change := max(_rms(flight.measured) for flight in flights)) < _LIVELY:
        raise InputError(f"{names}: the velocity changes by only {change:.2g} m/s RMS in 0.5 s; fly more briskly")

    def misses(values: np.ndarray) -> list[np.ndarray]:
        plant = MeasuredCrazyflie(**dict(zip(_FIRST_GUESS, values, strict=True)))
        return [flight.predicted(plant) - flight.measured for flight in flights]

    guess = list(_FIRST_GUESS.values())
    best = least_squares(lambda x: np.concatenate(misses(x), None), guess, bounds=_BOUNDS, xtol=1e-5, ftol=1e-6).x
    numbers = dict(zip(_FIRST_GUESS, best.tolist(), strict=True))
    shares = [_rms(miss) / max(_rms(f.measured), 2 * _LIVELY) for miss, f in zip(misses(best), flights, strict=True)]
    if max(shares) > _UNEXPLAINED or (best > 0.99 * _BOUNDS[1]).any() or numbers["gain"] < 1.01 * _BOUNDS[0, 1]:
        fitted = ", ".join(f"{name} {value:.2g}" for name, value in numbers.items())
        raise InputError(
            f"{flights[shares.index(max(shares))].name}: its commands do not explain its motion, of which the best fit "
            f"({fitted}) misses {max(shares):.0%}. They must be in degrees with pitch positive nose up, yaw in "
            "radians, and vx and vy in m/s in the room's frame"
        )
    return numbers


def _rms(vectors: np.ndarray) -> float:
    return float(np.sqrt((vectors**2).sum(1).mean()))
