"""`python -m safeswarm.benchmark.publish RUNS OUT`: a study as a page of results/."""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.checked import unknown
from ...core.errors import InputError
from .. import stats
from ..console import program
from ..report import formats, style
from ..report.causes import CAUSES
from ..report.plots import robustness_figure
from ..report.ranking import ranking
from ..report.robustness import THRESHOLD, Curve, breaking_points, breaking_tables, dose_curves
from ..report.summary import ALPHA, compare, summarize, winners
from ..report.tables import REFUSED, footnotes, marked_names
from ..storage.columns import CELL
from ..storage.load import load
from ..storage.study import Study
from .pages import pictures, sheet


def _success(row: Any) -> str:
    """With its interval, in digits enough to show one failure, and the number of episodes."""
    digits = 2 if row["episodes"] > 1000 else 1 if row["episodes"] > 100 else 0
    value, low, high = (f"{100 * row['success' + end]:.{digits}f}" for end in ("", "_low", "_high"))
    return f"{value} [{low}, {high}] of {row['episodes']}"


def _time(row: Any) -> str:
    return "-" if np.isnan(row["time_to_goal"]) else f"{row['time_to_goal']:.1f} ({100 * row['reached']:.0f}%)"


def _causes(row: Any) -> str:
    counts = (f"{row[name]} {title}" for name, title in CAUSES.items() if row[name])
    return "; ".join(counts).lower().replace("nan ", "NaN ") or "0"


_TABLES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "success": ("Success (%), with exact 95% intervals", _success),
    "failures": ("Failed episodes, by what went wrong first", _causes),
    "time_to_goal": ("Time to goal in seconds (and the share of episodes that arrived)", _time),
}
_CHANGES = {
    "success": ("success, in points", 100, 0),
    "time_to_goal": ("time to goal, in seconds, over the episodes in which both arrived", 1, 1),
    "min_clearance": ("least clearance, in centimetres", 100, 1),
}
_BOLD = "A bold rate or time beats every other on its scene in a paired test (Holm, p < 0.05)."
_CURVE_MARKS = (
    "Success against each dose. Each colour is a controller, shifted a little to the side. Upright lines are exact 95% "
    "intervals. The dashed line is 90%, and a ring marks the largest dose up to which a controller stays above it."
)


def _changes(summary: pd.DataFrame, comparisons: pd.DataFrame, metric: str, against: str, order: Any) -> pd.DataFrame:
    """A grid of each controller's paired difference from one. Holm's correction is within a scene."""
    _, scale, digits = _CHANGES[metric]
    grid = pd.DataFrame("", order.drop(against), list(summary["env_label"].unique()))
    tests = comparisons[(comparisons["metric"] == metric) & (comparisons[["a", "b"]] == against).any(axis=1)]
    for scene, family in tests.groupby("env_label"):
        for test, p_holm in zip(family.itertuples(), stats.holm(family["p_value"].tolist()), strict=True):
            other, sign = (test.b, -1) if test.a == against else (test.a, 1)
            text = f"{sign * scale * test.difference:+z.{digits}f}" if np.isfinite(test.difference) else "-"
            grid.loc[other, scene] = f"**{text}**" if p_holm < ALPHA else text
    for cell in summary[(summary["not_applicable"] != "") & (summary["controller_label"] != against)].itertuples():
        grid.loc[cell.controller_label, cell.env_label] = REFUSED
    return grid


def _grid(grid: pd.DataFrame, names: dict[str, str]) -> str:
    grid = grid.rename(index=names, columns=names)
    grid = grid.rename(index=formats.markdown_text, columns=formats.markdown_text)
    return formats.markdown_grid(grid.rename_axis("").reset_index())


def _finding(summary: pd.DataFrame, curves: Sequence[Curve], changes: pd.DataFrame | None) -> str:
    """Of the dose curves if there are any; or else of the `changes` in success; or else of the rates."""
    if curves:
        passes = pd.Series([(c.cells["success"] > THRESHOLD).all() for c in curves], [c.controller for c in curves])
        counts = (f"{_text(name)} on {own.sum()} of {len(own)}" for name, own in passes.groupby(level=0, sort=False))
        return f"Curves on which success stays above {THRESHOLD:.0%} at every dose: {sheet.listed(counts)}."
    if changes is not None:
        clear = {name: row[row.str.startswith("**")].str.strip("*") for name, row in changes.iterrows()}
        found = [
            f"{_text(name)} by {sheet.listed(f'{points} on {_text(scene)}' for scene, points in row.items())}"
            for name, row in clear.items()
            if len(row)
        ]
        others = [_text(name) for name, row in clear.items() if row.empty]
        text = f"Success changes clearly, in points, for {'; '.join(found)}. " if found else ""
        return text + (f"It does not change clearly for {sheet.listed(others)}." if others else "")
    sentences = []
    for name, cells in summary[summary["episodes"] > 0].groupby("controller_label", sort=False):
        worst, perfect = cells.loc[cells["success"].idxmin()], int((cells["success"] == 1).sum())
        sentences.append(f"{_text(name)} succeeds in every episode on {perfect} of {len(cells)} scenes.")
        if perfect < len(cells):
            sentences.append(f"Its worst is {_text(worst['env_label'])}, with {100 * worst['success']:.0f}%.")
    return " ".join(sentences)


