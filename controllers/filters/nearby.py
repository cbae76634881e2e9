"""Each active agent's constraints with their derivatives in position, for methods that need gradients."""

import math
from typing import NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...envs import Observation, Task
from ..estimation.neighbours import Reports

MOST = 32  # obstacles that one agent considers: the nearest
_APPROACH = 3  # margins beyond the goal's radius within which an agent is on its final approach


class Nearby(NamedTuple):
    """C constraints h > 0 for each of B active agents. h is |d|² − R² (m²) for a sphere or another agent, as in the
    paper, and the clearance (m) for a box or a wall.
    """

    h: np.ndarray  # [B, C]
    gradient: np.ndarray  # [B, C, D]
    hessian: np.ndarray  # [B, C, D, D]
    velocity: np.ndarray  # [B, C, D], of the thing to avoid
    yields: np.ndarray  # bool [B, C], the thing is an active agent, which avoids in turn
    real: np.ndarray  # bool [B, C], False for padding


def nearby(task: Task, obs: Observation, heard: Reports, margin: float) -> Nearby:
    """Obstacles, walls and neighbours, with `margin` metres added to each.

    A margin that covered a goal would forbid arrival. So on the final approach, that of a standing thing which leaves
    the goal free ends half a goal radius beyond the goal, at most.
    """
    links = heard.links if task.separation else heard.links[:, :0].copy()
    team = (obs.state.numpy(), obs.active.numpy(), links, heard.position, heard.velocity, heard.active, heard.present)
    world = (task.rows, task.counts, task.bounds.numpy(), float(obs.time))
    return Nearby(*_nearby(*team, *world, task.goal.numpy(), task.goal_radius, task.model.radius, float(margin)))


@compiled
def _nearby(
    state: np.ndarray,
    active: np.ndarray,
    links: np.ndarray,
    position: np.ndarray,
    velocity: np.ndarray,
    flying: np.ndarray,
    present: np.ndarray,
    obstacles: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    time: float,
    goal: np.ndarray,
    goal_radius: float,
    radius: float,
    margin: float,
) -> tuple[np.ndarray, ...]:
    dim, who = bounds.shape[1], np.argwhere(active)
    listed, walls = min(obstacles.shape[1], MOST), 2 * dim if math.isfinite(bounds[0, 0]) else 0
    size, count = len(who), listed + walls + links.shape[1]
    h, gradient, hessian = np.zeros((size, count)), np.zeros((size, count, dim)), np.zeros((size, count, dim, dim))
    moves, yields, real = (
        np.zeros((size, count, dim)),
        np.zeros((size, count), np.bool_),
        np.zeros((size, count), np.bool_),
    )
    offsets, gaps = np.empty((obstacles.shape[1] + 1, dim)), np.empty(obstacles.shape[1])
    point = np.zeros(dim)
    for b in range(size):
        e, i = who[b]
        approaching = _to_box(state[e, i], goal[e, i], point) < goal_radius + _APPROACH * margin
        rows = obstacles[e % len(obstacles), : counts[e % len(counts)]]
        for o in range(len(rows)):
            outside = 0.0
            for a in range(dim):
                offsets[o, a] = state[e, i, a] - rows[o, a] - rows[o, 2 * dim + a] * time
                outside += max(abs(offsets[o, a]) - rows[o, dim + a], 0.0) ** 2
            gaps[o] = math.sqrt(outside) - rows[o, -1]
        limit = np.partition(gaps[: len(rows)], MOST - 1)[MOST - 1] if len(rows) > MOST else math.inf
        c = 0
        for o in range(len(rows)):
            if gaps[o] <= limit and c < MOST:
                reach = radius + margin
                if approaching and not rows[o, 2 * dim : 3 * dim].any():
                    gap = _to_box(goal[e, i], rows[o], rows[o, dim : 2 * dim]) - rows[o, -1]
                    reach = _reach(radius, margin, gap, goal_radius)
                if rows[o, dim] > 0:
                    h[b, c] = _box(offsets[o], rows[o, dim : 2 * dim], gradient[b, c], hessian[b, c]) - reach
                else:
                    h[b, c] = _sphere(offsets[o], rows[o, -1] + reach, gradient[b, c], hessian[b, c])
                for a in range(dim):
                    moves[b, c, a] = rows[o, 2 * dim + a]
                real[b, c] = True
                c += 1
        for w in range(walls):
            a, inward, c = w % dim, 1 - 2 * (w // dim), listed + w
            gap = inward * (goal[e, i, a] - bounds[w // dim, a]) if approaching else math.inf
            reach = _reach(radius, margin, gap, goal_radius)
            h[b, c], gradient[b, c, a], real[b, c] = (
                inward * (state[e, i, a] - bounds[w // dim, a]) - reach,
                inward,
                True,
            )
        for slot, j in enumerate(links[e * active.shape[1] + i]):
            if j >= 0 and present[j]:
                c = listed + walls + slot
                for a in range(dim):
                    offsets[-1, a], moves[b, c, a] = state[e, i, a] - position[j, a], velocity[j, a]
                gap = _to_box(goal[e, i], position[j], point) - radius if approaching and not flying[j] else math.inf
                reach = _reach(radius, margin, gap, goal_radius)
                h[b, c] = _sphere(offsets[-1], reach + radius, gradient[b, c], hessian[b, c])
                yields[b, c], real[b, c] = flying[j], True
    return h, gradient, hessian, moves, yields, real


@compiled
def _reach(radius: float, margin: float, gap: float, goal_radius: float) -> float:
    """How far the body's centre keeps from a surface that is `gap` from its goal."""
    return min(radius + margin, gap + goal_radius / 2) if gap > radius - 1e-9 else radius + margin


@compiled
def _to_box(point: np.ndarray, center: np.ndarray, half: np.ndarray) -> float:
    """The distance from a point to a box; 0 inside."""
    total = 0.0
    for a in range(len(half)):
        total += max(abs(point[a] - center[a]) - half[a], 0.0) ** 2
    return math.sqrt(total)


@compiled
def _sphere(offset: np.ndarray, radius: float, gradient: np.ndarray, hessian: np.ndarray) -> float:
    """Returns |offset|² − radius², and writes its derivatives."""
    total = 0.0
    for a in range(len(offset)):
        total += offset[a] * offset[a]
        gradient[a], hessian[a, a] = 2 * offset[a], 2.0
    return total - radius * radius


@compiled
def _box(offset: np.ndarray, half: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> float:
    """Returns the signed distance to a box, and writes its derivatives."""
    dim, outside, deepest, axis = len(offset), 0.0, -math.inf, 0
    for a in range(dim):
        gap = abs(offset[a]) - half[a]
        outside += max(gap, 0.0) ** 2
        if gap > deepest:
            deepest, axis = gap, a
    if outside == 0:
        gradient[axis] = math.copysign(1.0, offset[axis])
        return deepest
    distance = math.sqrt(outside)
    for a in range(dim):
        gradient[a] = math.copysign(max(abs(offset[a]) - half[a], 0.0), offset[a]) / distance
    for a in range(dim):
        for other in range(dim):
            hessian[a, other] = ((a == other and gradient[a] != 0) - gradient[a] * gradient[other]) / distance
    return distance
