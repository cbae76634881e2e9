"""What each agent has seen: points on the obstacles' surfaces, and the distance to them on a grid around it.

The points are the map. They are stored as `geometry`'s rows, of small balls, so that whatever reads obstacles reads
them. The grid only spares its readers a search. In compiled code a grid has three axes, and in the plane the first has
one node.
"""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import distance, dot, inlined, minus, point
from ...envs import Observation, Task, fields
from ...envs.lidar import Fan, rays_toward, turned
from ...envs.task import FAR_AWAY

_REACH = 10.0  # length units beyond the body, to which the grid knows distances: the built-in costs see no further
_EDGE = 1 / 8  # the share of its grid that an agent may be from the edge, before the grid is moved
_ROOM = 1.5  # the side of a grid without walls, over the span of the starts and goals
_TURNS = 4  # steps in which each point is checked once against the rays that pass it
_FIRST_ROOM = 64  # points, which doubles as more are seen


class Window(NamedTuple):
    """The grids of L maps. They have one shape, and each is the whole arena or else moves with its agent."""

    corner: np.ndarray  # [L, D], the first node, m
    cell: np.ndarray  # [L], m
    shape: tuple[int, int, int]
    reach: float  # m, the distance that stands for all greater ones
    squared: np.ndarray  # float32 [L, *shape], the squared distance to the nearest point's ball, m²
    changed: np.ndarray  # int [L, 2, 3], the first and the end of the nodes that the last scan has changed


class _Detail(NamedTuple):
    """How fine a map is."""

    spacing: float  # m, within which a new hit counts as a known point
    radius: float  # m, of a point's ball
    noise: float  # m, the standard deviation of a hit's place
    capacity: int  # points


