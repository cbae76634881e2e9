"""Locks between processes, also on a file system that has none, as a cluster's home folder may be.

There filelock, by its version and the error, raises, polls for ever as if the lock were taken, or falls back on a file
that a killed process leaves behind. So the file system is asked first.
"""

import contextlib
import functools
import logging
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

log = logging.getLogger("safeswarm")

_PATIENCE = 1.0  # s of waiting, after which the file system is asked again


@contextlib.contextmanager
def held(path: Path, wait: bool = True) -> Iterator[bool]:
    """Hold the lock file `path`. Yields False, and holds nothing, if its file system has no locks.

    Raises:
        filelock.Timeout: without `wait`, if another process holds it.
    """
    lock = FileLock(path)
    try:
        while not lock.is_locked and _has_locks(path.parent):
            try:
                lock.acquire(timeout=_PATIENCE if wait else 0)
            except (OSError, NotImplementedError) as error:  # Timeout is an OSError
                if _has_locks(path.parent) and not (wait and isinstance(error, Timeout)):
                    raise
        yield lock.is_locked
    finally:
        lock.release()


@contextlib.contextmanager
def alone(path: Path, work: Path) -> Iterator[None]:
    """Keep other launches from `work`, a folder or file in `out`, by the lock file `path`. Without locks, warn."""
    with contextlib.ExitStack() as stack:
        try:
            locked = stack.enter_context(held(path, wait=False))
        except Timeout:
            log.info("waiting for another launch of %s", work)
            locked = stack.enter_context(held(path))
        if not locked:
            warn_once(work.parent, "nothing keeps two launches of one job apart: start only one at a time")
        yield


@functools.cache
def warn_once(folder: Path, consequence: str) -> None:
    """Say what is lost for lack of locks in this folder."""
    log.warning("%s is on a file system without locks, so %s", folder, consequence)


def _has_locks(folder: Path) -> bool:
    """By a file that no one else can hold. If none can be made, taking the real lock will tell why."""
    if sys.platform == "win32":
        return True
    import fcntl

    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, prefix=".probe") as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True
