"""Runs the reproduction's design, and writes what comes out."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ....core.checked import Count, check
from ... import report, stats
from ...api import make_job
from ...report import formats
from ...report.summary import summarize
from ...runner import execute
from ...storage.load import load
from . import claims, design
from .design import SCENES, Variant
from .tradeoff import save_tradeoff

_FIGURES = {  # the paper's panels, and the paper's number of runs in each
    "paper_simple": (("oc_po_light", "oc_po", "bas"), 8),
    "paper_cluttered": (("oc_po_light", "cbf_npo", "cbf_po", "oc_po", "bas", "bas_mppi"), 5),
}


class Reproduction:
    """`episodes` go to each cell of the two experiments, and `side` to each cell of the ablation and the sweep."""

    def __init__(self, runs: Path, seed: int, episodes: int, side: int) -> None:
        self.runs, self.seed = runs, seed
        self.episodes, self.side = check("episodes", episodes, Count), check("side_episodes", side, Count)
        self.folders: dict[tuple[str, str], Path] = {}

    def main(self) -> dict[tuple[str, str], pd.DataFrame]:
        """The two experiments, by scene and controller."""
        # A folder for each size, so that the table never holds more episodes than the verdicts do.
        rows, options = {}, {"episodes": self.episodes, "seed": self.seed, "out": self.runs / f"main-{self.episodes}"}
        for scene, (_, record) in _FIGURES.items():
            for name, controller, overrides in design.METHODS:
                job = make_job(controller, scene, overrides | {"controller.name": name}, record=record, **options)
                rows[scene, name], self.folders[scene, name] = execute(job, progress=True), job.folder
        return rows

    def variant(self, variant: Variant, scene: str) -> pd.DataFrame:
        """One cell of the ablation or the sweep."""
        options = {"episodes": self.side, "seed": self.seed, "out": self.runs / "side", "record": 0}
        return execute(make_job(variant.controller, scene, variant.overrides, **options), progress=True)

    def write(self, out: Path) -> str:
        """Write all findings into `out`, and return the verdicts as text."""
        out.mkdir(parents=True, exist_ok=True)
        rows = self.main()
        for scene, (names, _) in _FIGURES.items():
            report.save_trajectories([self.folders[scene, name] for name in names], out / f"{scene}.png")
        formats.write_csv(summarize(load(list(self.folders.values()))), out / "table.csv")
        table = report.terminal_table(list(self.folders.values()))
        judged = pd.DataFrame(claims.judge(rows))
        verdicts = formats.markdown_grid(judged.rename(columns=str.capitalize))
        variants = [design.ladder(), design.singly(design.PRINTED), design.singly(design.CHOICES)]
        ablations = list(map(self._table, variants))
        sweep = self._sweep()
        formats.write_csv(sweep, out / "sweep.csv")
        save_tradeoff(sweep, out / "sweep.png")
        template = Path(__file__).with_name("findings.md").read_text(encoding="utf-8")
        text = template.format(*ablations, table=table, verdicts=verdicts, finding=_finding(judged), **vars(self))
        (out / "README.md").write_text(text, encoding="utf-8")
        return f"{table}\n\n{verdicts}\n\nWrote {out / 'README.md'} and its figures."

    def _table(self, variants: Sequence[Variant]) -> str:
        lines = []
        for variant in variants:
            line = {"Variant": variant.name}
            for scene in SCENES:
                rows, short = self.variant(variant, scene), scene.removeprefix("paper_")
                line[f"Collided, {short}"] = claims.rate(rows.collided)
                line[f"Arrived, {short}"] = claims.rate(rows.reached)
                line[f"Time, {short}"] = f"{rows.time_to_goal.mean():.1f}" if rows.reached.any() else "-"
            lines.append(line)
        return formats.markdown_grid(pd.DataFrame(lines))

    def _sweep(self) -> pd.DataFrame:
        lines = []
        for (family, margin), variants in design.sweeps().items():
            for variant, scene in itertools.product(variants, SCENES):
                point = {"scene": scene, "family": family, "margin": margin, "value": variant.name}
                lines.append(point | _estimates(self.variant(variant, scene)))
        return pd.DataFrame(lines).round(4)


def _finding(judged: pd.DataFrame) -> str:
    """A line for each claim, with the controllers for which it holds, fails, or does neither on every scene."""
    lines = []
    for claim, own in judged.groupby("claim"):
        verdicts = own.groupby("controller", sort=False)["verdict"].agg(lambda scenes: claims.both(*scenes))
        parts = (f"*{verdict}* for {', '.join(names.index)}" for verdict, names in verdicts.groupby(verdicts))
        lines.append(f"{claim}: {'; '.join(parts)}.")
    return "\n".join(lines)


def _estimates(rows: pd.DataFrame) -> dict[str, float]:
    """What the sweep measures, with 95% intervals."""
    intervals = {key: stats.binomial_interval(int(rows[key].sum()), len(rows)) for key in ("collided", "reached")}
    intervals["time_to_goal"] = stats.informative(stats.bootstrap_interval(rows.time_to_goal))
    line: dict[str, float] = {"episodes": len(rows)}
    for key, (low, high) in intervals.items():
        line |= {key: rows[key].mean(), f"{key}_low": low, f"{key}_high": high}
    return line
