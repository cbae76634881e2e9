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
from ...problem import ObstacleTable, Problem, Settings, Solution
from ..eager import TorchBackend, like, upload
from ..fused import FusedBackend
from ..generated import Inputs
from .buffers import Scratch, Staging
from .kernels import GROUP, merge_kernel, passive_kernel, rollout_kernel, weigh_kernel


class WarpBackend(TorchBackend):
    """The torch back end, with kernels in place of its operations.

    A step reuses the last one's tensors wherever the sizes allow, so its launches find their arguments already packed.
    """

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
        self._staging, self._fields_revision, self._samples_neighbours = Staging(device), -1, False
        self._drawn, self._values, self._sums, self._answer = (Scratch(device) for _ in range(4))
        with off_the_clock():
            self.passive, self.weigh, self.merge = (
                Launcher(source, device) for source in (passive_kernel(dynamics), weigh_kernel(), merge_kernel())
            )

    def resident(self, problem: Problem, *arrays: np.ndarray) -> tuple[Problem, Sequence[Tensor]]:
        self._samples_neighbours = bool(np.count_nonzero(problem.sampled >= 0))
        if self._fields_revision != self._on_host.fields.revision:  # new fields travel with the problem, and stay
            self._fields_revision = self._on_host.fields.revision
            return super().resident(problem, *arrays)
        moved = self._staging.upload([*problem, *arrays])
        return Problem._make(moved[: len(problem)]), moved[len(problem) :]

    def solve(self, settings: Settings, problem: Problem) -> Solution:
        if isinstance(problem.plan, Tensor):
            answer: Any = self._round(settings, problem, Scratch(self.device))
        else:
            answer = self._round(settings, self.resident(problem)[0], self._answer).cpu().numpy().copy()
        return Solution(answer[:, :-1].reshape(problem.plan.shape), answer[:, -1])

    def path_values(self, settings: Settings, problem: Problem) -> Any:
        moved = problem if isinstance(problem.plan, Tensor) else self.resident(problem)[0]
        return like(problem, self._roll_out(settings, moved, moved.plan, self._samples_neighbours).clone())

    def cheapest(self, settings: Settings, problem: Problem, plans: Sequence[Tensor]) -> Tensor:
        given, once = torch.stack(list(plans)), settings._replace(samples=len(plans), count_density=False)
        exact = problem._replace(sigma=torch.zeros_like(problem.sigma), sampled=torch.full_like(problem.sampled, -1))
        cost = self._roll_out(once, exact, given.flatten(0, 1), False)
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

    def _round(self, settings: Settings, problem: Problem, room: Scratch) -> Tensor:
        """The mean noise and log Z side by side [B, K·P + 1], written into `room`."""
        values = self._roll_out(settings, problem, problem.plan, self._samples_neighbours)
        count, segments, controls = problem.plan.shape
        rows, groups = segments * controls, -(-settings.samples // GROUP)
        pairs = -(-rows // 2)
        sums, answer = self._sums.shaped(count, groups, 2 * pairs + 2), room.shaped(count, rows + 1)
        self.weigh((count, groups, pairs), problem.key, values, sums)
        self.merge((count, rows), values, sums, answer)
        return answer

    def _roll_out(self, settings: Settings, problem: Problem, plans: Tensor, sampled: bool) -> Tensor:
        """S̃ [B, S], until the next call, around plans [B or S·B, K, P]. `sampled` says whether any neighbour is."""
        (count, neighbours), (grids, offsets, field_values) = problem.members.shape, self.fields
        inputs = Inputs(settings, self.table, problem, grids, offsets, self._limits).flatten()
        drawn = len(problem.passive.state) if sampled else 0
        passive = self._drawn.shaped(drawn, settings.horizon + 1, self.model.dim, settings.samples)
        values = self._values.shaped(count, settings.samples)
        if sampled:
            self.passive((drawn, settings.samples), *inputs, passive)
        self._rollout(neighbours)((count, settings.samples), *inputs, field_values, plans, passive, values)
        return values
