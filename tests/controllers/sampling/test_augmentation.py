"""The augmented model: its equation against β(x) − β₀, and its use by the simulator and the path-integral core."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

from safeswarm.controllers import Augmented, AugmentedCost, Barrier, BarrierStates, Cost, Goal, PathIntegral
from safeswarm.envs import UAV, Env, InputError, PointMass3D, Simulator, Unicycle

torch.set_num_threads(1)

KINDS = ["inverse", "log", "tolerant"]
CIRCLES = [(17, 40, 8), (22, 16, 7), (35, 30, 5)]  # the paper's first scene


def circles(x):
    return torch.stack([(x[..., 0] - a) ** 2 + (x[..., 1] - b) ** 2 - r**2 for a, b, r in CIRCLES], -1)


def post(x):
    return (x[..., :1] - 1) ** 2 + (x[..., 1:2] - 1.5) ** 2 - 0.25


def speed_limit(x):
    return 4 - x[..., 2:3] ** 2


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def fly(model, y, dt, seconds=2.0):
    """States [steps + 1, M + C] of a noiseless left turn past the post."""
    states = [y]
    for _ in range(round(seconds / dt)):
        states.append(model.step(states[-1], double(0.1, 0.3).expand(*y.shape[:-1], 2), dt))
    return torch.stack(states)


@pytest.mark.parametrize("kind", KINDS)
def test_z_follows_the_barrier_as_the_step_shrinks(kind):
    model = Augmented(base=UAV(), constraints=post, barrier=Barrier(kind=kind), reference=(0, 0), dynamics="euler")
    start, errors = model.lift(double(-0.5, 0, 1, 0)), []
    for dt in (0.04, 0.02, 0.01):
        x, z = model.split(fly(model, start, dt))
        errors.append(float((z - (model.barrier(post(x)) - model.barrier(double(3.0)))).abs().max()))
    print(f"\n{kind}: largest errors {np.round(errors, 4)} of z up to {z.max():.2f}")
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(2, rel=0.1)
    assert errors[-1] < 0.02 * z.max()

    x, z = model.split(fly(replace(model, dynamics="exact"), start, 0.2))
    torch.testing.assert_close(z, model.barrier(post(x)) - model.barrier(double(3.0)))
    torch.testing.assert_close(x, fly(UAV(), start[:4], 0.2))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gamma", [0.5, 2.0])
def test_a_wrong_z_returns_at_rate_gamma(kind, gamma):
    model = Augmented(base=UAV(), constraints=post, barrier=Barrier(kind=kind), dynamics="euler", gamma=gamma)
    right = model.lift(double(-0.5, 0, 1, 0))
    w = fly(model, torch.stack([right, right - double(0, 0, 0, 0, 0.05)]), 0.01, 1.0)[..., 4]
    gap = (1 / w if kind == "inverse" else w).diff()
    rate = float(torch.log(gap[0] / gap[-1]))
    print(f"\n{kind}: rate {rate:.3f} for γ = {gamma}")
    assert rate == pytest.approx(gamma, abs=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_the_ito_term_removes_the_drift_of_a_speed_barrier(kind):
    base = UAV(noise=(0.3, 0.1))
    model = Augmented(base=base, constraints=speed_limit, barrier=Barrier(kind=kind), dynamics="euler")
    kicks = torch.randn(40, 2000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    bias, dt = {}, 0.005
    for ito in (True, False):
        model = replace(model, ito=ito)
        y = start = model.lift(double(0, 0, 1, 0).expand(2000, -1))
        for kick in kicks:
            y = model.step(y, kick * double(*base.sigma) / dt**0.5, dt)
        bias[ito] = float((y - model.lift(y[:, :4]))[:, 4].mean())
    print(f"\n{kind}: mean error of z {bias[True]:.1e} with the term, {bias[False]:.1e} without; z₀ {start[0, 4]:.2f}")
    assert abs(bias[True]) < 0.03 * abs(bias[False])


def test_drift_and_control_matrix_are_the_printed_ones():
    model = Augmented(base=UAV(noise=0.3), constraints=circles, reference=(0, 0), gamma=0.7)
    y = double(8, 30, 2, 0.4, 0.03, -0.001, 0.2)
    centre, radius = double(*CIRCLES).split(2, -1)
    w, h = y[4:] + 1 / ((centre**2).sum(-1) - radius[:, 0] ** 2), circles(y)
    lie = 2 * (y[:2] - centre) @ (2 * double(np.cos(0.4), np.sin(0.4)))
    torch.testing.assert_close(model.drift(y)[4:], -(w**2) * (lie + 0.7 * h) + 0.7 * w)
    assert not model.control_matrix(y)[4:].any()

    model = Augmented(base=UAV(noise=0.3), constraints=speed_limit, gamma=0)
    y = model.lift(double(0, 0, 1, 0))
    torch.testing.assert_close(model.control_matrix(y)[4], double(2 / 9, 0))  # d/dv of 1/(4 − v²)
    torch.testing.assert_close(model.drift(y)[4:], double(0.09 / 2 * (2 / 9 + 8 / 27)))  # σ²/2 times its d²/dv²


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("base", [Unicycle(noise=0.2, speed_limit=2), PointMass3D(noise=0.1, radius=0.3)])
def test_any_model_stays_control_affine_and_keeps_its_limits(kind, base):
    model = Augmented(base=base, constraints=lambda x: 9 + x[..., 1:] * x[..., :1].sin(), barrier=Barrier(kind=kind))
    generator = torch.Generator().manual_seed(0)
    y, u = (torch.randn(2, 3, size, generator=generator) for size in (model.state_size, model.control_size))
    rate = model.rate(y, u)
    assert rate.dtype == torch.float32 and model.state_size == 2 * base.state_size - 1
    torch.testing.assert_close(rate, model.drift(y) + (model.control_matrix(y) @ u[..., None])[..., 0])
    for key in ("dim", "radius", "sigma", "limits", "top_speed", "response_time"):
        assert getattr(model, key) == getattr(base, key)
    torch.testing.assert_close(model.actuation(y[0]).gain, base.actuation(model.split(y[0])[0]).gain)


@dataclass(kw_only=True)
class Printed(Cost):
    """The paper's cost on the z of the state, with the indicators read as "any"."""

    at_goal: tuple[float, ...]

    def running(self, step):
        z = step.state[..., 4:]
        squares = ((z - torch.tensor(self.at_goal)) ** 2).sum(-1)
        return step.weights[:, 1:2] * squares + step.weights[:, 2:3] * (z > 0.01).any(-1)


