"""The GPU's loops and memory. A round of samples is one launch that rolls them out, and two that weigh them.

A thread writes only its own elements, and reads nothing that its own launch writes. Sums run in a fixed order within
one problem. So there are no atomics or barriers, and no result depends on the batch. Noise is drawn again wherever it
is needed, and never stored.
"""

import contextlib
import functools
from typing import Any

from .....core.compiler.program import Value
from .....core.compiler.warp import Array, Kernel
from .....core.compiler.warp_runtime import Source
from .....envs.models.dynamics import Dynamics
from ...estimates import WORST
from ...geometry import Point, squared
from ...problem import LISTED, Passive
from ...traced_costs import TracedCosts
from ..generated import CARRIED, COST, FLYING, SPARE, Inputs, Sample, StepCost, advance, normal_pair

GROUP = 32  # samples that one thread sums


@functools.lru_cache(64)
def rollout_kernel(dynamics: Dynamics, costs: TracedCosts) -> Source:
    """On a grid [B, S], it draws, rolls out and charges each sample.

    It takes `Inputs.flatten()`, with `fields` as offsets, and then:
        field_values: those of all distance fields, end to end.
        plans [B or S·B, K, P]: the mean control of all samples, or of each in turn.
        passive [Q or 0, H + 1, D, S]: from `passive_kernel`.
        values [B, S]: it writes S̃.
    """
    model, f = dynamics.model, Kernel(2)
    inputs, (b, s) = Inputs.declare(f, model), f.thread
    settings, problem, real = inputs.settings, inputs.problem, functools.partial(f.argument, "float32")
    spare, plans = _Spare(f, real(None)), real(None, None, model.control_size)
    passive, values = real(None, None, model.dim, None), real(None, None)
    own = Passive(problem.state, problem.key, problem.layout)
    step, path = StepCost(f, inputs, costs, b, wide=False), _Path(f, dynamics, inputs, own, b, s)
    carried, value = f.scratch(CARRIED + costs.memory_size(LISTED)), f.variable(0.0)
    carried[FLYING] = 1.0
    plan = plans[(s.to("int64") * values.shape[0] + b).where(plans.shape[0] > values.shape[0], b)]

    def sampled(j: Value, k: Value) -> Point:
        return [axis[s] for axis in passive[problem.sampled[b, j], k]]

    with f.loop(problem.sigma.shape[0]) as segment:
        mean = list(plan[segment])
        kicks, control = path.draw(segment, mean)
        for center, sigma, kick in zip(mean, problem.sigma[segment], kicks, strict=True):
            shift = (center / sigma).where(sigma > 0, 0.0)
            value.set(value.get() + shift * (0.5 * shift + kick))  # as in `estimates.path_value`
        with f.when(settings.count_density):
            value.set(value.get() + squared(kicks) * (0.5 / settings.temperature))
            with f.loop(step.neighbours) as j, f.when(problem.sampled[b, j] >= 0):
                noise = _kicks(problem.heard_key[problem.sampled[b, j]], segment, s, model.control_size)
                value.set(value.get() + squared(noise) * (0.5 / settings.temperature))
        with path.states(segment) as k, f.when(carried[FLYING] > 0):
            sample = Sample(*path.move(k, control), carried, spare, sampled)
            step.charge(k, lambda: contextlib.nullcontext(sample))
    whole = value.get() + carried[COST] / settings.temperature
    values[b, s] = whole.where(whole < WORST, WORST).clamp(min=-WORST)
    terms = ", ".join(type(term).__name__ for term in costs.terms)
    return f.source(f"the Warp kernel for {type(model).__name__} with {terms}")


@functools.lru_cache(64)
def passive_kernel(dynamics: Dynamics) -> Source:
    """On a grid [Q, S], from `Inputs.flatten()`, it writes the positions [Q, H + 1, D, S] of each agent's passive
    paths. They serve every subsystem that the agent belongs to.
    """
    model, f = dynamics.model, Kernel(2)
    inputs, (b, s) = Inputs.declare(f, model), f.thread
    starts = Passive(inputs.problem.heard_state, inputs.problem.heard_key, inputs.problem.heard_layout)
    passive, path = f.argument("float32", None, None, model.dim, None), _Path(f, dynamics, inputs, starts, b, s)
    with f.loop(inputs.problem.sigma.shape[0]) as segment:
        _, control = path.draw(segment, [0.0] * model.control_size)
        with path.states(segment) as k:
            for a, x in enumerate(path.move(k, control)[1][: model.dim]):
                passive[b, k, a, s] = x
    return f.source(f"the Warp kernel for passive paths of {type(model).__name__}")


