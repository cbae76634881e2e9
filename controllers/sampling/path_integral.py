"""Path-integral control of each agent's subsystem: the core that all the sampling methods configure."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ...core.checked import NonNegative, Positive
from ...envs import InputError, Model, Observation, Task
from ..base import Controller
from ..estimation.neighbours import Listener, Reports
from ..routing.guides import Guides
from ..routing.mapped_guides import guides_of
from . import estimates
from .backends import Placement
from .costs import Cohesion, Cost, Goal
from .noise import sampling_noise
from .problem import Problem, Settings
from .subsystems import Prediction, Subsystems, adopt, announce, coast

log = logging.getLogger("safeswarm")

#: The most samples times rollout steps for one agent's control step, which then takes about a second of one core.
MOST_SAMPLE_STEPS = 2**28


@dataclass(kw_only=True)
class PathIntegral(Controller):
    """u* = ū + Σₛ p̃*ₛ·εₛ, with p̃* ∝ exp(−S̃) over paths drawn with the controls ū + ε.

    The control cost is the one that the sampling noise implies, R = λ(σσᵀ)⁻¹. Times and lengths are multiples of the
    scene's units. docs/method.md explains each option.
    """

    costs: Mapping[str, Cost] = field(
        default_factory=lambda: {"goal": Goal(), "cohesion": Cohesion()}, metadata={"checked": False}
    )
    samples: Annotated[int, Field(gt=0, le=2**24)] = 512  # paths for each agent and step
    horizon: Annotated[int, Field(gt=0, le=10_000)] = 32  # rollout steps
    hold: Annotated[int, Field(gt=0)] = 4  # rollout steps for which one control is held
    step: Positive | None = None  # time units in a rollout step; None spreads the horizon over the time left
    temperature: Annotated[float, Field(ge=1e-6, le=1e12)] = 1.0  # λ
    noise_level: Positive | None = 1.0  # σ as a share of the control scale; None takes the plant's own σ
    warm_start: bool = False  # sample around the last plan, not around zero
    neighbours: Literal["sampled", "coasting", "plans"] = "sampled"  # how they are predicted; `plans` communicates
    margin: NonNegative = 0.5  # length units added to every constraint
    pair_margin: NonNegative = 1.5  # and further ones kept from an agent that still flies
    guide: bool = False  # measure the distance to the goal around the obstacles
    swept: bool = True  # charge each step by its whole segment; False charges the state it starts from
    first_exit: bool = True  # stop charging a path once it arrives
    count_density: bool = False  # add the passive density to the path value, as printed
    offsets: bool = False  # subtract the printed d_max terms from the running cost

    _placed = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.neighbours == "plans" and not self.warm_start:
            raise InputError("neighbours: `plans` needs warm_start=true, as there are no plans without it")
        if self.samples * self.horizon > MOST_SAMPLE_STEPS:
            raise InputError(
                f"samples: {self.samples:,} of horizon={self.horizon:,} steps are more than the limit of "
                f"{MOST_SAMPLE_STEPS:,} for each agent and control step"
            )

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        super().place(model, device, backend)
        if self.noise_level is None and (still := [p for p, sigma in enumerate(model.sigma) if not sigma]):
            log.warning(
                "controller.noise_level=null samples with the plant's noise, but env.model.noise is 0 for controls %s, "
                "so they stay 0; set either key",
                still,
            )
        self._placement, self._placed = Placement(model, self._batch_terms, device, backend), True
        return self._placement.name

    def bytes_per_agent(self, task: Task) -> float:
        placement = self._placement if self._placed else Placement(task.model, (), self.device, "torch")
        sizes = self.horizon, math.ceil(self.horizon / self.hold), self.neighbours == "sampled"
        samples = 4.0 * self.samples * placement.numbers_per_sample(task.model, *sizes)
        return Guides.bytes_per_agent(task, self.guide) + samples

    def reset(self, task: Task) -> None:
        super().reset(task)
        if not self._placed:
            self.place(task.model, self.device, "auto")
        if not self._placed:  # a subclass's `place` has not called ours
            PathIntegral.place(self, task.model, self.device, "torch")
        self.guides = guides_of(task, self.guide)
        self.subsystems = Subsystems(task, self.guides, self.margin * task.units.length, self.offsets)
        self._listener, self._sent = Listener(task), dict[int, tuple[np.ndarray, np.ndarray, float]]()
        self._make_backend(0)
        held = np.diff(np.minimum(np.arange(0, self._horizon + self.hold, self.hold), self._horizon))
        #: [E·N, K, P], each agent's controls ū for the coming segments
        self.plan = np.zeros((len(self.guides.goals), len(held), task.model.control_size), np.float32)
        sigma = np.array(task.model.sigma)
        if self.noise_level is not None:
            sigma = self.noise_level * np.array(task.control_scale) * math.sqrt(task.units.time)
        self._deviation = sigma / np.sqrt(held[:, None])  # of a held control, times the root of a rollout step
        self._limits, self._walled = np.array(task.model.limits, np.float32), math.isfinite(task.bounds[0, 0])

    def act(self, obs: Observation) -> Tensor:
        active = obs.arrays.active
        control = np.zeros((*active.shape, self.plan.shape[-1]))
        if np.count_nonzero(active):
            who, settings, problem = self.pose(obs)
            plan = self.refine(settings, problem, self._improve(obs, settings, problem))
            if plan.shape != problem.plan.shape:
                raise InputError(
                    f"refine must return plans [B, K, P] = {list(problem.plan.shape)}, got {list(plan.shape)}"
                )
            share = np.float32(min(1, self.task.dt / (settings.dt * self.hold)))
            adopt(who, plan, control, self.plan, self.warm_start, share)
        return torch.from_numpy(control)

    def _improve(self, obs: Observation, settings: Settings, problem: Problem) -> np.ndarray:
        """The new plans [B, K, P]."""
        return self._sample(settings, problem, self._limits)

    def _sample(self, settings: Settings, problem: Problem, limits: Any) -> Any:
        """u* = ū + σ·Σₛ p̃*ₛ·εₛ within ±limits [P], in arrays of the problem's kind."""
        return (problem.plan + problem.sigma * self.backend.solve(settings, problem).shift).clip(-limits, limits)

    def refine(self, settings: Settings, problem: Problem, plan: np.ndarray) -> np.ndarray:
        """A subclass's chance to change the new plans [B, K, P] before they are used."""
        return plan

    def estimate(self, obs: Observation) -> tuple[Tensor, Tensor]:
        """The value V [E, N] of each subsystem, and its joint control [E, N, 1 + J, P]: the central agent's, then each
        neighbour's in the order of `obs.neighbours`. `act` uses only the first. Nothing is remembered.
        """
        who, settings, problem = self.pose(obs)
        distribution, log_z = estimates.path_distribution(torch.from_numpy(self.backend.path_values(settings, problem)))
        own, passive = (
            sampling_noise(torch.from_numpy(key), problem.sigma.shape[1], settings.samples)
            for key in (problem.key, problem.passive.key)
        )
        shifts = [estimates.expected_noise(distribution, own)]
        for j in torch.from_numpy(problem.sampled).unbind(1):
            shifts.append(estimates.expected_noise(distribution, passive[j]) * (j >= 0)[:, None])
        value = torch.zeros(len(self.plan), dtype=torch.float64)
        joint = value.new_zeros(len(self.plan), 1 + obs.neighbours.shape[-1], own.shape[1])
        value[who] = -self.temperature * log_z.double()
        joint[who, : len(shifts)] = (torch.stack(shifts, 1) * torch.from_numpy(problem.sigma[0])).double()
        joint[who, 0] += torch.from_numpy(problem.plan[:, 0])
        return value.view_as(obs.active), joint.unflatten(0, obs.arrays.active.shape)

    def pose(self, obs: Observation) -> tuple[np.ndarray, Settings, Problem]:
        """This step's problems, and whose they are: indices [B] into the E·N agents."""
        if not self._running.is_current(self.backend, self.task.model, self._batch_terms):
            self._make_backend(self._changes + 1)
        settings, (who, state) = self._settings(obs.time), self.subsystems.localise(obs)
        sigma = (self._deviation / math.sqrt(settings.dt)).astype(np.float32)
        heard = self._listener(obs)
        others = self._predict(heard, settings)
        if self.neighbours == "plans":
            self._share_plans(obs.step, heard, settings, who, state, others)
        problem = self.subsystems.problems(obs, who, state, self.plan, sigma, heard, self._keep_clear(heard, others))
        if not self._running.stands(settings, problem):
            self._placement = self._running
            self._make_backend(self._changes)
        return who, settings, problem

    def _predict(self, heard: Reports, settings: Settings) -> Prediction:
        """Every neighbour coasts."""
        task, length = self.task, self.task.units.length
        where = heard.position, heard.velocity, heard.agent, task.keys.shape[1], self.guides.origin
        apart = np.full(len(heard.agent), 2 * task.model.radius + self.margin * length)
        paths, last = coast(*where, settings.horizon, settings.dt)
        return Prediction(paths, last, apart, self.neighbours == "sampled")

    def _share_plans(
        self, step: int, heard: Reports, settings: Settings, who: np.ndarray, state: np.ndarray, others: Prediction
    ) -> None:
        """Each active agent sends its planned path, which takes the place of coasting wherever it has been heard."""
        task, guides = self.task, self.guides
        self._sent = {sent: plans for sent, plans in self._sent.items() if sent >= step - self._listener.oldest}
        flying = state.take(who, 0), self.plan.take(who, 0), guides.layout[who]
        self._sent[step] = who, self.backend.follow(settings, *flying), settings.dt
        radius, linger = task.goal_radius * (task.arrival == "first"), self.hold if task.lands else 2**30
        for sent, (senders, planned, dt) in self._sent.items():
            timing = (step - sent) * task.dt / dt, settings.dt / dt
            announce(
                heard.agent, heard.step == sent, senders, planned, guides.goals, radius, linger, *timing, *others[:2]
            )

    def _keep_clear(self, heard: Reports, others: Prediction) -> Prediction:
        """With `pair_margin` kept from every agent that still flies."""
        return others._replace(apart=others.apart + self.pair_margin * self.task.units.length * heard.active)

    def _make_backend(self, changes: int) -> None:
        """For this batch, and for the model and terms as they are now: a controller may change them as it flies."""
        self._changes = changes
        self._running: Placement = (self._running if changes else self._placement).renewed(
            self.task.model, self._batch_terms, changes
        )
        if not changes:
            self._placement = self._running
        self.backend = self._running.backend(self.task, self.subsystems.table, self.guides.fields)

    @property
    def _batch_terms(self) -> Iterable[Cost]:
        """The cost terms of this batch."""
        return self.costs.values()

    @property
    def _horizon(self) -> int:
        """The rollout steps of this batch."""
        return self.horizon

    def _settings(self, time: float) -> Settings:
        task, units = self.task, self.task.units
        if self.step is None:
            dt = max(task.steps * task.dt - time, self.plan.shape[1] * task.dt) / self._horizon
        else:
            dt = max(self.step * units.time, task.dt)
        return Settings(
            samples=self.samples,
            horizon=self._horizon,
            hold=self.hold,
            dt=dt,
            time=float(time),
            temperature=self.temperature,
            reach=task.model.radius + self.margin * units.length,
            goal_radius=task.goal_radius,
            length_unit=units.length,
            distance_unit=units.distance,
            time_unit=units.time,
            swept=self.swept,
            first_exit=self.first_exit and task.arrival == "first",
            count_density=self.count_density,
            walled=self._walled,
        )
