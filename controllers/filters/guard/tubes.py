"""How far disturbances take a double integrator from its reference, under linear feedback through a delay.

Here the unit of time is the step, so a velocity is in m a step. docs/guard.md derives the bounds.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr

from ....core.compiling import compiled
from ....envs.conditions import GUST_LIMIT
from .backup import Uncertainty
from .observer import Window

#: What disturbs it: noise in its velocity; a wind that is not estimated; a change of one that is; the error of a
#: reading; and the errors of the estimates of the position and the wind at age 0.
KICK, WIND, GUST, READING, FIRST_POSITION, FIRST_WIND = CAUSES = range(6)
#: The errors that are bounded. The velocity is that over the ground.
POSITION, VELOCITY, FEEDBACK, AIRSPEED = range(4)
#: The most loops that one vehicle chooses from, which share the risk.
GEARS = 4

_READINGS = (2, 3, 5, 8, 16, 32)  # that a window may have
_DAMPINGS = (0.6, 0.75, 1.0, 1.4)
_SPACING = 1.15  # between the rates of two loops
_SLOWEST = 3e-4  # rate, a step
CLIPPED = 0.6  # deviations, a bound on the mean of a kick that the speed limit cuts
_OFTEN = 3.0  # deviations of the feedback that are within the control limit, where that need not be proved
_SETTLED = 25.0  # time constants, after which a response is over


def chance(given: Uncertainty, events: np.ndarray | float) -> np.ndarray | float:
    """The risk of one of so many events in each step. Each of three kinds of event has 0.3 of the whole."""
    return 0.3 * given.risk / (given.steps * events)


def quantile(given: Uncertainty, dimensions: int, events: np.ndarray | float) -> np.ndarray:
    """The length that a standard normal vector exceeds with half the `chance` of one of so many events in each gear."""
    return np.sqrt(chdtri(dimensions, chance(given, 2 * GEARS * events)))


class _Sizes(NamedTuple):
    """Of each cause in each loop, [Q, 6]."""

    deviation: np.ndarray  # of the part that is random, and new in each step
    bias: np.ndarray  # a bound on the rest, in each step
    initial: np.ndarray  # a bound on a cause that comes only once


class Loops:
    """Q candidates for the closed loop: feedback gains, and a window for the observer.

    The acceleration has noise of `sigma` on each of so many `dimensions`, and the velocity may be `limited` to a ball.
    Unless it is `strict`, it takes the gusts for Gaussian and all causes for independent, so its bounds are estimates.
    """

    def __init__(
        self, sigma: float, dimensions: int, given: Uncertainty, *, limited: bool, strict: bool = True
    ) -> None:
        self._dimensions, self._given, self._strict, self.kick = dimensions, given, strict, sigma * given.dt**1.5
        pairs = list(itertools.product(_windows(given), _gains(given.steps)))
        plain = limited and sigma and not (given.delay or given.wind or given.position_noise)
        again = [(window, gains) for window, gains in pairs if plain and gains[1] <= 1]
        #: bool [Q], the loops that allow for noise that takes the vehicle to its speed limit
        self.saturating, pairs = np.arange(len(pairs) + len(again)) >= len(pairs), pairs + again
        #: Each loop's window, and its gains [Q, 2] on the errors in position and velocity.
        self.windows, self.gains = [window for window, _ in pairs], np.array([gains for _, gains in pairs])
        self._all_gains = np.array([(*gains, *window.gains(window.readings)) for window, gains in pairs])
        #: [Q, 6, 4] each: the root of the sum of squares, the sum and the peak of each error's response to each cause
        self.root, self.total, self.peak = _norms(self._all_gains, given.delay, given.steps)

        events = 2 * (given.delay + 4 + dimensions)
        z, on_axis = (float(quantile(given, count, events)) for count in (dimensions, 1))
        if not strict:
            z, on_axis = math.sqrt(chdtri(dimensions, given.risk / given.steps)), _OFTEN
        self._sizes, bounds = self._bounds(dimensions, z)
        #: [Q], a bound on the error of the position's estimate
        self.misplaced = self._sizes.initial[:, FIRST_POSITION]
        slip = 2 * given.gusts(dimensions) * given.dt + self._sizes.initial[:, FIRST_WIND]  # of an estimate at age 0
        bounds[:, FEEDBACK] = self._bounds(1, on_axis)[1][:, FEEDBACK]
        bounds[:, AIRSPEED] = bounds[:, VELOCITY] + slip * [window.wind for window in self.windows]
        #: [Q, 4], on the errors of each loop at all ages. That of the feedback is for each axis.
        self.bounds = bounds

    def by_age(self, loop: int) -> np.ndarray:
        """[4, ages], the bounds of one loop. They never fall, and the last holds for all later ages.

        That of the airspeed is how far a reference must keep below the speed limit.
        """
        given, lasting = self._given, self.bounds[loop, :, None]
        response = abs(_responses(self._all_gains[loop], given.delay, given.steps))
        response[FIRST_POSITION, POSITION] = response[FIRST_POSITION, POSITION].max()  # an odometer never answers it
        deviation, bias, initial = (size[loop, :, None, None] for size in self._sizes)
        ages = np.arange(response.shape[2]).clip(min=1)
        z = quantile(given, self._dimensions, (given.delay + 2) * ages * (ages + 1.0))
        random = z * np.sqrt(((deviation * response) ** 2).cumsum(2).sum(0))
        young = random + (bias * response.cumsum(2) + initial * response).sum(0)
        young[POSITION, 0] = self.misplaced[loop]
        found = np.hstack([np.minimum(np.maximum.accumulate(young, 1), lasting), lasting])
        if self.saturating[loop]:  # only the feedback must not push the vehicle to the limit
            found[AIRSPEED] = np.divide(*self.gains[loop]) * np.hstack([0, found[POSITION, :-2], lasting[POSITION]])
        return found

    def _bounds(self, dimensions: int, z: float) -> tuple[_Sizes, np.ndarray]:
        """On vectors of so many dimensions: the causes, and the errors [Q, 4]."""
        each = functools.cache(lambda window: self._sizes_with(window, dimensions, z))
        sizes = _Sizes(*np.stack([each(window) for window in self.windows], 1))
        sizes.bias[self.saturating, KICK] = CLIPPED * self.kick
        deviation, bias, initial = (size[..., None] for size in sizes)
        initial = initial * bool(self._given.position_noise)  # or else all there is at age 0 is one more `GUST`
        random = z * np.linalg.norm(deviation * self.root, axis=1)
        if not self._strict:
            return sizes, np.hypot(random, np.linalg.norm(initial * self.peak, axis=1)) + (bias * self.total).sum(1)
        return sizes, random + (bias * self.total + initial * self.peak).sum(1)

    def _sizes_with(self, window: Window, dimensions: int, z: float) -> np.ndarray:
        """One loop's row of `_Sizes`, [3, 6]."""
        given, (read, random, bounded) = self._given, window.errors()
        gust, kept = given.gust * given.dt, math.exp(-given.dt / given.gust_time)
        deviation, bias, initial = sizes = np.zeros((3, len(CAUSES)))
        deviation[[KICK, READING]] = self.kick, given.position_noise
        if window.wind:
            deviation[GUST] = gust * math.sqrt(1 - kept**2)
            bias[GUST] = self._strict * math.sqrt(dimensions) * gust * _pull(kept)
        else:
            bias[WIND] = (given.wind - given.gusts(self._dimensions) + given.gusts(dimensions)) * given.dt
        spread = np.hypot(given.position_noise * read, deviation[GUST] * random)
        initial[[FIRST_POSITION, FIRST_WIND]] = z * spread + bias.sum() * bounded
        return sizes


