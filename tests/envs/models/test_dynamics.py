"""What is derived from a model: against autograd and closed forms. And its speed limit."""

import logging
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.func import jacrev, vmap

from safeswarm.benchmark import run
from safeswarm.benchmark.studies.speed.parts import OwnUAV, Tilting
from safeswarm.controllers import CBF, Controller, PathIntegral
from safeswarm.controllers.methods.tracker import Tracker
from safeswarm.envs import UAV, Env, InputError, Model, PointMass, Simulator
from safeswarm.envs.models import MODELS
from safeswarm.envs.models.dynamics import dynamics_of

GAIN = {"now": 1.0}


@dataclass(frozen=True, kw_only=True)
class Puck(Model):
    dim, state_size, control_size = 2, 2, 2
    current: float = 0.0

    def drift(self, x):
        return torch.full_like(x, self.current * GAIN["now"])

    def control_matrix(self, x):
        return torch.eye(2).to(x).expand(*x.shape, 2)


@dataclass(frozen=True, kw_only=True)
class Squashed(OwnUAV):
    """No state is proportional to its speed."""

    def drift(self, x):
        return super().drift(torch.cat([x[..., :2], x[..., 2:3] ** 3, x[..., 3:]], -1))


@dataclass(frozen=True, kw_only=True)
class Arrays(OwnUAV):
    def drift(self, x):
        speed, heading = x[..., 2].numpy(), x[..., 3].numpy()
        return torch.from_numpy(np.stack([speed * np.cos(heading), speed * np.sin(heading), 0 * speed, 0 * speed], -1))


@dataclass(frozen=True, kw_only=True)
class Draggy(PointMass):
    def drift(self, x):
        return super().drift(x) - torch.cat([0 * x[..., :2], x[..., 2:]], -1)


@pytest.fixture
def said(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("safeswarm"), "propagate", True)
    return caplog


def points(model):
    rng = np.random.default_rng(3)
    return rng.normal(0, 0.5, (9, model.state_size)), rng.normal(size=(9, model.control_size))


@pytest.mark.parametrize("kind", [*MODELS.values(), Tilting])
def test_the_jacobian_is_autograds(kind):
    x, u = points(model := kind())
    truth = torch.cat(vmap(jacrev(model.rate, (0, 1)))(torch.from_numpy(x), torch.from_numpy(u)), -1)
    assert dynamics_of(model).jacobian(x, u) == pytest.approx(truth.numpy(), abs=1e-12)


@pytest.mark.parametrize(("kind", "within"), [(UAV, 1e-12), (OwnUAV, 1e-12), (Arrays, 1e-6)])
def test_the_uavs_actuation_is_its_closed_form_traced_or_not(kind, within):
    x, u = points(model := kind(noise=(0.1, 0.7)))
    speed, ahead, left = (
        x[:, 2:3],
        *(np.column_stack([np.cos(x[:, 3] + a), np.sin(x[:, 3] + a)]) for a in (0, np.pi / 2)),
    )
    order, bias, gain = model.actuation(torch.from_numpy(x))
    assert order == 2
    assert bias.numpy() == pytest.approx(-0.5 * 0.7**2 * speed * ahead, abs=within)
    assert gain.numpy() == pytest.approx(np.stack([ahead, speed * left], -1), abs=within)
    assert dynamics_of(model).jacobian(x, u)[:, :2, 2:4] == pytest.approx(gain.numpy(), abs=1e-6)
    assert bool(dynamics_of(model).obstacle) == (kind is Arrays)


def test_actuation_keeps_the_dtype_and_can_be_differentiated():
    x = torch.tensor([[0, 0, 2, 0.0]], requires_grad=True)
    gain = UAV().actuation(x).gain
    assert gain.dtype == UAV().actuation(x.detach()).gain.dtype == torch.float32
    assert torch.autograd.grad(gain[0, 1, 1], x)[0][0].tolist() == pytest.approx([0, 0, 1, 0], abs=1e-6)


def test_a_subclass_that_changes_the_drift_flies_it():
    assert dynamics_of(Draggy()).step(np.array([[0, 0, 2.0, 0]]), np.zeros((1, 2)), 0.1)[0] == pytest.approx(
        [0.2, 0, 1.8, 0]
    )


def test_an_edit_to_a_global_is_noticed(monkeypatch):
    for gain in (1.0, 3.0):
        monkeypatch.setitem(GAIN, "now", gain)
        assert dynamics_of(Puck(current=1)).rate(np.zeros((1, 2)), np.zeros((1, 2)))[0, 0] == gain


