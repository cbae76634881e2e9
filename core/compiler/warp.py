"""The printer for NVIDIA Warp, which compiles one source for a GPU and for the CPU.

A program is the body of a `wp.func_native`, in the C++ that both of Warp's compilers take. That gives it plain mutable
variables and local arrays. In float32, elementary functions are those of `elementary`, so both devices run alike.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .elementary import FUNCTIONS
from .program import Program, Value, Variable
from .warp_runtime import BLOCK_DIM, Source

_TYPES = {"bool": "bool", "int32": "int", "int64": "long long", "float32": "float", "float64": "double"}
_INFIX = {"add": "+", "mul": "*", "div": "/", "quotient": "/", "lt": "<", "le": "<=", "eq": "=="}
_INFIX |= {"and": "&", "or": "|", "xor": "^", "shl": "<<", "shr": ">>"}
_CALLS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "round": "rint", "fmod": "fmod"}
#: In float64, for which Warp's library for the CPU lacks them.
_NEAR_ZERO: dict[str, Callable[[Any], Any]] = {
    "expm1": lambda x: (x + x * x * 0.5).where(x.abs() < 1e-5, x.exp() - 1),
    "log1p": lambda x: (x - x * x * 0.5).where(x.abs() < 1e-5, (1 + x).log()),
}

# Fast math would assume that no number is infinite or NaN, and would flush the integers kept in floats to zero.
# Only the compiler for CUDA would fuse a product into a later sum, so a GPU would round unlike the CPU under test.
_MODULE = '''import warp as wp

OPTIONS = {{"enable_backward": False, "fast_math": False, "fuse_fp": False, "block_dim": {block_dim}}}
wp.set_module_options(OPTIONS, __name__)
Words = wp.types.vector({words}, wp.int64)
BODY = """
union {{ float real; int whole; }} float32;
union {{ double real; long long whole; }} float64;
{body}
"""


@wp.func_native(BODY)
def body(words: Words, {typed}): ...


@wp.kernel
def run(words: Words):
    {indices} = wp.tid()
    body(words, {indices})
'''


class Array:
    """A C-ordered array in a kernel. Fewer indices than dimensions give a part of it."""

    def __init__(self, program: "Kernel", name: str, dtype: str, shape: Sequence[Any], offset: Any = 0) -> None:
        self.program, self.name, self.dtype, self.shape, self.offset = program, name, dtype, list(shape), offset

    def __getitem__(self, index: Any) -> Any:
        part = self._part(index)
        return part if part.shape else self.program.emit(part._element(), self.dtype)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.program.assign(self._part(index)._element(), value, self.dtype)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(self.shape[0]))

    def _part(self, index: Any) -> "Array":
        if isinstance(index, tuple):
            return self._part(index[0])._part(index[1:]) if index else self
        # Offsets are int64, as an array may have more than 2³¹ elements.
        step = self.program.convert(index, "int64", False) if isinstance(index, Value) else index
        rest = self.shape[1:]
        return Array(self.program, self.name, self.dtype, rest, self.offset + step * math.prod(rest))

    def _element(self) -> str:
        return f"{self.name}[{getattr(self.offset, 'text', self.offset)}]"


class _Local(Variable):
    def __init__(self, program: "Kernel", dtype: str) -> None:
        self.program, self.dtype, self.name = program, dtype, program.declare(dtype)

    def get(self) -> Value:
        return self.program.emit(self.name, self.dtype)

    def set(self, value: Any) -> None:
        self.program.assign(self.name, value, self.dtype)


class Kernel(Program):
    """What one thread does, in float32. The threads form a grid with this many axes, and no value is wide."""

    def __init__(self, axes: int) -> None:
        super().__init__("float32")
        self._names, self._words = itertools.count(), 0
        self._head: list[str] = []
        self._lines: list[str] = []
        self._arguments: list[tuple[str, tuple[int | None, ...]]] = []
        #: The thread's place in the grid.
        self.thread = [Value(self, f"i{axis}", "int32") for axis in range(axes)]
        self._table = self.argument("float32", None)

    def argument(self, dtype: str, *shape: int | None) -> Any:
        """The kernel's next argument, a tensor. A size of None is read from it.

        One of float64 is a few numbers from the host, which travel with the launch and need no transfer.
        """
        self._arguments.append((dtype, shape))
        if dtype == "float64":
            return [self._reinterpret(self._word(), "float64") for _ in range(shape[0] or 0)]
        name, kind = f"a{next(self._names)}", _TYPES[dtype]
        self._head.append(f"{kind}* const {name} = reinterpret_cast<{kind}*>({self._word().text});")
        return Array(self, name, dtype, [self._word() if size is None else size for size in shape])

    def scratch(self, size: int) -> Array:
        """Zeros of the thread's own. They stay in registers if every index is a Python number."""
        return Array(self, self.declare(self.real, f"[{size}]"), self.real, [size])

    def source(self, what: str) -> Source:
        """The Warp module. `what` is said on screen while compiling."""
        names = [index.text for index in self.thread]
        text = _MODULE.format(
            block_dim=BLOCK_DIM,
            words=self._words,
            body="\n".join([*self._head, *self._lines]),
            typed=", ".join(f"{name}: int" for name in names),
            indices=", ".join(names),
        )
        return Source(text, what, tuple(self._arguments), tuple(self.parameters))

    # What every printer has.

    def instruction(self, op: str, dtype: str, args: Sequence[Value]) -> Value:
        if op in FUNCTIONS and dtype == "float32":
            return FUNCTIONS[op](*args)
        if op in _NEAR_ZERO:
            return _NEAR_ZERO[op](*args)
        if op == "bits":
            return self._reinterpret(args[0], dtype)
        texts = [arg.text for arg in args]
        if dtype.startswith("int") and op in ("add", "mul", "neg", "shl", "shr"):
            # Only unsigned integers wrap, and shift zeros in.
            texts = [f"static_cast<unsigned {_TYPES[dtype]}>({text})" for text in texts]
        a, b = texts[0], texts[-1]
        if op in _INFIX:
            return self.emit(f"{a} {_INFIX[op]} {b}", dtype)
        if op in _CALLS or op in FUNCTIONS:
            return self.emit(f"{_CALLS.get(op, op)}{'f' * (dtype == 'float32')}({', '.join(texts)})", dtype)
        # fminf and fmaxf would drop a NaN.
        forms = {"min": "{0} < {1} ? {0} : {1}", "max": "{0} > {1} ? {0} : {1}", "where": "{} ? {} : {}"}
        return self.emit((forms | {"neg": "-{}", "not": "!{}"})[op].format(*texts), dtype)

    def convert(self, value: Any, dtype: str, wide: bool) -> Value:
        if isinstance(value, Value):
            return value if value.dtype == dtype else self.emit(f"static_cast<{_TYPES[dtype]}>({value.text})", dtype)
        if not dtype.startswith("float"):
            whole = (int(value) + 2**31) % 2**32 - 2**31 if dtype == "int32" else int(value)
            return Value(self, f"static_cast<{_TYPES[dtype]}>({whole}LL)", dtype)
        with np.errstate(over="ignore"):
            number = np.dtype(dtype).type(value)
        if not np.isfinite(number):  # C++ has no literal for it
            return self.convert(np.float32(number).view(np.int32), "int32", False).bits().to(dtype)
        return Value(self, f"({float(number)!r}{'f' * (dtype == 'float32')})", dtype)

    def parameter(self, index: int) -> Value:
        return self._table[index]

    def variable(self, start: Any, dtype: str | None = None, wide: bool = False) -> Variable:
        local = _Local(self, dtype or self.real)
        local.set(start)
        return local

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        self._lines.append(f"if ({condition.text}) {{")
        yield
        self._lines.append("}")

    @contextlib.contextmanager
    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        self._lines.append("while (true) {")
        holds = condition()
        self._lines.append(f"if (!{holds.text}) break;")
        yield
        self._lines.append("}")

    # The language.

    def emit(self, expression: str, dtype: str) -> Value:
        """Write an expression, and give its value."""
        name = f"v{next(self._names)}"
        self._lines.append(f"const {_TYPES[dtype]} {name} = {expression};")
        return Value(self, name, dtype)

    def declare(self, dtype: str, extent: str = "") -> str:
        """The name of a new local, which the whole kernel sees and which starts as zero."""
        name = f"m{next(self._names)}"
        self._head.append(f"{_TYPES[dtype]} {name}{extent} = {{}};")
        return name

    def assign(self, target: str, value: Any, dtype: str) -> None:
        """Write an assignment."""
        converted = self.convert(value, dtype, False)
        self._lines.append(f"{target} = {converted.text};")

    def _word(self) -> Value:
        self._words += 1
        return Value(self, f"words[{self._words - 1}]", "int64")

    def _reinterpret(self, value: Value, dtype: str) -> Value:
        union, given, taken = (dtype, "whole", "real") if dtype.startswith("float") else (value.dtype, "real", "whole")
        self.assign(f"{union}.{given}", value, value.dtype)
        return self.emit(f"{union}.{taken}", dtype)
