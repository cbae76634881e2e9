"""What people often ask of a scene and it cannot hold, so that the error says so and does not suggest a typo."""

from collections.abc import Collection, Mapping
from typing import Any

from ...core.errors import InputError

_ONE_MODEL = "all agents share one model, with one body and the same limits; set those under `model`"
_SYMMETRIC = "a limit is one positive number that bounds the size, the same in both directions"
_REASONS = {
    "agents": {
        "radius size shape model type noise control_limit speed_limit max_speed": _ONE_MODEL,
        "goal_radius exit_time": "all agents share this setting; write it at the top level",
        "goals waypoints": "an agent has one `goal`",
        "goal_heading goal_speed": "an agent arrives at any heading and speed",
        "start_time": "all agents start at time 0",
    },
    "obstacles": {
        "angle yaw rotation orientation heading": "boxes are axis-aligned",
        "vertices points polygon mesh": "an obstacle is a circle or sphere (`radius`), or a box (`size`)",
        "waypoints path trajectory acceleration": "an obstacle moves at one constant `velocity`",
    },
    "model": {
        "min_speed speed_min min_control control_min": _SYMMETRIC,
        "size shape footprint length width": "a body is a disc or sphere; give the `radius` that encloses it",
    },
}


def refuse_keys(part: str, place: str, keys: Collection[str]) -> None:
    """Refuses such `keys` of one of the `agents`, the `obstacles` or the `model`, which stands at `place`."""
    for names, reason in _REASONS.get(part, {}).items():
        for name in names.split():
            if name in keys:
                raise InputError(f"{place}.{name}: not supported: {reason}")


def refuse_ranges(model: Mapping[str, Any]) -> None:
    """Refuses model settings that give a range, a matrix, or a number for each agent."""
    for key, value in model.items():
        items = value if isinstance(value, list | tuple) else ()
        nested = isinstance(value, Mapping) or any(isinstance(item, list | tuple | Mapping) for item in items)
        signed = len(items) > 1 and any(isinstance(item, int | float) and item < 0 for item in items)
        if key == "control_limit" and (nested or signed):
            problem = f"separate lower and upper bounds are not supported: for each control, {_SYMMETRIC}"
        elif key == "speed_limit" and (nested or items):
            problem = f"a range, or a limit for each axis or agent, is not supported: {_SYMMETRIC}"
        elif key == "radius" and items:
            problem = "several radii are not supported: all agents share one round body"
        elif key == "noise" and nested:
            problem = "a matrix is not supported: give one number, or one for each control"
        else:
            continue
        raise InputError(f"model.{key}: {problem} (got {value!r:.60})")
