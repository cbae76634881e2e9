"""A composed config as plain values, and our interpolations, which are worked out from its scene."""

import copy
import functools
import json
from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ...core.errors import InputError
from ...envs import Scene
from ..parts import build_env, describe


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


def identity(config: Mapping[str, Any]) -> str:
    """A config's controller as text. Keys are sorted, but the order of filters counts."""
    controller = config.get("controller")
    filters = controller.get("filters") if isinstance(controller, Mapping) else None
    return json.dumps([describe(controller), list(filters) if isinstance(filters, Mapping) else []], sort_keys=True)


@functools.lru_cache(maxsize=1)
def first_scene(env: str) -> Scene:
    """Of an environment's config as JSON. The doses of a sweep would otherwise each draw it again."""
    return build_env(json.loads(env)).template


def _scene(config: Any) -> Scene:
    """A job's first scene, without the keys whose values may be worked out from it."""
    keys = [key for key in config.env if key not in ("wind", "delay", "radio", "observation_noise")]
    return first_scene(json.dumps(plain(OmegaConf.masked_copy(config.env, keys))))


def _steps(count: int, *, _root_: Any) -> float:
    """`${steps:N}`: that many of the scene's steps, in seconds."""
    return round(count * _scene(_root_).dt, 12)


def _crosswind(speed: float, *, _root_: Any) -> list[float]:
    """`${crosswind:V}`: a wind of V m/s along y, in the scene's dimensions."""
    return [0.0, float(speed), 0.0][: _scene(_root_).model.dim]


OmegaConf.register_new_resolver("steps", _steps, replace=True)
OmegaConf.register_new_resolver("crosswind", _crosswind, replace=True)
