"""`safeswarm bench`: one controller on a suite, ranked among the episodes that its rivals have already flown."""

import contextlib
import logging
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...core import threads
from ...core.checked import Count, check, unknown
from ...core.errors import InputError, NotApplicable
from .. import arguments, naming, plugins
from ..job import Job
from ..pool import Pool
from ..runner import execute
from ..storage import files, store
from ..suites import rows
from ..suites.fingerprint import difference, fingerprint
from ..suites.rows import Published
from ..suites.standings import write_standings
from ..suites.suite import Leg, Suite
from ..tuning.tuned_config import provenance

log = logging.getLogger("safeswarm")

_OWN = ("suite", "track", "episodes", "env", "out")
#: The keys of `safeswarm run` that leave a suite's scenes and noise alone.
_FREE = ("controller", "filter", "cost", "device", "backend", "threads", "batch_size", "record")
_CASES_A_PROCESS = 20  # for fewer, starting one is not worth its time and memory


def main(argv: list[str]) -> int:
    """Returns 1 if the controller raised an error on some scene."""
    args = arguments.bench(argv)
    reason = ", as a suite fixes its scenes and seed"
    controller, own, overrides = arguments.one_controller("bench", args, _OWN, _FREE, reason)
    suite = Suite.named(own.get("suite", "standard"), own.get("track", "open"))
    out = Path(own.get("out", "runs/bench")).expanduser()
    published = rows.read(suite)
    legs = _legs(suite, check("episodes", own.get("episodes", suite.episodes), Count), own.get("env"))

    jobs = _jobs(suite, legs, controller, overrides, out)
    folder = out / f"bench-{suite.board}"
    files.make_folder(folder)
    for job, leg in zip(jobs, legs, strict=True):
        _verify(job, leg, suite, published)
    if suite.of_cases:
        log.info("%s on %s: %d cases", jobs[0].typed, suite, len(jobs))
        _fly_cases(jobs)
    else:
        for job in jobs:
            _fly(job, progress=True)
    return write_standings(suite, published, jobs, _tuning(controller, overrides, suite, published), folder)


def _legs(suite: Suite, episodes: int, chosen: str | None) -> list[Leg]:
    """Of the scenes that `env=` names, or of all."""
    if episodes > suite.most_episodes:
        raise InputError(f"episodes: no rival flew more than {suite.episodes} of a scene of {suite}, got {episodes}")
    if episodes > suite.episodes:
        log.warning("the rivals flew %d episodes of each scene, so only those are ranked", suite.episodes)
    scenes = chosen.split(",") if chosen else suite.scenes
    for scene in set(scenes) - set(suite.scenes):
        raise unknown(f"scene of {suite}", scene, suite.scenes)
    return [leg for leg in suite.legs(range(episodes)) if leg.env["name"] in scenes]


def _jobs(suite: Suite, legs: Sequence[Leg], controller: str, overrides: Sequence[str], out: Path) -> list[Job]:
    """Cases share one config, as composing one for each would take longer than most flights."""
    words, typed = [f"controller={controller}", *overrides], naming.typed(controller, overrides)
    shared = suite.config(words) if suite.of_cases else None
    return [suite.job((shared or suite.config(words, leg.label)) | {"out": str(out)}, leg, typed) for leg in legs]


def _verify(job: Job, leg: Leg, suite: Suite, published: Published) -> None:
    found = fingerprint(job.env, job.options.seed, min(job.options.episodes, suite.episodes))
    if where := difference(published.fingerprints.get(leg.label), found, leg.label):
        raise InputError(
            f"the scenes here are not those that the rivals of {suite} flew, so no rank would hold. The first "
            f"difference is in: {where}. Undo any change to safeswarm's scenes, or run `{suite.command}`"
        )


def _fly_cases(jobs: Sequence[Job]) -> None:
    """A case has too few agents to fill the cores, so workers take those that this process has not yet reached.

    One that a worker does not finish is flown here, where its error is shown.
    """
    with Pool(count := _worker_count(jobs)) as pool:
        offers = {job: pool.submit(_stored_by_worker, job.config, job.typed) for job in jobs if count}
        for job in tqdm(jobs, unit=" cases", disable=not sys.stderr.isatty()):
            if job not in offers or offers[job].cancel():
                _fly(job)
        for job, offer in offers.items():
            if not offer.cancelled() and (offer.exception() or offer.result() != job.folder):
                _fly(job)


def _worker_count(jobs: Sequence[Job]) -> int:
    """One for each further core. There are none with `threads=`, or on a GPU."""
    if any(job.options.threads or job.device.type != "cpu" for job in jobs):
        return 0
    return max(0, min(threads.cores(), len(jobs) // _CASES_A_PROCESS) - 1)


def _stored_by_worker(config: Mapping[str, Any], typed: str) -> Path | None:
    """The folder in which this job has been finished or refused."""
    try:
        job = Job(config, keep_refusal=True, typed=typed)
        with contextlib.suppress(NotApplicable):
            execute(job)
    except plugins.FAILURES:
        return None
    return job.folder


def _fly(job: Job, progress: bool = False) -> None:
    """The job's folder keeps a refusal or an error, for the report to show."""
    try:
        execute(job, progress)
    except NotApplicable:
        pass
    except plugins.FAILURES as error:
        if isinstance(error, OSError) or store.complaint(job.folder) != plugins.blame(error):
            raise  # the disk or the folder is at fault, and not the controller
        log.warning("error: %s on %s failed: %s", *job.labels, plugins.blame(error))


def _tuning(given: str, overrides: Sequence[str], suite: Suite, published: Published) -> list[str]:
    """Whether the entry was tuned, and how the rivals were."""
    changes = " ".join(text for text in overrides if text.lstrip("+~").startswith(("controller", "filter", "cost")))
    budget = provenance(given)
    own = f"was tuned: {budget}" if budget else "was not tuned by `safeswarm tune`."
    notes = [f"The entry, {given}, {own}" + (f" On the command line it got {changes}." if changes else "")]
    for budget in (budgets := dict.fromkeys(published.tuning.values())):
        names = ", ".join(key for key, its in published.tuning.items() if its == budget) if len(budgets) > 1 else "all"
        notes.append(f"Rivals tuned ({names}): {budget}" if budget else f"Rivals not tuned: {names}.")
    start = f"The rivals' searches were on the {suite.tuned_on} track, and started from earlier tuned settings"
    return [*notes, f"{start}, as docs/tuning.md tells."]
