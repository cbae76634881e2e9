"""The pictures that lead the pages of results/."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...report import style

_OUTCOMES = {"success": style.PALETTE[0], "no collision, no arrival": "#C9CDD2", "collided": style.COLLISION}
OUTCOME_MARKS = (
    "Each bar holds all of a controller's episodes. Blue ones succeed, and red ones have a collision. Grey ones do "
    "neither: they are late, or are cases that it refused. The black line is the exact 95% interval of success."
)
GRID_MARKS = "Success in per cent on each scene. A darker cell is a higher rate, and an empty one was not flown."


def outcomes(path: Path, title: str, panels: Mapping[str, pd.DataFrame]) -> None:
    """A panel for each `ranking`, with the rows in the order of the first."""
    names = list(dict.fromkeys(name for ranks in panels.values() for name in ranks.index))
    labels, rows, columns = [style.wrap(name, 44) for name in names], np.arange(len(names)), min(len(panels), 3)
    size = (5.0 if len(panels) == 1 else 2.6, len(names) * (style.text_height(labels) + 0.05))
    with style.styled():
        left = style.text_width(labels) + 0.3
        grid = style.Grid(len(panels), columns, size, (0.3, 0.8), left=left, top=0.65, bottom=0.85)
        figure, axes = grid.figure(title)
        for index, (ax, (name, ranks)) in enumerate(zip(axes, panels.items(), strict=True)):
            rates = 100 * ranks.reindex(names)[["success", "success_low", "success_high", "collided"]]
            shares = [rates["success"], 100 - rates["success"] - rates["collided"], rates["collided"]]
            for share, end, colour in zip(shares, np.cumsum(shares, 0), _OUTCOMES.values(), strict=True):
                ax.barh(rows, share, 0.72, end - share, color=colour)
            ax.hlines(rows, rates["success_low"], rates["success_high"], "black", linewidth=1.2)
            ax.set(title=name, xlim=(0, 100), ylim=(len(names) - 0.4, -0.6), xlabel="Episodes (%)")
            ax.set_yticks(*((rows, labels) if index % columns == 0 else ([],)))
        handles = [*(Patch(color=colour) for colour in _OUTCOMES.values()), Line2D([], [], color="black")]
        style.legend(figure, handles, [*_OUTCOMES, "95% interval"], loc="lower center", ncols=4)
        style.save(figure, [path])


def grid(path: Path, title: str, rates: pd.DataFrame) -> None:
    """Rates in [0, 1], with a row and a column for each label."""
    rows, columns = ([style.wrap(str(label), 44) for label in side] for side in (rates.index, rates.columns))
    size = (max(0.6 * len(columns), 3.0), len(rows) * (style.text_height(rows) + 0.08))
    with style.styled():
        left, below = max(style.text_width(rows), style.text_width(columns)) + 0.3, 0.6 * style.text_width(columns)
        figure, (ax,) = style.Grid(1, 1, size, left=left, bottom=below + 0.4).figure(title)
        ax.imshow(rates.to_numpy(float), cmap="Blues", vmin=-0.1, vmax=1.15, aspect="auto")
        for (row, column), rate in np.ndenumerate(rates.to_numpy(float)):
            if np.isfinite(rate):
                ax.text(column, row, f"{100 * rate:.3g}", ha="center", va="center", color="w" if rate > 0.6 else "k")
        ax.set_yticks(range(len(rows)), rows)
        ax.set_xticks(range(len(columns)), columns, rotation=35, ha="right", rotation_mode="anchor")
        style.save(figure, [path])


def bars(path: Path, title: str, panels: Mapping[str, pd.DataFrame], log: bool = False) -> None:
    """A panel for each measure. All have the same rows, each with a bar for each of the same columns."""
    first = next(iter(panels.values()))
    labels, rows, count = [style.wrap(str(name), 44) for name in first.index], np.arange(len(first)), first.shape[1]
    with style.styled():
        size, left = (6.4 / len(panels), len(rows) * (0.16 * count + 0.1)), style.text_width(labels) + 0.3
        figure, axes = style.Grid(len(panels), len(panels), size, (0.3, 0), left=left, bottom=0.85).figure(title)
        for ax, (measure, frame) in zip(axes, panels.items(), strict=True):
            for index, column in enumerate(frame):
                place = rows + 0.8 * ((index + 0.5) / count - 0.5)
                drawn = ax.barh(place, frame[column], 0.75 / count, color=style.PALETTE[index], log=log)
                ax.bar_label(drawn, fmt="{:.4g}", padding=2, fontsize=8)
            ax.margins(x=0.14)
            if log:
                style.plain_log(ax, "x")
            ax.set(xlabel=measure, ylim=(len(rows) - 0.5, -0.5))
            ax.set_yticks(*((rows, labels) if ax is axes[0] else ([],)))
        handles = [Patch(color=colour) for colour in style.PALETTE[:count]]
        style.legend(figure, handles, list(first), loc="lower center", ncols=count)
        style.save(figure, [path])
