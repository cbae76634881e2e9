"""Draw a scene from plain arrays, in 2D or 3D."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from numpy.typing import ArrayLike

from ...core.errors import InputError
from .style import AGENT_COLORS, COLLISION, OBSTACLE

_ARROW_SECONDS = 2.0
_SQUARE = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])


def draw_scene(
    ax: Any,
    *,
    start: ArrayLike,
    goal: ArrayLike,
    goal_radius: float = 0.0,
    bounds: ArrayLike | None = None,
    obstacle_center: ArrayLike | None = None,
    obstacle_half: ArrayLike | None = None,
    obstacle_radius: ArrayLike | None = None,
    obstacle_velocity: ArrayLike | None = None,
) -> None:
    """Draw obstacles, walls, starts (circles) and goals (crosses), and frame them at equal scale. Metres.

    goal [N, D], with D = 2 or 3; for 3, `ax` needs `projection="3d"`. start [N, ≥D], position first. bounds [2, D].
    Obstacles are rounded boxes: center [O, D], half extents [O, D] and radius [O], each zero if left out. Rows of NaN
    are padding. An obstacle with a velocity [O, D] gets an arrow as long as its next two seconds.
    """
    goals = np.asarray(goal, float)
    if goals.ndim != 2 or goals.shape[1] not in (2, 3):
        raise InputError(f"goal must have shape [agents, 2 or 3], got {goals.shape}")
    dimensions = goals.shape[1]
    if (ax.name == "3d") != (dimensions == 3):
        raise InputError(f"a {dimensions}D scene needs {dimensions}D axes, got projection {ax.name!r}")
    starts = np.asarray(start, float)[:, :dimensions]
    center = np.asarray([] if obstacle_center is None else obstacle_center, float).reshape(-1, dimensions)
    real = np.isfinite(center).all(1)
    half = _zeros_unless(obstacle_half, center.shape)[real]
    velocity = _zeros_unless(obstacle_velocity, center.shape)[real]
    radius = _zeros_unless(obstacle_radius, real.shape)[real]
    center = center[real]
    walls = np.full((2, dimensions), np.nan) if bounds is None else np.asarray(bounds, float)

    draw_obstacles(ax, center, half, radius)
    if (moving := velocity.any(1)).any():
        flat = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.004} if dimensions == 2 else {}
        ax.quiver(*center[moving].T, *(_ARROW_SECONDS * velocity[moving]).T, color="#555555", **flat)
    if np.isfinite(walls).all():
        faces = outlines(walls.mean(0)[None], (walls[1:] - walls[:1]) / 2, np.zeros(1))
        edges = [np.vstack([face, face[:1]]) for face in faces]
        draw_lines(ax, edges, "#555555", linewidth=1.0 if dimensions == 2 else 0.4)
    draw_ends(ax, starts, goals, goal_radius)
    frame(ax, extent(np.vstack([starts, goals - goal_radius, goals + goal_radius]), walls, center, half, radius))


def _zeros_unless(given: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.asarray(0 if given is None else given, float), shape)


def agent_colors(count: int) -> np.ndarray:
    return np.resize(AGENT_COLORS, count)


def marker_size(agents: int) -> float:
    """In points, smaller in a crowd."""
    return float(np.clip(20 / agents**0.5, 1.4, 5.3))


def outlines(center: np.ndarray, half: np.ndarray, radius: np.ndarray) -> list[np.ndarray]:
    """Polygons [vertices, D] of rounded boxes: one each in 2D, the faces of their surfaces in 3D."""
    polygons: list[np.ndarray] = []
    for c, h, r in zip(center, half, radius, strict=True):
        # Each quarter turn of a circle is pushed out to its corner of the box.
        points = 2 if r == 0 else 12 if len(c) == 2 else 4
        angle = (np.arange(4)[:, None] + np.linspace(0, 1, points)).ravel() * np.pi / 2
        ring, corner = np.stack([np.cos(angle), np.sin(angle)], -1), np.repeat(_SQUARE, points, 0)
        if len(c) == 2:
            polygons.append(c + (_SQUARE * h if r == 0 else corner * h + r * ring))
            continue
        rise = np.linspace(0, np.pi / 2, points if r else 1)
        levels = [(-1, -a) for a in rise[::-1]] + [(1, a) for a in rise]
        rings = c + np.array(
            [
                np.column_stack([corner * h[:2] + r * np.cos(a) * ring, np.full(len(ring), s * h[2] + r * np.sin(a))])
                for s, a in levels
            ]
        )
        turned = np.roll(rings, -1, 1)
        quads = np.stack([rings[:-1], turned[:-1], turned[1:], rings[1:]], 2).reshape(-1, 4, 3)
        quads = np.concatenate([quads, rings[None, 0, ::points][:, ::-1], rings[None, -1, ::points]])
        area = np.linalg.norm(np.cross(quads[:, 2] - quads[:, 0], quads[:, 3] - quads[:, 1]), axis=1)
        polygons += list(quads[area > 1e-12])
    return polygons


def draw_obstacles(ax: Any, center: np.ndarray, half: np.ndarray, radius: np.ndarray) -> Any:
    """Returns the collection, whose vertices an animation can move, or None with nothing to draw."""
    polygons = outlines(center, half, radius)
    if not polygons:
        return None
    if center.shape[1] == 2:
        drawn = PolyCollection(polygons, facecolors=OBSTACLE, edgecolors=OBSTACLE, linewidths=0.3, zorder=0.6)
    else:
        drawn = Poly3DCollection(polygons, facecolors=OBSTACLE, alpha=0.25, linewidths=0, shade=True, zorder=0.6)
    ax.add_collection(drawn, autolim=False)
    return drawn


def draw_lines(ax: Any, lines: Sequence[np.ndarray], colors: ArrayLike, **options: Any) -> list[Any]:
    """Lines [points, D]. Those of one colour are one artist, which keeps a large swarm quick to draw."""
    colors = np.broadcast_to(colors, len(lines))
    artists = []
    for color in dict.fromkeys(colors.tolist()):
        parts = [np.vstack([line, line[:1] * np.nan]) for line, own in zip(lines, colors, strict=True) if own == color]
        artists += ax.plot(*np.vstack(parts).T, color=color, **options)
    return artists


def draw_points(ax: Any, points: np.ndarray, colors: ArrayLike, **options: Any) -> list[Any]:
    """Markers at points [P, D], one artist a colour."""
    colors = np.broadcast_to(colors, len(points))
    return [
        ax.plot(*points[colors == color].T, linestyle="", color=color, **options)[0]
        for color in dict.fromkeys(colors.tolist())
    ]


def draw_ends(ax: Any, start: np.ndarray, goal: np.ndarray, goal_radius: float) -> None:
    """Starts in their agents' colours. A goal is black if agents share it."""
    colors, size = agent_colors(len(goal)), marker_size(len(goal))
    draw_points(ax, start, colors, marker="o", markersize=size, markerfacecolor="white", mew=size / 4.5, zorder=3)
    places, owner, count = np.unique(goal, axis=0, return_index=True, return_counts=True)
    shade = np.where(count > 1, "#000000", colors[owner])
    draw_points(ax, places, shade, marker="x", markersize=1.15 * size, mew=size / 3.5, zorder=3)
    if goal_radius > 0 and goal.shape[1] == 2 and len(places) <= 32:
        draw_lines(ax, circles(places, goal_radius), shade, linewidth=0.6, linestyle=":")


