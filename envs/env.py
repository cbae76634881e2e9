"""An environment: a source of scenes, with the user's settings laid over them."""

import copy
import dataclasses
import functools
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from ..core.checked import Checked
from ..core.errors import InputError
from . import keyed
from .models import MODELS, Model
from .models.dynamics import forget
from .plants import PLANTS, ModelPlant, Plant, make_plant
from .scene import Scene, make_model

# What may differ between the episodes of one environment.
_PER_EPISODE = {"agents", "obstacles", "notes"}
_ANY_MODEL = [field.name for field in dataclasses.fields(Model)]


class Generator(Checked, ABC):
    """A family of scenes. Write it as a dataclass: its fields become keys under `env`."""

    random: ClassVar[bool] = True  # False when every episode has the same scene
    model: ClassVar[Model | None] = None  # the family's usual model, over which the user's `model` keys are laid
    _barn_time: float | None = None  # s, BARN's optimal time. It is kept out of the scene, and so from controllers

    @abstractmethod
    def layout(self, rng: np.random.Generator, model: Model | None) -> Mapping[str, Any]:
        """Fields of a `Scene`, drawn with `rng` alone. Only agents and obstacles may differ between draws.

        `model` is the one that will fly, or None when neither the class nor the user's settings name one.
        """

    def _adapted(self, settings: Mapping[str, Any]) -> Self:
        """The generator for an `Env` with these settings. A file needs them, as it knows no model until it is read."""
        return self


class Env:
    """The scene of every seed and episode.

    Args:
        generator: draws layouts; None when `settings` are a whole scene.
        settings: `Scene` fields that replace the generator's. None means "not set", also inside a mapping.
    """

    _vehicle: Model | None = None

    def __init__(self, generator: Generator | None = None, **settings: Any) -> None:
        self.settings = _without_nulls(settings)
        self.generator = generator._adapted(self.settings) if isinstance(generator, Generator) else generator
        model = self.settings.get("model")
        if generator and generator.model:
            model = overlay(generator.model, model or {})
        named = isinstance(model, str) or (isinstance(model, Mapping) and "type" in model)
        self._model = model if isinstance(model, Model) else make_model(model or {}) if named else None
        #: A first scene, whose settings and units hold for all.
        self.template = self._draw(0, 0)
        if "graph" in self.settings:  # a file with too large a graph of its own still opens, and the simulator refuses
            self.template.graph.fixed(len(self.template.agents))

    @property
    def _barn_time(self) -> float | None:
        return getattr(self.generator, "_barn_time", None)

    def vehicle(self) -> Model:
        """The model that flies. It shares no network with the one that controllers are told, which they may train."""
        if self._vehicle is not None:
            return self._vehicle
        try:
            return copy.deepcopy(self.template.model)
        except (TypeError, RuntimeError):  # it holds something that cannot be copied, such as an open file
            return self.template.model

    def pinned(self) -> "Env":
        """The same environment, in which every batch flies the vehicle as it is now."""
        forget(self.template.model)
        pinned = copy.copy(self)
        pinned._vehicle = self.vehicle()
        return pinned

    def scene(self, seed: int, episode: int) -> Scene:
        """The scene of one episode."""
        if self.generator is None or not self.generator.random:
            return self.template
        scene = self._draw(seed, episode)
        for key in Scene.model_fields.keys() - _PER_EPISODE:
            if getattr(scene, key) != getattr(self.template, key):
                raise InputError(f"{key}: differs between episodes, and only agents and obstacles may")
        if len(scene.agents) != len(self.template.agents):
            raise InputError("agents: their number differs between episodes")
        return scene

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the first scene's content: it changes with any setting, map file or generator."""
        model, plant = self.template.model, self.template.plant
        content = self.template.model_dump_json(exclude={"model", "plant", "notes"}, exclude_defaults=True)
        content += "" if type(plant) is ModelPlant else repr(plant)
        return hashlib.sha256(f"{content}{model!r}".encode()).hexdigest()[:16]

    def _draw(self, seed: int, episode: int) -> Scene:
        rng = keyed.scene_generator(seed, episode)
        fields = dict(self.generator.layout(rng, self._model)) if self.generator else {}
        if self._model:
            fields.setdefault("model", self._model)
        for key, value in self.settings.items():
            fields[key] = _MERGERS[key](fields.get(key), value) if key in _MERGERS else value
        try:
            return Scene(**fields)
        except InputError as error:
            place = f"{self.generator.path}: " if self.generator and hasattr(self.generator, "path") else ""
            drawn = f" (in episode {episode} of seed {seed})" if self.generator and self.generator.random else ""
            raise type(error)(f"{place}{error}{drawn if 'env.model.radius' in str(error) else ''}") from None


def _without_nulls(settings: Mapping[str, Any]) -> dict[str, Any]:
    kept = {k: _without_nulls(v) if isinstance(v, Mapping) else v for k, v in settings.items() if v is not None}
    return {k: v for k, v in kept.items() if not (isinstance(v, dict) and not v)}


def _merged(base: Any, settings: Any) -> Any:
    """`settings` over `base`, key by key."""
    return {**dict(base), **settings} if base and isinstance(settings, Mapping) else settings


def _overlay_plant(base: Any, settings: Any) -> Any:
    """`settings` over `base`. Another `type` keeps none of its keys."""
    settings = {"type": settings} if isinstance(settings, str) else settings
    if not isinstance(base, Plant | str | Mapping) or not isinstance(settings, Mapping):
        return settings
    base = base if isinstance(base, Plant) else make_plant(base)
    kind = settings.get("type", type(base))
    if (PLANTS.get(kind) if isinstance(kind, str) else kind) is not type(base):
        return settings
    own = {field.name: getattr(base, field.name) for field in dataclasses.fields(base) if field.init}
    return {"type": kind, **own, **settings}


def overlay(base: Any, settings: Any) -> Any:
    """`settings` over `base`. Another `type` keeps the common numbers, but none that is set by channel."""
    if isinstance(settings, str):
        settings = {"type": settings}
    if base is None or not isinstance(settings, Mapping):
        return settings
    if isinstance(base, Model):
        base = {"type": type(base), **dataclasses.asdict(base)}
    base = {"type": base} if isinstance(base, str) else dict(base)
    old, new = base.get("type"), settings.get("type", base.get("type"))
    if MODELS.get(old or "", old) != MODELS.get(new, new):
        base = {key: base[key] for key in _ANY_MODEL if isinstance(base.get(key), int | float)}
    return {**base, **settings}


#: How a setting is laid over the generator's. Any other replaces it.
_MERGERS = {"model": overlay, "graph": overlay, "plant": _overlay_plant}
_MERGERS |= dict.fromkeys(("radio", "gust", "lidar"), _merged)
