"""The entrants' episodes as the package ships them: NAME.csv.gz, and NAME.json.gz, which says what flew where."""

import gzip
import hashlib
import io
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...envs import InputError
from ..storage.columns import no_rows, with_hits
from ..storage.files import write_atomically
from ..storage.study import StoredJob
from . import suite as suites
from .suite import Suite

#: The controller's time is left out, as it belongs to one machine.
_COLUMNS = ["controller", "env", *no_rows().columns.drop(["seed", "controller_ms"])]


def as_cell(job: StoredJob, controller: str, episodes: int, typed: str = "") -> StoredJob:
    """A job under these names, cut to its first episodes, and without the settings that would lengthen its labels."""
    sides = {"controller": {"name": controller}, "env": {"name": job.names["env"]}}
    config = sides | {"seed": job.config["seed"], "episodes": min(episodes, job.config["episodes"])}
    meta = job.meta | {"code_digest": "", "env_digest": "", "typed": typed or job.typed}
    return StoredJob(job.folder, meta, config, job.rows[job.rows["episode"] < episodes])


@dataclass
class Published:
    """A suite's shipped episodes."""

    jobs: list[StoredJob]
    tuning: dict[str, str]  # each entrant's budget, or nothing
    fingerprints: dict[str, Any]  # by scene


def write(suite: Suite, jobs: Sequence[StoredJob], tuning: Mapping[str, str], fingerprints: Mapping[str, Any]) -> None:
    """Ship these jobs, which `as_cell` has named."""
    tables, cells = [], []
    for job in jobs:
        cells.append(job.names | {key: job.meta.get(key) for key in ("status", "error", "traits", "backend", "device")})
        if len(job.rows):
            tables.append(job.rows.assign(**job.names)[_COLUMNS])
    text = pd.concat(tables).to_csv(index=False, float_format="%.4g", lineterminator="\n").encode()
    about = {"version": suite.version, "seed": suite.seed, "sha256": hashlib.sha256(text).hexdigest()}
    about |= {"cells": cells, "tuning": tuning, "fingerprints": fingerprints}
    for path, content in zip(_paths(suite), (text, json.dumps(about, indent=1).encode()), strict=True):
        write_atomically(path, gzip.compress(content, mtime=0))


def read(suite: Suite) -> Published:
    """What `write` wrote for this version of the suite."""
    paths, advice = _paths(suite), f"install safeswarm again, or in a checkout run `make {suite.results}`"
    try:
        text, content = (gzip.decompress(path.read_bytes()) for path in paths)
        about = json.loads(content)
        if hashlib.sha256(text).hexdigest() != about["sha256"]:
            raise ValueError(f"{paths[0]} does not match its checksum")
        if (about["version"], about["seed"]) != (suite.version, suite.seed):
            raise ValueError(f"they are of version {about['version']} and seed {about['seed']}")
    except (OSError, EOFError, zlib.error, ValueError, KeyError) as error:
        raise InputError(f"the published episodes of {suite} cannot be used ({error}): {advice}") from None
    rows = with_hits(pd.read_csv(io.BytesIO(text))).assign(seed=suite.seed, controller_ms=np.nan)
    groups, jobs = dict(iter(rows.groupby(["controller", "env"]))), []
    for cell in about["cells"]:
        own = groups.get((cell["controller"], cell["env"]), rows.iloc[:0]).drop(columns=["controller", "env"])
        config = {side: {"name": cell[side]} for side in ("controller", "env")}
        entrant = suite.entrants.get(cell["controller"])
        meta = cell | {"typed": entrant.typed if entrant else ""}
        jobs.append(StoredJob(paths[0], meta, config | {"seed": suite.seed, "episodes": len(own)}, own))
    return Published(jobs, about["tuning"], about["fingerprints"])


def _paths(suite: Suite) -> list[Path]:
    return [suites.FOLDER / f"{suite.name}.{kind}.gz" for kind in ("csv", "json")]
