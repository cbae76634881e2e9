"""The Crazyflie as real flights show it: a point mass whose thrust trails its command, with drag and downwash."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.linalg import expm

from ...core.checked import NonNegative
from ...core.compiling import compiled
from ...core.vectors import dot, inlined, minus, point, store
from ..models import Model
from .airframe import GRAVITY, MASS, Vector
from .base import Plant, PlantTask, Response
from .quadrotor import on_all_axes, require_point_mass, spatial, ticks_in, within_thrust

#: m, the horizontal and the vertical radius of the ellipsoids that Hönig and others keep apart
WAKE = 0.12, 0.30

# A round jet, fitted to Neural-Swarm2: its force on the axis at the rotors in N, its width there in m, and its spread.
_JET_FORCE, _JET_WIDTH, _JET_SPREAD = 0.1009, 0.0507, 0.0978
_JET_EDGE = 4.0  # in widths; beyond it the force is under 0.04% of that on the axis


@dataclass(kw_only=True)
class MeasuredCrazyflie(Plant):
    """On each axis, lag·ȧ = gain·u − a and v̇ = a − drag·(v − wind), less the downwash.

    The defaults are what `safeswarm fit` makes of four flights from NanoBench (Ullah and Baca, arXiv 2603.09908).
    """

    lag: Annotated[float, Field(ge=1e-3, le=10)] = 0.0815  # s
    gain: Annotated[float, Field(ge=0.01, le=100)] = 0.742
    drag: Annotated[float, Field(ge=0, le=10)] = 0.178  # 1/s
    thrust: Annotated[float, Field(gt=GRAVITY, le=1e3)] = 13.0  # m/s², the most, of which hovering takes g
    downwash: NonNegative = 1.0  # a factor on its force; 0 switches it off

    def check(self, model: Model) -> None:
        require_point_mass("crazyflie_measured", model)

    def stated_response(self, model: Model) -> Response:
        most = on_all_axes(self.thrust, model.dim)
        response = Response(lag=self.lag, gain=self.gain, drag=self.drag, acceleration=most)
        if not self.downwash or model.dim == 2:
            return response
        return replace(response, wake=WAKE, downwash=self.downwash * _jet(0.0, 2 * WAKE[1]) / MASS)

    def reset(self, task: PlantTask) -> None:
        super().reset(task)
        self._ticks = ticks_in(task.dt)
        rates = np.zeros((5, 5))  # of p, v and a, from those, from gain·u, and from all other accelerations
        rates[:3] = [0, 1, 0, 0, 0], [0, -self.drag, 1, 0, 1], [0, 0, -1 / self.lag, 1 / self.lag, 0]
        self._transition = expm(rates * task.dt / self._ticks)[:3].copy()
        self._settling = np.array([0, 1 - self.lag * self.drag, self.lag]) @ self._transition
        self._acceleration = np.zeros((*task.start.shape[:2], 3))

    def step(self, state: np.ndarray, control: np.ndarray, wind: np.ndarray | None, active: np.ndarray) -> np.ndarray:
        task, path = self.task, np.repeat(state[None], self._ticks, 0)
        blown = np.zeros_like(control) if wind is None else self.drag * wind
        wakes = active | (not task.lands), self.downwash / MASS if task.model.dim == 3 else 0.0
        vehicle = self._transition, self._settling, self.thrust, task.model.top_speed
        _fly(path, self._acceleration, self.gain * control, blown, active, *wakes, *vehicle)
        return path


@compiled(error_model="numpy")
def _fly(
    path: np.ndarray,
    acceleration: np.ndarray,
    asked: np.ndarray,
    blown: np.ndarray,
    active: np.ndarray,
    airborne: np.ndarray,
    per_newton: float,
    transition: np.ndarray,
    settling: np.ndarray,
    thrust: float,
    speed_limit: float,
) -> None:
    """Fill `path` [S, E, N, 2D], which arrives holding the present state, with the state after each tick.

    `acceleration` [E, N, 3] is updated. `asked` and `blown` [E, N, D] are gain·u and drag·wind.
    """
    dim = asked.shape[2]
    for e in range(len(active)):
        before = path[0, e].copy()
        for s in range(len(path)):
            for i in range(active.shape[1]):
                if not active[e, i]:
                    continue
                p, v, a = spatial(before[i, :dim]), spatial(before[i, dim:]), point(acceleration[e], i, 3)
                push = per_newton * _downwash_on(p, before, airborne[e]) if per_newton else 0.0
                command = _limited(spatial(asked[e, i]), v, a, settling, thrust, speed_limit)
                terms = p, v, a, command, minus(spatial(blown[e, i]), (0.0, 0.0, push), 1.0)
                p, v = _combined(transition[0], terms), _combined(transition[1], terms)
                store(acceleration[e, i], _combined(transition[2], terms))
                for axis in range(dim):
                    path[s, e, i, axis], path[s, e, i, dim + axis] = p[axis], v[axis]
            before = path[s, e]


@inlined
def _combined(weights: np.ndarray, vectors: tuple[Vector, ...]) -> Vector:
    total = 0.0, 0.0, 0.0
    for k, vector in enumerate(vectors):
        total = minus(total, vector, -weights[k])
    return total


@compiled(error_model="numpy")
def _limited(asked: Vector, v: Vector, a: Vector, settling: np.ndarray, thrust: float, speed_limit: float) -> Vector:
    """The acceleration to ask of the rotors in this tick, within their `thrust`.

    The velocity is a running mean of w = v + lag·v̇, which a command moves at once. So to keep w within the limit after
    the tick, in still air, keeps v there. `settling` [5] is w's row of the transition.
    """
    asked = _feasible(asked, thrust)
    w = _combined(settling[1:], (v, a, asked))
    excess = 1 - speed_limit / max(math.sqrt(dot(w, w)), 1e-300)
    return _feasible(minus(asked, w, excess / settling[3]), thrust) if excess > 0 else asked


@inlined
def _feasible(acceleration: Vector, thrust: float) -> Vector:
    x, y, lift = within_thrust(acceleration[0], acceleration[1], acceleration[2], thrust)
    return x, y, lift - GRAVITY


@compiled(error_model="numpy")
def _downwash_on(p: Vector, team: np.ndarray, airborne: np.ndarray) -> float:
    """The downward force (N) at p, under those of a team [N, 6] that are `airborne` [N]."""
    force = 0.0
    for j in range(len(team)):
        x, y, below = minus(point(team, j, 3), p, 1.0)
        force += _jet(math.sqrt(x * x + y * y), below) if airborne[j] and below > 0 else 0.0
    return force


@inlined
def _jet(aside: float, below: float) -> float:
    """The force (N) so many metres from a vehicle. A jet keeps its momentum as it widens."""
    squared = _JET_WIDTH**2 + (_JET_SPREAD * below) ** 2  # its width
    if aside * aside > _JET_EDGE**2 * squared:
        return 0.0
    return _JET_FORCE * _JET_WIDTH**2 / squared * math.exp(-aside * aside / squared / 2)
