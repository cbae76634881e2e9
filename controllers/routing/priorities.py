"""Who plans, and who gives way to whom: one round of the joint plan. Points are triples, and times are in ticks."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import distance, dot, minus, point, polar, store
from ...envs.geometry import signed_distance
from .descent import to_goal
from .guides import CostToGo
from .lattice import NOWHERE, WAY, Lattice, Reservations, World, between, search, spacing, surroundings

_UNDER_WAY = 1e6  # added to the priority of an agent that has not been at its goal yet
FIRST = 2 * _UNDER_WAY  # the priority of one that follows its group's schedule
NEAR = 10.0  # body radii, within which a neighbour may be of its group
_COURTESY = 0.4  # the cost of each tick that an agent would spend in the way of one of lower priority
_COASTING = 5  # ticks for which a neighbour without a plan is expected to keep its velocity
_CALM = 3  # ticks without trouble, after which the controller takes over again; more after each stall
FORESIGHT = 5.0  # pitches from a goal where it would stay, at which an agent asks whom it would cut off
_TRAPPED = 3.0  # body radii of overlap, summed over successive plans, at which an agent asks for a way out
_JAMMED = 6  # ticks without getting a pitch along its path, after which it does so too
_LATELY = 6.0  # ticks over which it is seen whether an agent regains ground
_STANDING_BACK = 6.0  # pitches by which the priority of one that gives way falls, so that two do not take turns


class Messages(NamedTuple):
    """What A agents tell their neighbours."""

    plans: np.ndarray  # bool [A], whether it follows a path
    priority: np.ndarray  # [A], in pitches; the higher goes first
    yields_to: np.ndarray  # int [A], the agent for which it is clearing the way, or -1
    gains: np.ndarray  # bool [A], whether it has just come nearer to its goal than ever
    path: np.ndarray  # [A, H + 1, 3]
    route: np.ndarray  # [A, 2H, 3], its way down the guide if it were alone

    @classmethod
    def none(cls, size: int, horizon: int) -> "Messages":
        """Before anyone has spoken."""
        paths = (np.zeros((size, length, 3)) for length in (horizon + 1, 2 * horizon))
        return cls(np.zeros(size, bool), np.zeros(size), np.full(size, -1), np.zeros(size, bool), *paths)


class Inbox(NamedTuple):
    """R reports, as in `Reports`, and the message that came with each."""

    links: np.ndarray  # int [A, K]
    agent: np.ndarray  # int [R]
    position: np.ndarray  # [R, 3]
    velocity: np.ndarray  # [R, 3], m a tick
    flies: np.ndarray  # bool [R]
    row: np.ndarray  # int [R], in `messages`
    age: np.ndarray  # int [R], of that message
    messages: Messages


class PlannerSettings(NamedTuple):
    """The scene's and the filter's numbers."""

    goal_radius: float  # m
    lands: bool
    together: bool
    patience: float  # ticks without headway, after which an agent plans


#: What each agent remembers.
PLANNER_STATE = np.dtype(
    [
        ("best", float),  # m, the least that it has had to go
        ("stalled", int),  # ticks since that fell
        ("record", float),  # m, the same as `best`, but kept when it has been at its goal
        ("waited", float),  # ticks without a new record near it, unless it was at its goal or regaining ground
        ("lately", float),  # m, a running mean of what it has had to go
        ("parking", bool),  # it is about to stay at its goal, and yields to nobody
        ("away", int),  # ticks since it was at its goal, or -1 if it never was
        ("calm", int),
        ("spells", int),  # how often it has stalled under its controller
        ("trapped", float),
        ("jammed", int),  # ticks for which it has wanted to leave ...
        ("anchor", float, 3),  # ... this point
        ("yielded", float),  # pitches by which its priority has fallen
        ("since", int),  # the tick at which it began to let another by
        ("spot", float, 3),  # which that one has to pass
    ]
)


@compiled
def _triple(vector: np.ndarray) -> Any:
    return vector[0], vector[1], vector[2]


@compiled
def _gap(lattice: Lattice, points: np.ndarray, p: Any) -> float:
    """The `spacing` from p to the nearest of points [Q, 3], m."""
    least = math.inf
    for q in range(len(points)):
        offset = between(lattice.wake, point(points, q, 3), p)
        least = min(least, dot(offset, offset))
    return math.sqrt(least)


@compiled(error_model="numpy")
def _routes(lattice: Lattice, cost_to_go: CostToGo, who: np.ndarray, position: np.ndarray, routes: np.ndarray) -> None:
    """Fill the `routes` [A, Q, 3] of the agents `who` [B] with points a pitch apart, from `position` [B, 3] down their
    guides. Agents are the inner loop, so that the processor overlaps their roots.
    """
    points, uphills = position.copy(), np.zeros(position.shape)
    for step in range(3 * routes.shape[1] - 2):
        for b, a in enumerate(who):
            p, uphill, goal = point(points, b, 3), point(uphills, b, 3), point(cost_to_go.goal, a, 3)
            if step % 3 == 0:
                store(routes[a, step // 3], p)
            # With the last direction added, it does not zigzag across a narrow valley. A straight line needs one look.
            if cost_to_go.guide[a] >= 0 or not step:
                uphill = polar(minus(polar(to_goal(cost_to_go, a, p, lattice.dim)[1])[1], uphill, -1.5))[1]
                store(uphills[b], uphill)
            left = minus(goal, p, 1.0)
            store(points[b], goal if dot(left, left) < lattice.pitch**2 else minus(p, uphill, lattice.pitch / 3))


@compiled(error_model="numpy")
def plan_by_priority(
    lattice: Lattice,
    cost_to_go: CostToGo,
    settings: PlannerSettings,
    world: World,
    tick: int,
    who: np.ndarray,
    position: np.ndarray,
    inbox: Inbox,
    sent: Messages,
    memory: np.ndarray,
    outbox: Messages,
) -> None:
    """Fill the `outbox` of the agents `who` [B] at `position` [B, 3], from their `inbox` and what they last `sent`."""
    pitch, received, parks = lattice.pitch, inbox.messages, not (settings.lands or settings.together)
    _routes(lattice, cost_to_go, who, position, outbox.route)
    for b, a in enumerate(who):
        me, here, goal = memory[a], point(position, b, 3), point(cost_to_go.goal, a, 3)
        home = settings.together and distance(goal, here) < settings.goal_radius
        left = to_goal(cost_to_go, a, here, lattice.dim)[0]
        outbox.priority[a] = _own_priority(me, left, home, pitch)
        reports, paths, above = _neighbours(inbox, a, sent.priority[a], lattice.horizon)
        outbox.gains[a] = _note_wait(lattice, me, left, _one_gains(lattice, inbox, reports, here), home)
        rows, bounds = surroundings(world, a)
        obstacles = _standing(lattice, rows, inbox, a)

        parking = parks and distance(goal, here) < settings.goal_radius + FORESIGHT * pitch
        pushed, spared, outbox.yields_to[a] = False, -1, -1  # `spared` is the message of the one that it yields to
        for j, r in enumerate(reports):
            row, other, route = inbox.row[r], inbox.agent[r], received.route[inbox.row[r]]
            pushed |= above[j] > 0 and received.plans[row] and _gap(lattice, paths[j], here) < 2 * lattice.body + pitch
            arrived = distance(point(route, len(route) - 1, 3), point(route, 0, 3)) < 2 * pitch
            if arrived or (received.yields_to[row] == a and (other > a or not parks)):
                continue
            if other == sent.yields_to[a] and _has_yet_to_pass(lattice, me, route, tick):
                spared, outbox.yields_to[a] = row, other
            elif parking and spared < 0 and _bars(lattice, goal, settings.goal_radius, route, obstacles, bounds):
                spared, outbox.yields_to[a], me.since = row, other, tick
                store(me.spot, goal)

        avoided, me.parking = np.empty((0, 4)), parking and spared < 0
        if spared >= 0:
            route, apart = received.route[spared], 2 * lattice.body
            if not parks and _same_way(outbox.route[a], route, apart):
                inherits = _gap(lattice, route[: lattice.horizon // 3], here) < apart
                outbox.yields_to[a] = outbox.yields_to[a] if inherits else -1
            else:
                avoided = _lane(route, pitch)
                leaving = tick < me.since + 3 or distance(point(sent.path[a], lattice.horizon, 3), here) > 2 * pitch
                inherits = leaving and _gap(lattice, avoided, here) < apart
            if inherits:
                outbox.priority[a] = max(outbox.priority[a], sent.priority[a], received.priority[spared] + 1)
            if parks:  # to touch its goal would end its flight
                obstacles = with_ball(obstacles, goal, settings.goal_radius + lattice.margin - lattice.body)

        outbox.plans[a] = _plans(me, sent.plans[a], pushed or spared >= 0, settings.patience)
        if not outbox.plans[a]:
            continue
        courtesy = _COURTESY * max(1 - me.stalled / (4 * settings.patience), 0.0) * (spared < 0 and not home)
        reserved, path = Reservations(paths, above, courtesy, avoided), outbox.path[a]
        store(path[0], here)
        if search(lattice, cost_to_go, a, obstacles, bounds, reserved, settings.lands, tick, path) < lattice.margin / 2:
            me.calm = 0
        culprit = _trapped_by(lattice, reserved, path, me)
        if culprit >= 0:
            r, me.trapped, me.jammed, me.since = reports[culprit], 0.0, 0, tick
            store(me.spot, here)
            outbox.yields_to[a], outbox.priority[a] = inbox.agent[r], received.priority[inbox.row[r]] + 1


@compiled
def _own_priority(me: Any, left: float, home: bool, pitch: float) -> float:
    """Note a tick's headway, with `left` metres to go. Returns the agent's priority before it inherits any."""
    me.stalled += 1
    if home:
        me.best, me.stalled, me.away = math.inf, 0, 0
    else:
        me.away += me.away >= 0
        if left < me.best - pitch:
            me.best, me.stalled = left, 0
    priority = _UNDER_WAY - left / pitch - me.yielded if me.away < 0 else WAY * me.away
    me.yielded = max(me.yielded - 0.3, 0.0)
    return priority


@compiled
def _note_wait(lattice: Lattice, me: Any, left: float, others_gain: bool, home: bool) -> bool:
    """Count a tick in which priorities get nobody on, with `left` metres to go. Returns whether this agent gains."""
    gains = left < me.record - lattice.pitch
    me.record = left if gains else me.record
    me.waited += left > me.lately - lattice.pitch and not home
    me.waited = min(me.waited, 0) if gains or others_gain else me.waited
    me.lately += (left - me.lately) / _LATELY
    return bool(gains)


@compiled
def _one_gains(lattice: Lattice, inbox: Inbox, reports: np.ndarray, here: Any) -> bool:
    """Whether one of the near neighbours among these does."""
    gains = False
    for r in reports:
        near = spacing(lattice.wake, point(inbox.position, r, 3), here) < NEAR * lattice.body
        gains |= near and inbox.messages.gains[inbox.row[r]]
    return gains


@compiled
def _has_yet_to_pass(lattice: Lattice, me: Any, route: np.ndarray, tick: int) -> bool:
    """Whether the one that an agent yields to still has the spot on its `route`, and has not taken too long."""
    return tick < me.since + 4 * lattice.horizon and _gap(lattice, route[1:], _triple(me.spot)) < 2 * lattice.body


@compiled
def _plans(me: Any, planned: bool, in_the_way: bool, patience: float) -> bool:
    """Whether an agent plans in this tick, or is left to its controller."""
    stalled = me.stalled > patience
    me.calm = 0 if stalled or in_the_way else me.calm + 1
    me.spells += stalled and not planned
    return stalled or in_the_way or (planned and me.calm <= _CALM * max(me.spells, 1) ** 2)


@compiled
def _neighbours(inbox: Inbox, a: int, priority: float, horizon: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The reports [J] of an agent's flying neighbours, and the `paths` and `above` of its `Reservations`."""
    reports, count, received = inbox.links[a].copy(), 0, inbox.messages
    for r in inbox.links[a]:
        reports[count], count = r, count + (r >= 0 and inbox.flies[r])
    paths, above = np.empty((count, horizon + 1, 3)), np.zeros(count)
    for j, r in enumerate(reports[:count]):
        row = inbox.row[r]
        for t in range(horizon + 1):
            if t and received.plans[row]:
                p = point(received.path[row], min(t + inbox.age[r], horizon), 3)
            else:
                p = minus(point(inbox.position, r, 3), point(inbox.velocity, r, 3), -float(min(t, _COASTING)))
            store(paths[j, t], p)
        if (received.priority[row], inbox.agent[r]) > (priority, a):
            above[j] = 1.0
            for other in reports[:count]:
                above[j] += priority < received.priority[inbox.row[other]] < received.priority[row]
    return reports[:count], paths, above


