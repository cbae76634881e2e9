"""Figures of the episode table: metrics, trade-offs, failures and swept parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator

from .. import naming
from ..storage.labels import sort_key
from ..storage.study import Study
from . import style
from .causes import CAUSES
from .robustness import DOSES, THRESHOLD, Curve
from .summary import RATES
from .tables import REFUSED, TITLES, percent

_SPREADS = ["time_to_goal", "min_clearance", "path_length", "control_effort", "controller_ms"]
_SWEPT = ["success", "collided", "reached", "time_to_goal", "min_clearance", "controller_ms"]
_AXES = TITLES | {"controller_ms": "Controller time (ms/step)", "control_effort": "Control effort"}
_RATE_LIMITS = (-4, 104)
_CAUSE_COLORS = dict(zip(CAUSES, [[*style.PALETTE, "#F0E442"][i] for i in (5, 1, 3, 0, 6, 2, 7, 4)], strict=True))


def metrics_figure(scene: str, episodes: pd.DataFrame, cells: pd.DataFrame, order: Mapping[str, int]) -> Figure:
    """Rates with their intervals above, and the spread of the other metrics over episodes."""
    labels = list(cells["controller_label"])
    empty = np.where(cells["not_applicable"] != "", f" ({REFUSED})", " (no episodes)")
    names = [style.wrap(x, 44) + why * (not n) for x, why, n in zip(labels, empty, cells["episodes"], strict=True)]
    height = max(0.8, len(labels) * (style.text_height(names) + 0.06))
    figure, axes = style.Grid(8, 4, (2.4, height), (0.25, 0.6), left=style.text_width(names) + 0.3).figure(scene)
    colors = [style.look(order[label])["color"] for label in labels]
    for ax, name in zip(axes, RATES, strict=False):
        value, low, high = (100 * cells[name + end].to_numpy() for end in ("", "_low", "_high"))
        ax.hlines(range(len(labels)), low, high, colors=colors)
        ax.scatter(value, range(len(labels)), c=colors, s=22, zorder=3)
        ax.set(xlim=_RATE_LIMITS, xticks=(0, 50, 100), xlabel=_AXES[name])
    row = episodes["controller_label"].map({label: index for index, label in enumerate(labels)})
    for ax, name in zip(axes[3:], _SPREADS, strict=True):
        shown = np.isfinite(episodes[name])
        if shown.any():
            # Whiskers reach the extremes: in a safety benchmark the worst episode is no outlier.
            data = {"x": episodes[name][shown], "y": row[shown]}
            plain = {"showcaps": False, "showfliers": False, "linecolor": "#333333", "linewidth": 0.7}
            sns.boxplot(**data, **plain, orient="y", whis=(0, 100), width=0.6, native_scale=True, ax=ax)
            for box, index in zip(ax.patches, sorted(row[shown].unique()), strict=True):
                box.set_facecolor(colors[index])
            ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            if name == "min_clearance":
                ax.axvline(0, color="black", linewidth=0.6)
            elif name != "time_to_goal":
                _log_if_wide(ax, "x", episodes[name][shown])
        else:
            ax.set_xticks([])
            ax.text(0.5, 0.5, "no values", ha="center", transform=ax.transAxes)
        ax.set(xlabel=_AXES[name], ylabel="")
    for index, ax in enumerate(axes):
        ax.set_yticks(*((range(len(labels)), names) if index % 4 == 0 else ([],)))
        ax.hlines(range(len(labels)), 0, 1, "#F0F0F0", linewidth=0.6, transform=ax.get_yaxis_transform(), zorder=0)
        ax.set_ylim(len(labels) - 0.4, -0.6)
        ax.grid(True, axis="x")
    return figure


def tradeoff_figure(scene: str, cells: pd.DataFrame, order: Mapping[str, int]) -> Figure:
    """Safety against speed, and success against compute. The legend gives each arrival rate."""
    cells = cells[cells["episodes"] > 0]
    labels = [f"{cell.controller_label}: {percent(cell.reached)}% arrived" for cell in cells.itertuples()]
    width, height = style.legend_size(labels)
    figure, (speed, compute) = style.Grid(2, 2, (3.7, max(2.8, height - 0.6)), right=width, top=0.65).figure(scene)
    speed.set_title("Safety against speed")
    compute.set_title("Success against compute")
    handles = []
    for _, cell in cells.iterrows():
        look = style.look(order[cell["controller_label"]])
        for ax, x, y in ((speed, "time_to_goal", "collided"), (compute, "controller_ms", "success")):
            (across, xerr), (up, yerr) = with_errors(cell, x), with_errors(cell, y)
            ax.errorbar(across, up, yerr, xerr, linestyle="", elinewidth=0.8, markersize=6, **look)
            ax.set(xlabel=_AXES[x], ylabel=_AXES[y], ylim=_RATE_LIMITS)
            ax.grid(True)
        handles.append(Line2D([], [], linestyle="", **look))
    _log_if_wide(compute, "x", cells["controller_ms"].dropna())
    style.legend(figure, handles, labels, loc="center right")
    return figure


def causes_figure(scene: str, cells: pd.DataFrame) -> Figure:
    """A bar for each controller, as long as its share of failed episodes and split by cause."""
    cells = cells[cells["episodes"] > 0]
    names = [style.wrap(label, 44) for label in cells["controller_label"]]
    causes = [name for name in CAUSES if cells[name].any()]
    titles = [CAUSES[name] for name in causes]
    width, height = style.legend_size(titles)
    panel = (4.5, max(0.8, height, len(names) * (style.text_height(names) + 0.14)))
    figure, (ax,) = style.Grid(1, 1, panel, left=style.text_width(names) + 0.3, right=width + 0.8).figure(scene)
    rows, reached = np.arange(len(names)), np.zeros(len(names))
    for name in causes:
        share = 100 * (cells[name] / cells["episodes"]).to_numpy(float)
        ax.barh(rows, share, 0.65, reached, color=_CAUSE_COLORS[name], edgecolor="white", linewidth=0.5)
        reached = reached + share
    for row, end, count, total in zip(rows, reached, cells[causes].sum(axis=1), cells["episodes"], strict=True):
        ax.annotate(f"{count} of {total}", (end, row), (4, 0), textcoords="offset points", va="center", fontsize=8)
    ax.set(xlim=(0, min(100, 1.2 * reached.max())), ylim=(len(names) - 0.4, -0.6), xlabel="Episodes that failed (%)")
    ax.set_yticks(rows, names)
    ax.grid(True, axis="x")
    style.legend(figure, [Patch(color=_CAUSE_COLORS[name]) for name in causes], titles, loc="center right")
    return figure


def robustness_figure(curves: Sequence[Curve], order: Mapping[str, int]) -> Figure:
    """One scene's success against each dose. Where cells share a dose, the line follows the worst."""
    keys = [key for key in DOSES if any(curve.key == key for curve in curves)]
    labels = list(dict.fromkeys(curve.controller for curve in curves))
    width, height = style.legend_size(labels)
    columns = 2 if len(keys) == 4 else min(len(keys), 3)
    grid = style.Grid(len(keys), columns, (3.3, max(2.3, height / (1 + (len(keys) > 3)))), (0.8, 0.65), right=width)
    figure, axes = grid.figure(curves[0].scene)
    for ax, key in zip(axes, keys, strict=True):
        own = [curve for curve in curves if curve.key == key]
        doses = np.unique(np.concatenate([curve.cells["dose"] for curve in own]))
        for curve in own:
            look, cells, point = style.look(order[curve.controller]), curve.cells, curve.breaking_point.dose
            shift = 0.04 * np.ptp(doses) * ((labels.index(curve.controller) + 0.5) / len(labels) - 0.5)
            worst = 100 * cells.groupby("dose")["success"].min()
            ax.plot(worst.index + shift, worst, color=look["color"], linewidth=1.1)
            ax.errorbar(cells["dose"] + shift, *with_errors(cells, "success"), ls="", elinewidth=0.7, ms=4, **look)
            if np.isfinite(point):
                ax.plot(point + shift, worst[point], "o", ms=10, mfc="none", color=look["color"], clip_on=False)
        ax.axhline(100 * THRESHOLD, color="black", linewidth=0.7, linestyle="--", zorder=1)
        if np.diff(doses).min() > 0.095 * np.ptp(doses):
            ax.set_xticks(doses, [f"{dose:.3g}" for dose in doses])
        ax.set(xlabel=DOSES[key], ylabel=_AXES["success"], ylim=_RATE_LIMITS)
        ax.grid(True)
    handles = [Line2D([], [], linewidth=1.1, markersize=4, **style.look(order[label])) for label in labels]
    style.legend(figure, handles, labels, loc="center right")
    return figure


