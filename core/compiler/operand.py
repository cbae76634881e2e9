"""Arithmetic that is recorded and not computed."""

from typing import Any


def _binary(op: str, reflected: bool = False) -> Any:
    return lambda self, other: self.apply(op, other, self) if reflected else self.apply(op, self, other)


def _unary(op: str) -> Any:
    return lambda self: self.apply(op, self)


class Operand:
    """Operators and methods named as a tensor's are, so that one equation serves tensors and generated code.

    `min` and `max` pass on a NaN in their second argument.
    """

    __slots__ = ()
    __array_ufunc__ = None  # a NumPy number on the left defers to us

    def apply(self, op: str, *args: Any) -> Any:
        """The result of a primitive operation on operands and Python numbers."""
        raise NotImplementedError

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    __lt__, __gt__ = _binary("lt"), _binary("lt", True)
    __le__, __ge__ = _binary("le"), _binary("le", True)
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __neg__, __invert__ = _unary("neg"), _unary("not")
    eq, minimum, maximum = _binary("eq"), _binary("min"), _binary("max")
    abs, sqrt, floor, round = _unary("abs"), _unary("sqrt"), _unary("floor"), _unary("round")
    sin, cos, exp, log = _unary("sin"), _unary("cos"), _unary("exp"), _unary("log")

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return other + -self

    def __bool__(self) -> bool:
        raise TypeError("a recorded value is not known until the code runs")

    def clamp(self, min: Any = None, max: Any = None) -> Any:
        """Held within bounds. A NaN stays one."""
        low = self if min is None else self.apply("max", min, self)
        return low if max is None else self.apply("min", max, low)

    def where(self, condition: Any, other: Any) -> Any:
        """This where `condition` holds, and `other` elsewhere."""
        return self.apply("where", condition, self, other)
