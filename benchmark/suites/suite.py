"""A suite's definition, which is NAME.yaml in this folder, and its jobs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ...core.checked import unknown
from ...envs import Env
from .. import naming, parts
from ..config import Composer
from ..job import Job

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Entrant:
    """A controller on the published leaderboard."""

    controller: str  # as `controller=` takes it
    episodes: int  # of each scene
    filters: Sequence[str] = ()
    weights: bool = False  # whether it takes `controller.weights`, which the project does not ship

    @property
    def overrides(self) -> list[str]:
        filters = [f"+filter=[{','.join(self.filters)}]"] if self.filters else []
        return [f"controller={self.controller}", *filters]

    @property
    def typed(self) -> str:
        """Its name in tables."""
        return naming.typed(self.controller, self.overrides)


@dataclass(frozen=True)
class Suite:
    """Scenes, a seed and entrants. The version rises whenever the scenes, their noise or the judging change."""

    name: str
    version: int
    results: str  # its folder in results/, and its make target
    seed: int
    episodes: int  # of each scene, unless an entrant has its own number
    scenes: list[str]
    entrants: dict[str, Entrant]
    _envs: dict[str, Env] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def named(cls, name: str) -> "Suite":
        """Read a definition."""
        known = {path.stem: path for path in sorted(FOLDER.glob("*.yaml"))}
        if name not in known:
            raise unknown("suite", name, known)
        content = yaml.safe_load(known[name].read_text(encoding="utf-8"))
        entrants = {k: Entrant(**{"episodes": content["episodes"]} | v) for k, v in content.pop("entrants").items()}
        return cls(name, **content, entrants=entrants)

    def __str__(self) -> str:
        return f"{self.name} v{self.version}"

    def configs(self, overrides: Sequence[str], scenes: Sequence[str]) -> list[dict[str, Any]]:
        """The config of one controller on each of these scenes."""
        composer = Composer()
        prepared = composer.prepare([*overrides, f"seed={self.seed}"])
        return [composer.compose([*prepared, f"env={scene}"]) for scene in scenes]

    def job(self, config: dict[str, Any], typed: str = "") -> Job:
        """The job of one of `configs`. Jobs on one scene share the layouts that have been drawn."""
        return Job(config, env=parts.shared_env(config["env"], self._envs), keep_refusal=True, typed=typed)
