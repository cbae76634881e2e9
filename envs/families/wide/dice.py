"""Random draws that no version of Python or NumPy changes."""

import random
from collections.abc import Sequence
from typing import TypeVar

Option = TypeVar("Option")


class Dice:
    """Python promises the same stream of `random()` for ever, and promises that of nothing built on it."""

    def __init__(self, seed: int) -> None:
        self._draw = random.Random(seed).random

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self._draw()

    def chance(self, probability: float) -> bool:
        return self._draw() < probability

    def pick(self, options: Sequence[Option]) -> Option:
        return options[int(self._draw() * len(options))]


def rounded(value: float, digits: int = 3) -> float:
    """To so many significant digits."""
    return float(f"{value:.{digits}g}")
