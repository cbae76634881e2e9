"""The backup that each agent has committed to, and how it follows one."""

from typing import NamedTuple

import numpy as np

from ....core.compiling import compiled
from ....core.vectors import distance, point
from .history import History
from .references import Planner, Start
from .stopping import Holding


class Choice(NamedTuple):
    """What B agents have found."""

    controls: np.ndarray  # [B, P]
    fits: np.ndarray  # bool [B]
    nearly: np.ndarray  # bool [B]: it fits, or lacks no more than an agent without a backup may give up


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
        #: bool [A], whether it fitted or nearly so, and has held since. Then to follow it is better than a worse try.
        self.trusted = np.zeros(agents, bool)
        self._reference, self._wind = np.zeros((agents, planner.ages, states)), np.zeros((agents, dim))
        self._gear = np.zeros(agents, int)
        self._lead = np.zeros(agents)  # m by which the odometer is ahead of the reference's

    def commit(self, who: np.ndarray, start: Start, choice: Choice, holding: np.ndarray) -> None:
        """Those that are not `holding` [B] take the backups that follow the controls of their choice."""
        if np.count_nonzero(holding):
            some = (~holding).nonzero()[0]
            who, start, choice = who[some], start.of(some), Choice(*[part[some] for part in choice])
        states, tubes, _ = self._planner.fly(start, choice.controls[:, None])
        self._reference[who], self.tubes[who], self._wind[who] = states[:, 0], tubes[:, 0], start.wind
        self.age[who], self._lead[who], self._gear[who] = 0, 0.0, start.gear
        self.certified[who], self.trusted[who] = choice.fits, choice.nearly

    def may_hold(self, who: np.ndarray, patience: float) -> np.ndarray:
        """bool [B]: who has a certified backup, and has not rested at its end for `patience` steps."""
        return self.certified[who] & (self.age[who] < self._planner.ages + patience)

    def expired(self, who: np.ndarray) -> np.ndarray:
        """bool [B]: who has held a backup for longer than it is proved."""
        return self.age[who] >= self._planner.backup.lasts

    def advance(self, who: np.ndarray, state: np.ndarray) -> np.ndarray:
        """A step has passed. Returns bool [B]: who is seen outside a certified tube, and has lost it."""
        left = np.empty(len(who), bool)
        _advance(who, state, self.tubes, self._planner.backup.misplaced, self.age, self.certified, self.trusted, left)
        return left

    def remaining(self, who: np.ndarray) -> np.ndarray:
        """What is still to come of their tubes, [B, H, D + 1]."""
        ages = np.arange(self._planner.ages)
        return self.tubes[who[:, None], np.minimum(self.age[who, None] + ages, ages[-1])]

    def follow(self, who: np.ndarray, history: History, wind_now: np.ndarray) -> np.ndarray:
        """The controls [B, P] of agents that hold their backups, in the wind [B, D] as they now estimate it.

        Call it once in each step that they hold them, after `advance`: it adds what the last step has gained on the
        reference to their lead.
        """
        backup, wind, queue = self._planner.backup, self._wind[who], history.on_their_way(who)
        predicted = self._planner.through_delay(history.state[who], queue, wind_now if backup.tracks_wind else wind)
        self._lead[who] += self._gain(who, history.before[who], history.state[who], -1)
        lead = self._lead[who]
        for k in range(len(queue)):
            lead += self._gain(who, predicted[:, k], predicted[:, k + 1], k)
        states = predicted[:, -1].copy(), self._reference_in(who, len(queue))
        return backup.hold(Holding(*states, lead, wind, wind_now, self._gear[who], self.expired(who)))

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
    trusted: np.ndarray,
    left: np.ndarray,
) -> None:
    dim = tubes.shape[2] - 1
    for b, a in enumerate(who):
        age[a] += 1
        k = min(age[a], tubes.shape[1] - 1)
        inside = distance(point(state, a, dim), point(tubes[a], k, dim)) <= tubes[a, k, dim] + error
        left[b], certified[a] = certified[a] and not inside, certified[a] and inside
        trusted[a] &= inside
