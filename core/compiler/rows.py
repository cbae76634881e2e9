"""Traced functions of rows of numbers, compiled in float64."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from .graph import Node, UntraceableError, as_number, ordered, variable
from .llvm import Function
from .program import Reader
from .rules import MOST_OPERATIONS
from .tracer import Tracer


def vector(name: str, size: int) -> list[Node]:
    """The inputs `name.0`, `name.1` and so on."""
    return [variable(f"{name}.{i}") for i in range(size)]


def reader(vectors: Mapping[str, Any]) -> Reader:
    """Reads the input `name.i` as `vectors[name][i]`, and `name` as `vectors[name]`."""

    def read(key: str) -> Any:
        name, _, index = key.partition(".")
        return vectors[name][int(index)] if index else vectors[name]

    return read


def small(nodes: list[Node]) -> list[Node]:
    """The nodes, if their graph is not too large to unroll."""
    if (count := sum(bool(node.args) for node in ordered(nodes))) > MOST_OPERATIONS:
        raise UntraceableError(f"has {count:,} scalar operations, more than the {MOST_OPERATIONS:,} that are unrolled")
    return nodes


def trace(function: Callable[..., Any], sizes: Mapping[str, int], size: int) -> list[Node]:
    """The graph of a torch function that gives `size` numbers for each row.

    Its arguments are rows [..., n] of the named `sizes`; one of size 0 is a single number for all rows.
    """
    tracer = Tracer()
    arguments = [tracer.tensor(vector(name, n or 1), (1, n) if n else (), torch.float64) for name, n in sizes.items()]
    with tracer.recording():
        result = function(*arguments)
    nodes = [as_number(node) for node in tracer.outputs(result)]
    if len(nodes) != size:
        raise UntraceableError(f"gives {len(nodes)} numbers for each state where {size} are due")
    return small(nodes)


def compile_rows(outputs: Sequence[Node], sizes: Mapping[str, int], what: str) -> Callable[..., np.ndarray]:
    """A graph as a function of float64 arrays [..., n], which all lead alike, and of numbers: [..., outputs]."""
    function = Function("float64")
    arrays = {name: function.argument("float64", None, n or 1) for name, n in sizes.items()}
    out = function.argument("float64", None, len(outputs))
    with function.loop(out.shape[0]) as row:
        read = reader({name: array[row if sizes[name] else 0] for name, array in arrays.items()})
        for i, value in enumerate(function.evaluate(outputs, read)):
            out[row, i] = value
    run, rows = function.compile(what), [(i, width) for i, width in enumerate(sizes.values()) if width]

    def call(*arguments: Any) -> np.ndarray:
        lead = arguments[0].shape[:-1]
        for i, width in rows:
            if arguments[i].shape != (*lead, width):
                raise ValueError(f"{what} takes {[*lead, width]}, got {list(arguments[i].shape)}")
        result = np.empty((*lead, len(outputs)))
        run(*arguments, result.reshape(-1, len(outputs)))
        return result

    return call
