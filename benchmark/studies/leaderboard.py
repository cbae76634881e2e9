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
from ..commands.tune import provenance
from ..config import override
from ..console import any_console
from ..job import Job
from ..report.ranking import ranking
from ..runner import execute
from ..storage import load, store
from ..suites import rows
from ..suites.fingerprint import difference, fingerprint
from ..suites.suite import Suite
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
    keys = {entrant.controller: key for key, entrant in suite.entrants.items()} | {key: key for key in suite.entrants}
    skip, keep = ([keys.get(name, name) for name in names] for names in (skip, keep))
    for key in (set(skip) | set(keep) - {"all"}) - suite.entrants.keys():
        raise unknown("entrant", key, keys)
    entrants = {key: entrant for key, entrant in suite.entrants.items() if key not in skip}
    cells: dict[tuple[str, str], Job] = {}
    for key, entrant in entrants.items():
        overrides = [*entrant.overrides, f"episodes={entrant.episodes}", "record=2", "threads=1", "device=cpu"]
        if entrant.weights and weights:
            overrides.append(override("controller.weights", weights.resolve()))
        for scene, config in zip(suite.scenes, suite.configs(overrides, suite.scenes), strict=True):
            cells[scene, key] = suite.job(config | {"out": str(runs)})
    fingerprints = _fingerprints(suite, {scene: job for (scene, _), job in cells.items()}, runs)

    folders = {cell: job.folder for cell, job in cells.items()}
    earlier = load.load([runs]).jobs if keep and any(runs.glob("*/meta.json")) else []
    for cell, job in cells.items():
        if {"all", cell[1]} & set(keep):
            folders[cell] = _finished(job, earlier) or job.folder
    kept = sorted({cell[1] for cell, job in cells.items() if folders[cell] != job.folder})
    due = sorted((cell for cell in cells if folders[cell] == cells[cell].folder), key=lambda cell: cell[0])
    with _pool(jobs) as pool:
        fly = functools.partial(_fly, name)
        for cell, error in zip(due, (pool.map if jobs > 1 else map)(fly, [cells[c].config for c in due]), strict=True):
            log.info("%s on %s: %s", cell[1], cell[0], error or "done")

    stored = {cell: load.load_jobs([folder]).jobs[0] for cell, folder in folders.items()}
    study = load.merge(
        [rows.as_cell(job, k, entrants[k].episodes, entrants[k].typed) for (_, k), job in stored.items()]
    )
    tuning = {key: provenance(entrant.controller) for key, entrant in entrants.items()}
    publish(study, results / suite.results, ranking(study.as_typed()).index[0], _note(suite, tuning, kept))
    rows.write(suite, study.jobs, tuning, fingerprints)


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
    store.write_atomically(path, json.dumps(found).encode())
    return found


def _finished(job: Job, earlier: Sequence[load.Job]) -> Path | None:
    """The folder of this job as any code finished it: the present code's, or else the latest."""

    def settings(config: dict[str, Any]) -> list[Any]:
        return [config["controller"] | {"search": None}, config["env"], config["seed"]]

    done = (old for old in earlier if old.refusal or old.status == "finished")
    alike = [old for old in done if settings(old.config) == settings(job.config)]
    folders = [old.folder for old in alike if old.config["episodes"] >= job.options.episodes]
    return max(folders, key=lambda f: (f == job.folder, (f / "meta.json").stat().st_mtime), default=None)


def _fly(name: str, config: dict[str, Any]) -> str:
    """Returns what went wrong, or nothing. The job's folder says so too, and then nothing is published."""
    try:
        with signals.watched():
            execute(_suite(name).job(config))
    except NotApplicable:
        return "not applicable"
    except Exception as error:
        return f"failed: {plugins.blame(error)}"
    return ""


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
    text += [f"Flown before the last change to code that they import: {names(kept)}."] * bool(kept)
    return " ".join(text)


@any_console()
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
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    try:
        sys.exit(signals.as_command(lambda: remake(**vars(parser.parse_args()))))
    except InputError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
