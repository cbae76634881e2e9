"""`python -m safeswarm.benchmark.studies.crazyflie`: `bas_guard` on the measured Crazyflie, and exports read back."""

import argparse
import contextlib
import io
import itertools
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
import yaml

from ...envs import Scene, geometry
from ..api import run
from ..commands import export
from ..console import program
from . import readback
from .guard import attacked, totals
from .hostile import Attack

_MEASURED = "env.plant=crazyflie_measured"
_CONTROLLERS = ("bas_guard", "bas_guard", "bas_shield")
_APART = np.array([0.3, 0.3, 0.75])  # m, the radii of an ellipsoid round a start or a goal that holds no other
_ROOM = 0.2  # m round each


def flights(files: list[Path], episodes: int, hostile: int, seed: int, out: Path) -> pd.DataFrame:
    """A row for each scene: `bas_guard`'s episodes, and those of each hostile controller behind the guard."""
    scenes = {file.stem: ("file", [f"env.path={file}", _MEASURED]) for file in files} | {
        "flight": ("flight", [_MEASURED])
    }
    rows = {}
    for name, (env, keys) in scenes.items():
        ours = run("bas_guard", env, overrides=keys, episodes=episodes, seed=seed, record=0, out=out)
        attacks = [
            attacked(attack, env, [*keys, "env.exit_time=10"], episodes=hostile, seed=seed + turn, out=out)
            for turn, attack in enumerate(get_args(Attack))
        ]
        theirs = totals(pd.concat(attacks), ["family"])[["episodes", "collided", "min_clearance"]].add_prefix(
            "hostile "
        )
        rows[name] = {"episodes": episodes, **ours[["success", "collided"]].sum()}
        rows[name] |= {"time_to_goal": ours["time_to_goal"].mean(), "min_clearance": ours["min_clearance"].min()}
        rows[name] |= theirs.to_dict("records")[0]
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scene").round(3)


def lab_scene(rng: np.random.Generator) -> dict[str, Any]:
    """A scenario file's content: 2 to 16 drones in a room of 4 to 8 m, with pillars, balls and perhaps a door."""
    dim, speed = int(rng.choice([2, 3])), float(rng.choice([0.5, 1.0, 2.0]))
    size = np.append(rng.uniform(4, 8, 2), 2.5)[:dim].round(2)
    obstacles: list[dict[str, Any]] = [
        {"center": [*rng.uniform(0, size[:2]), 1.25][:dim], "size": [*rng.uniform(0.2, 0.6, 2), 2.5][:dim]}
        if rng.random() < 0.5
        else {"center": rng.uniform(0, size), "radius": rng.uniform(0.15, 0.4)}
        for _ in range(rng.integers(0, 7))
    ]
    wall = (size[1] - rng.uniform(0.7, 1.2)) / 2
    for middle in (wall / 2, size[1] - wall / 2) if rng.random() < 0.3 else ():
        obstacles.append({"center": [size[0] / 2, middle, 1.25][:dim], "size": [0.1, wall, 2.5][:dim]})
    model = {"type": "point_mass" + "_3d" * (dim == 3), "radius": float(rng.choice([0.07, 0.1, 0.15])), "noise": 0.02}
    content = {
        "model": model | {"speed_limit": speed, "control_limit": float(rng.choice([2.0, 4.0]))},
        "plant": str(rng.choice(["model", "crazyflie_measured"])),
        "bounds": {"min": [0.0] * dim, "max": size.tolist()},
        "goal_radius": float(rng.choice([0.1, 0.2])),
        "exit_time": 60,
        "lands": bool(rng.random() < 0.5),
        "obstacles": [{key: np.round(value, 3).tolist() for key, value in item.items()} for item in obstacles],
    }
    rows = np.array(
        [[*o["center"], *np.divide(o.get("size", 0 * size), 2), *0 * size, o.get("radius", 0)] for o in obstacles]
    )
    drones = int(rng.integers(2, 17))
    ends = [list(itertools.islice(_places(rng, size, rows.reshape(-1, 3 * dim + 1)), drones)) for _ in range(2)]
    return content | {"agents": [{"start": start, "goal": goal} for start, goal in zip(*ends, strict=True)]}


def _places(rng: np.random.Generator, size: np.ndarray, obstacles: np.ndarray) -> Iterator[list[float]]:
    """Free points that are well apart."""
    taken = np.empty((0, len(size)))
    while True:
        place = rng.uniform(2 * _ROOM, size - 2 * _ROOM, (1, len(size))).round(3)
        apart = np.linalg.norm((taken - place) / _APART[: len(size)], axis=1).min(initial=2) > 1.1
        if apart and geometry.nearest_obstacle(place, obstacles)[0][0] > _ROOM:
            taken = np.vstack([taken, place])
            yield place[0].tolist()


def exports(count: int, seed: int, out: Path) -> pd.DataFrame:
    """A row for each of the first so many lab scenes in which an episode succeeds: its export, as read back."""
    rows: list[dict[str, Any]] = []
    for case in itertools.count():
        if len(rows) == count:
            break
        content, folder = lab_scene(np.random.default_rng([seed, case])), out / f"lab-{seed}-{case}"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        (path := folder / "scene.yaml").write_text(yaml.safe_dump({"version": 1, **content}), encoding="utf-8")
        controller = _CONTROLLERS[case % len(_CONTROLLERS)]
        if not run(controller, "file", overrides=[f"env.path={path}"], episodes=1, seed=seed, out=folder)["success"][0]:
            continue
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(complaints := io.StringIO()):
            refused = export.main([str(folder), "--out", str(folder / "export")])
        scene = Scene(**content)
        row = {"case": case, "controller": controller, "plant": content["plant"], "dim": scene.model.dim}
        row |= {"drones": len(scene.agents), "lands": scene.lands, "written": not refused}
        found = {} if refused else readback.measures(folder / "export", scene)
        rows.append(
            row | {"sound": bool(found) and readback.sound(found), **found, "refusal": complaints.getvalue().strip()}
        )
    return pd.DataFrame(rows).set_index("case").round(4)


@program
def main() -> None:
    """Run both studies and write their tables. The first resumes what is stored."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="scenario files to fly, beside `flight`")
    parser.add_argument("--episodes", type=int, default=200, help="of bas_guard for each scene")
    parser.add_argument("--hostile", type=int, default=50, help="episodes for each attack and scene")
    parser.add_argument("--exports", type=int, default=100)
    parser.add_argument("--seed", type=int, default=401)
    parser.add_argument("--runs", type=Path, default=Path("runs/crazyflie"))
    parser.add_argument("--out", type=Path, default=Path("results/crazyflie"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    if given.episodes:
        flights(given.files, given.episodes, given.hostile, given.seed, given.runs).to_csv(given.out / "flights.csv")
    if given.exports:
        exports(given.exports, given.seed, given.runs).to_csv(given.out / "exports.csv")


if __name__ == "__main__":
    sys.exit(main())
