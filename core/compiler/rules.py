"""What each ATen operation means, on NumPy arrays of graph nodes.

A rule takes the operation's arguments in the order of its schema. Tensors come as arrays of nodes, and anything else
as it was given.
"""

import functools
import itertools
import math
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .graph import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Node,
    UntraceableError,
    as_double,
    as_number,
    as_single,
    make,
    parameter,
    precise,
)

#: The most scalar operations in one traced function. Beyond it, torch's own matrix kernels are the better tool.
MOST_OPERATIONS = 4000
_NAN = parameter(math.nan)


def _number(value: Any) -> Node:
    return as_number(value) if isinstance(value, Node) else parameter(value)


def _scaled(value: Node, factor: Any) -> Node:
    """ATen's own factors default to the integer 1."""
    return value if type(factor) is int and factor == 1 else value * _number(factor)


def _power(base: Any, exponent: Any) -> Node:
    if type(exponent) is not int or abs(exponent) > 16:
        return make("pow", _number(base), _number(exponent))
    product = functools.reduce(operator.mul, [base] * abs(exponent), ONE)
    return product if exponent >= 0 else 1 / product


def _truncated(x: Node) -> Node:
    return x.floor().where(x >= 0, -(-x).floor())


def _divided(a: Any, b: Any, rounding: str | None = None) -> Node:
    a, b = _number(a), _number(b)
    if rounding != "floor":
        return a / b if rounding is None else _truncated(a / b)
    # As in Python, 1.0 // 0.1 is 9, although the quotient rounds to 10.
    rest = make("fmod", a, b)
    return (a / b).where(b.eq(0), ((a - rest) / b).round() - _is_across(rest, b))


def _remainder(a: Any, b: Any) -> Node:
    a, b = _number(a), _number(b)
    rest = make("fmod", a, b)
    return (rest + b).where(_is_across(rest, b), rest)


def _is_across(rest: Node, divisor: Node) -> Node:
    return as_number(((rest < 0) & (divisor > 0)) | ((rest > 0) & (divisor < 0)))


def _whole_quotient(a: Any, b: Any, rounding: str | None = None) -> Node:
    quotient = _number(a) / _number(b)
    return quotient if rounding is None else quotient.floor() if rounding == "floor" else _truncated(quotient)


def _rounded(a: Node, decimals: int = 0) -> Node:
    scale = 10.0 ** abs(decimals)
    return (a * scale).round() / scale if decimals >= 0 else (a / scale).round() * scale


def _logarithm(base: float) -> Callable[[Node], Node]:
    """By way of float64, so that it is whole at the base's powers."""
    return lambda a: as_double(a).log() / precise(math.log(base))


def _clamped(x: Node, low: Any = None, high: Any = None) -> Node:
    return x.clamp(*(None if bound is None else _number(bound) for bound in (low, high)))


def _softplus(x: Node, beta: Any = 1, threshold: Any = 20) -> Node:
    scaled = x * _number(beta)
    return x.where(scaled > _number(threshold), make("log1p", scaled.exp()) / _number(beta))


def _between(a: Node, b: Node, weight: Any) -> Node:
    """From the nearer end, so that both ends are exact."""
    weight = _number(weight)
    return (a + weight * (b - a)).where(weight.abs() < 0.5, b - (b - a) * (1 - weight))


def _sign(x: Node) -> Node:
    return as_number(x > 0) - as_number(x < 0)


def _finite(x: Node, nan: Any, high: Any, low: Any) -> Node:
    largest = precise(sys.float_info.max) if x.double else 3.4028234e38
    high, low = largest if high is None else high, -largest if low is None else low
    bounded = _number(high).where(x.eq(math.inf), _number(low).where(x.eq(-math.inf), x))
    return bounded.where(x.eq(x), _number(0 if nan is None else nan))


def _plain(op: str) -> Callable[..., Node]:
    return lambda *args: make(op, *(arg if isinstance(arg, Node) else parameter(arg) for arg in args))


def _elementwise(rule: Callable[..., Node]) -> Callable[..., Any]:
    def broadcast(*args: Any) -> Any:
        shape = np.broadcast_shapes(*(arg.shape for arg in args if isinstance(arg, np.ndarray)))
        spread = [np.broadcast_to(a, shape).flat if isinstance(a, np.ndarray) else itertools.repeat(a) for a in args]
        return array([rule(*row) for row in zip(*spread, strict=False)], shape)

    return broadcast


