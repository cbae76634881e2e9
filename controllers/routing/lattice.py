"""One agent's cheapest path in space and time, by dynamic programming on a lattice around it.

Points are triples in the map's coordinates, with z = 0 in the plane. Costs are in metres of way.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import dot, minus, point, polar
from ...envs.geometry import beyond_box, from_center, half_extents
from .descent import CostToGo, to_goal

NOWHERE = 1e9  # m, each coordinate of an agent that has landed

_WALL, _OVERLAP = 1e5, 3000.0  # a tick in an obstacle, and in another agent
_LATE = 4.0  # a tick in a place that an agent of higher priority needs soon
_CLOSE = 0.4  # a tick beside such a place
_SOON, _NOW = 4, 2  # ticks that count as soon, and for which no agent can be expected to have moved
_TIGHT = 0.08  # a tick without the margin
_NARROWEST = 0.3  # margins by which a gap must be wider than the body
_MOVE = 0.45  # a metre flown; more than can be gained by going on and coming back
_IN_THE_WAY = 5.0  # ending on the route of an agent that is to be let by


class Lattice(NamedTuple):
    """A cube of nodes around an agent, flattened. One node is its goal, so that it can rest there."""

    dim: int
    reach: int  # nodes from the middle to a face, which is never entered
    horizon: int  # H, ticks
    pitch: float  # m between nodes
    body: float  # m, the radius that must be clear
    margin: float  # m more that should be
    moves: np.ndarray  # int [Q], as steps of the flat index: staying, along the axes, and then the diagonals
    lengths: np.ndarray  # float32 [Q], m

    @classmethod
    def of(cls, dim: int, pitch: float, body: float, margin: float) -> "Lattice":
        """Some 2,000 to 5,000 nodes."""
        reach, horizon = (20, 24) if dim == 2 else (8, 12)
        steps = np.array(sorted(itertools.product((-1, 0, 1), repeat=dim), key=np.count_nonzero))
        moves, lengths = steps @ (2 * reach + 1) ** np.arange(dim), pitch * np.linalg.norm(steps, axis=1)
        return cls(dim, reach, horizon, pitch, body, margin, moves, lengths.astype(np.float32))


class Reservations(NamedTuple):
    """What one agent knows of its J neighbours."""

    paths: np.ndarray  # [J, H + 1, 3], from where each is now
    above: np.ndarray  # [J], 0 for one of lower priority, and from 1 up by priority for the others
    courtesy: float  # the cost of a tick in the way of one of lower priority
    avoided: np.ndarray  # [Q, 4], points to get clear of before all else, and their weights


@compiled
def _span(lattice: Lattice, corner: Any, low: Any, high: Any) -> Any:
    """The flat indices at which the rows of nodes in a box begin, by their ranges in z and y, and the range in x."""
    side, scale = 2 * lattice.reach + 1, 1 / lattice.pitch
    a, b = minus(low, corner, 1.0), minus(high, corner, 1.0)
    x = range(math.ceil(min(max(a[0] * scale, 0), side)), math.floor(min(max(b[0] * scale + 1, 0), side)))
    y = range(math.ceil(min(max(a[1] * scale, 0), side)), math.floor(min(max(b[1] * scale + 1, 0), side)))
    z = range(math.ceil(min(max(a[2] * scale, 0), side)), math.floor(min(max(b[2] * scale + 1, 0), side)))
    return x, y, (z if lattice.dim == 3 else range(0, 1))


@compiled(error_model="numpy")
def _roadmap(
    lattice: Lattice, corner: Any, here: Any, obstacles: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes [Q, 3] and the body's clearance at each [Q], which is exact only up to the margin.

    A node without the margin slides away from its nearest obstacle until the next is as near. So a gap that the body
    only just passes has nodes along its middle, wherever the lattice lies. One that it does not pass is closed
    for some way on either side, so that no move jumps it, and most of all on the side away from `here`.
    """
    dim, side, pitch = lattice.dim, 2 * lattice.reach + 1, lattice.pitch
    nodes, near = np.zeros((side**dim, 3)), lattice.body + lattice.margin + pitch
    gaps, slopes = np.full((len(nodes), 2), near), np.zeros((len(nodes), 2, 3))

    def note(n: int, gap: float, slope: Any) -> None:
        if gap < gaps[n, 1]:
            slot = int(gap >= gaps[n, 0])
            gaps[n, 1], gaps[n, slot] = gaps[n, 0], gap
            for a in range(3):
                slopes[n, 1, a], slopes[n, slot, a] = slopes[n, 0, a], slope[a]

    n = 0
    for z in range(side if dim == 3 else 1):
        for y in range(side):
            for x in range(side):
                nodes[n, 0], nodes[n, 1], nodes[n, 2] = minus(corner, (x, y, z), -pitch)
                for a in range(dim):
                    below, over = nodes[n, a] - bounds[0, a], bounds[1, a] - nodes[n, a]
                    sign = 1.0 if below < over else -1.0
                    note(n, min(below, over), (sign * (a == 0), sign * (a == 1), sign * (a == 2)))
                n += 1
    for o in range(len(obstacles)):
        centre, half, radius = point(obstacles, o, dim), half_extents(obstacles, o), obstacles[o, -1]
        size = minus(half, (1.0, 1.0, 1.0), -radius - near)
        xs, ys, zs = _span(lattice, corner, minus(centre, size, 1.0), minus(centre, size, -1.0))
        for z in zs:
            for y in ys:
                for x in xs:
                    n = (z * side + y) * side + x
                    gap, slope = polar(beyond_box(from_center(obstacles, o, point(nodes, n, 3), 0.0), half))
                    note(n, gap - radius, slope)
    room = gaps[:, 0] - lattice.body
    for n in range(len(nodes)):
        away, other = point(slopes[n], 0, 3), point(slopes[n], 1, 3)
        facing = dot(away, other)
        width = gaps[n, 0] ** 2 + gaps[n, 1] ** 2 - 2 * gaps[n, 0] * gaps[n, 1] * facing
        if facing < -0.3 and width < (2 * lattice.body + _NARROWEST * lattice.margin) ** 2:
            middle = minus(minus(point(nodes, n, 3), away, gaps[n, 0] / 2), other, gaps[n, 1] / 2)
            beyond = dot(minus(away, other, -1.0), minus(here, middle, 1.0)) < 0
            room[n] = -100 * pitch if beyond else -pitch
        elif -0.7 * pitch < room[n] < lattice.margin:
            even = (gaps[n, 1] - gaps[n, 0]) / max(1 - facing, 1e-9)
            slide = min(lattice.margin - room[n], even, 0.7 * pitch)
            nodes[n, 0], nodes[n, 1], nodes[n, 2] = minus(point(nodes, n, 3), away, -slide)
            room[n] += slide
    return nodes, room


