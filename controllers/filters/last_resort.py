"""The filter that stands behind `bas_shield`."""

import logging
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.checked import NonNegative, Positive
from ...core.compiling import compiled
from ...core.vectors import point
from ...envs import Model, Observation
from ...envs.geometry import moves, signed_distance
from ...envs.models.dynamics import dynamics_of
from .cbf import CBF

log = logging.getLogger("safeswarm")


@dataclass(kw_only=True)
class LastResort(CBF):
    """The CBF filter, set for standing behind a planner.

    Its gains are high toward obstacles, which the planner knows exactly, and low toward other agents, which may change
    their plans. A filter looks no further than its constraints' derivatives, so it defers where a swerve could doom the
    agent: near a standing obstacle its gains toward agents are higher, and near a moving one it does not act.
    """

    k1: Positive = 5.0
    k2: Positive = 5.0
    margin: NonNegative = 0.35
    in_the_open: tuple[Positive, Positive] = (1.0, 3.0)  # k₁ and k₂ toward flying agents ...
    in_clutter: tuple[Positive, Positive] = (2.5, 4.0)  # ... and the same near an obstacle
    near: NonNegative = 2.0  # time units of travel within which an obstacle is near
    caution: NonNegative = 0.65  # the share of the speed at which it could just stop for an unseen agent; 0 is off

    _boosts = (1.0, 1.7, 3.0)  # in a crowd, higher gains free the far constraints before the near ones are given up

    def _admit(self, model: Model) -> None:
        """The planner before it can fly a model of any order, so it is not refused."""
        if (reason := dynamics_of(model).beyond_second_order) and reason != vars(self).get("_excuse"):
            log.warning("the last-resort filter does not act, as %s", reason)
        self._excuse = reason

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        return control if self._excuse else super().correct(obs, control)

    def gains(self, obs: Observation) -> np.ndarray:
        gains = super().gains(obs)
        gains[:, 1] = np.where(self._near(obs, moving=False)[:, None], self.in_clutter, self.in_the_open)
        return gains

    def rows(self, obs: Observation, boost: float = 1.0) -> tuple[Tensor, Tensor]:
        task, (rows, rhs) = self.task, (part.numpy() for part in super().rows(obs, boost))
        if self.caution and task.separation and 0 < obs.neighbours.shape[-1] < obs.active.shape[1] - 1:
            row, h = self._within_sight(obs)
            rows = np.concatenate([rows, row[:, None]], 1)
            rhs = np.column_stack([rhs, h / (-task.units.time * boost)])
        free = self._near(obs, moving=True)
        rows[free], rhs[free] = 0.0, -1.0
        return torch.from_numpy(rows), torch.from_numpy(rhs)

    def _within_sight(self, obs: Observation) -> tuple[np.ndarray, np.ndarray]:
        """One more row [B, P] and its h [B]. In a crowd, an unseen agent may be just beyond the farthest neighbour,
        so the speed is held to one at which both could stop: h = braking·(that distance − diameter) − |v|².
        """
        active, heard, model = obs.active.numpy(), self._listener(obs), self.task.model
        state, velocity, links = obs.state.numpy()[active], obs.velocity.numpy()[active], heard.links[active.ravel()]
        order, _, gain = self._dynamics.actuation(state)
        crowded = (links >= 0).all(1) & (order == 2)
        farthest = np.linalg.norm(heard.position[links] - state[:, None, : model.dim], axis=-1).max(1)
        h = self.caution**2 * self._scale[0] * (farthest - 2 * model.radius) - (velocity * velocity).sum(1)
        row = -2 * (gain * velocity[..., None]).sum(1)
        return np.where(crowded[:, None], row, 0.0), np.where(crowded, h, 1.0)

    def _near(self, obs: Observation, moving: bool) -> np.ndarray:
        """bool [B], whether an obstacle of that kind is near each active agent."""
        task, within = self.task, self.near * self.task.units.speed * self.task.units.time
        world = task.rows, task.counts, task.layout, float(obs.time)
        return _near(obs.state.numpy(), obs.active.numpy(), *world, within, moving)


@compiled
def _near(
    state: np.ndarray,
    active: np.ndarray,
    rows: np.ndarray,
    counts: np.ndarray,
    layouts: np.ndarray,
    time: float,
    within: float,
    moving: bool,
) -> np.ndarray:
    who, dim = np.argwhere(active), rows.shape[2] // 3
    near = np.zeros(len(who), np.bool_)
    for b, (e, i) in enumerate(who):
        layout = layouts[e * active.shape[1] + i]
        obstacles, p = rows[layout], point(state[e], i, dim)
        for o in range(counts[layout]):
            if moves(obstacles, o) == moving and signed_distance(obstacles, o, p, time) < within:
                near[b] = True
                break
    return near
