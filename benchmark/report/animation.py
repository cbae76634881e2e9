"""One episode as a GIF, with controllers side by side."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from PIL import Image

from ...core.errors import InputError
from . import scene, style
from .clips import Clip, cut_episode
from .trajectories import frame_panels, scene_grid, view

_FRAME_MS = 70
_LAST_FRAME_MS = 1500


def write_gif(
    recordings: Mapping[str, Mapping[str, Any]], path: Path | str, episode: int | None = None, frames: int = 80
) -> Path:
    """Animate one episode in at most `frames` frames, a panel for each recording.

    `recordings` maps a panel's title to the arrays of a `trajectories.npz`. `episode` is the episode's number; by
    default it is the first one of the first recording.
    """
    if not recordings:
        raise InputError("there are no recordings to animate")
    if frames < 2:
        raise InputError(f"frames must be at least 2, got {frames}")
    clips = {}
    for label, arrays in recordings.items():
        clips[label] = cut_episode(label, arrays, episode)
        episode = int(arrays["episode"][0]) if episode is None else episode
    if len({clip.goal.shape[1] for clip in clips.values()}) > 1:
        raise InputError("2D and 3D recordings cannot share an animation")
    longest = max(clips.values(), key=lambda clip: clip.steps * clip.dt)
    times = np.unique(np.linspace(0, longest.steps, frames).round()) * longest.dt
    with style.styled():
        images = _render(clips, times)
    # One palette for all frames keeps colours steady and the file small.
    swatch = np.array([to_rgb(color) for color in [*style.PALETTE, "white"]]) * 255
    pixels = np.vstack([images[-1].reshape(-1, 3), swatch.round().astype(np.uint8).repeat(2000, 0)])
    palette = Image.fromarray(pixels[None]).quantize(128)
    cut = (Image.fromarray(image).quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    first, *rest = map(style.whitened, cut)
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    durations = [_FRAME_MS] * len(rest) + [_LAST_FRAME_MS]
    first.save(path, "GIF", save_all=True, append_images=rest, duration=durations if rest else durations[0], loop=0)
    return path


def _render(clips: Mapping[str, Clip], times: np.ndarray) -> list[np.ndarray]:
    """RGB frames. What stands still is drawn once."""
    box = view(clips.values())
    titles = [style.wrap(label) for label in clips]
    grid = scene_grid(titles, box)
    figure, axes = grid.figure("", projection="3d" if box.shape[1] == 3 else None)
    figure.set_dpi(90)
    canvas = FigureCanvasAgg(figure)
    painters = [_panel(ax, clip) for ax, clip in zip(axes, clips.values(), strict=True)]
    frame_panels(axes, titles, box, grid.columns, any(clip.y_down for clip in clips.values()))
    clock = figure.texts[0]
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    images = []
    for time in times:
        canvas.restore_region(background)
        for paint in painters:
            paint(time)
        clock.set(text=f"t = {time:.1f} s", fontsize=11)
        figure.draw_artist(clock)
        images.append(np.array(canvas.buffer_rgba())[..., :3])
    return images


def _panel(ax: Any, clip: Clip) -> Callable[[float], None]:
    """Draw the panel's background, and return what paints the rest at a given time."""
    moving = clip.obstacle_velocity.any(1)
    fixed = {name: value[~moving] for name, value in clip.scene().items() if name.startswith("obstacle_")}
    scene.draw_scene(ax, **(clip.scene() | fixed))
    colors, size = scene.agent_colors(len(clip.goal)), scene.marker_size(len(clip.goal))
    hit_steps, hits = clip.collisions()
    last_steps, half, radius = clip.last_steps(), clip.obstacle_half[moving], clip.obstacle_radius[moving]

    def paint(time: float) -> None:
        step = min(round(time / clip.dt), clip.steps)
        centers = clip.obstacle_center + step * clip.dt * clip.obstacle_velocity
        seen = step <= last_steps
        trails = list(clip.position[: step + 1].swapaxes(0, 1))
        here = clip.position[step, seen]
        artists = scene.draw_lines(ax, trails, colors, linewidth=size / 4, alpha=0.85)
        artists += scene.draw_points(ax, here, colors[seen], marker="o", markersize=size, mew=0)
        if clip.body_radius > 0 and ax.name != "3d":
            artists += scene.draw_lines(ax, scene.circles(here, clip.body_radius), colors[seen], linewidth=0.6)
        artists += scene.draw_collisions(ax, hits[hit_steps < step], len(colors))
        if obstacles := scene.draw_obstacles(ax, centers[moving], half, radius):
            artists.insert(0, obstacles)
            if ax.name == "3d":
                obstacles.do_3d_projection()
        for artist in artists:
            ax.draw_artist(artist)
            artist.remove()

    return paint
