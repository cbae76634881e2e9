"""Any scene as a batched TorchRL environment. It needs the extra `safeswarm[torchrl]`."""

from typing import Any

import numpy as np
import torch

from ...core.checked import Count, check
from ...core.errors import InputError
from ..env import Env, Generator
from ..scene import Scene
from .training import Episodes, Outcome, Schedule, as_env, features_of

try:
    from tensordict import TensorDict, TensorDictBase
    from torchrl.data import Bounded, Categorical, Composite, Unbounded
    from torchrl.envs import EnvBase
except ImportError as error:
    raise ImportError("the TorchRL environment is an extra: install safeswarm[torchrl]") from error

__all__ = ["BatchedEnv"]

_ENDINGS = ("done", "terminated", "truncated")


class BatchedEnv(EnvBase):
    """`batch_size` episodes side by side, with the agents in the group "agents". docs/learning.md lists the keys.

    A row is done when all its agents are. Rows that are reset together share one simulator, which has one clock.

    Args:
        env: where the scenes come from.
        batch_size: B, the number of rows.
        neighbours: how many of its graph neighbours an agent sees, nearest first.
        obstacles: how many obstacles it sees, nearest first. With a lidar their slots are empty, and the scan follows.
        sensing: how far it sees obstacles and walls, m.
    """

    def __init__(
        self,
        env: Env | Generator | Scene,
        batch_size: int,
        *,
        neighbours: int = 6,
        obstacles: int = 8,
        sensing: float = 5.0,
    ) -> None:
        rows = check("batch_size", batch_size, Count)
        super().__init__(device="cpu", batch_size=torch.Size([rows]))
        self._source, self._schedule = as_env(env), Schedule()
        self._features = features_of(self._source, neighbours, obstacles, sensing)
        # Each simulator, with the row that each of its episodes fills, or -1 once that row has been reset.
        self._running: list[tuple[Episodes, np.ndarray]] = []
        sample = Episodes(self._source, self._features, 0, [0])
        self._latest = Outcome(*(np.repeat(part, rows, 0) for part in sample.outcome))
        self._episode = np.zeros(rows, np.int64)
        self.group_map = {"agents": [f"agent_{i}" for i in range(len(self._source.template.agents))]}
        self._make_specs(torch.tensor(sample.task.control_scale, dtype=torch.float32))

    def _make_specs(self, scale: torch.Tensor) -> None:
        rows, agents, size = self._latest.observation.shape
        team = (rows, agents)

        def numbers(width: int) -> Unbounded:
            return Unbounded((*team, width), dtype=torch.float32)

        def flag(*shape: int) -> Categorical:
            return Categorical(2, shape, dtype=torch.bool)

        def grouped(specs: dict[str, Any], **root: Any) -> Composite:
            return Composite(agents=Composite(specs, shape=team), **root, shape=(rows,))

        info = Composite(cost=numbers(1), clearance=numbers(1), shape=team)
        # The agents' own endings count as observations. Were they in the done spec, TorchRL's collectors would start
        # a new trajectory at every step in which one agent is done.
        endings = {key: flag(*team, 1) for key in _ENDINGS}
        self.observation_spec = grouped(
            {"observation": numbers(size), "mask": flag(*team), "info": info, **endings},
            episode=Unbounded((rows, 1), dtype=torch.int64),
        )
        scale = scale.expand(*team, -1)
        self.action_spec = grouped({"action": Bounded(-scale, scale.clone(), scale.shape, dtype=torch.float32)})
        self.reward_spec = grouped({"reward": numbers(1)})
        self.done_spec = Composite({key: flag(rows, 1) for key in _ENDINGS}, shape=(rows,))

    def _set_seed(self, seed: int | None) -> None:
        self._schedule = Schedule(seed)

    def _reset(self, tensordict: TensorDictBase | None = None, **kwargs: Any) -> TensorDictBase:
        chosen = self._rows(tensordict, "_reset")
        if not self._running and not chosen.all():
            raise InputError("_reset: the first reset must start every row")
        if chosen.any():
            rows = np.flatnonzero(chosen)
            seed, episodes = self._schedule.take(len(rows))
            started = Episodes(self._source, self._features, seed, episodes)
            earlier = [(group, np.where(chosen[held], -1, held)) for group, held in self._running]
            self._running = [(group, held) for group, held in earlier if held.max() >= 0] + [(started, rows)]
            self._episode[rows] = episodes
            self._note(started, rows)
        return self._tensordict().exclude(("agents", "reward"))

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        if not self._running:
            raise InputError("no episode is running: call reset()")
        live = ~(self._latest.terminated | self._latest.truncated)
        if live[~self._rows(tensordict, "_step")].any():
            raise InputError("_step: only a row that is done can sit out a step")
        control = self._controls(tensordict, live)
        for group, rows in self._running:
            group.step(control[rows])
            self._note(group, rows)
        return self._tensordict()

    def _rows(self, tensordict: TensorDictBase | None, key: str) -> np.ndarray:
        """bool [B], the rows that TorchRL's mask `key` selects; all of them without one."""
        mask = None if tensordict is None else tensordict.get(key, None)
        return np.ones(len(self._episode), bool) if mask is None else mask.numpy(force=True).reshape(-1)

    def _controls(self, tensordict: TensorDictBase, live: np.ndarray) -> np.ndarray:
        """[B + 1, N, P], 0 where `live` [B, N] is False. The last row, of zeros, serves abandoned episodes."""
        action, shape = tensordict.get(("agents", "action"), None), self.full_action_spec["agents", "action"].shape
        if action is None or action.shape != shape:
            got = None if action is None else list(action.shape)
            raise InputError(f"('agents', 'action'): expected a tensor {list(shape)}, got {got}")
        control = np.zeros((shape[0] + 1, *shape[1:]))
        control[:-1][live] = action.double().numpy(force=True)[live]
        if not np.isfinite(control).all():
            row, agent, _ = np.argwhere(~np.isfinite(control))[0]
            raise InputError(f"('agents', 'action'): not finite for agent {agent} in row {row}")
        return control

    def _note(self, group: Episodes, rows: np.ndarray) -> None:
        kept = rows >= 0
        for whole, part in zip(self._latest, group.outcome, strict=True):
            whole[rows[kept]] = part[kept]

    def _tensordict(self) -> TensorDict:
        latest = self._latest
        done = latest.terminated | latest.truncated
        over, arrived = (np.asarray(flags.all(1)) for flags in (done, latest.terminated))

        def column(values: np.ndarray) -> torch.Tensor:
            return torch.tensor(values[..., None], dtype=torch.float32 if values.dtype.kind == "f" else None)

        agents = {
            "observation": torch.tensor(latest.observation),
            "mask": torch.tensor(~done),
            "info": {"cost": column(latest.cost), "clearance": column(latest.clearance)},
            "reward": column(latest.reward),
            **dict(zip(_ENDINGS, map(column, (done, latest.terminated, latest.truncated)), strict=True)),
        }
        root = dict(zip(_ENDINGS, map(column, (over, arrived, over & ~arrived)), strict=True))
        root |= {"agents": TensorDict(agents, done.shape), "episode": column(self._episode)}
        return TensorDict(root, self.batch_size, device=self.device)
