"""Draws a vehicle that could exist, a step that suits it, and its conditions."""

import math
from dataclasses import replace
from typing import NamedTuple

from .dice import Dice, rounded
from .needs import Vehicle

_Range = tuple[float, float]


class _Kind(NamedTuple):
    models: tuple[str, ...]
    radius: _Range  # m
    speed: _Range  # m/s
    acceleration: _Range  # m/s²
    turn_rate: _Range  # rad/s


_FLYING = ("point_mass", "point_mass", "point_mass_3d", "point_mass_3d", "uav")
_DRIVING = ("unicycle", "unicycle", "unicycle", "unicycle", "uav")
_KINDS = {
    "micro drone": _Kind(_FLYING, (0.05, 0.1), (0.5, 2), (2, 6), (3, 6)),
    "racer": _Kind(_FLYING, (0.12, 0.25), (4, 10), (8, 18), (3, 8)),
    "camera drone": _Kind(_FLYING, (0.25, 0.7), (2, 8), (2, 5), (1.5, 3)),
    "cargo craft": _Kind(_FLYING, (0.8, 1.5), (5, 14), (1.5, 3.5), (0.6, 1.5)),
    "rover": _Kind(_DRIVING, (0.1, 0.25), (0.2, 0.6), (0.5, 1.5), (1.5, 3)),
    "cart": _Kind(_DRIVING, (0.3, 0.7), (0.8, 2), (0.5, 1.5), (0.8, 1.6)),
}
_STEPS = (0.2, 0.1, 0.05, 0.025, 0.02, 0.01)  # s
_CHANCES = {"control noise": 0.6, "wind": 0.35, "gusts": 0.25, "position noise": 0.3}


def draw_vehicle(dice: Dice) -> Vehicle:
    """With its conditions, each of which is off or between a fifth of its strongest and all of it."""
    vehicle = _draw_body(dice)
    dim = 3 if vehicle.model == "point_mass_3d" else 2
    if dice.chance(0.4):
        steps = dice.pick(range(1, round(vehicle.strongest()["delay"] / vehicle.dt) + 1))
        vehicle = replace(vehicle, delay=rounded(steps * vehicle.dt))
    most = vehicle.strongest()
    dose = {key: most[key] * dice.between(0.2, 1) if dice.chance(chance) else 0.0 for key, chance in _CHANCES.items()}
    return replace(
        vehicle,
        noise=rounded(dose["control noise"], 2),
        wind=_blowing(dice, dose["wind"], dim) if dose["wind"] else (),
        gust=rounded(dose["gusts"], 2),
        position_noise=rounded(dose["position noise"], 2),
    )


def _draw_body(dice: Dice) -> Vehicle:
    kind = dice.pick(list(_KINDS.values()))
    model = dice.pick(kind.models)
    radius, speed, acceleration, turn_rate = (rounded(dice.between(*limits)) for limits in kind[1:])
    acceleration = math.inf if model == "unicycle" else acceleration
    turn_rate = turn_rate if model in ("uav", "unicycle") else math.inf
    body = Vehicle(model=model, radius=radius, speed=speed, acceleration=acceleration, turn_rate=turn_rate, dt=0)
    longest, second = [dt for dt in _STEPS if _suits(body, dt)][:2]
    return replace(body, dt=dice.pick((longest, longest, second)))


def _suits(body: Vehicle, dt: float) -> bool:
    """Whether one step is short against the body: in its travel, in what its thrust adds, and in its turn."""
    pushed = body.acceleration == math.inf or body.acceleration * dt * dt <= 0.2 * body.radius
    return body.speed * dt <= 2 * body.radius and pushed and (body.turn_rate == math.inf or body.turn_rate * dt <= 0.4)


def _blowing(dice: Dice, speed: float, dim: int) -> tuple[float, ...]:
    """A level wind with this speed along one axis, and at most that along the other."""
    level = [speed * dice.pick((-1, 1)), speed * dice.between(-1, 1)][:: dice.pick((-1, 1))]
    return tuple(rounded(part, 2) for part in [*level, 0.0][:dim])
