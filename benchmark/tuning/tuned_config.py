"""The config that a study writes, whose first comments state its budget."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import plugins
from .objective import Trial

HEADER = "# Written by `safeswarm tune`"


def provenance(given: str) -> str:
    """The budget that the config `controller=given` was tuned with, or nothing if `tune` did not write it."""
    path = Path(given if given.endswith((".yaml", ".yml")) else plugins.ROOT / "conf" / "controller" / f"{given}.yaml")
    lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines() if path.is_file() else []
    if len(lines) < 2 or not lines[0].startswith(HEADER):
        return ""
    return f"{lines[0].removeprefix(HEADER + ': ')} {lines[1].removeprefix('# ')}"


def comments(budget: str, further: int, finalists: Mapping[str, Trial], winner: str) -> str:
    """The lines above the config. The finalists, the default first, flew `further` episodes of each scene."""
    best, default = finalists[winner], next(iter(finalists.values()))
    worse = [own.env for own, other in zip(best.envs, default.envs, strict=False) if own.success < other.success]
    caveat = f" It had fewer successes than the default on {', '.join(worse)}." if worse else ""
    scores = ", ".join(f"{name} {trial.score:.4f}" for name, trial in finalists.items())
    return (
        f"{HEADER}: {budget}.\n"
        f"# Scenes: {', '.join(scene.env for scene in best.envs)}.\n"
        f"# Scores on {further} further episodes a scene: {scores}.\n"
        f"# This is {winner}.{caveat}\n"
    )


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
