"""The backup of the paper's UAV, which has a speed and a heading. docs/guard.md derives its tube."""

import math
from typing import NamedTuple

import numpy as np

from ....core.compiler.graph import ZERO, Node, make, parameter
from ....envs import Model
from ....envs.models.base import STOPS
from ...routing.steering import direction, in_body_frame
from .backup import Uncertainty
from .gears import GearedStop, govern
from .stopping import STEEPEST, Holding
from .tubes import CLIPPED, KICK, POSITION, VELOCITY, Loops, loops_of, quantile

_TURN = 0.8  # the share of the turn rate with which a reference turns into the wind
_BRAKING, _PROVED = 200, 50  # steps for which the odometer is held: at most while it brakes, and then at rest
_WIDEST = 0.7  # body radii, the most to which the proof may widen a tube at rest
_SWING = 0.7  # rad that a vehicle turns, in effect, before it pushes against a change of the wind
_SPARE = 1.1  # times the estimate of a tube that is not proved
_FORESEEN = 0.5  # the share of an estimated wind that counts too, as the vehicle may turn into it late
_CALM = 0.01  # the share of the wind below which it hardly steers, as rounding would make it spin


class _BrakeAhead(NamedTuple):
    """At the rate in m/s², and as straight over the ground as its turn rate allows, so that it turns into a wind."""

    turn: float  # rad/s
    dt: float  # s

    def __call__(self, x: list[Node], wind: list[Node], rate: Node) -> list[Node]:
        turn, dt = parameter(self.turn), parameter(self.dt)
        cos, sin = x[3].cos(), x[3].sin()
        along, across = x[2] + wind[0] * cos + wind[1] * sin, wind[1] * cos - wind[0] * sin  # over the ground
        if across is ZERO:
            return [(-along / dt).clamp(-rate, rate), ZERO]
        share = rate * dt / (along * along + across * across).sqrt().maximum(rate * dt)
        ahead, aside = x[2] - share * along, -share * across  # the next velocity through the air
        angle = make("atan2", aside.where(ahead >= 0, -aside), ahead.abs()).clamp(-turn * dt, turn * dt)
        return [((ahead * angle.cos() + aside * angle.sin() - x[2]) / dt).clamp(-rate, rate), angle / dt]


