"""The distances that constraints are made of. Every back end runs these very functions.

A point is a list of D coordinates, each a tensor or a value in generated code. Sums run in a fixed order, so that
rounding does not depend on the shape of the batch. What can work in place does, as an eager rollout spends most of its
time on moving memory.
"""

import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

Point = Sequence[Any]


def minus(a: Point, b: Point) -> list[Any]:
    """a − b."""
    return [x - y for x, y in zip(a, b, strict=True)]


def squared(vector: Iterable[Any]) -> Any:
    """|v|²."""
    return functools.reduce(operator.iadd, (part * part for part in vector))


def between(a: Point, b: Point) -> Any:
    """|a − b|²."""
    return functools.reduce(operator.iadd, (operator.imul(gap, gap) for gap in minus(a, b)))


def _box_gaps(point: Point, center: Point, half: Point) -> Iterator[Any]:
    return (x.abs() - extent for x, extent in zip(minus(point, center), half, strict=True))


def to_box(point: Point, center: Point, half: Point | None) -> Any:
    """The squared distance to a box with these half extents, or without them to its centre."""
    if half is None:
        return between(point, center)
    return squared(gap.clamp(min=0) for gap in _box_gaps(point, center, half))


def signed_to_box(point: Point, center: Point, half: Point, softening: float) -> Any:
    """The distance to a box's surface, negative inside. `softening`, its error, keeps its slope finite."""
    widest = functools.reduce(lambda a, b: a.maximum(b), _box_gaps(point, center, half))
    return (to_box(point, center, half) + softening**2).sqrt() + widest.clamp(max=0)


def to_walls(point: Point, low: Point, high: Point) -> Any:
    """The squared distance to the nearest wall, negative outside. Along a step it is least at one of the ends."""
    gap = functools.reduce(lambda a, b: a.minimum(b), minus(point, low) + minus(high, point))
    return gap * gap.abs()


class Segment(NamedTuple):
    """A step, as `sweep` reads it."""

    length: Any  # squared
    inverse: Any

    @classmethod
    def of(cls, start: Point, end: Point) -> "Segment":
        """The step between two points."""
        length = between(end, start)
        return cls(length, 1 / (-2 * length - 1e-20))

    def sweep(self, first: Any, last: Any) -> Any:
        """A lower bound on the squared distance from the segment to a set, from those of its ends.

        By Stewart's theorem the squared distance to a point is (1 − t)·first + t·last − t(1 − t)·length along the
        segment. So the bound is exact for a sphere's centre, and never too large for any other set.
        """
        return self._least(first, last - first - self.length)

    def past(self, start: Point, twice: Point, center: Point) -> Any:
        """`sweep` to a point in fewer operations, from the step's start and `twice` its move."""
        offset = minus(start, center)
        return self._least(squared(offset), functools.reduce(operator.iadd, map(operator.mul, offset, twice)))

    def _least(self, first: Any, slope: Any) -> Any:
        t = (slope * self.inverse).clamp(0, 1)
        return first + t * (slope + t * self.length)


def passing(was: Point, now: Point, start: Point, end: Point, half: Point | None) -> Any:
    """`Segment.sweep` for a step from `was` to `now`, to a box that moves from `start` to `end` meanwhile."""
    relative = Segment.of(minus(was, start), minus(now, end))
    return relative.sweep(to_box(was, start, half), to_box(now, end, half))


class Cell(NamedTuple):
    """Where a point falls in a grid, or where the nearest point of the grid does."""

    node: Any  # the flat index of the cell's first corner; float32 counts exactly to 2²⁴, beyond any grid's size
    fractions: list[Any]  # along each axis
    outside: Any  # the squared distance to the grid
    slack: Any  # by how much interpolation can overstate a squared distance

    @classmethod
    def of(cls, point: Point, grid: Sequence[Any]) -> "Cell":
        """A grid is its origin [D], its shape [D] and the size of a cell."""
        dim, size, node, fractions, beyond = len(point), grid[-1], 0, list[Any](), []
        for x, origin, nodes in zip(point, grid[:dim], grid[dim:-1], strict=True):
            free = (x - origin) / size
            held = free.where(free > 0, 0).minimum(nodes - 1)  # also a NaN falls on the grid
            first = held.floor().minimum(nodes - 2)
            node = node * nodes + first if fractions else first
            fractions.append(held - first)
            beyond.append(free - held)
        slack = functools.reduce(operator.iadd, (t - t * t for t in fractions))
        return cls(node, fractions, squared(beyond) * (size * size), slack * (size * size))

    def interpolate(self, corners: Sequence[Any]) -> Any:
        """A field's value, from those at the cell's corners in C order."""
        for t in reversed(self.fractions):
            corners = [low + t * (high - low) for low, high in zip(corners[::2], corners[1::2], strict=True)]
        return corners[0]

    def to_obstacles(self, corners: Sequence[Any]) -> Any:
        """A lower bound on the squared distance to obstacles, from a field of it."""
        return (self.interpolate(corners) - self.slack).clamp(min=0) + self.outside

    def to_goal(self, corners: Sequence[Any]) -> Any:
        """The distance to go, from a guide."""
        return self.interpolate(corners) + self.outside.sqrt()
