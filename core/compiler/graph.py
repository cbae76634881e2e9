"""A function as a graph of scalar operations, and its derivatives.

Leaves are `input`s, `literal`s (the zeros and ones of a sparse matrix, which are folded away) and `parameter`s. Every
number that traced code names is a parameter, so its value is data and not part of the generated code.

A number has the precision of the program that it is printed in. From a `double` on it is float64, until a `single`.
"""

import math
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .operand import Operand

#: An item of a list whose length is not known until the code runs: the list's name, and the item's index.
Element = tuple[str, int]
#: The index of whichever item a loop has reached.
EACH = -1

_TESTS = {"lt", "le", "eq", "and", "or", "xor", "not", "truth"}
_made: weakref.WeakValueDictionary[tuple, "Node"] = weakref.WeakValueDictionary()


class UntraceableError(Exception):
    """Torch code that has no graph. The message says why, and where."""


class Node(Operand):
    """One scalar. Equal expressions are the same object."""

    __slots__ = ("__weakref__", "args", "boolean", "constant", "data", "double", "elements", "op")

    def __init__(self, op: str, args: tuple["Node", ...], data: Any) -> None:
        self.op, self.args, self.data = op, args, data
        self.boolean: bool = op in _TESTS or (op == "fold" and args[0].boolean)
        #: Whether no input reaches it.
        self.constant: bool = op not in ("input", "fold", "unknown") and all(arg.constant for arg in args)
        #: Whether it is float64 in any program.
        self.double: bool = op == "double" or (op != "single" and not self.boolean and any(a.double for a in args))
        #: The list items that it depends on, other than through a whole `fold`.
        self.elements: frozenset[Element] = frozenset()
        if op == "input" and data[1]:
            self.elements = frozenset([data[1]])
        elif op != "fold":
            self.elements = self.elements.union(*(arg.elements for arg in args))

    def apply(self, op: str, *args: Any) -> "Node":
        return make(op, *args)


def _intern(op: str, args: tuple[Node, ...] = (), data: Any = None) -> Node:
    key = (op, data, *map(id, args))
    found = _made.get(key)
    if found is None:
        found = _made[key] = Node(op, args, data)
    return found


def literal(value: float) -> Node:
    """A number or truth value that is part of the code."""
    return _intern("truth", (), value) if isinstance(value, bool) else _intern("literal", (), float(value))


ZERO, ONE, TRUE, FALSE = literal(0), literal(1), literal(True), literal(False)


def parameter(value: float) -> Node:
    """A number that the code reads from a table."""
    return Node("parameter", (), float(value))


def variable(name: str, element: Element | None = None) -> Node:
    """An input."""
    return _intern("input", (), (name, element))


def fold(op: str, collection: str, body: Node) -> Node:
    """`body`, which reads the item `EACH`, combined by `op` over a whole list."""
    return _intern("fold", (body,), (collection, op))


def as_number(node: Node) -> Node:
    """1 or 0 for a truth value."""
    return make("where", node, ONE, ZERO) if node.boolean else node


def as_truth(node: Node) -> Node:
    """Whether a number is not 0."""
    if node.op == "where" and node.args[1] is ONE and node.args[2] is ZERO:
        return node.args[0]
    return node if node.boolean else ~node.eq(ZERO)


def as_double(node: Node) -> Node:
    """In float64, which also holds every integer up to 2⁵³."""
    return node if node.double or node.boolean or node is ZERO or node is ONE else _intern("double", (node,))


def as_single(node: Node) -> Node:
    """In the program's own precision."""
    return _intern("single", (node,)) if node.double else node


def precise(value: float) -> Node:
    """A parameter with all its digits, as a sum of up to three that float32 holds."""
    if value and math.isfinite(value) and not 1e-20 < abs(value) < 1e38:
        return _intern("double", (literal(value),))
    first = float(np.float32(value))
    rest = value - first if math.isfinite(value) else 0
    return as_double(parameter(first)) + precise(rest) if rest else as_double(parameter(first))


