"""`safeswarm tune`: one Optuna study for each controller, all with the same scenes, episodes and number of trials."""

import argparse
import copy
import functools
import json
import logging
import re
import typing
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import yaml
from pydantic import Field

from ...core import locks, signals
from ...core.checked import Count, Number, check, unknown
from ...core.errors import InputError, NotApplicable
from .. import naming, plugins

log = logging.getLogger("safeswarm")

#: Added to `seed`. `safeswarm run` refuses seeds this large, so no evaluation meets a tuning episode.
SEED_OFFSET = 2**63
#: The score of a trial that raises, and of an episode with a control that is not finite. All others score more.
WORST = -1.0
OBJECTIVE = "success - collided/2 + (agent_success_rate + agent_safe_rate)/10 - time_to_goal/exit_time/100"

_STARTUP = 4  # trials before TPE takes over from random draws
_FINALISTS = 2  # the best trials that are flown again, beside the default
_FURTHER = 2  # on this many times a trial's episodes
_HEADER = "# Written by `safeswarm tune`"


def score(rows: pd.DataFrame, exit_time: float) -> float:
    """The mean of `OBJECTIVE` over an episode table. An episode that does not arrive takes the whole exit time (s)."""
    value = 1.0 * rows["success"] - rows["collided"] / 2 + (rows["agent_success_rate"] + rows["agent_safe_rate"]) / 10
    value -= rows["time_to_goal"].fillna(exit_time) / exit_time / 100
    return float(value.mask(rows["controller_failed"], WORST).mean())


def provenance(given: str) -> str:
    """The budget that the config `controller=given` was tuned with, or nothing if `tune` did not write it."""
    path = Path(given if given.endswith((".yaml", ".yml")) else plugins.ROOT / "conf" / "controller" / f"{given}.yaml")
    lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines() if path.is_file() else []
    if len(lines) < 2 or not lines[0].startswith(_HEADER):
        return ""
    return f"{lines[0].removeprefix(_HEADER + ': ')} {lines[1].removeprefix('# ')}"


def _merit(result: Mapping[str, Any], default: Mapping[str, Any], episodes: int) -> float:
    """A setting's mean gain in score on the default. A loss on one scene counts twice, as far as it exceeds
    1/√episodes, which chance alone would give.
    """
    own, other = ([scene["score"] for scene in each.get("envs", ())] for each in (result, default))
    if not own or not other:
        return result["score"] - default["score"]
    gain = np.subtract(own, other) if len(own) == len(other) else np.array(-np.inf)  # it flew other scenes
    return float((gain + (gain + episodes**-0.5).clip(max=0)).mean())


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
) -> dict[str, Path | None]:
    """Tune each controller on all of `envs` at once, going on from the trials that `out` already holds.

    `overrides` are those of `safeswarm run`, such as `seed=1` or `env.agents=4`. `incumbents` is a folder of
    configs that an earlier study wrote, which join the finalists. Returns each controller's tuned config by name, or
    None if all its trials failed.
    """
    trials, folder = check("trials", trials, Count), Path(out).expanduser()
    texts = [*([f"env={','.join(envs)}"] if envs else []), f"episodes={episodes}", *overrides]
    built: dict[str, Any] = {}
    studies = [_Study(name, texts, folder, built) for name in controllers]
    if len({study.path for study in studies}) < len(studies):
        raise InputError(f"controller: {','.join(controllers)} holds two of the same name")
    if incumbents is not None and not Path(incumbents).expanduser().is_dir():
        raise InputError(f"incumbents: {incumbents} is not a folder")
    earlier = [study.incumbent(Path(incumbents).expanduser()) if incumbents else None for study in studies]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"out: cannot use {folder} as a folder: {error.strerror}") from None
    for study in studies:  # refuse before any work
        study.stored()
    return {study.name: study.run(trials, values) for study, values in zip(studies, earlier, strict=True)}


