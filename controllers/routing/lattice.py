"""One agent's cheapest path in space and time, by dynamic programming on a lattice around it.

Points are triples in the map's coordinates, with z = 0 in the plane. A cost of 1 is that of `WAY` pitches to go.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import distance, dot, inlined, minus, point, polar, store
from ...envs import Task
from ...envs.geometry import beyond_box, half_extents
from .descent import to_goal
from .guides import CostToGo

NOWHERE = 1e9  # m, each coordinate of an agent that has landed
WAY = 4.0

_WALL, _OVERLAP = 1e5, 3000.0  # a tick in an obstacle, and in another agent
_LATE = 4.0  # a tick in a place that an agent of higher priority needs soon
_CLOSE = 0.4  # a tick beside such a place
_SOON, _NOW = 4, 2  # ticks that count as soon, and for which no agent can be expected to have moved
_TIGHT = 0.08  # a tick without the margin
_NARROWEST = 0.3  # margins by which a gap must be wider than the body
_ONE_SURFACE = 0.3  # the cosine between the ways to two points, above which they are taken to be of one surface
_MOVE = 0.45  # of the way that is flown; more than can be gained by going on and coming back
_IN_THE_WAY = 5.0  # ending on the route of an agent that is to be let by


class Lattice(NamedTuple):
    """A cube of nodes around an agent, flattened. One node is its goal, so that it can rest there."""

    dim: int
    reach: int  # nodes from the middle to a face, which is never entered
    horizon: int  # H, ticks
    pitch: float  # m between nodes
    body: float  # m, the radius that must be clear
    margin: float  # m more that should be
    parked: float  # m, the radius of an agent that has arrived and stays
    moves: np.ndarray  # int [Q], as steps of the flat index: staying, along the axes, and then the diagonals
    lengths: np.ndarray  # float32 [Q], as costs
    pointwise: bool = False  # the obstacles are points, many to a surface
    wake: tuple[float, float] = (1.0, 1.0)  # how many times further two agents keep apart sideways, and vertically

    @classmethod
    def of(cls, dim: int, pitch: float, body: float, margin: float, parked: float) -> "Lattice":
        """Some 2,000 to 5,000 nodes."""
        reach, horizon = (20, 24) if dim == 2 else (8, 12)
        steps = np.array(sorted(itertools.product((-1, 0, 1), repeat=dim), key=np.count_nonzero))
        moves, lengths = steps @ (2 * reach + 1) ** np.arange(dim), np.linalg.norm(steps, axis=1) / WAY
        return cls(dim, reach, horizon, pitch, body, margin, parked, moves, lengths.astype(np.float32))


@inlined
def between(wake: tuple[float, float], p: Any, q: Any) -> Any:
    """The offset of one agent from another, shrunk so that their wakes are as round as their bodies."""
    aside, below = 1 / wake[0], 1 / wake[1]
    return (p[0] - q[0]) * aside, (p[1] - q[1]) * aside, (p[2] - q[2]) * below


@inlined
def spacing(wake: tuple[float, float], p: Any, q: Any) -> float:
    """The length of `between`."""
    offset = between(wake, p, q)
    return math.sqrt(dot(offset, offset))


def shrunk(wake: tuple[float, float], points: np.ndarray) -> np.ndarray:
    """Points [..., 3] whose distances are their `spacing`."""
    return points / (wake[0], wake[0], wake[1])


class World(NamedTuple):
    """The L layouts of A agents. Where a filter has narrowed its tube, walls and obstacles stand back by as much."""

    rows: np.ndarray  # [L, O, 3D + 1]
    counts: np.ndarray  # int [L]
    bounds: np.ndarray  # [L, 2, D]
    layout: np.ndarray  # int [A]

    @classmethod
    def of(cls, task: Task, layout: np.ndarray) -> "World":
        """With each agent's `layout`."""
        rows, back = task.rows, task._narrowed[: len(task.rows), None]
        if back.any():
            rows = rows.copy()
            rows[..., -1] -= back
        return cls(rows, task.counts, task.bounds.numpy() + np.stack([-back, back], 1), layout)


@compiled
def surroundings(world: World, a: int) -> tuple[np.ndarray, np.ndarray]:
    """An agent's obstacle rows [O, 3D + 1] and bounds [2, D]."""
    layout = world.layout[a]
    return world.rows[layout, : world.counts[layout]], world.bounds[layout]


