"""Turns a command line's overrides into the config of each job, and has Hydra launch them."""

import contextlib
import itertools
import json
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ...core.errors import InputError
from .. import naming, plugins
from . import groups
from .messages import explain, unknown_key
from .overrides import override, rewritten
from .values import first_scene, identity, plain


class Composer:
    """Turns command-line overrides into configs.

    Args:
        base: a stored `config.yaml` to start from, in place of our defaults.
        directory: a folder of the user's own config groups.

    After `sweep`, `launcher` is the class path of Hydra's launcher, and `multirun` whether Hydra is to use it.
    `typed` holds the typed name of each controller composed so far, by its `identity`.
    """

    def __init__(self, base: Path | None = None, directory: Path | None = None) -> None:
        self.base, self.directory = base, directory
        self.typed: dict[str, str] = {}
        self._given: dict[str, str] = {}  # what was typed for each option
        self.launcher, self.multirun = "", False
        self._deferred: list[str] = []
        plugins.source.cache_clear()
        first_scene.cache_clear()
        groups.register_built_ins()
        self.name = groups.register_stored(base) if base else "config"

    def prepare(self, overrides: Sequence[str]) -> list[str]:
        """The overrides, with each plugin that they name registered with Hydra and replaced by its option."""
        prepared = [override("hydra.searchpath", [f"file://{self.directory.resolve()}"])] if self.directory else []
        for text in overrides:
            key, _, value = text.partition("=")
            kind = key.lstrip("+")
            chooses = kind in groups.PACKAGES and not value.startswith(("glob(", "choice(", "{"))
            text = self._choice(kind, value) if chooses else rewritten(text)
            if kind in ("filter", "cost") and any(other.startswith(f"+{kind}=") for other in prepared):
                raise InputError(f"+{kind}: is given twice; list several as '+{kind}=[FIRST,SECOND]'")
            prepared.append(text)
        return prepared

    def compose(self, prepared: Sequence[str]) -> dict[str, Any]:
        """One job's config, fully resolved."""
        with _plain_errors(), _own_hydra():
            return self._job(prepared)

    def sweep(self, prepared: Sequence[str], multirun: bool) -> list[dict[str, Any]]:
        """The config of every job that Hydra will launch for these overrides."""
        with _plain_errors(), _own_hydra() as instance:
            parser = OverridesParser.create(instance.config_loader)
            parsed = parser.parse_overrides(list(prepared))
            first = [_axis(o)[0] if o.is_sweep_override() else text for text, o in zip(prepared, parsed, strict=True)]
            whole = self._compose(first, return_hydra_config=True)
            settings = whole.hydra
            self.launcher, self.multirun = settings.launcher._target_, multirun or "MULTIRUN" in str(settings.mode)
            if not self.multirun:
                if swept := [o.input_line for o in parsed if o.is_sweep_override()]:
                    raise InputError(f"{swept[0]} is a sweep: add -m")
                return [self._job(first, whole)]
            declared = [f"{key}={value}" for key, value in (settings.sweeper.get("params") or {}).items()]
            # Hydra's sweeper would work these out once, for the default scene, and not for each job's.
            given = {o.get_key_element() for o in parsed}
            self._deferred = [text for text in declared if "${" in text and text.partition("=")[0] not in given]
            axes = {o.get_key_element(): _axis(o) for o in parser.parse_overrides(declared) + parsed}
            return [self._job(job, whole if list(job) == first else None) for job in itertools.product(*axes.values())]

    def launch(self, task: Callable[[DictConfig], None], prepared: Sequence[str], multirun: bool) -> None:
        """Have Hydra call `task` with each job's config.

        `hydra.main` would do the same, but first builds an argument parser that Python 3.14 rejects.
        """
        with _own_hydra() as instance:
            start, mode = (instance.multirun, "MULTIRUN") if multirun else (instance.run, "RUN")
            start(self.name, task, [*prepared, *self._deferred, f"hydra.mode={mode}"])

    def _choice(self, kind: str, value: str) -> str:
        """The override that chooses one option of a group, or a sweep or list of them."""
        options = []
        for name in (name.strip(" '\"") for name in value.strip("[]").split(",")):
            options.append(groups.option(kind, name, self.directory))
            self._given[options[-1]] = name
        key = kind if kind in ("controller", "env") else f"+{kind}"
        return f"{key}=[{','.join(options)}]" if value.startswith("[") else f"{key}={','.join(options)}"

    def _job(self, overrides: Sequence[str], whole: DictConfig | None = None) -> dict[str, Any]:
        """The config of these overrides, whose controller then has a typed name. `whole` spares composing them."""
        whole = whole or self._compose(overrides, return_hydra_config=True)
        config = plain(OmegaConf.masked_copy(whole, [str(key) for key in whole if key != "hydra"]))
        if identity(config) not in self.typed and isinstance(config.get("controller"), dict):
            texts = [re.sub(r"\bplugin_\w+", lambda m: self._given.get(m[0], m[0]), text) for text in overrides]
            option = whole.hydra.runtime.choices.get("controller")
            if choice := self._given.get(option, option) or self.base:
                self.typed[identity(config)] = naming.join(self._words(str(choice), texts, config))
        return config

    def _words(self, choice: str, overrides: Sequence[str], config: Mapping[str, Any]) -> list[str]:
        """The typed name of a config that came from `choice`, which is an option, a plugin or a stored config."""
        words, title = naming.words(choice, overrides), str(config["controller"].get("name"))
        shipped = [name for name in plugins.options("controller") if Path(name).name == title]
        if choice == str(self.base) or Path(choice).name == "config.yaml":
            # A stored job has a shorter name, unless it was edited or that name means something else by now.
            known = (first + words[1:] for first in (*_stored_name(Path(choice)), *([name] for name in shipped)))
            return next((each for each in known if self._gives(each, config)), words)
        if (self.base or self.directory) and not self._gives(words, config):  # the user's own configs have set keys
            added = [text for text in overrides if re.match(r"\+(?!(filter|cost|model)=)\w+=", text)]
            words += ["-cn", str(self.base)] if self.base else added
        origin = f"{choice} {config['controller'].get('type')}"
        own_title = not shipped and not re.search(rf"(?<!\w){re.escape(title)}(?!\w)", origin)
        if own_title and not naming.is_titled(naming.join(words)):  # its file gives it one
            words += naming.words(choice, [override("controller.name", title)])[1:]
        return words

    def _gives(self, words: Sequence[str], config: Mapping[str, Any]) -> bool:
        """Whether the words of a typed name give this config's controller."""
        try:
            prepared = self.prepare([f"controller={words[0]}", *words[1:]])
            found = plain(OmegaConf.masked_copy(hydra.compose("config", prepared), ["controller"]))
        except (InputError, HydraException, OmegaConfBaseException):
            return False
        return identity(found) == identity(config)

    def _compose(self, overrides: Sequence[str], **options: bool) -> DictConfig:
        try:
            return hydra.compose(self.name, list(overrides), **options)
        except HydraException as error:
            match = re.match(r"Could not override '([^']+)'", str(error))
            others = [text for text in overrides if not match or text.partition("=")[0] != match[1]]
            if not match or len(others) == len(overrides):
                raise
            config = OmegaConf.to_container(self._compose(others, return_hydra_config=match[1].startswith("hydra")))
            raise unknown_key(match[1], config) from None


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(explain(error)) from None


@contextlib.contextmanager
def _own_hydra() -> Iterator[Any]:
    """A Hydra of our own, also inside a user's Hydra application."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module("safeswarm.conf", job_name="safeswarm", version_base="1.3"):
            yield GlobalHydra.instance().hydra
    finally:
        GlobalHydra.instance().hydra = outer


def _axis(parsed: Override) -> list[str]:
    """An override for each value that this one sweeps, or for its only value."""
    if parsed.is_sweep_override() and not parsed.is_discrete_sweep():
        raise InputError(f"{parsed.input_line}: a sweep needs a list of values; `safeswarm tune` searches intervals")
    values = parsed.sweep_string_iterator() if parsed.is_sweep_override() else [parsed.get_value_element_as_str()]
    return [f"{parsed.get_key_element()}={value}" for value in values]


def _stored_name(path: Path) -> list[list[str]]:
    """The words of the typed name that the job beside a config.yaml has, if any."""
    try:
        return [shlex.split(str(json.loads(path.with_name("meta.json").read_bytes())["typed"]))]
    except (OSError, ValueError, KeyError, TypeError):
        return []
