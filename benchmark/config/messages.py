"""Hydra's errors in plain words."""

import difflib
import re
from typing import Any

from ...core.errors import InputError


def unknown_key(key: str, config: Any) -> InputError:
    """Names the keys beside the place where `key` leaves the config, and the nearest key anywhere."""

    def paths(node: Any, at: str) -> list[str]:
        items = node.items() if isinstance(node, dict) else ()
        return [path for name, item in items for path in (f"{at}{name}", *paths(item, f"{at}{name}."))]

    known = [path for path in paths(config, "") if ".search." in key or ".search." not in path]
    parent = max((above for path in known if key.startswith(above := path[: path.rfind(".") + 1])), key=len)
    beside = sorted(path for path in known if path[: path.rfind(".") + 1] == parent)
    misplaced = [path for path in known if path.split(".")[-1] == key.split(".")[-1]]
    near = difflib.get_close_matches(key, misplaced or known, n=1, cutoff=0 if misplaced else 0.85)
    names = [path.removeprefix(parent) for path in beside]
    near = near or [parent + name for name in difflib.get_close_matches(key.removeprefix(parent), names, n=1)]
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return InputError(f"unknown key {key!r}.{hint} Known: {', '.join(beside)}")


def explain(error: Exception) -> str:
    """An error of Hydra, OmegaConf or YAML in one line."""
    text = str(error) or str(error.__cause__)
    if match := re.match(r"Could not override '([^']+)'", text):
        return f"unknown key {match[1]!r}"
    if match := re.search(r"InputError raised while resolving interpolation: (.*)", text):
        return match[1]
    if match := re.search(r"Missing mandatory value: (\S+)", text):
        return f"{getattr(error, 'full_key', match[1])}: missing; give it a value"
    if re.search(r"Could not find 'hydra/launcher/(joblib|submitit)", text):
        return f"this launcher is an extra: install safeswarm[{'joblib' if 'joblib' in text else 'slurm'}]"
    if cause := getattr(error, "override", None):
        text = f"cannot read {cause!r}: {text}"
    return " ".join(text.split("Config search path")[0].split("See https")[0].split())
