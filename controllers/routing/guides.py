"""Guides: for each agent, a field of the distance to its goal around the standing obstacles."""

import functools
import logging
import math
import time
from typing import NamedTuple

import numpy as np

from ...core import threads
from ...core.vectors import in_space
from ...envs import Task, fields, geometry
from ...envs.fields import Grid
from .marching import Geodesics

log = logging.getLogger("safeswarm")

_LARGEST_GRID = {2: 1024**2, 3: 100**3}  # nodes, by dimension
_MOST_NODES = 1.4e8  # kept for one layout's guides, at four bytes each
_SLOW_NODES = 2e7  # a march over so many runs on all threads, and shows its progress

#: Up to this many standing obstacles each have their own constraint. More are read as one: the nearest.
LISTED = 8
#: m from a map's origin, beyond which float32 holds a position too coarsely.
FAR_ORIGIN = 1e3


class FieldTable:
    """Distance fields by number. Their readers never write to them, and one that has changed is `replace`d."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.values: list[np.ndarray] = []
        self._grids: list[Grid] = []
        #: How often the table has changed, so that a back end knows when its copy is stale.
        self.revision = 0

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "addresses"}

    def add(self, grid: Grid, values: np.ndarray) -> int:
        """Returns the field's number."""
        self._grids.append(grid)
        self.values.append(values)
        vars(self).pop("addresses", None)
        self.replace(-1, values, grid)
        return len(self.values) - 1

    def replace(self, index: int, values: np.ndarray, grid: Grid | None = None) -> None:
        """Other values, on the same grid or on another of its shape."""
        self.values[index] = values = np.ascontiguousarray(values, np.float32)
        self.revision += 1
        if "addresses" in vars(self):
            self.addresses[index] = values.ctypes.data
        if grid:
            self._grids[index] = grid
            vars(self).pop("grids", None)

    def grid(self, index: int) -> Grid:
        """A field's grid."""
        return self._grids[index]

    @functools.cached_property
    def grids(self) -> np.ndarray:
        """float32 [F, 2D + 1], each field's origin, shape and cell size."""
        rows = [[*grid.origin, *grid.shape, grid.cell] for grid in self._grids]
        return np.array(rows, np.float32).reshape(-1, 2 * self.dim + 1)

    @functools.cached_property
    def addresses(self) -> np.ndarray:
        """int64 [F], where compiled code finds each field. They hold until the table changes."""
        return np.array([values.ctypes.data for values in self.values], np.int64)


class CostToGo(NamedTuple):
    """The guides of A = E·N agents as compiled code reads them. It holds until one is redirected."""

    goal: np.ndarray  # [A, 3], in the map's coordinates
    origin: np.ndarray  # [A, 3], which the guide's grid is measured from
    guide: np.ndarray  # int [A], the field of distance to the goal, or -1 for the straight line
    grids: np.ndarray  # this and the next are the `FieldTable`'s
    addresses: np.ndarray


