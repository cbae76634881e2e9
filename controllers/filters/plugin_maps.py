"""Shows each agent's map to a plugin that was written for a known one."""

import collections
import logging
from typing import Any

from torch import Tensor

from ...envs import NotApplicable, Observation, Task
from ...envs.observation import Arrays
from ...envs.task import require_controls
from ..base import Filter
from ..estimation.mapped_task import MappedTask, SharedObstaclesError

log = logging.getLogger("safeswarm")

_LARGEST_TEAM = 64  # for a plugin that is run once for each agent's map
_STALE = 50  # steps, by which a plugin that read the obstacles in its first must have read them again


class PluginMaps(Filter):
    """Lets a plugin read `task.obstacles`, which was made for a map that never changes, and that a team shares.

    If it reads them, each agent gets an episode of its own, in which only that agent's control counts. If it reads them
    in `reset`, it is reset in every step.
    """

    _warned, _apart, _first_readings = False, False, 0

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
        return self.nominal.bytes_per_agent(task) * self._copies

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

    def _require_fresh_readings(self, step: int) -> None:
        readings = len(getattr(self._told, "readings", ()))
        if not step:
            self._first_readings = readings
        elif step == _STALE and not self._restarts and 0 < readings == self._first_readings:
            raise NotApplicable(
                f"{self._name} reads task.obstacles only in its first step, and with env.lidar they change in flight"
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
        self._require_fresh_readings(obs.step)
        if not self._apart:
            return control
        shape = (*shown.arrays.active.shape, self.task.model.control_size)
        return require_controls(control, shape).flatten(0, 1)[self._told.owners].unflatten(0, obs.arrays.active.shape)


def _repeated(obs: Observation, times: int) -> Observation:
    """With each episode so many times over."""
    scan = None if obs.scan is None else obs.scan.repeat_interleave(times, 0)
    arrays = Arrays(*(rows.repeat(times, 0) for rows in obs.arrays))
    return Observation.of(obs.step, obs.time, arrays, scan=scan, delayed=obs.delayed and _repeated(obs.delayed, times))
