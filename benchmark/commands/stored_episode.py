"""Picks a stored episode, and flies it again from its config, for `replay` and `export`."""

import argparse
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml

from ...core.errors import InputError
from .. import plugins
from ..episodes import Batch
from ..job import Job
from ..report.clips import worst_first
from ..report.formats import printable
from ..runner import batches
from ..storage.columns import HIT
from ..storage.study import StoredJob

#: The keys of meta.json that may explain another flight, in words.
_CIRCUMSTANCES = {"code_digest": "the code", "env_digest": "the scene", "backend": "the back end"}
_CIRCUMSTANCES |= {"device": "the device", "processor": "the processor", "versions": "a library's version"}


def choose(rows: pd.DataFrame, args: argparse.Namespace) -> pd.DataFrame:
    """Each controller's row of the worst matching episode."""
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


def rebuild(stored: StoredJob) -> Job:
    """The job, on the back end and device that it ran on, as far as this machine has them."""
    config = yaml.safe_load((plugins.ROOT / "conf" / "job.yaml").read_bytes())
    del config["defaults"], config["hydra"]
    config |= {key: stored.config[key] for key in ("controller", "env", "seed", "episodes")}
    backend, on_gpu = stored.meta.get("backend"), stored.meta.get("device") == "cuda" and torch.cuda.is_available()
    config |= {"out": None, "record": "all", "device": "cuda" if on_gpu else "cpu"}
    try:
        return Job(config | {"backend": backend if backend in ("fused", "warp", "torch") else "auto"})
    except InputError as error:
        raise InputError(f"{stored.folder / 'config.yaml'} cannot be run again: {error}") from None


def fly_again(job: Job, row: pd.Series, meta: dict[str, Any]) -> tuple[Batch, bool]:
    """A row's episode with its recording, and whether it differs from that row. It prints which."""
    [batch] = batches(job, [int(row["episode"])])
    label, changes = row["controller_typed"], _changes(row, batch)
    if changes:
        print(printable(f"  {label} DIFFERS from its stored row, as {_causes(job, meta)}:"))
        print(*(printable(f"    {change}") for change in changes), sep="\n")
    else:
        print(printable(f"  {label} matches its stored row: {outcome(row)}, clearance {row['min_clearance']:.3g} m"))
    return batch, bool(changes)


def outcome(row: pd.Series) -> str:
    """How an episode ended, as a verb."""
    return "collided" if row["collided"] else "succeeded" if row["success"] else "did not arrive"


def _changes(row: pd.Series, batch: Batch) -> list[str]:
    """The columns that differ by more than rounding, timings aside."""

    def same(stored: Any, value: Any) -> bool:
        if isinstance(stored, str) or isinstance(value, str):
            return bool(stored == value)
        return bool(np.isclose(float(stored), float(value), rtol=1e-9, atol=1e-12, equal_nan=True))

    unrecorded = row["collided"] and not isinstance(row["first_hit"], str)
    now = batch.rows.drop(columns=["controller_ms", *(HIT if unrecorded else ())]).iloc[0]
    return [
        f"{name}: stored {row[name]}, now {value}"
        for name, value in now.items()
        if name in row and not same(row[name], value)
    ]


def _causes(job: Job, meta: dict[str, Any]) -> str:
    """What is not as it was when the job ran."""
    now = job.about()
    causes = [f"{word} has changed" for key, word in _CIRCUMSTANCES.items() if meta.get(key) != now[key]]
    return ", and ".join(causes) or "the controller does not repeat itself, it seems (try `safeswarm check`)"