@compiled(error_model="numpy")
def _charge(lattice: Lattice, corner: Any, nodes: np.ndarray, cost: np.ndarray, centre: Any, price: Any) -> None:
    """Add to `cost` [Q] near an agent at `centre`: one `price` by the depth of an overlap, and one for being close."""
    side, apart, (inside, beside) = 2 * lattice.reach + 1, 2 * lattice.body, price
    wide = apart + lattice.margin + lattice.pitch / 2
    size = wide + 0.7 * lattice.pitch
    xs, ys, zs = _span(lattice, corner, minus(centre, (1.0, 1.0, 1.0), size), minus(centre, (1.0, 1.0, 1.0), -size))
    for z in zs:
        for y in ys:
            for x in xs:
                n = (z * side + y) * side + x
                offset = minus(point(nodes, n, 3), centre, 1.0)
                squared = dot(offset, offset)
                if squared < wide * wide:
                    distance = math.sqrt(squared)
                    cost[n] += beside * min((wide - distance) / (wide - apart), 1.0)
                    cost[n] += inside * (0.1 + (apart - distance) / apart) if distance < apart else 0.0


@compiled(error_model="numpy", fastmath=True)
def _cheapest(lattice: Lattice, cost: np.ndarray, start: int, parity: int) -> None:
    """Turn each node's cost in each tick [H + 1, Q] into that of the cheapest path to it, in place."""
    edge = lattice.moves.max()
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
    dim, reach, horizon, pitch = lattice.dim, lattice.reach, lattice.horizon, lattice.pitch
    side, goal = 2 * reach + 1, point(cost_to_go.goal, agent, 3)
    offset = minus(point(path, 0, 3), goal, 1.0)
    cells = round(offset[0] / pitch) - reach, round(offset[1] / pitch) - reach, round(offset[2] / pitch) - reach
    cells = cells[0], cells[1], cells[2] * (dim - 2)
    corner = minus(goal, cells, -pitch)
    nodes, room = _roadmap(lattice, corner, point(path, 0, 3), obstacles, bounds)
    home = -cells[0] - side * (cells[1] + side * cells[2]) if max(cells) <= 0 and -min(cells) < side else -1
    if home >= 0:
        nodes[home], room[home] = goal, max(room[home], lattice.margin)

    still, last = np.empty(len(nodes), np.float32), np.zeros(len(nodes), np.float32)
    for q in range(len(reserved.avoided)):
        _charge(
            lattice,
            corner,
            nodes,
            last,
            point(reserved.avoided, q, 3),
            (reserved.avoided[q, 3], reserved.avoided[q, 3] / 5),
        )
    keen, first = 0.05 if len(reserved.avoided) else 1.0, to_goal(cost_to_go, agent, point(path, 0, 3), dim)[0]
    for n in range(len(nodes)):
        x, y, z = n % side, n // side % side, n // side**2 if dim == 3 else 1
        on_face = min(x, y, z) == 0 or max(x, y, z) == side - 1
        if on_face or room[n] < -1e-9:
            still[n] = 1e30 if on_face else _WALL * (1 - room[n] / pitch)
            continue
        left = keen * (to_goal(cost_to_go, agent, point(nodes, n, 3), dim)[0] - first)
        last[n] = _IN_THE_WAY * min(last[n], 3.0) + left
        still[n] = last[n] / horizon + _TIGHT * max(1 - room[n] / lattice.margin, 0.0)

    cost = np.empty((horizon + 1, len(nodes)), np.float32)
    for t in range(horizon + 1):
        cost[t] = still
        for j in range(len(reserved.paths) if t else 0):
            course, above = reserved.paths[j], reserved.above[j]
            if t <= _NOW:
                _charge(lattice, corner, nodes, cost[t], point(course, 0, 3), (_OVERLAP / 100, 0.0))
            for ahead in range(0, _SOON + 1 if above else 1, _SOON // 2):
                there = point(course, min(t + ahead, horizon), 3)
                # One that rests needs no room to spare, and two goals may lie side by side.
                rest = minus(there, point(course, horizon - 2, 3), 1.0)
                moves = dot(rest, rest) > pitch**2 / 4
                if above:
                    price = _LATE if ahead else _OVERLAP * above, _CLOSE * moves
                else:
                    price = reserved.courtesy, reserved.courtesy / 4 * moves
                if price[0]:
                    _charge(lattice, corner, nodes, cost[t], there, price)
    _cheapest(lattice, cost, len(nodes) // 2, tick)

    n = (cost[horizon] + last).argmin()
    end, total = horizon, cost[horizon, n] + last[n]
    for t in range(1, horizon + 1 if lands and home >= 0 else 0):
        landed = float(cost[t, home] + (horizon - t) * still[home] + last[home])
        if landed < total + 1e-3:
            n, end = home, t
            break
    least, path[end + 1 :] = math.inf, NOWHERE
    for t in range(end, 0, -1):
        path[t], least, cheapest, origin = nodes[n], min(least, room[n]), math.inf, n
        for m in range(_moves(lattice, t + tick)):
            price = cost[t - 1, n - lattice.moves[m]] + _MOVE * lattice.lengths[m]
            if price < cheapest:
                cheapest, origin = price, n - lattice.moves[m]
        n = origin
    return least