def path_values(model, cost, backend):
    agents = [{"start": start, "goal": (45, 25), "speed": 1.5} for start in [(10, 8), (6, 42), (26, 28)]]
    obstacles = [{"center": circle[:2], "radius": circle[2]} for circle in CIRCLES]
    env = Env(model=model, agents=agents, obstacles=obstacles, separation=False, length_unit=1, speed_unit=4)
    simulator = Simulator(env, 0, [0])
    controller = PathIntegral(costs={"z": cost}, samples=256, horizon=20, step=0.2, swept=False, margin=0)
    controller.place(model, torch.device("cpu"), backend)
    controller.reset(simulator.task())
    return controller.backend.path_values(*controller.pose(simulator.observe())[1:])


@pytest.mark.parametrize("reference", ["goal", "origin"])
@pytest.mark.parametrize(("kind", "dynamics"), [*((kind, "exact") for kind in KINDS), ("inverse", "euler")])
def test_the_built_in_cost_is_the_general_augmentation(kind, dynamics, reference):
    base, point = UAV(noise=(0.1, 0.05)), (45, 25) if reference == "goal" else (0, 0)
    model = Augmented(base=base, constraints=circles, barrier=Barrier(kind=kind), reference=point, dynamics=dynamics)
    cost = (
        AugmentedCost(model=model) if reference == "goal" else Printed(at_goal=model.initial_state((45, 25), 0, 0)[4:])
    )
    general = path_values(model, cost, "torch")
    built_in = BarrierStates(barrier=kind, dynamics=dynamics, reference=reference, indicator=reference == "origin")
    found = np.stack([path_values(base, built_in, backend) for backend in ("torch", "fused")])
    error = np.abs(found - general) / (np.abs(general) + 1e-4)
    print(f"\n{kind} {dynamics} {reference}: median {np.median(error):.0e}, largest {error.max():.0e}")
    assert general.min() < 1 and general.max() > 50  # some paths stay clear, and some collide
    # Single precision rounds h, and a path that grazes a circle magnifies that.
    assert np.quantile(error, 0.95) < 2e-4 and error.max() < 0.01


def test_a_barrier_state_holds_a_speed_limit_in_closed_loop():
    model = Augmented(base=UAV(noise=(0.1, 0.05)), constraints=speed_limit, reference=(0, 0))
    agents = [{"start": (0, 0), "goal": (12, 0), "speed": 0.5}]
    env = Env(model=model, agents=agents, dt=0.2, exit_time=15, goal_radius=1, length_unit=1, speed_unit=4)
    fastest = {}
    for weight in (0, 10):
        simulator = Simulator(env, 0, range(8))
        costs = {"goal": Goal(), "speed": AugmentedCost(model=model, weight=weight)}
        controller = PathIntegral(costs=costs, samples=256, horizon=10, hold=2, step=0.2, warm_start=True)
        controller.reset(simulator.task())
        fastest[weight] = np.zeros(8)
        while not simulator.done:
            simulator.step(controller.act(simulator.observe()))
            fastest[weight] = np.maximum(fastest[weight], np.abs(simulator.state[:, 0, 2]))
        assert (simulator.arrival > 0).all()
    print(f"\ntop speed {fastest[10].max():.2f} with the barrier state, at least {fastest[0].min():.2f} without")
    assert fastest[10].max() < 2 < fastest[0].min()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"base": "uav"}, "base: needs a Model"),
        ({"barrier": "log"}, "barrier: needs a Barrier"),
        ({"constraints": 3}, "constraints: "),
        ({"constraints": lambda x: 4 - x[..., 2]}, r"constraints: .*got shape \[1, 1\]"),
        ({"reference": (1, 1.5)}, "reference: .* must be safe"),
        ({"reference": (1, 1, 1)}, "reference: needs 2 numbers or a state of 4"),
        ({"gamma": -1}, "gamma: "),
        ({"dynamics": "heun"}, "dynamics: "),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        Augmented(**{"base": UAV(), "constraints": post, **settings})


def test_the_cost_needs_the_augmented_model_in_the_scene():
    with pytest.raises(InputError, match="model: needs an Augmented"):
        AugmentedCost(model=UAV())
    with pytest.raises(InputError, match="has 7 states, but the scene's has 4"):
        path_values(UAV(), AugmentedCost(model=Augmented(base=UAV(), constraints=circles)), "torch")


def test_a_scene_is_known_by_what_its_constraints_compute():
    def digest(limit):
        model = Augmented(base=UAV(), constraints=lambda x: limit - x[..., 2:3])
        return Env(model=model, agents=[{"start": (0, 0), "goal": (5, 0)}]).digest, model

    (first, _), (again, _), (other, _) = [digest(limit) for limit in (2, 2, 2.1)]
    assert first == again != other


def test_the_example_in_the_docs_runs():
    page = (Path(__file__).parents[3] / "docs" / "theory.md").read_text(encoding="utf-8")
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["table"].success.all()
