"""Geodesic distances on a grid, by first-order fast marching."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.compiling import compiled
from ...envs.fields import Grid

#: What a metre counts for through something that blocks the way. It keeps every field finite.
BLOCKED = 1000.0
_WIDTH, _RING = 0.5, 4096  # a bucket's width as a share of the cheapest cell, and enough of them for two blocked cells
_UNSEEN, _FIXED = -1, -2  # in place of a node's bucket


def slowness(clearance: Any, preferred: float) -> Any:
    """What a metre counts for: more below the `preferred` clearance, and far more below half of it."""
    tight, tighter = 1 - np.minimum(clearance / preferred, 1.0), 1 - np.minimum(clearance / (preferred / 2), 1.0)
    return 1 + tight * tight + 100 * tighter * tighter * tighter


class Geodesics:
    """The shortest ways over one grid of clearances [*shape], in metres. They take wide gaps, by their `slowness`."""

    def __init__(self, grid: Grid, clearance: np.ndarray, preferred: float) -> None:
        self.grid, free = grid, clearance > 0
        per_metre = np.where(free, slowness(clearance, preferred), BLOCKED)
        # A border of nodes that cannot be entered spares the march all checks of its indices.
        self._cost = np.pad(per_metre * grid.cell, 1, constant_values=np.inf)
        self._strides = tuple(stride // self._cost.itemsize for stride in self._cost.strides)
        self._nodes = np.arange(self._cost.size).reshape(self._cost.shape)[(slice(1, -1),) * free.ndim]
        self._read, self._depth = self._nodes, np.zeros(grid.shape, np.float32)
        if free.any() and not free.all():
            # A blocked node takes its nearest free node's value. Interpolated, its own would spill into gaps.
            depth, nearest = ndimage.distance_transform_edt(~free, grid.cell, return_indices=True)
            self._read, self._depth = self._nodes[tuple(nearest)], depth.astype(np.float32)
        self._wanted = np.pad(free if free.any() else ~free, 1).ravel()

    def to(self, goal: np.ndarray, stride: int = 1) -> np.ndarray:
        """The distance to `goal` [D] from every `stride`-th node along each axis: float32, m."""
        # The front starts on a small sphere, within which the way is straight.
        window, cost = self._around(goal), self._cost.ravel()
        straight, nodes = self.grid.distance(goal, window), self._nodes[window]
        radius = min(straight.min() + self.grid.cell, (straight.min() + straight.max()) / 2)
        level = straight - radius
        cells = _cells_from_zero(level)
        known, within = (cells < np.inf) | (level <= 0), level <= 0
        time, left = np.full(len(cost), np.inf), np.count_nonzero(self._wanted)
        time[nodes[known]] = (cost[nodes] * cells)[known]
        left -= np.count_nonzero(self._wanted[nodes[known]])
        march(cost, time, self._strides, nodes[known], self._wanted, left, cost.min(), 0.0, 0.0)
        time[nodes[within]] = level[within]
        kept = self.grid.every(stride)[1] if stride > 1 else ()
        return (time[self._read[kept]] + radius + self._depth[kept]).astype(np.float32)

    def _around(self, goal: np.ndarray) -> tuple[slice, ...]:
        """A window of the nodes near a goal, or of all if it lies off the grid."""
        grid = self.grid
        middle = np.array(grid.nearest(goal))
        if np.abs(goal - grid.origin - grid.cell * middle).max() > grid.cell:
            return (slice(None),) * len(goal)
        return tuple(slice(max(i - 3, 0), i + 4) for i in middle.tolist())


def _cells_from_zero(level: np.ndarray) -> np.ndarray:
    """How many cells each node is from where a field is 0, if its sign changes next to the node, and inf elsewhere."""
    squares = np.zeros(level.shape)
    for axis in range(level.ndim):
        values = level.swapaxes(0, axis)
        inverse, changes = np.zeros(values.shape), values[:-1] * values[1:] < 0
        for here, beside in ((np.s_[:-1], np.s_[1:]), (np.s_[1:], np.s_[:-1])):
            slope = (values[here] - values[beside]) / np.where(changes, values[here], np.inf)
            inverse[here] = np.maximum(inverse[here], slope)
        squares += inverse.swapaxes(0, axis) ** 2
    with np.errstate(divide="ignore"):
        return np.where(level == 0, 0.0, 1 / np.sqrt(squares))


@compiled(error_model="numpy")
def march(
    cost: np.ndarray,
    time: np.ndarray,
    strides: tuple,
    seeds: np.ndarray,
    wanted: np.ndarray,
    left: int,
    cheapest: float,
    start: float,
    ahead: float,
) -> float:
    """Solve |∇T| = cost a cell on flat arrays, in `time`. That is finite where it is known, up to T = `start`, and
    the front sets out from those `seeds`. It stops `ahead` of where `left` more `wanted` nodes are known, at the T that
    it returns. The `cheapest` cell sets the width of a bucket.

    The front is kept in a ring of buckets of T, and not in a heap. A bucket's nodes are taken in the order in which
    they came, which follows the front through memory, and one that is lowered again is taken again. So the solution
    is the same.
    """
    slot, reached = np.empty(len(cost), np.int16), np.full(len(cost), False)
    for node in range(len(cost)):
        slot[node] = _FIXED if time[node] < np.inf or cost[node] == np.inf else _UNSEEN
    first, last = np.full(_RING, -1, np.int32), np.full(_RING, -1, np.int32)
    entries, used, free = np.empty((8 * len(cost) + 8, 2), np.int32), 0, -1  # each a node, and the entry after it
    per_bucket, waiting, seeded = 1 / (_WIDTH * cheapest), 0, 0
    bucket, further = int(start * per_bucket), int(ahead * per_bucket)
    while True:
        here = bucket % _RING
        if seeded < len(seeds):
            node, seeded = seeds[seeded], seeded + 1
        elif first[here] < 0:
            if not waiting or (left <= 0 and not further):
                return (bucket + 1 + further) / per_bucket
            bucket, further = bucket + 1, further - (left <= 0)
            continue
        else:
            entry, waiting = first[here], waiting - 1
            node, first[here], entries[entry, 1], free = entries[entry, 0], entries[entry, 1], free, entry
            if slot[node] != here:
                continue
            slot[node], left, reached[node] = _UNSEEN, left - (wanted[node] and not reached[node]), True
        for side in range(2 * len(strides)):
            other = np.uint64(node + strides[side >> 1] * (2 * (side & 1) - 1))
            if time[other] <= time[node] or slot[other] == _FIXED:
                continue
            arrival = _arrival(time, other, strides, cost[other])
            if arrival < time[other] * (1 - 1e-12):
                time[other], into = arrival, min(max(int(arrival * per_bucket), bucket), bucket + _RING - 1) % _RING
                if slot[other] != into:
                    assert used < len(entries)
                    entry, used, free = (used, used + 1, free) if free < 0 else (free, used, entries[free, 1])
                    entries[entry, 0], entries[entry, 1], slot[other], waiting = other, -1, into, waiting + 1
                    if first[into] < 0:
                        first[into] = entry
                    else:
                        entries[last[into], 1] = entry
                    last[into] = entry


@compiled(inline="always")
def _arrival(time: np.ndarray, node: np.uint64, strides: tuple, cost: float) -> float:
    """The T at which Σ max(T − Tₐ, 0)² = cost², with Tₐ the earlier neighbour along each axis."""
    x, y, z = np.uint64(strides[0]), np.uint64(strides[1]), np.uint64(strides[-1])
    a, b = min(time[node - x], time[node + x]), min(time[node - y], time[node + y])
    c = min(time[node - z], time[node + z]) if len(strides) > 2 else np.inf
    a, b, c = min(a, b, c), max(min(a, b), min(max(a, b), c)), max(a, b, c)
    if not b - a < cost:
        return a + cost
    b, c = b - a, c - a
    both = (b + math.sqrt(2 * cost * cost - b * b)) / 2
    if both <= c:
        return a + both
    return a + (b + c + math.sqrt((b + c) ** 2 - 3 * (b * b + c * c - cost * cost))) / 3
