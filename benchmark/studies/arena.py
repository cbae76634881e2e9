"""`python -m safeswarm.benchmark.studies.arena WEIGHTS`: GCBF+ against its own simulator, and against its rivals."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core import signals
from ...core.compiling import clock
from ...envs import InputError, Simulator
from ...envs.families.arena import DT
from .. import machine
from ..api import make_job
from ..console import program
from ..job import Job
from ..report import formats
from ..storage.digest import code_digest
from ..storage.files import write_atomically
from .pages import topics


class Setting(NamedTuple):
    """An arena, and how many episodes of it are flown."""

    agents: int
    side: float  # m
    boxes: int
    episodes: int


#: Measured with the published weights in GCBF+'s own simulator: the steps, and the % of agents safe and successful.
THEIRS = {
    Setting(16, 4, 0, 10): (512, 100.0, 99.4),
    Setting(32, 4, 8, 10): (1024, 100.0, 95.9),
    Setting(64, 4, 0, 5): (1024, 99.4, 99.1),
    Setting(256, 8, 0, 2): (1024, 99.6, 86.5),
}
COMPARED = (
    Setting(16, 4, 0, 8),
    Setting(32, 4, 8, 4),
    Setting(64, 4, 0, 3),
    Setting(256, 8, 0, 1),
    Setting(1024, 16, 0, 1),
)
PATIENCE = 20.0  # s without a first arrival, after which an episode of the comparison ends


@signals.watched()
def fly(job: Job, patience: float | None = None) -> pd.DataFrame:
    """A row for each agent of each episode. `episodes.fly` has no such rows, and forgets an agent that left its goal.

    With `patience`, an episode also ends once all have been at their goals, or none has newly for so many seconds.
    """
    simulator = Simulator(job.env, job.options.seed, job.episodes)
    job.controller.reset(simulator.task())
    safe, first, dt = simulator.clearance >= 0, simulator.arrival.copy(), job.env.template.dt
    running, steps, spent = np.array(simulator.active.any(1)), np.zeros(len(first), int), list[float]()
    while running.any():
        obs, asked = simulator.observe(), clock()
        control = job.controller.act(obs)
        spent.append((clock() - asked) / int(simulator.active.sum()))
        simulator.step(control)
        steps += running
        safe[running] &= simulator.clearance[running] >= 0
        first = np.where(running[:, None] & (first < 0), simulator.arrival, first)
        running &= simulator.active.any(1)
        if patience is not None:
            running &= (first < 0).any(1) & ((steps - first.max(1).clip(min=0)) * dt < patience)
    episode = np.indices(first.shape)[0].ravel()
    columns = {"episode": np.array(job.episodes)[episode], "steps": steps[episode], "safe": safe.ravel()}
    arrival = np.where(first >= 0, first * dt, math.nan).ravel()
    return pd.DataFrame(columns | {"arrival": arrival, "microseconds": 1e6 * np.median(spent or [math.nan])})


def _job(controller: str, setting: Setting, keys: dict[str, object], seed: int, runs: Path) -> Job:
    scene = {"env.agents": setting.agents, "env.side": setting.side, "env.boxes": setting.boxes}
    return make_job(controller, "arena", scene | keys, episodes=setting.episodes, seed=seed, out=runs)


def _measured(job: Job, patience: float | None) -> dict[str, float]:
    """The measures of a job, which is flown unless its rows are stored."""
    path = job.folder / f"agents-{job.options.episodes}-{patience}-{code_digest([Setting])[:6]}.csv"
    if not path.exists():
        print(f"{job.labels[0]}: {len(job.env.template.agents):,} agents", flush=True)
        with machine.share_of_cores(job.options.threads, for_torch=job.backend != "fused"):
            flown = fly(job, patience)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, flown.to_csv(index=False).encode())
    rows = pd.read_csv(path)
    succeeds = rows["safe"] & rows["arrival"].notna()
    return {
        "Safe, %": round(100 * rows["safe"].mean(), 1),
        "Succeed, %": round(100 * succeeds.mean(), 1),
        "Episodes in which all succeed": int(succeeds.groupby(rows["episode"]).all().sum()),
        "Median arrival, s": round(rows["arrival"].median(), 1),
        "Last arrival, s": round(rows["arrival"].max(), 1),
        "Flown, s": round(rows["steps"].max() * job.env.template.dt, 1),
        "µs an agent and step": round(rows["microseconds"].mean()),
    }


def _named(setting: Setting) -> dict[str, object]:
    return {key.capitalize(): value for key, value in setting._asdict().items()}


def study(weights: Path, rivals: Sequence[str], most: int, seed: int, runs: Path, out: Path) -> None:
    """Fly the settings of at most `most` agents, resuming from `runs`, and write the tables to `out`."""
    given: dict[str, object] = {"controller.weights": str(weights.expanduser().resolve())}
    published = given | {"controller.goal_range": None}
    checks = {
        setting: _job("gcbf", setting, published | {"env.exit_time": round(steps * DT, 6)}, seed, runs)
        for setting, (steps, *_) in THEIRS.items()
        if setting.agents <= most
    }
    races = {
        (setting, name): _job(name, setting, given if name == "gcbf" else {}, seed, runs)
        for setting in COMPARED
        for name in ("gcbf", *rivals)
        if setting.agents <= most
    }
    if not races:
        raise InputError(f"--most: the smallest arena has {COMPARED[0].agents} agents, got {most}")
    agreement = []
    for setting, job in checks.items():
        ours, (steps, safe, succeed) = _measured(job, None), THEIRS[setting]
        rates = {"Safe here, %": ours["Safe, %"], "Safe there, %": safe}
        rates |= {"Succeed here, %": ours["Succeed, %"], "Succeed there, %": succeed}
        agreement.append(_named(setting) | {"Steps": steps} | rates)
    comparison = [_named(key[0]) | {"Controller": key[1]} | _measured(job, PATIENCE) for key, job in races.items()]
    out.mkdir(parents=True, exist_ok=True)
    for name, table in (("agreement", agreement), ("comparison", comparison)):
        formats.write_csv(pd.DataFrame(table), out / f"{name}.csv")
    topics.arena(out)


@program
def main() -> None:
    """Run the study from the command line."""
    parser = argparse.ArgumentParser("python -m safeswarm.benchmark.studies.arena", description=__doc__)
    parser.add_argument("weights", type=Path, help="GCBF+'s double-integrator actor.pkl")
    parser.add_argument("--rivals", nargs="*", default=["bas_guard", "orca"], metavar="CONTROLLER")
    parser.add_argument("--most", type=int, default=1024, help="leave out the arenas with more agents")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--runs", type=Path, default=Path("runs/arena"))
    parser.add_argument("--out", type=Path, default=Path("results/arena"))
    study(**vars(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())
