"""The defining property of each rival, against closed forms, autograd and SciPy's solvers."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.autograd.functional import hessian, jacobian

from safeswarm.benchmark import run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.controllers import Barrier, Goal
from safeswarm.controllers.methods import ilqr
from safeswarm.controllers.methods.dbas_ddp import DBaSDDP
from safeswarm.controllers.methods.shield_mppi import ShieldMPPI
from safeswarm.controllers.methods.tracker import Tracker
from safeswarm.controllers.sampling.costs import DiscreteCBF
from safeswarm.envs import Env, InputError, Model, Simulator
from safeswarm.envs.models import MODELS
from safeswarm.envs.models.dynamics import dynamics_of

BODY = {"radius": 0.3, "speed_limit": 2.0, "control_limit": 2.0}


@dataclass(frozen=True, kw_only=True)
class Cart(Model):
    """A user's model: a unicycle whose controls are (turn rate, speed)."""

    dim = 2
    state_size = 3
    control_size = 2

    def drift(self, x):
        return torch.zeros_like(x)

    def control_matrix(self, x):
        zero = torch.zeros_like(x[..., 0])
        rows = [zero, x[..., 2].cos(), zero, x[..., 2].sin(), zero + 1, zero]
        return torch.stack(rows, -1).unflatten(-1, (3, 2))


def begin(controller, **scene):
    simulator = Simulator(Env(**scene), 0, [0])
    controller.reset(simulator.task())
    return simulator.observe()


def test_riccati_pass_solves_the_problem_with_explicit_barrier_states():
    rng, steps, effort = np.random.default_rng(0), 5, np.array([0.5, 2.0])
    f, u = 0.6 * rng.normal(size=(steps, 3, 5)), rng.normal(size=(steps, 2))
    w, slope = rng.normal(size=(steps + 1, 2)), rng.normal(size=(steps + 1, 2, 3))

    def cost(flat, dx):
        total = 0.0
        for k, du in enumerate(flat.view(steps, 2)):
            extended = torch.from_numpy(np.vstack([f[k], slope[k + 1] @ f[k]])) @ torch.cat([dx, du])
            dx, barrier = extended[:3], torch.from_numpy(w[k + 1]) + extended[3:]
            total += barrier @ barrier + torch.from_numpy(effort) @ (torch.from_numpy(u[k]) + du) ** 2 / 2
        return total

    def best(dx):
        zero, at = torch.zeros(2 * steps).double(), lambda flat: cost(flat, torch.from_numpy(dx))
        return -torch.linalg.solve(hessian(at, zero), jacobian(at, zero))[:2].numpy()

    lx, lxx = 2 * np.einsum("kj,kjm->km", w, slope), 2 * np.einsum("kjm,kjn->kmn", slope, slope)
    step, gains = ilqr.riccati(f[None], lx[None], lxx[None], u[None], effort, np.full(2, np.inf), np.zeros(1))
    for dx in (np.zeros(3), rng.normal(size=3)):
        assert step[0, 0] + gains[0, 0] @ dx == pytest.approx(best(dx), abs=1e-4)


@pytest.mark.parametrize("kind", MODELS)
def test_compiled_rollout_is_the_models_own(kind):
    model, rng = MODELS[kind](speed_limit=0.5), np.random.default_rng(0)
    around, guess = rng.normal(size=(2, 6, model.state_size)), rng.normal(size=(2, 5, model.control_size))
    gains, limit = rng.normal(size=(*guess.shape, model.state_size)), np.ones(model.control_size)
    x, excess, u = ilqr.roll(dynamics_of(model), 0.1, limit, guess, gains, around)
    assert u == pytest.approx((guess + np.einsum("nkpm,nkm->nkp", gains, (x - around)[:, :-1])).clip(-1, 1))
    assert (x - excess)[:, 1:] == pytest.approx(
        model.step(torch.from_numpy(x[:, :-1]), torch.from_numpy(u), 0.1).numpy()
    )


def test_dbas_ddp_reaches_a_minimum_of_its_stated_cost_within_the_limits():
    controller = DBaSDDP(horizon=10, iterations=60, guide=False, tolerance=0, pair_margin=0)
    obs = begin(
        controller,
        model={"radius": 0.3, "control_limit": 1.0},
        agents=[{"start": [0, 0, 1.5, 0], "goal": [9, 0]}, {"start": [2, 1.4, 0.5, -2.5], "goal": [-4, 0]}],
        obstacles=[
            {"center": [1.5, -0.7], "radius": 0.3, "velocity": [0, 0.1]},
            {"center": [3.2, -0.5], "size": [1, 1]},
        ],
        bounds={"min": [-5, -3], "max": [10, 1.9]},
        cooperation=[{"agents": [0, 1], "weight": 0.7}],
        speed_unit=1.0,
    )
    units, barrier = controller.task.units, Barrier(kind="tolerant", width=0.5)
    dt, vector = 0.3 * units.time, lambda *values: torch.tensor(values).double()

    def cost(flat):
        u = torch.tensor(flat, requires_grad=True)
        x, total = obs.state[0, 0], 0.3 * 10 * u @ u / 2
        for k in range(1, 11):
            x = controller.task.model.step(x, u[2 * k - 2 : 2 * k], dt)
            p, t = x[:2], k * dt
            apart, left = (p - obs.position[0, 1] - t * obs.velocity[0, 1]).norm(), (p - vector(9, 0)).norm()
            ball = (p - vector(1.5, -0.7 + 0.1 * t)).norm() - 0.3
            box = ((p - vector(3.2, -0.5)).abs() - 0.5).clamp(min=0).norm()
            h = (torch.stack([ball, box, 1.9 - p[1], apart - 0.3]) - 0.3) / units.length - 0.5
            w = (barrier(h) - barrier(vector(4))).clamp(min=0)
            total = total + 0.3 * ((3 * left + 0.7 * apart) / units.distance + 100 * 0.8 * w @ w)
        total = total + 3 * left / units.distance
        return total.item(), torch.autograd.grad(total, u)[0].numpy()

    plan = controller.solve(obs)[0].ravel()
    polished = minimize(cost, plan, jac=True, bounds=[(-1, 1)] * 20)
    assert np.abs(plan).max() == 1
    assert cost(plan)[0] == pytest.approx(polished.fun, rel=1e-4)
    assert plan == pytest.approx(polished.x, abs=0.03)


