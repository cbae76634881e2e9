"""Runs the measurements, prints the ratios, and writes them with the scaling plot."""

import argparse
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ....controllers.sampling.backends.fused.kernel import BLOCK
from ....core import threads
from ....core.compiler import jit, warp_runtime
from ... import machine
from ...api import make_job
from ...console import program
from ...report import style
from . import measures, parts, processes, versions
from .workload import PLAIN, SIZE, Workload

Row = tuple[str, str, float, str]  # group, name, value, unit

_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma", "ATEN_CPU_CAPABILITY": "avx2"}
_AVX2 |= dict.fromkeys(("MKL_ENABLE_INSTRUCTIONS", "ONEDNN_MAX_CPU_ISA"), "AVX2")
#: The least that the baseline's figure should be of ours, or 0 for one that is only context.
_GAINS = {"bas_guard on forest": 2.5, "bas_guard on swarm": 1.5, "Warp's host work": 5, "a whole act on Warp": 0}
_GAINS |= dict.fromkeys(("memory of 10,000 agents", "empty cache, bas_shield", "empty cache, bas_guard"), 1)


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
        solve = functools.partial(work.controller.backend.solve, work.settings, work.problem)
        contenders["fused, the kernel alone", 0] = measures.timed(solve, scale)
        for width in (16, 32):
            contenders["limit", width] = measures.timed(functools.partial(work.bare, noise, width), scale)
    # Five steps are enough of the slower back end.
    contenders["torch", 0] = ours(SIZE | PLAIN | {"env.exit_time": 1.0}, backend="torch")
    for batched, compiled in itertools.product((True, False), repeat=2):
        name, step = (
            f"peer {'MPPI_Batched' if batched else 'MPPI'}{', compiled' * compiled}",
            work.peer(batched, compiled),
        )
        contenders |= {(name, count): measures.timed(step, scale, count) for count in (1, threads.cores())}
    # The peer gets whichever number of threads suits it, and the bare loop whichever width.
    for name, value in pd.Series(measures.side_by_side(contenders)).groupby(level=0, sort=False).min().items():
        yield group, name, value, "ns"


def held_to_avx2() -> Iterator[Row]:
    """`sampling` again, in a process in which our kernels and torch may use no wider vectors than AVX2's."""
    program = f"import json; from {__package__}.__main__ import sampling;"
    program += "print(json.dumps([*sampling(1, 'cpu'), *sampling(16, 'cpu')]))"
    done = subprocess.run([sys.executable, "-c", program], env=os.environ | _AVX2, stdout=subprocess.PIPE, check=True)
    for group, *rest in json.loads(done.stdout.splitlines()[-1]):
        yield group.replace("cpu", "avx2"), *rest


def scaling(barn: Path | None) -> Iterator[Row]:
    """The fused back end's closed loop over agents, samples and obstacles, and over episodes."""
    ours, contenders = functools.partial(measures.per_sample_step, episodes=16, device="cpu"), {}
    for agents in (4, 16, 64, 256, 1024):
        job = make_job(
            "bas_mppi", "swarm", {"env.agents": agents, "env.exit_time": 2}, episodes=1024 // agents, device="cpu"
        )
        contenders["agents", str(agents), "µs"] = measures.per_agent_step(job, 1e6)
    for agents in (100, 1000, 10_000):
        job = make_job("bas_guard", "swarm", {"env.agents": agents, "env.exit_time": 3}, episodes=1, device="cpu")
        contenders["bas_guard's agents", str(agents), "µs"] = measures.per_agent_step(job, 1e6)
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


def start_up(cost: str, model: str, city: Path | None) -> Iterator[Row]:
    """The first run of new plugins, and that on a large map."""
    first = ["controller=bas_shield", "episodes=1"]
    own = [*first, "env=forest_3d", f"+cost={cost}", f"+model={model}", "env.model.control_limit=[0.4,0.4,3]"]
    with tempfile.TemporaryDirectory() as cache:
        processes.run([*first, "env=forest_3d"], Path(cache))
        for name in ("first run", "second run"):
            yield "new plugins", name, processes.run(own, Path(cache)).wall, "s"
    if city:
        outcome = processes.run([*first, "env=file", f"env.path={city}", "env.agents=500", "env.exit_time=1"])
        yield "500 agents", "ten steps", outcome.wall, "s"
        yield "500 agents", "memory", outcome.memory, "MB"


