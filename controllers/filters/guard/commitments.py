"""The backup that each agent has committed to, and how it follows one."""

from collections.abc import Sequence

import numpy as np

from ....core.compiling import compiled
from ....core.vectors import distance, point
from .references import Planner, Start


class Commitments:
    """One row for each of the A = E·N agents. `who` [B] picks agents, and `state` is that of all, [A, M]."""

    def __init__(self, planner: Planner, agents: int, states: int, dim: int) -> None:
        self._planner = planner
        #: [A, H, D + 1], each one's tube
        self.tubes = np.zeros((agents, planner.ages, dim + 1))
        #: int [A], the steps since it was chosen
        self.age = np.zeros(agents, int)
        #: bool [A], whether it was found to fit, and has held since
        self.certified = np.zeros(agents, bool)
        self._reference, self._wind = np.zeros((agents, planner.ages, states)), np.zeros((agents, dim))
        self._lead = np.zeros(agents)  # m by which the odometer is ahead of the reference's

    def commit(
        self, who: np.ndarray, start: Start, controls: np.ndarray, certified: np.ndarray, holding: np.ndarray
    ) -> None:
        """Those that are not `holding` [B] take the backups that follow controls [B, P], `certified` [B] or not."""
        if np.count_nonzero(holding):
            some = (~holding).nonzero()[0]
            who, start, controls, certified = who[some], start.of(some), controls[some], certified[some]
        states, tubes, _ = self._planner.fly(start, controls[:, None])
        self._reference[who], self.tubes[who], self._wind[who] = states[:, 0], tubes[:, 0], start.wind
        self.age[who], self._lead[who], self.certified[who] = 0, 0.0, certified

    def may_hold(self, who: np.ndarray, patience: float) -> np.ndarray:
        """bool [B]: who has a certified backup, and has not rested at its end for `patience` steps."""
        return self.certified[who] & (self.age[who] < self._planner.ages + patience)

    def advance(self, who: np.ndarray, state: np.ndarray) -> np.ndarray:
        """A step has passed. Returns bool [B]: who is seen outside a certified tube, and has lost it."""
        left = np.empty(len(who), bool)
        _advance(who, state, self.tubes, self._planner.position_error, self.age, self.certified, left)
        return left

    def remaining(self, who: np.ndarray) -> np.ndarray:
        """What is still to come of their tubes, [B, H, D + 1]."""
        ages = np.arange(self._planner.ages)
        return self.tubes[who[:, None], np.minimum(self.age[who, None] + ages, ages[-1])]

    def follow(self, who: np.ndarray, before: np.ndarray, state: np.ndarray, queue: Sequence[np.ndarray]) -> np.ndarray:
        """The controls [B, P] of agents that hold their backups: the reference's, and feedback on the error that is
        predicted through the controls [B, P] in the `queue`. Call it once in each step that they hold them, after
        `advance`: it adds what the step from `before` has gained on the reference to their lead.
        """
        backup, wind = self._planner.backup, self._wind[who]
        predicted = self._planner.through_delay(state[who], queue, wind)
        self._lead[who] += self._gain(who, before[who], state[who], -1)
        lead = self._lead[who]
        for k in range(len(queue)):
            lead += self._gain(who, predicted[:, k], predicted[:, k + 1], k)
        reference = self._reference_in(who, len(queue))
        return backup.brake(reference, wind) + backup.track(predicted[:, -1], reference, lead)

    def _gain(self, who: np.ndarray, x: np.ndarray, after: np.ndarray, steps: int) -> np.ndarray:
        """The metres [B] that a step between states [B, M] gains on the reference's, so many steps from now."""
        odometer = self._planner.backup.odometer
        return odometer(x, after) - odometer(self._reference_in(who, steps), self._reference_in(who, steps + 1))

    def _reference_in(self, who: np.ndarray, steps: int) -> np.ndarray:
        """The reference states [B, M], so many steps from now."""
        return self._reference[who, np.minimum(self.age[who] + steps, self._planner.ages - 1)]


@compiled
def _advance(
    who: np.ndarray,
    state: np.ndarray,
    tubes: np.ndarray,
    error: float,
    age: np.ndarray,
    certified: np.ndarray,
    left: np.ndarray,
) -> None:
    dim = tubes.shape[2] - 1
    for b, a in enumerate(who):
        age[a] += 1
        k = min(age[a], tubes.shape[1] - 1)
        inside = distance(point(state, a, dim), point(tubes[a], k, dim)) <= tubes[a, k, dim] + error
        left[b], certified[a] = certified[a] and not inside, certified[a] and inside
