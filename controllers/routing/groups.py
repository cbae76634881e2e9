"""Where priorities fail, an agent plans for the small group around it, and they follow that schedule together.

These are rare events, handled one agent at a time on the host. An agent uses its own memory, and what its neighbours
tell it: their position, their route, and their schedule and progress. Points are triples, and times are in ticks.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from .guides import Guides
from .joint_search import Puzzle, solve
from .lattice import Lattice, World, surroundings
from .priorities import FIRST, FORESIGHT, NEAR, Inbox, Messages, PlannerSettings, with_ball
from .roadmap import Roadmap
from .schedules import Schedule

_LARGEST = 4  # agents in a group
_OVERDUE = 3.0  # times the patience, for which priorities may fail
_HELD_UP = 3.0  # times the patience without progress, after which a schedule is dropped
_LANDING = 3  # the last points of its path, on which an agent may have landed
_BUDGET = 300_000  # configurations in one search
_AROUND = 16  # pitches from a goal, within which a neighbour must find a way past it
# By dimension, each try's nodes from the middle to a face, and the share of the margin that it keeps.
_TRIES = {2: ((60, 1.0), (180, 0.3)), 3: ((16, 1.0), (25, 0.3))}


@dataclass
class _Memory:
    """What one agent remembers."""

    parked: dict[int, np.ndarray] = field(default_factory=dict)  # where it has seen neighbours stay
    shunned: list[np.ndarray] = field(default_factory=list)  # gaps that it has given up
    failures: int = 0  # of its searches
    rank: tuple[int, int] = (-1, 0)  # of the last schedule that it took


@dataclass
class _Follower:
    """An agent on a schedule."""

    schedule: Schedule
    k: int  # its place among the members
    progress: np.ndarray  # [K], as far as it knows; inf for one that has left
    since: int  # when that last changed


class Groups:
    """The schedules of a batch. `world` and `memory` are those of `plan_by_priority`."""

    def __init__(
        self, lattice: Lattice, settings: PlannerSettings, world: World, guides: Guides, memory: np.ndarray, kept: int
    ) -> None:
        self._lattice, self._settings, self._world, self._guides = lattice, settings, world, guides
        self._waited, self._parking, self._kept = memory["waited"], memory["parking"], kept
        self._memories: dict[int, _Memory] = defaultdict(_Memory)
        self._followers: dict[int, _Follower] = {}
        self._told: dict[int, dict[int, tuple[Schedule, int]]] = {}  # by tick and agent, with its progress

    def update(self, tick: int, active: np.ndarray, position: np.ndarray, inbox: Inbox, outbox: Messages) -> None:
        """One tick of the agents that are `active` [A], at `position` [A, 3]. A schedule overrules the `outbox`."""
        overdue = self._waited > _OVERDUE * self._settings.patience
        alert = np.flatnonzero(active & (overdue | self._parking)).tolist()
        self._told.pop(tick - self._kept, None)
        if not (alert or self._told):
            return
        self._tick, self._position, self._inbox, self._outbox = tick, position, inbox, outbox
        called = {a for told in self._told.values() for schedule, _ in told.values() for a in schedule.members}
        for a in sorted(called.union(alert)):
            if active[a]:
                self._decide(a, overdue[a])

    def _decide(self, a: int, overdue: bool) -> None:
        inbox, memory = self._inbox, self._memories[a]
        reports = [r for r in inbox.links[a] if r >= 0]
        memory.parked |= {inbox.agent[r]: inbox.position[r].copy() for r in reports if not inbox.flies[r]}
        flying = [r for r in reports if inbox.flies[r]]
        heard = {inbox.agent[r]: self._told.get(self._tick - inbox.age[r], {}).get(inbox.agent[r]) for r in flying}
        for schedule, _ in filter(None, heard.values()):
            if a in schedule.members and schedule.rank > memory.rank:
                self._take(a, schedule)
        near = [r for r in flying if self._concerns(a, r)]
        busy = any(heard[inbox.agent[r]] for r in near)
        if a not in self._followers and not busy and len(near) < _LARGEST:
            cut = self._cut_off(a, flying) if self._parking[a] and self._waited[a] >= 0 else []
            if cut or overdue:
                self._lead(a, [*dict.fromkeys(cut + near)][: _LARGEST - 1])
        if me := self._followers.get(a):
            self._listen(me, heard, memory)
            if any(told and told[0].rank > me.schedule.rank for told in (heard[inbox.agent[r]] for r in near)):
                del self._followers[a]  # it gives way to that group
            else:
                self._follow(a, alone=not near)

    def _concerns(self, a: int, r: int) -> bool:
        """Whether the neighbour of report r is near an agent, or on its route."""
        gaps = np.linalg.norm(self._outbox.route[a] - self._inbox.position[r], axis=1) / self._lattice.body
        return bool(gaps[0] < NEAR or gaps.min() < 2)

    def _cut_off(self, a: int, reports: list[int]) -> list[int]:
        """The neighbours that could not pass an agent's goal, once it and the others near theirs have parked."""
        inbox, lattice, slack = self._inbox, self._lattice._replace(reach=_AROUND), self._settings.goal_radius
        goals = self._guides.cost_to_go().goal[[a, *inbox.agent[reports]]]
        left = np.linalg.norm(goals - np.vstack([self._position[a], inbox.position[reports]]), axis=1)
        staying, radius = left < slack + 2 * FORESIGHT * lattice.pitch, lattice.body + lattice.parked + slack
        cut, roadmap = [], None
        for k, r in enumerate(reports, 1):
            route = inbox.messages.route[inbox.row[r]]
            gaps = np.linalg.norm(route - goals[0], axis=1)
            if gaps.min() < radius + lattice.body and len(part := route[gaps < (_AROUND - 2) * lattice.pitch]):
                roadmap = roadmap or self._roadmap(lattice, a, goals[0], goals[:0])
                if not roadmap.joins(part[0], part[-1], goals[staying & (np.arange(len(goals)) != k)], radius):
                    cut.append(r)
        return cut

    def _take(self, a: int, schedule: Schedule) -> None:
        progress = np.zeros(len(schedule.members))
        self._followers[a] = _Follower(schedule, schedule.members.index(a), progress, self._tick)
        self._memories[a].rank = schedule.rank

    def _lead(self, a: int, reports: list[int]) -> None:
        """Search for a schedule for an agent and these neighbours. After each failure it waits twice as long."""
        inbox, memory = self._inbox, self._memories[a]
        members, starts = [a, *inbox.agent[reports].tolist()], np.vstack([self._position[a], inbox.position[reports]])
        targets = np.vstack([self._outbox.route[a, -1], inbox.messages.route[inbox.row[reports], -1]])
        for reach, share in _TRIES[self._lattice.dim]:
            lattice = self._lattice._replace(reach=reach, margin=share * self._lattice.margin)
            if schedule := self._search(lattice, members, starts, targets):
                return self._take(a, schedule)
        memory.failures, memory.shunned = memory.failures + 1, []
        self._waited[a] = -(2.0**memory.failures) * self._settings.patience / 2
        return None

    def _search(self, lattice: Lattice, members: list[int], starts: np.ndarray, targets: np.ndarray) -> Schedule | None:
        """For the first of the `members`, from `starts` [K, 3] to the ends of their routes [K, 3]."""
        settings, roadmap = self._settings, self._roadmap(lattice, members[0], starts[0], targets)
        if not len(roadmap.nodes):
            return None
        final = (targets == self._guides.cost_to_go().goal[members]).all(1)
        stops = final & (not settings.together)
        within = np.where(stops, settings.goal_radius + lattice.pitch / 3, final * settings.goal_radius / 2)
        start = np.array([roadmap.nearest(point) for point in starts])
        within = np.minimum(within, 0.99 * np.linalg.norm(roadmap.nodes[start] - targets, axis=1))
        left = np.stack([roadmap.way_to(*pair) for pair in zip(targets, within, strict=True)])
        walled_in = np.isinf(left[np.arange(len(start)), start])
        if walled_in[0]:
            return None
        left[walled_in], stops[walled_in] = 0.0, False

        apart = 2 * (lattice.body + lattice.margin)
        puzzle = Puzzle(roadmap.nodes, start, left, stops, settings.lands, apart, lattice.pitch)
        if not len(found := solve(puzzle, roadmap.edges, _BUDGET)):
            return None
        schedule = Schedule.of((self._tick, -members[0]), members, roadmap.nodes[found], apart + 2 * lattice.pitch)
        for k in np.flatnonzero(stops):
            schedule.paths[k][-1] = targets[k]
        return schedule

    def _roadmap(self, lattice: Lattice, a: int, around: np.ndarray, targets: np.ndarray) -> Roadmap:
        """What an agent knows of the map around it, on a lattice that is no larger than the map."""
        (obstacles, bounds), layout = surroundings(self._world, a), self._world.layout
        memory, dim = self._memories[a], lattice.dim
        for position in memory.parked.values():
            obstacles = with_ball(obstacles, tuple(position), lattice.parked)
        grid, middle = self._guides.grid(layout[a]), around.copy()
        low, size = grid.origin + self._guides.origin[layout[a], 0], grid.cell * np.array(grid.shape)
        lattice = lattice._replace(reach=min(lattice.reach, int(size.max() / lattice.pitch / 2) + 1))
        half = np.minimum(lattice.reach * lattice.pitch, size / 2)
        middle[:dim] = middle[:dim].clip(low + half, low + size - half)
        return Roadmap(lattice, middle, obstacles, bounds, targets, memory.shunned)

    def _listen(self, me: _Follower, heard: dict, memory: _Memory) -> None:
        """Learn the others' progress. One that falls silent near the end of its path has landed."""
        known, schedule = me.progress.copy(), me.schedule
        for k, other in enumerate(schedule.members):
            if told := heard.get(other):
                me.progress[k] = told[1] if told[0] is schedule else np.inf if told[0].rank > schedule.rank else 0
            elif k != me.k and (other in memory.parked or known[k] >= len(schedule.paths[k]) - 1 - _LANDING):
                me.progress[k] = np.inf if other not in heard else known[k]
        me.since = me.since if (known == me.progress).all() else self._tick

    def _follow(self, a: int, alone: bool) -> None:
        me, here, outbox = self._followers[a], self._position[a], self._outbox
        path, allowed, at = me.schedule.paths[me.k], me.schedule.allowed(me.k, me.progress), int(me.progress[me.k])
        while ahead := _reached(here, path[at : allowed + 1], self._lattice.pitch):
            at, me.since = at + ahead, self._tick
        me.progress[me.k] = at
        self._told.setdefault(self._tick, {})[a] = me.schedule, at
        outbox.plans[a], outbox.priority[a], outbox.yields_to[a] = True, FIRST, -1
        outbox.path[a] = path[np.minimum(at + np.arange(outbox.path.shape[1]), allowed)]
        outbox.path[a, 0] = here
        if all(done >= len(way) - 1 for done, way in zip(me.progress, me.schedule.paths, strict=True)):
            del self._followers[a]
            self._waited[a] = 0
        elif self._tick > me.since + _HELD_UP * self._settings.patience:
            del self._followers[a]
            if alone and at < allowed:
                ahead = path[at + 1] - here
                self._memories[a].shunned.append(here + self._lattice.pitch * ahead / np.linalg.norm(ahead))


def _reached(here: np.ndarray, path: np.ndarray, pitch: float) -> int:
    """The first of the later points of a path [Q, 3] that an agent is at or has just gone by, or 0."""
    offset = here - path[1:]
    distance, beyond = np.linalg.norm(offset, axis=1), (offset * np.diff(path, axis=0)).sum(1) > 0
    reached = distance < np.where(beyond, 1.5, 0.6) * pitch
    return int(reached.argmax()) + 1 if reached.any() else 0
