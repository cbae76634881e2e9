"""What the readers share: tidying and checking a file's content."""

import contextlib
import dataclasses
import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from ...core import file_kinds
from ...core.checked import unknown
from ...core.errors import InputError
from ...core.text import read_bytes
from ..models import Model
from ..scene import MAX_AGENTS, MAX_STEPS, Scene, make_model

_SWITCHES = {name for name, field in Scene.model_fields.items() if field.annotation is bool} | {"negate"}
_ROBOTICS_FORMATS = {
    rb"#ROSBAG|\x89MCAP": "a ROS bag, which is not read; save its map with map_saver",
    rb"SQLite format 3": "an SQLite database (as ROS 2 bags are), not text",
    rb"# Octomap OcTree": "an OctoMap, which is not supported",
    rb"# \.PCD|ply\r?\nformat ": "a point cloud or mesh, which is not supported",
}


def kind_of(path: Path) -> str | None:
    """What a file is, to follow "is"; None if it may be text of ours."""
    head = read_bytes(path, file_kinds.HEAD)
    return file_kinds.kind(head, _ROBOTICS_FORMATS) or file_kinds.kind(head)


def refuse_robotics_formats(path: Path) -> None:
    """Says so if this file is a robot's recording or a kind of map that is not read."""
    if (kind := kind_of(path)) in _ROBOTICS_FORMATS.values():
        raise InputError(f"{path}: is {kind}")


@contextlib.contextmanager
def naming(place: Path | str) -> Iterator[None]:
    """Puts `place` in front of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def normalised(value: Any, key: str = "") -> Any:
    """YAML content with keys and type names in lower case. A boolean is refused wherever it is not a switch."""
    prefix, last = f"{key}." if key else "", key.rpartition(".")[2]
    if isinstance(value, dict):
        result = {}
        for written, item in value.items():
            name = str(written).strip().lower()
            if name in result:
                raise InputError(f"{prefix}{name}: the key is repeated, as {written!r}")
            result[name] = normalised(item, prefix + name)
        return result
    if isinstance(value, list):
        if key in ("agents", "robots") and len(value) > MAX_AGENTS:
            raise InputError(f"{key}: {len(value):,} are more than the limit of {MAX_AGENTS:,}")
        return [normalised(item, f"{prefix}{index}") for index, item in enumerate(value)]
    if isinstance(value, bool) and key not in _SWITCHES and last != "name":
        raise InputError(f"{key}: got the boolean {str(value).lower()}, which is not a number or a name")
    return value.strip().lower() if isinstance(value, str) and last in ("type", "model", "arrival") else value


def mapping(value: Any, key: str, known: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    """`value`, which stands under `key`, as a mapping of `known` keys. A key with no value is left out."""
    prefix = f"{key}." if key else ""
    if not isinstance(value, dict):
        raise InputError(f"{key}: expected a mapping of keys, got {value!r:.40}")
    for name in value:
        if name not in known:
            raise unknown("key", prefix + name[:60], [prefix + other for other in known])
    for name in required:
        if value.get(name) is None:
            raise InputError(f"{prefix}{name}: missing")
    return {name: item for name, item in value.items() if item is not None}


def entries(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """The items of the list under `key`, each with its own key."""
    if not isinstance(value, list):
        raise InputError(f"{key}: expected a list, got {value!r:.40}")
    return ((f"{key}.{index}", item) for index, item in enumerate(value))


def number(text: str, what: str) -> float:
    """A finite number from a text format."""
    try:
        value = float(text.replace("_", " "))
    except ValueError:
        value = math.nan
    if not abs(value) <= 1e12:
        raise InputError(f"{what}: expected a number such as 1.5, got {text[:40]!r}")
    return value


def top_speed(own: float, model: Model) -> float:
    """m/s: the limit of the `model` that will fly if it has one, else the map's `own`."""
    return model.top_speed if model.top_speed < math.inf else own


def time_for(metres: float, speed: float, least: int) -> int:
    """An exit time, s: what `metres` take at `speed` m/s, between `least` and the longest episode at 0.1 s a step."""
    return max(least, math.ceil(min(metres / speed, MAX_STEPS // 10)))


def checked(fields: dict[str, Any], model: Model | None) -> dict[str, Any]:
    """`Scene` fields, checked with a point for a body and no speed limit: the user's settings may still change both."""
    own = make_model(fields.get("model", {}))
    unlimited = {"speed_limit": 1e12} if (model or own).speed_limit else {}
    scene = Scene(**fields | {"model": dataclasses.replace(model or own, radius=0.0, **unlimited)})
    return {key: getattr(scene, key) for key in fields} | {"model": own}