@functools.cache
def weigh_kernel() -> Source:
    """On a grid [B, groups, pairs of rows], from keys [B, 2] and values S̃ [B, S], it writes each group's sums
    [B, groups, 2·pairs + 2]: Σ w·noise, Σ w and the least value, with w = exp(least − S̃).
    """
    f = Kernel(3)
    key, values = f.argument("int32", None, 2), f.argument("float32", None, None)
    sums, (b, group, pair) = f.argument("float32", None, None, None), f.thread
    first, least, totals = group * GROUP, f.variable(WORST), f.scratch(3)
    stop, out = (first + GROUP).minimum(values.shape[1]), sums[b, group]
    with f.loop(stop, first) as s:
        least.set(least.get().minimum(values[b, s]))
    with f.loop(stop, first) as s, f.when((weight := (least.get() - values[b, s]).exp()) > 0):
        for i, term in enumerate([*normal_pair(key[b], pair, s), 1.0]):
            totals[i] += weight * term
    out[2 * pair], out[2 * pair + 1] = totals[0], totals[1]
    with f.when(pair.eq(0)):
        out[sums.shape[2] - 2], out[sums.shape[2] - 1] = totals[2], least.get()
    return f.source("the Warp kernel that weighs samples")


@functools.cache
def merge_kernel() -> Source:
    """On a grid [B, K·P], from `weigh_kernel`'s values and sums, it writes the mean noise and log Z [B, K·P + 1]."""
    f = Kernel(2)
    samples, sums = f.argument("float32", None, None).shape[1], f.argument("float32", None, None, None)
    answer, (b, row), last = f.argument("float32", None, None), f.thread, sums.shape[2] - 1
    least, totals = f.variable(WORST), f.scratch(4)
    with f.loop(sums.shape[1]) as group:
        least.set(least.get().minimum(sums[b, group, last]))
    with f.loop(sums.shape[1]) as group:
        weight = (least.get() - sums[b, group, last]).exp()
        for i, column in enumerate((row, last - 1)):
            # Kahan's sum, as float32 would lose the small terms among up to 2¹⁹ groups.
            before, term = totals[i], weight * sums[b, group, column] - totals[2 + i]
            totals[i] = before + term
            totals[2 + i] = (totals[i] - before) - term
    answer[b, row] = totals[0] / totals[1]
    with f.when(row.eq(0)):
        answer[b, answer.shape[1] - 1] = (totals[1] / samples.real()).log() - least.get()
    return f.source("the Warp kernel that merges weights")


def _kicks(key: Array, segment: Value, s: Value, controls: int) -> list[Value]:
    """A segment's noise [P]. If P is odd, every other segment starts in the middle of a pair of rows."""
    first = segment.to("int32") * controls
    drawn = [x for i in range((controls + 1) // 2) for x in normal_pair(key, (first >> 1) + i, s)]
    return [drawn[p].where((first & 1).eq(0), drawn[p + 1]) for p in range(controls)] if controls % 2 else drawn


class _Path:
    """The state of sample s from row b of some `starts`, as it is rolled out."""

    def __init__(self, f: Kernel, dynamics: Dynamics, inputs: Inputs, starts: Passive, b: Value, s: Value) -> None:
        self.f, self.dynamics, self.inputs, self.key, self.s = f, dynamics, inputs, starts.key[b], s
        self.state = [f.variable(x) for x in starts.state[b]]
        self.origin = list(inputs.table.origin[starts.layout[b]])

    def draw(self, segment: Value, mean: Point) -> tuple[list[Value], list[Value]]:
        """A segment's noise [P], and the control [P] that it makes of a mean."""
        problem = self.inputs.problem
        kicks = _kicks(self.key, segment, self.s, len(mean))
        channels = zip(mean, problem.sigma[segment], kicks, self.inputs.limits, strict=True)
        return kicks, [(center + spread * kick).clamp(-top, top) for center, spread, kick, top in channels]

    def states(self, segment: Value) -> contextlib.AbstractContextManager[Value]:
        """A loop over the rollout states that a segment leads to. The first segment also has state 0."""
        hold, horizon = self.inputs.settings.hold, self.inputs.settings.horizon
        return self.f.loop(((segment + 1) * hold).minimum(horizon) + 1, (segment * hold + 1).where(segment > 0, 0))

    def move(self, k: Value, control: Point) -> tuple[Point, Point]:
        """Go on to rollout state k. Gives the position before, and the state."""
        before = [x.get() for x in self.state]
        with self.f.when(k > 0):
            after = advance(self.f, self.dynamics, before, control, self.inputs.settings.dt, self.origin)
            for x, value in zip(self.state, after, strict=True):
                x.set(value)
        return before[: len(self.origin)], [x.get() for x in self.state]


class _Spare:
    """`Sample.spare`."""

    def __init__(self, f: Kernel, field_values: Array) -> None:
        self._numbers, self._fields = f.scratch(SPARE), field_values

    def __getitem__(self, index: int) -> Value:
        return self._numbers[index]

    def __setitem__(self, index: int, value: Any) -> None:
        self._numbers[index] = value

    def gather_pairs(self, index: int, field: Value, offsets: Point) -> list[Value]:
        """For each offset from the node whose number is kept at `index`, the field's value there and just after."""
        node = field + self[index].bits()
        return [self._fields[node + offset + after] for offset in offsets for after in (0, 1)]
