"""Processes that answer calls. A crash ends only its call, and none outlives the command that started it."""

import contextlib
import logging
import logging.handlers
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

from ..envs import fields

log = logging.getLogger("safeswarm")

Result = TypeVar("Result")
_BROKEN = (EOFError, OSError, ValueError, pickle.UnpicklingError)  # how a pipe to a dead process fails


class Pool:
    """`count` processes. Any thread may call them. Use it in a `with`."""

    def __init__(self, count: int) -> None:
        self._threads = ThreadPoolExecutor(max(1, 2 * count))
        self._all = [_Worker() for _ in range(count)]
        self._idle = queue.SimpleQueue[_Worker]()
        for worker in self._all:
            self._idle.put(worker)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._all:
            worker.dismiss()
        self._threads.shutdown(cancel_futures=True)

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """In the next idle process. Raises `ChildProcessError` if that dies at it."""
        worker = self._idle.get()
        try:
            return worker.call(function, *arguments)
        finally:
            self._idle.put(worker)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """The same call, without waiting for it."""
        return self._threads.submit(self.call, function, *arguments)


class _Worker:
    """A process that starts when it is first needed, and again after a crash."""

    def __init__(self) -> None:
        self._process: Any = None
        self._lock, self._dismissed = threading.Lock(), threading.Event()

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        process = self._process or self._start()
        try:
            return _ask(process, function, *arguments)
        except _BROKEN:
            code = self._stop()
            if self._dismissed.wait(0.5):  # whoever killed it may be about to kill us, and then it is no crash
                raise KeyboardInterrupt from None
            how = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
            raise ChildProcessError(f"the controller's process {how}") from None

    def dismiss(self) -> None:
        with self._lock:
            self._dismissed.set()
        self._stop()

    def _start(self) -> Any:
        command = [
            sys.executable,
            "-P",
            "-X",
            f"utf8={sys.flags.utf8_mode}",
            "-c",
            f"import {__name__} as w; w.serve()",
        ]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
        with self._lock:
            if self._dismissed.is_set():
                raise KeyboardInterrupt
            # In a session of its own, a Ctrl-C does not reach it, and so is not taken for its crash.
            pipe = subprocess.PIPE
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True)
            self._process = process
        try:
            _ask(process, os.getpid)
        except _BROKEN:
            raise OSError(f"a worker process did not start; its exit code is {self._stop()}") from None
        return process

    def _stop(self) -> int:
        """Its exit code."""
        process, self._process = self._process, None
        if process is None:
            return 0
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0 if self._dismissed.is_set() else 5)
        process.kill()
        with contextlib.suppress(OSError), process:
            pass
        return process.wait()


def _ask(process: Any, *call: Any) -> Any:
    pickle.dump(call, process.stdin)
    process.stdin.flush()
    while isinstance(answer := pickle.load(process.stdout), logging.LogRecord):
        log.warning("%s", answer.getMessage())  # as a warning, each is shown only once
    return answer


def serve() -> None:
    """A worker's program. It answers pickled calls on stdin, and ends as soon as that closes."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # for what a plugin prints
    inbox = queue.SimpleQueue[Any]()

    def listen() -> None:
        try:
            while True:
                inbox.put(pickle.load(requests))
        finally:
            os._exit(0)

    def send(answer: Any) -> None:
        try:
            pickle.dump(answer, answers)
            answers.flush()
        except OSError:  # the command was killed
            os._exit(0)

    forward = logging.handlers.QueueHandler(inbox)
    forward.enqueue = send  # type: ignore[assignment]
    log.handlers, log.propagate = [forward], False
    log.setLevel(logging.INFO)
    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, *arguments = inbox.get()
        send(function(*arguments))
        fields.forget()  # no scene comes twice