def against(baseline: Path) -> Iterator[Row]:
    """This version beside an earlier one: whole jobs, Warp's host work, memory, and first runs."""
    folders = {"baseline": baseline, "now": None}

    def rows(group: str, values: Iterable[float], unit: str) -> list[Row]:
        return [(group, name, value, unit) for name, value in zip(folders, values, strict=True)]

    for env, episodes, turns in (("forest", 1, 61), ("swarm", 16, 9)):
        times = versions.compare([*folders.values()], "whole_job", "bas_guard", env, episodes, turns)
        yield from rows(f"bas_guard on {env}", np.median(times[..., 0], 0), "µs")
    if warp_runtime.warp_is_installed():
        backend, step = versions.compare([*folders.values()], "warp_host", "bas_mppi", "forest", 1, 300).mean(0).T
        yield from rows("Warp's host work", backend, "ms") + rows("a whole act on Warp", step, "ms")
    crowd = ["controller=bas_guard", "env=swarm", "env.agents=10000", "env.exit_time=2", "episodes=1"]
    for _ in range(2):  # the first may compile
        memory = [processes.run(crowd, code=folder).memory for folder in folders.values()]
    yield from rows("memory of 10,000 agents", memory, "MB")
    for controller in ("bas_shield", "bas_guard"):
        first = [f"controller={controller}", "env=forest", "episodes=1"]
        with tempfile.TemporaryDirectory() as caches:
            walls = [processes.run(first, Path(caches, name), folder).wall for name, folder in folders.items()]
        yield from rows(f"empty cache, {controller}", walls, "s")


def cbf_filter() -> Iterator[Row]:
    """The CBF filter beside CVXPY."""
    units = {"ours": "µs", "cvxpy": "µs", "difference": "", "solved": "share"}
    with machine.share_of_cores(None, for_torch=False):
        yield from (("filter", name, value, units[name]) for name, value in measures.filter_against_cvxpy().items())


def ratios(table: pd.Series) -> Iterator[tuple[str, float, str, float]]:
    """Each target: its name, the measured value, and the bound. A row for context has no relation."""
    for group in (group for group in table.index.unique(0) if group.startswith(("cpu", "avx2"))):
        part, best = table[group], table[group].filter(like="peer").min()
        yield f"peer's best / bas_mppi from a run, {group}", best / part["fused, default options, from a run"], ">=", 20
        yield "  in this process", best / part["fused, default options"], "", np.nan
        yield "  for equal work", best / part["fused"], "", np.nan
        if "16" in group:
            yield f"fused / limit, {group}", part["fused"] / part["limit"], "<=", 1.7
            yield "  the kernel alone", part["fused, the kernel alone"] / part["limit"], "", np.nan
            yield "uncompiled peer / torch", part[["peer MPPI", "peer MPPI_Batched"]].min() / part["torch"], ">=", 1
    for group, least in _GAINS.items():
        if group in table:
            yield f"baseline / now, {group}", table[group, "baseline"] / table[group, "now"], ">=" * bool(least), least
    for group, own in itertools.product(table.filter(like=" x ").index.unique(0), ("own UAV", "own cost")):
        yield f"{own} / built in, {group}", table[group, own] / table[group, "built in"], "<=", 1.3
    yield "the audits' share of a flight", table["audits"].max(), "<=", 0.03
    for group in table.filter(like="in 3D").index.unique(0):
        yield f"tilting / point mass, {group}", table[group, "tilting"] / table[group, "point mass"], "<=", 2.5
    yield "crazyflie / point mass, bas_mppi", table["plant", "crazyflie"] / table["plant", "model"], "<=", 3
    yield "new plugins' first run, extra seconds", -table["new plugins"].diff().iloc[-1], "<=", 10
    crowds = table["bas_guard's agents"]
    yield "bas_guard, 10,000 agents / 100, for each agent-step", crowds["10000"] / crowds["100"], "<=", 1.2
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


@program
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
    processor = f"{threads.cores()} cores of {machine.processor()}"
    print(f"{processor}; CUDA is {'' if 'cuda' in devices else 'not '}measured")
    rows: list[Any] = []
    measured = [sampling(episodes, device) for device in devices for episodes in (1, 16)]
    measured += [held_to_avx2()] if "+avx512f" in jit.host()[1] else []
    measured += [against(options.baseline)] if options.baseline else []
    measured += [plugins(options.cost, options.model), start_up(options.cost, options.model, options.city)]
    for part in (*measured, scaling(options.barn), cbf_filter()):
        for group, name, value, unit in part:
            print(f"{group:<26} {name:<36} {value:10.4g} {unit}", flush=True)
            rows.append((group, name, value, unit))
    frame = pd.DataFrame(rows, columns=["group", "name", "value", "unit"])
    frame.to_csv(options.out / "speed.csv", index=False, float_format="%.4g")
    (options.out / "machine.txt").write_text(processor + "\n", encoding="utf-8")
    table = frame.set_index(["group", "name"])["value"]
    plot(table, options.out / "scaling.png")
    for name, value, relation, bound in ratios(table):
        met = value >= bound if relation == ">=" else value <= bound
        print(f"{name:<56} {value:10.3g}", f"{relation} {bound:<6g} {'met' if met else 'MISSED'}" if relation else "")


if __name__ == "__main__":
    sys.exit(main())
