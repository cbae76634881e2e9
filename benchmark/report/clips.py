"""Recorded episodes, read from `trajectories.npz`, and the choice of which to show."""

import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..storage.columns import EPISODE
from ..storage.study import StoredJob, Study

Key = tuple[int, int]  # seed, episode
OVERLAID = 8  # runs in one panel of the trajectory figure
PLAYED = 6  # episodes of one scene in the player
_CONTACT = 1e-6  # m²: a smaller h is drawn as contact, or its 1/h would flatten every other curve
_PER_EPISODE = ("state", "active", "clearance", "goal")
_OBSTACLE = ("obstacle_center", "obstacle_half", "obstacle_radius", "obstacle_velocity")
_SHARED = ("dt", "goal_radius", "body_radius", "lands", "bounds")
_OPTIONAL = ("y_down", "lidar")
_UNREADABLE = (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile, zlib.error)


class Scanner(NamedTuple):
    """The lidar of a clip's agents."""

    range: float  # m
    rays: int
    fov: float  # rad
    turns: bool
    heading: np.ndarray  # [T+1, N], rad; 0 if the rays do not turn

    @classmethod
    def of(cls, stored: np.ndarray, state: np.ndarray) -> "Scanner":
        """From the array `lidar`, and states [T+1, N, M]."""
        reach, rays, fov, _, turns = stored.tolist()
        return cls(reach, int(rays), fov, bool(turns), turns * state[..., -1].astype(float))


@dataclass(frozen=True)
class Clip:
    """One episode of one controller, cut at its last active step. Metres and seconds."""

    position: np.ndarray  # [T+1, N, D]
    active: np.ndarray  # [T, N]
    clearance: np.ndarray  # [T, N]
    goal: np.ndarray  # [N, D]
    obstacle_center: np.ndarray  # [O, D] at time 0
    obstacle_half: np.ndarray  # [O, D]
    obstacle_radius: np.ndarray  # [O]
    obstacle_velocity: np.ndarray  # [O, D]
    bounds: np.ndarray  # [2, D], NaN when there are no walls
    dt: float
    goal_radius: float
    body_radius: float
    lands: bool
    y_down: bool  # y counts the rows of a grid map from the top
    lidar: Scanner | None = None

    @classmethod
    def cut(cls, arrays: Mapping[str, Any], row: int) -> "Clip":
        """Take one row of the stored arrays."""
        state, active, clearance, goal = (np.asarray(arrays[name][row]) for name in _PER_EPISODE)
        steps = int(np.flatnonzero(active.any(1)).max(initial=-1)) + 1
        real = np.isfinite(arrays["obstacle_center"][row]).all(-1)
        return cls(
            position=state[: steps + 1, :, : goal.shape[-1]].astype(float),
            active=active[:steps].copy(),
            clearance=clearance[:steps].astype(float),
            goal=goal.astype(float),
            **{name: np.asarray(arrays[name][row], float)[real] for name in _OBSTACLE},
            bounds=np.asarray(arrays["bounds"], float),
            dt=float(arrays["dt"]),
            goal_radius=float(arrays["goal_radius"]),
            body_radius=float(arrays["body_radius"]),
            lands=bool(arrays["lands"]),
            y_down=bool(arrays.get("y_down", False)),
            lidar=Scanner.of(arrays["lidar"], state[: steps + 1]) if "lidar" in arrays else None,
        )

    @property
    def steps(self) -> int:
        return len(self.active)

    def scene(self) -> dict[str, Any]:
        """The arguments of `draw_scene`."""
        names = ("goal", "goal_radius", "bounds", *_OBSTACLE)
        return {"start": self.position[0]} | {name: getattr(self, name) for name in names}

    def same_map(self, other: "Clip") -> bool:
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in ("goal", *_OBSTACLE))

    def collisions(self) -> tuple[np.ndarray, np.ndarray]:
        """The step [C] at which each contact begins, and the middle of that step [C, D]."""
        touching = self.clearance < 0
        step, agent = np.nonzero(touching & ~np.vstack([np.zeros_like(touching[:1]), touching[:-1]]))
        return step, (self.position[step, agent] + self.position[step + 1, agent]) / 2

    def last_steps(self) -> np.ndarray:
        """[N]: the index of the last state in which each agent is seen. Only one that has landed vanishes."""
        return self.active.sum(0) if self.lands else np.full(len(self.goal), self.steps)

    def barrier(self, agents: np.ndarray) -> np.ndarray:
        """[T+1]: the largest 1/h over these agents and all obstacles; inf in contact, NaN with nothing to measure.

        h = (distance from the agent's centre to the obstacle's core)² − (obstacle radius + body radius)².
        """
        time = self.dt * np.arange(self.steps + 1)
        centers = self.obstacle_center + time[:, None, None] * self.obstacle_velocity
        least = np.full(len(time), np.inf)
        for agent, last in zip(agents, self.last_steps()[agents], strict=True):
            gap = (np.abs(self.position[:, agent, None] - centers) - self.obstacle_half).clip(min=0)
            h = ((gap**2).sum(-1) - (self.obstacle_radius + self.body_radius) ** 2).min(-1, initial=np.inf)
            least[: last + 1] = np.minimum(least, h)[: last + 1]
        with np.errstate(divide="ignore"):
            return np.where(np.isinf(least), np.nan, 1 / np.where(least < _CONTACT, 0, least))


