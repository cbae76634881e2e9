"""`env=wide`: an endless, numbered family of vehicles, conditions and layouts.

A case is the same on every machine and in every release, so nothing here may change what is drawn. It uses only
Python's `random()`, arithmetic, square roots and `round`, all of which are exact to the last bit everywhere.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...env import Generator
from ...models import Model
from .dice import Dice, rounded
from .layouts import draw_layout
from .vehicles import draw_vehicle

__all__ = ["Wide"]

_SPARE = 1.15  # every way is this much wider than the vehicle needs


@dataclass(kw_only=True)
class Wide(Generator):
    """Any vehicle, from a 5 cm drone to a cargo craft, in a scene that it can solve."""

    random = False

    case: Annotated[int, Field(ge=0, lt=2**63)] = 0

    def layout(self, rng: np.random.Generator, model: Model | None) -> dict[str, Any]:
        dice = Dice(self.case)
        vehicle = draw_vehicle(dice)
        lands, goal_radius = dice.chance(0.5), rounded(vehicle.margin * dice.between(1, 2))
        parked = vehicle.radius + (0 if lands else goal_radius)
        layout = draw_layout(dice, vehicle, rounded(_SPARE * vehicle.berth), parked)
        width, depth = layout["bounds"]["max"][:2]
        exit_time = vehicle.time_for([width + depth] * len(layout["agents"]))
        fields = vehicle.fields()
        fields["model"]["speed_limit"] = _speed_limit(dice, vehicle.speed, vehicle.top_speed_within(width + depth))
        return fields | layout | {"lands": lands, "goal_radius": goal_radius, "exit_time": exit_time}


def _speed_limit(dice: Dice, own: float, reachable: float) -> float | None:
    """Mostly the vehicle's `own`, m/s. Sometimes it is above what is `reachable` in the arena, or there is none."""
    return dice.pick([own] * 8 + [max(own, rounded(2 * reachable, 1)), None])
