"""Feeds the kernel and merges its blocks."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .....core import threads
from .....core.compiler.llvm import Compiled
from .....core.compiler.thread_pool import side_by_side
from .....core.compiling import compiled
from .....envs import Task
from .....envs.models.dynamics import Dynamics
from ....routing.guides import FieldTable
from ...cost_graphs import CostGraphs
from ...problem import ObstacleTable, Problem, Settings, Solution
from ...traced_costs import NEIGHBOURS, OTHER, STANDING, TracedCosts
from ..generated import Inputs
from .kernel import BLOCK, ROW, follow_kernel, rollout_kernel, vector_width

_NO_VALUES, _NOT_GIVEN = np.zeros((0, 0), np.float32), np.zeros((0, 0, 0), np.float32)
_FEW = 4  # the width of a vector of given plans
_WORTH_A_THREAD = 10_000  # sample-steps


class FusedBackend:
    """Runs the kernel on this job's share of the cores."""

    def __init__(
        self, task: Task, dynamics: Dynamics, costs: CostGraphs, table: ObstacleTable, fields: FieldTable
    ) -> None:
        self.dynamics, self.table, self.fields = dynamics, table, fields
        self._task, self._costs, self._traced = task, costs, dict[int, TracedCosts]()
        self._limits = np.array(dynamics.model.limits, np.float32)
        self._scratch: dict[tuple[int, ...], list[tuple[np.ndarray, ...]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traced": {}, "_scratch": {}}

    def solve(self, settings: Settings, problem: Problem) -> Solution:
        """The weighted mean of each problem's noise."""
        shift, log_desirability = _merge(self._run(settings, problem, _NO_VALUES), settings.samples)
        return Solution(shift.reshape(problem.plan.shape), log_desirability)

    def resident(self, problem: Problem, *arrays: np.ndarray) -> tuple[Problem, Sequence[np.ndarray]]:
        """As `TorchBackend.resident`. The kernel reads the host's arrays, so nothing moves."""
        return problem, arrays

    def path_values(self, settings: Settings, problem: Problem) -> np.ndarray:
        """S̃ of every sample [B, S]."""
        values = np.empty((len(problem.state), settings.samples), np.float32)
        self._run(settings, problem, values)
        return values

    def cheapest(self, settings: Settings, problem: Problem, plans: Sequence[np.ndarray]) -> np.ndarray:
        """For each problem, the one of these plans [B, K, P] that costs least without noise."""
        given, cost = np.array(plans), np.empty((len(problem.state), len(plans)), np.float32)
        alone = problem._replace(sampled=np.full(problem.sampled.shape, -1), sigma=np.ones_like(problem.sigma))
        self._run(
            settings._replace(samples=len(plans), count_density=False),
            alone._replace(plan=np.zeros_like(given[0])),
            cost,
            given.reshape(len(given), len(cost), -1),
        )
        return given[cost.argmin(1), np.arange(len(cost))]

    def follow(self, settings: Settings, state: np.ndarray, plan: np.ndarray, layout: np.ndarray) -> np.ndarray:
        """The positions [B, H + 1, D] that plans [B, K, P] lead to from states [B, M], without noise."""
        paths = np.empty((len(state), settings.horizon + 1, self.dynamics.model.dim), np.float32)
        _follow(self.dynamics)(settings.hold, settings.dt, self._limits, state, plan, self.table.origin[layout], paths)
        return paths

    def _run(
        self, settings: Settings, problem: Problem, values: np.ndarray, given: np.ndarray = _NOT_GIVEN
    ) -> np.ndarray:
        count, neighbours = problem.members.shape
        sums = np.empty((count, -(-settings.samples // BLOCK), problem.sigma.size + 2), np.float32)
        inputs = Inputs(settings, self.table, problem, self.fields.grids, self.fields.addresses, self._limits).flatten()
        sizes = problem.sigma.size, settings.horizon, neighbours, _any_sampled(problem.sampled)
        if neighbours not in self._traced:
            self._traced[neighbours] = self._costs.for_scene(self._task, self.table, neighbours)
        kernel, ignores = _kernel(self.dynamics, self._traced[neighbours], _FEW if given.size else vector_width())
        crew = min(threads.limit, 1 + count * max(settings.samples, 48) * settings.horizon // _WORTH_A_THREAD)
        if (crew, *sizes) not in self._scratch:
            self._scratch[crew, *sizes] = [self._room(*sizes) for _ in range(crew)]
        rooms = self._scratch[crew, *sizes]
        first = kernel.arguments(*inputs, ignores, np.zeros(1, np.int64), sums, values, given, *rooms[0])
        side_by_side(kernel, [first[: -len(room)] + room for room in rooms])
        return sums

    def _room(self, rows: int, horizon: int, neighbours: int, sampled: bool) -> tuple[np.ndarray, ...]:
        """One thread's scratch, as `rollout_kernel` takes it."""
        dim = self.dynamics.model.dim
        movers = np.zeros((self.table.rows.shape[1] + neighbours, 3 * dim + 1), np.float32)
        return (
            _rows(rows + 1),
            _rows(neighbours * sampled, horizon + 1, dim),
            movers,
            np.zeros((2, neighbours), np.int64),
        )


@functools.lru_cache(64)
def _kernel(dynamics: Dynamics, costs: TracedCosts, width: int) -> tuple[Compiled, np.ndarray]:
    return rollout_kernel(dynamics, costs, width), np.array(
        [costs.ignores(name) for name in (STANDING, OTHER, NEIGHBOURS)], np.int64
    )


_follow = functools.lru_cache(64)(follow_kernel)


def _rows(*shape: int) -> np.ndarray:
    """Zeros [*shape, ROW] that start on a cache line."""
    size = math.prod(shape) * ROW
    raw: np.ndarray = np.zeros(size + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + size].reshape(*shape, ROW)


@compiled(error_model="numpy")
def _merge(sums: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean noise [B, K·P] and log Z [B] from each block's sums [B, blocks, K·P + 2]."""
    shift, log_z = np.empty((len(sums), sums.shape[2] - 2), np.float32), np.empty(len(sums))
    merged = np.empty(sums.shape[2] - 1)
    for b in range(len(sums)):
        best, merged[:] = np.float64(sums[b, :, -1].min()), 0.0
        for block in range(sums.shape[1]):
            weight = math.exp(best - sums[b, block, -1])
            for r in range(len(merged)):
                merged[r] += sums[b, block, r] * weight
        total = merged[-1]
        for r in range(len(merged) - 1):
            shift[b, r] = merged[r] / total
        log_z[b] = math.log(total / samples) - best
    return shift, log_z


@compiled
def _any_sampled(sampled: np.ndarray) -> bool:
    return sampled.size > 0 and sampled.max() >= 0
