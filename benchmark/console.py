"""A program's console: its log and exit code, an encoding that lacks a character, and a reader that has left."""

import contextlib
import errno
import functools
import io
import logging
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..core import signals
from ..core.errors import InputError

_ESCAPE = "backslashreplace"


def program(main: Callable[..., int | None]) -> Callable[..., int]:
    """Makes `main` a program. It logs to stderr, and ends with a message and an exit code on bad input or a signal."""

    @functools.wraps(main)
    @any_console()
    def run(*arguments: Any, **options: Any) -> int:
        log_to_stderr()
        try:
            return signals.as_command(lambda: main(*arguments, **options))
        except (InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1

    return run


def log_to_stderr() -> None:
    """Show our log's notes, warnings and errors, and nowhere else."""
    log, handler = logging.getLogger("safeswarm"), logging.StreamHandler()
    handler.addFilter(_OnceEach())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)


class _OnceEach(logging.Filter):
    """A job is built to check it and again to run it, and a sweep has many. One warning of a kind is enough.

    So is one of a note that is logged with `extra={"once": True}`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.given: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        once = record.levelno == logging.WARNING or getattr(record, "once", False)
        repeated = once and record.getMessage() in self.given
        self.given.add(record.getMessage())
        return not repeated


@contextlib.contextmanager
def any_console() -> Iterator[None]:
    """Inside, a character that stdout or stderr cannot encode is written as an escape such as \\u03c6, and what goes
    to a closed pipe is dropped, so that the work ends and its exit code is true. It is also a decorator.
    """
    _leave_ascii_locale()
    with _tolerant(sys.stdout) as out, _tolerant(sys.stderr) as err:  # noqa: SIM117
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            yield


def _leave_ascii_locale() -> None:
    """Where file names are taken as ASCII, no library can open or store one with an accent. Only a new interpreter
    can change that, so a program of ours starts again in UTF-8 mode. A user's own program is left as it is.
    """
    if sys.getfilesystemencoding() != "ascii":
        return
    module = getattr(sys.modules["__main__"].__spec__, "name", "")
    if module.startswith("safeswarm.") or Path(sys.argv[0]).name == "safeswarm":
        console = os.environ.get("PYTHONIOENCODING", "ascii")
        environment = os.environ | {"PYTHONUTF8": "1", "PYTHONIOENCODING": console}
        # Of two -X options the first counts, so this cannot start again for ever.
        os.execve(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]], environment)


@contextlib.contextmanager
def _tolerant(stream: Any) -> Iterator[Any]:
    if not isinstance(stream, io.TextIOWrapper):  # as in a notebook, where any text will do
        yield stream
    elif stream in (sys.__stdout__, sys.__stderr__) and not stream.isatty():
        stream.flush()
        buffer = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
        pipe = io.TextIOWrapper(buffer, stream.encoding, _ESCAPE, line_buffering=True)
        try:
            yield pipe
        finally:
            with contextlib.suppress(OSError):  # a full disk has raised already, at the end of a line
                pipe.flush()
    else:
        before = stream.errors
        stream.reconfigure(errors=_ESCAPE)
        try:
            yield stream
        finally:
            stream.reconfigure(errors=before)


class _Pipe(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the second
                raise
            return len(data)
