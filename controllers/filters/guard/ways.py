"""Whether each agent has a way to its goal that is wide enough for its tube. It is known before the flight."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ....envs import Task, geometry
from ...routing.guides import Guides

_EASY = 1.25  # tubes of clearance, with which a gap is passed readily
_LEVELS = np.linspace(_EASY, 0, 11)[:-1]  # of clearance that are tried, in tubes
_NARROWEST = 0.5  # the share of an unproved tube that is always kept


class Ways(NamedTuple):
    """Of the A = E·N agents, on the guides' grid."""

    room: np.ndarray  # [A], the clearance of the widest way in tubes, rounded down, and at most what is easy
    closed: np.ndarray  # bool [A], for whom it is less than a tube, even if the grid has missed the middle of the gap

    @classmethod
    def of(cls, task: Task, tube: float) -> "Ways":
        """For a tube of this radius, m."""
        if task.lidar:  # then no gap is known
            return cls(np.full(task.keys.size, _EASY), np.zeros(task.keys.size, bool))
        guides = Guides(task, enabled=False)
        room, error = np.full((len(task.rows), task.keys.shape[1]), _EASY), np.zeros((len(task.rows), 1))
        for layout in range(len(task.rows)):
            if geometry.static(guides.obstacles(layout)).any() and tube > (half := guides.grid(layout).cell / 2):
                room[layout], error[layout] = _widest(task, guides, layout, tube), half / tube
        closed = room + _LEVELS[-1] + error < 1
        return cls(*(np.broadcast_to(part, task.keys.shape).ravel() for part in (room, closed)))

    def shares(self, agents: int) -> np.ndarray:
        """[E], to which tubes that are not proved are narrowed, so that all `agents` of each episode get through."""
        return (self.room.reshape(-1, agents).min(1) / _EASY).clip(min=_NARROWEST)

    def complaint(self, task: Task, tube: float) -> str:
        """A sentence on the first agent whose ways are all `closed`, or ""."""
        if not self.closed.any():
            return ""
        episode, agent = divmod(first := int(self.closed.argmax()), task.keys.shape[1])
        gap, needed = (2 * (task.model.radius + share * tube) for share in (self.room[first] + _LEVELS[-1] / 2, 1))
        return (
            f"agent {agent} of episode {int(task.episode[episode])} has no way that its tube fits: it must pass a "
            f"gap of about {gap:.2g} m, and its body with a tube of {tube:.2g} m needs {needed:.2g} m"
        )


def goals_in_wakes(task: Task, tube: float) -> str:
    """A sentence on the first two agents that cannot both stay at their goals, for their wakes and tubes; or ""."""
    aside, below = (2 * (radius + tube - task.goal_radius) for radius in task._wake)
    if task.lands or not task.separation or not task._wake[0] or min(aside, below) <= 0:
        return ""
    for episode, goals in zip(task.episode.tolist(), task.goal.numpy(), strict=True):
        for first, second in sorted(KDTree(goals / [aside, aside, below]).query_pairs(1.0)):
            return f"the goals of agents {first} and {second} in episode {episode} are too close for their wakes"
    return ""


def _widest(task: Task, guides: Guides, layout: int, tube: float) -> np.ndarray:
    """[N], the first of the levels at which each agent's start and goal are near one free region, or 0."""
    grid, clearance = guides.grid(layout), guides.clearance(layout, task.model.radius)
    ends = (points[layout, :, : task.model.dim].numpy() - guides.origin[layout] for points in (task.start, task.goal))
    start, goal = map(grid.nearest, ends)
    room = np.zeros(task.keys.shape[1])
    for level in _LEVELS:
        if (free := clearance > level * tube).any():
            depth, nearest = ndimage.distance_transform_edt(~free, grid.cell, return_indices=True)
            region, leeway = ndimage.label(free)[0][tuple(nearest)], 2 * (tube + grid.cell)
            near = (depth[start] <= leeway) & (depth[goal] <= task.goal_radius + leeway)
            room[(room == 0) & near & (region[start] == region[goal])] = level
        if room.all():
            break
    return room
