"""Holds every model to its speed limit, so that no controller gains by ignoring it."""

import logging

import numpy as np
import torch
from torch import Tensor

from ...core.compiler.checks import accepted
from .control_affine import ControlAffine

log = logging.getLogger("safeswarm")


class SpeedLimited:
    """A model's `rate`, `saturate` and `step`, changed only if they let it exceed `speed_limit`.

    Then the states and controls that its velocity is proportional to are scaled down. If that is not enough, the
    distance that it covers in a step is cut to the limit.
    """

    def __init__(self, model: ControlAffine) -> None:
        self.model, self._limit = model, model.speed_limit or np.inf
        self._states: list[bool] = []
        self._controls: list[bool] = []
        #: Whether the distance covered in a step is cut.
        self.cuts = False
        if model.speed_limit is None:
            return
        rng, sizes = np.random.default_rng(0), np.logspace(-1, 2, 64)[:, None] * max(self._limit, 1)
        x, u = (torch.from_numpy(rng.standard_normal((64, n)) * sizes) for n in (model.state_size, model.control_size))
        u = model.clamp(u)
        with torch.no_grad():
            rows = accepted(self._holds, x, u)
            if rows and not self._holds(x[rows], u[rows]):
                rows = [rows[i] for i in accepted(self._linear_states, x[rows], u[rows])]
                if rows:
                    self._states, matrix = self._linear_states(x[rows], u[rows]), model.control_matrix(x[rows])
                    self._controls = matrix[..., : model.dim, :].nan_to_num().ne(0).flatten(0, -2).any(0).tolist()
                self.cuts = not rows or not self._holds(x[rows], u[rows])
        if self.cuts:
            log.warning(
                "%s can outrun speed_limit=%g even with its states and controls scaled down, so the limit "
                "cuts the distance that it covers in a step; its `saturate` or `step` could hold it another way",
                *(type(model).__name__, self._limit),
            )
        self.cuts |= len(rows) < len(x)  # nothing is known of the states that it refused

    def rate(self, x: Tensor, u: Tensor) -> Tensor:
        """dx/dt [..., M]."""
        rate, dim = self.model.rate(x, self._slowed(x, u)), self.model.dim
        return torch.cat([rate[..., :dim] * self._share(rate), rate[..., dim:]], -1) if self.cuts else rate

    def saturate(self, x: Tensor) -> Tensor:
        """The state [..., M] within the limit."""
        return self._braked(self.model.saturate(x))

    def step(self, x: Tensor, u: Tensor, dt: float) -> Tensor:
        """The state [..., M] after `dt` seconds."""
        after, dim = self._braked(self.model.step(x, self._slowed(x, u), dt)), self.model.dim
        if not self.cuts:
            return after
        move = after[..., :dim] - x[..., :dim]
        return torch.cat([x[..., :dim] + move * self._share(move / dt), after[..., dim:]], -1)

    def _share(self, rate: Tensor) -> Tensor:
        """The share [..., 1] of a velocity that is within the limit."""
        return self._limit / rate[..., : self.model.dim].norm(dim=-1, keepdim=True).clamp(min=self._limit)

    def _slowed(self, x: Tensor, u: Tensor) -> Tensor:
        return _scaled(u, self._controls, self._share(self.model.rate(x, u))) if any(self._controls) else u

    def _braked(self, x: Tensor) -> Tensor:
        return _scaled(x, self._states, self._share(self.model.drift(x))) if any(self._states) else x

    def _holds(self, x: Tensor, u: Tensor) -> bool:
        dt = 0.01
        x = self.step(x.clone(), u.clone(), dt)
        speed = (self.step(x.clone(), u.clone(), dt) - x)[:, : self.model.dim].norm(dim=-1) / dt
        return not (speed > self._limit * (1 + 1e-6)).any()

    def _linear_states(self, x: Tensor, u: Tensor) -> list[bool]:
        return [m >= self.model.dim and self._is_linear(x, u, m) for m in range(self.model.state_size)]

    def _is_linear(self, x: Tensor, u: Tensor, m: int) -> bool:
        """Whether the velocity depends on state m, and in proportion."""
        none, once, twice = (
            self.model.rate(x * torch.ones(x.shape[1]).index_fill(0, torch.tensor(m), times), u)[:, : self.model.dim]
            for times in (0, 1, 2)
        )
        change = (once - none).nan_to_num()
        return bool(change.any()) and torch.allclose((twice - once).nan_to_num(), change, rtol=1e-6, atol=1e-6)


def _scaled(values: Tensor, which: list[bool], share: Tensor) -> Tensor:
    parts = zip(values.split(1, -1), which, strict=True)
    return torch.cat([part * share if chosen else part for part, chosen in parts], -1)
