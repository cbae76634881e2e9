"""`env=file`: picks the reader for a file, and checks what it returns."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...core.checked import Count, Positive, check
from ...core.errors import InputError
from ...core.text import XML_COMMENT, read_text, read_yaml
from ..env import Generator, overlay
from ..models import Model
from ..scene import Scene, make_model
from . import barn, barn_path, dynobench, movingai, ros, scenario, trips
from .data import checked, kind_of, naming, normalised, refuse_robotics_formats

_YAML, _WORLD, _GRID = (".yaml", ".yml", ".json"), (".world", ".sdf", ".xml"), (".map", ".scen")


@dataclass
class File(Generator):
    """The scene in a file, whose extension gives its format. On a ROS map, each episode has new starts and goals."""

    random = False

    path: Path
    _: KW_ONLY
    agents: Count | None = None  # how many rows of a .scen (None: up to 8), or agents on a ROS map (None: 4)
    cell: Positive | None = None  # the side of a Moving AI cell, m; None is 1
    map: Path | None = None  # the .map of a .scen; None looks for it
    scen: Path | None = None  # the .scen of a .map; None looks for it

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settings: Mapping[str, Any] = {}
        self._trips: trips.Trips | None = None
        for key in ("path", "map", "scen"):
            if (path := getattr(self, key)) and path.parts[:1] == ("~",):
                setattr(self, key, path.expanduser())
        for key, suffixes in {"cell": _GRID, "map": (".scen",), "scen": (".map",)}.items():
            if getattr(self, key) is not None and self.path.suffix.lower() not in suffixes:
                raise InputError(f"{key}: applies only to a Moving AI {' or '.join(suffixes)}, not to {self.path}")

    @property
    def y_down(self) -> bool:
        """Whether y counts rows from the top of a picture."""
        return self.path.suffix.lower() in _GRID

    def layout(self, rng: np.random.Generator, model: Model | None) -> dict[str, Any]:
        path, suffix = self.path, self.path.suffix.lower()
        if self._trips:
            with naming(path):
                return self._trips.layout(rng)
        ros.refuse_image(path)
        for given in filter(None, (path, self.map, self.scen)):
            refuse_robotics_formats(given)
        if suffix in _GRID:
            grid, tasks = (path, self.scen) if suffix == ".map" else (self.map, path)
            fields = movingai.read(grid, tasks, self.agents, self.cell or 1.0, self._flown(model))
            with naming(path):
                return checked(fields, model)
        if suffix not in _YAML + _WORLD:
            kind = kind_of(path)
            problem = f"is {kind}" if kind else f"unknown kind of file {suffix!r}"
            raise InputError(f"{path}: {problem}. Known: {', '.join(_YAML + _WORLD + _GRID)}")
        content: Any = read_yaml(path) if suffix in _YAML else read_text(path, XML_COMMENT)
        with naming(path):
            if suffix in _YAML and ros.is_map(content := _tidied(content)):
                return self._first_on_map(ros.read(content, path.parent), rng, model)
            if self.agents is not None:
                raise InputError("env.agents: applies only to a Moving AI or ROS map, and this file has its own agents")
            fields = checked(self._from_yaml(content, model) if suffix in _YAML else barn.read(content), model)
        if suffix in _WORLD:
            self._barn_time, note = barn_path.optimal_time(path)
            fields["notes"] += (note,)
        return fields

    def _adapted(self, settings: Mapping[str, Any]) -> Self:
        adapted = copy.copy(self)
        adapted._settings, adapted._trips = settings, None
        return adapted

    def _flown(self, model: Model | None) -> Callable[[Any], Model]:
        """From the settings of the file's model to the model that will fly."""

        def flown(own: Any) -> Model:
            settings = overlay(own, self._settings.get("model", model or {}))
            return settings if isinstance(settings, Model) else make_model(settings)

        return flown

    def _first_on_map(self, world: ros.Map, rng: np.random.Generator, model: Model | None) -> dict[str, Any]:
        goal_radius = check("env.goal_radius", self._settings.get("goal_radius", trips.GOAL_RADIUS), Positive)
        self._trips = trips.Trips(world, self.agents or trips.DEFAULT_AGENTS, self._flown(model), goal_radius)
        self.random = True  # type: ignore[misc]
        return self._trips.layout(rng)

    def _from_yaml(self, content: dict[str, Any], model: Model | None) -> dict[str, Any]:
        if "version" not in content and content.keys() & {"environment", "robots"}:
            return dynobench.read(content, model, self._flown(model))
        if not content.keys() & {"version", *Scene.model_fields}:
            raise InputError(
                "is not a scene (with `version` and `agents`), a ROS map (`image`, `resolution`) or a Dynobench "
                f"problem (`environment`, `robots`); its keys are {', '.join(content)[:100] or 'none'}"
            )
        return scenario.read(content, model, self.path.parent)


def _tidied(content: Any) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise InputError("is empty" if content is None else f"expected a mapping of keys, got {content!r:.40}")
    scenario.check_version(content)
    return normalised(content)
