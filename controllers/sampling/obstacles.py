"""Lays a task's obstacles out for the sampling back ends."""

import numpy as np
import torch

from ...envs import Task, geometry
from ..routing.guides import Guides
from .geometry import to_box
from .problem import LISTED, ObstacleTable


def obstacle_table(task: Task, guides: Guides) -> ObstacleTable:
    """Each layout's obstacles, measured from its origin. The fields of those that are not listed join the guides'."""
    listed, standing, nearest = [], [], []
    for layout in range(len(task.rows)):
        rows, field = guides.obstacles(layout), guides.obstacle_field(layout)
        still = geometry.static(rows)
        listed.append(np.concatenate([rows[still & (field < 0)], rows[~still]]))
        standing.append(still.sum() * (field < 0))
        nearest.append(field)
    table = np.zeros((len(listed), max(LISTED, *map(len, listed)), task.rows.shape[-1]))
    for padded, rows in zip(table, listed, strict=True):
        padded[: len(rows)] = rows
    return ObstacleTable(
        rows=table.astype(np.float32),
        standing=np.array(standing, np.int64),
        listed=np.array([len(rows) for rows in listed], np.int64),
        walls=np.nan_to_num(task.bounds.numpy() - guides.origins[:, None], posinf=0, neginf=0).astype(np.float32),
        nearest=np.array(nearest, np.int64),
        origin=guides.origins.astype(np.float32),
    )


def anchors(task: Task, guides: Guides, table: ObstacleTable, reach: float) -> np.ndarray:
    """h of each listed standing obstacle at each agent's goal and at the map's origin: [E·N, 2, LISTED].

    `reach` is the body radius and the margin, m.
    """
    center, half, _, radius = geometry.split(table.rows[guides.layout, None, :LISTED].astype(float))
    points = np.stack(np.broadcast_arrays(task.goal.numpy() - guides.origin, -guides.origin), 2)
    points = points.reshape(-1, 2, 1, task.model.dim)
    squared = to_box(*(torch.from_numpy(part).unbind(-1) for part in (points, center, half))).numpy()
    return ((squared - (radius + reach) ** 2) / task.units.length**2).astype(np.float32)
