"""Runs a job, batch by batch."""

import contextlib
import logging
import math
import multiprocessing
import sys
import traceback
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..controllers.sampling.backends import enough_memory
from ..core import signals
from ..envs import InputError, NotApplicable, Simulator
from . import machine, plugins
from .episodes import Batch, fly
from .job import Job
from .storage import store

log = logging.getLogger("safeswarm")


@signals.watched()
def execute(job: Job, progress: bool = False) -> pd.DataFrame:
    """The job's episode table. With `out` set, only what is not yet stored there is run.

    If the job raises, its folder says so, and the exception goes on. A signal is no failure: it leaves the folder
    as it was after the last batch.
    """
    if not job.episodes:
        raise InputError(f"shard: {job.options.shard} holds none of {job.options.episodes} episodes")
    if job.options.out is None:
        return store.table(job.config, [batch.rows for batch in batches(job, job.episodes, progress, record=False)])
    with store.opened(job.request) as stored:
        missing = stored.missing()
        if len(missing) < len(job.episodes):
            log.info("%s on %s: stored episodes are reused", *job.labels, extra={"once": True})
        elif missing and _flown_by_other_code(job):
            log.warning("%s on %s: the code has changed, so earlier results are kept apart, not reused", *job.labels)
        if missing or not stored.finished:
            stored.begin()
            try:
                for batch in batches(job, missing, progress):
                    stored.add(batch.rows, batch.recording, batch.seconds)
                stored.end()
            except NotApplicable as error:
                stored.refuse(str(error))
                raise
            except plugins.FAILURES as error:
                with contextlib.suppress(OSError, InputError):  # a full disk or a damaged chunk stops this too
                    stored.end(error=plugins.blame(error), traceback=traceback.format_exc())
                raise
        rows = store.table(job.config, stored.rows)
    return rows[rows["episode"] < job.options.episodes]


def batches(job: Job, episodes: Sequence[int], progress: bool = False, record: bool = True) -> Iterator[Batch]:
    """Fly these episodes of a job, in batches of even size."""
    if job.refusal:
        raise job.refusal
    if not episodes:
        return
    title = f"{job.typed or job.labels[0]} on {job.labels[1]}"
    # The bars of several workers would overwrite each other.
    drawn = progress and sys.stderr.isatty() and multiprocessing.current_process().name == "MainProcess"
    if progress and not drawn:
        log.info("%s: running %d episodes", title, len(episodes))
    with (
        enough_memory(),
        machine.share_of_cores(job.options.threads, for_torch=job.backend != "fused") as rebalance,
        tqdm(total=len(episodes), desc=title, unit=" episodes", disable=not drawn) as bar,
    ):

        def tick(finished: int) -> None:
            rebalance()
            bar.update(finished)

        size = job.batch_size(_warm_up(job, episodes[0]))
        if job.options.batch_size is None:
            size = math.ceil(len(episodes) / math.ceil(len(episodes) / size))
        for first in range(0, len(episodes), size):
            part = episodes[first : first + size]
            recorded = [episode for episode in part if record and job.records(episode)]
            batch = fly(job.controller, job.env, job.options.seed, part, recorded, tick)
            batch.recording["y_down"] = np.array(getattr(job.env.generator, "y_down", False))
            yield batch


def _flown_by_other_code(job: Job) -> bool:
    """Whether a folder beside the job's differs from it only in the code's digest, with which their names end."""
    return any(path != job.folder for path in job.folder.parent.glob(job.folder.name.rpartition("-")[0] + "-*"))


def _warm_up(job: Job, episode: int) -> float:
    """Take one step, so that compiling stays out of the timings. Returns the controller's bytes per agent."""
    simulator = Simulator(job.env, job.options.seed, [episode])
    job.controller.reset(task := simulator.task())
    if not simulator.done:
        simulator.step(job.controller.act(simulator.observe()))
    return job.controller.bytes_per_agent(task)
