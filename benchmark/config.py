"""Composes configs with Hydra. Every part's keys and defaults come from its dataclass."""

import contextlib
import copy
import difflib
import itertools
import json
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ..core.errors import InputError
from ..envs.scene import Scene
from . import naming, plugins
from .parts import build_env, defaults, describe

#: Where each group's options land in the config.
_PACKAGES = {
    "controller": "controller",
    "filter": "controller.filters.{}",
    "cost": "controller.costs.{}",
    "model": "env.model",
    "env": "env",
}


class Composer:
    """Turns command-line overrides into configs.

    Args:
        base: a stored `config.yaml` to start from, in place of our defaults.
        directory: a folder of the user's own config groups.

    After `sweep`, `launcher` is the class path of Hydra's launcher, and `multirun` whether Hydra is to use it.
    `typed` holds the typed name of each controller composed so far, by its `identity`.
    """

    def __init__(self, base: Path | None = None, directory: Path | None = None) -> None:
        self.name, self.base, self.directory = "config", base, directory
        self.typed: dict[str, str] = {}
        self._given: dict[str, str] = {}  # what was typed for each plugin, by its option
        self.launcher, self.multirun = "", False
        self._deferred: list[str] = []
        plugins.source.cache_clear()
        store = ConfigStore.instance()
        for kind in ("controller", "filter", "cost", "model"):
            for name in plugins.BUILT_IN[kind]:
                group = "core" if kind == "controller" else kind
                node = defaults(kind, plugins.resolve(kind, name))
                store.store(name, node, group, _PACKAGES[kind].format(name), provider="safeswarm")
        for name in plugins.BUILT_IN["env"].keys() - {"file"}:
            store.store(name, defaults("env", plugins.resolve("env", name)), "family", "env", provider="safeswarm")
        if base:
            self.name = "safeswarm_stored"
            store.store(self.name, {"defaults": ["job", "_self_"], **_read(base)})

    def prepare(self, overrides: Sequence[str]) -> list[str]:
        """The overrides, with each plugin that they name registered with Hydra and replaced by its option."""
        prepared = [override("hydra.searchpath", [f"file://{self.directory.resolve()}"])] if self.directory else []
        for text in overrides:
            key, _, value = text.partition("=")
            kind = key.lstrip("+")
            if kind in _PACKAGES and not value.startswith(("glob(", "choice(", "{")):
                names = [self._option(kind, name.strip(" '\"")) for name in value.strip("[]").split(",")]
                value = f"[{','.join(names)}]" if value.startswith("[") else ",".join(names)
                text = f"{kind if kind in ('controller', 'env') else '+' + kind}={value}"
            elif kind == "env.plant" or kind.startswith("env.plant."):
                text = _plant_override(kind, value)
            elif (key.endswith((".path", ".name", ".map", ".scen")) or key == "out") and value[:1] not in (
                "'",
                '"',
                "$",
            ):
                # Hydra's grammar refuses brackets and accents, which paths and labels have, unless they are quoted.
                text = f"{key}={','.join(map(quote, [value] if key == 'out' else value.split(',')))}"
            if kind in ("filter", "cost") and any(other.startswith(f"+{kind}=") for other in prepared):
                raise InputError(f"+{kind}: is given twice; list several as '+{kind}=[FIRST,SECOND]'")
            prepared.append(text)
        return prepared

    def compose(self, prepared: Sequence[str]) -> dict[str, Any]:
        """One job's config, fully resolved."""
        with self._hydra():
            return self._job(prepared)

    def sweep(self, prepared: Sequence[str], multirun: bool) -> list[dict[str, Any]]:
        """The config of every job that Hydra will launch for these overrides."""
        with self._hydra():
            parser = OverridesParser.create(GlobalHydra.instance().config_loader())
            parsed = parser.parse_overrides(list(prepared))
            first = [
                f"{o.get_key_element()}={next(iter(o.sweep_string_iterator()))}" if _swept(o) else text
                for text, o in zip(prepared, parsed, strict=True)
            ]
            whole = self._compose(first, return_hydra_config=True)
            settings = whole.hydra
            self.launcher, self.multirun = settings.launcher._target_, multirun or "MULTIRUN" in str(settings.mode)
            if not self.multirun:
                if any(map(_swept, parsed)):
                    raise InputError(f"{next(o.input_line for o in parsed if _swept(o))} is a sweep: add -m")
                return [self._job(first, whole)]
            declared = [f"{key}={value}" for key, value in (settings.sweeper.get("params") or {}).items()]
            # Hydra's sweeper would work these out once, for the default scene, and not for each job's.
            given = {o.get_key_element() for o in parsed}
            self._deferred = [text for text in declared if "${" in text and text.partition("=")[0] not in given]
            axes = {}
            for o in parser.parse_overrides(declared) + parsed:
                values = o.sweep_string_iterator() if _swept(o) else [o.get_value_element_as_str()]
                axes[o.get_key_element()] = [f"{o.get_key_element()}={value}" for value in values]
            jobs = itertools.product(*axes.values())
            return [self._job(job, whole if list(job) == first else None) for job in jobs]

    def launch(self, task: Callable[[DictConfig], None], prepared: Sequence[str], multirun: bool) -> None:
        """Have Hydra call `task` with each job's config.

        `hydra.main` would do the same, but first builds an argument parser that Python 3.14 rejects.
        """
        with _own_hydra() as instance:
            start, mode = (instance.multirun, "MULTIRUN") if multirun else (instance.run, "RUN")
            start(self.name, task, [*prepared, *self._deferred, f"hydra.mode={mode}"])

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
            raise _unknown_key(match[1], config) from None

    @contextlib.contextmanager
    def _hydra(self) -> Iterator[None]:
        """A Hydra with its errors made plain."""
        try:
            with _own_hydra():
                yield
        except (HydraException, OmegaConfBaseException, YAMLError) as error:
            raise InputError(_explain(error)) from None

    def _option(self, kind: str, name: str) -> str:
        folders = [plugins.ROOT / "conf", *filter(None, [self.directory])]
        files = {path.resolve() for folder in folders if (path := Path(f"{folder}/{kind}/{name}.yaml")).is_file()}
        if len(files) > 1:  # Hydra would take ours without a word
            raise InputError(f"{kind}={name} is both built in and in {self.directory}: rename your file")
        if files or name == "null":
            return name
        if kind in ("filter", "cost", "model") and name in plugins.BUILT_IN[kind]:
            return name
        if name.endswith((".yaml", ".yml")) and kind == "controller":
            node = _read(Path(name))
            label = Path(name).stem
            node = {"name": label, **node.get("controller", node)}
            if "defaults" in node and "_self_" not in node["defaults"]:
                node["defaults"] = [*node["defaults"], "_self_"]
        else:
            cls = plugins.resolve(kind, name)
            label = label_of(name)
            node = ({"name": label} if kind in ("controller", "env") else {}) | defaults(kind, cls)
        if kind == "env":
            node = {"defaults": ["/env/common/settings@_here_", "_self_"], **node}
        option = "plugin_" + re.sub(r"\W", lambda match: f"_{ord(match[0]):x}", name, flags=re.ASCII)
        ConfigStore.instance().store(option, node, kind, _PACKAGES[kind].format(label))
        self._given[option] = name
        return option


