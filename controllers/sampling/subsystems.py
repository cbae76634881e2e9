"""Cuts each active agent's subsystem out of an observation, as a back end takes it.

Its loops are compiled, as they run every step on small arrays.
"""

from typing import NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...core.vectors import inlined
from ...envs import Observation, Task, keyed
from ..estimation.neighbours import Reports
from ..routing.guides import Guides
from .obstacles import anchors, obstacle_table
from .problem import Problem


class Prediction(NamedTuple):
    """What is expected of the agents, for each of R `Reports`."""

    paths: np.ndarray  # float32 [R, H + 1, D]
    last: np.ndarray  # int [R], the last rollout step at which it is there
    apart: np.ndarray  # [R], the distance to keep from its centre, m
    sampled: bool  # whether an active agent's passive paths stand in for it


class Cooperation(NamedTuple):
    """The scene's weights of the distance between two agents, as a sparse table."""

    pairs: np.ndarray  # i·N + j, ascending
    weights: np.ndarray

    @classmethod
    def of(cls, task: Task) -> "Cooperation":
        """Each pair counts both ways, and the weights of a repeated one add up."""
        i, j, weight = np.reshape(task.cooperation, (-1, 3)).T
        pairs, which = np.unique(np.append(i, j) * task.goal.shape[1] + np.append(j, i), return_inverse=True)
        return cls(pairs.astype(np.int64), np.bincount(which, np.tile(weight, 2)).astype(float))


@inlined
def _position_in(ascending: np.ndarray, value: int) -> int:
    """Or -1. NumPy's `searchsorted` takes Numba seconds to compile."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low if low < len(ascending) and ascending[low] == value else -1


@compiled
def cohesion(pairs: np.ndarray, weights: np.ndarray, who: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """From a `Cooperation`, the weights [B, J] between the agents `who` [B] and their neighbours [E, N, J]."""
    agents, found = neighbours.shape[1], np.zeros((len(who), neighbours.shape[2]))
    for b in range(len(who) if len(pairs) else 0):
        episode, i = divmod(who[b], agents)
        for slot, j in enumerate(neighbours[episode, i]):
            at = _position_in(pairs, i * agents + j)
            found[b, slot] = weights[at] if j >= 0 and at >= 0 else 0.0
    return found


class Subsystems:
    """What stays the same in a batch's problems.

    Args:
        margin: metres added to the body radius.
        offsets: subtract the printed d_max terms from the running cost.
    """

    def __init__(self, task: Task, guides: Guides, margin: float, offsets: bool) -> None:
        self.task, self.guides, self.table = task, guides, obstacle_table(task, guides)
        self._anchors = anchors(task, guides, self.table, task.model.radius + margin)
        start, weights = task.start.numpy()[..., : task.model.dim], task.weights.numpy()
        d_max = weights[..., 0] * np.linalg.norm(start - task.goal.numpy(), axis=-1)
        self._cooperation = Cooperation.of(task)
        for i, j, weight in task.cooperation:
            d_max[:, [i, j]] += weight * np.linalg.norm(start[:, i] - start[:, j], axis=-1)[:, None]
        constant = -d_max[..., None] / task.units.distance * offsets
        self._weights = np.concatenate([weights, constant], -1).reshape(-1, 4).astype(np.float32)
        self._none_heard = {
            "heard_state": np.zeros((0, task.model.state_size), np.float32),
            "heard_key": np.zeros((0, 2), np.int32),
            "heard_layout": np.zeros(0, np.int64),
        }

    def localise(self, obs: Observation) -> tuple[np.ndarray, np.ndarray]:
        """The indices [B] of the active agents, and all states as float32 [A, M], measured from the origins."""
        return _localise(obs.arrays.active, obs.arrays.state, self.guides.origin)

    def problems(
        self,
        obs: Observation,
        who: np.ndarray,
        state: np.ndarray,
        plan: np.ndarray,
        sigma: np.ndarray,
        heard: Reports,
        others: Prediction,
    ) -> Problem:
        """The problems of the agents `who` [B], from all states [A, M] and plans [A, K, P]."""
        guides, radio = self.guides, self.task.radio
        from_reports = others.sampled and bool(radio.delay or radio.loss)
        reports = heard.links, heard.present, heard.active & others.sampled, others.last, others.apart
        members, sampled, apart, until = _link(who, *reports, self.task.separation, from_reports)
        return Problem(
            state=state.take(who, 0),
            goal=guides.goals.take(who, 0),
            key=self._keys(who, obs.step),
            plan=plan.take(who, 0),
            sigma=sigma,
            layout=guides.layout.take(who),
            guide=guides.index.take(who),
            weights=self._weights.take(who, 0),
            anchors=self._anchors.take(who, 0),
            members=members,
            sampled=sampled,
            cohesion=cohesion(*self._cooperation, who, heard.neighbours).astype(np.float32),
            apart=apart,
            until=until,
            paths=others.paths,
            goals=guides.goals.take(heard.agent, 0),
            **self._as_heard(heard, obs.step) if from_reports else self._none_heard,
        )

    def _keys(self, agents: np.ndarray, step: int) -> np.ndarray:
        return keyed.fold(self.task.keys.take(agents), step).view(np.int32).reshape(-1, 2)

    def _as_heard(self, heard: Reports, step: int) -> dict[str, np.ndarray]:
        position = heard.position - self.guides.origin[heard.agent // self.task.keys.shape[1], 0]
        state = np.column_stack([position, heard.state[:, position.shape[1] :]]).astype(np.float32)
        keys, layout = self._keys(heard.agent, step), self.guides.layout.take(heard.agent)
        return {"heard_state": state, "heard_key": keys, "heard_layout": layout}


@compiled
def _link(
    who: np.ndarray,
    links: np.ndarray,
    present: np.ndarray,
    drawn: np.ndarray,
    last: np.ndarray,
    distance: np.ndarray,
    separation: bool,
    from_reports: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`members`, `sampled`, `apart` and `until` of a `Problem`. The reports that are `drawn` are sampled."""
    shape = len(who), links.shape[1]
    members, sampled, until = np.full(shape, -1), np.full(shape, -1), np.full(shape, -1)
    apart, problem_of = np.zeros(shape, np.float32), np.full(len(links), -1)
    for b, a in enumerate(who):
        problem_of[a] = b
    for b, a in enumerate(who):
        for slot, r in enumerate(links[a]):
            if r >= 0:
                members[b, slot], apart[b, slot] = r, distance[r]
                sampled[b, slot] = -1 if not drawn[r] else r if from_reports else problem_of[r]
                until[b, slot] = last[r] if separation and present[r] else -1
    return members, sampled, apart, until


