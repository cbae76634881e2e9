"""Mends a guide as its map grows, by marching only the band of values that lies between what changed and the agent.

A value below the lowest one at a changed node cannot have changed, and one far above the agent's is not needed yet. The
unknown counts as free. Grids are flattened, their outermost nodes are never entered, and m numbers a map.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import distance, dot, inlined, point
from ..estimation.maps import Window, in_cells, widen
from .marching import BLOCKED, march, slowness

_slowness = inlined(slowness)
_AHEAD = 5.0  # preferred clearances above the agent's value, up to which a guide is solved
_DETOUR = 0.5  # preferred clearances that an agent's route must have gained or lost, for its guide to be mended
_SEEDED = 1.5  # cells from the goal, within which the way is straight


class Terrain(NamedTuple):
    """What a way costs. Lengths are metres."""

    bounds: np.ndarray  # [2, D]
    body: float  # the radius
    tube: float  # the clearance below which a node is blocked
    preferred: float  # the clearance below which a metre counts for more
    pause: int  # steps after a march, for which no change on the route starts another


class Marches(NamedTuple):
    """Those of L guides, on Q nodes each."""

    goal: np.ndarray  # [L, D], in the map's coordinates
    cost: np.ndarray  # float32 [L, Q], of a cell at each node, when it was last marched
    priced: np.ndarray  # float32 [L, Q], the squared distance to the map then, cut off where it ceases to matter
    time: np.ndarray  # [L, Q], the cost of the way to the goal
    settled: np.ndarray  # [L], the time below which that is right, or 0 if there has been no march on this grid
    pause: np.ndarray  # int [L], the steps for which a change on the route waits
    stale: np.ndarray  # int [L, 2, 3], the box of nodes whose cost may have changed since
    guide: np.ndarray  # float32 [L, Q]: the time, levelled off where it is not settled, and carried into obstacles


@compiled(error_model="numpy")
def mend(
    window: Window, terrain: Terrain, marches: Marches, strides: tuple, position: np.ndarray, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mend the guides of those `active` [L] agents that need it at their `position` [L, D].

    Returns bool [L], whose were mended, and [L], by how much that has raised each at its agent.
    """
    mended, rise, ahead = np.zeros(len(active), np.bool_), np.zeros(len(active)), _AHEAD * terrain.preferred
    for m in range(len(active)):
        widen(marches.stale[m], window.changed[m, 0], window.changed[m, 1])
        if active[m] and (marches.settled[m] or marches.stale[m, 1, 0]):
            here = in_cells(window, m, point(position, m, len(strides)))
            corners = _corners(window, here)
            mended[m] = (
                not marches.settled[m]
                or _least(marches.time[m], corners) > marches.settled[m] - ahead / 2
                or (
                    marches.pause[m] <= 0
                    and _change_on_route(window, terrain, marches, m, here) > _DETOUR * terrain.preferred
                )
            )
            marches.pause[m] = terrain.pause if mended[m] else marches.pause[m] - 1
            if mended[m]:
                straight = distance(point(position, m, len(strides)), point(marches.goal, m, len(strides)))
                before = _least(marches.guide[m], corners) if marches.settled[m] else straight
                _march_band(window, terrain, marches, m, strides, corners, ahead)
                rise[m] = _least(marches.guide[m], corners) - before
    return mended, rise


@compiled(error_model="numpy")
def _march_band(
    window: Window, terrain: Terrain, marches: Marches, m: int, strides: tuple, corners: Any, ahead: float
) -> None:
    """March from the lowest time that may have changed, until `ahead` beyond the first of the agent's `corners`."""
    cost, time = marches.cost[m], marches.time[m]
    level = _reprice(window, terrain, marches, m, strides)
    for n in range(len(time)):
        time[n] = time[n] if time[n] < level else math.inf
    level = max(level, _seed(window, m, point(marches.goal, m, len(strides)), time))
    wanted = np.zeros(len(time), np.bool_)
    for corner in corners:
        wanted[corner] = True
    left = int(_least(time, corners) == math.inf)
    if not left:
        ahead += max(_least(time, corners) - level, 0.0)
    settled = march(cost, time, strides, _front(time, strides), wanted, left, window.cell[m], level, ahead)
    marches.settled[m] = settled
    _publish(cost, time, strides, window.cell[m], settled, marches.guide[m])