class Maps:
    """Those of the L = E·N agents of a task, with at most so many `points` and `nodes` each."""

    def __init__(self, task: Task, points: int, nodes: int) -> None:
        assert task.lidar
        size, dim, radius = task.keys.size, task.model.dim, task.model.radius
        self._lidar, self._bounds = task.lidar, task.bounds.numpy().copy()
        self._goals = task.goal.numpy().reshape(size, dim).copy()
        noise = math.hypot(task.lidar.noise, task.observation_noise)
        spacing = max(min(radius / 3 or math.inf, task.units.length) * (dim - 1), 2 * noise)
        # A ball makes up for the dip between two points, and is larger only if the body could slip between them.
        self.detail = _Detail(spacing, max(0.75 * spacing - radius, spacing * (dim - 1) / 5), noise, points)
        #: [L, O, 3D + 1] and [L], as a task's. The first is replaced when it grows.
        self.rows, self.counts = np.zeros((size, 0, 3 * dim + 1)), np.zeros(size, np.int64)
        start = task.start.numpy()[..., :dim]
        ends = np.concatenate([start, task.goal.numpy()], 1)
        low, high = (end.repeat(task.keys.shape[1], 0) for end in (ends.min(1), ends.max(1)))
        cell, shape = _grid_size(task, nodes, (high - low).max(1))
        self._size = cell[:, None] * (np.array(shape[-dim:]) - 1)
        common = self._within_bounds((low + high - self._size) / 2)
        #: bool [L], whether an agent's whole team has its starts and goals on one grid, and so begins on that
        self.shared = ~(self._near_edge(low, common) | self._near_edge(high, common))
        corner = np.where(self.shared[:, None], common, self._corners_for(start.reshape(size, dim)))
        reach = radius + task.tube + _REACH * task.units.length
        squared = np.full((size, *shape), reach**2, np.float32)
        self.window = Window(corner, cell, shape, reach, squared, np.zeros((size, 2, 3), np.int64))
        self._whole = bool((self._size >= (1 - 1e-6) * np.ptp(self._bounds, axis=0)).all())
        #: What is kept in step with these maps: each has `update(position, active, moved)`.
        self.readers: weakref.WeakSet[Any] = weakref.WeakSet()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"readers": list(self.readers)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, readers=weakref.WeakSet(state["readers"]))

    def update(self, obs: Observation) -> None:
        """Take in one step's scans."""
        assert obs.scan is not None
        active, state = obs.arrays.active.ravel(), obs.arrays.state.reshape(len(self.counts), -1)
        position = state[:, : self._goals.shape[1]].copy()
        self.window.changed.fill(0)
        moved = self._follow(position, active)
        scans = position, self._lidar._facing(state), obs.scan.numpy().reshape(len(state), -1), self._bounds
        pending = active.nonzero()[0]
        while len(pending):
            given = self._lidar.fan, self.detail, self.window, self.rows, self.counts
            if len(pending := pending[_take_in(*given, *scans, obs.step, pending) :]):
                self._grow()
        for reader in self.readers:
            reader.update(position, active, moved)

    def _corners_for(self, position: np.ndarray) -> np.ndarray:
        """Of grids that reach from positions [L, D] toward the goals."""
        ahead = ((self._goals - position) / 2).clip(-self._size / 4, self._size / 4)
        return self._within_bounds(position + ahead - self._size / 2)

    def _within_bounds(self, corner: np.ndarray) -> np.ndarray:
        return np.maximum(np.minimum(corner, self._bounds[1] - self._size), self._bounds[0])

    def _near_edge(self, position: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """bool [L]: whether positions [L, D] are near an edge of their grids that is not a wall."""
        (low, high), size, slack = self._bounds, self._size, 1e-6 * self._size
        below = (position < corner + _EDGE * size) & (corner > low + slack)
        return (below | ((position > corner + (1 - _EDGE) * size) & (corner + size < high - slack))).any(-1)

    def _follow(self, position: np.ndarray, active: np.ndarray) -> list[int]:
        """Move the grids that their agents are about to leave. Returns which."""
        window = self.window
        moved = [] if self._whole else (active & self._near_edge(position, window.corner)).nonzero()[0].tolist()
        for m in moved:
            window.corner[m] = self._corners_for(position)[m]
            _redraw(window, m, self.rows[m, : self.counts[m]], (0, 0, 0), window.shape)
        return moved

    def _grow(self) -> None:
        (size, had, width), dim = self.rows.shape, self._goals.shape[1]
        rows = np.zeros((size, min(max(2 * had, _FIRST_ROOM), self.detail.capacity), width))
        rows[:, :had], rows[:, had:, :dim] = self.rows, self._goals[:, None] + FAR_AWAY
        self.rows = rows


def _grid_size(task: Task, nodes: int, span: np.ndarray) -> tuple[np.ndarray, tuple[int, int, int]]:
    """The cells [L] and the shape, whose longest sides are cut to stay within so many `nodes`.

    Without walls a cell is as fine as the `span` [L] of the team's starts and goals allows, in metres.
    """
    dim, length, arena = task.model.dim, task.units.length, np.ptp(task.bounds.numpy(), axis=0)
    cell = max(fields.cell_for(arena, task.model.radius or 3 * length), length / 2)
    sides, left = np.ceil(arena / cell - 1e-6).clip(min=3) + 1, float(nodes)
    for rank, axis in enumerate(sides.argsort()):
        sides[axis] = min(sides[axis], math.floor(left ** (1 / (dim - rank)) + 1e-9))
        left /= sides[axis]
    first, second, third = (1,) * (3 - dim) + tuple(int(side) for side in sides)
    finest = cell if np.isfinite(arena).all() else max(cell / 2, length / 2)
    return (_ROOM * span / sides.min()).clip(finest, cell), (first, second, third)


@inlined
def in_cells(window: Window, m: int, p: Any) -> Any:
    """Where a point is along the three axes of map m's grid."""
    dim = window.corner.shape[1]
    x, y, z = minus((0.0, 0.0, 0.0), minus(p, point(window.corner, m, dim), 1.0), -1 / window.cell[m])
    return (x, y, z) if dim == 3 else (0.0, x, y)


@inlined
def widen(box: np.ndarray, first: Any, end: Any) -> None:
    """Let a box of nodes [2, 3] take in another. An empty one ends at 0."""
    empty = box[1, 0] == 0
    for a in range(3 if min(end[0] - first[0], end[1] - first[1], end[2] - first[2]) > 0 else 0):
        box[0, a], box[1, a] = first[a] if empty else min(box[0, a], first[a]), max(box[1, a], end[a])


@compiled(error_model="numpy")
def _take_in(
    fan: Fan,
    detail: _Detail,
    window: Window,
    rows: np.ndarray,
    counts: np.ndarray,
    position: np.ndarray,
    facing: np.ndarray,
    readings: np.ndarray,
    bounds: np.ndarray,
    step: int,
    which: np.ndarray,
) -> int:
    """Update the maps `which` in turn. Returns how many were done before one needed more room."""
    for done, m in enumerate(which):
        if rows.shape[1] < min(counts[m] + _hits(fan, readings[m]), detail.capacity):
            return done
        pose = point(position, m, fan.dim), facing[m, 0], facing[m, 1]
        for o in range(counts[m] - 1 - step % _TURNS, -1, -_TURNS):
            if _seen_through(fan, detail, pose, readings[m], point(rows[m], o, fan.dim)):
                counts[m] = _forget(window, m, rows[m], counts[m], o)
        counts[m] = _add_hits(fan, detail, window, m, rows[m], counts[m], pose, readings[m], bounds)
    return len(which)


@inlined
def _hits(fan: Fan, readings: np.ndarray) -> int:
    count = 0
    for reading in readings:
        count += reading < fan.range
    return count


@inlined
def _seen_through(fan: Fan, detail: _Detail, pose: Any, readings: np.ndarray, spot: Any) -> bool:
    """Whether all rays round a point go well beyond it, so that it has moved away, or was noise."""
    here, cos, sin = pose
    offset = turned(minus(spot, here, 1.0), cos, -sin)
    away = math.sqrt(dot(offset, offset))
    beyond, spread = away * (1 + 4 * fan.spacing) + detail.spacing + detail.noise, 2 * fan.spacing
    if beyond >= fan.range or away * fan.spacing > detail.spacing:
        return False
    if fan.half_view < math.pi and offset[0] < away * math.cos(max(fan.half_view - spread, 0.0)):
        return False
    near = away * math.cos(spread)
    for k in rays_toward(fan, offset, spread):
        if readings[k] < beyond and dot(point(fan.directions, k, 3), offset) >= near:
            return False
    return True


@compiled(error_model="numpy")
def _add_hits(
    fan: Fan,
    detail: _Detail,
    window: Window,
    m: int,
    rows: np.ndarray,
    count: int,
    pose: Any,
    readings: np.ndarray,
    bounds: np.ndarray,
) -> int:
    """Add each hit that is on the grid, and is neither a wall nor known. A full map gives up its furthest point."""
    (here, cos, sin), dim, furthest = pose, fan.dim, fan.range
    last, blur = (math.inf, 0.0, 0.0), 1e-6 * detail.spacing + 5 * detail.noise
    for k, reading in enumerate(readings):
        if not reading < furthest:
            continue
        hit, to_wall = minus(here, turned(point(fan.directions, k, 3), cos, sin), -reading), math.inf
        for a in range(dim):
            to_wall = min(to_wall, hit[a] - bounds[0, a], bounds[1, a] - hit[a])
        if to_wall < blur or dot(minus(hit, last, 1.0), minus(hit, last, 1.0)) < detail.spacing**2 / 9:
            continue
        last = hit
        if _squared_distance(window, m, hit) < (detail.spacing - detail.radius) ** 2:
            continue
        if count == detail.capacity:
            o = _furthest(rows[:count], here, dim)
            away = distance(point(rows, o, dim), here)
            if away <= reading:
                furthest = away
                continue
            count = _forget(window, m, rows, count, o)
        for a in range(dim):
            rows[count, a] = hit[a]
        rows[count, -1], count = detail.radius, count + 1
        first, end = _nodes_near(window, m, hit)
        _draw(window, m, hit, detail.radius, first, end)
        widen(window.changed[m], first, end)
    return count


@inlined
def _furthest(rows: np.ndarray, here: Any, dim: int) -> int:
    found, most = 0, 0.0
    for o in range(len(rows)):
        offset = minus(point(rows, o, dim), here, 1.0)
        found, most = (o, dot(offset, offset)) if dot(offset, offset) > most else (found, most)
    return found


@compiled(error_model="numpy")
def _forget(window: Window, m: int, rows: np.ndarray, count: int, o: int) -> int:
    """Drop point o, whose place the last one takes. Returns how many are left."""
    dim, last = window.corner.shape[1], count - 1
    first, end = _nodes_near(window, m, point(rows, o, dim))
    for a in range(dim):
        rows[o, a], rows[last, a] = rows[last, a], rows[last, a] + FAR_AWAY
    _redraw(window, m, rows[:last], first, end)
    return last


@inlined
def _squared_distance(window: Window, m: int, p: Any) -> float:
    """A lower bound on that from a point to the map, as the samplers read it; or 0 off the grid."""
    (x, y, z), grid = in_cells(window, m, p), window.squared[m]
    if min(x, y, z) < 0 or x > grid.shape[0] - 1 or y >= grid.shape[1] - 1 or z >= grid.shape[2] - 1:
        return 0.0
    i, j, k = int(x), int(y), int(z)
    x, y, z, value = x - i, y - j, z - k, 0.0
    for side in range(2 if x else 1):
        near = (1 - z) * grid[i + side, j, k] + z * grid[i + side, j, k + 1]
        far = (1 - z) * grid[i + side, j + 1, k] + z * grid[i + side, j + 1, k + 1]
        value += (x if side else 1 - x) * ((1 - y) * near + y * far)
    return value - window.cell[m] ** 2 * (x - x * x + y - y * y + z - z * z)


@inlined
def _nodes_near(window: Window, m: int, p: Any) -> Any:
    """The first and the end of the nodes within the grid's reach of a point."""
    (x, y, z), (nx, ny, nz), r = in_cells(window, m, p), window.shape, window.reach / window.cell[m]
    first = max(math.ceil(x - r), 0), max(math.ceil(y - r), 0), max(math.ceil(z - r), 0)
    return first, (min(math.floor(x + r) + 1, nx), min(math.floor(y + r) + 1, ny), min(math.floor(z + r) + 1, nz))


@compiled(error_model="numpy", fastmath=True)
def _draw(window: Window, m: int, p: Any, radius: float, first: Any, end: Any) -> None:
    """Lower a box of nodes to their squared distances from a ball."""
    (x, y, z), cell, ball = in_cells(window, m, p), np.float32(window.cell[m]), np.float32(radius)
    for i in range(first[0], end[0]):
        for j in range(first[1], end[1]):
            across, along = np.float32((i - x) ** 2 + (j - y) ** 2), np.float32(first[2] - z)
            if across * cell * cell < window.reach**2:
                line = window.squared[m, i, j, first[2] : end[2]]
                for k in range(len(line)):
                    gap = max(cell * math.sqrt(across + (along + np.float32(k)) ** 2) - ball, np.float32(0))
                    line[k] = min(line[k], gap * gap)


@compiled(error_model="numpy")
def _redraw(window: Window, m: int, rows: np.ndarray, first: Any, end: Any) -> None:
    """Work out a box of nodes anew from all the points."""
    window.squared[m, first[0] : max(end[0], 0), first[1] : max(end[1], 0), first[2] : max(end[2], 0)].fill(
        window.reach**2
    )
    widen(window.changed[m], first, end)
    for o in range(len(rows)):
        spot = point(rows, o, window.corner.shape[1])
        low, high = _nodes_near(window, m, spot)
        low = max(low[0], first[0]), max(low[1], first[1]), max(low[2], first[2])
        high = min(high[0], end[0]), min(high[1], end[1]), min(high[2], end[2])
        if min(high[0] - low[0], high[1] - low[1], high[2] - low[2]) > 0:
            _draw(window, m, spot, rows[o, -1], low, high)
