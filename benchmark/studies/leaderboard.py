"""Fly a suite's entrants on one track, write the episodes that `safeswarm bench` ships, and publish them."""

import functools
import json
import logging
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ...core import signals
from ...core.checked import unknown
from ...core.errors import InputError, NotApplicable
from .. import plugins
from ..console import program
from ..job import Job
from ..runner import execute
from ..storage.files import write_atomically
from ..storage.load import load, load_jobs
from ..storage.merge import merge
from ..storage.study import StoredJob
from ..suites import rows
from ..suites.fingerprint import difference, fingerprint
from ..suites.suite import Leg, Suite
from ..tuning.tuned_config import provenance
from .board_arguments import board_parser
from .pages import boards
from .processes import mapping_in

log = logging.getLogger("safeswarm")
_suite = functools.cache(Suite.named)  # so that each process draws a layout once


def remake(
    name: str,
    runs: Path,
    results: Path,
    jobs: int = 1,
    skip: Sequence[str] = (),
    keep: Sequence[str] = (),
    weights: Path | None = None,
    track: str = "open",
) -> None:
    """Fly what `runs` lacks, in `jobs` processes, and publish all entrants but those in `skip`.

    An entrant whose code has changed is flown again, unless `keep` names it or is ["all"]. The results then say so.
    """
    suite = _suite(name, track)
    skip = _entrant_keys(suite, skip)
    keep = list(suite.entrants) if "all" in keep else _entrant_keys(suite, keep)
    configs = {key: _config(suite, given, runs, weights) for key, given in suite.entrants.items() if key not in skip}
    legs = {leg.label: leg for leg in suite.legs(range(suite.episodes))}
    cells = {(label, key): suite.job(config, leg) for label, leg in legs.items() for key, config in configs.items()}
    fingerprints = _fingerprints(suite, {label: job for (label, _), job in cells.items()}, runs)

    earlier = load([runs]).jobs if keep and any(runs.glob("*/meta.json")) else []
    found = {cell: _finished(job, earlier) for cell, job in cells.items() if cell[1] in keep}
    kept = {cell: folder for cell, folder in found.items() if folder != cells[cell].folder}
    due = [cell for cell in cells if cell not in kept]
    with mapping_in(jobs) as each:
        flights = [configs[key] for _, key in due], [legs[label] for label, _ in due]
        outcomes = each(functools.partial(_fly, name, track), *flights)
        for (label, key), outcome in zip(due, outcomes, strict=True):
            log.info("%s on %s: %s", key, label, outcome)

    named = []
    for key in configs:
        own = {label: cells[label, key] for label in legs}
        named += _stored(suite, key, own.values(), [kept.get((label, key), job.folder) for label, job in own.items()])
    if problems := merge(named).problems:
        raise InputError("\n".join(problems))
    tuning = {key: provenance(suite.entrants[key]) for key in configs}
    rows.write(suite, rows.Published(named, tuning, fingerprints, sorted({key for _, key in kept})))
    boards.write(results / "leaderboard")


def _stored(suite: Suite, key: str, jobs: Iterable[Job], folders: Iterable[Path]) -> list[StoredJob]:
    """An entrant's jobs as they ship, each read from its folder."""
    named = [rows.as_cell(job, key, suite.episodes, suite.entrants[key]) for job in map(_read, folders)]
    return rows.with_forfeits(named, list(jobs)) if suite.of_cases else named


def _read(folder: Path) -> StoredJob:
    return load_jobs([folder]).jobs[0]


def _entrant_keys(suite: Suite, names: Sequence[str]) -> list[str]:
    """The keys of entrants, which are named by their key, by their setting here or by their released one."""
    keys = {name: key for key, given in suite.entrants.items() for name in (key, given, f"leaderboard/{key}")}
    for name in set(names) - keys.keys():
        raise unknown("entrant", name, suite.entrants)
    return [keys[name] for name in names]


def _config(suite: Suite, given: str, runs: Path, weights: Path | None) -> dict[str, Any]:
    overrides = [f"controller={given}", "record=0", "threads=1", "device=cpu"]
    config = suite.config(overrides)
    if weights and "weights" in config["controller"]:
        config["controller"]["weights"] = str(weights.resolve())
    return config | {"out": str(runs)}


def _fingerprints(suite: Suite, jobs: dict[str, Job], runs: Path) -> dict[str, Any]:
    """Each leg's fingerprint. `runs` keeps them too, so that all its episodes are of the same scenes."""
    found = {label: fingerprint(job.env, job.options.seed, job.options.episodes) for label, job in jobs.items()}
    path = runs / "fingerprints.json"
    if path.exists() and (where := difference(json.loads(path.read_bytes()), found)):
        raise InputError(f"{runs} holds other scenes ({where}): delete it, and raise the version of {suite}")
    runs.mkdir(parents=True, exist_ok=True)
    write_atomically(path, json.dumps(found).encode())
    return found


def _finished(job: Job, earlier: Sequence[StoredJob]) -> Path:
    """The folder of this job as any code finished it: the present code's, or else the latest. If none did, its own."""

    def settings(config: dict[str, Any]) -> list[Any]:
        controller = config["controller"]
        return [config["seed"], config["env"], controller | {"search": None}, list(controller.get("filters") or ())]

    done, wanted = (old for old in earlier if old.refusal or old.status == "finished"), settings(job.config)
    alike = [old for old in done if settings(old.config) == wanted]
    folders = [old.folder for old in alike if old.config["episodes"] >= job.options.episodes]
    return max(folders, key=lambda f: (f == job.folder, (f / "meta.json").stat().st_mtime), default=job.folder)


@signals.watched()
def _fly(name: str, track: str, config: dict[str, Any], leg: Leg) -> str:
    """Returns the outcome in words. The job's folder tells of a failure too, and then nothing is published."""
    try:
        execute(_suite(name, track).job(config, leg))
    except NotApplicable:
        return "not applicable"
    except plugins.FAILURES as error:
        return f"failed: {plugins.blame(error)}"
    return "done"


@program
def main() -> None:
    """Run it from the command line."""
    lists = {"skip": "entrants to leave out", "keep": "entrants, or all, not to fly again for new code"}
    parser = board_parser("leaderboard", __doc__, **lists)
    parser.add_argument("--results", type=Path, default=Path("results"))
    parser.add_argument("--weights", type=Path, help="for an entrant that takes `controller.weights`")
    remake(**vars(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())
