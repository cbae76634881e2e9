"""The self-contained HTML page: tables, figures and the player's data in one file."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined
from PIL import Image

from ..storage.study import Study
from . import style
from .clips import Clip, Footage, Key
from .figures import Saved
from .tables import LEGEND, Table, number
from .trajectories import view

_COORDINATES = 400_000  # for one scene, two bytes each: a swarm gets fewer frames and fewer episodes
_FRAMES = (16, 200)
_FRAMES_BEFORE_FEWER_EPISODES = 60


def page(
    study: Study,
    tables: Sequence[Table],
    breaking: Sequence[Table],
    notes: Sequence[str],
    figures: Sequence[Saved],
    footage: Mapping[str, Footage],
    ranking: Sequence[Table] = (),
    legend: str = LEGEND,
) -> str:
    assets = {kind: files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")}
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    outcomes = study.episodes.set_index(["env_label", "controller_label", "seed", "episode"]).sort_index()
    with ThreadPoolExecutor() as pool:
        images = list(pool.map(_embed, [figure.png for figure in figures]))
    return template.from_string(assets["html"]).render(
        css=assets["css"],
        js=assets["js"],
        study=study,
        scenes=list(footage),
        overview=tables[0],
        tables=tables[1:],
        breaking=breaking,
        ranking=ranking,
        legend=legend.replace("A marked value", "A bold value with ★"),
        notes=notes,
        figures=[(figure, *image) for figure, image in zip(figures, images, strict=True)],
        data={
            "colors": {"agents": style.AGENT_COLORS, "collision": style.COLLISION, "obstacle": style.OBSTACLE},
            "scenes": [_episodes(scene, found, outcomes) for scene, found in footage.items()],
        },
    )


def _embed(path: Path) -> tuple[str, tuple[int, int]]:
    """A PNG as base64, with its colours cut to a palette, and its size in pixels."""
    buffer = io.BytesIO()
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    style.whitened(small).save(buffer, "PNG")
    return base64.b64encode(buffer.getvalue()).decode(), small.size


def _episodes(scene: str, footage: Footage, outcomes: pd.DataFrame) -> list[dict[str, Any]]:
    """The player's episodes of one scene, worst first."""
    runs = {key: {label: found[key] for label, found in footage.clips.items() if key in found} for key in footage.worst}
    per_frame = max((sum(clip.goal.size for clip in clips.values()) for clips in runs.values()), default=1)
    keys = footage.worst[: max(1, _COORDINATES // (per_frame * _FRAMES_BEFORE_FEWER_EPISODES))]
    frames = int(np.clip(_COORDINATES // (per_frame * max(1, len(keys))), *_FRAMES))
    return [_episode(key, runs[key], frames, [outcomes.loc[scene, label, *key] for label in runs[key]]) for key in keys]


def _episode(key: Key, clips: Mapping[str, Clip], frames: int, rows: Sequence[Any]) -> dict[str, Any]:
    first, box = next(iter(clips.values())), view(clips.values())
    center, span = box.mean(0), float((box[1] - box[0]).max())
    unit = span / 16_000  # positions are 16-bit steps from the centre, and reach two spans each way
    digits = max(0, 4 - math.floor(math.log10(span)))
    longest = max(clip.steps for clip in clips.values())
    steps = np.unique(np.linspace(0, longest, frames).round().astype(int))
    obstacles = [first.obstacle_center, first.obstacle_half, first.obstacle_velocity, first.obstacle_radius[:, None]]
    runs = [
        {"label": label, **_outcome(row), **_flight(clip, steps, center, unit, digits)}
        for (label, clip), row in zip(clips.items(), rows, strict=True)
    ]
    collided, failed = sum(bool(row["collided"]) for row in rows), sum(not row["success"] for row in rows)
    return {
        "title": f"Seed {key[0]}, episode {key[1]}: {collided} collided, {len(rows) - failed} of {len(rows)} succeeded",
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
        "runs": runs,
    }


def _flight(clip: Clip, steps: np.ndarray, center: np.ndarray, unit: float, digits: int) -> dict[str, Any]:
    """One controller's flight at the frames' `steps`, with positions in whole `unit`s (m) from `center`."""
    position = np.nan_to_num((clip.position[steps.clip(max=clip.steps)] - center) / unit).round().clip(-32767, 32767)
    hit_steps, hits = clip.collisions()
    # Each frame shows the least clearance since the frame before, so no collision falls between two frames.
    least = np.concatenate([[np.inf], clip.clearance.min(1)])
    spans = [least[a + 1 : b + 1].min(initial=np.inf) for a, b in zip([-1, *steps], steps, strict=False)]
    return {
        "position": base64.b64encode(position.astype("<i2").tobytes()).decode(),
        "last": clip.last_steps().tolist(),
        "hits": [[s + 1, *p] for s, p in zip(hit_steps.tolist(), hits.round(digits).tolist(), strict=True)],
        "clearance": [number(value) if np.isfinite(value) else None for value in spans],
    }


def _outcome(row: Any) -> dict[str, Any]:
    words = ["controller returned NaN"] * bool(row["controller_failed"]) + ["collided"] * bool(row["collided"])
    words.append(f"arrived in {number(row['time_to_goal'])} s" if row["reached"] else "did not arrive")
    return {"outcome": ", ".join(words), "success": bool(row["success"])}
