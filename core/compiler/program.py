"""Code being written for some target: what a printer implements, and what is built on that alone."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from .elementary import FUNCTIONS
from .graph import Node, ordered
from .operand import Operand

#: Gives the value of the input of some name.
Reader = Callable[[str], Any]
#: Writes a loop over a list, and inside it calls its argument with the reader of the item at hand.
Loop = Callable[[Callable[[Reader], None]], None]

#: A fold over no items.
EMPTY = {"add": 0.0, "mul": 1.0, "min": math.inf, "max": -math.inf, "and": True, "or": False}
_RANK = ("bool", "int32", "int64", "float32", "float64")


class Value(Operand):
    """A number in a program. A `wide` one is a vector that holds a number for each of several samples."""

    __slots__ = ("dtype", "program", "text", "wide")

    def __init__(self, program: "Program", text: str, dtype: str, wide: bool = False) -> None:
        self.program, self.text, self.dtype, self.wide = program, text, dtype, wide

    def apply(self, op: str, *args: Any) -> "Value":
        return self.program.apply(op, *args)

    def __rshift__(self, bits: int) -> "Value":
        """It shifts zeros in."""
        return self.apply("shr", self, bits)

    def __lshift__(self, bits: int) -> "Value":
        return self.apply("shl", self, bits)

    def __floordiv__(self, other: Any) -> "Value":
        """Of integers that are not negative."""
        return self.apply("quotient", self, other)

    def to(self, dtype: str) -> "Value":
        """Converted. A real number is cut toward zero, and must fit."""
        return self.program.convert(self, dtype, self.wide)

    def real(self) -> "Value":
        """In the program's own precision."""
        return self.to(self.program.real)

    def bits(self) -> "Value":
        """A float32's bits as an int32, or the reverse."""
        return self.program.instruction("bits", "int32" if self.dtype == "float32" else "float32", [self])


class Variable(ABC):
    """A number that changes as the program runs."""

    @abstractmethod
    def get(self) -> Value:
        """What it holds now."""

    @abstractmethod
    def set(self, value: Any) -> None:
        """Replace what it holds."""