@inlined
def _corners(window: Window, here: Any) -> Any:
    """The flat indices of the corners of the cell at a place in cells, or of the nearest cell that can be entered."""
    nx, ny, nz = window.shape
    i, j, k = (
        int(min(max(here[0], 1), nx - 3)) if nx > 1 else 0,
        int(min(max(here[1], 1), ny - 3)),
        int(min(max(here[2], 1), nz - 3)),
    )
    n, x = (i * ny + j) * nz + k, ny * nz * (nx > 1)
    return n, n + 1, n + nz, n + nz + 1, n + x, n + x + 1, n + x + nz, n + x + nz + 1


@inlined
def _least(time: np.ndarray, nodes: Any) -> float:
    least = math.inf
    for n in nodes:
        least = min(least, time[n])
    return least


@inlined
def _cost(window: Window, terrain: Terrain, m: int, node: Any) -> float:
    """Of a cell at a node, by the map as it is now. Along an edge that is not a wall there is always a way round."""
    dim, to_wall, at_edge = terrain.bounds.shape[1], math.inf, False
    for a in range(dim):
        index, last = node[3 - dim + a], window.shape[3 - dim + a] - 1
        if index == 0 or index == last:
            return math.inf
        x = window.corner[m, a] + window.cell[m] * index
        gap = min(x - terrain.bounds[0, a], terrain.bounds[1, a] - x)
        to_wall, at_edge = min(to_wall, gap), at_edge or (min(index, last - index) == 1 and gap > 2 * window.cell[m])
    to_map = math.inf if at_edge else math.sqrt(window.squared[m, node[0], node[1], node[2]])
    room = min(to_wall, to_map) - max(terrain.body, window.cell[m] / 2)
    return window.cell[m] * (_slowness(room, terrain.preferred) if room > terrain.tube else BLOCKED)


@inlined
def _far(terrain: Terrain, cell: float) -> np.float32:
    """The squared distance to the map, beyond which a node's cost does not depend on it."""
    return np.float32(1.001 * (max(terrain.body, cell / 2) + max(terrain.preferred, terrain.tube)) ** 2)


@inlined
def _change_on_route(window: Window, terrain: Terrain, marches: Marches, m: int, here: Any) -> float:
    """By how much the way down a guide from a place in cells has become dearer or cheaper, within the stale box."""
    (nx, ny, nz), stale, time, change = window.shape, marches.stale[m], marches.time[m], 0.0
    (x, y, z), squared, priced, far = here, window.squared[m], marches.priced[m], _far(terrain, window.cell[m])
    for _ in range(stale[1].sum() - stale[0].sum() + 2 * int(window.reach / window.cell[m]) if stale[1, 0] else 0):
        i, j, k = (
            int(min(max(x + 0.5, 1), nx - 2)) * (nx > 1),
            int(min(max(y + 0.5, 1), ny - 2)),
            int(min(max(z + 0.5, 1), nz - 2)),
        )
        n = (i * ny + j) * nz + k
        if min(squared[i, j, k], far) != priced[n]:
            change += abs(np.float32(_cost(window, terrain, m, (i, j, k))) - marches.cost[m, n])
        fall = _fall(time, n, ny * nz) if nx > 1 else 0.0, _fall(time, n, nz), _fall(time, n, 1)
        steepness = math.sqrt(dot(fall, fall))
        if not 0 < steepness < math.inf:
            break
        x, y, z = x + fall[0] / steepness, y + fall[1] / steepness, z + fall[2] / steepness
    return change


@inlined
def _fall(time: np.ndarray, n: int, stride: int) -> float:
    """From a node to its lower neighbour along an axis: positive if that is the next one."""
    before, after = time[n - stride], time[n + stride]
    return math.copysign(max(min(time[n], 1e9) - min(before, after), 0.0), 1.0 if after < before else -1.0)


