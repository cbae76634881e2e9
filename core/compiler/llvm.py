"""The printer for the CPU. It writes LLVM's language, in which a vector of samples is an ordinary value."""

import contextlib
import ctypes
import itertools
import math
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import jit
from .elementary import FUNCTIONS, remainder
from .program import Program, Value, Variable

_TYPES = {"bool": "i1", "int32": "i32", "int64": "i64", "float32": "float", "float64": "double"}
_REAL = {"add": "fadd", "mul": "fmul", "div": "fdiv", "lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq"}
_WHOLE = {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "shr": "lshr", "quotient": "sdiv"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "round": "rint"}
# The C interfaces of Python and NumPy fix where a tuple keeps its items, and an array its data and its shape.
_ITEMS, _DATA, _SHAPE = tuple.__basicsize__, object.__basicsize__, object.__basicsize__ + 16


class Compiled:
    """A `Function` to call with its arguments in the order declared. It releases the GIL.

    An argument that it writes to must already be contiguous and of its type.
    """

    def __init__(self, address: int, parameters: np.ndarray, dtypes: Sequence[str]) -> None:
        self.address, self.parameters, self._dtypes = address, parameters, list(map(np.dtype, dtypes))
        #: Takes `arguments`.
        self.call = ctypes.CFUNCTYPE(None, ctypes.py_object)(address)

    def __call__(self, *values: Any) -> None:
        self.call(self.arguments(*values))

    def arguments(self, *values: Any) -> tuple[np.ndarray, ...]:
        """The values as the machine code takes them."""
        if len(values) != len(self._dtypes):
            raise TypeError(f"it takes {len(self._dtypes)} arguments, got {len(values)}")
        return self.parameters, *self.converted(values)

    def converted(self, values: Sequence[Any]) -> tuple[np.ndarray, ...]:
        """The first few values, contiguous and of their types, for a caller that keeps them from call to call."""
        return tuple(map(np.ascontiguousarray, values, self._dtypes))


class Lane:
    """As an array's last index: a whole vector of samples, from `first` on."""

    def __init__(self, first: Any) -> None:
        self.first = first


class Array:
    """A C-ordered array in a program. Fewer indices than dimensions give a part of it."""

    def __init__(self, program: "Function", pointer: str, dtype: str, shape: Sequence[Any], offset: Any = 0) -> None:
        self.program, self.pointer, self.dtype, self.shape, self.offset = program, pointer, dtype, list(shape), offset

    def __getitem__(self, index: Any) -> Any:
        part, wide = self._at(index)
        if part.shape:
            return part
        kind = self.program.type_of(self.dtype, wide)
        return Value(self.program, self.program.emit(f"load {kind}, ptr {part.address()}, align 4"), self.dtype, wide)

    def __setitem__(self, index: Any, value: Any) -> None:
        part, wide = self._at(index)
        stored = self.program.typed(self.program.convert(value, self.dtype, wide))
        self.program.lines.append(f"store {stored}, ptr {part.address()}, align 4")

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(self.shape[0]))

    def address(self) -> str:
        """A pointer to its first element."""
        offset = self.program.typed(self.program.convert(self.offset, "int64", False))
        return self.program.emit(f"getelementptr inbounds {_TYPES[self.dtype]}, ptr {self.pointer}, {offset}")

    def _at(self, index: Any) -> tuple["Array", bool]:
        indices, offset = index if isinstance(index, tuple) else (index,), self.offset
        for axis, i in enumerate(indices):
            offset = offset + (i.first if isinstance(i, Lane) else i) * math.prod(self.shape[axis + 1 :])
        part = Array(self.program, self.pointer, self.dtype, self.shape[len(indices) :], offset)
        return part, isinstance(indices[-1], Lane)


class _Slot(Variable):
    def __init__(self, program: "Function", dtype: str, wide: bool) -> None:
        self.program, self.dtype, self.wide, self.kind = program, dtype, wide, program.type_of(dtype, wide)
        self.pointer = program.emit(f"alloca {self.kind}", program.entry)

    def get(self) -> Value:
        return Value(self.program, self.program.emit(f"load {self.kind}, ptr {self.pointer}"), self.dtype, self.wide)

    def set(self, value: Any) -> None:
        stored = self.program.typed(self.program.convert(value, self.dtype, self.wide))
        self.program.lines.append(f"store {stored}, ptr {self.pointer}")