class Program(ABC):
    """One function. Python runs once to write it: `if` and `for` choose what is written, `when` and `loop` write
    control flow. A value made inside a `when` or a `loop` is not known outside; a `variable` carries it there.
    """

    def __init__(self, real: str) -> None:
        self.real = real
        #: The values of the graph's parameters, which the function reads from a table.
        self.parameters: list[float] = []
        #: Whether what is written now must round as torch does: no product fused into a sum, and no reciprocal.
        self.exact = False

    @abstractmethod
    def instruction(self, op: str, dtype: str, args: Sequence[Value]) -> Value:
        """A primitive operation on arguments of one type and width, but for the condition of `where`."""

    @abstractmethod
    def convert(self, value: Any, dtype: str, wide: bool) -> Value:
        """A value or a Python number as this type and width."""

    @abstractmethod
    def parameter(self, index: int) -> Value:
        """An entry of the table of parameters."""

    @abstractmethod
    def variable(self, start: Any, dtype: str | None = None, wide: bool = False) -> Variable:
        """A new variable, by default a real one."""

    @abstractmethod
    def when(self, condition: Value) -> AbstractContextManager[None]:
        """What is written inside runs only if the condition, which is not wide, holds."""

    @abstractmethod
    def repeat(self, condition: Callable[[], Value]) -> AbstractContextManager[None]:
        """What is written inside runs for as long as the condition holds."""

    def apply(self, op: str, *args: Any) -> Value:
        """A primitive operation on values and Python numbers, which are first brought to one type and width."""
        numbers = args[op == "where" :]
        values = [arg for arg in numbers if isinstance(arg, Value)]
        dtype = max((value.dtype for value in values), key=_RANK.index, default="int64")
        if not dtype.startswith("float") and (op == "div" or any(isinstance(arg, float) for arg in numbers)):
            dtype = self.real
        wide = any(arg.wide for arg in args if isinstance(arg, Value))
        if dtype == "int64" and any(value.wide for value in values):
            dtype = "int32"
        if op == "div" and dtype == "float32" and wide and not self.exact and not getattr(args[1], "wide", False):
            return args[0] * (1 / args[1])
        converted = [self.convert(arg, dtype, wide) for arg in numbers]
        result = "bool" if op in ("lt", "le", "eq") else dtype
        return self.instruction(op, result, [args[0], *converted] if op == "where" else converted)

    @contextlib.contextmanager
    def loop(self, stop: Any, start: Any = 0, step: int = 1) -> Iterator[Value]:
        """As `for i in range(start, stop, step)`."""
        counter = self.variable(start, "int64")
        with self.repeat(lambda: counter.get() < stop):
            index = counter.get()
            yield index
            counter.set(index + step)

    def choose(self, condition: Value, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        """The real value, or list of them, of one of two branches, of which only that one runs.

        Those of the second may be wide only where those of the first are.
        """
        with self.when(condition):
            first = then()
            many = isinstance(first, list)
            results = [self.variable(v, wide=getattr(v, "wide", False)) for v in (first if many else [first])]
        with self.when(~condition):
            second = otherwise()
            for result, value in zip(results, second if many else [second], strict=True):
                result.set(value)
        return [result.get() for result in results] if many else results[0].get()

    def evaluate(
        self,
        outputs: Sequence[Node],
        read: Reader,
        loops: Mapping[str, Loop] | None = None,
        wide: bool = False,
        folded: Mapping[Node, Value] | None = None,
    ) -> list[Value]:
        """Write the code of a graph. Folds over one list that do not need each other share a loop.

        `wide` says whether what is folded may be. `folded` holds the folds that `fold_item` has already worked out.
        """
        known, care = dict(folded or {}), _Care.of(ordered(outputs))
        nodes, depth = ordered(outputs, skip=known.__contains__), dict.fromkeys(known, 0)
        for node in nodes:
            depth[node] = max((depth[arg] for arg in node.args), default=0) + (node.op == "fold")
        for level in range(max(depth.values(), default=0) + 1):
            ready = [node for node in nodes if depth[node] == level and not node.elements]
            folds = [node for node in ready if node.op == "fold"]
            for name in dict.fromkeys(node.data[0] for node in folds):
                self._fold([node for node in folds if node.data[0] == name], (loops or {})[name], known, wide, care)
            self._write((node for node in ready if node.op != "fold"), read, known, care)
        return [known[node].real() if node.double else known[node] for node in outputs]

    def fold_item(self, totals: Mapping[Node, Value], read: Reader, item: Reader, graph: Sequence[Node]) -> list[Value]:
        """Write the code that takes one item into the totals of some folds of a `graph`, which hold no other fold."""
        nodes, known, care = ordered(node.args[0] for node in totals), dict[Node, Value](), _Care.of(ordered(graph))
        self._write((node for node in nodes if not node.elements), read, known, care)
        self._write((node for node in nodes if node.elements), item, known, care)
        return [self.apply(node.data[1], total, known[node.args[0]]) for node, total in totals.items()]

    def _fold(self, folds: list[Node], loop: Loop, known: dict[Node, Value], wide: bool, care: "_Care") -> None:
        totals = [self.variable(EMPTY[node.data[1]], self._dtype(node), wide) for node in folds]

        def item(read: Reader) -> None:
            inner = ChainMap({}, known)
            self._write(ordered((node.args[0] for node in folds), skip=known.__contains__), read, inner, care)
            for node, total in zip(folds, totals, strict=True):
                total.set(self.apply(node.data[1], total.get(), inner[node.args[0]]))

        loop(item)
        known |= {node: total.get() for node, total in zip(folds, totals, strict=True)}

    def _write(self, nodes: Iterable[Node], read: Reader, known: MutableMapping[Node, Value], care: "_Care") -> None:
        for node in nodes:
            if not node.args:
                known[node] = self._leaf(node, read)
            elif node.op == "double" and node.args[0].op in ("literal", "input"):  # it may have more digits to give
                known[node] = self._leaf(node.args[0], read, "float64")
            else:
                self.exact = node in care.exact
                known[node] = self._operation(node, [known[arg] for arg in node.args], node in care.in_float64)
                self.exact = False

    def _leaf(self, node: Node, read: Reader, dtype: str | None = None) -> Value:
        if node.op == "parameter":
            self.parameters.append(node.data)
            return self.parameter(len(self.parameters) - 1)
        value = read(node.data[0]) if node.op == "input" else node.data
        return self.convert(value, dtype or self._dtype(node), getattr(value, "wide", False))

    def _operation(self, node: Node, args: list[Value], in_float64: bool) -> Value:
        if node.op in ("double", "single"):
            return args[0].to(self._dtype(node))
        if in_float64:
            return self.apply(node.op, *(arg.to("float64") for arg in args)).to(self._dtype(node))
        if node.op in ("min", "max") and not node.args[0].constant:  # torch passes on a NaN in either
            swapped = self.apply(node.op, *args[::-1])
            return swapped if node.args[1].constant else swapped.where(args[1].eq(args[1]), args[1])
        return self.apply(node.op, *args)

    def _dtype(self, node: Node) -> str:
        return "bool" if node.boolean else "float64" if node.double else self.real


class _Care(NamedTuple):
    """The nodes of a graph at which the last digit matters, as a jump follows: 41 / 41 must not be 0.99999994."""

    exact: set[Node]  # all that is rounded or compared later
    in_float64: set[Node]  # the elementary functions that are rounded later, for which polynomials will not do

    @classmethod
    def of(cls, nodes: Sequence[Node]) -> "_Care":
        def before(ops: set[str], skip: Callable[[Node], bool] = lambda _: False) -> set[Node]:
            return set(ordered((arg for node in nodes if node.op in ops for arg in node.args), skip))

        rounded, reduced = (before(ops, lambda node: node.boolean) for ops in ({"floor", "round"}, {"fmod"}))
        # An angle that is wrapped to one turn is no different across the jump, so only powers count there.
        elementary = {node for node in rounded if node.op in FUNCTIONS} | {node for node in reduced if node.op == "pow"}
        return cls(before({"floor", "round", "fmod", "lt", "le", "eq"}), elementary)
