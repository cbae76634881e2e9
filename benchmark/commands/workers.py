"""Looks after the workers of Hydra's submitit launchers.

Left alone, those submit one array of any size, give up at the first lost worker, and cancel nothing.
"""

import contextlib
import hashlib
import itertools
import logging
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import submitit

from ...envs import signals
from ...envs.errors import InputError

log = logging.getLogger("safeswarm")

_DEFAULT_ARRAY_LIMIT = 1001  # Slurm's MaxArraySize
_RESULT_DELAY = 15.0  # s that a network file system may take to show a finished job's result
# In Slurm 22.05 to 23.02, srun does not inherit sbatch's --cpus-per-task.
_PASS_CPUS = 'if [ -n "$SLURM_CPUS_PER_TASK" ]; then export SRUN_CPUS_PER_TASK="$SLURM_CPUS_PER_TASK"; fi'


@contextlib.contextmanager
def supervised(folders: Sequence[Path]) -> Iterator[None]:
    """Within this, Hydra runs the sweep of these job folders on our executor. It has no setting for that."""
    sweep = hashlib.sha256(repr(sorted(folder.name for folder in folders)).encode()).hexdigest()[:16]
    record = folders[0].parent / ".submitit" / f"{sweep}.queued"
    original = submitit.AutoExecutor

    def executor(cluster: str, **options: Any) -> _Executor:
        return _Slurm(record, **options) if cluster == "slurm" else _Executor(cluster=cluster, **options)

    submitit.AutoExecutor = executor  # type: ignore[misc, assignment]
    try:
        yield
    finally:
        submitit.AutoExecutor = original  # type: ignore[misc]


class _Executor(submitit.AutoExecutor):
    """Returns its jobs only when every one has ended, and cancels them if it is stopped. As it is, for local ones."""

    def map_array(self, fn: Callable[..., Any], *iterable: Iterable[Any]) -> list[submitit.Job]:
        calls, jobs = list(zip(*iterable, strict=True)), []
        size, together = self._array_shape(len(calls))
        for wave in _batched(calls, size * together):
            live: list[submitit.Job] = []
            try:
                for array in _batched(wave, size):
                    with signals.deferred():  # or an array could be queued whose id is not yet known
                        live += self._submit(fn, array)
                self._wait(live)
            except BaseException:
                if live:
                    self._cancel(live)
                raise
            jobs += live
        if lost := _without_result(jobs):
            raise ChildProcessError(
                f"{len(lost)} of {len(jobs)} workers were killed or did not start, as for lack of memory or time; "
                f"the log of the first is {lost[0].paths.stdout}"
            )
        return jobs

    def _array_shape(self, count: int) -> tuple[int, int]:
        """The most jobs in an array, and how many arrays are submitted together."""
        return count, 1

    def _submit(self, fn: Callable[..., Any], calls: Sequence[Any]) -> list[submitit.Job]:
        return super().map_array(fn, *zip(*calls, strict=True))

    def _wait(self, jobs: list[submitit.Job]) -> None:
        while not all(job.done() for job in jobs):
            time.sleep(0.1)

    def _cancel(self, jobs: list[submitit.Job]) -> None:
        for job in jobs:
            job.cancel(check=False)
        self._wait(jobs)


