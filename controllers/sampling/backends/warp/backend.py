"""Feeds the Warp kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .....core.compiler.warp_runtime import Launcher
from .....core.compiling import off_the_clock
from .....envs import Task
from .....envs.models.dynamics import Dynamics
from ....routing.guides import FieldTable
from ...cost_graphs import CostGraphs
from ...problem import ObstacleTable, Problem, Settings
from ..eager import TorchBackend, like, upload
from ..fused import FusedBackend
from ..generated import Inputs
from .kernels import GROUP, merge_kernel, passive_kernel, rollout_kernel, weigh_kernel


class WarpBackend(TorchBackend):
    """Keeps its tensors as the torch back end does, with kernels in place of that one's operations."""

    def __init__(
        self,
        task: Task,
        dynamics: Dynamics,
        costs: CostGraphs,
        table: ObstacleTable,
        fields: FieldTable,
        device: torch.device,
    ) -> None:
        super().__init__(task, dynamics, costs.terms, table, fields, device)
        self._on_host = FusedBackend(task, dynamics, costs, table, fields)
        (self._limits,) = upload([np.array(task.model.limits, np.float32)], device)
        self._task, self._graphs, self._rollouts = task, costs, dict[int, Launcher]()
        with off_the_clock():
            self.passive, self.weigh, self.merge = (
                Launcher(source, device) for source in (passive_kernel(dynamics), weigh_kernel(), merge_kernel())
            )

    def on_device(self, settings: Settings, problem: Problem) -> Tensor:
        problem = self._moved(problem)
        values, count, rows = self.path_values(settings, problem), len(problem.state), problem.sigma.numel()
        groups, pairs = -(-settings.samples // GROUP), -(-rows // 2)
        sums, answer = values.new_empty(count, groups, 2 * pairs + 2), values.new_empty(count, rows + 1)
        self.weigh((count, groups, pairs), problem.key, values, sums)
        self.merge((count, rows), [settings.samples], sums, answer)
        return answer

    def path_values(self, settings: Settings, problem: Problem) -> Any:
        moved = self._moved(problem)
        return like(problem, self._roll_out(settings, moved, moved.plan[None], self._sampled))

    def cheapest(self, settings: Settings, problem: Problem, plans: Sequence[Tensor]) -> Tensor:
        given = torch.stack(list(plans))
        exact = problem._replace(sigma=torch.zeros_like(problem.sigma), sampled=torch.full_like(problem.sampled, -1))
        cost = self._roll_out(settings._replace(samples=len(plans), count_density=False), exact, given, False)
        return given.gather(0, cost.argmin(1)[None, :, None, None].expand_as(given[:1]))[0]

    def follow(self, settings: Settings, state: np.ndarray, plan: np.ndarray, layout: np.ndarray) -> np.ndarray:
        """On the host, where the paths are wanted: that saves a transfer each way."""
        return self._on_host.follow(settings, state, plan, layout)

    def _rollout(self, neighbours: int) -> Launcher:
        if neighbours not in self._rollouts:
            with off_the_clock():
                traced = self._graphs.for_scene(self._task, self._on_host.table, neighbours)
                self._rollouts[neighbours] = Launcher(rollout_kernel(self.dynamics, traced), self.device)
        return self._rollouts[neighbours]

    def _moved(self, problem: Problem) -> Problem:
        return problem if isinstance(problem.plan, Tensor) else self.resident(problem)[0]

    def _roll_out(self, settings: Settings, problem: Problem, plans: Tensor, sampled: bool) -> Tensor:
        """S̃ [B, S] around plans [1 or S, B, K, P]. `sampled` says whether any neighbour is."""
        (count, neighbours), (grids, offsets, field_values) = problem.members.shape, self.fields
        inputs, grid = Inputs(settings, self.table, problem, grids, offsets, self._limits), (count, settings.samples)
        drawn = len(problem.passive.state) * sampled
        passive = self._limits.new_empty(drawn, settings.horizon + 1, self.model.dim, settings.samples)
        values = self._limits.new_empty(grid)
        if sampled:
            self.passive((drawn, settings.samples), *inputs.flatten(), passive)
        self._rollout(neighbours)(grid, *inputs.flatten(), field_values, plans, passive, values)
        return values