def sweep_figures(study: Study, summary: pd.DataFrame) -> Iterator[tuple[str, str, Callable[[], Figure]]]:
    """(key, scene, what draws it) for each swept parameter. A line joins cells that differ in that parameter alone."""
    for key in study.swept:
        side = "env" if key.startswith("env.") else "controller"
        cells = summary[summary["episodes"] > 0]
        for scene, members in cells.groupby("env" if side == "env" else "env_label", sort=False):
            if lines := _lines(study, members, key, side):
                yield key, scene, partial(_sweep_figure, key, scene, lines)


def _lines(study: Study, cells: pd.DataFrame, key: str, side: str) -> list[tuple[str, list[Any], pd.DataFrame]]:
    """(label, the key's values, cells) for each set of cells that share all else and hold at least two values."""
    jobs = {job.cell: job for job in study.jobs if len(job.rows)}
    groups: dict[tuple[Any, ...], list[tuple[Any, int]]] = {}
    for index, cell in cells.iterrows():
        job = jobs[cell["env_label"], cell["controller_label"]]
        kin = cells[cells[side] == cell[side]]
        others = [k for k in study.swept if k != key and k.startswith("env.") == (side == "env")]
        rest = [f"{k.removeprefix(side + '.')}={job.swept[k]}" for k in others if kin[k].nunique(dropna=False) > 1]
        name = cell["controller_label"] if side == "env" else cell["controller"]
        label = f"{name} ({', '.join(rest)})" if rest else name
        groups.setdefault((label, job.meta.get("code_digest")), []).append((job.swept[key], index))
    lines = []
    for (label, _), points in groups.items():
        values, rows = zip(*sorted(points, key=lambda point: sort_key(point[0])), strict=True)
        if len(set(values)) > 1:
            own = cells.loc[list(rows)]
            typed = {naming.without(name, key) for name in own["controller_label"]}
            lines.append((typed.pop() if side == "controller" and len(typed) == 1 else label, list(values), own))
    return lines


