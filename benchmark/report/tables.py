"""What the tables hold, apart from how any one format writes them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from .. import naming
from ..storage.columns import BARN_SCORE
from ..storage.study import Study
from .causes import CAUSES
from .summary import ALPHA, RATES, TAIL

TITLES = {
    "episodes": "Episodes",
    "collided": "Collided (%)",
    "reached": "Arrived (%)",
    "success": "Success (%)",
    "time_to_goal": "Time to goal (s)",
    "controller_failed": "NaN controls",
    "min_clearance": "Clearance (m)",
    "tail_clearance": f"Worst {TAIL:.0%} (m)",
    "path_length": "Path (m)",
    "control_effort": "Effort",
    "pair_distance": "Pair dist. (m)",
    "qp_failures": "QP failures",
    "controller_ms": "ms/step",
    "backend": "Back end",
}
LEGEND = (
    "Brackets are 95% intervals. A marked value beats every other controller on the scene in a paired test "
    f"(Holm, p < {ALPHA}). Time to goal is over the episodes that arrived. NaN controls counts episodes that a "
    "controller ended with a NaN or infinite control."
)
REFUSED = "not applicable"
_MARKS = {
    "outside": ("O", "runs outside code"),
    "centralised": ("C", "is centralised"),
    "communicates": ("M", "passes messages beyond its state"),
}
_OUTCOMES = ["episodes", "collided", "reached", "success", "time_to_goal", "controller_failed"]
_COSTS = [name for name in TITLES if name not in _OUTCOMES]
_COUNTS = ("episodes", "qp_failures", "controller_failed", *CAUSES)
_FAILURES = "Failures by cause"
_FAILURES_NOTE = (
    "Each failed episode counts once, under what went wrong first. Late means that an agent had not arrived at the "
    "exit time. Not recorded is a collision in results that do not say what was hit. First hit is the mean time of "
    "the first collision."
)
_BARN_NOTE = (
    "BARN's score is the mean of success x OT / clip(T, 2 OT, 8 OT), and at most 0.5. T is the time to goal, and OT "
    "that of the reference path at 2 m/s. Our robot does not skid as Gazebo's does, so the score is not comparable "
    "with the challenge's."
)


@dataclass(frozen=True)
class Entry:
    """One value of a table. `order` is what it sorts by; None sorts last."""

    text: str
    interval: str = ""
    order: float | None = None
    winner: bool = False
    alarm: bool = False


@dataclass(frozen=True)
class Table:
    """`groups` holds the rows under each heading (a scene). A row's first entry is its label."""

    title: str
    header: list[str]
    groups: dict[str, list[list[Entry]]]
    note: str = ""  # how to read it


def number(value: float) -> str:
    """Three significant digits, so that a graze of a millimetre is not shown as zero. A dash for no value."""
    if math.isnan(value):
        return "-"
    if 99.95 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.3g}" if value else "0"


def percent(rate: float) -> str:
    """One decimal, or as many as keep a rare event from reading as 0 or 100."""
    if math.isnan(rate):
        return "-"
    gap = 100 * min(rate, 1 - rate)
    return f"{100 * rate:.{max(1, -math.floor(math.log10(gap) + 1e-6)) if gap > 0 else 0}f}"


def estimate(row: Mapping[Any, Any], name: str) -> Entry:
    """The value of a column, with the interval that NAME_low and NAME_high give, if any."""
    show = percent if name in RATES else number
    value, low, high = row[name], row[f"{name}_low"], row[f"{name}_high"]
    interval = "" if math.isnan(low) else f"[{show(low)}, {show(high)}]"
    return Entry(show(value), interval, None if math.isnan(value) else value)


def result_tables(study: Study, summary: pd.DataFrame, won: Mapping[tuple[str, str], str]) -> list[Table]:
    """The results in blocks narrow enough for a page. Time to goal stands beside the arrival rate."""
    others = [name for name in study.metrics if name != BARN_SCORE]
    blocks = {"Outcomes": _OUTCOMES, "Clearance and cost": _COSTS, "Other metrics": others}
    if causes := [name for name in CAUSES if summary[name].any()]:
        blocks[_FAILURES] = ["episodes", *causes, *["first_hit_time"] * bool(summary["first_hit_time"].notna().any())]
    tables, titles = [], TITLES | CAUSES | {"first_hit_time": "First hit (s)"}
    for title, names in blocks.items():
        groups: dict[str, list[list[Entry]]] = {}
        for row in summary.to_dict("records"):
            scene, label = row["env_label"], row["controller_label"]
            entries = [_entry(row, name, won.get((scene, name)) == label) for name in names]
            groups.setdefault(scene, []).append([Entry(marked(row)), *entries])
        if names:
            header = ["Controller", *(titles.get(name, name) for name in names)]
            tables.append(Table(title, header, groups, _FAILURES_NOTE * (title == _FAILURES)))
    return [tables[0], _barn_table(summary), *tables[1:]] if BARN_SCORE in study.metrics else tables