class _Study:
    """One controller's search. `built` keeps environments, and the scenes that they have drawn, between studies."""

    def __init__(self, given: str, overrides: Sequence[str], out: Path, built: dict[str, Any]) -> None:
        from .. import parts
        from ..config import Composer
        from ..job import Job

        composer = Composer()
        self.configs = composer.sweep(composer.prepare([f"controller={given}", *overrides]), multirun=True)
        first = self.configs[0]
        if swept := [key for key in first if key != "env" and any(c[key] != first[key] for c in self.configs)]:
            raise InputError(f"{swept[0]}: tune takes lists only for `controller` itself and for env keys")
        if first["shards"] != 1:
            raise InputError("shards: tune does not split episodes; start one process for each controller")
        self.envs = []
        for config in self.configs:
            if (key := json.dumps(config["env"])) not in built:
                built[key] = parts.build_env(config["env"])
                built[key].scene = functools.cache(built[key].scene)
            self.envs.append(built[key])
        jobs = [Job(config, env=env, keep_refusal=True) for config, env in zip(self.configs, self.envs, strict=True)]
        self.name, self.config, self.seed = jobs[0].labels[0], first["controller"], jobs[0].options.seed
        self.typed = naming.typed(given, overrides)
        self.space = _space(self.config)
        self.path = out / (re.sub(r"[^\w-]+", "_", self.name) + ".yaml")
        self.history = self.path.with_suffix(".trials.json")
        #: The shipped config that the tuned one can inherit from, and its content.
        self.base = given if given in plugins.configs("controller") else None
        self.inherited = composer.compose([f"controller={given}"])["controller"] if self.base else {}
        self.setup = {
            "controller": [self.config, list(self.config.get("filters") or ())],
            "env": [[job.config["env"], job.env.digest] for job in jobs],
            "episodes": jobs[0].options.episodes,
            "seed": self.seed,
            "backend": [[job.backend, job.device.type] for job in jobs],
            "code": [job.code_digest for job in jobs],
            "objective": OBJECTIVE,
        }

    def incumbent(self, folder: Path) -> dict[str, Any] | None:
        """The searched values of this controller's config in `folder`, if it has one there."""
        from ..config import Composer

        if not (path := folder / self.path.name).is_file():
            return None
        composer = Composer()
        config = composer.compose(composer.prepare([f"controller={path}"]))["controller"]
        held = dict(_leaves(config))
        return {key: held.get(key, default) for key, default in self._propose([]).items()}

    def stored(self) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """The finished trials and confirmations, if they are of this very setup."""
        if self.path.exists() and not self.path.read_bytes().startswith(_HEADER.encode()):
            raise InputError(f"{self.path} was not written by tune, and would be replaced: choose another `out`")
        if not self.history.exists():
            return [], []
        try:
            content = json.loads(self.history.read_bytes())
            changed = [key for key, value in self.setup.items() if content["setup"][key] != value]
            done, confirmed = (
                [{"values": dict(t["values"]), "score": float(t["score"])} | t for t in kept]
                for kept in (content["trials"], content.get("confirmations", []))
            )
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.history} is damaged ({error}): delete it to start again") from None
        if changed:
            advice = "choose another `out`, or delete that file to start again"
            raise InputError(f"{self.history} holds a study that differs in {' and '.join(changed)}: {advice}")
        return done, confirmed

    def run(self, trials: int, incumbent: dict[str, Any] | None = None) -> Path | None:
        """Bring the study to `trials` trials, fly the finalists on further episodes, and write the winner."""
        from ..storage.store import write_atomically

        def keep(results: list[dict[str, Any]], result: dict[str, Any], what: str) -> None:
            results.append(result)
            content = {"setup": self.setup, "trials": done, "confirmations": confirmed}
            write_atomically(self.history, json.dumps(content, indent=1).encode())
            outcome = f"failed: {result['error']}" if "error" in result else f"scores {result['score']:.4f}"
            log.info("%s: %s %s", self.typed, what, outcome)

        with locks.alone(self.path.with_name(f".{self.path.stem}.lock"), self.path):
            done, confirmed = self.stored()
            while len(done) < trials:
                keep(done, self._try(self._propose(done)), f"trial {len(done) + 1} of {trials}")
            ranked = sorted(range(1, trials), key=lambda number: -done[number]["score"])
            finalists = {"the default": done[0]["values"]} | ({"the incumbent": incumbent} if incumbent else {})
            finalists |= {f"trial {n + 1}": done[n]["values"] for n in ranked[:_FINALISTS] if done[n]["score"] > WORST}
            final = {}
            for name, values in finalists.items():
                if all(result["values"] != values for result in confirmed):
                    keep(confirmed, self._try(values, further=True), f"on further episodes, {name}")
                final[name] = next(result for result in confirmed if result["values"] == values)
            if all(result["score"] == WORST for result in final.values()):
                reason = final["the default"].get("error", "controls not finite")
                log.error("error: every trial of %s failed: %s", self.name, reason)
                return None
            write_atomically(self.path, self._text(trials, final).encode())
        return self.path

    def _propose(self, done: list[dict[str, Any]]) -> dict[str, Any]:
        """The next setting. It depends only on the seed and the trials so far, so a restart changes nothing."""
        if not done:
            return {key: _owner(self.config, key)[key.split(".")[-1]] for key in self.space}
        optuna = _optuna()
        seed = int(np.random.SeedSequence([self.seed, len(done)]).generate_state(1)[0])
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
                sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=_STARTUP, multivariate=True)
            study = optuna.create_study(direction="maximize", sampler=sampler)
            for trial in done:
                try:
                    told = optuna.create_trial(params=trial["values"], distributions=self.space, value=trial["score"])
                except (ValueError, TypeError):  # the default lies outside the space: it competes, but guides nothing
                    continue
                study.add_trial(told)
            return study.ask(self.space).params
        finally:
            optuna.logging.set_verbosity(verbosity)

    def _try(self, values: dict[str, Any], further: bool = False) -> dict[str, Any]:
        """Fly a setting on the trials' episodes, or on those that follow them."""
        from ..job import Job
        from ..runner import batches, execute

        results: list[dict[str, Any]] = []
        try:
            for config, env in zip(self.configs, self.envs, strict=True):
                job = Job(config | {"controller": self._with(values), "out": None}, env=env, keep_refusal=True)
                job.options.seed += SEED_OFFSET
                later = range(job.options.episodes, (1 + _FURTHER) * job.options.episodes)
                try:
                    rows = pd.concat(b.rows for b in batches(job, later, record=False)) if further else execute(job)
                except NotApplicable as error:
                    refusal = error
                    continue
                rates = {key: float(rows[key].mean()) for key in ("success", "collided")}
                results.append({"env": job.labels[1], "score": score(rows, env.template.exit_time), **rates})
            if not results:
                raise refusal
        except Exception as error:
            return {"values": values, "score": WORST, "error": plugins.blame(error)}
        return {"values": values, "score": float(np.mean([result["score"] for result in results])), "envs": results}

    def _with(self, values: Mapping[str, Any]) -> dict[str, Any]:
        config = copy.deepcopy(self.config)
        for key, value in values.items():
            _owner(config, key)[key.split(".")[-1]] = value
        return config

    def _text(self, trials: int, final: Mapping[str, dict[str, Any]]) -> str:
        """The config of the best finalist: what differs from a shipped one, or else all of it."""
        default = {scene["env"]: scene for scene in final["the default"].get("envs", ())}
        episodes = self.setup["episodes"]
        winner = max(final, key=lambda name: _merit(final[name], final["the default"], _FURTHER * episodes))
        best = final[winner]
        content = self._with(best["values"])
        if self.base and (changes := _changes(self.inherited, content, set(self.space))) is not None:
            content = {"defaults": [f"/controller/{self.base}@_here_", "_self_"], **changes}
        envs = [" ".join(result["env"].split()) for result in best["envs"]]
        pairs = zip(envs, best["envs"], strict=True)
        worse = ", ".join(env for env, own in pairs if own["success"] < default.get(own["env"], own)["success"])
        outcomes = ", ".join(f"{name} {result['score']:.4f}" for name, result in final.items())
        return (
            f"{_HEADER}: {trials} trials of {episodes} episodes a scene, with seed={self.seed}.\n"
            f"# Scenes: {', '.join(envs)}.\n"
            f"# Scores on {_FURTHER * episodes} further episodes a scene: {outcomes}.\n"
            f"# This is {winner}.{f' It had fewer successes than the default on {worse}.' if worse else ''}\n"
        ) + yaml.safe_dump(content, sort_keys=False, allow_unicode=True)


