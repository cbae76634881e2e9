"""The ways to make a failing scene simpler. Each offers its boldest change first."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...envs import Scene, fields, geometry
from ...envs.families.wide.dice import rounded
from ...envs.families.wide.needs import Vehicle
from ...envs.scene import Obstacle
from .scenes import CONDITIONS, changed, is_fast, present, snapped, with_agents, with_model, with_trips
from .trials import Outcome

#: Each makes a scene, or raises `InputError`.
Offers = Iterator[Callable[[], Scene]]
_FEW = 8  # of so many agents or obstacles, each is also left out alone


class Move(NamedTuple):
    offers: Callable[[Scene, Outcome], Offers]
    frees: bool = False  # whether it only takes something away, so that a solvable scene stays so
    bold: bool = False  # whether its scenes are new ones, which must fail often even if the present one does not


def _subsets(ranked: Sequence[int], least: int) -> Iterator[list[int]]:
    """Ever more from the top of a ranking, and then all but one."""
    for count in (0, 1, 2, 3, 5, 8, *(4**power for power in range(2, 9))):
        if least <= count < len(ranked):
            yield list(ranked[:count])
    for omitted in reversed(ranked) if least < len(ranked) <= _FEW else ():
        yield [kept for kept in ranked if kept != omitted]


def _victim(outcome: Outcome) -> int:
    return outcome.agents[0] if outcome.agents else 0


def _nearest_agents(outcome: Outcome) -> tuple[list[int], int]:
    """By their distance from the failure, and how many it takes at least."""
    last = np.array(outcome.way[-1])
    ranked = np.linalg.norm(last - last[_victim(outcome)], axis=1).argsort(kind="stable").tolist()
    return ranked, 2 if outcome.kind == "hit agent" else 1


def _nearest_obstacles(scene: Scene, outcome: Outcome) -> tuple[list[int], int]:
    """By their distance from the failure, and how many it takes at least."""
    place, time = np.array(outcome.way[-1][_victim(outcome)]), outcome.step * scene.dt
    seen_from = place - time * geometry.split(scene.rows)[2]  # where it is to each obstacle as that stood at time 0
    distance = [
        geometry.nearest_obstacle(p[None], row[None])[0][0] for p, row in zip(seen_from, scene.rows, strict=True)
    ]
    return np.argsort(distance, kind="stable").tolist(), int(outcome.kind in ("hit obstacle", "hit mover"))


def _with_obstacles(scene: Scene, kept: Sequence[int]) -> Scene:
    return changed(scene, obstacles=[scene.obstacles[index] for index in sorted(kept)])


def _fewer_agents(scene: Scene, outcome: Outcome) -> Offers:
    for kept in _subsets(*_nearest_agents(outcome)):
        yield partial(with_agents, scene, kept)


def _fewer_obstacles(scene: Scene, outcome: Outcome) -> Offers:
    for kept in _subsets(*_nearest_obstacles(scene, outcome)):
        yield partial(_with_obstacles, scene, kept)


def _restaged(scene: Scene, outcome: Outcome) -> Offers:
    """Only the parties to a collision, on straight trips through its place."""
    (agents, least_agents), (obstacles, least_obstacles) = _nearest_agents(outcome), _nearest_obstacles(scene, outcome)
    if not outcome.kind.startswith("hit") or (len(agents) == least_agents and len(obstacles) <= least_obstacles + 1):
        return
    parties, berth, rng = sorted(agents[:least_agents]), Vehicle.of(scene).berth, np.random.default_rng(0)
    way = np.array(outcome.way)[:, parties]

    def staged(starts: np.ndarray, goals: np.ndarray, count: int) -> Scene:
        return with_trips(_with_obstacles(with_agents(scene, parties), obstacles[:count]), starts, goals)

    for turn in range(12):
        heading = way[-1] - way[(-2, -4, 0)[turn % 3]] + berth * (turn // 3) / 3 * rng.normal(size=way[0].shape)
        heading /= np.linalg.norm(heading, axis=1, keepdims=True).clip(min=1e-9)
        before, beyond = rng.uniform(4, 8) * berth, rng.uniform(3, 5) * berth + scene.goal_radius
        yield partial(staged, way[-1] - before * heading, way[-1] + beyond * heading, least_obstacles + turn % 2)


def _calm(scene: Scene, _: Outcome) -> Offers:
    if len(names := present(scene)) > 1:
        yield partial(functools.reduce, lambda calmer, name: CONDITIONS[name].given(calmer, 0), names, scene)


def _switched_off(name: str, scene: Scene, _: Outcome) -> Offers:
    if CONDITIONS[name].dose(scene):
        yield partial(CONDITIONS[name].given, scene, 0)


def _halved(name: str, scene: Scene, _: Outcome) -> Offers:
    """Down to about a fifth of what suits the vehicle, or to one step."""
    condition, strongest = CONDITIONS[name], Vehicle.of(scene).strongest().get(name, math.inf)
    if (dose := condition.dose(scene)) > max(0.4 * strongest, 1.5 * scene.dt if condition.unit == "s" else 0):
        yield partial(condition.given, scene, rounded(dose / 2, 2))


def _default(key: str, scene: Scene, _: Outcome) -> Offers:
    yield partial(changed, scene, **{key: Scene.model_fields[key].get_default(call_default_factory=True)})


def _usual_speed_limit(scene: Scene, _: Outcome) -> Offers:
    if is_fast(scene):
        yield partial(with_model, scene, speed_limit=rounded(1.5 * Vehicle.of(scene).cruise, 1))


def _standing_obstacles(scene: Scene, _: Outcome) -> Offers:
    yield partial(changed, scene, obstacles=[dict(obstacle) | {"velocity": None} for obstacle in scene.obstacles])


def _plain_agents(scene: Scene, _: Outcome) -> Offers:
    """At rest, and facing their goals."""
    yield partial(changed, scene, agents=[{"start": a.start[: scene.model.dim], "goal": a.goal} for a in scene.agents])


def _later_start(scene: Scene, outcome: Outcome) -> Offers:
    way, berth = np.array(outcome.way), Vehicle.of(scene).berth
    for starts in (way[-3], way[len(way) // 2], (way[0] + way[-1]) / 2):
        if np.linalg.norm(starts - way[0], axis=1).max() > 2 * berth:
            yield partial(with_trips, scene, starts, scene.goals)


def _nearer_goals(scene: Scene, outcome: Outcome) -> Offers:
    """A few berths beyond where the agents failed."""
    last, reach = np.array(outcome.way[-1]), 4 * Vehicle.of(scene).berth + scene.goal_radius
    left = np.linalg.norm(scene.goals - last, axis=1, keepdims=True)
    if left.max() > 1.5 * reach:
        yield partial(with_trips, scene, outcome.way[0], last + (scene.goals - last) * reach / left.clip(min=reach))


def _nearer_walls(scene: Scene, outcome: Outcome) -> Offers:
    """Around all that is left."""
    berth = Vehicle.of(scene).berth
    low, high = fields.extent(scene.rows, np.vstack([*outcome.way, scene.goals]))
    walls = np.clip([low - 4 * berth, high + 4 * berth], *scene.walls)
    if scene.bounds and np.abs(walls - scene.walls).max() > 2 * berth:
        yield partial(changed, scene, bounds={"min": snapped(scene, walls[0]), "max": snapped(scene, walls[1])})


def _round_places(scene: Scene, _: Outcome) -> Offers:
    for digits in range(3):
        yield partial(_with_round_places, scene, digits)


def _with_round_places(scene: Scene, digits: int) -> Scene:
    def rounder(obstacle: Obstacle) -> dict[str, Any]:
        size = obstacle.size and _to_digits(obstacle.size, max(2, digits + 1))
        radius = obstacle.radius and rounded(obstacle.radius, max(1, digits))
        return dict(obstacle) | {"center": snapped(scene, obstacle.center, digits), "size": size, "radius": radius}

    def trip(agent: Any) -> dict[str, Any]:
        start = (*snapped(scene, agent.start[: scene.model.dim], digits), *agent.start[scene.model.dim :])
        return dict(agent) | {"start": start, "goal": snapped(scene, agent.goal, digits)}

    bounds = scene.bounds and {end: snapped(scene, corner, digits) for end, corner in scene.bounds}
    return changed(scene, agents=[*map(trip, scene.agents)], obstacles=[*map(rounder, scene.obstacles)], bounds=bounds)


def _round_vehicle(scene: Scene, _: Outcome) -> Offers:
    for digits in (1, 2):
        yield partial(_with_round_vehicle, scene, digits)


def _with_round_vehicle(scene: Scene, digits: int) -> Scene:
    numbers = {key: getattr(scene.model, key) for key in ("radius", "noise", "control_limit", "speed_limit")}
    scene = with_model(scene, **{key: _to_digits(value, digits) for key, value in numbers.items() if value})
    numbers = {key: getattr(scene, key) for key in ("goal_radius", "wind", "observation_noise")}
    gust = dict(scene.gust) | {"speed": rounded(scene.gust.speed, digits)}
    return changed(scene, gust=gust, **{key: _to_digits(value, digits) for key, value in numbers.items() if value})


def _to_digits(value: Any, digits: int) -> Any:
    return tuple(rounded(part, digits) for part in value) if isinstance(value, tuple) else rounded(value, digits)


_SUBTRACT = [
    Move(_fewer_agents, frees=True),
    Move(_calm, frees=True),
    *(Move(partial(_switched_off, name), frees=True) for name in CONDITIONS),
    Move(_usual_speed_limit),
    Move(_fewer_obstacles, frees=True),
    *(
        Move(partial(_default, key), frees=True)
        for key in ("bounds", "lands", "arrival", "plant", "graph", "cooperation")
    ),
    Move(_standing_obstacles),
    Move(_restaged, bold=True),
]
#: What a finding is said to need is tried again, as the changes between may have made it needless.
MOVES = [
    *_SUBTRACT,
    Move(_plain_agents),
    Move(_nearer_goals),
    Move(_later_start),
    Move(_nearer_walls),
    Move(_round_vehicle),
    Move(_round_places),
    *_SUBTRACT,
    *(Move(partial(_halved, name), frees=True) for name in CONDITIONS),
]
