"""The host's work in a control step on the Warp back end, which no GPU can take over.

It is the thread's CPU time on Warp's CPU device, as whole recorded episodes are replayed. As with a GPU, the host
issues the kernels and does not run them.
The file also runs as a script under an earlier release, so it names the package in full and uses only what that had.
"""

import contextlib
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.job import Job
from safeswarm.controllers.sampling.backends.warp import WarpBackend
from safeswarm.envs import Observation, Simulator, Task

_TURN = 10  # steps


class HostWork(NamedTuple):
    """Milliseconds in a control step."""

    backend: float  # transfers and launches
    step: float  # the controller's whole `act`, with what all back ends share, such as posing the problems


def compare(
    folders: Sequence[Path], controller: str = "bas_mppi", env: str = "forest", episodes: int = 1, turns: int = 300
) -> list[HostWork]:
    """The mean for the package `safeswarm` in each folder. Their processes take turns of a few steps."""
    line = [sys.executable, "-P", __file__, controller, env, str(episodes)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(subprocess.Popen(line, env=os.environ | {"PYTHONPATH": str(folder.resolve())}, **pipes))
            for folder in folders
        ]
        rounds = [[_take_turn(worker) for worker in workers] for _ in range(turns)]
    return [HostWork(*means) for means in np.mean(rounds, 0).tolist()]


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


def _steps(controller: str, env: str, episodes: int) -> Iterator[HostWork]:
    """Each step's, as a batch is replayed again and again. Those in which sizes change count too."""
    from warp._src import context

    job, backend = make_job(controller, env, episodes=episodes, backend="warp", device="cpu"), _Stopwatch()
    task, told = _flight(job)
    context.invoke = lambda *_: None
    np.seterr(all="ignore")  # the kernels' results are now any numbers
    for name in ("resident", "solve", "cheapest"):
        backend.attach(WarpBackend, name)
    while True:
        job.controller.reset(task)
        for obs in told:
            backend.seconds, began = 0.0, time.thread_time()
            job.controller.act(obs)
            yield HostWork(1e3 * backend.seconds, 1e3 * (time.thread_time() - began))


if __name__ == "__main__":
    steps = _steps(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    for _ in sys.stdin:
        print(*np.mean(list(itertools.islice(steps, _TURN)), 0), flush=True)
