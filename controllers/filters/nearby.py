"""Each active agent's constraints with their derivatives in position, for methods that need gradients."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import distance, dot, inlined, minus, point, store
from ...envs import Observation, Task
from ...envs.geometry import distance_and_normal, from_center, moves, signed_distance, velocity_of
from ..estimation.neighbours import Reports

MOST = 32  # obstacles that one agent considers: the nearest
APART = 0.7  # rad between the directions of two points of a map, if both are to count
APPROACH = 3  # margins beyond the goal's radius within which an agent is on its final approach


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
    heard = heard if task.separation else heard._replace(links=heard.links[:, :0].copy())
    world = (task.rows, task.counts, task.layout, bool(task.lidar), task.bounds.numpy(), float(obs.time))
    sizes = (task.goal_radius, task.model.radius, float(margin))
    return Nearby(*_nearby(obs.state.numpy(), obs.active.numpy(), heard, *world, task.goal.numpy(), *sizes))


@compiled
def _nearby(
    state: np.ndarray,
    active: np.ndarray,
    heard: Reports,
    obstacles: np.ndarray,
    counts: np.ndarray,
    layout: np.ndarray,
    pointwise: bool,
    bounds: np.ndarray,
    time: float,
    goal: np.ndarray,
    goal_radius: float,
    radius: float,
    margin: float,
) -> tuple[np.ndarray, ...]:
    dim, who = bounds.shape[1], np.argwhere(active)
    listed, walls = min(obstacles.shape[1], MOST), 2 * dim if math.isfinite(bounds[0, 0]) else 0
    size, count = len(who), listed + walls + heard.links.shape[1]
    h, gradient, hessian = np.zeros((size, count)), np.zeros((size, count, dim)), np.zeros((size, count, dim, dim))
    drift = np.zeros((size, count, dim))
    yields, real = np.zeros((size, count), np.bool_), np.zeros((size, count), np.bool_)
    for b in range(size):
        e, i = who[b]
        p, target = point(state[e], i, dim), point(goal[e], i, dim)
        approaching = distance(p, target) < goal_radius + APPROACH * margin

        agent = e * active.shape[1] + i
        rows = obstacles[layout[agent], : counts[layout[agent]]]
        for c, o in enumerate(_distinct(rows, p) if pointwise else _nearest(rows, p, time)):
            gap = signed_distance(rows, o, target, 0.0) if approaching and not moves(rows, o) else math.inf
            reach = _reach(radius, margin, gap, goal_radius)
            if rows[o, dim] > 0:
                h[b, c] = _box(rows, o, p, time, gradient[b, c], hessian[b, c]) - reach
            else:
                h[b, c] = _sphere(from_center(rows, o, p, time), rows[o, -1] + reach, gradient[b, c], hessian[b, c])
            for a in range(dim):
                drift[b, c, a] = velocity_of(rows, o)[a]
            real[b, c] = True

        for w in range(walls):
            a, inward, c = w % dim, 1 - 2 * (w // dim), listed + w
            gap = inward * (target[a] - bounds[w // dim, a]) if approaching else math.inf
            h[b, c] = inward * (p[a] - bounds[w // dim, a]) - _reach(radius, margin, gap, goal_radius)
            gradient[b, c, a], real[b, c] = inward, True

        for slot, j in enumerate(heard.links[agent]):
            if j >= 0 and heard.present[j]:
                c, there = listed + walls + slot, point(heard.position, j, dim)
                gap = distance(target, there) - radius if approaching and not heard.active[j] else math.inf
                reach = _reach(radius, margin, gap, goal_radius)
                h[b, c] = _sphere(minus(p, there, 1.0), reach + radius, gradient[b, c], hessian[b, c])
                for a in range(dim):
                    drift[b, c, a] = heard.velocity[j, a]
                yields[b, c], real[b, c] = heard.active[j], True
    return h, gradient, hessian, drift, yields, real


@compiled
def _nearest(rows: np.ndarray, p: Any, time: float) -> np.ndarray:
    """The indices of the `MOST` obstacles nearest to p, in the scene's order."""
    chosen = np.arange(len(rows))
    if len(rows) <= MOST:
        return chosen
    gaps = np.empty(len(rows))
    for o in range(len(rows)):
        gaps[o] = signed_distance(rows, o, p, time)
    limit, count = np.partition(gaps, MOST - 1)[MOST - 1], 0
    ties = MOST  # on a regular map, more than fit can be at the limit
    for gap in gaps:
        ties -= gap < limit
    for o in range(len(rows)):
        if gaps[o] < limit or (gaps[o] == limit and ties > 0):
            ties -= gaps[o] == limit
            chosen[count] = o
            count += 1
    return chosen[:count]


@compiled
def _distinct(rows: np.ndarray, p: Any) -> np.ndarray:
    """The indices of up to `MOST` of a map's points, nearest to p first, and none `screened` by a nearer one."""
    gaps, chosen, normals, count = np.empty(len(rows)), np.empty(MOST, np.int64), np.empty((MOST, 3)), 0
    for o in range(len(rows)):
        gaps[o] = signed_distance(rows, o, p, 0.0)
    for o in np.argsort(gaps, kind="mergesort"):
        normal = distance_and_normal(rows, o, p, 0.0)[1]
        if count < MOST and not screened(normals[:count], normal, APART):
            store(normals[count], normal)
            chosen[count], count = o, count + 1
    return chosen[:count]


@inlined
def screened(nearer: np.ndarray, normal: Any, apart: float) -> bool:
    """Whether a point lies within `apart` radians of one of those with the normals `nearer` [C, 3].

    Otherwise the points of one surface would take all the room that a controller has for constraints.
    """
    most = -1.0
    for c in range(len(nearer)):
        most = max(most, dot(point(nearer, c, 3), normal))
    return apart > 0 and most > math.cos(apart)


@compiled
def _reach(radius: float, margin: float, gap: float, goal_radius: float) -> float:
    """How far the body's centre keeps from a surface that is `gap` from its goal."""
    return min(radius + margin, gap + goal_radius / 2) if gap > radius - 1e-9 else radius + margin


@inlined
def _sphere(offset: Any, radius: float, gradient: np.ndarray, hessian: np.ndarray) -> float:
    """Returns |offset|² − radius², and writes its derivatives."""
    for a in range(len(gradient)):
        gradient[a], hessian[a, a] = 2 * offset[a], 2.0
    return dot(offset, offset) - radius * radius


@inlined
def _box(rows: np.ndarray, o: int, p: Any, time: float, gradient: np.ndarray, hessian: np.ndarray) -> float:
    """Returns the signed distance to a box, and writes its derivatives. It curves only round an edge or a corner."""
    gap, normal = distance_and_normal(rows, o, p, time)
    for a in range(len(gradient)):
        gradient[a] = normal[a]
        for other in range(len(gradient) if gap > 0 else 0):
            hessian[a, other] = ((a == other and normal[a] != 0) - normal[a] * normal[other]) / gap
    return gap