@compiled
def _localise(active: np.ndarray, state: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    episodes, agents, size = state.shape
    out = np.empty((episodes * agents, size), np.float32)
    for e in range(episodes):
        for i in range(agents):
            for m in range(size):
                out[e * agents + i, m] = state[e, i, m] - (origin[e, 0, m] if m < origin.shape[2] else 0.0)
    return np.flatnonzero(active), out


@compiled
def coast(
    position: np.ndarray,
    velocity: np.ndarray,
    agent: np.ndarray,
    agents: int,
    origin: np.ndarray,
    horizon: int,
    dt: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The paths [R, H + 1, D] of reports at constant velocity, from the origins [E, 1, D], and their last steps [R]."""
    paths = np.empty((len(position), horizon + 1, position.shape[1]), np.float32)
    for r, d in np.ndindex(position.shape):
        start, speed = np.float32(position[r, d] - origin[agent[r] // agents, 0, d]), np.float32(velocity[r, d])
        for k in range(horizon + 1):
            paths[r, k, d] = start + speed * (np.float32(k) * np.float32(dt))
    return paths, np.full(len(position), horizon)


@compiled
def announce(
    agent: np.ndarray,
    arrived: np.ndarray,
    senders: np.ndarray,
    planned: np.ndarray,
    goals: np.ndarray,
    radius: float,
    linger: int,
    age: float,
    pace: float,
    paths: np.ndarray,
    last: np.ndarray,
) -> None:
    """Write the `planned` paths [Q, H + 1, D] of ascending `senders` [Q] into a `Prediction`'s `paths` and `last`, for
    those reports of an `agent` [R] with which they have `arrived` [R].

    Rollout state k is now the plan's state `age + pace·k`. A path stops where it comes within `radius` of its goal
    [A, D], is there for `linger` more steps, and goes straight on beyond its end.
    """
    horizon = planned.shape[1] - 1
    for r in range(len(agent)):
        q = _position_in(senders, agent[r]) if arrived[r] else -1
        if q < 0:
            continue
        stop = np.inf
        for k in range(horizon, -1, -1):
            squared = 0.0
            for d in range(planned.shape[2]):
                squared += (planned[q, k, d] - goals[agent[r], d]) ** 2
            stop = k if squared <= radius * radius else stop
        for k in range(horizon + 1):
            at = min(age + pace * k, stop)
            before = min(int(at), horizon - 1)
            for d in range(planned.shape[2]):
                paths[r, k, d] = (1 + before - at) * planned[q, before, d] + (at - before) * planned[q, before + 1, d]
        last[r] = max(min(np.ceil((stop + linger - age) / pace), horizon), 0)


@compiled
def adopt(
    who: np.ndarray, plan: np.ndarray, control: np.ndarray, kept: np.ndarray, keep: bool, share: np.float32
) -> None:
    """Write the first controls of plans [B, K, P] into `control` [E, N, P].

    With `keep`, also write the plans into `kept` [A, K, P], moved on by one control step, which is a `share` of a
    segment. The last segment is held.
    """
    for b, agent in enumerate(who):
        episode, i = divmod(agent, control.shape[1])
        for p in range(plan.shape[2]):
            control[episode, i, p] = plan[b, 0, p]
            for k in range(plan.shape[1] if keep else 0):
                now, then = plan[b, k, p], plan[b, min(k + 1, plan.shape[1] - 1), p]
                kept[agent, k, p] = now + share * (then - now)
