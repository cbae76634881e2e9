"""Traced costs for a scene, held to their torch source on random steps before they are used."""

import functools
import math
import operator
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.compiler import checks
from ...core.compiler.graph import Node, UntraceableError, inputs_of
from ...core.compiler.llvm import Function
from ...core.compiler.program import Reader
from ...core.compiler.watch import Watch, is_built_in
from ...core.compiling import off_the_clock
from ...envs import Model, Task
from .costs import Cost, Step
from .problem import LISTED, ObstacleTable, Settings
from .traced_costs import NEIGHBOURS, Lengths, TracedCosts, require_independent_samples, step_fields

_GENERAL = Lengths(2, 2, 2)
_STEPS, _PROBLEMS, _SAMPLES = 3, 24, 3
_Traces = dict[Lengths, TracedCosts]
#: The inputs of one random step, by name and item: [problems · samples].
_Given = dict[tuple[str, Any], np.ndarray]


class CostGraphs:
    """`TracedCosts` for lists of any length, made and checked when first asked for.

    One trace usually serves all. A term that treats an empty list apart, or that reads how many neighbours there are,
    is traced again for the lengths at hand.
    """

    def __init__(self, terms: Sequence[Cost], model: Model) -> None:
        self.terms, self.model = list(terms), model
        self._from_users = not all(map(is_built_in, self.terms))
        #: The terms that are traced; every trace by its lengths; and the checked one for each set of lengths.
        self._source, self._traces, self._found = (
            (self.terms, {}, {}) if self._from_users else _kept(pickle.dumps(self.terms), model.dim, model.state_size)
        )
        self.fitting(Lengths(1, 1, 3))
        self._watches = list(map(Watch, self.terms))  # only now, as a term's first call may fill a cache
        self._watch_all = Watch(tuple(self.terms))
        for lengths in (Lengths(0, 0, 0), Lengths(1, 0, 1), Lengths(0, 1, 4)):
            self.fitting(lengths)
        if name := self.changed(self.terms):
            raise UntraceableError(f"{name} changes its own attributes or other state as it runs; use step.memory")
        if self._from_users:
            require_independent_samples(self.terms, model)

    def __reduce__(self) -> tuple:
        return CostGraphs, (self.terms, self.model)

    def changed(self, terms: Sequence[Cost]) -> str:
        """Names one of these terms that is not as it was traced, or gives ""."""
        if len(terms) != len(self.terms):
            return "the cost terms"
        if all(map(operator.is_, terms, self.terms)) and not self._watch_all.changed():
            return ""
        for term, traced, watch in zip(terms, self.terms, self._watches, strict=True):
            if watch.changed() or not (term is traced or _equal_built_ins(term, traced)):
                return f"the cost term {type(term).__name__}"
        return ""

    @property
    def rounds_origin(self) -> str:
        """The name of a term that reads `step.origin` in float32, or ""."""
        general = self._traced(_GENERAL)
        for term, *graph in zip(self.terms, general.first.rates, general.final, strict=True):
            if any(name.startswith("origin.") for name in inputs_of(graph, skip=_is_widened_input)):
                return type(term).__name__
        return ""

    def for_scene(self, task: Task, table: ObstacleTable, neighbours: int) -> TracedCosts:
        """The graphs for a batch in which an agent has up to that many neighbours."""
        other = (table.listed - table.standing).max() + (table.nearest >= 0).any() + math.isfinite(task.bounds[0, 0])
        return self.fitting(Lengths(table.standing.max(), int(other) + neighbours * task.separation, neighbours))

    def fitting(self, lengths: Lengths) -> TracedCosts:
        """The graphs for this many neighbours, and for up to this many constraints of each kind."""
        longer = max(16, 1 << (lengths.other - 1).bit_length())  # few sizes, so that few batches need a new trace
        most = Lengths(LISTED * bool(lengths.standing), longer * bool(lengths.other), lengths.neighbours)
        if most not in self._found:
            try:
                self._found[most] = self._checked(_GENERAL, most)
            except UntraceableError:
                self._found[most] = self._checked(Lengths(min(most.standing, 2), min(most.other, 2), most[2]), most)
        return self._found[most]

    def _checked(self, short: Lengths, most: Lengths) -> TracedCosts:
        """The trace with `short` lists, if it also holds for those of up to the `most` items."""
        traced = self._traced(short)
        _check(traced, Lengths(min(most.standing, 3), min(most.other, 4), most.neighbours))
        if self._from_users and (term := traced.unlike(self._traced(Lengths(*map(max, short, most))))):
            raise UntraceableError(f"the cost term {type(term).__name__} depends on how many constraints there are")
        return traced

    def _traced(self, lengths: Lengths) -> TracedCosts:
        if lengths not in self._traces:
            with off_the_clock():
                self._traces[lengths] = TracedCosts(self._source, self.model, lengths)
        return self._traces[lengths]