class _Slurm(_Executor):
    """`record` holds the ids of the sweep's arrays while they are queued, for a launch after this one is killed."""

    def __init__(self, record: Path, **options: Any) -> None:
        super().__init__(cluster="slurm", **options)
        self._record, self._parallelism = record, 1
        self._cluster: list[str] = []  # the option that names it, at a site with several

    def update_parameters(self, **parameters: Any) -> None:
        self._parallelism = parameters.get("slurm_array_parallelism", self._parallelism)
        further = parameters.get("slurm_additional_parameters") or {}
        self._cluster = [f"--clusters={further[key]}" for key in ("clusters", "cluster") if key in further]
        super().update_parameters(**parameters | {"slurm_setup": [_PASS_CPUS, *(parameters.get("slurm_setup") or ())]})

    def map_array(self, fn: Callable[..., Any], *iterable: Iterable[Any]) -> list[submitit.Job]:
        if self._record.exists() and (ids := self._queued(self._record.read_text().split())):
            line = " ".join(["scancel", *self._cluster, *ids])
            raise InputError(f"this sweep is still in Slurm's queue: wait for it, or end it with `{line}`")
        self._record.unlink(missing_ok=True)
        return super().map_array(fn, *iterable)

    def _array_shape(self, count: int) -> tuple[int, int]:
        _, config = self._ask("scontrol", "show", "config")
        limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", config)
        size = max(1, min(map(int, limits), default=_DEFAULT_ARRAY_LIMIT))  # a limit of 0 forbids arrays
        if count > size:
            log.info("Slurm takes %d jobs in an array, so these %d go in turn: keep this command running", size, count)
        return size, max(1, self._parallelism // size)

    def _submit(self, fn: Callable[..., Any], calls: Sequence[Any]) -> list[submitit.Job]:
        self._record.parent.mkdir(parents=True, exist_ok=True)
        # sbatch inherits the mask, and so lives to answer.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            jobs = super()._submit(fn, calls)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        with self._record.open("a") as file:
            print(*_arrays(jobs), file=file)
        log.info("submitted %d jobs to Slurm as %s", len(jobs), *_arrays(jobs))
        return jobs

    def _wait(self, jobs: list[submitit.Job]) -> None:
        # squeue comes first. submitit asks sacct, which some sites lack, and takes a suspended job for an ended one.
        start = time.monotonic()
        while jobs := _without_result(jobs):
            queued = self._queued(_arrays(jobs))
            if queued == [] or (queued is None and all(job.done() for job in jobs)):
                break
            time.sleep(min(30, 1 + (time.monotonic() - start) / 10))
        deadline = time.monotonic() + _RESULT_DELAY
        while (jobs := _without_result(jobs)) and time.monotonic() < deadline:
            time.sleep(1)
        self._record.unlink(missing_ok=True)

    def _cancel(self, jobs: list[submitit.Job]) -> None:
        ids = _arrays(jobs)
        done, answer = self._ask("scancel", *ids)
        if done:
            self._record.unlink(missing_ok=True)
            log.info("cancelled %s in Slurm", " ".join(ids))
        else:
            line = " ".join(["scancel", *self._cluster, *ids])
            log.error("error: the jobs are still queued, so run `%s`: %s", line, answer.strip())

    def _queued(self, ids: list[str]) -> list[str] | None:
        """Those of these arrays that still have a job waiting or running. None if Slurm does not say."""
        done, answer = self._ask("squeue", "--all", "--noheader", "--format=%F", f"--jobs={','.join(ids)}")
        if not done:
            return [] if "Invalid job id" in answer else None  # it forgets a job some minutes after its end
        return [name for name in ids if name in re.findall(r"^\s*(\d+)", answer, re.MULTILINE)]

    def _ask(self, program: str, *arguments: str) -> tuple[bool, str]:
        """Whether one of Slurm's commands succeeded, and its output or else its complaint."""
        # Variables such as SQUEUE_PARTITION would hide our jobs.
        env = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
        command = [program, *self._cluster, *arguments]
        try:
            done = subprocess.run(command, env=env, capture_output=True, text=True, errors="replace", timeout=120)
        except (OSError, subprocess.TimeoutExpired) as error:
            return False, str(error)
        return (False, done.stderr) if done.returncode else (True, done.stdout)


def _batched(items: Sequence[Any], size: int) -> Iterator[Sequence[Any]]:
    return (items[first : first + size] for first in range(0, len(items), size))


def _without_result(jobs: list[submitit.Job]) -> list[submitit.Job]:
    def ended(job: submitit.Job) -> bool:
        with contextlib.suppress(OSError):
            job.paths.folder.chmod(job.paths.folder.stat().st_mode)  # makes NFS look at the folder again
        return all(job.task(task).paths.result_pickle.exists() for task in range(job.num_tasks))

    return list(itertools.filterfalse(ended, jobs))


def _arrays(jobs: list[submitit.Job]) -> list[str]:
    """Slurm's ids of the arrays that hold these jobs."""
    return list(dict.fromkeys(job.job_id.partition("_")[0] for job in jobs))
