"""The look that all figures share."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter
from PIL import Image

from .formats import printable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#555555"]
AGENT_COLORS = PALETTE[:5]  # vermilion is kept for collisions
COLLISION = "#D55E00"
OBSTACLE = "#B8BCC2"
MARKERS = "osD^vPX<>p*h"
LINE = 0.16  # inches from one line of text to the next
_STYLE: Any = {
    "figure.dpi": 120,
    "savefig.dpi": "figure",
    "axes.titley": 1.0,  # a fixed place spares measuring every axis again
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "savefig.bbox": None,
    "axes.unicode_minus": False,  # it would embed a second copy of the font in each PDF
    "font.family": "DejaVu Sans",
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a label with dollar signs is text
    "text.usetex": False,
}


def styled() -> AbstractContextManager[None]:
    """Figures are made and saved inside this, which leaves the caller's own settings as they were."""
    return matplotlib.rc_context(_STYLE)


def look(index: int) -> dict[str, Any]:
    """The colour and marker of the index-th series. The pair repeats only after 84."""
    return {"color": PALETTE[index % len(PALETTE)], "marker": MARKERS[index % len(MARKERS)]}


def wrap(label: str, width: int = 34) -> str:
    """A label in lines that fit over a panel."""
    return textwrap.fill(printable(label), width)


def text_width(labels: Iterable[str]) -> float:
    """Of the widest line, in inches."""
    lines, font = [line for label in labels for line in label.splitlines() if line], FontProperties()
    return max((text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines), default=0) / 72


def text_height(labels: Iterable[str]) -> float:
    """Of the label with most lines, in inches."""
    return LINE * max((label.count("\n") + 1 for label in labels), default=0)


@dataclass(frozen=True)
class Grid:
    """Panels at fixed distances, in inches. Matplotlib's own layout takes longer than the drawing does."""

    count: int
    columns: int
    panel: tuple[float, float]
    gap: tuple[float, float] = (0.8, 0.55)
    left: float = 0.75
    right: float = 0.2
    top: float = 0.45
    bottom: float = 0.5

    @property
    def size(self) -> tuple[float, float]:
        rows = math.ceil(self.count / self.columns)
        width = self.columns * (self.panel[0] + self.gap[0]) - self.gap[0] + self.left + self.right
        return width, rows * (self.panel[1] + self.gap[1]) - self.gap[1] + self.top + self.bottom

    def figure(self, title: str, **options: Any) -> tuple[Figure, list[Any]]:
        figure = Figure(figsize=self.size)
        return figure, self.place(figure, title, **options)

    def place(self, figure: Figure, title: str, below: float = 0.0, **options: Any) -> list[Any]:
        """Add the title and the panels, row by row, starting `below` inches under the figure's top."""
        width, height = figure.get_size_inches()
        points = min(11, 8.5 * width / (text_width([printable(title)]) or 1))  # a long title shrinks to fit
        figure.text(0.5, 1 - (below + 0.1) / height, printable(title), ha="center", va="top", fontsize=points)
        axes = []
        for row, column in (divmod(index, self.columns) for index in range(self.count)):
            x = (width - self.size[0]) / 2 + self.left + column * (self.panel[0] + self.gap[0])
            y = height - below - self.top - row * (self.panel[1] + self.gap[1]) - self.panel[1]
            axes.append(figure.add_axes((x / width, y / height, *(self.panel / figure.get_size_inches())), **options))
        return axes


def legend_size(labels: Sequence[str]) -> tuple[float, float]:
    """The room, in inches, that `legend` needs."""
    texts = [wrap(label, 44) for label in labels]
    return text_width(texts) + 0.75, sum(text_height([text]) + 0.04 for text in texts)


def legend(owner: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """A legend on a figure or axes. Matplotlib would drop a label that starts with an underscore."""
    made = owner.legend(handles, ["x"] * len(labels), **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(wrap(label, 44))


def plain_log(ax: Any, name: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers at its ticks."""
    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    low, high = getattr(ax, f"get_{name}lim")()
    axis.set_major_locator(LogLocator(subs=(1.0,) if high > 100 * low else (1.0, 3.0), numticks=6))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def whitened(image: Image.Image) -> Image.Image:
    """Cutting an image to a palette merges the paper with its near-white neighbours. This makes it white again."""
    palette = np.reshape(image.getpalette() or [], (-1, 3))
    palette[palette.min(1) > 248] = 255
    image.putpalette(palette.ravel().tolist())
    return image


def save(figure: Figure, paths: Sequence[Path]) -> None:
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, metadata={"CreationDate": None} if path.suffix == ".pdf" else None)
