"""`safeswarm stress`: finds where one controller fails, and writes the smallest such scenes."""

import hashlib
import json
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ...core import locks, threads
from ...core.checked import check
from ...core.errors import InputError
from ...envs import Env, Simulator
from .. import arguments
from ..config import Composer
from ..config.values import identity
from ..job import Job, Natural
from ..report.formats import printable
from ..storage.digest import code_digest
from ..storage.files import make_folder, write_atomically
from ..stress import files
from ..stress.page import page
from ..stress.result import Result, stress
from ..stress.spaces import Cases, Neighbourhood, Space, first_scene
from ..stress.trials import Trial
from ..stress.workers import Journal, Workers

log = logging.getLogger("safeswarm")

BUDGET = 400
_OWN = ("budget", "out")
_CONTROLLER = ("controller", "filter", "cost", "device", "backend")
_FREE = (*_CONTROLLER, "env", "model", "seed", "threads")
_MOST_WORKERS = 8  # by default, as each holds its own torch


def main(argv: list[str]) -> int:
    """Returns 1 if an episode failed."""
    args = arguments.stress(argv)
    controller, own, overrides = arguments.one_controller("stress", args, _OWN, _FREE)
    budget = check("budget", own.get("budget", BUDGET), Annotated[int, Field(gt=0, le=10**5)])
    out = Path(own.get("out", "runs/stress")).expanduser()
    config = compose(controller, overrides)
    space = _space(config, overrides)
    job = Job(config, env=Env(**dict(first_scene(space))), keep_refusal=True)
    Simulator(job.env, job.options.seed, [0])  # what it refuses is bad input, and no failure of the controller
    words = [f"controller={controller}", *(word for word in overrides if _top_key(word) in _CONTROLLER)]

    make_folder(out / "trials")
    count = job.options.threads or min(threads.cores(), _MOST_WORKERS)
    with locks.alone(out / "trials" / ".lock", out), Workers(config, count, _journal(job, out)) as workers:
        result = stress(space, workers, job.options.seed, budget)
        files.write_scenarios([finding for group in result.groups for finding in group], out, words)
        write_atomically(out / "index.html", page(result, workers, out, words).encode(errors="backslashreplace"))
    print(*map(printable, _account(result, out)), sep="\n")
    return int(bool(result.search.failures))


def compose(controller: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The job's config, by default on `wide`."""
    composer = Composer()
    scene = [] if any(word.startswith("env=") for word in overrides) else ["env=wide"]
    prepared = composer.prepare([f"controller={controller}", *scene, *overrides])
    try:
        (config,) = composer.sweep(prepared, multirun=False)
    except InputError as error:
        raise InputError(str(error).replace("add -m", "stress takes one value of each key")) from None
    check("seed", config["seed"], Natural)
    return config | {"out": None}


def _top_key(word: str) -> str:
    return re.split("[.=]", word.lstrip("+~"))[0]


def _space(config: Mapping[str, Any], overrides: Sequence[str]) -> Space:
    keys = [word.partition("=")[0].lstrip("+~") for word in overrides]
    pinned = [key.removeprefix("env.") for key in keys if key.startswith("env.") or key == "model"]
    whole_family = config["env"].get("type") == "wide" and "case" not in pinned
    return (Cases if whole_family else Neighbourhood)(config, pinned)


def _journal(job: Job, out: Path) -> Journal:
    """Named by all that decides a trial's outcome, beside the trial itself."""
    about = [identity(job.config), job.code_digest, code_digest([Trial]), job.options.device, job.options.backend]
    journal = Journal(out / "trials" / f"{hashlib.sha256(json.dumps(about).encode()).hexdigest()[:16]}.jsonl")
    if len(journal):
        log.info("%d trials of this controller are already stored", len(journal))
    return journal


def _account(result: Result, out: Path) -> list[str]:
    lines = list(result.summary)
    for number, group in enumerate(result.groups, 1):
        lines += ["", f"{number}. {group[0].sentence}"]
        lines += [f"   {message}"] if (message := group[0].found.outcome.message) else []
        lines += [f"   {files.path_of(finding, out)}: fails {files.rate(finding)}" for finding in group]
    return [*lines, "", f"Wrote {out / 'index.html'}"]