class Reservations(NamedTuple):
    """Where one agent's J neighbours will be, and what it costs to be in their way."""

    paths: np.ndarray  # [J, H + 1, 3], from where each is now
    above: np.ndarray  # [J], 0 for one of lower priority, and from 1 up by priority for the others
    courtesy: float  # the cost of a tick in the way of one of lower priority
    avoided: np.ndarray  # [Q, 4], points to get clear of before all else, and their weights


@inlined
def _indices(low: float, high: float, lattice: Lattice) -> range:
    """Of the nodes along an axis that are from `low` to `high` metres beyond the first."""
    side, scale = 2 * lattice.reach + 1, 1 / lattice.pitch
    return range(math.ceil(min(max(low * scale, 0), side)), math.floor(min(max(high * scale + 1, 0), side)))


@compiled
def _span(lattice: Lattice, corner: Any, centre: Any, half: Any) -> Any:
    """The ranges in x, y and z of the nodes in a box, if the first node is at `corner`."""
    low, high = minus(minus(centre, half, 1.0), corner, 1.0), minus(minus(centre, half, -1.0), corner, 1.0)
    zs = _indices(low[2], high[2], lattice) if lattice.dim == 3 else range(0, 1)
    return _indices(low[0], high[0], lattice), _indices(low[1], high[1], lattice), zs


@inlined
def _note(lattice: Lattice, gaps: np.ndarray, normals: np.ndarray, n: int, gap: float, normal: Any) -> None:
    """Keep a surface if it is one of the two nearest to node n, in `gaps` [Q, 2] and `normals` [Q, 2, 3]."""
    if lattice.pointwise and dot(normal, point(normals[n], 0, 3)) > _ONE_SURFACE:
        if gap < gaps[n, 0]:
            gaps[n, 0] = gap
            store(normals[n, 0], normal)
    elif gap < gaps[n, 1]:
        slot = int(gap >= gaps[n, 0])
        gaps[n, 1], gaps[n, slot] = gaps[n, 0], gap
        for a in range(3):
            normals[n, 1, a], normals[n, slot, a] = normals[n, 0, a], normal[a]


