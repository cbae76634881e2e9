"""What a controller is told each step."""

from dataclasses import dataclass
from typing import Any, NamedTuple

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

    @classmethod
    def of(cls, step: int, time: float, arrays: Arrays, delayed: "Observation | None" = None) -> "Observation":
        """The one whose tensors are views of these arrays."""
        obs = cls(step, time, *map(torch.from_numpy, arrays), delayed)  # type: ignore[call-arg,arg-type]
        vars(obs)["_arrays"] = arrays
        return obs

    def __getstate__(self) -> dict[str, Any]:
        """A copy's arrays must be views of its own tensors."""
        return {name: value for name, value in vars(self).items() if name != "_arrays"}

    @property
    def arrays(self) -> Arrays:
        """Views of its tensors. They are made once, as every part of a controller asks for them."""
        if "_arrays" not in vars(self):
            vars(self)["_arrays"] = Arrays(*(getattr(self, name).numpy() for name in Arrays._fields))
        return vars(self)["_arrays"]

    @property
    def heard(self) -> "Observation":
        """The rows as neighbours receive them: under a radio delay those of an earlier step, and otherwise these."""
        return self.delayed or self

    def copy(self) -> "Observation":
        """One that shares no tensor with this."""
        arrays = Arrays(*map(np.ndarray.copy, self.arrays))
        return Observation.of(self.step, self.time, arrays, self.delayed and self.delayed.copy())

    @property
    def position(self) -> Tensor:
        """[E, N, D] in metres."""
        return self.state[..., : self.velocity.shape[-1]]
