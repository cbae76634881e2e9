"""Holds generated code to its source: on random inputs when it is made, and now and then on real ones."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from ..compiling import off_the_clock
from .graph import UntraceableError

#: What makes torch code differ from its trace, without the tracer seeing it.
CAUSES = "it may read a shape, a file or the clock, mix samples, or need more digits than the kernel has"


class Schedule:
    """Spaces out a recurring check, so that it takes at most a `share` of the time. The first is due at once."""

    #: The seconds that all checks in this process have taken.
    spent: ClassVar[float] = 0.0

    def __init__(self, share: float) -> None:
        self._share, self._next = share, 0.0

    @property
    def due(self) -> bool:
        """Whether it is time for another."""
        return time.perf_counter() >= self._next

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        """Wraps one check. Its time is off the `clock`."""
        with off_the_clock():
            began = time.perf_counter()
            yield
            seconds = time.perf_counter() - began
        self._next = began + seconds / self._share
        Schedule.spent += seconds


def probes(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Random numbers whose size, from 0.03 to 30, differs along the first dimension."""
    return rng.standard_normal(shape) * 10 ** rng.uniform(-1.5, 1.5, (shape[0], *[1] * (len(shape) - 1)))


def accepted(function: Callable[..., Any], *arrays: Any) -> list[int]:
    """The rows of some arrays [n, ...] on which a function does not raise. Probes know nothing of its domain."""

    def runs(rows: list[int]) -> bool:
        try:
            function(*(array[rows] for array in arrays))
        except Exception:
            return False
        return True

    every = list(range(len(arrays[0])))
    return every if runs(every) else [row for row in every if runs([row])]


def agree(ours: np.ndarray, theirs: np.ndarray, tolerance: float, outliers: float = 0.0, floor: float = 0.0) -> bool:
    """Whether two arrays [n, ...] are equal in all but a share of rows, relative to each value and its column's usual
    size, or within `floor`. NaN equals NaN.
    """
    ours, theirs = (np.asarray(part, float).reshape(len(part), -1) for part in (ours, theirs))
    usual = np.median(np.abs(np.nan_to_num(theirs, posinf=0, neginf=0)), 0)
    with np.errstate(invalid="ignore"):
        near = np.isfinite(theirs) & (np.abs(ours - theirs) <= tolerance * (np.abs(theirs) + usual + 1e-6) + floor)
    same = near | (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    return bool((~same.all(1)).mean() <= outliers)


def differs() -> UntraceableError:
    """The error for generated code that does not agree with its source."""
    return UntraceableError(f"gives other values than its trace on random inputs: {CAUSES}")
