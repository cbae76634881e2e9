"""The pictures of a fit and of an export, as PNG files' bytes."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...envs import geometry
from ...envs.plants import Crazyflie
from ..report import style
from ..report.scene import agent_colors, draw_lines, draw_scene
from .export import Export
from .fitting import Trial
from .rig import TICK
from .shaping import Paths

_SHOWN, _SECONDS = 8, 15.0  # flights, and how much of each


def draw_fit(trials: Sequence[Trial]) -> bytes:
    """Measured against predicted: a row for each flight that was left out, and a column for each axis."""
    with style.styled():
        grid = style.Grid(2 * len(trials := trials[:_SHOWN]), 2, (4.2, 1.3), gap=(0.5, 0.5), top=1.0)
        figure, axes = grid.figure("The change in velocity over the next 0.5 s, in flights left out of the fit")
        for (windows, plant), pair in zip(trials, zip(axes[::2], axes[1::2], strict=True), strict=True):
            shown = windows.time < windows.time[0] + _SECONDS
            for changes, look in (
                (windows.measured, {"color": "black", "linewidth": 1.6}),
                (windows.predicted(plant), {"color": style.PALETTE[4], "linewidth": 1.1}),
                (windows.predicted(Crazyflie()), {"color": style.PALETTE[1], "linewidth": 0.8}),
            ):
                for ax, axis, values in zip(pair, "xy", changes.T, strict=True):
                    ax.plot(windows.time[shown], values[shown], **look)
                    ax.set_title(f"{style.wrap(windows.name, 50)}: along {axis}")
            pair[0].set_ylabel("m/s")
        for ax in axes[-2:]:
            ax.set_xlabel("time (s)")
        labels, top = ["measured", "fitted to the other flights", "crazyflie"], 1 - 0.3 / grid.size[1]
        style.legend(figure, axes[0].lines, labels, ncols=3, loc="upper center", bbox_to_anchor=(0.5, top))
        return _png(figure)


def draw_export(export: Export, paths: Paths, title: str) -> bytes:
    """The episode, the curves and their rehearsal in the room; and each drone's speed and tracking error in time."""
    dim, colors = paths.goal.shape[1], agent_colors(len(paths.goal))
    times = TICK * np.arange(len(export.rehearsal))
    curves, velocity = (export.curves(times.clip(max=export.curves.duration), n) for n in (0, 1))
    center, half, moving, radius = geometry.split(export.room.obstacles)
    looks: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "the episode": (paths.position, {"linewidth": 0.7, "linestyle": ":"}),
        "the curves": (curves[..., :dim], {"linewidth": 2.5, "alpha": 0.35}),
        "flown on crazyflie_measured": (export.rehearsal[..., :dim], {"linewidth": 0.7}),
    }
    with style.styled():
        figure = Figure(figsize=(12, 6.5))
        figure.suptitle(style.wrap(title, 120))
        room: Any = figure.add_axes(
            (0.0, 0.05, 0.64, 0.92) if dim == 3 else (0.06, 0.14, 0.54, 0.78), projection="3d" if dim == 3 else None
        )
        obstacles = {"center": center, "half": half, "velocity": moving, "radius": radius}
        ends = {"start": paths.position[0], "goal": paths.goal, "bounds": export.room.bounds}
        draw_scene(room, **ends, goal_radius=paths.goal_radius, **{f"obstacle_{k}": v for k, v in obstacles.items()})
        for lines, look in looks.values():
            draw_lines(room, list(lines.swapaxes(0, 1)), colors, **look)
        for drone, start in enumerate(paths.position[0]):
            room.text(*start, f"  {drone}", color=colors[drone], zorder=4)
        handles = [Line2D([], [], color="black", **look) for _, look in looks.values()]
        handles += [Line2D([], [], color="black", linestyle="", marker=mark, fillstyle="none") for mark in "ox"]
        style.legend(figure, handles, [*looks, "start, and the drone's number", "goal"], ncols=5, loc="lower center")
        for bottom, label, vectors in (
            (0.57, "speed of the curves (m/s)", velocity),
            (0.16, "flown, from the curves (m)", export.rehearsal - curves),
        ):
            ax = figure.add_axes((0.7, bottom, 0.27, 0.31), xlabel="time (s)", ylabel=label)
            lengths = np.linalg.norm(vectors, axis=2).T
            draw_lines(ax, [np.column_stack([times, values]) for values in lengths], colors, linewidth=0.8)
        return _png(figure)


def _png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
