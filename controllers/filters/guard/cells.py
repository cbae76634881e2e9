"""The cell of space that each agent may claim in a step: rules 2 to 4 of docs/guard.md. Cells do not meet."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....core.compiling import compiled
from ....core.vectors import distance, dot, inlined, minus, point, polar, store
from ....envs import Observation, Task
from ...estimation.neighbours import Listener, Reports
from .commitments import Commitments

_FADING = 2  # of the k nearest, the farthest so many may soon not be among them
_ROUNDS = 12  # of the search for a separating plane; any plane is safe, and a better one leaves more room


class Cells(NamedTuple):
    """Those of B agents with K neighbours each. A half-space is normal·x ≥ offset, as a row of D + 1 numbers."""

    beyond_tubes: np.ndarray  # [B, K, D + 1], rule 2
    bisectors: np.ndarray  # [B, K, D + 1], rule 3
    foreseen: np.ndarray  # [B, K, D + 1], rule 3 also toward those that may soon cease to hear it
    position: np.ndarray  # [B, D], as observed
    reach: np.ndarray  # [B], rule 4: m from there, beyond which space may be an unheard agent's

    def of(self, some: np.ndarray) -> "Cells":
        """Those of some of them, by index."""
        return Cells(*[part.take(some, 0) for part in self])


class Partition:
    """Splits space among neighbours, from the tubes that all held before this step."""

    def __init__(self, task: Task, position_error: float) -> None:
        self._task, self._error, self._listener = task, position_error, Listener(task)
        #: Whether the neighbours' tubes are out of date, as the radio is slow or lossy.
        self.guessing = not self._listener.ideal
        self._nearest = task.graph.type == "nearest" and task.separation and task.keys.shape[1] > 1
        self._range = task.graph.range if self._nearest and task.graph.range else math.inf
        self._wake = task._wake
        self._sent: dict[int, np.ndarray] = {}  # all tubes by step, if so

    def cells(self, obs: Observation, who: np.ndarray, held: Commitments) -> Cells:
        """Of the agents `who` [B]."""
        task, heard, radius = self._task, self._listener(obs), self._task.model.radius
        position = np.ascontiguousarray(obs.arrays.state.reshape(len(held.age), -1).take(who, 0)[:, : task.model.dim])
        links = heard.present_links().take(who, 0) if task.separation else heard.links[who, :0]
        theirs = self._guessed(obs.step, heard, held) if self.guessing else (held.tubes, held.age)
        tubes = held.tubes, held.age, *theirs
        team, shape = (who, position, links, heard.position, heard.active, radius), (*links.shape, task.model.dim + 1)
        cells = Cells(np.empty(shape), np.empty(shape), np.empty(shape), position, np.empty(len(who)))
        _beyond_tubes(*team, heard.agent, *tubes, self._error, self.guessing, self._wake, cells.beyond_tubes)
        some_unheard = self._nearest and links.shape[1] < task.keys.shape[1] - 1
        one_way, sure = self._nearest and not self.guessing, links.shape[1] - _FADING * some_unheard
        _bisectors(*team, heard.links, one_way, sure, cells.bisectors, cells.foreseen)
        _reach(position, links, heard.position, radius + 2 * self._error, self._range, some_unheard, cells.reach)
        return cells

    def _guessed(self, step: int, heard: Reports, held: Commitments) -> tuple[np.ndarray, np.ndarray]:
        """The tubes [R, H, D + 1] that came with late reports, carried on at their velocity and wider with age; and
        their ages [R], which are 0.
        """
        task, late = self._task, (step - heard.step) * self._task.dt
        self._sent = {sent: tubes for sent, tubes in self._sent.items() if sent >= step - self._listener.oldest}
        self._sent[step] = held.remaining(np.arange(len(held.age)))
        tubes = np.empty((len(late), *held.tubes.shape[1:]))
        for sent, all_tubes in self._sent.items():
            tubes[heard.step == sent] = all_tubes[heard.agent[heard.step == sent]]
        tubes[..., :-1] += (late[:, None] * heard.velocity)[:, None]
        swerve = task.units.speed / (4 * task.units.time)  # m/s², what a neighbour may have done since
        tubes[..., -1] += swerve * (late[:, None] + task.dt) ** 2
        return tubes, np.zeros(len(late), int)


@inlined
def _opposite(vector: Any) -> Any:
    return -vector[0], -vector[1], -vector[2]


@inlined
def _lowest(tube: np.ndarray, normal: Any) -> tuple[float, int]:
    """The least of normal·x over a tube, and the ball that has it."""
    least, which, dim = math.inf, 0, tube.shape[1] - 1
    for k in range(len(tube)):
        value = dot(normal, point(tube, k, dim)) - tube[k, dim]
        if value < least:
            least, which = value, k
    return least, which


@inlined
def _furthest_in(wake: Any, normal: Any) -> Any:
    """The point of an ellipsoid with these horizontal and vertical radii that lies furthest along a normal."""
    x, y, z = wake[0] ** 2 * normal[0], wake[0] ** 2 * normal[1], wake[1] ** 2 * normal[2]
    scale = 1 / math.sqrt(max(dot((x, y, z), normal), 1e-300))
    return scale * x, scale * y, scale * z


@inlined
def _extent(wake: Any, normal: Any) -> float:
    """Of that ellipsoid along a unit normal, m."""
    return dot(_furthest_in(wake, normal), normal) if wake[1] else 0.0


@compiled
def separate(first: np.ndarray, second: np.ndarray, wake: tuple[float, float] = (0.0, 0.0)) -> Any:
    """A unit normal from the second tube toward the first, by Gilbert's algorithm for their hulls; the least of
    normal·x over the first; and the greatest over the second. The normal leaves most room for a `wake` round each.
    """
    dim, normal = first.shape[1] - 1, (1.0, 0.0, 0.0)
    low, high = _lowest(first, normal)[0], -_lowest(second, _opposite(normal))[0]
    nearest = minus(point(first, 0, dim), point(second, 0, dim), 1.0)
    for _ in range(_ROUNDS):
        length, trial = polar(nearest)
        if length < 1e-12:
            break
        (ours, i), (theirs, j) = _lowest(first, trial), _lowest(second, _opposite(trial))
        if ours + theirs - 2 * _extent(wake, trial) > low - high - 2 * _extent(wake, normal):
            normal, low, high = trial, ours, -theirs
        between_centres = minus(point(first, i, dim), point(second, j, dim), 1.0)
        if wake[1]:
            between_centres = minus(between_centres, _furthest_in(wake, trial), 2.0)
        toward = minus(minus(between_centres, trial, first[i, dim] + second[j, dim]), nearest, 1.0)
        gain = -dot(nearest, toward)
        if gain <= 1e-4 * length * length:
            break
        nearest = minus(nearest, toward, -min(gain / dot(toward, toward), 1.0))
    return normal, low, high


@inlined
def _write_half_space(row: np.ndarray, normal: Any, offset: float) -> None:
    store(row, normal)
    row[-1] = offset


@compiled
def _beyond_tubes(
    who: np.ndarray,
    position: np.ndarray,
    links: np.ndarray,
    there: np.ndarray,
    flying: np.ndarray,
    radius: float,
    agent: np.ndarray,
    own_tubes: np.ndarray,
    own_age: np.ndarray,
    tubes: np.ndarray,
    age: np.ndarray,
    error: float,
    guessing: bool,
    wake: tuple[float, float],
    planes: np.ndarray,
) -> None:
    """Rule 2: write the half-spaces 2r beyond each neighbour's old tube, and r beyond halfway to it if that one flies.

    `links` [B, K] index the reports: where each is, whether it flies, which `agent` it is, its tube and that one's age.
    With a `wake`, r is that ellipsoid's extent along the normal.
    """
    dim, last = position.shape[1], tubes.shape[1] - 1
    parked = np.empty((1, dim + 1))
    for b, a in enumerate(who):
        own = own_tubes[a, min(own_age[a], last) :]
        for slot, r in enumerate(links[b]):
            if r < 0:
                _write_half_space(planes[b, slot], (0.0, 0.0, 0.0), -math.inf)
                continue
            store(parked[0], point(there, r, dim))
            parked[0, dim] = error
            other = tubes[r, min(age[r], last) :] if flying[r] else parked
            # Both agents put the lower number first, and so compute the same plane to the last bit.
            if a < agent[r]:
                normal, ours, theirs = separate(own, other, wake)
            else:
                normal, low, high = separate(other, own, wake)
                normal, ours, theirs = _opposite(normal), -high, -low
            if guessing and ours - theirs < radius:  # two who guess would pick different planes, and dodge alike
                normal = polar(minus(point(position, b, dim), point(there, r, dim), 1.0))[1]
                ours, theirs = _lowest(own, normal)[0], -_lowest(other, _opposite(normal))[0]
            body = max(radius, _extent(wake, normal))
            halfway = (ours + theirs) / 2 + body if flying[r] else -math.inf
            _write_half_space(planes[b, slot], normal, max(theirs + 2 * body, halfway))


@compiled
def _bisectors(
    who: np.ndarray,
    position: np.ndarray,
    links: np.ndarray,
    there: np.ndarray,
    flying: np.ndarray,
    radius: float,
    all_links: np.ndarray,
    one_way: bool,
    sure: int,
    planes: np.ndarray,
    foreseen: np.ndarray,
) -> None:
    """Rule 3: write the half-spaces r beyond the bisector toward each flying neighbour that does not hear in turn.

    That can only be if hearing may be `one_way`. Then `all_links` [A, K] say whom each agent hears, nearest first. In
    `foreseen`, only the first so many are `sure` to be heard.
    """
    dim = position.shape[1]
    for b, a in enumerate(who):
        for slot, r in enumerate(links[b]):
            normal, offset, rank = (0.0, 0.0, 0.0), -math.inf, 0
            if one_way and r >= 0 and flying[r]:
                while rank < all_links.shape[1] and all_links[r, rank] != a:
                    rank += 1
                if rank >= sure:
                    here, other = point(position, b, dim), point(there, r, dim)
                    normal = polar(minus(here, other, 1.0))[1]
                    offset = radius + (dot(normal, here) + dot(normal, other)) / 2
            _write_half_space(foreseen[b, slot], normal, offset)
            _write_half_space(planes[b, slot], normal, offset if rank == all_links.shape[1] else -math.inf)


@compiled
def _reach(
    position: np.ndarray,
    links: np.ndarray,
    there: np.ndarray,
    margin: float,
    graph_range: float,
    some_unheard: bool,
    reach: np.ndarray,
) -> None:
    """Rule 4: write R/2 − `margin` [B], m. R is the distance to the k-th neighbour, if k leaves `some_unheard`; or with
    fewer neighbours, the graph's range.
    """
    dim = position.shape[1]
    for b in range(len(links)):
        hears = 0.0 if some_unheard else math.inf
        for r in links[b]:
            if r < 0:
                hears = graph_range
                break
            hears = max(hears, distance(point(there, r, dim), point(position, b, dim)))
        reach[b] = hears / 2 - margin