def _changes(old: Mapping[str, Any], new: Mapping[str, Any], pinned: set[str], at: str = "") -> dict[str, Any] | None:
    """What to merge into `old` to get `new`, and the `pinned` paths. None if a key is gone, which no merge can do."""
    changes: dict[str, Any] = {}
    for key, value in new.items():
        if isinstance(value, Mapping) and isinstance(old.get(key), Mapping):
            if (below := _changes(old[key], value, pinned, f"{at}{key}.")) is None:
                return None
            changes |= {key: below} if below else {}
        elif key not in old or old[key] != value or at + key in pinned:
            changes[key] = value
    return None if old.keys() - new.keys() else changes


def _owner(config: dict[str, Any], path: str) -> dict[str, Any]:
    """The mapping that holds the last key of a dotted path."""
    return functools.reduce(dict.__getitem__, path.split(".")[:-1], config)


def _leaves(node: Any, at: str = "", ends: frozenset[str] = frozenset()) -> Iterator[tuple[str, Any]]:
    """Dotted paths with their values. A mapping with one of the keys `ends` counts as a value."""
    if isinstance(node, Mapping) and not ends & node.keys():
        for key, value in node.items():
            yield from _leaves(value, f"{at}.{key}" if at else str(key), ends)
    else:
        yield at, node


