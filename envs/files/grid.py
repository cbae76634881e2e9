"""Occupancy grids, as bool [rows, columns] that is true where blocked. A cell is (x, y): its column, then its row."""

import heapq
import math

import numpy as np

from ...core.compiling import compiled
from ...core.errors import InputError
from ..scene import MAX_OBSTACLES, Obstacle

MAX_SIDE = 4096  # cells


def obstacles(blocked: np.ndarray, cell: float, corner: np.ndarray | float = 0.0) -> list[Obstacle]:
    """The blocked cells as boxes. `cell` is a cell's side and `corner` [2] the least corner of the grid, m."""
    return [
        Obstacle(center=(corner + low + size / 2).tolist(), size=size.tolist()) for low, size in merge(blocked) * cell
    ]


def merge(blocked: np.ndarray) -> np.ndarray:
    """Boxes [B, 2, 2], each its least corner (x, y) and its size in cells, that tile the true cells of [rows, columns].

    Equal runs in successive rows join, or those in successive columns if that gives fewer boxes.
    """
    boxes = min(_join_runs(blocked), _join_runs(blocked.T)[..., ::-1], key=len)
    if len(boxes) > MAX_OBSTACLES:
        raise InputError(f"its blocked cells need {len(boxes):,} boxes, more than the limit of {MAX_OBSTACLES:,}")
    return boxes


def _join_runs(blocked: np.ndarray) -> np.ndarray:
    edges = np.diff(np.pad(blocked, ((0, 0), (1, 1))).astype(np.int8), axis=1).T
    # Runs in order of their first column, then of their row.
    (left, row), ends = np.nonzero(edges == 1), np.where(edges == -1, np.arange(len(edges))[:, None], len(edges))
    width = np.minimum.accumulate(ends[::-1])[::-1][left, row] - left
    new = np.ones(len(row), bool)
    new[1:] = (np.diff(left) != 0) | (np.diff(width) != 0) | (np.diff(row) != 1)
    height = np.diff(np.flatnonzero(new), append=len(new))
    return np.stack([left[new], row[new], width[new], height], -1).reshape(-1, 2, 2)


def path_lengths(blocked: np.ndarray, starts: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """The shortest paths [N] between cells [N, 2], in cells; inf where there is none.

    A move goes to one of the eight neighbours, and never cuts a blocked corner.
    """
    walled, cost = np.pad(blocked, 1, constant_values=True), np.full(np.add(blocked.shape, 2), math.inf)
    return np.array(
        [_search(walled, cost, *start, *goal)[0] for start, goal in zip(starts + 1, goals + 1, strict=True)]
    )


def span(blocked: np.ndarray) -> float:
    """About the longest shortest path between the free cells, which are all connected, and at least half of it."""
    walled, cost = np.pad(blocked, 1, constant_values=True), np.full(np.add(blocked.shape, 2), math.inf)
    y, x = np.unravel_index(walled.argmin(), walled.shape)
    for _ in range(2):
        length, x, y = _search(walled, cost, x, y, -1, -1)
    return length


@compiled
def _search(walled: np.ndarray, cost: np.ndarray, x: int, y: int, goal_x: int, goal_y: int) -> tuple[float, int, int]:
    """A* from (x, y): the length of the path, and its last cell. With a goal of -1, it ends at the farthest cell.

    `walled` has a blocked border. `cost` is scratch space of its shape, all inf before and after.
    """
    cost[y, x] = 0.0
    queue, length = [(0.0, 0.0, x, y)], 0.0
    left, right, top, bottom = x, x, y, y
    while queue and (x, y) != (goal_x, goal_y):
        _, negative, i, j = heapq.heappop(queue)
        if -negative > cost[j, i]:
            continue
        length, x, y = -negative, i, j
        left, right, top, bottom = min(left, x), max(right, x), min(top, y), max(bottom, y)
        for j in range(y - 1, y + 2):
            for i in range(x - 1, x + 2):
                total = length + (math.sqrt(2) if i != x and j != y else 1.0)
                if total < cost[j, i] - 1e-6 and not (walled[j, i] or walled[y, i] or walled[j, x]):
                    cost[j, i], dx, dy = total, abs(i - goal_x), abs(j - goal_y)
                    ahead = max(dx, dy) + (math.sqrt(2) - 1) * min(dx, dy) if goal_x >= 0 else 0.0
                    heapq.heappush(queue, (total + ahead, -total, i, j))
    cost[top - 1 : bottom + 2, left - 1 : right + 2] = math.inf
    return (length if goal_x < 0 or (x, y) == (goal_x, goal_y) else math.inf), x, y