@compiled(error_model="numpy")
def nodes_and_room(
    lattice: Lattice, corner: Any, here: Any, obstacles: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes [Q, 3] and the body's clearance at each [Q], which is exact only up to the margin.

    A node without the margin slides away from its nearest obstacle until the next is as near, and in a corner then
    from both. So a gap that the body only just passes has nodes along its middle, wherever the lattice lies. One that
    it does not pass is closed for some way on either side, so that no move jumps it, and most of all beyond `here`.
    """
    dim, side, pitch = lattice.dim, 2 * lattice.reach + 1, lattice.pitch
    nodes, near = np.zeros((side**dim, 3)), lattice.body + lattice.margin + pitch
    gaps, normals, room = np.full((len(nodes), 2), near), np.zeros((len(nodes), 2, 3)), np.empty(len(nodes))
    for z, y, x in np.ndindex(side if dim == 3 else 1, side, side):
        n = (z * side + y) * side + x
        store(nodes[n], minus(corner, (x, y, z), -pitch))
        for a in range(dim):
            below, over = nodes[n, a] - bounds[0, a], bounds[1, a] - nodes[n, a]
            sign = 1.0 if below < over else -1.0
            _note(lattice, gaps, normals, n, min(below, over), (sign * (a == 0), sign * (a == 1), sign * (a == 2)))

    for o in range(len(obstacles)):
        centre, half, radius = point(obstacles, o, dim), half_extents(obstacles, o), obstacles[o, -1]
        xs, ys, zs = _span(lattice, corner, centre, minus(half, (1.0, 1.0, 1.0), -radius - near))
        for z in zs:
            for y in ys:
                for x in xs:
                    n = (z * side + y) * side + x
                    beyond = beyond_box(minus(point(nodes, n, 3), centre, 1.0), half)
                    if dot(beyond, beyond) <= (gaps[n, 1] + radius) ** 2:
                        gap, normal = polar(beyond)
                        _note(lattice, gaps, normals, n, gap - radius, normal)

    for n in range(len(nodes)):
        node, away, other = point(nodes, n, 3), point(normals[n], 0, 3), point(normals[n], 1, 3)
        facing, room[n] = dot(away, other), gaps[n, 0] - lattice.body
        width = gaps[n, 0] ** 2 + gaps[n, 1] ** 2 - 2 * gaps[n, 0] * gaps[n, 1] * facing
        if facing < -0.3 and width < (2 * lattice.body + _NARROWEST * lattice.margin) ** 2:
            middle = minus(minus(node, away, gaps[n, 0] / 2), other, gaps[n, 1] / 2)
            far_side = dot(minus(away, other, -1.0), minus(here, middle, 1.0)) < 0
            room[n] = -100 * pitch if far_side else -pitch
        elif -0.7 * pitch < room[n] < lattice.margin:
            even = (gaps[n, 1] - gaps[n, 0]) / max(1 - facing, 1e-9)
            slide = min(lattice.margin - room[n], even, 0.7 * pitch)
            on = min(lattice.margin - room[n] - slide, 0.7 * pitch - slide) if abs(facing) < 0.3 else 0.0
            store(nodes[n], minus(minus(node, away, -slide), minus(away, other, -1.0), -on / (1 + abs(facing))))
            room[n] += slide + on
    return nodes, room


@compiled(error_model="numpy")
def _charge(lattice: Lattice, corner: Any, nodes: np.ndarray, cost: np.ndarray, centre: Any, price: Any) -> None:
    """Add to `cost` [Q] near an agent at `centre`: one `price` by the depth of an overlap, and one for being close."""
    side, apart, (inside, beside) = 2 * lattice.reach + 1, 2 * lattice.body, price
    wide = apart + lattice.margin + lattice.pitch / 2
    aside, below = wide * lattice.wake[0] + 0.7 * lattice.pitch, wide * lattice.wake[1] + 0.7 * lattice.pitch
    xs, ys, zs = _span(lattice, corner, centre, (aside, aside, below))
    for z in zs:
        for y in ys:
            for x in xs:
                n = (z * side + y) * side + x
                offset = between(lattice.wake, point(nodes, n, 3), centre)
                squared = dot(offset, offset)
                if squared < wide * wide:
                    gap = math.sqrt(squared)
                    cost[n] += beside * min((wide - gap) / (wide - apart), 1.0)
                    cost[n] += inside * (0.1 + (apart - gap) / apart) if gap < apart else 0.0


@compiled(error_model="numpy")
def _with_traffic(lattice: Lattice, corner: Any, nodes: np.ndarray, still: np.ndarray, reserved: Reservations) -> Any:
    """Each node's cost in each tick [H + 1, Q]: `still` [Q], and that of being in the neighbours' way."""
    horizon = lattice.horizon
    cost = np.empty((horizon + 1, len(nodes)), np.float32)
    for t in range(horizon + 1):
        for n in range(len(nodes)):
            cost[t, n] = still[n]
        for j in range(len(reserved.paths) if t else 0):
            path, above = reserved.paths[j], reserved.above[j]
            if t <= _NOW:
                _charge(lattice, corner, nodes, cost[t], point(path, 0, 3), (_OVERLAP / 100, 0.0))
            for ahead in range(0, _SOON + 1 if above else 1, _SOON // 2):
                there = point(path, min(t + ahead, horizon), 3)
                # One that rests needs no room to spare, and two goals may lie side by side.
                moves = distance(there, point(path, horizon - 2, 3)) > lattice.pitch / 2
                if above:
                    price = _LATE if ahead else _OVERLAP * above, _CLOSE * moves
                else:
                    price = reserved.courtesy, reserved.courtesy / 4 * moves
                if price[0]:
                    _charge(lattice, corner, nodes, cost[t], there, price)
    return cost


@compiled(error_model="numpy", fastmath=True)
def _cheapest(lattice: Lattice, cost: np.ndarray, start: int, parity: int) -> None:
    """Turn each node's cost in each tick [H + 1, Q] into that of the cheapest path to it, in place."""
    edge = lattice.moves[-1]
    cost[0], best = 1e30, np.empty(cost.shape[1], np.float32)
    cost[0, start] = 0.0
    for t in range(1, len(cost)):
        low, high = max(edge, start - t * edge), min(cost.shape[1] - edge, start + t * edge + 1)
        best[:] = 1e30
        here = best[low:high]
        for m in range(_moves(lattice, t + parity)):
            before, price = cost[t - 1, low - lattice.moves[m] : high - lattice.moves[m]], lattice.lengths[m]
            price *= np.float32(_MOVE)
            for n in range(len(here)):
                here[n] = min(here[n], before[n] + price)
        now = cost[t]
        for n in range(len(now)):
            now[n] += best[n]


@compiled
def _moves(lattice: Lattice, tick: int) -> int:
    """How many of the moves a tick allows. Diagonals in every other one make the speed nearly the same all round."""
    return len(lattice.moves) if tick % 2 else 2 * lattice.dim + 1


@compiled(error_model="numpy")
def search(
    lattice: Lattice,
    cost_to_go: CostToGo,
    agent: int,
    obstacles: np.ndarray,
    bounds: np.ndarray,
    reserved: Reservations,
    lands: bool,
    tick: int,
    path: np.ndarray,
) -> float:
    """Fill `path` [H + 1, 3] from its first point, among standing `obstacles` [O, 3D + 1]. Returns its least clearance.

    The path minimises the distance still to go at its end, and its mean on the way, plus the costs above. Overlaps are
    dear and not forbidden, so there is always a path, and it shows who is in the way.
    """
    dim, horizon, side = lattice.dim, lattice.horizon, 2 * lattice.reach + 1
    here, goal, avoided = point(path, 0, 3), point(cost_to_go.goal, agent, 3), reserved.avoided
    corner, home = _place(lattice, here, goal)
    nodes, room = nodes_and_room(lattice, corner, here, obstacles, bounds)
    if home >= 0:
        store(nodes[home], goal)
        room[home] = max(room[home], lattice.margin)

    still, last = np.empty(len(nodes), np.float32), np.zeros(len(nodes), np.float32)  # a tick there, and ending there
    for q in range(len(avoided)):
        _charge(lattice, corner, nodes, last, point(avoided, q, 3), (avoided[q, 3], avoided[q, 3] / 5))
    keen = (0.05 if len(avoided) else 1.0) / (WAY * lattice.pitch)
    first = to_goal(cost_to_go, agent, here, dim)[0]
    for n in range(len(nodes)):
        x, y, z = n % side, n // side % side, n // side**2 if dim == 3 else 1
        if min(x, y, z) == 0 or max(x, y, z) == side - 1:
            still[n] = 1e30
        elif room[n] < -1e-9:
            still[n] = _WALL * (1 - room[n] / lattice.pitch)
        else:
            left = keen * (to_goal(cost_to_go, agent, point(nodes, n, 3), dim)[0] - first)
            last[n] = _IN_THE_WAY * min(last[n], 3.0) + left
            still[n] = last[n] / horizon + _TIGHT * max(1 - room[n] / lattice.margin, 0.0)

    cost = _with_traffic(lattice, corner, nodes, still, reserved)
    _cheapest(lattice, cost, len(nodes) // 2, tick)
    n, end = _best_end(cost, still, last, home if lands else -1)
    least, path[end + 1 :] = math.inf, NOWHERE
    for t in range(end, 0, -1):
        store(path[t], point(nodes, n, 3))
        least, n = min(least, room[n]), _predecessor(lattice, cost[t - 1], n, t + tick)
    return least


@compiled(error_model="numpy")
def _place(lattice: Lattice, here: Any, goal: Any) -> Any:
    """The first node of the lattice around `here`, and the flat index of the goal's node, or -1 if it is beyond."""
    reach, pitch, side, offset = lattice.reach, lattice.pitch, 2 * lattice.reach + 1, minus(goal, here, 1.0)
    x, y = reach + round(offset[0] / pitch), reach + round(offset[1] / pitch)
    z = reach + round(offset[2] / pitch) if lattice.dim == 3 else 0
    within = min(x, y, z) >= 0 and max(x, y, z) < side
    return minus(goal, (x, y, z), pitch), (z * side + y) * side + x if within else -1


@compiled
def _best_end(cost: np.ndarray, still: np.ndarray, last: np.ndarray, landing: int) -> tuple[int, int]:
    """The node and tick at which the cheapest path ends: at the horizon, or earlier on the node `landing`, if any."""
    horizon, best = len(cost) - 1, 0
    for n in range(len(last)):
        if cost[horizon, n] + last[n] < cost[horizon, best] + last[best]:
            best = n
    for t in range(1, horizon + 1 if landing >= 0 else 0):
        landed = cost[t, landing] + (horizon - t) * still[landing] + last[landing]
        if landed < cost[horizon, best] + last[best] + 1e-3:
            return landing, t
    return best, horizon


@compiled
def _predecessor(lattice: Lattice, before: np.ndarray, n: int, tick: int) -> int:
    """The node from which the cheapest path comes to node n, by the costs [Q] of the tick before."""
    cheapest, origin = math.inf, n
    for m in range(_moves(lattice, tick)):
        price = before[n - lattice.moves[m]] + _MOVE * lattice.lengths[m]
        if price < cheapest:
            cheapest, origin = price, n - lattice.moves[m]
    return origin
