"""What passed between the simulator and a controller, so that a part inside can tell what was changed on the way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .observation import Observation


@dataclass
class Entry:
    """Of one step."""

    step: int
    shown: list[tuple[Any, bytes]] = field(default_factory=list)  # the observation's rows, once there is one
    controls: np.ndarray | None = None  # [E, N, P], once they have been given


class Logbook:
    """The simulator writes it, and every copy of its `Task` shares it. It holds nothing that was not told anyway."""

    def __init__(self, facts: dict[str, Any], team: tuple[int, ...]) -> None:
        self._facts = facts
        #: The step that will be flown next.
        self.entry = Entry(0)
        #: int [E, N], the steps that each agent has flown
        self.flown = np.zeros(team, np.int64)

    def note_observation(self, obs: Observation) -> None:
        """As it leaves the simulator."""
        self.entry.shown = _rows(obs)

    def note_controls(self, controls: np.ndarray, active: np.ndarray) -> None:
        """As they reach the simulator, for the agents that are `active` [E, N]. That closes the entry."""
        self.entry.controls = controls.copy()
        self.entry = Entry(self.entry.step + 1)
        self.flown += active

    def altered_facts(self, facts: dict[str, Any]) -> list[str]:
        """The attributes in which a task's `facts` misstate the vehicle or its surroundings."""
        return [name for name, value in facts.items() if value != self._facts[name]]

    def altered_episodes(self, obs: Observation) -> np.ndarray:
        """bool [E], where an observation is not the one that the simulator has just given."""
        given, altered = _rows(obs), np.zeros(len(obs.arrays.active), bool)
        if obs.step == self.entry.step and given == self.entry.shown:
            return altered
        if obs.step != self.entry.step or [shape for shape, _ in given] != [shape for shape, _ in self.entry.shown]:
            return ~altered
        for (_, ours), (_, theirs) in zip(self.entry.shown, given, strict=True):
            differs = np.frombuffer(ours, np.uint8) != np.frombuffer(theirs, np.uint8)
            altered |= differs.reshape(len(altered), -1).any(1)
        return altered


def _rows(obs: Observation) -> list[tuple[Any, bytes]]:
    """The form and the bytes of each array that the guard reads."""
    state, _, *others = obs.arrays
    others += [] if obs.scan is None else [obs.scan.numpy(force=True)]
    return [((rows.shape, rows.dtype), rows.tobytes()) for rows in (state, *others)]
