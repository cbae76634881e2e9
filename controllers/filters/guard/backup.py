"""What a model gives the guard: a way to stop and stay, and the tube that holds it meanwhile. See docs/guard.md."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ....envs.conditions import GUST_LIMIT


class Uncertainty(NamedTuple):
    """What a backup must stand. An age is the number of steps since the backup was chosen."""

    dt: float  # s
    steps: int  # in an episode
    delay: int  # steps until a control takes effect
    wind: float  # m/s, a bound on the wind
    slip: float  # m/s, a bound on the error of the wind that `brake` is given
    position_noise: float  # m, the standard deviation of each observed coordinate
    risk: float  # the chance, for one agent in one episode, that any of its tubes may fail
    speed: float  # m/s, the speed to allow for where the model has no limit, or cannot reach it
    gust: float = 0.0  # m/s, the standard deviation of the gusts on each axis
    gust_time: float = 1.0  # s, their correlation time
    averaging: int = 1  # steps over which the wind is averaged for `slip`

    def quantiles(self, dimensions: int) -> np.ndarray:
        """[steps + 1]: for each age, the length that a standard normal vector exceeds with one event's share of `risk`.

        Each step's backup has up to 2·delay + 9 events at each age. Young ages get more, as they set the top speed.
        """
        share = (0.5 ** np.arange(self.steps + 1).clip(min=1) + 1 / self.steps) / 2
        chances, age = np.unique(self.risk * share / (self.steps * (2 * self.delay + 9)), return_inverse=True)
        return np.sqrt(chdtri(dimensions, chances))[age]

    def gusts(self, dimensions: int) -> float:
        """m/s, a bound on a gust."""
        return GUST_LIMIT * self.gust * dimensions**0.5

    def position_error(self, dimensions: int) -> float:
        """m, a bound on the error of an observed position."""
        return self.position_noise * float(self.quantiles(dimensions)[0]) if self.position_noise else 0.0


class Backup(ABC):
    """A manoeuvre that ends at rest over the ground. Arrays are NumPy float64, with a row for each of B vehicles.

    The guard flies the model without noise under `brake`, which gives the reference. The vehicle gets that control plus
    `track`, and must stay within `radius[age] + spread·√Σ|move|²` of the reference, summed over its moves so far.
    """

    #: The most steps that `brake` needs to come to rest.
    steps: int
    #: m, by age, and never falling. The last entry holds for all later ages.
    radius: np.ndarray
    spread: float = 0.0
    #: m/s by age in the same way: the most airspeed that the reference may have.
    speed: np.ndarray = np.array([np.inf])
    #: Why the tube is not proved for this `Uncertainty`, or "" if it is.
    unproved: str = ""

    @abstractmethod
    def brake(self, x: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """Controls [B, P], within the limits, that bring states [B, M] to rest in a steady wind [B, D]."""

    def track(self, x: np.ndarray, reference: np.ndarray, ahead: np.ndarray) -> np.ndarray | float:
        """The feedback [B, P] toward reference states [B, M], from which the odometer is `ahead` [B] metres."""
        return 0.0

    def odometer(self, x: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The signed metres [B] of a step between states [B, M], if `track` needs them."""
        return np.zeros(len(x))

    def govern(self, x: np.ndarray, u: np.ndarray, speed: float) -> np.ndarray:
        """The controls [B, P] nearest to `u` that leave at most this airspeed. It only saves the guard a search."""
        return u
