"""Read stored jobs and merge them into one table of episodes.

A *cell* is one controller setting on one scene setting. Jobs that differ only in seed, or in keys that are no setting,
fill the same cell. Nothing else is pooled.
"""

import hashlib
import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from ...core.errors import InputError
from .. import naming
from . import hits

NEWEST_FORMAT = 1
#: The status of a job whose controller cannot fly its scene.
NOT_APPLICABLE = "not_applicable"
CELL = ["env_label", "controller_label"]
EPISODE = ["seed", "episode"]

_NOT_SETTINGS = {"seed", "episodes", "out", "batch_size", "record", "device", "backend"}
_NOT_SETTINGS |= {"shard", "shards", "threads", "plugins"}
_FLAGS = ["collided", "reached", "success", "controller_failed"]
_ALWAYS = [*EPISODE, "steps", "qp_failures"]  # numbers that no row may leave empty
_NUMBERS = ["agent_safe_rate", "agent_success_rate", "min_clearance", "time_to_goal", "path_length", "control_effort"]
_NUMBERS += ["pair_distance", "controller_ms"]
_OUTCOME = [*_FLAGS, "steps", "min_clearance", "time_to_goal", "path_length"]  # what two copies must agree on
_TRAITS = {"outside": "", "centralised": False, "communicates": False}
_LONGEST_SUFFIX = 48
#: A disturbance that is off, which a label that is too long does without.
_NO_DOSE = re.compile(r"(delay|wind|gust\.speed|observation_noise|radio\.(loss|delay))=(None|[][0., ]+)")


@dataclass
class Job:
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
    jobs: list[Job]
    swept: list[str]
    metrics: list[str]
    damaged: list[str]
    problems: list[str]
    renamed: dict[str, str] = field(default_factory=dict)

    def as_typed(self) -> "Study":
        """The same study with `controller_typed` as each `controller_label`, for tables and figures."""
        jobs = [replace(job, labels=job.labels | {"controller": job.shown}) for job in self.jobs]
        episodes, cells = (
            rows.assign(controller_label=rows["controller_typed"]) for rows in (self.episodes, self.cells)
        )
        starts = {f"{job.cell[1]} on {job.cell[0]}": f"{job.shown} on {job.cell[0]}" for job in self.jobs}
        problems = [
            re.sub("|".join(f"^{re.escape(s)}" for s in starts), lambda m: starts[m[0]], p) for p in self.problems
        ]
        renamed = self.renamed or {job.shown: job.cell[1] for job in self.jobs}
        return replace(self, episodes=episodes, cells=cells, jobs=jobs, problems=problems, renamed=renamed)

    @property
    def unfinished(self) -> list[Job]:
        """The jobs that failed, were stopped or are still running."""
        return [job for job in self.jobs if job.status not in ("finished", NOT_APPLICABLE)]


class _DamagedError(Exception):
    pass


def load(dirs: Sequence[Path | str]) -> Study:
    """Merge every job in or below the given folders."""
    folders: dict[Path, Path] = {}
    for root in map(Path, dirs):
        if not root.is_dir():
            raise InputError(f"{root} is not a folder")
        # Rows and a config with no meta.json beside them are a damaged job, which must not go unseen.
        walk = ((Path(folder), set(files)) for folder, _, files in os.walk(root))
        found = sorted(
            folder for folder, files in walk if "meta.json" in files or {"episodes.csv", "config.yaml"} <= files
        )
        if not found:
            raise InputError(f"no results in or below {root}: a job is a folder that holds meta.json")
        for folder in found:
            folders.setdefault(folder.resolve(), folder)
    return load_jobs(folders.values())


def load_jobs(job_folders: Iterable[Path | str]) -> Study:
    """Merge exactly these jobs. A damaged one is left out and named in `damaged`; if none is left, that is an error."""
    jobs, damaged = [], []
    for folder in job_folders:
        try:
            jobs.append(_read_job(Path(folder)))
        except _DamagedError as error:
            damaged.append(str(error))
    if not jobs:
        raise InputError("\n".join(damaged) or "no jobs were given")
    return merge(jobs, damaged)


def merge(jobs: list[Job], damaged: Sequence[str] = ()) -> Study:
    """Label these jobs and pool them. A cell that any job refused has no episodes, or it could choose its own."""
    swept = _label(jobs, "controller") + _label(jobs, "env")
    _show(jobs)
    refused = {job.cell for job in jobs if job.refusal}
    for job in jobs:
        job.rows = no_rows() if job.cell in refused else job.rows
    episodes, conflicts = _merge(jobs, swept)
    cells, holes = _cells(jobs, episodes, swept)
    known = {"controller", "env", "job", *CELL, *_FLAGS, *_ALWAYS, *_NUMBERS, *hits.COLUMNS, *swept}
    metrics = [name for name in episodes.select_dtypes(["number", "bool"]) if name not in known]
    return Study(episodes, cells, jobs, swept, metrics, list(damaged), [*damaged, *holes, *conflicts])


