"""The judge of collision and arrival: float64, on the segment that each agent sweeps during a step."""

import math

import numpy as np

from ..core.compiling import compiled
from ..core.vectors import minus, point
from .geometry import (
    box_gaps,
    closest_approach,
    from_center,
    half_extents,
    in_order_of_x,
    moves,
    rounding,
    swept_box_distance,
    velocity_of,
)

#: What an agent can hit. A mover is an obstacle with a velocity.
HITS = ("obstacle", "mover", "wall", "agent")


@compiled
def judge_path(
    state: np.ndarray,
    path: np.ndarray,
    present: np.ndarray,
    goal: np.ndarray,
    obstacles: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    radius: float,
    separation: bool,
    time: float,
    dt: float,
    hit: np.ndarray,
    hit_time: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`judge` for a step from `state` [E, N, M] through the states `path` [S, E, N, M], which are `dt / S` apart.

    An episode's first collision is noted in `hit` [E], an index into `HITS` or -1, and in `hit_time` [E], s.
    """
    after, part = _positions(state, goal.shape[2]), dt / len(path)
    for s in range(len(path)):
        before, after, now = after, _positions(path[s], goal.shape[2]), time + s * part
        gap, off = judge(before, after, present, goal, obstacles, counts, bounds, radius, separation, now, part)
        if s == 0:
            clearance, miss = gap, off
        for e, i in np.ndindex(present.shape):
            clearance[e, i], miss[e, i] = min(clearance[e, i], gap[e, i]), min(miss[e, i], off[e, i])
            if gap[e, i] < 0 and hit[e] < 0:
                rows = obstacles[e % len(obstacles), : counts[e % len(counts)]]
                who = np.flatnonzero(gap[e] < 0)
                hit[e], hit_time[e] = _first_hit(before[e], after[e], who, rows, bounds, radius, separation, now, part)
    return clearance, miss


@compiled(inline="always")
def _positions(state: np.ndarray, dim: int) -> np.ndarray:
    """[E, N, D] from [E, N, M]."""
    positions = np.empty((state.shape[0], state.shape[1], dim))
    for e, i in np.ndindex(state.shape[:2]):
        for a in range(dim):
            positions[e, i, a] = state[e, i, a]
    return positions


@compiled(inline="always")
def _first_hit(
    before: np.ndarray,
    after: np.ndarray,
    who: np.ndarray,
    rows: np.ndarray,
    bounds: np.ndarray,
    radius: float,
    separation: bool,
    time: float,
    dt: float,
) -> tuple[int, float]:
    """What the agents `who` hit first between positions [N, D], as an index into `HITS`, and when, to 1e-9 of `dt`.

    Each kind is judged alone. If it is hit before the best so far, bisection finds the shortest flight that hits it.
    """
    dim = before.shape[1]
    start, end = np.empty((1, len(who), dim)), np.empty((1, len(who), dim))
    present, no_walls = np.ones((1, len(who)), np.bool_), np.full((2, dim), math.inf)
    for a in range(dim):
        no_walls[0, a] = -math.inf
    chosen, count = np.empty((1, len(rows), rows.shape[1])), np.zeros(1, np.int64)
    first, earliest = -1, 1.0
    for kind in range(4 if separation else 3):
        count[0] = 0
        for o in range(len(rows)):
            if kind == (1 if moves(rows, o) else 0):
                for c in range(rows.shape[1]):
                    chosen[0, count[0], c] = rows[o, c]
                count[0] += 1
        walls, low, share = bounds if kind == 2 else no_walls, 0.0, earliest
        for _ in range(31):
            for k, a in np.ndindex(len(who), dim):
                p, q = before[who[k], a], after[who[k], a]
                start[0, k, a], end[0, k, a] = p, q if share == 1 else p + share * (q - p)
            gap, _miss = judge(start, end, present, start, chosen, count, walls, radius, kind == 3, time, share * dt)
            if gap.min() < 0:
                first, earliest = kind, share
            elif first != kind:
                break
            else:
                low = share
            share = (low + earliest) / 2
    return first, time + earliest * dt


@compiled
def judge(
    before: np.ndarray,
    after: np.ndarray,
    present: np.ndarray,
    goal: np.ndarray,
    obstacles: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    radius: float,
    separation: bool,
    time: float,
    dt: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The clearance of each agent during one step, and how close it came to its goal: both [E, N], in metres.

    Clearance is surface to surface, negative inside, and inf for an agent that is absent or has nothing to hit.
    An overlap within rounding is a touch, with a clearance of 0.

    Args:
        before, after: positions [E, N, D] at `time` and `time + dt`.
        present: bool [E, N], the agents that can be hit.
        goal: [E, N, D].
        obstacles, counts: rows [L, O, 3D + 1], and how many of them are real [L]. L is E, or 1 when all are alike.
        bounds: the arena [2, D], infinite when there is none.
        radius: of a body.
        separation: whether agents can hit each other.
    """
    episodes, agents, dim = before.shape
    clearance, miss = np.full((episodes, agents), math.inf), np.full((episodes, agents), math.inf)
    for e in range(episodes):
        rows = obstacles[e % len(obstacles)]
        for i in range(agents):
            if not present[e, i]:
                continue
            p, q = point(before[e], i, dim), point(after[e], i, dim)
            step, best = minus(q, p, 1.0), math.inf
            miss[e, i] = closest_approach(minus(p, point(goal[e], i, dim), 1.0), step)
            for a in range(dim):
                best = min(best, min(p[a], q[a]) - bounds[0, a], bounds[1, a] - max(p[a], q[a]))
            for o in range(counts[e % len(counts)]):
                start, move = from_center(rows, o, p, time), minus(step, velocity_of(rows, o), dt)
                half, rim = half_extents(rows, o), rows[o, -1]
                x, y, z = box_gaps(start, half)  # the distance is never below the gap along an axis
                if max(x - abs(move[0]), y - abs(move[1]), z - abs(move[2])) - rim <= best + 1e-6:
                    best = min(best, swept_box_distance(start, move, half, best + rim) - rim)
            clearance[e, i] = best - radius
        if separation:
            _judge_pairs(before[e], after[e], in_order_of_x(before[e], present[e]), radius, clearance[e])
        for i in range(agents):
            if clearance[e, i] < 0 and -clearance[e, i] <= rounding(np.abs(before[e, i]).max()):
                clearance[e, i] = 0.0
    return clearance, miss


@compiled
def _judge_pairs(
    before: np.ndarray, after: np.ndarray, order: np.ndarray, radius: float, clearance: np.ndarray
) -> None:
    """Lower `clearance` [N] to each agent's least distance from any other.

    Agents are scanned outward in their `order` of x, until x alone rules out anything closer.
    """
    dim = before.shape[1]
    stride = 0.0
    for i in order:
        stride = max(stride, abs(after[i, 0] - before[i, 0]))
    for rank, i in enumerate(order):
        for direction in (-1, 1):
            other = rank + direction
            while 0 <= other < len(order):
                j = order[other]
                if abs(before[i, 0] - before[j, 0]) - 2 * stride - 2 * radius >= clearance[i]:
                    break
                start = minus(point(before, i, dim), point(before, j, dim), 1.0)
                move = minus(minus(point(after, i, dim), point(after, j, dim), 1.0), start, 1.0)
                clearance[i] = min(clearance[i], closest_approach(start, move) - 2 * radius)
                other += direction