@compiled(error_model="numpy")
def _trapped_by(lattice: Lattice, reserved: Reservations, path: np.ndarray, me: Any) -> int:
    """Note how a new `path` meets the others. Returns the neighbour that leaves the agent no way out, or -1."""
    here, pitch = point(path, 0, 3), lattice.pitch
    me.jammed += 1
    if distance(here, _triple(me.anchor)) > pitch or distance(point(path, 4, 3), here) < pitch:
        me.jammed = 0
        store(me.anchor, here)
    worst, culprit, yields = -pitch if me.jammed > _JAMMED else pitch / 4, -1, False
    for j, course in enumerate(reserved.paths):
        for t in range(3, len(path)):
            depth = 2 * lattice.body - spacing(lattice.wake, point(course, t, 3), point(path, t, 3))
            if path[t, 0] < NOWHERE and depth > -pitch:
                me.calm, yields = 0, yields or reserved.above[j] > 0
                if reserved.above[j] and depth > worst:
                    worst, culprit = depth, j
    me.yielded = min(me.yielded + 1.3 * yields, _STANDING_BACK)
    me.trapped = me.trapped + worst / lattice.body if culprit >= 0 else 0.0
    return culprit if me.trapped >= _TRAPPED or me.jammed > _JAMMED else -1


@compiled(error_model="numpy")
def _bars(lattice: Lattice, goal: Any, slack: float, route: np.ndarray, rows: np.ndarray, bounds: np.ndarray) -> bool:
    """Whether a body that stays within `slack` of `goal` would be on a route, with no room to pass on either side."""
    apart = 2 * lattice.body + slack
    if (
        _gap(lattice, route[1:], goal) > 2 * lattice.body
        or _gap(lattice, route[:1], goal) < apart
        or _gap(lattice, route[-1:], goal) < apart
    ):
        return False
    q = 1
    while spacing(lattice.wake, point(route, q, 3), goal) > 2 * lattice.body:
        q += 1
    along = minus(point(route, min(q + 4, len(route) - 1), 3), point(route, q - 1, 3), 1.0)
    for side in (-apart * lattice.wake[0], apart * lattice.wake[0]):
        p, room = minus(goal, polar((-along[1], along[0], 0.0))[1], side), math.inf
        for axis in range(2):
            room = min(room, p[axis] - bounds[0, axis], bounds[1, axis] - p[axis])
        for o in range(len(rows)):
            room = min(room, signed_distance(rows, o, p, 0.0))
        if room > lattice.body:
            return False
    return True


