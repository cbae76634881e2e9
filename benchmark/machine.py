"""The machine that a job runs on: its share of the cores, and what meta.json says about it."""

import contextlib
import functools
import getpass
import hashlib
import json
import os
import platform
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from filelock import Timeout

from ..core import locks, threads
from .plugins import ROOT


@contextlib.contextmanager
def share_of_cores(fixed: int | None, for_torch: bool) -> Iterator[Callable[[], None]]:
    """Hold this job to `fixed` threads, or to an even share among the user's jobs on the same cores.

    Each running job holds a lock file. Yields a function to call often, which counts them again twice a second.
    """
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    group = hashlib.sha256(repr((platform.node(), cores)).encode()).hexdigest()[:8]
    own = Path(tempfile.gettempdir(), f"safeswarm-{user}-{group}", f"{uuid.uuid4().hex}.lock")
    before, due = (threads.limit, torch.get_num_threads()), 0.0

    def rebalance() -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + 0.5
            others = sum(_held(path) for path in own.parent.glob("*.lock") if path != own)
            threads.limit = fixed or max(1, min(threads.cores(), len(cores) // (1 + others)))
            if torch.get_num_threads() != (wanted := threads.limit if for_torch else 1):
                torch.set_num_threads(wanted)

    try:
        with locks.held(own) as counted:
            if not counted and not fixed:
                locks.warn_once(own.parent, "jobs cannot count each other, and each takes all cores: set threads=N")
            rebalance()
            yield rebalance
    finally:
        _remove(own)
        threads.limit = before[0]
        torch.set_num_threads(before[1])


def _held(path: Path) -> bool:
    """Whether a live job holds this lock. One that a killed job left is removed."""
    try:
        if time.time() - path.stat().st_mtime < 0.1:  # its job may be about to take it
            return True
        with locks.held(path, wait=False):
            pass
    except Timeout:
        return True
    except (FileNotFoundError, PermissionError):  # the latter on Windows, while another job removes it
        return False
    _remove(path)
    return False


def _remove(lock: Path) -> None:
    """Windows removes no file that is open, here or in a job that is counting. Then a later count removes it."""
    with contextlib.suppress(FileNotFoundError, PermissionError):
        lock.unlink()


@functools.cache
def provenance(device: torch.device) -> dict[str, Any]:
    """Library versions, safeswarm's git commit and the processor."""
    libraries = ("safeswarm", "torch", "numba", "numpy", "scipy", "pandas", "osqp", "hydra-core", "llvmlite")
    versions = {"python": platform.python_version()} | {name: metadata.version(name) for name in libraries}
    with contextlib.suppress(metadata.PackageNotFoundError):
        versions["warp-lang"] = metadata.version("warp-lang")
    gpu = {"gpu": torch.cuda.get_device_name(device)} if device.type == "cuda" else {}
    return {"versions": versions, "git_commit": _commit(), "processor": processor(), **gpu}


def processor() -> str:
    """The CPU's model name."""
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text("utf-8", "replace").splitlines()
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.processor() or platform.machine()


def _commit() -> str | None:
    """Of the checkout, or of the git URL that pip installed from."""
    if (ROOT / ".git").exists():
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            command = ["git", "-C", str(ROOT), "describe", "--always", "--abbrev=40", "--exclude=*", "--dirty"]
            return subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout.strip()
    origin = json.loads(metadata.distribution("safeswarm").read_text("direct_url.json") or "{}")
    return origin.get("vcs_info", {}).get("commit_id")
