"""Stored jobs as they are read, and a study of several.

A *cell* is one controller setting on one scene setting. Jobs that differ only in seed, or in keys that are no setting,
fill the same cell. Nothing else is pooled.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

NEWEST_FORMAT = 1
#: The status of a job whose controller cannot fly its scene.
NOT_APPLICABLE = "not_applicable"


@dataclass
class StoredJob:
    """One stored job. Its labels are the names, followed by whatever tells it from other jobs of that name.

    `shown` is its controller's label in tables: the same, but from the typed name where the job has one.
    """

    folder: Path
    meta: dict[str, Any]
    config: dict[str, Any]
    rows: pd.DataFrame = field(repr=False)
    labels: dict[str, str] = field(default_factory=dict)  # by "controller" and "env"
    swept: dict[str, Any] = field(default_factory=dict)
    shown: str = ""

    @property
    def typed(self) -> str:
        """The controller's typed name. Older results and controllers that were passed as objects have none."""
        return str(self.meta.get("typed") or "")

    @property
    def names(self) -> dict[str, str]:
        """The `name` in the config of "controller" and of "env"."""
        return {side: self.config[side]["name"] for side in ("controller", "env")}

    @property
    def status(self) -> str:
        return self.meta["status"]

    @property
    def traits(self) -> dict[str, Any]:
        """What `job.traits` said of the controller. Older results say nothing."""
        return dict(self.meta.get("traits") or {})

    @property
    def refusal(self) -> str:
        """Why the controller cannot fly the scene, or nothing."""
        return str(self.meta.get("error") or "no reason was stored") if self.status == NOT_APPLICABLE else ""

    @property
    def cell(self) -> tuple[str, str]:
        return self.labels["env"], self.labels["controller"]


@dataclass
class Study:
    """Merged jobs.

    episodes: a row an episode. Beside the stored columns it has `controller_label` and `env_label`, which name its
        cell, `controller_typed`, which tables show, a column for each swept parameter, and `job`, an index into `jobs`.
    cells: a row a cell, also for a cell with no episodes: labels, names, swept parameters, `backend`, `requested`, the
        number of episodes asked for, `not_applicable`, the reason if the controller cannot fly the scene, and the
        controller's `outside`, `centralised` and `communicates`.
    swept: dotted keys, such as `controller.samples`, that differ among jobs with the same controller or scene name.
    metrics: the numeric columns that plugins added.
    damaged: a message for each job that could not be read.
    problems: all that a reader must be told: damage, failures, missing episodes, and copies that disagree.
    renamed: in a study from `as_typed`, the `controller_label` that each controller had before.
    """

    episodes: pd.DataFrame
    cells: pd.DataFrame
    jobs: list[StoredJob]
    swept: list[str]
    metrics: list[str]
    damaged: list[str]
    problems: list[str]
    renamed: dict[str, str] = field(default_factory=dict)

    def as_typed(self) -> "Study":
        """The same study with `controller_typed` as each `controller_label`, for tables and figures."""
        jobs = [replace(job, labels=job.labels | {"controller": job.shown}) for job in self.jobs]
        episodes = self.episodes.assign(controller_label=self.episodes["controller_typed"])
        cells = self.cells.assign(controller_label=self.cells["controller_typed"])
        starts = {f"{job.cell[1]} on {job.cell[0]}": f"{job.shown} on {job.cell[0]}" for job in self.jobs}
        any_start = re.compile("|".join(f"^{re.escape(start)}" for start in starts))
        problems = [any_start.sub(lambda match: starts[match[0]], problem) for problem in self.problems]
        renamed = self.renamed or {job.shown: job.cell[1] for job in self.jobs}
        return replace(self, episodes=episodes, cells=cells, jobs=jobs, problems=problems, renamed=renamed)

    @property
    def unfinished(self) -> list[StoredJob]:
        """The jobs that failed, were stopped or are still running."""
        return [job for job in self.jobs if job.status not in ("finished", NOT_APPLICABLE)]
