"""One controller's search: its trials, its finalists, and the file that lets it go on after a stop."""

import json
import logging
import re
import sys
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
from ..suites.suite import Leg, Suite
from . import tuned_config
from .objective import DEFAULT, OBJECTIVE, WORST, Race, SceneResult, Trial, merit, score
from .refinement import Flight, Step, has_room, refine
from .space import Space

log = logging.getLogger("safeswarm")

#: Added to `seed`. `safeswarm run` refuses seeds this large, so no evaluation meets a tuning episode.
SEED_OFFSET = 2**63
_FINALISTS = 2  # the best settings that are flown again, beside the default
_FURTHER, _FURTHER_ON_A_SUITE = 2, 3  # on so many times a trial's episodes
_SCREENING, _DECIDING = 4, 8  # and so many times for the moves of the refinement
_TRIALS_PER_ROUND = 12  # of refinement


class History(BaseModel):
    """What NAME.trials.json holds. `confirmations` are the finalists' flights, and the rest the refinement's."""

    setup: dict[str, Any]
    trials: list[Trial]
    confirmations: list[Trial] = []
    screenings: list[Trial] = []
    decisions: list[Trial] = []


class Study:
    """`given` is as `controller=` takes it. `built` keeps environments between studies, for `parts.shared_env`.

    With a `suite`, it searches on that one's scenes and track, for the best mean score, as the suite ranks by the mean.
    """

    def __init__(
        self, given: str, overrides: Sequence[str], out: Path, built: dict[str, Env], suite: Suite | None = None
    ) -> None:
        words = [f"controller={given}", *overrides]
        configs = [suite.config(words)] if suite else _one_for_each_scene(words)
        if configs[0]["shards"] != 1:
            raise InputError("shards: tune does not split episodes; start one process for each controller")
        self._built, self._suite, self._config, controller = built, suite, configs[0], configs[0]["controller"]
        own = self._job(controller, configs[0]["env"])
        self.name, self.typed = own.labels[0], naming.typed(given, overrides)
        self.seed, self.episodes = own.options.seed, own.options.episodes
        self.further = self.episodes * (_FURTHER_ON_A_SUITE if suite else _FURTHER)
        self.legs = self._legs(configs, range(self.episodes))
        self.further_legs = self._legs(configs, range(self.episodes, self.episodes + self.further))
        jobs = [self._job(controller, leg.env) for leg in self.legs]
        self.space = Space(controller)
        self.path = out / (re.sub(r"[^\w-]+", "_", self.name) + ".yaml")
        self.history_path = self.path.with_suffix(".trials.json")
        self.given = given
        self.setup = {
            "controller": [controller, list(controller.get("filters") or ())],
            "env": [[job.config["env"], job.env.digest] for job in jobs],
            "episodes": self.episodes,
            "seed": self.seed,
            "backend": [[job.backend, job.device.type] for job in jobs],
            "code": [job.code_digest for job in jobs],
            "objective": OBJECTIVE,
        } | ({"suite": str(suite)} if suite else {})

    def _legs(self, configs: Sequence[Mapping[str, Any]], episodes: range) -> list[Leg]:
        if self._suite:
            return self._suite.legs(episodes, self.seed)
        scenes = {_scene_label(config, configs): config["env"] for config in configs}
        return [Leg(label, env, 0, episodes) for label, env in scenes.items()]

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
                setting = self._next(history.trials, incumbent)
                history.trials.append(self._try(setting, self.legs, Race(history.trials, _FINALISTS)))
                self._keep(history, history.trials[-1], f"trial {len(history.trials)} of {trials}")
            confirm = self._stage("on further episodes", self.further_legs, history.confirmations, history)
            finalists: dict[str, Trial] = {}
            for name, setting in self._finalists(history.trials[:trials], incumbent).items():
                race = Race([*finalists.values()], 1 if self._suite else None)  # `merit` needs every scene
                finalists[name] = confirm(name, setting, race)
            if all(trial.score == WORST for trial in finalists.values()):
                reason = finalists[DEFAULT].error or "controls not finite"
                log.error("error: every trial of %s failed: %s", self.name, reason)
                return None
            winner = self._winner(finalists)
            steps = self._refined(Step(winner, finalists[winner]), trials, history)
            write_atomically(self.path, self._winners_config(trials, finalists, winner, steps).encode())
        return self.path

    def _next(self, done: Sequence[Trial], incumbent: dict[str, Any] | None) -> dict[str, Any]:
        """The default, then any other incumbent, and then what the search proposes."""
        if len(done) == 1 and incumbent and incumbent != done[0].values:
            return incumbent
        return self.space.propose(done, self.seed)

    def _finalists(self, trials: Sequence[Trial], incumbent: dict[str, Any] | None) -> dict[str, dict[str, Any]]:
        """By name, the default, any incumbent, and the best other settings. A tie goes to the earlier trial.

        On a suite they are joined by the centre of the best trials, in which those trials' luck averages out.
        """
        settings = {DEFAULT: trials[0].values} | ({"the incumbent": incumbent} if incumbent else {})
        places = len(settings) + _FINALISTS
        ranked = sorted(enumerate(trials, 1), key=lambda item: -item[1].score)
        for number, trial in ranked:
            if len(settings) < places and trial.score > WORST and trial.values not in settings.values():
                settings[f"trial {number}"] = trial.values
        if not self._suite:
            return settings
        best = [trial.values for _, trial in ranked if trial.score > WORST][: max(3, len(trials) // 6)]
        centre = {"the centre": self.space.centre(best)} if best else {}
        return centre | dict(reversed(settings.items()))  # the likely winners first, to drop the rest

    def _winner(self, finalists: Mapping[str, Trial]) -> str:
        if self._suite:
            return max(finalists, key=lambda name: finalists[name].score)
        return max(finalists, key=lambda name: merit(finalists[name], finalists[DEFAULT], self.further))

    def _refined(self, winner: Step, trials: int, history: History) -> list[Step]:
        """The steps of the refinement, on episodes that nothing has flown yet. None are taken outside a suite."""
        rounds = trials // _TRIALS_PER_ROUND
        if not (self._suite and rounds and has_room(winner.trial)):
            return []
        unflown = range(self.episodes + self.further, sys.maxsize)
        few = unflown[: _SCREENING * self.episodes]
        many = unflown[len(few) :][: _DECIDING * self.episodes]
        screen = self._stage("screening", self._suite.legs(few, self.seed), history.screenings, history)
        decide = self._stage("deciding", self._suite.legs(many, self.seed), history.decisions, history)
        return refine(self.space, winner, rounds, screen, decide)

    def _stage(self, title: str, legs: Sequence[Leg], flown: list[Trial], history: History) -> Flight:
        """What flies a setting on these legs, unless `flown`, a list of the history, already holds it."""

        def flight(name: str, setting: dict[str, Any], race: Race) -> Trial:
            for trial in flown:
                if trial.values == setting and (not trial.dropped or race.is_lost(trial.envs)):
                    return trial
            flown.append(self._try(setting, legs, race))
            self._keep(history, flown[-1], f"{title}, {name}")
            return flown[-1]

        return flight

    def _keep(self, history: History, trial: Trial, title: str) -> None:
        write_atomically(self.history_path, json.dumps(history.model_dump(exclude_defaults=True), indent=1).encode())
        outcome = "is dropped" if trial.dropped else f"scores {trial.score:.4f}"
        log.info("%s: %s %s", self.typed, title, f"failed: {trial.error}" if trial.error else outcome)

    def _try(self, setting: dict[str, Any], legs: Sequence[Leg], race: Race) -> Trial:
        """Fly a setting, until it has lost the race. All fly the scenes of the first, so that scores compare."""
        results: list[SceneResult] = []
        try:
            if not race.scenes:
                results = self._fly_where_applicable(setting, legs)
            for leg in (leg for leg in legs if leg.label in race.scenes):
                results.append(self._fly(setting, leg))
                if race.is_lost(results):
                    return Trial(values=setting, score=race.estimate(results), envs=results, dropped=True)
        except plugins.FAILURES as error:
            return Trial(values=setting, score=WORST, error=plugins.blame(error) or "no reason was given")
        return Trial(values=setting, score=float(np.mean([scene.score for scene in results])), envs=results)

    def _fly_where_applicable(self, setting: dict[str, Any], legs: Sequence[Leg]) -> list[SceneResult]:
        """A setting may refuse only what the default cannot fly either."""
        results, default = [], self.space.setting_of(self.space.config)
        for leg in legs:
            try:
                results.append(self._fly(setting, leg))
            except NotApplicable as error:
                refusal = error
                if setting != default and self._try(default, [leg], Race([], None)).envs:
                    raise
        if not results:
            raise refusal
        return results

    def _fly(self, setting: dict[str, Any], leg: Leg) -> SceneResult:
        controller = self.space.config_of(setting)
        job = self._job(self._suite.equipped(controller) if self._suite else controller, leg.env)
        job.options.seed = SEED_OFFSET + (self.seed + leg.seed) % SEED_OFFSET
        rows = pd.concat(batch.rows for batch in runner.batches(job, leg.episodes, record=False))
        rates = {name: rows[name].mean() for name in ("success", "collided")}
        return SceneResult(env=leg.label, score=score(rows, job.env.template.exit_time), **rates)

    def _job(self, controller: Mapping[str, Any], env: Mapping[str, Any]) -> Job:
        config = {**self._config, "controller": controller, "env": env, "out": None}
        return Job(config, env=parts.shared_env(env, self._built), keep_refusal=True)

    def _winners_config(self, trials: int, finalists: Mapping[str, Trial], winner: str, steps: Sequence[Step]) -> str:
        """The config of the winner as `steps` left it, below the comments that say how it was found."""
        scenes = f"those of {self._suite}" if self._suite else ", ".join(s.env for s in finalists[winner].envs)
        budget = f"{trials} trials of {self.episodes} episodes a scene, with seed={self.seed}"
        comments = tuned_config.comments(budget, scenes, self.further, finalists, winner, not self._suite)
        comments += tuned_config.refinement_comment(_DECIDING * self.episodes, steps)
        config = self.space.config_of((steps[-1].trial if steps else finalists[winner]).values)
        config = tuned_config.shortened(self.given, config, set(self.space.distributions))
        return comments + yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _one_for_each_scene(overrides: Sequence[str]) -> list[dict[str, Any]]:
    """The jobs' configs, which may differ in nothing but `env`."""
    composer = Composer()
    configs = composer.sweep(composer.prepare(overrides), multirun=True)
    first = configs[0]
    if swept := [key for key in first if key != "env" and any(c[key] != first[key] for c in configs)]:
        raise InputError(f"{swept[0]}: tune takes lists only for `controller` itself and for env keys")
    return configs


def _scene_label(config: Mapping[str, Any], configs: Sequence[Mapping[str, Any]]) -> str:
    """The name of a job's scene in one line, with the keys that tell it from others of that name."""
    name, own = config["env"].get("name"), flatten(config["env"], "env")
    keys = differing([flatten(other["env"], "env") for other in configs if other["env"].get("name") == name])
    suffix = ", ".join(f"{key.removeprefix('env.')}={own.get(key)}" for key in keys)
    return " ".join((f"{name} ({suffix})" if suffix else str(name)).split())
