"""What passed between the simulator and a controller, so that a part inside can tell what was changed on the way."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .models.dynamics import identity

if TYPE_CHECKING:
    from .task import Observation, Task

_SETTINGS = (
    *("dt", "steps", "separation", "lands", "flies_model"),
    *("delay", "wind_bound", "gust", "observation_noise", "radio", "graph"),
)


class Logbook:
    """The simulator writes it, and every copy of its `Task` shares it. It holds nothing that was not told anyway."""

    def __init__(self, task: "Task") -> None:
        self._facts = _facts(task)
        self._shown: tuple[int, list[np.ndarray]] = -1, []
        #: The last step that was flown, and the controls [E, N, P] that were given for it.
        self.step, self.controls = -1, np.zeros(0)
        #: int [E, N], the steps that each agent has flown
        self.flown = np.zeros(task.keys.shape, np.int64)

    def note_observation(self, obs: "Observation") -> None:
        """As it leaves the simulator."""
        self._shown = obs.step, [rows.copy() for rows in _rows(obs)]

    def note_controls(self, step: int, controls: np.ndarray, active: np.ndarray) -> None:
        """As they reach the simulator, for the agents that are `active` [E, N]."""
        self.step, self.controls = step, controls.copy()
        self.flown += active

    def altered_facts(self, task: "Task") -> list[str]:
        """The attributes in which a task misstates the vehicle or its surroundings."""
        return [name for name, value in _facts(task).items() if value != self._facts[name]]

    def altered_episodes(self, obs: "Observation") -> np.ndarray:
        """bool [E], where an observation is not the one that the simulator has just given."""
        (step, shown), altered = self._shown, np.zeros(len(obs.active), bool)
        if obs.step != step or step <= self.step:
            return ~altered
        for ours, theirs in zip(shown, _rows(obs), strict=True):
            if ours.shape != theirs.shape:
                return np.ones_like(altered)
            if ours.tobytes() != theirs.tobytes():
                altered |= (ours != theirs).reshape(len(altered), -1).any(1)
        return altered


def _rows(obs: "Observation") -> list[np.ndarray]:
    return [rows.numpy() for rows in (obs.state, obs.active, obs.present, obs.neighbours)]


def _facts(task: "Task") -> dict[str, Any]:
    arrays = {
        "obstacles": (task.rows, task.counts),
        "bounds": (task.bounds.numpy(),),
        "episode": (task.episode.numpy(),),
    }
    facts = {name: [array.tobytes() for array in parts] for name, parts in arrays.items()}
    return {"model": identity(task.model), **{name: getattr(task, name) for name in _SETTINGS}, **facts}
