"""Vectors for compiled loops, as tuples of three numbers, which stay in registers. The plane is z = 0."""

import math
from typing import Any

import numpy as np

from .compiling import compiled

inlined: Any = compiled(error_model="numpy", forceinline=True)


def in_space(points: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Points [..., D] as [..., 3]."""
    out = np.full((*points.shape[:-1], 3), fill)
    out[..., : points.shape[-1]] = points
    return out


@inlined
def point(path: np.ndarray, k: int, dim: int) -> Any:
    """Row k of an array."""
    return float(path[k, 0]), float(path[k, 1]), float(path[k, 2]) if dim == 3 else 0.0


@inlined
def dot(a: Any, b: Any) -> float:
    """a·b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def minus(a: Any, b: Any, times: float) -> Any:
    """a − times·b."""
    return a[0] - times * b[0], a[1] - times * b[1], a[2] - times * b[2]


@inlined
def polar(a: Any) -> Any:
    """A vector's length and direction."""
    length = math.sqrt(dot(a, a))
    inverse = 1 / max(length, 1e-300)
    return length, (a[0] * inverse, a[1] * inverse, a[2] * inverse)


@inlined
def distance(a: Any, b: Any) -> float:
    """|a − b|."""
    offset = minus(a, b, 1.0)
    return math.sqrt(dot(offset, offset))


@inlined
def store(row: np.ndarray, p: Any) -> None:
    """Write a vector to the start of a row. Numba takes seconds to compile an assignment to a slice."""
    row[0], row[1], row[2] = p
