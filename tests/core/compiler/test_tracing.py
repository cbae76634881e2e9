"""Generated code against the torch code that it was traced from, and derivatives against differences."""

import math
import random

import numpy as np
import pytest
import torch
from torch.nn import functional

from safeswarm.core.compiler import intervals, rows
from safeswarm.core.compiler.graph import ONE, UntraceableError, derivative
from safeswarm.core.compiler.llvm import Function

SIZE = {"x": 4}
MATRIX = torch.tensor([[0.5, -1, 0, 2], [1, 0.25, 3, 0], [0, 1, -2, 1], [2, 0, 1, 0.5]], dtype=torch.float64)
NETWORK = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.GELU(), torch.nn.Linear(6, 4), torch.nn.ELU()).double()


def in_place(x):
    y = x.clone()
    y[..., 0] += x[..., 1]
    y[..., 2:].mul_(y[..., :2]).clamp_(-3, 3)
    y[y < -1] = -1.0
    view = y.unflatten(-1, (2, 2)).transpose(-1, -2)
    view[..., 0, 1] = x[..., 3].abs()
    return torch.add(y, x, alpha=0.5, out=y)


def mass_matrix(x):
    return x[..., :, None] * x[..., None, :] + MATRIX @ MATRIX.T


# Each maps [..., 4] to [..., 4], smoothly or piecewise so.
UNARY = [
    *(torch.sin, torch.cos, torch.tanh, torch.atan, torch.abs, torch.neg, torch.square, torch.sigmoid, torch.relu),
    *(torch.erf, torch.asinh, functional.softplus, functional.silu, functional.leaky_relu, in_place, NETWORK),
    lambda x: x.tanh().tan(),
    lambda x: x.sin().exp(),
    lambda x: x.cos().expm1() + x.cos().sinh() * x.sin().cosh(),
    lambda x: (1 + x * x).log() + x.abs().log1p() + (2 + x.sin()).log10(),
    lambda x: (0.9 * x.sin()).asin() + (0.9 * x.cos()).acos() + (0.5 * x.sin()).atanh(),
    lambda x: (1 + x.abs()) ** 1.7 + (1 + x.abs()) ** -2 + x**3 + x**2.0 + 1.5 ** x.sin() + (1 + x * x) ** 0.5,
    lambda x: (1 + x * x).rsqrt() + 2 / (3 + x.cos()),
    lambda x: x.clamp(-0.7, 1.1) + x.clamp(min=0.2) - torch.clip(x, max=MATRIX[0]),
    lambda x: torch.where((x > 0.3) & ~(x[..., :1] < -1) | (x <= -2), x * 2, 0.4 - x),
    lambda x: x / (1 + x.norm(dim=-1, keepdim=True)) + torch.linalg.norm(x, 1, -1, True) / 9,
    lambda x: functional.normalize(x + MATRIX[1], dim=-1) + torch.linalg.vector_norm(x, math.inf, -1, True),
    lambda x: x @ MATRIX / 4,
    lambda x: torch.einsum("...i,...j,jk->...i", x.sin(), x.cos(), MATRIX),
    lambda x: (mass_matrix(x.sin()) @ x[..., None])[..., 0] / 9,
    lambda x: torch.linalg.solve(mass_matrix(x.sin()), x[..., None])[..., 0],
    lambda x: torch.linalg.inv(mass_matrix(x.cos())).diagonal(0, -1, -2),
    lambda x: torch.cat([x[..., 2:], x[..., :2].flip(-1)], -1) + x.roll(1, -1) + x[..., [3, 3, 0, 1]],
    lambda x: functional.pad(torch.linalg.cross(x[..., :3], x[..., 1:].sin()), (0, 1), value=0.3),
    lambda x: torch.stack([x.sum(-1), x.mean(-1), x.amax(-1), x.min(-1).values], -1) + x.sin().prod(-1, True),
    lambda x: x.cumsum(-1) + x.softmax(-1) + x.logsumexp(-1, True) + x.var(-1, keepdim=True).tanh(),
    lambda x: torch.cdist(x[..., None, :], MATRIX)[..., 0, :],
    lambda x: (
        x * (x > 0).float() + x.new_tensor([1, 2, 3, 4]) * (x > 1).any(-1, keepdim=True) + torch.full_like(x, 0.1)
    ),
    lambda x: torch.diag_embed(x).tril().sum(-2) + torch.zeros_like(x).masked_fill(x > 0, 2.0),
    lambda x: (x + math.pi) % (2 * math.pi) - math.pi + x.floor() / 8 + x.sign() + x.round() / 8 + x.long() / 8,
]
BINARY = [
    *(torch.add, torch.sub, torch.minimum, torch.max, torch.logaddexp),
    lambda a, b: a * b.tanh(),
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.atan2(a, b + 0.01) + torch.hypot(a, b + 0.01),
    lambda a, b: torch.lerp(a, b, 0.3).addcmul(a.sin(), b.cos(), value=2),
    lambda a, b: (1 + a.sin() ** 2) ** b.cos(),
]


