"""The parameters that a controller's config declares under `search`, and the choice of the next setting to try."""

import copy
import functools
import math
import re
import typing
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...core.checked import Number, check, unknown
from ...core.errors import InputError
from ...core.imports import require
from .. import plugins
from .objective import Trial

_STARTUP = 4  # trials before TPE takes over from random draws
_STRIDE = 0.3  # the share of a range that lies between neighbours


class Space:
    """The search space of a controller's `config`. A setting is a value for each dotted path in `distributions`."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config
        self.distributions: dict[str, Any] = {}
        entries = dict(_leaves(config.get("search") or {}, ends=frozenset({"low", "high", "choices"})))
        known = [path for path, _ in _leaves(config) if not re.match(r"name$|search\b|(.*\.)?type$", path)]
        for path in sorted(path for path, entry in entries.items() if entry is not None):
            if path not in known:
                raise InputError(f"controller.search of {config['name']}: {unknown('parameter', path, known)}")
            integer = _is_integer(config, path)
            self.distributions[path] = _distribution(f"controller.search.{path}", entries[path], integer)
        if not self.distributions:
            hint = "add, for example, '+controller.search.PARAMETER={low:0.1,high:10,log:true}'"
            raise InputError(f"controller.search: {config['name']} declares nothing to tune; {hint}")

    def setting_of(self, config: Mapping[str, Any]) -> dict[str, Any]:
        """The setting that a controller's config has. For a path that it lacks, the default stands."""
        values = dict(_leaves(self.config)) | dict(_leaves(config))
        return {path: values[path] for path in self.distributions}

    def config_of(self, setting: Mapping[str, Any]) -> dict[str, Any]:
        """The controller's config with this setting."""
        config = copy.deepcopy(self.config)
        for path, value in setting.items():
            _owner(config, path)[path.split(".")[-1]] = value
        return config

    def centre(self, settings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        """The mean of each number, on its own scale, and the commonest of each choice."""
        return {path: _centre([s[path] for s in settings], kind) for path, kind in self.distributions.items()}

    def neighbours(self, setting: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """The settings that differ in one parameter, by names such as `speed=0.6`."""
        moves = [(path, value) for path, kind in self.distributions.items() for value in _beside(setting[path], kind)]
        return {f"{path}={value}": {**setting, path: value} for path, value in moves if value != setting[path]}

    def propose(self, done: Sequence[Trial], seed: int) -> dict[str, Any]:
        """The next setting, at first the default. It depends on the arguments alone, so a restart changes nothing."""
        if not done:
            return self.setting_of(self.config)
        optuna = require("optuna", "tune")
        own_seed = int(np.random.SeedSequence([seed, len(done)]).generate_state(1)[0])
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
                sampler = optuna.samplers.TPESampler(seed=own_seed, n_startup_trials=_STARTUP, multivariate=True)
            study = optuna.create_study(direction="maximize", sampler=sampler)
            for trial in done:
                try:
                    told = optuna.create_trial(params=trial.values, distributions=self.distributions, value=trial.score)
                except (ValueError, TypeError):  # the default lies outside the space: it competes, but guides nothing
                    continue
                study.add_trial(told)
            return study.ask(self.distributions).params
        finally:
            optuna.logging.set_verbosity(verbosity)


def _centre(values: list[Any], distribution: Any) -> Any:
    if hasattr(distribution, "choices") or not all(isinstance(value, int | float) for value in values):
        return max(values, key=values.count)
    inside = np.clip(values, distribution.low, distribution.high)
    mean = np.exp(np.log(inside).mean()) if distribution.log else inside.mean()
    mean = float(np.clip(mean, distribution.low, distribution.high))  # the logarithm's rounding may have left the range
    return round(mean) if isinstance(distribution.low, int) else mean


def _beside(value: Any, distribution: Any) -> list[Any]:
    """Every choice; or a stride down and up on the number's own scale, as far as the range has room."""
    if hasattr(distribution, "choices"):
        return list(distribution.choices)
    ends = distribution.low, distribution.high
    scale, back = (math.log, math.exp) if distribution.log else (float, float)
    low, high = map(scale, ends)
    here = scale(np.clip(value, *ends)) if isinstance(value, int | float) else (low + high) / 2
    stride = _STRIDE * (high - low)
    places = [place for place in (max(low, here - stride), min(high, here + stride)) if abs(place - here) > stride / 3]
    if isinstance(distribution.low, int):
        return [round(back(place)) for place in places]
    return [float(np.clip(float(f"{back(place):.3g}"), *ends)) for place in places]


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


def _distribution(key: str, entry: Any, integer: bool) -> Any:
    kinds = require("optuna", "tune").distributions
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
