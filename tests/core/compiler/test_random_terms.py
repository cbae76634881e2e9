"""Random cost terms, with integers, rounding and float64 among their operations, on the kernels and on torch."""

import math
import os
import random
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from safeswarm.controllers import Cost, PathIntegral
from safeswarm.core.compiler import rows, warp_runtime
from safeswarm.core.compiler.graph import as_number
from safeswarm.core.compiler.llvm import Function
from safeswarm.core.compiler.tracer import Tracer
from safeswarm.core.compiler.warp import Kernel
from safeswarm.envs import Env, PointMass, Simulator

CPU = torch.device("cpu")
NO_WARP = not warp_runtime.warp_is_installed() and not os.environ.get("CI")
KERNELS = ["fused", pytest.param("warp", marks=pytest.mark.skipif(NO_WARP, reason="needs NVIDIA Warp"))]
TABLE = torch.tensor([0.3, -1.7, 2.0, 0.0, 5.5, -0.25, 1.1])
STEPS, WHOLES = (0.1, 0.25, 0.3, 0.7, -0.2, 1.0, math.pi), (2, 3, 7, 41, 47, 49, 55, -5)

# By the kinds of its result and arguments: r is real, i integer, b a truth value, s a step and n a whole number.
OPERATIONS = {
    ("r", "r"): [
        *(torch.abs, torch.floor, torch.ceil, torch.round, torch.trunc, torch.frac, torch.sign, torch.relu),
        lambda x: x.round(decimals=1),
        lambda x: (9 * x).round(decimals=-1),
        lambda x: x.abs().sqrt(),
        lambda x: x.clamp(-1, 2) ** 2,
        lambda x: x.abs().clamp(1, 8).log2().floor(),
        lambda x: (3 * x.clamp(0, 4).cos()).floor(),
        lambda x: -torch.log(torch.exp(-200 * x.double().clamp(-1.5, 1.5).square())).float().round() / 100,
        lambda x: ((x.double() + 4_000_000.37) - torch.tensor([4_000_000.12], dtype=torch.float64)).float(),
    ],
    ("r", "rs"): [torch.mul, torch.div, torch.add, torch.remainder, torch.fmod, torch.floor_divide],
    ("r", "rr"): [
        *(torch.add, torch.sub, torch.minimum, torch.maximum),
        lambda x, y: x * y.clamp(-2, 2) + x,
        lambda x, y: x % (y.abs() + 0.5),
        lambda x, y: x.lerp(y, 1.0).floor(),
        lambda x, y: torch.div(x, y.abs() + 0.3, rounding_mode="trunc"),
    ],
    ("r", "i"): [lambda i: TABLE[i % 7], lambda i: (i % 100).float(), lambda i: 2.0 ** (i % 5)],
    ("r", "ii"): [lambda i, j: torch.atan2(-i, j)],
    ("r", "in"): [lambda i, n: i % 200 / n],
    ("r", "brr"): [torch.where],
    ("i", "r"): [lambda x: x.long(), lambda x: torch.bucketize(x.contiguous(), TABLE.sort().values)],
    ("i", "rs"): [lambda x, s: (x / s).floor().long(), lambda x, s: (x / s).round().int().long()],
    ("i", "rrr"): [
        lambda *xs: torch.stack(xs, -1).argmin(-1),
        lambda *xs: (torch.stack(xs, -1).round() + 3).sqrt().argmax(-1),
        lambda *xs: (torch.stack(xs, -1) > 0).sum(-1),
    ],
    ("i", "in"): [
        *(torch.add, torch.remainder, torch.fmod, torch.floor_divide),
        lambda i, n: (i * n) % n + i * n // n,
        lambda i, n: torch.div(i, n, rounding_mode="trunc"),
        lambda i, n: (i % 999 * 73_856_093 + 19_349_663) % n,
        lambda i, n: (i * n).to(torch.int8).long(),
        lambda i, n: (i.int() % 999 * 73_856_093).long() % n,
    ],
    ("i", "i"): [torch.neg, torch.abs, lambda i: i.clamp(-3, 9) ** 2, lambda i: 3 ** (i % 6 - 1)],
    ("i", "ii"): [torch.add, torch.sub, torch.maximum, lambda i, j: i % (j.abs() + 1)],
    ("i", "bi"): [torch.mul, lambda b, i: i.masked_fill(b, 2.7)],
    ("b", "rs"): [torch.lt, torch.ge, torch.eq],
    ("b", "in"): [lambda i, n: i % n == 0, lambda i, n: i * n / n >= i],
    ("b", "bb"): [torch.logical_and, torch.logical_xor, lambda a, b: a | ~b],
}


