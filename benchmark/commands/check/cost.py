"""Tests a cost term on the steps of real rollouts, and on the extremes that a longer flight would bring."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....controllers import Cost, PathIntegral, Step
from ....controllers.filters.mapping import Mapping
from ....controllers.sampling.cost_graphs import CostGraphs
from ....controllers.sampling.costs import Constraint, Neighbour
from ....core.compiler.graph import UntraceableError
from ....envs import Env, Simulator
from ....envs.models.dynamics import dynamics_of
from .checklist import BrokenError, Checklist, Note, form

_SAMPLES, _HORIZON = 13, 8
_ROUNDING = 2e-3  # relative, of float32 sums along a rollout
_ON_A_THRESHOLD = 0.05  # the share of paths that rounding may put on either side of a jump in the cost


class CostChecklist(Checklist):
    """`make` gives a new instance of the term."""

    remedies = {  # noqa: RUF012
        "shapes": "Return a number or a tensor [B, S], for B subsystems and S samples. `step.state` is [B, S, M] and "
        "`step.goal` [B, 1, D], so index from the end; `step.constraints` and `step.neighbours` can be empty.",
        "inputs": "The step's tensors are the rollout's own: write `h = h - 1`, not `h -= 1`, or clone them first.",
        "defined": "Guard divisions, roots and logarithms, as in `step.h.clamp(min=1e-9)`: sampled paths enter "
        "obstacles and reach the goal. To forbid a path, write `torch.where(bad, torch.inf, 0.0)`, as 0 times inf "
        "is NaN.",
        "determinism": "Draw no random numbers, and keep what a rollout carries in `step.memory`, not in the term.",
        "independence": "Reduce only over the last dimension, as in `gap.norm(dim=-1)`. Dimension 0 holds other agents "
        "and episodes, and dimension 1 other samples.",
        "kernel": "Write the term in torch operations, without NumPy or a branch on a tensor's value.",
        "backends": "Run it with backend=torch, the reference. The kernel holds the term as it was traced, so let it "
        "depend only on the step and on its own fields.",
    }
    needed = ("shapes", "determinism")

    def __init__(self, make: Callable[[], Cost], env: Env, seed: int, steps: int) -> None:
        self.make, self.env, self.seed, self.steps = make, env, seed, steps

    def shapes(self) -> None:
        recorder = _Recorder()
        self._path_values(recorder, "torch", 1)
        if not recorder.steps:
            raise BrokenError("it was never charged, as every agent starts at its goal: choose another scene")
        self.rollout, self.used = recorder.steps, self.make()
        self.values = self._charge(self.used, self.rollout)

    def inputs(self) -> None:
        term = self.make()
        for name, step in _calls(self.rollout):
            before = [part.clone() for part in _tensors(step)]
            getattr(term, name)(step)
            if not all(_same(a, b).all() for a, b in zip(before, _tensors(step), strict=True)):
                raise BrokenError(f"`{name}` changes the step that it is given")

    def defined(self) -> Note | None:
        infinite = False
        for where, change in _EXTREMES.items():
            values = self._charge(self.make(), [change(step) for step in self.rollout])
            for word, wrong in (("NaN", values.isnan()), ("-inf", values.isneginf())):
                if wrong.any():
                    raise BrokenError(f"`{'running' if wrong[:-1].any() else 'terminal'}` is {word} {where}")
            infinite |= bool(values.isinf().any())
        return Note("it can be infinite, and such a path has no weight") if infinite else None

    def determinism(self) -> None:
        for term, who in ((self.make(), "a new instance"), (self.used, "the same instance")):
            if not _same(self._charge(term, self.rollout), self.values).all():
                raise BrokenError(f"{who} gives other values for the same rollout")

    def independence(self) -> None:
        every, first, last = slice(None), slice(1), slice(-1, None)
        usual = self.values.nan_to_num(0, 0, 0).abs().mean().item()
        for others, parts in (
            ("samples", [(every, first), (every, last)]),
            ("subsystems", [(first, every), (last, every)]),
        ):
            for problems, samples in parts:
                alone = self._charge(self.make(), [_copy(step, problems, samples) for step in self.rollout])
                if not _same(alone, self.values[:, problems, samples], 1e-4, 1e-6 * usual).all():
                    raise BrokenError(f"a path's cost changes when other {others} share its batch")

    def kernel(self) -> Note | None:
        self.traced, model = False, self.env.template.model
        try:
            if "step" not in (dynamics := dynamics_of(model)).graphs:
                raise UntraceableError(dynamics.obstacle)
            CostGraphs([self.make()], model)
        except UntraceableError as error:
            return Note(f"{error}, so it runs on the torch back end, which is slower")
        self.traced = True
        return None

    def backends(self) -> str | None:
        if not self.traced:
            return "only the torch back end runs it"
        fused, reference = (self._path_values(self.make(), name, self.steps) for name in ("fused", "torch"))
        differs = ~_same(fused, reference, _ROUNDING, _ROUNDING)
        if differs.double().mean() > _ON_A_THRESHOLD:
            raise BrokenError(
                f"{int(differs.sum())} of {differs.numel()} paths differ, such as one that costs "
                f"{fused[differs][0]:.4g} on the kernel and {reference[differs][0]:.4g} on torch"
            )
        return None

    def _path_values(self, term: Cost, backend: str, steps: int) -> Tensor:
        """The cost of each path [T·B, S] that is drawn during a flight under random controls."""
        sampler = PathIntegral(
            costs={"term": term}, samples=_SAMPLES, horizon=_HORIZON, step=0.75, neighbours="coasting"
        )
        sampler.place(self.env.template.model, torch.device("cpu"), backend)
        simulator = Simulator(self.env, self.seed, [0, 1])
        mapping = Mapping().wrap(sampler)
        mapping.reset(task := simulator.task())
        values = [np.zeros((0, _SAMPLES), np.float32)]
        while simulator.step_count < steps and not simulator.done:
            _, settings, problem = sampler.pose(mapping.observation_for_nominal(simulator.observe()))
            values.append(sampler.backend.path_values(settings, problem))
            simulator.step(
                task.normal(simulator.step_count, task.model.control_size) * torch.tensor(task.control_scale)
            )
        return torch.from_numpy(np.concatenate(values))

    @torch.no_grad()
    def _charge(self, term: Cost, rollout: list[Step]) -> Tensor:
        """[H + 1, B, S]: q at each step, and then φ."""
        values = []
        for name, step in _calls(rollout):
            value, shape = getattr(term, name)(step), step.goal_distance.shape
            if isinstance(value, int | float | np.number):
                value = torch.tensor(float(value))
            fits = isinstance(value, Tensor) and value.ndim in (0, 2)
            if not fits or any(size not in (1, due) for size, due in zip(value.shape, shape, strict=False)):
                raise BrokenError(f"`{name}` returned {form(value)}, not a number or a tensor {list(shape)}")
            values.append(value.double().expand(shape).clone())
        return torch.stack(values)


class _Recorder(Cost):
    """Costs nothing, and keeps the steps that it is shown."""

    def __init__(self) -> None:
        self.steps: list[Step] = []

    def running(self, step: Step) -> float:
        self.steps.append(_copy(step))
        return 0.0


def _calls(rollout: list[Step]) -> Iterator[tuple[str, Step]]:
    """The methods that a back end calls along a rollout, with copies of its steps that share a new memory."""
    memory: dict[Any, Any] = {}
    for name, step in [*(("running", step) for step in rollout), ("terminal", rollout[-1])]:
        yield name, dataclasses.replace(_copy(step), memory=memory)


def _copy(step: Step, problems: slice = slice(None), samples: slice = slice(None)) -> Step:
    """A copy of the first or last of a step's subsystems and samples, or of all."""

    def cut(value: Tensor) -> Tensor:
        return value[problems, samples].clone()

    def constraint(c: Constraint) -> Constraint:
        anchors = None if c.anchors is None else c.anchors[problems].clone()
        if c.at_start is None:
            return Constraint(cut(c.h), cut(c.real), anchors)
        h, rate = map(cut, c.at_start())
        return Constraint(cut(c.h), cut(c.real), anchors, lambda: (h, rate))

    return dataclasses.replace(
        step,
        **{name: cut(getattr(step, name)) for name in ("state", "goal", "origin", "goal_distance")},  # type: ignore[arg-type]
        constraints=list(map(constraint, step.constraints)),
        earlier=list(map(constraint, step.earlier)),
        neighbours=[Neighbour(*map(cut, neighbour)) for neighbour in step.neighbours],
        weights=step.weights[problems].clone(),
    )


def _tensors(step: Step) -> list[Tensor]:
    items = [vars(step).values(), *step.constraints, *step.earlier, *step.neighbours]
    return [value for item in items for value in item if isinstance(value, Tensor)]


def _with_h(step: Step, h: float) -> Step:
    return dataclasses.replace(step, constraints=[c._replace(h=c.h.where(~c.real, h)) for c in step.constraints])


def _at_goal(step: Step) -> Step:
    state = step.state.clone()
    state[..., : step.goal.shape[-1]] = step.goal
    return dataclasses.replace(step, state=state, goal_distance=torch.zeros_like(step.goal_distance))


_EXTREMES: dict[str, Callable[[Step], Step]] = {
    "on a sampled path": lambda step: step,
    "where a constraint is violated (h < 0)": lambda step: _with_h(step, -2.0),
    "on a constraint's edge (h = 0)": lambda step: _with_h(step, 0.0),
    "at the goal": _at_goal,
}


def _same(a: Tensor, b: Tensor, relative: float = 0.0, absolute: float = 0.0) -> Tensor:
    return torch.isclose(a, b, relative, absolute, equal_nan=True)
