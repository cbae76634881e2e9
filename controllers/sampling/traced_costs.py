"""Cost terms as graphs, for the back ends that generate their code.

A cost is traced on one sample, with a few of each kind of item in its lists. Its loops over them become folds, so the
code serves any number of obstacles and neighbours.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.compiler import folds, intervals, rows
from ...core.compiler.graph import (
    EACH,
    Node,
    UntraceableError,
    as_double,
    as_number,
    fold,
    inputs_of,
    ordered,
    variable,
)
from ...core.compiler.program import Loop, Program, Reader, Value
from ...core.compiler.tracer import Tracer
from ...envs import Model
from .costs import Constraint, Cost, Neighbour, Step
from .problem import H_FAR, Settings

STANDING, OTHER, NEIGHBOURS = "standing constraints", "other constraints", "neighbours"
#: `Step.h`, whose bound makes a far constraint count for nothing.
_NEAREST = [fold("min", name, variable("h", (name, EACH)).minimum(H_FAR)) for name in (STANDING, OTHER)]
_LEAST = _NEAREST[0].minimum(_NEAREST[1]).minimum(H_FAR)
_NEUTRAL = {"add": 0.0, "or": 0.0, "mul": 1.0, "and": 1.0, "min": math.inf, "max": -math.inf}

#: Makes the tensor of an input, from its name, its last dimension (0 for none), whether it differs between samples,
#: and the item that it belongs to.
Source = Callable[[str, int, bool, Any], Tensor]


class Lengths(NamedTuple):
    """Of the lists in a `Step`."""

    standing: int  # listed standing obstacles, which come first among the constraints
    other: int
    neighbours: int

    @property
    def by_name(self) -> dict[str, int]:
        """Under the names that folds know them by."""
        return dict(zip((STANDING, OTHER, NEIGHBOURS), self, strict=True))


class Stage(NamedTuple):
    """The graphs of one call of every term's `running`."""

    rates: list[Node]
    shared: list[Node]  # what they leave in `Step.memory` ...
    own: list[Node]  # ... and the same for each standing constraint, which is read as `own:NAME`


