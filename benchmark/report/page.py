"""The self-contained HTML page: tables, figures and the player's data in one file."""

import base64
import io
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, FunctionLoader, StrictUndefined
from PIL import Image

from ..storage.study import Study
from . import player, style
from .clips import Clip, Footage, Key
from .figures import Saved
from .tables import LEGEND, Table, number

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
    outcomes = study.episodes.set_index(["env_label", "controller_label", "seed", "episode"]).sort_index()
    with ThreadPoolExecutor() as pool:
        images = list(pool.map(embed, [figure.png for figure in figures]))
    return render(
        __package__,
        [_episodes(scene, found, outcomes) for scene, found in footage.items()],
        study=study,
        scenes=list(footage),
        overview=tables[0],
        tables=tables[1:],
        breaking=breaking,
        ranking=ranking,
        legend=legend.replace("A marked value", "A bold value with ★"),
        notes=notes,
        figures=[(figure, *image) for figure, image in zip(figures, images, strict=True)],
    )


def render(package: str, episodes: Sequence[Sequence[Mapping[str, Any]]], **values: Any) -> str:
    """A package's `page.html`, which extends our `frame.html`. `episodes` holds the player's, for each scene."""
    loader = FunctionLoader(
        lambda name: files(package if name == "page.html" else __package__).joinpath(name).read_text("utf-8")
    )
    templates = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    assets = {kind: files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("css", "js")}
    colors = {"agents": style.AGENT_COLORS, "collision": style.COLLISION, "obstacle": style.OBSTACLE}
    return templates.get_template("page.html").render(data={"colors": colors, "scenes": episodes}, **assets, **values)


def embed(png: Path | io.BytesIO) -> tuple[str, tuple[int, int]]:
    """A PNG as base64, with its colours cut to a palette, and its size in pixels."""
    buffer = io.BytesIO()
    with Image.open(png) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    style.whitened(small).save(buffer, "PNG")
    return base64.b64encode(buffer.getvalue()).decode(), small.size


def _episodes(scene: str, footage: Footage, outcomes: pd.DataFrame) -> list[dict[str, Any]]:
    """The player's episodes of one scene, worst first."""
    runs = {key: {label: found[key] for label, found in footage.clips.items() if key in found} for key in footage.worst}
    per_frame = max((sum(clip.goal.size for clip in clips.values()) for clips in runs.values()), default=1)
    keys = footage.worst[: max(1, player.COORDINATES // (per_frame * _FRAMES_BEFORE_FEWER_EPISODES))]
    frames = player.frames(per_frame * max(1, len(keys)))
    return [_episode(key, runs[key], frames, [outcomes.loc[scene, label, *key] for label in runs[key]]) for key in keys]


def _episode(key: Key, clips: Mapping[str, Clip], frames: int, rows: Sequence[Any]) -> dict[str, Any]:
    runs = [player.Run(*run, _outcome(row), bool(row["success"])) for run, row in zip(clips.items(), rows, strict=True)]
    collided, succeeded = (sum(bool(row[column]) for row in rows) for column in ("collided", "success"))
    title = f"Seed {key[0]}, episode {key[1]}: {collided} collided, {succeeded} of {len(rows)} succeeded"
    return player.episode(title, runs, frames)


def _outcome(row: Any) -> str:
    words = ["controller returned NaN"] * bool(row["controller_failed"]) + ["collided"] * bool(row["collided"])
    words.append(f"arrived in {number(row['time_to_goal'])} s" if row["reached"] else "did not arrive")
    return ", ".join(words)
