"""Leaves out of a block's step what no sample in it comes near, where the costs are proved not to depend on it."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

from .....core.compiler.graph import parameter
from .....core.compiler.llvm import Array, Function
from .....core.compiler.program import Value
from .....core.compiler.rows import reader
from ...geometry import Point, squared
from ...problem import H_FAR, LISTED
from ...traced_costs import NEIGHBOURS, OTHER, STANDING, TracedCosts
from ..generated import Inputs, Mover, StepCost


class CulledStepCost(StepCost):
    """Its loops run over short lists, which `cull` writes once for all the vectors of a block.

    Args:
        movers: room for the list of movers [C, 3D + 1].
        slots: room for two lists of neighbours [2, J].
    """

    def __init__(self, f: Function, inputs: Inputs, costs: TracedCosts, b: Value, movers: Array, slots: Array) -> None:
        super().__init__(f, inputs, costs, b, wide=True)
        # As data, so that a cost's parameters, on which the proofs depend, do not change the code.
        ignores = f.evaluate([parameter(costs.ignores(name)) for name in (STANDING, OTHER, NEIGHBOURS)], reader({}))
        far = H_FAR / self.scale
        self._far = [far.where(ignores[i] > 0, math.inf) for i in range(2)]
        self._movers, self._slots, self._listed = movers, slots, f.scratch(LISTED, dtype="int64")
        read, drawn = _Count(f), _Count(f)
        with f.loop(self.neighbours) as j:
            with f.when(ignores[2].eq(0) | ~self.problem.cohesion[b, j].eq(0)):
                slots[0, read.next()] = j
            with f.when((self.problem.sampled[b, j] >= 0) & (self.problem.until[b, j] >= 0) & self.measures):
                slots[1, drawn.next()] = j
        self._read, self._drawn, self._all_read = read.total(), drawn.total(), ignores[2].eq(0)

    def needs_path(self, j: Value) -> Value:
        """Whether any cost couples a neighbour to the central agent."""
        hit = (self.problem.until[self.b, j] >= 0) & self.measures
        return hit | self._all_read | ~self.problem.cohesion[self.b, j].eq(0)

    def cull(self, k: Value, low: Point, high: Point) -> None:
        """List what matters to the steps into state k, all of which lie in the box from `low` to `high`."""
        f, dim, standing, moving = self.f, self.dim, _Count(self.f), _Count(self.f)

        def near(start: Point, end: Point, half: Point, within: Value) -> Value:
            gaps = zip(start, end, half, low, high, strict=True)
            return ~(
                squared(((p.minimum(q) - b).maximum(a - p.maximum(q)) - e).clamp(min=0) for p, q, e, a, b in gaps)
                > within
            )

        with super().each_standing() as o:
            row = list(self.table.rows[self.layout, o])
            within = self._far[0] + squared([row[-1] + self.settings.reach])
            self._listed[standing.total()] = o
            standing.next(near(row[:dim], row[:dim], row[dim : 2 * dim], within))

        def keep(mover: Mover) -> None:
            with f.when(near(mover.start, mover.end, mover.half, self._far[1] + mover.reach)):
                row = self._movers[moving.next()]
                for i, value in enumerate([*mover.start, *mover.end, *mover.half, mover.reach]):
                    row[i] = value

        if self.measures:
            super().each_mover(k, keep)
        gaps = [a - wall for a, wall in zip(low, self.walls[0], strict=True)]
        gaps += [wall - b for b, wall in zip(high, self.walls[1], strict=True)]
        self._walled, within = self.settings.walled & False, (self._far[1] + squared([self.settings.reach])).sqrt()
        for gap in gaps:
            self._walled |= self.settings.walled & ~(gap > within)
        self._at_goal = self.settings.first_exit & near(
            self.goal, self.goal, [0.0] * dim, 1.01 * squared([self.settings.goal_radius])
        )
        self._box = low, high
        self._standing_count, self._moving_count = standing.total(), moving.total()

    @contextlib.contextmanager
    def each_standing(self) -> Iterator[Value]:
        with self.f.loop(self._standing_count) as i:
            yield self._listed[i]

    @contextlib.contextmanager
    def each_neighbour(self) -> Iterator[Value]:
        with self.f.loop(self._read) as i:
            yield self._slots[0, i]

    @contextlib.contextmanager
    def each_sampled(self, k: Value) -> Iterator[Value]:
        with self.f.loop(self._drawn) as i, self.f.when(self.problem.until[self.b, (j := self._slots[1, i])] >= k):
            yield j

    def each_mover(self, k: Value, body: Callable[[Mover], None]) -> None:
        dim = self.dim
        with self.f.loop(self._moving_count) as i:
            row = list(self._movers[i])
            body(Mover(row[:dim], row[dim : 2 * dim], row[2 * dim : -1], row[-1]))

    def may_leave(self, grid: Point) -> Value:
        axes = zip(*self._box, grid[: self.dim], grid[self.dim : -1], strict=True)
        return functools.reduce(operator.or_, ((a < o) | (b > o + (n - 1) * grid[-1]) for a, b, o, n in axes))

    def may_arrive(self) -> Value:
        return self._at_goal

    def near_walls(self) -> Value:
        return self._walled


class _Count:
    def __init__(self, f: Function) -> None:
        self._count = f.variable(0, "int64")

    def total(self) -> Value:
        return self._count.get()

    def next(self, counts: Any = 1) -> Value:
        """The next place in a list, which is then taken if `counts`."""
        self._count.set((place := self._count.get()) + counts)
        return place
