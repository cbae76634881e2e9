"""`safeswarm tune`: one Optuna study for each controller, all with the same scenes, episodes and number of trials."""

from collections.abc import Sequence
from pathlib import Path

from ...core import signals
from ...core.checked import Count, check
from ...envs import Env, InputError
from .. import arguments, naming
from ..storage.files import make_folder
from ..suites.suite import Suite
from ..tuning.study import Study

_DEFAULTS = {"controller": "", "env": "", "trials": "16", "episodes": "4", "out": "runs/tuned", "incumbents": ""}
_DEFAULTS |= {"suite": "", "track": "open"}


@signals.watched()
def tune(
    controllers: Sequence[str],
    envs: Sequence[str],
    *,
    out: str | Path,
    trials: int = 16,
    episodes: int = 4,
    overrides: Sequence[str] = (),
    incumbents: str | Path | None = None,
    suite: Suite | None = None,
) -> dict[str, Path | None]:
    """Tune each controller on all of `envs` at once, going on from the trials that `out` already holds.

    `overrides` are those of `safeswarm run`, such as `seed=1` or `env.agents=4`. `incumbents` is a folder of
    configs that an earlier study wrote, which are tried first and join the finalists. A `suite` takes the place of
    `envs`. Returns each controller's tuned config by name, or None if all its trials failed.
    """
    trials, folder = check("trials", trials, Count), Path(out).expanduser()
    texts = [*([f"env={','.join(envs)}"] if envs else []), f"episodes={episodes}", *overrides]
    for key in (text.partition("=")[0] for text in texts if suite):
        if key.lstrip("+~").split(".")[0] in ("env", "model"):
            raise InputError(f"{key}: tune does not take it with a suite, which fixes its scenes")
    built: dict[str, Env] = {}
    studies = [Study(name, texts, folder, built, suite) for name in controllers]
    if len({study.path for study in studies}) < len(studies):
        raise InputError(f"controller: {','.join(controllers)} holds two of the same name")
    if incumbents is not None and not Path(incumbents).expanduser().is_dir():
        raise InputError(f"incumbents: {incumbents} is not a folder")
    earlier = [study.incumbent(Path(incumbents).expanduser()) if incumbents else None for study in studies]
    make_folder(folder)
    for study in studies:  # refuse before any work
        study.stored()
    return {study.name: study.run(trials, values) for study, values in zip(studies, earlier, strict=True)}


def main(argv: list[str]) -> int:
    """Returns 1 if every trial of some controller failed."""
    given, overrides = arguments.take(arguments.tune(argv).overrides, _DEFAULTS)
    suite = Suite.named(given["suite"], given.get("track", "open")) if "suite" in given else None
    if "track" in given and not suite:
        raise InputError("track: needs a suite, as in: safeswarm tune controller=mine.py suite=wide track=guarded")
    own = _DEFAULTS | ({key: str(value) for key, value in suite.budget._asdict().items()} if suite else {}) | given
    for key in ("controller", "suite" if suite else "env", "out"):
        if not own[key]:
            raise InputError(f"{key}: missing, as in: safeswarm tune controller=bas env=forest,trap out=runs/tuned")
    paths = tune(
        own["controller"].split(","),
        own["env"].split(",") if own["env"] else [],
        out=own["out"],
        trials=check("trials", own["trials"], Count),
        episodes=check("episodes", own["episodes"], Count),
        overrides=overrides,
        incumbents=own["incumbents"] or None,
        suite=suite,
    )
    for path in filter(None, paths.values()):
        print(f"{path.read_text(encoding='utf-8')}# Use it with: safeswarm run controller={naming.typed(str(path))}\n")
    return int(None in paths.values())
