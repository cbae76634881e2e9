"""The entrants' episodes as the package ships them: BOARD.csv.gz, and BOARD.json.gz, which says what flew where."""

import gzip
import hashlib
import io
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...envs import InputError
from ..job import Job
from ..storage.columns import COUNTS, FLAGS, no_rows, with_hits
from ..storage.files import write_atomically
from ..storage.labels import grouped
from ..storage.study import StoredJob
from . import suite as suites
from .suite import Suite

FORFEITED = "forfeited"  # the status of a case whose refusal counts as a failed episode
_COLUMNS = ["controller", "env", *no_rows().columns, "guard_interventions"]
_ABOUT_A_CELL = ("status", "error", "traits", "backend", "device", "typed")


def as_cell(job: StoredJob, controller: str, episodes: int, typed: str) -> StoredJob:
    """A job under these names, cut to its first episodes, and without the settings that would tell its cases apart."""
    sides = {"controller": {"name": controller}, "env": {"name": job.names["env"]}}
    config = sides | {"seed": job.config["seed"], "episodes": min(episodes, job.config["episodes"])}
    meta = job.meta | {"code_digest": "", "env_digest": "", "typed": typed}
    return StoredJob(job.folder, meta, config, job.rows[job.rows["episode"] < episodes])


def with_forfeits(cells: Sequence[StoredJob], jobs: Sequence[Job]) -> list[StoredJob]:
    """One controller's stored cases, each of which it has not finished as a failed episode.

    Otherwise it could shed those that it would lose. A refusal stands only if it is of all a scene's cases of a model.
    """
    models = {(job.labels[1], job.options.seed): type(job.env.template.model) for job in jobs}

    def kind(case: StoredJob) -> tuple[str, type]:
        return case.names["env"], models[case.names["env"], case.config["seed"]]

    accepted = {kind(case) for case in cells if not case.refusal}
    return [_forfeited(case) if case.status != "finished" and kind(case) in accepted else case for case in cells]


def _forfeited(case: StoredJob) -> StoredJob:
    row = dict.fromkeys(COUNTS, 0) | dict.fromkeys(FLAGS, False) | {"seed": case.config["seed"]}
    rows = with_hits(pd.DataFrame([row]).reindex(columns=no_rows().columns))
    return replace(case, rows=rows, meta=case.meta | {"status": FORFEITED} if case.refusal else case.meta)


@dataclass
class Published:
    """A suite's shipped episodes on one track."""

    jobs: list[StoredJob]  # one for each entrant and scene
    tuning: dict[str, str]  # each entrant's budget, or nothing
    fingerprints: dict[str, Any]  # by the label of a leg
    kept: list[str]  # the entrants that flew before the last change to their code

    def beside(self, entry: Sequence[StoredJob]) -> list[StoredJob]:
        """The rivals on the episodes that these jobs flew. Their compute times are left out, as another machine's."""
        rivals = []
        for scene, own in grouped(entry, lambda job: job.names["env"]).items():
            flown = pd.concat(job.rows[["seed", "episode"]] for job in own)
            for job in (job for job in self.jobs if job.names["env"] == scene):
                rivals.append(replace(job, rows=job.rows.merge(flown).assign(controller_ms=np.nan)))
        return rivals


def write(suite: Suite, published: Published) -> None:
    """Ship jobs that `as_cell` has named. A scene on which any refusal of an entrant stands counts as refused."""
    tables, cells = [], []
    for jobs in grouped(published.jobs, lambda job: tuple(job.names.values())).values():
        first = min(jobs, key=lambda job: (not job.refusal, job.status != "finished"))
        cells.append(first.names | {key: first.meta.get(key) for key in _ABOUT_A_CELL})
        tables += [job.rows.assign(**job.names) for job in jobs if not first.refusal]
    table = pd.concat(tables).filter(_COLUMNS)
    text = table.to_csv(index=False, float_format="%.4g", lineterminator="\n").encode()
    about = {"version": suite.version, "seed": suite.seed, "sha256": hashlib.sha256(text).hexdigest()}
    about |= vars(published) | {"cells": cells}
    del about["jobs"]
    for path, content in zip(paths(suite), (text, json.dumps(about, indent=1).encode()), strict=True):
        write_atomically(path, gzip.compress(content, mtime=0))


def read(suite: Suite) -> Published:
    """What `write` wrote for this version of the suite."""
    files = paths(suite)
    try:
        text, content = (gzip.decompress(path.read_bytes()) for path in files)
        about = json.loads(content)
        if hashlib.sha256(text).hexdigest() != about["sha256"]:
            raise ValueError(f"{files[0]} does not match its checksum")
        if (about["version"], about["seed"]) != (suite.version, suite.seed):
            raise ValueError(f"they are of version {about['version']} and seed {about['seed']}")
    except (OSError, EOFError, zlib.error, ValueError, KeyError) as error:
        advice = f"install safeswarm again, or in a checkout run `{suite.command}`"
        raise InputError(f"the published episodes of {suite} cannot be used ({error}): {advice}") from None
    rows = with_hits(pd.read_csv(io.BytesIO(text)))
    groups = dict(iter(rows.groupby(["controller", "env"])))
    jobs = [_job(cell, groups.get((cell["controller"], cell["env"]), rows[:0]), suite) for cell in about["cells"]]
    return Published(jobs, about["tuning"], about["fingerprints"], about.get("kept", []))


def _job(cell: Mapping[str, Any], rows: pd.DataFrame, suite: Suite) -> StoredJob:
    config = {side: {"name": cell[side]} for side in ("controller", "env")} | {"seed": suite.seed, "episodes": 0}
    return StoredJob(paths(suite)[0], dict(cell), config, rows.drop(columns=["controller", "env"]))


def paths(suite: Suite) -> list[Path]:
    """Of the table, and of what describes it."""
    return [suites.FOLDER / f"{suite.board}.{kind}.gz" for kind in ("csv", "json")]
