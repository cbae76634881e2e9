"""Runs a study's independent parts side by side."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any


@contextlib.contextmanager
def mapping_in(processes: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` on so many workers, or for one in this process. A stop ends them, where they would go on."""
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        try:
            yield pool.map if processes > 1 else map
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise
