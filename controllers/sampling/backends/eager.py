"""The torch back end: the reference, for any model and cost, on any device."""

import itertools
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....envs import InputError, Task
from ....envs.models.dynamics import Dynamics
from ...routing.guides import FAR_ORIGIN, FieldTable
from .. import estimates
from ..constraints import Contents, Fields, Surroundings
from ..costs import Constraint, Cost, Neighbour, Step
from ..geometry import Segment, between, squared
from ..noise import sampling_noise
from ..problem import PER_PROBLEM, ObstacleTable, Problem, Settings, Solution


def upload(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """The arrays as tensors on `device`, moved in one transfer."""
    sizes = [-(-array.nbytes // 8) * 8 for array in arrays]
    starts = [0, *itertools.accumulate(sizes)]
    packed = np.empty(starts[-1] + 8, np.uint8)
    for array, start in zip(arrays, starts, strict=False):
        packed[start : start + array.nbytes] = np.ravel(array).view(np.uint8)
    moved = torch.from_numpy(packed).to(device)
    return [
        moved[start : start + array.nbytes].view(getattr(torch, array.dtype.name)).view(array.shape)
        for array, start in zip(arrays, starts, strict=False)
    ]


class TorchBackend:
    """Samples, rolls out and weighs on `device`, with one transfer each way for each control step."""

    def __init__(
        self,
        task: Task,
        dynamics: Dynamics,
        costs: Sequence[Cost],
        table: ObstacleTable,
        fields: FieldTable,
        device: torch.device,
    ) -> None:
        self.model, self.dynamics, self.costs, self.device, dim = task.model, dynamics, costs, device, task.model.dim
        self._host, self._origin, self._revision = fields, table.origin, -1
        self._uploaded: list[np.ndarray] = []  # the fields of which the device has a copy
        self.table = ObstacleTable(*upload(table, device))
        self._far, self._needs_float64 = np.abs(table.origin).max() > FAR_ORIGIN, dynamics.needs_float64
        self.contents = Contents(
            standing=int(table.standing.max()),
            moving=int((table.listed - table.standing).max()),
            boxes=bool(table.rows[..., dim : 2 * dim].any()),
            nearest=bool((table.nearest >= 0).any()),
            separation=task.separation,
        )

    def resident(self, problem: Problem, *arrays: np.ndarray) -> tuple[Problem, Sequence[Tensor]]:
        """A problem and further arrays on the device, in one transfer.

        Until the next call, `solve` and `path_values` take that problem or one made from it, and answer in tensors.
        """
        host, renewed = self._host, []
        if self._revision != host.revision:
            stale = [now is not sent for now, sent in itertools.zip_longest(host.values, self._uploaded)]
            flat = [np.zeros(0, np.float32), *(values.ravel() for values in itertools.compress(host.values, stale))]
            renewed = [host.grids, np.cumsum([0, *(values.size for values in host.values)]), np.concatenate(flat)]
        moved, end = upload([*problem, *arrays, *renewed], self.device), len(problem) + len(arrays)
        if renewed:
            grids, offsets, values = moved[end:]
            self.fields = Fields(grids, offsets, values if all(stale) else self._spliced(values, stale))
            self._uploaded, self._revision = list(host.values), host.revision
        self._sampled, self._guided = bool((problem.sampled >= 0).any()), bool((problem.guide >= 0).any())
        return Problem(*moved[: len(problem)]), moved[len(problem) : end]

    def _spliced(self, changed: Tensor, stale: list[bool]) -> Tensor:
        """All fields end to end, from those that the device has and the `changed` values of the stale ones."""
        parts, start, taken = [], 0, 0
        for is_stale, run in itertools.groupby(zip(stale, self._host.values, strict=True), lambda pair: pair[0]):
            size = sum(values.size for _, values in run)
            parts.append(changed[taken : taken + size] if is_stale else self.fields.values[start : start + size])
            start, taken = start + size, taken + size * is_stale
        return torch.cat(parts)

    def solve(self, settings: Settings, problem: Problem) -> Solution:
        """The weighted mean of each problem's noise."""
        answer = like(problem, self.on_device(settings, problem))
        return Solution(answer[:, :-1].reshape(problem.plan.shape), answer[:, -1])

    @torch.no_grad()
    def on_device(self, settings: Settings, problem: Problem) -> Tensor:
        """The solution's two parts side by side [B, K·P + 1], still on the device."""
        value, noise = self._sample(settings, problem)
        distribution, log_desirability = estimates.path_distribution(value)
        return torch.cat([estimates.expected_noise(distribution, noise), log_desirability[:, None]], -1)

    @torch.no_grad()
    def path_values(self, settings: Settings, problem: Problem) -> Any:
        """S̃ of every sample [B, S]."""
        return like(problem, self._sample(settings, problem)[0])

    def cheapest(self, settings: Settings, problem: Problem, plans: Sequence[Tensor]) -> Tensor:
        """For each resident problem, the one of these plans [B, K, P] that costs least without noise."""
        copies = {name: torch.cat([getattr(problem, name)] * len(plans)) for name in PER_PROBLEM}
        copies |= {"plan": torch.cat(list(plans)), "sampled": torch.full_like(copies["sampled"], -1)}
        exact = problem._replace(**copies, sigma=torch.zeros_like(problem.sigma))
        best = self.path_values(settings._replace(samples=1), exact).view(len(plans), -1).argmin(0)
        return torch.stack(list(plans)).take_along_dim(best[None, :, None, None], 0)[0]

    def follow(self, settings: Settings, state: np.ndarray, plan: np.ndarray, layout: np.ndarray) -> np.ndarray:
        """The positions [B, H + 1, D] that plans [B, K, P] lead to from states [B, M], without noise, on the host."""
        states, controls = [torch.from_numpy(state)], self.model.clamp(torch.from_numpy(plan))
        origin = torch.from_numpy(self._origin[layout])
        for k in range(settings.horizon):
            states.append(self._step(states[-1], controls[:, k // settings.hold], settings.dt, origin))
        return torch.stack(states, 1)[..., : self.model.dim].numpy()

    def _sample(self, settings: Settings, problem: Problem) -> tuple[Tensor, Tensor]:
        planned = True
        if not isinstance(problem.plan, Tensor):
            planned, problem = bool(problem.plan.any()), self.resident(problem)[0]
        noise = sampling_noise(problem.key, problem.sigma.numel(), settings.samples)
        heard = self._sampled and len(problem.heard_key) > 0
        theirs = sampling_noise(problem.heard_key, problem.sigma.numel(), settings.samples) if heard else noise
        passive = self._passive_paths(settings, problem, theirs) if self._sampled and (planned or heard) else None
        cost = self.cost(settings, problem, noise, self._sampled, passive)
        mean = torch.where(problem.sigma > 0, problem.plan / problem.sigma, 0.0).flatten(1)
        value = estimates.path_value(cost, settings.temperature, noise, mean)
        if settings.count_density:
            own, density = (squared(drawn.unbind(1)) / (2 * settings.temperature) for drawn in (noise, theirs))
            value = sum((density[j] * (j >= 0)[:, None] for j in problem.sampled.unbind(1)), value + own)
        return value.where(value < estimates.WORST, estimates.WORST).clamp(min=-estimates.WORST), noise

    def _paths(self, settings: Settings, start: Tensor, layout: Tensor, controls: Iterator[Tensor]) -> Iterator[Tensor]:
        """The H + 1 states [Q, S, M] from starts [Q, M], under each segment's controls [Q, S, P]."""
        state = start.T[..., None].expand(-1, -1, settings.samples).contiguous().movedim(0, -1)
        origin = self.table.origin[layout, None]
        yield state
        for k in range(settings.horizon):
            if not k % settings.hold:
                control = self.model.clamp(next(controls))
            yield (state := self._step(state, control, settings.dt, origin))

    def _passive_paths(self, settings: Settings, problem: Problem, noise: Tensor) -> Iterator[Tensor]:
        """Each agent's are drawn once, and serve every subsystem that it belongs to."""
        return self._paths(settings, problem.passive.state, problem.passive.layout, _kicks(noise, problem.sigma))

    def cost(
        self, settings: Settings, problem: Problem, noise: Tensor, sampled: bool, passive: Iterator[Tensor] | None
    ) -> Tensor:
        """φ + ∫q dt of each path [B, S] that the noise [B, K·P, S] draws. Without `passive` paths of their own, the
        neighbours that are `sampled` take these.
        """
        dim = self.model.dim
        controls = map(torch.add, _kicks(noise, problem.sigma), problem.plan[:, :, None].unbind(1))
        state = next(paths := self._paths(settings, problem.state, problem.layout, controls))

        def drawn() -> Tensor | None:
            return next(passive) if passive else state if sampled else None

        surroundings = Surroundings(settings, self.table, self.fields, problem, self.contents)
        goal, origin, memory = problem.goal[:, None], self.table.origin[problem.layout, None], {}  # type: ignore[var-annotated]
        total = torch.zeros_like(state[..., 0])
        flying = torch.ones_like(total, dtype=torch.bool)
        constraints: list[Constraint] = []
        slots = zip(problem.members.unbind(1), problem.cohesion.unbind(1), strict=True)
        team = [(problem.goals[j, None], j[:, None] >= 0, weight[:, None]) for j, weight in slots]
        now, target = state[..., :dim].unbind(-1), goal.unbind(-1)
        others, to_goal = self._others(problem, 0, drawn()), between(now, target)

        for k in range(settings.horizon + 1):
            was, others_were, to_goal_was = now, others, to_goal
            if k:
                state = next(paths)
                now = state[..., :dim].unbind(-1)
                others = self._others(problem, k, drawn())
                to_goal = between(now, target)
            moves = [(a.unbind(-1), b.unbind(-1)) for a, b in zip(others_were, others, strict=True)]
            segment = Segment.of(was, now) if settings.swept else None
            earlier, constraints = constraints, surroundings.measure(k, was, now, segment, moves)
            distance = to_goal.sqrt()
            if self._guided:
                cell, corners = self.fields.around(problem.guide, now)
                distance = cell.to_goal(corners).where(problem.guide[:, None] >= 0, distance)
            neighbours = [Neighbour(position, *facts) for position, facts in zip(others, team, strict=True)]
            measured = (distance, constraints, earlier if k else constraints)
            step = Step(settings, state, goal, origin, *measured, neighbours, problem.weights[:, :3], memory)

            if settings.first_exit and not settings.swept:
                flying &= to_goal > settings.goal_radius**2
            if k > 0 if settings.swept else k < settings.horizon:
                rate = sum((_charged(term, term.running(step), total) for term in self.costs), problem.weights[:, 3:])
                if k >= settings.uncharged + settings.swept:
                    total += torch.where(flying, rate, 0.0).mul_(settings.dt / settings.time_unit)
            if settings.first_exit and segment:
                flying &= segment.sweep(to_goal_was, to_goal) > settings.goal_radius**2
        ended = sum((_charged(term, term.terminal(step), total) for term in self.costs), total)
        return torch.where(flying, ended, total)

    def _step(self, state: Tensor, control: Tensor, dt: float, origin: Tensor) -> Tensor:
        """One step of states whose positions are measured from `origin`. A model may depend on where it is."""
        if self.dynamics.same_everywhere and not self._needs_float64:
            return self.dynamics.limited.step(state, control, dt).float()
        shift = torch.nn.functional.pad(origin, (0, self.model.state_size - self.model.dim))
        if self._far or self._needs_float64:  # far out, float32 would round a step's move away
            shift, control = shift.double(), control.double()
        return (self.dynamics.limited.step(state + shift, control, dt) - shift).float()

    def _others(self, problem: Problem, k: int, passive: Tensor | None) -> list[Tensor]:
        """Each neighbour's position [B, S or 1, D] at rollout state k."""
        predicted = [problem.paths[j, k, None] for j in problem.members.unbind(1)]
        if passive is None:
            return predicted
        drawn = passive[..., : self.model.dim].movedim(-1, 0)
        return [
            torch.where(j[:, None] >= 0, drawn[:, j], path.movedim(-1, 0)).movedim(0, -1)
            for j, path in zip(problem.sampled.unbind(1), predicted, strict=True)
        ]


def _kicks(noise: Tensor, sigma: Tensor) -> Iterator[Tensor]:
    """Each segment's σ·ε [Q, S, P], from the noise [Q, K·P, S] and σ [K, P]."""
    return map(torch.mul, noise.unflatten(1, sigma.shape).permute(1, 0, 3, 2), sigma)


def _charged(term: Cost, value: Any, total: Tensor) -> Any:
    """What a term has returned, if it can be added to `total` [B, S]."""
    shape = getattr(value, "shape", ())
    fits = len(shape) <= 2 and all(n in (1, size) for n, size in zip(shape[::-1], total.shape[::-1], strict=False))
    if not fits or not isinstance(value, Tensor | np.ndarray | numbers.Real):
        got = f"shape {list(shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise InputError(
            f"{type(term).__name__} must return a number or a tensor [B, S] = {list(total.shape)}, got {got}"
        )
    return value


def like(problem: Problem, answer: Tensor) -> Any:
    """An answer where its problem is: on the device, or on the host."""
    return answer if isinstance(problem.plan, Tensor) else answer.cpu().numpy()
