"""Elementary functions in float32, from arithmetic alone, so that they run on whole vectors.

They are good to a few units in the seventh digit. Angles lose a further 6e-8 of their size.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def _fit(function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float) -> list[float]:
    """The Chebyshev interpolant's coefficients, highest power first."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


_erf = np.vectorize(math.erf)
_SIN = _fit(lambda q: np.sin(2 * np.pi * np.sqrt(q)) / np.sqrt(q), 5, 0, 0.25)
_COS = _fit(lambda q: np.cos(2 * np.pi * np.sqrt(q)), 6, 0, 0.25)
_LOG = _fit(lambda x: np.log1p(x) / x, 7, np.sqrt(0.5) - 1, np.sqrt(2) - 1)
_EXP2 = [*_fit(lambda x: np.expm1(x * np.log(2)) / x, 5, 0, 1), 1.0]
_EXPM1 = _fit(lambda x: np.expm1(x) / x, 5, -0.5, 0.5)
_ATAN = _fit(lambda q: np.arctan(np.sqrt(q)) / np.sqrt(q), 8, 0, 1)
_ERF = _fit(lambda q: _erf(np.sqrt(q)) / np.sqrt(q), 6, 0, 1)
_ERFC = _fit(lambda t: (1 - _erf(1 / t)) * np.exp(t**-2), 7, 0.25, 1)  # in t = 1/x
_ROOT_HALF, _ONE = (int(np.float32(x).view(np.int32)) for x in (np.sqrt(0.5), 1))
_SMALLEST = float(np.finfo(np.float32).tiny)


def _polynomial(coefficients: list[float], x: Any) -> Any:
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def cos_sin_of_turns(turns: Any) -> tuple[Any, Any]:
    """cos and sin of 2π·turns, for turns within ±1/2."""
    q = turns * turns
    return _polynomial(_COS, q), turns * _polynomial(_SIN, q)


def _cos_sin(angle: Any) -> tuple[Any, Any]:
    turns = angle * (0.5 / math.pi)
    return cos_sin_of_turns(turns - turns.round())


def log_of_normal(x: Any) -> Any:
    """The natural logarithm of a positive number that is neither subnormal nor infinite."""
    exponent = ((x.bits() + (_ONE - _ROOT_HALF)) >> 23) - 127
    rest = (x.bits() - (exponent << 23)).bits() - 1
    return exponent.real() * math.log(2) + rest * _polynomial(_LOG, rest)


def _log(x: Any) -> Any:
    tiny = x < _SMALLEST
    regular = log_of_normal((x * 2.0**24).where(tiny, x))
    regular = (regular - 24 * math.log(2)).where(tiny, regular)
    return regular.where((x > 0) & (x < math.inf), x.apply("where", x.eq(0), -math.inf, x.where(x > 0, math.nan)))


def _exp(x: Any) -> Any:
    power = (x * (1 / math.log(2))).clamp(-127, 128)
    whole = power.floor()
    return _polynomial(_EXP2, power - whole) * ((whole + (2**23 + 127)).bits() << 23).bits()


def _expm1(x: Any) -> Any:
    return (x * _polynomial(_EXPM1, x)).where(x.abs() < 0.5, _exp(x) - 1)


def _log1p(x: Any) -> Any:
    return (x * _polynomial(_LOG, x)).where(x.abs() < 0.25, _log(1 + x))


def _tanh(x: Any) -> Any:
    grown = _expm1(2 * x.clamp(-10, 10))
    return grown / (grown + 2)


def _error_function(x: Any) -> Any:
    size = x.abs().clamp(1, 4)
    far = 1 - _polynomial(_ERFC, 1 / size) * _exp(-(size * size))
    return (x * _polynomial(_ERF, x * x)).where(x.abs() < 1, far.where(x > 0, -far))


def _atan2(y: Any, x: Any) -> Any:
    steep = y.abs() > x.abs()
    ratio = x.abs().where(steep, y.abs()) / y.abs().where(steep, x.abs()).clamp(min=_SMALLEST)
    angle = ratio * _polynomial(_ATAN, ratio * ratio)
    angle = (math.pi / 2 - angle).where(steep, angle)
    angle = (math.pi - angle).where(x.bits() < 0, angle)
    return (-angle).where(y.bits() < 0, angle)


def _pow(base: Any, exponent: Any) -> Any:
    def general() -> Any:
        size, half = _exp(exponent * _log(base.abs())), exponent * 0.5
        negative = size.where(
            half.eq(half.floor()),
            (-size).where(exponent.eq(exponent.floor()), size.where(base.eq(-math.inf), math.nan)),
        )
        return base.apply("where", exponent.eq(0) | base.eq(1), 1.0, negative.where(base < 0, size))

    if exponent.wide:
        return general()
    program = base.program
    return program.choose(
        exponent.eq(2), lambda: base * base, lambda: program.choose(exponent.eq(0.5), base.sqrt, general)
    )


def remainder(a: Any, b: Any) -> Any:
    """C's fmod. It is exact for quotients below 2²⁹, whose product with `b` float64 still holds."""
    size, period = a.abs().to("float64"), b.abs().to("float64")
    rest = (size - (size / period).floor() * period).to("float32")
    return a.where(size < period, (-rest).where(a < 0, rest))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "cos": lambda x: _cos_sin(x)[0],
    "sin": lambda x: _cos_sin(x)[1],
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "tanh": _tanh,
    "erf": _error_function,
    "atan2": _atan2,
    "pow": _pow,
}
