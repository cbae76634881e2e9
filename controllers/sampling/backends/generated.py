"""The code of one rollout step, for any target that generates its kernel. A target adds the loops around it."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from ....core.compiler.elementary import cos_sin_of_turns, log_of_normal
from ....core.compiler.graph import Node
from ....core.compiler.program import EMPTY, Loop, Reader, Value
from ....core.compiler.rows import reader
from ....envs import Model
from ....envs.models.dynamics import Dynamics
from ..constraints import at_start
from ..geometry import Cell, Point, Segment, between, minus, passing, to_box, to_walls
from ..noise import row_key, scramble
from ..problem import LISTED, ObstacleTable, Passive, Problem, Settings
from ..traced_costs import NEIGHBOURS, OTHER, STANDING, TracedCosts

#: What a sample carries from one step to the next, by index. The cost terms' own memory follows.
COST, FLYING, NEAREST, LEAST, CARRIED = range(5)
#: What one pass over the samples leaves for the next, by index. A cell's fractions take D places, and later so does
#: twice a step's move. Folds take the rest.
_DISTANCE, _TO_UNLISTED, _NODE, _OUTSIDE, _SLACK, _LENGTH, _INVERSE, _H_BEFORE, _FRACTIONS = range(9)
_FOLDS, SPARE = 11, 17
_TWICE = _FRACTIONS


class Inputs(NamedTuple):
    """A kernel's arguments, as its code reads them."""

    settings: Any  # a `Settings` of values
    table: ObstacleTable
    problem: Problem
    grids: Any  # [F, 2D + 1], of the distance fields
    fields: Any  # int [F], where each one's values are
    limits: Any  # [P]
    precise: Any = None  # the settings in float64

    @classmethod
    def declare(cls, f: Any, model: Model) -> "Inputs":
        """Make them a function's next arguments, in the order of `flatten`."""
        dim, size, controls, any_ = model.dim, model.state_size, model.control_size, None
        real, whole = (functools.partial(f.argument, dtype) for dtype in ("float32", "int64"))
        numbers = f.argument("float64", len(Settings._fields))
        table = ObstacleTable(
            rows=real(any_, any_, 3 * dim + 1),
            standing=whole(any_),
            listed=whole(any_),
            walls=real(any_, 2, dim),
            nearest=whole(any_),
            origin=real(any_, dim),
        )
        problem = Problem(
            state=real(any_, size),
            goal=real(any_, dim),
            key=f.argument("int32", any_, 2),
            plan=real(any_, any_, controls),
            sigma=real(any_, controls),
            layout=whole(any_),
            guide=whole(any_),
            weights=real(any_, 4),
            anchors=real(any_, 2, LISTED),
            members=whole(any_, any_),
            sampled=whole(any_, any_),
            cohesion=real(any_, any_),
            apart=real(any_, any_),
            until=whole(any_, any_),
            paths=real(any_, any_, dim),
            goals=real(any_, dim),
            heard_state=real(any_, size),
            heard_key=f.argument("int32", any_, 2),
            heard_layout=whole(any_),
        )
        rest = real(any_, 2 * dim + 1), whole(any_), real(controls)
        read = {float: Value.real, int: lambda x: x.to("int64"), bool: lambda x: x > 0}
        settings = Settings(
            *(read[kind](x) for kind, x in zip(Settings.__annotations__.values(), numbers, strict=True))
        )
        return cls(settings, table, problem, *rest, Settings(*numbers))

    def flatten(self) -> tuple[Any, ...]:
        """The arguments of a call. A kernel finds `Problem.passive` in the place of what was heard."""
        problem = *self.problem[: -len(Passive._fields)], *self.problem.passive
        return self.settings, *self.table, *problem, self.grids, self.fields, self.limits


class Mover(NamedTuple):
    """Something that moves alike in all samples, during one step."""

    start: Point
    end: Point
    half: Point
    reach: Any  # squared, m²


class Sample(NamedTuple):
    """One sample, or one vector of them, during a step."""

    was: Point  # its position one step earlier; at k = 0, the same as now
    state: Point
    carried: Any  # numbers by index, which last for the rollout
    spare: Any  # SPARE numbers by index, which last for the step
    sampled: Callable[[Value, Value], Point]  # (j, k) -> the position of the sampled neighbour in slot j


