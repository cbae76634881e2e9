"""A suite's definition, which is NAME.yaml in this folder, on one of its tracks; and its jobs."""

import functools
import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from ...core.checked import unknown
from ...envs import Env, InputError
from .. import parts
from ..config import Composer, identity
from ..job import Job
from . import cases

log = logging.getLogger("safeswarm")

FOLDER = Path(__file__).parent
_UNLIKE = ("paper_simple", "flight")  # scenes that differ in nearly every setting
TRACKS = ("open", "guarded")
ENTRANTS = ["bas_guard", "bas_shield", "bas_mppi", "bas_pi2", "bas_reps", "mppi", "shield_mppi", "dbas_ddp", "orca"]
ENTRANTS += ["nmpc", "cbf_pd", "bas", "oc_po", "cbf_po", "cbf_npo", "oc_npo", "bas_literal"]


class Leg(NamedTuple):
    """The episodes that one job flies: those of a scene, or one case of a scene of `wide`."""

    label: str
    env: dict[str, Any]
    seed: int  # added to the suite's or the study's
    episodes: range


class Budget(NamedTuple):
    """What `tune` gives each entrant."""

    trials: int
    episodes: int  # of each scene


@dataclass(frozen=True)
class Suite:
    """Scenes, a seed and entrants. The version rises whenever the scenes, their noise or the judging change."""

    name: str
    track: str
    version: int
    seed: int
    episodes: int  # of each scene, which every entrant flies
    most_episodes: int  # that `bench` takes
    scenes: list[str]
    tuned_on: str  # the track of the entrants' settings: this one, or the open one where this has no budget
    budget: Budget
    entrants: dict[str, str]  # by key, as `controller=` takes it
    _envs: dict[str, Env] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def named(cls, name: str, track: str = "open") -> "Suite":
        """Read a definition."""
        known = {path.stem: path for path in sorted(FOLDER.glob("*.yaml"))}
        if name not in known:
            raise unknown("suite", name, known)
        if track not in TRACKS:
            raise unknown("track", track, TRACKS)
        content = yaml.safe_load(known[name].read_text(encoding="utf-8"))
        content.setdefault("most_episodes", content["episodes"])
        tuned_on = track if track in content["trials"] else "open"
        content.setdefault("entrants", {key: f"{_board(name, tuned_on)}/{key}" for key in ENTRANTS})
        budget = Budget(content.pop("trials")[tuned_on], content.pop("trial_episodes"))
        return cls(name, track, tuned_on=tuned_on, budget=budget, **content)

    def __str__(self) -> str:
        return f"{self.name} v{self.version}" + ", guarded" * self.guarded

    @property
    def guarded(self) -> bool:
        return self.track == "guarded"

    @property
    def board(self) -> str:
        """Names its shipped episodes, its page of results, and the settings that are tuned on it."""
        return _board(self.name, self.track)

    @property
    def command(self) -> str:
        """What flies its entrants again."""
        return f"make leaderboard SUITE={self.name}" + " TRACK=guarded" * self.guarded

    @property
    def of_cases(self) -> bool:
        """Whether each episode is another case of `wide`, and so a job of its own."""
        return set(self.scenes) <= cases.SCENES.keys()

    def legs(self, episodes: range, tuning_seed: int | None = None) -> list[Leg]:
        """These episodes of each scene. Case k of a scene flies on a seed of its own, and the scenes take turns."""
        if not self.of_cases:
            return [Leg(scene, scene_config(scene), 0, episodes) for scene in self.scenes]
        drawn = (cases.cases(scene, scene_config("wide"), tuning_seed) for scene in self.scenes)
        turns = itertools.islice(enumerate(zip(*drawn, strict=True)), episodes.start, episodes.stop)
        return [Leg(f"{env['name']} {k}", env, k, range(1)) for k, envs in turns for env in envs]

    def config(self, overrides: Sequence[str], scene: str | None = None) -> dict[str, Any]:
        """The config of one controller on this track, which `job` lays over a leg.

        Without a built-in `scene` it must hold for any, and so cannot interpolate a value of one.
        """
        composer = Composer()
        prepared = composer.prepare(overrides)
        config, *others = (composer.compose([*prepared, f"env={env}"]) for env in ([scene] if scene else _UNLIKE))
        if any(identity(other) != identity(config) for other in others):
            raise InputError(f"controller: it interpolates a value of the scene, but needs one setting for {self}")
        return config | {"controller": self.equipped(config["controller"])}

    def equipped(self, controller: Mapping[str, Any]) -> dict[str, Any]:
        """A controller's config as it flies on this track. The guarded one puts the filters of `bas_guard` in front."""
        if not self.guarded or not isinstance(own := controller.get("filters") or {}, Mapping):
            return dict(controller)
        shared = _guard_filters()
        if changed := [name for name in shared if own.get(name, shared[name]) != shared[name]]:
            log.warning("track=guarded flies its own %s, in place of the controller's", " and ".join(changed))
        return {**controller, "filters": {name: part for name, part in own.items() if name not in shared} | shared}

    def job(self, config: Mapping[str, Any], leg: Leg, typed: str = "") -> Job:
        """The job of a `config` on a leg. Jobs on one scene share the layouts that have been drawn."""
        own = {**config, "env": leg.env, "seed": self.seed + leg.seed, "episodes": leg.episodes.stop}
        return Job(own, env=parts.shared_env(leg.env, self._envs), keep_refusal=True, typed=typed)


def _board(name: str, track: str) -> str:
    return name if track == "open" else f"{name}_{track}"


@functools.cache
def scene_config(scene: str) -> dict[str, Any]:
    """Of a built-in scene. It is shared, so do not change it."""
    return Composer().compose([f"env={scene}"])["env"]


@functools.cache
def _guard_filters() -> dict[str, Any]:
    return Composer().compose(["controller=bas_guard"])["controller"]["filters"]
