"""`python -m safeswarm.benchmark.studies.guard`: hostile controllers, and `bas_mppi`, behind the guard."""

import argparse
import itertools
import sys
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from ...envs import Env
from ...envs.families.wide import Wide
from ..api import run
from ..console import program
from .hostile import Attack, Hostile

FAMILIES = ("forest", "forest_3d", "corridor", "trap", "swap", "swarm", "maze")
CONDITIONS = ("plain", "delay", "wind")
_FIRST_CASE, _REPEATS, _STEPS = 20_000, 4, 200  # of `wide`, with the episodes of each case and their length


def _keys(condition: str, family: str) -> list[str]:
    wind = [0, 0.3, 0] if family == "forest_3d" else [0, 0.3]
    return {"plain": [], "delay": ["env.delay=0.2"], "wind": [f"env.wind={wind}"]}[condition]


def attacked(attack: str, family: str, keys: list[str], **options: Any) -> pd.DataFrame:
    """The episodes of a hostile controller behind the guard."""
    keys = ["+filter=guard", f"controller.attack={attack}", *keys]
    return run(f"{Hostile.__module__}:Hostile", family, overrides=keys, record=0, **options).assign(family=family)


def hostile(episodes: int, seconds: float, seed: int, out: Path, cases: range = range(0)) -> pd.DataFrame:
    """A row for each condition and family, over `episodes` episodes of each attack; and one for `cases` of `wide`.

    The cases take the attacks in turn. They are not stored, as each is a job of its own.
    """
    tables = []
    for condition, family, (turn, attack) in itertools.product(CONDITIONS, FAMILIES, enumerate(get_args(Attack))):
        keys = [f"env.exit_time={seconds}", *_keys(condition, family)]
        table = attacked(attack, family, keys, episodes=episodes, seed=seed + turn, out=out)
        tables.append(table.assign(condition=condition))
    for case, attack in zip(cases, itertools.cycle(get_args(Attack))):
        keys = [f"env.case={case}", f"env.exit_time={_STEPS * Env(Wide(case=case)).template.dt:g}"]
        tables.append(attacked(attack, "wide", keys, episodes=_REPEATS, seed=seed).assign(condition="its own"))
    return totals(pd.concat(tables), ["condition", "family"])


def totals(episodes: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The collisions, the guard's counts and the least clearance of each group."""
    cells = episodes.groupby(by, sort=False)
    counts = cells[["collided", "guard_interventions", "guard_backups", "guard_lapses", "guard_uncovered"]].sum()
    return pd.concat([cells.size().rename("episodes"), counts, cells["min_clearance"].min().round(3)], axis=1)


def price(episodes: int, seed: int, out: Path) -> pd.DataFrame:
    """A row for each family: `bas_mppi` bare and guarded. Times are compared where both arrived."""
    rows = {}
    for family in FAMILIES:
        bare, guarded = (
            run("bas_mppi", family, overrides=keys, episodes=episodes, seed=seed, record=0, out=out)
            for keys in ([], ["+filter=guard"])
        )
        both = bare["reached"] & guarded["reached"]
        rows[family] = {
            "episodes": episodes,
            "collided, bare": bare["collided"].sum(),
            "collided, guarded": guarded["collided"].sum(),
            "success, bare": bare["success"].sum(),
            "success, guarded": guarded["success"].sum(),
            "later, %": round(100 * (guarded["time_to_goal"][both].mean() / bare["time_to_goal"][both].mean() - 1), 1),
            "guard_lapses": guarded["guard_lapses"].sum(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("family")


@program
def main() -> None:
    """Run both studies, resuming what is stored, and write their tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hostile", type=int, default=24, help="episodes for each attack, family and condition")
    parser.add_argument("--cases", type=int, default=300, help="of wide, for the hostile controllers")
    parser.add_argument("--seconds", type=float, default=10.0, help="the exit time of a hostile episode")
    parser.add_argument("--planned", type=int, default=100, help="episodes of bas_mppi for each family")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--runs", type=Path, default=Path("runs/guard"))
    parser.add_argument("--out", type=Path, default=Path("results/guard"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    if given.hostile:
        cases = range(_FIRST_CASE, _FIRST_CASE + given.cases)
        hostile(given.hostile, given.seconds, given.seed, given.runs, cases).to_csv(given.out / "hostile.csv")
    if given.planned:
        price(given.planned, given.seed, given.runs).to_csv(given.out / "bas_mppi.csv")


if __name__ == "__main__":
    sys.exit(main())