@functools.lru_cache(64)
def _kept(pickled: bytes, dim: int, state_size: int) -> tuple[list[Cost], _Traces, _Traces]:
    """Built-in terms' own copies, and room for their traces, so that a sweep does not trace them for each job."""
    return pickle.loads(pickled), {}, {}


def _equal_built_ins(term: Cost, other: Cost) -> bool:
    return is_built_in(term) and term == other


def _is_widened_input(node: Node) -> bool:
    return node.op == "double" and node.args[0].op == "input"


def _check(traced: TracedCosts, lengths: Lengths) -> None:
    if (wrong := _disagreeing(traced, lengths, share_real=0.7)) is None:
        return
    name = f"the cost term {type(wrong).__name__}"
    if _disagreeing(traced, lengths, share_real=1) is None:
        raise UntraceableError(f"{name} counts constraints whose `real` is False; leave them out with torch.where")
    raise UntraceableError(f"{name} {checks.differs()}")


def _disagreeing(traced: TracedCosts, lengths: Lengths, share_real: float) -> Cost | None:
    """The first term whose generated code differs from its source."""
    # A term that holds float32 matrices takes only float32, in which a sample may fall on either side of a threshold.
    for dtype, tolerance, outliers in ((np.float64, 1e-4, 0.0), (np.float32, 2e-3, 0.05)):
        try:
            given, theirs = _run_source(traced, lengths, share_real, dtype)
        except Exception as error:
            failure = f"{traced.names} raises {type(error).__name__} on random inputs: {error}"
            continue
        ours = _run_generated(traced, lengths, given)
        agrees = (checks.agree(ours[k, :, t], found, tolerance, outliers) for k, t, found in theirs)
        return next((traced.terms[t] for (_, t, _), same in zip(theirs, agrees, strict=True) if not same), None)
    if min(lengths):  # otherwise it cannot meet an empty list on any back end
        raise UntraceableError(failure)
    return None


@torch.no_grad()
def _run_source(
    traced: TracedCosts, lengths: Lengths, share_real: float, dtype: type
) -> tuple[list[_Given], list[tuple[int, int, np.ndarray]]]:
    """The inputs of a few steps, and (step, term, values) for each. The end of the rollout counts as one more step."""
    rng, memory, earlier, given, values = np.random.default_rng(0), dict[Any, Any](), None, [], []
    real = {(name, i): rng.random(_PROBLEMS) < share_real for name, n in lengths.by_name.items() for i in range(n)}
    for k in range(_STEPS + 1):
        if k < _STEPS:
            given.append({("initial", None): np.full(_PROBLEMS * _SAMPLES, k == 0)})
            step = _random_step(rng, traced.model, lengths, real, dtype, given[-1])
            step.memory, step.earlier, earlier = memory, earlier or step.constraints, step.constraints
        for t, term in enumerate(traced.terms):
            found = (term.running if k < _STEPS else term.terminal)(step) + torch.zeros(_PROBLEMS, _SAMPLES)
            values.append((k, t, found.reshape(_PROBLEMS * _SAMPLES).numpy()))
    return given, values