#: `Loops`, made once for all batches of a job.
loops_of = functools.lru_cache(8)(Loops)


def _pull(kept: float) -> float:
    """The largest mean change of a gust in a step, in deviations. That is at its cut-off, where it can only fall."""
    fall, change = GUST_LIMIT * (1 - kept), math.sqrt(1 - kept**2)
    return fall * float(ndtr(fall / change)) + change * math.exp(-((fall / change) ** 2) / 2) / math.sqrt(2 * math.pi)


def _windows(given: Uncertainty) -> list[Window]:
    readings = _READINGS if given.position_noise else _READINGS[:1]
    if not given.wind:
        return [Window(), *map(Window, readings if given.position_noise else ())]
    return [Window(), *(Window(count, wind=True) for count in readings)]


def _gains(steps: int) -> list[tuple[float, float]]:
    """Stable ones, from those that end an error at once to those that take the whole episode."""
    rates = _SPACING ** -np.arange(math.log(min(3 * steps, 1 / _SLOWEST), _SPACING))
    pairs = [(rate * rate, 2 * damping * rate) for rate, damping in itertools.product(rates, _DAMPINGS)]
    return [(kp, kv) for kp, kv in pairs if kv < 1.6 + kp / 2]


@compiled
def _norms(gains: np.ndarray, delay: int, steps: int) -> np.ndarray:
    """Of the responses of loops with `gains` [Q, 4], over all ages: [3, Q, 6, 4]."""
    norms = np.zeros((3, len(gains), 6, 4))
    for q in range(len(gains)):
        response = _responses(gains[q], delay, steps)
        for cause, error in np.ndindex(6, 4):
            squares, total, peak = 0.0, 0.0, 0.0
            for value in response[cause, error]:
                squares, total, peak = squares + value * value, total + abs(value), max(peak, abs(value))
            norms[0, q, cause, error], norms[1, q, cause, error] = math.sqrt(squares), total
            norms[2, q, cause, error] = peak
    return norms


