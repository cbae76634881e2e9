"""The task that a controller is told behind the mapping filter: its obstacles are what each agent has seen so far."""

from typing import Any

import numpy as np

from ...envs import NotApplicable, Task
from ...envs.task import Obstacles
from .maps import Maps

_PER_EPISODE = ("episode", "start", "goal", "weights")


class MappedTask(Task):
    """`rows` and `counts` are the maps', and change from step to step."""

    maps: Maps
    #: int [L], the agent whose map each is
    owners: np.ndarray
    #: Each reading of `obstacles` is noted here, by the filter that knows what a plugin needs to have them right.
    readings: list[None] | None = None

    @classmethod
    def of(cls, task: Task, maps: Maps) -> "MappedTask":
        """With one map for each of its agents."""
        mapped, size = object.__new__(cls), task.keys.size
        vars(mapped).update(vars(task), maps=maps, owners=np.arange(size), readings=None, _narrowed=np.zeros(size))
        return mapped

    @property
    def rows(self) -> np.ndarray:  # type: ignore[override]
        return self.maps.rows

    @property
    def counts(self) -> np.ndarray:  # type: ignore[override]
        return self.maps.counts

    @property
    def layout(self) -> np.ndarray:
        return np.arange(len(self.owners)).repeat(self.keys.size // len(self.owners))

    @property
    def movers_in(self) -> np.ndarray:
        return np.zeros(len(self.episode), bool)

    @property
    def obstacles(self) -> Obstacles:
        """The points that have been seen. Once there are any, their number O grows from step to step."""
        if self.readings is None:
            raise NotApplicable("task.obstacles has no room for a map of each agent's own; fly `with_mapping(...)`")
        self.readings.append(None)
        if len(self.owners) != len(self.episode):
            raise SharedObstaclesError
        return self._as_obstacles(self.rows[:, : max(self.counts.max(), 1)].copy())

    def replace(self, **changes: Any) -> Task:
        if changes.keys() & {"rows", "counts"}:
            raise NotApplicable("a filter cannot replace the obstacles while they are mapped from a lidar")
        return super().replace(**changes)

    def apart(self) -> "MappedTask":
        """E·N episodes in place of E: each is one agent's, with its whole team, and with its map as the obstacles."""
        agents = self.keys.shape[1]
        tensors = {name: getattr(self, name).repeat_interleave(agents, 0) for name in _PER_EPISODE}
        owners = self.owners * agents + self.owners % agents
        task: Any = self.replace(**tensors, keys=self.keys.repeat(agents, 0), owners=owners, guides=None)
        return task


class SharedObstaclesError(NotApplicable):
    """`task.obstacles` has one set for a whole team, whose agents each have a map of their own."""
