"""A filter that maps what a lidar shows, and tells the controller behind it of those obstacles."""

import collections
import copy
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Annotated, Any

from pydantic import Field
from torch import Tensor

from ...envs import NotApplicable, Observation, Task
from ...envs.observation import Arrays
from ...envs.task import require_controls
from ..base import Controller, Filter
from ..estimation.mapped_task import MappedTask, SharedObstaclesError
from ..estimation.maps import Maps
from .compensation import DelayPredictor, WindOffset
from .guard import Guard

log = logging.getLogger("safeswarm")

_LARGEST_TEAM = 64  # for a plugin that is run once for each agent's map
_OURS = tuple(f"safeswarm.controllers.{name}" for name in ("methods.", "filters.", "sampling.", "adapters"))


@dataclass(kw_only=True)
class Mapping(Filter):
    """Keeps a map for each agent, from its own scans. Without a lidar it does nothing.

    It must see the states from which the scans were taken, so it goes outside the delay filter.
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
        own = 20.0 * self.nodes + 8 * (3 * task.model.dim + 1) * self.points
        return super().bytes_per_agent(task) + own * bool(task.lidar)


def with_mapping(controller: Controller) -> Controller:
    """A controller as it flies with a lidar: behind a `Mapping`, which goes inside a guard. It is left unchanged.

    One whose own code reads `obs.scan`, and whose filters need no obstacles, gets no map unless it has asked for one.
    """
    parts = [controller]
    while isinstance(parts[-1], Filter):
        parts.append(parts[-1].nominal)
    mapped = any(isinstance(part, Mapping) for part in parts)
    if any(isinstance(part, _PluginMaps) for part in parts) or not (mapped or any(map(_needs_map, parts))):
        return controller
    added: list[Any] = list(parts)
    if not mapped:
        added.insert(int(isinstance(controller, Guard)), Mapping())
    first = next(i for i, part in enumerate(added) if isinstance(part, Mapping))
    if plugins := [i for i, part in enumerate(added) if i > first and not type(part).__module__.startswith(_OURS)]:
        added.insert(plugins[0], _PluginMaps())
    inner = added.pop()
    for part in reversed(added):
        inner = part if getattr(part, "nominal", None) is inner else copy.copy(part).wrap(inner)
    return inner


def _needs_map(part: Controller) -> bool:
    if isinstance(part, Guard | DelayPredictor | WindOffset):
        return False
    classes = [cls for cls in type(part).__mro__ if cls not in Filter.__mro__]
    if any(cls.__module__.startswith(_OURS) for cls in classes):
        return True
    methods = (getattr(member, "__code__", None) for cls in classes for member in vars(cls).values())
    return "scan" not in {name for code in filter(None, methods) for name in _names(code)}


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


class _PluginMaps(Filter):
    """Lets a plugin read `task.obstacles`, which was made for a map that never changes, and that a team shares.

    If it reads them, each agent gets an episode of its own, in which only that agent's control counts. If it reads them
    in `reset`, it is reset in every step.
    """

    _warned = False

    def reset(self, task: Task) -> None:
        self.task, self._counted, self._apart = task, collections.Counter[str](), False
        self._told: Any = task.replace(readings=[]) if isinstance(task, MappedTask) else task
        try:
            self._start()
        except SharedObstaclesError:
            self._part()

    def act(self, obs: Observation) -> Tensor:
        try:
            return self._ask(obs)
        except SharedObstaclesError:
            if obs.step:
                raise NotApplicable(
                    f"with env.lidar, {self._name} must read task.obstacles from its first step on, or not at all"
                ) from None
            self._part()
            return self._ask(obs)

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        return control

    def note_applied(self, control: Tensor) -> None:
        self.nominal.note_applied(control.repeat_interleave(self._copies, 0))

    def counters(self) -> dict[str, Tensor]:
        """Of an episode that is flown once for each agent, their mean."""
        totals = {name: self._counted[name] + values for name, values in self.nominal.counters().items()}
        return {name: v.view(-1, self._copies).double().mean(1) if self._apart else v for name, v in totals.items()}

    def bytes_per_agent(self, task: Task) -> float:
        return self.nominal.bytes_per_agent(task) * (self._copies if hasattr(self, "_apart") else 1)

    @property
    def _copies(self) -> int:
        return self.task.keys.shape[1] if self._apart else 1

    @property
    def _name(self) -> str:
        return type(self.nominal).__name__

    def _start(self) -> None:
        readings = getattr(self._told, "readings", [])
        readings.clear()
        self.nominal.reset(self._told)
        self._restarts = bool(readings)
        if self._restarts and isinstance(self.nominal, Filter):
            raise NotApplicable(
                f"{self._name} reads task.obstacles in `reset`, and with env.lidar they change in flight"
            )
        if self._restarts and not self._warned:
            self._warned = True
            log.warning(
                "%s reads task.obstacles in `reset`, and with env.lidar they change in flight. So it is reset in every "
                "step, and remembers nothing; read self.task.obstacles in `act` instead",
                self._name,
            )

    def _part(self) -> None:
        if (agents := self.task.keys.shape[1]) > _LARGEST_TEAM:
            raise NotApplicable(
                f"{self._name} reads task.obstacles, so with env.lidar it is run once for each agent's map. That takes "
                f"up to {_LARGEST_TEAM} agents, not {agents}; read obs.scan, or write it as a function of an AgentView"
            )
        self._apart, self._told = True, self._told.apart()
        self._start()

    def _ask(self, obs: Observation) -> Tensor:
        shown = _repeated(obs, self._copies) if self._apart else obs
        if self._restarts:
            for name, values in self.nominal.counters().items():
                self._counted[name] += values  # type: ignore[assignment]
            self._told = self._told.replace(start=shown.state.clone())
            self._start()
        control = self.nominal.act(shown)
        if not self._apart:
            return control
        shape = (*shown.arrays.active.shape, self.task.model.control_size)
        return require_controls(control, shape).flatten(0, 1)[self._told.owners].unflatten(0, obs.arrays.active.shape)


def _repeated(obs: Observation, times: int) -> Observation:
    """With each episode so many times over."""
    scan = None if obs.scan is None else obs.scan.repeat_interleave(times, 0)
    arrays = Arrays(*(rows.repeat(times, 0) for rows in obs.arrays))
    return Observation.of(obs.step, obs.time, arrays, scan=scan, delayed=obs.delayed and _repeated(obs.delayed, times))
