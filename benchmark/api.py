"""`run`, for Python programs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..controllers import Controller
from ..core import signals
from ..envs import Env, Generator, InputError, Scene
from . import parts
from .config import Composer, identity, override
from .job import Job
from .runner import execute


@signals.watched()
def run(
    controller: str | Controller = "bas",
    env: str | Scene | Generator | Env = "paper_cluttered",
    *,
    overrides: Mapping[str, Any] | Sequence[str] = (),
    out: str | Path | None = None,
    progress: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Run one controller on one environment, and return the episode table: a row an episode.

    Args:
        controller, env: anything that the command line takes for these keys, or an object.
        overrides: further keys, as `{"controller.samples": 512}` or `["controller.samples=512"]`.
        out: a folder below which to store the job, and from which to resume it. None stores nothing.
        progress: show a progress bar.
        options: the other top-level keys: `episodes`, `seed`, `batch_size`, `device`, `backend`, `record`, ...

    Raises:
        InputError: for a bad name, key or value, before any work.
    """
    return execute(make_job(controller, env, overrides, out=out, **options), progress)


def make_job(
    controller: str | Controller,
    env: str | Scene | Generator | Env,
    overrides: Mapping[str, Any] | Sequence[str] = (),
    **options: Any,
) -> Job:
    """The job that `run` would run."""
    if isinstance(env, Scene):
        env = Env(**{key: getattr(env, key) for key in Scene.model_fields if key in env.model_fields_set})
    elif isinstance(env, Generator):
        env = Env(env)
    texts = [override(*item) for item in overrides.items()] if isinstance(overrides, Mapping) else list(overrides)
    objects: dict[str, Any] = {}
    for side, value, base in (("controller", controller, Controller), ("env", env, Env)):
        if isinstance(value, str | Path):
            texts.insert(0, f"{side}={value}")
        elif not isinstance(value, base):
            raise InputError(f"{side}: expected a name or an instance of {base.__name__}, got {value!r}")
        else:
            objects[side] = value
            groups = ("model",) if side == "env" else ("cost", "filter")
            for key in (text.partition("=")[0].lstrip("+~") for text in texts):
                if key.split(".")[0] in (side, *groups) and key != f"{side}.name":
                    raise InputError(f"{key}: overrides do not apply to an object; set it on the object itself")
            named = value.generator if isinstance(value, Env) else value
            name = "scene" if named is None else type(named).__name__
            texts.insert(0, override(f"{side}.name", name))
    composer = Composer()
    config = composer.compose(composer.prepare(texts)) | {"out": None} | parts.describe(options)
    typed = "" if "controller" in objects else composer.typed.get(identity(config), "")
    for side, value in objects.items():
        config[side] = {"name": config[side]["name"], **parts.describe(value)}
    return Job(config, typed=typed, **objects)
