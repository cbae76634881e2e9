"""Torch's types in a graph, whose numbers are all real: integers and a user's float64 are computed in float64."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .graph import Node, UntraceableError, literal, parameter, precise
from .rules import ELEMENTWISE, RULES, WHOLE_RULES, narrowed, truncated, widened, wrapped

_COPIES = ("copy", "_to_copy", "clone")
#: Operations that put a number of one type into a tensor of another.
_WRITES = (*_COPIES, "fill", "masked_fill")
#: Those through which an integer's zero becomes a real one, whose sign can matter.
_SIGNED = (*_COPIES, "div", "atan2", "reciprocal", "copysign")


class Types:
    """For a trace whose inputs are of the type `real`. If that is float64, all its floats count as the program's."""

    def __init__(self, real: torch.dtype) -> None:
        self._double = torch.float64 if real == torch.float32 else None

    def constant(self, value: float, dtype: torch.dtype) -> Node:
        """An element of a tensor that no input has reached."""
        if dtype == torch.bool:
            return literal(bool(value))
        if dtype.is_floating_point:
            return precise(value) if dtype == self._double else parameter(value)
        return parameter(whole) if _fits_float32(whole := int(value)) else precise(float(whole))

    def apply(self, name: str, given: Mapping[str, Any], read: Callable[[Any], Any]) -> Any:
        """An operation's rule, on arguments of the precision that torch would compute it in."""
        arguments = [read(value) for value in given.values()]
        for i, value in enumerate(given.values()):
            if name in _SIGNED and isinstance(value, Tensor) and _is_integer(value):
                arguments[i] = RULES["add"](arguments[i], 0.0)  # −0 + 0 is +0
        if name in _COPIES:
            return RULES[name](*arguments)
        tensors = [value for value in given.values() if isinstance(value, Tensor)]
        whole = not any(_is_real(value) for value in given.values())
        if not whole and given.get("dtype") and not given["dtype"].is_floating_point:
            raise UntraceableError(f"asks {name} for {given['dtype']}; convert its argument first")
        if whole or self._is_double(tensors, arguments):
            arguments = [_widened(argument, numbers=name in ELEMENTWISE) for argument in arguments]
        else:
            arguments = [narrowed(a) if _has_double(a) else a for a in arguments]
        return (WHOLE_RULES.get(name, RULES[name]) if whole else RULES[name])(*arguments)

    def stored(self, name: str, given: Mapping[str, Any], nodes: np.ndarray, tensor: Tensor) -> np.ndarray:
        """An operation's result as a tensor's type holds it. One without dimensions may stand for a Python number."""
        if _is_integer(tensor) and name in _WRITES and any(map(_is_real, given.values())):
            nodes = truncated(nodes)
        if _is_integer(tensor) and tensor.dtype != torch.int64:
            return wrapped(nodes, torch.iinfo(tensor.dtype).min, torch.iinfo(tensor.dtype).max)
        if tensor.dtype == self._double:
            return widened(nodes)
        return narrowed(nodes) if tensor.is_floating_point() and tensor.ndim and _has_double(nodes) else nodes

    def _is_double(self, tensors: list[Tensor], arguments: list[Any]) -> bool:
        """As in torch, a tensor without dimensions does not raise the precision of one that has some."""
        if not any(tensor.ndim for tensor in tensors):
            return any(map(_has_double, arguments))
        reals = [tensor for tensor in tensors if tensor.is_floating_point()]
        return any(tensor.dtype == self._double for tensor in [t for t in reals if t.ndim] or reals)


def _is_integer(tensor: Tensor) -> bool:
    return not tensor.is_floating_point() and tensor.dtype != torch.bool


def _is_real(value: Any) -> bool:
    return value.is_floating_point() if isinstance(value, Tensor) else isinstance(value, float)


def _has_double(argument: Any) -> bool:
    return isinstance(argument, np.ndarray) and any(node.double for node in argument.flat)


def _widened(argument: Any, numbers: bool) -> Any:
    """Nodes, and with `numbers` also a Python number that a parameter would round."""
    if isinstance(argument, np.ndarray):
        return widened(argument)
    rounds = numbers and isinstance(argument, int | float) and not _fits_float32(argument)
    return precise(float(argument)) if rounds else argument


def _fits_float32(value: float) -> bool:
    with np.errstate(over="ignore"):
        return float(np.float32(value)) == value
