"""`python -m safeswarm.benchmark.studies.lidar`: `bas_guard` and the guard on maps that they are not given."""

import argparse
import copy
import functools
import itertools
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from ...core.compiling import clock
from ...envs import fields
from .. import machine
from ..api import make_job, run
from ..console import program
from ..episodes import fly
from ..job import Job
from .guard import attacked, totals
from .hostile import Attack

FAMILIES = ("forest", "forest_3d", "maze", "trap")
_NEAR = ["env.lidar.range=3"]
_SPARSE = [*_NEAR, "env.lidar.rays=360"]
_JACKAL = ["env.lidar.range=30", "env.lidar.rays=720", "env.lidar.fov=4.712"]
_TEAMS = (64, 256, 1024)  # each is timed in a batch of as many agents as the last
_BATCH = 64  # agents, of a family as it is


def flights(episodes: int, seed: int, out: Path, worlds: list[Path]) -> pd.DataFrame:
    """A row for each family and BARN world: `bas_guard` with a lidar, and its time to goal with the map."""
    scenes: dict[str, tuple[str, list[str], list[str]]] = {family: (family, [], _NEAR) for family in FAMILIES}
    scenes["forest_3d, 360 rays"] = ("forest_3d", [], _SPARSE)
    scenes |= {f"BARN {world.stem}": ("file", [f"env.path={world}"], _JACKAL) for world in worlds}
    rows = {}
    for name, (env, keys, lidar) in scenes.items():
        told, seeing = (
            run("bas_guard", env, overrides=keys + more, episodes=episodes, seed=seed, record=0, out=out)
            for more in ([], lidar)
        )
        counts = (seeing[["success", "collided", "guard_lapses", "guard_uncovered"]] > 0).sum()
        means = seeing.reindex(columns=["barn_score", "time_to_goal"]).mean().round(3)
        rows[name] = {"episodes": episodes, **counts, **means, "with the map": round(told["time_to_goal"].mean(), 3)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scene")


def hostile(episodes: int, seconds: float, seed: int, out: Path) -> pd.DataFrame:
    """A row for each family, over `episodes` episodes of each attack."""
    tables = [
        attacked(attack, family, [*_NEAR, f"env.exit_time={seconds}"], episodes=episodes, seed=seed + turn, out=out)
        for family, (turn, attack) in itertools.product(FAMILIES, enumerate(get_args(Attack)))
    ]
    return totals(pd.concat(tables), ["family"])


def steps(seed: int) -> pd.DataFrame:
    """The microseconds of one core that an agent's step takes, the simulator's too: with the map, and with 360 rays."""
    cases: list[tuple[str, list[str], int, int]] = [(family, [], _BATCH, 5) for family in FAMILIES]
    for family, team in itertools.product(("maze", "swarm"), _TEAMS):
        cases.append((family, [f"env.agents={team}", "env.exit_time=5"], _TEAMS[-1], 2))
    rows = []
    for family, keys, batch, turns in cases:
        jobs = [make_job("bas_guard", family, keys + lidar) for lidar in ([], _SPARSE)]
        team = len(jobs[0].env.template.agents)
        times = [[_microseconds(job, seed, range(batch // team)) for job in jobs] for _ in range(turns)]
        # A flight repeats exactly, so the fastest of each step's turns is the one that nothing has disturbed.
        told, seeing = (np.min(repeats, 0).sum() for repeats in zip(*times, strict=True))
        rows.append((family, team, round(told), round(seeing), round(seeing / told, 2)))
    return pd.DataFrame(rows, columns=["family", "agents", "map", "lidar", "ratio"]).set_index("family")


def _microseconds(job: Job, seed: int, episodes: range) -> np.ndarray:
    """Of the reset and of each step, over all agent-steps: without the drawing of scenes, and with no guide cached."""
    env = copy.copy(job.env)
    env.scene = functools.cache(env.scene)  # type: ignore[method-assign]
    for episode in episodes:
        env.scene(seed, episode)
    fields.forget()
    with machine.share_of_cores(1, for_torch=True):
        times = [clock()]
        batch = fly(job.controller, env, seed, episodes, episodes, lambda finished: times.append(clock()))
    return 1e6 * np.diff(times) / int(batch.recording["active"].sum())


@program
def main() -> None:
    """Run the studies, resuming what is stored, and write their tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", type=Path, nargs="*", help="of BARN")
    parser.add_argument("--episodes", type=int, default=200, help="of bas_guard for each scene")
    parser.add_argument("--hostile", type=int, default=64, help="episodes for each attack and family")
    parser.add_argument("--seconds", type=float, default=15.0, help="the exit time of a hostile episode")
    parser.add_argument("--untimed", action="store_true", help="leave out the timing, which needs an idle machine")
    parser.add_argument("--seed", type=int, default=300)
    parser.add_argument("--runs", type=Path, default=Path("runs/lidar"))
    parser.add_argument("--out", type=Path, default=Path("results/lidar"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    if given.episodes:
        flights(given.episodes, given.seed, given.runs, given.worlds).to_csv(given.out / "flights.csv")
    if given.hostile:
        hostile(given.hostile, given.seconds, given.seed, given.runs).to_csv(given.out / "hostile.csv")
    if not given.untimed:
        steps(given.seed).to_csv(given.out / "steps.csv")


if __name__ == "__main__":
    sys.exit(main())
