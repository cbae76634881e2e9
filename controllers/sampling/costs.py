"""Cost terms of the path-integral core."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...core.checked import Checked, NonNegative, Number, Positive, Share
from ...core.errors import InputError
from .barriers import LARGEST, Barrier, inverse_barrier_rate
from .problem import H_FAR, Settings


class Constraint(NamedTuple):
    """One constraint of the central agent during one rollout step; h > 0 is safe."""

    h: Tensor  # [B, S], its least value along the step
    real: Tensor  # bool [B, 1], False where a problem has no such constraint
    anchors: Tensor | None = None  # [B, 2], for a standing obstacle: h at the goal and at the map's origin
    #: For a standing obstacle, gives h where the step starts [B, S] and its rate there, in 1/s.
    at_start: Callable[[], tuple[Tensor, Tensor]] | None = None


class Neighbour(NamedTuple):
    """One other member of the subsystem."""

    position: Tensor  # [B, S or 1, D], m
    goal: Tensor  # [B, 1, D], m
    real: Tensor  # bool [B, 1], False where a problem has fewer neighbours
    cohesion: Tensor  # [B, 1], the scene's weight for this pair


@dataclass
class Step:
    """One rollout step of B subsystems with S samples each. Positions are measured from `origin`."""

    settings: Settings
    state: Tensor  # [B, S, M], of the central agent
    goal: Tensor  # [B, 1, D], m
    origin: Tensor  # [B, 1, D], add it to a position to get the map's coordinates
    goal_distance: Tensor  # [B, S], m; around the obstacles when the guide is on
    constraints: list[Constraint]
    earlier: list[Constraint]  # the same one step before
    neighbours: list[Neighbour]
    weights: Tensor  # [B, 3], the scene's goal, barrier and indicator weight of the central agent
    memory: dict  # for a term that carries something along a rollout

    @property
    def h(self) -> Tensor:
        """The least of the constraints [B, S], at most H_FAR."""
        return self._least(self.constraints)

    @property
    def h_before(self) -> Tensor:
        """`h` one step earlier."""
        return self._least(self.earlier)

    def distance(self, neighbour: Neighbour) -> Tensor:
        """From the central agent to a neighbour [B, S], m."""
        gaps = [self.state[..., a] - there for a, there in enumerate(neighbour.position.unbind(-1))]
        return functools.reduce(Tensor.add_, (gap.mul_(gap) for gap in gaps)).sqrt_()

    def _least(self, constraints: list[Constraint]) -> Tensor:
        values = (torch.where(c.real, c.h, H_FAR) for c in constraints)
        return functools.reduce(torch.minimum, values, torch.full_like(self.goal_distance, H_FAR))


class Cost(Checked):
    """A term of the state cost. Write it as a dataclass: its fields become keys under `controller.costs.NAME`."""

    def running(self, step: Step) -> Tensor | float:
        """q [B, S], charged for each time unit until the agent arrives."""
        return 0.0

    def terminal(self, step: Step) -> Tensor | float:
        """φ [B, S], charged where the rollout ends, unless the agent has arrived."""
        return 0.0


@dataclass(kw_only=True)
class Goal(Cost):
    """q = w·(weight·d + time) and φ = w·final·d, with d the distance to the goal and w the agent's goal weight."""

    weight: NonNegative = 1.0
    final: NonNegative = 0.0
    time: NonNegative = 0.0

    def running(self, step: Step) -> Tensor:
        rate = step.goal_distance * (self.weight / step.settings.distance_unit)
        return rate.add_(self.time).mul_(step.weights[:, :1])

    def terminal(self, step: Step) -> Tensor:
        return step.weights[:, :1] * step.goal_distance * (self.final / step.settings.distance_unit)


@dataclass(kw_only=True)
class Cohesion(Cost):
    """q = weight·Σⱼ wᵢⱼ·|pᵢ − pⱼ| over the neighbours that the scene says cooperate."""

    weight: NonNegative = 1.0

    def running(self, step: Step) -> Tensor | float:
        weight = self.weight / step.settings.distance_unit
        pulls = [step.distance(n).mul_(n.cohesion * weight) for n in step.neighbours]
        return functools.reduce(Tensor.add_, pulls) if pulls else 0.0