def make(op: str, *given: Any) -> Node:
    """A primitive operation, with zeros, ones and known truth values folded."""
    args = tuple(arg if isinstance(arg, Node) else literal(arg) for arg in given)
    if op == "where":
        condition, a, b = as_truth(args[0]), *args[1:]
        if condition.op == "truth" or a is b:
            return a if condition.data else b
        if a.boolean and b.boolean:
            return (condition & a) | (~condition & b)
        return _intern(op, (condition, as_number(a), as_number(b)))
    logical = op in ("and", "or", "xor", "not")
    args = tuple(map(as_truth if logical else as_number, args))
    a, b = args[0], args[-1]
    neutral, absorbing = _IDENTITIES.get(op, (None, None))
    if a is absorbing or b is absorbing:
        return a if a is absorbing else b
    if a is neutral or b is neutral:
        return b if a is neutral else a
    if (op == "div" and (a is ZERO or b is ONE)) or (op == "neg" and a is ZERO):
        return a
    less_input = (op, a.op, b.op) == ("add", "add", "neg") and b.args[0].op == "input"
    if less_input and (rest := without(a, b.args[0])) is not None:
        return rest  # (x + d) − x would lose the digits of d where x is large
    if op in ("neg", "not") and a.op == op:
        return a.args[0]
    if op == "not" and a.op == "truth":
        return literal(not a.data)
    if op in ("lt", "le", "eq") and a.op == b.op == "literal":
        return literal(getattr(operator, op)(a.data, b.data))
    return _intern(op, args)


_IDENTITIES = {"add": (ZERO, None), "mul": (ONE, ZERO), "and": (TRUE, FALSE), "or": (FALSE, TRUE)}


def without(total: Node, term: Node, depth: int = 6) -> Node | None:
    """The rest of a sum, if it has this term."""
    if total is term:
        return ZERO
    if total.op == "add" and depth:
        for part, other in (total.args, total.args[::-1]):
            if (rest := without(part, term, depth - 1)) is not None:
                return rest + other
    return None


def ordered(outputs: Iterable[Node], skip: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """All that `outputs` depend on, each after its arguments, short of the nodes to `skip`."""
    seen: set[Node] = set()
    order, stack = [], [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen and not skip(node):
            seen.add(node)
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return order


def inputs_of(outputs: Iterable[Node], skip: Callable[[Node], bool] = lambda _: False) -> set[str]:
    """The names of the inputs that reach `outputs`, other than through the nodes to `skip`."""
    return {node.data[0] for node in ordered(outputs, skip) if node.op == "input"}


def rebuilt(node: Node, args: list[Node]) -> Node:
    """The same operation on other arguments."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    return _intern("fold", tuple(args), node.data) if node.op == "fold" else make(node.op, *args)


def derivative(outputs: Iterable[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """The derivatives of `outputs` along a direction, which gives the rate of each input that moves."""
    outputs, rate = list(outputs), dict[Node, Node]()
    for node in ordered(outputs):
        rates = [rate[arg] for arg in node.args]
        if node.boolean or node.op in ("floor", "round") or all(r is ZERO for r in rates):
            rate[node] = direction.get(node, ZERO)
        else:
            rate[node] = _CHAIN_RULE[node.op](node, *node.args, *rates)
    return [rate[node] for node in outputs]


# Each takes the result y, the arguments, and their rates. At a kink a slope is one of its two sides', as in autograd.
_CHAIN_RULE: dict[str, Callable[..., Node]] = {
    "add": lambda y, a, b, da, db: da + db,
    "neg": lambda y, a, da: -da,
    "mul": lambda y, a, b, da, db: da * b + a * db,
    "div": lambda y, a, b, da, db: (da - y * db) / b,
    "fmod": lambda y, a, b, da, db: da - (a - y) / b * db,
    "double": lambda y, a, da: da,
    "single": lambda y, a, da: as_single(da),
    "abs": lambda y, a, da: da.where(a >= 0, -da),
    "sqrt": lambda y, a, da: (da / (2 * y)).where(y > 0, 0),
    "min": lambda y, a, b, da, db: da.where(a < b, db),
    "max": lambda y, a, b, da, db: da.where(a > b, db),
    "where": lambda y, c, a, b, dc, da, db: da.where(c, db),
    "sin": lambda y, a, da: a.cos() * da,
    "cos": lambda y, a, da: -(a.sin() * da),
    "exp": lambda y, a, da: y * da,
    "expm1": lambda y, a, da: (y + 1) * da,
    "log": lambda y, a, da: da / a,
    "log1p": lambda y, a, da: da / (1 + a),
    "tanh": lambda y, a, da: (1 - y * y) * da,
    "erf": lambda y, a, da: 2 / math.sqrt(math.pi) * (-(a * a)).exp() * da,
    "atan2": lambda y, a, b, da, db: ((b * da - a * db) / (a * a + b * b)).where(a * a + b * b > 0, 0),
    "pow": lambda y, a, b, da, db: ZERO.where(da.eq(0), b * make("pow", a, b - 1) * da) + y * a.log() * db,
}
