"""Between objects and configs: building controllers and environments, and describing them for storage."""

import enum
import functools
import inspect
import json
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..controllers import Controller, Cost, Filter
from ..core.checked import construct, unknown
from ..envs import Env, Generator, InputError, Model, Scene
from . import plugins

#: Keys of a controller's config that its constructor does not take.
_ABOUT = ("name", "type", "filters", "search")


def build_controller(config: Mapping[str, Any]) -> Controller:
    """The controller that a config describes, behind its filters, the first of them innermost."""
    values = {key: value for key, value in config.items() if key not in _ABOUT}
    if "costs" in values:
        parameters = inspect.signature(plugins.resolve("controller", config.get("type"))).parameters.values()
        if not any(p.name == "costs" or p.kind is p.VAR_KEYWORD for p in parameters):
            raise InputError(f"controller.costs: {config.get('name', 'this controller')} takes no cost terms")
        values["costs"] = _build_all("cost", values["costs"])
    controller = _build("controller", config.get("type"), values, "controller")
    if isinstance(controller, Filter):
        raise InputError(f"{config['type']} is a filter: put it in front of a controller with +filter=...")
    for part in _build_all("filter", config.get("filters")).values():
        controller = part.wrap(controller)
    return controller


def build_env(config: Mapping[str, Any]) -> Env:
    """The environment that a config describes. With `type: scene`, the config holds the whole scene."""
    generator = build_generator(config)
    used = ["name", "type", *(inspect.signature(type(generator)).parameters if generator else ())]
    values = {key: value for key, value in config.items() if key not in used}
    for key in values.keys() - Scene.model_fields.keys():
        raise unknown("key", f"env.{key}", [f"env.{name}" for name in Scene.model_fields])
    for kind in ("model", "plant"):
        part = {"type": values[kind]} if isinstance(values.get(kind), str) else values.get(kind)
        if isinstance(part, Mapping) and part.get("type") is not None:
            values[kind] = {**part, "type": plugins.resolve(kind, part["type"])}
    try:
        return Env(generator, **values)
    except InputError as error:
        names_a_key = str(error).split(":")[0].split(".")[0] in Scene.model_fields
        raise InputError(f"env.{error}" if names_a_key else str(error)) from None


def build_generator(config: Mapping[str, Any]) -> Generator | None:
    """The generator of an environment's config, if it has one."""
    if config.get("type") == "scene":
        return None
    cls = plugins.resolve("env", config.get("type"))
    own = inspect.signature(cls).parameters.keys() - {"name", "type"}
    return construct(cls, {key: value for key, value in config.items() if key in own}, "env")


def shared_env(config: Mapping[str, Any], built: dict[str, Env]) -> Env:
    """`build_env`, for jobs that meet the same episodes. `built` keeps each environment with its drawn scenes."""
    if (key := json.dumps(config)) not in built:
        built[key] = env = build_env(config)
        env.scene = functools.cache(env.scene)  # type: ignore[method-assign]
    return built[key]


def layers(controller: Controller) -> list[Controller]:
    """A controller's filters from the outermost in, and then the controller that they wrap."""
    return [controller, *layers(controller.nominal)] if isinstance(controller, Filter) else [controller]


def with_costs(controller: Controller) -> list[object]:
    """The `layers` of a controller, each followed by its cost terms."""
    found: list[object] = []
    for layer in layers(controller):
        costs = getattr(layer, "costs", None)
        found += [layer, *costs.values()] if isinstance(costs, Mapping) else [layer]
    return found


def traits(controller: Controller) -> dict[str, Any]:
    """What tables mark: the outside code that a controller and its filters run, and what they need beyond sensing."""
    parts = with_costs(controller)
    return {
        "outside": ", ".join(dict.fromkeys(str(name) for part in parts if (name := getattr(part, "outside", "")))),
        "centralised": any(getattr(part, "centralised", False) for part in parts),
        "communicates": any(getattr(p, "communicates", False) or vars(p).get("neighbours") == "plans" for p in parts),
    }


def _build_all(kind: str, configs: Any) -> dict[str, Any]:
    """The parts under `controller.costs` or `controller.filters`. Setting one to null leaves it out."""
    built = {}
    if not isinstance(configs or {}, Mapping):
        raise InputError(f"controller.{kind}s: expected a mapping by name, got {configs!r}; add one with +{kind}=NAME")
    for name, config in (configs or {}).items():
        key = f"controller.{kind}s.{name}"
        if not isinstance(config, Mapping | None):
            raise InputError(f"{key}: expected a mapping of parameters, got {config!r}")
        if config is not None:
            built[name] = _build(kind, config.get("type", name), {k: v for k, v in config.items() if k != "type"}, key)
    return built


def _build(kind: str, name: Any, values: Mapping[str, Any], key: str) -> Any:
    cls = plugins.resolve(kind, name)
    try:
        return construct(cls, values, key)
    except InputError:
        raise
    except plugins.FAILURES as error:
        raise InputError(f"{key}: {cls.__name__} cannot be made: {plugins.blame(error)}") from error


def defaults(kind: str, cls: type) -> dict[str, Any]:
    """The config of a class with its default parameters, and the `search` space that a controller declares.

    A default that a config cannot hold, such as a function or an array, is left to the class.
    """
    parameters = plugins.parameters(cls)
    for key in parameters.keys() & {"controller": _ABOUT, "env": ("name", "type")}.get(kind, ("type",)):
        hint = ", or annotate it as a ClassVar" if key == "search" else ""
        raise InputError(f"{cls.__name__} has a parameter named {key!r}, which configs reserve: rename it{hint}")
    if kind == "model":  # the scene keeps its body, noise and limits, unless the class sets its own
        common = plugins.parameters(Model)
        parameters = {key: value for key, value in parameters.items() if key not in common or value != common[key]}
    search = getattr(cls, "search", None) if kind == "controller" else None
    values = {key: value for key, value in parameters.items() if _writable(value)}
    return {"type": plugins.reference(kind, cls), **describe(values | ({"search": search} if search else {}))}


def _writable(value: Any) -> bool:
    """Whether the class gets this value back from its description."""
    if isinstance(value, Mapping):
        return all(isinstance(key, str) and (isinstance(item, Cost) or _writable(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(_writable, value))
    return value is None or isinstance(value, bool | int | float | str | Path | enum.Enum | np.generic)


def describe(value: Any) -> Any:
    """A value as plain containers. What cannot be written down gets a unique text, so it never passes for the same."""
    if isinstance(value, np.ndarray | np.generic):
        return describe(value.tolist())
    if isinstance(value, enum.Enum):
        return describe(value.value)
    if isinstance(value, Path):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if hasattr(value, "model_dump"):
        return describe({key: getattr(value, key) for key in type(value).model_fields if key in value.model_fields_set})
    if isinstance(value, Env):
        return (describe(value.generator) or {"type": "scene"}) | describe(value.settings)
    if kind := plugins.kind_of(type(value)):
        return _describe_part(kind, value)
    return f"<{type(value).__name__} {uuid.uuid4().hex[:12]}>"


def _describe_part(kind: str, part: Any) -> dict[str, Any]:
    """A part's config. That of a filter that is in place is the config of what it wraps, with one more filter."""
    own = {key: describe(getattr(part, key, object())) for key in plugins.parameters(type(part))}
    config = {"type": plugins.reference(kind, type(part)), **own}
    if not isinstance(part, Filter) or not hasattr(part, "nominal"):
        return config
    inner = describe(part.nominal)
    filters = inner.get("filters", {})
    return inner | {"filters": filters | {f"{type(part).__name__.lower()}{len(filters) or ''}": config}}
