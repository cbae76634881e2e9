"""The kernel's loops and memory: it draws, rolls out and weighs one block of one problem's samples at a time.

A block's rows stay in the cache. In each step one pass over them moves the samples and finds the box around them, and
short ones charge for each thing that is near that box.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

from .....core.compiler import jit
from .....core.compiler.elementary import cos_sin_of_turns, log_of_normal
from .....core.compiler.llvm import Array, Compiled, Function, Lane
from .....core.compiler.program import Value
from .....envs.models.dynamics import Dynamics
from ... import noise
from ...estimates import WORST
from ...geometry import Point
from ...problem import LISTED
from ...traced_costs import TracedCosts
from ..generated import CARRIED, COST, FLYING, SPARE, Inputs, Sample, advance, uniform_pair
from .culling import CulledStepCost

BLOCK = 256  # samples in one piece of work; it is fixed, so that results do not depend on the number of threads
ROW = BLOCK + 16  # the padding keeps rows from falling on the same cache sets
WIDTH = 32  # samples in a vector. Its registers hide each other's latency; and fixed, it sums alike on any processor
_FEW = 4  # the width of a vector of given plans


@functools.cache
def two_registers() -> int:
    """The samples that fill two registers. A model's step on more would run out of them."""
    return 32 if "+avx512f" in jit.host()[1] else 16


def sampling_kernel(dynamics: Dynamics, costs: TracedCosts) -> Compiled:
    """Draws, rolls out and weighs. Threads call it side by side, and each takes blocks until none is left.

    It takes `Inputs.flatten()`, then `counter`, its own arguments, and the thread's scratch:
        counter: int64 [1], the next block, shared by the threads.
        sums [B, blocks, K·P + 2]: it writes Σ w·noise, Σ w and the least path value, with w = exp(least − S̃).
        values [B, S]: it writes S̃, unless this is empty.
        noise [K·P + 1, ROW], paths [J or 0, H + 1, D, ROW], movers [C, 3D + 1], slots [2, J]: the scratch.
    """
    return _Sampling(Function("float32", WIDTH), dynamics, costs).compile("the kernel")


def vetting_kernel(dynamics: Dynamics, costs: TracedCosts) -> Compiled:
    """Rolls out given plans without noise, among neighbours that keep to their `paths`. It is called in the same way.

    Its own arguments are the plans [S, B, K, P], and the cheapest of them [B, K, P], which it writes.
    """
    return _Vetting(Function("float32", _FEW), dynamics, costs).compile("the vetting of plans")


