"""Any scene as a PettingZoo parallel environment. It needs the extra `safeswarm[pettingzoo]`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.checked import unknown
from ...core.errors import InputError
from ..env import Env, Generator
from ..scene import Scene
from .rendering import top_view
from .training import Episodes, Schedule, as_env, features_of

try:
    import pettingzoo
    from gymnasium.spaces import Box
except ImportError as error:
    raise ImportError("the PettingZoo environment is an extra: install safeswarm[pettingzoo]") from error

__all__ = ["ParallelEnv"]


class ParallelEnv(pettingzoo.ParallelEnv):
    """The simulator, one episode at a time. docs/learning.md gives the layout of an observation.

    The reward is the metres gained toward the goal, plus 1 on arrival. `infos[agent]["cost"]` is 1 for a step with a
    collision, which does not end the episode.

    Args:
        env: where the scenes come from.
        neighbours: how many of its graph neighbours an agent sees, nearest first.
        obstacles: how many obstacles it sees, nearest first. With a lidar their slots are empty, and the scan follows.
        sensing: how far it sees obstacles and walls, m.
        render_mode: "rgb_array", for the wrappers that ask for it. `render` gives a picture either way.
    """

    metadata: dict[str, Any] = {"name": "safeswarm_v0", "render_modes": ["rgb_array"]}  # noqa: RUF012
    render_mode: str | None = None

    def __init__(
        self,
        env: Env | Generator | Scene,
        *,
        neighbours: int = 6,
        obstacles: int = 8,
        sensing: float = 5.0,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise unknown("render_mode", render_mode, self.metadata["render_modes"])
        self._env, self._schedule = as_env(env), Schedule()
        self._features = features_of(self._env, neighbours, obstacles, sensing)
        self._episode, self._begun = Episodes(self._env, self._features, 0, [0]), False
        self._index = {f"agent_{i}": i for i in range(len(self._env.template.agents))}
        self.possible_agents = list(self._index)
        self.agents: list[str] = []
        task = self._episode.task
        size, scale = self._features.size(task.model), np.array(task.control_scale, np.float32)
        self.observation_spaces = {name: Box(-np.inf, np.inf, (size,), np.float32) for name in self._index}
        self.action_spaces = {name: Box(-scale, scale, dtype=np.float32) for name in self._index}
        self.state_space = Box(-np.inf, np.inf, self.state().shape, np.float32)
        self.render_mode, self.metadata = render_mode, self.metadata | {"render_fps": max(1, round(1 / task.dt))}

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, dict[str, Any]]]:
        """Start episode 0 of `seed`, or without a seed the next episode, or the one in `options["episode"]`.

        Until it is given a seed, the environment flies random episodes, and so does each copy of it.
        """
        if seed is not None:
            self._schedule = Schedule(seed)
        chosen = self._schedule.take(1, (options or {}).get("episode"))
        self._episode, self._begun = Episodes(self._env, self._features, *chosen), True
        self.agents = list(self.possible_agents)
        return self._by_agent(self._episode.outcome.observation[0].copy()), self._infos()

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        """Apply each live agent's control [P]. An agent terminates on arrival, and is truncated at the exit time."""
        if not self.agents:
            if self._begun and not actions:  # SuperSuit's black_death_v3 sees the end only in this empty step
                return {}, {}, {}, {}, {}
            raise InputError("no episode is running: call reset()")
        self._episode.step(self._controls(actions))
        observation, reward, terminated, truncated = (part[0] for part in self._episode.outcome[:4])
        columns = (observation.copy(), reward.tolist(), terminated.tolist(), truncated.tolist())
        result = (*map(self._by_agent, columns), self._infos())
        self.agents = [name for name in self.agents if not (terminated | truncated)[self._index[name]]]
        return result

    def state(self) -> np.ndarray:
        """For a central critic: the time (s), then each agent's 1 if it is live, true state and observation."""
        simulator, outcome = self._episode.simulator, self._episode.outcome
        live = ~(outcome.terminated | outcome.truncated)
        agents = np.concatenate([live[..., None], simulator.state, outcome.observation], -1)
        return np.append(self._time(), agents).astype(np.float32)

    def render(self) -> np.ndarray:
        """The true scene from above, even behind a lidar: uint8 [512, 512, 3]."""
        episode = self._episode
        position = episode.simulator.state[0, :, : episode.task.model.dim]
        return top_view(episode.simulator.truth(), self._time(), position, episode.outcome.cost[0] > 0)

    def _time(self) -> float:
        return self._episode.simulator.step_count * self._episode.task.dt

    def _controls(self, actions: Mapping[str, Any]) -> np.ndarray:
        """[1, N, P]."""
        controls = np.zeros_like(self._episode.simulator.control)
        for name in actions.keys() - self._index.keys():
            raise InputError(f"actions: unknown agent {name!r}")
        for name in self.agents:
            action = np.asarray(actions.get(name, ()), float)
            if action.shape != controls.shape[2:] or not np.isfinite(action).all():
                raise InputError(f"actions: {name} needs {controls.shape[2]} finite numbers, got {actions.get(name)!r}")
            controls[0, self._index[name]] = action
        return controls

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return {name: values[self._index[name]] for name in self.agents}

    def _infos(self) -> dict[str, dict[str, Any]]:
        outcome = self._episode.outcome
        pairs = zip(outcome.cost[0].tolist(), outcome.clearance[0].tolist(), strict=True)
        return self._by_agent([{"cost": cost, "clearance": clearance} for cost, clearance in pairs])
