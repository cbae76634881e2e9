"""A group's paths, and who waits for whom on them: a temporal plan graph, which holds however late anyone is."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist


class Schedule(NamedTuple):
    """Of K agents. An agent's *progress* is the index of the last point of its path that it has reached."""

    rank: tuple[int, int]  # of two that name one agent, it follows the higher
    members: list[int]
    paths: list[np.ndarray]  # [Q, 3] each
    after: list[np.ndarray]  # int [Q, K] each: the progress that all must have made before it goes to each point

    @classmethod
    def of(cls, rank: tuple[int, int], members: list[int], places: np.ndarray, near: float) -> "Schedule":
        """From `places` [S, K, 3], of which each differs from the last in one agent.

        Two agents keep the order of the moves that bring them within `near` (m), and may make the others at once.
        """
        moved: np.ndarray = np.any(np.diff(places, axis=0, prepend=np.inf), axis=2)
        progress, arrivals = moved.cumsum(0) - 1, [np.flatnonzero(steps) for steps in moved.T]
        paths = [places[when, k] for k, when in enumerate(arrivals)]
        after = [np.zeros((len(path), len(members)), int) for path in paths]
        for k, j in np.argwhere(~np.eye(len(members), dtype=bool)):
            then, points = progress[arrivals[k], j], np.arange(len(paths[j]))
            shared = (cdist(paths[k], paths[j]) < near) & (points <= then[:, None])
            after[k][:, j] = np.maximum.accumulate(np.minimum((shared * (points + 1)).max(1), then))
        return cls(rank, members, paths, after)

    def allowed(self, k: int, progress: np.ndarray) -> int:
        """How far member k may go, when all have made this `progress` [K]."""
        return int((self.after[k] <= progress).all(1).sum()) - 1
