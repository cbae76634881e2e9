"""`python -m safeswarm.benchmark.studies.stress`: what `safeswarm stress` finds of planted faults, and of real ones."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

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
from ..stress.trials import Trial
from ..stress.workers import Workers
from .faults import Fault, Name

_FRESH = list(range(100, 140))  # episodes that play no part in any search


def planted(fault: str | None, seed: int) -> Setup:
    """`bas_shield` behind the delay and wind filters, with a fault or without."""
    filters, keys = ["delay_predictor", "wind_offset"], [f"seed={seed}"]
    if fault:
        filters.append(f"{Fault.__module__}:Fault")
        keys += [f"controller.filters.Fault.fault={fault}"]
    return Setup("bas_shield", [f"+filter=[{','.join(filters)}]", *keys])


def faults(seed: int, runs: Path, out: Path) -> None:
    """For each fault, the finding that depends on it most, flown again with it and without."""
    rows = {}
    with planted(None, seed).workers(runs / "sound") as sound:
        for fault in get_args(Name):
            began, setup = time.monotonic(), planted(fault, seed)
            with setup.workers(runs / fault) as faulty:
                result = _search(setup, faulty, runs / fault)
                minutes = (time.monotonic() - began) / 60
                best = _most_dependent(result.findings, sound)
                fresh = best.example._replace(episodes=_FRESH)
                rows[fault] = {
                    "minutes": round(minutes, 1),
                    "failed": len(result.search.failures),
                    "groups": len(result.groups),
                    **_described(best),
                    f"of {len(_FRESH)} with the fault": _failures(faulty, fresh),
                    f"of {len(_FRESH)} without": _failures(sound, fresh),
                }
    _publish(pd.DataFrame.from_dict(rows, orient="index").reset_index(names="fault"), out / "faults.csv")


def flagship(seed: int, runs: Path, out: Path) -> None:
    """Every finding on `bas_guard`."""
    setup = Setup("bas_guard", [f"seed={seed}"])
    with setup.workers(runs / "bas_guard") as workers:
        result = _search(setup, workers, runs / "bas_guard")
    rows = [_described(finding) | {f"of {FRESH_EPISODES}": finding.failures} for finding in result.findings]
    _publish(pd.DataFrame(rows), out / "bas_guard.csv")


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


def _search(setup: Setup, workers: Workers, folder: Path) -> Result:
    result = stress(setup.space, workers, setup.seed, BUDGET)
    write_findings(result, workers, folder, setup.controller)
    print(*result.summary, flush=True)
    return result


def _failures(workers: Workers, trial: Trial) -> int:
    return sum(outcome.failed for outcome in workers.fly(trial))


def _most_dependent(findings: Sequence[Finding], sound: Workers) -> Finding:
    """The one that loses most of its failures without the fault."""

    def lost(finding: Finding) -> int:
        return finding.failures - _failures(sound, finding.example._replace(episodes=list(range(FRESH_EPISODES))))

    losses = list(sound.map(lost, findings))
    return findings[losses.index(max(losses))]


def _described(finding: Finding) -> dict[str, Any]:
    sizes = {"agents": len(finding.scene.agents), "obstacles": len(finding.scene.obstacles)}
    return {"model": finding.model, **sizes, "finding": finding.sentence}


def _publish(table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_csv(table, path)
    print(table.to_string(index=False), flush=True)


@program
def main() -> None:
    """Run the studies, resuming what is stored, and write their tables. Minutes hold only for a fresh run."""
    studies = {study.__name__: study for study in (faults, picture, flagship)}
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
