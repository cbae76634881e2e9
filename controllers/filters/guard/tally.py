"""What the guard counts, so that no step is claimed that the theorem did not protect."""

from typing import NamedTuple

import numpy as np

from ....core.compiling import compiled
from ....core.vectors import distance, point, store


class Verdict(NamedTuple):
    """Of one step, for B agents: bool [B] each. The names are those of the columns, after `guard_`."""

    interventions: np.ndarray  # the control was changed
    backups: np.ndarray  # it followed its old backup
    lapses: np.ndarray  # an assumption failed
    uncovered: np.ndarray  # the theorem says nothing of it
    nonfinite: np.ndarray  # the nominal control was NaN or infinite
    held: np.ndarray  # the guard has kept it in one place for long


class Tally:
    """Counts for each of the A = E·N agents."""

    def __init__(self, agents: int) -> None:
        self._last = np.zeros((len(Verdict._fields), agents), bool)
        self._counts = np.zeros(self._last.shape, np.int64)

    def add(self, who: np.ndarray, verdict: Verdict) -> None:
        """Count a step of the agents `who` [B]."""
        _add(who, tuple(verdict), self._last, self._counts)

    def revoke(self, who: np.ndarray) -> None:
        """Their last step was flown with another control than the guard's: a lapse, and uncovered."""
        counts, last = Verdict(*self._counts), Verdict(*self._last)
        counts.lapses[who] += ~last.lapses[who]
        counts.uncovered[who] += ~last.uncovered[who]

    def totals(self) -> Verdict:
        """int [A] each."""
        return Verdict(*self._counts.copy())


class Standstill:
    """Watches for agents that stay within `reach` metres of one place for `patience` steps, because of the guard.

    It is the cause if it has changed a quarter of their controls meanwhile, or if their ways are `closed` [A].
    """

    def __init__(self, closed: np.ndarray, reach: float, patience: float) -> None:
        self._settings = closed.copy(), reach, patience
        self._places, self._counts = np.full((len(closed), 3), np.inf), np.zeros((len(closed), 2), np.int64)

    def holds(self, who: np.ndarray, position: np.ndarray, changed: np.ndarray) -> np.ndarray:
        """bool [B], after a step of agents at positions [B, D], whose controls were `changed` [B] or not."""
        _watch(who, position, changed, *self._settings, self._places, self._counts, held := np.empty(len(who), bool))
        return held


@compiled
def _watch(
    who: np.ndarray,
    position: np.ndarray,
    changed: np.ndarray,
    closed: np.ndarray,
    reach: float,
    patience: float,
    places: np.ndarray,
    counts: np.ndarray,
    held: np.ndarray,
) -> None:
    """`counts` [A, 2] are the steps, and the changed ones, since each came to its place."""
    for b, a in enumerate(who):
        here = point(position, b, position.shape[1])
        if distance(here, point(places, a, 3)) > reach:
            store(places[a], here)
            counts[a, 0], counts[a, 1] = 0, 0
        counts[a, 0], counts[a, 1] = counts[a, 0] + 1, counts[a, 1] + changed[b]
        held[b] = counts[a, 0] > patience and (closed[a] or 4 * counts[a, 1] >= counts[a, 0])


@compiled
def _add(who: np.ndarray, verdict: tuple[np.ndarray, ...], last: np.ndarray, counts: np.ndarray) -> None:
    for column, flags in enumerate(verdict):
        for b, a in enumerate(who):
            last[column, a] = flags[b]
            counts[column, a] += flags[b]