@dataclass(kw_only=True)
class TeamTerminal(Cost):
    """The paper's weighted terminal cost φ = own·φ(xᵢ) + others·Σⱼ φ(xⱼ), with φ half the squared distance to goal."""

    own: NonNegative = 1.0
    others: NonNegative = 1.0

    def terminal(self, step: Step) -> Tensor:
        position = step.state[..., : step.goal.shape[-1]]
        total = self.own * ((position - step.goal) ** 2).sum(-1)
        for n in step.neighbours:
            total = total + self.others * n.real * ((n.position - n.goal) ** 2).sum(-1)
        return total / (2 * step.settings.distance_unit**2)


@dataclass(kw_only=True)
class Penalty(Cost):
    """q = weight while any constraint is violated."""

    weight: NonNegative = 1e5

    def running(self, step: Step) -> Tensor:
        return (step.h <= 0) * self.weight


@dataclass(kw_only=True)
class DiscreteCBF(Cost):
    """q = weight·max(α·hₖ − hₖ₊₁, 0) on the nearest constraint: h may shrink only to a share α in one rollout step."""

    weight: NonNegative = 100.0
    alpha: Share = 0.7

    def running(self, step: Step) -> Tensor:
        return (self.alpha * step.h_before - step.h).clamp(min=0) * self.weight


@dataclass(kw_only=True)
class BarrierStates(Cost):
    """The paper's q = weight·w·Σⱼ (zⱼ − zⱼ at the goal)² + indicator·v·𝟙(zⱼ > threshold), with zⱼ = B(hⱼ) − β₀.

    w and v are the agent's barrier and indicator weights. `reference` is where a standing obstacle's z is 0. With
    `far`, and for every other constraint, z = max(B(h) − B(H_FAR), 0) and its value at the goal is taken as 0.
    """

    weight: NonNegative = 1.0
    indicator: NonNegative = 1.0
    threshold: Number = 0.01
    barrier: Literal["inverse", "log", "tolerant"] = "inverse"
    floor: Positive | None = 1e-3
    width: Positive = 1.0
    combine: Literal["any", "all"] = "any"  # `all` is the printed product of indicators
    reference: Literal["goal", "origin", "far"] = "goal"
    dynamics: Literal["exact", "euler"] = "exact"  # `euler` steps the printed equation, for standing obstacles
    gamma: NonNegative = 0.5  # 1/s, for `euler`

    def __post_init__(self) -> None:
        super().__post_init__()
        self.function = Barrier(kind=self.barrier, floor=self.floor, width=self.width)
        self.beta_far = float(self.function(torch.tensor(H_FAR)))
        if self.dynamics == "euler" and self.barrier != "inverse":
            raise InputError(f"dynamics: euler is the inverse barrier's equation, but barrier is {self.barrier}")

    def running(self, step: Step) -> Tensor:
        squares, flags, total = (torch.zeros_like(step.goal_distance[:, :size]) for size in (None, None, 1))
        for index, c in enumerate(step.constraints):
            stepped = self.dynamics == "euler" and c.anchors is not None
            beta = self._euler(step, index) if stepped else self.function(c.h)
            if c.anchors is None or self.reference == "far":
                z = error = (beta - self.beta_far if stepped else beta.sub_(self.beta_far)).clamp_(min=0)
            else:
                at_goal, at_origin = self.function(c.anchors).split(1, -1)
                error = beta - at_goal
                z = error if self.reference == "goal" else beta - at_origin
            if self.indicator:
                flags, total = flags + ((z > self.threshold) & c.real), total + c.real
            squares.addcmul_(error.mul_(error), c.real.to(error))  # times 0 or 1, so it is exact with or without FMA
        if not self.indicator:
            return squares.mul_(self.weight * step.weights[:, 1:2])
        raised = flags >= (total.clamp(min=1) if self.combine == "all" else 1)
        return squares * (self.weight * step.weights[:, 1:2]) + raised * (self.indicator * step.weights[:, 2:3])

    def _euler(self, step: Step, index: int) -> Tensor:
        """z + β₀ after one Euler step; it starts from Lemma 1's value."""
        at_start = step.constraints[index].at_start
        assert at_start is not None
        h, h_rate = at_start()
        w = step.memory.get((id(self), index))
        w = self.function(h) if w is None else w
        w = w + step.settings.dt * inverse_barrier_rate(w, h, h_rate, self.gamma)
        w = step.memory[id(self), index] = w.clamp(-LARGEST, self.function.highest)
        return w
