"""A system dx = g(x) dt + B(x) (u dt + σ dW), and how its control reaches its position.

`Model` builds on all that is derived from it, so the derivations know it only as a `ControlAffine`.
"""

from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from ...core.compiler import rows
from ...core.compiler.graph import ONE, ZERO, Node, derivative, parameter

NUDGE = 1e-4  # of central differences


class Actuation(NamedTuple):
    """How the control reaches the position p: the `order`-th derivative of p has mean `bias + gain @ u`."""

    order: int
    bias: Tensor  # [..., D], with the Itô term
    gain: Tensor  # [..., D, P]


class ControlAffine(Protocol):
    """The equations and limits of a `Model`, which documents them."""

    dim: ClassVar[int]
    state_size: ClassVar[int]
    control_size: ClassVar[int]

    @property
    def speed_limit(self) -> float | None: ...
    @property
    def sigma(self) -> tuple[float, ...]: ...
    @property
    def limits(self) -> tuple[float, ...]: ...
    def drift(self, x: Tensor) -> Tensor: ...
    def control_matrix(self, x: Tensor) -> Tensor: ...
    def rate(self, x: Tensor, u: Tensor) -> Tensor: ...
    def saturate(self, x: Tensor) -> Tensor: ...
    def step(self, x: Tensor, u: Tensor, dt: float) -> Tensor: ...
    def clamp(self, u: Tensor) -> Tensor: ...
    def actuation(self, x: Tensor) -> Actuation: ...


def full_matrix(model: ControlAffine, x: Tensor) -> Tensor:
    """B [..., M, P], also from a model that gives one matrix for all states."""
    return model.control_matrix(x).to(x).expand(*x.shape, model.control_size)


def actuation_graph(model: ControlAffine, order: int, matrix: list[Node]) -> list[Node]:
    """For each axis the bias, and then each control's gain [D·(1 + P)], from the graph of B [M·P]."""
    x = rows.vector("x", model.state_size)
    drift = rows.trace(model.drift, {"x": len(x)}, len(x))
    velocity, pushes = drift[: model.dim], [matrix[p :: model.control_size] for p in range(model.control_size)]

    def along(outputs: list[Node], direction: list[Node]) -> list[Node]:
        return derivative(outputs, dict(zip(x, direction, strict=True)))

    if order == 1:
        bias, gains = velocity, [push[: model.dim] for push in pushes]
    else:
        bias, gains = along(velocity, drift), [along(velocity, push) for push in pushes]
        slopes = [derivative(velocity, {state: ONE}) for state in x]
        for sigma, push in zip(model.sigma, pushes, strict=True):  # Itô's term
            bends = [along(slope, push) for slope in slopes]
            for a in range(model.dim):
                bend = sum((row[a] * share for row, share in zip(bends, push, strict=True)), ZERO)
                bias[a] += parameter(sigma**2 / 2) * bend
    return [entry for row in zip(bias, *gains, strict=True) for entry in row]


def actuation_by_differences(model: ControlAffine, order: int, x: Tensor) -> Tensor:
    """The same [B, D, 1 + P] at states [B, M], from the torch code."""
    dim, drift, matrix = model.dim, model.drift(x), full_matrix(model, x)
    if order == 1:
        return torch.cat([drift[:, :dim, None], matrix[:, :dim]], -1)
    directions = torch.cat([drift[:, None], matrix.mT], 1)
    nudge = NUDGE / directions.detach().norm(dim=-1, keepdim=True).clamp(min=1)
    ahead, behind = (model.drift(x[:, None] + sign * nudge * directions)[..., :dim] for sign in (1, -1))
    slope, bend = (ahead - behind) / (2 * nudge), (ahead + behind - 2 * drift[:, None, :dim]) / nudge**2
    ito = (bend[:, 1:] * x.new_tensor(model.sigma)[:, None] ** 2).sum(1, keepdim=True) / 2
    return torch.cat([slope[:, :1] + ito, slope[:, 1:]], 1).mT
