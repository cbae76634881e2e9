"""From an episode's paths to curves that a team of Crazyflies can fly: shaped, slowed, checked and rehearsed."""

import math
from typing import NamedTuple

import numpy as np

from ...envs import Scene, geometry
from ...envs.plants import MeasuredCrazyflie
from ...envs.plants.airframe import MASS
from ...envs.plants.quadrotor import on_all_axes
from .curves import Curves
from .rig import TICK, Rig
from .room import Room
from .shaping import Paths, shape

_FASTEST = 2.0  # m/s; the logs that the plant was fitted to go no faster
_RESERVE = 0.2  # the share of the acceleration that is left for feedback
_RESOLUTION = 0.002  # m that a drone or an obstacle moves, at most, from one checked sample to the next
_FURTHEST = 1000.0  # m from the origin, within which the firmware's float32 holds a tenth of a millimetre
_SLOWER, _TRIES = 1.25, 8
_SPARE = 0.01  # m that a rehearsal must keep, or half of what the curves themselves do
_SETTLING = 1.0  # s for which a rehearsal goes on after the end
# The P and D gains of the firmware's Mellinger controller along x, y and z, in N/m and N s/m.
_STIFFNESS, _DAMPING = np.array([0.4, 0.4, 1.25]), np.array([0.2, 0.2, 0.4])


class RefusalError(Exception):
    """No flight was found that passes the checks."""


class Export(NamedTuple):
    """A flight that has passed them. Each `clearance` is in metres, and with the words for where it is."""

    curves: Curves  # in space
    room: Room
    slowing: float  # times the episode's duration
    departure: float  # m, the furthest that a drone is from where it was in the episode
    clearance: tuple[float, str]  # of the curves, wakes included
    rehearsal: np.ndarray  # [K, N, 3], the plant's positions in each `TICK`
    rehearsed_clearance: tuple[float, str]  # of its bodies
    no_take_off: str  # why the drones cannot rise straight from the floor to their starts, or ""
    no_landing: str  # the same for coming down from their ends


def export(scene: Scene, paths: Paths, height: float) -> Export:
    """The fastest flight that it finds, no faster than the episode. A scene in the plane flies at this `height`, m."""
    room, dim, slowing = Room.of(scene), scene.model.dim, 1.0
    plant = scene.plant if isinstance(scene.plant, MeasuredCrazyflie) else MeasuredCrazyflie()
    if (furthest := abs(paths.position).max()) > _FURTHEST:
        raise RefusalError(f"a drone is {furthest:.6g} m from the origin, too far for the firmware's float32")
    gap, where = room.closest(paths.position[:1], np.zeros(1))
    if gap <= _RESOLUTION:
        raise RefusalError(f"the starts leave {gap:.3f} m between {where}")
    curves = first = shape(paths, room, 1.0)
    for _ in range(_TRIES):
        clearance, problem = _checked(curves, room, paths, slowing), "the curves are too fast for the vehicle"
        if (factor := _too_fast(curves, scene, plant)) <= 1:
            flown = rehearse(lifted := curves.at_height(height), plant)
            gap, where = room.without_wakes().closest(flown[..., :dim], TICK * np.arange(len(flown)))
            if gap > min(_SPARE, clearance[0] / 2):
                legs = (_blocked_below(room, curves, time) for time in (0.0, curves.duration))
                return Export(
                    lifted, room, slowing, _departure(curves, paths, slowing), clearance, flown, (gap, where), *legs
                )
            factor, problem = _SLOWER, f"flown on crazyflie_measured, the curves leave {gap:.3f} m between {where}"
        problem, slowing = problem + _slowed(slowing), 1.001 * factor * slowing
        curves = shape(paths, room, slowing) if room.has_movers else first.slowed(slowing)
    raise RefusalError(problem)


def rehearse(curves: Curves, plant: MeasuredCrazyflie) -> np.ndarray:
    """The positions [K, N, 3] in each `TICK`, under feedback on curves in space that knows no lag, gain or downwash."""
    times = np.arange(0, curves.duration + _SETTLING, TICK).clip(max=curves.duration)
    position, velocity, acceleration = (curves(times, derivative) for derivative in range(3))
    state, flown = np.concatenate([position[:1], velocity[:1]], 2), np.empty_like(position)
    rig = Rig(plant, state)
    for k in range(len(times)):
        flown[k] = state[0, :, :3]
        feedback = _STIFFNESS * (position[k] - state[..., :3]) + _DAMPING * (velocity[k] - state[..., 3:])
        state = rig.step(state, acceleration[k] + feedback / MASS)
    return flown


def _too_fast(curves: Curves, scene: Scene, plant: MeasuredCrazyflie) -> float:
    """The factor by which they must be slowed, for the scene's limits and the Crazyflie's speed and thrust."""
    acceleration = min(scene.model._acceleration, (1 - _RESERVE) * on_all_axes(plant.thrust, 3))
    speed = min(scene.model.top_speed, getattr(scene.model, "axis_limit", math.inf), _FASTEST)
    return max(curves.peak(1) / speed, math.sqrt(curves.peak(2) / acceleration))


def _checked(curves: Curves, room: Room, paths: Paths, slowing: float) -> tuple[float, str]:
    """The least clearance of curves that are clear at all times, and end at their goals.

    No gap changes by more than the `_RESOLUTION` from any time to the nearest sample, so it must exceed that.
    """
    speeds = np.linalg.norm(geometry.split(room.obstacles)[2], axis=1)
    times = curves.times(_RESOLUTION / max(curves.peak(1), speeds.max(initial=0.1)))
    points = curves(times)
    gap, where = room.closest(points, times)
    if gap <= _RESOLUTION:
        raise RefusalError(f"the best curves that it found leave {gap:.3f} m between {where}{_slowed(slowing)}")
    if (miss := np.linalg.norm(points[-1] - paths.goal, axis=1)).max() > paths.goal_radius:
        raise RefusalError(
            f"drone {miss.argmax()} has no room at its goal when the flight ends at {curves.duration:.2f} s, and "
            f"stays {miss.max():.2f} m away"
        )
    return gap, where


def _slowed(slowing: float) -> str:
    return f" in a flight that is slowed {slowing:.2f} times" * (slowing > 1.005)


def _departure(curves: Curves, paths: Paths, slowing: float) -> float:
    times = curves.times(TICK)
    return float(np.linalg.norm(curves(times) - paths.at(times / slowing), axis=2).max())


def _blocked_below(room: Room, curves: Curves, time: float) -> str:
    """What is in the way between the floor and the drones, as all stands at that time; or ""."""
    if time and room.has_movers:
        return "the moving obstacles are not checked beyond the curves' end"
    points = curves(np.full(200, time))
    if points.shape[2] == 2:
        return ""
    points[..., 2] = np.linspace(room.radius, points[0, :, 2], len(points))
    unbounded = room._replace(bounds=np.full_like(room.bounds, np.inf) * [[-1], [1]])
    gap, where = unbounded.closest(points, np.full(len(points), time))
    return f"{where.rpartition(' at ')[0]} would meet on the straight way" if gap < 0 else ""
