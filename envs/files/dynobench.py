"""db-CBS and Dynobench problems, which share one YAML format."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.checked import Number, Positive, check, unknown
from ...core.errors import InputError
from .. import geometry
from ..models import MODELS, Model
from ..scene import Point, overlaps
from .data import entries, mapping, time_for, top_speed

SPEED = 0.5  # m/s, the limit of every robot below
GOAL_RADIUS = 0.2


class _Robot(NamedTuple):
    model: str
    radius: float
    control_limit: float | tuple[float, float]
    body: str = ""  # what `radius` encloses, if it is not round


_BOX = _Robot("unicycle", math.hypot(0.5, 0.25) / 2, (SPEED, 0.5), "0.5 x 0.25 m box")
_ROBOTS = {
    "unicycle1_v0": _BOX,
    "unicycle_first_order_0": _BOX,
    "unicycle_first_order_0_sphere": _Robot("unicycle", 0.4, (SPEED, 2.0)),
    "unicycle1_sphere_v0": _Robot("unicycle", 0.4, (SPEED, 0.5)),
    "double_integrator_0": _Robot("point_mass", 0.15, 2.0),
    "integrator2_2d_v0": _Robot("point_mass", 0.1, 2.0),
    "integrator2_3d_v0": _Robot("point_mass_3d", 0.1, 2.0),
}
_REVISIONS = {
    "integrator2_3d_v0": "Its body differs between revisions of the source: this sphere, or a 0.5 x 0.25 x 1 m box. "
    "For the box, env.model.radius=0.573 gives the enclosing sphere."
}
_UNSUPPORTED = {"joint_robot": "coupled robots", "moving_obstacles": "obstacles listed for each time step"}


def read(content: dict[str, Any], model: Model | None, flown: Callable[[Any], Model]) -> dict[str, Any]:
    """`Scene` fields. `model` is the one that the user puts in place of the file's robots.

    `flown` gives the model that will fly, from the settings of the file's.
    """
    for part in (content, content.get("environment")):
        for key in _UNSUPPORTED.keys() & (part if isinstance(part, dict) else ()):
            raise InputError(f"{key}: {_UNSUPPORTED[key]} are not supported")
    content = mapping(content, "", ["name", "environment", "robots"], ["environment", "robots"])
    arena = mapping(content["environment"], "environment", ["min", "max", "obstacles"], ["min", "max"])
    low, high = (np.array(check(f"environment.{key}", arena[key], Point)) for key in ("min", "max"))
    if len(low) != len(high) or (low >= high).any():
        raise InputError(f"environment: min {low.tolist()} must be below max {high.tolist()} on each axis")
    dim, keys = len(low), ("type", "start", "goal")
    robots = {key: mapping(item, key, keys, keys) for key, item in entries(content["robots"], "robots")}
    if not robots:
        raise InputError("robots: the list is empty")

    kinds = sorted({check(f"{key}.type", robot["type"], str) for key, robot in robots.items()})
    body, notes = _body(kinds, model, flown)
    moves_in = (model or MODELS[body["type"]]).dim
    if moves_in != dim:
        raise InputError(f"environment: has {dim} dimensions, but the model moves in {moves_in}")
    agents = [_agent(robot, key, dim, model) for key, robot in robots.items()]
    _check_within(agents, low, high)
    exit_time = time_for(6 * math.dist(low, high), top_speed(SPEED, flown(body)), 60)
    notes.append(
        f"Our choices: steps of 0.1 s, an exit time of {exit_time} s, and arrival within {GOAL_RADIUS} m of the goal, "
        "at any heading and speed. Arrived robots stay in the way."
    )

    radius = flown(body).radius
    low, high = low - radius, high + radius
    notes.append(f"As in the source, min..max bounds a robot's centre, so walls stand {radius:.3g} m outside it.")
    notes += _shared_goal(np.array([agent["goal"] for agent in agents]), radius)
    return {
        "model": body,
        "agents": agents,
        "obstacles": [
            _obstacle(item, key) for key, item in entries(arena.get("obstacles", []), "environment.obstacles")
        ],
        "bounds": {"min": low.tolist(), "max": high.tolist()},
        "dt": 0.1,
        "exit_time": exit_time,
        "goal_radius": GOAL_RADIUS,
        "lands": False,
        "notes": notes,
    }


def _body(kinds: list[str], model: Model | None, flown: Callable[[Any], Model]) -> tuple[dict[str, Any], list[str]]:
    """The settings of the model for these robot types, and the notes on it."""
    known, names = {_ROBOTS.get(kind) for kind in kinds}, ", ".join(kind[:60] for kind in kinds[:8])
    robot = next(iter(known)) if len(known) == 1 else None
    if robot is None:
        if model is None:
            problem = f"mixed robot types ({names}), and a scene has one model"
            if len(kinds) == 1:
                problem = f"unsupported robot type {names!r} (supported: {', '.join(_ROBOTS)})"
            raise InputError(f"robots: {problem}. To use the map anyway, set env.model.type and env.model.radius")
        radius = model.radius or max((each or _BOX).radius for each in known)
        body: dict[str, Any] = {"type": "unicycle", "radius": radius, "speed_limit": SPEED}
        speed = top_speed(SPEED, flown(body))
        return body, [f"Your model replaces {names}, with a radius of {radius:.3g} m and {speed:g} m/s."]
    notes = []
    if robot.body:
        notes.append(f"The {robot.body} of {names} becomes its enclosing disc, of radius {robot.radius:.3g} m.")
    if model and type(model) is not MODELS[robot.model]:
        notes.append(f"Your model replaces {names}, and keeps its radius and top speed unless you set them.")
    elif robot.model != "unicycle":
        notes.append(f"{names} becomes a point mass of radius {robot.radius} m, with {SPEED} m/s in any direction.")
    notes += [_REVISIONS[kind] for kind in kinds if kind in _REVISIONS]
    body = {"type": robot.model, "radius": robot.radius, "control_limit": robot.control_limit, "speed_limit": SPEED}
    return body, notes


def _agent(robot: dict[str, Any], key: str, dim: int, model: Model | None) -> dict[str, Any]:
    start, goal = (check(f"{key}.{end}", robot[end], tuple[Number, ...]) for end in ("start", "goal"))
    own = MODELS[_ROBOTS[robot["type"]].model] if robot["type"] in _ROBOTS else None
    for end, state in (("start", start), ("goal", goal)):
        if len(state) != own.state_size if own else len(state) < dim:
            needed = own.state_size if own else f"at least {dim}"
            raise InputError(f"{key}.{end}: {robot['type']} needs {needed} numbers, got {list(state)!r:.60}")
    if dim == 2 and len(start) > 2 and robot["type"].startswith(("unicycle", "car")):
        return {"start": start[:2], "heading": start[2], "goal": goal[:2]}
    return {"start": start if model is None or type(model) is own else start[:dim], "goal": goal[:dim]}


def _check_within(agents: list[dict[str, Any]], low: np.ndarray, high: np.ndarray) -> None:
    """The walls follow the body's radius, so no other radius would make room for a centre beyond them."""
    for end in ("start", "goal"):
        points = np.array([agent[end][: len(low)] for agent in agents])
        for i in np.flatnonzero(overlaps(geometry.wall_distance(points, np.array([low, high])), points)):
            raise InputError(f"robots.{i}.{end}: {points[i].tolist()} is outside the environment's min and max")


def _obstacle(item: Any, key: str) -> dict[str, Any]:
    kind = item.get("type") if isinstance(item, dict) else None
    if kind not in (None, "box", "sphere"):
        raise InputError(f"{key}.type: {unknown('or unsupported obstacle type', kind, ['box', 'sphere'])}")
    item = mapping(item, key, ["type", "center", "size"], ["type", "center", "size"])
    center, size = check(f"{key}.center", item["center"], Point), check(f"{key}.size", item["size"], list[Positive])
    if not size:
        raise InputError(f"{key}.size: is empty")
    return {"center": center, "size": size} if kind == "box" else {"center": center, "radius": size[0]}


def _shared_goal(goals: np.ndarray, radius: float) -> list[str]:
    """A note on the first two robots whose goals overlap."""
    for i, goal in enumerate(goals[:-1]):
        distance = np.linalg.norm(goals[i + 1 :] - goal, axis=1)
        if distance.min() < 2 * radius:
            verdict = "no episode can succeed" if distance.min() + 2 * GOAL_RADIUS < 2 * radius else "room is tight"
            return [f"The bodies of robots {i} and {i + 1 + distance.argmin()} overlap at their goals: {verdict}."]
    return []
