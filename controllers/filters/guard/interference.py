"""Notices what a filter or controller outside the guard changes, since the theorem speaks only of the real flight."""

import logging

import numpy as np

from ....envs import Observation, Task

log = logging.getLogger("safeswarm")


class Interference:
    """Holds what the guard is told, and what it returns, to the simulator's logbook. Arrays have a row for each of the
    A = E·N agents. A task that no simulator has made has no logbook, and is taken on trust.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._logbook, self._limits = task, task.logbook, np.array(task.model.limits)
        self._seen = np.zeros(task.keys.size, np.int64)
        self._last_step, self._warned = -1, False
        #: The controls that were last returned and whose they are, until it is known what became of them.
        self._returned: tuple[np.ndarray, np.ndarray] | None = None
        self._misinformed = self.misinformed()

    def misinformed(self) -> bool:
        """Whether the task is not the simulator's."""
        if facts := self._logbook and self._logbook.altered_facts(self._task):
            self._warn(f"the task's {' and '.join(facts)}")
        return bool(facts)

    def altered(self, obs: Observation) -> np.ndarray:
        """bool [A], who is shown something else than what happened, in this step or in the task."""
        in_turn, self._last_step = obs.step == self._last_step + 1, obs.step
        self._seen += obs.active.numpy().ravel()
        if self._logbook is None or self._misinformed:
            return np.full(len(self._seen), self._misinformed)
        altered = self._logbook.altered_episodes(obs) | (not in_turn)
        if altered.any() and obs.step and self._is_next_step():
            self._warn("the observations")
        return altered.repeat(obs.active.shape[1])

    def note_returned(self, who: np.ndarray, controls: np.ndarray) -> None:
        """The guard's controls [B, P] for this step, within the limits."""
        if self._is_next_step():
            self._returned = who, controls

    def _is_next_step(self) -> bool:
        """Whether the guard is asked about the step that the simulator will fly next, and not for a trial."""
        return self._logbook is not None and self._logbook.step == self._last_step - 1

    def overridden(self) -> tuple[np.ndarray, np.ndarray]:
        """Once the last step has been flown: the agents [C] that were given other controls, and those [C, P]."""
        if self._returned is None or self._logbook is None or self._logbook.step < self._last_step:
            return np.zeros(0, int), np.zeros((0, len(self._limits)))
        (who, returned), self._returned = self._returned, None
        if self._logbook.flown.size != len(self._seen) or self._logbook.step > self._last_step:
            return who, returned  # nothing is known of them any more
        given = self._logbook.controls.reshape(len(self._seen), -1)[who]
        applied = np.where(np.isfinite(given), given, 0.0).clip(-self._limits, self._limits)
        changed = ((applied != returned) | ~np.isfinite(given)).any(1)
        if changed.any():
            self._warn("the controls")
        return who[changed], applied[changed]

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """int [A] each: the steps that the guard was asked about, and those that were flown without asking it."""
        if self._logbook is None or self._logbook.flown.size != len(self._seen):
            return self._seen, np.zeros_like(self._seen)
        if (missed := (self._logbook.flown.ravel() - self._seen).clip(min=0)).any():
            self._warn("whether it is asked")
        return self._seen, missed

    def _warn(self, what: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning(
                "something outside the guard changes %s, so those steps have no proof and count in guard_uncovered; "
                "list the guard last, as in '+filter=[mine,guard]'",
                what,
            )
