"""A job's folder. Every write is atomic, so a job that is stopped at any moment goes on from its last batch.

Batches land in `chunks/`. When the job ends they are merged into episodes.csv and trajectories.npz, and removed.
"""

import contextlib
import hashlib
import io
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from filelock import Timeout

from ...core import locks, signals
from ...envs import InputError
from .. import machine
from ..episodes import Batch
from ..job import Job, traits
from . import recording
from .hits import with_hits
from .load import NEWEST_FORMAT, NOT_APPLICABLE

# Before 3.1, pandas reads a number's last digit exactly only when asked to.
_EXACT: Any = {"float_precision": "round_trip"} if [*map(int, pd.__version__.split(".")[:2])] < [3, 1] else {}


def write_atomically(path: Path, content: bytes) -> None:
    """Afterwards `path` holds either all of `content` or what it held before. After a signal, the latter."""
    signals.check()
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
        _sync(path.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    """Windows replaces no file that is open, as in a report or a virus scanner, so give its reader five seconds."""
    for _ in range(100):
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(0.05)
    source.replace(target)


def _sync(folder: Path) -> None:
    """Make a rename outlast a power cut, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def table(job: Job, rows: list[pd.DataFrame]) -> pd.DataFrame:
    """The episode table from batches' rows: labelled, in order, and each episode once."""
    merged = pd.concat(map(with_hits, rows)).drop_duplicates("episode").sort_values("episode", ignore_index=True)
    # Rows that were read back are float64. Fresh ones must be too, or a resumed job would hold other digits.
    for name in merged.select_dtypes(["float16", "float32"]):
        merged[name] = merged[name].astype(float)
    merged.insert(0, "controller", job.labels[0])
    merged.insert(1, "env", job.labels[1])
    return merged


@contextlib.contextmanager
def opened(job: Job) -> Iterator["Store"]:
    """The job's store, held against other launches."""
    job.folder.mkdir(parents=True, exist_ok=True)
    with locks.alone(job.folder / ".lock", job.folder):
        yield Store(job)


def announce(job: Job) -> None:
    """Give a job that has not begun its folder, so that a report shows the hole if it never does."""
    job.folder.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(Timeout), locks.held(job.folder / ".lock", wait=False):
        if not any(job.folder.glob("[!.]*")):
            Store(job).begin()


def withdraw(folder: Path) -> bool:
    """Take back the announcement of a job that has not begun. Returns whether there was one."""
    with contextlib.suppress(Timeout, ValueError, KeyError), locks.held(folder / ".lock", wait=False):
        bare = {path.name for path in folder.glob("[!.]*")} == {"meta.json", "config.yaml"}
        if bare and json.loads((folder / "meta.json").read_bytes())["status"] != NOT_APPLICABLE:
            (folder / "meta.json").unlink()
            (folder / "config.yaml").unlink()
            return True
    return False


def complaint(folder: Path) -> str | None:
    """Why the job in this folder is not finished. None if it is, or if another launch is at work on it."""
    try:
        with locks.held(folder / ".lock", wait=False):
            meta = json.loads((folder / "meta.json").read_bytes())
            done = meta["status"] in ("finished", NOT_APPLICABLE)
            return None if done else meta.get("error", "it was stopped or did not start")
    except Timeout:
        return None
    except (OSError, ValueError, KeyError, TypeError):
        return "its meta.json is missing or damaged"


class Store:
    """What a job has done so far. Use it through `opened`."""

    def __init__(self, job: Job) -> None:
        self.job, self.folder = job, job.folder
        self.rows: list[pd.DataFrame] = []
        self._recorded: set[int] = set()
        self._meta: dict[str, Any] = {"simulate_seconds": 0.0, "merged": [], "sha256": {}, "episodes": 0}
        with self._reading("meta.json") as path:
            if path.exists():
                self._meta |= json.loads(path.read_bytes())
            self._seconds, checksums = float(self._meta["simulate_seconds"]), dict(self._meta["sha256"])
        with self._reading("config.yaml") as path:
            if path.exists() and not {"controller", "env", "seed", "episodes"} <= set(
                yaml.safe_load(path.read_bytes())
            ):
                raise ValueError("it lacks keys")
        for name, digest in checksums.items():
            with self._reading(name) as path:
                if path.exists() and hashlib.sha256(path.read_bytes()).hexdigest() != digest:
                    raise ValueError("it is not as it was written")
        with self._reading("episodes.csv") as path:
            if path.exists():
                rows = pd.read_csv(path, **_EXACT).drop(columns=["controller", "env"])
                self.rows.append(rows.astype({"episode": int, "controller_failed": bool, "qp_failures": int}))
        for name in self._archives():
            with self._reading(name) as path, path.open("rb") as file, np.load(file) as archive:
                self._recorded |= set(archive["episode"].tolist())
                if "seconds" in archive:
                    self.rows.append(pd.DataFrame({k[5:]: archive[k] for k in archive if k.startswith("rows/")}))
                    self._seconds += 0 if name in self._meta["merged"] else float(archive["seconds"])

    @property
    def finished(self) -> bool:
        """Whether the final files are all there, and nothing else, under the name now typed."""
        files = all((self.folder / name).exists() for name in ("config.yaml", "episodes.csv", "trajectories.npz"))
        done = self._meta.get("status") == "finished" and self._meta["episodes"] >= self.job.options.episodes
        named = self.job.typed in ("", self._meta.get("typed"))  # the file that held its settings may have moved
        return done and files and named and not (self.folder / "chunks").exists()

    def missing(self) -> list[int]:
        """The job's episodes that lack a row, or a recording that is asked for."""
        done = {episode for rows in self.rows for episode in rows["episode"].tolist()}
        missing = [e for e in self.job.episodes if e not in done or (self.job.records(e) and e not in self._recorded)]
        # Even a trajectories.npz with no episode in it takes its shapes from a flight.
        return missing if missing or self._archives() else list(self.job.episodes[:1])

    def begin(self) -> None:
        """Mark the job as running. It now asks for `episodes`, or for as many as it already holds."""
        held = [int(rows["episode"].max()) + 1 for rows in self.rows]
        self._meta["episodes"] = max([self.job.options.episodes, *held])
        config = self.job.config | {"episodes": self._meta["episodes"]}
        write_atomically(
            self.folder / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True).encode()
        )
        self._write_meta("running")

    def add(self, batch: Batch) -> None:
        """Keep a finished batch."""
        columns = {f"rows/{name}": column.to_numpy() for name, column in batch.rows.items()}
        columns["rows/first_hit"] = np.array(
            [name if isinstance(name, str) else "" for name in batch.rows["first_hit"]]
        )
        (self.folder / "chunks").mkdir(exist_ok=True)
        content = _pack(batch.recording | columns | {"seconds": np.array(batch.seconds)})
        write_atomically(
            self.folder / "chunks" / f"{batch.rows['episode'].iloc[0]}-{uuid.uuid4().hex[:8]}.npz", content
        )
        self.rows.append(batch.rows)
        self._seconds += batch.seconds

    def end(self, **failure: str) -> None:
        """Merge the chunks into the final files. With an `error`, mark the job as failed."""
        if failure:  # first, as what stopped the job may stop the merge too
            self._write_meta("failed", **failure)
        names = self._archives()
        if self.rows and names:
            recordings = []
            for name in names:
                with self._reading(name) as path, path.open("rb") as file, np.load(file) as archive:
                    recordings.append({k: archive[k] for k in archive if k != "seconds" and not k.startswith("rows/")})
            rows = table(self.job, self.rows)
            for column, label in zip(("controller", "env"), self.job.labels, strict=True):
                # A spreadsheet would run such a label as a formula.
                rows[column] = f"'{label}" if label.startswith(tuple("=+-@'\t\r")) else label
            files = {
                "episodes.csv": rows.to_csv(index=False).encode(),
                "trajectories.npz": _pack(recording.join(recordings)),
            }
            self._meta["sha256"] = {}
            self._write_meta("failed" if failure else "running", **failure)
            for name, content in files.items():
                write_atomically(self.folder / name, content)
            self._meta["sha256"] = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        self._meta |= {"simulate_seconds": self._seconds, "merged": [n for n in names if n.startswith("chunks")]}
        self._write_meta("failed" if failure else "finished", **failure)
        shutil.rmtree(self.folder / "chunks", ignore_errors=True)

    def refuse(self, reason: str) -> None:
        """Mark the job as one that its controller cannot fly."""
        self._write_meta(NOT_APPLICABLE, error=reason)

    def _archives(self) -> list[str]:
        paths = [*self.folder.glob("trajectories.npz"), *sorted(self.folder.glob("chunks/[!.]*.npz"))]
        return [path.relative_to(self.folder).as_posix() for path in paths]

    def _write_meta(self, status: str, **failure: str) -> None:
        job, kept = self.job, {key: self._meta[key] for key in ("simulate_seconds", "episodes", "sha256", "merged")}
        meta = {"format_version": NEWEST_FORMAT, "status": status, **failure, "backend": job.backend}
        meta |= {"device": job.device.type, **kept, "env_digest": job.env.digest, "code_digest": job.code_digest}
        meta |= {
            **({"typed": typed} if (typed := job.typed or self._meta.get("typed")) else {}),
            "traits": traits(job.controller),
            "notes": list(job.env.template.notes),
            **machine.provenance(job.device),
        }
        write_atomically(self.folder / "meta.json", json.dumps(meta, indent=1).encode())

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[Path]:
        try:
            yield self.folder / name
        except (PermissionError, MemoryError):
            raise
        except Exception as error:  # one changed byte of a zip file can raise nearly anything
            reason = " ".join(str(error).split())
            advice = "restore it, or delete it to run what it held again"
            raise InputError(f"{self.folder / name} is damaged ({reason}): {advice}") from error


def _pack(arrays: recording.Arrays) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()
