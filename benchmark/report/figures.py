"""Make and save every figure of a report."""

import gc
import multiprocessing
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from ..storage.study import Study
from . import style
from .causes import CAUSES
from .clips import Footage
from .plots import causes_figure, metrics_figure, robustness_figure, sweep_figures, tradeoff_figure
from .robustness import THRESHOLD, Curve
from .trajectories import BARRIER_AGENTS, time_figure, trajectory_figure

_CAPTIONS = {
    "trajectories": "The first recorded episodes that share one map. Moving obstacles are drawn where they start.",
    "over_time": "Left: the least clearance of any UAV; below zero is a collision. Right: the largest inverse "
    f"barrier over obstacles and UAVs (in a swarm, the {BARRIER_AGENTS} with least clearance). Crosses mark h ≤ 0.",
    "metrics": "Rates with exact 95% intervals. Boxes hold the middle half; whiskers reach the extremes.",
    "tradeoffs": "Means with 95% intervals. A controller that never arrived has no point on the left.",
    "failures": "The share of episodes that failed, by what went wrong first.",
    "robustness": f"Success with exact 95% intervals. The dashed line is {THRESHOLD:.0%}, and a ring marks each "
    "breaking point. Controllers are set slightly apart at each dose.",
    "sweep": "Means with 95% intervals. Each series differs in this parameter alone.",
}


@dataclass(frozen=True)
class Saved:
    """A figure on disk. `group` is its scene's label, or "" for a swept parameter."""

    kind: str
    group: str
    title: str
    caption: str
    png: Path
    pdf: Path


def save_figures(
    study: Study, summary: pd.DataFrame, curves: Sequence[Curve], footage: Mapping[str, Footage], folder: Path
) -> list[Saved]:
    saved: list[Saved] = []
    taken: set[str] = set()
    draws = []
    for kind, group, subject, draw in _figures(study, summary, curves, footage):
        stem = f"{kind}_{re.sub(r'[^A-Za-z0-9]+', '_', subject).strip('_')[:80]}"
        while stem.lower() in taken:  # two labels may differ only in what a file name cannot hold
            stem += "_"
        taken.add(stem.lower())
        title = f"{kind.replace('_', ' ').capitalize()}: {subject}"
        saved.append(Saved(kind, group, title, _CAPTIONS[kind], folder / f"{stem}.png", folder / f"{stem}.pdf"))
        draws.append(draw)
    # Forked workers start with matplotlib loaded and need no `__main__` guard in the user's script.
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    workers = min(len(os.sched_getaffinity(0)), len(saved) // 4, 8) if can_fork else 1
    if workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), initializer=gc.freeze) as pool:
            list(pool.map(_save, draws, saved))
    else:
        list(map(_save, draws, saved))
    return saved


def _save(draw: Callable[[], Figure], saved: Saved) -> None:
    with style.styled():
        style.save(draw(), [saved.png, saved.pdf])


def _figures(
    study: Study, summary: pd.DataFrame, curves: Sequence[Curve], footage: Mapping[str, Footage]
) -> Iterator[tuple[str, str, str, Callable[[], Figure]]]:
    order = {label: index for index, label in enumerate(summary["controller_label"].unique())}
    for scene, cells in summary.groupby("env_label", sort=False):
        episodes = study.episodes[study.episodes["env_label"] == scene]
        if footage[scene].first:
            yield "trajectories", scene, scene, partial(trajectory_figure, {scene: footage[scene]})
            yield "over_time", scene, scene, partial(time_figure, scene, footage[scene])
        if len(episodes):
            yield "metrics", scene, scene, partial(metrics_figure, scene, episodes, cells, order)
            yield "tradeoffs", scene, scene, partial(tradeoff_figure, scene, cells, order)
        if cells[list(CAUSES)].any(axis=None):
            yield "failures", scene, scene, partial(causes_figure, scene, cells)
    for scene in dict.fromkeys(curve.scene for curve in curves):
        yield "robustness", "", scene, partial(robustness_figure, [c for c in curves if c.scene == scene], order)
    for key, scene, draw in sweep_figures(study, summary):
        yield "sweep", "", f"{key} on {scene}", draw
