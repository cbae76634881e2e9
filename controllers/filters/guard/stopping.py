"""The backups of the built-in models. docs/guard.md derives their tubes."""

import dataclasses
import math

import numpy as np

from ....core.compiling import compiled
from ....envs import UAV, InputError, Model, PointMass, Unicycle
from ....envs.models.axis_limited import AxisLimited
from . import tubes
from .backup import Backup, Uncertainty

_WEAK = "the controls are too weak to hold a tube against this much noise or wind"
_REACTION = 0.05  # s of unforeseen wind that an unproved tube allows for
_TURN = 0.8  # the share of the turn rate with which a vehicle turns into the wind
_MOTION = {"drift", "control_matrix", "rate", "saturate", "step"}


def require_backup(model: Model) -> None:
    """Refuse a model without a backup. A class that changes its parent's motion does not keep its parent's."""
    for kind in type(model).__mro__:
        if kind in (AxisLimited, PointMass, UAV, Unicycle) or ("backup" in vars(kind) and kind is not Model):
            return
        if vars(kind).keys() & _MOTION:
            break
    raise InputError(
        f"the guard needs a backup manoeuvre, and the model {type(model).__name__} has none: "
        "give it a method `backup`, as docs/guard.md shows"
    )


def backup_of(model: Model, given: Uncertainty) -> Backup:
    """The model's own backup, or that of the built-in model whose motion it has."""
    require_backup(model)
    backup = built_in_backup(model, given) if type(model).backup is Model.backup else model.backup(given)
    if not isinstance(backup, Backup):
        raise InputError(f"{type(model).__name__}.backup must return a Backup, got {type(backup).__name__}")
    return backup


def built_in_backup(model: Model, given: Uncertainty) -> Backup:
    """The backup of the built-in model that this one derives from."""
    if isinstance(model, AxisLimited) and (any(model.sigma) or given.wind or given.position_noise):
        # Braking never meets the limit on an axis. Feedback against a disturbance may, so it keeps to the inner circle.
        model = dataclasses.replace(model, speed_limit=min(model.axis_limit, model.top_speed))
    if isinstance(model, PointMass):
        return StraightStop(model, given)
    if isinstance(model, UAV | Unicycle):
        return HeadingStop(model, given, order=2 if isinstance(model, UAV) else 1)
    raise NotImplementedError(f"{type(model).__name__} derives from no model with a backup")