def _sweep_figure(key: str, scene: str, lines: list[tuple[str, list[Any], pd.DataFrame]]) -> Figure:
    labels = [label for label, *_ in lines]
    width, height = style.legend_size(labels)
    grid = style.Grid(6, 3, (2.5, max(2.0, height / 2 - 0.5)), (0.8, 0.2), right=width, bottom=0.9)
    figure, axes = grid.figure(scene)
    for ax in axes[1:]:
        ax.sharex(axes[0])
    every = sorted({value for _, values, _ in lines for value in values}, key=sort_key)
    numeric = all(type(value) in (int, float) and np.isfinite(value) for value in every)
    handles = []
    for index, (_, values, cells) in enumerate(lines):
        x = values if numeric else [every.index(value) + 0.3 * ((index + 0.5) / len(lines) - 0.5) for value in values]
        look: dict[str, Any] = dict(style.look(index), linestyle="-" if numeric else "", linewidth=1.1, markersize=4)
        for ax, name in zip(axes, _SWEPT, strict=True):
            ax.errorbar(x, *with_errors(cells, name), elinewidth=0.7, **look)
        handles.append(Line2D([], [], **look))
    if numeric:
        _log_if_wide(axes[0], "x", np.array(every))
    if not numeric or len(every) <= 7:
        texts = [f"{value:g}" if numeric else style.wrap(str(value)[-36:], 12) for value in every]
        axes[0].set_xticks(every if numeric else range(len(every)), texts)
        axes[0].xaxis.set_minor_locator(NullLocator())
    _log_if_wide(axes[-1], "y", pd.concat([cells["controller_ms"] for *_, cells in lines]))
    for index, (ax, name) in enumerate(zip(axes, _SWEPT, strict=True)):
        ax.set(ylabel=_AXES[name], xlabel=style.wrap(key) * (index >= 3), ylim=_RATE_LIMITS if name in RATES else None)
        ax.tick_params(labelbottom=index >= 3)
        ax.grid(True)
    style.legend(figure, handles, labels, loc="center right")
    return figure


def with_errors(cells: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Values [K] and the lengths [2, K] of their error bars, from one cell or several. Rates are in percent."""
    scale = 100 if name in RATES else 1
    value, low, high = (scale * np.atleast_1d(np.asarray(cells[name + end], float)) for end in ("", "_low", "_high"))
    value = np.where(np.isfinite(value), value, np.nan)
    return value, np.nan_to_num(np.stack([value - low, high - value])).clip(min=0)


def _log_if_wide(ax: Any, name: str, values: Any) -> None:
    if len(values) and values.min() > 0 and values.max() >= 15 * values.min():
        style.plain_log(ax, name)