def expression(draw, kind, depth):
    """A function of states [..., 4] that gives one value of that kind for each."""
    if kind in "sn":
        number = draw.choice(STEPS if kind == "s" else WHOLES)
        return lambda x: number
    if kind == "r" and depth <= 0:
        column = draw.randrange(4)
        return lambda x: x[..., column]
    choices = [(op, args) for (result, args), ops in OPERATIONS.items() if result == kind for op in ops]
    op, args = draw.choice([choice for choice in choices if depth > 0 or not set(choice[1]) & set("ib")])
    parts = [expression(draw, arg, depth - 1) for arg in args]
    return lambda x: op(*(part(x) for part in parts))


def on_kernel(name, functions, x):
    """Each function [F] of float32 states [S, 4], as that kernel's printer writes it: [S, F]."""
    graph = []
    for function in functions:
        tracer = Tracer(torch.float32)
        given = tracer.tensor(rows.vector("x", 4), (1, 4), torch.float32)
        with tracer.recording():
            graph += map(as_number, tracer.outputs(function(given).float()))
    f = Function("float32", 8) if name == "fused" else Kernel(1)
    given, out = f.argument("float32", 4, len(x)), f.argument("float32", len(graph), len(x))
    with f.lanes(len(x)) if name == "fused" else f.when(f.thread[0] >= 0) as lane:
        s = lane or f.thread[0]
        for i, node in enumerate(graph):
            (out[i, s],) = f.evaluate([node], rows.reader({"x": [given[m, s] for m in range(4)]}))
    found = torch.empty(len(graph), len(x))
    if name == "fused":
        f.compile("a test")(x.T.numpy(), found.numpy())
    else:
        warp_runtime.Launcher(f.source("a test"), CPU)((len(x),), x.T, found)
    return found.T


def states(seed):
    """Most are round numbers, which fall on the jumps as a scene's starts do."""
    x = np.random.default_rng(seed).normal(0, 2.5, (512, 4))
    x[:128], x[128:384] = x[:128].round(), x[128:384].round(1)
    return torch.tensor(x, dtype=torch.float32)


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_operation_and_random_expressions_of_them_give_torchs_value_on_every_state(kernel):
    draw, x = random.Random(0), states(0)
    functions = [expression(draw, draw.choice("rri"), 3) for _ in range(60)]
    for (_, args), ops in OPERATIONS.items():
        for op in ops:
            parts = [expression(draw, arg, 0) for arg in args]
            functions.append(lambda x, op=op, parts=parts: op(*(part(x) for part in parts)))
    truth = torch.stack([function(x).float() for function in functions], -1)
    assert (truth.std(0) > 0).float().mean() > 0.8
    torch.testing.assert_close(on_kernel(kernel, functions, x), truth, rtol=1e-5, atol=1e-5)


def test_a_number_divides_itself():
    x = torch.arange(1.0, 513)[:, None].expand(-1, 4)
    divisors = range(1, 130)
    found = on_kernel("fused", [lambda x, n=n: (x[..., 0] / n).floor() + x[..., 0].long() % n for n in divisors], x)
    assert found.tolist() == [[sum(divmod(i, n)) for n in divisors] for i in range(1, 513)]


@dataclass
class Random(Cost):
    seed: int

    def __post_init__(self):
        self.function = expression(random.Random(self.seed), "r", 3)

    def running(self, step):
        return self.function(step.state).clamp(-20, 20)


@dataclass
class Clocked(Cost):
    """On torch the time is a Python number, for which 0.7 is not 0.7 in float32."""

    def running(self, step):
        return step.goal_distance * (1 + step.settings.time // 0.1 % 2 + (step.settings.time > 0.7))


@pytest.mark.parametrize("kernel", KERNELS)
def test_whole_rollouts_of_random_terms(kernel):
    agents = [{"start": [0.3, -1], "goal": [4, 2]}, {"start": [2, 0.5], "goal": [-3, 1]}]
    env, values = Env(model=PointMass(control_limit=2.0), agents=agents, dt=0.1), []
    for backend in (kernel, "torch"):
        terms = {"clocked": Clocked()} | {str(seed): Random(seed) for seed in range(6)}
        controller, simulator = PathIntegral(costs=terms, samples=64, horizon=6, step=0.4), Simulator(env, 0, [0])
        controller.place(env.template.model, CPU, backend)
        controller.reset(simulator.task())
        for _ in range(12):
            posed = controller.pose(simulator.observe())[1:]
            values.append(controller.backend.path_values(*posed))
            simulator.step(torch.full((1, 2, 2), 0.7))
    ours, theirs = np.split(np.array(values), 2)
    assert np.ptp(theirs, axis=-1).min() > 0.1
    assert np.mean(np.abs(ours - theirs) > 1e-4 * (np.abs(theirs) + 1)) < 0.005
