"""What a controller is told each step."""

from dataclasses import dataclass

from torch import Tensor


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

    @property
    def heard(self) -> "Observation":
        """The rows as neighbours receive them: under a radio delay those of an earlier step, and otherwise these."""
        return self.delayed or self

    def copy(self) -> "Observation":
        """One that shares no tensor with this."""
        tensors = (tensor.clone() for tensor in (self.state, self.velocity, self.active, self.present, self.neighbours))
        return Observation(self.step, self.time, *tensors, self.delayed and self.delayed.copy())  # type: ignore[call-arg,arg-type]

    @property
    def position(self) -> Tensor:
        """[E, N, D] in metres."""
        return self.state[..., : self.velocity.shape[-1]]
