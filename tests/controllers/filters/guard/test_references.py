"""The compiled flight of a backup, against the model's torch code and closed forms."""

import numpy as np
import pytest
import torch

from safeswarm.controllers.filters.guard.assumptions import uncertainty
from safeswarm.controllers.filters.guard.references import Planner, Start
from safeswarm.controllers.filters.guard.stopping import StraightStop, backup_of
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
    start = Start(rng.uniform(-0.7, 0.7, (20, 2, model.state_size)), wind, np.zeros(20, bool))
    controls = rng.uniform(-2, 2, (20, 3, model.control_size))
    states, tubes, excess = planner.fly(start, controls)
    for c in range(3):
        x, u = start.states[:, -1], controls[:, c]
        for age in range(2, planner.ages):
            x = model.step(torch.tensor(x), torch.tensor(u), dt).contiguous().numpy()
            x[:, : model.dim] += wind * dt
            assert states[:, c, age] == pytest.approx(x, abs=1e-12)
            u = planner.backup.brake(x, wind)
    assert (states[:, :, :2] == start.states[:, None]).all()
    assert (tubes[..., :-1] == states[..., : model.dim]).all()
    assert not excess.any()


def test_a_subclass_keeps_its_parents_backup_and_may_change_its_brake():
    class Softer(StraightStop):
        def brake(self, x, wind):
            return super().brake(x, wind) / 2

    class Soft(PointMass):
        def backup(self, given):
            assert type(super().backup(given)) is StraightStop
            return Softer(self, given)

    start, slowing = Start(np.tile([0, 0, 1.0, 0], (1, 2, 1)), np.zeros((1, 2)), np.zeros(1, bool)), []
    for kind in (PointMass, Soft):
        slowing.append(1 - planner_of(kind(**BODY), 0)[0].fly(start, np.zeros((1, 1, 2))).states[0, 0, 3, 2])
    assert slowing[0] == pytest.approx(2 * slowing[1]) != 0
