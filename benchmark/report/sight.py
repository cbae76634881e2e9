"""What a lidar saw in a recorded episode, for the player. Scans are not stored, so a sample is cast again."""

import dataclasses
import math

import numpy as np
import torch

from ...envs import geometry, lidar
from .clips import Clip

_READINGS = 400_000  # that are cast for one run; beyond them, steps and rays are left out alike
_FINEST = 1 / 300  # of the view's span, between two points
_DRAWN = 1500  # rays in one panel
_FEWEST, _MOST = 48, {2: 180, 3: 72}  # of them for one agent, by the dimensions


def drawn_rays(clip: Clip) -> tuple[np.ndarray, np.ndarray]:
    """The agents [A] whose rays the player draws, and the directions [R, D] of those rays in the body's frame."""
    rays, (agents, dim) = _rays(clip), clip.goal.shape
    count = min(rays.rays, int(np.clip(_DRAWN // agents, _FEWEST, _MOST[dim])))
    return np.arange(0, agents, math.ceil(agents * count / _DRAWN)), rays.directions.numpy()[_spread(rays, count)]


def surfaces(clip: Clip, span: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Points [P, D] that rays hit on standing obstacles, and the rising steps [P] at which they first did.

    They are spaced for a view that is `span` metres wide, and further if P would exceed `most`.
    """
    rays, dim = _rays(clip), clip.goal.shape[1]
    stride = max(1, math.ceil(math.sqrt(clip.active.sum() * rays.rays / _READINGS)))
    steps = np.arange(0, clip.steps, stride)
    found = [_hits(clip, _every(rays, stride, turn), step) for turn, step in enumerate(steps.tolist())]
    points, when = np.vstack([np.empty((0, dim)), *found]), steps.repeat([len(hits) for hits in found])
    kept, cell = np.arange(len(points)), _FINEST * span
    while len(kept := kept[_first_in_cells(points[kept], cell)]) > most:
        cell *= 1.3
    return points[kept], when[kept]


def _rays(clip: Clip) -> lidar.Rays:
    """Without their noise."""
    assert clip.lidar
    settings = lidar.Lidar(range=clip.lidar.range, rays=clip.lidar.rays, fov=clip.lidar.fov)
    return lidar.Rays._mounted(settings, clip.goal.shape[1], clip.lidar.turns)


def _spread(rays: lidar.Rays, count: int) -> np.ndarray:
    """The indices of so many rays, all over the field of view. Every k-th of a spiral's may lie along a few arms."""
    if rays.fan.dim == 2:
        return np.linspace(0, rays.rays - 1, count).round().astype(int)
    settings = lidar.Lidar(range=rays.range, rays=count, fov=rays.fov)
    return (lidar.Rays._mounted(settings, 3, False).fan.directions @ rays.fan.directions.T).argmax(1)


def _every(rays: lidar.Rays, stride: int, turn: int) -> lidar.Rays:
    """One ray in `stride`, and others at each `turn`."""
    chosen, fan = slice(turn % min(stride, rays.rays), None, stride), rays.fan
    fan = fan._replace(directions=fan.directions[chosen].copy(), angles=fan.angles[chosen].copy())
    return dataclasses.replace(rays, rays=len(fan.angles), fan=fan)


def _hits(clip: Clip, rays: lidar.Rays, step: int) -> np.ndarray:
    """[P, D], where the rays of one step end on a standing obstacle."""
    assert clip.lidar
    position, active = clip.position[step], clip.active[step]
    state = np.column_stack([position, clip.lidar.heading[step]])
    rows = np.column_stack([clip.obstacle_center, clip.obstacle_half, clip.obstacle_velocity, clip.obstacle_radius])
    unwalled = np.repeat([[-np.inf], [np.inf]], position.shape[1], 1)

    def cast(rows: np.ndarray, walls: np.ndarray) -> np.ndarray:
        world = rows[None], np.array([len(rows)]), walls
        return lidar.scan(rays, world, state[None], active[None], step * clip.dt, np.empty(0))[0]

    readings = cast(rows, np.where(np.isnan(clip.bounds), unwalled, clip.bounds))
    hit = (readings > 0) & (readings < rays.range) & (readings == cast(rows[geometry.static(rows)], unwalled))
    return (position[:, None] + readings[..., None] * rays.pointing(torch.from_numpy(state)).numpy())[hit]


def _first_in_cells(points: np.ndarray, cell: float) -> np.ndarray:
    """The rising indices of the points [P, D] that are the first in their cell of a grid."""
    cells = np.floor(points / cell).astype(np.int64)
    return np.sort(np.unique(cells @ 2 ** (20 * np.arange(points.shape[1])), return_index=True)[1])
