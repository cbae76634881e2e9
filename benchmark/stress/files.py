"""Writes findings as scenario files, each headed by the command that replays it."""

import hashlib
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from ...envs.files import scenario
from .. import naming, plugins
from ..config.overrides import override
from ..storage.files import make_folder, write_atomically
from .findings import FRESH_EPISODES, Finding
from .trials import CRASH

_MARK = "# Written by `safeswarm stress`.\n"


def path_of(finding: Finding, out: Path) -> Path:
    return out / "failures" / f"{re.sub(r'[^A-Za-z0-9-]+', '_', '-'.join([*finding.group, finding.model]))}.yaml"


def rate(finding: Finding) -> str:
    if finding.kind == CRASH and finding.failures:  # which of a batch's episodes is at fault stays unknown
        return f"in a batch of {FRESH_EPISODES}"
    return f"{finding.failures} of {FRESH_EPISODES}"


def replay_command(finding: Finding, out: Path, controller: Sequence[str]) -> str:
    """`controller` holds the overrides that give the controller. A file cannot name a plugin, so the command does."""
    words = ["safeswarm", "run", *controller, "env=file", f"env.path={path_of(finding, out)}"]
    for kind, part in _plugins(finding).items():
        words += [override(f"++env.{kind}.{key}", value) for key, value in part.items()]
    episodes = FRESH_EPISODES if finding.failures else 1
    return naming.join([*words, f"seed={finding.example.seed}", f"episodes={episodes}"])


def write_scenarios(findings: Sequence[Finding], out: Path, controller: Sequence[str]) -> None:
    """Other files of an earlier search move to `earlier/`."""
    texts = {path_of(finding, out): _text(finding, out, controller).encode() for finding in findings}
    make_folder(out / "failures")
    for path in sorted((out / "failures").glob("*.yaml")):
        content = path.read_bytes()
        if content != texts.get(path) and (path in texts or content.startswith(_MARK.encode())):
            make_folder(out / "earlier")
            path.replace(out / "earlier" / f"{path.stem}-{hashlib.sha256(content).hexdigest()[:8]}.yaml")
    for path, text in texts.items():
        write_atomically(path, text)


def _plugins(finding: Finding) -> dict[str, Any]:
    parts = {kind: finding.example.scene.get(kind) for kind in ("model", "plant")}
    return {kind: part for kind, part in parts.items() if part and part["type"] not in plugins.BUILT_IN[kind]}


def _text(finding: Finding, out: Path, controller: Sequence[str]) -> str:
    plugged = _plugins(finding)
    fields = {key: value for key, value in finding.example.scene.items() if key not in plugged}
    notes = [f"This scene is for the {kind} {part['type']}: see its first lines." for kind, part in plugged.items()]
    fields = {"version": scenario.VERSION, **fields} | ({"notes": notes} if notes else {})
    lines = textwrap.wrap(f"{finding.sentence} Fresh episodes that fail: {rate(finding)}.", 118)
    lines += replay_command(finding, out, controller).splitlines()
    head = "".join(f"# {line.encode('utf-8', 'backslashreplace').decode()}\n" for line in lines)
    return _MARK + head + yaml.safe_dump(fields, sort_keys=False, default_flow_style=None, width=120)
