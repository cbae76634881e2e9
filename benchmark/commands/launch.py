"""`safeswarm run`: checks every job of a sweep, lets Hydra launch them, and prints the comparison."""

import argparse
import functools
import logging
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core import signals
from ...core.errors import InputError, NotApplicable
from .. import plugins

if TYPE_CHECKING:
    from ..config import Composer

log = logging.getLogger("safeswarm")

_EXAMPLES = """examples:
  safeswarm run controller=bas env=paper_cluttered episodes=100 seed=0 out=runs/first
  safeswarm run -m controller=oc_po,bas env=paper_simple controller.samples=128,512 out=runs/sweep
  safeswarm run controller=bas episodes=1000 shards=4 hydra/launcher=joblib out=runs/large
  safeswarm run controller=bas --cfg job          # every key, with its value
  safeswarm run runs/first/JOB/config.yaml out=runs/again

top-level keys:
"""


def _parse(argv: list[str]) -> argparse.Namespace:
    keys = (plugins.ROOT / "conf" / "job.yaml").read_text(encoding="utf-8").split("\n\n")[1]
    parser = argparse.ArgumentParser(
        "safeswarm run",
        description="Run controllers on scenes. `safeswarm list` names them.",
        epilog=_EXAMPLES + "\n".join(f"  {line}" for line in keys.splitlines()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides; a stored config may lead")
    parser.add_argument("-m", "--multirun", action="store_true", help="run every combination of the listed values")
    parser.add_argument("-c", "--cfg", nargs="?", const="job", choices=["job"], help="print the config and stop")
    parser.add_argument("--resolve", action="store_true", help=argparse.SUPPRESS)  # it always is
    parser.add_argument("-cd", "--config-dir", "-cp", "--config-path", type=Path, help="a folder of your own configs")
    parser.add_argument("-cn", "--config-name", help="a stored config in that folder to start from")
    args = parser.parse_intermixed_args(argv)
    if args.config_dir and not args.config_dir.is_dir():
        raise InputError(f"--config-dir: {args.config_dir} is not a folder")
    args.base = None
    if args.config_name:
        args.base, args.config_dir = Path(args.config_dir or ".", args.config_name).with_suffix(".yaml"), None
    elif args.overrides and args.overrides[0].endswith((".yaml", ".yml")) and Path(args.overrides[0]).is_file():
        args.base = Path(args.overrides.pop(0))
    return args


def main(argv: list[str]) -> int:
    """Returns 1 if any job failed."""
    args = _parse(argv)

    import yaml

    from ..config import Composer, identity
    from ..job import Job
    from ..report import terminal_table
    from ..storage import load, store

    composer = Composer(args.base, args.config_dir)
    overrides, multirun, configs = _plan(composer, composer.prepare(args.overrides), args.multirun)
    if args.cfg:
        utf8 = sys.stdout.encoding == "utf-8"  # in any other, YAML's own escapes keep the output a config that we read
        print(yaml.safe_dump_all(configs, sort_keys=False, allow_unicode=utf8), end="")
        return 0
    if any(config["out"] is None for config in configs):
        raise InputError("out: needs a folder")
    made = (Job(config, keep_refusal=True, typed=composer.typed.get(identity(config), "")) for config in configs)
    jobs = {job.folder: job for job in made if job.episodes}
    if not jobs:
        raise InputError(f"shard: {configs[0]['shard']} holds none of {configs[0]['episodes']} episodes")
    refusals = [job.refusal for job in jobs.values() if job.refusal]
    if len(refusals) == len(jobs):
        raise refusals[0]
    for note in dict.fromkeys(note for job in jobs.values() for note in job.env.template.notes):
        log.info("note: %s", note)
    outs = list(dict.fromkeys(folder.parent for folder in jobs))
    for out in outs:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"out: cannot use {out} as a folder: {error.strerror}") from None
    labels = {folder: job.labels for folder, job in jobs.items()}
    while jobs:  # each is let go, as its controller may hold much memory
        store.announce(jobs.popitem()[1])

    launched = _launch(composer, overrides, multirun, list(labels))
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
    if launched and not complaints and not moved and len(labels) == 1:
        for refusal in filter(None, load.load(list(labels)).cells["not_applicable"]):
            raise NotApplicable(refusal)
    return int(bool(complaints) or not launched)


def _plan(composer: "Composer", overrides: list[str], multirun: bool) -> tuple[list[str], bool, list[dict[str, Any]]]:
    """The overrides to give Hydra, whether they are a multirun, and the config of each job."""
    from ...core import threads
    from ..config import quote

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
        shards = f"shard=range({counts[0]})"
        overrides, multirun = [*(text for text in overrides if not text.startswith("shard=")), shards], True
        configs = [config | {"shard": shard} for config in configs for shard in range(counts[0])]
    if launcher == "joblib" and "hydra.launcher.n_jobs" not in given:
        # joblib divides the cores among its workers, even among those that get no job.
        overrides = [*overrides, f"hydra.launcher.n_jobs={min(len(configs), threads.cores())}"]
    if isinstance(out := configs[0]["out"], str) and all(config["out"] == out for config in configs):
        # Hydra would take `~` for a folder's name, and read the clock again for `${now:...}`.
        overrides = [
            *(text for text in overrides if not text.startswith("out=")),
            f"out={quote(os.path.expanduser(out))}",
        ]
    return overrides, multirun, configs


def _launch(composer: "Composer", overrides: list[str], multirun: bool, folders: list[Path]) -> bool:
    """Let Hydra run every job. Returns whether all went well."""
    submitit = multirun and "submitit" in composer.launcher
    named = functools.partial(task, typed=composer.typed)
    try:
        if submitit:
            from .workers import in_worker, supervised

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
def task(config: Any, typed: dict[str, str] | None = None) -> None:
    """One job, in whatever process Hydra's launcher chose. `typed` is that of the `Composer`."""
    from ..config import identity, plain
    from ..job import Job
    from ..runner import execute

    if not log.handlers:  # a worker
        log.handlers, log.propagate = [logging.StreamHandler()], False
        log.setLevel(logging.INFO)
    try:
        if (job := Job(plain(config), keep_refusal=True)).episodes:
            job.typed = (typed or {}).get(identity(plain(config)), "")
            execute(job, progress=True)
    except NotApplicable:
        log.info("%s on %s: not applicable", config.controller.get("name"), config.env.get("name"))
    except (Exception, SystemExit) as error:
        signals.check()
        message = f"{config.controller.get('name')} on {config.env.get('name')} failed: {plugins.blame(error)}"
        log.error("error: %s", message)
        raise _JobError(message) from None