@compiled
def _responses(gains: np.ndarray, delay: int, steps: int) -> np.ndarray:
    """The errors [6, 4, ages] after each cause of size 1, until all have died away or the episode is over.

    The `gains` are the feedback's two, and the observer's.
    """
    kp, kv, alpha, beta = gains[0], gains[1], gains[2], gains[3]
    # At age 1: the errors of the position and the airspeed, those of the two estimates, and the change of the wind.
    causes = (
        (0.0, 1.0, 0.0, 0.0, 0.0),
        (1.0, 0.0, alpha - 1, beta, 0.0),
        (0.0, 0.0, 0.0, -1.0, 1.0),
        (0.0, 0.0, alpha, beta, 0.0),
        (-1.0, 0.0, 1 - alpha, -beta, 0.0),
        (1.0, 0.0, alpha - 1, beta - 1, 1.0),
    )
    decay = min(_decay(kp, kv), _decay(beta, alpha + beta) if beta else alpha)
    out = np.zeros((6, 4, min(steps, 2 * delay + 3 + math.ceil(_SETTLED / decay)) + 1))
    for cause in range(6):
        _respond(kp, kv, alpha, beta, delay, causes[cause], out[cause])
    return out


@compiled
def _decay(kp: float, kv: float) -> float:
    """1 less the size of the largest pole of a double integrator with these gains."""
    spread = kv * kv / 4 - kp
    return 1 - (math.sqrt(1 - kv + kp) if spread < 0 else abs(1 - kv / 2) + math.sqrt(spread))


@compiled
def _respond(kp: float, kv: float, alpha: float, beta: float, delay: int, first: tuple, out: np.ndarray) -> None:
    """Write the errors [4, ages] from their values at age 1."""
    position, airspeed, misplaced, misjudged, wind = first
    queue, pending, moment = (
        np.zeros(delay + 1),
        0.0,
        0.0,
    )  # the feedback on its way, its sum, and how far it will carry
    for age in range(1, out.shape[1]):
        believed = airspeed + wind + misjudged
        feedback = -kp * (position + misplaced + delay * believed + moment) - kv * (believed + pending)
        out[POSITION, age], out[VELOCITY, age] = position, airspeed + wind
        out[FEEDBACK, age], out[AIRSPEED, age] = feedback, airspeed

        queue[age % len(queue)] = feedback
        due = queue[(age + 1) % len(queue)]
        moment, pending = moment + pending - delay * due, pending + feedback - due
        position, airspeed = position + airspeed + wind, airspeed + due
        misplaced, misjudged = (1 - alpha) * (misplaced + misjudged), misjudged - beta * (misplaced + misjudged)
