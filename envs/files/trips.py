"""Random starts and goals on a map that names none."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.compiling import compiled
from ...core.errors import InputError
from ..models import Model
from ..scene import MAX_AGENTS, rounded_down
from . import grid
from .data import time_for, top_speed
from .ros import Map

DEFAULT_AGENTS = 4
GOAL_RADIUS = 0.2
_MODEL = {"type": "point_mass", "radius": 0.1, "speed_limit": 1.0, "control_limit": 2.0}
_MARGIN = 1.5  # times the radius: the room that a body is given at its ends and along its way
_DRAWS = 200


class Trips:
    """Draws scenes in the largest region of a map that a body can travel through.

    Args:
        flown: the model that will fly, given the settings of ours.
        goal_radius: the one that will hold, m.
    """

    def __init__(self, world: Map, agents: int, flown: Callable[[Any], Model], goal_radius: float) -> None:
        model = flown(_MODEL)
        if model.dim != 2:
            raise InputError(f"the map has 2 dimensions, but the model moves in {model.dim}")
        if agents > MAX_AGENTS:
            raise InputError(f"env.agents: {agents:,} are more than the limit of {MAX_AGENTS:,}")
        self._world, self._agents, self._shortest = world, agents, 2 * goal_radius
        clearance = _clearance(world.blocked)
        region, self._spacing, self._packed = _pack(clearance, _MARGIN * model.radius / world.cell)
        if len(self._packed) < agents:
            raise InputError(
                f"env.agents: the map has room for {len(self._packed):,} bodies of radius {model.radius:g} m, not "
                f"{agents:,}; {self._smaller_body(clearance, model.radius)}"
            )
        self._cells = np.argwhere(region)
        exit_time = time_for(3 * world.cell * grid.span(~region), top_speed(1.0, model), 30)
        choices = (
            f"Starts and goals are drawn for each episode, in the {len(self._cells) * world.cell**2:.4g} m² that a "
            "body can reach. Our choices: point masses (radius 0.1 m, 1 m/s, 2 m/s²) that hear their 6 nearest and "
            f"land within {GOAL_RADIUS} m of the goal, steps of 0.1 s, and an exit time of {exit_time} s."
        )
        self._fields = world.fields() | {
            "model": _MODEL,
            "dt": 0.1,
            "exit_time": exit_time,
            "goal_radius": GOAL_RADIUS,
            "graph": {"type": "nearest", "k": 6},
            "notes": [*world.notes, choices],
        }

    def layout(self, rng: np.random.Generator) -> dict[str, Any]:
        """`Scene` fields."""
        for _ in range(_DRAWS):
            starts, goals = self._places(rng), self._places(rng)
            if _lengthen(starts, goals, self._shortest):
                ends = zip(starts.tolist(), goals.tolist(), strict=True)
                return self._fields | {"agents": [{"start": start, "goal": goal} for start, goal in ends]}
        raise InputError(f"the map is too small for trips of two goal radii, {self._shortest:g} m")

    def _smaller_body(self, clearance: np.ndarray, radius: float) -> str:
        """Advice for a team that does not fit at `radius` metres: a radius that does, by bisection."""
        cell = self._world.cell

        def fits(radius: float) -> bool:
            region, _, packed = _pack(clearance, _MARGIN * radius / cell)
            # In a region twice as long as the shortest trip, every start has a goal.
            return len(packed) >= self._agents and cell * np.ptp(np.argwhere(region), 0).max() >= 2 * self._shortest

        if not fits(0.0):
            return "no smaller body helps"
        low, high = 0.0, min(radius, cell * clearance.max())
        while (middle := rounded_down((low + high) / 2)) > low:
            low, high = (middle, high) if fits(middle) else (low, middle)
        return f"env.model.radius={low:g} makes room for all"

    def _places(self, rng: np.random.Generator) -> np.ndarray:
        """Centres of cells [N, 2], far enough apart for the bodies, m."""
        offered = rng.choice(self._cells, min(len(self._cells), 100 * self._agents), replace=False)
        cells = _spread(offered, self._world.blocked.shape, self._spacing, self._agents)
        if len(cells) < self._agents:
            cells = rng.choice(self._packed, self._agents, replace=False)
        return self._world.corner + self._world.cell * (cells[:, ::-1] + 0.5)


def _clearance(blocked: np.ndarray) -> np.ndarray:
    """[rows, columns]: at least how many cells the centre of each is from a wall; −1 if it is blocked."""
    centres = ndimage.distance_transform_edt(np.pad(~blocked, 1))[1:-1, 1:-1]
    return np.where(blocked, -1.0, np.maximum(centres - math.sqrt(0.5), 0.5))


def _pack(clearance: np.ndarray, room: float) -> tuple[np.ndarray, float, np.ndarray]:
    """For bodies that need `room` cells: the largest region that they can travel through, bool [rows, columns],
    their spacing in cells, and the cells [C, 2] of as many as fit in it.

    Between the centres of two cells that share a side, the clearance is least at an end, so the way is free too.
    """
    regions, count = ndimage.label(clearance >= room)
    region = regions == (np.bincount(regions.ravel())[1:].argmax() + 1 if count else -1)
    spacing = max(2 * room, 1.0)
    # Row by row packs tighter than chance does. It decides what fits, so that no later episode can fail.
    return region, spacing, _spread(np.argwhere(region), region.shape, spacing, MAX_AGENTS)


@compiled
def _spread(cells: np.ndarray, shape: tuple[int, int], spacing: float, most: int) -> np.ndarray:
    """Up to `most` of the cells [C, 2] (row, column), in order, each `spacing` cells from all those before it."""
    taken, kept, count, reach = np.zeros(shape, np.bool_), np.empty((most, 2), np.int64), 0, int(spacing)
    for c in range(len(cells)):
        row, column = cells[c, 0], cells[c, 1]
        if count == most or taken[row, column]:
            continue
        kept[count], count = cells[c], count + 1
        for j in range(max(row - reach, 0), min(row + reach + 1, shape[0])):
            for i in range(max(column - reach, 0), min(column + reach + 1, shape[1])):
                taken[j, i] |= math.hypot(j - row, i - column) < spacing - 1e-9
    return kept[:count]


def _lengthen(starts: np.ndarray, goals: np.ndarray, shortest: float) -> bool:
    """Trades goals [N, 2] in place until no trip is below `shortest` metres, and says whether that worked."""
    for i in np.flatnonzero(np.linalg.norm(goals - starts, axis=1) < shortest):
        lengths = np.minimum(np.linalg.norm(goals - starts[i], axis=1), np.linalg.norm(starts - goals[i], axis=1))
        if not (lengths >= shortest).any():
            return False
        j = (lengths >= shortest).argmax()
        goals[[i, j]] = goals[[j, i]]
    return True
