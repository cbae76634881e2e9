"""Pools stored jobs into cells and one table of episodes, and names every hole and conflict."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .columns import CELL, COUNTS, EPISODE, FLAGS, HIT, MEASURES, no_rows
from .labels import grouped, label, sort_key
from .study import StoredJob, Study

_OUTCOME = [*FLAGS, "steps", "min_clearance", "time_to_goal", "path_length"]  # what two copies must agree on
_TRAITS = {"outside": "", "centralised": False, "communicates": False}


def merge(jobs: list[StoredJob], damaged: Sequence[str] = ()) -> Study:
    """Label these jobs and pool them. A cell that any job refused has no episodes, or it could choose its own."""
    swept = label(jobs)
    refused = {job.cell for job in jobs if job.refusal}
    for job in jobs:
        job.rows = no_rows() if job.cell in refused else job.rows
    episodes, conflicts = _episodes(jobs, swept)
    stored = Counter(episodes.groupby([*CELL, "seed"]).size().to_dict())
    cells, holes = [], list[str]()
    for members in sorted(grouped(jobs, lambda job: job.cell).values(), key=lambda members: _place(members[0])):
        requested: dict[int, int] = {}
        if members[0].cell not in refused:
            requested = _requested(members, stored)
            holes += _holes(members, requested, stored)
        cells.append(_cell(members, sum(requested.values())))
    known = {"controller", "env", "job", *CELL, *FLAGS, *COUNTS, *MEASURES, *HIT, *swept}
    metrics = [name for name in episodes.select_dtypes(["number", "bool"]) if name not in known]
    return Study(episodes, pd.DataFrame(cells), jobs, swept, metrics, list(damaged), [*damaged, *holes, *conflicts])


def _identity(job: StoredJob) -> dict[str, Any]:
    return job.names | dict(zip(CELL, job.cell, strict=True)) | {"controller_typed": job.shown} | job.swept


def _episodes(jobs: list[StoredJob], swept: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """All rows, each episode once, and a message for copies that disagree. Of two copies the first is kept."""
    tables = [job.rows.assign(job=index) for index, job in enumerate(jobs) if len(job.rows)]
    rows = pd.concat(tables or [no_rows().assign(job=0)], ignore_index=True)
    identity = pd.DataFrame(map(_identity, jobs), columns=["controller", "env", *CELL, "controller_typed", *swept])
    rows = rows.drop(columns=identity.columns, errors="ignore")
    rows = pd.concat([identity.iloc[rows["job"]].reset_index(drop=True), rows], axis=1)
    first = rows.index.to_series().groupby([rows[key] for key in CELL + EPISODE]).transform("min").to_numpy(int)
    outcome = rows[_OUTCOME].to_numpy(float)
    differs = ~np.isclose(outcome, outcome[first], rtol=1e-6, atol=1e-9, equal_nan=True).all(1)
    owner = rows["job"].to_numpy()
    conflicts = [
        f"{jobs[kept].folder} and {jobs[other].folder} hold the same episodes, and disagree on {count} of them: "
        "the first copy is counted"
        for (kept, other), count in Counter(zip(owner[first][differs], owner[differs], strict=True)).items()
    ]
    return rows[first == rows.index].sort_values(CELL + EPISODE, ignore_index=True), conflicts


def _place(job: StoredJob) -> list[Any]:
    """Orders cells for reading: by scene and then controller, each by its name and then its swept values."""
    return [
        (job.names[side], [sort_key(v) for key, v in job.swept.items() if key.startswith(side)], job.labels[side])
        for side in ("env", "controller")
    ]


def _requested(members: list[StoredJob], stored: Counter) -> dict[int, int]:
    """By seed, the episodes that a cell should hold. `stored` counts those that are there, by cell and seed."""
    return {
        seed: max(stored[*members[0].cell, seed], *(job.config["episodes"] for job in jobs))
        for seed, jobs in grouped(members, lambda job: job.config["seed"]).items()
    }


def _holes(members: list[StoredJob], requested: dict[int, int], stored: Counter) -> Iterator[str]:
    scene, controller = members[0].cell
    for job in members:
        if job.status == "failed":
            reason = (str(job.meta.get("error") or "").strip() or "no reason was stored").splitlines()[-1]
            yield f"{controller} on {scene} failed: {reason} ({job.folder})"
        elif job.status == "running":
            yield f"{controller} on {scene} was stopped or is still running ({job.folder})"
    for seed, count in sorted(requested.items()):
        if missing := count - stored[scene, controller, seed]:
            yield f"{controller} on {scene}, seed {seed}: {missing} of {count} episodes are missing"


def _cell(members: list[StoredJob], requested: int) -> dict[str, Any]:
    """A row of `Study.cells`."""
    ran = {f"{job.meta.get('backend')}/{job.meta.get('device')}" for job in members if len(job.rows)}
    row = _identity(members[0]) | {"backend": "+".join(sorted(ran)), "requested": requested}
    row["not_applicable"] = next((job.refusal for job in members if job.refusal), "")
    for key, default in _TRAITS.items():
        row[key] = next((job.traits[key] for job in members if job.traits.get(key)), default)
    return row
