"""Runs the measurements, prints the ratios, and writes them with the scaling plot."""

import argparse
import functools
import itertools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ....controllers.sampling.backends.fused.kernel import BLOCK
from ....core import signals, threads
from ... import machine
from ...api import make_job
from ...console import any_console
from ...report import style
from . import measures, parts, processes
from .workload import PLAIN, SIZE, Workload

Row = tuple[str, str, float, str]  # group, name, value, unit


def sampling(episodes: int, device: str) -> Iterator[Row]:
    """Every contender on `paper_cluttered`, in nanoseconds for each sample-step."""
    group, work = f"{device}, {episodes} episode{'s' * (episodes > 1)}", Workload(episodes, device)
    ours = functools.partial(measures.per_sample_step, "paper_cluttered", episodes=episodes, device=device)
    scale, contenders = 1e9 / work.sample_steps, {}
    torch.compiler.reset()
    if device == "cpu":
        shape = (3 * episodes, work.settings.samples // BLOCK, work.settings.horizon, 2, BLOCK)
        noise = np.random.default_rng(0).standard_normal(shape, np.float32)
        contenders["fused", 0] = ours(SIZE | PLAIN)
        contenders["fused, default options", 0] = ours(SIZE)
        keys = [
            "controller=bas_mppi",
            "env=paper_cluttered",
            f"episodes={episodes}",
            *(f"{k}={v}" for k, v in SIZE.items()),
        ]
        contenders["fused, default options, from a run", 0] = lambda: (
            processes.run(keys).per_agent_step * scale * 3 * episodes
        )
        contenders["limit", 0] = measures.timed(lambda: work.bare(noise), scale)
    # Five steps are enough of the slower back end.
    contenders["torch", 0] = ours(SIZE | PLAIN | {"env.exit_time": 1.0}, backend="torch")
    if episodes > 1:
        contenders["torch, compiled", 0] = measures.with_compiled_stages(contenders["torch", 0])
    for batched, compiled in itertools.product((True, False), repeat=2):
        name, step = (
            f"peer {'MPPI_Batched' if batched else 'MPPI'}{', compiled' * compiled}",
            work.peer(batched, compiled),
        )
        contenders |= {(name, count): measures.timed(step, scale, count) for count in (1, threads.cores())}
    # The peer gets whichever number of threads suits it.
    for name, value in pd.Series(measures.side_by_side(contenders)).groupby(level=0, sort=False).min().items():
        yield group, name, value, "ns"


def scaling(barn: Path | None) -> Iterator[Row]:
    """The fused back end's closed loop over agents, samples and obstacles, and over episodes."""
    ours, contenders = functools.partial(measures.per_sample_step, episodes=16, device="cpu"), {}
    for agents in (4, 16, 64, 256, 1024):
        job = make_job(
            "bas_mppi", "swarm", {"env.agents": agents, "env.exit_time": 2}, episodes=1024 // agents, device="cpu"
        )
        contenders["agents", str(agents), "µs"] = measures.per_agent_step(job, 1e6)
    for samples in (64, 256, 1024, 4096):
        contenders["samples", str(samples), "ns"] = ours("paper_cluttered", SIZE | {"controller.samples": samples})
    for count in (4, 8, 32, 365, 3000):
        contenders["obstacles", str(count), "ns"] = ours(measures.thicket(count), SIZE)
    if barn:
        contenders["map", "BARN", "ns"] = ours("file", SIZE | {"env.path": barn})
    for (group, name, unit), value in measures.side_by_side(contenders, rounds=3).items():
        yield group, name, value, unit

    yield "footprint", "1,024 agents", _footprint("env=swarm env.agents=1024 env.exit_time=5 episodes=1"), "MB"
    jobs = {episodes: measures.whole_job(episodes) for episodes in (256, 2560)}
    for episodes, seconds in measures.side_by_side(jobs, rounds=3, turn=8).items():
        yield "episodes", str(episodes), seconds, "s"
        yield "footprint", f"{episodes} episodes", _footprint(f"env=paper_cluttered {episodes=} record=8"), "MB"


def _footprint(keys: str) -> float:
    return processes.run(["controller=bas_mppi", *keys.split()]).memory


def plugins(cost: str, model: str) -> Iterator[Row]:
    """A user's parts beside the built-ins, in microseconds of the closed loop for each agent-step."""
    variants = {"built in": [], "own UAV": [f"+model={parts.__name__}:OwnUAV"], "own cost": [f"+cost={cost}"]}
    size, contenders = [f"{key}={value}" for key, value in SIZE.items()], {}
    for episodes, (name, keys) in itertools.product((1, 16), variants.items()):
        contenders[f"bas_mppi x {episodes}", name] = measures.closed_loop(
            "bas_mppi", "paper_cluttered", size + keys, episodes
        )
        contenders[f"bas_shield x {episodes}", name] = measures.closed_loop("bas_shield", "forest", keys, episodes)
    tilting = [f"+model={model}", "env.model.control_limit=[0.4,0.4,3]"]
    for controller in ("bas_shield", "ablation/no_filter", "dbas_ddp"):
        for name, keys in (("point mass", []), ("tilting", tilting)):
            contenders[f"{controller} in 3D", name] = measures.closed_loop(controller, "forest_3d", keys, 16)
    for plant in ("model", "crazyflie"):
        contenders["plant", plant] = measures.closed_loop("bas_mppi", "forest_3d", [f"env.plant={plant}"], 16)
    yield from ((*key, value, "µs") for key, value in measures.side_by_side(contenders).items())
    for name in ("own UAV", "own cost"):
        yield "audits", name, measures.audit_share(contenders["bas_mppi x 1", name]), "share"


def start_up(cost: str, model: str, baseline: Path | None, city: Path | None) -> Iterator[Row]:
    """First runs, a large map, and `bas_shield` beside that of an earlier version."""
    versions, first = (
        {"now": None} | ({"baseline": baseline} if baseline else {}),
        ["controller=bas_shield", "episodes=1"],
    )
    with tempfile.TemporaryDirectory() as folder:
        caches, contenders = {name: Path(folder, name) for name in versions}, {}
        for name, code in versions.items():
            yield "empty cache", name, processes.run([*first, "env=forest"], caches[name], code).wall, "s"
            for env in ("swarm", "forest"):
                keys = ["controller=bas_shield", f"env={env}", "episodes=32"]
                contenders[f"bas_shield on {env}", name] = functools.partial(_microseconds, keys, caches[name], code)
        own = [*first, "env=forest_3d", f"+cost={cost}", f"+model={model}", "env.model.control_limit=[0.4,0.4,3]"]
        processes.run([*first, "env=forest_3d"], caches["now"])
        for name in ("first run", "second run"):
            yield "new plugins", name, processes.run(own, caches["now"]).wall, "s"
        yield from ((*key, value, "µs") for key, value in measures.side_by_side(contenders).items())
    if city:
        outcome = processes.run([*first, "env=file", f"env.path={city}", "env.agents=500", "env.exit_time=1"])
        yield "500 agents", "ten steps", outcome.wall, "s"
        yield "500 agents", "memory", outcome.memory, "MB"


def _microseconds(*arguments: Any) -> float:
    return 1e6 * processes.run(*arguments).per_agent_step


def others() -> Iterator[Row]:
    """The filter, and what the light commands import."""
    units = {"ours": "µs", "cvxpy": "µs", "difference": "", "solved": "share"}
    with machine.share_of_cores(None, for_torch=False):
        yield from (("filter", name, value, units[name]) for name, value in measures.filter_against_cvxpy().items())
    for command in ("--help", "list"):
        line = [sys.executable, "-X", "importtime", "-m", "safeswarm.benchmark", command]
        log = subprocess.run(line, capture_output=True, text=True, check=True).stderr
        imported = {entry.split("|")[-1].strip() for entry in log.splitlines()}
        yield "heavy imports", command, len(imported & {"torch", "seaborn"}), ""


def ratios(table: pd.Series) -> Iterator[tuple[str, float, str, float]]:
    """Each target: its name, the measured value, and the bound. A row for context has no relation."""
    one, many = table["cpu, 1 episode"], table["cpu, 16 episodes"]
    for name, part in (("1 episode", one), ("16 episodes", many)):
        best = part.filter(like="peer").min()
        yield f"peer's best / bas_mppi, {name}", best / part["fused, default options"], ">=", 20
        yield "  by a run's simulate_seconds", best / part["fused, default options, from a run"], ">=", 20
        yield "  for equal work", best / part["fused"], "", np.nan
    yield "fused / limit, 16 episodes", many["fused"] / many["limit"], "<=", 2
    yield (
        "uncompiled peer / torch, 16 episodes",
        many[["peer MPPI", "peer MPPI_Batched"]].min() / many["torch"],
        ">=",
        1,
    )
    for group, own in itertools.product(table.filter(like=" x ").index.unique(0), ("own UAV", "own cost")):
        yield f"{own} / built in, {group}", table[group, own] / table[group, "built in"], "<=", 1.3
    yield "the audits' share of a flight", table["audits"].max(), "<=", 0.03
    for group in table.filter(like="in 3D").index.unique(0):
        yield f"tilting / point mass, {group}", table[group, "tilting"] / table[group, "point mass"], "<=", 2.5
    yield "crazyflie / point mass, bas_mppi", table["plant", "crazyflie"] / table["plant", "model"], "<=", 3
    yield "new plugins' first run, extra seconds", -table["new plugins"].diff().iloc[-1], "<=", 10
    for group, least in (("bas_shield on swarm", 1.5), ("bas_shield on forest", 1.5), ("empty cache", 1)):
        if "baseline" in table[group]:
            yield f"baseline / now, {group}", table[group, "baseline"] / table[group, "now"], ">=", least
    if "500 agents" in table:
        yield "500 agents on the city map, seconds", table["500 agents", "ten steps"], "<=", 60
        yield "  and MB", table["500 agents", "memory"], "<=", 2000
    yield "CVXPY / filter, for each agent-step", table["filter", "cvxpy"] / table["filter", "ours"], ">=", 50
    yield "largest difference from CVXPY", table["filter", "difference"], "<=", 1e-5
    yield "1,024 agents / 64, for each agent-step", table["agents", "1024"] / table["agents", "64"], "<=", 1.5
    yield "peak memory at 1,024 agents, MB", table["footprint", "1,024 agents"], "<=", 2000
    dense = ("map", "BARN") if "map" in table else ("obstacles", "365")
    yield f"{dense[1]} {dense[0]} / five obstacles", table[dense] / table["samples", "1024"], "<=", 4
    yield "time of ten times the episodes", table["episodes", "2560"] / table["episodes", "256"], "<=", 11
    yield "peak memory of the same", table["footprint", "2560 episodes"] / table["footprint", "256 episodes"], "<=", 1.1
    yield "torch or seaborn imported by --help and list", table["heavy imports"].sum(), "<=", 0


def plot(table: pd.Series, path: Path) -> None:
    """Cost for each unit of work: a flat line is linear scaling."""
    labels = {"agents": "µs per agent-step", "samples": "ns per sample-step", "obstacles": "ns per sample-step"}
    with style.styled():
        figure, axes = style.Grid(3, 3, (2.6, 2.0)).figure("bas_mppi, whole closed loop, fused back end")
        for ax, (name, label) in zip(axes, labels.items(), strict=True):
            ax.plot(table[name].index.astype(int), table[name], **style.look(0))
            style.plain_log(ax, "x")
            ax.set(xlabel=name, ylabel=label, ylim=(0, 1.15 * table[name].max()))
            ax.grid()
        style.save(figure, [path])


@any_console()
def main() -> None:
    """Run it on an idle machine."""
    parser = argparse.ArgumentParser("python -m safeswarm.benchmark.speed", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/speed"))
    parser.add_argument("--barn", type=Path, help="a BARN world; without one, a generated scene of its size stands in")
    parser.add_argument("--city", type=Path, help="a Moving AI .scen of a large map, with 500 rows or more")
    parser.add_argument("--baseline", type=Path, help="a folder that holds an earlier version of the package")
    parser.add_argument("--cost", default=f"{parts.__name__}:Centreline", help="a cost term of your own")
    parser.add_argument("--model", default=f"{parts.__name__}:Tilting", help="a model with the default one's controls")
    options = parser.parse_args()
    for name in ("barn", "city", "baseline"):
        if (path := getattr(options, name)) and not path.exists():
            parser.error(f"--{name}: no such file: {path}")
    options.out.mkdir(parents=True, exist_ok=True)
    devices = ["cpu", *["cuda"] * torch.cuda.is_available()]
    print(f"{machine.processor()}, {threads.cores()} cores; CUDA is {'' if 'cuda' in devices else 'not '}measured")
    rows: list[Any] = []
    own = plugins(options.cost, options.model), start_up(options.cost, options.model, options.baseline, options.city)
    for part in (*(sampling(n, device) for device in devices for n in (1, 16)), *own, scaling(options.barn), others()):
        for group, name, value, unit in part:
            print(f"{group:<26} {name:<36} {value:10.4g} {unit}", flush=True)
            rows.append((group, name, value, unit))
    frame = pd.DataFrame(rows, columns=["group", "name", "value", "unit"])
    frame.to_csv(options.out / "speed.csv", index=False, float_format="%.4g")
    table = frame.set_index(["group", "name"])["value"]
    plot(table, options.out / "scaling.png")
    for name, value, relation, bound in ratios(table):
        met = value >= bound if relation == ">=" else value <= bound
        print(f"{name:<56} {value:10.3g}", f"{relation} {bound:<6g} {'met' if met else 'MISSED'}" if relation else "")


if __name__ == "__main__":
    sys.exit(signals.as_command(main))