def draw_collisions(ax: Any, points: np.ndarray, agents: int) -> list[Any]:
    size = max(3.0, 1.2 * marker_size(agents))
    return draw_points(ax, points, COLLISION, marker="X", markersize=size, mec="black", mew=size / 16, zorder=5)


def circles(centers: np.ndarray, radius: float) -> list[np.ndarray]:
    angle = np.linspace(0, 2 * np.pi, 33)
    return list(centers[:, None] + radius * np.stack([np.cos(angle), np.sin(angle)], -1))


def extent(
    points: np.ndarray, bounds: np.ndarray, center: np.ndarray, half: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """[2, D]: a box with a margin around the points [P, D] and the walls, or the obstacles if there are no walls."""
    reach = half + radius[:, None]
    every = np.vstack([points, bounds] if np.isfinite(bounds).all() else [points, center - reach, center + reach])
    every = every[np.isfinite(every).all(1)]
    low, high = every.min(0), every.max(0)
    longest = (high - low).max() or 1.0
    margin = np.maximum(0.04 * longest, (0.25 * longest - (high - low)) / 2)
    return np.stack([low - margin, high + margin])


def frame(ax: Any, box: np.ndarray) -> None:
    for name, limits in zip("xyz", box.T, strict=False):
        ax.set(**{f"{name}lim": tuple(limits), f"{name}label": f"{name} (m)"})
        ticks = 3 if np.abs(limits).max() >= 1e5 else 4 if ax.name == "3d" else 5  # map coordinates are long
        getattr(ax, f"{name}axis").set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis=name, style="plain", useOffset=False)
    if ax.name == "3d":
        ax.computed_zorder = False
        ax.set_box_aspect(box[1] - box[0], zoom=0.95)
        ax.tick_params(pad=-1)
        ax.xaxis.labelpad = ax.yaxis.labelpad = ax.zaxis.labelpad = -2
    else:
        ax.set_aspect("equal")
