"""`safeswarm bench`: one controller on a suite, ranked among the episodes that its rivals have already flown."""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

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
from ..suites.suite import Leg, Suite
from ..tuning.tuned_config import provenance

log = logging.getLogger("safeswarm")

_OWN = ("suite", "track", "episodes", "env", "out")
#: The keys of `safeswarm run` that leave a suite's scenes and noise alone.
_FREE = ("controller", "filter", "cost", "device", "backend", "threads", "batch_size", "record")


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
    _fly_all(jobs, suite)
    return write_standings(suite, published, jobs, _tuning(controller, overrides, published), folder)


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


def _fly_all(jobs: Sequence[Job], suite: Suite) -> None:
    """Each job shows its progress, but where each is a single case, they share one bar."""
    if suite.of_cases:
        log.info("%s on %s: %d cases", jobs[0].typed, suite, len(jobs))
    for job in tqdm(jobs, unit=" cases", disable=not (suite.of_cases and sys.stderr.isatty())):
        _fly(job, progress=not suite.of_cases)


def _fly(job: Job, progress: bool) -> None:
    """The job's folder keeps a refusal or an error, for the report to show."""
    try:
        execute(job, progress)
    except NotApplicable:
        pass
    except plugins.FAILURES as error:
        if isinstance(error, OSError) or store.complaint(job.folder) != plugins.blame(error):
            raise  # the disk or the folder is at fault, and not the controller
        log.warning("error: %s on %s failed: %s", *job.labels, plugins.blame(error))


def _tuning(given: str, overrides: Sequence[str], published: Published) -> list[str]:
    """Whether the entry was tuned, and how the rivals were."""
    changes = " ".join(text for text in overrides if text.lstrip("+~").startswith(("controller", "filter", "cost")))
    budget = provenance(given)
    own = f"was tuned: {budget}" if budget else "was not tuned by `safeswarm tune`."
    notes = [f"The entry, {given}, {own}" + (f" On the command line it got {changes}." if changes else "")]
    for budget in (budgets := dict.fromkeys(published.tuning.values())):
        names = ", ".join(key for key, its in published.tuning.items() if its == budget) if len(budgets) > 1 else "all"
        notes.append(f"Rivals tuned ({names}): {budget}" if budget else f"Rivals not tuned: {names}.")
    return [*notes, "The rivals' searches started from earlier tuned settings, as docs/tuning.md tells."]
