"""Teams of Crazyflies, and the downwash between them."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.checked import NonNegative
from ...core.compiling import compiled
from .airframe import ARM, BODY_SIZE, GRAVITY, MASS, VELOCITY, advance
from .quadrotor import Quadrotor, autopilot, place, read, spatial

_PROPELLER = 0.02313  # m, its radius
_MOST_DOWNWASH = MASS * GRAVITY / 2  # N
_WAKE_EDGE = 4.0  # in widths; beyond it the force is under 0.04% of that on the axis
_MOST_ACCELERATION = 3 * GRAVITY


@dataclass(kw_only=True)
class Crazyflie(Quadrotor):
    """A 30 g quadrotor with lagging motors, drag, downwash and an attitude loop at 100 Hz."""

    downwash: NonNegative = 1.0  # a factor on its force; 0 switches it off

    def step(self, state: np.ndarray, control: np.ndarray, wind: np.ndarray | None, active: np.ndarray) -> np.ndarray:
        task, path = self.task, np.repeat(state[None], self.ticks, 0)
        wind = np.zeros_like(control) if wind is None else wind
        downwash = self.downwash if task.model.dim == 3 else 0.0
        settings = task.lands, downwash, task.model.top_speed, task.dt
        _fly(path, self.bodies, self.pending, control, wind, active, *settings)
        return path


@compiled
def _fly(
    path: np.ndarray,
    bodies: np.ndarray,
    pending: np.ndarray,
    control: np.ndarray,
    wind: np.ndarray,
    active: np.ndarray,
    lands: bool,
    downwash: float,
    speed_limit: float,
    dt: float,
) -> None:
    """Fill `path` [S, E, N, M], which arrives holding the present state, with the state after each tick."""
    ticks, episodes, agents, _ = path.shape
    scratch, push, tick = np.empty((4, BODY_SIZE)), np.empty(agents), dt / ticks
    for e in range(episodes):
        team = bodies[e]
        for i in range(agents):
            place(team[i], path[0, e, i])
        pairs = [
            (i, j)
            for i in range(agents if downwash else 0)
            for j in range(agents if active[e, i] else 0)
            if j != i and (active[e, j] or not lands) and _may_meet(team, i, j, dt)
        ]
        for s in range(ticks):
            for i in range(agents):
                push[i] = 0.0
            for i, j in pairs:
                push[i] += _wake(team[j, 2] - team[i, 2], math.hypot(team[j, 0] - team[i, 0], team[j, 1] - team[i, 1]))
            for i in range(agents):
                if active[e, i]:
                    thrust = autopilot(team[i], pending[e, i], control[e, i], speed_limit, tick)
                    advance(
                        team[i], thrust, spatial(wind[e, i]), downwash * min(push[i], _MOST_DOWNWASH), tick, scratch
                    )
                    read(team[i], path[s, e, i])


@compiled(inline="always")
def _wake_width(below: float) -> float:
    """In metres, and never less than the airframe's half span, as the fit falls to 0 at 0.69 m."""
    return max(0.16 * below - 0.11, ARM + _PROPELLER)


@compiled
def _wake(below: float, aside: float) -> float:
    """The downward force (N) on a body so many metres from another: gym-pybullet-drones' fit, with a bounded peak."""
    width = _wake_width(below)
    if below <= 0 or aside >= _WAKE_EDGE * width:
        return 0.0
    peak = min(2267.18 * (_PROPELLER / (4 * below)) ** 2, _MOST_DOWNWASH)
    return peak * math.exp(-((aside / width) ** 2) / 2)


@compiled(inline="always")
def _may_meet(team: np.ndarray, i: int, j: int, dt: float) -> bool:
    """Whether body i of a team [N, 17] can come into the wake of body j within `dt` seconds."""
    travel = _MOST_ACCELERATION * dt**2
    for a in range(3):
        travel += dt * (abs(team[i, VELOCITY + a]) + abs(team[j, VELOCITY + a]))
    below = team[j, 2] - team[i, 2] + travel
    aside = max(abs(team[j, 0] - team[i, 0]), abs(team[j, 1] - team[i, 1])) - travel
    return below > 0 and aside < _WAKE_EDGE * _wake_width(below)
