"""`python -m safeswarm.benchmark.publish RUNS OUT`: a study as the compact tables that results/ holds."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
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
from ..report.robustness import breaking_points, breaking_tables, dose_curves
from ..report.summary import ALPHA, compare, summarize, winners
from ..report.tables import REFUSED, footnotes, marked_names
from ..storage.columns import CELL
from ..storage.load import load
from ..storage.study import Study


def _rate(name: str, row: Any) -> str:
    """With its interval, in digits enough to show one failure."""
    digits = 2 if row["episodes"] > 1000 else 1 if row["episodes"] > 100 else 0
    value, low, high = (f"{100 * row[name + end]:.{digits}f}" for end in ("", "_low", "_high"))
    return f"{value} [{low}, {high}]"


def _time(row: Any) -> str:
    return "-" if np.isnan(row["time_to_goal"]) else f"{row['time_to_goal']:.1f} ({100 * row['reached']:.0f}%)"


def _causes(row: Any) -> str:
    counts = (f"{row[name]} {title}" for name, title in CAUSES.items() if row[name])
    return "; ".join(counts).replace("Hit", "hit").replace("Late", "late") or "0"


def _agents(row: Any) -> str:
    return f"{100 * row['agent_safe_rate']:.2f} / {100 * row['agent_success_rate']:.2f}"


_TABLES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "success": ("Success (%), with exact 95% intervals", partial(_rate, "success")),
    "collided": ("Collided (%)", partial(_rate, "collided")),
    "failures": ("Failed episodes, by what went wrong first", _causes),
    "time_to_goal": ("Time to goal in seconds (and the share of episodes that arrived)", _time),
    "agent_safe_rate": ("Agents safe / safe and arrived (%)", _agents),
    "controller_ms": ("Controller time for one step of one episode (ms)", lambda row: f"{row['controller_ms']:.2f}"),
    "episodes": ("Episodes", lambda row: str(row["episodes"])),
}
_CHANGES = {
    "success": ("success, in points", 100, 0),
    "time_to_goal": ("time to goal, in seconds, over the episodes in which both arrived", 1, 1),
    "min_clearance": ("least clearance, in centimetres", 100, 1),
}


def _overview(ranks: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
    """A row for each controller of a `ranking`."""
    rows, scenes = {}, summary["env_label"].nunique()
    for controller, pooled in ranks.iterrows():
        cells = summary[summary["controller_label"] == controller].set_index("env_label")
        part = f" on {pooled['scenes']} scenes" * (pooled["scenes"] < scenes)
        flew = pooled["episodes"] > 0
        rows[controller] = {
            "Success": _rate("success", pooled) + part if flew else REFUSED,
            "Collided": _rate("collided", pooled) if flew else "-",
            "Episodes": str(pooled["episodes"]),
            "ms a step": f"{cells['controller_ms'].mean():.2f}" if flew else "-",
            **{s: REFUSED if c["not_applicable"] else _rate("success", c).split()[0] for s, c in cells.iterrows()},
        }
    return pd.DataFrame.from_dict(rows, "index")


def _changes(comparisons: pd.DataFrame, metric: str, against: str, grid: pd.DataFrame) -> pd.DataFrame:
    """Fill a grid with each controller's paired difference from one. Holm's correction is within a scene."""
    _, scale, digits = _CHANGES[metric]
    tests = comparisons[(comparisons["metric"] == metric) & (comparisons[["a", "b"]] == against).any(axis=1)]
    for scene, family in tests.groupby("env_label"):
        for test, p_holm in zip(family.itertuples(), stats.holm(family["p_value"].tolist()), strict=True):
            other, sign = (test.b, -1) if test.a == against else (test.a, 1)
            text = f"{sign * scale * test.difference:+z.{digits}f}" if np.isfinite(test.difference) else "-"
            grid.loc[other, scene] = f"**{text}**" if p_holm < ALPHA else text
    return grid


def _section(title: str, grid: pd.DataFrame, names: dict[str, str]) -> str:
    grid = grid.rename(index=names, columns=names)
    grid = grid.rename(index=formats.markdown_text, columns=formats.markdown_text)
    return f"## {title}\n\n{formats.markdown_grid(grid.rename_axis('').reset_index())}"


def publish(runs: Path | Study, out: Path, against: str | None = None, note: str = "") -> None:
    """Write README.md, a table for each measure, summary.csv and any dose curves. A study with holes is refused.

    `against` names a controller with which to compare all others. `note` is Markdown for the first paragraph.
    """
    study = (runs if isinstance(runs, Study) else load([runs])).as_typed()
    if study.problems:
        raise InputError("\n".join(study.problems))
    summary, comparisons = summarize(study), compare(study)
    won, cells = winners(summary, comparisons), summary.set_index(CELL)
    scenes = list(summary["env_label"].unique())
    ranks, refused = ranking(study), summary[summary["not_applicable"] != ""]
    order, names = ranks.index, marked_names(study)
    even = summary.drop(refused.index).groupby("controller_label")["episodes"].nunique().eq(1).all()
    if against is not None and against not in order:
        typed = {label: name for name, label in study.renamed.items()}
        if against not in typed:
            raise InputError(f"--against: {unknown('controller', against, list(order))}")
        against = typed[against]
    text = [f"# {out.name.capitalize()}", f"Remade by `make {out.name}`. {note}".strip()]
    text += map(formats.markdown_text, footnotes(study))
    if curves := dose_curves(study, summary):  # doses share their episodes, so they are not pooled
        text += map(formats.markdown_table, breaking_tables(curves))
        for number, scene in enumerate(dict.fromkeys(curve.scene for curve in curves), 1):
            own, colours = [curve for curve in curves if curve.scene == scene], {c: i for i, c in enumerate(order)}
            with style.styled():
                style.save(robustness_figure(own, colours), [out / f"curves_{number}.png"])
            text.append(f"![Success against each dose](curves_{number}.png)")
    elif len(summary) == len(scenes) * len(order) and even:
        title = "Over all scenes (%, with 95% intervals), the controller's mean time, and success on each (%)"
        text.append(_section(title, _overview(ranks, summary), names))
    if against is not None:
        text.append(f"Changes are paired, from {formats.markdown_text(against)}. Bold: p < 0.05 (Holm).")
        for metric, (title, *_) in _CHANGES.items():
            grid = _changes(comparisons, metric, against, pd.DataFrame("", order.drop(against), scenes))
            for cell in refused[refused["controller_label"] != against].itertuples():
                grid.loc[cell.controller_label, cell.env_label] = REFUSED
            text.append(_section(f"Change in {title}", grid, names))
    text.append("In the tables below, a bold value beats every other on its scene in a paired test (Holm, p < 0.05).")
    for metric, (title, write) in _TABLES.items():
        grid = pd.DataFrame("", order, scenes)
        for (scene, controller), row in cells.iterrows():
            value = REFUSED if row["not_applicable"] else write(row)
            grid.loc[controller, scene] = f"**{value}**" if won.get((scene, metric)) == controller else value
        text.append(_section(title, grid.T if len(scenes) > 2 * len(order) else grid, names))
    out.mkdir(parents=True, exist_ok=True)
    (out / "README.md").write_text("\n\n".join(text) + "\n", encoding="utf-8")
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
    parser.add_argument("--note", default="", help="Markdown for the first paragraph")
    publish(**vars(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())
