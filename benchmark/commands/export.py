"""`safeswarm export`: flies a stored episode again, and writes it as curves for Crazyswarm2."""

import argparse
import sys
from pathlib import Path

import pandas as pd

from ...core.errors import InputError
from ...envs import Scene
from .. import arguments, plugins
from ..episodes import Batch
from ..lab import crazyswarm
from ..lab.export import Export, RefusalError, export
from ..lab.plots import draw_export
from ..lab.shaping import Paths
from ..report.formats import printable
from ..storage.files import make_folder, write_atomically
from ..storage.load import load
from .stored_episode import choose, fly_again, outcome, rebuild

_HEIGHT = 1.0  # m, of a scene in the plane
_OURS = ("traj[0-9]*.csv", "crazyflies.yaml", "fly.py", "export.png")


def main(argv: list[str]) -> int:
    """Returns 1, and writes nothing, if the episode or its curves are refused."""
    args = arguments.export(argv)
    _require_free(out := args.out.expanduser())
    plugins.source.cache_clear()
    study = load(args.dirs)
    for message in study.damaged:
        print(message)
    row = _one(choose(study.episodes, args))
    title = f"{row['controller_typed']} on {row['env_label']}, seed {row['seed']}, episode {row['episode']}"
    print(printable(title))
    try:
        _require_success(row, _hint(study.episodes, row))
        job = rebuild(stored := study.jobs[row["job"]])
        scene = job.env.scene(int(row["seed"]), int(row["episode"]))
        _require_addresses(scene)
        height = _height(scene, args)
        batch, _ = fly_again(job, row, stored.meta)
        _require_success(batch.rows.iloc[0], " when it was flown again")
        found = export(scene, paths := _paths_of(batch), height)
    except RefusalError as refusal:
        print(f"refused: {refusal}. Nothing was written.", file=sys.stderr)
        return 1
    texts = {name: text.encode() for name, text in crazyswarm.files(found).items()}
    _write(out, texts | {"export.png": draw_export(found, paths, title)})
    print(*_summary(found, scene), f"Wrote {out}. It is open loop, and untried on hardware.", sep="\n")
    return 0


def _paths_of(batch: Batch) -> Paths:
    """Those of a batch's first recorded episode."""
    arrays, dt = batch.recording, float(batch.recording["dt"])
    steps, goal = arrays["active"][0].sum(0), arrays["goal"][0]
    position = arrays["state"][0, : steps.max() + 1, :, : goal.shape[1]]
    return Paths(position, dt, steps * dt, goal, float(arrays["goal_radius"]))


def _require_free(out: Path) -> None:
    """An earlier export may hold the user's radio addresses, and the curves of a larger team."""
    if out.exists() and not out.is_dir():
        raise InputError(f"--out: {out} is not a folder")
    for path in (path for pattern in _OURS for path in out.glob(pattern)):
        raise InputError(f"--out: {out} already holds {path.name}; name another folder, or delete that export")


def _one(rows: pd.DataFrame) -> pd.Series:
    if len(rows) > 1:
        raise InputError(printable(f"--controller: name one of {', '.join(rows['controller_typed'])}"))
    return rows.iloc[0]


def _require_success(row: pd.Series, more: str) -> None:
    if not row["success"]:
        known = row["collided"] and isinstance(row["first_hit"], str)
        hit = f" (first hit: {row['first_hit']}, at {row['first_hit_time']:.2f} s)" if known else ""
        raise RefusalError(f"the episode {outcome(row)}{hit}{more}")


def _hint(rows: pd.DataFrame, row: pd.Series) -> str:
    """On an episode of the same cell that would do."""
    labels = ["env_label", "controller_label"]
    cell = rows[rows["success"] & (rows[labels] == row[labels]).all(axis=1)]
    return f"; --seed {cell['seed'].iloc[0]} --episode {cell['episode'].iloc[0]} succeeded" if len(cell) else ""


def _require_addresses(scene: Scene) -> None:
    if len(scene.agents) > crazyswarm.MOST_DRONES:
        raise RefusalError(f"its {len(scene.agents)} drones are more than the {crazyswarm.MOST_DRONES} addresses")


def _height(scene: Scene, args: argparse.Namespace) -> float:
    if scene.model.dim == 3 and args.height is not None:
        raise InputError("--height: is for a scene in the plane, and this one has heights of its own")
    return _HEIGHT if args.height is None else args.height


def _write(out: Path, files: dict[str, bytes]) -> None:
    """All of them or none, so that no part of a team can be flown."""
    make_folder(out)
    try:
        for name, content in files.items():
            write_atomically(out / name, content)
    except BaseException:
        for name in files:
            (out / name).unlink(missing_ok=True)
        raise


def _summary(found: Export, scene: Scene) -> list[str]:
    curves, pieces = found.curves, len(found.curves.coefficients)
    height = f", at a height of {curves.coefficients[0, 0, 0, 2]:g} m" * (scene.model.dim == 2)
    lines = [
        f"  each curve has {pieces} pieces and takes {curves.duration:.1f} s{height}, slowed {found.slowing:.2f} times",
        f"  at most {curves.peak(1):.2f} m/s and {curves.peak(2):.2f} m/s²",
        f"  at most {found.departure:.2f} m from where they were in the episode",
        "  least clearance of the curves: {:.3f} m, for {}".format(*found.clearance),
        "  least clearance flown on crazyflie_measured: {:.3f} m, for {}".format(*found.rehearsed_clearance),
    ]
    if found.room.has_movers:
        lines.append("  note: the moving obstacles must set out with the curves, at the scene's own speed")
    if found.no_take_off:
        lines.append("  note: set the drones' initial_position in crazyflies.yaml to where they can take off")
    for leg, why in (("take off", found.no_take_off), ("land", found.no_landing)):
        lines += [f"  note: fly.py leaves it to you to {leg}, as {why}"] * bool(why)
    return lines
