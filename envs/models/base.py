"""What a vehicle model is: a control-affine diffusion dx = g(x) dt + B(x) (u dt + σ dW)."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...core.checked import Checked, NonNegative, Positive
from ...core.errors import InputError
from .dynamics import derived_actuation

#: The backups that the built-in models choose from. They belong to the guard, which enters them here.
STOPS: dict[str, Callable[..., Any]] = {}


@dataclass(frozen=True, kw_only=True)
class Model(Checked, ABC):
    """A vehicle. A subclass sets the three sizes and writes `drift` and `control_matrix`.

    The first `dim` state components are the position in metres. Methods take any leading dimensions, and keep the
    dtype and device of `x`.
    """

    dim: ClassVar[int]  # D, 2 or 3
    state_size: ClassVar[int]  # M
    control_size: ClassVar[int]  # P

    radius: NonNegative = 0.0  # of the body, m
    noise: NonNegative | tuple[NonNegative, ...] = 0.0  # the diagonal of σ, in control units times √s
    control_limit: Positive | tuple[Positive, ...] | None = None  # |u| for each channel
    speed_limit: Positive | None = None  # m/s

    _has_heading: ClassVar[bool] = False  # as its last state, with which a lidar turns
    _own_rate: ClassVar[Any]  # the last `rate` written out, from which a class may take its drift and control matrix

    def __init_subclass__(cls, **options: Any) -> None:
        """A class that changes g or B does not keep its parent's shortcut for g + Bu, or its backup."""
        super().__init_subclass__(**options)
        if "backup" not in vars(cls) and vars(cls).keys() & {"drift", "control_matrix", "rate", "saturate", "step"}:
            cls.backup = Model.backup  # type: ignore[method-assign]
        if "rate" in vars(cls):
            cls._own_rate = cls.rate
        elif vars(cls).keys() & {"drift", "control_matrix"}:
            cls.rate = Model.rate  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("noise", "control_limit"):
            value = getattr(self, key)
            if isinstance(value, tuple) and len(value) != self.control_size:
                raise InputError(f"{key}: needs one number or {self.control_size}, got {list(value)}")

    @abstractmethod
    def drift(self, x: Tensor) -> Tensor:
        """g(x): [..., M] -> [..., M]."""

    @abstractmethod
    def control_matrix(self, x: Tensor) -> Tensor:
        """B(x): [..., M] -> [..., M, P]."""

    def rate(self, x: Tensor, u: Tensor) -> Tensor:
        """g(x) + B(x) u: [..., M]. Overriding it speeds up only the torch back end."""
        return self.drift(x) + (self.control_matrix(x) * u[..., None, :]).sum(-1)

    def saturate(self, x: Tensor) -> Tensor:
        """The state [..., M] held to `speed_limit`. See `SpeedLimited` for a model that leaves this out."""
        return x

    def step(self, x: Tensor, u: Tensor, dt: float) -> Tensor:
        """One Euler step of `dt` seconds. Noise enters as part of `u`."""
        return self.saturate(x + dt * self.rate(x, u))

    def initial_state(self, position: tuple[float, ...], heading: float, speed: float) -> tuple[float, ...]:
        """The state at a position (m), with a heading (rad) and speed (m/s) if the model has them."""
        return (*position, *[0.0] * (self.state_size - self.dim))

    def natural_control(self, speed: float, time: float) -> tuple[float, ...]:
        """A brisk control for each channel, in a scene with these units (m/s, s). Used where no limit is set."""
        return (1.0,) * self.control_size

    def backup(self, given: Any) -> Any:
        """How the vehicle stops and stays: from an `Uncertainty`, a `Backup` (docs/guard.md).

        Only the guard needs it, and refuses a model that leaves it out.
        """
        raise NotImplementedError

    @property
    def response_time(self) -> float:
        """Seconds that the limits need to reverse the direction of travel; 0 without limits."""
        return 0.0

    @property
    def top_speed(self) -> float:
        """m/s; inf without a limit."""
        return self.speed_limit or math.inf

    @functools.cached_property
    def sigma(self) -> tuple[float, ...]:
        """`noise` for each channel."""
        return self._channels(self.noise)

    @functools.cached_property
    def limits(self) -> tuple[float, ...]:
        """The bound on |u| for each channel; inf where there is none."""
        return self._channels(self.control_limit or math.inf)

    def clamp(self, u: Tensor) -> Tensor:
        """The control [..., P] held to its limits."""
        if min(self.limits) == math.inf:
            return u
        return join(*(c.clamp(-limit, limit) for c, limit in zip(u.unbind(-1), self.limits, strict=True)))

    actuation = derived_actuation

    @property
    def _acceleration(self) -> float:
        """m/s² with which it can gain speed in any direction of travel; inf where that is unlimited or unknown."""
        return math.inf

    def _channels(self, value: float | tuple[float, ...]) -> tuple[float, ...]:
        return value if isinstance(value, tuple) else (value,) * self.control_size


def join(*components: Tensor) -> Tensor:
    """Components as a last dimension, each one still contiguous in memory, which eager torch is far faster on."""
    return torch.stack(components).movedim(0, -1)


def drives_last_states(model: Model, x: Tensor) -> Tensor:
    """B = [0; I]."""
    identity = torch.eye(model.state_size, dtype=x.dtype, device=x.device)
    return identity[:, -model.control_size :].expand(*x.shape, -1)