#: Opens a pass over the samples.
Samples = Callable[[], AbstractContextManager[Sample]]
#: Writes what is done with a sample and one item of a list.
Body = Callable[[Sample, Reader], None]


def uniform_pair(bits: Value) -> tuple[Value, Value]:
    """A hash as `noise.sampling_noise` reads it: a number between 0 and 1, and an angle within ±1/2 turn."""
    return (bits & 0xFFFF).real() * 2.0**-16 + 2.0**-17, ((bits >> 16) ^ 0x8000).real() * 2.0**-16 + (2.0**-17 - 0.5)


def normal_pair(key: Any, pair: Value, sample: Value) -> tuple[Value, Value]:
    """One sample's numbers in a pair of rows of `noise.sampling_noise`, from an int32 key [2]."""
    start, salt = (row_key(half, pair.to("int32")) for half in key)
    share, turns = uniform_pair(scramble(sample.to("int32") + start, salt))
    size, (cos, sin) = (-2 * log_of_normal(share)).sqrt(), cos_sin_of_turns(turns)
    return size * cos, size * sin


def advance(f: Any, dynamics: Dynamics, state: Point, control: Point, dt: Value, origin: Point) -> list[Value]:
    """One step of a state whose position is measured from `origin`. A model may depend on where it is."""
    dim, graph = len(origin), dynamics.graphs["step"]
    where = [*(x + o for x, o in zip(state, origin, strict=False)), *state[dim:]]
    outputs = [after if move is None else move for after, move in zip(graph, dynamics.moves, strict=False)]
    values = f.evaluate([*outputs, *graph[dim:]], reader({"x": where, "u": control, "dt": [dt]}))
    # Adding the move to the local position keeps its digits on a map with a far origin.
    position = (values[a] - origin[a] if dynamics.moves[a] is None else state[a] + values[a] for a in range(dim))
    return [*position, *values[dim:]]


