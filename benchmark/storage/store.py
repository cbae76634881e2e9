"""A job's folder. Every write is atomic, so a job that is stopped at any moment goes on from its last batch.

Batches land in `chunks/`. When the job ends they are merged into episodes.csv and trajectories.npz, and removed.
"""

import contextlib
import hashlib
import io
import json
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml
from filelock import Timeout

from ...core import locks
from ...core.errors import InputError
from . import recording
from .columns import not_a_formula, with_hits
from .files import write_atomically
from .study import NEWEST_FORMAT, NOT_APPLICABLE

_CONFIG_KEYS = {"controller", "env", "seed", "episodes"}
# Before 3.1, pandas reads a number's last digit exactly only when asked to.
_EXACT: Any = {"float_precision": "round_trip"} if [*map(int, pd.__version__.split(".")[:2])] < [3, 1] else {}


class Request(NamedTuple):
    """What a job asks of its folder."""

    folder: Path
    config: dict[str, Any]
    episodes: range  # it stops at the number asked for, and steps over those of other shards
    records: Callable[[int], bool]  # whether an episode keeps its trajectories
    typed: str  # the controller's typed name, or nothing
    about: Callable[[], dict[str, Any]]  # what meta.json says of the job and the machine


def table(config: Mapping[str, Any], rows: list[pd.DataFrame]) -> pd.DataFrame:
    """A job's episode table from batches' rows: labelled, in order, and each episode once."""
    merged = pd.concat(map(with_hits, rows)).drop_duplicates("episode").sort_values("episode", ignore_index=True)
    # Rows that were read back are float64. Fresh ones must be too, or a resumed job would hold other digits.
    for name in merged.select_dtypes(["float16", "float32"]):
        merged[name] = merged[name].astype(float)
    merged.insert(0, "controller", config["controller"]["name"])
    merged.insert(1, "env", config["env"]["name"])
    return merged


@contextlib.contextmanager
def opened(request: Request) -> Iterator["Store"]:
    """The job's store, held against other launches."""
    request.folder.mkdir(parents=True, exist_ok=True)
    with locks.alone(request.folder / ".lock", request.folder):
        yield Store(request)


def announce(request: Request) -> None:
    """Give a job that has not begun its folder, so that a report shows the hole if it never does."""
    request.folder.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(Timeout), locks.held(request.folder / ".lock", wait=False):
        if not any(request.folder.glob("[!.]*")):
            Store(request).begin()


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

    def __init__(self, request: Request) -> None:
        self.request, self.folder = request, request.folder
        self.rows: list[pd.DataFrame] = []
        self._recorded: set[int] = set()
        self._meta: dict[str, Any] = {"simulate_seconds": 0.0, "merged": [], "sha256": {}, "episodes": 0}
        with self._reading("meta.json") as path:
            if path.exists():
                self._meta |= json.loads(path.read_bytes())
            self._seconds, checksums = float(self._meta["simulate_seconds"]), dict(self._meta["sha256"])
        with self._reading("config.yaml") as path:
            if path.exists() and not set(yaml.safe_load(path.read_bytes())) >= _CONFIG_KEYS:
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
        done = self._meta.get("status") == "finished" and self._meta["episodes"] >= self.request.episodes.stop
        named = self.request.typed in ("", self._meta.get("typed"))  # the file that held its settings may have moved
        return done and files and named and not (self.folder / "chunks").exists()

    def missing(self) -> list[int]:
        """The job's episodes that lack a row, or a recording that is asked for."""
        done = {episode for rows in self.rows for episode in rows["episode"].tolist()}
        episodes, records = self.request.episodes, self.request.records
        missing = [e for e in episodes if e not in done or (records(e) and e not in self._recorded)]
        # Even a trajectories.npz with no episode in it takes its shapes from a flight.
        return missing if missing or self._archives() else list(episodes[:1])

    def begin(self) -> None:
        """Mark the job as running. It now asks for `episodes`, or for as many as it already holds."""
        held = [int(rows["episode"].max()) + 1 for rows in self.rows]
        self._meta["episodes"] = max([self.request.episodes.stop, *held])
        config = self.request.config | {"episodes": self._meta["episodes"]}
        text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
        write_atomically(self.folder / "config.yaml", text.encode())
        self._write_meta("running")

    def add(self, rows: pd.DataFrame, arrays: recording.Arrays, seconds: float) -> None:
        """Keep a finished batch: its rows, its recording, and the time that it took."""
        columns = {f"rows/{name}": column.to_numpy() for name, column in rows.items()}
        columns["rows/first_hit"] = np.array([name if isinstance(name, str) else "" for name in rows["first_hit"]])
        chunk = self.folder / "chunks" / f"{rows['episode'].iloc[0]}-{uuid.uuid4().hex[:8]}.npz"
        chunk.parent.mkdir(exist_ok=True)
        write_atomically(chunk, _pack(arrays | columns | {"seconds": np.array(seconds)}))
        self.rows.append(rows)
        self._seconds += seconds

    def end(self, **failure: str) -> None:
        """Merge the chunks into the final files. With an `error`, mark the job as failed."""
        if failure:  # first, as what stopped the job may stop the merge too
            self._write_meta("failed", **failure)
        names = self._archives()
        if self.rows and names:
            files = self._final_files(names)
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

    def _final_files(self, archives: list[str]) -> dict[str, bytes]:
        recordings = []
        for name in archives:
            with self._reading(name) as path, path.open("rb") as file, np.load(file) as archive:
                recordings.append({k: archive[k] for k in archive if k != "seconds" and not k.startswith("rows/")})
        rows = table(self.request.config, self.rows)
        rows[["controller", "env"]] = rows[["controller", "env"]].map(not_a_formula)
        return {
            "episodes.csv": rows.to_csv(index=False).encode(),
            "trajectories.npz": _pack(recording.join(recordings)),
        }

    def _write_meta(self, status: str, **failure: str) -> None:
        meta = {"format_version": NEWEST_FORMAT, "status": status, **failure}
        meta |= {key: self._meta[key] for key in ("simulate_seconds", "episodes", "sha256", "merged")}
        if typed := self.request.typed or self._meta.get("typed"):
            meta["typed"] = typed
        meta |= self.request.about()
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