class Guides:
    """Where the A = E·N agents of a batch are bound, and with `enabled` their ways there.

    Positions are measured from each episode's first goal, so that precision does not depend on where a map has its
    origin. All guides are marched on the layout's grid. If they would not fit in memory, only every second or third
    node of each is kept, which blurs a guide but closes no gap.
    """

    #: Whether the layouts stay as they are, and whether the agents of an episode all plan on one grid.
    fixed = on_one_grid = True

    def __init__(self, task: Task, enabled: bool) -> None:
        size, agents, dim = task.goal.shape
        self._task, self._grids, self._own = task, dict[int, Grid](), dict[int, int]()
        #: [E, 1, D], the point that positions are measured from
        self.origin = task.goal.numpy()[:, :1].copy()
        far = np.abs(self.origin) > FAR_ORIGIN
        self.origin[far] = self.origin[far].astype(np.float32)  # so that the back ends hold it exactly
        self._goals = task.goal.numpy() - self.origin
        #: float32 [A, D]
        self.goals = self._goals.reshape(-1, dim).astype(np.float32)
        #: [A], each agent's layout
        self.layout = task.layout
        #: [L, D], each layout's origin
        self.origins = self.origin[np.unique(self.layout, return_index=True)[1] // agents, 0]
        self.fields = FieldTable(dim)
        self._strides = np.ones(len(task.rows), int)
        found = np.stack([self._march_all(layout) for layout in range(len(task.rows))]) if enabled else -1
        #: [A], each agent's field, or -1 for the straight line
        self.index = np.broadcast_to(found, (size, agents)).flatten()
        #: bool [A], who has a field, or gets one as soon as it sees an obstacle
        self.guided = self.index >= 0
        #: [A], m by which this step's scan has lengthened each agent's way, which is no want of headway
        self.rise = np.zeros(size * agents)
        self._first = self.index.copy()
        goals = in_space(task.goal.numpy())
        self._in_space = goals.reshape(-1, 3), np.repeat(goals[:, 0], agents, 0)
        self._made_for = _what_matters(task)

    def suit(self, task: Task) -> bool:
        """Whether they are the guides of this task too."""
        return self._made_for == _what_matters(task)

    @staticmethod
    def bytes_per_agent(task: Task, enabled: bool) -> float:
        """The memory that a guide takes as a rule."""
        return 2e5 if enabled and task.counts.any() else 0.0

    def cost_to_go(self) -> CostToGo:
        """The guides as they are now."""
        return CostToGo(*self._in_space, self.index, self.fields.grids, self.fields.addresses)

    def obstacles(self, layout: int) -> np.ndarray:
        """A layout's obstacle rows [O, 3D + 1], measured from its origin."""
        rows = self._task.rows[layout, : self._task.counts[layout]].copy()
        rows[:, : self.origin.shape[-1]] -= self.origins[layout]
        return rows

    def obstacle_field(self, layout: int) -> int:
        """The number of a field of the squared distance to the standing obstacles, if they are too many to list."""
        rows = self.obstacles(layout)
        if (still := geometry.static(rows)).sum() <= LISTED:
            return -1
        return self.fields.add(self.grid(layout), fields.obstacle_distance(self.grid(layout), rows[still]) ** 2)

    def grid(self, layout: int) -> Grid:
        """A grid over a layout's standing obstacles, starts and goals."""
        if layout not in self._grids:
            self._grids[layout] = _grid_for(self._task, layout)
        return self._grids[layout]

    def clearance(self, layout: int, radius: float) -> np.ndarray:
        """A body's clearance from a layout's walls and standing obstacles on its grid, m."""
        grid, rows, bounds = self.grid(layout), self.obstacles(layout), self._task.bounds.numpy() - self.origin[layout]
        # A body thinner than a cell could slip through a wall that falls between two nodes.
        return fields.clearance(grid, rows[geometry.static(rows)], bounds, max(radius, grid.cell / 2))

    def first(self, agent: int) -> np.ndarray:
        """The guide that an agent began with, at every node of its layout's grid."""
        layout = self.layout[agent]
        if self._strides[layout] == 1:
            return self.fields.values[self._first[agent]]
        return self._marched(layout, self._goals.reshape(len(self.layout), -1)[agent, None], 1)[0]

    def read(self, agents: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The guide of each agent [Q] at the node nearest to its point [Q, D]."""
        index, dim = self.index[agents], points.shape[1]
        grids = self.fields.grids[index]
        nodes = np.rint((points - grids[:, :dim]) / grids[:, -1:]).clip(0, grids[:, dim:-1] - 1).astype(int).tolist()
        return np.array([self.fields.values[i][tuple(node)] for i, node in zip(index, nodes, strict=True)], np.float32)

    def redirect(self, agent: int, guide: np.ndarray) -> None:
        """Give one agent a guide of its own, on its layout's grid."""
        layout = self.layout[agent]
        kept = guide[self.grid(layout).every(self._strides[layout])[1]]
        grid = self.fields.grid(self._first[agent])
        if agent in self._own:
            self.fields.replace(self._own[agent], kept, None if self.fixed else grid)
        else:
            self._own[agent] = self.fields.add(grid, kept)
        self.index[agent] = self._own[agent]

    def _march_all(self, layout: int) -> np.ndarray:
        """Each agent's field [N]."""
        if not geometry.static(self.obstacles(layout)).any():
            return np.full(self._goals.shape[1], -1)
        grid, (goals, which) = self.grid(layout), np.unique(self._goals[layout], axis=0, return_inverse=True)
        stride = math.ceil((len(goals) * math.prod(grid.shape) / _MOST_NODES) ** (1 / len(grid.shape)))
        self._strides[layout], kept = stride, grid.every(stride)[0]
        return np.array([self.fields.add(kept, field) for field in self._marched(layout, goals, stride)])[which.ravel()]

    def _marched(self, layout: int, goals: np.ndarray, stride: int) -> list[np.ndarray]:
        """The fields of goals [G, D], from the cache if they are there."""
        task, grid = self._task, self.grid(layout)
        bounds, preferred = task.bounds.numpy() - self.origin[layout], preferred_clearance(task)
        body = task.model.radius, task.tube - task._narrowed[layout]
        key = grid, self.obstacles(layout).tobytes(), bounds.tobytes(), body, preferred, goals.tobytes()
        return list(fields.remember((*key, stride), lambda: _march_each(self._geodesics(layout), goals, stride)))

    def _geodesics(self, layout: int) -> Geodesics:
        task = self._task
        room, tube = self.clearance(layout, task.model.radius), task.tube - task._narrowed[layout]
        room = np.where(room > tube, room, room - tube)  # a gap that a filter forbids is closed
        return Geodesics(self.grid(layout), room, preferred_clearance(task))


def _march_each(geodesics: Geodesics, goals: np.ndarray, stride: int) -> np.ndarray:
    """The fields [G, *shape] of goals [G, D], at every `stride`-th node."""
    grid, kept = geodesics.grid, geodesics.grid.every(stride)[0]
    out, slow = np.empty((len(goals), *kept.shape), np.float32), len(goals) * math.prod(grid.shape) > _SLOW_NODES
    if slow:
        thinned = f", kept at {kept.cell:.3g} m to fit in memory" if stride > 1 else ""
        log.info("computing %d guides on a grid of %s nodes%s", len(goals), " x ".join(map(str, grid.shape)), thinned)
    pending, due = iter(range(len(goals))), time.monotonic() + 3

    def work(thread: int) -> None:
        nonlocal due
        for g in pending:
            out[g] = geodesics.to(goals[g], stride)
            if slow and not thread and time.monotonic() > due:
                due = time.monotonic() + 3
                log.info("guides: %d of %d", g + 1, len(goals))

    try:
        threads.share(work, len(goals) if slow else 1)
    finally:
        for _ in pending:  # after Ctrl-C the other threads stop too
            pass
    return out


def _what_matters(task: Task) -> list[object]:
    """All of a task that its guides depend on."""
    arrays = task.rows, task.counts, task.goal.numpy(), task.start.numpy(), task.bounds.numpy(), task._narrowed
    return [task.model.radius, task.tube, task.units, *(array.tobytes() for array in arrays)]


def preferred_clearance(task: Task) -> float:
    """The clearance, in metres, below which a guide starts to prefer another way."""
    return 3 * task.units.length


def _grid_for(task: Task, layout: int) -> Grid:
    dim, length = task.model.dim, task.units.length
    rows, goals = task.rows[layout, : task.counts[layout]], task.goal.numpy()[layout]
    points, bounds = np.concatenate([goals, task.start.numpy()[layout, :, :dim]]), task.bounds.numpy()
    low, high = fields.extent(rows[geometry.static(rows)], points)
    if np.isfinite(bounds).all():
        low, high = np.minimum(low, bounds[0]), np.maximum(high, bounds[1])
    else:
        room = 2 * task.model.radius + 2 * preferred_clearance(task)
        low, high = low - room, high + room
    # Rounding gives a moved scene the very same grid.
    low, high = np.round(low - goals[0], 6), np.round(high - goals[0], 6)
    return Grid.covering(low, high, fields.cell_for(high - low, task.model.radius or 3 * length), _LARGEST_GRID[dim])
