"""How far noise takes a chain of integrators from its reference, under linear feedback through a delay."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ....core.compiling import compiled
from .backup import Uncertainty

_RESERVE = 0.65  # the largest share of a control's limit that feedback may take from braking
_STOPPING = 0.1  # metres of tube that one metre of stopping distance is worth, in the choice of gains
_STEPS = 3, 200  # to stop from the top speed: without a control limit, and at most without a speed limit


class Tube(NamedTuple):
    """Bounds by age, [steps + 1], on the errors of one chain. Each fails with one event's share of the risk."""

    gains: np.ndarray  # [2], on the errors in position and velocity
    position: np.ndarray
    velocity: np.ndarray
    reserve: float  # a bound on the feedback, at all ages
    response: np.ndarray  # [steps + 1], of the position to one standard deviation of one step's noise


def _tube(order: int, gains: tuple[float, float], sigma: float, z: np.ndarray, given: Uncertainty) -> Tube:
    """For a control with noise `sigma` that sets the position's `order`-th derivative, at quantiles `z` by age."""
    kick = sigma * math.sqrt(given.dt)

    def response(position: float, velocity: float, blind: int) -> np.ndarray:
        return _response(order, *gains, position, velocity, blind, given.dt, given.steps)

    noise = response(kick * (order == 1), kick * (order == 2), given.delay)
    variance, bias = (noise**2).cumsum(1), np.zeros_like(noise)
    if error := given.position_noise:  # it misplaces the reference, and misleads each later control
        push = given.dt * gains[0] * error
        variance += (response(error, 0.0, given.delay) ** 2).max(1, keepdims=True)
        variance += (response(push * (order == 1), push * (order == 2), 0) ** 2).sum(1, keepdims=True)
        variance[2] += (gains[0] * error) ** 2
    if given.slip:
        bias = np.abs(response(given.slip * given.dt, 0.0, given.delay)).cumsum(1)
    position, velocity, feedback = np.maximum.accumulate(z * np.sqrt(variance) + bias, 1)
    return Tube(np.array(gains), position, velocity, float(feedback[-1]), noise[0])


@compiled
def _response(order: int, kp: float, kv: float, p: float, v: float, blind: int, dt: float, steps: int) -> np.ndarray:
    """Position, velocity and feedback [3, steps + 1], from an error at age 1 that goes unanswered for `blind` steps."""
    out = np.zeros((3, steps + 1))
    for age in range(1, steps + 1):
        feedback = -(kp * p + kv * v) if age > blind else 0.0
        out[0, age], out[1, age], out[2, age] = p, v, feedback
        p, v = (p + dt * v, v + dt * feedback) if order == 2 else (p + dt * feedback, 0.0)
        if abs(p) + abs(v) < 1e-30:
            break
    return out


def first_order(sigma: float, limit: float, given: Uncertainty) -> tuple[Tube, bool]:
    """The tightest tube of an integrator whose feedback stays within `limit`, and whether there is one."""
    for share in (1.0, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05):
        found = _tube(1, (share / given.dt, 0.0), sigma, given.quantiles(1), given)
        if found.reserve <= limit:
            return found, True
    return found, False


class Braking(NamedTuple):
    """How a double integrator shares its control between braking and feedback."""

    tube: Tube
    rate: float  # m/s², left for braking
    speed: np.ndarray  # [steps + 1], m/s by age, below which the speed limit does not act
    steps: int  # to stop from the top speed
    fits: bool  # whether the feedback stays within the control limit


@functools.lru_cache(16)
def second_order(sigma: float, limit: float, top_speed: float, dimensions: int, given: Uncertainty) -> Braking:
    """The gains, from a grid, that best trade the tube's width against the distance to stop."""
    top, z = top_speed if top_speed < math.inf else given.speed, given.quantiles(dimensions)
    rates = np.geomspace(0.02, 0.7, 24) / given.dt
    gains = [(rate * rate, 2 * damping * rate) for rate in rates for damping in (0.55, 0.7, 0.85, 1.0)]
    tubes = [_tube(2, pair, sigma, z, given) for pair in gains]

    def braking(tube: Tube) -> float:
        return max(limit - tube.reserve, (1 - _RESERVE) * limit) if limit < math.inf else top / (_STEPS[0] * given.dt)

    fitting = [tube for tube in tubes if tube.reserve <= _RESERVE * limit and tube.velocity[-1] < top_speed / 2]
    best = min(fitting or tubes, key=lambda tube: tube.position[-1] + _STOPPING * top**2 / (2 * braking(tube)))
    rate = braking(best)
    if top_speed < math.inf:
        speed = top - (best.velocity if fitting else 0 * best.velocity)
    else:
        top = min(top, _STEPS[1] * rate * given.dt)
        speed = np.full(len(z), top)
    return Braking(best, rate, speed, math.ceil((top + given.wind) / (rate * given.dt)), bool(fitting))


def with_heading(
    along: Tube, heading: Tube, turn_rate: float, steps: int, given: Uncertainty
) -> tuple[np.ndarray, float]:
    """The `radius` and `spread` of a vehicle that holds its odometer and its heading, and stops in so many steps.

    docs/guard.md derives the terms of its position error: the odometer's, the corner's, the sideways one, the bend's.
    """
    ages, z, blind = np.arange(given.steps + 1), given.quantiles(2), slice(given.delay + 1)
    moves = np.diff(along.response)  # what one step's noise adds to each later move
    jitter = np.sqrt(ages * (moves**2).sum()) + z * np.abs(moves).sum()  # bounds ‖m̃‖₂
    turns = np.minimum(2, (given.delay + 1 - ages[:-1][blind]) * turn_rate * given.dt)  # bounds |hₖ − h|
    corner = given.quantiles(1)[-1] * (turns * np.sqrt((moves**2).cumsum())[blind]).sum()
    sideways, bend = z[-1] * np.abs(heading.response).sum(), heading.position[-1] ** 2 / 2
    radius = along.position + (ages > 0) * (corner + (sideways + bend * np.sqrt(ages)) * jitter)
    return radius, sideways + bend * math.sqrt(steps + given.delay + 1)
