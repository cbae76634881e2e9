"""Ways out of a deadlock: an agent that is blocked, or would block, is given another guide for a while.

These are rare events, handled one agent at a time on the host. An agent uses its own memory, and what its graph
neighbours tell it: their position, their guide, and whom they are waiting for. Agents are numbered across the batch.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from ...envs import NotApplicable, Observation, Task, keyed
from ..estimation.neighbours import Reports
from .guides import Guides, preferred_clearance
from .routes import Router

# In time units:
_PATIENCE = 10.0  # without headway before an agent counts as stuck; a random part as long is added
_LONGEST = 40.0  # for which an agent waits at most
_FORESIGHT = 8.0  # before its goal, at which an agent asks whom it would cut off
_SOON = 3.0  # before its goal, at which an agent counts as about to stay there
_REST = 2.0  # for which an agent that is stuck alone lets the barriers push it clear

_HASTE = 0.3  # the share of its patience that an agent has when it meets one head on, or makes for a lay-by
_HILL = 30.0  # the slope of the guide round the goal of an agent that waits
_DETOUR = 15.0  # body radii by which a guide may lengthen before its agent counts as cut off; a squeeze counts as long


@dataclass
class _Memory:
    """What one agent remembers."""

    parked: dict[int, np.ndarray] = field(default_factory=dict)  # where it has seen neighbours stay
    shunned: list[np.ndarray] = field(default_factory=list)  # gaps that it failed to pass
    home: np.ndarray | None = None  # its guide round both, when that is not its first one
    waits_for: dict[int, tuple[np.ndarray, float]] = field(default_factory=dict)  # their guide, and its value when past
    spares: list[int] = field(default_factory=list)  # those of them that it would still cut off
    leaving: bool = False  # as told: it is still on its way to a lay-by
    deadline: float = 0.0
    ways: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)  # what `_way` has found


class GiveWay:
    """Four rules, for scenes with standing obstacles.

    1. An agent routes round the neighbours that it has seen stay at their goals.
    2. An agent that is stuck near others goes to the nearest lay-by off their routes, and waits until they have passed.
       Its patience is random, which breaks the symmetry.
    3. An agent does the same before it stays at a goal where it would cut a neighbour off. That neighbour holds back
       until the lay-by is reached, or it would push the other one past it.
    4. An agent that is stuck alone shuns the gap ahead of it. If there is no other way, it rests, and then squeezes.

    With `arrival=together`, rule 3 also takes an agent off the goal that it has reached.
    """

    def __init__(self, task: Task, guides: Guides, margin: float) -> None:
        self.task, self.guides, self.agents = task, guides, task.goal.shape[1]
        self.body, self.preferred = task.model.radius + margin * task.units.length / 2, preferred_clearance(task)
        self.router, self.guided = Router(task, guides, self.body), guides.guided
        if self.agents > 1 and not guides.on_one_grid:
            raise NotApplicable(
                "give_way needs a team's maps on one grid, and this scene is too large for that; set "
                "controller.give_way=false, or add +filter=mapping with more `nodes`"
            )
        self.memories: dict[int, _Memory] = defaultdict(_Memory)
        size = len(self.guided)
        #: bool [E·N], the agents that head for a lay-by and not for their goal
        self.waiting = np.zeros(size, bool)
        #: bool [E·N], the agents that rest, or hold back for one on its way to a lay-by
        self.holding = np.zeros(size, bool)
        #: bool [E·N], the agents that were stuck before the only gap there is, and have rested
        self.squeezing = np.zeros(size, bool)
        self._best, self._since, self._rested = np.full(size, np.inf), np.zeros(size), np.full(size, np.nan)
        self._sent: dict[int, dict[int, _Memory]] = {}  # what each agent told, by step
        self._together = task.arrival == "together"
        self._stalls = np.zeros(size, np.int64)

    def update(self, obs: Observation, heard: Reports) -> None:
        """Once each time unit, redirect the agents that need it."""
        task, units = self.task, self.task.units
        self._best += self.guides.rise
        if obs.step % max(1, round(units.time / task.dt)):
            return
        self.time = obs.time / units.time
        self.position = (obs.position.numpy() - self.guides.origin).reshape(len(self.guided), -1)
        self.active = obs.active.numpy().ravel().copy()
        who = np.flatnonzero(self.active & self.guided)
        left = self.guides.read(who, self.position[who])
        headway = left < self._best[who] - self.preferred
        self._best[who[headway]], self._since[who[headway]] = left[headway], self.time
        patience = _PATIENCE * (1 + keyed.fold(task.keys.ravel(), self._stalls + 2**40) / 2.0**64)
        stuck, slowed = (self.time - self._since > patience * share for share in (1, _HASTE))
        told = self._broadcast(obs.step, heard, leaving=who[(left > self.body) & self.waiting[who]])
        own, self.holding[:] = self.position.copy(), False
        for a in who[slowed[who] | self.waiting[who] | (not task.lands)]:
            self._decide(a, self._listen(a, own[a], heard, told[a]), stuck[a], slowed[a])
        self.holding |= self.time < self._rested
        self.squeezing = self.time >= self._rested

    def _broadcast(self, step: int, heard: Reports, leaving: np.ndarray) -> dict[int, _Memory]:
        """What each agent tells now. All decide on what the others had decided by the last update that they heard."""
        told: dict[int, _Memory] = defaultdict(_Memory)
        for a, memory in self.memories.items():
            told[a] = _Memory(home=memory.home, waits_for=dict(memory.waits_for), spares=memory.spares)
        for a in leaving:
            told[a].leaving = True
        oldest = max((sent for sent in self._sent if sent <= heard.step.min()), default=0)
        self._sent = {sent: messages for sent, messages in self._sent.items() if sent >= oldest}
        self._sent[step] = told
        return told

    def _decide(self, a: int, others: list[int], stuck: bool, slowed: bool) -> None:
        """One agent's update, among the neighbours `others`."""
        if self.waiting[a]:
            blocked = slowed and self.told[a].leaving
        elif self._together and self._is_home(a):
            self._since[a], blocked = self.time, False
            if in_the_way := [j for j in others if self._stands_before(a, j)]:
                self._stand_aside(a, self.memories[a], in_the_way, others, spares=[])
        else:
            blocked = stuck or (slowed and any(self._head_on(a, j) for j in others))
        self._consider(a, self.memories[a], others, blocked)
        self.waiting[a] = bool(self.memories[a].waits_for)
        polite = (j for j in others if self.told[j].leaving and self.told[j].spares and a in self.told[j].waits_for)
        self.holding[a] = not self.waiting[a] and any(self._near(a, j) for j in polite)

    def _listen(self, a: int, position: np.ndarray, heard: Reports, told: _Memory) -> list[int]:
        """The neighbours that are in an agent's way. `position`, `active` and `told` become what it knows of them."""
        reports = [r for r in heard.links[a] if r >= 0 and heard.present[r] and self.task.separation]
        self.position[a], self.active[a], self.told = position, True, defaultdict(_Memory, {a: told})
        origin = self.guides.origin[a // self.agents, 0]
        for r in reports:
            j, sent = heard.agent[r], [messages for step, messages in self._sent.items() if step <= heard.step[r]]
            self.position[j], self.active[j] = heard.position[r] - origin, heard.active[r]
            self.told[j] = sent[-1][j] if sent else _Memory()
        return list(heard.agent[reports])

    def _is_home(self, a: int) -> bool:
        return bool(np.linalg.norm(self.position[a] - self.guides.goals[a]) < self.task.goal_radius + self.body)

    def _stands_before(self, a: int, j: int) -> bool:
        """Whether an agent at its goal leaves a neighbour no way, or only a long one."""
        coming = self._near(a, j) and not self._is_home(j) and not self.told[j].waits_for
        return coming and self._cuts_off(a, self.memories[a], j, [])

    def _consider(self, a: int, memory: _Memory, others: list[int], stuck: bool) -> None:
        flying = [j for j in others if self.active[j]]
        seen = {j: self.position[j].copy() for j in others if j not in flying and j not in memory.parked}
        if seen:
            memory.parked, memory.ways, memory.shunned = memory.parked | seen, {}, []
            memory.home = self._way(a, memory, a, [])
        memory.spares = [j for j in memory.spares if j in flying and self._cuts_off(a, memory, j, flying)]
        if memory.waits_for and self._still_waits(a, memory, flying):
            if stuck:  # on its way to the lay-by; another one may be free
                deadline, self._since[a] = memory.deadline, self.time
                self._stand_aside(a, memory, [j for j in flying if j in memory.waits_for], others, memory.spares)
                memory.deadline = deadline
            return
        if seen or memory.waits_for:
            memory.waits_for, memory.spares, stuck = {}, [], False
            self._redirect(a, self._guide(a, memory))

        if not self.task.lands and self._within(a, _FORESIGHT):
            # One that is waited for goes on for as long as it can, or two would stand aside for each other by turns.
            late = self._within(a, _SOON)
            cut = [j for j in flying if not self._leads_to(j, a, flying, late) and self._cuts_off(a, memory, j, flying)]
            if cut and self._stand_aside(a, memory, cut, others, spares=cut):
                return
        if stuck:
            self._since[a] = self.time
            self._stalls[a] += 1
            near = [j for j in flying if self._near(a, j)]
            if not near:
                self._shun(a, memory)
            elif favoured := [j for j in near if a not in self.told[j].waits_for]:
                self._stand_aside(a, memory, favoured, others, spares=[])

    def _within(self, a: int, time: float) -> bool:
        """Whether an agent is within so many time units of its goal, as the crow flies."""
        units = self.task.units
        return bool(np.linalg.norm(self.position[a] - self.guides.goals[a]) < time * units.speed * units.time)

    def _near(self, a: int, j: int) -> bool:
        return bool(np.linalg.norm(self.position[j] - self.position[a]) < 8 * self.body)

    def _head_on(self, a: int, j: int) -> bool:
        """Whether a neighbour that heads for its goal is near, and each of the two stands on the other's route."""
        if not self.active[j] or self.told[j].waits_for or not self._near(a, j):
            return False
        gaps = (np.linalg.norm(self._route(i) - self.position[k], axis=1).min() for i, k in ((a, j), (j, a)))
        return all(gap < 1.5 * self.body for gap in gaps)

    def _still_waits(self, a: int, memory: _Memory, flying: list[int]) -> bool:
        for j, (guide, past) in memory.waits_for.items():
            # Of a ring that wait for each other, one goes on: one that cuts nobody off, and of those the first.
            spared = j in memory.spares
            after = [k for k in flying if (spared, a) < (bool(self.told[k].spares), k)]
            if j in flying and not self._leads_to(j, a, after, spared) and self._at(guide, j) > past:
                return self.time < memory.deadline
        return False

    def _leads_to(self, j: int, a: int, through: list[int], sparing: bool) -> bool:
        """Whether j waits for a, itself or by a chain of agents. All of them, j too, must be among `through`.

        With `sparing`, only a wait for one that would be cut off counts.
        """
        chain = [j] if j in through else []
        waits = {k: self.told[k].spares if sparing else self.told[k].waits_for for k in through}
        for k in chain:
            chain += [n for n in waits[k] if n in through and n not in chain]
        return any(a in waits[k] for k in chain)

    def _cuts_off(self, a: int, memory: _Memory, j: int, flying: list[int]) -> bool:
        """Whether neighbour j would have no way left, or only a squeeze or a long detour, once this agent and those
        that are about to do the same stay at their goals.
        """
        route = self._route(j)
        gaps = np.linalg.norm(route - self.guides.goals[a], axis=1)
        if gaps.min() > 2 * self.body + self.task.goal_radius + self.preferred or gaps[0] < 2 * self.body:
            return False  # it passes far off, or is there already
        landing = [k for k in flying if k != j and not self.told[k].waits_for and self._within(k, _SOON)]
        # Beside the goal a guide is steep, which means nothing to one that is leaving. So look a little way on.
        ahead = route[np.linalg.norm(route - route[0], axis=1) <= self.preferred]
        then, now = (self.router.read(a, self._way(a, memory, j, staying), ahead) for staying in ([a, *landing], []))
        return bool((then - now).min() > min(self.router.no_way(a), _DETOUR * self.body))

    def _way(self, a: int, memory: _Memory, j: int, staying: list[int]) -> np.ndarray:
        """The guide that agent a expects j to have, once these further agents stay at their goals."""
        if (key := (j, *staying)) not in memory.ways:
            # An agent stops where it first touches its goal's disc, which may be on any side. So does j, whose own goal
            # therefore stays open.
            goals, slack = self.guides.goals[staying], self.task.goal_radius
            apart = np.linalg.norm(goals - self.guides.goals[j], axis=1) - self.preferred / 2
            discs = zip(goals, apart.clip(2 * self.body - slack, 2 * self.body + slack), strict=True)
            memory.ways[key] = self.router.march(a, self.guides.goals[j], memory.parked.values(), discs)
        return memory.ways[key]

    def _stand_aside(self, a: int, memory: _Memory, favoured: list[int], others: list[int], spares: list[int]) -> bool:
        """Head for the best place off the routes of `favoured`, if there is one."""
        router, goal, units = self.router, self.guides.goals[a], self.task.units
        (grid, room), routes = router.clearance(a), {j: self._route(j) for j in favoured}
        on_route = np.zeros(grid.shape, bool)
        on_route[grid.nearest(np.concatenate(list(routes.values())))] = True
        off_route = ndimage.distance_transform_edt(~on_route, grid.cell)
        bodies = [*memory.parked.values(), *(self.position[j] for j in others)]
        # Others count as smaller here, so that one close by leaves a way out. Touching its goal would end its flight.
        own_goal = (goal, -np.inf if self._together else self.task.goal_radius + self.preferred / 3)
        in_the_way = [own_goal, *((point, 1.5 * self.body) for point in bodies)]
        clear = (room > self.preferred / 3) & (off_route > 2 * self.body)
        for point, reach in [own_goal, *((point, 2 * self.body) for point in bodies)]:
            clear &= grid.distance(point) > reach + self.preferred / 3
        # A lay-by well off the routes is worth a longer walk.
        walk = router.march(a, self.position[a], [], in_the_way)
        price = walk + 10 * np.maximum(2 * self.body + self.preferred - off_route, 0)
        clear &= price <= router.no_way(a)
        if not clear.any():
            return False
        later = np.zeros(grid.shape)
        if not self.task.lands:  # so is one that the others' goals do not shut in, and under rule 3 one near its own
            onward = self._way(a, memory, a, [])
            loss = self._way(a, memory, a, [j for j in others if self.active[j]]) - onward
            later = (loss - _DETOUR * self.body).clip(0, router.no_way(a)) + bool(spares) * onward
        node = np.unravel_index(np.where(clear, price + later, np.inf).argmin(), grid.shape)
        lay_by = np.add(grid.origin, grid.cell * np.array(node))
        for j, route in routes.items():
            guide, spots = self._guide(j, self.told[j]), (lay_by, goal if j in spares else self.position[a])
            beside = route[[np.linalg.norm(route - spot, axis=1).argmin() for spot in spots]]
            memory.waits_for[j] = guide, float(router.read(a, guide, beside).min()) - self.body
        to_pass = (self._at(guide, j) - past for j, (guide, past) in memory.waits_for.items() if j in others)
        metres = price[node] + 1.5 * max(to_pass)
        memory.deadline = self.time + min(_LONGEST, _PATIENCE + metres / (units.speed * units.time))
        memory.spares = spares
        # No barrier keeps the agent off its own goal, so its guide has a hill there.
        hill = _HILL * np.maximum(own_goal[1] + self.preferred / 3 - grid.distance(goal), 0)
        self._redirect(a, router.march(a, lay_by, memory.parked.values(), in_the_way) + hill)
        return True

    def _shun(self, a: int, memory: _Memory) -> None:
        """Route round the tightest spot just ahead. When no way is left, forget all such spots and try them again."""
        router = self.router
        (grid, room), route = router.clearance(a), router.route(a, self._guide(a, memory), self.position[a])
        ahead = route[np.linalg.norm(route - self.position[a], axis=1) < 3 * self.body + grid.cell]
        spots = [*memory.shunned, ahead[router.read(a, room, ahead).argmin()]]
        for memory.shunned in (spots, []):
            discs = [(spot, self.preferred / 2) for spot in memory.shunned]
            memory.home = router.march(a, self.guides.goals[a], memory.parked.values(), discs)
            if self._at(memory.home, a) < self._at(self.guides.first(a), a) + router.no_way(a):
                break
        if not memory.shunned:
            self._rested[a] = self.time + _REST
        self._redirect(a, self._guide(a, memory))

    def _redirect(self, a: int, guide: np.ndarray) -> None:
        self.guides.redirect(a, guide)
        self._best[a], self._since[a] = np.inf, self.time

    def _guide(self, a: int, memory: _Memory) -> np.ndarray:
        return self.guides.first(a) if memory.home is None else memory.home

    def _at(self, guide: np.ndarray, j: int) -> float:
        return float(self.router.read(j, guide, self.position[j]))

    def _route(self, j: int) -> np.ndarray:
        """The nodes [Q, D] on an agent's way to its goal, by the guide that it last told of."""
        return self.router.route(j, self._guide(j, self.told[j]), self.position[j])
