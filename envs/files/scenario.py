"""Our scenario format: `version`, the fields of a `Scene`, and a ROS `map` to lay them on."""

import os
from pathlib import Path
from typing import Any

from ...core.checked import Number, check
from ...core.errors import InputError
from ..conditions import Gust, Radio
from ..lidar import Lidar
from ..models import Model
from ..scene import Agent, Bounds, Cooperation, Obstacle, Scene, make_model, unsupported
from ..scene.graph import Graph
from . import ros
from .data import entries, mapping, naming

VERSION = 1


def check_version(content: dict[Any, Any]) -> None:
    """Comes before any other check, since a newer format may break them all."""
    for key, version in content.items():
        if str(key).strip().lower() != "version" or str(version) in (f"{VERSION}", f"{VERSION}.0"):
            continue
        if isinstance(version, int | float) and version > VERSION:
            raise InputError(f"version: {version} is newer than this release reads ({VERSION}); upgrade safeswarm")
        raise InputError(f"version: expected {VERSION}, got {version!r:.40}")


def read(content: dict[str, Any], model: Model | None, folder: Path) -> dict[str, Any]:
    """`Scene` fields, from a file in `folder`. `model` is the one that the user puts in place of the file's."""
    fields = mapping(content, "", ["version", "map", *Scene.model_fields], ["agents"])
    if fields.pop("version", None) is None:
        raise InputError(f"version: missing; begin the file with `version: {VERSION}`")
    for name, part in (("agents", Agent), ("obstacles", Obstacle), ("cooperation", Cooperation)):
        if name in fields:
            for key, item in entries(fields[name], name):
                unsupported.refuse_keys(name, key, item if isinstance(item, dict) else ())
            fields[name] = [mapping(item, key, part.model_fields) for key, item in entries(fields[name], name)]
    for name in ("graph", "plant"):
        if isinstance(fields.get(name), str):
            fields[name] = {"type": fields[name].strip().lower()}
    for name, kind in (("bounds", Bounds), ("graph", Graph), ("radio", Radio), ("gust", Gust), ("lidar", Lidar)):
        if name in fields:
            fields[name] = mapping(fields[name], name, kind.model_fields)
    for name in ("model", "plant"):
        if not isinstance(fields.get(name, ""), str | dict):
            raise InputError(f"{name}: expected a name or a mapping of keys, got {fields[name]!r:.40}")

    own = make_model(fields.get("model", {}))
    if model and "model" in fields and type(model) is not type(own):
        for key, agent in entries(fields["agents"], "agents"):
            if isinstance(agent.get("start"), list) and len(agent["start"]) > own.dim:
                raise InputError(f"{key}.start: is a state of the file's model; for another model, give a position")
    return _on_map(fields, folder) if "map" in fields else fields


def _on_map(fields: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The file's own obstacles come first, so that they keep their numbers. Its own bounds can only shrink the map."""
    name, notes = check("map", fields.pop("map"), str), check("notes", fields.get("notes", []), list[str])
    with naming("map"):
        world = ros.load(folder / os.path.expanduser(name)).fields()
    if "bounds" in fields:
        low, high = (check(f"bounds.{end}", fields["bounds"].get(end), tuple[Number, Number]) for end in ("min", "max"))
        walls = world["bounds"]
        world["bounds"] = {"min": list(map(max, low, walls["min"])), "max": list(map(min, high, walls["max"]))}
    obstacles = [*fields.get("obstacles", ()), *world["obstacles"]]
    return fields | {"obstacles": obstacles, "bounds": world["bounds"], "notes": [*notes, *world["notes"]]}
