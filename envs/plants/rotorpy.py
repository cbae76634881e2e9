"""RotorPy as a plant: an outside check on `Crazyflie`, and an example of wrapping another simulator."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from ...core.errors import InputError
from ..models import Model
from .airframe import ATTITUDE, RATES, ROTORS, VELOCITY
from .base import PlantTask
from .quadrotor import Quadrotor, autopilot, place, read, spatial

_KEYS = ("x", "v", "q", "w", "rotor_speeds")  # RotorPy's names for the parts of a body


@dataclass(kw_only=True)
class RotorPy(Quadrotor):
    """RotorPy's Crazyflie, flown one agent at a time and without downwash; needs safeswarm[rotorpy]."""

    def check(self, model: Model) -> None:
        super().check(model)
        if find_spec("rotorpy") is None:
            raise InputError("plant: rotorpy is an extra: install safeswarm[rotorpy]")

    def reset(self, task: PlantTask) -> None:
        from rotorpy.vehicles.crazyflie_params import quad_params
        from rotorpy.vehicles.multirotor import Multirotor

        super().reset(task)
        self._vehicle = Multirotor(quad_params, control_abstraction="cmd_acc")  # it keeps no state, so all share it

    def step(self, state: np.ndarray, control: np.ndarray, wind: np.ndarray | None, active: np.ndarray) -> np.ndarray:
        path, tick = np.repeat(state[None], self.ticks, 0), self.task.dt / self.ticks
        for e, i in np.argwhere(active):
            body, air = self.bodies[e, i], np.zeros(3) if wind is None else np.array(spatial(wind[e, i]))
            place(body, state[e, i])
            for after in path[:, e, i]:
                thrust = autopilot(body, self.pending[e, i], control[e, i], self.task.model.top_speed, tick)
                parts = dict(zip(_KEYS, np.split(body, [VELOCITY, ATTITUDE, RATES, ROTORS]), strict=True))
                parts = self._vehicle.step(parts | {"wind": air}, {"cmd_acc": np.array(thrust)}, tick)
                body[:] = np.concatenate([parts[key] for key in _KEYS])
                read(body, after)
        return path
