"""Compares a kernel with torch during a flight, on a few of the problems that it is about to solve."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ....core.compiler import checks
from ....core.compiler.graph import UntraceableError
from ....core.compiler.watch import is_built_in
from ....envs import Task
from ....envs.models.dynamics import Dynamics
from ...routing.guides import FieldTable
from ..cost_graphs import CostGraphs
from ..costs import Cost
from ..problem import PER_PROBLEM, ObstacleTable, Problem, Settings
from .eager import TorchBackend

_PROBLEMS, _PATHS = 12, 288  # at most; and of all those together
_TOLERANCE = 1e-3  # of a path value; relative, and absolute below 1
_NUDGE = 1e-5  # relative, some hundred roundings of float32
_SCATTER = 1e-3  # length units
_STRAYS = 2  # paths that rounding may have put across a jump in the cost


class Audit:
    """Of one batch's kernel, which `kind` makes. Call it with each step's problems.

    Raises:
        UntraceableError: naming the model or term that the kernel cannot run.
    """

    def __init__(
        self,
        kind: Callable[..., Any],
        task: Task,
        dynamics: Dynamics,
        graphs: CostGraphs,
        table: ObstacleTable,
        fields: FieldTable,
        schedule: checks.Schedule,
    ) -> None:
        self._kind, self._task, self._dynamics, self._graphs = kind, task, dynamics, graphs
        self._table, self._fields, self._schedule = table, fields, schedule
        self._neighbours = -1

    def __call__(self, settings: Settings, problem: Problem) -> None:
        if self._neighbours != problem.members.shape[1]:
            self._neighbours = problem.members.shape[1]
            self._graphs.for_scene(self._task, self._table, self._neighbours)
        if not self._schedule.due or not len(problem.state):
            return
        problem = self._some_of(problem, settings.length_unit)
        settings = settings._replace(samples=_PATHS // len(problem.state))
        with self._schedule.checking():
            difference = self._difference(self._graphs, settings, problem)
        if difference:
            raise UntraceableError(
                f"{self._suspect(settings, problem)} differs from its trace at {settings.time:g} s of the flight "
                f"({difference}): {checks.CAUSES}. Earlier steps on the kernel may be wrong too"
            )

    def _some_of(self, problem: Problem, length_unit: float) -> Problem:
        """Other ones each time. Their neighbours coast, as those that they would sample are left out. They are moved a
        little, since from round numbers all paths would land on a jump of the cost, where rounding decides.
        """
        rng, count = np.random.default_rng(problem.key[0].view(np.uint32)), len(problem.state)
        rows = rng.choice(count, min(count, _PROBLEMS), replace=False)
        some = problem._replace(**{name: getattr(problem, name)[rows] for name in PER_PROBLEM})
        some.state[:, : some.goal.shape[1]] += rng.normal(0, _SCATTER * length_unit, some.goal.shape)
        return some._replace(sampled=np.full_like(some.sampled, -1))

    def _difference(self, graphs: CostGraphs, settings: Settings, problem: Problem) -> str:
        """How the kernel's path values differ from torch's by more than rounding can explain, or ""."""
        fields = self._fields_of(problem)
        ours = self._kind(self._task, self._dynamics, graphs, self._table, fields).path_values(settings, problem)
        reference = TorchBackend(self._task, self._dynamics, graphs.terms, self._table, fields, torch.device("cpu"))
        try:
            theirs = reference.path_values(settings, problem)
        except (IndexError, RuntimeError, ValueError, AssertionError) as failure:
            return f"torch raises {type(failure).__name__}"
        error = np.abs(ours - theirs) - _TOLERANCE * (np.abs(theirs) + 1)
        for sign in (1, -1):  # where a cost jumps or is steep, torch is as far from itself after a nudge
            if np.count_nonzero(error > 0) > _STRAYS:
                nudged = problem.state + sign * _NUDGE * (np.abs(problem.state) + settings.length_unit)
                error -= 2 * np.abs(reference.path_values(settings, problem._replace(state=nudged)) - theirs)
        if np.count_nonzero(error > 0) <= _STRAYS:
            return ""
        return (
            f"a path costs {ours.flat[error.argmax()]:.4g} on the kernel and {theirs.flat[error.argmax()]:.4g} on torch"
        )

    def _fields_of(self, problem: Problem) -> FieldTable:
        """Only the distance fields that these problems read, as torch would copy them all."""
        read, fields = {0, *problem.guide, *self._table.nearest[problem.layout]}, copy.copy(self._fields)
        fields.values = [values if i in read else values[:0] for i, values in enumerate(fields.values)]
        return fields

    def _suspect(self, settings: Settings, problem: Problem) -> str:
        """The first of the user's parts that differs on its own."""
        model, terms = self._dynamics.model, [term for term in self._graphs.terms if not is_built_in(term)]
        suspects: dict[str, Sequence[Cost]] = {}
        if not is_built_in(model):
            suspects[f"the model {type(model).__name__}"] = [t for t in self._graphs.terms if is_built_in(t)]
        suspects |= {f"the cost term {type(term).__name__}": [term] for term in terms}
        for name, alone in suspects.items():
            if len(suspects) == 1 or self._difference(CostGraphs(alone, model), settings, problem):
                return name
        return " or ".join(suspects)
