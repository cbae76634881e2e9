"""`safeswarm replay`: flies a stored episode again from its config, checks it against its row, and writes a GIF."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from ..episodes import Batch
    from ..job import Job
    from ..storage import load

_EXAMPLES = """examples:
  safeswarm replay runs/first                     # the worst episode, every controller side by side
  safeswarm replay runs/first --episode 3 --controller bas --out bas.gif
"""


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "safeswarm replay",
        description="Fly a stored episode again, recorded or not. Of those that match, the worst is taken.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("dirs", nargs="+", type=Path, metavar="DIR", help="a job's folder, or any folder above jobs")
    parser.add_argument("--episode", type=int, metavar="N", help="the episode's number")
    parser.add_argument("--seed", type=int, metavar="N", help="its seed")
    parser.add_argument("--env", metavar="NAME", help="its scene: a name, or a label of the report")
    parser.add_argument(
        "--controller", action="append", metavar="NAME", help="show only this one, as a table names it; may be repeated"
    )
    parser.add_argument("--out", type=Path, default=Path("replay.gif"), metavar="FILE", help="default: replay.gif")
    parser.add_argument("--frames", type=int, default=80, metavar="N", help="at most this many; default: 80")
    args = parser.parse_args(argv)
    if args.out.suffix.lower() != ".gif":
        raise InputError(f"--out: {args.out} must end in .gif")
    if args.frames < 2:
        raise InputError(f"--frames must be at least 2, got {args.frames}")
    return args


def main(argv: list[str]) -> int:
    """Returns 1 if a flight differs from its stored row or a stored file is damaged; the GIF is still written."""
    args = _parse(argv)

    from ..plugins import source
    from ..storage.load import load

    source.cache_clear()
    study = load(args.dirs)
    for message in study.damaged:
        print(message)
    rows = _choose(study.episodes, args)

    from ..report import write_gif
    from ..report.formats import printable
    from ..runner import batches

    episode, first = int(rows["episode"].iloc[0]), rows.iloc[0]
    jobs = [_rebuild(study.jobs[index]) for index in rows["job"]]
    print(printable(f"{first['env_label']}, seed {first['seed']}, episode {episode}"))
    recordings, differs = {}, False
    for job, (_, row) in zip(jobs, rows.iterrows(), strict=True):
        [batch] = batches(job, [episode])
        label, changes = row["controller_typed"], _changes(row, batch)
        if changes:
            causes = _causes(job, study.jobs[row["job"]].meta)
            print(printable(f"  {label} DIFFERS from its stored row, as {causes}:"))
            print(*(printable(f"    {change}") for change in changes), sep="\n")
        else:
            outcome = "collided" if row["collided"] else "succeeded" if row["success"] else "did not arrive"
            print(printable(f"  {label} matches its stored row: {outcome}, clearance {row['min_clearance']:.3g} m"))
        recordings[label + " (not as stored)" * bool(changes)] = batch.recording
        differs |= bool(changes)
    print(f"Wrote {write_gif(recordings, args.out.expanduser(), episode, args.frames)}")
    return int(differs or bool(study.damaged))


def _choose(rows: "pd.DataFrame", args: argparse.Namespace) -> "pd.DataFrame":
    """Each controller's row of the worst matching episode."""
    import numpy as np

    from ..report.clips import worst_first

    if rows.empty:
        raise InputError(f"no episode is stored in {', '.join(map(str, args.dirs))}")
    for key, wanted in (("env", [args.env] if args.env else []), ("controller", args.controller or [])):
        shown, chosen = rows["controller_typed" if key == "controller" else "env_label"], []
        for name in wanted:
            exact = shown.eq(name) & (key == "controller")  # `bas` is not `leaderboard/bas` if both are there
            chosen.append(exact if exact.any() else rows[[key, f"{key}_label"]].eq(name).any(axis=1))
            if not chosen[-1].any():
                raise InputError(f"--{key}: {name!r} is not stored. Stored: {', '.join(shown.unique())}")
        rows = rows[np.any(chosen, axis=0)] if wanted else rows
    for key in ("seed", "episode"):
        if (number := getattr(args, key)) is not None:
            if not (rows[key] == number).any():
                span = f"{rows[key].nunique()} from {rows[key].min()} to {rows[key].max()}"
                raise InputError(f"--{key}: {number} is not stored. There are {span}")
            rows = rows[rows[key] == number]
    keys = ["env_label", "seed", "episode"]
    return rows.groupby(keys).get_group(worst_first(rows, keys)[0])


def _rebuild(stored: "load.Job") -> "Job":
    """The job, on the back end and device that it ran on, as far as this machine has them."""
    import torch
    import yaml

    from ..job import Job
    from ..plugins import ROOT

    config = yaml.safe_load((ROOT / "conf" / "job.yaml").read_bytes())
    del config["defaults"], config["hydra"]
    config |= {key: stored.config[key] for key in ("controller", "env", "seed", "episodes")}
    backend, on_gpu = stored.meta.get("backend"), stored.meta.get("device") == "cuda" and torch.cuda.is_available()
    config |= {"out": None, "record": "all", "device": "cuda" if on_gpu else "cpu"}
    try:
        return Job(config | {"backend": backend if backend in ("fused", "warp", "torch") else "auto"})
    except InputError as error:
        raise InputError(f"{stored.folder / 'config.yaml'} cannot be run again: {error}") from None


def _changes(row: "pd.Series", batch: "Batch") -> list[str]:
    """The columns that differ by more than rounding, timings aside."""
    import numpy as np

    from ..storage import hits

    def same(stored: Any, value: Any) -> bool:
        if isinstance(stored, str) or isinstance(value, str):
            return bool(stored == value)
        return bool(np.isclose(float(stored), float(value), rtol=1e-9, atol=1e-12, equal_nan=True))

    unrecorded = row["collided"] and not isinstance(row["first_hit"], str)
    now = batch.rows.drop(columns=["controller_ms", *(hits.COLUMNS if unrecorded else ())]).iloc[0]
    return [
        f"{name}: stored {row[name]}, now {value}"
        for name, value in now.items()
        if name in row and not same(row[name], value)
    ]


def _causes(job: "Job", meta: dict[str, Any]) -> str:
    """What is not as it was when the job ran."""
    from ..machine import provenance

    now = provenance(job.device) | {"code_digest": job.code_digest, "env_digest": job.env.digest}
    now |= {"device": job.device.type, "backend": job.backend}
    words = {"code_digest": "the code", "env_digest": "the scene", "backend": "the back end", "device": "the device"}
    words |= {"processor": "the processor", "versions": "a library's version"}
    causes = [f"{word} has changed" for key, word in words.items() if meta.get(key) != now[key]]
    return ", and ".join(causes) or "the controller does not repeat itself, it seems (try `safeswarm check`)"