def _space(config: dict[str, Any]) -> dict[str, Any]:
    """The `search` of a controller's config as Optuna's distributions, by dotted path."""
    entries = dict(_leaves(config.get("search") or {}, ends=frozenset({"low", "high", "choices"})))
    known = [path for path, _ in _leaves(config) if not re.match(r"name$|search\b|(.*\.)?type$", path)]
    space = {}
    for path, entry in sorted(entries.items()):
        if entry is not None:
            if path not in known:
                raise InputError(f"controller.search of {config['name']}: {unknown('parameter', path, known)}")
            space[path] = _distribution(f"controller.search.{path}", entry, _is_integer(config, path))
    if not space:
        example = "'+controller.search.PARAMETER={low:0.1,high:10,log:true}'"
        raise InputError(f"controller.search: {config['name']} declares nothing to tune; add, for example, {example}")
    return space


def _distribution(key: str, entry: Any, integer: bool) -> Any:
    kinds = _optuna().distributions
    given = {name: value for name, value in entry.items() if value is not None} if isinstance(entry, Mapping) else {}
    if given.keys() >= {"low", "high", "choices"}:  # a config has laid one form over the other, and the later holds
        listed = list(given)[-1] == "choices"
        given = {name: value for name, value in given.items() if (name == "choices") == listed}
    if given.keys() == {"choices"}:
        check(f"{key}.choices", given["choices"], Annotated[list[bool | float | str | None], Field(min_length=1)])
        return kinds.CategoricalDistribution(given["choices"])
    if given.keys() - {"log"} != {"low", "high"}:
        raise InputError(f"{key}: expected either low, high and perhaps log, or choices; got {entry!r}")
    low, high = (check(f"{key}.{end}", given[end], int if integer else Number) for end in ("low", "high"))
    logarithmic = check(f"{key}.log", given.get("log", False), bool)
    if low > high or (logarithmic and low <= 0):
        raise InputError(f"{key}: needs {'0 < ' * logarithmic}low <= high, got {low} and {high}")
    return (kinds.IntDistribution if integer else kinds.FloatDistribution)(low, high, log=logarithmic)


def _is_integer(config: dict[str, Any], path: str) -> bool:
    """By the parameter's annotation, as YAML may write a real number as `1`. Without one, by its value."""
    *above, key = path.split(".")
    owner, hint = _owner(config, path), None
    if not above or (len(above) == 2 and above[0] in ("costs", "filters")):
        kind, name = (above[0][:-1], owner.get("type", above[1])) if above else ("controller", owner["type"])
        cls = plugins.resolve(kind, name)
        hint = (typing.get_type_hints(cls.__init__) | typing.get_type_hints(cls)).get(key)  # type: ignore[misc]
    return hint in (int, int | None) if hint else type(owner[key]) is int


def _optuna() -> Any:
    try:
        import optuna
    except ImportError:
        raise InputError("tuning needs Optuna: install safeswarm[tune]") from None
    return optuna


def main(argv: list[str]) -> int:
    """Returns 1 if every trial of some controller failed."""
    parser = argparse.ArgumentParser(
        "safeswarm tune",
        description="Search each controller's `search` space for one setting that suits all the listed scenes.",
        epilog="example: safeswarm tune controller=bas,cbf_po env=forest,trap trials=16 episodes=4 out=runs/tuned "
        f"(the last three are the defaults). It maximises the mean of {OBJECTIVE}.",
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="`trials`, `incumbents`, and those of `run`")
    parser.add_argument("-m", "--multirun", action="store_true", help=argparse.SUPPRESS)  # lists need no flag here
    own, rest = {"controller": "", "env": "", "trials": "16", "episodes": "4", "out": "runs/tuned"}, []
    own["incumbents"] = ""
    for text in parser.parse_intermixed_args(argv).overrides:
        key, _, value = text.partition("=")
        if key in own:
            own[key] = value.strip("'\"")
        else:
            rest.append(text)
    for key in ("controller", "env", "out"):
        if not own[key]:
            raise InputError(f"{key}: missing, as in: safeswarm tune controller=bas env=forest,trap out=runs/tuned")
    trials, episodes = (check(key, own[key], Count) for key in ("trials", "episodes"))
    controllers, envs = (own[key].split(",") for key in ("controller", "env"))
    earlier = own["incumbents"] or None
    paths = tune(
        controllers, envs, out=own["out"], trials=trials, episodes=episodes, overrides=rest, incumbents=earlier
    )
    for path in filter(None, paths.values()):
        print(f"{path.read_text(encoding='utf-8')}# Use it with: safeswarm run controller={naming.typed(str(path))}\n")
    return int(None in paths.values())