def follow_kernel(dynamics: Dynamics) -> Compiled:
    """Compiled: from hold, dt, limits [P], states [B, M], plans [B, K, P] and origins [B, D], it writes the positions
    [B, H + 1, D] that the plans lead to.
    """
    model, f = dynamics.model, Function("float32")
    hold, dt, limits = f.argument("int64", 1), f.argument("float32", 1), f.argument("float32", model.control_size)
    start, plan = f.argument("float32", None, model.state_size), f.argument("float32", None, None, model.control_size)
    origin, path = f.argument("float32", None, model.dim), f.argument("float32", None, None, model.dim)
    with f.loop(path.shape[0]) as b:
        state = [f.variable(x) for x in start[b]]
        with f.loop(path.shape[1]) as k:
            with f.when(k > 0):
                control = [u.clamp(-top, top) for u, top in zip(plan[b, (k - 1) // hold[0]], limits, strict=True)]
                after = advance(f, dynamics, [x.get() for x in state], control, dt[0], list(origin[b]))
                for x, value in zip(state, after, strict=True):
                    x.set(value)
            for a in range(model.dim):
                path[b, k, a] = state[a].get()
    return f.compile(f"the planned paths of {type(model).__name__}")


class _Column:
    """One vector of each of some rows."""

    def __init__(self, rows: Array, lane: Lane) -> None:
        self.rows, self.lane = rows, lane

    def __getitem__(self, row: Any) -> Value:
        return self.rows[row, self.lane]

    def __setitem__(self, row: Any, value: Any) -> None:
        self.rows[row, self.lane] = value

    def gather_pairs(self, row: int, address: Value, offsets: Point) -> list[Value]:
        return self.rows.program.gather_pairs(address, self.rows[row], self.lane, offsets)

    def all(self) -> list[Value]:
        return [self[row] for row in range(self.rows.shape[0])]

    def fill(self, values: Point) -> None:
        for row, value in enumerate(values):
            self[row] = value


class _Rollout:
    """What both kernels do with a block of `count` samples, whose controls come from the rows of `noise`."""

    count: Value

    def __init__(self, f: Function, dynamics: Dynamics, costs: TracedCosts, *own: tuple[None, ...]) -> None:
        model, self.f, self.dynamics, self.costs = dynamics.model, f, dynamics, costs
        self.dim, self.controls = model.dim, model.control_size
        self.inputs = Inputs.declare(f, model)
        self.settings, self.problem = self.inputs.settings, self.inputs.problem
        real, whole = (functools.partial(f.argument, dtype) for dtype in ("float32", "int64"))
        self.counter, self.own = whole(1), [real(*shape) for shape in own]
        self.noise, self.paths = real(None, ROW), real(None, None, self.dim, ROW)
        self.movers, self.slots = real(None, 3 * self.dim + 1), whole(2, None)
        self.state, self.was, self.spare = (f.scratch(rows, ROW) for rows in (model.state_size, self.dim, SPARE))
        self.carried, self.value = f.scratch(CARRIED + costs.memory_size(LISTED), ROW), f.scratch(ROW)
        self.rows, self.limits = self.problem.sigma.shape[0] * self.controls, list(self.inputs.limits)

    def compile(self, what: str) -> Compiled:
        self._write()
        terms = ", ".join(type(term).__name__ for term in self.costs.terms)
        return self.f.compile(f"{what} for {type(self.dynamics.model).__name__} with {terms}")

    def _write(self) -> None:
        raise NotImplementedError

    def _controls(self, segment: Value, plan: Array | None) -> Callable[[Lane], list[Value]]:
        """Gives a vector's controls in a segment, before their limits."""
        return lambda s: [self.noise[segment * self.controls + p, s] for p in range(self.controls)]

    @contextlib.contextmanager
    def _tickets(self, count: Value) -> Iterator[Value]:
        """A loop over this thread's share of so many pieces of work."""
        ticket = self.f.variable(self.f.take_ticket(self.counter), "int64")
        with self.f.repeat(lambda: ticket.get() < count):
            yield ticket.get()
            ticket.set(self.f.take_ticket(self.counter))

    @contextlib.contextmanager
    def _moving(self, k: Value, plan: Array | None, origin: Point) -> Iterator[tuple[Lane, list[Value]]]:
        """A pass that takes each vector of `state` from rollout state k − 1 to k, and gives its new position."""
        controls = self._controls((k - 1).to("int32") // self.settings.hold.to("int32"), plan)
        with self.f.lanes(self.count) as s:
            control = [u.clamp(-top, top) for u, top in zip(controls(s), self.limits, strict=True)]
            before = _Column(self.state, s).all()
            after = advance(self.f, self.dynamics, before, control, self.settings.dt, origin)
            _Column(self.was, s).fill(before[: self.dim])
            _Column(self.state, s).fill(after)
            yield s, after[: self.dim]

    def _roll_out(self, b: Value, step: CulledStepCost) -> None:
        """Leave φ + ∫q dt in the row COST."""
        f, dim, start = self.f, self.dim, list(self.problem.state[b])
        with f.lanes(self.count) as s:
            _Column(self.state, s).fill(start)
            _Column(self.was, s).fill(start[:dim])
            self.carried[COST, s], self.carried[FLYING, s] = 0.0, 1.0
        low, high = ([f.variable(x) for x in start[:dim]] for _ in range(2))
        number, flying = f.variable(0, "int64"), f.variable(True, "bool")
        with f.repeat(lambda: (number.get() <= self.settings.horizon) & flying.get()):
            k, box = number.get(), [[x.get() for x in corner] for corner in (low, high)]
            with f.when(k > 0), f.narrowed(two_registers()):
                ends = [[f.variable(sign * math.inf, wide=True) for _ in range(dim)] for sign in (1, -1)]
                with self._moving(k, self.problem.plan[b], step.origin) as (_, position):
                    for least, most, x in zip(*ends, position, strict=True):
                        least.set(f.apply("min", x, least.get()))
                        most.set(f.apply("max", x, most.get()))
                for a in range(dim):
                    low[a].set(f.reduce("min", ends[0][a].get()))
                    high[a].set(f.reduce("max", ends[1][a].get()))
            step.cull(
                k,
                [x.get().minimum(y) for x, y in zip(low, box[0], strict=True)],
                [x.get().maximum(y) for x, y in zip(high, box[1], strict=True)],
            )

            step.charge(k, functools.partial(self._samples, self.count.where(k > 0, 1)))  # at first all are alike
            with f.when(k.eq(0)), f.lanes(self.count) as s, f.loop(self.carried.shape[0]) as row:
                self.carried[row, s] = self.carried[row, Lane(0)]
            with f.when(step.may_arrive()):
                left = f.variable(0.0, wide=True)
                with f.lanes(self.count) as s:
                    left.set(left.get() + self.carried[FLYING, s])
                flying.set(f.reduce("max", left.get()) > 0)
            number.set(k + 1)

    @contextlib.contextmanager
    def _samples(self, count: Value) -> Iterator[Sample]:
        with self.f.lanes(count) as s:
            was, state, carried, spare = (_Column(rows, s) for rows in (self.was, self.state, self.carried, self.spare))
            yield Sample(was.all(), state.all(), carried, spare, lambda j, k: _Column(self.paths[j, k], s).all())


def _bounded(value: Value) -> Value:
    """A path value within ±WORST, where a NaN is the worst."""
    return value.where(value < WORST, WORST).clamp(min=-WORST)


class _NoneSampled:
    """Stands for a `Problem.sampled` that is all −1."""

    def __init__(self, f: Function) -> None:
        self._none = f.convert(-1, "int64", False)

    def __getitem__(self, index: Any) -> Value:
        return self._none


class _Vetting(_Rollout):
    def __init__(self, f: Function, dynamics: Dynamics, costs: TracedCosts) -> None:
        super().__init__(f, dynamics, costs, (None,) * 4, (None,) * 3)

    def _write(self) -> None:
        f, (plans, cheapest) = self.f, self.own
        inputs = self.inputs._replace(problem=self.problem._replace(sampled=_NoneSampled(f)))
        self.count = plans.shape[0]
        with self._tickets(plans.shape[1]) as b:
            with self._each_control() as (row, segment, p):
                with f.lanes(self.count) as s:  # spare samples repeat the first, which keeps the box around them small
                    self.noise[row, s] = plans[0, b, segment, p]
                with f.loop(self.count) as i:
                    self.noise[row, i] = plans[i, b, segment, p]
            self._roll_out(b, CulledStepCost(f, inputs, self.costs, b, self.movers, self.slots))
            best, least = f.variable(0, "int64"), f.variable(math.inf)
            with f.loop(self.count) as i:
                value = _bounded(self.carried[COST, i] * (1 / self.settings.temperature))
                best.set(i.where(value < least.get(), best.get()))
                least.set(least.get().minimum(value))
            with self._each_control() as (_, segment, p):
                cheapest[b, segment, p] = plans[best.get(), b, segment, p]

    @contextlib.contextmanager
    def _each_control(self) -> Iterator[tuple[Value, Value, Value]]:
        with self.f.loop(self.problem.sigma.shape[0]) as segment, self.f.loop(self.controls) as p:
            yield segment * self.controls + p, segment, p


class _Sampling(_Rollout):
    def __init__(self, f: Function, dynamics: Dynamics, costs: TracedCosts) -> None:
        super().__init__(f, dynamics, costs, (None,) * 3, (None,) * 2)

    def _write(self) -> None:
        f, (sums, values), blocks = self.f, self.own, self.own[0].shape[1]
        with self._tickets(sums.shape[0] * blocks) as ticket:
            b = ticket // blocks
            block = ticket - b * blocks
            self.first, self.count = block * BLOCK, (self.settings.samples - block * BLOCK).minimum(BLOCK)
            step = CulledStepCost(f, self.inputs, self.costs, b, self.movers, self.slots)
            with f.lanes(self.count) as s:
                self.value[s] = 0.0
            self._draw_subsystem(b, step)
            self._roll_out(b, step)
            self._weigh(b, sums[b, block])
            with f.when(values.shape[0] > 0), f.loop(self.count) as i:
                values[b, self.first + i] = self.value[i]

    def _controls(self, segment: Value, plan: Array | None) -> Callable[[Lane], list[Value]]:
        """ū + σ·ε, and for a neighbour, which has no plan, σ·ε."""
        sigma, mean = list(self.problem.sigma[segment]), list(plan[segment]) if plan else [-0.0] * self.controls
        noise = super()._controls(segment, plan)
        return lambda s: [center + spread * kick for center, spread, kick in zip(mean, sigma, noise(s), strict=True)]

    def _draw_subsystem(self, b: Value, step: CulledStepCost) -> None:
        """The neighbours' paths, and last the central agent's noise.

        Keyed noise makes these the very paths that every other subsystem sees. A neighbour that no cost couples to the
        central agent factors out of the estimate.
        """
        f, problem = self.f, self.problem
        with f.loop(step.neighbours + 1) as j:
            own, drawn = j.eq(step.neighbours), f.variable(b, "int64")
            with f.when(~own):
                drawn.set(problem.sampled[b, j].where(step.needs_path(j) | self.settings.count_density, -1))
            with f.when(drawn.get() >= 0):
                keys = zip(problem.key[b], problem.heard_key[drawn.get().where(~own, 0)], strict=True)
                self._draw([mine.where(own, theirs) for mine, theirs in keys])
                with f.when(~own):
                    self._sample_neighbour(problem.heard_state[drawn.get()], self.paths[j], step.origin)

    def _draw(self, key: Point) -> None:
        """The noise of `noise.sampling_noise`."""
        f = self.f
        with f.loop((self.rows + 1) // 2) as pair:
            start, salt = (noise.row_key(half, pair.to("int32")) for half in key)
            radius, angle = self.noise[2 * pair], self.noise[2 * pair + 1]
            # Short loops keep the long chains of dependent operations from stalling the core.
            with f.lanes(self.count) as s:
                bits = noise.scramble(f.numbers(s) + (start + self.first.to("int32")), salt)
                radius[s], angle[s] = uniform_pair(bits)
            with f.lanes(self.count) as s:
                radius[s] = (-2 * log_of_normal(radius[s])).sqrt()
            with f.lanes(self.count) as s:
                size, (cos, sin) = radius[s], cos_sin_of_turns(angle[s])
                radius[s], angle[s] = size * cos, size * sin
        with f.when(self.settings.count_density), f.loop(self.rows) as r, f.lanes(self.count) as s:
            self.value[s] += self.noise[r, s] * self.noise[r, s] * (0.5 / self.settings.temperature)

    def _sample_neighbour(self, start: Array, path: Array, origin: Point) -> None:
        with self.f.lanes(self.count) as s:
            _Column(self.state, s).fill(list(start))
            _Column(path[0], s).fill(list(start)[: self.dim])
        with self.f.loop(self.settings.horizon + 1, 1) as k, self._moving(k, None, origin) as (s, position):
            _Column(path[k], s).fill(position)

    def _weigh(self, b: Value, out: Array) -> None:
        """Finish `estimates.path_value`, and sum the noise under the path distribution."""
        f, value, weight, constant = self.f, self.value, self.carried[COST], self.f.variable(0.0)
        with f.loop(self.problem.sigma.shape[0]) as g:
            for p, (mean, sigma) in enumerate(zip(self.problem.plan[b, g], self.problem.sigma[g], strict=True)):
                with f.when((sigma > 0) & ~mean.eq(0)):
                    shift = mean / sigma
                    constant.set(constant.get() + 0.5 * shift * shift)
                    with f.lanes(self.count) as s:
                        value[s] += shift * self.noise[g * self.controls + p, s]
        lowest, total = f.variable(WORST, wide=True), f.variable(0.0, wide=True)
        with f.lanes(self.count) as s:
            whole = value[s] + constant.get() + self.carried[COST, s] / self.settings.temperature
            value[s] = _bounded(whole).where(f.numbers(s) < self.count, 10 * WORST)
            lowest.set(lowest.get().minimum(value[s]))
        best = f.reduce("min", lowest.get())
        with f.lanes(self.count) as s:
            behind = best - value[s]
            weight[s] = behind.exp().where(behind > -40, 0.0)  # smaller products would turn subnormal and slow
            total.set(total.get() + weight[s])
        with f.loop(self.rows) as r:
            moment = f.variable(0.0, wide=True)
            with f.lanes(self.count) as s:
                moment.set(moment.get() + weight[s] * self.noise[r, s])
            out[r] = f.reduce("add", moment.get())
        out[self.rows], out[self.rows + 1] = f.reduce("add", total.get()), best
