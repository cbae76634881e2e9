"""`safeswarm run`: checks every job of a sweep, lets Hydra launch them, and prints the comparison."""

import functools
import logging
import os
import sys
from pathlib import Path
from typing import Any

import yaml

from ...core import signals, threads
from ...core.errors import InputError, NotApplicable
from .. import arguments, console, plugins
from ..config import Composer, identity, plain, quote
from ..job import Job
from ..report import terminal_table
from ..runner import execute
from ..storage import files, load, store

log = logging.getLogger("safeswarm")

_Labels = dict[Path, tuple[str, str]]  # by a job's folder, the names of its controller and scene


def main(argv: list[str]) -> int:
    """Returns 1 if any job failed."""
    args = arguments.run(argv)
    composer = Composer(args.base, args.config_dir)
    overrides, multirun, configs = _plan(composer, composer.prepare(args.overrides), args.multirun)
    if args.cfg:
        utf8 = sys.stdout.encoding == "utf-8"  # in any other, YAML's own escapes keep the output a config that we read
        print(yaml.safe_dump_all(configs, sort_keys=False, allow_unicode=utf8), end="")
        return 0
    labels = _announce(configs, composer.typed)
    return _conclude(labels, _launch(composer, overrides, multirun, list(labels)))


def _announce(configs: list[dict[str, Any]], typed: dict[str, str]) -> _Labels:
    """Check every job, and then give each its folder. The jobs are not kept, as controllers may hold much memory."""
    if any(config["out"] is None for config in configs):
        raise InputError("out: needs a folder")
    made = (Job(config, keep_refusal=True, typed=typed.get(identity(config), "")) for config in configs)
    jobs = {job.folder: job for job in made if job.episodes}
    if not jobs:
        raise InputError(f"shard: {configs[0]['shard']} holds none of {configs[0]['episodes']} episodes")
    refusals = [job.refusal for job in jobs.values() if job.refusal]
    if len(refusals) == len(jobs):
        raise refusals[0]
    for note in dict.fromkeys(note for job in jobs.values() for note in job.env.template.notes):
        log.info("note: %s", note)
    for folder in jobs:
        files.make_folder(folder.parent)
    for job in jobs.values():
        store.announce(job.request)
    return {folder: job.labels for folder, job in jobs.items()}


def _conclude(labels: _Labels, launched: bool) -> int:
    """Print the table, and what became of each job that did not finish. Returns the exit code."""
    outs = list(dict.fromkeys(folder.parent for folder in labels))
    # If every job ran and yet a folder is empty, its worker gave that job another one.
    moved = [folder for folder in labels if launched and store.withdraw(folder)]
    for name in dict.fromkeys(labels[folder] for folder in moved):
        log.warning("%s on %s met other code, another map or another device when it started, and is kept apart", *name)
    complaints = {folder: text for folder in labels if folder not in moved and (text := store.complaint(folder))}
    try:
        print(terminal_table(outs if moved else list(labels)))
        print("\nStored in {0}. For figures and more: safeswarm report {0}".format(" ".join(map(str, outs))))
    except InputError as error:  # not one job is readable
        log.error("error: %s", error)
        return 1
    for folder, text in complaints.items():
        log.error("error: %s on %s did not finish: %s (%s)", *labels[folder], text, folder)
    if complaints or not launched:
        return 1
    if len(labels) == 1 and not moved and (refusal := load.load_jobs(labels).jobs[0].refusal):
        raise NotApplicable(refusal)
    return 0


def _plan(composer: Composer, overrides: list[str], multirun: bool) -> tuple[list[str], bool, list[dict[str, Any]]]:
    """The overrides to give Hydra, whether they are a multirun, and the config of each job."""
    given = {key: value for key, _, value in (text.partition("=") for text in overrides)}
    launcher = given.get("hydra/launcher")
    multirun |= launcher is not None  # Hydra would ignore it in a single run
    if launcher in plugins.configs("launcher"):
        overrides = [*overrides, f"+launcher={launcher}"]
    configs = composer.sweep(overrides, multirun)
    multirun |= composer.multirun

    counts = [config["shards"] for config in configs if config["shard"] is None]
    if any(type(count) is int and count > 1 for count in counts):
        if any(count != counts[0] for count in counts):
            raise InputError("shards: give one number, as it changes no result")
        overrides, multirun = _replaced(overrides, "shard", f"range({counts[0]})"), True
        configs = [config | {"shard": shard} for config in configs for shard in range(counts[0])]
    if launcher == "joblib" and "hydra.launcher.n_jobs" not in given:
        # joblib divides the cores among its workers, even among those that get no job.
        overrides = [*overrides, f"hydra.launcher.n_jobs={min(len(configs), threads.cores())}"]
    if isinstance(out := configs[0]["out"], str) and all(config["out"] == out for config in configs):
        # Hydra would take `~` for a folder's name, and read the clock again for `${now:...}`.
        overrides = _replaced(overrides, "out", quote(os.path.expanduser(out)))
    return overrides, multirun, configs


def _replaced(overrides: list[str], key: str, value: str) -> list[str]:
    return [*(text for text in overrides if not text.startswith(f"{key}=")), f"{key}={value}"]


def _launch(composer: Composer, overrides: list[str], multirun: bool, folders: list[Path]) -> bool:
    """Let Hydra run every job. Returns whether all went well."""
    submitit = multirun and "submitit" in composer.launcher
    named = functools.partial(task, typed=composer.typed)
    try:
        if submitit:
            from .workers import in_worker, supervised  # submitit is an extra

            with supervised(folders):
                composer.launch(functools.partial(in_worker, named), overrides, multirun)
        else:
            composer.launch(named, overrides, multirun)
    except (_JobError, ChildProcessError) as error:
        if submitit or not isinstance(error, _JobError):  # other workers have shown their errors themselves
            log.error("error: %s", error)
        return False
    except Exception as error:
        signals.check()
        if isinstance(error, InputError) or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        log.error("error: the launcher stopped: %s: %s", type(error).__name__, str(error).strip())
        return False
    return True


class _JobError(Exception):
    """Carries a job's failure from its worker. Hydra raises the first one, once all jobs have run."""


@signals.watched()
def task(config: Any, typed: dict[str, str]) -> None:
    """One job, in whatever process Hydra's launcher chose. `typed` is that of the `Composer`."""
    if not log.handlers:  # a worker
        console.log_to_stderr()
    try:
        values = plain(config)
        if (job := Job(values, keep_refusal=True, typed=typed.get(identity(values), ""))).episodes:
            execute(job, progress=True)
    except NotApplicable:
        log.info("%s on %s: not applicable", config.controller.get("name"), config.env.get("name"))
    except plugins.FAILURES as error:
        signals.check()
        message = f"{config.controller.get('name')} on {config.env.get('name')} failed: {plugins.blame(error)}"
        log.error("error: %s", message)
        raise _JobError(message) from None
