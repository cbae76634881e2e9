"""Where the search draws its scenes: among the cases of `wide`, or around a scene of the user's."""

import contextlib
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...envs import InputError, Scene
from ...envs.families.wide.dice import rounded
from ...envs.families.wide.needs import Vehicle
from ..parts import build_env
from .scenes import CONDITIONS, changed, snapped, with_trips
from .solvable import Standard, ways

_CASES_PER_SEED = 10**6
_UNCHANGED = 4  # one draw in so many is the user's scene as it is
_FIRST_FEW = 100
_TRIES = 8  # to vary a scene so that it stays solvable


class Draw(NamedTuple):
    scene: Scene
    origin: str  # in words


class Space(Protocol):
    def draw(self, index: int) -> Draw:
        """Raises `InputError` if the user's keys leave no fair scene here."""


class Cases:
    """Those of `wide` from a million times the seed on, under the user's keys."""

    def __init__(self, config: Mapping[str, Any], pinned: Collection[str]) -> None:
        self._env, self._first, self.pinned = config["env"], config["seed"] * _CASES_PER_SEED, pinned

    def draw(self, index: int) -> Draw:
        case = (self._first + index) % 2**63
        scene = build_env(self._env | {"case": case}).template
        return Draw(self._fair(scene) if self.pinned else scene, f"case {case}")

    def _fair(self, scene: Scene) -> Scene:
        """The user's keys may ask for more room than a case has, or for more time, which it is given."""
        if scene.lidar.range and scene.lidar.range < Vehicle.of(scene).berth:
            raise InputError("env.lidar.range: ends within the room that the vehicle needs in a case")
        if not (trips := ways(scene, 1.0)):
            keys = ", ".join(f"env.{key}" for key in self.pinned)
            raise InputError(f"{keys}: leaves the vehicle too little room in a case")
        needed = 0 if "exit_time" in self.pinned else Vehicle.of(scene).time_for(trips)
        return changed(scene, exit_time=max(scene.exit_time, needed))


class Neighbourhood:
    """The user's scene, or its episodes if they differ, with the trips, an obstacle or the conditions changed."""

    def __init__(self, config: Mapping[str, Any], pinned: Collection[str]) -> None:
        self._env, self._seed, self.pinned = build_env(config["env"]), config["seed"], pinned
        self._standard = Standard.of(self._env.template)

    def draw(self, index: int) -> Draw:
        scene = self._env.scene(self._seed, index)
        same = scene is self._env.template
        origin = "your scene" if same else f"episode {index} of your scene"
        if index % _UNCHANGED:
            rng = np.random.default_rng([self._seed, index])
            if near := _varied(scene, self._standard if same else Standard.of(scene), rng, self.pinned):
                return Draw(near, f"a variation of {origin}")
        return Draw(scene, origin)


def first_scene(space: Space) -> Scene:
    """If the user's keys leave none among the first few, the reason is raised."""
    for index in range(1, _FIRST_FEW):
        with contextlib.suppress(InputError):
            return space.draw(_UNCHANGED * index).scene
    return space.draw(0).scene


def _varied(scene: Scene, standard: Standard, rng: np.random.Generator, pinned: Collection[str]) -> Scene | None:
    """A scene near this one that meets the standard, if one is found."""
    reach = rng.choice([0.5, 1.5, 4.0]) * Vehicle.of(scene).berth
    for _ in range(_TRIES if standard.share else 0):
        near = scene
        with contextlib.suppress(InputError):
            for name in CONDITIONS:
                near = _dosed(near, name, rng, pinned) if rng.random() < 0.2 else near
            near = _obstacle_moved(near, rng, reach) if scene.obstacles and rng.random() < 0.3 else near
            near = _trips_moved(near, rng, reach) if near is scene or rng.random() < 0.6 else near
            if granted := standard.grant(near):
                return granted
    return None


def _trips_moved(scene: Scene, rng: np.random.Generator, reach: float) -> Scene:
    """About two of the starts and goals, each by about `reach` metres."""
    ends = np.stack([scene.starts[:, : scene.model.dim], scene.goals])
    moved = rng.random(ends.shape[:2]) <= 1 / len(scene.agents)
    return with_trips(scene, *(ends + reach * moved[..., None] * rng.normal(size=ends.shape)))


def _obstacle_moved(scene: Scene, rng: np.random.Generator, reach: float) -> Scene:
    obstacles: list[Any] = list(scene.obstacles)
    obstacle = obstacles[index := rng.integers(len(obstacles))]
    center = obstacle.center + reach * rng.normal(size=scene.model.dim)
    obstacles[index] = dict(obstacle) | {"center": snapped(scene, center)}
    return changed(scene, obstacles=obstacles)


def _dosed(scene: Scene, name: str, rng: np.random.Generator, pinned: Collection[str]) -> Scene:
    """A condition that is on changes by up to a half. One that is off gets up to half of what suits the vehicle."""
    condition, strongest = CONDITIONS[name], Vehicle.of(scene).strongest().get(name, 0.0)
    if any(f"{key}.".startswith(f"{condition.key}.") for key in pinned):
        return scene
    if dose := condition.dose(scene):
        dose = min(dose * rng.uniform(0.5, 1.5), max(dose, strongest or math.inf))
    elif not (dose := strongest * rng.uniform(0.1, 0.5)):
        return scene
    return condition.given(scene, rounded(dose, 2))
