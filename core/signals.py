"""Makes a signal stop the run wherever it lands.

A handler's exception alone does not: Numba and CasADi turn it into an ordinary error, and a callback, a `__del__` or
a plugin's `except` drops it. So `watched` remembers it, and `check` raises it again before each step and each write.
"""

import contextlib
import ctypes
import functools
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

_Handler = Callable[[int, FrameType | None], Any]
# submitit has Slurm send one of the last two ahead of a time limit.
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


class _Watch(threading.local):
    """Python runs handlers in the main thread, so no other has anything here."""

    active = False
    raised: BaseException | None = None  # by the first handler that did


_watch = _Watch()


class _Terminated(KeyboardInterrupt):
    """SIGTERM, in a command."""


def check() -> None:
    """Raise KeyboardInterrupt if a signal has asked the run to stop. Call it before taking an error for a failure."""
    if _watch.raised is not None:
        raise KeyboardInterrupt from None


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """Once a signal's handler has raised within this, it ends by raising too, whatever became of that exception.

    Inside, every such signal is a KeyboardInterrupt. The outermost watch ends with the handler's own exception, such
    as the SystemExit with which submitit leaves a job that it has queued again. A handler that returns stops nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    outermost = not _watch.active
    handlers = {number: signal.getsignal(number) for number in _STOPS}
    fresh = {n: _Remembering(h) for n, h in handlers.items() if callable(h) and not isinstance(h, _Remembering)}
    try:
        _watch.active = True
        with _handled(fresh), _osqp_relayed(), _dropped_quietly():
            yield
    finally:
        if outermost:
            raised, _watch.raised, _watch.active = _watch.raised, None, False
            if raised is not None:
                raise raised from None
        check()


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """A Ctrl-C or SIGTERM within this takes effect at its end."""
    caught: list[int] = []
    try:
        with _handled(dict.fromkeys((signal.SIGINT, signal.SIGTERM), lambda number, _: caught.append(number))):
            yield
    finally:
        for number in caught:
            signal.raise_signal(number)


def as_command(main: Callable[[], int | None]) -> int:
    """The exit code of a command's `main`: 130 after Ctrl-C, and 143 after SIGTERM, which stops it alike."""
    fatal = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    try:
        with _handled({signal.SIGTERM: functools.partial(_terminate, os.getpid())} if fatal else {}), watched():
            return main() or 0
    except KeyboardInterrupt as stop:
        print("\ninterrupted; the same command goes on from here", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)


def _terminate(command: int, number: int, _: FrameType | None) -> None:
    if os.getpid() != command:  # a forked worker, which its pool expects to die
        os._exit(128 + number)
    raise _Terminated


class _Remembering:
    """Calls a handler, and keeps what it raises."""

    def __init__(self, handler: _Handler) -> None:
        self.handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            if not _watch.active:
                raise
            if _watch.raised is None:
                _watch.raised = error
            check()


@contextlib.contextmanager
def _handled(handlers: dict[Any, Any]) -> Iterator[None]:
    """Install these handlers for a while, if this thread may. One that other code replaces meanwhile is left to it."""
    allowed = threading.current_thread() is threading.main_thread()
    before = {number: old for number in handlers if allowed and (old := signal.getsignal(number)) is not None}
    try:
        for number in before:
            signal.signal(number, handlers[number])
        yield
    finally:
        for number, old in before.items():
            if signal.getsignal(number) is handlers[number]:
                signal.signal(number, old)


@contextlib.contextmanager
def _dropped_quietly() -> Iterator[None]:
    """Python prints the traceback of an exception that a callback drops. That of a stop would only mislead."""
    before = sys.unraisablehook
    try:
        sys.unraisablehook = lambda dropped: before(dropped) if _watch.raised is None else None
        yield
    finally:
        sys.unraisablehook = before


@contextlib.contextmanager
def _osqp_relayed() -> Iterator[None]:
    """OSQP takes SIGINT for itself while it solves, and at most reports a failed solve. Have it pass the signal on.

    This wraps the class behind `osqp.OSQP`, so it also holds for a plugin's solver and for CVXPY's.
    """
    binding = sys.modules.get("osqp.ext_builtin")
    if binding is None or hasattr(binding.OSQPSolver.solve, "__wrapped__"):
        yield
        return
    solve, given_up = binding.OSQPSolver.solve, int(binding.osqp_status_type.OSQP_SIGINT)
    # Its own flag also tells of a signal that came too late to end the solve. Not every build exports it.
    flag = getattr(ctypes.PyDLL(binding.__file__), "osqp_is_interrupted", None)

    @functools.wraps(solve)
    def relaying(solver: Any) -> Any:
        answer = solve(solver)
        if flag() if flag else solver.info.status_val == given_up:
            signal.raise_signal(signal.SIGINT)
            if solver.info.status_val == given_up:  # the program ignores the signal, and still needs its answer
                return relaying(solver)
        return answer

    try:
        binding.OSQPSolver.solve = relaying
        yield
    finally:
        binding.OSQPSolver.solve = solve