class StepCost:
    """Writes the cost of rollout state k of problem b, as `TorchBackend.cost` computes it.

    Constraints that are not real are left out. The `each_` methods loop over everything else.
    A target overrides them to leave out what cannot matter.
    """

    def __init__(self, f: Any, inputs: Inputs, costs: TracedCosts, b: Value, wide: bool) -> None:
        self.f, self.inputs, self.costs, self.b, self.wide = f, inputs, costs, b, wide
        self.settings, self.table, self.problem = inputs.settings, inputs.table, inputs.problem
        self.dim, self.layout = costs.model.dim, self.problem.layout[b]
        self.standing, self.neighbours = self.table.standing[self.layout], self.problem.members.shape[1]
        self.nearest, self.guide = self.table.nearest[self.layout], self.problem.guide[b]
        self.goal, self.origin = list(self.problem.goal[b]), list(self.table.origin[self.layout])
        self.weights, self.walls = list(self.problem.weights[b]), [list(wall) for wall in self.table.walls[self.layout]]
        self.scale = 1 / (self.settings.length_unit * self.settings.length_unit)
        #: Whether any term reads the constraints that are not listed standing obstacles.
        self.measures = bool(costs.folds_over(OTHER))
        self._loops = {STANDING: self._standing, OTHER: self._other, NEIGHBOURS: self._neighbours}

    @contextlib.contextmanager
    def each_standing(self) -> Iterator[Value]:
        """A loop over the indices of the listed standing obstacles."""
        with self.f.loop(self.standing) as o:
            yield o

    @contextlib.contextmanager
    def each_neighbour(self) -> Iterator[Value]:
        """A loop over the neighbours' slots, for the cost terms that read them."""
        with self.f.loop(self.neighbours) as j:
            yield j

    @contextlib.contextmanager
    def each_sampled(self, k: Value) -> Iterator[Value]:
        """A loop over the slots of the neighbours that can be hit, and have a path of their own in each sample."""
        problem, b = self.problem, self.b
        with self.f.loop(self.neighbours) as j, self.f.when((problem.sampled[b, j] >= 0) & (problem.until[b, j] >= k)):
            yield j

    def each_mover(self, k: Value, body: Callable[[Mover], None]) -> None:
        """Loops over the moving obstacles, and the other neighbours that can be hit."""
        f, dim, settings, problem, b, earlier = (
            self.f,
            self.dim,
            self.settings,
            self.problem,
            self.b,
            (k - 1).maximum(0),
        )
        with f.loop(self.table.listed[self.layout], self.standing) as o:
            row = list(self.table.rows[self.layout, o])
            times = (settings.time + step.real() * settings.dt for step in (earlier, k))
            start, end = ([c + v * t for c, v in zip(row[:dim], row[2 * dim : -1], strict=True)] for t in times)
            body(Mover(start, end, row[dim : 2 * dim], _square(row[-1] + settings.reach)))
        with f.loop(self.neighbours) as j, f.when((problem.sampled[b, j] < 0) & (problem.until[b, j] >= k)):
            path, none = problem.paths[problem.members[b, j]], f.convert(0, f.real, False)
            body(Mover(list(path[earlier]), list(path[k]), [none] * dim, _square(problem.apart[b, j])))

    def near_walls(self) -> Value:
        """Whether the walls are a constraint."""
        return self.settings.walled

    def may_leave(self, grid: Point) -> Value:
        """Whether a sample may be outside a grid."""
        return self.f.convert(True, "bool", False)

    def may_arrive(self) -> Value:
        """Whether a sample may reach its goal in this step, and then pays no more."""
        return self.settings.first_exit

    def charge(self, k: Value, samples: Samples) -> None:
        """Add this state's cost to each sample's. Short passes keep a processor busier than one long one."""
        f, swept, last = self.f, self.settings.swept, k.eq(self.settings.horizon)
        self._read_fields(k, samples)
        with f.when(swept & ((self.standing > 0) | self.may_arrive())), samples() as sample:
            sample.spare[_LENGTH], sample.spare[_INVERSE] = Segment.of(sample.was, sample.state[: self.dim])
            for a, move in enumerate(minus(sample.state[: self.dim], sample.was)):
                sample.spare[_TWICE + a] = 2 * move
        with f.when(self.may_arrive() & ~swept), samples() as sample:
            self._land(sample, between(sample.state[: self.dim], self.goal))
        with f.when(swept | ~last):
            self._charge_running(k, samples)
        with f.when(self.may_arrive() & swept), samples() as sample:
            ends = (between(end, self.goal) for end in (sample.was, sample.state[: self.dim]))
            self._land(sample, _segment(sample).sweep(*ends))
        with f.when(last), samples() as sample:
            h_before = sample.spare[_H_BEFORE].where(swept, sample.carried[LEAST])
            _add(sample.carried, self.costs.terminal(f, *self._arguments(k, sample, h_before)), 1.0)

    def _land(self, sample: Sample, to_goal: Value) -> None:
        """A sample flies no more if this squared distance is within its goal. A choice would be a slow masked store."""
        flies_on = to_goal > _square(self.settings.goal_radius)
        sample.carried[FLYING] = sample.carried[FLYING].minimum(flies_on.real())

    def _charge_running(self, k: Value, samples: Samples) -> None:
        f, settings, costs = self.f, self.settings, self.costs
        places = dict(zip(costs.simple_folds, range(_FOLDS, SPARE), strict=False))
        with samples() as sample:
            for node, place in places.items():
                sample.spare[place] = EMPTY[node.data[1]]
        for name in self._loops:
            if over_it := {node: place for node, place in places.items() if node.data[0] == name}:
                self._loops[name](k, samples, functools.partial(self._fold_item, k, over_it))
        with samples() as sample:
            folded = {node: sample.spare[place] for node, place in places.items()}
            first, h_before = k <= settings.swept.to("int64"), sample.carried[LEAST]
            values = costs.running(f, first, *self._arguments(k, sample, h_before), folded)
            if "h_before" in costs.reads:
                sample.spare[_H_BEFORE], sample.carried[LEAST] = h_before, values.pop()
            with f.when(k >= settings.uncharged + settings.swept.to("int64")):
                _add(sample.carried, [self.weights[3], *values], settings.dt / settings.time_unit)

    def _fold_item(self, k: Value, places: dict[Node, int], sample: Sample, item: Reader) -> None:
        totals = {node: sample.spare[place] for node, place in places.items()}
        values = self.f.fold_item(totals, self._reader(k, sample), item, self.costs.results(self.costs.first))
        for place, value in zip(places.values(), values, strict=True):
            sample.spare[place] = value

    def _reader(self, k: Value, sample: Sample, **more: Value) -> Reader:
        inputs = {"state": sample.state, "goal": self.goal, "origin": self.origin, "weights": self.weights}
        settings = {f"settings:{name}": value for name, value in self.inputs.precise._asdict().items()}
        return reader(inputs | settings | {"initial": k.eq(0)} | more)

    def _arguments(self, k: Value, sample: Sample, h_before: Value) -> tuple[Reader, dict[str, Loop], "_Memory", bool]:
        """What `TracedCosts` needs to write a whole graph within one pass."""

        def within_pass(loop: Callable[[Value, Samples, Body], None]) -> Loop:
            return lambda body: loop(k, lambda: contextlib.nullcontext(sample), lambda _, item: body(item))

        straight = between(sample.state[: self.dim], self.goal).sqrt
        distance = self.f.choose(self.guide >= 0, lambda: sample.spare[_DISTANCE], straight)
        read = self._reader(k, sample, goal_distance=distance, h_before=h_before)
        return read, {name: within_pass(loop) for name, loop in self._loops.items()}, _Memory(sample.carried), self.wide

    def _read_fields(self, k: Value, samples: Samples) -> None:
        """Leave the distance to go if there is a guide, and the squared distance to any unlisted obstacles."""
        f, grids = self.f, self.inputs.grids
        guided, unlisted = (
            (self.guide >= 0) & ("goal_distance" in self.costs.reads),
            (self.nearest >= 0) & self.measures,
        )
        located = f.variable(0.0)  # the size of a cell of the grid last read; but on large maps, one grid serves both

        @contextlib.contextmanager
        def reading(field: Value) -> Iterator[tuple[Sample, Cell, list[Value], Value]]:
            grid, dim, address = list(grids[field]), self.dim, self.inputs.fields[field]
            leaves = self.may_leave(grid)
            with f.when(~grid[-1].eq(located.get())), samples() as sample:
                cell = Cell.of(sample.state[:dim], grid)
                sample.spare[_NODE] = cell.node.to("int32").bits()
                for a, fraction in enumerate(cell.fractions):
                    sample.spare[_FRACTIONS + a] = fraction
                with f.when(leaves | unlisted):
                    sample.spare[_OUTSIDE] = cell.outside
                with f.when(unlisted):
                    sample.spare[_SLACK] = cell.slack
            located.set(grid[-1])
            strides = list(itertools.accumulate((n.to("int64") for n in grid[-2:dim:-1]), operator.mul))[::-1]
            rows = [sum(itertools.compress(strides, corner)) for corner in itertools.product((0, 1), repeat=dim - 1)]
            with samples() as sample:
                spare = sample.spare
                cell = Cell(None, [spare[_FRACTIONS + a] for a in range(dim)], spare[_OUTSIDE], spare[_SLACK])
                yield sample, cell, spare.gather_pairs(_NODE, address, rows), leaves

        with f.when(unlisted), reading(self.nearest) as ((was, state, carried, spare, _), cell, corners, _):
            last = cell.to_obstacles(corners)
            first, carried[NEAREST], spare[_TO_UNLISTED] = last.where(k.eq(0), carried[NEAREST]), last, last
            with f.when(self.settings.swept):
                spare[_TO_UNLISTED] = Segment.of(was, state[: self.dim]).sweep(first, last)
        with f.when(guided), reading(self.guide) as (sample, cell, corners, leaves):
            inside = cell.interpolate(corners)
            sample.spare[_DISTANCE] = f.choose(leaves, lambda: cell.to_goal(corners), lambda: inside)

    def _either(self, condition: Value) -> Iterator[bool]:
        """Writes a loop's body for each truth value of a condition, so that the passes in it have no branch."""
        for holds in (True, False):
            with self.f.when(condition if holds else ~condition):
                yield holds

    def _cases(self, half: Point) -> Iterator[tuple[bool, Point | None]]:
        """The same for whether steps are swept, and for a box or a sphere, which has no `half` extents."""
        for swept in self._either(self.settings.swept):
            for sphere in self._either(half[0].eq(0)):
                yield swept, None if sphere else half

    def _h(self, distance: Value, reach: Value) -> Value:
        return distance * self.scale - reach * self.scale

    def _standing(self, k: Value, samples: Samples, body: Body) -> None:
        dim = self.dim
        with self.each_standing() as o:
            row = list(self.table.rows[self.layout, o])
            center, extents, reach = row[:dim], row[dim : 2 * dim], _square(row[-1] + self.settings.reach)
            facts = {"real": 1.0, "anchors": [self.problem.anchors[self.b, which, o] for which in range(2)], "index": o}
            for swept, half in self._cases(extents):
                with samples() as sample:
                    was, now, segment = sample.was, sample.state[:dim], _segment(sample)
                    first, last = (to_box(point, center, half) for point in (was, now))
                    start, rate = at_start(self.settings, first, last, between(now, was), reach)
                    twice = [sample.spare[_TWICE + a] for a in range(dim)]
                    along = segment.sweep(first, last) if half else segment.past(was, twice, center)
                    h = self._h(along if swept else last, reach)
                    body(sample, reader({"h": h, "h_start": start, "h_rate": rate, **facts}))

    def _other(self, k: Value, samples: Samples, body: Body) -> None:
        f, dim, reach = self.f, self.dim, _square(self.settings.reach)

        def give(sample: Sample, distance: Value, reach: Value) -> None:
            body(sample, reader({"h": self._h(distance, reach), "real": 1.0}))

        def past(sample: Sample, swept: bool, start: Point, end: Point, half: Point | None) -> Value:
            now = sample.state[:dim]
            return passing(sample.was, now, start, end, half) if swept else to_box(now, end, half)

        def give_mover(mover: Mover) -> None:
            for swept, half in self._cases(mover.half):
                with samples() as sample:
                    give(sample, past(sample, swept, mover.start, mover.end, half), mover.reach)

        with f.when(self.nearest >= 0), samples() as sample:
            give(sample, sample.spare[_TO_UNLISTED], reach)
        with f.when(self.near_walls()), samples() as sample:
            last = to_walls(sample.state[:dim], *self.walls)
            give(sample, to_walls(sample.was, *self.walls).minimum(last).where(self.settings.swept, last), reach)
        self.each_mover(k, give_mover)
        with self.each_sampled(k) as j:
            for swept in self._either(self.settings.swept):
                with samples() as sample:
                    start, end = sample.sampled(j, (k - 1).maximum(0)), sample.sampled(j, k)
                    give(sample, past(sample, swept, start, end, None), _square(self.problem.apart[self.b, j]))

    def _neighbours(self, k: Value, samples: Samples, body: Body) -> None:
        problem, b = self.problem, self.b
        with self.each_neighbour() as j:
            member = problem.members[b, j]
            row = member.where(member >= 0, problem.goals.shape[0] - 1)  # as an index of -1 reads in torch
            facts = {"goal": list(problem.goals[row]), "real": member >= 0, "cohesion": problem.cohesion[b, j]}
            for sampled in self._either(problem.sampled[b, j] >= 0):
                with samples() as sample:
                    position = sample.sampled(j, k) if sampled else list(problem.paths[row, k])
                    body(sample, reader({"position": position, **facts}))


def _segment(sample: Sample) -> Segment:
    return Segment(sample.spare[_LENGTH], sample.spare[_INVERSE])


class _Memory:
    def __init__(self, carried: Any) -> None:
        self.carried = carried

    def __getitem__(self, index: Any) -> Value:
        return self.carried[CARRIED + index]

    def __setitem__(self, index: Any, value: Value) -> None:
        self.carried[CARRIED + index] = value


def _add(carried: Any, costs: Sequence[Value], share: Any) -> None:
    if costs:
        carried[COST] += functools.reduce(operator.add, costs).where(carried[FLYING] > 0, 0.0) * share


def _square(x: Value) -> Value:
    return x * x
