"""Looks after the workers of Hydra's submitit launchers.

Left alone, those submit one array of any size, give up at the first lost worker, and cancel nothing.
"""

import contextlib
import hashlib
import itertools
import logging
import re
import signal
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import submitit
from submitit.core.utils import UncompletedJobError

from ...core import signals
from ...core.errors import InputError
from . import slurm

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
    except UncompletedJobError as error:
        if "timed-out too many times" not in str(error):
            raise
        raise ChildProcessError(
            "a job ran out of time, and hydra.launcher.max_num_timeout allows it no further try. The same command goes "
            "on from its last batch; if not even one fits in hydra.launcher.timeout_min, lower batch_size"
        ) from None
    finally:
        submitit.AutoExecutor = original  # type: ignore[misc]


def in_worker(task: Callable[[Any], None], config: Any) -> None:
    """Run a job so that SIGTERM stops it. submitit ignores that signal, and so a cancelled job would fly on.

    Slurm also sends it as a preempted job's grace time begins. That job flies on, and so lives to be queued again.
    """
    worker = submitit.JobEnvironment()

    def leave(number: int, _: Any) -> None:
        if worker.cluster != "slurm" or not slurm.may_be_preempted(worker.raw_job_id):
            raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, leave)
    task(config)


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
                    with signals.deferred():  # or a second Ctrl-C would leave them running
                        self._cancel(live)
                raise
            jobs += live
        if lost := _without_result(jobs):
            cause = slurm.cause_of_end(lost[0].paths.stdout)
            raise ChildProcessError(
                f"{len(lost)} of {len(jobs)} workers were killed or did not start, as when cancelled or short of "
                f"memory or time; the log of the first is {lost[0].paths.stdout}{cause and f', and says: {cause}'}"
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
        minutes, notice = parameters.get("timeout_min"), parameters.get("slurm_signal_delay_s")
        if minutes and notice and 60 * minutes <= notice:
            log.warning(
                "warning: jobs are stopped hydra.launcher.signal_delay_s=%s seconds before timeout_min=%s, which "
                "leaves them no time: raise timeout_min",
                *(notice, minutes),
            )
        super().update_parameters(**parameters | {"slurm_setup": [_PASS_CPUS, *(parameters.get("slurm_setup") or ())]})

    def map_array(self, fn: Callable[..., Any], *iterable: Iterable[Any]) -> list[submitit.Job]:
        if self._record.exists() and (ids := slurm.queued(self._record.read_text().split(), *self._cluster)):
            line = " ".join(["scancel", *self._cluster, *ids])
            raise InputError(f"this sweep is still in Slurm's queue: wait for it, or end it with `{line}`")
        self._record.unlink(missing_ok=True)
        return super().map_array(fn, *iterable)

    def _array_shape(self, count: int) -> tuple[int, int]:
        _, config = slurm.ask("scontrol", *self._cluster, "show", "config")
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
        start, told = time.monotonic(), set[tuple[str, str]]()
        while jobs := _without_result(jobs):
            queued = slurm.queued(_arrays(jobs), *self._cluster)
            if queued == {} or (queued is None and all(job.done() for job in jobs)):
                break
            waits = {(array, reason) for array, reasons in (queued or {}).items() for reason in reasons}
            for array, reason in sorted(waits - told):
                log.warning("%s", slurm.pending(array, reason))
            told |= waits
            time.sleep(min(30, 1 + (time.monotonic() - start) / 10))
        deadline = time.monotonic() + _RESULT_DELAY
        while (jobs := _without_result(jobs)) and time.monotonic() < deadline:
            time.sleep(1)
        self._record.unlink(missing_ok=True)

    def _cancel(self, jobs: list[submitit.Job]) -> None:
        ids = _arrays(jobs)
        done, answer = slurm.ask("scancel", *self._cluster, *ids)
        if done:
            self._record.unlink(missing_ok=True)
            log.info("cancelled %s in Slurm", " ".join(ids))
        else:
            line = " ".join(["scancel", *self._cluster, *ids])
            log.error("error: the jobs are still queued, so run `%s`: %s", line, answer.strip())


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