def expression(draw, depth):
    if not depth:
        shift = draw.uniform(-1, 1)
        return lambda x: x + shift
    if draw.random() < 0.6:
        op, a = draw.choice(UNARY), expression(draw, depth - 1)
        return lambda x: op(a(x))
    op, a, b = draw.choice(BINARY), expression(draw, depth - 1), expression(draw, depth - 1)
    return lambda x: op(a(x), b(x))


def in_vectors(graph, x):
    """The graph in float32 on vectors of samples, as the kernel runs it."""
    f = Function("float32", 16)
    given, out = f.argument("float32", x.shape[1], len(x)), f.argument("float32", len(graph), len(x))
    with f.lanes(len(x)) as s:
        read = rows.reader({"x": [given[m, s] for m in range(x.shape[1])]})
        for i, value in enumerate(f.evaluate(graph, read)):
            out[i, s] = value
    result = np.empty((len(graph), len(x)), np.float32)
    f.compile("a test")(x.T, result)
    return result.T


def test_every_operation():
    functions = [*UNARY, *(lambda x, op=op: op(x, x.roll(1, -1)) for op in BINARY)]
    x = np.random.default_rng(1).normal(0, 1.5, (256, 4)).astype(np.float32).astype(float)
    graph = [node for function in functions for node in rows.trace(function, SIZE, 4)]
    slopes = derivative(graph, {rows.vector("x", 4)[1]: ONE})
    exact, single = rows.compile_rows(graph + slopes, SIZE, "a test")(x), in_vectors(graph, x)
    for i, function in enumerate(functions):
        at = slice(4 * i, 4 * i + 4)
        with torch.no_grad():
            truth, *nudged = (function(torch.tensor(x + d * np.eye(4)[1])).numpy() for d in (0, 1e-6, -1e-6))
        assert exact[:, at] == pytest.approx(truth, rel=1e-7, abs=1e-7), i
        assert single[:, at] == pytest.approx(truth, rel=2e-5, abs=2e-5), i
        assert exact[:, len(graph) :][:, at] == pytest.approx((nudged[0] - nudged[1]) / 2e-6, rel=1e-5, abs=1e-5), i


@pytest.mark.parametrize("seed", range(24))
def test_random_expressions(seed):
    function = expression(random.Random(seed), 3)
    x = np.random.default_rng(seed).normal(0, 1.5, (256, 4)).astype(np.float32).astype(float)
    graph = rows.trace(function, SIZE, 4)
    with torch.no_grad():
        truth = function(torch.tensor(x)).numpy()
    assert rows.compile_rows(graph, SIZE, "a test")(x) == pytest.approx(truth, rel=1e-7, abs=1e-7)
    assert np.quantile(np.abs(in_vectors(graph, x) - truth) / (1 + np.abs(truth)), 0.98) < 1e-4

    inside = (np.abs(x[:, 0] - 1) <= 0.5).nonzero()[0]
    for node, column in zip(graph, truth.T, strict=True):
        low, high = intervals.bounds(node, {rows.vector("x", 4)[0]: (0.5, 1.5)})
        assert low - 1e-9 <= column[inside].min() <= column[inside].max() <= high + 1e-9


