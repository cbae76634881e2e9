"""Fly a suite's entrants, publish the tables in results/, and write the episodes that `safeswarm bench` ships."""

import argparse
import contextlib
import functools
import json
import logging
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from ...core import signals
from ...core.checked import unknown
from ...core.errors import InputError, NotApplicable
from .. import plugins
from ..config import override
from ..console import program
from ..job import Job
from ..report.ranking import ranking
from ..runner import execute
from ..storage.files import write_atomically
from ..storage.load import load, load_jobs
from ..storage.merge import merge
from ..storage.study import StoredJob
from ..suites import rows
from ..suites.fingerprint import difference, fingerprint
from ..suites.suite import Entrant, Suite
from ..tuning.tuned_config import provenance
from .publish import publish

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
) -> None:
    """Fly what `runs` lacks, in `jobs` processes, and publish all entrants but those in `skip`.

    An entrant whose code has changed is flown again, unless `keep` names it or is ["all"]. The results then say so.
    """
    suite = _suite(name)
    skip = _entrant_keys(suite, skip)
    keep = list(suite.entrants) if "all" in keep else _entrant_keys(suite, keep)
    entrants = {key: entrant for key, entrant in suite.entrants.items() if key not in skip}
    cells = {
        (scene, key): job
        for key, entrant in entrants.items()
        for scene, job in zip(suite.scenes, _jobs(suite, entrant, runs, weights), strict=True)
    }
    fingerprints = _fingerprints(suite, {scene: job for (scene, _), job in cells.items()}, runs)

    earlier = load([runs]).jobs if keep and any(runs.glob("*/meta.json")) else []
    found = {cell: _finished(job, earlier) for cell, job in cells.items() if cell[1] in keep}
    kept = {cell: folder for cell, folder in found.items() if folder != cells[cell].folder}
    due = sorted((cell for cell in cells if cell not in kept), key=lambda cell: cell[0])
    with _pool(jobs) as pool:
        outcomes = (pool.map if jobs > 1 else map)(functools.partial(_fly, name), [cells[cell].config for cell in due])
        for (scene, key), outcome in zip(due, outcomes, strict=True):
            log.info("%s on %s: %s", key, scene, outcome)

    stored = {cell: load_jobs([kept.get(cell, job.folder)]).jobs[0] for cell, job in cells.items()}
    study = merge([rows.as_cell(job, k, entrants[k].episodes, entrants[k].typed) for (_, k), job in stored.items()])
    tuning = {key: provenance(entrant.controller) for key, entrant in entrants.items()}
    note = _note(suite, tuning, sorted({key for _, key in kept}))
    publish(study, results / suite.results, ranking(study.as_typed()).index[0], note)
    rows.write(suite, study.jobs, tuning, fingerprints)


def _entrant_keys(suite: Suite, names: Sequence[str]) -> list[str]:
    """The keys of entrants, which are named by their key or by their controller."""
    keys = {entrant.controller: key for key, entrant in suite.entrants.items()} | {key: key for key in suite.entrants}
    for name in set(names) - keys.keys():
        raise unknown("entrant", name, keys)
    return [keys[name] for name in names]


def _jobs(suite: Suite, entrant: Entrant, runs: Path, weights: Path | None) -> list[Job]:
    """An entrant's job on each scene."""
    overrides = [*entrant.overrides, f"episodes={entrant.episodes}", "record=2", "threads=1", "device=cpu"]
    if entrant.weights and weights:
        overrides.append(override("controller.weights", weights.resolve()))
    return [suite.job(config | {"out": str(runs)}) for config in suite.configs(overrides, suite.scenes)]


