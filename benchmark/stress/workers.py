"""Flies trials in processes of their own, so that even a crash ends only its trial, and keeps the outcomes."""

import contextlib
import hashlib
import json
import logging
import logging.handlers
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from ...envs import fields
from ..storage.recording import Arrays
from .trials import Outcome, Trial, crashed, film, fly

log = logging.getLogger("safeswarm")

Item = TypeVar("Item")
Result = TypeVar("Result")
_BROKEN = (EOFError, OSError, ValueError, pickle.UnpicklingError)  # how a pipe to a dead process fails


class Journal:
    """The outcomes of the trials that have been flown, a line each. A line that a kill has torn is flown again."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock, self._known = path, threading.Lock(), {}
        for line in path.read_bytes().splitlines() if path.exists() else ():
            with contextlib.suppress(ValueError, TypeError):
                key, outcomes = json.loads(line)
                self._known[key] = [Outcome(*outcome) for outcome in outcomes]

    def __len__(self) -> int:
        return len(self._known)

    def recall(self, trial: Trial, fly: Callable[[Trial], list[Outcome]]) -> list[Outcome]:
        """The trial's outcomes, for which it is flown only once."""
        key = hashlib.sha256(json.dumps(trial).encode()).hexdigest()[:24]
        if key not in self._known:
            self._known[key] = outcomes = fly(trial)
            with self._lock, self._path.open("a", encoding="ascii") as file:
                file.write("\n" + json.dumps([key, outcomes]))
        return self._known[key]


class Workers:
    """`count` processes that fly a job's `config`. Any thread may call them. Use it in a `with`."""

    def __init__(self, config: Mapping[str, Any], count: int, journal: Journal) -> None:
        self._config, self._journal, self._threads = config, journal, ThreadPoolExecutor(2 * count)
        self._all = [_Worker() for _ in range(count)]
        self._idle = queue.SimpleQueue[_Worker]()
        for worker in self._all:
            self._idle.put(worker)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._all:
            worker.dismiss()
        self._threads.shutdown(cancel_futures=True)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Side by side, for work that flies trials."""
        return self._threads.map(work, items)

    def fly(self, trial: Trial) -> list[Outcome]:
        return self._journal.recall(trial, self._fly)

    def film(self, trial: Trial) -> Arrays:
        try:
            return self._call(film, trial)
        except ChildProcessError:
            return film(None, trial)

    def _fly(self, trial: Trial) -> list[Outcome]:
        """A crash counts for every episode of its trial."""
        try:
            return self._call(fly, trial)
        except ChildProcessError as crash:
            return [crashed(trial, str(crash))] * len(trial.episodes)

    def _call(self, function: Callable[[Any, Trial], Result], trial: Trial) -> Result:
        worker = self._idle.get()
        try:
            return worker.call(function, self._config, trial)
        finally:
            self._idle.put(worker)


class _Worker:
    """A process that starts when it is first needed, and again after a crash."""

    def __init__(self) -> None:
        self._process: Any = None
        self._lock, self._dismissed = threading.Lock(), threading.Event()

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Raises `ChildProcessError` if the process dies at it."""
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
