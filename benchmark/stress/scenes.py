"""Changed copies of a scene, the conditions that can be dosed in it, and the scene as a config."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from ...envs import Scene
from ...envs.families.wide.dice import rounded
from ...envs.families.wide.needs import Vehicle
from ...envs.plants import ModelPlant
from ..parts import describe


def changed(scene: Scene, **fields: Any) -> Scene:
    """A copy with these fields. It raises `InputError` if that is no valid scene."""
    return Scene(**dict(scene) | fields)


def with_model(scene: Scene, **fields: Any) -> Scene:
    return changed(scene, model=dataclasses.replace(scene.model, **fields))


def with_agents(scene: Scene, kept: Iterable[int]) -> Scene:
    """Only these agents, and the links among them."""
    number = {old: new for new, old in enumerate(sorted(kept))}

    def renumbered(pair: Sequence[int]) -> tuple[int, ...] | None:
        return tuple(number[agent] for agent in pair) if number.keys() >= set(pair) else None

    edges = tuple(filter(None, map(renumbered, scene.graph.edges)))
    pairs = [{"agents": pair, "weight": c.weight} for c in scene.cooperation if (pair := renumbered(c.agents))]
    agents = [scene.agents[agent] for agent in number]
    return changed(scene, agents=agents, graph=dict(scene.graph) | {"edges": edges}, cooperation=pairs)


def with_trips(scene: Scene, starts: Iterable[Sequence[float]], goals: Iterable[Sequence[float]]) -> Scene:
    """Other positions [N, D] to start from and to reach. A start that is a whole state keeps the rest of it."""
    agents = [
        dict(agent) | {"start": (*snapped(scene, start), *agent.start[len(start) :]), "goal": snapped(scene, goal)}
        for agent, start, goal in zip(scene.agents, starts, goals, strict=True)
    ]
    return changed(scene, agents=agents)


def snapped(scene: Scene, lengths: Iterable[float], digits: int = 3) -> tuple[float, ...]:
    """Lengths in metres, to the decimal place that gives the body so many significant digits."""
    place = digits - 1 - math.floor(math.log10(scene.model.radius or scene.units.length))
    return tuple(round(float(length), place) + 0.0 for length in lengths)


class Condition(NamedTuple):
    """Something that is off at a dose of 0."""

    key: str  # under `env`
    unit: str
    dose: Callable[[Scene], float]
    given: Callable[[Scene, float], Scene]  # the scene at another dose

    def words(self, scene: Scene, name: str) -> str:
        """As in "0.1 s of delay"."""
        return f"{self.dose(scene):.3g} {self.unit} of {name}" if self.unit else f"a {name} of {self.dose(scene):.3g}"


def _in_steps(scene: Scene, seconds: float) -> float:
    return round(round(seconds / scene.dt) * scene.dt, 12)


def _scaled(vector: Sequence[float], size: float, wanted: float) -> tuple[float, ...]:
    return tuple(rounded(part * wanted / size, 2) for part in vector)


def _with_noise(scene: Scene, sigma: float) -> Scene:
    """The controls keep their proportions, or take those of their limits."""
    limits = scene.model.limits if max(scene.model.limits) < math.inf else (1.0,) * scene.model.control_size
    shape = scene.model.sigma if any(scene.model.sigma) else limits
    noise = _scaled(shape, _leading(shape), sigma)
    return with_model(scene, noise=noise if len(set(noise)) > 1 else noise[0])


def _leading(sigma: Sequence[float]) -> float:
    return next(filter(None, sigma), 0.0)


def _with_wind(scene: Scene, speed: float) -> Scene:
    """It keeps its direction, or blows along y."""
    wind = scene.wind if any(scene.wind or ()) and scene.wind else (0.0, 1.0, 0.0)[: scene.model.dim]
    return changed(scene, wind=_scaled(wind, math.hypot(*wind), speed) if speed else None)


CONDITIONS = {
    "control noise": Condition("model.noise", "", lambda s: _leading(s.model.sigma), _with_noise),
    "delay": Condition("delay", "s", lambda s: s.delay, lambda s, dose: changed(s, delay=_in_steps(s, dose))),
    "position noise": Condition(
        "observation_noise", "m", lambda s: s.observation_noise, lambda s, dose: changed(s, observation_noise=dose)
    ),
    "wind": Condition("wind", "m/s", lambda s: math.hypot(*s.wind or ()), _with_wind),
    "gusts": Condition(
        "gust", "m/s", lambda s: s.gust.speed, lambda s, dose: changed(s, gust=dict(s.gust) | {"speed": dose})
    ),
    "radio loss": Condition(
        "radio", "", lambda s: s.radio.loss, lambda s, dose: changed(s, radio=dict(s.radio) | {"loss": min(dose, 1)})
    ),
    "radio delay": Condition(
        "radio",
        "s",
        lambda s: s.radio.delay,
        lambda s, dose: changed(s, radio=dict(s.radio) | {"delay": _in_steps(s, dose)}),
    ),
}


def present(scene: Scene) -> list[str]:
    """The names of the conditions that are on."""
    return [name for name, condition in CONDITIONS.items() if condition.dose(scene)]


def is_fast(scene: Scene) -> bool:
    """Whether the speed limit is missing, or far above the speed at which the vehicle can stop or turn in its berth."""
    return scene.model.top_speed > 3 * Vehicle.of(scene).cruise


def as_config(scene: Scene) -> dict[str, Any]:
    """The keys of a scenario file, as plain values, without those at their defaults."""
    model = {key: value for key, value in describe(scene.model).items() if value is not None}
    plant = {} if type(scene.plant) is ModelPlant else {"plant": describe(scene.plant)}
    others = scene.model_dump(mode="json", exclude={"model", "plant", "notes"}, exclude_defaults=True)
    return {"model": model, **plant, **others}