@contextlib.contextmanager
def _pool(size: int) -> Iterator[ProcessPoolExecutor]:
    """Workers, which start only when they are used. A stop ends them, where they would go on to their next jobs."""
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(size, multiprocessing.get_context("spawn")) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _fingerprints(suite: Suite, jobs: dict[str, Job], runs: Path) -> dict[str, Any]:
    """Each scene's fingerprint. `runs` keeps them too, so that all its episodes are of the same scenes."""
    episodes, path = max(entrant.episodes for entrant in suite.entrants.values()), runs / "fingerprints.json"
    found = {scene: fingerprint(job.env, suite.seed, episodes) for scene, job in jobs.items()}
    if path.exists() and (where := difference(json.loads(path.read_bytes()), found)):
        raise InputError(f"{runs} holds other scenes ({where}): delete it, and raise the version of {suite}")
    runs.mkdir(parents=True, exist_ok=True)
    write_atomically(path, json.dumps(found).encode())
    return found


def _finished(job: Job, earlier: Sequence[StoredJob]) -> Path:
    """The folder of this job as any code finished it: the present code's, or else the latest. If none did, its own."""

    def settings(config: dict[str, Any]) -> list[Any]:
        controller = config["controller"]
        return [controller | {"search": None}, list(controller.get("filters") or ()), config["env"], config["seed"]]

    done = (old for old in earlier if old.refusal or old.status == "finished")
    alike = [old for old in done if settings(old.config) == settings(job.config)]
    folders = [old.folder for old in alike if old.config["episodes"] >= job.options.episodes]
    return max(folders, key=lambda f: (f == job.folder, (f / "meta.json").stat().st_mtime), default=job.folder)


@signals.watched()
def _fly(name: str, config: dict[str, Any]) -> str:
    """Returns the outcome in words. The job's folder tells of a failure too, and then nothing is published."""
    try:
        execute(_suite(name).job(config))
    except NotApplicable:
        return "not applicable"
    except plugins.FAILURES as error:
        return f"failed: {plugins.blame(error)}"
    return "done"


def _note(suite: Suite, tuning: dict[str, str], kept: Sequence[str]) -> str:
    """The first paragraph of the results: what each entrant got."""

    def names(keys: Any) -> str:
        return ", ".join(f"`{suite.entrants[key].controller}`" for key in keys)

    entrants = {key: suite.entrants[key] for key in tuning}
    text = [f"The [suite](../../docs/bench.md) is {suite}: {suite.episodes} episodes a scene on seed {suite.seed}."]
    for count in sorted({entrant.episodes for entrant in entrants.values()} - {suite.episodes}):
        text.append(f"With {count} episodes: {names(k for k, e in entrants.items() if e.episodes == count)}.")
    for worn in dict.fromkeys(tuple(entrant.filters) for entrant in entrants.values() if entrant.filters):
        wearers = names(key for key, entrant in entrants.items() if tuple(entrant.filters) == worn)
        text.append(f"Behind `{'`, `'.join(worn)}`: {wearers}.")
    untuned = names(key for key, budget in tuning.items() if not budget)
    text.append("Settings were [tuned](../../docs/tuning.md#the-leaderboard) on the standard scenes")
    text[-1] += f", but for the defaults of {untuned}." if untuned else "."
    if kept:
        text.append(f"Flown before the last change to code that they import: {names(kept)}.")
    return " ".join(text)


@program
def main() -> None:
    """Run it from the command line."""
    parser = argparse.ArgumentParser("python -m safeswarm.benchmark.studies.leaderboard", description=__doc__)
    parser.add_argument("name", metavar="SUITE")
    parser.add_argument("runs", type=Path)
    parser.add_argument("--results", type=Path, default=Path("results"))
    parser.add_argument("--jobs", type=int, default=1, choices=range(1, 257), metavar="N", help="processes")
    for flag, text in (("skip", "entrants to leave out"), ("keep", "entrants, or all, not to fly again for new code")):
        parser.add_argument(f"--{flag}", type=lambda names: names.split(","), default=[], metavar="A,B", help=text)
    parser.add_argument("--weights", type=Path, help="for the entrant that needs them")
    remake(**vars(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())
