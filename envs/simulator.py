"""The batched simulator. It alone holds the true state and the plant's noise, and it alone keeps the score."""

import collections
import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..core import signals
from ..core.compiling import compiled
from ..core.errors import InputError
from . import keyed, lidar, referee
from .conditions import Channel, Wind
from .env import Env
from .logbook import Logbook
from .models.dynamics import dynamics_of
from .observation import Arrays
from .plants import ModelPlant
from .task import Observation, Task, on_host


class Simulator:
    """Steps of the plant for a batch of episodes, in float64 on the CPU whatever device the controller uses.

    An episode ends when all its agents have arrived, at the exit time, or when it is given a control that is not
    finite. A collision does not end it.
    """

    def __init__(self, env: Env, seed: int, episodes: Sequence[int]) -> None:
        self._scene = env.template
        self._arguments = ([env.scene(seed, e) for e in episodes], env.template.units, seed, episodes)
        self._task = task = self.truth()
        self._logbook, task.model = Logbook(task.facts(), task.keys.shape), env.vehicle()
        size, agents, _ = task.start.shape
        scene, purposes = self._scene, keyed.Purpose
        drawn: dict[keyed.Purpose, object] = {purposes.PLANT: True, purposes.OBSERVATION: scene.observation_noise}
        drawn |= {purposes.GUST: scene.wind or scene.gust.speed, purposes.RADIO: scene.radio.loss or scene.radio.delay}
        drawn |= {purposes.LIDAR: task.lidar}
        self._keys = {
            purpose: keyed.agent_keys(seed, purpose, np.array(episodes), agents)
            for purpose, used in drawn.items()
            if used
        }
        fixed = self._scene.graph.fixed(agents)
        self._neighbours = None if fixed is None else np.repeat(fixed[None], size, 0)
        self._dynamics = dynamics_of(task.model)
        self._plant = copy.deepcopy(self._scene.plant)
        plants_task = task if type(self._plant) is ModelPlant else self.task()
        plants_task.model = copy.copy(task.model)
        self._plant.reset(plants_task)
        self._limits = np.array(task.model.limits, float)
        self._wind, self._channel = None, None
        if purposes.GUST in self._keys:
            self._wind = Wind(scene.wind, scene.gust, self._keys[purposes.GUST], task.model.dim, task.dt)
        if purposes.RADIO in self._keys:
            self._channel = Channel(scene.radio, self._keys[purposes.RADIO], task.dt)
        self._world = (
            task.goal.numpy(),
            task.rows,
            task.counts,
            task.bounds.numpy(),
            task.model.radius,
            task.separation,
        )
        self._kick = np.array(task.model.sigma) / math.sqrt(task.dt)

        self.step_count, self._observed = 0, -1
        #: [E, N, M], the true state
        self.state = task.start.numpy().copy()
        #: [E, N, P], the last control as applied: within its limits, and 0 for an agent that was not active
        self.control = np.zeros((size, agents, task.model.control_size))
        self._on_their_way = collections.deque([self.control.copy()] * round(task.delay / task.dt))
        #: bool [E], the episodes that ended on a control or state that was not finite
        self.failed = np.zeros(size, bool)
        #: [E], what each episode hit first, as an index into `referee.HITS`, or -1; and when in seconds, or NaN
        self.first_hit, self.first_hit_time = np.full(size, -1), np.full(size, np.nan)
        #: [E, N], each agent's clearance during the last step, m
        self.clearance, miss = self._judge(self.state[None], np.ones((size, agents), bool), 0.0)
        #: [E, N], the step at whose end each agent arrived, or -1; with `together`, since which it has stayed there
        self.arrival = np.full((size, agents), -1)
        #: bool [E, N]
        self.active = self._arrive(np.ones((size, agents), bool), miss)

    def task(self) -> Task:
        """A fresh copy of the known facts, for a controller to keep."""
        task = Task(*self._arguments)
        task.logbook = self._logbook
        return task

    def truth(self) -> Task:
        """The same with all the obstacles, even behind a lidar. It is for records and pictures, not for controllers."""
        return Task(*self._arguments, revealed=True)

    @property
    def done(self) -> bool:
        """Whether every episode has ended."""
        return not np.count_nonzero(self.active)

    def observe(self) -> Observation:
        """The current step's observation."""
        dim, state, present = self._task.model.dim, self.state.copy(), _present(self.active, self._task.lands)
        velocity = _of_active(self._dynamics.velocity(state, self.control), self.active)
        if self._scene.observation_noise:
            noise = keyed.normal(self._keys[keyed.Purpose.OBSERVATION], self.step_count, dim)
            state[..., :dim] += self._scene.observation_noise * noise
        if self._neighbours is None:
            neighbours = self._scene.graph.nearest(self.state[..., :dim], self.active, present)
        else:
            neighbours = self._neighbours.copy()
        arrays = Arrays(state, velocity, self.active.copy(), present, neighbours)
        ideal = Observation.of(self.step_count, self.step_count * self._task.dt, arrays, scan=self._scan())
        self._observed = self.step_count
        self._logbook.note_observation(obs := self._channel.carry(ideal) if self._channel else ideal)
        return obs

    def _scan(self) -> Tensor | None:
        if not (rays := self._task.lidar):
            return None
        time, keys = self.step_count * self._task.dt, keyed.fold(self._keys[keyed.Purpose.LIDAR], self.step_count)
        return torch.from_numpy(lidar.scan(rays, self._world[1:4], self.state, self.active, time, keys))

    def step(self, control: Tensor) -> None:
        """Take controls [E, N, P], and fly one step under those that are due."""
        signals.check()
        task = self._task
        asked = np.ascontiguousarray(on_host(control, self.control.shape).numpy())
        noise = keyed.normal(self._keys[keyed.Purpose.PLANT], self.step_count, task.model.control_size)
        if self._channel and self._observed < self.step_count:
            self.observe()  # agents send, whether or not anyone looks
        self._logbook.note_controls(asked, self.active)
        due = asked
        if self._on_their_way:
            self._on_their_way.append(asked.copy())
            due = self._on_their_way.popleft()
        self.control, forced = _actuate(due, self.active, self._limits, self._kick, noise)
        moved = self._fly(forced, self._wind.during(self.step_count) if self._wind else None)
        path, moving = _settle(self.state, moved, asked, self.active, self.control, self.failed)

        self.clearance, miss = self._judge(path, moving if task.lands else _present(moving, False), task.dt)
        self.state = path[-1]
        self.step_count += 1
        self.active = self._arrive(moving, miss)

    def _arrive(self, moving: np.ndarray, miss: np.ndarray) -> np.ndarray:
        """Note who has arrived, from how close each agent came to its goal, and return who flies on."""
        task, step = self._task, self.step_count
        if task.arrival == "first":
            return _arrive(moving, miss, task.goal_radius, self.arrival, step, task.steps)
        there = np.linalg.norm(self.state[..., : task.model.dim] - self._world[0], axis=-1) <= task.goal_radius
        self.arrival[moving & ~there], self.arrival[moving & there & (self.arrival < 0)] = -1, step
        return moving & ~there.all(1, keepdims=True) & (step < task.steps)

    def _fly(self, control: np.ndarray, wind: np.ndarray | None) -> np.ndarray:
        """The plant's sub-steps [S, E, N, M] under controls [E, N, P] with their noise, in a wind [E, N, D] or none."""
        path = self._plant.step(self.state.copy(), control, wind, self.active.copy())
        if not isinstance(path, np.ndarray) or path.shape[1:] != self.state.shape or not len(path):
            got = f"shape {list(path.shape)}" if isinstance(path, np.ndarray) else type(path).__name__
            raise InputError(f"a plant must return an array [S, E, N, M] = {['S', *self.state.shape]}, got {got}")
        return np.ascontiguousarray(path, float)

    def _judge(self, path: np.ndarray, present: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        time, hits = self.step_count * self._task.dt, (self.first_hit, self.first_hit_time)
        return referee.judge_path(self.state, path, present, *self._world, time, dt, *hits)


@compiled
def _present(active: np.ndarray, lands: bool) -> np.ndarray:
    """bool [E, N], the agents that can be hit."""
    present = active.copy()
    for e in range(0 if lands else len(active)):
        present[e] = active[e].any()
    return present


@compiled
def _of_active(values: np.ndarray, active: np.ndarray) -> np.ndarray:
    """`values` [E, N, D], set to 0 in place for the agents that are not active."""
    for e, i, a in np.ndindex(values.shape):
        if not active[e, i]:
            values[e, i, a] = 0.0
    return values


@compiled
def _actuate(
    asked: np.ndarray, active: np.ndarray, limits: np.ndarray, kick: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The controls [E, N, P] as applied, and the same with the plant's noise."""
    control, forced = np.zeros_like(asked), np.zeros_like(asked)
    for e, i in np.ndindex(active.shape):
        for p in range(asked.shape[2]):
            if active[e, i] and math.isfinite(asked[e, i, p]):
                control[e, i, p] = min(max(asked[e, i, p], -limits[p]), limits[p])
            forced[e, i, p] = control[e, i, p] + kick[p] * noise[e, i, p]
    return control, forced


@compiled
def _settle(
    state: np.ndarray,
    moved: np.ndarray,
    asked: np.ndarray,
    active: np.ndarray,
    control: np.ndarray,
    failed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The plant's sub-steps [S, E, N, M] with all but the active agents held still, and the agents that moved.

    An episode with a number that is not finite stays where it was: it is marked in `failed`, and its `control` is 0.
    """
    path, moving = moved.copy(), active.copy()
    for e, i in np.ndindex(active.shape):
        if active[e, i]:
            finite = True
            for s in range(len(path)):
                for m in range(state.shape[2]):
                    finite &= abs(path[s, e, i, m]) < 1e100
            for p in range(asked.shape[2]):
                finite &= math.isfinite(asked[e, i, p])
            failed[e] |= not finite
    for e, i in np.ndindex(active.shape):
        if failed[e]:
            control[e, i], moving[e, i] = 0.0, False
        if not moving[e, i]:
            for s, m in np.ndindex(len(path), state.shape[2]):
                path[s, e, i, m] = state[e, i, m]
    return path, moving


@compiled
def _arrive(
    moving: np.ndarray, miss: np.ndarray, radius: float, arrival: np.ndarray, step: int, last: int
) -> np.ndarray:
    """Note in `arrival` who has arrived with this step, and return who flies on."""
    active = np.zeros_like(moving)
    for e, i in np.ndindex(moving.shape):
        if moving[e, i] and miss[e, i] <= radius:
            arrival[e, i] = step
        active[e, i] = moving[e, i] and arrival[e, i] < 0 and step < last
    return active
