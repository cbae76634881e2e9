"""A group's paths, and who waits for whom on them: a temporal plan graph, which holds however late anyone is."""

from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .lattice import shrunk

_LANDING = 3  # the last points of its path, on which an agent that falls silent is taken to have landed


class Schedule(NamedTuple):
    """Of K agents. An agent's *progress* is the index of the last point of its path that it has reached."""

    rank: tuple[int, int]  # of two that name one agent, it follows the higher
    members: list[int]
    paths: list[np.ndarray]  # [Q, 3] each
    after: list[np.ndarray]  # int [Q, K] each: the progress that all must have made before it goes to each point

    @classmethod
    def of(
        cls,
        rank: tuple[int, int],
        members: list[int],
        places: np.ndarray,
        near: float,
        wake: tuple[float, float] = (1.0, 1.0),
    ) -> "Schedule":
        """From `places` [S, K, 3], of which each differs from the last in one agent.

        Two agents keep the order of the moves that bring their `spacing` below `near` (m). Others are made at once.
        """
        moved: np.ndarray = np.any(np.diff(places, axis=0, prepend=np.inf), axis=2)
        progress, arrivals = moved.cumsum(0) - 1, [np.flatnonzero(steps) for steps in moved.T]
        paths = [places[when, k] for k, when in enumerate(arrivals)]
        after = [np.zeros((len(path), len(members)), int) for path in paths]
        for k, j in np.argwhere(~np.eye(len(members), dtype=bool)):
            then, points = progress[arrivals[k], j], np.arange(len(paths[j]))
            shared = (cdist(shrunk(wake, paths[k]), shrunk(wake, paths[j])) < near) & (points <= then[:, None])
            after[k][:, j] = np.maximum.accumulate(np.minimum((shared * (points + 1)).max(1), then))
        return cls(rank, members, paths, after)

    def allowed(self, k: int, progress: np.ndarray) -> int:
        """How far member k may go, when all have made this `progress` [K]."""
        return int((self.after[k] <= progress).all(1).sum()) - 1


#: What an agent on a schedule tells its neighbours: which, and its progress.
Told = tuple[Schedule, int]


class Follower:
    """An agent on a schedule, from some tick on."""

    def __init__(self, schedule: Schedule, agent: int, tick: int) -> None:
        self.schedule, self._k = schedule, schedule.members.index(agent)
        self._progress = np.zeros(len(schedule.members))  # as far as it knows; inf for one that has left
        #: Its own progress, how far it may go, and the tick at which it last knew of anyone's progress.
        self.at, self.allowed, self.since = 0, 0, tick

    @property
    def done(self) -> bool:
        """Whether all are at the ends of their paths."""
        return all(at >= len(path) - 1 for at, path in zip(self._progress, self.schedule.paths, strict=True))

    def ahead(self, ticks: int) -> np.ndarray:
        """Its next points [ticks, 3], as far as it may go."""
        return self.schedule.paths[self._k][np.minimum(self.at + 1 + np.arange(ticks), self.allowed)]

    def advance(
        self, tick: int, here: np.ndarray, pitch: float, heard: Mapping[int, Told | None], parked: Container[int]
    ) -> None:
        """Learn the others' progress from those that are `heard` flying, and its own from where it is."""
        known, schedule = self._progress.copy(), self.schedule
        for k, other in enumerate(schedule.members):
            if (told := heard.get(other)) and told[0].rank >= schedule.rank:
                self._progress[k] = told[1] if told[0] is schedule else np.inf
            elif other not in heard and (other in parked or known[k] >= len(schedule.paths[k]) - 1 - _LANDING):
                self._progress[k] = np.inf
        self.allowed = max(schedule.allowed(self._k, self._progress), self.at)
        while points := _reached(here, schedule.paths[self._k][self.at : self.allowed + 1], pitch):
            self.at += points
        self._progress[self._k] = self.at
        self.since = self.since if (known == self._progress).all() else tick


def _reached(here: np.ndarray, path: np.ndarray, pitch: float) -> int:
    """The first of the later points of a path [Q, 3] that an agent is at or has just gone by, or 0."""
    offset = here - path[1:]
    distance, beyond = np.linalg.norm(offset, axis=1), (offset * np.diff(path, axis=0)).sum(1) > 0
    reached = distance < np.where(beyond, 1.5, 0.6) * pitch
    return int(reached.argmax()) + 1 if reached.any() else 0
