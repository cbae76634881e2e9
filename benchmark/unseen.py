"""Holds what the guard assumes of obstacles that it cannot see to the true scene, which no controller may know."""

import logging
from typing import Any

import numpy as np

from ..controllers import Controller
from ..envs import Simulator, geometry

log = logging.getLogger("safeswarm")


class UnseenAudit:
    """Counts the steps at which an assumption of a guard's `Sight` fails.

    That is each step with too thin an obstacle within the horizon, every step among moving obstacles, and every step
    of an agent that began with an obstacle in the part of its blind sector that it took to be free.
    """

    def __init__(self, sight: Any, simulator: Simulator) -> None:
        self._sight, self._simulator, self._task = sight, simulator, (task := simulator.truth())
        self._rows = [rows[:count] for rows, count in zip(task.rows, task.counts, strict=True)]
        self._thin = [rows[_thickness(rows) < sight.smallest * (1 - 1e-9)] for rows in self._rows]
        self._void = np.broadcast_to(task.movers_in[:, None], task.keys.shape).copy()
        self._reasons = {"obstacles move"} if task.movers else set()
        self._failed, self._flown = np.zeros((2, len(task.episode)), np.int64)

    @classmethod
    def of(cls, controller: Controller, simulator: Simulator) -> "UnseenAudit | None":
        """For the outermost guard with a lidar, if a controller that has been reset has one.

        The guard is not imported, or every job's stored episodes would go out of date with a change to it.
        """
        part: Any = controller
        while part is not None and getattr(part, "_sight", None) is None:
            part = getattr(part, "nominal", None)
        judged = part is not None and hasattr(part._sight, "optics") and part.task.keys.size == simulator.active.size
        return cls(part._sight, simulator) if judged else None

    def add(self) -> None:
        """Judge the step for which the guard has just been asked."""
        sight, active = self._sight, self._simulator.active
        if sight.clear and self._simulator.step_count == sight.first_step:
            taken = sight.scans.poses[:, 0, -1].reshape(active.shape)
            self._void |= self._note(self._distance(self._rows) < taken, "a start has an obstacle in its blind sector")
        failed = self._void
        if any(map(len, self._thin)):
            reason = f"an obstacle is thinner than the guard's `smallest` of {sight.smallest:.3g} m"
            failed = failed | self._note(active & (self._distance(self._thin) < sight.optics.horizon), reason)
        self._failed += (failed & active).sum(1)
        self._flown += active.sum(1)

    def uncovered(self, counted: np.ndarray) -> np.ndarray:
        """int [E]: its agent-steps with those that the guard has `counted`. It warns of its own, if there are any."""
        if self._reasons:
            log.warning("the guard had no proof where its lidar could not tell: %s", "; ".join(sorted(self._reasons)))
        return np.minimum(counted + self._failed, self._flown)

    def _note(self, failed: np.ndarray, reason: str) -> np.ndarray:
        self._reasons |= {reason} if failed.any() else set()
        return failed

    def _distance(self, layouts: list[np.ndarray]) -> np.ndarray:
        """[E, N], from each agent's centre to the nearest of these rows of its layout, m."""
        teams = enumerate(self._simulator.state[..., : self._task.model.dim].copy())
        return np.stack([geometry.nearest_obstacle(team, layouts[e % len(layouts)])[0] for e, team in teams])


def _thickness(rows: np.ndarray) -> np.ndarray:
    """[O], a ball's diameter or a box's shortest side, m."""
    _, half, _, radius = geometry.split(rows)
    return 2 * (half.min(1) + radius)