class TracedCosts:
    """The graphs of some cost terms on a model's states.

    Raises:
        UntraceableError: naming the term, and why.
    """

    def __init__(self, terms: Sequence[Cost], model: Model, lengths: Lengths) -> None:
        self.terms, self.model, self.lengths = terms, model, lengths
        tracer, memory = Tracer(torch.float32, copies=max(1, sum(lengths) // 4)), dict[Any, Any]()
        step = _traced_step(tracer, model, lengths, memory)
        self.first = self.later = self._stage(tracer, step)
        if memory:
            keys = list(memory)
            self.later = self._stage(tracer, step)
            if list(memory) != keys or list(map(len, self.later)) != list(map(len, self.first)):
                raise UntraceableError(f"{self.names} keeps other things in step.memory at each step")
        self.final = [self._call(tracer, term, "terminal", step) for term in terms]
        self._graph = [*itertools.chain(*self.first, *self.later), *self.final]
        #: The names of the inputs that any term reads.
        self.reads = inputs_of(self._graph)
        #: How many numbers a sample carries from one step to the next, with up to that many standing constraints.
        self.memory_size = lambda standing: len(self.first.shared) + standing * len(self.first.own)

    def unlike(self, other: "TracedCosts") -> Cost | None:
        """The first term whose graphs are not those of another trace of the same terms."""
        ours, theirs = (zip(t.first.rates, t.later.rates, t.final, strict=True) for t in (self, other))
        same = (all(map(folds.alike, *graphs)) for graphs in zip(ours, theirs, strict=True))
        return next((term for term, alike in zip(self.terms, same, strict=True) if not alike), None)

    def folds_over(self, name: str) -> list[Node]:
        """The folds over one of the lists."""
        return [node for node in ordered(self._graph) if node.op == "fold" and node.data[0] == name]

    def ignores(self, name: str) -> bool:
        """Whether it is proved that a constraint beyond H_FAR, or a neighbour without cohesion, changes no cost."""
        idle = ("cohesion", (0.0, 0.0)) if name == NEIGHBOURS else ("h", (H_FAR, math.inf))
        given = {variable(idle[0], (name, EACH)): idle[1], variable("real", (name, EACH)): (name != NEIGHBOURS, 1)}
        found = [
            (node, intervals.bounds(node.args[0], given)) for node in self.folds_over(name) if node not in _NEAREST
        ]
        neutral = all(math.isclose(end, _NEUTRAL[node.data[1]], abs_tol=1e-15) for node, ends in found for end in ends)
        return neutral and not (name == STANDING and self.first.own)

    @functools.cached_property
    def simple_folds(self) -> list[Node]:
        """The float32 folds of `running` whose items share no work on a sample, so that each can have its own pass."""

        def shared(node: Node) -> bool:
            varies = {name.partition(".")[0] for name in inputs_of([node])} & {"state", "goal_distance", "h_before"}
            return not node.elements and bool(varies) and not (node.op == "input" and varies == {"state"})

        nodes = ordered(self.results(self.first)) if self.later is self.first else []
        real = [node for node in nodes if node.op == "fold" and not (node.boolean or node.double)]
        return [node for node in real if not any(part.op == "fold" or shared(part) for part in ordered(node.args))]

    def results(self, stage: Stage) -> list[Node]:
        """Each term's q, followed by `Step.h` if any term will read it a step later."""
        return [*stage.rates, *[_LEAST] * ("h_before" in self.reads)]

    def running(
        self,
        program: Program,
        first: Value,
        read: Reader,
        loops: Mapping[str, Loop],
        memory: Any,
        wide: bool,
        folded: Mapping[Node, Value] | None = None,
    ) -> list[Value]:
        """Write the code of `results`.

        Args:
            first: whether this is the first step that is charged.
            loops: over each list. That over the standing constraints also tells an item's `index`.
            memory: the sample's numbers, by index, which are read and written.
            folded: the values of any `simple_folds` that are known.
        """
        read, loops = self._with_memory(read, loops, memory)

        def write(stage: Stage) -> list[Value]:
            results = self.results(stage)
            values = program.evaluate([*results, *stage.shared], read, loops, wide, folded)

            def carry(item: Reader) -> None:
                either = lambda key: item(key[4:]) if key.startswith("own:") else read(key)  # noqa: E731
                for j, value in enumerate(program.evaluate(stage.own, either, loops, wide)):
                    memory[len(stage.shared) + item("index") * len(stage.own) + j] = value

            if stage.own:
                loops[STANDING](carry)
            for j, value in enumerate(values[len(results) :]):
                memory[j] = value
            return [program.convert(value, program.real, wide) for value in values[: len(results)]]

        if self.later is self.first:
            return write(self.first)
        return program.choose(first, lambda: write(self.first), lambda: write(self.later))

    def terminal(
        self, program: Program, read: Reader, loops: Mapping[str, Loop], memory: Any, wide: bool
    ) -> list[Value]:
        """Write the code of each term's φ."""
        return program.evaluate(self.final, *self._with_memory(read, loops, memory), wide)

    @property
    def names(self) -> str:
        """For a message that cannot tell which term is at fault."""
        return f"one of the cost terms {', '.join(type(term).__name__ for term in self.terms)}"

    def _call(self, tracer: Tracer, term: Cost, method: str, step: "_TracedStep") -> Node:
        try:
            with tracer.recording():
                value = getattr(term, method)(step)
            if any(tracer.outputs(tensor) != nodes for tensor, nodes in step.inputs):
                raise UntraceableError("writes to a tensor of its step")
            if len(nodes := tracer.outputs(value)) != 1:
                raise UntraceableError(f"gives {len(nodes)} numbers for each sample, not one")
            lengths = self.lengths.by_name
            return as_number(folds.closed(rows.small(folds.roll_up(nodes, lengths))[0], lengths))
        except UntraceableError as error:
            raise UntraceableError(f"the cost term {type(term).__name__} {error}") from None

    def _stage(self, tracer: Tracer, step: "_TracedStep") -> Stage:
        """Call `running`, and turn what it leaves in the memory into inputs of the next call."""
        rates, shared = [self._call(tracer, term, "running", step) for term in self.terms], list[Node]()
        own: list[list[Node]] = [[] for _ in range(self.lengths.standing)]
        try:
            for key, value in step.memory.items():
                inputs = []
                if isinstance(value, Tensor) and value.ndim and value.dtype == torch.float64:
                    raise UntraceableError("keeps float64 numbers, and the kernel has room only for float32")
                for node in folds.roll_up(tracer.outputs(value), self.lengths.by_name):
                    if len(node.elements) > 1 or any(name != STANDING for name, _ in node.elements):
                        raise UntraceableError("keeps something for each neighbour or moving constraint")
                    item = next(iter(node.elements), None)
                    kept = own[item[1]] if item else shared
                    inputs.append(variable(f"memory.{len(kept)}", item))
                    kept.append(as_number(node))
                like = torch.as_tensor(value, dtype=None if isinstance(value, Tensor) else torch.float32)
                step.memory[key] = tracer.tensor(inputs, tuple(like.shape), like.dtype)
            if not all(len(each) == len(own[0]) and all(map(folds.alike, each, own[0])) for each in own):
                raise UntraceableError("keeps other things for each standing constraint")
        except UntraceableError as error:
            raise UntraceableError(f"in step.memory, {self.names} {error}") from None
        each = own[0] if own else []
        return Stage(rates, shared, [folds.renamed(node, lambda name, _: variable(f"own:{name}")) for node in each])

    def _with_memory(self, read: Reader, loops: Mapping[str, Loop], memory: Any) -> tuple[Reader, dict[str, Loop]]:
        shared, own = len(self.first.shared), len(self.first.own)

        def also(inner: Reader, first: Callable[[], Any]) -> Reader:
            return lambda key: memory[first() + int(key[7:])] if key.startswith("memory.") else inner(key)

        def standing(body: Callable[[Reader], None]) -> None:
            loops[STANDING](lambda item: body(also(item, lambda: shared + item("index") * own)))

        return also(read, lambda: 0), {**loops, STANDING: standing}


def step_fields(source: Source, model: Model, lengths: Lengths) -> dict[str, Any]:
    """The fields of a `Step`, but for its settings, earlier constraints and memory."""

    def constraint(item: tuple[str, int]) -> Constraint:
        found = Constraint(source("h", 0, True, item), source("real", 0, False, item))
        if item[0] == OTHER:
            return found
        start = source("h_start", 0, True, item), source("h_rate", 0, True, item)
        return found._replace(anchors=source("anchors", 2, False, item)[:, 0], at_start=lambda: start)

    def neighbour(item: tuple[str, int]) -> Neighbour:
        return Neighbour(
            position=source("position", model.dim, True, item),
            goal=source("goal", model.dim, False, item),
            real=source("real", 0, False, item),
            cohesion=source("cohesion", 0, False, item),
        )

    return {
        "state": source("state", model.state_size, True, None),
        "goal": source("goal", model.dim, False, None),
        "origin": source("origin", model.dim, False, None),
        "goal_distance": source("goal_distance", 0, True, None),
        "constraints": [constraint((name, i)) for name in (STANDING, OTHER) for i in range(lengths.by_name[name])],
        "neighbours": [neighbour((NEIGHBOURS, j)) for j in range(lengths.neighbours)],
        "weights": source("weights", 3, False, None)[:, 0],
    }


class _Unavailable(list):
    def _refuse(self, *_: Any) -> Any:
        raise NotImplementedError("the kernel keeps only step.h_before of step.earlier")

    __iter__ = __getitem__ = __len__ = _refuse


@dataclasses.dataclass
class _TracedStep(Step):
    tracer: Tracer
    inputs: list[tuple[Tensor, list[Node]]]

    @property
    def h(self) -> Tensor:
        return self.tracer.tensor([_LEAST], (1, 1), torch.float32)

    @property
    def h_before(self) -> Tensor:
        return self.tracer.tensor([_LEAST.where(variable("initial"), variable("h_before"))], (1, 1), torch.float32)


def _traced_step(tracer: Tracer, model: Model, lengths: Lengths, memory: dict) -> _TracedStep:
    inputs = []

    def source(name: str, size: int, _: bool, item: Any) -> Tensor:
        nodes = [variable(f"{name}.{i}" if size else name, item) for i in range(size or 1)]
        tensor = tracer.tensor(nodes, (1, 1, size) if size else (1, 1), torch.bool if name == "real" else torch.float32)
        inputs.append((tensor, tracer.outputs(tensor)))
        return tensor

    fields = step_fields(source, model, lengths)
    return _TracedStep(
        _traced_settings(tracer), **fields, earlier=_Unavailable(), memory=memory, tracer=tracer, inputs=inputs
    )


def _traced_settings(tracer: Tracer) -> Settings:
    """On torch they are Python's numbers, and a term may cut the time into periods."""
    nodes = {name: variable(f"settings:{name}") for name in Settings._fields}
    nodes |= {name: as_double(nodes[name]) for name in ("time", "dt")}
    tensors: Any = [tracer.tensor([node], (), torch.float32) for node in nodes.values()]
    return Settings(*tensors)


def require_independent_samples(terms: Sequence[Cost], model: Model) -> None:
    """Refuses a term whose graph, on two subsystems of two samples, leads from one path to the cost of another."""
    tracer, paths = Tracer(torch.float32, copies=4), list(itertools.product("ab", "01"))

    def source(name: str, size: int, varies: bool, item: Any) -> Tensor:
        owners = [subsystem + sample for subsystem, sample in paths] if varies else ["a", "b"]
        nodes = [variable(f"{name}.{i}@{owner}", item) for owner in owners for i in range(size or 1)]
        shape = (2, 1 + varies, size) if size else (2, 1 + varies)
        return tracer.tensor(nodes, shape, torch.bool if name == "real" else torch.float32)

    fields = step_fields(source, model, Lengths(1, 1, 1))
    step = Step(_traced_settings(tracer), **fields, earlier=fields["constraints"], memory={})
    for method, term in itertools.product(("running", "running", "terminal"), terms):
        try:
            with tracer.recording():
                value = getattr(term, method)(step) + torch.zeros(2, 2)
            costs = tracer.outputs(value)
        except UntraceableError:
            return  # it is too large to trace four times over, and is left to the audit
        for (subsystem, sample), cost in zip(paths, costs, strict=False):
            if {name.partition("@")[2] for name in inputs_of([cost])} - {"", subsystem, subsystem + sample}:
                raise UntraceableError(
                    f"the cost term {type(term).__name__} mixes samples or subsystems, which the kernel keeps apart"
                )
