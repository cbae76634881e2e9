"""Guides on maps that grow during the flight."""

import numpy as np

from ...envs import Task, fields
from ...envs.fields import Grid
from ..estimation.mapped_task import MappedTask
from .guides import Guides, preferred_clearance
from .mending import Marches, Terrain, mend

_PAUSE = 1.5  # time units from one mending of a guide to the next, at the least


def guides_of(task: Task, enabled: bool) -> Guides:
    """Those that a filter shares through the task, unless it has been changed since; or else new ones."""
    if enabled and task.guides is not None and task.guides.suit(task):
        return task.guides
    return MappedGuides(task, enabled) if isinstance(task, MappedTask) else Guides(task, enabled)


class MappedGuides(Guides):
    """Each map is a layout, with a guide for its owner. That is the straight line until it sees something."""

    fixed = False

    def __init__(self, task: MappedTask, enabled: bool) -> None:
        self._maps, self._owners, self._enabled = task.maps, task.owners, enabled
        super().__init__(task, enabled=False)
        window, size, dim = task.maps.window, len(task.owners), task.model.dim
        self._shape, nodes = window.shape[-dim:], window.squared[0].size
        self._steps = tuple(stride // 4 for stride in window.squared.strides[-dim:])
        body, pause = float(task.model.radius), round(_PAUSE * task.units.time / task.dt) - 1
        self._terrain = Terrain(task.bounds.numpy(), body, float(task.tube), preferred_clearance(task), pause)
        goals, stale = task.goal.numpy().reshape(-1, dim)[task.owners], np.zeros((size, 2, 3), np.int64)
        cost, priced, guide = np.zeros((3, size, nodes), np.float32)
        stale[task.counts > 0, 1] = window.shape
        self._marches = Marches(
            goals, cost, priced, np.zeros((size, nodes)), np.zeros(size), np.zeros(size, np.int64), stale, guide
        )
        for values in (window.squared, guide) if enabled else (window.squared,):
            for layout in range(size):
                self.fields.add(self.grid(layout), values[layout].reshape(self._shape))
        self._first[task.owners] = size + np.arange(size)
        self._whole: dict[int, tuple[bytes, np.ndarray]] = {}
        self.guided[task.owners], self.on_one_grid = enabled, bool(task.maps.shared.all())
        task.maps.readers.add(self)
        if task.counts.any():
            self.update(task.start.numpy().reshape(task.keys.size, -1)[task.owners, :dim], np.ones(size, bool), [])

    def update(self, position: np.ndarray, active: np.ndarray, moved: list[int]) -> None:
        """After the maps have taken in a step's scans, from positions [L, D]. Some grids may have `moved`."""
        window, marches, size = self._maps.window, self._marches, len(self._owners)
        for layout in window.changed[:, 1, 0].nonzero()[0].tolist():
            grid = self.grid(layout) if layout in moved else None
            self.fields.replace(layout, window.squared[layout].reshape(self._shape), grid)
        if not self._enabled:
            return
        marches.settled[moved] = 0.0
        mended, self.rise[self._owners] = mend(window, self._terrain, marches, self._steps, position, active)
        for layout in mended.nonzero()[0].tolist():
            grid, agent = self.grid(layout) if layout in moved else None, self._owners[layout]
            self.fields.replace(size + layout, marches.guide[layout].reshape(self._shape), grid)
            if self.index[agent] < 0 or grid:
                self.index[agent] = size + layout

    def obstacles(self, layout: int) -> np.ndarray:
        """None are listed, as all are in the layout's field."""
        return self._maps.rows[layout, :0].copy()

    def obstacle_field(self, layout: int) -> int:
        return layout

    def grid(self, layout: int) -> Grid:
        window = self._maps.window
        return Grid(
            tuple((window.corner[layout] - self.origins[layout]).tolist()), float(window.cell[layout]), self._shape
        )

    def clearance(self, layout: int, radius: float) -> np.ndarray:
        grid, seen = self.grid(layout), np.sqrt(self._maps.window.squared[layout].reshape(self._shape))
        walls = fields.wall_distance(grid, self._terrain.bounds - self.origins[layout])
        return np.minimum(seen, walls) - max(radius, grid.cell / 2)

    def first(self, agent: int) -> np.ndarray:
        """An agent's own guide, solved for the whole of its map as that is now."""
        layout = self.layout[agent]
        seen = (
            self._maps.rows[layout, : self._maps.counts[layout]].tobytes() + self._maps.window.corner[layout].tobytes()
        )
        if self._whole.get(agent, (None,))[0] != seen:
            self._whole[agent] = seen, self._geodesics(layout).to(self.goals[agent].astype(float))
        return self._whole[agent][1]

    def read(self, agents: np.ndarray, points: np.ndarray) -> np.ndarray:
        values, marched = np.linalg.norm(points - self.goals[agents], axis=1), self.index[agents] >= 0
        values[marched] = super().read(agents[marched], points[marched])
        return values

    def redirect(self, agent: int, guide: np.ndarray) -> None:
        """Only an agent's own guide is mended, when it goes back to that."""
        if guide is self._whole.get(agent, (None, None))[1]:
            self.index[agent] = self._first[agent] if self._marches.settled[self.layout[agent]] else -1
        else:
            super().redirect(agent, guide)
