"""What the PettingZoo and TorchRL environments share: which episode comes next, the reward, and when an agent ends."""

import secrets
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...core.checked import Index, check
from ...core.errors import InputError
from ..env import Env, Generator
from ..scene import Scene
from ..simulator import Simulator
from .features import Features


def as_env(env: Env | Generator | Scene) -> Env:
    """The `Env` of any source of scenes."""
    if isinstance(env, Scene):
        return Env(**{key: getattr(env, key) for key in Scene.model_fields})
    if isinstance(env, Generator):
        return Env(env)
    if not isinstance(env, Env):
        raise InputError(f"env: expected an Env, a Generator such as Forest(), or a Scene, got {env!r}")
    return env


def features_of(env: Env, neighbours: int, obstacles: int, sensing: float) -> Features:
    """With the scan, if the environment has a lidar."""
    return Features(neighbours, obstacles, sensing, env.template.lidar.count(env.template.model.dim))


class Schedule:
    """Hands out the episodes of a seed in order.

    Without a seed, each request draws its own from the system. None is kept, so copies and forks share nothing.
    """

    def __init__(self, seed: int | None = None) -> None:
        self._seed = None if seed is None else check("seed", seed, Index)
        self._next = 0

    def take(self, count: int, first: int | None = None) -> tuple[int, range]:
        """A seed and `count` of its episodes: the next ones, or from `first` on, which are seed 0's if none is set."""
        if first is not None:
            self._next = check("episode", first, Index)
        self._next += count
        drawn = self._seed is None and first is None
        return secrets.randbits(63) if drawn else self._seed or 0, range(self._next - count, self._next)


class Outcome(NamedTuple):
    """What a learner is told after a reset or a step. Each is [E, N], but for the observation."""

    observation: np.ndarray  # float32 [E, N, F]
    reward: np.ndarray  # the metres gained toward the goal, plus 1 in the step that terminates
    terminated: np.ndarray  # bool, has arrived and flies no more
    truncated: np.ndarray  # bool, has been stopped short of its goal
    cost: np.ndarray  # 1 for a step with a collision, else 0
    clearance: np.ndarray  # the step's least, m


class Episodes:
    """Episodes that start together, as a learner sees them. `outcome` is the latest.

    Both libraries want every agent live after a reset, so one that starts at its goal terminates in the first step.
    """

    def __init__(self, env: Env, features: Features, seed: int, episodes: Sequence[int]) -> None:
        self.simulator, self._features = Simulator(env, seed, episodes), features
        self.task = self.simulator.task()
        nobody = np.zeros_like(self.simulator.active)
        self._distance = self._goal_distance()
        self.outcome = self._outcome(np.zeros(nobody.shape), nobody, nobody)

    def step(self, control: np.ndarray) -> None:
        """Apply controls [E, N, P] for one step."""
        simulator, before = self.simulator, self._distance
        simulator.step(torch.from_numpy(control))
        self._distance, stopped = self._goal_distance(), ~simulator.active
        arrived = simulator.arrival >= 0
        terminated = stopped & (arrived.all(1, keepdims=True) if self.task.arrival == "together" else arrived)
        reward = before - self._distance + (terminated & ~self.outcome.terminated)
        self.outcome = self._outcome(reward, terminated, stopped & ~terminated)

    def _goal_distance(self) -> np.ndarray:
        return np.linalg.norm(self.task.goal.numpy() - self.simulator.state[..., : self.task.model.dim], axis=-1)

    def _outcome(self, reward: np.ndarray, terminated: np.ndarray, truncated: np.ndarray) -> Outcome:
        observation, clearance = self._features(self.task, self.simulator.observe()), self.simulator.clearance
        return Outcome(observation.astype(np.float32), reward, terminated, truncated, 1.0 * (clearance < 0), clearance)