def identity(config: Mapping[str, Any]) -> str:
    """A config's controller as text. Keys are sorted, but the order of filters counts."""
    controller = config.get("controller")
    filters = controller.get("filters") if isinstance(controller, Mapping) else None
    return json.dumps([describe(controller), list(filters) if isinstance(filters, Mapping) else []], sort_keys=True)


def _stored_name(path: Path) -> list[list[str]]:
    """The words of the typed name that the job beside a config.yaml has, if any."""
    try:
        return [shlex.split(str(json.loads(path.with_name("meta.json").read_bytes())["typed"]))]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def label_of(name: str) -> str:
    """What a plugin is called in a config: its class if that is named, and otherwise its file or module."""
    where, _, attribute = name.rpartition(":") if ":" in name[2:] else (name, "", "")  # C: is a drive
    return attribute or (Path(where).stem if where.endswith(".py") else where.split(".")[-1])


def _scene(config: Any) -> Scene:
    """A job's first scene, without the keys whose values may be worked out from it."""
    keys = [key for key in config.env if key not in ("wind", "delay", "radio")]
    return build_env(plain(OmegaConf.masked_copy(config.env, keys))).template


def _steps(count: int, *, _root_: Any) -> float:
    """`${steps:N}`: that many of the scene's steps, in seconds."""
    return round(count * _scene(_root_).dt, 12)


def _crosswind(speed: float, *, _root_: Any) -> list[float]:
    """`${crosswind:V}`: a wind of V m/s along y, in the scene's dimensions."""
    return [0.0, float(speed), 0.0][: _scene(_root_).model.dim]


OmegaConf.register_new_resolver("steps", _steps, replace=True)
OmegaConf.register_new_resolver("crosswind", _crosswind, replace=True)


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


def _plant_override(key: str, value: str) -> str:
    """`env.plant=NAME` sets the type. The other keys are added freely, since only the plant knows which it has."""
    if key in ("env.plant", "env.plant.type") and not value.startswith(("{", "[", "$", "choice(")):
        names = [name.strip(" '\"") for name in value.split(",")]
        types = [n if n == "null" else quote(plugins.reference("plant", plugins.resolve("plant", n))) for n in names]
        return f"++env.plant.type={','.join(types)}"
    return f"++{key}={value}"


def _swept(override: Any) -> bool:
    if override.is_sweep_override() and not override.is_discrete_sweep():
        raise InputError(f"{override.input_line}: a sweep needs a list of values; `safeswarm tune` searches intervals")
    return override.is_sweep_override()


def quote(text: str) -> str:
    """Text as a value in an override."""
    from hydra.core.override_parser.types import Quote

    return QuotedString(text, Quote.single).with_quotes()


def override(key: str, value: Any) -> str:
    """An override that sets `key` to a Python value."""

    def write(item: Any) -> str:
        if isinstance(item, Mapping):
            return "{" + ",".join(f"{k}:{write(v)}" for k, v in item.items()) + "}"
        if isinstance(item, list):
            return "[" + ",".join(map(write, item)) + "]"
        return quote(item) if isinstance(item, str) else "null" if item is None else str(item)

    return f"{key}={write(describe(value))}"


def plain(config: DictConfig) -> dict[str, Any]:
    """A composed config as plain, resolved containers, with the filters in the order in which they will stand."""
    resolved: Any = copy.deepcopy(OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    if isinstance(controller := resolved.get("controller"), dict):
        _move_outermost(controller)
    return resolved


def _move_outermost(controller: dict[str, Any]) -> None:
    """Hydra appends an added filter, which would put it outside those that must see the control that is applied."""
    names, filters = controller.pop("outermost_filters", None) or [], controller.get("filters")
    if not isinstance(names, list):
        raise InputError(f"controller.outermost_filters: expected a list of names, got {names!r}")
    for name in names:
        if isinstance(filters, dict) and name in filters:
            filters[name] = filters.pop(name)


def _read(path: Path) -> dict[str, Any]:
    from ..core.text import read_yaml

    content = read_yaml(path)
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected a mapping of keys")
    return content


def _unknown_key(key: str, config: Any) -> InputError:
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


def _explain(error: Exception) -> str:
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
