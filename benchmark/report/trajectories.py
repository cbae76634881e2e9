"""Figures of recorded episodes: paths side by side, and clearance and barrier states over time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...core.errors import InputError
from ..storage.load import load
from . import style
from .clips import Clip, Footage, read_footage
from .scene import agent_colors, draw_collisions, draw_ends, draw_lines, draw_scene, extent, frame

BARRIER_AGENTS = 16
_PATHS = 64  # further runs are overlaid only while a panel has fewer paths than this
_VERTICES = 30_000  # in one panel; the paths of a larger swarm are thinned


def save_trajectories(dirs: Sequence[Path | str], path: Path | str) -> Path:
    """Save the side-by-side figure of the jobs in or below `dirs`: a panel a controller, a band of rows a scene.

    Scenes and controllers appear in the order of `dirs`. The suffix of `path` picks the format.
    """
    study, path = load(dirs).as_typed(), Path(path)
    damaged = list(study.damaged)
    cells, scenes = list(dict.fromkeys(job.cell for job in study.jobs)), {}
    for scene in dict.fromkeys(scene for scene, _ in cells):
        footage = read_footage(study, scene, damaged)
        labels = [label for where, label in cells if where == scene and label in footage.clips]
        scenes[scene] = replace(footage, clips={label: footage.clips[label] for label in labels})
    if damaged:
        raise InputError("\n".join(damaged))
    if empty := [scene for scene, footage in scenes.items() if not footage.first]:
        raise InputError(f"no episode of {', '.join(empty)} was recorded: run it with record=1 or more")
    with style.styled():
        style.save(trajectory_figure(scenes), [path])
    return path


def view(clips: Iterable[Clip]) -> np.ndarray:
    """[2, D]: one frame for all the clips. It follows a stray agent only so far, so that the scene stays readable."""
    clips = list(clips)
    boxes = []
    for clip in clips:
        ends = np.vstack([clip.position[0], clip.goal - clip.goal_radius, clip.goal + clip.goal_radius])
        boxes.append(extent(ends, clip.bounds, clip.obstacle_center, clip.obstacle_half, clip.obstacle_radius))
    low, high = np.min(boxes, (0, 1)), np.max(boxes, (0, 1))
    longest = (high - low).max()
    flown = np.vstack([reduce.reduce(clip.position, (0, 1)) for clip in clips for reduce in (np.fmin, np.fmax)])
    low = np.clip(flown.min(0) - 0.02 * longest, low - 0.25 * longest, low)
    high = np.clip(flown.max(0) + 0.02 * longest, high, high + 0.25 * longest)
    return np.stack([low, high])


def scene_grid(titles: Sequence[str], box: np.ndarray) -> style.Grid:
    """Even rows of at most four panels, each shaped like the box [2, D]."""
    columns = math.ceil(len(titles) / math.ceil(len(titles) / 4))
    width, size, heading = 2.7 if columns > 2 else 4.2, box[1] - box[0], style.text_height(titles)
    if len(size) == 3:
        panel, gap = (width - 0.3, width - 0.3), (0.6, heading + 0.35)
        return style.Grid(len(titles), columns, panel, gap, left=0.3, right=0.55, top=heading + 0.4, bottom=0.4)
    panel = (width, width * float(np.clip(size[1] / size[0], 0.2, 1.4)))
    return style.Grid(len(titles), columns, panel, (0.2, heading + 0.2), top=heading + 0.45)


def frame_panels(axes: Sequence[Any], titles: Sequence[str], box: np.ndarray, columns: int, y_down: bool) -> None:
    """Give every panel its title and the same frame. Flat ones are numbered only along the outer edges."""
    for index, (ax, title) in enumerate(zip(axes, titles, strict=True)):
        frame(ax, box)
        ax.set_title(title)
        if ax.name != "3d":
            ax.yaxis.set_inverted(y_down)
            ax.xaxis.set_visible(index + columns >= len(axes))
            ax.yaxis.set_visible(index % columns == 0)


def trajectory_figure(scenes: Mapping[str, Footage]) -> Figure:
    runs = {scene: _overlaid(footage) for scene, footage in scenes.items()}
    bands = []
    for scene, panels in runs.items():
        box = view(clip for clips in panels.values() for clip in clips)
        titles = [style.wrap(f"{label}, {len(clips)} run{'s' * (len(clips) > 1)}") for label, clips in panels.items()]
        bands.append((scene, titles, box, scene_grid(titles, box)))
    sizes = np.array([grid.size for *_, grid in bands])
    figure = Figure(figsize=(sizes[:, 0].max(), sizes[:, 1].sum() + 0.3))
    for (scene, titles, box, grid), below in zip(bands, sizes[:, 1].cumsum() - sizes[:, 1], strict=True):
        axes = grid.place(figure, scene, below, projection="3d" if box.shape[1] == 3 else None)
        for ax, clips in zip(axes, runs[scene].values(), strict=True):
            _draw_runs(ax, clips)
        frame_panels(axes, titles, box, grid.columns, any(clips[0].y_down for clips in runs[scene].values()))
    agents = {len(clips[0].goal) for panels in runs.values() for clips in panels.values()}
    marks = {f"UAV {i + 1}": Line2D([], [], color=color) for i, color in enumerate(agent_colors(max(agents)))}
    marks = marks if len(marks) <= len(style.AGENT_COLORS) else {}
    marks["start"] = Line2D([], [], ls="", marker="o", color="black", markerfacecolor="white", markersize=5)
    marks["goal"] = Line2D([], [], ls="", marker="x", color="black")
    marks["collision"] = Line2D([], [], ls="", marker="X", color=style.COLLISION, mec="black", mew=0.4, markersize=7)
    figure.legend(marks.values(), marks, loc="lower center", ncols=len(marks), columnspacing=1, handlelength=1)
    return figure


def time_figure(scene: str, footage: Footage) -> Figure:
    """Clearance and the barrier state in the first recorded episode, with at most four controllers in a row."""
    key = footage.first[0]
    clips = {label: found[key] for label, found in footage.clips.items() if key in found}
    rows = math.ceil(len(clips) / 4)
    groups = [[list(clips)[index] for index in part] for part in np.array_split(np.arange(len(clips)), rows)]
    room = np.max([style.legend_size(labels) for labels in groups], axis=0)
    grid = style.Grid(2 * rows, 2, (3.9, max(1.9, room[1])), (0.85, 0.2), right=room[0])
    figure, panels = grid.figure(f"{scene}, seed {key[0]}, episode {key[1]}")
    axes = np.reshape(panels, (rows, 2))
    for (row, column), ax in np.ndenumerate(axes):
        if row:
            ax.sharey(axes[0, column])
        ax.set_xlim(0, 1.02 * max(max(clip.steps, 1) * clip.dt for clip in clips.values()))
        ax.tick_params(labelbottom=row == rows - 1)
        ax.locator_params(nbins=4)
    for (left, right), labels in zip(axes, groups, strict=True):
        handles = []
        for label, color, dashes in zip(labels, style.PALETTE, ("-", "--", "-.", ":"), strict=False):
            clip, line = clips[label], {"color": color, "linestyle": dashes, "linewidth": 1.3}
            time = clip.dt * np.arange(clip.steps + 1)
            handles += left.plot(time[1:], _finite(clip.clearance.min(1)), **line)
            barrier = clip.barrier(np.argsort(clip.clearance.min(0, initial=np.inf))[:BARRIER_AGENTS])
            right.plot(time, _finite(barrier), **line)
            if (inside := time[np.isinf(barrier)]).size:
                height, top = np.full(len(inside), 1.01 - 0.04 * len(handles)), right.get_xaxis_transform()
                right.plot(inside, height, "X", color=color, markersize=4, transform=top)
        left.axhline(0, color="black", linewidth=0.6)
        left.set_ylabel("Least clearance (m)")
        right.set_ylabel("Largest 1/h (1/m²)")
        style.legend(right, handles, labels, loc="center left", bbox_to_anchor=(1, 0.5))
    if any(len(clip.obstacle_radius) for clip in clips.values()):
        style.plain_log(axes[0, 1], "y")
    else:
        for ax in axes[:, 1]:
            ax.set_yticks([])
            ax.text(0.5, 0.5, "no obstacles", ha="center", transform=ax.transAxes)
    for ax in axes.flat:
        ax.grid(True)
    for ax in axes[-1]:
        ax.set_xlabel("Time (s)")
    return figure


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _overlaid(footage: Footage) -> dict[str, list[Clip]]:
    """For each controller, its first run and those on the same map: paths over another map's obstacles would lie."""
    runs = {}
    for label, found in footage.clips.items():
        clips = [found[key] for key in footage.first if key in found] or [found[min(found)]]
        runs[label] = [clip for clip in clips if clip.same_map(clips[0])][: max(1, _PATHS // len(clips[0].goal))]
    return runs


def _draw_runs(ax: Any, clips: list[Clip]) -> None:
    draw_scene(ax, **clips[0].scene())
    agents = len(clips[0].goal)
    stride = math.ceil(sum(clip.steps + 1 for clip in clips) * agents / _VERTICES)
    kept = [clip.position[np.r_[0 : clip.steps : stride, clip.steps]] for clip in clips]
    paths = [path for position in kept for path in position.swapaxes(0, 1)]
    width = float(np.clip(4 / len(paths) ** 0.5, 0.2, 1.3))
    draw_lines(ax, paths, np.tile(agent_colors(agents), len(clips)), linewidth=width, alpha=0.85)
    for clip in clips[1:]:
        if not np.array_equal(clip.position[0], clips[0].position[0]):
            draw_ends(ax, clip.position[0], clip.goal, 0.0)
    draw_collisions(ax, np.vstack([clip.collisions()[1] for clip in clips]), agents)
