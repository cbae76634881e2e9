"""What the guard counts, so that no step is claimed that the theorem did not protect."""

from typing import NamedTuple

import numpy as np

from ....core.compiling import compiled


class Verdict(NamedTuple):
    """Of one step, for B agents: bool [B] each. The names are those of the columns, after `guard_`."""

    interventions: np.ndarray  # the control was changed
    backups: np.ndarray  # it followed its old backup
    lapses: np.ndarray  # an assumption failed
    uncovered: np.ndarray  # the theorem says nothing of it
    nonfinite: np.ndarray  # the nominal control was NaN or infinite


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


@compiled
def _add(who: np.ndarray, verdict: tuple[np.ndarray, ...], last: np.ndarray, counts: np.ndarray) -> None:
    for column, flags in enumerate(verdict):
        for b, a in enumerate(who):
            last[column, a] = flags[b]
            counts[column, a] += flags[b]