class Function(Program):
    """A function of NumPy arrays, with vectors of `width` samples.

    In float64 it rounds as torch does, and calls the C library. In float32 it may fuse a product with a sum.
    """

    def __init__(self, real: str, width: int = 1) -> None:
        super().__init__(real)
        self.width, self._names = width, itertools.count()
        self.entry: list[str] = []
        self.lines: list[str] = []
        self._declared: set[str] = set()
        self._dtypes: list[str] = []
        self._table = self.argument(real, None)

    def argument(self, dtype: str, *shape: int | None) -> Array:
        """The function's next argument. A size of None is read from the array."""

        def read(kind: str, pointer: str, offset: int) -> str:
            at = self.emit(f"getelementptr i8, ptr {pointer}, i64 {offset}", self.entry)
            return self.emit(f"load {kind}, ptr {at}", self.entry)

        name = read("ptr", "%arguments", _ITEMS + 8 * len(self._dtypes))
        self._dtypes.append(dtype)
        sizes = read("ptr", name, _SHAPE)
        known = [Value(self, read("i64", sizes, 8 * i), "int64") if n is None else n for i, n in enumerate(shape)]
        return Array(self, read("ptr", name, _DATA), dtype, known)

    def scratch(self, *shape: int, dtype: str | None = None) -> Array:
        """An array on the stack, by default of reals."""
        dtype = dtype or self.real
        return Array(
            self, self.emit(f"alloca [{math.prod(shape)} x {_TYPES[dtype]}], align 64", self.entry), dtype, shape
        )

    def compile(self, what: str) -> Compiled:
        """The machine code. `what` is said on screen while compiling."""
        head = 'define void @run(ptr %arguments) nounwind "prefer-vector-width"="512" {'
        text = "\n".join([*sorted(self._declared), head, *self.entry, *self.lines, "ret void", "}"])
        with np.errstate(over="ignore"):
            table = np.array(self.parameters, np.float64).astype(self.real)
        return Compiled(jit.load(text, what), table, self._dtypes[1:])

    # What only this target has.

    @contextlib.contextmanager
    def lanes(self, count: Any) -> Iterator[Lane]:
        """A loop over the vectors that cover `count` samples. The last may run past them, so rows need that room."""
        with self.loop(count, step=self.width) as first:
            yield Lane(first)

    @contextlib.contextmanager
    def narrowed(self, width: int) -> Iterator[None]:
        """What is written inside has vectors of at most this width, for code that would run out of registers."""
        outer, self.width = self.width, min(width, self.width)
        yield
        self.width = outer

    def numbers(self, lane: Lane) -> Value:
        """The numbers of a vector's samples."""
        return Value(self, f"<{', '.join(f'i32 {i}' for i in range(self.width))}>", "int32", True) + lane.first

    def reduce(self, op: str, vector: Value) -> Value:
        """The `add`, `min` or `max` of a float32 vector's numbers, which are not NaN."""
        start = [self.convert(-0.0, "float32", False)] if op == "add" else []
        name = f"llvm.vector.reduce.f{op}.v{self.width}f32"
        return Value(self, self._call(name, "float", [*start, vector], "reassoc nnan nsz "), "float32")

    def take_ticket(self, counter: Array) -> Value:
        """Atomically add one to an int64, and give what it was."""
        return Value(self, self.emit(f"atomicrmw add ptr {counter.address()}, i64 1 monotonic"), "int64")

    def watch(self, flag: Array) -> Value:
        """An int64 that another thread writes, for a loop that waits on it."""
        if jit.is_x86():
            self._declared.add("declare void @llvm.x86.sse2.pause()")
            self.lines.append("call void @llvm.x86.sse2.pause()")
        return Value(self, self.emit(f"load atomic i64, ptr {flag.address()} acquire, align 8"), "int64")

    def exchange(self, flag: Array, old: int, new: int) -> Value:
        """Atomically set an int64 if it holds `old`, and give whether it did."""
        swap = self.emit(f"cmpxchg ptr {flag.address()}, i64 {old}, i64 {new} acq_rel acquire")
        return Value(self, self.emit(f"extractvalue {{i64, i1}} {swap}, 1"), "bool")

    def call(self, address: Value, arguments: Value) -> None:
        """Call a `Compiled` by its address, with the address of its `arguments`."""
        function, given = (self.emit(f"inttoptr {self.typed(value)} to ptr") for value in (address, arguments))
        self.lines.append(f"call void {function}(ptr {given})")

    def gather_pairs(self, address: Value, indices: Array, lane: Lane, offsets: Sequence[Any]) -> list[Value]:
        """For each offset, the float32 numbers at `index + offset` from an address, and then those just after.

        The indices are a vector of a row, read as int32. One load serves a pair. Processors' own gathers are no
        faster, and some have none.
        """
        width, kind, found = self.width, f"<{2 * self.width} x float>", []
        field = self.emit(f"inttoptr {self.typed(address)} to ptr")
        first_index = Array(self, indices.pointer, "int32", [], indices.offset + lane.first).address()
        starts = [Array(self, field, "float32", [], offset).address() for offset in offsets]
        loaded = ["poison"] * len(starts)
        for i in range(width):
            at = self.emit(f"load i32, ptr {self.emit(f'getelementptr i32, ptr {first_index}, i64 {i}')}")
            at = self.emit(f"zext i32 {at} to i64")
            for r, start in enumerate(starts):
                pair = self.emit(
                    f"load double, ptr {self.emit(f'getelementptr float, ptr {start}, i64 {at}')}, align 4"
                )
                loaded[r] = self.emit(f"insertelement <{width} x double> {loaded[r]}, double {pair}, i32 {i}")
        for pairs in loaded:
            both = self.emit(f"bitcast <{width} x double> {pairs} to {kind}")
            for first in (0, 1):
                picks = ", ".join(f"i32 {i}" for i in range(first, 2 * width, 2))
                found.append(self.emit(f"shufflevector {kind} {both}, {kind} poison, <{width} x i32> <{picks}>"))
        return [Value(self, name, "float32", True) for name in found]

    # What every printer has.

    def instruction(self, op: str, dtype: str, args: Sequence[Value]) -> Value:
        last = args[-1]
        real, kind, first = last.dtype.startswith("float"), self.type_of(dtype, last.wide), self.typed(args[0])
        if op in FUNCTIONS and dtype == "float32":
            return FUNCTIONS[op](*args)
        if op in ("min", "max"):
            return args[0].where(args[0] < last if op == "min" else args[0] > last, last)
        if op == "not" or (op == "neg" and not real):
            return last ^ True if op == "not" else last * -1
        flags = "contract " * (dtype == "float32" and not self.exact)
        if op == "fmod" and dtype == "float32":
            return remainder(*args)
        if op in FUNCTIONS or op == "fmod":
            text = self._call_each(op, args) if last.wide else self._call(op, kind, args)
        elif op in _INTRINSICS:
            text = self._call(f"llvm.{_INTRINSICS[op]}.{f'v{self.width}' * last.wide}f{dtype[-2:]}", kind, args)
        elif op == "where":
            text = self.emit(f"select {', '.join(map(self.typed, args))}")
        elif op in ("neg", "bits"):
            text = self.emit(f"fneg {flags}{first}" if op == "neg" else f"bitcast {first} to {kind}")
        else:
            name = f"{_REAL[op]} {flags}" if real else _WHOLE.get(op, op)
            text = self.emit(f"{name} {first}, {last.text}")
        return Value(self, text, dtype, last.wide)

    def apply(self, op: str, *args: Any) -> Value:
        if op == "pow" and args[0].dtype == args[1].dtype == "float32" and args[0].wide and not args[1].wide:
            return FUNCTIONS[op](*args)  # it looks at an exponent that all samples share
        return super().apply(op, *args)

    def convert(self, value: Any, dtype: str, wide: bool) -> Value:
        if not isinstance(value, Value):
            value = Value(self, _constant(value, dtype), dtype)
        if value.dtype != dtype:
            real = value.dtype.startswith("float"), dtype.startswith("float")
            grows = dtype.endswith("64") or value.dtype == "bool"
            if value.dtype == "bool":
                op = "uitofp" if real[1] else "zext"
            elif real[0] != real[1]:
                op = "sitofp" if real[1] else "fptosi"
            else:
                op = ("fpext" if grows else "fptrunc") if real[0] else ("sext" if grows else "trunc")
            text = self.emit(f"{op} {self.typed(value)} to {self.type_of(dtype, value.wide)}")
            value = Value(self, text, dtype, value.wide)
        if wide and not value.wide:
            kind = self.type_of(dtype, True)
            single = self.emit(f"insertelement {kind} poison, {self.typed(value)}, i32 0")
            spread = f"shufflevector {kind} {single}, {kind} poison, <{self.width} x i32> zeroinitializer"
            value = Value(self, self.emit(spread), dtype, True)
        assert value.wide == wide, "a vector where one number is due"
        return value

    def parameter(self, index: int) -> Value:
        at = self.emit(f"getelementptr {_TYPES[self.real]}, ptr {self._table.pointer}, i64 {index}", self.entry)
        return Value(self, self.emit(f"load {_TYPES[self.real]}, ptr {at}", self.entry), self.real)

    def variable(self, start: Any, dtype: str | None = None, wide: bool = False) -> Variable:
        slot = _Slot(self, dtype or self.real, wide)
        slot.set(start)
        return slot

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        inside, after = self._label(), self._label()
        self.lines += [f"br {self.typed(condition)}, label %{inside}, label %{after}", f"{inside}:"]
        yield
        self.lines += [f"br label %{after}", f"{after}:"]

    @contextlib.contextmanager
    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        test, inside, after = self._label(), self._label(), self._label()
        self.lines += [f"br label %{test}", f"{test}:"]
        holds = self.typed(condition())
        self.lines += [f"br {holds}, label %{inside}, label %{after}", f"{inside}:"]
        yield
        self.lines += [f"br label %{test}", f"{after}:"]

    # The language.

    def emit(self, instruction: str, into: list[str] | None = None) -> str:
        """Write one instruction, and give the name of its result."""
        name = f"%v{next(self._names)}"
        (self.lines if into is None else into).append(f"{name} = {instruction}")
        return name

    def type_of(self, dtype: str, wide: bool) -> str:
        """LLVM's name for a type."""
        return f"<{self.width} x {_TYPES[dtype]}>" if wide else _TYPES[dtype]

    def typed(self, value: Value) -> str:
        """A value after its type."""
        return f"{self.type_of(value.dtype, value.wide)} {value.text}"

    def _label(self) -> str:
        return f"label{next(self._names)}"

    def _call_each(self, name: str, args: Sequence[Value]) -> str:
        """The C library's function of float64 vectors, one number at a time."""
        vector, kind = "poison", self.type_of("float64", True)
        for i in range(self.width):
            numbers = [Value(self, self.emit(f"extractelement {self.typed(arg)}, i32 {i}"), "float64") for arg in args]
            vector = self.emit(f"insertelement {kind} {vector}, double {self._call(name, 'double', numbers)}, i32 {i}")
        return vector

    def _call(self, name: str, result: str, args: Sequence[Value], flags: str = "") -> str:
        kinds = ", ".join(self.type_of(arg.dtype, arg.wide) for arg in args)
        self._declared.add(f"declare {result} @{name}({kinds}) nounwind willreturn memory(none)")
        return self.emit(f"call {flags}{result} @{name}({', '.join(map(self.typed, args))})")


def _constant(value: Any, dtype: str) -> str:
    if dtype == "bool":
        return "true" if value else "false"
    if not dtype.startswith("float"):
        return str((int(value) + 2**31) % 2**32 - 2**31 if dtype == "int32" else int(value))
    with np.errstate(over="ignore"):
        return "0x" + struct.pack(">d", float(np.dtype(dtype).type(value))).hex()
