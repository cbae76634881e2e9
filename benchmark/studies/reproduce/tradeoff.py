"""The sweep's figure: collision rate against arrival and against time, for each family."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.lines import Line2D

from ...report import style
from ...report.plots import with_errors

#: Each measure's label and limits, and the distance within which two points share a mark.
_MEASURES = {"reached": ("arrived (%)", (-14, 116), 7), "time_to_goal": ("time to goal if arrived (s)", (7, 21), 0.9)}


def save_tradeoff(sweep: pd.DataFrame, path: Path) -> None:
    """A column for each family, and two rows for each scene. Each point is marked with its parameter's value."""
    families, scenes = list(sweep.family.unique()), list(sweep.scene.unique())
    with style.styled():
        grid = style.Grid(4 * len(families), len(families), (2.5, 1.7), (0.45, 0.3), left=0.85, top=0.95)
        figure, axes = grid.figure("Each family over its safety parameter, with 95% intervals")
        panels = [(scene, measure, family) for scene in scenes for measure in _MEASURES for family in families]
        for index, (ax, (scene, measure, family)) in enumerate(zip(axes, panels, strict=True)):
            label, limits, close = _MEASURES[measure]
            points = sweep[(sweep.scene == scene) & (sweep.family == family)]
            for number, (_, line) in enumerate(points.groupby("margin")):
                (x, xerr), (y, yerr) = with_errors(line, "collided"), with_errors(line, measure)
                ax.errorbar(x, y, yerr, xerr, markersize=4, linewidth=1, elinewidth=0.5, **style.look(number))
                _annotate(ax, line.assign(x=x, y=y).dropna(subset="y"), number, close)
            ax.set(xlim=(-8, 112), ylim=limits)
            ax.grid()
            ax.set_title(family if index < len(families) else "")
            ax.set_ylabel("" if index % len(families) else f"{scene}\n{label}")
            ax.set_xlabel("collided (%)" if index >= len(axes) - len(families) else "")
        labels = [f"margin {margin:g} m" for margin in sorted(sweep.margin.unique())]
        handles = [Line2D([], [], **style.look(number)) for number in range(len(labels))]
        style.legend(figure, handles, labels, loc="upper center", ncols=2, bbox_to_anchor=(0.5, 0.965))
        style.save(figure, [path])


def _annotate(ax: Any, line: pd.DataFrame, number: int, close: float) -> None:
    """Points that lie on top of each other share one label."""
    groups: list[tuple[float, float, list[str]]] = []
    for x, y, value in zip(line.x, line.y, line.value, strict=True):
        if groups and abs(x - groups[-1][0]) < 20 and abs(y - groups[-1][1]) < close:
            groups[-1][2].append(value)
        else:
            groups.append((x, y, [value]))
    for x, y, values in groups:
        place = {"xytext": (-3 if x > 60 else 3, 4 if number else -10), "ha": "right" if x > 60 else "left"}
        ax.annotate(
            ", ".join(values), (x, y), textcoords="offset points", fontsize=7, color=style.PALETTE[number], **place
        )
