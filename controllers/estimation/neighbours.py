"""Where each agent takes its neighbours to be now, from what the radio has brought it."""

from typing import NamedTuple

import numpy as np

from ...core.compiling import compiled
from ...envs import Observation, Task

_MEMORY = 2.0  # time units for which a lost neighbour is kept in mind


class Reports(NamedTuple):
    """R reports of agents, each carried on to the present at constant velocity.

    Over an ideal radio there is one for each of the A = E·N agents, in their order.
    """

    links: np.ndarray  # int [A, K], the report that each agent holds of each of its neighbours, or -1
    neighbours: np.ndarray  # int [E, N, K], who those are within the episode, or -1
    agent: np.ndarray  # int [R], of whom each report is, as an index into A
    step: np.ndarray  # int [R], when it was sent
    position: np.ndarray  # [R, D], m
    velocity: np.ndarray  # [R, D], m/s
    active: np.ndarray  # bool [R]
    present: np.ndarray  # bool [R]
    state: np.ndarray  # [R, M], as it was sent

    def present_links(self) -> np.ndarray:
        """`links` without the neighbours that are no longer in the way."""
        return _of_present(self.links, self.present)


class Listener:
    """One batch's memory of what was heard. Give it each step's observation, in turn and as often as is handy."""

    def __init__(self, task: Task) -> None:
        size, agents = task.goal.shape[:2]
        self._dt, self._everyone = task.dt, np.arange(size * agents)
        #: Whether every agent hears every neighbour at once.
        self.ideal = not (task.radio.loss or task.radio.delay)
        self._keep = max(1, round(_MEMORY * task.units.time / task.dt)) if task.radio.loss else 0
        #: How many steps old a report can be.
        self.oldest = round(task.radio.delay / task.dt) + self._keep
        self._sent: dict[int, tuple[np.ndarray, ...]] = {}
        self._held = self._before = np.full((2, size, agents, 0), -1)  # of whom, and from which step
        self._last: tuple[Observation, Reports] | None = None

    def __call__(self, obs: Observation) -> Reports:
        neighbours = obs.arrays.neighbours
        if self.ideal:
            steps = np.empty_like(self._everyone)
            steps.fill(obs.step)
            return Reports(_flat(neighbours), neighbours, self._everyone, steps, *_rows(obs))
        if self._last and self._last[0] is obs:
            return self._last[1]
        if not self._last or self._last[0].step != obs.step:
            self._before = self._held
        sent, count = obs.heard.step, len(self._everyone)
        self._sent = {step: rows for step, rows in self._sent.items() if sent - self._keep <= step < sent}
        self._sent[sent] = tuple(part.copy() for part in _rows(obs.heard))
        self._held = _remembered(neighbours, sent, self._before, min(self._sent))

        links, steps = _flat(self._held[0]), np.array(list(self._sent))
        places = np.searchsorted(steps, self._held[1].reshape(links.shape)) * count + links
        used, links[links >= 0] = np.unique(places[links >= 0], return_inverse=True)
        used = used if len(used) else np.zeros(1, int)  # an index of -1 must find a row
        position, velocity, *rest = (np.concatenate(parts)[used] for parts in zip(*self._sent.values(), strict=True))
        position += velocity * ((obs.step - steps[used // count]) * self._dt)[:, None]
        self._last = obs, Reports(links, self._held[0], used % count, steps[used // count], position, velocity, *rest)
        return self._last[1]


def _rows(obs: Observation) -> tuple[np.ndarray, ...]:
    state, velocity, active, present, _ = obs.arrays
    state, velocity = state.reshape(-1, state.shape[-1]), velocity.reshape(-1, velocity.shape[-1])
    position = np.ascontiguousarray(state[:, : velocity.shape[-1]])
    return position, velocity, active.ravel(), present.ravel(), state


@compiled
def _of_present(links: np.ndarray, present: np.ndarray) -> np.ndarray:
    kept = np.empty(links.shape, np.int64)
    for a in range(len(links)):
        for k, r in enumerate(links[a]):
            kept[a, k] = r if r >= 0 and present[r] else -1
    return kept


@compiled
def _flat(neighbours: np.ndarray) -> np.ndarray:
    """Neighbours [E, N, K] as indices [A, K] into all agents."""
    episodes, agents, slots = neighbours.shape
    links = np.empty((episodes * agents, slots), np.int64)
    for e, i, k in np.ndindex(neighbours.shape):
        links[e * agents + i, k] = e * agents + neighbours[e, i, k] if neighbours[e, i, k] >= 0 else -1
    return links


@compiled
def _remembered(neighbours: np.ndarray, sent: int, before: np.ndarray, oldest: int) -> np.ndarray:
    """[2, E, N, K]: of whom each agent holds a report, and from which step. Those heard now come first, and then, while
    there is room, the newest of the others that it held `before`.
    """
    held = np.full((2, *neighbours.shape), -1)
    for e, i in np.ndindex(neighbours.shape[:2]):
        count = 0
        for j in neighbours[e, i]:
            if j >= 0:
                held[0, e, i, count], held[1, e, i, count], count = j, sent, count + 1
        for k in range(before.shape[3]):
            j, step = before[0, e, i, k], before[1, e, i, k]
            if j >= 0 and step >= oldest and count < neighbours.shape[2] and j not in held[0, e, i, :count]:
                held[0, e, i, count], held[1, e, i, count], count = j, step, count + 1
    return held
