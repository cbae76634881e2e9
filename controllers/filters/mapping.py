"""A filter that maps what a lidar shows, and tells the controller behind it of those obstacles."""

import copy
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Annotated, Any

from pydantic import Field
from torch import Tensor

from ...envs import Observation, Task
from ..base import Controller, Filter
from ..estimation.mapped_task import MappedTask
from ..estimation.maps import Maps
from .compensation import DelayPredictor, WindOffset
from .guard import Guard
from .plugin_maps import PluginMaps

log = logging.getLogger("safeswarm")

_OURS = tuple(f"safeswarm.controllers.{name}" for name in ("methods.", "filters.", "sampling.", "adapters"))


@dataclass(kw_only=True)
class Mapping(Filter):
    """Keeps a map for each agent, from its own scans. Without a lidar it does nothing.

    It must see the states from which the scans were taken, so `with_mapping` moves it outside the other filters.
    """

    points: Annotated[int, Field(ge=16, le=2**20)] = 4096  # that a map holds; when it is full, the furthest go
    nodes: Annotated[int, Field(ge=2**12, le=2**22)] = 2**15  # of the grid on which its agent plans

    def reset(self, task: Task) -> None:
        self._maps = Maps(task, self.points, self.nodes) if task.lidar else None
        super().reset(task)

    def task_for_nominal(self, task: Task) -> Task:
        return MappedTask.of(task, self._maps) if self._maps else task

    def observation_for_nominal(self, obs: Observation) -> Observation:
        if self._maps:
            self._maps.update(obs)
        return obs

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        return control

    def _call_correct(self, obs: Observation, control: Tensor) -> Tensor:
        return control

    def bytes_per_agent(self, task: Task) -> float:
        own = 24.0 * self.nodes + 8 * (3 * task.model.dim + 1) * self.points
        return super().bytes_per_agent(task) + own * bool(task.lidar)


def with_mapping(controller: Controller) -> Controller:
    """A controller as it flies with a lidar: behind a `Mapping`, which goes outermost, or just inside a guard that is.

    One whose own code reads `obs.scan`, and whose filters need no obstacles, gets no map unless it has asked for one.
    The controller that is given stays as it is.
    """
    parts: list[Any] = [controller]
    while isinstance(parts[-1], Filter):
        parts.append(parts[-1].nominal)
    asked = [part for part in parts if isinstance(part, Mapping)]
    if not (asked or any(map(_needs_map, parts))):
        if "obstacles" in _attributes(parts[-1]):
            name = type(parts[-1]).__name__
            log.warning("%s reads obs.scan, so it gets no map, and task.obstacles is empty; add +filter=mapping", name)
        return controller
    parts = [part for part in parts if not isinstance(part, Mapping | PluginMaps)]
    inside = int(isinstance(parts[0], Guard))
    if plugins := [i for i, part in enumerate(parts) if i >= inside and not type(part).__module__.startswith(_OURS)]:
        parts.insert(plugins[0], PluginMaps())
    parts.insert(inside, asked[0] if asked else Mapping())
    inner = parts.pop()
    for part in reversed(parts):
        inner = part if getattr(part, "nominal", None) is inner else copy.copy(part).wrap(inner)
    return inner


def _needs_map(part: Controller) -> bool:
    if isinstance(part, Guard | DelayPredictor | WindOffset):
        return False
    return any(cls.__module__.startswith(_OURS) for cls in type(part).__mro__) or "scan" not in _attributes(part)


def _attributes(part: Controller) -> set[str]:
    """The names that its own methods read."""
    members = (member for cls in type(part).__mro__ if cls not in Filter.__mro__ for member in vars(cls).values())
    return {name for member in members if hasattr(member, "__code__") for name in _names(member.__code__)}


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()
