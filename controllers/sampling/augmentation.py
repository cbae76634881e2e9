"""Barrier-state augmentation of any control-affine model with any differentiable constraints."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Literal

import torch
from torch import Tensor

from ...core.checked import NonNegative, Number
from ...envs import InputError, Model
from ...envs.models import Actuation
from .barriers import LARGEST, Barrier, inverse_barrier_rate
from .costs import Cost, Step

# What the augmented model has in common with its base.
_SHARED = ("dim", "control_size", "radius", "noise", "control_limit", "speed_limit", "limits")


@dataclass(frozen=True, kw_only=True)
class Augmented(Model):
    """The model of Y = (x, z), with one barrier state zⱼ for each constraint hⱼ(x) > 0. It starts at z = β(x) − β₀.

    With β = B(h) and w = z + β₀, `drift` and `control_matrix` are those of

        inverse barrier:  dz = −w²·dh − γ·(h·w² − w)·dt + w³·(dh)²     an error in 1/w decays as exp(−γt)
        any other:        dz = dβ − γ·(w − β)·dt                       an error in w decays as exp(−γt)

    where dh and dβ follow Itô's rule at the base's noise. The paper prints the first without its second-order terms,
    which are 0 unless the noise reaches h directly.

    Args:
        base: the vehicle. Its radius, noise and limits hold for the augmented model too.
        constraints: h, from states [..., M] in the map's coordinates to [..., C]. `torch.func` differentiates it.
        reference: the position (at rest) or the whole state x at which z = 0. With None, β₀ = 0.
        dynamics: `exact` steps by z' = β(x') − β₀; `euler` steps the equation above.
        gamma: γ, in 1/s.
        ito: keep the second-order terms.
    """

    base: Model
    constraints: Callable[[Tensor], Tensor]
    barrier: Barrier = field(default_factory=Barrier)
    reference: tuple[Number, ...] | None = None
    dynamics: Literal["exact", "euler"] = "exact"
    gamma: NonNegative = 0.5
    ito: bool = True

    radius: float = field(init=False, repr=False)
    noise: float | tuple[float, ...] = field(init=False, repr=False)
    control_limit: float | tuple[float, ...] | None = field(init=False, repr=False)
    speed_limit: float | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for key, kind in (("base", Model), ("barrier", Barrier)):
            if not isinstance(getattr(self, key), kind):
                raise InputError(f"{key}: needs a {kind.__name__}, got {getattr(self, key)!r}")
        vars(self).update({key: getattr(self.base, key) for key in _SHARED})
        super().__post_init__()
        vars(self)["state_size"] = self.base.state_size + len(self.beta0)

    def __repr__(self) -> str:
        """Stored jobs are told apart by this text, so h appears as a hash of its values and not as an address."""
        probes = torch.arange(256 * self.base.state_size, dtype=torch.float64).square().sin().view(256, -1)
        h = self.constraints(probes * torch.logspace(-1, 4, 256)[:, None]).detach().float()
        shown = {f.name: repr(getattr(self, f.name)) for f in fields(self) if f.repr}
        shown["constraints"] = hashlib.sha256(h.numpy().tobytes()).hexdigest()[:12]
        return f"{type(self).__name__}({', '.join(f'{key}={text}' for key, text in shown.items())})"

    @functools.cached_property
    def beta0(self) -> Tensor:
        """β₀, float64 [C]."""
        size, point = self.base.state_size, (0.0,) * self.dim if self.reference is None else self.reference
        if len(point) not in (self.dim, size):
            raise InputError(f"reference: needs {self.dim} numbers or a state of {size}, got {list(point)}")
        state = point if len(point) == size else self.base.initial_state(point, 0.0, 0.0)
        h = self.constraints(torch.tensor([[state]], dtype=torch.float64))
        if not isinstance(h, Tensor) or h.shape[:-1] != (1, 1) or not h.numel():
            got = f"shape {list(h.shape)}" if isinstance(h, Tensor) else type(h).__name__
            raise InputError(f"constraints: must map states [1, 1, {size}] to a tensor [1, 1, C], got {got}")
        if self.reference is None:
            return torch.zeros_like(h[0, 0])
        if not (h > 0).all():
            raise InputError(f"reference: {list(point)} must be safe, but h there is {h[0, 0].tolist()}")
        return self.barrier(h[0, 0])

    def lift(self, x: Tensor) -> Tensor:
        """Y [..., M + C] with Lemma 1's z = β(x) − β₀, from states [..., M]."""
        return torch.cat([x, self._beta(x) - self.beta0.to(x)], -1)

    def split(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """x [..., M] and z [..., C]."""
        return y[..., : self.base.state_size], y[..., self.base.state_size :]

    def drift(self, x: Tensor) -> Tensor:
        return self.rate(x, x.new_zeros(*x.shape[:-1], self.control_size))

    def control_matrix(self, x: Tensor) -> Tensor:
        state, z = self.split(x)
        matrix = self.base.control_matrix(state)
        gain = torch.stack([self._slope(state, column) for column in matrix.unbind(-1)], -1)
        if self._inverse:
            gain = -((z + self.beta0.to(z))[..., None] ** 2) * gain
        return torch.cat([matrix, gain], -2)

    def rate(self, x: Tensor, u: Tensor) -> Tensor:
        state, z = self.split(x)
        w, flow = z + self.beta0.to(z), self.base.rate(state, u)
        f, f_rate = _along(self._followed, state, flow)
        variance, curvature = self._second_order(state)
        if self._inverse:
            z_rate = inverse_barrier_rate(w, f, f_rate + curvature / 2, self.gamma) + w**3 * variance
        else:
            z_rate = f_rate + curvature / 2 - self.gamma * (w - f)
        return torch.cat([flow, z_rate], -1)

    def step(self, x: Tensor, u: Tensor, dt: float) -> Tensor:
        state, z = self.split(x)
        moved = self.base.step(state, u, dt)
        if self.dynamics == "exact":
            return self.lift(moved)
        z, beta0 = z + dt * self.split(self.rate(x, u))[1], self.beta0.to(z)
        return torch.cat([moved, z.clamp(-LARGEST - beta0, self.barrier.highest - beta0)], -1)

    def initial_state(self, position: tuple[float, ...], heading: float, speed: float) -> tuple[float, ...]:
        state = torch.tensor(self.base.initial_state(position, heading, speed), dtype=torch.float64)
        return tuple(self.lift(state).tolist())

    def natural_control(self, speed: float, time: float) -> tuple[float, ...]:
        return self.base.natural_control(speed, time)

    @property
    def response_time(self) -> float:
        return self.base.response_time

    @property
    def top_speed(self) -> float:
        return self.base.top_speed

    def actuation(self, x: Tensor) -> Actuation:
        return self.base.actuation(self.split(x)[0])

    @property
    def _inverse(self) -> bool:
        return self.barrier.kind == "inverse"

    def _beta(self, x: Tensor) -> Tensor:
        return self.barrier(self.constraints(x))

    def _followed(self, x: Tensor) -> Tensor:
        """f [..., C], whose changes drive z: h for the inverse barrier, and β for the others."""
        return self.constraints(x) if self._inverse else self._beta(x)

    def _slope(self, x: Tensor, direction: Tensor) -> Tensor:
        return _along(self._followed, x, direction)[1]

    def _second_order(self, x: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """|∇f·Bσ|² and tr(σᵀBᵀ·∇²f·Bσ), both [..., C]."""
        variance: Tensor | float = 0.0
        curvature: Tensor | float = 0.0
        if self.ito and any(self.sigma):
            for spread in (self.base.control_matrix(x) * x.new_tensor(self.sigma)).unbind(-1):
                slope, bend = _along(functools.partial(self._slope, direction=spread), x, spread)
                variance, curvature = variance + slope * slope, curvature + bend
        return variance, curvature


def _along(function: Callable[[Tensor], Tensor], x: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """A function's value [..., C] at states [..., M], and its Lie derivative along `direction` [..., M].

    This is `torch.func.jvp` as the transpose of a reverse pass, since eager forward mode takes over twice as long.
    """
    value, pull = torch.func.vjp(function, x)[:2]
    push = torch.func.vjp(pull, torch.zeros_like(value))[1]
    return value, push((direction,))[0]


@dataclass(kw_only=True)
class AugmentedCost(Cost):
    """q = weight·w·|z|² on the barrier states of `model`, which must be the scene's; w is the agent's barrier weight.

    With the goal as the model's `reference`, this is the paper's w·|z − z at the goal|².
    """

    model: Augmented
    weight: NonNegative = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.model, Augmented):
            raise InputError(f"model: needs an Augmented model, got {self.model!r}")

    def running(self, step: Step) -> Tensor:
        if step.state.shape[-1] != self.model.state_size:
            raise InputError(f"model: has {self.model.state_size} states, but the scene's has {step.state.shape[-1]}")
        return sum(z * z for z in self.model.split(step.state)[1].unbind(-1)) * (self.weight * step.weights[:, 1:2])
