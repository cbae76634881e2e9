"""`safeswarm bench`: one controller on a suite, ranked among the episodes that its rivals have already flown."""

import logging
from collections.abc import Sequence
from pathlib import Path

from ...core.checked import Count, check, unknown
from ...core.errors import InputError, NotApplicable
from .. import arguments, naming, plugins
from ..job import Job
from ..runner import execute
from ..storage import files, store
from ..suites import rows
from ..suites.fingerprint import difference, fingerprint
from ..suites.rows import Published
from ..suites.standings import write_standings
from ..suites.suite import Suite
from ..tuning.tuned_config import provenance

log = logging.getLogger("safeswarm")

_OWN = ("suite", "episodes", "env", "out")
#: The keys of `safeswarm run` that leave a suite's scenes and noise alone.
_FREE = ("controller", "filter", "cost", "device", "backend", "threads", "batch_size", "record")


def main(argv: list[str]) -> int:
    """Returns 1 if the controller raised an error on some scene."""
    args = arguments.bench(argv)
    reason = ", as a suite fixes its scenes and seed"
    controller, own, overrides = arguments.one_controller("bench", args, _OWN, _FREE, reason)
    suite, out = Suite.named(own.get("suite", "standard")), Path(own.get("out", "runs/bench")).expanduser()
    published = rows.read(suite)
    episodes = check("episodes", own.get("episodes", suite.episodes), Count)
    if episodes > (most := max(len(job.rows) for job in published.jobs)):
        raise InputError(f"episodes: no rival flew more than {most} of a scene of {suite}, got {episodes}")
    scenes = list(dict.fromkeys(own["env"].split(","))) if "env" in own else suite.scenes
    for scene in set(scenes) - set(suite.scenes):
        raise unknown(f"scene of {suite}", scene, suite.scenes)

    configs = suite.configs([f"controller={controller}", *overrides, f"episodes={episodes}"], scenes)
    jobs = [suite.job(config | {"out": str(out)}, naming.typed(controller, overrides)) for config in configs]
    folder = out / f"bench-{suite.name}"
    files.make_folder(folder)
    for job in jobs:
        _verify(job, suite, published)
    for job in jobs:
        _fly(job)
    return write_standings(suite, published, jobs, _tuning(controller, overrides, suite, published), folder)


def _verify(job: Job, suite: Suite, published: Published) -> None:
    scene = job.labels[1]
    found = fingerprint(job.env, suite.seed, job.options.episodes)
    if where := difference(published.fingerprints.get(scene), found, scene):
        raise InputError(
            f"the scenes here are not those that the rivals of {suite} flew, so no rank would hold. The first "
            f"difference is in: {where}. Undo any change to safeswarm's scenes, or run `make {suite.results}`"
        )


def _fly(job: Job) -> None:
    """The job's folder keeps a refusal or an error, for the report to show."""
    try:
        execute(job, progress=True)
    except NotApplicable:
        pass
    except plugins.FAILURES as error:
        if isinstance(error, OSError) or store.complaint(job.folder) != plugins.blame(error):
            raise  # the disk or the folder is at fault, and not the controller
        log.error("error: %s on %s failed: %s", *job.labels, plugins.blame(error))


def _tuning(given: str, overrides: Sequence[str], suite: Suite, published: Published) -> list[str]:
    """Whether the entry was tuned, and how the rivals were."""
    changes = " ".join(text for text in overrides if text.lstrip("+~").startswith(("controller", "filter", "cost")))
    budget = provenance(given)
    own = f"was tuned: {budget}" if budget else "was not tuned by `safeswarm tune`."
    notes = [f"The entry, {given}, {own}" + (f" On the command line it got {changes}." if changes else "")]
    choices = {key: entrant.controller for key, entrant in suite.entrants.items()}
    for budget in dict.fromkeys(published.tuning.values()):
        names = ", ".join(choices.get(key, key) for key, its in published.tuning.items() if its == budget)
        notes.append(f"Rivals tuned ({names}): {budget}" if budget else f"Rivals not tuned: {names}.")
    return notes
