"""Controllers from a NumPy function or a torch policy. Each is shown one agent's view at a time, so it is local."""

import copy
import dataclasses
import inspect
import logging
import typing
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ..core.checked import Positive
from ..envs import InputError, Model, Observation, Task, geometry
from ..envs.learning.features import Features, heard_neighbours
from .base import Controller

log = logging.getLogger("safeswarm")


@dataclass(frozen=True)
class AgentView:
    """What one agent knows at one step, in SI units. K counts its present neighbours and O the obstacles."""

    time: float
    dt: float
    model: Model
    state: np.ndarray  # [M]
    position: np.ndarray  # [D]
    velocity: np.ndarray  # [D]
    goal: np.ndarray  # [D]
    neighbour_position: np.ndarray  # [K, D]
    neighbour_velocity: np.ndarray  # [K, D]
    obstacle_center: np.ndarray  # [O, D], now
    obstacle_half: np.ndarray  # [O, D], a box's half extents; 0 for a sphere
    obstacle_velocity: np.ndarray  # [O, D]
    obstacle_radius: np.ndarray  # [O], 0 for a box
    bounds: np.ndarray  # [2, D], infinite without walls
    rng: np.random.Generator  # this agent's own, seeded by the run's seed, the episode and the agent
    memory: dict  # this agent's own, empty when an episode begins
    delay: float = 0.0  # until this control takes effect
    neighbour_age: float = 0.0  # of the neighbours' positions and velocities
    scan: np.ndarray | None = None  # [R], with a lidar: its readings. The obstacles are then the points seen so far.
    rays: np.ndarray | None = None  # [R, D], their directions in the map's frame


@dataclass
class NumpyController(Controller):
    """Calls `function(view)` for each active agent, with an `AgentView`. Its control [P] is held to the limits."""

    function: Callable[[AgentView], Any]

    def control(self, view: AgentView) -> Any:
        """One agent's control [P]."""
        return self.function(view)

    def reset(self, task: Task) -> None:
        super().reset(task)
        self._layout = task.layout.reshape(task.keys.shape)
        self._own: list[list[tuple]] = [[(np.random.default_rng(key), {}) for key in row] for row in task.keys.tolist()]

    def act(self, obs: Observation) -> Tensor:
        control = np.zeros((*obs.active.shape, self.task.model.control_size))
        position, velocity, real = heard_neighbours(obs)
        for e, i in obs.active.nonzero().tolist():
            answer = self.control(self._view(obs, e, i, position[e, i, real[e, i]], velocity[e, i, real[e, i]]))
            if np.shape(answer) != control.shape[2:]:
                raise InputError(f"the function must return {control.shape[2]} numbers, one a control; got {answer!r}")
            control[e, i] = answer
        return _limited(self.task.model, torch.from_numpy(control))

    def _view(self, obs: Observation, e: int, i: int, *neighbours: np.ndarray) -> AgentView:
        task, layout = self.task, self._layout[e, i]
        center, half, drift, radius = geometry.split(task.rows[layout, : task.counts[layout]])
        own = (part.numpy()[e, i] for part in (obs.state, obs.position, obs.velocity, task.goal))
        world = (*neighbours, center + obs.time * drift, half, drift, radius, task.bounds.numpy())
        copies: Any = [array.copy() for array in (*own, *world)]
        copies += [*self._own[e][i], task.delay, obs.time - obs.heard.time]
        if task.lidar and obs.scan is not None:
            copies += [obs.scan[e, i].numpy().copy(), task.lidar.pointing(obs.state[e, i]).numpy()]
        return AgentView(obs.time, task.dt, task.model, *copies)


