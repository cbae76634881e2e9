"""One controller's search: its trials, its finalists, and the file that lets it go on after a stop."""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from pydantic import BaseModel

from ...core import locks
from ...envs import Env, InputError, NotApplicable
from .. import naming, parts, plugins, runner
from ..config import Composer
from ..job import Job
from ..storage.files import write_atomically
from ..storage.labels import differing, flatten
from . import tuned_config
from .objective import OBJECTIVE, WORST, SceneResult, Trial, merit, score
from .space import Space

log = logging.getLogger("safeswarm")

#: Added to `seed`. `safeswarm run` refuses seeds this large, so no evaluation meets a tuning episode.
SEED_OFFSET = 2**63
_FINALISTS = 2  # the best settings that are flown again, beside the default
_FURTHER = 2  # on this many times a trial's episodes
_DEFAULT = "the default"


class History(BaseModel):
    """What NAME.trials.json holds. `confirmations` are the finalists' flights on further episodes."""

    setup: dict[str, Any]
    trials: list[Trial]
    confirmations: list[Trial] = []


class Study:
    """`given` is as `controller=` takes it. `built` keeps environments between studies, for `parts.shared_env`."""

    def __init__(self, given: str, overrides: Sequence[str], out: Path, built: dict[str, Env]) -> None:
        composer = Composer()
        configs = composer.sweep(composer.prepare([f"controller={given}", *overrides]), multirun=True)
        first = configs[0]
        if swept := [key for key in first if key != "env" and any(c[key] != first[key] for c in configs)]:
            raise InputError(f"{swept[0]}: tune takes lists only for `controller` itself and for env keys")
        if first["shards"] != 1:
            raise InputError("shards: tune does not split episodes; start one process for each controller")
        self._built = built
        jobs = [self._job(config) for config in configs]
        self.name, self.typed = jobs[0].labels[0], naming.typed(given, overrides)
        self.seed, self.episodes = jobs[0].options.seed, jobs[0].options.episodes
        self.scenes = {_scene_label(config, configs): config for config in configs}
        self.space = Space(first["controller"])
        self.path = out / (re.sub(r"[^\w-]+", "_", self.name) + ".yaml")
        self.history_path = self.path.with_suffix(".trials.json")
        #: The shipped config that the tuned one can inherit from, and its content.
        self.base = given if given in plugins.configs("controller") else None
        self.inherited = composer.compose([f"controller={given}"])["controller"] if self.base else {}
        self.setup = {
            "controller": [first["controller"], list(first["controller"].get("filters") or ())],
            "env": [[job.config["env"], job.env.digest] for job in jobs],
            "episodes": self.episodes,
            "seed": self.seed,
            "backend": [[job.backend, job.device.type] for job in jobs],
            "code": [job.code_digest for job in jobs],
            "objective": OBJECTIVE,
        }

    def incumbent(self, folder: Path) -> dict[str, Any] | None:
        """The setting of this controller's config in `folder`, if it has one there."""
        if not (path := folder / self.path.name).is_file():
            return None
        composer = Composer()
        return self.space.setting_of(composer.compose(composer.prepare([f"controller={path}"]))["controller"])

    def stored(self) -> History:
        """What has been flown so far, if it is of this very setup."""
        if self.path.exists() and not self.path.read_bytes().startswith(tuned_config.HEADER.encode()):
            raise InputError(f"{self.path} was not written by tune, and would be replaced: choose another `out`")
        if not self.history_path.exists():
            return History(setup=self.setup, trials=[])
        try:
            history = History.model_validate(json.loads(self.history_path.read_bytes()))
        except ValueError as error:
            reason = " ".join(str(error).split()[:12])
            raise InputError(f"{self.history_path} is damaged ({reason}): delete it to start again") from None
        if changed := [key for key, value in self.setup.items() if history.setup.get(key) != value]:
            advice = "choose another `out`, or delete that file to start again"
            raise InputError(f"{self.history_path} holds a study that differs in {' and '.join(changed)}: {advice}")
        return history

    def run(self, trials: int, incumbent: dict[str, Any] | None = None) -> Path | None:
        """Bring the study to `trials` trials, fly the finalists on further episodes, and write the winner."""
        with locks.alone(self.path.with_name(f".{self.path.stem}.lock"), self.path):
            history = self.stored()
            while len(history.trials) < trials:
                setting = self.space.propose(history.trials, self.seed)
                history.trials.append(self._try(setting, range(self.episodes), history))
                self._keep(history, history.trials[-1], f"trial {len(history.trials)} of {trials}")
            settings = _finalists(history.trials[:trials], incumbent)
            finalists = {name: self._confirm(name, setting, history) for name, setting in settings.items()}
            if all(trial.score == WORST for trial in finalists.values()):
                reason = finalists[_DEFAULT].error or "controls not finite"
                log.error("error: every trial of %s failed: %s", self.name, reason)
                return None
            write_atomically(self.path, self._winners_config(trials, finalists).encode())
        return self.path

    def _confirm(self, name: str, setting: dict[str, Any], history: History) -> Trial:
        """A finalist's flight on the episodes that follow the trials'."""
        for trial in history.confirmations:
            if trial.values == setting:
                return trial
        trial = self._try(setting, range(self.episodes, (1 + _FURTHER) * self.episodes), history)
        history.confirmations.append(trial)
        self._keep(history, trial, f"on further episodes, {name}")
        return trial

    def _keep(self, history: History, trial: Trial, title: str) -> None:
        write_atomically(self.history_path, json.dumps(history.model_dump(exclude_defaults=True), indent=1).encode())
        outcome = f"failed: {trial.error}" if trial.error else f"scores {trial.score:.4f}"
        log.info("%s: %s %s", self.typed, title, outcome)

    def _try(self, setting: dict[str, Any], episodes: range, history: History) -> Trial:
        """Fly a setting. The first that flies may refuse scenes. Later ones fly just its scenes, so scores compare."""
        flown = next((trial.envs for trial in history.trials + history.confirmations if trial.envs), [])
        try:
            if flown:
                results = [self._fly(setting, scene.env, episodes) for scene in flown]
            else:
                results = self._fly_where_applicable(setting, episodes)
        except plugins.FAILURES as error:
            return Trial(values=setting, score=WORST, error=plugins.blame(error) or "no reason was given")
        return Trial(values=setting, score=float(np.mean([scene.score for scene in results])), envs=results)

    def _fly_where_applicable(self, setting: dict[str, Any], episodes: range) -> list[SceneResult]:
        results = []
        for scene in self.scenes:
            try:
                results.append(self._fly(setting, scene, episodes))
            except NotApplicable as error:
                refusal = error
        if not results:
            raise refusal
        return results

    def _fly(self, setting: dict[str, Any], scene: str, episodes: range) -> SceneResult:
        job = self._job(self.scenes[scene] | {"controller": self.space.config_of(setting)})
        job.options.seed += SEED_OFFSET
        rows = pd.concat(batch.rows for batch in runner.batches(job, episodes, record=False))
        success, collided = rows["success"].mean(), rows["collided"].mean()
        return SceneResult(env=scene, score=score(rows, job.env.template.exit_time), success=success, collided=collided)

    def _job(self, config: Mapping[str, Any]) -> Job:
        return Job({**config, "out": None}, env=parts.shared_env(config["env"], self._built), keep_refusal=True)

    def _winners_config(self, trials: int, finalists: Mapping[str, Trial]) -> str:
        """The config of the best finalist: what differs from a shipped one, or else all of it."""
        further = _FURTHER * self.episodes
        winner = max(finalists, key=lambda name: merit(finalists[name], finalists[_DEFAULT], further))
        config = self.space.config_of(finalists[winner].values)
        changes = tuned_config.changes(self.inherited, config, set(self.space.distributions))
        if self.base and changes is not None:
            config = {"defaults": [f"/controller/{self.base}@_here_", "_self_"], **changes}
        budget = f"{trials} trials of {self.episodes} episodes a scene, with seed={self.seed}"
        comments = tuned_config.comments(budget, further, finalists, winner)
        return comments + yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _finalists(trials: Sequence[Trial], incumbent: dict[str, Any] | None) -> dict[str, dict[str, Any]]:
    """By name, the default, any incumbent, and the best other settings. A tie goes to the earlier trial."""
    settings = {_DEFAULT: trials[0].values} | ({"the incumbent": incumbent} if incumbent else {})
    places = len(settings) + _FINALISTS
    for number, trial in sorted(enumerate(trials, 1), key=lambda item: -item[1].score):
        if len(settings) < places and trial.score > WORST and trial.values not in settings.values():
            settings[f"trial {number}"] = trial.values
    return settings


def _scene_label(config: Mapping[str, Any], configs: Sequence[Mapping[str, Any]]) -> str:
    """The name of a job's scene in one line, with the keys that tell it from others of that name."""
    name, own = config["env"].get("name"), flatten(config["env"], "env")
    keys = differing([flatten(other["env"], "env") for other in configs if other["env"].get("name") == name])
    suffix = ", ".join(f"{key.removeprefix('env.')}={own.get(key)}" for key in keys)
    return " ".join((f"{name} ({suffix})" if suffix else str(name)).split())