def _random_step(
    rng: np.random.Generator, model: Model, lengths: Lengths, real: Mapping[Any, np.ndarray], dtype: type, given: _Given
) -> Step:
    """A step of random numbers, which are also noted in `given`."""

    def source(name: str, size: int, varies: bool, item: Any) -> Tensor:
        values: np.ndarray = checks.probes(rng, _PROBLEMS, _SAMPLES if varies else 1, size or 1).astype(dtype)
        if name == "real":
            values = real[item].reshape(-1, 1, 1)
        elif name in ("goal_distance", "weights", "cohesion"):
            values = np.abs(values)
        for i, column in enumerate(np.broadcast_to(values, (_PROBLEMS, _SAMPLES, size or 1)).transpose(2, 0, 1)):
            given[f"{name}.{i}" if size else name, item] = column.flatten()
        return torch.from_numpy(values if size else values[..., 0])

    draws = {
        bool: lambda: bool(rng.integers(2)),
        int: lambda: int(rng.integers(1, 9)),
        float: lambda: 0.1 + rng.random(),
    }
    settings: dict[str, Any] = {name: draws[kind]() for name, kind in Settings.__annotations__.items()}
    given |= {(f"settings:{name}", None): np.full(_PROBLEMS * _SAMPLES, value) for name, value in settings.items()}
    return Step(Settings(**settings), **step_fields(source, model, lengths), earlier=[], memory={})


def _run_generated(traced: TracedCosts, lengths: Lengths, given: list[_Given]) -> np.ndarray:
    """[steps + 1, samples, terms]."""
    (run, names), blank, tables = _alone(traced), np.zeros(_PROBLEMS * _SAMPLES), []
    lists: list[list[Any]] = [[None], *([(name, i) for i in range(n)] for name, n in lengths.by_name.items())]
    for items in lists:
        table = [step.get((name, item), blank) for step in given for item in items for name in names]
        tables.append(np.reshape(table, (_STEPS, len(items), len(names), len(blank))))
    out = np.zeros((_STEPS + 1, len(blank), len(traced.terms)))
    run(*tables, np.zeros(traced.memory_size(lengths.standing)), out)
    return out


@functools.lru_cache(4)
def _alone(traced: TracedCosts) -> tuple[Callable[..., None], list[str]]:
    """The generated code without a rollout around it, and the inputs that it reads from its tables."""
    names, f = sorted({key.removeprefix("own:") for key in traced.reads} | {"real"}), Function("float64")
    main, *tables = (f.argument("float64", _STEPS, None, len(names), None) for _ in range(4))
    memory, out = f.argument("float64", None), f.argument("float64", _STEPS + 1, None, len(traced.terms))

    def over(name: str, table: Any, body: Callable[[Reader], None]) -> None:
        with f.loop(table.shape[1]) as i, f.when(table[k, i, names.index("real"), s].eq(1) | (name == NEIGHBOURS)):
            body(lambda key: i if key == "index" else table[k, i, names.index(key), s])

    def read(key: str) -> Any:
        return before if key == "h_before" else main[k, 0, names.index(key), s]

    loops = {name: functools.partial(over, name, t) for name, t in zip(traced.lengths.by_name, tables, strict=True)}
    least = f.variable(0.0)
    with f.loop(main.shape[3]) as s, f.loop(_STEPS) as k:
        before = least.get()
        values = traced.running(f, k.eq(0), read, loops, memory, wide=False)
        if "h_before" in traced.reads:
            least.set(values.pop())
        for t, value in enumerate(values):
            out[k, s, t] = value
        with f.when(k.eq(_STEPS - 1)):
            for t, value in enumerate(traced.terminal(f, read, loops, memory, wide=False)):
                out[_STEPS, s, t] = value
    return f.compile(f"the cost terms {', '.join(type(term).__name__ for term in traced.terms)}"), names