def _barn_table(summary: pd.DataFrame) -> Table:
    """Of the scenes that have the score."""
    scored = summary["env_label"][summary[BARN_SCORE].notna()]
    groups: dict[str, list[list[Entry]]] = {}
    for row in summary[summary["env_label"].isin(scored)].to_dict("records"):
        groups.setdefault(row["env_label"], []).append([Entry(marked(row)), _entry(row, BARN_SCORE, False)])
    return Table("BARN's score", ["Controller", "Score"], groups, _BARN_NOTE)


def overview_table(study: Study, summary: pd.DataFrame, won: Mapping[tuple[str, str], str]) -> Table:
    """Success of each controller (rows) on each scene (columns). Scenes are not averaged."""
    entries = {}
    for row in summary.to_dict("records"):
        scene, label = row["env_label"], row["controller_label"]
        entries[scene, label] = _entry(row, "success", won.get((scene, "success")) == label)
    scenes = list(summary["env_label"].unique())
    rows = [
        [Entry(name), *(entries.get((scene, label), Entry("not run")) for scene in scenes)]
        for label, name in marked_names(study).items()
    ]
    return Table("Success (%) by scene", ["Controller", *scenes], {"": rows})


def marked(cell: Mapping[Any, Any]) -> str:
    """A cell's controller, with the marks that `footnotes` explains."""
    marks = "".join(letter for key, (letter, _) in _MARKS.items() if cell[key])
    return f"{cell['controller_label']} [{marks}]" if marks else cell["controller_label"]


def marked_names(study: Study) -> dict[str, str]:
    """`marked`, by each controller's label, in reading order."""
    cells = study.cells.drop_duplicates("controller_label").to_dict("records")
    return {cell["controller_label"]: marked(cell) for cell in cells}


def footnotes(study: Study) -> list[str]:
    """What the marks and titles mean, why a controller is not applicable, and where its tuned settings are."""
    cells, notes = study.cells, []
    for key, (letter, meaning) in _MARKS.items():
        if len(found := cells[cells[key].astype(bool)].drop_duplicates("controller_label")):
            whose = "; ".join(f"{cell.controller_label}, {cell.outside}" for cell in found.itertuples())
            notes.append(f"[{letter}] {meaning}{f' ({whose})' if key == 'outside' else ''}.")
    for label, refused in cells[cells["not_applicable"] != ""].groupby("controller_label", sort=False):
        scenes, reasons = list(refused["env_label"]), list(refused["not_applicable"].unique())
        which = f". On {scenes[0]}" * (len(reasons) > 1)
        notes.append(f"{label} is {REFUSED} on {', '.join(scenes)}{which}: {reasons[0]}")
    titled = (job for job in study.jobs if naming.is_titled(job.typed))
    notes += sorted({f"To fly {job.shown}: controller={job.typed}" for job in titled})
    abroad = {job.typed.partition(" ")[0] for job in study.jobs if not job.names["env"].startswith("paper_")}
    if untuned := sorted(abroad & naming.TUNED.keys()):
        tuned = ",".join(dict.fromkeys(naming.TUNED[name] for name in untuned))
        notes.append(
            f"The settings of {', '.join(untuned)} are for the paper's scenes. Tuned for others: controller={tuned}"
        )
    return notes


def numbered_settings(study: Study) -> list[str]:
    """Spell out the settings that were too long for a label."""
    notes = {}
    for job in study.jobs:
        for side, label in job.labels.items():
            if re.search(r" \(setting \d", label.removeprefix(job.names[side])):
                kin = study.cells[study.cells[side] == job.names[side]]
                keys = [key for key in study.swept if key.startswith("env.") == (side == "env")]
                values = [f"{key}={job.swept[key]}" for key in keys if kin[key].nunique(dropna=False) > 1]
                notes[label] = f"{label}: {', '.join(values)}"
    return [notes[label] for label in sorted(notes)]


def _entry(row: Mapping[Any, Any], name: str, winner: bool) -> Entry:
    value, hole = row[name], row["episodes"] < row["requested"]
    if row["not_applicable"]:
        return Entry(REFUSED if name == "success" else "-")
    if name == "episodes" and hole:
        return Entry(f"{value} of {row['requested']}", order=value, alarm=True)
    if not row["episodes"]:
        return Entry("-", alarm=hole)
    if name == "backend":
        return Entry(value)
    if name in _COUNTS:
        return Entry(str(value), order=value, alarm=name == "controller_failed" and value > 0)
    return replace(estimate(row, name), winner=winner, alarm=hole and name == "success")
