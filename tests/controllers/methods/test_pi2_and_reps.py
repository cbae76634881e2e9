"""PI² and REPS against linear-quadratic closed forms, a plain rollout and SciPy."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import optimize, special

from safeswarm.benchmark import run
from safeswarm.controllers import BarrierStates, Cohesion, Cost, Goal, TeamTerminal
from safeswarm.controllers.methods.pi2 import PI2
from safeswarm.controllers.methods.reps import REPS, _dual_minimum, _weights
from safeswarm.controllers.sampling.estimates import WORST
from safeswarm.controllers.sampling.noise import sampling_noise
from safeswarm.envs import UAV, Env, InputError, PointMass, Simulator

MASS, START = PointMass(noise=(1.0, 0.7)), (4.0, -0.5, -2.0, 0.0)
DT, HOLD, SEGMENTS, TEMPERATURE, SPRING, END = 0.3, 2, 3, 0.8, 4.0, 2.0
PLAN = np.array([[-0.9, 0.2], [0.5, -0.4], [0.3, 0.6]])
SIGMA = np.tile(MASS.sigma, SEGMENTS) / np.sqrt(HOLD * DT)  # of each held control


@dataclass(kw_only=True)
class Spring(Cost):
    """q = ½·SPRING·|p|², with the goal at the origin."""

    def running(self, step):
        return SPRING * step.goal_distance**2 / 2


def posed(controller, model, start, plan, episodes=1, backend="torch", **scene):
    """The arguments of `_improve` for one agent whose goal is the origin, in a scene whose units are all 1."""
    agent = {"start": start, "goal": (0, 0), "goal_weight": 1, "barrier_weight": 1}
    env = Env(model=model, agents=[agent], dt=0.001, length_unit=1, speed_unit=4, **{"goal_radius": 1e-3} | scene)
    simulator = Simulator(env, 0, range(episodes))
    assert controller.place(model, torch.device("cpu"), backend) == backend
    controller.reset(simulator.task())
    controller.plan[:] = plan
    obs = simulator.observe()
    return obs, *controller.pose(obs)[1:]


def assert_improves_to(truth, kind, plan, **options):
    """On the linear-quadratic problem, the mean of 32 new plans is within 4 standard errors, and those under 0.05."""
    grid = {"step": DT, "hold": HOLD, "horizon": HOLD * SEGMENTS, "swept": False, "first_exit": False}
    sampler = {"samples": 4096, "temperature": TEMPERATURE, "noise_level": None, "warm_start": True}
    controller = kind(costs={"spring": Spring(), "end": TeamTerminal(own=END)}, **grid, **sampler, **options)
    found = controller._improve(*posed(controller, MASS, START, plan, 32))
    error = 4 * found.std(0, ddof=1) / 32**0.5
    assert np.all(np.abs(found.mean(0) - truth) <= error)
    assert error.max() < 0.05


def quadratic(plan, segment=0):
    """A and b of the cost to go from a segment, S̃ = ½·εᵀAε + bᵀε + constant, in the noise ε [K·P]."""
    steps, size = HOLD * SEGMENTS, plan.size
    state, slope = np.array(START), np.zeros((4, size))  # x = state + slope·ε
    move, push = np.eye(4) + DT * np.eye(4, k=2), DT * np.eye(4)[:, 2:]
    a, b = np.zeros((size, size)), plan.ravel() / SIGMA * (np.arange(size) >= 2 * segment)
    for k in range(steps + 1):
        weight = (END if k == steps else SPRING * DT * (k >= segment * HOLD)) / TEMPERATURE
        a, b = a + weight * slope[:2].T @ slope[:2], b + weight * slope[:2].T @ state[:2]
        held = np.eye(2, size, 2 * (k // HOLD))
        state, slope = move @ state + push @ held @ plan.ravel(), move @ slope + push @ held * SIGMA
    return a, b


def tilted(plan, a, b, eta=1.0):
    """The mean plan [K, P] under the Gaussian N(0, I)·exp(−S̃/η) of the noise, and its divergence from N(0, I)."""
    covariance = np.linalg.inv(np.eye(len(b)) + a / eta)
    mean = -covariance @ b / eta
    divergence = (np.trace(covariance) + mean @ mean - len(b) - np.linalg.slogdet(covariance)[1]) / 2
    return plan + (SIGMA * mean).reshape(plan.shape), divergence


OPTIMUM = tilted(PLAN, *quadratic(PLAN))[0]


def test_pi2_meets_the_closed_form_of_each_segment():
    truth = np.array([tilted(PLAN, *quadratic(PLAN, k))[0][k] for k in range(SEGMENTS)])
    assert np.abs(truth - OPTIMUM).max() > 0.1  # so one weight for the whole path would fail
    assert_improves_to(truth, PI2, PLAN)


@pytest.mark.parametrize("bound", [0.2, 0.8])
def test_reps_meets_the_closed_form_at_its_bound(bound):
    a, b = quadratic(PLAN)
    eta = optimize.brentq(lambda eta: tilted(PLAN, a, b, eta)[1] - bound, 0.01, 100)
    truth = tilted(PLAN, a, b, eta)[0]
    assert np.abs(truth - OPTIMUM).max() > 0.1  # so η = 1 would fail
    assert_improves_to(truth, REPS, PLAN, kl_bound=bound)


def test_reps_rests_at_the_optimal_plan():
    assert_improves_to(OPTIMUM, REPS, OPTIMUM, kl_bound=0.3)


def plain_costs_to_go(start, mean, sigma, noise, post, swept):
    """S̃ₖ [K, S] of a UAV past a post of radius 0.5, in float64, and which paths hit it [H, S] and arrive [S].

    There are 11 steps of 0.25 s in segments of 3, with λ = 2, q = d + 10⁴·z², φ = 3·d and a goal radius of 1.
    """

    def nearest(a, b, point):
        along = np.clip(((point - a) * (b - a)).sum(0) / ((b - a) ** 2).sum(0), 0, 1) * swept
        return np.linalg.norm(a + along * (b - a) - point, axis=0)

    x, y, speed, heading = np.tile(np.array(start)[:, None], noise.shape[-1])
    flying, costs, hits = np.ones(len(x), bool), np.zeros((4, len(x))), []
    for k in range(11):
        push, turn = sigma[k // 3, :, None] * (mean[k // 3, :, None] + noise[k // 3])
        was = np.array([x, y])
        x, y = now = was + 0.25 * speed * np.array([np.cos(heading), np.sin(heading)])
        speed, heading = speed + 0.25 * push, heading + 0.25 * turn
        h, arrives = nearest(was, now, np.array(post)[:, None]) ** 2 - 0.25, nearest(was, now, 0) <= 1
        rate = np.hypot(*(now if swept else was)) + 1e4 * (1 / np.maximum(h, 1e-3) - 0.01).clip(0) ** 2
        costs[k // 3] += 0.25 * rate * (flying if swept else flying & ~arrives)
        hits.append(flying & (h < 0))
        flying &= ~arrives
    costs[-1] += 3 * np.hypot(x, y) * (flying if swept else flying & (np.hypot(x, y) > 1))
    each = costs / 2 + (mean[..., None] * (mean[..., None] / 2 + noise)).sum(1)
    return each[::-1].cumsum(0)[::-1], np.array(hits), ~flying


@pytest.mark.parametrize("swept", [True, False])
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_the_costs_to_go_are_those_of_a_plain_rollout(backend, swept):
    """Also after a collision, whose cost of 10⁹ leaves no digit of the rest in float32."""
    start, post = (-7.0, 0.0, 3.0, 0.0), (-5.5, 0.4)
    barrier = BarrierStates(weight=1e4, indicator=0, reference="far")
    costs = {"goal": Goal(final=3), "cohesion": Cohesion(), "barrier": barrier}
    grid = {"step": 0.25, "horizon": 11, "hold": 3, "swept": swept, "margin": 0}
    controller = PI2(costs=costs, samples=300, temperature=2, noise_level=None, **grid)
    scene = {"obstacles": [{"center": post, "radius": 0.5}], "goal_radius": 1}
    plan = np.array([[0.3, -0.1], [-0.5, 0.2], [0.4, 0.1], [0.2, -0.3]])
    _, settings, problem = posed(controller, UAV(noise=(0.6, 0.3)), start, plan, 1, backend, **scene)
    noise = sampling_noise(torch.from_numpy(problem.key), 8, 300).reshape(4, 2, 300)
    found = controller._costs_to_go(settings, problem, noise)[0].numpy()

    sigma = np.array([0.6, 0.3]) / np.sqrt(0.25 * np.array([3, 3, 3, 2]))[:, None]
    truth, hits, arrives = plain_costs_to_go(start, plan / sigma, sigma, noise.numpy(), post, swept)
    assert min(hits[:3].any(0).sum(), arrives.sum(), (~arrives).sum()) > 20
    assert found[:2] == pytest.approx(truth[:2], rel=5e-3)  # 1/h² magnifies rounding near the post
    assert found[2:] == pytest.approx(truth[2:], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("bound", [0.05, 1.0, 2.5])
def test_reps_solves_its_dual_and_its_primal_as_scipy_does(bound):
    values = np.random.default_rng(0).gamma(2, 3, 24).astype(np.float32)
    gaps = values.astype(float) - values.min()

    def dual(eta):
        return eta * bound + eta * special.logsumexp(-gaps / eta, b=1 / 24)

    eta = optimize.minimize_scalar(dual, bounds=(1e-3, 1e3), options={"xatol": 1e-8}).x
    scales = np.array([1e-30, 1, 1e30])
    assert _dual_minimum(scales[:, None] * gaps, bound) / scales == pytest.approx(eta, rel=2e-4)

    within = {"type": "ineq", "fun": lambda p: bound - special.rel_entr(p, 1 / 24).sum()}
    rules = {"constraints": [within, {"type": "eq", "fun": lambda p: p.sum() - 1}], "bounds": [(1e-12, 1)] * 24}
    primal = optimize.minimize(lambda p: p @ gaps, np.full(24, 1 / 24), tol=1e-10, options={"maxiter": 500}, **rules)
    (weights,) = _weights(values[None], bound)
    assert weights == pytest.approx(primal.x, abs=2e-3)
    assert -1e-6 < within["fun"](weights) < 1e-3


@pytest.mark.parametrize(
    ("values", "bound", "expected"),
    [
        ([WORST] * 4, 1.0, [0.25] * 4),
        ([3, 1, 2, WORST], 2.0, [0, 1, 0, 0]),
        ([1, 1, 2, 5], 1.0, [0.5, 0.5, 0, 0]),
        ([-WORST, WORST], np.log(2) + 0.9 * np.log(0.9) + 0.1 * np.log(0.1), [0.9, 0.1]),
    ],
    ids=["all alike", "a bound above log S", "a tie within the bound", "the widest gap"],
)
def test_the_weights_of_reps_at_the_extremes(values, bound, expected):
    assert _weights(np.array([values], np.float32), bound)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "key", "value"), [(PI2, "warm_start", False), (PI2, "count_density", True), (REPS, "kl_bound", 0)]
)
def test_a_bad_option_is_named(kind, key, value):
    with pytest.raises(InputError, match=f"^{key}: "):
        kind(**{key: value})


@pytest.mark.parametrize("name", ["bas_pi2", "bas_reps"])
def test_they_solve_the_papers_cluttered_scene(name):
    assert run(name, "paper_cluttered", episodes=2, seed=1000).success.all()
