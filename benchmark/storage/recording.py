"""The arrays of trajectories.npz: how they are taken, and how those of several batches are joined."""

from collections.abc import Sequence

import numpy as np

from ...envs import Simulator, geometry

Arrays = dict[str, np.ndarray]

#: Arrays with a time or obstacle axis, and what pads it. A state repeats.
_PADDING = {"state": None, "control": 0.0, "active": False, "clearance": np.inf}
_OBSTACLES = ("obstacle_center", "obstacle_half", "obstacle_velocity", "obstacle_radius")
_PADDING |= dict.fromkeys(_OBSTACLES, np.nan)


class Recorder:
    """Keeps every step of the episodes at positions `chosen` of a simulator's batch."""

    def __init__(self, simulator: Simulator, chosen: np.ndarray) -> None:
        self._simulator, self._chosen = simulator, chosen
        self._steps = {"state": [simulator.state[chosen]], "control": [], "active": [], "clearance": []}

    def add(self, active: np.ndarray) -> None:
        """Note the step just taken, in which `active` [E, N] agents flew."""
        if len(self._chosen) and np.count_nonzero(active.take(self._chosen, 0)):
            for name, steps in self._steps.items():
                steps.append((active if name == "active" else getattr(self._simulator, name)).take(self._chosen, 0))

    def arrays(self) -> Arrays:
        """All that was noted, and the scenes."""
        simulator, chosen, task = self._simulator, self._chosen, self._simulator.truth()
        arrays = {"episode": task.episode.numpy()[chosen], "goal": task.goal.numpy()[chosen]}
        for name, steps in self._steps.items():
            like = getattr(simulator, name)[chosen, None]
            arrays[name] = np.stack(steps, 1) if steps else like[:, :0]
        layout = chosen % len(task.rows)
        rows = task.rows[layout, : task.counts[layout].max(initial=0)]
        rows[np.arange(rows.shape[1]) >= task.counts[layout, None]] = np.nan
        arrays |= dict(zip(_OBSTACLES, geometry.split(rows), strict=True))
        bounds = np.nan_to_num(task.bounds.numpy(), posinf=np.nan, neginf=np.nan)
        shared = {"dt": task.dt, "goal_radius": task.goal_radius, "body_radius": task.model.radius, "lands": task.lands}
        if rays := task.lidar:
            arrays["lidar"] = np.array([rays.range, rays.rays, rays.fov, rays.noise, rays._turns], float)
        return arrays | {"bounds": bounds} | {name: np.array(value) for name, value in shared.items()}


def join(recordings: Sequence[Arrays]) -> Arrays:
    """One recording from several of the same job, in order of episode, each episode once."""
    filled = [r for r in recordings if len(r["episode"])] or recordings[:1]
    order = np.unique(np.concatenate([r["episode"] for r in filled]), return_index=True)[1]
    joined = dict(filled[0])
    for name in ("episode", "goal", *_PADDING):
        parts = [r[name] for r in filled]
        if name in _PADDING:
            longest = max(part.shape[1] for part in parts)
            parts = [_pad(part, longest, _PADDING[name]) for part in parts]
        joined[name] = np.concatenate(parts)[order]
    return joined


def _pad(array: np.ndarray, length: int, value: float | None) -> np.ndarray:
    widths = [(0, 0), (0, length - array.shape[1]), *[(0, 0)] * (array.ndim - 2)]
    return np.pad(array, widths, mode="edge") if value is None else np.pad(array, widths, constant_values=value)
