"""The vector that a learned policy sees, in training and in the benchmark. docs/learning.md gives its layout."""

from dataclasses import dataclass

import numpy as np

from ...core.checked import Checked, Index, Positive
from ...core.compiling import compiled
from ..models import Model
from ..task import Observation, Task


def heard_neighbours(obs: Observation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each agent's neighbours as it knows them: positions and velocities [E, N, K, D], and which are real [E, N, K]."""
    who, heard = obs.neighbours.numpy(), obs.heard
    index = np.arange(len(who))[:, None, None], who
    return heard.position.numpy()[index], heard.velocity.numpy()[index], (who >= 0) & heard.present.numpy()[index]


@dataclass(frozen=True)
class Features(Checked):
    """An agent's own state, the walls, and its nearest `neighbours` and `obstacles`; it sees `sensing` metres far.

    With the `rays` of a lidar, the obstacles' slots are empty, and the scan follows them.
    """

    neighbours: Index
    obstacles: Index
    sensing: Positive
    rays: Index = 0

    def size(self, model: Model) -> int:
        """F, the length of the vector."""
        slots = self.neighbours * (1 + 2 * model.dim) + self.obstacles * (2 + 3 * model.dim)
        return model.state_size + 2 * model.dim + slots + self.rays

    def __call__(self, task: Task, obs: Observation) -> np.ndarray:
        """float64 [E, N, F]."""
        state, (lower, upper) = obs.state.numpy(), task.bounds.numpy()
        position = state[..., : task.model.dim].copy()
        parts = (
            task.goal.numpy() - position,
            state[..., task.model.dim :],
            np.minimum(position - lower, self.sensing),
            np.minimum(upper - position, self.sensing),
            _neighbour_slots(position, *heard_neighbours(obs), self.neighbours),
        )
        if self.rays and obs.scan is not None:
            empty = np.zeros((*position.shape[:2], self.obstacles * (2 + 3 * task.model.dim)))
            return np.concatenate([*parts, empty, obs.scan.numpy()], -1)
        world = task.rows, task.counts, task.layout.reshape(position.shape[:2]), float(obs.time)
        return np.concatenate([*parts, _obstacle_slots(position, *world, float(self.sensing), self.obstacles)], -1)


@compiled
def _neighbour_slots(
    position: np.ndarray, others: np.ndarray, velocity: np.ndarray, real: np.ndarray, count: int
) -> np.ndarray:
    """[E, N, count (1 + 2D)], from the agents' positions [E, N, D] and what `heard_neighbours` returns."""
    episodes, agents, heard, dim = others.shape
    slots = np.zeros((episodes, agents, count * (1 + 2 * dim)))
    rows, distance = np.empty((heard, 2 * dim)), np.empty(heard)
    for e, i in np.ndindex(episodes, agents):
        for k in range(heard):
            squared = 0.0
            for a in range(dim):
                rows[k, a], rows[k, dim + a] = others[e, i, k, a] - position[e, i, a], velocity[e, i, k, a]
                squared += rows[k, a] ** 2
            distance[k] = np.sqrt(squared) if real[e, i, k] else np.inf
        _fill_nearest(slots[e, i], rows, distance)
    return slots


@compiled
def _obstacle_slots(
    position: np.ndarray,
    obstacles: np.ndarray,
    counts: np.ndarray,
    layouts: np.ndarray,
    time: float,
    sensing: float,
    count: int,
) -> np.ndarray:
    """[E, N, count (2 + 3D)], from positions [E, N, D] and a task's rows, counts and layouts [E, N]."""
    episodes, agents, dim = position.shape
    slots = np.zeros((episodes, agents, count * (2 + 3 * dim)))
    for e, i in np.ndindex(episodes, agents):
        layout = obstacles[layouts[e, i], : counts[layouts[e, i]]]
        rows, distance = layout.copy(), np.empty(len(layout))
        for o, row in enumerate(layout):
            squared = 0.0
            for a in range(dim):
                rows[o, a] = row[a] + time * row[2 * dim + a] - position[e, i, a]
                squared += max(abs(rows[o, a]) - row[dim + a], 0.0) ** 2
            gap = np.sqrt(squared) - row[-1]
            distance[o] = gap if gap <= sensing else np.inf
        _fill_nearest(slots[e, i], rows, distance)
    return slots


@compiled
def _fill_nearest(slots: np.ndarray, rows: np.ndarray, distance: np.ndarray) -> None:
    """Write the `rows` [K, W] at a finite `distance` [K] into flat `slots`, nearest first, each after a 1.

    Ties go to the earlier row. `distance` is overwritten.
    """
    for start in range(0, len(slots), 1 + rows.shape[1]):
        nearest, least = -1, np.inf
        for k in range(len(distance)):
            if distance[k] < least:
                nearest, least = k, distance[k]
        if nearest < 0:
            return
        slots[start], distance[nearest] = 1.0, np.inf
        for w in range(rows.shape[1]):
            slots[start + 1 + w] = rows[nearest, w]