@inlined
def _reprice(window: Window, terrain: Terrain, marches: Marches, m: int, strides: tuple) -> float:
    """Bring the stale costs up to date. Returns the time below which no node is affected."""
    (nx, ny, nz), stale, cost, time = window.shape, marches.stale[m], marches.cost[m], marches.time[m]
    level, squared, priced = marches.settled[m], window.squared[m].reshape(-1), marches.priced[m]
    far = _far(terrain, window.cell[m])
    if not level:
        widen(stale, (0, 0, 0), (nx, ny, nz))
        priced.fill(-1)
    for i in range(stale[0, 0], stale[1, 0]):
        for j in range(stale[0, 1], stale[1, 1]):
            for k in range(stale[0, 2], stale[1, 2]):
                n = np.uint64((i * ny + j) * nz + k)
                if min(squared[n], far) != priced[n]:
                    now, priced[n] = np.float32(_cost(window, terrain, m, (i, j, k))), min(squared[n], far)
                    if level and now != cost[n]:
                        level = min(level, _least_beside(time, (i * ny + j) * nz + k, strides))
                    cost[n] = now
    stale.fill(0)
    return level


@inlined
def _least_beside(time: np.ndarray, n: int, strides: tuple) -> float:
    least = math.inf
    for stride in strides:
        least = min(least, time[n - stride], time[n + stride])
    return least


@inlined
def _seed(window: Window, m: int, goal: Any, time: np.ndarray) -> float:
    """Time the nodes round the goal, or on the faces beyond which it lies, by the straight line. Returns the least."""
    (nx, ny, nz), target, least = window.shape, in_cells(window, m, goal), math.inf
    low, high = (int(nx > 1), 1, 1), (max(nx - 2, 0), ny - 2, nz - 2)
    x, y, z = min(max(target[0], low[0]), high[0]), min(max(target[1], 1), high[1]), min(max(target[2], 1), high[2])
    beyond = abs(x - target[0]) > 1, abs(y - target[1]) > 1, abs(z - target[2]) > 1
    reach = math.inf if beyond[0] or beyond[1] or beyond[2] else _SEEDED
    for i in range(math.ceil(max(x - reach, low[0])), math.floor(min(x + reach, high[0])) + 1):
        for j in range(math.ceil(max(y - reach, 1)), math.floor(min(y + reach, high[1])) + 1):
            for k in range(math.ceil(max(z - reach, 1)), math.floor(min(z + reach, high[2])) + 1):
                if reach < math.inf or (beyond[0] and i == x) or (beyond[1] and j == y) or (beyond[2] and k == z):
                    time[(i * ny + j) * nz + k] = straight = window.cell[m] * distance((i, j, k), target)
                    least = min(least, straight)
    return least


@compiled(error_model="numpy")
def _front(time: np.ndarray, strides: tuple) -> np.ndarray:
    """The nodes that have a time, and a neighbour without. Its loops run over slices, and so on vectors."""
    edge, end = strides[0], len(time) - strides[0]
    inner, beside = time[edge:end], np.zeros(len(time), np.bool_)
    found = beside[edge:end]
    for stride in strides:
        before, after = time[edge - stride : end - stride], time[edge + stride : end + stride]
        for n in range(len(inner)):
            found[n] |= (inner[n] < math.inf) & (before[n] + after[n] == math.inf)
    return beside.nonzero()[0]


@compiled(error_model="numpy")
def _publish(
    cost: np.ndarray, time: np.ndarray, strides: tuple, cell: float, settled: float, guide: np.ndarray
) -> None:
    """A blocked node takes a free neighbour's time, as its own would spill into gaps when it is interpolated."""
    blocked, offered = np.float32(BLOCKED * cell), np.empty(len(time), np.float32)
    for n in range(len(time)):
        guide[n], offered[n] = min(time[n], settled), time[n] + cell if cost[n] < blocked else math.inf
    for stride in strides:
        _lower(guide[stride:], cost[stride:], blocked, offered[:-stride])
        _lower(guide[:-stride], cost[:-stride], blocked, offered[stride:])


@inlined
def _lower(guide: np.ndarray, cost: np.ndarray, blocked: float, offered: np.ndarray) -> None:
    for n in range(len(guide)):
        value, other = guide[n], offered[n]
        guide[n] = other if (cost[n] >= blocked) & (other < value) else value
