"""Backups as the guard uses them: in gears, and with an observer. A model's own backup becomes one too."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import numpy as np

from ....core.compiler import rows
from ....core.compiler.graph import Node
from ....envs import InputError, Model
from .backup import Backup, Uncertainty
from .observer import Average, Window

WEAK = "the controls are too weak to hold a tube against this much noise or wind"
STEEPEST = math.pi / 3  # rad, the most that a backup turns in one step


class Law(Hashable, Protocol):
    """From a state, the wind and a gear's rate, the controls. Still air is `ZERO`s. Equal laws share compiled code."""

    def __call__(self, x: list[Node], wind: list[Node], rate: Node) -> list[Node]: ...


class Holding(NamedTuple):
    """What B agents that follow their backups know of the step in which their next controls take effect."""

    state: np.ndarray  # [B, M], as predicted
    reference: np.ndarray  # [B, M]
    ahead: np.ndarray  # [B], m by which the odometer leads the reference's
    wind: np.ndarray  # [B, D], in which the reference was flown
    wind_now: np.ndarray  # [B, D], as estimated
    gear: np.ndarray  # int [B]
    expired: np.ndarray  # bool [B], who has held it for longer than it is proved


class Stop(Backup):
    """A backup in G gears. The lowest has the narrowest tube, and the highest brakes hardest.

    Its `radius` and `speed` may have a row for each gear.
    """

    #: D
    dim = 2
    #: The brake on graph nodes, so that a whole reference can be flown in one compiled call.
    law: Law | None = None
    #: [G], what the law is told of each gear; and [G − 1], the speeds in m/s from which the next is tried first.
    rates, shifts = np.zeros(1), np.zeros(0)
    #: How the position and the wind are estimated; and m, a bound on the error of that position.
    window: Window | Average = Window()
    misplaced = 0.0
    #: Whether it answers changes of the estimate while it is held.
    tracks_wind = True
    #: m by which the tube's centres lead the vehicle, along its heading.
    lead = 0.0
    #: The age up to which it is proved.
    lasts = math.inf
    #: Whether its tube can be relied on although it is `unproved`.
    measured = False

    def brake(self, x: np.ndarray, wind: np.ndarray) -> np.ndarray:
        return self.brake_in(np.full(len(x), -1), x, wind)

    def brake_in(self, gear: np.ndarray, x: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """`brake`, in these gears [B]."""
        return _compiled(self.law, x.shape[-1], wind.shape[-1])(x, wind, self.rates[gear, None])

    def track(self, x: np.ndarray, reference: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """For a model's own backup that borrows it: the feedback of the highest gear, in still air."""
        calm, gear = np.zeros((len(x), self.dim)), np.full(len(x), -1)
        return self.hold(Holding(x, reference, ahead, calm, calm, gear, gear > 0)) - self.brake(reference, calm)

    @abstractmethod
    def hold(self, holding: Holding) -> np.ndarray:
        """The controls [B, P] that keep vehicles in their tubes."""


@functools.lru_cache(64)
def _compiled(law: Law, states: int, dim: int) -> Callable[..., np.ndarray]:
    controls = law(rows.vector("x", states), rows.vector("wind", dim), *rows.vector("rate", 1))
    return rows.compile_rows(controls, {"x": states, "wind": dim, "rate": 1}, "the guard's brake")


class _UsersStop(Stop):
    """A model's own backup, in one gear, and in the wind as it was estimated when the backup was chosen."""

    tracks_wind = False

    def __init__(self, backup: Backup, given: Uncertainty, dim: int) -> None:
        self._backup, self.unproved, self.misplaced = backup, backup.unproved, given.position_error(dim)
        self.steps, self.spread, self.speed = backup.steps, backup.spread, np.atleast_2d(backup.speed)[-1]
        self.radius = np.maximum(np.atleast_2d(backup.radius)[-1], self.misplaced)
        if given.wind:
            steps = given.averaging
            self.window = Average(steps if given.gust else math.inf, steps if given.position_noise else 1)

    def brake_in(self, gear: np.ndarray, x: np.ndarray, wind: np.ndarray) -> np.ndarray:
        return self._backup.brake(x, wind)

    def hold(self, holding: Holding) -> np.ndarray:
        feedback = self._backup.track(holding.state, holding.reference, holding.ahead)
        return self._backup.brake(holding.reference, holding.wind) + feedback

    def odometer(self, x: np.ndarray, after: np.ndarray) -> np.ndarray:
        return self._backup.odometer(x, after)

    def govern(self, x: np.ndarray, u: np.ndarray, speed: float) -> np.ndarray:
        return self._backup.govern(x, u, speed)


def require_backup(model: Model) -> None:
    """Refuse a model without a backup."""
    if type(model).backup is Model.backup:
        raise InputError(
            f"the guard needs a backup manoeuvre, and the model {type(model).__name__} has none: "
            "give it a method `backup`, as docs/guard.md shows"
        )


def backup_of(model: Model, given: Uncertainty) -> Stop:
    """A model's backup, checked."""
    require_backup(model)
    if not isinstance(backup := model.backup(given), Backup):
        raise InputError(f"{type(model).__name__}.backup must return a Backup, got {type(backup).__name__}")
    return backup if isinstance(backup, Stop) else _UsersStop(backup, given, model.dim)
