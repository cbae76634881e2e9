"""Where priorities fail, an agent plans for the small group around it, and they follow that schedule together.

These are rare events, handled one agent at a time on the host. An agent uses its own memory, and what its neighbours
tell it: their position, their route, and their schedule and progress. Points are triples, and times are in ticks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .guides import Guides
from .lattice import Lattice, World, shrunk
from .priorities import FIRST, NEAR, Inbox, Messages, PlannerSettings
from .schedules import Follower, Schedule, Told
from .scouting import Scout

_LARGEST = 4  # agents in a group
_OVERDUE = 3.0  # times the patience, for which priorities may fail
_HELD_UP = 3.0  # times the patience without progress, after which a schedule is dropped


@dataclass
class _Member:
    """What one agent remembers."""

    scout: Scout
    follower: Follower | None = None
    rank: tuple[int, int] = (-1, 0)  # of the last schedule that it took
    failures: int = 0  # of its searches


class _View(NamedTuple):
    """One agent, and then its flying neighbours: K in all."""

    agents: list[int]
    positions: np.ndarray  # [K, 3]
    routes: np.ndarray  # [K, Q, 3]

    def of(self, others: list[int]) -> "_View":
        """With only these of the neighbours, by index."""
        return _View([self.agents[k] for k in (0, *others)], self.positions[[0, *others]], self.routes[[0, *others]])

    def near(self, lattice: Lattice) -> list[int]:
        """The indices of the neighbours that are near the agent, or on its route."""
        gaps = np.linalg.norm(shrunk(lattice.wake, self.routes[0] - self.positions[1:, None]), axis=2) / lattice.body
        return (np.flatnonzero((gaps[:, 0] < NEAR) | (gaps.min(1) < 2)) + 1).tolist()


class Groups:
    """The schedules of a batch. `memory` is that of `plan_by_priority`, and messages are `kept` for so many ticks."""

    def __init__(
        self,
        lattice: Lattice,
        settings: PlannerSettings,
        world: Callable[[], World],
        guides: Guides,
        memory: np.ndarray,
        kept: int,
    ) -> None:
        self._lattice, self._patience, self._scene = lattice, settings.patience, (lattice, settings, world, guides)
        self._waited, self._parking, self._kept = memory["waited"], memory["parking"], kept
        self._members: dict[int, _Member] = {}
        self._told: dict[int, dict[int, Told]] = {}  # by tick and agent

    def update(self, tick: int, active: np.ndarray, position: np.ndarray, inbox: Inbox, outbox: Messages) -> None:
        """One tick of the agents that are `active` [A], at `position` [A, 3]. A schedule overrules the `outbox`."""
        self._told.pop(tick - self._kept, None)
        alert = np.flatnonzero((self._waited > _OVERDUE * self._patience) | self._parking).tolist()
        called = {a for told in self._told.values() for schedule, _ in told.values() for a in schedule.members}
        for a in sorted(called.union(alert)):
            if active[a] and (follower := self._decide(tick, *self._hear(tick, a, position[a], inbox, outbox))):
                self._told.setdefault(tick, {})[a] = follower.schedule, follower.at
                outbox.plans[a], outbox.priority[a], outbox.yields_to[a] = True, FIRST, -1
                outbox.path[a] = np.vstack([position[a], follower.ahead(self._lattice.horizon)])

    def _hear(
        self, tick: int, a: int, here: np.ndarray, inbox: Inbox, outbox: Messages
    ) -> tuple[_View, dict[int, Told | None]]:
        """Note who has parked. Returns the neighbours that fly, and what each tells of a schedule."""
        if a not in self._members:
            self._members[a] = _Member(Scout(a, *self._scene))
        reports = inbox.links[a][inbox.links[a] >= 0]
        flying, parked = reports[inbox.flies[reports]], reports[~inbox.flies[reports]]
        self._members[a].scout.parked.update(zip(inbox.agent[parked].tolist(), inbox.position[parked], strict=True))
        others, routes = inbox.agent[flying].tolist(), inbox.messages.route[inbox.row[flying]]
        view = _View([a, *others], np.vstack([here, inbox.position[flying]]), np.vstack([outbox.route[[a]], routes]))
        sent = tick - inbox.age[flying]
        return view, {j: self._told.get(when, {}).get(j) for j, when in zip(others, sent, strict=True)}

    def _decide(self, tick: int, view: _View, heard: dict[int, Told | None]) -> Follower | None:
        """Take a schedule, make one, or drop one. Returns how the agent follows one in this tick, if it does."""
        me, near = self._members[a := view.agents[0]], view.near(self._lattice)
        beside = [told[0] for k in near if (told := heard[view.agents[k]])]
        offers = [told[0] for told in heard.values() if told and a in told[0].members and told[0].rank > me.rank]
        if not (offers or beside or me.follower) and len(near) < _LARGEST:
            offers = self._lead(tick, view, near)
        if offers:
            me.follower = Follower(max(offers, key=lambda schedule: schedule.rank), a, tick)
            me.rank = me.follower.schedule.rank
        if any(schedule.rank > me.rank for schedule in beside):  # it gives way to that group
            me.follower = None
        if follower := me.follower:
            follower.advance(tick, view.positions[0], self._lattice.pitch, heard, me.scout.parked)
            if follower.done or me.scout.finds_blocked(follower.ahead(self._lattice.horizon)):
                me.follower, self._waited[a] = None, 0
            elif tick > follower.since + _HELD_UP * self._patience:
                me.follower = None
                if not near and follower.at < follower.allowed:
                    way = follower.ahead(1)[0] - view.positions[0]
                    me.scout.shunned.append(view.positions[0] + self._lattice.pitch * way / np.linalg.norm(way))
        return follower

    def _lead(self, tick: int, view: _View, near: list[int]) -> list[Schedule]:
        """A schedule, if one is due and it finds one. After each failure it waits twice as long."""
        a = view.agents[0]
        me, waited = self._members[a], self._waited[a]
        cut = me.scout.cut_off(*view) if self._parking[a] and waited >= 0 else []
        if not cut and waited <= _OVERDUE * self._patience:
            return []
        if schedule := me.scout.schedule(tick, *view.of([*dict.fromkeys(cut + near)][: _LARGEST - 1])):
            return [schedule]
        me.failures, me.scout.shunned = me.failures + 1, []
        self._waited[a] = -(2.0 ** (me.failures - 1)) * self._patience
        return []
