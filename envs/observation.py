"""What a controller is told each step."""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Arrays(NamedTuple):
    """An observation's tensors in NumPy."""

    state: np.ndarray
    velocity: np.ndarray
    active: np.ndarray
    present: np.ndarray
    neighbours: np.ndarray


@dataclass(frozen=True)
class Observation:
    """One step's view. Agent i may use its own row, and the rows of `heard` that `neighbours[:, i]` names."""

    step: int
    time: float  # s
    state: Tensor  # [E, N, M]
    velocity: Tensor  # [E, N, D] in m/s, without the wind; 0 for an agent that has arrived
    active: Tensor  # bool [E, N]; the controls of other agents are ignored
    present: Tensor  # bool [E, N]; active, or arrived and still in the way
    neighbours: Tensor  # int64 [E, N, K], padded with -1; a neighbour whose link is down is missing
    delayed: "Observation | None" = None  # see `heard`
    scan: Tensor | None = None  # [E, N, R], m along each ray of `task.lidar`, or its range if nothing is hit

    @classmethod
    def of(cls, step: int, time: float, arrays: Arrays, **others: Any) -> "Observation":
        """The one whose tensors are views of these arrays. Each is made when it is first read, which few parts do."""
        obs = object.__new__(cls)
        vars(obs).update(step=step, time=time, arrays=arrays, **others)
        return obs

    if TYPE_CHECKING:
        #: Views of its tensors. They are made once, as every part of a controller asks for them.
        arrays: ClassVar[Arrays]
    else:

        def __getattr__(self, name: str) -> Tensor | Arrays:
            if name == "arrays":
                views = (getattr(self, part).numpy(force=True) for part in Arrays._fields)
                return vars(self).setdefault(name, Arrays(*views))
            if name in Arrays._fields:
                return vars(self).setdefault(name, torch.from_numpy(getattr(vars(self)["arrays"], name)))
            raise AttributeError(f"'Observation' object has no attribute {name!r}", name=name, obj=self)

    def __getstate__(self) -> dict[str, Any]:
        """The tensors and not the arrays, as a copy's must be views of its own."""
        state = vars(self) | {name: getattr(self, name) for name in Arrays._fields}
        return {name: value for name, value in state.items() if name != "arrays"}

    @property
    def heard(self) -> "Observation":
        """The rows as neighbours receive them: under a radio delay those of an earlier step, and otherwise these."""
        return self.delayed or self

    def copy(self) -> "Observation":
        """One that shares no tensor with this."""
        others: dict[str, Any] = {"delayed": self.delayed and self.delayed.copy()}
        others |= {} if self.scan is None else {"scan": torch.from_numpy(self.scan.numpy(force=True).copy())}
        if vars(self).keys().isdisjoint(Arrays._fields):  # no tensor has been made yet
            return self.of(self.step, self.time, Arrays(*map(np.ndarray.copy, self.arrays)), **others)
        other = copy.copy(self)
        vars(other).update({name: getattr(self, name).clone() for name in Arrays._fields}, **others)
        return other

    @property
    def position(self) -> Tensor:
        """[E, N, D] in metres."""
        return self.state[..., : self.velocity.shape[-1]]