def _text(label: object) -> str:
    return formats.markdown_text(str(label))


def _pictures(summary: pd.DataFrame, curves: Sequence[Curve], order: pd.Index, out: Path) -> list[tuple[str, str]]:
    """Draw each scene's dose curves, or else the grid of success. Returns each file's name, and what explains it."""
    if not curves:
        rates = summary.pivot(index="controller_label", columns="env_label", values="success").loc[order]
        pictures.grid(out / "success.png", "Success (%)", rates.T if rates.shape[1] > 2 * len(order) else rates)
        return [("success.png", pictures.GRID_MARKS)]
    scenes, colours = list(dict.fromkeys(curve.scene for curve in curves)), {c: i for i, c in enumerate(order)}
    for number, scene in enumerate(scenes, 1):
        with style.styled():
            figure = robustness_figure([curve for curve in curves if curve.scene == scene], colours)
            style.save(figure, [out / f"curves_{number}.png"])
    return [(f"curves_{number}.png", _CURVE_MARKS) for number in range(1, len(scenes) + 1)]


def _label_of(against: str, study: Study) -> str:
    """The typed label of a controller that is named by it, or by its label in `load`."""
    typed = {label: name for name, label in study.renamed.items()} | {name: name for name in study.renamed}
    if against not in typed:
        raise InputError(f"--against: {unknown('controller', against, list(study.renamed))}")
    return typed[against]


def _measures(summary: pd.DataFrame, won: Mapping[tuple[str, str], str], order: pd.Index) -> dict[str, pd.DataFrame]:
    """A grid for each of `_TABLES`, by its title."""
    scenes, grids = list(summary["env_label"].unique()), {}
    for metric, (title, write) in _TABLES.items():
        grid = pd.DataFrame("", order, scenes)
        for (scene, controller), row in summary.set_index(CELL).iterrows():
            value = REFUSED if row["not_applicable"] else write(row)
            grid.loc[controller, scene] = f"**{value}**" if won.get((scene, metric)) == controller else value
        grids[title] = grid.T if len(scenes) > 2 * len(order) else grid
    return grids


def publish(runs: Path | Study, out: Path, against: str | None = None, note: str = "", question: str = "") -> None:
    """Write README.md with its picture, summary.csv and any breaking points. A study with holes is refused.

    `against` names a controller with which to compare all others. `note` is Markdown on the method.
    """
    study = (runs if isinstance(runs, Study) else load([runs])).as_typed()
    if study.problems:
        raise InputError("\n".join(study.problems))
    against = against and _label_of(against, study)
    summary, comparisons, order = summarize(study), compare(study), ranking(study).index
    curves, names = dose_curves(study, summary), marked_names(study)
    changes = {metric: _changes(summary, comparisons, metric, against, order) for metric in _CHANGES if against}
    grids = {f"Change in {_CHANGES[metric][0]}": grid for metric, grid in changes.items()}
    grids |= _measures(summary, winners(summary, comparisons), order)

    (picture, marks), *more = _pictures(summary, curves, order, out)
    sections = {"Further scenes": "\n\n".join(sheet.figure(*each) for each in more)} if more else {}
    sections |= {t.title: formats.markdown_table(t).partition("\n\n")[2] for t in breaking_tables(curves)}
    sections |= {title: _grid(grid, names) for title, grid in grids.items()}
    paired = f"Changes are paired, from {_text(against)}. Bold ones are clear: p < 0.05 (Holm). " if against else ""
    method = f"Remade by `make {out.name}`. {note} {paired}{_BOLD} [summary.csv](summary.csv) has every measure."
    sections["Method"] = "\n\n".join([" ".join(method.split()), *map(formats.markdown_text, footnotes(study))])
    finding = _finding(summary, curves, changes.get("success"))
    sheet.write(out / "README.md", question or out.name.capitalize(), picture, marks, finding, sections)

    # Swept values such as paths belong to the machine, and the labels already tell the cells apart.
    frames = {"summary.csv": summary.drop(columns=study.swept).round(5)}
    for name, frame in (frames | ({"breaking_points.csv": breaking_points(curves)} if curves else {})).items():
        formats.write_csv(formats.with_both_labels(frame, study.renamed, "controller_label"), out / name)


@program
def main() -> None:
    """Run it from the command line."""
    parser = argparse.ArgumentParser("python -m safeswarm.benchmark.publish", description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--against", metavar="CONTROLLER", help="add each other controller's difference from this one")
    parser.add_argument("--note", default="", help="Markdown on the method")
    parser.add_argument("--question", default="", help="the page's title")
    publish(**vars(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())