@dataclass(frozen=True)
class Footage:
    """What is shown of one scene. `first` is chosen blind to the outcome, for figures; `worst` is for the player."""

    clips: dict[str, dict[Key, Clip]]  # by controller label
    first: list[Key]
    worst: list[Key]


def read_footage(study: Study, scene: str, damaged: list[str]) -> Footage:
    """Read the episodes worth showing. A message is added to `damaged` for each file that cannot be read."""
    episodes = study.episodes[study.episodes["env_label"] == scene]
    jobs = [study.jobs[index] for index in episodes["job"].unique()]
    # A copy of an episode may be recorded although the counted one is not. It is shown only if the two agree.
    jobs += [job for job in study.jobs if job.cell[0] == scene and not any(job is other for other in jobs)]
    counted = episodes.set_index(["controller_label", "seed", "episode"])
    sources: dict[tuple[str, int, int], tuple[StoredJob, int]] = {}
    for job in jobs:
        own = dict(zip(job.rows["episode"], job.rows["min_clearance"], strict=True))
        for row, episode in enumerate(_read(job, ["episode"], damaged).get("episode", [])):
            key = (job.cell[1], job.config["seed"], int(episode))
            if episode in own and key in counted.index and np.isclose(own[episode], counted["min_clearance"][key]):
                sources.setdefault(key, (job, row))
    if not sources:
        return Footage({}, [], [])
    first, worst = _choose(counted.loc[list(sources)].reset_index())
    labels = study.cells["controller_label"][study.cells["env_label"] == scene]
    clips: dict[str, dict[Key, Clip]] = {label: {} for label in labels}
    for job in jobs:
        rows = {key[1:]: row for key, (source, row) in sources.items() if source is job and key[1:] in first + worst}
        arrays = _read(job, [*_PER_EPISODE, *_OBSTACLE, *_SHARED], damaged) if rows else {}
        if arrays:
            clips[job.cell[1]] |= {key: Clip.cut(arrays, row) for key, row in rows.items()}
    read = {key for found in clips.values() for key in found}
    shown = {label: found for label, found in clips.items() if found}
    return Footage(shown, [key for key in first if key in read], [key for key in worst if key in read])


def worst_first(rows: pd.DataFrame, keys: list[str]) -> list[Any]:
    """The episodes that `keys` tell apart: by how many controllers collided, how many failed, then least clearance."""
    table = rows.assign(failed=~rows["success"]).groupby(keys)
    table = table.agg(hit=("collided", "sum"), failed=("failed", "sum"), gap=("min_clearance", "min"))
    return list(table.sort_values(["hit", "failed", "gap"], ascending=[False, False, True]).index)


def _choose(recorded: pd.DataFrame) -> tuple[list[Key], list[Key]]:
    """The first episodes that most controllers recorded, and the worst."""
    first = recorded.groupby(EPISODE).size().sort_values(ascending=False, kind="stable").index
    return list(first[:OVERLAID]), worst_first(recorded, EPISODE)[:PLAYED]


def _read(job: StoredJob, names: Sequence[str], damaged: list[str]) -> dict[str, np.ndarray]:
    path = job.folder / "trajectories.npz"
    if job.status != "finished" and not path.exists():
        return {}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return {name: stored[name] for name in (*names, *(name for name in _OPTIONAL if name in stored))}
    except _UNREADABLE as error:
        damaged.append(f"{path} is damaged, so its trajectories are left out: {error}")
        return {}


def cut_episode(label: str, arrays: Mapping[str, Any], episode: int | None) -> Clip:
    """The episode with this number, or the first recorded one."""
    if missing := [name for name in ("episode", *_PER_EPISODE, *_OBSTACLE, *_SHARED) if name not in arrays]:
        raise InputError(f"the recording of {label} lacks {', '.join(missing)}")
    numbers = np.asarray(arrays["episode"]).tolist()
    if not numbers or (episode is not None and episode not in numbers):
        raise InputError(f"the recording of {label} holds no episode" + ("" if episode is None else f" {episode}"))
    return Clip.cut(arrays, 0 if episode is None else numbers.index(episode))
