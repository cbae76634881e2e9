"""Feeds the kernel and merges its blocks."""

import functools
import math
from collections.abc import Callable, Sequence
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
from ...traced_costs import TracedCosts
from ..generated import Inputs
from .kernel import BLOCK, ROW, follow_kernel, sampling_kernel, vetting_kernel

_NO_VALUES = np.zeros((0, 0), np.float32)
_A_PLAN = 16  # samples, that take as long as vetting one plan
_WORTH_A_THREAD = 30_000  # sample-steps

#: Makes a kernel from a model and its costs.
Kind = Callable[[Dynamics, TracedCosts], Compiled]


class FusedBackend:
    """Runs the kernel on this job's share of the cores."""

    def __init__(
        self, task: Task, dynamics: Dynamics, costs: CostGraphs, table: ObstacleTable, fields: FieldTable
    ) -> None:
        self.dynamics, self.table, self.fields = dynamics, table, fields
        self._task, self._costs = task, costs
        self._limits = np.array(dynamics.model.limits, np.float32)
        #: By the kind and the sizes of a call: its kernel, and each thread's scratch.
        self._bound: dict[tuple, tuple[Compiled, list[tuple[np.ndarray, ...]]]] = {}
        self._resident: tuple[Problem | None, Settings | None, tuple[np.ndarray, ...]] = None, None, ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": {}, "_resident": (None, None, ())}

    def solve(self, settings: Settings, problem: Problem) -> Solution:
        """The weighted mean of each problem's noise."""
        solution = Solution(np.empty(problem.plan.shape, np.float32), np.empty(len(problem.plan)))
        _merge(self._sums(settings, problem, _NO_VALUES), settings.samples, *solution)
        return solution

    def resident(self, problem: Problem, *arrays: np.ndarray) -> tuple[Problem, Sequence[np.ndarray]]:
        """As `TorchBackend.resident`. The kernel reads the host's arrays, so nothing moves."""
        self._resident = problem, None, ()
        return problem, arrays

    def path_values(self, settings: Settings, problem: Problem) -> np.ndarray:
        """S̃ of every sample [B, S]."""
        values = np.empty((len(problem.state), settings.samples), np.float32)
        self._sums(settings, problem, values)
        return values

    def cheapest(self, settings: Settings, problem: Problem, plans: Sequence[np.ndarray]) -> np.ndarray:
        """For each problem, the one of these plans [B, K, P] that costs least without noise."""
        if not 0 < len(plans) <= BLOCK:
            raise ValueError(f"the kernel compares 1 to {BLOCK} plans, got {len(plans)}")
        cheapest = np.empty(plans[0].shape, np.float32)
        self._run(
            vetting_kernel, settings, problem, _A_PLAN * len(plans), np.ascontiguousarray(plans, np.float32), cheapest
        )
        return cheapest

    def follow(self, settings: Settings, state: np.ndarray, plan: np.ndarray, layout: np.ndarray) -> np.ndarray:
        """The positions [B, H + 1, D] that plans [B, K, P] lead to from states [B, M], without noise."""
        paths = np.empty((len(state), settings.horizon + 1, self.dynamics.model.dim), np.float32)
        _follow(self.dynamics)(
            settings.hold, settings.dt, self._limits, state, plan, self.table.origin.take(layout, 0), paths
        )
        return paths

    def _sums(self, settings: Settings, problem: Problem, values: np.ndarray) -> np.ndarray:
        sums = np.empty((len(problem.state), -(-settings.samples // BLOCK), problem.sigma.size + 2), np.float32)
        self._run(sampling_kernel, settings, problem, settings.samples, sums, values)
        return sums

    def _run(self, kind: Kind, settings: Settings, problem: Problem, samples: int, *own: np.ndarray) -> None:
        """Call a kernel with its `own` arguments, on as many threads as so many samples of each problem are worth."""
        count, neighbours = problem.members.shape
        team = min(threads.limit, 1 + count * samples * settings.horizon // _WORTH_A_THREAD)
        key = kind, team, problem.sigma.size, settings.horizon, neighbours, _any_sampled(problem.sampled)
        if key not in self._bound:
            costs = self._costs.for_scene(self._task, self.table, neighbours)
            rooms = [self._room(*key[2:]) for _ in range(team)]
            self._bound[key] = _compiled(kind, self.dynamics, costs), rooms
        kernel, rooms = self._bound[key]
        shared = kernel.parameters, *self._packed(kernel, settings, problem), np.zeros(1, np.int64), *own
        side_by_side(kernel, [shared + room for room in rooms])

    def _packed(self, kernel: Compiled, settings: Settings, problem: Problem) -> tuple[np.ndarray, ...]:
        """The `Inputs` as every kernel takes them. Those of the `resident` problems serve for their whole step."""
        resident, packed_with, packed = self._resident
        if problem is not resident or settings is not packed_with:
            inputs = Inputs(settings, self.table, problem, self.fields.grids, self.fields.addresses, self._limits)
            packed = kernel.converted(inputs.flatten())
        if problem is resident:
            self._resident = problem, settings, packed
        return packed

    def _room(self, rows: int, horizon: int, neighbours: int, sampled: bool) -> tuple[np.ndarray, ...]:
        """One thread's scratch, as a kernel takes it."""
        dim = self.dynamics.model.dim
        movers = np.zeros((self.table.rows.shape[1] + neighbours, 3 * dim + 1), np.float32)
        return (
            _rows(rows + 1),
            _rows(neighbours * sampled, horizon + 1, dim),
            movers,
            np.zeros((2, neighbours), np.int64),
        )


@functools.lru_cache(128)
def _compiled(kind: Kind, dynamics: Dynamics, costs: TracedCosts) -> Compiled:
    return kind(dynamics, costs)


_follow = functools.lru_cache(64)(follow_kernel)


def _rows(*shape: int) -> np.ndarray:
    """Zeros [*shape, ROW] that start on a cache line."""
    size = math.prod(shape) * ROW
    raw: np.ndarray = np.zeros(size + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + size].reshape(*shape, ROW)


@compiled(error_model="numpy")
def _merge(sums: np.ndarray, samples: int, shift: np.ndarray, log_z: np.ndarray) -> None:
    """Write the mean noise [B, K, P] and log Z [B] from each block's sums [B, blocks, K·P + 2]."""
    merged, controls = np.empty(sums.shape[2] - 1), shift.shape[2]
    for b in range(len(sums)):
        best = math.inf
        for block in range(sums.shape[1]):
            best = min(best, sums[b, block, -1])
        merged.fill(0.0)
        for block in range(sums.shape[1]):
            weight = math.exp(best - sums[b, block, -1])
            for r in range(len(merged)):
                merged[r] += sums[b, block, r] * weight
        for r in range(len(merged) - 1):
            shift[b, r // controls, r % controls] = merged[r] / merged[-1]
        log_z[b] = math.log(merged[-1] / samples) - best


@compiled
def _any_sampled(sampled: np.ndarray) -> bool:
    return sampled.size > 0 and sampled.max() >= 0
