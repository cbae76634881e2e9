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
    of an agent that began with an obstacle in the part of its blind sector that it took to be free. Without a
    `sight`, as for a guard that is hidden inside a plugin, it is every step.
    """

    def __init__(self, sight: Any, simulator: Simulator) -> None:
        self._sight, self._simulator, self._task = sight, simulator, (task := simulator.truth())
        self._rows = [rows[:count] for rows, count in zip(task.rows, task.counts, strict=True)]
        self._thin = [rows[_thickness(rows) < sight.smallest * (1 - 1e-9)] for rows in self._rows] if sight else []
        self._reasons, self._void = set[str](), np.zeros(task.keys.shape, bool)
        self._void |= self._note(task.movers_in[:, None], "obstacles move")
        self._void |= self._note(np.array(sight is None), "its assumptions cannot be checked inside a plugin")
        self._failed = np.zeros(len(task.episode), np.int64)

    @classmethod
    def of(cls, controller: Controller, simulator: Simulator) -> "UnseenAudit":
        """For the outermost guard of a controller that has been reset.

        The guard is not imported, or every job's stored episodes would go out of date with a change to it.
        """
        part: Any = controller
        while part is not None and getattr(part, "_sight", None) is None:
            part = getattr(part, "nominal", None)
        judged = part is not None and hasattr(part._sight, "optics") and part.task.keys.size == simulator.active.size
        return cls(part._sight if judged else None, simulator)

    def add(self) -> None:
        """Judge the step for which the guard has just been asked."""
        sight, active = self._sight, self._simulator.active
        if sight and sight.clear and self._simulator.step_count == sight.first_step:
            poses = sight.scans.poses[:, 0].reshape(*active.shape, -1)
            blocked = self._distance(poses, self._rows) < poses[..., -1]
            self._void |= self._note(blocked, "a start has an obstacle in its blind sector")
        failed = self._void
        if any(map(len, self._thin)):
            reason = f"an obstacle is thinner than the guard's `smallest` of {sight.smallest:.3g} m"
            near = self._distance(self._simulator.state, self._thin) < sight.optics.horizon
            failed = failed | self._note(active & near, reason)
        self._failed += (failed & active).sum(1)

    def uncovered(self, counted: np.ndarray, flown: np.ndarray) -> np.ndarray:
        """int [E]: its agent-steps and those that the guard has `counted`, of all `flown`. It warns of its own."""
        if self._reasons:
            log.warning("the guard had no proof where its lidar could not tell: %s", "; ".join(sorted(self._reasons)))
        return np.minimum(counted + self._failed, flown)

    def _note(self, failed: np.ndarray, reason: str) -> np.ndarray:
        self._reasons |= {reason} if failed.any() else set()
        return failed

    def _distance(self, state: np.ndarray, layouts: list[np.ndarray]) -> np.ndarray:
        """[E, N], from the positions with which rows [E, N, ...] begin to the nearest of these obstacles, m."""
        teams = enumerate(state[..., : self._task.model.dim].copy())
        return np.stack([geometry.nearest_obstacle(team, layouts[e % len(layouts)])[0] for e, team in teams])


def _thickness(rows: np.ndarray) -> np.ndarray:
    """[O], a ball's diameter or a box's shortest side, m."""
    _, half, _, radius = geometry.split(rows)
    return 2 * (half.min(1) + radius)