def _read_job(folder: Path) -> Job:
    path = folder / "meta.json"
    try:
        meta = json.loads(path.read_text(encoding="utf-8"))
        if meta["format_version"] > NEWEST_FORMAT:
            raise InputError(
                f"{path} has format version {meta['format_version']}, and this safeswarm reads up to {NEWEST_FORMAT}: "
                "upgrade safeswarm"
            )
        if meta["status"] not in ("finished", "failed", "running", NOT_APPLICABLE):
            raise ValueError(f"unknown status {meta['status']!r}")
        meta["traits"] = dict(meta.get("traits") or {})
        path = folder / "config.yaml"
        config = yaml.load(path.read_text(encoding="utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        for side in ("controller", "env"):
            config[side]["name"] = str(config[side]["name"])
        for key in ("seed", "episodes"):
            config[key] = int(config[key])
        path = folder / "episodes.csv"
        checksum = dict(meta.get("sha256") or {}).get(path.name) if meta["status"] != "running" else None
        if checksum and hashlib.sha256(path.read_bytes()).hexdigest() != checksum:
            raise ValueError("it does not match the checksum in meta.json")
        stored = path.exists() or meta["status"] == "finished"
        return Job(folder, meta, config, _read_rows(path) if stored else no_rows())
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, yaml.YAMLError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise _DamagedError(f"{path} is damaged, so its job is left out: {reason}") from error


def no_rows() -> pd.DataFrame:
    """An episode table with its columns alone."""
    kinds = dict.fromkeys(_ALWAYS, int) | dict.fromkeys(_FLAGS, bool) | dict.fromkeys(_NUMBERS, float)
    return hits.with_hits(pd.DataFrame({name: np.empty(0, kind) for name, kind in kinds.items()}))


def _read_rows(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path, usecols=lambda name: name not in ("controller", "env"))
    if missing := [name for name in _FLAGS + _ALWAYS + _NUMBERS if name not in rows]:
        raise ValueError(f"it lacks the columns {', '.join(missing)}")
    if rows.empty:
        return no_rows()
    for names, kinds in ((_FLAGS, "b"), (_ALWAYS, "iuf"), (_NUMBERS, "iuf")):
        for name in names:
            if rows[name].dtype.kind not in kinds or (name in _ALWAYS and rows[name].isna().any()):
                raise ValueError(f"column {name} has a missing or unreadable value")
    return hits.with_hits(rows)


def _flatten(value: Any, key: str) -> dict[str, Any]:
    """Dotted keys for nested mappings and lists of mappings. Any other list is one value, as text."""
    if isinstance(value, list) and all(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        return {k: v for name, item in value.items() for k, v in _flatten(item, f"{key}.{name}").items()}
    if isinstance(value, list) or value != value:  # NaN would differ from itself
        return {key: json.dumps(value, default=str, sort_keys=True)}
    return {key: value}


def _settings(job: Job, side: str) -> dict[str, Any]:
    own = {key: value for key, value in job.config[side].items() if key not in ("name", "search")}
    settings = _flatten(own, side)
    if side == "controller":
        for key in job.config.keys() - _NOT_SETTINGS - {"controller", "env"}:
            settings |= _flatten(job.config[key], key)
    return settings


def _label(jobs: list[Job], side: str) -> list[str]:
    """Fill in each job's label and swept values for "controller" or "env". Returns the swept keys."""
    digest_key, word = ("code_digest", "code") if side == "controller" else ("env_digest", "content")
    by_name = defaultdict(list)
    for job in jobs:
        by_name[job.config[side]["name"]].append((job, _settings(job, side)))
    taken = set(by_name)
    swept: dict[str, None] = {}
    for name, members in by_name.items():
        every_key = sorted({key for _, settings in members for key in settings})
        keys = [key for key in every_key if len({settings.get(key) for _, settings in members}) > 1]
        swept |= dict.fromkeys(keys)
        variants = defaultdict(list)
        for job, settings in members:
            variants[tuple(settings.get(key) for key in keys)].append(job)
        for number, values in enumerate(sorted(variants, key=lambda values: [*map(sort_key, values)]), 1):
            parts = [f"{key.removeprefix(side + '.')}={value}" for key, value in zip(keys, values, strict=True)]
            if len(", ".join(parts)) > _LONGEST_SUFFIX:
                parts = [part for part in parts if side != "env" or not _NO_DOSE.fullmatch(part)] or ["undisturbed"]
            if len(", ".join(parts)) > _LONGEST_SUFFIX:
                parts = [f"setting {number}"]
            # A job that failed early may have no digest. It has no rows either, so it joins its nearest kin.
            digests = {id(job): str(job.meta.get(digest_key) or "") for job in variants[values]}
            known = sorted({digests[id(job)] for job in variants[values] if digests[id(job)] or len(job.rows)}) or [""]
            labels = {}
            for digest in known:
                suffix = ", ".join(parts + [f"{word} {digest[:6] or 'unknown'}"] * (len(known) > 1))
                label = f"{name} ({suffix})" if suffix else name
                while suffix and label in taken:
                    label += "'"
                taken.add(label)
                labels[digest] = label
            for job in variants[values]:
                job.labels[side] = labels.get(digests[id(job)], labels[known[0]])
    for members in by_name.values():
        for job, settings in members:
            job.swept |= {key: settings.get(key) for key in swept}
    return list(swept)


def _show(jobs: list[Job]) -> None:
    """Fill in `shown`. Each controller label takes its shortest typed name, and `_label` parts those that share one."""
    kin = defaultdict(list)
    for job in jobs:
        kin[job.cell[1]].append(job)
    stand_ins = []
    for label, members in kin.items():
        names = [label if naming.is_titled(job.typed) else job.typed for job in members if job.typed]
        job = max(members, key=lambda job: (len(job.rows), bool(job.meta.get("code_digest"))))
        own = job.config["controller"]
        own = own | {"name": min(names, key=len, default=label), "stored_name": own["name"]}
        stand_ins.append(Job(job.folder, job.meta, job.config | {"controller": own}, job.rows))
    _label(stand_ins, "controller")
    for members, stand_in in zip(kin.values(), stand_ins, strict=True):
        for job in members:
            job.shown = stand_in.labels["controller"]


def sort_key(value: Any) -> tuple[int, float, str]:
    """Orders a parameter's values: numbers by size, then the rest as text."""
    return (0, value, "") if isinstance(value, int | float) else (1, 0, str(value))


def _identity(job: Job) -> dict[str, Any]:
    names = {side: job.config[side]["name"] for side in ("controller", "env")}
    return names | dict(zip(CELL, job.cell, strict=True)) | {"controller_typed": job.shown} | job.swept


def _merge(jobs: list[Job], swept: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """All rows, each episode once. Of two copies the first is kept."""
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


def _cells(jobs: list[Job], episodes: pd.DataFrame, swept: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The cells in reading order, and a message for each hole in them."""
    stored = episodes.groupby([*CELL, "seed"]).size().to_dict()
    members = defaultdict(list)
    for job in jobs:
        members[job.cell].append(job)

    def place(cell: tuple[str, str]) -> list[Any]:
        job = members[cell][0]
        return [
            (job.config[side]["name"], [sort_key(job.swept[key]) for key in swept if key.startswith(side)], label)
            for side, label in zip(("env", "controller"), cell, strict=True)
        ]

    cells, holes = [], []
    for cell in sorted(members, key=place):
        where = f"{cell[1]} on {cell[0]}"
        requested: dict[int, int] = {}
        refusal = next((job.refusal for job in members[cell] if job.refusal), "")
        for job in () if refusal else members[cell]:
            seed = job.config["seed"]
            requested[seed] = max(requested.get(seed, 0), job.config["episodes"], stored.get((*cell, seed), 0))
            if job.status == "failed":
                reason = (str(job.meta.get("error") or "").strip() or "no reason was stored").splitlines()[-1]
                holes.append(f"{where} failed: {reason} ({job.folder})")
            elif job.status == "running":
                holes.append(f"{where} was stopped or is still running ({job.folder})")
        for seed, count in sorted(requested.items()):
            if missing := count - stored.get((*cell, seed), 0):
                holes.append(f"{where}, seed {seed}: {missing} of {count} episodes are missing")
        ran = {(job.meta.get("backend"), job.meta.get("device")) for job in members[cell] if len(job.rows)}
        backend = "+".join(sorted(f"{backend}/{device}" for backend, device in ran))
        facts = {"backend": backend, "requested": sum(requested.values()), "not_applicable": refusal}
        for key, default in _TRAITS.items():
            facts[key] = next((job.traits[key] for job in members[cell] if job.traits.get(key)), default)
        cells.append(_identity(members[cell][0]) | facts)
    return pd.DataFrame(cells), holes
