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
    def of(cls, rank: tuple[int, int], members: list[int], places: np.ndarray, pitch: float, apart: float) -> "Schedule":
        """From `places` [S, K, 3] of which each differs from the last in one agent, at least `apart` (m)."""
        for k in [*range(len(members))] * 2:
            places = _without_detours(places, k, pitch, apart)
        progress = np.cumsum(_moved(places), 0) - 1
        arrivals = [np.flatnonzero(moved) for moved in _moved(places).T]
        paths = [places[when, k] for k, when in enumerate(arrivals)]
        after = [np.zeros((len(path), len(members)), int) for path in paths]
        for k, j in np.argwhere(~np.eye(len(members), dtype=bool)):
            then, points = progress[arrivals[k], j], np.arange(len(paths[j]))
            near = (cdist(paths[k], paths[j]) < apart + 2 * pitch) & (points <= then[:, None])
            after[k][:, j] = np.maximum.accumulate(np.minimum((near * (points + 1)).max(1), then))
        return cls(rank, members, paths, after)

    def allowed(self, k: int, progress: np.ndarray) -> int:
        """How far member k may go, when all have made this `progress` [K]."""
        return int((self.after[k] <= progress).all(1).sum()) - 1


def _moved(places: np.ndarray) -> np.ndarray:
    """bool [S, K], who has just come to its place. At first all have."""
    return np.diff(places, axis=0, prepend=np.inf).any(2)


def _without_detours(places: np.ndarray, k: int, pitch: float, apart: float) -> np.ndarray:
    """Agent k waits wherever it would come back to, or next to, a place that nobody needs meanwhile."""
    places, others, s = places.copy(), np.delete(places, k, 1), 0
    while s < len(places) - 1:
        here = places[s, k]
        needed = (np.linalg.norm(others[s:] - here, axis=2) < apart).any(1)
        free = int(needed.argmax()) if needed.any() else len(needed)
        back = np.flatnonzero(np.linalg.norm(places[s : s + free, k] - here, axis=1) < 1.1 * pitch)
        end = s + int(back.max(initial=0))
        while end > s and (places[end - 1, k] == places[end, k]).all():
            end -= 1
        places[s:end, k] = here
        s = max(end, s + 1)
    return places
