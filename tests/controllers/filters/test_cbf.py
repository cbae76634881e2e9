"""The CBF rows against autograd and the closed form, and the QP against CVXPY."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.func import grad, hessian

from safeswarm.benchmark import run
from safeswarm.controllers import CBF, Controller
from safeswarm.controllers.filters.qp import Projector
from safeswarm.envs import Env, Simulator

UNITS = {"length_unit": 1, "speed_unit": 4}
K1, K2, MARGIN = 0.7, 1.3, 0.2


@dataclass
class Constant(Controller):
    control: tuple[float, ...] = (0.0, 0.0)

    def act(self, obs):
        return torch.tensor(self.control, dtype=torch.float64).expand(*obs.active.shape, -1)


def filtered(starts, control=(0, 0), **scene):
    dim = len(scene.get("obstacles", [{"center": [0, 0]}])[0]["center"])
    env = Env(agents=[{"start": start, "goal": [40] * dim} for start in starts], **UNITS, **scene)
    simulator, cbf = Simulator(env, 0, [0]), CBF(k1=K1, k2=K2, margin=MARGIN).wrap(Constant(control))
    cbf.reset(simulator.task())
    return cbf, simulator.observe()


def test_the_uav_row_is_the_closed_form():
    v, heading, nu = 2.5, 0.4, 0.05
    cbf, obs = filtered([[1, 2, v, heading]], model={"noise": [0.1, nu]}, obstacles=[{"center": [6, 3], "radius": 2}])
    d, e, n = (
        np.array([-5, -1]),
        np.array([np.cos(heading), np.sin(heading)]),
        np.array([-np.sin(heading), np.cos(heading)]),
    )
    h1 = 2 * v * d @ e + K1 * (d @ d - (2 + MARGIN) ** 2)
    rows, rhs = cbf.rows(obs)
    assert rows[0, 0].tolist() == pytest.approx([2 * d @ e, 2 * v * d @ n])
    assert -rhs[0, 0].item() == pytest.approx(2 * v**2 + (2 * K1 - nu**2) * v * d @ e + K2 * h1)


@pytest.mark.parametrize("kind", ["uav", "unicycle", "point_mass", "point_mass_3d"])
@pytest.mark.parametrize("seed", range(3))
def test_rows_agree_with_the_generator_by_autograd(kind, seed):
    rng, dim = np.random.default_rng(seed), 3 if kind.endswith("3d") else 2
    size = {"unicycle": 3, "point_mass_3d": 6}.get(kind, 4)
    x, velocity = torch.tensor(rng.normal(size=size)), torch.tensor(rng.normal(size=dim))
    center, half = torch.full((dim,), 6.0, dtype=x.dtype), torch.tensor([1.0, 1 + 3 * seed, 2][:dim], dtype=x.dtype)
    motion = {"center": center.tolist(), "velocity": velocity.tolist()}
    obstacles = [motion | {"radius": 1}, motion | {"size": (2 * half).tolist()}]
    model, bounds = {"type": kind, "noise": 0.4, "radius": 0.3}, {"min": [-9] * dim, "max": [50] * dim}
    cbf, obs = filtered([x.tolist()], model=model, obstacles=obstacles, bounds=bounds)
    model, reach, u = cbf.task.model, 0.3 + MARGIN, torch.tensor(rng.normal(size=dim))

    def generator(f):
        """Of the diffusion in y = (x, t)."""

        def apply(y):
            spread = torch.cat([model.control_matrix(y[:-1]) * 0.4, torch.zeros(1, dim, dtype=y.dtype)])
            rate = torch.cat([model.rate(y[:-1], u), torch.ones(1, dtype=y.dtype)])
            return grad(f)(y) @ rate + 0.5 * torch.trace(spread.T @ hessian(f)(y) @ spread)

        return apply

    def condition(h, y):
        def h1(y):
            return generator(h)(y) + K1 * h(y)

        return h1(y) if kind == "unicycle" else generator(h1)(y) + K2 * h1(y)

    constraints = [
        lambda y: ((y[:dim] - center - velocity * y[-1]) ** 2).sum() - (1 + reach) ** 2,
        lambda y: (((y[:dim] - center - velocity * y[-1]).abs() - half).clamp(min=0) ** 2).sum().sqrt() - reach,
        lambda y: y[0] + 9 - reach,
    ]
    rows, rhs = cbf.rows(obs)
    truth = [condition(h, torch.cat([x, x.new_zeros(1)])).item() for h in constraints]
    assert (rows[0] @ u - rhs[0])[:3].tolist() == pytest.approx(truth)


def test_two_agents_halves_make_the_whole_condition():
    x, u = np.array([[0, 0, 1, 0.2], [3, 1, -2, 0.1]]), torch.tensor([[0.3, -1], [0.5, 0.2]], dtype=torch.float64)
    cbf, obs = filtered(x.tolist(), model={"type": "point_mass", "radius": 0.3})
    rows, rhs = cbf.rows(obs)
    d, v, a = x[0, :2] - x[1, :2], x[0, 2:] - x[1, 2:], (u[0] - u[1]).numpy()
    whole = 2 * v @ v + 2 * d @ a + (K1 + K2) * 2 * d @ v + K1 * K2 * (d @ d - (0.6 + MARGIN) ** 2)
    assert ((rows[:, 0] * u).sum() - rhs.sum()).item() == pytest.approx(whole)
    parked = replace(obs, active=torch.tensor([[True, False]]))
    assert cbf.rows(parked)[1][0, 0].item() == pytest.approx(2 * rhs[0, 0].item())


def by_cvxpy(x, rows, rhs, box):
    y = cp.Variable(len(x))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - x)), [rows @ y >= rhs, cp.abs(y) <= box])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return y.value


@pytest.mark.parametrize("size", [2, 3])
def test_random_programmes_agree_with_cvxpy_in_any_order(size, capfd):
    rng = np.random.default_rng(size)
    x, rows, rhs = rng.uniform(-3, 3, (60, size)), rng.normal(size=(60, 14, size)), rng.normal(-1.3, 1, (60, 14))
    box, projector = np.full((60, size), 3.0), Projector(size)
    answer, failed = projector.project(x, rows, rhs, box)
    assert capfd.readouterr() == ("", "")
    assert 5 < failed.sum() < 55
    for b in range(60):
        truth = by_cvxpy(x[b], rows[b], rhs[b], box[b])
        assert failed[b] == (truth is None)
        if truth is not None:
            assert answer[b] == pytest.approx(truth, abs=1e-5)
        else:
            norm, y = np.linalg.norm(rows[b], axis=1), cp.Variable(size)
            violation = cp.sum_squares(cp.pos((rhs[b] - rows[b] @ y) / norm))
            least = cp.Problem(cp.Minimize(violation), [cp.abs(y) <= 3]).solve(cp.CLARABEL)
            y.value = answer[b]
            assert violation.value == pytest.approx(least, abs=1e-6)
    assert (projector.project(x[::-1], rows[::-1], rhs[::-1], box)[0][::-1] == answer).all()


DISC = [{"center": [3, 0], "radius": 2}]


@pytest.mark.parametrize(
    ("state", "control"),
    [([0, 0, 0, 0], (5, 1)), ([2.9, 2.21, 3, -0.1], (0, -2)), ([-2, 0.1, 4, 0], (1, 0))],
    ids=["at rest", "grazing", "head on"],
)
def test_the_filter_agrees_with_cvxpy(state, control):
    cbf, obs = filtered([state], control, obstacles=DISC)
    rows, rhs = (part[0].numpy() for part in cbf.rows(obs))
    assert (rows @ control < rhs).any()
    assert cbf.act(obs)[0, 0].numpy() == pytest.approx(by_cvxpy(np.array(control), rows, rhs, 10), abs=1e-5)
    assert cbf.counters()["qp_failures"].item() == 0


def test_a_feasible_control_passes_without_a_solve(monkeypatch):
    cbf, obs = filtered([[-20, 0, 1, 0]], (0.1, 0.2), obstacles=DISC)
    monkeypatch.delattr(Projector, "_solve")
    assert cbf.act(obs)[0, 0].tolist() == [0.1, 0.2]


def test_a_vanishing_row_is_counted():
    cbf, obs = filtered([[3, 2.1, 0, 0]], (1, 1), obstacles=DISC)  # at rest, side on, within the margin
    assert cbf.act(obs).isfinite().all()
    assert cbf.counters()["qp_failures"].item() == 1


def test_contradictory_rows_take_the_least_violation_and_are_counted():
    squeeze = [{"center": [x, 0], "radius": 2} for x in (-2.1, 2.1)]
    cbf, obs = filtered([[0, 0, 0, 0]], (3, 1), obstacles=squeeze)
    assert cbf.act(obs)[0, 0].tolist() == pytest.approx([0, 1], abs=1e-6)
    assert cbf.counters()["qp_failures"].item() == 1


def test_the_filter_saves_any_controller_but_hides_no_nan():
    env = Env(agents=[{"start": [-9, 0.01], "goal": [20, 0]}], obstacles=DISC, exit_time=8, **UNITS)
    assert run(Constant((1, 0)), env, episodes=1).collided.all()
    assert not run(CBF().wrap(Constant((1, 0))), env, episodes=1).collided.any()
    broken = Constant()
    broken.control = (np.nan, 0)
    assert run(CBF().wrap(broken), env, episodes=1).controller_failed.all()


def test_the_nearest_obstacle_has_a_row_when_more_than_fit_tie_for_the_last():
    posts = [[20, 0], [-20, 0], *([0, 4 + 0.5 * k] for k in range(30)), [1, 0]]
    cbf, obs = filtered(
        [[0, 0, 0, 0]], model={"type": "point_mass"}, obstacles=[{"center": c, "radius": 0.1} for c in posts]
    )
    centres = (cbf.rows(obs)[0][0] / -2).tolist()  # of ∇|p − c|² at the origin
    assert sorted(np.linalg.norm(centres, axis=1)) == pytest.approx(sorted(np.linalg.norm(posts, axis=1))[:32])
