"""The backups of the built-in models. docs/guard.md derives their tubes."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import numpy as np

from ....core.compiler import rows
from ....core.compiler.graph import ONE, TRUE, ZERO, Node, make, parameter
from ....core.compiling import compiled
from ....envs import InputError, Model
from ....envs.models.base import STOPS
from . import tubes
from .backup import Backup, Uncertainty

_WEAK = "the controls are too weak to hold a tube against this much noise or wind"
_REACTION = 0.05  # s of unforeseen wind that an unproved tube allows for
_TURN = 0.8  # the share of the turn rate with which a vehicle turns into the wind


class Law(Hashable, Protocol):
    """From a state and the wind, the controls. Still air is `ZERO`s. Equal laws share their compiled code."""

    def __call__(self, x: list[Node], wind: list[Node]) -> list[Node]: ...


def require_backup(model: Model) -> None:
    """Refuse a model without a backup."""
    if type(model).backup is Model.backup:
        raise InputError(
            f"the guard needs a backup manoeuvre, and the model {type(model).__name__} has none: "
            "give it a method `backup`, as docs/guard.md shows"
        )


def backup_of(model: Model, given: Uncertainty) -> Backup:
    """A model's backup, checked."""
    require_backup(model)
    if not isinstance(backup := model.backup(given), Backup):
        raise InputError(f"{type(model).__name__}.backup must return a Backup, got {type(backup).__name__}")
    return backup


class Stop(Backup):
    """A backup whose `brake` is a law on graph nodes, so that a whole reference can be flown in one compiled call."""

    law: Law

    def brake(self, x: np.ndarray, wind: np.ndarray) -> np.ndarray:
        return _compiled(self.law, x.shape[-1], wind.shape[-1])(x, wind)


@functools.lru_cache(64)
def _compiled(law: Law, states: int, dim: int) -> Callable[..., np.ndarray]:
    controls = law(rows.vector("x", states), rows.vector("wind", dim))
    return rows.compile_rows(controls, {"x": states, "wind": dim}, "the guard's brake")


class _BrakeStraight(NamedTuple):
    rate: float  # m/s², on the axis that needs it most
    dt: float  # s

    def __call__(self, x: list[Node], wind: list[Node]) -> list[Node]:
        ground = [velocity + air for velocity, air in zip(x[len(wind) :], wind, strict=True)]
        seconds = functools.reduce(Node.maximum, (v.abs() / parameter(self.rate) for v in ground), parameter(self.dt))
        return [-velocity / seconds for velocity in ground]


class _BrakeAhead(NamedTuple):
    order: int
    rate: float  # the most of the first control
    turn: float  # rad/s
    dt: float  # s

    def __call__(self, x: list[Node], wind: list[Node]) -> list[Node]:
        rate, turn, dt = map(parameter, (self.rate, self.turn, self.dt))
        cos, sin = x[-1].cos(), x[-1].sin()
        along, across = wind[0] * cos + wind[1] * sin, wind[1] * cos - wind[0] * sin
        wanted = -along if self.order == 1 else -(x[2] + along) / dt
        if across is ZERO:
            return [wanted.clamp(-rate, rate), ZERO]
        off_wind = make("atan2", across / along, ONE).where(~along.eq(0), math.pi / 2)
        slow = TRUE if self.order == 1 else wanted.abs() * dt <= rate * dt + (along * along + across * across).sqrt()
        return [wanted.clamp(-rate, rate), (off_wind / dt).clamp(-turn, turn).where(slow & ~across.eq(0), ZERO)]


class StraightStop(Stop):
    """A point mass brakes along a straight line over the ground, and hovers at its end."""

    def __init__(self, model: Model, given: Uncertainty) -> None:
        chain = max(model.sigma), min(model.limits), model.top_speed, model.dim
        braking, allowance = tubes.second_order(*chain, given), 0.0
        if not braking.fits:
            self.unproved, allowance = _WEAK, _REACTION * given.slip
            braking = tubes.second_order(*chain, given._replace(slip=0.0))
        self._dim, self._dt, self._gains = model.dim, given.dt, braking.tube.gains
        self.law, self.steps = _BrakeStraight(braking.rate, given.dt), braking.steps
        self.radius, self.speed = braking.tube.position + allowance, braking.speed.copy()

    def track(self, x: np.ndarray, reference: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        error = reference - x
        return self._gains[0] * error[:, : self._dim] + self._gains[1] * error[:, self._dim :]

    def govern(self, x: np.ndarray, u: np.ndarray, speed: float) -> np.ndarray:
        _govern(x, u := u.copy(), self._dim, self._dim, speed, self._dt)
        return u


class HeadingStop(Stop):
    """A vehicle whose last state is its heading brakes straight ahead. In a wind it then turns to face it, or away.

    Its first control is the speed (`order` 1), or the acceleration (`order` 2).
    """

    def __init__(self, model: Model, given: Uncertainty, order: int) -> None:
        dt, calm = given.dt, given._replace(slip=0.0, position_noise=0.0)
        heading, steers = tubes.first_order(model.sigma[1], model.limits[1], calm)
        if order == 2:
            braking = tubes.second_order(model.sigma[0], model.limits[0], model.top_speed, 1, calm)
            along, fits = braking.tube, braking.fits
            rate, self.steps, self.speed = braking.rate, braking.steps, braking.speed.copy()
        else:
            along, fits = tubes.first_order(model.sigma[0], model.limits[0], calm)
            rate, self.steps = model.limits[0], 1
        turn = min(_TURN * model.limits[1], math.pi / 2 / dt)
        self._order, self._dt, self._gains = order, dt, (*along.gains, heading.gains[0])
        self.law = _BrakeAhead(order, rate, turn, dt)
        if given.wind:
            self.steps += math.ceil(math.pi / 2 / (turn * dt)) + math.ceil(given.wind / (rate * dt)) + 1
        if given.wind or given.position_noise:
            self.unproved = "a vehicle with a heading has no proved tube in wind or with position noise"
        elif not (fits and steers):
            self.unproved = _WEAK
        self.radius, self.spread = tubes.with_heading(along, heading, model.limits[1], self.steps, given)
        self.radius += 2 * given.position_noise + _REACTION * given.slip

    def track(self, x: np.ndarray, reference: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        error, (along, speed, heading) = reference - x, self._gains
        return np.column_stack([speed * error[:, 2] - along * ahead, heading * error[:, -1]])

    def odometer(self, x: np.ndarray, after: np.ndarray) -> np.ndarray:
        return (after[:, 0] - x[:, 0]) * np.cos(x[:, -1]) + (after[:, 1] - x[:, 1]) * np.sin(x[:, -1])

    def govern(self, x: np.ndarray, u: np.ndarray, speed: float) -> np.ndarray:
        if self._order == 2:
            _govern(x, u := u.copy(), 2, 1, speed, self._dt)
        return u


STOPS.update(straight=StraightStop, heading=HeadingStop)


@compiled
def _govern(x: np.ndarray, u: np.ndarray, first: int, count: int, speed: float, dt: float) -> None:
    """Cut the first `count` controls [B, P], which accelerate the states from `first` on, to leave at most `speed`."""
    for b in range(len(u)):
        squared = 0.0
        for p in range(count):
            squared += (x[b, first + p] + dt * u[b, p]) ** 2
        for p in range(count if squared > speed * speed else 0):
            u[b, p] = (speed * ((x[b, first + p] + dt * u[b, p]) / math.sqrt(squared)) - x[b, first + p]) / dt
