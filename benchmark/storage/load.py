"""Finds stored jobs, and reads them."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
import yaml

from ...core.errors import InputError
from .columns import COUNTS, FLAGS, MEASURES, no_rows, with_hits
from .merge import merge
from .study import NEWEST_FORMAT, NOT_APPLICABLE, StoredJob, Study


class _DamagedError(Exception):
    pass


def load(dirs: Sequence[Path | str]) -> Study:
    """Merge every job in or below the given folders."""
    folders: dict[Path, Path] = {}
    for root in map(Path, dirs):
        if not root.is_dir():
            raise InputError(f"{root} is not a folder")
        found = sorted(Path(folder) for folder, _, files in os.walk(root) if _is_job(files))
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


def _is_job(files: Sequence[str]) -> bool:
    """Rows and a config with no meta.json beside them are a damaged job, which must not go unseen."""
    return "meta.json" in files or ("episodes.csv" in files and "config.yaml" in files)


def _read_job(folder: Path) -> StoredJob:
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
        return StoredJob(folder, meta, config, _read_rows(path) if stored else no_rows())
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, yaml.YAMLError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise _DamagedError(f"{path} is damaged, so its job is left out: {reason}") from error


def _read_rows(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path, usecols=lambda name: name not in ("controller", "env"))
    if missing := [name for name in FLAGS + COUNTS + MEASURES if name not in rows]:
        raise ValueError(f"it lacks the columns {', '.join(missing)}")
    if rows.empty:
        return no_rows()
    for names, kinds in ((FLAGS, "b"), (COUNTS, "iuf"), (MEASURES, "iuf")):
        for name in names:
            if rows[name].dtype.kind not in kinds or (name in COUNTS and rows[name].isna().any()):
                raise ValueError(f"column {name} has a missing or unreadable value")
    return with_hits(rows)
