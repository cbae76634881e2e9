"""A quick picture of one moment of an episode, for the videos that training libraries record."""

import colorsys

import numpy as np
from PIL import Image, ImageDraw

from .. import geometry
from ..task import Task

SIDE = 512  # pixels
_GROUND, _WALL, _OBSTACLE, _COLLISION = (255, 255, 255), (60, 60, 60), (170, 170, 170), (220, 0, 0)


def top_view(task: Task, time: float, position: np.ndarray, colliding: np.ndarray) -> np.ndarray:
    """The task's first episode from above, at `time` (s): uint8 [SIDE, SIDE, 3], with x rightward and y upward.

    Agents at `position` [N, D] are discs, red where `colliding` [N], and their goals are rings. Without walls the
    picture holds the starts, the goals and the agents.
    """
    goal, walls = task.goal[0, :, :2].numpy(), task.bounds[:, :2].numpy()
    walled = np.isfinite(walls).all()
    points = walls if walled else np.vstack([task.start[0, :, :2].numpy(), goal, position[:, :2]])
    middle = (points.min(0) + points.max(0)) / 2
    scale = SIDE / (1.1 * np.ptp(points, axis=0).max() + 2 * max(task.goal_radius, task.model.radius))

    def box(center: np.ndarray, half: np.ndarray | float, least: float = 1.0) -> list[float]:
        pixel, reach = SIDE / 2 + scale * (center[:2] - middle) * (1, -1), np.maximum(scale * half, least)
        return [*(pixel - reach), *(pixel + reach)]

    image = Image.new("RGB", (SIDE, SIDE), _GROUND)
    draw = ImageDraw.Draw(image)
    for center, half, velocity, radius in zip(*geometry.split(task.rows[0, : task.counts[0]]), strict=True):
        outline = box(center + time * velocity, half[:2] + radius)
        if max(outline[:2]) < SIDE and min(outline[2:]) > 0:
            (draw.rectangle if half.any() else draw.ellipse)(outline, fill=_OBSTACLE)
    if walled:
        draw.rectangle(box(middle, (walls[1] - walls[0]) / 2), outline=_WALL, width=2)
    hues = np.linspace(0.1, 0.8, len(goal))  # none is red
    colours = [tuple(round(255 * c) for c in colorsys.hsv_to_rgb(hue, 0.9, 0.75)) for hue in hues]
    for center, colour in zip(goal, colours, strict=True):
        draw.ellipse(box(center, task.goal_radius, 4), outline=colour, width=2)
    for center, colour, hit in zip(position, colours, colliding, strict=True):
        draw.ellipse(box(center, task.model.radius, 3), fill=_COLLISION if hit else colour)
    return np.array(image)
