"""Runs torch code for real, and keeps a graph node beside each element of each tensor that an input has reached.

Nodes are kept by storage, so views and in-place operations need no rules of their own.
"""

import contextlib
import math
import sysconfig
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from .graph import ONE, ZERO, Node, UntraceableError, as_number, as_truth, ordered, parameter
from .precision import Types
from .rules import MOST_OPERATIONS, MOVES, RULES, array, chosen

# These read only the shape of a tensor that they are given. The first hold the exact zeros and ones of the code.
_PATTERNS = {"eye", "_efficientzerotensor"} | {
    form.format(name) for name in ("zeros", "ones") for form in ("{}", "{}_like", "new_{}")
}
_SHAPED = {"full_like", "new_full", "empty_like", "new_empty", "new_empty_strided"}
_INDICES = ("index", "indices")
_NOT_THE_USERS = (str(Path(__file__).parent), str(Path(torch.__file__).parent), str(Path(np.__file__).parent), "<")


class Tracer(TorchDispatchMode):
    """Make inputs with `tensor`, call the code inside `recording`, and read its results with `outputs`.

    Args:
        real: the type of the inputs, which stands for a program's own precision.
        copies: how many times the usual number of operations the code may run, as it is given more than it will be.
    """

    def __init__(self, real: torch.dtype = torch.float64, copies: int = 1) -> None:
        super().__init__()
        self._types, self._most = Types(real), 4 * MOST_OPERATIONS * copies
        self._shadows: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._count, self._depth = 0, 0
        self._refusal: UntraceableError | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first operation would import torch's compiler, which takes seconds

    def tensor(self, nodes: Sequence[Node], shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """A tensor whose elements stand for these nodes."""
        with torch.inference_mode(False), _disable_current_modes():
            made = (0.25 + torch.arange(len(nodes), dtype=torch.float64).sqrt()).to(dtype).view(shape)
            self._write(made, array(list(nodes), shape))
        return made

    def outputs(self, value: Any) -> list[Node]:
        """The nodes of a tensor's elements, or of a Python number."""
        if not isinstance(value, Tensor | int | float | np.floating | np.integer):
            raise UntraceableError(f"gives a {type(value).__name__} where a tensor is due")
        nodes = list(self._read(value).flat) if isinstance(value, Tensor) else [parameter(float(value))]
        for node in ordered(nodes):
            if node.op == "unknown":
                raise UntraceableError(node.data)
        return nodes

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Whatever goes wrong inside is an `UntraceableError` that names the user's line."""
        try:
            with torch.inference_mode(False), torch.no_grad(), _Exits(self), self:
                yield
        except Exception as error:
            if not self._refusal:
                place = _place(traceback.extract_tb(error.__traceback__)[1:])
                raise UntraceableError(f"raises {type(error).__name__}: {error}{place}") from error
        if self._refusal:  # also when the code caught it
            raise self._refusal

    def varies(self, value: Any) -> bool:
        """Whether an input has reached a tensor."""
        known = isinstance(value, Tensor) and _storage(value) in self._shadows
        return known and not all(node.constant for node in self._read(value).flat)

    def refuse(self, reason: str) -> UntraceableError:
        """The error to raise for what the running code has just done."""
        self._refusal = self._refusal or UntraceableError(reason + _place(traceback.extract_stack()))
        return self._refusal

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise self.refuse(f"draws random numbers with {name}")
        if func.is_view or torch.Tag.inplace_view in func.tags or name in ("_unsafe_view", *_SHAPED):
            return func(*args, **kwargs)
        if name in _PATTERNS:
            result = func(*args, **kwargs)
            if not result._is_zerotensor():
                self._write(result, np.where(result.numpy() != 0, array([ONE], ()), array([ZERO], ())))
            return result
        name, schema = name.removesuffix("_"), [a for a in func._schema.arguments if not a.is_out]
        given = dict(zip((a.name for a in schema), args, strict=False)) | kwargs
        given = {a.name: given.get(a.name, a.default_value) for a in schema}
        tensors = _tensors([*given.values(), kwargs.get("out")])
        varies = any(map(self.varies, tensors))
        moves = name in MOVES or name in ("copy", "_to_copy", "clone")
        if not varies and not (moves and any(_storage(tensor) in self._shadows for tensor in tensors)):
            result = func(*args, **kwargs)
            if func._schema.is_mutable:
                for tensor in _tensors([result]):
                    if _storage(tensor) in self._shadows:
                        self._write(tensor, self._constants(tensor))
            return result
        if name == "_linalg_check_errors":
            return None
        if name not in RULES and name not in MOVES:
            return self._decomposed(func, name, args, kwargs)
        try:
            if name.startswith("bitwise") and any(tensor.dtype != torch.bool for tensor in tensors):
                raise UntraceableError(f"calls {name} on integers")
            nodes = self._moved(func, name, given) if name in MOVES else self._types.apply(name, given, self._read)
        except UntraceableError as error:
            raise self.refuse(str(error)) from None
        result = func(*args, **kwargs)
        for tensor, part in zip(_tensors([result]), nodes if isinstance(nodes, tuple) else [nodes], strict=True):
            if part is None:
                reason = f"uses the indices or factors that {name} gives" + _place(traceback.extract_stack())
                part = array([Node("unknown", (), reason)] * tensor.numel(), tuple(tensor.shape))
            self._write(tensor, self._types.stored(name, given, part, tensor))
            self._count += 0 if moves else tensor.numel()
        if self._count > self._most:
            raise self.refuse(f"has too many operations to unroll, by the time it calls {name}")
        return result

    def _decomposed(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """An operation without a rule may have a definition in terms of others."""
        if name in ("_local_scalar_dense", "is_nonzero", "equal", "allclose"):
            raise self.refuse("branches on a tensor's value, or makes a Python number of it (item, bool or float)")
        simpler = getattr(func, "prim_impl", None) or decomposition_table.get(func)
        if simpler is None or self._depth > 8 or torch.Tag.dynamic_output_shape in func.tags:
            raise self.refuse(f"calls {name}, which has no scalar form")
        self._depth += 1
        try:
            with self:
                return simpler(*args, **kwargs)
        except Exception:
            self._refusal = None
            raise self.refuse(f"calls {name}, which has no scalar form") from None
        finally:
            self._depth -= 1

    def _moved(self, func: Any, name: str, given: dict[str, Any]) -> np.ndarray:
        indices = _tensors([given.get(key) for key in _INDICES])
        if given.get("accumulate") or given.get("reduce"):
            raise UntraceableError(f"accumulates with {name}")
        if any(map(self.varies, indices)):
            if name in ("index", "gather") and all(index.dtype != torch.bool for index in indices):
                return self._looked_up(func, name, given)
            mask = indices[0]
            masks = name == "index_put" and len(given["indices"]) == 1 and mask.dtype == torch.bool
            if not masks or given["values"].numel() != 1:
                raise UntraceableError(f"calls {name} with a computed index or mask, where torch.where would be traced")
            target, value = self._read(given["self"]), self._read(given["values"]).reshape(())
            return RULES["where"](
                self._read(mask).reshape(*mask.shape, *[1] * (target.ndim - mask.ndim)), value, target
            )
        table = [ZERO]

        def numbered(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [numbered(item) for item in value]
            if not isinstance(value, Tensor):
                return value
            table.extend(self._read(value).flat)
            return torch.arange(len(table) - value.numel(), len(table), dtype=torch.float64).view(value.shape)

        given = {key: value if key in _INDICES else numbered(value) for key, value in given.items()}
        if isinstance(given.get("value"), int | float):
            table.append(self._types.constant(given["value"], given["self"].dtype))
            given["value"] = len(table) - 1
        func = func.overloadpacket.default if any(a.is_out for a in func._schema.arguments) else func
        keywords = {a.name: given.pop(a.name) for a in func._schema.arguments if a.kwarg_only}
        moved = func(*given.values(), **keywords)
        return array([table[int(i)] for i in moved.flatten().tolist()], tuple(moved.shape))

    def _looked_up(self, func: Any, name: str, given: dict[str, Any]) -> np.ndarray:
        """A look-up by a computed index is a choice among the look-ups by each value that it can have."""
        table, indices = given["self"], [given["index"]] if name == "gather" else list(given["indices"])
        used = [at for at, index in enumerate(indices) if index is not None]
        if used[-1] - used[0] >= len(used):
            raise UntraceableError("calls index with computed indices that a slice parts")
        at = next(at for at in used if self.varies(indices[at]))
        index, dims = indices[at], [given["dim"]] if name == "gather" else used
        if math.prod(table.shape[dim] for dim in dims) * index.numel() > MOST_OPERATIONS // 8:
            raise UntraceableError(f"looks up a computed index in a table of {list(table.shape)}, too large to unroll")
        options = []
        for value in range(table.shape[given.get("dim", at)]):
            indices[at] = torch.full_like(index, value)
            fixed = {"index": indices[at]} if name == "gather" else {"indices": indices}
            options.append(self._moved(func, name, given | fixed))
        trailing = 0 if name == "gather" else table.ndim - used[-1] - 1
        return chosen(self._read(index).reshape((*index.shape, *[1] * trailing)), options)

    def _read(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if _storage(value) not in self._shadows:
            return self._constants(value)
        first, shadow = self._shadows[_storage(value)]
        if first.dtype != value.dtype:
            raise self.refuse("views a tensor's bits as another type")
        return shadow[_offsets(value)].reshape(value.shape)

    def _constants(self, tensor: Tensor) -> np.ndarray:
        if tensor.numel() > MOST_OPERATIONS:
            raise UntraceableError(f"reads a tensor of {tensor.numel():,} numbers, too large to unroll")
        if tensor._is_zerotensor():
            return array([ZERO] * tensor.numel(), tuple(tensor.shape))
        values = np.ravel(tensor.tolist()).tolist()
        return array([self._types.constant(value, tensor.dtype) for value in values], tuple(tensor.shape))

    def _write(self, tensor: Tensor, nodes: np.ndarray) -> None:
        if tensor.is_complex() or (tensor.is_floating_point() and tensor.element_size() < 4):
            raise self.refuse(f"computes in {tensor.dtype}")
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        if _storage(tensor) not in self._shadows or len(self._shadows[_storage(tensor)][1]) != size:
            whole = tensor.as_strided((size,), (1,), 0)
            self._shadows[_storage(tensor)] = (
                tensor,
                np.empty(size, object) if size == nodes.size else self._constants(whole),
            )
        cast = as_truth if tensor.dtype == torch.bool else as_number
        nodes = nodes if nodes.size == tensor.numel() else np.broadcast_to(nodes, tensor.shape)
        self._shadows[_storage(tensor)][1][_offsets(tensor)] = array([cast(node) for node in nodes.flat], (-1,))


class _Exits(TorchFunctionMode):
    """Notices values that leave torch by ways which its dispatcher does not see."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        leaves = name in ("numpy", "__array__", "tolist", "__dlpack__", "data_ptr")
        # torch.tensor([a, b]) reads each tensor in its list as a number.
        listed = (
            [a for a in args if isinstance(a, list | tuple)] if name in ("tensor", "as_tensor", "new_tensor") else []
        )
        if any(map(self.tracer.varies, args[:1] if leaves else _tensors(listed))):
            what = "NumPy" if name in ("numpy", "__array__") else "Python"
            raise self.tracer.refuse(f"hands a tensor's values to {what} with {name}")
        return func(*args, **kwargs or {})


def _tensors(values: Any) -> list[Tensor]:
    nested = (_tensors(value) if isinstance(value, list | tuple) else [value] for value in values)
    return [value for part in nested for value in part if isinstance(value, Tensor)]


def _storage(tensor: Tensor) -> int:
    try:
        return tensor.untyped_storage()._cdata
    except NotImplementedError:  # a wrapper of torch.func, whose own operations come to us unwrapped
        return _storage(torch._C._functorch.get_unwrapped(tensor))


def _offsets(tensor: Tensor) -> np.ndarray:
    """Where each element stands in its storage: flat, in the tensor's own order."""
    offsets = np.array(tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        offsets = offsets[..., None] + stride * np.arange(size)
    return offsets.ravel()


def _place(frames: Sequence[traceback.FrameSummary]) -> str:
    """The innermost line that is not the tracer's, torch's, NumPy's or Python's own."""
    standard = sysconfig.get_path("stdlib")
    for frame in reversed(frames):
        python = frame.filename.startswith(standard) and "site-packages" not in frame.filename
        if not python and not frame.filename.startswith(_NOT_THE_USERS):
            return f" ({frame.filename}, line {frame.lineno})"
    return ""
