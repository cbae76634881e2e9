"""The config that a study writes, whose first comments state its budget."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import plugins
from ..config import Composer
from .objective import DEFAULT, Trial
from .refinement import Step

HEADER = "# Written by `safeswarm tune`"


def provenance(given: str) -> str:
    """The budget that the config `controller=given` was tuned with, or nothing if `tune` did not write it."""
    path = Path(given if given.endswith((".yaml", ".yml")) else plugins.ROOT / "conf" / "controller" / f"{given}.yaml")
    lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines() if path.is_file() else []
    if len(lines) < 2 or not lines[0].startswith(HEADER):
        return ""
    return f"{lines[0].removeprefix(HEADER + ': ')} {lines[1].removeprefix('# ')}"


def comments(budget: str, scenes: str, further: int, finalists: Mapping[str, Trial], winner: str, each: bool) -> str:
    """The lines above the config. The finalists flew `further` episodes a scene. With `each`, losses are named."""
    pairs = zip(finalists[winner].envs, finalists[DEFAULT].envs, strict=False)
    worse = [own.env for own, other in pairs if each and own.success < other.success]
    caveat = f" It had fewer successes than the default on {', '.join(worse)}." if worse else ""
    scores = ", ".join(f"{name} {'dropped' if t.dropped else format(t.score, '.4f')}" for name, t in finalists.items())
    return (
        f"{HEADER}: {budget}.\n"
        f"# Scenes: {scenes}.\n"
        f"# Scores on {further} further episodes a scene: {scores}.\n"
        f"# This is {winner}.{caveat}\n"
    )


def refinement_comment(episodes: int, steps: Sequence[Step]) -> str:
    """The line that follows those, with the scores on `episodes` a scene. It is empty without `steps`."""
    if not steps:
        return ""
    scores = ", then ".join(f"{step.name} {step.trial.score:.4f}" for step in steps)
    return f"# Refined on {episodes} other episodes a scene: {scores}{', and no move was kept' * (len(steps) == 1)}.\n"


def shortened(given: str, config: dict[str, Any], pinned: set[str]) -> dict[str, Any]:
    """If `given` is a shipped config, what `config` adds to it, and the `pinned` paths. Otherwise all of `config`."""
    if given not in plugins.configs("controller"):
        return config
    composer, wanted = Composer(), list(config.get("filters") or ())
    inherited = composer.compose([f"controller={given}"])["controller"]
    own = list(inherited.get("filters") or ())
    added = [name for name in wanted if name not in own]
    if added and wanted == own + added and set(added) <= plugins.BUILT_IN["filter"].keys():
        inherited = composer.compose([f"controller={given}", f"+filter=[{','.join(added)}]"])["controller"]
    else:
        added = []
    if (found := changes(inherited, config, pinned)) is None:
        return config
    return {"defaults": [f"/controller/{given}@_here_", *(f"/filter/{name}" for name in added), "_self_"], **found}


def changes(old: Mapping[str, Any], new: Mapping[str, Any], pinned: set[str], at: str = "") -> dict[str, Any] | None:
    """What to merge into `old` to get `new`, and the `pinned` paths. None if a key is gone, which no merge can do."""
    found: dict[str, Any] = {}
    for key, value in new.items():
        if isinstance(value, Mapping) and isinstance(old.get(key), Mapping):
            if (below := changes(old[key], value, pinned, f"{at}{key}.")) is None:
                return None
            found |= {key: below} if below else {}
        elif key not in old or old[key] != value or at + key in pinned:
            found[key] = value
    return None if old.keys() - new.keys() else found
