"""Gears for a vehicle whose control is an acceleration, and the backup of the point masses."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ....core.compiler.graph import Node, parameter
from ....core.compiling import compiled
from ....envs import Model, PointMass
from ....envs.models.base import STOPS
from .backup import Uncertainty
from .stopping import WEAK, Holding, Stop
from .tubes import AIRSPEED, FEEDBACK, POSITION, Loops, loops_of

_RESERVE = 0.85  # the largest share of a control's limit that feedback may take from braking
_KEPT = 0.6  # the share of its bound that is kept for feedback that may saturate, as that of a measured tube does
_STOPPING = 0.5  # the width of tube that a length of stopping distance is worth, in the choice of a gear
_SPEEDS = np.array([0.0, 0.5, 1.0, 1.0])  # shares of the top speed that each gear is made for ...
_SHIFTS = np.array([0.0, 0.25, 0.7, 0.85])  # ... and from which it is tried first
_WIDEST = 2.5  # body radii, the most to which the proof may widen the tube of a point mass
_TOO_WIDE = f"the tube is only measured, as a proved one would be over {_WIDEST} body radii"
_SPARE = 1.2  # times the estimate of such a tube
_STEPS = 3, 200  # to stop from the top speed: without a control limit, and at most without a speed limit


class GearedStop(Stop):
    """Each gear shares the acceleration between braking and feedback in its own way."""

    def choose_gears(self, loops: Loops, tube: np.ndarray, limit: float, top_speed: float, given: Uncertainty) -> None:
        """Of loops whose tubes have these radii [Q] at rest, for this `limit` of the acceleration."""
        top, reserve = min(top_speed, given.speed), loops.bounds[:, FEEDBACK] / given.dt**2
        rate = np.maximum(limit - reserve * (_KEPT if self.measured else 1), (1 - _RESERVE) * limit)
        if limit == math.inf:
            rate = np.full(len(tube), top / (_STEPS[0] * given.dt))
        may_saturate = 2 * loops.bounds[:, AIRSPEED] / given.dt + 3 * rate * given.dt < top_speed
        may_saturate &= top == top_speed
        usable = (reserve <= max(_RESERVE * limit, reserve.min())) & (may_saturate | ~loops.saturating)
        chosen, gears = _best_loops(loops, np.where(usable, tube, np.inf), top**2 / (2 * rate))

        self.window, self.misplaced = loops.windows[chosen[0]], float(loops.misplaced[chosen[0]])
        self.rates, self.shifts = rate[chosen], top * _SHIFTS[gears[1:]]
        self._gains = loops.gains[chosen] / [given.dt**2, given.dt]
        if top < top_speed:
            top = min(top, _STEPS[1] * self.rates[-1] * given.dt)
        self.steps = math.ceil((top + given.wind) / (self.rates[-1] * given.dt))

        errors, widening = _by_age(loops, chosen), (tube - loops.bounds[:, POSITION])[chosen, None]
        self.radius = errors[:, POSITION] + widening * (np.arange(errors.shape[2]) > 0)
        self.speed = np.minimum(top, top_speed - errors[:, AIRSPEED] / given.dt)
        if reserve.min() > _RESERVE * limit or self.speed[0, -1] <= given.wind:
            self.unproved = WEAK


def _best_loops(loops: Loops, tube: np.ndarray, stopping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `_SPEEDS`, the loop that best trades its `tube` [Q] against its way to stop from the top speed [Q].

    All share the observer of the narrowest, and the last may fly at the speed limit, if any can. Returns those that
    differ, and which of the speeds each is for.
    """
    same_observer = [window == loops.windows[tube.argmin()] for window in loops.windows]
    cost = np.where(same_observer, tube + _STOPPING * _SPEEDS[:, None] ** 2 * stopping, np.inf)
    if (cost[-1, loops.saturating] < np.inf).any():
        cost[-1, ~loops.saturating] = np.inf
    gears = np.sort(np.unique(best := cost.argmin(1), return_index=True)[1])
    return best[gears], gears


def _by_age(loops: Loops, chosen: np.ndarray) -> np.ndarray:
    """[G, 4, ages], the bounds of some loops."""
    tables = [loops.by_age(loop) for loop in chosen]
    ages = np.arange(max(table.shape[1] for table in tables))
    return np.stack([table[:, ages.clip(max=table.shape[1] - 1)] for table in tables])


class _BrakeStraight(NamedTuple):
    """At the rate in m/s², on the axis that needs it most."""

    dt: float  # s

    def __call__(self, x: list[Node], wind: list[Node], rate: Node) -> list[Node]:
        ground = [velocity + air for velocity, air in zip(x[len(wind) :], wind, strict=True)]
        seconds = functools.reduce(Node.maximum, (v.abs() / rate for v in ground), parameter(self.dt))
        return [-velocity / seconds for velocity in ground]


class StraightStop(GearedStop):
    """A point mass brakes along a straight line over the ground, and hovers at its end.

    The proof keeps feedback within its limit even at the stated risk. Where that makes the tube very wide, stronger
    feedback that may saturate gives a measured one.
    """

    def __init__(self, model: Model, given: Uncertainty) -> None:
        self.dim, self._dt, self.law = model.dim, given.dt, _BrakeStraight(given.dt)
        self._limits, vehicle = np.array(model.limits), (min(model.limits), model.top_speed, given)
        loops = loops_of(max(model.sigma), model.dim, given, limited=type(model).saturate is PointMass.saturate)
        self.choose_gears(loops, loops.bounds[:, POSITION], *vehicle)
        if self.radius[0, -1] > (widest := _WIDEST * model.radius or math.inf):
            loops = loops_of(max(model.sigma), model.dim, given, limited=False, strict=False)
            self.measured, self.unproved = True, ""
            # It is never below the widest proved tube, so that more noise does not make it narrower.
            self.choose_gears(loops, (_SPARE * loops.bounds[:, POSITION]).clip(min=widest), *vehicle)
            self.measured, self.unproved = not self.unproved, self.unproved or _TOO_WIDE

    def hold(self, holding: Holding) -> np.ndarray:
        error, (kp, kv) = holding.state - holding.reference, self._gains[holding.gear].T[..., None]
        feedback = kp * error[:, : self.dim] + kv * (error[:, self.dim :] + holding.wind_now - holding.wind)
        control = self.brake_in(holding.gear, holding.reference, holding.wind) - feedback
        return control.clip(-self._limits, self._limits) if self.measured else control

    def govern(self, x: np.ndarray, u: np.ndarray, speed: float | np.ndarray) -> np.ndarray:
        govern(x, u := u.copy(), self.dim, self.dim, np.full(len(u), speed), self._dt)
        return u


STOPS["straight"] = StraightStop


@compiled
def govern(x: np.ndarray, u: np.ndarray, first: int, count: int, speeds: np.ndarray, dt: float) -> None:
    """Cut the first `count` controls [B, P], which accelerate the states from `first` on, to keep `speeds` [B]."""
    for b, speed in enumerate(speeds):
        squared = 0.0
        for p in range(count):
            squared += (x[b, first + p] + dt * u[b, p]) ** 2
        for p in range(count if squared > speed * speed else 0):
            u[b, p] = (speed * ((x[b, first + p] + dt * u[b, p]) / math.sqrt(squared)) - x[b, first + p]) / dt
