"""The unicycle's backup. docs/guard.md derives its tube; lengths are in m, and the unit of time is the step."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ....core.compiler.graph import ZERO, Node
from ....envs import Model
from ....envs.models.base import STOPS
from ...routing.steering import direction, in_body_frame
from .backup import Uncertainty
from .stopping import STEEPEST, WEAK, Holding, Stop
from .tubes import chance, quantile

_GAINS = np.geomspace(1, 0.002, 28)
_SHARPNESS = 1 - np.geomspace(0.9, 0.05, 10)  # shares of the largest λ at which the moment is finite
_LEADS = 40  # rounds in which a lead may grow to what it needs


class _Halt(NamedTuple):
    def __call__(self, x: list[Node], wind: list[Node], rate: Node) -> list[Node]:
        return [ZERO, ZERO]


class PivotStop(Stop):
    """A unicycle stops at once, and holds its pivot: a point ahead of it, which it can move in any direction.

    It may swing round that point, as a boat does round its anchor. It needs no estimate of the wind.
    """

    steps, law = 1, _Halt()

    def __init__(self, model: Model, given: Uncertainty) -> None:
        top = model.top_speed if model.top_speed < math.inf else given.speed
        hold = _holds_of(model.sigma, model.limits[1], top * given.dt, given)
        best = int(np.where(hold.excess <= max(hold.excess.min(), 1), hold.lead + hold.error, np.inf).argmin())
        self.lead, self.misplaced = float(hold.lead[best]), given.position_error(2)
        self._dt, self._gains, self.radius = given.dt, hold.gains[:, best], self.lead + hold.by_age(best)
        if top < model.top_speed:
            self.speed = np.array([top])
        if hold.excess[best] > 1:
            self.unproved = WEAK

    def hold(self, holding: Holding) -> np.ndarray:
        pivot, anchor = (x[:, :2] + self.lead * direction(x) for x in (holding.state, holding.reference))
        along, across = self._gains[:, None] * in_body_frame(holding.state, anchor - pivot)
        turn = np.arcsin((across / (self.lead if self.lead > 1e-12 else math.inf)).clip(-1, 1))
        return np.column_stack([along + self.lead * (1 - np.cos(turn)), turn]) / self._dt

    def govern(self, x: np.ndarray, u: np.ndarray, speed: float) -> np.ndarray:
        return u.clip([-speed, -np.inf], [speed, np.inf])


class _Holds:
    """Q ways to hold the pivot, of a unicycle that moves at most so far in a step."""

    def __init__(self, noise: tuple[float, ...], turn_rate: float, stride: float, given: Uncertainty) -> None:
        self._given, self._stride = given, stride
        self._thrust, self._wobble = (sigma * math.sqrt(given.dt) for sigma in noise)
        self._skew = math.sin(min(given.delay * turn_rate * given.dt if given.delay else 0, math.pi / 2))
        along, across, sharpness = (part.ravel() for part in np.meshgrid(_GAINS[:16], _GAINS, _SHARPNESS))
        #: [2, Q], along the heading and across it
        self.gains, self._sharpness = np.stack([along, across])[:, across <= along], sharpness[across <= along]

        turn, reading = min(turn_rate * given.dt, STEEPEST), given.position_error(2)
        #: [Q] each: the pivot's distance from the centre; and a bound on its error
        self.lead = needed = np.zeros(len(self._sharpness))
        for _ in range(_LEADS):
            self.lead = np.where(needed > self.lead, 1.001 * needed, self.lead)
            predicted, self.error = self._errors()
            push = self.gains * (predicted + reading)
            needed = np.minimum(push[1] / math.sin(turn), 1e9 * stride)
        #: [Q], the most that it asks of a control, as a share of the limit
        self.excess = np.maximum((push[0] + self.lead * (1 - math.cos(turn))) / stride, 2.0 * (needed > self.lead))

    def by_age(self, hold: int) -> np.ndarray:
        """Bounds on the error of one hold: until feedback takes effect, and then for all later ages."""
        given, (swing, bias) = self._given, self._disturbances()
        ages = np.arange(given.delay + 2)
        deviation = np.sqrt(given.position_noise**2 + ages * (self._thrust**2 + swing[hold] ** 2))
        young = quantile(given, 2, len(ages)) * deviation + ages * bias[hold]
        return np.maximum.accumulate(np.append(young, self.error[hold]))

    def _disturbances(self) -> tuple[np.ndarray, np.ndarray]:
        """[Q] each, of the predicted pivot in a step: the deviation from the heading's noise, and the most bias."""
        lever = self.lead + self._given.delay * self._stride
        return self._wobble * lever, self._given.wind * self._given.dt + self._wobble**2 / 2 * lever

    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        """[Q] each, bounds on the errors of the predicted pivot and of the true one, by the moment E exp(λ·error²)."""
        given, (swing, bias), kept = self._given, self._disturbances(), (1 - self.gains) ** 2
        rest, unanswered = swing**2 + (self.gains * given.position_noise) ** 2, self._thrust**2 + swing**2
        first = unanswered + given.position_noise**2
        # The speed's noise has one direction, up to the skew off the heading. Its two extremes are the worst.
        thrusts = self._thrust**2 * np.array([[1, 0], [1 - self._skew**2, self._skew**2]])[..., None]

        least = np.maximum(_largest_eigenvalue(rest / (1 - kept), thrusts / (1 - kept)), first)
        scale = least / self._sharpness + 1e-300  # 1 / 2λ
        diagonal = 1 - rest / scale
        remainder = 1 - (thrusts / scale / diagonal).sum(1, keepdims=True)
        shrink = 1 - _largest_eigenvalue(kept / diagonal, kept * thrusts / scale / diagonal**2 / remainder)
        settled = -np.log(diagonal.prod(0) * remainder.min(0)[0]) / 2 / shrink
        exponent = np.logaddexp(settled, -np.log((1 - first / scale) * shrink)) - math.log(chance(given, 2))
        wider = scale + given.delay * unanswered
        predicted, true = np.sqrt(2 * scale * exponent), np.sqrt(2 * wider * (exponent + np.log(wider / scale)))
        return predicted + bias / self.gains[1], true + bias * (1 / self.gains[1] + given.delay)


def _largest_eigenvalue(diagonal: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """[Q], of a `diagonal` [2, Q] plus v·vᵀ, over several v whose entries have these `squares` [V, 2, Q]."""
    p, q = (diagonal + squares).swapaxes(0, 1)
    return np.asarray(((p + q) / 2 + np.sqrt((p - q) ** 2 / 4 + squares.prod(1))).max(0))


_holds_of = functools.lru_cache(8)(_Holds)  # made once for all batches of a job
STOPS["pivot"] = PivotStop
