"""Runs one generated function on several threads at once, with little delay.

Waking a sleeping thread takes as long as a small kernel does. So after each call a helper watches its mailbox for about
a millisecond, outside Python, and only then goes back to sleep.
"""

import functools
import os
import threading
from collections.abc import Sequence

import numpy as np

from .. import threads
from .llvm import Compiled, Function

_IDLE, _POSTED, _TAKEN = range(3)
_FUNCTION, _ARGUMENTS, _SIZE = 1, 2, 16  # a mailbox begins with its state, and has cache lines to itself
_CORES = threads.cores()
_PATIENCE = 50_000  # looks at the mailbox, of 20 to 30 ns each


def side_by_side(function: Compiled, calls: Sequence[tuple]) -> None:
    """Call a function with each of these `Compiled.arguments`, on a thread each.

    The first call must be able to do all the work, as another is withdrawn if it has not begun by then.
    """
    crew = _crew(os.getpid(), max(_CORES, len(calls))) if calls[1:] else None
    if crew is None or not crew.free.acquire(blocking=False):
        return function.call(calls[0])
    try:
        for helper in range(len(calls) - 1):
            if crew.asleep[helper]:
                crew.asleep[helper] = False
                threads.start(helper + 1, crew.watch)
        crew.lead([function.address, *map(id, calls)], crew.boxes)
    finally:
        crew.free.release()


class _Crew:
    def __init__(self, size: int) -> None:
        self.boxes, self.asleep, self.free = np.zeros((size, _SIZE), np.int64), [True] * size, threading.Lock()
        self.lead, self._watch = _lead(), _watch()

    def watch(self, thread: int) -> None:
        self._watch(self.boxes[thread - 1])
        self.asleep[thread - 1] = True


@functools.cache
def _crew(process: int, size: int) -> _Crew:
    """It is keyed by process, as a forked child does not inherit threads."""
    return _Crew(size)


def _watch() -> Compiled:
    f = Function("float64")
    box, looks = f.argument("int64", _SIZE), f.variable(0, "int64")
    with f.repeat(lambda: looks.get() < _PATIENCE):
        looks.set(looks.get() + 1)
        with f.when(f.watch(box).eq(_POSTED)), f.when(f.exchange(box, _POSTED, _TAKEN)):
            f.call(box[_FUNCTION], box[_ARGUMENTS])
            f.exchange(box, _TAKEN, _IDLE)
            looks.set(0)
    return f.compile("the helper threads' loop")


def _lead() -> Compiled:
    """Post, work, and then withdraw or wait. It is one call, so Ctrl-C cannot free what a helper still reads."""
    f = Function("float64")
    job, boxes = f.argument("int64", None), f.argument("int64", None, _SIZE)
    with f.loop(job.shape[0] - 2) as i:
        boxes[i, _FUNCTION], boxes[i, _ARGUMENTS] = job[0], job[i + 2]
        f.exchange(boxes[i], _IDLE, _POSTED)
    f.call(job[0], job[1])
    with f.loop(job.shape[0] - 2) as i:
        f.exchange(boxes[i], _POSTED, _IDLE)
        with f.repeat(lambda: ~f.watch(boxes[i]).eq(_IDLE)):
            pass
    return f.compile("the leading thread's loop")
