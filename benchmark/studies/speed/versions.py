"""Measures of two versions of the package, each in a process of its own, which take short turns.

The file runs as a script under either version, so it names the package in full and uses only what commit b2e5e5b had.
"""

import contextlib
import gc
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.job import Job
from safeswarm.benchmark.runner import batches
from safeswarm.controllers.sampling.backends.warp import WarpBackend
from safeswarm.envs import Observation, Simulator, Task

_TURN = 10  # steps


def compare(
    folders: Sequence[Path | None], measure: str, controller: str, env: str, episodes: int, turns: int
) -> np.ndarray:
    """A measure's values [turns, folders, values], of the package `safeswarm` in each folder; None is this one."""
    line = [sys.executable, "-P", __file__, measure, controller, env, str(episodes)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        paths = [{"PYTHONPATH": str(folder.resolve())} if folder else {} for folder in folders]
        workers = [stack.enter_context(subprocess.Popen(line, env=os.environ | path, **pipes)) for path in paths]
        return np.array([[_take_turn(worker) for worker in workers] for _ in range(1 + turns)])[1:]  # one warms up


def whole_job(controller: str, env: str, episodes: int) -> Iterator[list[float]]:
    """A recorded job's `simulate_seconds`, in microseconds for each step of an agent that still flies."""
    job = make_job(controller, env, episodes=episodes, record="all", device="cpu")
    while True:
        done = list(batches(job, job.episodes))
        yield [1e6 * sum(batch.seconds for batch in done) / sum(batch.recording["active"].sum() for batch in done)]


def warp_host(controller: str, env: str, episodes: int) -> Iterator[list[float]]:
    """The host's work on the Warp back end, in milliseconds a step: its transfers and launches, and the whole `act`."""
    steps = _replayed_steps(make_job(controller, env, episodes=episodes, backend="warp", device="cpu"))
    while True:
        yield np.mean(list(itertools.islice(steps, _TURN)), 0).tolist()


def _take_turn(worker: Any) -> list[float]:
    print(file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        raise RuntimeError(f"{' '.join(worker.args)} failed")
    return list(map(float, answer.split()))


class _Stopwatch:
    """Adds up the thread's CPU seconds in some functions, which may call each other."""

    def __init__(self) -> None:
        self.seconds, self._running = 0.0, False

    def attach(self, owner: Any, name: str) -> None:
        """Time a class's method, for as long as this process lives."""
        function = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            if self._running:
                return function(*arguments)
            self._running, began = True, time.thread_time()
            result = function(*arguments)
            self.seconds += time.thread_time() - began
            self._running = False
            return result

        setattr(owner, name, timed)


def _flight(job: Job) -> tuple[Task, list[Observation]]:
    """What the controller is told in one batch."""
    simulator, told = Simulator(job.env, 0, job.episodes), []
    job.controller.reset(task := simulator.task())
    while not simulator.done:
        told.append(simulator.observe())
        simulator.step(job.controller.act(told[-1]))
    return task, told


def _replayed_steps(job: Job) -> Iterator[tuple[float, float]]:
    """The thread's CPU time on Warp's CPU device, as a batch is replayed again and again. As with a GPU, the host
    issues the kernels and does not run them. Steps in which sizes change count too.
    """
    from warp._src import context

    (task, told), backend = _flight(job), _Stopwatch()
    context.invoke = lambda *_: None
    gc.freeze()  # one full collection over torch's objects would outweigh a thousand steps, wherever it fell
    np.seterr(all="ignore")  # the kernels' results are now any numbers
    for name in ("resident", "solve", "cheapest"):
        backend.attach(WarpBackend, name)
    while True:
        job.controller.reset(task)
        for obs in told:
            backend.seconds, began = 0.0, time.thread_time()
            job.controller.act(obs)
            yield 1e3 * backend.seconds, 1e3 * (time.thread_time() - began)


if __name__ == "__main__":
    values = {"whole_job": whole_job, "warp_host": warp_host}[sys.argv[1]](sys.argv[2], sys.argv[3], int(sys.argv[4]))
    for _ in sys.stdin:
        print(*next(values), flush=True)
