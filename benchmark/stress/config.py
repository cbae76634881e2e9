"""From a command line's words to the scenes to search, and the workers that fly them."""

import contextlib
import hashlib
import json
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ...core import locks, threads
from ...core.checked import check
from ...envs import Env, InputError, Simulator
from ..config import Composer
from ..config.values import identity
from ..job import Job, Natural
from ..storage.digest import code_digest
from ..storage.files import make_folder
from .spaces import Cases, Neighbourhood, Space, first_scene
from .trials import Trial
from .workers import Journal, Workers

log = logging.getLogger("safeswarm")

CONTROLLER_KEYS = ("controller", "filter", "cost", "device", "backend")
_MOST_WORKERS = 8  # by default, as each holds its own torch


class Setup:
    """Making one checks all that can be checked before any flight.

    `controller` holds the overrides that give the controller alone.
    """

    def __init__(self, choice: str, overrides: Sequence[str]) -> None:
        self.config = config = compose(choice, overrides)
        self.seed = check("seed", config["seed"], Natural)
        keys = [word.partition("=")[0].lstrip("+~") for word in overrides]
        own = [word for word, key in zip(overrides, keys, strict=True) if re.split("[./@]", key)[0] in CONTROLLER_KEYS]
        self.controller = [f"controller={choice}", *own]

        pinned = [key.removeprefix("env.") for key in keys if key.startswith("env.") or key == "model"]
        whole_family = config["env"].get("type") == "wide" and "case" not in pinned
        self.space: Space = Cases(config, pinned) if whole_family else Neighbourhood(config, pinned)
        self._job = Job(config, env=Env(**dict(first_scene(self.space))), keep_refusal=True)
        Simulator(self._job.env, self.seed, [0])  # what it refuses is bad input, and no failure of the controller

    @contextlib.contextmanager
    def workers(self, out: Path) -> Iterator[Workers]:
        """They keep their trials in `out`, and fly none of those again."""
        make_folder(folder := out / "trials")
        count = self._job.options.threads or min(threads.cores(), _MOST_WORKERS)
        with locks.alone(folder / ".lock", out):
            if len(journal := Journal(folder / f"{self._digest()}.jsonl")):
                log.info("%d trials of this controller are already stored", len(journal))
            with Workers(self.config, count, journal) as workers:
                yield workers

    def _digest(self) -> str:
        """Of all that decides an outcome, beside the trial itself."""
        job = self._job
        about = [identity(job.config), job.code_digest, code_digest([Trial]), job.options.device, job.options.backend]
        return hashlib.sha256(json.dumps(about).encode()).hexdigest()[:16]


def compose(choice: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The config of `controller=choice`, by default on `wide`."""
    composer = Composer()
    scene = [] if any(word.startswith("env=") for word in overrides) else ["env=wide"]
    prepared = composer.prepare([f"controller={choice}", *scene, *overrides])
    try:
        (config,) = composer.sweep(prepared, multirun=False)
    except InputError as error:
        raise InputError(str(error).replace("add -m", "stress takes one value of each key")) from None
    return config | {"out": None}
