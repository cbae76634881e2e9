"""`python -m safeswarm.benchmark.studies.stress`: what `safeswarm stress` finds of planted faults, and of real ones."""

import argparse
import sys
import time
from functools import partial
from pathlib import Path
from typing import get_args

import pandas as pd

from ..console import program
from ..report import style
from ..report.clips import Clip, Footage
from ..report.formats import write_csv
from ..report.trajectories import trajectory_figure
from ..stress.config import Setup
from ..stress.findings import FRESH_EPISODES, Finding
from ..stress.page import write_findings
from ..stress.result import Result
from ..stress.run import BUDGET, stress
from ..stress.workers import Workers
from .faults import Fault, Name

_FRESH = list(range(100, 140))  # episodes that play no part in any search
_HELD_OUT = 1000  # added to the seed for `bas_guard`, which was developed on the low ones
_FLAGSHIP_BUDGET = 5 * BUDGET  # as it seldom fails
_DESCRIPTION = ("model", "agents", "obstacles", "finding")  # the columns of `_described`


def planted(fault: str | None, seed: int) -> Setup:
    """`bas_shield` behind the delay and wind filters, with a fault or without."""
    filters, keys = ["delay_predictor", "wind_offset"], [f"seed={seed}"]
    if fault:
        filters.append(f"{Fault.__module__}:Fault")
        keys += [f"controller.filters.Fault.fault={fault}"]
    return Setup("bas_shield", [f"+filter=[{','.join(filters)}]", *keys])


def faults(seed: int, runs: Path, out: Path) -> None:
    """The search for each fault."""
    rows = []
    for fault in get_args(Name):
        began, setup = time.monotonic(), planted(fault, seed)
        with setup.workers(runs / fault) as workers:
            result = _search(setup, workers, runs / fault)
        counts = {"failed": len(result.search.failures), "groups": len(result.groups)}
        rows.append({"fault": fault, "minutes": round((time.monotonic() - began) / 60, 1), **counts})
    _publish(pd.DataFrame(rows), out / "faults.csv")


def collisions(seed: int, runs: Path, out: Path) -> None:
    """Each collision that those searches have shrunk, flown again with the fault and without."""
    rows = []
    with planted(None, seed).workers(runs / "sound") as sound:
        for fault in get_args(Name):
            setup = planted(fault, seed)
            with setup.workers(runs / fault) as faulty:
                hits = [f for f in stress(setup.space, faulty, seed, BUDGET).findings if f.kind.startswith("hit")]
                counts = [list(each.map(partial(_fresh_failures, each), hits)) for each in (faulty, sound)]
            rows += [(fault, *_described(hit), *failed) for hit, *failed in zip(hits, *counts, strict=True)]
    rates = [f"of {len(_FRESH)} with the fault", f"of {len(_FRESH)} without"]
    _publish(pd.DataFrame(rows, columns=["fault", *_DESCRIPTION, *rates]), out / "collisions.csv")


def flagship(seed: int, runs: Path, out: Path) -> None:
    """How often `bas_guard` fails, and every finding on it."""
    setup = Setup("bas_guard", [f"seed={_HELD_OUT + seed}"])
    with setup.workers(runs / "bas_guard") as workers:
        result = _search(setup, workers, runs / "bas_guard", _FLAGSHIP_BUDGET)
    kinds = [probe.outcome.kind for probe in result.search.failures]
    counts = {"episodes": _FLAGSHIP_BUDGET, "failed": len(kinds), "collided": sum(k.startswith("hit") for k in kinds)}
    _publish(pd.DataFrame([{"seed": setup.seed, **counts}]), out / "search.csv")
    rows = [(*_described(finding), finding.failures) for finding in result.findings]
    _publish(pd.DataFrame(rows, columns=[*_DESCRIPTION, f"of {FRESH_EPISODES}"]), out / "bas_guard.csv")


def picture(seed: int, runs: Path, out: Path) -> None:
    """The smallest flat collision with an overlooked obstacle, beside the scene in which it was found."""
    setup = planted("small_obstacles", seed)
    with setup.workers(runs / "small_obstacles") as workers:
        findings = stress(setup.space, workers, seed, BUDGET).findings
        flat = (finding for finding in findings if finding.kind == "hit obstacle" and finding.scene.model.dim == 2)
        finding = min(flat, key=lambda each: (len(each.scene.agents), len(each.scene.obstacles), -each.failures))
        trials = {"as found": finding.found.trial, "shrunk": finding.example}
        clips = {title: {(0, 0): Clip.cut(workers.film(trial), 0)} for title, trial in trials.items()}
    with style.styled():
        style.save(trajectory_figure({finding.sentence: Footage(clips, [(0, 0)], [])}), [out / "shrunk.png"])


def _search(setup: Setup, workers: Workers, folder: Path, budget: int = BUDGET) -> Result:
    result = stress(setup.space, workers, setup.seed, budget)
    write_findings(result, workers, folder, setup.controller)
    print(*result.summary, flush=True)
    return result


def _fresh_failures(workers: Workers, finding: Finding) -> int:
    return sum(outcome.failed for outcome in workers.fly(finding.example._replace(episodes=_FRESH)))


def _described(finding: Finding) -> tuple[str, int, int, str]:
    return finding.model, len(finding.scene.agents), len(finding.scene.obstacles), finding.sentence


def _publish(table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_csv(table, path)
    print(table.to_string(index=False), flush=True)


@program
def main() -> None:
    """Run the studies, resuming what is stored, and write their tables. Minutes hold only for a fresh run."""
    studies = {study.__name__: study for study in (faults, collisions, picture, flagship)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies)
    parser.add_argument("--seed", type=int, default=3, help="the search was developed on seeds 0 to 2")
    parser.add_argument("--runs", type=Path, default=Path("runs/stress_study"))
    parser.add_argument("--out", type=Path, default=Path("results/stress"))
    args = parser.parse_args()
    for name in [args.only] if args.only else studies:
        studies[name](args.seed, args.runs, args.out)


if __name__ == "__main__":
    sys.exit(main())