class HeadingStop(GearedStop):
    """It brakes straight ahead, and in a wind comes to face it, or away.

    In still air it holds its odometer and its heading, which is proved, but lets it creep sideways. So after a while it
    steers back instead, and from the start in a wind or if it may creep far. That tube is measured.
    """

    def __init__(self, model: Model, given: Uncertainty) -> None:
        turn, heading = min(model.limits[1], STEEPEST / given.dt), _HeadingHold.of(model, given)
        self._dt, self._limits, self._turn_gain = given.dt, np.array(model.limits), heading.gain / given.dt
        self.law, self._calm = _BrakeAhead(_TURN * turn, given.dt), _CALM * given.wind

        braking = min(2 * min(model.top_speed, given.speed) / (model.limits[0] * given.dt), _BRAKING)
        ages, vehicle = 2 * given.delay + math.ceil(braking) + _PROVED, (model.limits[0], model.top_speed, given)
        z, widest = float(quantile(given, 2, 4 * ages)), _WIDEST * model.radius or math.inf
        self.spread = z * heading.total + math.sqrt(ages) * heading.deviation**2 / 2
        if not given.wind:
            loops = loops_of(model.sigma[0], 2, given, limited=True)
            tube = loops.bounds[:, POSITION] + _creep(loops, heading, ages, z, model, given)
            self.choose_gears(loops, tube, *vehicle)

        self.measured = bool(given.wind or self.radius[0, -1] > widest)
        self.lasts = math.inf if self.measured else ages - given.delay - 1
        if self.measured:
            loops = loops_of(model.sigma[0], 2, given, limited=False, strict=False)
            least = 0.0 if given.wind else widest  # so that more noise does not make the tube narrower
            tube = np.hypot(_SPARE * loops.bounds[:, POSITION], _swing(loops, turn, given))
            self.choose_gears(loops, tube.clip(min=least), *vehicle)
            self.unproved = "the tube of a uav is only measured in wind, or with this much noise and delay"
        if self.window.wind:
            self.steps += math.ceil(math.pi / 2 / (_TURN * turn * given.dt))
            self.steps += math.ceil(given.wind / (self.rates[0] * given.dt)) + 1

    def hold(self, holding: Holding) -> np.ndarray:
        (kp, kv), error = self._gains[holding.gear].T, holding.state - holding.reference
        brake = self.brake_in(holding.gear, holding.reference, holding.wind)
        straight = brake - np.column_stack([kp * holding.ahead + kv * error[:, 2], self._turn_gain * error[:, 3]])
        return np.where(holding.expired[:, None] | self.measured, self._steer_back(holding, brake), straight)

    def _steer_back(self, holding: Holding, brake: np.ndarray) -> np.ndarray:
        """Toward the velocity through the air that would undo the error, forwards or backwards."""
        (kp, kv), x, reference = self._gains[holding.gear].T, holding.state, holding.reference
        wanted = reference[:, 2:3] * direction(reference) + holding.wind - holding.wind_now
        along, across = in_body_frame(x, wanted - (kp / kv)[:, None] * (x - reference)[:, :2])
        thrust = brake[:, 0] * np.cos(x[:, 3] - reference[:, 3]) + kv * (along - x[:, 2])
        turn = brake[:, 1] + np.arctan2(np.where(along < 0, -across, across), abs(along) + self._calm) / self._dt
        return np.column_stack([thrust, turn]).clip(-self._limits, self._limits)

    def odometer(self, x: np.ndarray, after: np.ndarray) -> np.ndarray:
        return x[:, 2] * self._dt

    def govern(self, x: np.ndarray, u: np.ndarray, speed: float | np.ndarray) -> np.ndarray:
        govern(x, u := u.copy(), 2, 1, np.full(len(u), speed), self._dt)
        return u


class _HeadingHold(NamedTuple):
    """The strongest feedback on the heading that stays within the turn rate, and the error that it leaves, rad."""

    gain: float  # the share of an error that one step removes
    deviation: float
    total: float  # the sum of the responses to one step's noise

    @classmethod
    def of(cls, model: Model, given: Uncertainty) -> "_HeadingHold":
        noise, limit = model.sigma[1] * math.sqrt(given.dt), model.limits[1] * given.dt
        gain = min(1.0, 2 / (1 + (float(quantile(given, 1, 8)) * noise / limit) ** 2))
        return cls(gain, noise * math.sqrt(given.delay + 1 / (gain * (2 - gain))), noise * (given.delay + 1 / gain))


def _swing(loops: Loops, turn_rate: float, given: Uncertainty) -> np.ndarray:
    """[Q], m that the unforeseen part of a wind blows it sideways while it turns."""
    steady, gust = given.wind - given.gusts(2), given.gusts(2)
    veering = 2 * gust * gust / (gust + steady) if gust else 0.0  # in a steady wind it need not turn far
    unforeseen = steady * np.where([window.wind for window in loops.windows], _FORESEEN, 1.0)
    return np.asarray(_SWING * (unforeseen + veering) / turn_rate)


def _creep(loops: Loops, heading: _HeadingHold, ages: int, z: float, model: Model, given: Uncertainty) -> np.ndarray:
    """[Q], m that the errors of its moves add in so many ages, as it still turns at first, and its heading is noisy."""
    blind = np.arange(given.delay + 1)
    corner = np.minimum(2, (given.delay + 1 - blind) * model.limits[1] * given.dt) @ np.sqrt(blind)
    misdirection = math.sqrt(ages) * heading.deviation + z * heading.total
    moves = (z + CLIPPED * math.sqrt(ages) * loops.saturating) * loops.total[:, KICK, VELOCITY]
    return np.asarray(loops.kick * (z * corner + moves * misdirection))


STOPS["heading"] = HeadingStop