def array(nodes: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """Nodes as an array."""
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


_SCALAR: dict[str, Callable[..., Node]] = {
    **{op: _plain(op) for op in ("mul", "neg", "abs", "sqrt", "floor", "sin", "cos", "exp", "expm1", "log", "log1p")},
    **{op: _plain(op) for op in ("tanh", "erf", "atan2", "lt", "le", "eq", "where")},
    **{f"{kind}_{op}": _plain(op) for kind in ("logical", "bitwise") for op in ("and", "or", "xor", "not")},
    "minimum": _plain("min"),
    "maximum": _plain("max"),
    "fmin": lambda a, b: a.where((a < b) | ~b.eq(b), b),
    "fmax": lambda a, b: a.where((a > b) | ~b.eq(b), b),
    "heaviside": lambda a, at_zero: at_zero.where(a.eq(0), a > 0),
    "add": lambda a, b, alpha=1: _number(a) + _scaled(_number(b), alpha),
    "sub": lambda a, b, alpha=1: _number(a) - _scaled(_number(b), alpha),
    "rsub": lambda a, b, alpha=1: _number(b) - _scaled(a, alpha),
    "addcmul": lambda a, b, c, value=1: a + _scaled(b * c, value),
    "addcdiv": lambda a, b, c, value=1: a + _scaled(b / c, value),
    "lerp": _between,
    "div": _divided,
    "floor_divide": lambda a, b: _divided(a, b, "floor"),
    "remainder": _remainder,
    "fmod": _plain("fmod"),
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.sqrt(),
    "pow": _power,
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "gt": lambda a, b: a > _number(b),
    "ge": lambda a, b: a >= _number(b),
    "ne": lambda a, b: ~a.eq(_number(b)),
    "isnan": lambda a: ~a.eq(a),
    "isinf": lambda a: a.abs().eq(math.inf),
    "nan_to_num": _finite,
    "ceil": lambda a: -(-a).floor(),
    "trunc": _truncated,
    "round": _rounded,
    "frac": lambda a: a - _truncated(a),
    "sign": _sign,
    "sgn": _sign,
    "copysign": lambda a, b: (-a.abs()).where((_number(b) < 0) | (1 / _number(b) < 0), a.abs()),
    "clamp": _clamped,
    "hardtanh": _clamped,
    "clamp_min": _clamped,
    "clamp_max": lambda a, high: _clamped(a, None, high),
    "relu": lambda a: a.clamp(min=0),
    "leaky_relu": lambda a, slope: a.where(a > 0, a * _number(slope)),
    "sigmoid": lambda a: 1 / (1 + (-a).exp()),
    "silu": lambda a: a / (1 + (-a).exp()),
    "softplus": _softplus,
    "logaddexp": lambda a, b: a.maximum(b) + make("log1p", (-(a - b).abs()).where(~a.eq(b), 0).exp()),
    "exp2": lambda a: make("pow", 2, a),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "tan": lambda a: a.sin() / a.cos(),
    "atan": lambda a: make("atan2", a, 1),
    "asin": lambda a: make("atan2", a, ((1 - a) * (1 + a)).sqrt()),
    "acos": lambda a: make("atan2", ((1 - a) * (1 + a)).sqrt(), a),
    "sinh": lambda a: (make("expm1", a) - make("expm1", -a)) / 2,
    "cosh": lambda a: (a.exp() + (-a).exp()) / 2,
    "asinh": lambda a: _sign(a) * make("log1p", a.abs() + a * a / (1 + (1 + a * a).sqrt())),
    "acosh": lambda a: (a + ((a - 1) * (a + 1)).sqrt()).log(),
    "atanh": lambda a: (make("log1p", a) - make("log1p", -a)) / 2,
    "rad2deg": lambda a: a * (180 / math.pi),
    "deg2rad": lambda a: a * (math.pi / 180),
    "masked_fill": lambda a, mask, value: _number(value).where(mask, a),
    "fill": lambda a, value: _number(value),
    "zero": lambda a: ZERO,
    "copy": lambda a, source, *_: source,
}
RULES: dict[str, Callable[..., Any]] = {name: _elementwise(rule) for name, rule in _SCALAR.items()}
ELEMENTWISE = frozenset(_SCALAR)
#: For integers. Their quotient in float64 cannot round to the next whole number, which makes for shorter rules.
WHOLE_RULES: dict[str, Callable[..., Any]] = {
    "div": _elementwise(_whole_quotient),
    "pow": _elementwise(lambda a, b: _truncated(_power(a, b)) if isinstance(b, Node) else _power(a, b)),
    "floor_divide": _elementwise(lambda a, b: _whole_quotient(a, b, "floor")),
    "remainder": _elementwise(lambda a, b: _number(a) - _number(b) * _whole_quotient(a, b, "floor")),
    "fmod": _elementwise(lambda a, b: a - _number(b) * _whole_quotient(a, b, "trunc")),
}
truncated, widened, narrowed = map(_elementwise, (_truncated, as_double, as_single))


def wrapped(nodes: np.ndarray, least: int, most: int) -> np.ndarray:
    """Integers as a type with this range keeps them."""
    size = float(most - least + 1)
    return _elementwise(lambda x: x - ((as_double(x) - least) / size).floor() * size)(nodes)


def _along(rule: Callable[[list[Node]], Node], x: np.ndarray, dims: Any) -> np.ndarray:
    """Reduce some dimensions, or with none named all. The tracer gives the result its shape."""
    dims = [dims] if isinstance(dims, int) else list(dims or range(x.ndim))
    moved = np.moveaxis(x, dims, range(-len(dims), 0)) if x.ndim else x
    kept = moved.shape[: max(x.ndim - len(dims), 0)]
    return array([rule(list(row)) for row in moved.reshape(math.prod(kept), -1 if x.size else 0)], kept)


def _chain(op: str, empty: Node = ZERO) -> Callable[[list[Node]], Node]:
    return lambda row: functools.reduce(functools.partial(make, op), row) if row else empty


_sum = _chain("add")


def _reduction(rule: Callable[[list[Node]], Node]) -> Callable[..., Any]:
    return lambda x, dims=None, *_: _along(rule, x, dims if isinstance(dims, int | list | tuple) else None)


def _place_of(op: str) -> Callable[[list[Node]], Node]:
    """The index of the first least or greatest number, or of the first NaN."""

    def rule(row: list[Node]) -> Node:
        best, index = row[0], ZERO
        for i, x in enumerate(row[1:], 1):
            best, index = make(op, best, x), index.where((x >= best if op == "min" else x <= best) | ~best.eq(best), i)
        return index

    return rule


def _bucket(x: np.ndarray, edges: np.ndarray, _: bool, right: bool, side: Any = None, sorter: Any = None) -> np.ndarray:
    if edges.ndim != 1 or sorter is not None:
        raise UntraceableError("searches something other than one sorted row")
    below = RULES["lt" if right or side == "right" else "le"](x[..., None], edges)  # NaN sorts last
    return _along(_sum, RULES["logical_not"](below), -1)


def chosen(index: np.ndarray, options: list[np.ndarray]) -> np.ndarray:
    """Each element from the option that its index names, from the end if that is negative; NaN if there is none."""

    def rule(i: Node, *values: Node) -> Node:
        i = as_single(i)
        i, result = (i + len(values)).where(i < 0, i), _NAN
        for j, value in enumerate(values):
            result = value.where(i.eq(j), result)
        return result

    return _elementwise(rule)(index, *options)


def _determinant(a: np.ndarray) -> Any:
    def expand(m: np.ndarray) -> Node:
        terms = [x * expand(np.delete(m[1:], j, 1)) for j, x in enumerate(m[0])] if len(m) else [ONE]
        return _sum([-term if j % 2 else term for j, term in enumerate(terms)])

    if (size := a.shape[-1]) > 4:
        raise UntraceableError(f"takes a determinant of {list(a.shape)}; one of at most 4 x 4 is traced")
    return array([expand(m) for m in a.reshape(-1, size, size)], a.shape[:-2]), None, None


def _extreme(op: str) -> Callable[..., Any]:
    def rule(x: np.ndarray, dim: int | None = None, *_: Any) -> Any:
        values = _along(_chain(op), x, dim)
        return values if dim is None else (values, _along(_place_of(op), x, dim))

    return rule


def _norm(row: list[Node], order: float) -> Node:
    sizes = [x.abs() for x in row]
    if math.isinf(order):
        return _chain("max" if order > 0 else "min")(sizes)
    if order in (0, 1, 2):
        return _sum([x * x for x in row]).sqrt() if order == 2 else _sum(sizes if order else [~x.eq(0) for x in row])
    return _power(_sum([_power(x, float(order)) for x in sizes]), 1 / order)


def _variance(x: np.ndarray, dims: Any, correction: Any, *_: Any) -> np.ndarray:
    def rule(row: list[Node]) -> Node:
        gaps = [value - _sum(row) * (1 / len(row)) for value in row]
        return _sum([gap * gap for gap in gaps]) / parameter(len(row) - (1 if correction is None else correction))

    return _along(rule, x, dims)


def _log_sum_exp(row: list[Node]) -> Node:
    most = _chain("max")(row)
    most = ZERO.where(most.abs().eq(math.inf), most)
    return _sum([(x - most).exp() for x in row]).log() + most


def _log_softmax(x: np.ndarray, dim: int, *_: Any) -> np.ndarray:
    return RULES["sub"](x, np.expand_dims(_along(_log_sum_exp, x, dim), dim))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of matrices [..., I, J] and [..., J, K]."""
    if a.size * b.shape[-1] > MOST_OPERATIONS:
        raise UntraceableError(f"multiplies matrices of {list(a.shape)} and {list(b.shape)}, too large to unroll")
    return _along(_sum, RULES["mul"](a[..., None], b[..., None, :, :]), -2)


def _solve(a: np.ndarray, b: np.ndarray, left: bool = True, *_: Any) -> Any:
    """Gauss–Jordan elimination with partial pivoting, of [..., N, N] and [..., N] or [..., N, K]."""
    size = a.shape[-1]
    if not left or a.size != size * size or size > 6:
        raise UntraceableError(f"solves a system of {list(a.shape)}; one of at most 6 x 6, from the left, is traced")
    rows = [list(row) for row in np.hstack([a.reshape(size, size), b.reshape(size, -1)])]
    for i in range(size):
        for j in range(i + 1, size):
            swap, pairs = rows[j][i].abs() > rows[i][i].abs(), list(zip(rows[i], rows[j], strict=True))
            rows[i], rows[j] = [q.where(swap, p) for p, q in pairs], [p.where(swap, q) for p, q in pairs]
        rows[i] = [x / rows[i][i] for x in rows[i]]
        for j in set(range(size)) - {i}:
            rows[j] = [x - rows[j][i] * pivot for x, pivot in zip(rows[j], rows[i], strict=True)]
    return array([x for row in rows for x in row[size:]], b.shape), None, None, None


def _cross(a: np.ndarray, b: np.ndarray, dim: int) -> np.ndarray:
    one, two = (RULES["mul"](np.roll(a, -i, dim), np.roll(b, i, dim)) for i in (1, -1))
    return RULES["sub"](one, two)


def _cumulative(op: str) -> Callable[..., Any]:
    return lambda x, dim, *_: np.frompyfunc(functools.partial(make, op), 2, 1).accumulate(x, dim)


def _distances(a: np.ndarray, b: np.ndarray, order: float = 2, *_: Any) -> np.ndarray:
    return _along(lambda row: _norm(row, order), RULES["sub"](a[..., None, :], b[..., None, :, :]), -1)


RULES |= {
    "sum": _reduction(_sum),
    "mean": _reduction(lambda row: _sum(row) / parameter(len(row))),
    "prod": _reduction(_chain("mul", ONE)),
    "amin": _reduction(_chain("min")),
    "amax": _reduction(_chain("max")),
    "any": _reduction(_chain("or", FALSE)),
    "all": _reduction(_chain("and", TRUE)),
    "logsumexp": _reduction(_log_sum_exp),
    "min": _extreme("min"),
    "max": _extreme("max"),
    "argmin": _reduction(_place_of("min")),
    "argmax": _reduction(_place_of("max")),
    "bucketize": _bucket,
    "searchsorted": lambda edges, x, *options: _bucket(x, edges, *options),
    "_linalg_det": _determinant,
    "linalg_vector_norm": lambda x, order, dims, *_: _along(lambda row: _norm(row, order), x, dims),
    "var": _variance,
    "std": lambda *args: RULES["sqrt"](_variance(*args)),
    "cumsum": _cumulative("add"),
    "cumprod": _cumulative("mul"),
    "_log_softmax": _log_softmax,
    "_softmax": lambda *args: RULES["exp"](_log_softmax(*args)),
    "mm": _product,
    "bmm": _product,
    "mv": lambda a, b: _product(a, b[:, None]),
    "dot": lambda a, b: _product(a[None], b[:, None]),
    "addmm": lambda c, a, b, beta, alpha: RULES["add"](_elementwise(_scaled)(c, beta), _product(a, b), alpha),
    "linalg_cross": _cross,
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda a, *_: _solve(a, np.where(np.eye(a.shape[-1]), array([ONE], ()), array([ZERO], ())))[:2],
    "_to_copy": lambda x, *_: x,
    "clone": lambda x, *_: x,
}

#: Operations that only move elements about. The tracer runs them on the elements' numbers.
MOVES = {
    *("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag", "constant_pad_nd"),
    *("index", "index_select", "gather", "index_put", "index_copy", "index_fill", "scatter"),
    *("select_scatter", "slice_scatter", "select_backward", "slice_backward"),
}
