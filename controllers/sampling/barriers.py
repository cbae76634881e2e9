"""Barrier functions β = B(h) of a constraint h > 0, and the barrier state's equation."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ...core.checked import Checked, Positive
from ...core.errors import InputError

#: The bound on |β|. It keeps the printed 1/h finite where h = 0.
LARGEST = 1e6


@dataclass(frozen=True, kw_only=True)
class Barrier(Checked):
    """B(h), large near h = 0 and falling to 0 far from it.

    inverse: 1/h. log: log(1 + 1/h). tolerant: sigmoid(−h/width) + softplus(−h/width), which is finite and still
    sloping inside an obstacle. The first two read h as at least `floor`; with `floor=None`, 1/h is negative inside.
    """

    kind: Literal["inverse", "log", "tolerant"] = "inverse"
    floor: Positive | None = 1e-3
    width: Positive = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kind == "log" and self.floor is None:
            raise InputError("floor: the log barrier needs one, as it has no value inside an obstacle")

    @property
    def highest(self) -> float:
        """The bound to which an Euler step holds a barrier state, which would overflow on crossing h = 0."""
        return min(LARGEST, 1 / self.floor) if self.kind == "inverse" and self.floor else LARGEST

    def __call__(self, h: Tensor) -> Tensor:
        if self.kind == "tolerant":
            depth = -h / self.width
            inside = depth > 0
            softplus = torch.where(inside, depth, 0.0) + torch.log(1 + torch.exp(torch.where(inside, -depth, depth)))
            return torch.exp(depth - softplus) + softplus
        if self.floor is None:
            return (1 / h).clamp(-LARGEST, LARGEST)
        inverse = h.clamp(min=max(self.floor, 1 / LARGEST)).reciprocal_()
        return inverse if self.kind == "inverse" else torch.log(1 + inverse)


def inverse_barrier_rate(w: Tensor, h: Tensor, h_rate: Tensor, gamma: float) -> Tensor:
    """The paper's ż = −w²·ḣ − γ·(h·w² − w) for the inverse barrier, where w = z + β₀."""
    return -w * w * h_rate - gamma * (h * w * w - w)
