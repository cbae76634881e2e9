"""`safeswarm show`: draws one episode's scene and describes it."""

import dataclasses
import math
import re
from pathlib import Path

from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from ...core.checked import check
from ...envs import InputError, Scene, geometry
from ...envs.families.wide import Wide
from ...envs.plants import ModelPlant
from .. import arguments
from ..config import Composer, quote
from ..job import Natural
from ..parts import build_env
from ..report import style
from ..report.formats import printable
from ..report.scene import agent_colors, circles, draw_scene

_FORMATS = (".png", ".pdf", ".svg")


def main(argv: list[str]) -> int:
    """Writes the picture and prints the summary."""
    args = arguments.show(argv)
    own, words = arguments.take(args.words, ("episode", "out"))
    overrides = _overrides(words)
    out = Path(own["out"]).expanduser() if "out" in own else None
    if out and out.suffix.lower() not in _FORMATS:
        raise InputError(f"out: {out} must end in one of {', '.join(_FORMATS)}")

    composer = Composer(directory=args.config_dir)
    config = composer.compose(composer.prepare(overrides))
    seed, episode = check("seed", config["seed"], Natural), check("episode", own.get("episode", 0), Natural)
    env = build_env(config["env"])
    scene = env.scene(seed, episode)

    path = getattr(env.generator, "path", None)
    name = title = path.name if isinstance(path, Path) else str(config["env"].get("name", "scene"))
    if env.generator and env.generator.random:
        name, title = f"{name}-{seed}-{episode}", f"{name}, seed {seed}, episode {episode}"
    if isinstance(env.generator, Wide):
        name, title = f"{name}-{env.generator.case}", f"{name}, case {env.generator.case}"
    stem = path.stem if isinstance(path, Path) else re.sub(r"[^\w-]+", "_", name)
    out = out or Path(f"{stem}.png")
    _draw(scene, printable(title), out, getattr(env.generator, "y_down", False))
    print(*map(printable, [title, *_summary(scene), f"Drawn in {out}"]), sep="\n")
    return 0


def _overrides(words: list[str]) -> list[str]:
    """Hydra's overrides. A word that is no override is a scene file."""
    overrides, files = [], []
    for word in words:
        key, equals, _ = word.partition("=")
        if not equals or not re.fullmatch(r"[+~]*[\w.@]+", key):
            files.append(word)
        elif key.lstrip("+~").split(".")[0] in ("env", "model", "seed"):
            overrides.append(word)
        else:
            raise InputError(f"unknown key {key!r}. Known: env, env.*, model, seed, episode, out")
    if not files:
        return overrides
    if len(files) > 1 or any(word.startswith(("env=", "env.path=")) and word != "env=file" for word in overrides):
        raise InputError(f"{files[-1]}: show draws one scene; give one file, or env=NAME")
    if not Path(files[0]).suffix and not Path(files[0]).exists():
        raise InputError(f"{files[0]}: no such file; for a built-in scene, write env={files[0]}")
    return ["env=file", f"env.path={quote(files[0])}", *overrides]


def _summary(scene: Scene) -> list[str]:
    model, units = scene.model, scene.units
    settings = ", ".join(f"{key} {_short(value)}" for key, value in dataclasses.asdict(model).items() if value)
    round_ones = sum(obstacle.radius is not None for obstacle in scene.obstacles)
    moving = sum(any(obstacle.velocity or ()) for obstacle in scene.obstacles)
    ending = f"{'land' if scene.lands else 'stay'} on arrival" if scene.arrival == "first" else "arrive together"
    rows = {
        "agents": f"{len(scene.agents)}, {scene.graph.type} graph; they {ending}",
        "model": f"{type(model).__name__}{': ' if settings else ''}{settings}",
        "obstacles": f"{round_ones} round, {len(scene.obstacles) - round_ones} boxes; {moving} moving",
        "walls": f"{_place(scene.bounds.min)} to {_place(scene.bounds.max)} m" if scene.bounds else "none",
        "task": f"within {scene.goal_radius:g} m of the goal in {scene.exit_time:g} s, in steps of {scene.dt:g} s",
        "units": f"length {units.length:.3g} m, speed {units.speed:.3g} m/s, time {units.time:.3g} s",
    }
    if type(scene.plant) is not ModelPlant:
        rows["plant"] = repr(scene.plant)
    if scene.wind or scene.observation_noise:
        rows["disturbed"] = f"wind {_short(scene.wind or 0)} m/s, observation noise {scene.observation_noise:g} m"
    if scene.gust.speed:
        rows["gusts"] = f"{scene.gust.speed:g} m/s"
    if scene.delay:
        rows["delay"] = f"{scene.delay:g} s"
    if (lidar := scene.lidar).range:
        view = f"{lidar.count(model.dim)} rays over {math.degrees(lidar.fov):.0f} degrees, to {lidar.range:g} m"
        rows["lidar"] = f"{view}, noise {lidar.noise:g} m; controllers are told no obstacles"
    notes = list(scene.notes)
    if all(math.dist(agent.start[: model.dim], agent.goal) <= scene.goal_radius for agent in scene.agents):
        notes.append(f"All agents start inside their goals of {scene.goal_radius:g} m, so the episode ends at once.")
    return [f"  {key:<10} {text}" for key, text in rows.items()] + [f"note: {note}" for note in notes]


def _place(point: tuple[float, ...]) -> str:
    """Coordinates with all their digits, to the micrometre."""
    return f"({', '.join(f'{round(value, 6) + 0.0:.15g}' for value in point)})"


def _short(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_short, value))})"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _draw(scene: Scene, title: str, out: Path, y_down: bool) -> None:
    center, half, velocity, radius = geometry.split(scene.rows)
    with style.styled():
        figure = Figure(figsize=(7, 7))
        ax = figure.add_subplot(projection="3d" if scene.model.dim == 3 else None)
        draw_scene(
            ax,
            start=scene.starts,
            goal=scene.goals,
            goal_radius=scene.goal_radius,
            bounds=scene.walls,
            obstacle_center=center,
            obstacle_half=half,
            obstacle_radius=radius,
            obstacle_velocity=velocity,
        )
        if scene.model.dim == 2 and scene.model.radius:
            bodies = circles(scene.starts[:, :2], scene.model.radius)
            ax.add_collection(PolyCollection(bodies, facecolors=agent_colors(len(bodies)), alpha=0.3), autolim=False)
        if y_down:
            ax.invert_yaxis()
        ax.set_title(title)
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(out, bbox_inches="tight", pad_inches=0.1 if scene.model.dim == 2 else 0.4)
        except OSError as error:
            raise InputError(f"out: cannot write {out}: {error.strerror}") from None