@compiled
def _same_way(mine: np.ndarray, theirs: np.ndarray, apart: float) -> bool:
    """Whether a route [2H, 3] leads for a good while along another, in its direction. Then it is best to go first."""
    ahead, later = point(mine, 6, 3), point(mine, 12, 3)
    if distance(ahead, later) < apart:
        return False
    for q in range(len(theirs) - 6):
        if distance(point(theirs, q, 3), ahead) < apart and distance(point(theirs, q + 6, 3), later) < apart:
            return True
    return False


@compiled(error_model="numpy")
def _lane(route: np.ndarray, pitch: float) -> np.ndarray:
    """Points and weights [Q, 4]: a route [2H, 3], and ever less the line along which its agent would back away."""
    lane, back = np.ones((3 * len(route) // 2, 4)), polar(minus(point(route, 0, 3), point(route, 3, 3), 1.0))[1]
    for q in range(len(lane)):
        behind = q + 1 - len(route)
        if behind > 0:
            store(lane[q], minus(point(route, 0, 3), back, -behind * pitch))
            lane[q, 3] = 0.7 * (1 - 2 * behind / len(route))
        else:
            store(lane[q], point(route, q, 3))
    return lane


@compiled
def _standing(lattice: Lattice, rows: np.ndarray, inbox: Inbox, a: int) -> np.ndarray:
    """Obstacle rows [O, 3D + 1], and those of the neighbours that have arrived and stay."""
    for r in inbox.links[a]:
        if r >= 0 and not inbox.flies[r]:
            rows = with_parked(lattice, rows, point(inbox.position, r, 3))
    return rows


@compiled
def with_parked(lattice: Lattice, rows: np.ndarray, centre: Any) -> np.ndarray:
    """Obstacle rows [O, 3D + 1], and an agent that stays: with a wake, an upright capsule that holds both wakes."""
    (aside, below), apart = lattice.wake, lattice.body + lattice.parked
    rows = with_ball(rows, centre, lattice.parked + (aside - 1) * apart)
    if below > aside:
        rows[-1, 5] = (below - aside) * apart
    return rows


@compiled
def with_ball(rows: np.ndarray, centre: Any, radius: float) -> np.ndarray:
    """Obstacle rows [O, 3D + 1], and one more."""
    out = np.zeros((len(rows) + 1, rows.shape[1]))
    for o, k in np.ndindex(rows.shape):
        out[o, k] = rows[o, k]
    for axis in range(rows.shape[1] // 3):
        out[-1, axis] = centre[axis]
    out[-1, -1] = radius
    return out
