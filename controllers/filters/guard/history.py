"""What the guard remembers of the last steps."""

import collections
from collections.abc import Sequence

import numpy as np


class History:
    """What all A agents last saw and did."""

    def __init__(self, agents: int, controls: int, delay: int) -> None:
        #: steps
        self.delay = delay
        #: [A, M], as estimated in this step and the one before; without rows until there is one
        self.state = self.before = np.zeros((0, 0))
        #: [A, P] each: the controls that took effect in the last step, and those that are on their way
        self.controls = collections.deque([np.zeros((agents, controls))] * (delay + 1), delay + 1)
        #: The same as the model takes them, which differs only if that is a `Lead`.
        self.inputs: Sequence[np.ndarray] = self.controls
        #: Whether any of the newest are not the guard's own.
        self.overridden = False

    def append(self, controls: np.ndarray) -> None:
        """This step's [A, P]."""
        self.controls.append(controls)
        self.overridden = False

    def override(self, who: np.ndarray, controls: np.ndarray) -> None:
        """Some agents were given these [B, P] instead."""
        self.controls[-1][who], self.overridden = controls, True

    def on_their_way(self, who: np.ndarray) -> list[np.ndarray]:
        """The `inputs` [B, P] that take effect in this step and the next ones."""
        return [self.inputs[k + 1].take(who, 0) for k in range(self.delay)]