@pytest.mark.parametrize(
    "function",
    [
        *(torch.exp, torch.log, torch.sqrt, torch.tanh, torch.log1p, torch.expm1, torch.erf, torch.sigmoid),
        *(torch.reciprocal, lambda x: x**2.5, lambda x: x**3.0, lambda x: x**0.0, lambda x: x.clamp(-1, 1)),
        lambda x: torch.minimum(x, x.flip(-1)),
        lambda x: torch.where(x > 0, torch.inf, 0.0) + x.nan_to_num(1.0, 2.0, 3.0),
    ],
)
def test_zeros_infinities_and_nans_come_out_as_in_torch(function):
    odd = [0, -0.0, 1, -1, -2.5, 1e-40, 1e-20, 3e-4, 88, 95, -95, -200, 1e30, math.inf, -math.inf, math.nan]
    x = np.column_stack([odd, odd[::-1]]).astype(np.float32)
    truth = function(torch.from_numpy(x)).numpy()
    assert in_vectors(rows.trace(function, {"x": 2}, 2), x) == pytest.approx(truth, rel=2e-5, abs=1e-37, nan_ok=True)


def test_tables_are_looked_up_as_in_torch():
    edges = torch.tensor([-1, 0, 0.5])
    functions = [
        lambda x: MATRIX[x.min(-1).indices] + MATRIX.T[x.argmax(-1) - 4],
        lambda x: MATRIX[torch.bucketize(x, edges), torch.searchsorted(edges, x.flip(-1), right=True)],
        lambda x: MATRIX[:, x[..., 0].long().clamp(0, 3)].T + MATRIX[x.argmin(-1, True), [3, 2, 1, 0]],
        lambda x: x.gather(-1, x.abs().long().clamp(max=3)) * torch.linalg.det(mass_matrix(x))[..., None],
        lambda x: torch.fmax(x.sqrt(), x.flip(-1)) + torch.fmin(x, x.log()) + torch.heaviside(x, x + 0.5),
    ]
    x = np.random.default_rng(0).normal(0, 1.5, (64, 4)).round(1)  # with ties, and values on the edges
    ours = rows.compile_rows([node for f in functions for node in rows.trace(f, SIZE, 4)], SIZE, "a test")(x)
    assert ours == pytest.approx(torch.cat([f(torch.tensor(x)) for f in functions], -1).numpy())


def swallows(x):
    try:
        return x * float(x[..., 0])
    except Exception:
        return x


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: torch.from_numpy(np.sin(x.numpy())), "NumPy with numpy"),
        (lambda x: torch.as_tensor(np.sin(x)), "NumPy with __array__"),
        (lambda x: x if (x > 0).all() else -x, "branches on a tensor's value"),
        (lambda x: x * math.sin(x[..., 0]), "Python number"),
        (lambda x: torch.tensor(x.tolist()), "tolist"),
        (lambda x: x * torch.tensor([x[0, 0], 1, 1, 1]), "Python with tensor"),
        (lambda x: x + torch.randn_like(x), "random numbers with randn_like"),
        (lambda x: x.sort(-1).values, "calls sort"),
        (lambda x: x[x > 0], "computed index or mask"),
        (lambda x: torch.zeros(900)[x.long()], "too large"),
        (lambda x: torch.linalg.solve_ex(MATRIX, x[0]).info * x, "indices or factors that _linalg_solve_ex"),
        (lambda x: (x.repeat(1, 64) @ torch.ones(256, 256).double().cumsum(0))[:, :4], "too large"),
        (lambda x: x[..., 9], "raises IndexError"),
        (swallows, "Python number"),
    ],
)
def test_what_cannot_be_traced_is_named_with_its_line(function, reason):
    with pytest.raises(UntraceableError, match=rf"{reason}.*test_tracing\.py, line \d+\)"):
        rows.trace(function, SIZE, 4)
