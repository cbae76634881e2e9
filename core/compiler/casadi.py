"""The printer for CasADi: a graph as SX expressions, which CasADi differentiates and optimises over.

SX has no loops or variables, so this is a function of a graph and not a `Program`.
"""

import operator
from collections.abc import Sequence
from typing import Any

from ..imports import require
from .graph import Node, ordered
from .program import Reader

_OPERATORS: dict[str, Any] = {"add": operator.add, "mul": operator.mul, "div": operator.truediv, "neg": operator.neg}
_OPERATORS |= {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "xor": operator.ne}
_OPERATORS |= dict.fromkeys(("double", "single"), lambda x: x)
#: The primitives that CasADi names otherwise.
_NAMES = {"abs": "fabs", "min": "fmin", "max": "fmax", "pow": "power", "where": "if_else"}
_NAMES |= {"and": "logic_and", "or": "logic_or", "not": "logic_not"}


def expressions(outputs: Sequence[Node], read: Reader) -> Any:
    """The SX column of a graph without folds. Its parameters become constants."""
    casadi, known = require("casadi", "nmpc"), dict[Node, Any]()
    for node in ordered(outputs):
        args = [known[arg] for arg in node.args]
        if node.op == "input":
            known[node] = read(node.data[0])
        elif not args:
            known[node] = casadi.SX(float(node.data))
        elif node.op == "round":  # halves go to the even number, as in torch
            up = casadi.floor(args[0] + 0.5)
            known[node] = up - (up - args[0] == 0.5) * casadi.fabs(casadi.fmod(up, 2))
        else:
            known[node] = (_OPERATORS.get(node.op) or getattr(casadi, _NAMES.get(node.op, node.op)))(*args)
    return casadi.vertcat(*(known[node] for node in outputs))
