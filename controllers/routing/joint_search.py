"""A search over where all K agents of a group stand on a roadmap. One agent moves along one edge at a time."""

import heapq

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import distance, point

_STALE = 6.0  # pitches added to a configuration's rank for each earlier one of its kind
_MIXER = 0x2545F4914F6CDD1D  # odd, for hashing


@compiled
def joint_search(
    nodes: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray],
    left: np.ndarray,
    start: np.ndarray,
    stops: np.ndarray,
    lands: bool,
    apart: float,
    budget: int,
) -> np.ndarray:
    """The configurations int [S, K] from `start` [K] to one with no way `left` [K, V], or none if it finds none.

    `nodes` [V, 3] are joined by `edges`, as the pointers and indices of a sparse matrix. No move brings two agents
    nearer than `apart`. One that `stops` [K] never leaves its target, and if it `lands` is then in nobody's way.

    The configuration with the least way left is taken first, but one of a kind that was tried is put off: the same
    agent has come to the same node, with the group in the same order. None is dropped, so the search is complete until
    it has made `budget` of them.
    """
    pointers, indices = edges
    tried, parents, made = np.empty((budget, len(start)), np.int64), np.full(budget, -1), 1
    repeats = {-1: 0}
    for a in range(len(start)):
        tried[0, a] = start[a]
    seen, pending = {_hash(start, 0, start[0])}, [(0.0, 0)]
    while len(pending):
        s = heapq.heappop(pending)[1]
        now, total = tried[s], 0.0
        for a, node in enumerate(now):
            total += left[a, node]
        if total == 0:
            return _lineage(tried, parents, s)
        for a, node in enumerate(now):
            for to in indices[pointers[node] : pointers[node + 1] * (left[a, node] > 0 or not stops[a])]:
                if made == budget or _meets(nodes, left, now, a, to, stops, lands, apart) or _hash(now, a, to) in seen:
                    continue
                seen.add(_hash(now, a, to))
                for b in range(len(now)):
                    tried[made, b] = to if b == a else now[b]
                kind = (_order(left, tried[made]) * len(now) + a) * len(nodes) + to
                repeats[kind] = repeats[kind] + 1 if kind in repeats else 0
                heapq.heappush(pending, (total - left[a, node] + left[a, to] + _STALE * repeats[kind], made))
                parents[made], made = s, made + 1
    return tried[:0]


@compiled
def _hash(now: np.ndarray, a: int, to: int) -> int:
    """Of a configuration [K] with agent a on another node."""
    key = 0
    for b in range(len(now)):
        key = (key + (to if b == a else now[b]) + 1) * _MIXER
        key ^= key >> 31
    return key


@compiled
def _order(left: np.ndarray, now: np.ndarray) -> int:
    """One bit for each pair: whether the second is nearer to the first one's target than that agent is."""
    bits = 0
    for a, b in np.ndindex(len(now), len(now)):
        bits = 2 * bits + (left[a, now[b]] < left[a, now[a]])
    return bits


@compiled
def _meets(
    nodes: np.ndarray, left: np.ndarray, now: np.ndarray, a: int, to: int, stops: np.ndarray, lands: bool, apart: float
) -> bool:
    """Whether a move brings agent a too near another. Two that are too near already may part."""
    for b, node in enumerate(now):
        if b != a and not (lands and stops[b] and left[b, node] == 0):
            other = point(nodes, node, 3)
            if distance(point(nodes, to, 3), other) < min(apart, distance(point(nodes, now[a], 3), other)):
                return True
    return False


@compiled
def _lineage(tried: np.ndarray, parents: np.ndarray, last: int) -> np.ndarray:
    """The configurations [S, K] from the first to the `last`."""
    line = [last]
    while parents[line[-1]] >= 0:
        line.append(parents[line[-1]])
    return tried[np.array(line[::-1])]
