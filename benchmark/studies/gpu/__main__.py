"""Holds the Warp back end to the torch one, counts launches and registers, and times Warp, torch, fused and
pytorch-mppi side by side. The exit code is 1 if the back ends disagree.
"""

import argparse
import importlib.util
import sys
import tempfile
from pathlib import Path

import pandas as pd
import torch

from ....controllers.sampling.backends import enough_memory
from ....core import threads
from ....core.compiler import warp_runtime
from ... import machine
from ...api import make_job
from ...console import program
from ..speed import measures
from ..speed.workload import PLAIN, SIZE, Workload
from . import accounting, parity

_COUNTED = (("bas", "paper_cluttered"), ("bas_mppi", "forest"), ("bas_shield", "forest"), ("bas_shield", "forest_3d"))


@enough_memory()
def agreement(device: str) -> pd.DataFrame:
    """Each case's errors, and whether all are within their limits."""
    table = pd.DataFrame({case: parity.errors(*parity.posed(case, device)) for case in parity.CASES}).T
    return table.assign(agrees=table.le(pd.Series(parity.LIMITS)).all(axis=1))


def accounts() -> pd.DataFrame:
    """For a step: what it asks of the device, and the most registers and stack bytes among its kernels."""
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for controller, env in _COUNTED:
            row, sources = accounting.count_step(controller, env)
            for arch in (80, 90):
                used = [accounting.resources(accounting.compile_for(source, arch, Path(folder))) for source in sources]
                row[f"sm_{arch} registers"], row[f"sm_{arch} stack"] = map(max, zip(*used, strict=True))
            rows[f"{controller} on {env}"] = row
    return pd.DataFrame(rows).T


@enough_memory()
def timings(device: str, episodes: int) -> dict[tuple[str, str], float]:
    """Microseconds for each agent-step: our whole closed loop over a second of flight, and the peer's control step."""
    plain, places = "plain bas_mppi", (("warp", device), ("torch", device), ("fused", "cpu"))
    work, contenders = Workload(episodes, device), {}
    for name, keys in ((plain, SIZE | PLAIN), ("bas", {}), ("bas_shield", {})):
        for backend, where in places:
            options = {"episodes": episodes, "backend": backend, "device": where}
            job = make_job(name.split()[-1], "paper_cluttered", keys | {"env.exit_time": 1.0}, **options)
            contenders[name, f"{backend} on {where}"] = measures.per_agent_step(job, 1e6)
    step, scale = work.peer(batched=True, compiled=False), 1e6 / len(work.problem.state)
    contenders[plain, f"pytorch-mppi on {device}"] = measures.timed(step, scale, threads.cores())
    return measures.side_by_side(contenders, rounds=3)


@program
def main(arguments: list[str] | None = None) -> int:
    """Run it on an idle machine."""
    parser = argparse.ArgumentParser("python -m safeswarm.benchmark.studies.gpu", description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda", help="cpu runs it all without a GPU")
    parser.add_argument("--episodes", type=int, nargs="+", default=[1, 16, 256], help="the batch sizes to time")
    options = parser.parse_args(arguments)
    if min(options.episodes) < 1:
        parser.error(f"--episodes: needs at least 1, got {min(options.episodes)}")
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU here; --device cpu runs the same on the CPU")
    if not (warp_runtime.warp_is_installed() and importlib.util.find_spec("pytorch_mppi")):
        parser.error("it needs Warp and pytorch-mppi: pip install 'safeswarm[gpu,speed]'")

    def show(title: str, table: pd.DataFrame) -> None:
        print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}", flush=True)

    gpu = torch.cuda.get_device_name() if options.device == "cuda" else "no GPU"
    versions = f"torch {torch.__version__}, Warp {warp_runtime.runtime().__version__}"
    print(f"{gpu}; {machine.processor()}, {threads.cores()} cores; {versions}")
    show(f"Errors of Warp on {options.device} against torch on the CPU", found := agreement(options.device))
    if warp_runtime.runtime().get_cuda_supported_archs():  # a Mac's Warp has no compiler for CUDA
        show("One control step, and its largest kernel", accounts())
    for episodes in options.episodes:
        table = pd.Series(timings(options.device, episodes)).unstack(0)
        show(f"µs for each agent-step on paper_cluttered, with episodes={episodes}", table)
    return int(not found["agrees"].all())


if __name__ == "__main__":
    sys.exit(main())
