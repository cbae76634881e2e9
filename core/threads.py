"""A job's share of the cores, and the helper threads that use it. They sleep when idle."""

import functools
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue


def cores() -> int:
    """The cores that this process may use: its CPU affinity, lowered by `OMP_NUM_THREADS`."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(allowed, int(asked)) if asked.isdigit() and int(asked) else allowed


#: How many threads may work at once. The benchmark sets it to a job's share of the machine.
limit = cores()


class _Errand:
    """One call for a helper. Whoever takes `claim` first decides: the helper runs it, or the caller withdraws it."""

    def __init__(self, work: Callable[[int], None], thread: int) -> None:
        self.work, self.thread, self.claim = work, thread, threading.Lock()
        self.error: Exception | None = None

    def run(self) -> None:
        if self.claim.acquire(blocking=False):
            try:
                self.work(self.thread)
            except Exception as error:
                self.error = error
            finally:
                self.claim.release()


@functools.cache
def _helper(process: int, thread: int) -> SimpleQueue[_Errand]:
    """A helper's inbox. It is keyed by process, as a forked child does not inherit threads."""
    inbox: SimpleQueue[_Errand] = SimpleQueue()

    def serve() -> None:
        while True:
            inbox.get().run()

    threading.Thread(target=serve, name=f"safeswarm-{thread}", daemon=True).start()
    return inbox


def start(thread: int, work: Callable[[int], None]) -> _Errand:
    """Have a helper, numbered from 1, call `work(thread)`."""
    _helper(os.getpid(), thread).put(errand := _Errand(work, thread))
    return errand


def share(work: Callable[[int], None], most: int) -> None:
    """Call `work(0)`, `work(1)`, ... side by side, on at most `most` threads. Any one must be able to do it all."""
    errands = [start(thread, work) for thread in range(1, min(limit, most))]
    work(0)
    for errand in errands:
        errand.claim.acquire()
        if errand.error:
            raise errand.error
