"""The space that each agent has seen to be free, in which its tube must lie: rule 5 of docs/guard.md."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ....core.compiling import compiled
from ....core.vectors import distance, dot, inlined, minus, point, store
from ....envs import Observation, Task
from ....envs.lidar import turned
from .references import Planner

_KEPT = 8  # scans, where there is a blind sector
_COARSEST = 0.5  # the κ beyond which a proof leaves no room to fly
_GUESSED = 0.2  # the κ that is then used
_SPARE = 1.15  # times the ball that holds all tubes, within which hits are looked at
_CREEP = 0.4  # the share of its body and tube by which a slow agent's backup reaches ahead
_LOOK = 3.3  # body radii to which the rays must find the smallest obstacle
_LANES = 16  # hits that are measured at once


class Optics(NamedTuple):
    """What one scan proves. Lengths are metres."""

    range: float
    spacing: float  # δ, rad. A hit's shadow is the cone of that half-angle behind it.
    blur: float  # κ: a point of an obstacle at distance d is within κ·d of some hit's shadow
    horizon: float  # the distance up to which that holds
    half_view: tuple[float, float]  # the cosine and sine of the angle from the heading within which it does
    misread: float  # a bound on the noise of a reading
    misplaced: float  # a bound on the error of the position from which it was taken


class Scans(NamedTuple):
    """The K that each of A agents keeps. The first is the latest, and the second the last one that was put by."""

    directions: np.ndarray  # [R, 3]
    readings: np.ndarray  # [A, K, R], m
    poses: np.ndarray  # [A, K, 6]: the position, the heading's cosine and sine, and the radius known to be free there
    kept: np.ndarray  # int [A], how many


class _View(NamedTuple):
    """One scan, as it bears on a ball."""

    origin: Any
    cos: float  # of the heading
    sin: float
    known: float  # m round the origin that were known to be free
    hits: int  # that matter
    middle: Any  # of the ball, in the body's frame
    size: float  # m


class Sight:
    """That of the A = E·N agents of a task with a lidar, among obstacles no thinner than `smallest` metres."""

    def __init__(self, task: Task, planner: Planner, smallest: float | None, risk: float) -> None:
        assert task.lidar
        lidar, root, body = task.lidar, math.sqrt(task.model.dim), task.model.radius or 3 * task.units.length
        self._lidar, sine = lidar, math.sin(min(lidar.fan.spacing, math.pi / 2))
        #: Why the rays prove nothing, or "".
        self.unproved = ""
        if root * sine > _COARSEST / (1 + _COARSEST):
            self.unproved = f"the lidar's {lidar.rays} rays are too far apart to prove any space free"
            sine = _GUESSED / (1 + _GUESSED) / root
        blur = root * sine / (1 - root * sine)
        #: m, the least thickness of an obstacle
        self.smallest = smallest or body * max((task.model.dim - 1) / 2, 2 * _LOOK * sine * (1 + blur))
        misread = -lidar.noise * float(ndtri(risk / (task.steps * lidar.rays)))
        horizon = min(lidar.range - misread, self.smallest / 2 / sine) / (1 + blur)
        view = math.pi if lidar.fov == math.tau else max(lidar.fan.half_view - math.asin(blur), 1e-3)
        spacing, angle = math.asin(sine), (math.cos(view), math.sin(view))
        misplaced = float(planner.backup.misplaced)
        self.optics = Optics(lidar.range, spacing, blur, horizon, angle, misread, misplaced)

        resting = task.model.radius + planner.tube
        creeping = (blur + spacing) * _CREEP * resting
        #: m that a slow agent keeps from what it sees, beyond its tube. The nearest of many readings is too short.
        self.margin = blur * resting + creeping + (1 + blur) * misplaced + misread + 2 * lidar.noise
        #: m around the first position that are taken to be free, if there is a blind sector
        self.clear = 0.0
        if view < math.pi:
            self.clear = (resting + planner.backup.lead + 2 * misplaced + body / 6) / math.sin(min(view, math.pi / 2))
        #: The step with which it begins. Until the observer has settled, no scan can be placed.
        self.first_step = planner.backup.window.settling
        self._stride = max(resting, body / 3) / 2
        size, kept = task.keys.size, _KEPT if self.clear else 1
        tables = np.zeros((size, kept, lidar.rays)), np.zeros((size, kept, 6)), np.zeros(size, np.int64)
        self.scans = Scans(lidar.fan.directions, *tables)

    def look(self, obs: Observation, who: np.ndarray, state: np.ndarray) -> None:
        """Take in the scans of the agents `who` [B], from all states [A, M] as they are estimated."""
        assert obs.scan is not None
        if obs.step <= self.first_step:
            self.scans.kept.fill(0)
        readings, dim = obs.scan.numpy().reshape(len(state), -1), self._lidar.fan.dim
        _look(self.optics, self.scans, who, state, dim, self._lidar._facing(state), readings, self.clear, self._stride)


@compiled(error_model="numpy")
def _look(
    optics: Optics,
    scans: Scans,
    who: np.ndarray,
    state: np.ndarray,
    dim: int,
    facing: np.ndarray,
    readings: np.ndarray,
    clear: float,
    stride: float,
) -> None:
    """A scan is put by when the agent has moved a `stride`, or turned by half a radian, since the last one that was."""
    hits = np.empty((4, readings.shape[1] + _LANES))
    for a in who:
        here, poses, stored, kept = point(state, a, dim), scans.poses[a], scans.readings[a], scans.kept[a]
        in_view = (readings[a].min() - optics.misread) / (1 + optics.blur) - optics.misplaced
        free = 0.0 if kept else max(min(clear, in_view), 0.0)
        for s in range(kept):
            free = max(free, _free_radius(optics, _view(optics, scans, a, s, (here, optics.horizon), hits), hits, here))
        free = min(free, readings[a].min() + optics.misread + optics.misplaced)  # if an assumption has failed
        store(poses[0], here)
        poses[0, 3], poses[0, 4], poses[0, 5], scans.kept[a] = facing[a, 0], facing[a, 1], free, max(kept, 1)
        for k in range(readings.shape[1]):
            stored[0, k] = readings[a, k]
        if len(poses) > 1 and (kept < 2 or _differs(poses, stride)):
            scans.kept[a] = min(scans.kept[a] + 1, len(poses))
            for table in (poses, stored):
                for s in range(scans.kept[a] - 1, 0, -1):
                    for k in range(table.shape[1]):
                        table[s, k] = table[s - 1, k]


@inlined
def _differs(poses: np.ndarray, stride: float) -> bool:
    turn = poses[0, 3] * poses[1, 3] + poses[0, 4] * poses[1, 4]
    return distance(point(poses, 0, 3), point(poses, 1, 3)) > stride or turn < math.cos(0.5)


@compiled(error_model="numpy")
def room_in_sight(optics: Optics, scans: Scans, who: np.ndarray, tubes: np.ndarray, radius: float) -> np.ndarray:
    """The metres [B, C, H] by which bodies in tubes [B, C, H, D + 1] leave free space, as a negative number, or 0."""
    room, needed = np.full(tubes.shape[:3], -np.inf), np.empty(tubes.shape[1:3])
    hits = np.empty((4, scans.readings.shape[2] + _LANES))
    for b, a in enumerate(who):
        around = _needed_radii(tubes[b], radius, needed)
        for s in range(scans.kept[a]):
            view = _view(optics, scans, a, s, around, hits)
            if _raise_room(optics, view, hits, tubes[b], needed, room[b]):
                break
    return room


@inlined
def _needed_radii(tubes: np.ndarray, radius: float, needed: np.ndarray) -> Any:
    """Write the radii [C, H] that must be free round the centres of tubes [C, H, D + 1]. Returns a ball round it all.

    Two free balls of radius F, whose centres are L apart, hold all within √(F² − L²/4) of the segment between them.
    """
    ages, dim = tubes.shape[1], tubes.shape[2] - 1
    first = point(tubes[0], 0, dim)
    middle, extent = minus(first, minus(first, point(tubes[0], ages - 1, dim), 1.0), 0.5), 0.0
    for c in range(len(tubes)):
        tube, link, furthest, widest = tubes[c], 0.0, 0.0, 0.0
        for k in range(ages):
            centre, after = point(tube, k, dim), min(k + 1, ages - 1)
            move, offset = minus(point(tube, after, dim), centre, 1.0), minus(centre, middle, 1.0)
            needed[c, k] = math.sqrt((radius + tube[after, dim]) ** 2 + max(link, dot(move, move)) / 4)
            link, furthest, widest = dot(move, move), max(furthest, dot(offset, offset)), max(widest, needed[c, k])
        extent = max(extent, math.sqrt(furthest) + widest)
    return middle, _SPARE * extent


@inlined
def _view(optics: Optics, scans: Scans, a: int, s: int, around: Any, hits: np.ndarray) -> _View:
    """Of agent a's scan s. It writes to `hits` [4, ·] the rays whose shadows reach a ball, and where those begin."""
    poses, readings, directions = scans.poses[a], scans.readings[a, s], scans.directions
    origin, cos, sin, count = point(poses, s, 3), poses[s, 3], poses[s, 4], 0
    middle, size = turned(minus(around[0], origin, 1.0), cos, -sin), around[1] + optics.misplaced
    within = (1 + optics.blur) * size + (optics.blur + optics.spacing) * math.sqrt(dot(middle, middle))
    for k in range(len(readings)):
        if not readings[k] >= optics.range:
            ray, begins = point(directions, k, 3), readings[k] - optics.misread if readings[k] > optics.misread else 0.0
            if dot(middle, middle) - _nearer(dot(ray, middle), begins) < within * within:
                hits[0, count], hits[1, count], hits[2, count], hits[3, count] = ray[0], ray[1], ray[2], begins
                count += 1
    while count % _LANES:  # repeats of the first, which spare the vector code a slow remainder
        hits[0, count], hits[1, count], hits[2, count], hits[3, count] = hits[0, 0], hits[1, 0], hits[2, 0], hits[3, 0]
        count += 1
    return _View(origin, cos, sin, poses[s, 5], count, middle, size)


