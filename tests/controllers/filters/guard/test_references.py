"""The compiled flight of a backup, against the model's torch code and closed forms."""

import numpy as np
import pytest
import torch

from safeswarm.controllers.filters.guard.assumptions import uncertainty
from safeswarm.controllers.filters.guard.backup import Backup
from safeswarm.controllers.filters.guard.references import Planner, Start
from safeswarm.controllers.filters.guard.stopping import backup_of
from safeswarm.envs import UAV, Env, PointMass, PointMass3D, Simulator, Unicycle

BODY = {"radius": 0.3, "speed_limit": 2, "control_limit": 2, "noise": 0.02}


def planner_of(model, wind):
    z = [0] * (model.dim - 2)
    env = Env(model=model, agents=[{"start": [0, 0, *z], "goal": [9, 0, *z]}], wind=(wind, 0, *z), delay=0.1)
    task = Simulator(env, 0, [0]).task()
    given = uncertainty(task, 0.01, 0.0)
    return Planner(task, backup_of(model, given), given), task.dt


@pytest.mark.parametrize("speed", [0, 0.3])
@pytest.mark.parametrize("kind", [PointMass, PointMass3D, UAV, Unicycle])
def test_a_reference_is_the_torch_model_under_the_brake_and_ends_at_rest(kind, speed):
    model, rng = kind(**BODY), np.random.default_rng(0)
    (planner, dt), wind = planner_of(model, speed), speed * rng.uniform(-0.5, 0.5, (20, model.dim))
    wind *= planner.backup.window.wind
    gear = rng.integers(len(planner.backup.rates), size=20)
    start = Start(rng.uniform(-0.05, 0.05, (20, 2, model.state_size)), wind, np.zeros(20, bool), gear, np.ones(20))
    start.states[..., -1] *= 60 if kind in (UAV, Unicycle) else 1
    controls = rng.uniform(-2, 2, (20, 3, model.control_size))
    states, tubes, excess = planner.fly(start, controls)
    for c in range(3):
        x, u = start.states[:, -1], controls[:, c]
        for age in range(2, planner.ages):
            x = model.step(torch.tensor(x), torch.tensor(u), dt).contiguous().numpy()
            x[:, : model.dim] += wind * dt
            assert states[:, c, age] == pytest.approx(x, abs=1e-12)
            u = planner.backup.brake_in(gear, x, wind)
    assert (states[:, :, :2] == start.states[:, None]).all()
    off_centre = np.linalg.norm(tubes[..., :-1] - states[..., : model.dim], axis=-1)
    assert off_centre == pytest.approx(planner.backup.lead)
    assert not excess.any()


def test_a_models_own_backup_may_borrow_from_its_parents():
    class Borrowed(Backup):
        def __init__(self, inner):
            self.inner, self.steps, self.radius, self.track = inner, 2 * inner.steps, inner.radius, inner.track

        def brake(self, x, wind):
            return self.inner.brake(x, wind) / 2

    class Soft(PointMass):
        def backup(self, given):
            return Borrowed(super().backup(given))

    x, calm, slowing = np.array([[0, 0, 1.0, 0]]), np.zeros((1, 2)), []
    for kind in (PointMass, Soft):
        planner = planner_of(kind(**BODY), 0)[0]
        start = Start(np.tile(x, (1, 2, 1)), calm, np.zeros(1, bool), np.array([-1]), np.ones(1))
        slowing.append(1 - planner.fly(start, np.zeros((1, 1, 2))).states[0, 0, 3, 2])
    assert slowing[0] == pytest.approx(2 * slowing[1]) != 0
    assert planner.backup._backup.track(x + np.array([0, 0.01, 0, 0]), x, np.zeros(1))[0, 1] < 0


def test_a_uav_brakes_straight_over_the_ground_in_a_side_wind():
    planner, dt = planner_of(UAV(**BODY), 0.5)
    wind, crabbing = np.array([[0, 0.5]]), np.array([0, 0, 1.3, np.arctan2(-0.5, 1.2)])
    start = Start(np.tile(crabbing, (1, 2, 1)), wind, np.zeros(1, bool), np.array([0]), np.ones(1))
    path = planner.fly(start, np.zeros((1, 1, 2))).states[0, 0]
    assert abs(path[:, 1]).max() < 0.02 and path[-1, 2:] == pytest.approx([0.5, -np.pi / 2])
    assert path[-1, 0] == pytest.approx(1.2**2 / (2 * planner.backup.rates[0]) + 1.5 * 1.2 * dt, rel=0.1)
