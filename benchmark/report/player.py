"""Recorded episodes as the data that the page's player draws."""

import base64
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .clips import Clip
from .tables import number
from .trajectories import view

COORDINATES = 400_000  # for one scene, two bytes each: a swarm gets fewer frames and fewer episodes
_FRAMES = (16, 200)
_DOTS = 8000  # on seen surfaces, in all panels of an episode
_DOTS_IN_PANEL = (600, 2500)
_SPAN = 16_000  # units of position across the view


class Run(NamedTuple):
    """One panel."""

    label: str
    clip: Clip
    outcome: str
    success: bool


def frames(coordinates: int) -> int:
    """How many to keep of a scene, with so many coordinates in each."""
    return int(np.clip(COORDINATES // coordinates, *_FRAMES))


def episode(title: str, runs: Sequence[Run], frames: int) -> dict[str, Any]:
    """Runs in one scene, side by side."""
    clips = [run.clip for run in runs]
    first, box = clips[0], view(clips)
    center, span = box.mean(0), float((box[1] - box[0]).max())
    unit = span / _SPAN  # positions are 16-bit steps from the centre, and reach two spans each way
    digits = max(0, 4 - math.floor(math.log10(span)))
    steps = np.unique(np.linspace(0, max(clip.steps for clip in clips), frames).round().astype(int))
    obstacles = [first.obstacle_center, first.obstacle_half, first.obstacle_velocity, first.obstacle_radius[:, None]]
    return {
        "title": title,
        "steps": steps.tolist(),
        "dt": first.dt,
        "box": box.tolist(),
        "unit": unit,
        "yDown": first.y_down,
        "walls": first.bounds.tolist() if np.isfinite(first.bounds).all() else None,
        "goal": first.goal.round(digits).tolist(),
        "goalRadius": first.goal_radius,
        "bodyRadius": first.body_radius,
        "obstacles": np.hstack(obstacles).round(digits + 1).tolist(),
        "runs": [
            {"label": label, "outcome": outcome, "success": success, **_flight(clip, steps, center, unit, digits)}
            | ({"lidar": _lidar(clip, steps, center, unit, len(runs))} if clip.lidar else {})
            for label, clip, outcome, success in runs
        ],
    }


def _flight(clip: Clip, steps: np.ndarray, center: np.ndarray, unit: float, digits: int) -> dict[str, Any]:
    """One controller's flight at the frames' `steps`, with positions in whole `unit`s (m) from `center`."""
    hit_steps, hits = clip.collisions()
    # Each frame shows the least clearance since the frame before, so no collision falls between two frames.
    least = np.concatenate([[np.inf], clip.clearance.min(1)])
    spans = [least[a + 1 : b + 1].min(initial=np.inf) for a, b in zip([-1, *steps], steps, strict=False)]
    return {
        "position": _packed((clip.position[steps.clip(max=clip.steps)] - center) / unit),
        "last": clip.last_steps().tolist(),
        "hits": [[s + 1, *p] for s, p in zip(hit_steps.tolist(), hits.round(digits).tolist(), strict=True)],
        "clearance": [number(value) if np.isfinite(value) else None for value in spans],
    }


def _lidar(clip: Clip, steps: np.ndarray, center: np.ndarray, unit: float, panels: int) -> dict[str, Any]:
    """What the page needs to cast a frame's rays, and the points seen, with how many are known in each frame."""
    from . import sight  # it loads torch and Numba

    assert clip.lidar
    agents, directions = sight.drawn_rays(clip)
    points, when = sight.surfaces(clip, _SPAN * unit, int(np.clip(_DOTS // panels, *_DOTS_IN_PANEL)))
    heading = np.nan_to_num(clip.lidar.heading[steps.clip(max=clip.steps)][:, agents])
    return {
        "range": clip.lidar.range,
        "rays": clip.lidar.rays,
        "degrees": round(math.degrees(clip.lidar.fov)),
        "agents": agents.tolist(),
        "last": clip.active.sum(0)[agents].tolist(),
        "directions": _packed(10_000 * directions),
        "heading": _packed(1000 * (heading % math.tau)) if clip.lidar.turns else None,
        "points": _packed((points - center) / unit),
        "seen": np.searchsorted(when, steps, "right").tolist(),
    }


def _packed(values: np.ndarray) -> str:
    """Rounded to 16-bit integers, in base64."""
    return base64.b64encode(np.nan_to_num(values).round().clip(-32767, 32767).astype("<i2").tobytes()).decode()
