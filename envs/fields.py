"""Grids of the distance to the nearest standing obstacle, and the cache that all distance fields share."""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.compiling import clock, compiled
from ..core.vectors import dot, inlined, minus, point
from . import geometry
from .geometry import beyond_box

# By dimension: the usual number of nodes in a planning grid, and the largest cell in body radii.
_PLANNING = {2: (12_000, 2 / 3), 3: (24_000, 1.0)}
_CACHE_BYTES = 800e6
_cache: OrderedDict[Hashable, tuple[np.ndarray, float]] = OrderedDict()
_cached_bytes = 0


class Grid(NamedTuple):
    """Node (i, j, ...) is at `origin + cell · (i, j, ...)`, in metres."""

    origin: tuple[float, ...]
    cell: float
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, low: np.ndarray, high: np.ndarray, cell: float, nodes: float) -> "Grid":
        """A grid over the box `low`..`high` [D], with cells of `cell`, or larger ones to stay near `nodes` nodes."""
        cell = max(cell, float(np.prod(high - low) / nodes) ** (1 / len(low)), float((high - low).max()) / nodes)
        return cls(tuple(low.tolist()), cell, tuple(max(2, math.ceil(size / cell - 1e-6) + 1) for size in high - low))

    def every(self, stride: int) -> tuple["Grid", tuple[np.ndarray, ...]]:
        """The grid of every `stride`-th node, and the index that takes its values from a field on this one."""
        kept = [np.minimum(np.arange(0, n + stride - 1, stride), n - 1) for n in self.shape]
        return Grid(self.origin, self.cell * stride, tuple(map(len, kept))), np.ix_(*kept)

    def nodes(self) -> np.ndarray:
        """Positions [*shape, D]."""
        return np.moveaxis(np.indices(self.shape), 0, -1) * self.cell + self.origin

    def axes(self) -> list[np.ndarray]:
        """The nodes' coordinates along each axis."""
        return [first + self.cell * np.arange(n) for first, n in zip(self.origin, self.shape, strict=True)]

    def distance(self, point: np.ndarray, window: Sequence[slice] = ()) -> np.ndarray:
        """From each node, or from those in a window, to a point [D]: [*shape]."""
        spans = zip(self.axes(), window or [slice(None)] * len(point), point, strict=True)
        return np.sqrt(functools.reduce(np.add.outer, ((axis[span] - x) ** 2 for axis, span, x in spans)))

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of the node nearest to each point [..., D], for indexing a field."""
        index = np.rint((points - self.origin) / self.cell).astype(int).clip(0, np.subtract(self.shape, 1))
        return tuple(index[..., a] for a in range(len(self.shape)))


def cell_for(size: np.ndarray, body: float) -> float:
    """The cell of a grid on which a body of this radius plans its way through a box of this `size` [D], m."""
    usual, coarsest = _PLANNING[len(size)]
    return float(np.clip((np.prod(size) / usual) ** (1 / len(size)), body / 4, body * coarsest))


def extent(obstacles: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners [D] of the box around obstacle rows [O, 3D + 1] and points [Q, D]."""
    center, half, _, radius = geometry.split(obstacles)
    everything = np.concatenate([center - half - radius[:, None], center + half + radius[:, None], points])
    return everything.min(0), everything.max(0)


def obstacle_distance(grid: Grid, obstacles: np.ndarray) -> np.ndarray:
    """Exact distance from each node to the nearest obstacle row, 0 inside: float32 [*shape], m."""

    def compute() -> np.ndarray:
        pad = 3 - len(grid.shape)
        center, half, _, radius = geometry.split(obstacles)
        center, half = (np.pad(part, ((0, 0), (pad, 0))) for part in (center - grid.origin, half))
        return _distance((1,) * pad + grid.shape, grid.cell, center, half, radius.copy()).reshape(grid.shape)

    return remember((grid, obstacles.tobytes()), compute)


@compiled
def _distance(
    shape: tuple[int, ...], cell: float, center: np.ndarray, half: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Tile by tile, over only those obstacles that can be nearest somewhere in the tile."""
    out = np.full(shape, 1e18, np.float32)
    tile = 8
    at_middle = np.empty(len(center))
    for i0 in range(0, shape[0] if len(center) else 0, tile):
        for j0 in range(0, shape[1], tile):
            for k0 in range(0, shape[2], tile):
                i1, j1, k1 = min(i0 + tile, shape[0]), min(j0 + tile, shape[1]), min(k0 + tile, shape[2])
                middle, least = ((i0 + i1 - 1) / 2 * cell, (j0 + j1 - 1) / 2 * cell, (k0 + k1 - 1) / 2 * cell), math.inf
                for o in range(len(center)):
                    at_middle[o] = _outside(middle, point(center, o, 3), point(half, o, 3), radius[o])
                    least = min(least, at_middle[o])
                diagonal = cell * math.sqrt((i1 - i0 - 1) ** 2 + (j1 - j0 - 1) ** 2 + (k1 - k0 - 1) ** 2)
                for o in range(len(center)):
                    if at_middle[o] > least + diagonal:
                        continue
                    box = point(center, o, 3), point(half, o, 3), radius[o]
                    for i in range(i0, i1):
                        for j in range(j0, j1):
                            for k in range(k0, k1):
                                out[i, j, k] = min(out[i, j, k], _outside((i * cell, j * cell, k * cell), *box))
    return out


@inlined
def _outside(p: Any, center: Any, half: Any, radius: float) -> float:
    """The distance to a rounded box, 0 inside."""
    offset = beyond_box(minus(p, center, 1.0), half)
    return max(math.sqrt(dot(offset, offset)) - radius, 0.0)


def clearance(grid: Grid, obstacles: np.ndarray, bounds: np.ndarray, radius: float) -> np.ndarray:
    """The clearance of a body at each node from obstacle rows and the walls [2, D]: [*shape], m."""
    return np.minimum(obstacle_distance(grid, obstacles), wall_distance(grid, bounds)) - radius


def wall_distance(grid: Grid, bounds: np.ndarray) -> np.ndarray:
    """From each node to the nearest of the walls [2, D]: [*shape], m."""
    gaps = (np.minimum(axis - low, high - axis) for axis, low, high in zip(grid.axes(), *bounds, strict=True))
    return functools.reduce(np.minimum.outer, gaps)


class SavedTime:
    """The seconds that the cache saves until the next of these is made, so that who comes first is not the slowest.

    A field counts once, at the time that it took to compute.
    """

    def __init__(self) -> None:
        global _saved
        self.seconds, _saved = 0.0, self
        self.paid: set[int] = set()


_saved = SavedTime()


def forget() -> None:
    """Empty the cache, for a search that meets no scene twice."""
    global _cached_bytes
    _cache.clear()
    _cached_bytes = 0


def remember(key: Hashable, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Fields are kept, the oldest dropped first, because every controller of a study meets the same scenes."""
    global _cached_bytes
    if key not in _cache:
        began = clock()
        value = compute()
        value.flags.writeable = False
        _cache[key] = value, clock() - began
        _cached_bytes += value.nbytes
        while _cached_bytes > _CACHE_BYTES and len(_cache) > 1:
            _cached_bytes -= _cache.popitem(last=False)[1][0].nbytes
    elif hash(key) not in _saved.paid:
        _saved.seconds += _cache[key][1]
    _saved.paid.add(hash(key))
    _cache.move_to_end(key)
    return _cache[key][0]