class StraightStop(Backup):
    """A point mass brakes along a straight line over the ground, and hovers at its end."""

    def __init__(self, model: Model, given: Uncertainty) -> None:
        chain = max(model.sigma), min(model.limits), model.top_speed, model.dim
        braking, allowance = tubes.second_order(*chain, given), 0.0
        if not braking.fits:
            self.unproved, allowance = _WEAK, _REACTION * given.slip
            braking = tubes.second_order(*chain, given._replace(slip=0.0))
        self._dim, self._dt, self._rate, self._gains = model.dim, given.dt, braking.rate, braking.tube.gains
        self.steps, self.radius, self.speed = braking.steps, braking.tube.position + allowance, braking.speed

    def brake(self, x: np.ndarray, wind: np.ndarray) -> np.ndarray:
        return _brake_straight(x, wind, self._rate, self._dt)

    def track(self, x: np.ndarray, reference: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        error = reference - x
        return self._gains[0] * error[:, : self._dim] + self._gains[1] * error[:, self._dim :]

    def govern(self, x: np.ndarray, u: np.ndarray, speed: float) -> np.ndarray:
        velocity = x[:, self._dim :] + self._dt * u
        excess = 1 - speed / np.maximum(np.linalg.norm(velocity, axis=1, keepdims=True), speed)
        return u - excess * velocity / self._dt


class HeadingStop(Backup):
    """A vehicle whose last state is its heading brakes straight ahead. In a wind it then turns to face it, or away.

    Its first control is the speed (`order` 1), or the acceleration (`order` 2).
    """

    def __init__(self, model: Model, given: Uncertainty, order: int) -> None:
        dt, calm = given.dt, given._replace(slip=0.0, position_noise=0.0)
        heading, steers = tubes.first_order(model.sigma[1], model.limits[1], calm)
        if order == 2:
            along, self._rate, self.speed, self.steps, fits = tubes.second_order(
                model.sigma[0], model.limits[0], model.top_speed, 1, calm
            )
        else:
            along, fits = tubes.first_order(model.sigma[0], model.limits[0], calm)
            self._rate, self.steps = model.limits[0], 1
        self._order, self._dt, self._turn = order, dt, min(_TURN * model.limits[1], math.pi / 2 / dt)
        self._gains = (*along.gains, heading.gains[0])
        if given.wind:
            self.steps += math.ceil(math.pi / 2 / (self._turn * dt)) + math.ceil(given.wind / (self._rate * dt)) + 1
        if given.wind or given.position_noise:
            self.unproved = "a vehicle with a heading has no proved tube in wind or with position noise"
        elif not (fits and steers):
            self.unproved = _WEAK

        ages, z, first = np.arange(given.steps + 1), given.quantiles(2), slice(given.delay + 1)
        moves = np.diff(along.response)  # what one step's noise adds to each later move
        jitter = np.sqrt(ages * (moves**2).sum()) + z * np.abs(moves).sum()
        sideways, bend = z[-1] * np.abs(heading.response).sum(), heading.position[-1] ** 2 / 2
        turns = np.minimum(2, (given.delay + 1 - ages[:-1][first]) * model.limits[1] * dt)
        corner = given.quantiles(1)[-1] * (turns * np.sqrt((moves**2).cumsum())[first]).sum()
        self.spread = sideways + bend * math.sqrt(self.steps + given.delay + 1)
        self.radius = along.position + (ages > 0) * (corner + (sideways + bend * np.sqrt(ages)) * jitter)
        self.radius += 2 * given.position_noise + _REACTION * given.slip

    def brake(self, x: np.ndarray, wind: np.ndarray) -> np.ndarray:
        return _brake_ahead(x, wind, self._order, self._rate, self._turn, self._dt)

    def track(self, x: np.ndarray, reference: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        error, (along, speed, heading) = reference - x, self._gains
        return np.column_stack([speed * error[:, 2] - along * ahead, heading * error[:, -1]])

    def odometer(self, x: np.ndarray, after: np.ndarray) -> np.ndarray:
        return (after[:, 0] - x[:, 0]) * np.cos(x[:, -1]) + (after[:, 1] - x[:, 1]) * np.sin(x[:, -1])

    def govern(self, x: np.ndarray, u: np.ndarray, speed: float) -> np.ndarray:
        if self._order == 1:
            return u
        return np.column_stack([u[:, 0].clip((-speed - x[:, 2]) / self._dt, (speed - x[:, 2]) / self._dt), u[:, 1]])


@compiled
def _brake_straight(x: np.ndarray, wind: np.ndarray, rate: float, dt: float) -> np.ndarray:
    u, dim = np.empty(wind.shape), wind.shape[1]
    for b in range(len(x)):
        seconds = dt
        for a in range(dim):
            seconds = max(seconds, abs(x[b, dim + a] + wind[b, a]) / rate)
        for a in range(dim):
            u[b, a] = -(x[b, dim + a] + wind[b, a]) / seconds
    return u


@compiled
def _brake_ahead(x: np.ndarray, wind: np.ndarray, order: int, rate: float, turn: float, dt: float) -> np.ndarray:
    u = np.zeros((len(x), 2))
    for b in range(len(x)):
        along, across = 0.0, 0.0
        if wind[b, 0] or wind[b, 1]:
            cos, sin = math.cos(x[b, -1]), math.sin(x[b, -1])
            along, across = wind[b, 0] * cos + wind[b, 1] * sin, wind[b, 1] * cos - wind[b, 0] * sin
        wanted = -along if order == 1 else -(x[b, 2] + along) / dt
        u[b, 0] = min(max(wanted, -rate), rate)
        if across and (order == 1 or abs(wanted) * dt <= rate * dt + math.hypot(along, across)):
            off = math.atan(across / along) if along else math.pi / 2
            u[b, 1] = min(max(off / dt, -turn), turn)
    return u