@inlined
def _nearer(along: float, begins: float) -> float:
    """By how much a point's squared distance to a half-line is less than that to the sensor, from which it points."""
    foot = along if along > begins else begins
    return foot * (2 * along - foot)


@inlined
def _raise_room(
    optics: Optics, view: _View, hits: np.ndarray, tubes: np.ndarray, needed: np.ndarray, room: np.ndarray
) -> bool:
    """Raise one agent's `room` [C, H] to what a view proves of the radii `needed` [C, H]. Returns whether all fit.

    A ball that lies in the last one that was measured needs no measuring.
    """
    dim, all_fit = tubes.shape[2] - 1, True
    for c in range(len(tubes)):
        tube, measured, free = tubes[c], (math.inf, 0.0, 0.0), -math.inf
        for k in range(len(tube)):
            if room[c, k] < 0:
                centre = point(tube, k, dim)
                moved = distance(centre, measured)
                if moved and not free - moved >= needed[c, k]:
                    measured, free, moved = centre, _free_radius(optics, view, hits, centre), 0.0
                room[c, k] = max(room[c, k], min(free - moved - needed[c, k], 0.0))
                all_fit &= room[c, k] == 0
    return all_fit


@inlined
def _free_radius(optics: Optics, view: _View, hits: np.ndarray, p: Any) -> float:
    """A radius around a point that a view proves free."""
    offset = turned(minus(p, view.origin, 1.0), view.cos, -view.sin)
    squared, (cos, sin) = dot(offset, offset), optics.half_view
    away = math.sqrt(squared)
    free = (_to_shadows(hits, view.hits, offset) - (optics.blur + optics.spacing) * away) / (1 + optics.blur)
    free = min(free, optics.horizon - away, view.size - distance(offset, view.middle))
    if cos > -1:  # the blind sector is a shadow too, which begins where nothing was known before
        begins, along = (
            max(view.known - optics.misplaced, 0.0),
            offset[0] * cos + math.hypot(offset[1], offset[2]) * sin,
        )
        in_view = offset[0] > away * cos
        free = min(free, math.sqrt(max(squared - _nearer(along, begins), 0.0)) if in_view else begins - away)
    return max(free - optics.misplaced, view.known - away)


@compiled(error_model="numpy", fastmath={"contract"}, forceinline=True)
def _to_shadows(hits: np.ndarray, count: int, offset: Any) -> float:
    """The distance from a point at `offset` from the sensor to the nearest axis of the first hits' shadows.

    Positive floats are in the order of their bits, and only a minimum over integers is compiled to vector code.
    """
    squared, least = dot(offset, offset), np.float64(1e60).view(np.int64)
    for k in range(count):
        left = squared - _nearer(hits[0, k] * offset[0] + hits[1, k] * offset[1] + hits[2, k] * offset[2], hits[3, k])
        least = min(least, np.float64(left if left > 0 else 0.0).view(np.int64))
    return math.sqrt(np.int64(least).view(np.float64))
