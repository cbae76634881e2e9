"""Notices what a filter or controller outside the guard changes, since the theorem speaks only of the real flight."""

import logging

import numpy as np
from torch import Tensor

from ....envs import Observation, Task
from ....envs.logbook import Entry

log = logging.getLogger("safeswarm")


class Interference:
    """Holds what the guard is told, and what it returns, to the simulator's logbook. Arrays have a row for each of the
    A = E·N agents. A task that no simulator has made has no logbook, and is taken on trust.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._logbook, self._limits = task, task.logbook, np.array(task.model.limits)
        self._seen, self._next_step, self._warned = np.zeros(task.keys.size, np.int64), 0, False
        #: The controls that were last returned, whose they are, and where it will be noted what became of them.
        self._returned: tuple[np.ndarray, np.ndarray, Entry | None] | None = None
        self._chose_misled = np.zeros(task.keys.size, bool)
        #: Whether no step can be vouched for any more.
        self._lost = self._misstates_task()

    def altered(self, obs: Observation) -> np.ndarray:
        """bool [A], who is shown something else than what happens. Call it once with each observation."""
        self._seen += obs.arrays.active.ravel()
        if self._logbook is None:
            return np.zeros(len(self._seen), bool)
        self._lost, self._next_step = self._lost or obs.step != self._next_step, obs.step + 1
        altered = self._logbook.altered_episodes(obs) | self._lost
        if np.count_nonzero(altered) and obs.step and self._entry():
            self._warn("when it is asked" if self._lost else "the observations")
        return altered.repeat(obs.arrays.active.shape[1])

    def doubted(self, who: np.ndarray, misled: np.ndarray, holds: np.ndarray) -> np.ndarray:
        """bool [B]: who is `misled` [B] in this step, or `holds` [B] a tube that it chose when it was."""
        self._chose_misled[who] = chose_misled = np.where(holds, self._chose_misled[who], misled)
        return misled | chose_misled

    def note_returned(self, who: np.ndarray, controls: np.ndarray) -> None:
        """The guard's controls [A, P] for this step, within the limits, which count for the agents `who` [B]."""
        if (entry := self._entry()) or self._logbook is None:
            self._returned = who, controls, entry

    def overridden(self, reported: Tensor | None) -> tuple[np.ndarray, np.ndarray] | None:
        """Once, when that step has been flown: any agents [C] that were given other controls, and those [C, P].

        Without a logbook, the controls [E, N, P] that a filter outside has `reported` stand for those given.
        """
        if self._returned is None:
            return None
        who, returned, entry = self._returned
        given = entry.controls if entry else None
        if self._logbook is None and reported is not None:
            given = reported.numpy()
        if given is None:
            return None
        self._returned = None
        if given.tobytes() == returned.tobytes():
            return None
        given = given.reshape(returned.shape)[who]
        applied = np.where(np.isfinite(given), given, 0.0).clip(-self._limits, self._limits)
        changed = ((applied != returned[who]) | ~np.isfinite(given)).any(1)
        if not changed.any():
            return None
        self._warn("the controls")
        return who[changed], applied[changed]

    def uncovered(self, counted: np.ndarray) -> np.ndarray:
        """int [A]: the steps that the guard has `counted`, and those of which it could not know when it did."""
        if self._logbook is None or self._logbook.flown.size != len(self._seen):
            return counted
        if (missed := (self._logbook.flown.ravel() - self._seen).clip(min=0)).any():
            self._warn("when it is asked")
        return missed + (self._seen if self._misstates_task() else counted)

    def _entry(self) -> Entry | None:
        """That of the step at hand, unless the guard is only being tried on a step that will not be flown."""
        logbook = self._logbook
        same_batch = logbook and logbook.flown.size == len(self._seen)
        return logbook.entry if logbook and same_batch and logbook.entry.step == self._next_step - 1 else None

    def _misstates_task(self) -> bool:
        if facts := self._logbook and self._logbook.altered_facts(self._task.facts()):
            self._warn(f"the task's {' and '.join(facts)}")
        return bool(facts)

    def _warn(self, what: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning(
                "something outside the guard changes %s, so those steps have no proof and count in guard_uncovered; "
                "list the guard last, as in '+filter=[mine,guard]'",
                what,
            )