def from_function(function: Callable[..., Any]) -> type[NumpyController]:
    """A controller class for `function(view, **parameters)`, whose fields are the function's further parameters."""
    hints = typing.get_type_hints(function, include_extras=True)
    further = list(inspect.signature(function).parameters.values())[1:]
    further = [p for p in further if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    fields: list[Any] = [("function", Any, field(init=False, repr=False, default=staticmethod(function)))]
    for p in further:
        default: Any = dataclasses.MISSING if p.default is p.empty else lambda p=p: p.default
        fields.append((p.name, hints.get(p.name, Any), field(default_factory=default, kw_only=True)))

    def control(self: NumpyController, view: AgentView) -> Any:
        return function(view, **{p.name: getattr(self, p.name) for p in further})

    namespace = {"control": control, "__doc__": function.__doc__, "search": getattr(function, "search", {})}
    cls = dataclasses.make_dataclass(function.__name__, fields, bases=(NumpyController,), namespace=namespace)
    cls.__module__ = function.__module__  # so that a stored config finds it again, and an edit to it is noticed
    return cls


@dataclass
class PolicyController(Controller):
    """Runs a module that maps observations [B, F] to controls [B, P], which are held to the limits.

    The observation is that of the training environments with the same `neighbours`, `obstacles` and `sensing` (m).
    With a lidar, a module that takes the width without a scan gets the mapped points as its obstacles.
    A copy of the module runs in eval mode under `torch.vmap`, so that it cannot mix agents.
    """

    policy: torch.nn.Module | None = None
    neighbours: Annotated[int, Field(ge=0)] = field(default=6, kw_only=True)
    obstacles: Annotated[int, Field(ge=0)] = field(default=8, kw_only=True)
    sensing: Positive = field(default=5.0, kw_only=True)

    def network(self, inputs: int, outputs: int) -> torch.nn.Module:
        """The module for F `inputs` and P `outputs`. A plugin overrides this to build or load its own."""
        if self.policy is None:
            raise InputError("policy: give a torch.nn.Module, or override `network` in a subclass")
        return self.policy

    def reset(self, task: Task) -> None:
        super().reset(task)
        self._features = Features(self.neighbours, self.obstacles, self.sensing)
        if task.lidar:
            self._features = self._accepted(self._features, dataclasses.replace(self._features, rays=task.lidar.rays))
        self._module, self._dtype = self._copy(self._features.size(task.model))

    def _copy(self, inputs: int) -> tuple[torch.nn.Module, torch.dtype]:
        """The module to run, and the type of its numbers."""
        module = copy.deepcopy(self.network(inputs, self.task.model.control_size)).eval().to(self.device)
        return module, next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float32)

    def _accepted(self, mapped: Features, scanned: Features) -> Features:
        """The one whose width the module takes."""
        narrow, wide = mapped.size(self.task.model), scanned.size(self.task.model)
        refusals = self._refusal(narrow), self._refusal(wide)
        if all(refusals) and refusals[0] != refusals[1]:  # the same error at both is not about the width
            raise InputError(
                f"the policy takes neither {wide} inputs, which end with the scan of env.lidar.rays={scanned.rays} "
                f"({refusals[1]}), nor the {narrow} without it ({refusals[0]})"
            )
        if not any(refusals):
            log.warning(
                "the policy takes both %d and %d inputs, so it gets the mapped points and no scan. For the scan, let "
                "it raise an error at any width but the second",
                narrow,
                wide,
            )
        return scanned if refusals[0] and not refusals[1] else mapped

    @torch.no_grad()
    def _refusal(self, inputs: int) -> str:
        """Why the module cannot be made for so many inputs or run on them, or nothing."""
        try:
            module, dtype = self._copy(inputs)
            torch.vmap(module)(torch.zeros(1, 1, inputs, dtype=dtype, device=self.device))
        except Exception as error:  # a plugin may refuse a width in any way
            return f"{type(error).__name__}: {' '.join(str(error).split()):.200}"
        return ""

    @torch.no_grad()
    def act(self, obs: Observation) -> Tensor:
        control = obs.state.new_zeros(*obs.active.shape, self.task.model.control_size)
        answer = torch.vmap(self._module)(self.features(obs)[obs.active][:, None].to(self.device, self._dtype))
        if not isinstance(answer, Tensor) or answer.shape[1:] != (1, control.shape[2]):
            got = list(answer.shape[1:]) if isinstance(answer, Tensor) else type(answer).__name__
            raise InputError(f"the policy must return a tensor [B, {control.shape[2]}]; for B = 1 it gave {got}")
        control[obs.active] = answer[:, 0].to(control)
        return _limited(self.task.model, control)

    def features(self, obs: Observation) -> Tensor:
        """Every agent's observation [E, N, F]."""
        return torch.from_numpy(self._features(self.task, obs))


def _limited(model: Model, control: Tensor) -> Tensor:
    """A control that is not finite must reach the referee as it is."""
    return torch.where(control.isfinite(), model.clamp(control), control)