def test_the_barrier_states_lead_out_of_an_unsafe_first_guess():
    scene = {"agents": [{"start": [0, 0, 2, 0], "goal": [8, 0]}], "obstacles": [{"center": [3, 0], "radius": 1}]}
    env = Env(model=BODY, exit_time=8, **scene)
    assert fly(DBaSDDP(guide=False), env, 0, [0]).rows.success.all()
    assert fly(DBaSDDP(guide=False, weight=0), env, 0, [0]).rows.collided.all()


def test_dbas_ddp_agents_do_not_dodge_into_each_other():
    assert run("dbas_ddp", "swap", episodes=3).min_clearance.median() > 0


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_the_repair_restores_the_discrete_cbf_condition_and_touches_nothing_else(backend):
    controller = ShieldMPPI(samples=8, horizon=16, step=0.25, repair_steps=10, neighbours="coasting")
    controller.place(MODELS["point_mass"](), torch.device("cpu"), backend)
    agents = [{"start": [0, y, 1.5, 0], "goal": [8, y]} for y in (0, 5)]
    scene = {"obstacles": [{"center": [2.3, 0.1], "radius": 0.5}], "model": {"type": "point_mass", **BODY}}
    obs = begin(controller, agents=agents, **scene)
    controller.act(obs)
    _, settings, problem = controller.pose(obs)

    def violation(plan):
        p, v, h = np.zeros(2), np.array([1.5, 0]), []
        for k in range(9):
            h.append(min((((p - [2.3, 0.1]) ** 2).sum() - 0.85**2) / 0.1**2, 100))
            p, v = p + settings.dt * v, v + settings.dt * plan[k // 4]
        return np.maximum(0.7 * np.array(h[:-1]) - h[1:], 0).sum()

    before = np.full((2, 4, 2), 0.01, np.float32)
    after = controller.refine(settings, problem, before.copy())
    assert violation(before[0]) > 10
    assert violation(after[0]) < 1e-3
    assert np.abs(after).max() <= 2
    assert (after[0, 2:] == before[0, 2:]).all()
    assert (after[1] == before[1]).all()


def test_the_repair_needs_its_cost_term():
    ShieldMPPI(costs={"any name": DiscreteCBF()})
    with pytest.raises(InputError, match="discrete_cbf"):
        ShieldMPPI(costs={"goal": Goal()})


def test_the_tracker_is_a_pd_law_for_a_point_mass():
    controller, model = Tracker(gain=1.0), {"type": "point_mass"}
    agents = [{"start": [0, 0, 0.3, -0.2], "goal": [30, 40]}, {"start": [5, 5, 0.1, 0], "goal": [5.9, 5]}]
    obs = begin(controller, agents=agents, model=model, speed_unit=2, length_unit=0.5)  # the time unit is 1 s
    assert controller.act(obs)[0].numpy() == pytest.approx(np.array([[1.2 - 0.3, 1.6 + 0.2], [0.8, 0]]), abs=0.02)


@pytest.mark.parametrize("model", [MODELS["uav"](**BODY), MODELS["unicycle"](**BODY), Cart(**BODY)], ids=type)
def test_the_tracker_turns_from_rest_to_any_bearing(model):
    goals = [[3, 0], [0, 3], [-3, 0], [-2, -2]]
    agents = [{"start": [0] * model.state_size, "goal": goal} for goal in goals]
    assert fly(Tracker(), Env(agents=agents, model=model, separation=False, exit_time=5), 0, [0]).rows.reached.all()


@pytest.mark.parametrize("name", ["shield_mppi", "dbas_ddp", "cbf_pd"])
class TestEachRival:
    def test_the_guide_leads_out_of_a_trap(self, name):
        assert run(name, "trap", overrides={"env.agents": 1}, episodes=1).success.all()

    @pytest.mark.parametrize("model", [Cart(**BODY), MODELS["point_mass_3d"](**BODY)], ids=type)
    def test_passes_an_obstacle_with_a_users_model_and_in_space(self, name, model):
        start, goal, center = (point[: model.dim] for point in ([0, 0, 0], [4, 0, 1], [2, 0.2, 0.5]))
        scene = {"agents": [{"start": start, "goal": goal}], "obstacles": [{"center": center, "radius": 0.4}]}
        env = Env(model=model, exit_time=10, **scene)
        assert fly(make_job(name, env).controller, env, 0, [0]).rows.success.all()

    def test_an_inactive_agent_is_not_worked_on(self, name):
        controller = make_job(name, "swap").controller
        agents = [{"start": [0, y], "goal": [5, y]} for y in (0, 3)]
        obs = begin(controller, agents=agents, model=BODY)
        control = controller.act(replace(obs, active=torch.tensor([[True, False]])))
        assert control[0, 0].any()
        assert not control[0, 1].any()