@pytest.mark.parametrize(
    ("model", "cuts"),
    [(Puck, False), (OwnUAV, False), (Arrays, False), (Tilting, False), (Squashed, True), ("carried", True)],
)
def test_every_model_is_held_to_its_speed_limit(model, cuts, said):
    model = Puck(current=0.3, speed_limit=0.8) if model == "carried" else model(speed_limit=0.8, noise=0.1)
    simulator = Simulator(Env(model=model, agents=[{"start": [0] * model.dim, "goal": [99] * model.dim}]), 0, [0])
    speeds = []
    for _ in range(40):
        before = simulator.state[0, 0, : model.dim]
        simulator.step(torch.tensor([[[1.0, 0.4, 3][: model.control_size]]]))
        speeds.append(np.linalg.norm(simulator.state[0, 0, : model.dim] - before) / 0.1)
        assert simulator.observe().velocity.norm() <= 0.8 + 1e-9
    assert max(speeds) == pytest.approx(0.8)
    assert ("cuts the distance" in said.text) == cuts


@dataclass(frozen=True, kw_only=True)
class Enveloped(OwnUAV):
    def drift(self, x):
        if (x[..., 2].abs() > 5).any():
            raise ValueError("outside the flight envelope")
        return super().drift(x)


@dataclass(frozen=True, kw_only=True)
class Charted(Puck):
    """It is defined only on its map, where a river carries it."""

    def drift(self, x):
        if (x[..., 0] < 4000).any():
            raise ValueError("off the map")
        return torch.ones_like(x)


@dataclass(frozen=True, kw_only=True)
class River(PointMass):
    def drift(self, x):
        return super().drift(x) + (x[..., :1] > 4000) * x.new_tensor([1, 0, 0, 0])


@pytest.mark.parametrize("kind", [Enveloped, Charted, River])
def test_a_model_flies_within_its_limit_where_no_probe_goes(kind):
    env = Env(model=kind(speed_limit=0.8), agents=[{"start": [5000, 0], "goal": [5099, 0]}], exit_time=0.3)
    dynamics, x = dynamics_of(env.template.model), Simulator(env, 0, [0]).state[0]
    for _ in range(20):
        before, x = x, dynamics.step(x, np.array([[1.0, 0]]), 0.1)
    assert np.linalg.norm((x - before)[0, :2]) / 0.1 == pytest.approx(0.8)
    for controller in ("mppi", "cbf_pd"):
        assert not run(controller, env, episodes=1).controller_failed.any()


@dataclass(frozen=True, kw_only=True)
class Ballistic(PointMass):
    def step(self, x, u, dt):
        return self.saturate(torch.cat([dt * x[..., 2:] + x[..., :2] + u * dt**2 / 2, x[..., 2:] + dt * u], -1))


@pytest.mark.parametrize("model", [Squashed(speed_limit=0.8), Ballistic(), Ballistic(speed_limit=0.8)])
def test_a_rollout_keeps_its_digits_far_from_the_origin(model):
    def values(far):
        simulator = Simulator(Env(model=model, agents=[{"start": [far, far], "goal": [far + 8, far]}]), 0, [0])
        controller = PathIntegral(samples=16, horizon=8, step=0.3)
        controller.reset(simulator.task())
        return controller.backend.path_values(*controller.pose(simulator.observe())[1:])

    assert values(4e6) == pytest.approx(values(0), rel=1e-5)


def test_a_models_own_actuation_may_be_float32():
    class Own(PointMass):
        def actuation(self, x):
            return 2, torch.zeros(len(x), 2), torch.eye(2).expand(len(x), 2, 2)

    assert [part.dtype for part in dynamics_of(Own()).actuation(np.zeros((1, 4)))[1:]] == [float, float]


class Still(Controller):
    def act(self, obs):
        return torch.zeros(*obs.active.shape, self.task.model.control_size)


def test_a_control_of_third_order_is_refused_where_the_order_matters(said):
    env = Env(model=Tilting(control_limit=(0.4, 0.4, 3)), agents=[{"start": [0, 0, 0], "goal": [2, 0, 0]}], exit_time=8)
    for controller in (Tracker(), CBF().wrap(Still())):
        with pytest.raises(InputError, match=r"controls \[0, 1\] of Tilting reach its position only at order 3"):
            run(controller, env, episodes=1)
    assert run("bas_shield", env, episodes=1).success.all()
    assert said.text.count("the last-resort filter does not act") == 1
    assert not any(dynamics_of(kind()).beyond_second_order for kind in (*MODELS.values(), Puck, Draggy))
