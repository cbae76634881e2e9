"""A search over where all K agents of a group stand on a roadmap. One agent moves along one edge at a time."""

import heapq
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...core.compiling import compiled
from ...core.vectors import dot, point
from ...envs.geometry import closest_approach
from .lattice import between, shrunk

_STALE = 6.0  # pitches added to a configuration's rank for each earlier one of its kind
_MIXER = 0x2545F4914F6CDD1D  # odd, for hashing
_PASSES = 2  # in which each path is straightened, as one makes room for another
_ASIDE = 4.0  # pitches by which straightening may move a path
_CLOSE = 1.5  # the cost in pitches of a step beside another agent, or beside a target that would stop it


class Puzzle(NamedTuple):
    """K agents on V nodes. A *configuration* int [K] is the node of each."""

    nodes: np.ndarray  # [V, 3]
    start: np.ndarray  # a configuration
    left: np.ndarray  # [K, V], the way to each one's target, and 0 on it
    stops: np.ndarray  # bool [K], who never leaves its target
    lands: bool  # whether those are then in nobody's way
    apart: float  # m, that two must keep
    pitch: float  # m, about the length of an edge
    wake: tuple[float, float] = (1.0, 1.0)  # as a lattice's


def solve(puzzle: Puzzle, edges: sparse.csr_matrix, budget: int) -> np.ndarray:
    """The configurations [S, K] that take all to their targets, or none if `budget` of them do not hold a way."""
    found = _search(puzzle, edges.indptr, edges.indices, budget)
    if len(found) > 1:
        for _, k in np.ndindex(_PASSES, len(puzzle.start)):
            found = _straightened(puzzle, edges, found, k)
    return found


@compiled
def _search(puzzle: Puzzle, pointers: np.ndarray, indices: np.ndarray, budget: int) -> np.ndarray:
    """The configuration with the least way left is taken first, but put off if its kind has done as well before.

    Of one kind are those in which the same agent has come to the same node, with the group in the same order. None is
    dropped, so the search is complete.
    """
    left, start = puzzle.left, puzzle.start
    tried, parents, made = np.empty((budget, len(start)), np.int64), np.full(budget, -1), 1
    for a in range(len(start)):
        tried[0, a] = start[a]
    seen, pending, kinds = {_hash(start, 0, start[0])}, [(0.0, 0)], {-1: (0.0, 0)}
    while len(pending):
        s = heapq.heappop(pending)[1]
        now, total = tried[s], 0.0
        for a, node in enumerate(now):
            total += left[a, node]
        if total == 0:
            return _lineage(tried, parents, s)
        for a, node in enumerate(now):
            if made == budget or (puzzle.stops[a] and left[a, node] == 0):
                continue
            for to in indices[pointers[node] : pointers[node + 1]]:
                key = _hash(now, a, to)
                if made == budget or key in seen or _meets(puzzle, now, a, to):
                    continue
                seen.add(key)
                for b in range(len(now)):
                    tried[made, b] = to if b == a else now[b]
                kind = (_order(left, tried[made]) * len(now) + a) * len(puzzle.nodes) + to
                way = total - left[a, node] + left[a, to]
                best, repeats = kinds.setdefault(kind, (np.inf, 0))
                kinds[kind] = (way, 0) if way < best - 1 else (best, repeats + 1)
                heapq.heappush(pending, (way + _STALE * kinds[kind][1], made))
                parents[made], made = s, made + 1
    return tried[:0]


@compiled
def _hash(now: np.ndarray, a: int, to: int) -> int:
    """Of a configuration with agent a on another node."""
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


@compiled(error_model="numpy")
def _meets(puzzle: Puzzle, now: np.ndarray, a: int, to: int) -> bool:
    """Whether a move brings agent a too near another. Two that are too near already may part."""
    here = point(puzzle.nodes, now[a], 3)
    move = between(puzzle.wake, point(puzzle.nodes, to, 3), here)
    for b, node in enumerate(now):
        if b != a and not (puzzle.lands and puzzle.stops[b] and puzzle.left[b, node] == 0):
            offset = between(puzzle.wake, here, point(puzzle.nodes, node, 3))
            if closest_approach(offset, move) < min(puzzle.apart, 0.999 * math.sqrt(dot(offset, offset))):
                return True
    return False


@compiled
def _lineage(tried: np.ndarray, parents: np.ndarray, last: int) -> np.ndarray:
    """The configurations [S, K] from the first to the `last`."""
    line = [last]
    while parents[line[-1]] >= 0:
        line.append(parents[line[-1]])
    return tried[np.array(line[::-1])]


def _straightened(puzzle: Puzzle, edges: sparse.csr_matrix, found: np.ndarray, k: int) -> np.ndarray:
    """The configurations [S, K] with the cheapest path near its own for agent k, if the others keep their moves."""
    tree = KDTree(puzzle.nodes[found[:, k]])
    near = np.flatnonzero(tree.query(puzzle.nodes)[0] <= _ASIDE * puzzle.pitch)
    old, target = near.searchsorted(found[:, k]), puzzle.left[k, near] == 0
    moves = edges[near][:, near].tocoo()
    usable = ~(target[moves.row] & puzzle.stops[k])
    origin, to = (np.append(ends[usable], np.arange(len(near))) for ends in (moves.row, moves.col))
    length, crowding = np.append(moves.data[usable], np.zeros(len(near))), _crowding(puzzle, found, k, near, old)

    cost = np.full((len(found), len(near)), np.inf)
    cost[0, old[0]] = 0.0
    for s in range(1, len(found)):
        np.minimum.at(cost[s], to, cost[s - 1, origin] + length)
        cost[s] += crowding[s]
    path = [int(np.where(target, cost[-1], np.inf).argmin())]
    for before in cost[-2::-1]:
        into = np.flatnonzero(to == path[-1])
        path.append(origin[into[(before[origin[into]] + length[into]).argmin()]])

    both = found.repeat(2, 0)  # in each step the other agent moves first
    both[:, k] = np.append(found[0, k], near[path[::-1]].repeat(2)[:-1])
    return both[np.diff(both, axis=0, prepend=-1).any(1)]


def _crowding(puzzle: Puzzle, found: np.ndarray, k: int, near: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The cost [S, Q] of each of the nodes `near` [Q] after each step. Its `old` [S] ones among them are never inf."""
    nodes, gap = shrunk(puzzle.wake, puzzle.nodes), np.full((len(found), len(near)), np.inf)
    for j, theirs in enumerate(found.T):
        there = (j != k) & ~(puzzle.lands & puzzle.stops[j] & (puzzle.left[j, theirs] == 0))
        gap[there] = np.minimum(gap[there], cdist(nodes[theirs[there]], nodes[near]))
    gap[:-1] = np.minimum(gap[:-1], gap[1:])
    cost = _CLOSE * (1 - (gap - puzzle.apart) / (1.5 * puzzle.pitch)).clip(min=0) ** 2
    barred = gap < np.hypot(puzzle.apart, 0.75 * puzzle.pitch)  # an edge between two other nodes keeps apart
    barred[np.arange(len(old)), old] = False
    cost[barred] = np.inf
    if puzzle.stops[k]:
        cost += _CLOSE * (puzzle.left[k, near] < 2) * (puzzle.left[k, near] > 0)
        cost[:, (puzzle.left[k, near] == 0) & puzzle.lands] = 0.0
    return cost
