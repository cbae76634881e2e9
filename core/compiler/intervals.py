"""Bounds on a graph's values, from bounds on some of its inputs. They may be loose, and are never too tight."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from .graph import Node, ordered

#: The least and the greatest value. A truth value is 0 or 1.
Interval = tuple[float, float]
_ANY = (-math.inf, math.inf)


def bounds(node: Node, inputs: Mapping[Node, Interval]) -> Interval:
    """The values that `node` can take. An input that is not listed can be any number."""
    found: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for part in ordered([node], skip=lambda part: part.op == "fold"):
            args = [found.get(arg, _ANY) for arg in part.args]
            if part.op in ("literal", "truth", "parameter"):
                low = high = float(part.data)
            else:
                low, high = _RULES[part.op](*args) if part.op in _RULES else inputs.get(part, _ANY)
            found[part] = (low, high) if low <= high else _ANY  # a NaN says nothing
            if part.boolean:
                found[part] = max(found[part][0], 0), min(found[part][1], 1)
    return found.get(node, _ANY)


def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _rising(function: Callable[..., float]) -> Callable[..., Interval]:
    return lambda *args: (float(function(*(a[0] for a in args))), float(function(*(a[1] for a in args))))


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    return a if condition[0] > 0 else b if condition[1] <= 0 else (min(a[0], b[0]), max(a[1], b[1]))


_RULES: dict[str, Callable[..., Interval]] = {
    **{name: _rising(getattr(np, name)) for name in ("add", "sqrt", "exp", "expm1", "log", "log1p", "tanh", "floor")},
    **{name: _rising(function) for name, function in {"min": min, "and": min, "max": max, "or": max}.items()},
    "double": lambda a: a,
    "single": lambda a: a,
    "neg": lambda a: (-a[1], -a[0]),
    "abs": lambda a: (max(a[0], -a[1], 0.0), max(-a[0], a[1])),
    "mul": _product,
    "div": lambda a, b: _product(a, (1 / b[1], 1 / b[0])) if b[0] > 0 or b[1] < 0 else a if a == (0, 0) else _ANY,
    "lt": lambda a, b: (float(a[1] < b[0]), float(a[0] < b[1])),
    "le": lambda a, b: (float(a[1] <= b[0]), float(a[0] <= b[1])),
    "eq": lambda a, b: (float(a[0] == a[1] == b[0] == b[1]), float(a[0] <= b[1] and b[0] <= a[1])),
    "not": lambda a: (1 - a[1], 1 - a[0]),
    "where": _choice,
    "pow": lambda a, b: (0.0, 0.0) if a == (0, 0) and b[0] > 0 else _ANY,
}
