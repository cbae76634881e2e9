"""Success against the dose of a disturbance, and the dose at which each controller breaks."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .. import stats
from ..storage.study import Study
from .tables import Entry, Table, marked

#: The share of episodes that must succeed, and more.
THRESHOLD = 0.9
#: The keys whose values are doses.
DOSES = {
    "env.delay": "Delay (s)",
    "env.wind": "Wind (m/s)",
    "env.gust.speed": "Gusts (m/s)",
    "env.observation_noise": "Position noise (m)",
    "env.radio.loss": "Radio loss (share)",
    "env.radio.delay": "Radio delay (s)",
}
_NOTE = (
    f"A breaking point is the largest dose tried at which, and at all below which, success is above {THRESHOLD:.0%}. "
    "With >= it is beyond the doses tried, with < below the first, and with none the controller falls short at a dose "
    "of zero. Brackets hold it with 95% confidence: none and inf stand for an end that these episodes cannot bound."
)


@dataclass(frozen=True)
class Curve:
    """One controller on one scene, in cells that differ in one key alone."""

    scene: str
    key: str
    controller: str
    cells: pd.DataFrame  # rows of the summary that have episodes, in order of their `dose`
    complete: bool  # whether every episode that was asked for is there

    @property
    def breaking_point(self) -> stats.BreakingPoint:
        episodes = self.cells["episodes"]
        return stats.breaking_point(self.cells["dose"], (self.cells["success"] * episodes).round(), episodes, THRESHOLD)


def dose_curves(study: Study, summary: pd.DataFrame) -> list[Curve]:
    """Every curve with two doses or more. A cell without any disturbance belongs to the curve of each key."""
    swept = {job.cell: job.swept for job in study.jobs}
    settings = [swept[cell] for cell in zip(summary["env_label"], summary["controller_label"], strict=True)]
    groups = defaultdict(list)
    for name, kin in summary.reset_index(drop=True).groupby("env", sort=False):
        keys = [k for k in study.swept if k.startswith("env.") and len({settings[i][k] for i in kin.index}) > 1]
        for key in (key for key in DOSES if key in keys):
            for i, controller in kin["controller_label"].items():
                values = settings[i]
                others = [k for k in keys if k != key and (k not in DOSES or _dose(values[k]))]
                rest = ", ".join(f"{k.removeprefix('env.')}={values[k]}" for k in others)
                groups[f"{name} ({rest})" if rest else str(name), key, controller].append((i, _dose(values[key])))
    curves = []
    for (scene, key, controller), points in groups.items():
        rows, doses = zip(*points, strict=True)
        cells = summary.iloc[list(rows)].assign(dose=doses).dropna(subset="dose").sort_values("dose")
        if (flown := cells[cells["episodes"] > 0])["dose"].nunique() > 1:
            curves.append(Curve(scene, key, controller, flown, bool((cells["episodes"] >= cells["requested"]).all())))
    return curves


def breaking_points(curves: Sequence[Curve]) -> pd.DataFrame:
    """A row for each curve."""
    rows = [
        (c.scene, c.controller, c.key, *c.breaking_point, _place(c), *c.cells["dose"].iloc[[0, -1]], c.complete)
        for c in curves
    ]
    numbers = ["breaking_point", "low", "high", "place", "least_dose", "greatest_dose", "complete"]
    return pd.DataFrame(rows, columns=["scene", "controller_label", "key", *numbers])


def breaking_tables(curves: Sequence[Curve]) -> list[Table]:
    """The table of controllers (rows) and disturbances (columns) under each scene, if there is any curve."""
    keys = [key for key in DOSES if any(curve.key == key for curve in curves)]
    entries: dict[str, dict[str, dict[str, Entry]]] = defaultdict(lambda: defaultdict(dict))
    for curve in curves:
        entries[curve.scene][marked(dict(curve.cells.iloc[0]))][curve.key] = _entry(curve)
    groups = {
        scene: [[Entry(label), *(row.get(key, Entry("-")) for key in keys)] for label, row in rows.items()]
        for scene, rows in entries.items()
    }
    return [Table("Breaking points", ["Controller", *(DOSES[key] for key in keys)], groups, _NOTE)] if curves else []


def _dose(value: Any) -> float:
    """The size of a swept value, where a vector is text. Null counts as zero, and what is no number as NaN."""
    try:
        value = json.loads(value) if isinstance(value, str) else value or 0
        return round(math.hypot(*(value if isinstance(value, list) else [value])), 12)
    except (TypeError, ValueError):
        return math.nan


def _place(curve: Curve) -> str:
    """Where the breaking point lies among the doses tried."""
    dose, doses = curve.breaking_point.dose, curve.cells["dose"]
    if math.isnan(dose) and doses.min() == 0:
        return "none"
    return "beyond" if dose == doses.max() else "within" if dose > 0 else "below"


def _entry(curve: Curve) -> Entry:
    (dose, low, high), doses = curve.breaking_point, curve.cells["dose"]
    texts = {"none": "none", "below": f"< {doses[doses > 0].min():.3g}", "beyond": f">= {dose:.3g}"}
    text = texts.get(_place(curve), f"{dose:.3g}") + " (incomplete)" * (not curve.complete)
    interval = f"[{'none' if math.isnan(low) else f'{low:.3g}'}, {high:.3g}]"
    return Entry(text, interval, -1.0 if math.isnan(dose) else dose, alarm=not curve.complete)
