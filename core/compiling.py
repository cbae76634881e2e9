"""Where compiled code is kept, and `compiled`, which compiles a hand-written loop with Numba."""

import contextlib
import functools
import gc
import hashlib
import logging
import os
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import event

from . import locks

log = logging.getLogger("safeswarm")
_CONFIG: Any = numba.config
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "no_cfunc_wrapper": True}  # no C code calls a loop
_NEVER = 2**30  # collections of young objects, after which Python makes a full one
_announced: set[str] = set()


@functools.cache
def cache_folder() -> Path:
    """`SAFESWARM_CACHE`, or the user's cache. If that cannot be written, a folder that lasts for this process."""
    folder = Path(os.environ.get("SAFESWARM_CACHE") or platformdirs.user_cache_dir("safeswarm")).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        log.warning("cannot write to %s (%s), so each run compiles anew; set SAFESWARM_CACHE", folder, error.strerror)
        _until_exit.append(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        return Path(_until_exit[-1].name)
    return folder


_until_exit: list[tempfile.TemporaryDirectory[str]] = []


def announce(what: str) -> None:
    """Tell the user, once, that this is being compiled."""
    if what not in _announced:
        log.info("compiling %s%s", what, "" if _announced else f"; compiled code is kept in {cache_folder()}")
        _announced.add(what)


def write_whole(path: Path, content: bytes) -> None:
    """Write a file of the cache so that no process ever reads a part of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit`, cached on disk and free of the GIL.

    Numba alone renews a function only when its own file changes. Here the cache also depends on the constants and
    compiled functions that its module has imported, and processes that start together take turns to compile.

    While it compiles, the user is told the `PART` of the nearest module or package around it that names one.
    """
    if function is None:
        return functools.partial(compiled, **options)
    folder = cache_folder() / "loops" / _stamp(function.__module__)
    outer, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(**_OPTIONS | options)(function)
    finally:
        _CONFIG.CACHE_DIR = outer
    if _CONFIG.DISABLE_JIT:
        return dispatcher
    compile_or_load = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with off_the_clock(), turn(folder / f"{function.__name__}.lock"), _compiling(function.__module__):
            return compile_or_load(signature)

    dispatcher.compile = in_turn
    return dispatcher


class _Pauses(threading.local):
    depth, seconds = 0, 0.0
    compiling = False  # a loop, with all that it calls


_pauses = _Pauses()


def clock() -> float:
    """Seconds, by a clock that stands still while this thread traces, compiles or loads code."""
    return time.perf_counter() - _pauses.seconds


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    """Stops `clock`."""
    began, _pauses.depth = time.perf_counter(), _pauses.depth + 1
    try:
        yield
    finally:
        _pauses.depth -= 1
        _pauses.seconds += 0 if _pauses.depth else time.perf_counter() - began


@contextlib.contextmanager
def turn(path: Path) -> Iterator[None]:
    """Hold a lock between processes. A file system without locks only loses the sharing of work."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            stack.enter_context(locks.held(path))
        yield


@functools.cache
def _stamp(name: str) -> str:
    """A hash of a module's source, and of what it has imported that compiled code can hold."""
    module = sys.modules[name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    for key, value in vars(module).items():
        home = getattr(getattr(value, "py_func", getattr(value, "_defn", None)), "__module__", name)
        if home != name and home.startswith("safeswarm."):
            digest.update(_stamp(home).encode())
        elif isinstance(value, int | float):
            digest.update(f"{key}={value}".encode())
    return digest.hexdigest()[:16]


@contextlib.contextmanager
def _compiling(module: str) -> Iterator[None]:
    """Wraps the loading or compiling of a module's loop. The loops that it calls count as its own."""
    if _pauses.compiling:
        yield
        return
    _pauses.compiling = True
    try:
        with event.install_listener("numba:compile", _Notice(module)), _no_full_collections():
            yield
    finally:
        _pauses.compiling = False


@contextlib.contextmanager
def _no_full_collections() -> Iterator[None]:
    """Numba's many objects would have Python's collector walk over all of torch again and again."""
    young, middle, full = gc.get_threshold()
    gc.set_threshold(young, middle, _NEVER)
    try:
        yield
    finally:
        if full != _NEVER:  # or another thread is compiling, and will restore it
            gc.set_threshold(young, middle, full)


class _Notice(event.Listener):
    """Numba tells it only of what is not in the cache."""

    def __init__(self, module: str) -> None:
        self._module = module

    def on_start(self, _: Any) -> None:
        announce(_part(self._module))

    def on_end(self, _: Any) -> None:
        pass


def _part(module: str) -> str:
    """In a user's words. If no module around it names a `PART`, its package's name must do."""
    name = module
    while name and not hasattr(sys.modules.get(name), "PART"):
        name = name.rpartition(".")[0]
    return sys.modules[name].PART if name else f"the loops in {module.rpartition('.')[0] or module}"
